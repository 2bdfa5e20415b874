"""A changed function, closure value or global never meets the code of the old one."""

import copy
import sys
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_models import labelled

import lifestage as ls

LEVEL = 2.0
settings = ModuleType("settings")


def model_with(utility):
    """Return the model whose value is utility(x), at x = 1 and x = 2."""
    alive = ls.Regime(
        transition=lambda: 1,
        active=lambda age: age < 1,
        states={"x": ls.LinSpacedGrid(start=1, stop=2, n_points=2)},
        state_transitions={"x": lambda x: x},
        functions={"utility": utility},
    )
    dead = ls.Regime(transition=None, functions={"utility": lambda: 0.0})
    return ls.Model(
        regimes={"alive": alive, "dead": dead},
        ages=ls.AgeGrid(start=0, stop=1, step="Y"),
        regime_id_class=labelled(["alive", "dead"]),
    )


def solved(model, backend=None):
    return model.solve(params={"discount_factor": 0.9}, backend=backend)[0]["alive"].tolist()


# Each case gives a utility of 2 x, and what turns that into 3 x.


def a_global(patch):
    return lambda x: LEVEL * x, lambda: patch.setattr(sys.modules[__name__], "LEVEL", 3.0)


def a_closure(patch):
    level = 2.0

    def change():
        nonlocal level
        level = 3.0

    return lambda x: level * x, change


def a_nested_entry(patch):
    table = {"levels": [2.0]}
    return lambda x: table["levels"][0] * x, lambda: table["levels"].__setitem__(0, 3.0)


def an_array_in_place(patch):
    table = np.array([2.0, 2.0])
    return lambda x: jnp.asarray(table)[x.astype(int) - 1] * x, lambda: table.fill(3.0)


def a_data_frame(patch):
    table = pd.DataFrame({"level": [2.0], "name": ["a"]})
    return lambda x: table["level"].iloc[0] * x, lambda: table.__setitem__("level", [3.0])


def a_module(patch):
    settings.level = 2.0
    return lambda x: settings.level * x, lambda: setattr(settings, "level", 3.0)


def a_partial(patch):
    def scaled(held, x):
        return held.level * x

    held = SimpleNamespace(level=2.0)
    return partial(scaled, held), lambda: setattr(held, "level", 3.0)


def a_method(patch):
    @dataclass(slots=True)
    class Taste:
        level: float

        def utility(self, x):
            return self.level * x

    taste = Taste(2.0)
    return taste.utility, lambda: setattr(taste, "level", 3.0)


def a_class_attribute(patch):
    class Taste:
        level = 2.0

        @cached_property
        def unit(self):
            return 1.0

        def __call__(self, x):
            return self.level * self.unit * x

    return Taste(), lambda: setattr(Taste, "level", 3.0)


def swapped_code(patch):
    def utility(x):
        return 2.0 * x

    return utility, lambda: setattr(utility, "__code__", (lambda x: 3.0 * x).__code__)


def a_jitted_helper(patch):
    helper, change = a_closure(patch)
    jitted = jax.jit(helper)
    return lambda x: jitted(x), change


def a_branch(patch):
    helper, change = a_global(patch)
    return lambda x: jax.lax.cond(x > 0, helper, jnp.negative, x), change


CASES = [
    a_global, a_closure, a_nested_entry, an_array_in_place, a_data_frame, a_module, a_partial,
    a_method, a_class_attribute, swapped_code, a_jitted_helper, a_branch,
]  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_same_model_follows_a_change(case, monkeypatch):
    utility, change = case(monkeypatch)
    model = model_with(utility)
    assert solved(model) == [2.0, 4.0]
    change()
    assert solved(model) == [3.0, 6.0]


@pytest.mark.parametrize("case", [a_global, a_jitted_helper, a_branch])
def test_a_new_model_follows_a_change(case, monkeypatch):
    utility, change = case(monkeypatch)
    assert solved(model_with(utility)) == [2.0, 4.0]
    change()
    assert solved(model_with(utility)) == [3.0, 6.0]


@pytest.mark.parametrize("backend", ["xla", "reference"])
def test_every_back_end_and_a_copy_follow_a_change(backend, monkeypatch):
    utility, change = a_closure(monkeypatch)
    model = model_with(utility)
    assert solved(model, backend) == [2.0, 4.0]
    twin = copy.copy(model)
    change()
    assert solved(model, backend) == solved(twin, backend) == [3.0, 6.0]


def test_nothing_is_traced_again_for_a_count_of_calls_or_an_attribute_that_is_not_read():
    calls, state = [], SimpleNamespace(level=2.0, result=None)

    def utility(x):
        calls.append(1)
        return state.level * x

    model = model_with(utility)
    state.result = solved(model)
    assert calls
    calls.clear()
    assert solved(model) == [2.0, 4.0]
    assert calls == []


def test_an_installed_package_is_watched_without_searching_all_that_it_can_reach(monkeypatch):
    monkeypatch.setattr(pytest, "level", 2.0, raising=False)

    def utility(x):
        assert callable(pytest.approx)  # Pytest rewrites this into calls of its own modules.
        return pytest.level * x

    model = model_with(utility)
    assert solved(model) == [2, 4]
    assert len(model._watch._places) < 300
    monkeypatch.setattr(pytest, "level", 3.0)
    assert solved(model) == [3, 6]
