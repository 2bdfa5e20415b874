"""Estimation logs of the release d7b1a2b resume."""

import json

import numpy as np
import pytest
from recorded_files import estimated

from lifestage.exceptions import InvalidParamsError

# 30 of 100 buy at the first age, and 60 at the second.
LOGIT = {"level": np.log(3 / 7), "trend": np.log(6 / 4) - np.log(3 / 7)}


def resumed(case, path, **options):
    """Return the estimate, and the trials that the log has gained."""
    before = path.read_text()
    found = estimated(case, log_path=path, **options)
    after = path.read_text()
    assert after.startswith(before)
    return found, [json.loads(line) for line in after[len(before) :].splitlines()]


def cut(path, count):
    lines = path.read_text().splitlines(keepends=True)[: count + 1]
    path.write_text("".join(lines))
    return [json.loads(line) for line in lines[1:]]


@pytest.mark.parametrize(("case", "count"), [("likelihood", 40), ("nelder-mead", 60)])
def test_a_search_goes_on_from_the_best_logged_point(case, count, files):
    best = max(cut(path := files / "logs" / f"{case}.jsonl", count), key=lambda x: x["result"])
    found, new = resumed(case, path)
    assert found.converged
    assert found.estimates == pytest.approx(LOGIT, abs=1e-5)
    # The start is 2.8 away. Only its slope is found again.
    assert np.median([np.abs(np.subtract(x["x"], best["x"])).max() for x in new[:20]]) < 0.3
    again, new = resumed(case, path)
    assert (again.estimates, new) == (found.estimates, [])


def test_the_work_of_a_finished_search_is_kept_under_a_limit(files):
    found, new = resumed("likelihood", files / "logs" / "likelihood.jsonl", max_evaluations=12)
    assert found.estimates == pytest.approx(LOGIT, abs=1e-5)
    assert len(new) < 12


def test_multistart_does_not_explore_its_sample_again(files):
    found, new = resumed("multistart", files / "logs" / "multistart.jsonl")
    estimated("multistart", log_path=(fresh := files / "fresh.jsonl"))
    assert found.estimates == pytest.approx(LOGIT, abs=1e-5)
    assert len(new) <= len(fresh.read_text().splitlines()) - 20


@pytest.mark.parametrize(("case", "expected"), [("moments", 0.936017), ("simulated", 0.937467)])
def test_moments_from_egm_resume(case, expected, files):
    path = files / "logs" / f"{case}.jsonl"
    logged = [json.loads(line)["x"] for line in path.read_text().splitlines()[1:]]
    found, new = resumed(case, path)
    assert found.converged
    assert found.params["discount_factor"] == pytest.approx(expected, abs=2e-3)
    # All trials are replayed, unless EGM has moved. Then the start is the first to be made again.
    assert not new or new[0]["x"] == logged[0]


def test_values_that_a_solver_has_moved_give_the_start_and_are_not_mixed_in(files):
    path = files / "logs" / "moments.jsonl"
    header, *trials = map(json.loads, path.read_text().splitlines())
    for trial in trials:
        trial["result"] = [1.001 * x for x in trial["result"]]
    path.write_text("".join(json.dumps(x) + "\n" for x in [header, *trials]))
    found, new = resumed("moments", path)
    fresh = estimated("moments")
    assert found.estimates == pytest.approx(fresh.estimates, abs=1e-6)
    assert {tuple(x["x"]) for x in new} & {tuple(x["x"]) for x in trials[3:]}


def test_the_log_of_other_data_is_refused_and_kept(files):
    before = (path := files / "logs" / "likelihood.jsonl").read_text()
    with pytest.raises(InvalidParamsError, match="another model, other data"):
        estimated("likelihood", bought=31, log_path=path)
    assert path.read_text() == before
