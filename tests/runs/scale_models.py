"""Models that can be made any size, and a way to run them in a process of their own."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import contextmanager, suppress
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import lifestage as ls
from lifestage.typing import ScalarInt

SAVING = Path(ls.__file__).parent / "examples" / "saving.yml"
PARAMS = {"discount_factor": 0.95, "rate": 0.03}
TASTE = 1.0


@ls.categorical(ordered=False)
class Id:
    alive: ScalarInt
    dead: ScalarInt


@ls.categorical(ordered=False)
class Kind:
    low: ScalarInt
    middle: ScalarInt
    high: ScalarInt


@ls.categorical(ordered=False)
class Job:
    idle: ScalarInt
    working: ScalarInt


def lin(start, stop, n):
    return ls.LinSpacedGrid(start=start, stop=stop, n_points=n)


def utility_with_taste(c, kind):
    return TASTE * (1 + kind) * jnp.log(c)


def saver(n_wealth=20, n_ages=5, *, utility=None, distributed=False, solver=None):
    """Three fixed types save against the risks of unemployment and death. No ages: for ever."""
    last = n_ages - 2 if n_ages else -1

    def survival(period):
        return jnp.where(period == last, jnp.array([0.0, 1.0]), jnp.array([0.9, 0.1]))

    def next_job(job, kind):
        chance = 0.3 + 0.4 * job + 0.1 * kind
        return jnp.array([1 - chance, chance])

    alive = ls.Regime(
        transition=ls.MarkovTransition(survival if n_ages else lambda: jnp.array([0.9, 0.1])),
        states={"job": ls.DiscreteGrid(Job), "wealth": lin(1, 20, n_wealth)},
        state_transitions={
            "job": ls.MarkovTransition(next_job),
            "kind": ls.fixed_transition("kind"),
            "wealth": lambda wealth, c, job, rate: (1 + rate) * (wealth - c) + 1 + job,
        },
        actions={"c": lin(0.1, 20, 30)},
        constraints={"no_debt": lambda c, wealth: c <= wealth},
        functions={"utility": utility or (lambda c, kind: (1 + kind) * jnp.log(c))},
        **({"solver": solver} if solver else {}),
    )
    return ls.Model(
        regimes={
            "alive": alive,
            "dead": ls.Regime(transition=None, functions={"utility": lambda: 0.0}),
        },
        states={"kind": ls.DiscreteGrid(Kind, distributed=distributed)},
        ages=ls.AgeGrid(exact_values=tuple(range(n_ages))) if n_ages else ls.InfiniteHorizon(),
        regime_id_class=Id,
    )


def starts(count):
    """Subjects of all types, who start at either of the first two ages."""
    k = np.arange(count)
    states = {"kind": k % 3, "job": k % 2, "wealth": 1 + 19 * k / count}
    return {"regime_id": 0 * k, "age": k // 7 % 2, **states}


def assert_same_values(found, expected, rtol=0.0):
    assert {t: list(x) for t, x in found.items()} == {t: list(x) for t, x in expected.items()}
    for period, active in expected.items():
        for name, array in active.items():
            np.testing.assert_allclose(found[period][name], array, rtol=rtol, atol=rtol)


@contextmanager
def child(code, *args, **env):
    """Yield a Python process that has this module's names. It ends with the block at the latest."""
    deadline = "import faulthandler; faulthandler.dump_traceback_later(120, exit=True)"
    script = f"{deadline}\nfrom scale_models import *\n{textwrap.dedent(code)}"
    command = [sys.executable, "-c", script]
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(paths), **env}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command += map(str, args)
    with subprocess.Popen(command, env=env, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(AttributeError, OSError):  # Its own workers too, where that can be done.
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
