import copy
from dataclasses import FrozenInstanceError
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import portion
import pytest
from lifestage.grids import (
    ContinuousGrid,
    Grid,
    IrregSpacedGrid,
    LinSpacedGrid,
    LogSpacedGrid,
    PiecewiseGridSegment,
    PiecewiseLinSpacedGrid,
    PiecewiseLogSpacedGrid,
    UniformContinuousGrid,
)
from numpy.testing import assert_allclose, assert_array_equal

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.grids import checked_points, nodes_of, size_of, spacing_of
from lifestage.spaces.interpolation import Spacing
from lifestage.spaces.spelling import did_you_mean


def piecewise(*intervals, n_points=3, cls=PiecewiseLinSpacedGrid):
    return cls(segments=tuple(PiecewiseGridSegment(each, n_points) for each in intervals))


GRIDS = {
    "lin": lambda: LinSpacedGrid(start=1, stop=9, n_points=5),
    "log": lambda: LogSpacedGrid(start=1, stop=1000, n_points=4),
    "irreg": lambda: IrregSpacedGrid(points=[0, 1, 4, 10]),
    "piecewise lin": lambda: piecewise("[0, 10)", "[10, 50]"),
    "piecewise log": lambda: piecewise("[1, 100]", "(100, 400]", cls=PiecewiseLogSpacedGrid),
}


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("lin", [1, 3, 5, 7, 9]),
        ("log", [1, 10, 100, 1000]),
        ("irreg", [0, 1, 4, 10]),
        ("piecewise lin", [0, 5, 10, 10, 30, 50]),
        ("piecewise log", [1, 10, 100, 100, 200, 400]),
    ],
)
def test_points(name, points):
    grid = GRIDS[name]()
    assert isinstance(grid.to_jax(), jax.Array)
    assert grid.to_jax().dtype == nodes_of(grid).dtype == np.float64
    assert_allclose(grid.to_jax(), points, rtol=1e-14)
    assert grid.n_points == size_of(grid) == len(points)
    assert (grid.batch_size, grid.distributed) == (0, False)
    assert not nodes_of(grid).flags.writeable


@pytest.mark.parametrize(
    ("name", "coordinates"),
    [
        ("lin", {2: 0.5, 8.5: 3.75, -1: -1, 12: 5.5}),
        # Beyond its ends the log grid continues with 0.1 and 10,000.
        ("log", {5.5: 0.5, 325: 2.25, 0.55: -0.5, 5500: 3.5, 0: np.nan, -1: np.nan}),
        ("irreg", {2.5: 1.5, -2: -2, 13: 3.5}),
        ("piecewise lin", {2.5: 0.5, 10: 3, 40: 4.5, -5: -1, 70: 6}),
        ("piecewise log", {55: 1.5, 100: 2, 300: 4.5, 600: 5.5, 0.55: -0.5}),
    ],
)
def test_coordinates_between_and_beyond_the_points(name, coordinates):
    grid = GRIDS[name]()
    values, expected = jnp.array(list(coordinates)), list(coordinates.values())
    assert_allclose(grid.get_coordinate(values), expected, atol=1e-12)
    assert_allclose(jax.jit(jax.vmap(grid.get_coordinate))(values), expected, atol=1e-12)
    assert_allclose(grid.get_coordinate(grid.to_jax()), np.arange(grid.n_points), atol=1e-12)


@pytest.mark.parametrize("make", GRIDS.values(), ids=GRIDS)
def test_grids_are_frozen_values(make):
    grid = make()
    assert grid == make() == copy.deepcopy(grid)
    assert len({grid, make(), LinSpacedGrid(start=1, stop=1000, n_points=4)}) == 2
    with pytest.raises(FrozenInstanceError):
        grid.n_points = 7


def test_bases():
    assert issubclass(LogSpacedGrid, UniformContinuousGrid)
    assert issubclass(UniformContinuousGrid, ContinuousGrid)
    assert issubclass(ContinuousGrid, Grid)
    assert not issubclass(IrregSpacedGrid, UniformContinuousGrid)


def test_log_grid_ends_are_exact():
    nodes = nodes_of(LogSpacedGrid(start=0.3, stop=29.7, n_points=17))
    assert (nodes[0], nodes[-1]) == (0.3, 29.7)


@pytest.mark.parametrize("cls", [LinSpacedGrid, LogSpacedGrid])
def test_a_single_point_is_the_start(cls):
    grid = cls(start=2, stop=5, n_points=1)
    assert grid.to_jax().tolist() == [2.0]
    assert grid.get_coordinate(4) == 0


def test_arguments_may_be_positional_or_array_scalars():
    grid = LinSpacedGrid(np.float32(0.5), jnp.array(2), np.int64(4), batch_size=2)
    assert grid == LinSpacedGrid(start=Fraction(1, 2), stop=2, n_points=4, batch_size=2)
    assert repr(grid) == "LinSpacedGrid(start=0.5, stop=2.0, n_points=4, batch_size=2)"


def test_replace_makes_a_checked_copy():
    grid = GRIDS["log"]()
    assert_allclose(grid.replace(stop=8).to_jax(), [1, 2, 4, 8])
    assert grid.stop == 1000
    with pytest.raises(GridInitializationError, match="positive"):
        grid.replace(start=0)
    with pytest.raises(GridInitializationError, match="Did you mean 'n_points'"):
        grid.replace(npoints=3)


@pytest.mark.parametrize("convert", [list, tuple, np.array, jnp.array, np.float32])
def test_irregular_points_may_be_any_1d_array(convert):
    assert IrregSpacedGrid(points=convert([0, 0.5, 2])).points == (0.0, 0.5, 2.0)


def test_points_are_copied():
    points = np.array([0.0, 1.0])
    checked = checked_points(points, 2)
    points[0] = -1
    assert checked.tolist() == [0, 1]


def test_points_that_are_a_parameter_cannot_be_read():
    grid = IrregSpacedGrid(n_points=4)
    assert (size_of(grid), nodes_of(grid)) == (4, None)
    for read in (grid.to_jax, lambda: grid.get_coordinate(1.0)):
        with pytest.raises(GridInitializationError, match="depend on parameters"):
            read()


def test_an_open_end_moves_one_float_inward():
    nodes = nodes_of(piecewise("(1, 10)", "[10, 50)", n_points=2))
    assert_array_equal(nodes, [np.nextafter(1, 2), np.nextafter(10, 0), 10, np.nextafter(50, 0)])


def test_an_open_end_at_zero_is_not_zero_to_jax():
    assert (piecewise("[-1, 0)", "[0, 1]").to_jax() < 0).tolist() == [True] * 3 + [False] * 3
    assert piecewise("[-1, 0]", "(0, 1]").get_coordinate(0.0) == 2


def test_portion_intervals_equal_strings():
    grid = piecewise(portion.openclosed(0, 10), portion.open(10, 50))
    assert_array_equal(nodes_of(grid), nodes_of(piecewise("(0,1e1]", " ( 10 , 50 ) ")))
    assert spacing_of(grid) == Spacing("linear", (3, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LinSpacedGrid("0", 1, 3), "`start` of LinSpacedGrid must be a single number"),
        (lambda: LinSpacedGrid(False, 1, 3), "single number, not False"),
        (lambda: LinSpacedGrid(0, np.ones(2), 3), "`stop`.*single number"),
        (lambda: LinSpacedGrid(0, np.inf, 3), "finite, not inf"),
        (lambda: LinSpacedGrid(np.nan, 1, 3), "finite, not nan"),
        (lambda: LinSpacedGrid(1, 1, 3), "start=1.0 and stop=1.0"),
        (lambda: LinSpacedGrid(0, 1, 0), "at least 1, not 0"),
        (lambda: LinSpacedGrid(0, 1, 3.0), "integer"),
        (lambda: LinSpacedGrid(1, 1 + 1e-15, 100), "rise strictly"),
        (lambda: LinSpacedGrid(0, 1, 3, batch_size=-1), "`batch_size`"),
        (lambda: LinSpacedGrid(0, 1, 3, distributed=True), "cannot be distributed"),
        (lambda: LogSpacedGrid(0, 1, 3), "positive bounds"),
        (IrregSpacedGrid, "needs `points`"),
        (lambda: IrregSpacedGrid(n_points=1), "at least 2"),
        (lambda: IrregSpacedGrid([1]), "two or more"),
        (lambda: IrregSpacedGrid(["1", "2"]), "two or more numbers"),
        (lambda: IrregSpacedGrid([1, None]), "two or more numbers"),
        (lambda: IrregSpacedGrid([1, [2, 3]]), "two or more numbers"),
        (lambda: IrregSpacedGrid({1, 2}), "sequence"),
        (lambda: IrregSpacedGrid(np.eye(2)), "1-D"),
        (lambda: IrregSpacedGrid([0, 2, 2]), "point 1 is 2.0 and point 2 is 2.0"),
        (lambda: IrregSpacedGrid([0, np.nan]), "point 1 is nan"),
        (lambda: IrregSpacedGrid([0, 1], n_points=3), "n_points=3"),
        (piecewise, "one or more"),
        (lambda: PiecewiseLinSpacedGrid(("[0, 1]",)), "PiecewiseGridSegment"),
        (lambda: piecewise("[0, 1]", n_points=1), "at least 2"),
        (lambda: piecewise("[0, 1)", "(1, 2]"), "gap"),
        (lambda: piecewise("[0, 1)", "[2, 3]"), "gap"),
        (lambda: piecewise("[0, 1]", "[1, 2]"), "overlap"),
        (lambda: piecewise("[0, 2)", "[1, 3]"), "overlap"),
        (lambda: piecewise("0 to 1"), "no interval"),
        (lambda: piecewise("[0, 1, 2]"), "no interval"),
        (lambda: piecewise((0, 1)), "no interval"),
        (lambda: piecewise(portion.empty()), "no interval"),
        (lambda: piecewise(portion.closed(0, 1) | portion.closed(2, 3)), "no interval"),
        (lambda: piecewise(portion.closedopen(0, portion.inf)), "bound"),
        (lambda: piecewise("[0, inf)"), "finite"),
        (lambda: piecewise("[2, 1]"), "start below"),
        (lambda: piecewise("(0, 1]", cls=PiecewiseLogSpacedGrid), "positive bounds"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(GridInitializationError, match=message):
        make()


def test_spelling_suggestions():
    assert did_you_mean("welth", ["health_", "wealth"]) == " Did you mean 'wealth'?"
    assert did_you_mean("h", ["H", "utility"]) == " Did you mean 'H'?"
    assert did_you_mean("income", ["wealth"]) == ""
