"""Further spellings of StageCraft, and the parts of Dyn-X that are not offered."""

import sys

import pytest

from lifestage.compat import install
from lifestage.exceptions import ModelInitializationError
from lifestage.stages.circuit import Period, Stage


def two_stages():
    period, stages = Period(), (Stage("work"), Stage("eat"))
    for stage in stages:
        period.add_stage(stage.name, stage)
    return period, *stages


def test_in_situ_may_have_a_hyphen():
    assert Stage(model_mode="in-situ").model_mode == "in_situ"


def test_add_connection_adds_a_mover_and_its_reverse():
    period, work, eat = two_stages()
    mover = period.add_connection(work, eat, branch_key="only")
    assert (mover.source_perch, mover.target_perch) == (work.cntn, eat.arvl)
    [reverse] = period.backward_movers
    assert period.forward_movers == [mover]
    assert (reverse.source_perch, reverse.target_perch) == (eat.arvl, work.cntn)
    assert (mover.branch_key, reverse.branch_key) == ("only", "only")


@pytest.mark.parametrize("perches", [(), ("arvl", "cntn")])
def test_add_connection_backward_and_alone(perches):
    period, work, eat = two_stages()
    mover = period.add_connection(eat, work, *perches, direction="backward", create_transpose=False)
    assert (mover.source_perch, mover.target_perch) == (eat.arvl, work.cntn)
    assert (period.forward_movers, period.backward_movers) == ([], [mover])
    with pytest.raises(ModelInitializationError, match="cannot lead from `cntn` to `dcsn`"):
        period.add_connection(work, eat, target_perch_attr="dcsn")


@pytest.mark.parametrize(
    ("statement", "instead"),
    [
        ("import dynx.runner", "sweep"),
        ("from dynx.runner.metrics import deviations", "sweep"),
        ("from dynx import runner", "sweep"),
        ("from dynx.stagecraft.solmaker import Solution", "`sol`"),
        ("from dynx.stagecraft.io import save_circuit", "save"),
        ("from dynx.stagecraft import load_circuit", "load_solution"),
    ],
)
def test_what_is_not_offered_names_what_is(statement, instead, monkeypatch):
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    install()
    try:
        with pytest.raises(ImportError, match=f"does not offer.*{instead}"):
            exec(statement, {})
    finally:
        for name in [name for name in sys.modules if name.split(".")[0] == "dynx"]:
            del sys.modules[name]
