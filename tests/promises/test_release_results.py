"""Solutions, results and snapshots that the release d7b1a2b saved hold all that it recorded."""

import numpy as np
import pandas as pd
import pytest
from recorded_files import SAVED
from recorded_models import ANSWERS, CASES, N_SUBJECTS

import lifestage as ls


@pytest.mark.parametrize("case", SAVED)
def test_saved_files_open_whole(case, files):
    folder, (_, params, regime, states) = files / "saved" / case, CASES[case](1)
    with np.load(ANSWERS) as file:
        then = {x.split(": ")[1]: file[x][0] for x in file if x.startswith(f"{case}: ")}

    solution = ls.load_solution(folder / "solution.h5")
    table = solution.to_xarray(regime)
    np.testing.assert_allclose(table["value"], then["values"], rtol=1e-12)
    actions = [x.split()[0] for x in then if x.endswith("on the grid") and "value" not in x]
    first = table.isel(age=0) if "age" in table.dims else table
    node = {name: first[name].to_numpy()[1] for name in first["value"].dims}
    for name in actions:
        expected = then[f"{name} on the grid"].reshape(first["value"].shape)
        assert solution.policy(regime, **node)[name] == pytest.approx(expected[(1,) * len(node)])

    result = ls.SimulationResult.load(folder / "result")
    rows = result.to_dataframe(use_labels=False).query(f"regime_name == '{regime}'")
    assert result.n_subjects == N_SUBJECTS
    for name in ["value", *states, *actions]:
        expected = then[f"panel's {name}"][then["panel's period"] <= rows["period"].max()]
        np.testing.assert_allclose(rows[name].astype(float), expected, rtol=1e-12)

    snapshot = ls.load_snapshot(folder / "solve_snapshot_001")
    assert snapshot.params == params
    assert regime in snapshot.model
    np.testing.assert_array_equal(
        snapshot.period_to_regime_to_V_arr[0][regime], solution[0][regime]
    )
    snapshot = ls.load_snapshot(folder / "simulate_snapshot_001")
    pd.testing.assert_frame_equal(snapshot.result.to_dataframe(), result.to_dataframe())
    if "file" not in case:  # For a model file, the release stored their text alone.
        for name, column in states.items():
            np.testing.assert_array_equal(snapshot.initial_conditions[name], column)
