"""Regimes of one structure share their code, and only where they compute the same."""

from dataclasses import make_dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lifestage as ls
from lifestage.exceptions import FunctionDispatchError
from lifestage.kernels.native import program
from lifestage.typing import ScalarInt

N_TYPES = 4
WEALTH = ls.LinSpacedGrid(start=1.0, stop=9.0, n_points=7)


def typed_model(utility_of, n_types=N_TYPES, *, moves=False, last=1, **options):
    """One regime for each type, with its own wage, interest rate and utility."""
    names = [f"type_{k}" for k in range(n_types)]

    def regime(k):
        wages, following = jnp.linspace(1.0 + 0.1 * k, 1.5, last), (k + moves) % n_types
        return ls.Regime(
            transition=lambda age: jnp.where(age >= last - 1, n_types, following),
            active=lambda age: age < last,
            states={"wealth": WEALTH},
            actions={"spend": ls.LinSpacedGrid(start=0.3, stop=6.0, n_points=11)},
            state_transitions={
                "wealth": lambda wealth, spend, period, rate: (
                    (1 + rate) * (wealth - spend) + wages[period]
                )
            },
            constraints={"no_debt": lambda spend, wealth: spend <= wealth},
            functions={"utility": utility_of(k)},
            **options,
        )

    dead = ls.Regime(
        transition=None,
        states={"wealth": WEALTH},
        functions={"utility": lambda wealth: jnp.log(wealth)},
    )
    ids = make_dataclass("Id", [(name, ScalarInt) for name in [*names, "dead"]])
    model = ls.Model(
        regimes={name: regime(k) for k, name in enumerate(names)} | {"dead": dead},
        ages=ls.AgeGrid(start=0, stop=last, step="Y"),
        regime_id_class=ls.categorical(ordered=False)(ids),
    )
    rates = {name: {"rate": 0.01 * k} for k, name in enumerate(names)}
    return model, {"discount_factor": 0.9, **rates}


def panel(model, params, backend, types=range(N_TYPES)):
    start = {"regime_id": np.array(types), "wealth": 2.3 + np.array(types)}
    options = {"seed": 0, "backend": backend, "log_level": "off"}
    return model.simulate(params=params, initial_conditions=start, **options)


def assert_as_on_the_reference(model, params, backend="native"):
    ours, plain = (panel(model, params, name) for name in (backend, "reference"))
    pd.testing.assert_frame_equal(ours.to_dataframe(), plain.to_dataframe(), rtol=1e-12)
    for period, arrays in plain.period_to_regime_to_V_arr.items():
        for name, array in arrays.items():
            found = ours.period_to_regime_to_V_arr[period][name]
            np.testing.assert_allclose(found, array, rtol=1e-12, err_msg=name)


def by_callback(k):
    def on_host(spend):
        return np.log(spend) * (1.0 + k)

    shape = jax.ShapeDtypeStruct((), float)
    return lambda spend: jax.pure_callback(on_host, shape, spend, vmap_method="expand_dims")


def in_a_loop(k):
    def utility(spend):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.sqrt(x + 1.0 + (k == 2)), spend + k)

    return utility


# Type 2 is neither the first to be planned nor the last.
UTILITIES = {
    "a constant each": lambda k: lambda spend: (1.0 + 0.1 * k) * jnp.log(spend),
    "one constant": lambda k: lambda spend: jnp.log(spend + 0.5 + 1e-6 * (k == 2)),
    "one function": lambda k: lambda spend: (jnp.sqrt if k == 2 else jnp.log)(spend) + 0.1 * k,
    "one order": lambda k: lambda spend, wealth: spend / wealth if k == 2 else wealth / spend,
    "one whole power": lambda k: lambda spend: -(spend ** (-3 if k == 2 else -2)),
    "the sign of a zero": lambda k: lambda spend: jnp.arctan2(-0.0 if k == 2 else 0.0, -spend),
    "a constant inside jit": lambda k: jax.jit(lambda spend: jnp.log(spend + 1.0 + (k == 2))),
    "a constant inside a loop": in_a_loop,
    "a callback": by_callback,
}


@pytest.mark.parametrize("case", UTILITIES)
def test_regimes_that_are_nearly_alike_have_their_own_values(case):
    assert_as_on_the_reference(*typed_model(UTILITIES[case]))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_regimes_that_lead_to_one_another_read_their_own_targets(backend):
    assert_as_on_the_reference(
        *typed_model(UTILITIES["a constant each"], moves=True, last=5), backend
    )


def test_regimes_that_differ_in_constants_and_parameters_are_planned_once(monkeypatch):
    plans, original = [], program.Layout
    monkeypatch.setattr(program, "Layout", lambda *given: plans.append(0) or original(*given))
    counts = []
    for n_types in (5, 10):
        panel(*typed_model(UTILITIES["a constant each"], n_types), "native", range(n_types))
        counts.append(len(plans) - sum(counts))
    assert 0 < counts[1] == counts[0] < 12


def test_a_path_does_not_depend_on_which_regime_was_compiled_first():
    def utility_of(k):
        return lambda spend: -(spend ** (-1.0 - 0.3 * k))

    alone = panel(*typed_model(utility_of), "native", [3]).to_dataframe()
    among = panel(*typed_model(utility_of), "native", [3, 0, 1]).to_dataframe()
    pd.testing.assert_frame_equal(alone, among[: len(alone)], check_exact=True)


def test_a_fault_in_one_of_many_regimes_names_that_regime():
    def utility_of(k):
        return lambda spend: jnp.log(spend) if k != 2 or spend > 0 else 0.0

    model, params = typed_model(utility_of)
    with pytest.raises(FunctionDispatchError, match="In regime 'type_2'"):
        model.solve(params=params)
