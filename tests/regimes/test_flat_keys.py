"""Flat keys such as "start__utility__k" count as the nested path wherever `params` is changed."""

import pytest
from regimes_models import lin, start, two

import lifestage as ls
from lifestage.cli.inputs import read_job

PEOPLE = {"x": [1.0], "regime_id": [0]}


def model():
    slots = {"states": {"x": lin(0, 1, 2)}, "state_transitions": {"x": lambda x: x}}
    return two(
        start(
            lambda consumption: consumption, functions={"consumption": lambda x, k: k * x}, **slots
        )
    )


def with_k(k):
    return {"start__consumption__k": k, "discount_factor": 0.9}


@pytest.mark.parametrize(
    "reform", [{"k": 3.0}, {"start": {"consumption": {"k": 3.0}}}, {"start__k": 3.0}]
)
def test_a_reform_is_laid_over_flat_keys(reform):
    found = ls.compare({}, reform, model=model(), params=with_k(2.0), initial_conditions=PEOPLE)
    tables = found.baseline.to_dataframe(), found.reform.to_dataframe()
    assert [table["value"].iloc[0] for table in tables] == [2, 3]


@pytest.mark.parametrize("name", ["k", "start__consumption__k", "start.consumption.k"])
def test_a_flat_key_can_be_free(name):
    found = ls.equilibrium(
        model(),
        params=with_k(2.0),
        unknowns=[name],
        conditions=lambda distribution: distribution.mean("consumption").values[0] - 5,
        initial_conditions=PEOPLE,
    )
    assert found.params["start"]["consumption"]["k"] == pytest.approx(5)
    fit = ls.estimate(
        model(),
        params=with_k(2.0),
        free=[name],
        moments=lambda distribution: distribution.mean("consumption")[:1],
        targets=[5.0],
        initial_conditions=PEOPLE,
    )
    assert fit.params["start"]["consumption"]["k"] == pytest.approx(5)


def test_a_sweep_takes_flat_keys():
    solutions = model().sweep(params=[with_k(2.0), with_k(3.0)])
    assert [solution[0]["start"][1] for solution in solutions] == [2, 3]


@pytest.mark.parametrize("setting", ["k=3", "start__consumption__k=3", "start.consumption.k=3"])
def test_the_command_line_sets_flat_keys(setting, tmp_path):
    script = tmp_path / "flat.py"
    script.write_text("from test_flat_keys import model, with_k\nparams = with_k(2.0)")
    job = read_job(str(script), None, [setting], [])
    assert job.model.solve(params=job.params)[0]["start"][1] == 3
