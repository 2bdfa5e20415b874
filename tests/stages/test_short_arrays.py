"""Array parameters that are indexed by the period, a state or a shock."""

import json

import pytest
from stage_models import MACHINE, changed, loaded

import lifestage
from lifestage.exceptions import InvalidValueFunctionError, ModelFileError


def machine_with(folder, **keys):
    return loaded(folder, changed(MACHINE, parameters={"b": [1]}, problem={"horizon": 2, **keys}))


@pytest.mark.parametrize(
    "keys",
    [
        {"constraints": ["new <= b[t]"]},
        {"constraints": ["new <= b[x]"]},
        {"reward": "1 if x > b[t] else 0"},
        {"arrival": {"x": "x if x > b[jump] else 0"}},
        {"terminal": "x > b[t - 1]"},
        {"controls": {"new": {"min": 0, "max": "b[t]"}}},
    ],
)
def test_a_short_array_in_a_condition_or_a_limit_is_an_error(tmp_path, keys):
    with pytest.raises(ModelFileError, match=r"index \d is no whole number from 0 to 0"):
        machine_with(tmp_path, **keys).solve()


def test_a_short_array_is_named_as_the_cause_of_nan(tmp_path):
    with pytest.raises(InvalidValueFunctionError, match="out of range: index 1 is no whole"):
        machine_with(tmp_path, reward="b[t]").solve(backend="reference")


def test_a_guarded_index_is_no_error(tmp_path):
    model = machine_with(tmp_path, reward="new", constraints=["t > 0 or new < b[t]"])
    assert model.solve(backend="reference").value(age=0, x=0) == pytest.approx(0.9)


def test_an_array_needs_entries_only_for_the_periods_of_its_stage(tmp_path):
    space = {"dimensions": ["x"], "grid": [0, 1]}
    stage = {"stage": {"math": {"state_space": dict.fromkeys(["arvl", "dcsn", "cntn"], space)}}}
    young = {"controls": {"c": {"min": 0, "max": "b[t]"}}, "reward": "c"}
    problem = {
        "stages": {"young": young | {"constraints": ["c <= b[t]"]}, "old": {"reward": 1}},
        "links": [{"source": "young", "target": "old", "next_period": True}],
    }
    master = {"horizon": 2, "parameters": {"b": [3]}, "problem": problem}
    (tmp_path / "stages").mkdir()
    for name, config in {"master": master, "stages/young": stage, "stages/old": stage}.items():
        (tmp_path / f"{name}.yml").write_text(json.dumps(config))
    solution = lifestage.load(tmp_path).solve(backend="reference")
    assert solution.value(age=0, regime="young", x=0) == pytest.approx(4)
