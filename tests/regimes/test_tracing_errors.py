"""Code that would silently give a constant is refused, however deep in helpers it lies."""

import re
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from regimes_models import discrete, end, start, two

from lifestage.exceptions import FunctionDispatchError


def bonus(amount, level, kind="flat"):
    return amount * (level == "good") + (kind == "flat")


def passes_on(status):
    return bonus(1.0, status)


def noise():
    return np.random.normal()  # noqa: NPY002


def seeded():
    np.random.seed(0)  # noqa: NPY002
    return 0 * noise()


def either(level):
    return 0 if isinstance(level, str) and level == "poor" else level


def countdown(level, steps):
    return countdown(level, steps - 1) if steps else level


def closed_over():
    generator, helper = np.random.default_rng(0), bonus
    return lambda health: health + generator.normal(), lambda health: helper(1.0, health)


compiled, doubled, drawn_once = jax.jit(passes_on), partial(bonus, 2.0), cache(noise)
TEXT = "compares 'level', a number, with the text 'good'"


def last_values(utility):
    last = end(utility, states={"health": discrete("poor", "good")})
    model = two(start(state_transitions={"health": lambda: 0}), last)
    return model.solve(params={"discount_factor": 1.0})[1]["end"].tolist()


@pytest.mark.parametrize(
    ("utility", "words"),
    [
        (lambda health: bonus(jnp.clip(health, max=1) + 1, health), f"calls bonus, which {TEXT}"),
        (lambda health: bonus(kind="steep", level=health, amount=1), TEXT),
        (lambda health: passes_on(health), "calls passes_on, which calls bonus, which compares"),
        (lambda health: compiled(health), TEXT),
        (lambda health: doubled(health), TEXT),
        (lambda health: sum(k * (health == "good") for k in range(3)), "with the text 'good'"),
        (lambda health: health + noise(), "calls noise, which calls np.random.normal"),
        *zip(closed_over(), ("calls generator.normal", TEXT), strict=True),
    ],
)
def test_a_tracing_error_in_a_helper_is_named(utility, words):
    with pytest.raises(FunctionDispatchError, match=re.escape(words)):
        last_values(utility)


@pytest.mark.parametrize(
    ("utility", "expected"),
    [
        (lambda health: bonus(health, "good"), [1, 2]),
        (lambda health: bonus(level="good", amount=jnp.abs(health)), [1, 2]),
        (lambda health: bonus(health, "good" if health.ndim == 0 else health), [1, 2]),
        (lambda health: either(health) + countdown(health, 2), [0, 2]),
        (lambda health: health + seeded() + 0 * drawn_once(), [0, 1]),
    ],
)
def test_helpers_that_mean_what_they_say_pass(utility, expected):
    assert last_values(utility) == expected
