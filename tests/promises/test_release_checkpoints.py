"""Checkpoint folders of the release d7b1a2b resume if, and only if, they are of the same solve."""

import jax.numpy as jnp
import numpy as np
import pytest
from recorded_files import CHECKPOINTS, spender
from recorded_models import ANSWERS, CASES, OFF, line

import lifestage as ls
from lifestage.examples import retirement
from lifestage.exceptions import InvalidParamsError
from lifestage.results.front_end import run_of
from lifestage.runs.fingerprint import fingerprint
from lifestage.solvers.engine import Engine

# A continuous solver may have moved since.
pytestmark = pytest.mark.filterwarnings("ignore:checkpoint_dir .* is from another release")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def later_release(monkeypatch):
    """No model has the fingerprint that it had, since that holds the version."""
    monkeypatch.setattr(ls, "__version__", "99.0")


@pytest.mark.parametrize("case", CHECKPOINTS)
def test_a_killed_solve_resumes(case, files, later_release):
    folder = files / "checkpoints" / case
    for period in (0, 1):
        (folder / f"period-000{period}.h5").unlink()
    before, (model, params, regime, _) = contents(folder), CASES[case](1)
    solution = model.solve(params=params, checkpoint_dir=folder, **OFF)
    assert before.items() < contents(folder).items()
    with np.load(ANSWERS) as recorded:
        rows = recorded[f"{case}: values"]
    accuracy = 1e-12 + 1.5 * np.abs(rows[0] - rows[-1]).max()
    found = solution.to_xarray(regime)["value"]
    np.testing.assert_allclose(found, rows[-1], rtol=1e-12, atol=accuracy)


def test_a_folder_of_two_releases_with_a_gap_resumes_again(files, later_release):
    folder, (model, params) = files / "checkpoints" / "long", spender(ls.GridSearch(), 1500)
    (folder / "period-0003.h5").write_bytes(b"damaged")
    model.solve(params=params, checkpoint_dir=folder, **OFF)
    before = contents(folder)
    solution = model.solve(params=params, checkpoint_dir=folder, **OFF)
    assert contents(folder) == before
    plain = model.solve(params=params, **OFF)
    np.testing.assert_allclose(solution[0]["alive"], plain[0]["alive"], rtol=1e-12)


def test_most_periods_are_only_sampled(files, monkeypatch):
    solved, solve = [], Engine.solve
    monkeypatch.setattr(Engine, "solve", lambda *args: solved.append(args[1].name) or solve(*args))
    model, params = spender(ls.GridSearch(), 1500)
    model.solve(params=params, checkpoint_dir=files / "checkpoints" / "long", **OFF)
    assert solved.count("alive") == 2  # The last age, and the last one that may be survived.


OTHERS = {
    "parameter": ("long", ls.GridSearch(), 1500, {}, {"discount_factor": 0.95 + 1e-8}),
    "grid": ("long", ls.GridSearch(), 1499, {}, {}),
    "solver": ("long", ls.GridSearch(refine=True), 1500, {}, {}),
    "one age": ("long", ls.GridSearch(), 1500, {"bonus": lambda age, m: 1e-7 * (age == 1)}, {}),
    "one state": (
        "long",
        ls.GridSearch(),
        1500,
        {"bonus": lambda age, m: 1e-7 * (jnp.abs(m - 3) < 0.0025)},
        {},
    ),
    "egm parameter": ("smooth", ls.EGM(), 100, {}, {"discount_factor": 0.95 + 1e-8}),
    "egm one age": ("smooth", ls.EGM(), 100, {"bonus": lambda age, m: 1e-3 * (age == 1)}, {}),
}


@pytest.mark.parametrize("other", OTHERS)
def test_another_solve_is_refused_and_nothing_is_lost(other, files):
    name, solver, n_points, functions, changes = OTHERS[other]
    folder, (model, params) = files / "checkpoints" / name, spender(solver, n_points, **functions)
    (folder / "period-0000.h5").unlink()
    (folder / "period-0004.h5").unlink()
    before = contents(folder)
    with pytest.raises(InvalidParamsError, match="holds values .*delete this one"):
        model.solve(params=params | changes, checkpoint_dir=folder, **OFF)
    assert contents(folder) == before


def test_a_parameter_that_no_stored_period_reads_is_noticed(files, monkeypatch):
    folder, (model, params) = files / "new", spender(ls.EGM(), 100)
    with monkeypatch.context() as patch:
        patch.setattr("lifestage.runs.checkpoints.release", lambda: "an earlier one")
        model.solve(params=params, checkpoint_dir=folder, **OFF)
    for period in range(5):
        (folder / f"period-000{period}.h5").unlink()
    with pytest.raises(InvalidParamsError, match="other parameters or grids"):
        model.solve(params=params | {"discount_factor": 0.9}, checkpoint_dir=folder, **OFF)


def test_the_weights_of_an_unread_integrated_shock_stay_out_of_the_digest_as_they_did():
    run = run_of(retirement.model, retirement.params, None, "off")
    then = [
        {
            name: {k: x for k, x in own.items() if k != "weights of working.luck"}
            for name, own in by.items()
        }
        for by in run.inputs
    ]
    assert len(then[0]["working"]) == len(run.inputs[0]["working"]) - 1
    assert fingerprint(run.engine.problem, run.inputs) == fingerprint(run.engine.problem, then)


def test_a_solver_that_moved_within_its_accuracy_resumes_with_a_warning(files):
    model, params = spender(ls.EGM(savings_grid=line(0, 8, 400)), 100)
    before = contents(folder := files / "checkpoints" / "smooth")
    with pytest.warns(UserWarning, match="another release.*differ from this one's by up to"):
        model.solve(params=params, checkpoint_dir=folder, **OFF)
    assert contents(folder) == before
