from dataclasses import FrozenInstanceError, dataclass, fields, make_dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from lifestage.grids import DiscreteGrid, categorical

from lifestage.exceptions import CategoricalDefinitionError, GridInitializationError
from lifestage.spaces.grids import size_of
from lifestage.typing import DiscreteState, RegimeName, ScalarInt


@categorical(ordered=True)
class Health:
    poor: ScalarInt
    fair: "ScalarInt"
    good: ScalarInt


def plain(**codes):
    return make_dataclass("Plain", [(label, int, code) for label, code in codes.items()])


def test_fields_are_int32_scalars_in_order():
    assert [entry.name for entry in fields(Health)] == ["poor", "fair", "good"]
    assert (Health.poor, Health.fair, Health().good) == (0, 1, 2)
    assert (Health.good.dtype, Health.good.shape) == (jnp.int32, ())
    with pytest.raises(FrozenInstanceError):
        Health().poor = 1


def test_codes_serve_as_indices_and_keys():
    assert "abc"[Health.good] == "c"
    assert {Health.fair: "found"}[1] == "found"
    assert jnp.array([Health.good, Health.poor]).dtype == jnp.int32


def test_codes_mix_with_traced_values_on_either_side():
    def worsen(health):
        is_good = (Health.good == health) & (health > Health.fair)
        return jnp.where(is_good, Health.fair, Health.poor * health), Health.good

    codes, constant = jax.jit(jax.vmap(worsen))(DiscreteGrid(Health).to_jax())
    assert (codes.tolist(), codes.dtype, constant.tolist()) == ([0, 0, 1], jnp.int32, [2, 2, 2])


@pytest.mark.parametrize("annotation", [ScalarInt, "ScalarInt", "'ScalarInt'", "typing.ScalarInt"])
@pytest.mark.parametrize("frozen", [False, True])
def test_made_dataclasses(annotation, frozen):
    made = make_dataclass("Job", [("stay", annotation), ("quit", annotation)], frozen=frozen)
    job = categorical(ordered=False)(made)
    assert (job.stay, job().quit) == (0, 1)
    assert len({job(), job()}) == 1


def test_a_subclass_continues_the_codes():
    @categorical(ordered=False)
    class More(Health):
        superb: ScalarInt

    assert (More.fair, More.superb) == (1, 3)
    assert (DiscreteGrid(More).ordered, DiscreteGrid(Health).ordered) == (False, True)


def test_pandas_dtype():
    expected = pd.CategoricalDtype(["poor", "fair", "good"], ordered=True)
    assert Health.to_categorical_dtype() == expected


def test_discrete_grid():
    grid = DiscreteGrid(Health, 2)
    assert (grid.categories, grid.codes) == (("poor", "fair", "good"), (0, 1, 2))
    assert (grid.ordered, grid.batch_size, grid.distributed, size_of(grid)) == (True, 2, False, 3)
    assert (grid.to_jax().tolist(), grid.to_jax().dtype) == ([0, 1, 2], np.int32)
    assert repr(grid) == "DiscreteGrid(category_class=Health, batch_size=2)"


def test_discrete_grids_compare_by_labels():
    one, same, other = (DiscreteGrid(c) for c in (plain(a=0, b=1), plain(a=0, b=1), plain(a=0)))
    assert one == same != other
    assert hash(one) == hash(same)
    assert not one.ordered


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: categorical(ordered=1), "True or False, not 1"),
        (categorical, "ordered=True"),
        (lambda: categorical(plain(a=0)), "ordered=True"),
        (lambda: categorical(ordered=True)(len), "decorates a class"),
        (lambda: categorical(ordered=True)(plain(a=0, b=1)), "`a: int`, `b: int`"),
        (
            lambda: categorical(ordered=True)(make_dataclass("C", [("a", DiscreteState)])),
            "`a: DiscreteState`",
        ),
        (
            lambda: categorical(ordered=True)(make_dataclass("C", [("a", ScalarInt, 1)])),
            "C.a is set to 1",
        ),
    ],
)
def test_mistakes_in_categories(make, message):
    with pytest.raises(CategoricalDefinitionError, match=message):
        make()


@dataclass
class Uncoded:
    a: int


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DiscreteGrid(["a", "b"]), "must be a dataclass"),
        (lambda: DiscreteGrid(Health()), "class itself"),
        (lambda: DiscreteGrid(plain()), "no fields"),
        (lambda: DiscreteGrid(plain(a=1, b=0)), "'a': 1, 'b': 0"),
        (lambda: DiscreteGrid(plain(a=0.0)), "integers"),
        (lambda: DiscreteGrid(Uncoded), "'a': None"),
        (lambda: DiscreteGrid(Health, 1, distributed=True), "both distributed and batched"),
        (lambda: DiscreteGrid(Health, distributed="yes"), "True or False"),
    ],
)
def test_mistakes_in_discrete_grids(make, message):
    with pytest.raises(GridInitializationError, match=message):
        make()


def test_aliases_print_as_their_names():
    assert str(DiscreteState) == DiscreteState.__name__ == "DiscreteState"
    assert RegimeName is str
