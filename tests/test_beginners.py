"""Mistakes of a first afternoon. Each is one edit of a model that works, and its message."""

import re
import runpy
from importlib.resources import files

import pytest
from typer.testing import CliRunner

import lifestage as ls
from lifestage.cli import app
from lifestage.exceptions import (
    FunctionDispatchError,
    InvalidDataError,
    InvalidInitialConditionsError,
    InvalidParamsError,
    InvalidRegimeTransitionProbabilitiesError,
    ModelFileError,
    ModelFileWarning,
    RegimeInitializationError,
)

SCRIPT = """
import random
import jax.numpy as jnp
import numpy as np
import pandas as pd
import lifestage as ls
from lifestage.typing import ScalarInt

rng = np.random.default_rng(0)

@ls.categorical(ordered=False)
class Status:
    alive: ScalarInt
    dead: ScalarInt

@ls.categorical(ordered=True)
class Health:
    bad: ScalarInt
    good: ScalarInt

def utility(consumption, health):
    return jnp.log(consumption) + 0.1 * (health == Health.good)

def next_wealth(wealth, consumption):
    return 1.03 * (wealth - consumption) + 1.0

chances = jnp.array([[0.8, 0.2], [0.1, 0.9]])
grid = ls.LinSpacedGrid(start=1, stop=8, n_points=8)
alive = ls.Regime(
    states={"wealth": grid, "health": ls.DiscreteGrid(Health)},
    actions={"consumption": grid},
    functions={"utility": utility},
    constraints={"no_debt": lambda consumption, wealth: consumption <= wealth},
    state_transitions={
        "wealth": next_wealth,
        "health": ls.MarkovTransition(lambda health: chances[health]),
    },
    transition=lambda age: jnp.where(age < 61, Status.alive, Status.dead),
)
model = ls.Model(
    regimes={"alive": alive, "dead": ls.Regime(transition=None, functions={"utility": lambda: 0})},
    ages=ls.AgeGrid(start=60, stop=62, step="Y"),
    regime_id_class=Status,
)
params = {"discount_factor": 0.95}
solution = model.solve(params=params)
first = solution[0]
people = {"regime_id": [0], "wealth": [2.0], "health": ["good"]}
result = model.simulate(params=params, initial_conditions=people, solution=solution)
wealth = result.to_dataframe()["wealth"]
"""
YAML = (files("lifestage.examples") / "saving.yml").read_text().replace("horizon: 40", "horizon: 2")

GOOD, LOG = "health == Health.good", "jnp.log(consumption)"
FIT = 'ls.estimate(model, params, "discount_factor", result.to_dataframe())'
IN_PYTHON = [
    (GOOD, 'health == "good"', FunctionDispatchError, "as in Health.good for 'good'"),
    (GOOD, '"bad" != health', FunctionDispatchError, "with the text 'bad'"),
    (GOOD, "health is Health.good", FunctionDispatchError, "Write `==`"),
    ("+ 1.0", "+ np.random.normal()", FunctionDispatchError, "Declare the shock in `states`"),
    ("+ 1.0", "+ rng.normal()", FunctionDispatchError, "calls rng.normal"),
    ("+ 1.0", "+ random.gauss(0, 1)", FunctionDispatchError, "calls random.gauss"),
    (LOG, "consumption^0.5", TypeError, "write `**`, not `^`"),
    (LOG, "jnp.max(consumption, 0)", ValueError, "jnp.maximum(a, b)"),
    (LOG, "consumption * pd.Series([1, 2])[health]", Exception, "Series as a parameter"),
    ("consumption <=", "consumption > 0 & consumption <=", TypeError, "(a > 0) & (a < b)"),
    ("Status.alive, Status.dead", '"alive", "dead"', TypeError, "the field of the class"),
    ("age < 61", "age < 62", InvalidRegimeTransitionProbabilitiesError, "this period's age"),
    ('"wealth": grid', '"wealth": np.arange(9)', RegimeInitializationError, "IrregSpacedGrid("),
    ("lambda: 0", "0", RegimeInitializationError, "write `lambda: 0`"),
    ("lambda health: chances[health]", "chances", RegimeInitializationError, "(matrix)[state]"),
    ("constraints=", "constraint=", TypeError, "Did you mean 'constraints'?"),
    ("ls.LinSpacedGrid", "ls.LinSpaceGrd", AttributeError, "Did you mean 'LinSpacedGrid'?"),
    ('"discount_factor"', '"beta"', InvalidParamsError, "Did you mean 'discount_factor'?"),
    ("n, health)", "n, health, params)", InvalidParamsError, "each as an argument of its own"),
    ("wealth, consumption)", "wealth, consumption, c)", InvalidParamsError, "be 'consumption'?"),
    ("solution[0]", "solution[60]", KeyError, "solution.value(regime, age="),
    ("[2.0]", "2.0", InvalidInitialConditionsError, "write [value] * n"),
    ("result.to_dataframe()", "result", TypeError, "result.to_dataframe()['wealth']"),
    ('result.to_dataframe()["wealth"]', FIT, InvalidDataError, "give `estimate` some `moments`"),
]
IN_YAML = [
    ("beta: 0.96", "beta = 0.96", "line 4: `beta = 0.96` is read as one word. Write `beta: 0.96`"),
    ("R: 1.03", "R: 3%", "0.03 for 3%"),
    ("reward: utility(c)", "reward: ln(c)", "Did you mean 'log'?"),
    ("R*a + exp(z)", "R(a + exp(z))", "To multiply, write `R*(...)`"),
    ("a = m - c", "a' = m - c", "takes no prime"),
]
LEFT_OUT = [
    ("  discount: beta\n", "", "Add `discount: beta`"),
    ("  reward: utility(c)\n", "", "Add `reward: utility(...)`"),
    ("horizon: 2", "periods: 2", "Did you mean 'horizon'?"),
]
IN_THE_SHELL = [
    ("model.yml", "lifestage check model.yml"),
    ("solve model.yml --out out --set beta 0.9", "as in --set beta=0.9"),
    ("solve model.yml --out out --set beta = 0.9", "as in --set beta=0.9"),
    ("solve model.yml --out out --beta 0.9", "write --set beta=0.9"),
    ("check model.yml --params beta=0.9", "write --set beta=0.9"),
    ("check notes.ipynb", "Put the model in a .py file"),
    ("run model.yml", "lifestage solve model.yml --out"),
]


def edited(path, text, right, wrong):
    assert right in text
    path.write_text(text.replace(right, wrong, 1))
    return str(path)


@pytest.mark.parametrize(
    ("right", "wrong", "kind", "fix"), IN_PYTHON, ids=[x[1] for x in IN_PYTHON]
)
def test_a_mistake_in_python_names_its_fix(right, wrong, kind, fix, tmp_path):
    with pytest.raises(kind, match=re.escape(fix)):
        runpy.run_path(edited(tmp_path / "model.py", SCRIPT, right, wrong))


@pytest.mark.parametrize(("right", "wrong", "fix"), IN_YAML, ids=[x[1] for x in IN_YAML])
def test_a_mistake_in_yaml_names_its_fix(right, wrong, fix, tmp_path):
    with pytest.raises(ModelFileError, match=re.escape(fix)):
        ls.load(edited(tmp_path / "model.yml", YAML, right, wrong)).solve()


@pytest.mark.parametrize(("right", "wrong", "fix"), LEFT_OUT, ids=[x[0].strip() for x in LEFT_OUT])
def test_a_default_that_was_hardly_meant_warns(right, wrong, fix, tmp_path):
    with pytest.warns(ModelFileWarning, match=re.escape(fix)):
        ls.load(edited(tmp_path / "model.yml", YAML, right, wrong)).describe()


@pytest.mark.parametrize(("command", "fix"), IN_THE_SHELL, ids=[x[0] for x in IN_THE_SHELL])
def test_a_mistake_in_the_shell_names_its_fix(command, fix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.yml").write_text(YAML)
    (tmp_path / "notes.ipynb").write_text('{"cells": []}')
    done = CliRunner().invoke(app, command.split())
    assert done.exit_code == 2
    assert fix in done.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("right", "other"),
    [
        ("solve(params=params)", "solve(params)"),
        ("+ 1.0", "+ 1.0 + 0 * np.random.default_rng(0).normal()"),
        ("+ 1.0", "+ (wealth is not None)"),
        ("health):\n    return", 'health, form="log"):\n    return (form == "log") *'),
    ],
)
def test_what_only_looks_like_a_mistake_runs(right, other, tmp_path):
    found = runpy.run_path(edited(tmp_path / "model.py", SCRIPT, right, other))
    assert found["solution"].value(age=61, wealth=1, health="good") == pytest.approx(0.1)
    assert found["wealth"][0] == 2


def test_a_solution_is_given_under_one_name(tmp_path):
    both = "solution=solution, period_to_regime_to_V_arr=solution"
    with pytest.raises(InvalidParamsError, match="Give one of them"):
        runpy.run_path(edited(tmp_path / "model.py", SCRIPT, "solution=solution", both))
