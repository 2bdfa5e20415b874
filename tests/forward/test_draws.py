"""The statistical quality of the counter-based draws."""

import numpy as np
import pytest
from scipy import stats

from lifestage.forward import draws

N = 200_000
SUBJECTS = np.arange(N)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (draws.uniform, stats.uniform()),
        (draws.normal, stats.norm()),
        (draws.gumbel, stats.gumbel_r(loc=-np.euler_gamma)),
    ],
)
def test_draws_follow_their_distribution(draw, law):
    sample = draw(0, SUBJECTS, 0, "income")
    assert sample.mean() == pytest.approx(law.mean(), abs=4 * law.std() / N**0.5)
    assert sample.var() == pytest.approx(law.var(), rel=0.02)
    assert stats.kstest(sample, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    "other",
    [
        lambda: draws.uniform(7, SUBJECTS + 1, 3, "a"),
        lambda: draws.uniform(7, SUBJECTS + 2**16, 3, "a"),
        lambda: draws.uniform(8, SUBJECTS, 3, "a"),
        lambda: draws.uniform(8, SUBJECTS + 1, 3, "a"),
        lambda: draws.uniform(-7, SUBJECTS, 3, "a"),
        lambda: draws.uniform(7, SUBJECTS, 4, "a"),
        lambda: draws.uniform(3, SUBJECTS, 7, "a"),
        lambda: draws.uniform(7, SUBJECTS, 3, "b"),
        lambda: stats.norm.cdf(draws.normal(7, SUBJECTS, 3, "a")),
    ],
)
def test_draws_are_independent_across_subjects_seeds_periods_and_shocks(other):
    pair = draws.uniform(7, SUBJECTS, 3, "a"), other()
    cells = np.histogram2d(*pair, bins=16, range=[(0, 1), (0, 1)])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3
    assert abs(np.corrcoef(*pair)[0, 1]) < 4 / N**0.5


@pytest.mark.parametrize("draw", [draws.uniform, draws.normal, draws.gumbel])
def test_a_draw_has_the_same_bits_alone_as_among_others(draw):
    alone = [draw(1, np.array([subject]), 2, "a")[0] for subject in range(300)]
    assert alone == draw(1, SUBJECTS[:300], 2, "a").tolist()


def test_outcomes_of_probability_zero_are_not_picked_by_the_most_extreme_variates():
    weights = np.array([0.0, 0.1, 0.0, 0.2, 0.7 - 1e-9, 0.0])[:, None].repeat(3, axis=1)
    variates = np.array([2.0**-53, 0.1 / (1 - 1e-9), 1 - 2.0**-53])
    low, boundary, high = draws.pick(weights, variates)
    assert (low, high) == (1, 4)
    assert boundary in (1, 3)


def test_outcomes_are_picked_in_proportion_to_their_weights():
    weights = np.broadcast_to(np.array([1.0, 0.0, 3.0])[:, None], (3, N))
    picked = draws.pick(weights, draws.uniform(0, SUBJECTS, 0, "a"))
    assert np.bincount(picked) / N == pytest.approx([0.25, 0, 0.75], abs=0.004)


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (draws.uniform, [0.8194946116848695, 0.57084921156084, 0.42253397363135903]),
        (draws.normal, [-0.2635048105487446, 0.42040617516823303, -0.398944683721693]),
        (draws.gumbel, [1.0368958721965065, 0.001478138005529206, -0.4281185229466933]),
    ],
)
def test_a_seed_gives_the_draws_of_earlier_releases(draw, expected):
    # The last place of a logarithm or a sine differs between processors.
    tolerance = 0 if draw is draws.uniform else 1e-15
    drawn = draw(7, np.array([0, 1, 2**40]), 3, "income")
    np.testing.assert_allclose(drawn, expected, rtol=0, atol=tolerance)


def test_normal_draws_on_all_cores_are_box_muller_of_the_uniform_ones():
    radius, angle = (draws.uniform(5, SUBJECTS[3:], 1, f"a/{x}") for x in ("radius", "angle"))
    expected = np.sqrt(-2 * np.log(radius)) * np.sin(np.pi * (angle - 0.5))
    np.testing.assert_allclose(draws.normal(5, SUBJECTS[3:], 1, "a"), expected, rtol=1e-15)
