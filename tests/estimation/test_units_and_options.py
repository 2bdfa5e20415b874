"""No estimate or equilibrium depends on a unit, and optimagic's options work."""

import warnings

import jax.numpy as jnp
import numpy as np
import optimagic as om
import pandas as pd
import pytest
from small_models import labelled, two_periods

import lifestage as ls
from lifestage._warnings import warn
from lifestage.exceptions import InvalidParamsError

pytestmark = pytest.mark.filterwarnings("error")
UNITS = 10 ** np.random.default_rng(0).uniform([-9, -4, 3, 6], [-6, -3, 5, 9])

LOGIT = ls.Model(
    regimes={
        "alive": ls.Regime(
            transition=lambda: 1,
            states={"x": ls.LinSpacedGrid(start=0, stop=5, n_points=2)},
            state_transitions={"x": lambda x: x},
            actions={"d": ls.DiscreteGrid(labelled(["no", "yes"]))},
            functions={"utility": lambda x, d, a, b, unit, level: d * (a + b * x * unit) + level},
            taste_shocks=ls.ExtremeValueTasteShocks(),
        ),
        "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
    },
    ages=ls.AgeGrid(start=0, stop=1, step="Y"),
    regime_id_class=labelled(["alive", "dead"]),
)
YES = np.r_[np.arange(100) < 30, np.arange(100) < 70]
DATA = pd.DataFrame({"age": 0, "x": np.repeat([1.0, 5.0], 100), "d": 1 * YES})
SLOPE, ERROR = np.log(7 / 3) / 2, np.sqrt(2 / 21) / 4


def logit(unit=1.0, level=0.0, b=0.0, free=("a", "b"), **options):
    params = {"discount_factor": 1.0, "scale": 1.0, "a": 0.0, "b": b, "unit": unit, "level": level}
    return ls.estimate(LOGIT, params, free, DATA, **{"derivatives": False, **options})


@pytest.mark.parametrize(
    ("unit", "level", "start"),
    [*((unit, 0.0, 0.0) for unit in UNITS), (1.0, 1e6, 0.0), (1e4, 0.0, 0.01), (1e-6, 0.0, 0.1)],
)
def test_a_likelihood_in_any_unit(unit, level, start):
    found = logit(unit, level, start, standard_errors="hessian")
    assert found.converged
    assert found.params["b"] * unit == pytest.approx(SLOPE, rel=1e-4)
    assert found.standard_errors["b"] * unit == pytest.approx(ERROR, rel=1e-3)


@pytest.mark.parametrize("errors", ["outer_product", "hessian"])
def test_a_constant_in_utility_is_not_identified(errors):
    with pytest.warns(UserWarning, match=r"\['level'\] are not identified"):
        found = logit(level=3.0, free=["a", "b", "level"], standard_errors=errors)
    assert found.standard_errors["b"] == pytest.approx(ERROR, rel=1e-3)


# Tomorrow x is tanh(a) + b and y is a - b, where a is measured in `unit`.
GRID = ls.LinSpacedGrid(start=-50, stop=50, n_points=3)
TOY = two_periods(
    states={"x": GRID, "y": GRID},
    laws={"x": lambda a, b, unit: jnp.tanh(a / unit) + b, "y": lambda a, b, unit: a / unit - b},
    later=lambda x, y: x + y,
    utility=lambda x, y: x + y,
)
START = {"initial_conditions": {"x": [0.0], "y": [0.0]}}
MEANS = np.array([np.tanh(0.7) + 0.2, 0.5])


def toy(unit, b=0.0):
    return {"discount_factor": 1.0, "a": 0.0, "b": b, "unit": unit}


def means(distribution):
    return np.array([distribution.mean(name, age=1) for name in "xy"])


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("has_errors", [False, True])
def test_moments_in_any_unit(unit, has_errors):
    units = np.array([unit, 1.0])
    found = ls.estimate(
        TOY,
        toy(unit),
        ["a", "b"],
        moments=lambda distribution: means(distribution) * units,
        targets=MEANS * units,
        covariance=(0.1 * units) ** 2 if has_errors else None,
        derivatives=False,
        **START,
    )
    assert found.converged
    assert [found.params["a"] / unit, found.params["b"]] == pytest.approx([0.7, 0.2])
    if has_errors:
        error = 0.1 * 2**0.5 / (2 - np.tanh(0.7) ** 2)
        assert found.standard_errors["a"] / unit == pytest.approx(error, rel=1e-5)


def test_equal_weights_on_dollars_and_shares_get_a_warning():
    def moments(distribution):
        return dict(zip(["dollars", "share"], means(distribution) * [1e4, 1], strict=True))

    options = {"targets": {"dollars": 5e3, "share": 0.3}, "derivatives": False, **START}
    with pytest.warns(UserWarning, match="depends on their units"):
        ls.estimate(TOY, toy(1.0), "a", moments=moments, **options)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("size", [1e-10, 1e9])
def test_an_equilibrium_in_any_unit(unit, size):
    def excess(distribution):
        return (means(distribution) - MEANS) * [size, 1.0]

    one = ls.equilibrium(TOY, toy(unit, 0.2), ["a"], lambda d: excess(d)[0], **START)
    assert (one.converged, one.unknowns["a"] / unit) == (True, pytest.approx(0.7, rel=1e-6))
    for method in (None, "hybr"):
        two = ls.equilibrium(TOY, toy(unit), ["a", "b"], excess, method=method, **START)
        assert two.converged
        assert [two.unknowns["a"] / unit, two.unknowns["b"]] == pytest.approx([0.7, 0.2], rel=1e-6)


@pytest.mark.parametrize("unknowns", [["a"], ["a", "b"]])
def test_a_start_at_zero_that_is_the_root_but_for_rounding(unknowns):
    def excess(distribution):
        return (means(distribution) - [0.2 + 1e-13, -0.2])[: len(unknowns)]

    found = ls.equilibrium(TOY, toy(1.0, 0.2), unknowns, excess, **START)
    assert (found.converged, found.unknowns["a"]) == (True, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "bhhh"},
        {"algorithm": om.algos.bhhh(), "derivatives": True},
        {"algorithm": "scipy_ls_trf", "algo_options": {"convergence_ftol_rel": 1e-14}},
        {"multistart": om.MultistartOptions(n_samples=8, stopping_maxopt=2)},
        {"multistart": {"sample": [{"a": -1.0, "b": 0.4}, [1.0, 0.0]], "stopping_maxopt": 1}},
        {"multistart": {"n_samples": 4, "stopping_maxopt": 2, "n_cores": 2}},
    ],
    ids=["bhhh", "bhhh with derivatives", "least squares", "options", "sample", "cores"],
)
def test_options_of_optimagic(options):
    found = logit(**options)
    assert found.converged
    assert found.params["b"] == pytest.approx(SLOPE, rel=1e-4)
    assert found.log_likelihood == pytest.approx(60 * np.log(0.3) + 140 * np.log(0.7))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithm": "bhhh", "moments": ["d"], "free": "a"}, "terms of a likelihood"),
        ({"multistart": {"cores": 2}}, "optimagic refuses"),
        ({"multistart": {"sample": [[1.0]]}}, "a number for each of"),
        (
            {"algorithm": "pounders", "algo_options": {"n_cores": 2}, "max_evaluations": 9},
            "cannot be counted",
        ),
    ],
)
def test_options_that_cannot_work_are_refused(options, words):
    with pytest.raises(InvalidParamsError, match=words):
        logit(**options)


def test_only_the_warnings_at_the_estimate_are_shown_and_only_once():
    def moments(distribution):
        mean = means(distribution)[1]
        for _ in range(2):
            warn("near" if abs(mean - 0.5) < 0.01 else "far")
        return mean

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ls.estimate(TOY, toy(1.0), "a", moments=moments, targets=0.5, derivatives=False, **START)
    assert [str(x.message) for x in caught] == ["near"]
