"""The cache of compiled code, as fresh processes meet it."""

import json
import os
import subprocess
import sys

import pytest

from lifestage.kernels.native import disk_cache

# It runs both kinds of code: loop nests, and the Krylov solver.
SCRIPT = """
import json, os, sys
import numpy as np
from small_models import labelled
import lifestage as ls
from lifestage.kernels.native import jit
from lifestage.kernels.native.krylov import triangles

LEVEL = float(sys.argv[1])
compiled, original = [], jit.compile_module
jit.compile_module = lambda text: compiled.append(text) or original(text)
alive = ls.Regime(
    transition=lambda: 1,
    active=lambda age: age < 1,
    states={"x": ls.LinSpacedGrid(start=1, stop=2, n_points=2)},
    state_transitions={"x": lambda x: x},
    functions={"utility": lambda x: LEVEL * x},
)
dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
model = ls.Model(
    regimes={"alive": alive, "dead": dead},
    ages=ls.AgeGrid(start=0, stop=1, step="Y"),
    regime_id_class=labelled(["alive", "dead"]),
)
print("ready", flush=True)
sys.stdin.read()
values = model.solve(params={"discount_factor": 0.9})[0]["alive"].tolist()
half = np.array([0, 1]), np.array([0]), np.array([0.5])
pivots = triangles(half, half)[0][0].tolist()
print(json.dumps([values + pivots, len(compiled), "numba" in sys.modules]))
"""


def run(levels, prefix=(), **variables):
    """Start a process for each level, let all go at once, and return what they did."""
    ours = ("LIFESTAGE_CACHE_DIR", "XDG_CACHE_HOME")
    env = {name: value for name, value in os.environ.items() if name not in ours}
    env |= {name: str(value) for name, value in variables.items()}
    env["PYTHONPATH"] = os.pathsep.join(sys.path)
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    processes = [
        subprocess.Popen(
            [*prefix, sys.executable, "-c", SCRIPT, str(x)], env=env, text=True, **pipes
        )
        for x in levels
    ]
    for process in processes:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
    for process in processes:
        process.stdin.close()
    reports = []
    for level, process in zip(levels, processes, strict=True):
        with process:
            printed, errors = process.stdout.read(), process.stderr.read()
        assert (process.returncode, errors) == (0, "")
        values, *work = json.loads(printed)
        assert values == [level, 2 * level, 0.75]
        reports.append(work)
    return reports


def test_processes_share_a_cache_and_mend_it(tmp_path):
    run([2.0, 3.0], LIFESTAGE_CACHE_DIR=tmp_path)
    assert {entry.suffix for entry in tmp_path.iterdir()} == {".o"}

    sound = {entry: entry.read_bytes() for entry in tmp_path.iterdir()}
    contents = list(sound.values())
    for k, (entry, content) in enumerate(sound.items()):
        flipped = content[:100] + bytes([content[100] ^ 1]) + content[101:]
        entry.write_bytes([flipped, contents[k - 1], content[:-9], b""][k % 4])
    [[count, used_numba]] = run([2.0], LIFESTAGE_CACHE_DIR=tmp_path)
    assert (count, used_numba) == (len(sound) - 1, False)  # One entry is for the other level.
    assert run([2.0], LIFESTAGE_CACHE_DIR=tmp_path) == [[0, False]]


@pytest.mark.skipif(sys.platform != "linux", reason="It takes Linux's /proc.")
def test_a_home_that_nobody_can_write_is_no_obstacle():
    # Permissions would not stop root, which CI often is.
    [[count, used_numba]] = run([2.0], HOME="/proc/self")
    assert count > 0
    assert not used_numba


def test_a_full_cache_drops_what_was_used_longest_ago_and_no_other_file(tmp_path, monkeypatch):
    monkeypatch.setenv("LIFESTAGE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(disk_cache, "_LIMIT_BYTES", 5000)
    (theirs := tmp_path / "thesis.o").write_bytes(bytes(9000))
    os.utime(theirs, (0, 0))
    keys, code = [f"{k:064x}" for k in range(6)], bytes(968)  # With its checksum, 1,000 bytes.
    for second, key in enumerate(keys[:5], 1):
        disk_cache.write(key, code)
        os.utime(tmp_path / f"{key}.o", (second, second))
    assert len(list(tmp_path.iterdir())) == 6
    assert disk_cache.read(keys[0]) == code
    disk_cache.write(keys[5], code)
    assert [k for k, key in enumerate(keys) if disk_cache.read(key)] == [0, 2, 3, 4, 5]
    assert theirs.stat().st_size == 9000
