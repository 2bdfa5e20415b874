import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import assert_derivatives, central_differences, quick_jit
from jax.flatten_util import ravel_pytree
from small_models import labelled

import lifestage as ls
from lifestage.derivatives import tape

REGIMES = labelled(["alive", "dead"])
DEAD = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
WORKERS = {"discount_factor": 0.9, "frailty": 0.1, "decay": 0.83, "scale": 0.7}
NEWBORN_WORKERS = {"regime_id": [0, 0], "skill": [0.3, 1.1], "kind": [0, 1]}
SAVERS = {"discount_factor": 0.97, "survival": 0.95, "gross_return": 1.06}
NEWBORN_SAVERS = {"regime_id": [0], "cash": [1.3], "income": [0.0]}


def workers(ages, n_points):
    """Return two fixed types, whose chance of dying depends on their skill and their choice."""

    def death(skill, work, kind, frailty):
        return frailty * (1 + kind + 0.5 * work) / (1 + 0.2 * skill)

    def survival(death):
        return 1 - death

    alive = ls.Regime(
        transition={
            "alive": ls.MarkovTransition(survival),
            "dead": ls.MarkovTransition(lambda death: death),
        },
        states={
            "skill": ls.LinSpacedGrid(start=0, stop=7, n_points=n_points),
            "kind": ls.DiscreteGrid(labelled(["hardy", "frail"])),
        },
        actions={"work": ls.DiscreteGrid(labelled(["no", "yes"]))},
        state_transitions={
            "skill": lambda skill, work, decay: decay * skill + 0.937 * work,
            "kind": lambda kind: kind,
        },
        functions={
            "utility": lambda skill, work: 2 + work * (0.3 * skill - 1),
            "death": (
                death
                if isinstance(ages, ls.InfiniteHorizon)
                else lambda skill, work, kind, frailty, period: jnp.where(
                    period < 3, death(skill, work, kind, frailty), 1.0
                )
            ),
        },
        taste_shocks=ls.ExtremeValueTasteShocks(),
    )
    return ls.Model(regimes={"alive": alive, "dead": DEAD}, ages=ages, regime_id_class=REGIMES)


def savers():
    cash = ls.IrregSpacedGrid(points=0.2 + 30 * np.linspace(0, 1, 40) ** 2)
    alive = ls.Regime(
        transition={
            "alive": ls.MarkovTransition(lambda survival: survival),
            "dead": ls.MarkovTransition(lambda survival: 1 - survival),
        },
        states={
            "cash": cash,
            "income": ls.RouwenhorstAR1Process(n_points=3, rho=0.8, sigma=0.3, mu=0.0),
        },
        actions={"consumption": cash},
        state_transitions={
            "cash": lambda cash, consumption, next_income, gross_return: (
                gross_return * (cash - consumption) + jnp.exp(next_income)
            )
        },
        functions={"utility": lambda consumption: jnp.log(consumption)},
        constraints={"budget": lambda consumption, cash: consumption <= cash},
        solver=ls.EGM(),
    )
    return ls.Model(
        regimes={"alive": alive, "dead": DEAD}, ages=ls.InfiniteHorizon(), regime_id_class=REGIMES
    )


def worker_moments(model):
    def moments(params):
        found = model.distribution(params=params, initial_conditions=NEWBORN_WORKERS)
        parts = found.mean("skill", "alive"), found.shares("work", "alive"), found.mass("alive")
        return jnp.concatenate([jnp.ravel(jnp.asarray(x))[:4] for x in parts])

    return moments


@pytest.fixture(scope="module", params=[9, 70], ids=["factorised", "preconditioned"])
def stationary_moments(request):
    return worker_moments(workers(ls.InfiniteHorizon(), request.param))


def assert_second_derivatives(func, params, outer):
    flat, unravel = ravel_pytree(params)
    gradient = jax.grad(lambda x: jnp.sin(1 + func(unravel(x))).sum())
    expected = central_differences(quick_jit(gradient), flat)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(quick_jit(outer(gradient))(flat), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_newborns_who_replace_the_dead_agree_with_differences(stationary_moments, mode):
    assert_derivatives(stationary_moments, WORKERS, mode=mode)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_of_a_stationary_distribution(stationary_moments, outer):
    assert_second_derivatives(stationary_moments, WORKERS, outer)


def test_second_derivatives_of_a_distribution_by_age():
    moments = worker_moments(workers(ls.AgeGrid(start=0, stop=4, step="Y"), 9))
    assert_second_derivatives(moments, WORKERS, jax.jacfwd)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_mortal_savers_take_few_steps_to_their_derivative(mode, monkeypatch):
    model = savers()
    monkeypatch.setattr(tape, "_SMALL", 0)
    monkeypatch.setattr(tape, "_PLAIN", {"m": 1, "maxiter": 1})
    monkeypatch.setattr(tape, "_PRECONDITIONED", {"m": 6, "maxiter": 2})

    def moments(params):
        found = model.distribution(params=params, initial_conditions=NEWBORN_SAVERS)
        return jnp.array([found.mean(x, "alive") for x in ("cash", "consumption")])

    assert_derivatives(moments, SAVERS, mode=mode)


@pytest.mark.parametrize("forks", [False, True])
def test_sets_that_are_never_left_keep_their_shares_unless_a_state_leads_to_both(forks, caplog):
    def next_x(x, p):
        first = [0, p, 0, 1 - p, 0] if forks else [0, p, 1 - p, 0, 0]
        rows = [0, p, 1 - p, 0, 0], [0, 0.5, 0.5, 0, 0], [0, 0, 0, 1 - p, p], [0, 0, 0, 0.2, 0.8]
        return jnp.array([first, *rows])[x]

    alive = ls.Regime(
        transition=lambda: 0,
        states={"x": ls.DiscreteGrid(labelled([f"x{k}" for k in range(5)]))},
        state_transitions={"x": ls.MarkovTransition(next_x)},
        functions={"utility": lambda x: 1.0 * x},
    )
    model = ls.Model(
        regimes={"alive": alive}, ages=ls.InfiniteHorizon(), regime_id_class=labelled(["alive"])
    )

    def shares(p):
        params, starts = {"p": p, "discount_factor": 0.9}, {"x": [0, 0, 4]}
        return model.distribution(params=params, initial_conditions=starts).shares("x")

    if forks:
        assert np.isnan(jax.jacfwd(shares)(0.3)).all()
        assert "leads to several sets" in caplog.text
    else:
        assert_derivatives(shares, 0.3)
