import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lifestage
from lifestage.cli import app

MODEL = """\
name: pie
parameters: {beta: 0.5, bite: 1}
state:
  x: {grid: {type: linspace, min: 0, max: 4, points: 5}}
state_space: {arrival: [x], decision: [x], continuation: [x]}
problem:
  horizon: 2
  controls: {c: {values: [0, bite]}}
  transition: {x: x - c}
  constraints: [c <= x]
  reward: c
  discount: beta
  initial: {x: 4}
"""
# Each of two regimes stays with some chance, or else becomes the other. Only `a` pays.
SWITCHING = """\
import lifestage as ls
from lifestage.typing import ScalarInt

@ls.categorical(ordered=False)
class Id:
    a: ScalarInt
    b: ScalarInt

def regime(pay):
    return ls.Regime(
        transition={x: ls.MarkovTransition(lambda p: p) for x in "ab"},
        states={"x": ls.LinSpacedGrid(start=0, stop=3, n_points=4)},
        state_transitions={"x": lambda x: x},
        functions={"utility": lambda x: pay + 0 * x - 1 / (x > 0) + 1},
    )

regimes = {"a": regime(1), "b": regime(0)}
model = ls.Model(regimes=regimes, ages=ls.InfiniteHorizon(), regime_id_class=Id)
"""
CHANCES = """\
discount_factor: 0.5
a: {a: {next_regime: {p: 0.9}}, b: {next_regime: {p: 0.1}}}
b: {a: {next_regime: {p: 0.4}}, b: {next_regime: {p: 0.6}}}
"""
CAKE = Path(lifestage.__file__).parent / "examples" / "cake_eating.py"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lifestage.cli.scripts.install", lambda: None)
    monkeypatch.syspath_prepend(tmp_path)
    Path("pie.yml").write_text(MODEL)
    return lambda line, *more: CliRunner().invoke(app, [*line.split(), *more])


def top_value():
    return float(lifestage.Solution.load("out/solution.h5")[0]["pie"][-1])


def test_check_prints_the_description_the_plan_and_estimates(run):
    done = run("check pie.yml --set beta=0.25")
    assert done.exit_code == 0, done.output
    for words in ("pie: 2 periods", "beta = 0.25", "maximum over c", "Estimated time", " MB"):
        assert words in done.output


@pytest.mark.parametrize(
    ("name", "text"),
    [("p.yml", "beta: 0.25"), ("p.json", json.dumps({"beta": 0.25})), ("p.toml", "beta = 0.25")],
)
def test_params_then_set_adjust_a_model(run, name, text):
    Path(name).write_text(text, encoding="utf-8-sig")
    assert run(f"solve pie.yml --out out --params {name} --set bite=2").exit_code == 0
    assert top_value() == 2.5


def test_set_takes_numbers_in_a_list_as_people_type_them(run):
    Path("listed.yml").write_text("parameters: {z: [0, 0]}\nproblem: {reward: 'z[0] + z[1]'}")
    assert (
        run("solve pie.yml --out out --overlay listed.yml --set z=[.5,1.] --set beta=1").exit_code
        == 0
    )
    assert top_value() == 3


def test_earlier_results_stay_unless_told_otherwise(run):
    Path("longer.yml").write_text("problem: {horizon: 3}")
    assert run("solve pie.yml --out out").exit_code == 0
    done = run("solve pie.yml --out out --overlay longer.yml")
    assert (done.exit_code, top_value()) == (2, 1.5)
    assert "--overwrite" in done.output
    assert run("solve pie.yml --out out --overlay longer.yml --overwrite").exit_code == 0
    assert top_value() == 1.75
    assert {path.name for path in Path("out").iterdir()} == {"solution.h5", "report.html"}


def test_simulate_writes_a_panel(run):
    assert run("simulate pie.yml --out out --subjects 3").exit_code == 0
    assert pd.read_parquet("out/panel.parquet")["x"].tolist() == [4, 3] * 3
    Path("start.csv").write_text("id;x\n1;0,5\n2;1,5\n")
    assert run("simulate pie.yml --out other --initial start.csv --format csv").exit_code == 0
    assert pd.read_csv("other/panel.csv")["c"].tolist() == [0, 0, 1, 0]


def test_a_python_model_brings_its_params_and_subjects(run):
    options = "simulate --out out --subjects 2 --set discount_factor=0.5"
    done = run(options, f"{CAKE}:model")
    assert done.exit_code == 0, done.output
    panel, growth = pd.read_parquet("out/panel.parquet"), np.sqrt(0.5 / 1.03)
    share = (1 - growth) / (1 - growth ** panel["period"].max())
    eaten = panel["consumption"][panel["period"] == 0]
    assert eaten.tolist() == pytest.approx([share, 10 * share], rel=1e-4)


def test_a_target_is_told_from_a_regime_and_subjects_need_no_start(run):
    Path("switch.py").write_text(SWITCHING)
    Path("p.yml").write_text(CHANCES)
    changes = "--set b.a.p=0.2 --set b.b.p=0.8"
    done = run(f"simulate switch.py:model --params p.yml {changes} --out out --subjects 50")
    assert done.exit_code == 0, done.output
    expected = np.linalg.solve(np.eye(2) - 0.5 * np.array([[0.9, 0.1], [0.2, 0.8]]), [1, 0])
    values = lifestage.Solution.load("out/solution.h5")[0]
    assert [values["a"][1], values["b"][1]] == pytest.approx(expected)
    first = pd.read_parquet("out/panel.parquet").query("period == 0")
    assert (len(first), set(first["regime_name"]), set(first["x"])) == (50, {"a"}, {1, 2, 3})
    assert "spread at random over the grid of 'a'" in done.output


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check missing.yml", "missing.yml"),
        ("check missing.py:model", "Cannot read missing.py"),
        ("check empty.py:model", "no model called 'model'"),
        ("check broken.py:model", "broken.py, line 1: NameError"),
        ("check pie.yml --set betta=1", "Did you mean 'beta'"),
        ("check pie.yml --set beta", "name=value"),
        ("check pie.yml --set beta=0,9", "decimal comma"),
        ("check pie.yml --set beta=high", "given parameters, `beta`: `beta` needs a number"),
        ("check pie.yml --params empty.toml", "empty.toml is empty"),
        ("check pie.yml --params pie.txt", ".toml"),
        ("check empty.py:model --overlay pie.yml", "--overlay is for model files"),
        ("solve pie.yml --out pie.yml/out", "no folder"),
        ("simulate pie.yml --out out --initial none.csv", "none.csv"),
        ("simulate pie.yml --out out --initial none.csv --subjects 2", "Drop --subjects"),
    ],
)
def test_bad_input_gets_one_message_and_status_two(run, line, words):
    Path("empty.py").touch()
    Path("empty.toml").touch()
    Path("broken.py").write_text("model = Modle()")
    done = run(line)
    assert (done.exit_code, len(re.findall(r"\bError: ", done.output))) == (2, 1), done.output
    assert words in done.output
    assert not Path("out").exists()


SHOPPER = MODEL.replace("  reward: c\n", "  reward: c * (gain - 1)\n  taste_shocks: 1\n").replace(
    "bite: 1", "bite: 1, gain: 1.5"
)
# 30 of 100 buy, in the last period.
BASKETS = pd.DataFrame({"age": 1, "x": 3, "c": 1 * (np.arange(100) < 30)})
GAIN = 1 + np.log(3 / 7)


def test_estimate_writes_a_report_and_tables(run):
    Path("shop.yml").write_text(SHOPPER)
    BASKETS.to_csv("baskets.csv", sep=";", index=False)
    done = run("estimate shop.yml --data baskets.csv --free gain=-3:1:3")
    assert done.exit_code == 0, done.output
    table = pd.read_csv("lifestage-estimate/estimates.csv", index_col="parameter")
    assert table.loc["gain"][:2].values == pytest.approx([GAIN, 21**-0.5], rel=1e-4)
    assert "Log likelihood: -61.0864" in Path("lifestage-estimate/report.html").read_text("utf-8")
    assert "gain & $0.1527$ & $0.2182$" in Path("lifestage-estimate/estimates.tex").read_text()

    Path("fit.py").write_text("def buyers(panel):\n    return {'=<b>': panel.c.mean()}\n")
    done = run("estimate shop.yml --data baskets.csv --free gain --moments fit.py:buyers --out out")
    assert done.exit_code == 0, done.output
    moments = pd.read_csv("out/moments.csv")
    assert (moments.moment[0], moments.data[0]) == ("'=<b>", 0.3)
    assert ">=&lt;b&gt;</td>" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--free gain=0,5", "with decimal points"),
        ("--free gain,gain", "twice"),
        ("--free gain beta gain=1", "twice"),
        ("--free gian", "'gian', which `params` does not have"),
        ("--free gain --moments y", "'y'"),
        ("--free gain --measurements wages", "takes file.py:name"),
        ("--free gain --weighting optimal", "apply to `moments`"),
    ],
)
def test_estimate_refuses_bad_input(run, options, words):
    Path("shop.yml").write_text(SHOPPER)
    BASKETS.to_csv("baskets.csv", index=False)
    done = run(f"estimate shop.yml --data baskets.csv {options}")
    assert (done.exit_code, words in done.output) == (2, True), done.output
    assert not Path("lifestage-estimate").exists()
