"""The post-decision state and bounds on the candidates only save work, and change no result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from envelopes import best_split
from numpy.testing import assert_allclose
from saver_models import labels, line, saver

import lifestage as ls
from lifestage.solvers.endogenous.post_decision import PostDecision


def wavy_rows(rng, savings, n_rows):
    """Return W and its slope, with waves, jumps both ways, falling and infeasible stretches."""

    def draw(low, high, chance=1.0):
        return rng.uniform(low, high, (n_rows, 1)) * (rng.random((n_rows, 1)) < chance)

    weight, wave, speed, tilt = draw(0.2, 3), draw(0, 0.1, 0.5), draw(1, 6), draw(0, 0.4, 0.2)
    level = weight * np.log(savings + 0.5) + wave * np.sin(speed * savings) - tilt * savings
    slope = weight / (savings + 0.5) + wave * speed * np.cos(speed * savings) - tilt
    for _ in range(2):
        level += draw(-1, 1, 0.3) * (savings > draw(0, 10))
    start = draw(0, 10)
    is_dead = (savings < draw(0, 2, 0.3)) | (abs(savings - start) < draw(0, 1, 0.2))
    return np.stack([np.where(is_dead, -np.inf, level), np.where(is_dead, 0.0, slope)], axis=1)


@pytest.mark.parametrize("n_nodes", [2, 3, 64, 301])
def test_the_best_of_the_nearby_candidates_is_the_best_of_all(n_nodes):
    rng, savings = np.random.default_rng(n_nodes), 10 * np.linspace(0, 1, n_nodes) ** 1.5
    table, resources = wavy_rows(rng, savings, 3000), rng.uniform(0.01, 14, (3000, 1))
    table[0, 0, 0], resources[0] = np.nan, 5.0
    nearby, whole = (
        jax.jit(jax.vmap(partial(best_split, savings, visits_all=visits_all)))(
            table[:, 0], table[:, 1], resources
        )
        for visits_all in (False, True)
    )
    assert np.isnan(nearby.value[0])
    assert np.isfinite(nearby.value).mean() > 0.5
    assert_allclose(nearby.value, whole.value, rtol=1e-13)
    assert_allclose(nearby.consumption[1:], whole.consumption[1:], rtol=1e-13)


def earner(law):
    """Return a saver with two periods, log utility, a persistent wage and a choice of work."""
    return saver(
        ls.DCEGM(),
        states={
            "m": line(0.25, 8, 20),
            "z": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.1, mu=0.0),
        },
        actions={"c": line(0.01, 6, 37), "work": ls.DiscreteGrid(labels("no", "yes"))},
        state_transitions={"m": law},
        functions={
            "utility": lambda c, work: jnp.log(c) - 0.3 * work,
            "cash": lambda m, z, work: m + work * jnp.exp(z),
        },
        constraints={"budget": lambda c, cash: c <= cash},
    )


@pytest.mark.parametrize(
    ("law", "cancelled"),
    [
        (lambda cash, c: 1.03 * (cash - c) + 0.5, {"z", "work"}),
        (lambda cash, c, work: 1.03 * (cash - c) + 0.5 + 1e-9 * work, {"z"}),
        (lambda cash, c, z, next_z: cash - c + 0.5 + 0.2 * (z > 0.1) * (next_z > 0.1), {"work"}),
        (lambda cash, c, z, work: (1 + z * work) * (cash - c) + 0.5, None),
        # The grid of z ends at 0.24, so only a subject beyond it gets this.
        (lambda cash, c, z: cash - c + 0.5 + jnp.maximum(z - 0.3, 0), {"z", "work"}),
    ],
)
def test_a_state_is_left_out_only_where_it_cancels_out(law, cancelled, monkeypatch):
    states = {"m": np.linspace(0.3, 6, 40), "z": np.resize([-0.4, 0.05, 0.2, 0.6], 40)}
    model, found, find = earner(law), [], PostDecision._find

    def results():
        solution = model.solve(params={"discount_factor": 0.95})
        return np.hstack([solution[0]["alive"].ravel(), solution.policy(**states)["c"]])

    def noting(*given):
        result = find(*given)
        found.extend([{x.name for x in result.axes}] if result else [])
        return result

    monkeypatch.setattr(PostDecision, "_find", noting)
    shortened = results()
    assert (found[0] if found else None) == cancelled
    monkeypatch.setattr(PostDecision, "at", lambda *_: None)
    assert_allclose(shortened, results(), rtol=1e-12, atol=1e-13)


def test_a_floor_or_a_means_test_that_no_node_of_the_other_state_has_is_found():
    def law(m, c, h):
        floor = jnp.where((h > 1.3) & (h < 2.7), 3.0, 0.0)
        return jnp.maximum(m - c + 1, floor) + 4 * ((h < 0.5) & (m - c < 1))

    model = saver(
        ls.DCEGM(savings_grid=line(0, 15, 151)),
        states={"m": line(0.25, 15, 20), "h": line(1, 3, 2)},
        state_transitions={"m": law, "h": lambda h: h},
    )
    solution = model.solve(params={"discount_factor": 1.0})
    eaten = solution.policy(age=0, m=[8.0, 12.0, 8.0, 12.0], h=[2.0, 2.0, 1.1, 0.2])["c"]
    # The floor gives 8 * 3 > 4.5 ** 2, but 12 * 3 < 6.5 ** 2. The benefit gives 11 * 6 > 6.5 ** 2.
    assert_allclose(eaten[:3], [8.0, 6.5, 4.5])
    assert 11 <= eaten[3] <= 11.1 + 1e-12


def test_a_subject_between_nodes_saves_enough_to_repay_a_debt():
    model = saver(
        ls.DCEGM(savings_grid=line(0, 10, 11)),
        n_periods=1,
        states={"m": line(0.25, 10, 20), "debt": line(4, 6, 3)},
        state_transitions={"m": lambda m, c, debt: m - c - debt, "debt": lambda debt: debt},
        end=ls.Regime(
            transition=None,
            states={"m": line(0, 10, 21)},
            functions={"utility": lambda m: jnp.log(m)},
        ),
    )
    solution = model.solve(params={"discount_factor": 1.0})
    eaten = solution.policy("alive", age=0, m=[9.0, 9.5], debt=[5.5, 5.7])["c"]
    assert_allclose(eaten, [1.75, 1.9])


def test_a_benefit_that_applies_only_between_two_nodes_is_found():
    model = saver(
        ls.DCEGM(savings_grid=line(0, 15, 151)),
        states={"m": line(0.25, 30, 20), "h": line(1, 3, 2)},
        state_transitions={
            "m": lambda m, c, h: m - c + 1 + jnp.where((abs(h - 2) < 0.7) & (m - c < 1), 4, 0),
            "h": lambda h: h,
        },
    )
    eaten = model.solve(params={"discount_factor": 1.0}).policy(age=0, m=12.0, h=[1.1, 2.0])["c"]
    assert eaten[0] == pytest.approx(6.5)
    assert 11 <= eaten[1] <= 11.1 + 1e-12
