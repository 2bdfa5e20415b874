import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from differences import assert_derivatives
from small_models import labelled

import lifestage as ls
from lifestage.examples import bus_engines
from lifestage.exceptions import InvalidDataError, InvalidParamsError

PARAMS = {"discount_factor": 0.9, "cost": np.array([0.5, 2.0]), "scale": 0.7, "sigma": 0.4}


def effort_model(taste_shocks=True):
    """Two choices of effort, which raises next year's wage, then one of gardening."""
    shocks = ls.ExtremeValueTasteShocks() if taste_shocks else None
    kind = ls.DiscreteGrid(labelled(["keen", "idle"]))
    luck = ls.NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0.0, integrate=True)
    working = ls.Regime(
        transition=lambda age: jnp.where(age < 31, 0, 1),
        active=lambda age: age < 32,
        states={"wage": ls.LinSpacedGrid(start=0, stop=4, n_points=5), "kind": kind, "luck": luck},
        actions={"effort": ls.DiscreteGrid(labelled(["low", "high"]))},
        state_transitions={
            "wage": lambda wage, effort: wage + effort,
            "kind": ls.fixed_transition("kind"),
        },
        constraints={"ceiling": lambda wage, effort: (effort == 0) | (wage < 9)},
        functions={
            "utility": lambda wage, effort, kind, luck, cost: wage + effort * (luck - cost[kind])
        },
        taste_shocks=shocks,
    )
    retired = ls.Regime(
        transition=None,
        active=lambda age: age == 32,
        actions={"garden": ls.DiscreteGrid(labelled(["no", "yes"]))},
        functions={"utility": lambda garden: 1.0 * garden},
        taste_shocks=shocks,
    )
    return ls.Model(
        regimes={"working": working, "retired": retired},
        ages=ls.AgeGrid(start=30, stop=32, step="Y"),
        regime_id_class=labelled(["working", "retired"]),
    )


@pytest.fixture(scope="module")
def model():
    return effort_model()


def panel(**changes):
    columns = {
        "subject_id": [7, 3, 7, 3, 7],
        "age": [31, 30, 30, 31, 32],
        "regime_name": ["working"] * 4 + ["retired"],
        "wage": [1.3, 0.7, 0.3, 0.7, None],
        "kind": ["keen", "idle", "keen", "idle", None],
        "luck": [0.2, -0.1, 0.0, 0.5, None],
        "effort": ["low", "low", "high", "high", None],
        "garden": [None] * 4 + ["yes"],
        "weight": [2.0, 0.5, 2.0, 0.5, 2.0],
    }
    return pd.DataFrame({x: y for x, y in (columns | changes).items() if y is not None})


def chances(cost, luck):
    """Return the chance of each row's choice. V is linear in the wage, with the slope 1 at 31."""
    gain = np.array([0, 0.9, 0.9, 0]) + luck - cost
    high = 1 / (1 + np.exp(-gain / 0.7))
    return np.append(np.where([0, 0, 1, 1], high, 1 - high), 1 / (1 + np.exp(-1 / 0.7)))


OWN_COST, OWN_LUCK = np.array([0.5, 2, 0.5, 2]), np.array([0.2, -0.1, 0.0, 0.5])


def test_rows_have_their_closed_form(model):
    expected = np.log(chances(OWN_COST, OWN_LUCK))
    assert ls.log_likelihood(model, PARAMS, panel(), by="row") == pytest.approx(expected)
    assert ls.log_likelihood(model, PARAMS, panel()) == pytest.approx(expected.sum())
    by_subject = ls.log_likelihood(model, PARAMS, panel(), weights="weight", by="subject")
    assert by_subject == pytest.approx([0.5 * expected[1::2].sum(), 2 * expected[::2].sum()])


def test_an_unobserved_shock_is_averaged_over(model):
    nodes = 0.4 * np.sqrt(3) * np.array([-1, 0, 1])
    expected = np.array([1, 4, 1]) / 6 @ [chances(OWN_COST, luck) for luck in nodes]
    found = ls.log_likelihood(model, PARAMS, panel(luck=None), by="row")
    assert found == pytest.approx(np.log(expected))


@pytest.mark.parametrize("shares", [np.array([0.3, 0.7]), {"idle": 7, "keen": 3}])
def test_each_subject_is_a_mixture_over_a_latent_type(model, shares):
    each = np.array([chances(cost, OWN_LUCK) for cost in (0.5, 2.0)])
    mixed = [[0.3, 0.7] @ each[:, rows].prod(axis=1) for rows in ([1, 3], [0, 2, 4])]
    params = PARAMS | {"type_shares": {"kind": shares}}
    found = ls.log_likelihood(model, params, panel(kind=None), weights="weight", by="subject")
    assert found == pytest.approx([0.5, 2.0] * np.log(mixed))


def test_scores_match_differences(model):
    data = panel(kind=None, luck=None, wage=[9.5, 0.7, 0.3, 0.7, None])
    params = PARAMS | {"type_shares": {"kind": np.array([0.3, 0.7])}}
    assert_derivatives(lambda p: ls.log_likelihood(model, p, data, by="subject"), params)


def test_a_forbidden_choice_names_its_row_and_column_or_gives_nan(model):
    data = panel(wage=[1.3, 0.7, 0.3, 9.5, None])
    with pytest.raises(InvalidDataError, match="row 3, column 'effort': effort=high .* age 31"):
        ls.log_likelihood(model, PARAMS, data)
    assert np.isnan(jax.jit(lambda p: ls.log_likelihood(model, p, data))(PARAMS))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wage": None}, "missing 'wage'"),
        ({"age": None}, "missing 'age'"),
        ({"regime_name": None}, "missing 'regime_name'"),
        ({"kind": None, "subject_id": None}, "missing 'subject_id'.*latent type"),
        ({"age": [31, 30, 32, 31, 32]}, "row 2, column 'age'.*not active"),
        ({"effort": ["low", "lo", "high", "high", None]}, "row 1, column 'effort'"),
        ({"kind": None, "weight": [1, 1, 1, 2, 1]}, "row 3 differs"),
    ],
)
def test_bad_data_are_named(model, changes, message):
    with pytest.raises(InvalidDataError, match=message):
        ls.log_likelihood(model, PARAMS, panel(**changes), weights="weight")


@pytest.mark.parametrize(
    "shares", [{"kind": [1.2, -0.2]}, {"kind": [1.0]}, {"wage": [1, 1]}, [1, 1]]
)
def test_bad_shares_are_refused(model, shares):
    with pytest.raises(InvalidParamsError, match="type_shares"):
        ls.log_likelihood(model, PARAMS | {"type_shares": shares}, panel(kind=None))


def test_choices_without_taste_shocks_have_no_likelihood():
    with pytest.raises(InvalidDataError, match="no taste shocks"):
        ls.log_likelihood(effort_model(taste_shocks=False), PARAMS, panel())


def test_rusts_likelihood_and_standard_errors(shared):
    data = pd.read_csv(shared / "data" / "rust_group4.csv").query("period > 0")
    data = data.rename(columns={"state": "mileage"})

    def rows(costs):
        params = bus_engines.params | {"replacement_cost": costs[0], "maintenance_cost": costs[1]}
        return ls.log_likelihood(bus_engines.model, params, data, by="row")

    published = np.array([10.0750, 2.2930])
    assert -rows(published).sum() == pytest.approx(163.584, abs=1e-3)
    scores = jax.jit(jax.jacfwd(rows))(published)
    assert scores.sum(axis=0) == pytest.approx([0, 0], abs=5e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    assert errors == pytest.approx([1.582, 0.638], abs=1e-3)
