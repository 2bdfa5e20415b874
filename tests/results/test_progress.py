import io
import sys
from itertools import count
from types import SimpleNamespace

import pytest
from view_models import PARAMS, PEOPLE, earner

from lifestage.examples import cake_eating
from lifestage.results import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def model():
    return earner()


@pytest.fixture
def stderr(monkeypatch):
    """Return what swaps in a stream. Each reading of the clock takes `pace` seconds."""

    def install(stream, pace=10.0):
        monkeypatch.setattr(progress, "perf_counter", count(0.0, pace).__next__)
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setenv("COLUMNS", "120")
        monkeypatch.delenv("LIFESTAGE_PROGRESS", raising=False)
        return stream

    return install


def test_a_terminal_shows_the_time_remaining(model, stderr):
    stream = stderr(Terminal())
    model.simulate(params=PARAMS, initial_conditions=PEOPLE)
    solving, _, simulating = stream.getvalue().partition("Simulating")
    assert "Solving" in solving
    assert "50%, 0:20 so far, about 0:20 left" in solving
    assert "75%, 0:30 so far, about 0:10 left" in simulating


def test_an_infinite_horizon_counts_iterations(stderr):
    stream = stderr(Terminal())
    cake_eating.build(n_years=None).solve(params=cake_eating.params)
    assert " left, iteration " in stream.getvalue()


@pytest.mark.parametrize("case", ["pipe", "short", "off", "switched off"])
def test_silence(model, stderr, monkeypatch, case):
    stream = stderr(io.StringIO() if case == "pipe" else Terminal(), 0.1 if case == "short" else 10)
    if case == "switched off":
        monkeypatch.setenv("LIFESTAGE_PROGRESS", "0")
    model.solve(params=PARAMS, log_level="off" if case == "off" else None)
    assert stream.getvalue() == ""


def test_only_the_outermost_work_has_a_bar_and_an_error_ends_it(model, stderr):
    stream = stderr(Terminal())

    def search():
        with progress.tracking("Estimating") as bar:
            for gap in (1.0, 0.1, 0.01):
                model.solve(params=PARAMS)
                bar.approach(gap, 1e-4, "a trial")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search()
    assert "50%, 3:30 so far, about 2:20 left, a trial" in stream.getvalue()
    assert "Solving" not in stream.getvalue()
    assert sys.stderr is stream
    model.solve(params=PARAMS)
    assert "Solving" in stream.getvalue()


def test_a_notebook_updates_one_output_and_clears_it(model, stderr, monkeypatch):
    stream, shown = stderr(io.StringIO()), []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/html"]))
    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda data, raw, display_id: handle),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    model.solve(params=PARAMS)
    assert (
        shown[1] == 'Solving <progress value="0.500"></progress> 50%, 0:20 so far, about 0:20 left'
    )
    assert (shown[-1], stream.getvalue()) == ("", "")
