"""Steps that follow one another within a period, which no regime model has."""

import jax.numpy as jnp
import numpy as np
import pytest

from lifestage.problem import CONTINUATION, Axis, Function, Phases, Problem, Shock, Step, Target
from lifestage.results.run import Run
from lifestage.runs.running import run_simulate
from lifestage.solvers.engine import Engine

COIN = Axis("coin", 2)


def toss(name, target=None, lag=0):
    """Pay the coin that is showing, then toss it again on the way to `target`."""
    if target is None:
        step = Step(name, (COIN,), (), {"Q": Function("Q", lambda c: 1.0 * c, {"c": "coin"})}, "Q")
    else:
        functions = {
            "Q": Function("Q", lambda c, e: c + e, {"c": "coin", "e": CONTINUATION}),
            "fair": Function("fair", lambda: jnp.array([0.5, 0.5]), {}),
        }
        shocks = (Shock("toss", COIN, "fair"),)
        onward = Target(target, (COIN,), {"coin": "toss"}, shocks, lag=lag)
        step = Step(name, (COIN,), (), functions, "Q", targets=(onward,))
    return Phases(step, step, step)


def test_a_subject_passes_each_step_of_a_period_with_independent_draws():
    periods = (
        {
            "dawn": toss("dawn", "noon"),
            "noon": toss("noon", "dusk"),
            "dusk": toss("dusk", "end", 1),
        },
        {"end": toss("end")},
    )
    problem = Problem(("end", "dusk", "noon", "dawn"), (0, 1), periods)
    inputs = [{name: {} for name in active} for active in periods]
    run = Run(Engine(problem, "reference"), inputs, None, {}, {}, {})
    start = {"regime_id": np.full(4000, 3), "coin": np.ones(4000)}
    df = run_simulate(run, initial_conditions=start, seed=0).to_dataframe()

    assert df.regime_name[:8].tolist() == ["dawn", "noon", "dusk", "end"] * 2
    assert df.period[:4].tolist() == [0, 0, 0, 1]
    assert df.value[0] == 2.5
    tosses = df.coin.to_numpy().reshape(4000, 4)[:, 1:]
    assert np.bincount(tosses @ [4, 2, 1]) / 4000 == pytest.approx([1 / 8] * 8, abs=0.02)
