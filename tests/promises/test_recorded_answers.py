"""Today's answers against those that the release d7b1a2b gave on the same models."""

import numpy as np
import pytest
from recorded_models import ANSWERS, CASES, answers


def recorded(case):
    with np.load(ANSWERS) as file:
        return {key.split(": ")[1]: file[key] for key in file if key.startswith(f"{case}: ")}


@pytest.mark.parametrize("case", [case for case in CASES if "grid" in case])
def test_grid_search_gives_the_same_numbers(case):
    found, expected = answers(case), recorded(case)
    assert found.keys() == expected.keys()
    for name, (then,) in expected.items():
        np.testing.assert_allclose(found[name], then, rtol=1e-12, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("case", [case for case in CASES if "grid" not in case])
def test_a_continuous_solver_is_about_as_accurate_as_it_was(case):
    """Errors are distances from the release's answers on grids that are 32 times as fine.

    Their mean and their largest may each grow by half. Where there was none, as in who is alive
    in a panel, none may arise.
    """
    found, expected = answers(case), recorded(case)
    assert found.keys() == expected.keys()
    worse = []
    for name, (then, finer) in expected.items():
        np.testing.assert_array_equal(np.isfinite(found[name]), np.isfinite(then), err_msg=name)
        errors = np.abs([found[name] - finer, then - finer])[:, np.isfinite(then - finer)]
        for measure in (np.mean, np.max):
            now, before = measure(errors, axis=1)
            if now > 1.5 * before + 1e-9:
                worse.append(f"{name}: {measure.__name__} error {now:.2e}, was {before:.2e}")
    assert not worse, "\n".join(worse)
