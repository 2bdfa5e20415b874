"""Accuracy: the change in statistics on finer and wider grids."""

from importlib import import_module
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import dense_below, even, labelled, life
from typer.testing import CliRunner

import lifestage as ls
from lifestage.cli import app
from lifestage.exceptions import InvalidParamsError

pytestmark = pytest.mark.filterwarnings("error::lifestage.exceptions.AccuracyWarning")

EXAMPLES = Path(ls.__file__).with_name("examples")
PATIENT = {"discount_factor": 0.96}
INCOME = ls.RouwenhorstAR1Process(n_points=5, rho=0.9, sigma=0.2, mu=0.0)


def saver(assets, *, benefit=0.0, n_periods=None, income=INCOME, **options):
    return life(
        n_periods,
        states={"a": assets, "z": income},
        actions={"s": assets},
        state_transitions={"a": lambda s: s},
        functions={
            "c": lambda a, z, s: 1.025 * a + jnp.exp(z) + benefit * (a < 1) * (z < 0) - s,
            "utility": lambda c: -1 / c,
        },
        constraints={"eats": lambda c: c > 0},
        **options,
    )


def test_the_table_holds_the_changes_that_solving_again_gives():
    def mean(assets):
        return saver(assets).distribution(params=PATIENT, log_level="off").mean("a")

    found = ls.accuracy(saver(even(0, 12, 25)), params=PATIENT)
    base, column = mean(even(0, 12, 25)), found.table["a"]
    assert column["a, s", "finer"] == pytest.approx(abs(mean(even(0, 12, 73)) / base - 1))
    assert column["a, s", "wider above"] == pytest.approx(abs(mean(even(0, 24, 49)) / base - 1))
    assert column.index.tolist() == [
        ("a, s", "finer"),
        ("a, s", "wider above"),
        ("z", "more nodes"),
    ]
    assert not found.ok
    assert "Make the grid of 'a' and 's' finer: that changes" in found.advice
    assert "Make the grid of 'a' and 's' wider at the top" in found.advice
    assert "wider above" in str(found)


def test_a_benefit_with_an_asset_test_on_a_coarse_grid():
    found = ls.accuracy(saver(dense_below(0, 60, 80), benefit=0.2), params=PATIENT)
    assert found.table.loc[("a, s", "finer"), "a"] > 0.01
    assert "Make the grid of 'a' and 's' finer" in found.advice


def test_minus_infinity_that_spreads():
    model = life(
        30,
        states={"a": even(0, 10, 100)},
        actions={"c": even(0.001, 10, 500)},
        state_transitions={"a": lambda a, c: a - c},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"budget": lambda a, c: c <= a},
    )
    found = ls.accuracy(model, params={"discount_factor": 0.9}, initial_conditions={"a": [5.0]})
    assert not found.ok
    assert "Minus infinity spoils" in found.advice
    assert "Make the grid of 'a' finer" in found.advice


def test_a_missing_entry_fails_though_no_grid_changes_anything():
    model = life(
        2,
        actions={"job": ls.DiscreteGrid(labelled(["no", "yes"]))},
        functions={"utility": lambda job: 1.0 * job},
        constraints={"paid": lambda job, wage, period: (job == 0) | (wage[period] > 0)},
    )
    wage = pd.Series([1.0], pd.Index([0], name="age"))
    found = ls.accuracy(model, params=PATIENT | {"wage": wage}, initial_conditions={"age": [0]})
    assert (found.ok, len(found.table)) == (False, 0)
    assert "'wage' of 'paid' has missing entries" in found.advice


def test_own_statistics_of_a_process_with_parameters():
    """A Tauchen process that spans one standard deviation has too little variance."""
    model = life(
        None,
        states={"z": ls.TauchenAR1Process(n_points=21, gauss_hermite=False, mu=0.0)},
        functions={"utility": lambda square: square, "square": lambda z: z**2},
    )
    params = PATIENT | {"rho": 0.5, "sigma": 0.1}

    def check(width):
        return ls.accuracy(
            model, params=params | {"n_std": width}, statistics=lambda x: {"var": x.mean("square")}
        )

    assert check(1.0).advice.startswith("Make the nodes of the shock 'z' wider: that changes 'var'")
    assert check(3.0).ok


def test_grids_that_are_parameters_or_differ_by_age_or_belong_to_the_solver():
    aged = ls.AgeSpecializedGrid(lambda age: even(0.5, 6 + age, 6), lambda age: age)
    model = life(
        6,
        states={"m": aged},
        actions={"c": ls.IrregSpacedGrid(n_points=5)},
        state_transitions={"m": lambda m, c: m - c + 1},
        functions={"utility": lambda c: jnp.log(c)},
        constraints={"budget": lambda m, c: c <= m},
        solver=ls.EGM(savings_grid=even(0, 10, 3)),
    )
    params = {"discount_factor": 0.8, "points": np.linspace(0.1, 5, 5)}
    found = ls.accuracy(model, params=params, initial_conditions={"m": [4.0]})
    changes = found.table.xs("finer", level="change")["c"]
    assert changes["c"] == 0  # EGM does not use that grid.
    assert changes["m"] > 1e-3
    assert changes["savings_grid"] > 1e-3


def test_a_share_is_not_widened_beyond_its_limits():
    model = life(
        2,
        actions={"share": even(0, 1, 5)},
        functions={"utility": lambda share: share},
    )
    found = ls.accuracy(model, params=PATIENT, initial_conditions={"age": [0]})
    assert found.ok
    assert found.table.index.tolist() == [("share", "finer")]


@pytest.mark.parametrize("name", ["life_cycle", "households", "growth", "generations"])
def test_the_examples_pass(name):
    example = import_module(f"lifestage.examples.{name}")
    starts = example.initial_conditions(10)
    found = ls.accuracy(example.model, params=example.params, initial_conditions=starts)
    assert found.ok, found
    assert 0 < found.table.to_numpy().max() <= 0.01


def test_the_command_line_checks_a_model_file(tmp_path):
    text = (EXAMPLES / "saving.yml").read_text().replace("horizon: 40", "horizon: 6")
    (tmp_path / "coarse.yml").write_text(text.replace("points: 339", "points: 9"))
    done = CliRunner().invoke(app, ["check", str(tmp_path / "coarse.yml"), "--accuracy"])
    assert done.exit_code == 0, done.output
    assert "Make the grid of 'm' finer" in done.output
    assert "more nodes" in done.output


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tolerance": 0}, "`tolerance` must be positive"), ({"statistics": "a"}, "a function of")],
)
def test_bad_arguments(options, message):
    with pytest.raises(InvalidParamsError, match=message):
        ls.accuracy(saver(even(0, 12, 25)), params=PATIENT, **options)
