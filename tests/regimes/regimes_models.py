"""Small building blocks for models whose values can be worked out by hand."""

from dataclasses import make_dataclass

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt


def categories(*labels, ordered=False):
    fields = [(label, ScalarInt) for label in labels]
    return ls.categorical(ordered=ordered)(make_dataclass("Labels", fields))


def discrete(*labels, ordered=False, **options):
    return ls.DiscreteGrid(categories(*labels, ordered=ordered), **options)


def lin(start, stop, n_points, **options):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n_points, **options)


def end(utility=lambda: 0.0, **slots):
    """A terminal regime."""
    functions = {"utility": utility, **slots.pop("functions", {})}
    return ls.Regime(transition=None, functions=functions, **slots)


def to(*targets):
    """A transition that goes to each of `targets` with equal chance."""
    return dict.fromkeys(targets, ls.MarkovTransition(lambda: 1 / len(targets)))


def start(utility=lambda: 0.0, **slots):
    """A regime that leads to "end", unless it is told otherwise."""
    functions = {"utility": utility, **slots.pop("functions", {})}
    return ls.Regime(**{"transition": to("end"), **slots}, functions=functions)


def until(last_period):
    """Stay in regime 0, so as to arrive in regime 1 in `last_period`."""
    return lambda period: jnp.where(period + 1 < last_period, 0, 1)


def build(regimes, n_periods=2, first_age=0, **options):
    defaults = {
        "ages": ls.AgeGrid(exact_values=range(first_age, first_age + n_periods)),
        "regime_id_class": categories(*regimes),
    }
    return ls.Model(regimes=regimes, **defaults | options)


def two(first, last=None, **options):
    """A model of the regimes "start" and "end"."""
    return build({"start": first, "end": last or end()}, **options)


def first_values(model, **params):
    """V of "start" in period 0, without discounting unless `params` say so."""
    return np.asarray(model.solve(params={"discount_factor": 1.0, **params})[0]["start"])


def panel(model, params, targets=None, seed=0, **columns):
    """Simulate subjects who begin in regime 0 at the first age."""
    count = len(next(iter(columns.values()), [0]))
    initial = {"regime_id": np.zeros(count, int)} | {k: np.array(x) for k, x in columns.items()}
    result = model.simulate(params=params, initial_conditions=initial, seed=seed)
    return result.to_dataframe(additional_targets=targets)
