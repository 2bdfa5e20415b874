"""States whose values have labels."""

import pandas as pd
import pytest
from stage_models import loaded, perches

from lifestage.exceptions import InvalidInitialConditionsError, ModelFileError


def states(**grids):
    return {name: {"grid": {"type": "enum", **grid}} for name, grid in grids.items()}


SCHOOLING = {
    "state": states(years={"values": [12, 16, 9], "labels": ["school", "college", "neither"]}),
    "state_space": perches("years", "years", "years"),
    "problem": {"horizon": 2, "reward": "years**2"},
}


def test_a_label_stands_for_its_value(tmp_path):
    model = loaded(tmp_path, SCHOOLING)
    assert model.solve().value(years=["college", 9]).tolist() == [512, 162]
    (path := tmp_path / "start.csv").write_text("years\nCollege\n9\n", encoding="utf-8")
    columns = {"years": ["college", "neither"]}
    for start in (path, columns, pd.DataFrame(columns), {"years": [16, 9]}):
        panel = model.simulate(initial_conditions=start).to_dataframe()
        assert panel["years"].tolist() == [16, 16, 9, 9]
        assert model.distribution(initial_conditions=start).mean("years", age=1) == 12.5


def test_a_position_is_no_value_of_a_labelled_state(tmp_path):
    model = loaded(tmp_path, SCHOOLING)
    with pytest.raises(ValueError, match=r"years=1 is not valid.*'college' \(16\)"):
        model.solve().value(years=1)
    with pytest.raises(InvalidInitialConditionsError, match=r"years=1.*'college' \(16\)"):
        model.simulate(initial_conditions={"years": [12, 1]})


def health(order, spaces, **problem):
    chain = {"values": ["well", "sick"], "transition_matrix": [[0.9, 0.1], [0.4, 0.6]]}
    return {
        "shocks": {"h": {"shock_method": "DiscreteMarkov", "method": "manual", **chain}},
        "state": states(other={"values": order}),
        "state_space": perches(*spaces),
        "problem": {"horizon": 2, "reward": spaces[1], **problem},
    }


@pytest.mark.parametrize(
    ("spaces", "problem"),
    [
        (["other"] * 3, {"shocks": {"h": {"value": "other", "given": "other"}}}),
        (["other"] * 3, {"shocks": {"h": {"index": "other", "given": "other"}}}),
        (["h", "other", "h"], {"arrival": {"other": "h"}, "transition": {"h": "other"}}),
        (
            ["other", "h", "h"],
            {"shocks": {"h": {"given": "other"}}, "links": {"mapping": {"h": "other"}}},
        ),
    ],
)
def test_labels_in_another_order_are_refused(tmp_path, spaces, problem):
    solution = loaded(tmp_path, health(["well", "sick"], spaces, **problem)).solve()
    assert solution.value(**{spaces[1]: ["well", "sick"]}) == pytest.approx([0.1, 1.6])
    with pytest.raises(ModelFileError, match="`sick` is 1, but here it is 0"):
        loaded(tmp_path, health(["sick", "well"], spaces, **problem)).solve()
