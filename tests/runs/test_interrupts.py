"""Ctrl-C stops a solve that would otherwise take hours, all of it in one loop nest."""

import signal
import sys
import time

import pytest
from scale_models import child

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Needs POSIX signals")

# With `reach` at 0 few actions are feasible, and the same compiled code is done at once.
ENDLESS = """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    alive = ls.Regime(
        transition=lambda: Id.dead,
        active=lambda age: age == 0,
        states={"x": lin(1, 2, int(sys.argv[1]))},
        state_transitions={"x": lambda x: x},
        actions={name: lin(0, 1, int(sys.argv[2])) for name in "abc"},
        constraints={f"limit_{n}": eval(f"lambda {n}, reach: {n} <= reach") for n in "abc"},
        functions={"utility": lambda x, a, b, c: x * jnp.cos(x * (1 + a) * (1 + b) * c)},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    model = ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(exact_values=(0, 1)),
        regime_id_class=Id,
    )

    def is_right():
        values = model.solve(params={"discount_factor": 1.0, "reach": 0.0})[0]["alive"]
        return np.allclose(values, np.linspace(1, 2, len(values)), rtol=1e-14, atol=0)

    print(is_right(), flush=True)
    for threads in "12":
        os.environ["LIFESTAGE_NUM_THREADS"] = threads
        try:
            print("solving", flush=True)
            model.solve(params={"discount_factor": 1.0, "reach": 1.0})
        except KeyboardInterrupt:
            print("stopped", is_right(), flush=True)
"""


@pytest.mark.parametrize(("n_states", "n_actions"), [(2, 20_000), (100_000, 400)])
def test_ctrl_c_stops_one_long_nest_and_the_model_still_solves(n_states, n_actions):
    with child(ENDLESS, n_states, n_actions) as process:
        assert process.stdout.readline() == "True\n"
        for _ in range(2):
            assert process.stdout.readline() == "solving\n"
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped True\n"
        assert process.wait() == 0
