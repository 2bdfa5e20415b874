"""What a program that was written for the release d7b1a2b may import and subclass."""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import yaml
from recorded_models import FIXTURES, N_SUBJECTS, OFF, saver

import lifestage as ls
from lifestage.solvers import Solver, SolverBuildContext, SolverKernels

PATHS = yaml.safe_load((FIXTURES / "import_paths.yml").read_text(encoding="utf-8"))


@pytest.mark.parametrize("path", PATHS)
def test_documented_names_import(path):
    module = import_module(path)
    assert [name for name in PATHS[path].split() if not hasattr(module, name)] == []


class OnKernels(Solver):
    def build(self, context: SolverBuildContext) -> SolverKernels:
        def values(inputs):
            return np.array(context.kernels.values(inputs)).reshape(context.step.shape)

        return SolverKernels(values=values, choose=context.kernels.choose)


@dataclass(frozen=True)
class Wrapping(Solver):
    inner: Solver

    def build(self, context):
        return replace(self.inner.build(context), description="A wrapped solver")


@dataclass(frozen=True)
class Rebuilding(Solver):
    inner: Solver

    def build(self, context):
        own = self.inner.build(context)
        return SolverKernels(
            values=lambda inputs: own.values(inputs),
            choose=lambda inputs, states, count: own.choose(inputs, states, count),
            more_inputs=own.more_inputs,
        )


class Shifting(Solver):
    def build(self, context):
        own = ls.GridSearch().build(context)
        return SolverKernels(values=lambda inputs: own.values(inputs) + 1, choose=own.choose)


def outcomes(solver):
    model, params, regime, states = saver(5, solver, n_ages=2)
    solution = model.solve(params=params, **OFF)
    starts = {**states, "regime_name": [regime] * N_SUBJECTS}
    run = {"params": params, "solution": solution, "initial_conditions": starts, **OFF}
    panel = model.simulate(**run, seed=1).to_dataframe()
    return solution[0][regime], panel, model.distribution(**run).mean("saved")


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (OnKernels(), ls.GridSearch()),
        (Rebuilding(ls.GridSearch(refine=True)), ls.GridSearch(refine=True)),
        (Wrapping(ls.EGM()), ls.EGM()),
    ],
    ids=["kernels", "refined", "egm"],
)
def test_a_users_solver_gives_what_the_one_inside_it_does(own, built_in):
    (values, panel, means), expected = outcomes(own), outcomes(built_in)
    np.testing.assert_allclose(values, expected[0], rtol=1e-12)
    pd.testing.assert_frame_equal(panel, expected[1], rtol=1e-7)
    np.testing.assert_allclose(means, expected[2], rtol=1e-7)


def test_a_users_solver_may_pass_on_the_values_and_choices_of_egm_alone():
    """The earlier age then lacks the slopes of V. In the release, that moved savings by 0.08."""
    (values, panel, means), expected = outcomes(Rebuilding(ls.EGM())), outcomes(ls.EGM())
    np.testing.assert_allclose(values, expected[0], atol=0.01)
    np.testing.assert_allclose(panel["saved"], expected[1]["saved"], atol=0.15)
    np.testing.assert_allclose(means, expected[2], atol=0.1)
    assert means[0] == pytest.approx(panel.query("age == 0")["saved"].mean(), abs=0.01)


def test_a_users_values_are_those_that_earlier_ages_read():
    model, params, *_ = saver(5, Shifting(), n_ages=2)
    plain = saver(5, ls.GridSearch(), n_ages=2)[0].solve(params=params, **OFF)
    gains = model.solve(params=params, **OFF).to_xarray("alive") - plain.to_xarray("alive")
    np.testing.assert_allclose(gains["value"].sel(age=1), 1)
    ill = gains["value"].sel(age=0, health="ill")
    np.testing.assert_allclose(ill, 1 + 0.9 * params["discount_factor"])
