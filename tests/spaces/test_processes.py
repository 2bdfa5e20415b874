import jax.numpy as jnp
import numpy as np
import pytest
from lifestage.grids import ContinuousGrid
from lifestage.processes import (
    LogNormalIIDProcess,
    NormalIIDProcess,
    NormalMixtureIIDProcess,
    RouwenhorstAR1Process,
    TauchenAR1Process,
    TauchenNormalMixtureAR1Process,
    UniformIIDProcess,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lifestage.exceptions import GridInitializationError
from lifestage.spaces.discretisation import sobol_rule
from lifestage.spaces.grids import nodes_of, size_of
from lifestage.spaces.processes import discretise, sample

NORMAL = {"mu": 0.3, "sigma": 0.5, "n_std": 2.0}
# Its mean is 0.5, and its variance 0.25 * (1 + 1) + 0.75 * (0.25 + 1) - 0.5**2 = 1.1875.
MIXTURE = {"n_std": 2.0, "p1": 0.25, "mu1": -1.0, "sigma1": 1.0, "mu2": 1.0, "sigma2": 0.5}
EVEN = {"gauss_hermite": False}


def mixture_cdf(x):
    return 0.25 * stats.norm.cdf(x, -1, 1) + 0.75 * stats.norm.cdf(x, 1, 0.5)


def bins(cdf, nodes):
    return np.diff([0, *cdf((nodes[1:] + nodes[:-1]) / 2), 1])


def assert_chain(process, nodes, rows):
    assert_allclose(process.get_gridpoints(), nodes, rtol=0, atol=1e-14)
    matrix = np.broadcast_to(rows, (len(nodes), len(nodes)))
    assert_allclose(process.get_transition_probs(), matrix, rtol=0, atol=1e-14)


def test_uniform():
    assert_chain(UniformIIDProcess(n_points=4, start=1, stop=7), [1, 3, 5, 7], 0.25)


@pytest.mark.parametrize(
    ("cls", "scale"), [(NormalIIDProcess, np.array), (LogNormalIIDProcess, np.exp)]
)
def test_normal_and_lognormal(cls, scale):
    hermite = cls(n_points=3, gauss_hermite=True, mu=1, sigma=2)
    assert_chain(hermite, scale([1 - 12**0.5, 1, 1 + 12**0.5]), [1 / 6, 2 / 3, 1 / 6])
    nodes = np.linspace(-0.7, 1.3, 4)
    assert_chain(
        cls(n_points=4, **EVEN, **NORMAL), scale(nodes), bins(stats.norm(0.3, 0.5).cdf, nodes)
    )


def test_normal_mixture():
    nodes = 0.5 + 1.1875**0.5 * np.linspace(-2, 2, 5)
    assert_chain(NormalMixtureIIDProcess(n_points=5, **MIXTURE), nodes, bins(mixture_cdf, nodes))


@pytest.mark.parametrize(
    ("options", "scores"),
    [({**EVEN, "n_std": 3}, [-3, -1, 1, 3]), ({"gauss_hermite": True}, [-(3**0.5), 0, 3**0.5])],
)
@pytest.mark.parametrize("rho", [0.6, -0.6])
def test_tauchen(options, scores, rho):
    process = TauchenAR1Process(n_points=len(scores), rho=rho, sigma=0.4, mu=0.8, **options)
    nodes = 0.8 / (1 - rho) + 0.5 * np.array(scores)
    assert_chain(process, nodes, [bins(stats.norm(0.8 + rho * x, 0.4).cdf, nodes) for x in nodes])


def test_tauchen_with_a_mixture():
    process = TauchenNormalMixtureAR1Process(n_points=5, rho=0.6, mu=0.3, **MIXTURE)
    nodes = 2 + 1.1875**0.5 / 0.8 * np.linspace(-2, 2, 5)
    rows = [bins(lambda z, x=x: mixture_cdf(z - 0.3 - 0.6 * x), nodes) for x in nodes]
    assert_chain(process, nodes, rows)


def test_rouwenhorst_by_hand():
    process = RouwenhorstAR1Process(n_points=3, rho=0.6, sigma=0.8, mu=0.4)
    rows = [[0.64, 0.32, 0.04], [0.16, 0.68, 0.16], [0.04, 0.32, 0.64]]
    assert_chain(process, [1 - 2**0.5, 1, 1 + 2**0.5], rows)


@pytest.mark.parametrize("n_points", [2, 35, 70, 400])
def test_rouwenhorst_has_exact_conditional_moments_at_any_size(n_points):
    nodes, matrix = discretise(
        RouwenhorstAR1Process(n_points=n_points, rho=0.95, sigma=0.2, mu=0.1)
    )
    mean = 0.1 + 0.95 * nodes
    assert_allclose(matrix @ nodes, mean, atol=1e-11)
    assert_allclose((matrix * (nodes - mean[:, None]) ** 2).sum(axis=1), 0.04, rtol=1e-10)
    assert_allclose(matrix[-1], stats.binom.pmf(range(n_points), n_points - 1, 0.975), atol=1e-13)


def test_both_tails_keep_their_relative_accuracy():
    _, matrix = discretise(NormalIIDProcess(n_points=5, **EVEN, mu=0, sigma=1, n_std=20))
    tails = [stats.norm.sf(15), stats.norm.sf(5) - stats.norm.sf(15)]
    assert_allclose(matrix[0, :2], tails, rtol=1e-12)
    assert_allclose(matrix[0, :2:-1], tails, rtol=1e-12)


CASES = [
    (UniformIIDProcess, {}, {"start": 1.0, "stop": 3.0}, 2.0, stats.uniform(1, 2).cdf),
    (NormalIIDProcess, EVEN, NORMAL, 0.3, stats.norm(0.3, 0.5).cdf),
    (LogNormalIIDProcess, EVEN, NORMAL, np.exp(0.3), stats.lognorm(0.5, scale=np.exp(0.3)).cdf),
    (NormalMixtureIIDProcess, {}, MIXTURE, 0.5, mixture_cdf),
    (TauchenAR1Process, EVEN, {"rho": 0.5, "sigma": 0.5, **NORMAL}, 0.6, stats.norm(1.3, 0.5).cdf),
    (
        RouwenhorstAR1Process,
        {},
        {"rho": 0.5, "sigma": 0.5, "mu": 0.3},
        0.6,
        stats.norm(1.3, 0.5).cdf,
    ),
    (
        TauchenNormalMixtureAR1Process,
        {},
        {"rho": 0.5, "mu": 0.3, **MIXTURE},
        1.6,
        lambda x: mixture_cdf(x - 1.3),
    ),
]


@pytest.mark.parametrize(("cls", "options", "args"), [case[:3] for case in CASES])
def test_arguments_may_come_at_run_time(cls, options, args):
    blank, full = cls(n_points=4, **options), cls(n_points=4, **options, **args)
    assert isinstance(blank, ContinuousGrid)
    assert (blank.params, blank.params_to_pass_at_runtime) == ({}, tuple(args))
    assert (full.params, full.params_to_pass_at_runtime) == (args, ())
    assert (blank.is_fully_specified, full.is_fully_specified) == (False, True)
    assert (nodes_of(blank), size_of(blank)) == (None, 4)
    assert_chain(blank, np.full(4, np.nan), np.nan)
    arrays = {name: jnp.asarray(value) for name, value in args.items()}
    assert_array_equal(blank.compute_gridpoints(**arrays), full.to_jax())
    assert_array_equal(blank.compute_transition_probs(**args), full.get_transition_probs())
    assert len({blank, full, cls(n_points=4, **options, **args)}) == 2
    assert_allclose(full.get_coordinate(full.to_jax()[1:3].mean()), 1.5)


@pytest.mark.parametrize(("cls", "options", "args", "centre"), [case[:4] for case in CASES])
def test_a_single_node_lies_at_the_centre(cls, options, args, centre):
    assert_chain(cls(n_points=1, **options, **args), [centre], 1.0)


@pytest.mark.parametrize(("cls", "options", "args", "cdf"), [(*c[:3], c[4]) for c in CASES])
def test_draws_follow_the_continuous_distribution(cls, options, args, cdf):
    rng, n = np.random.default_rng(0), 20_000
    variates = {"uniform": rng.random(n), "normal": rng.standard_normal(n)}
    draws = sample(cls(n_points=3, **options), current=np.full(n, 2.0), **variates, **args)
    assert stats.kstest(draws, cdf).pvalue > 0.01


def test_a_changed_argument_changes_the_nodes():
    process = NormalIIDProcess(n_points=3, gauss_hermite=True, mu=0)
    assert process.params_to_pass_at_runtime == ("sigma",)
    for sigma in (1, 2, 0, 1):
        nodes, matrix = discretise(process, sigma=sigma)
        assert matrix[0] @ nodes**2 == pytest.approx(sigma**2, abs=1e-14)
        assert not nodes.flags.writeable


def test_risk_can_be_switched_off():
    iid = NormalIIDProcess(n_points=3, **EVEN, mu=2, sigma=0, n_std=2)
    assert_chain(iid, [2, 2, 2], [0, 1, 0])
    for mu in (0.0, 2.0, np.nextafter(2, 0), -1.0):
        nodes = iid.compute_gridpoints(mu=mu)
        assert nodes[0] < nodes[1] == mu < nodes[2]
    assert_chain(RouwenhorstAR1Process(n_points=1, rho=0.5, sigma=0, mu=1), [2], 1.0)
    tiny, unit = (
        TauchenAR1Process(n_points=5, **EVEN, rho=0.9, sigma=sigma, mu=1, n_std=2)
        for sigma in (1e-8, 1)
    )
    assert_allclose(tiny.get_transition_probs(), unit.get_transition_probs(), rtol=1e-12)


def test_a_mixture_may_hold_a_point_mass():
    process = NormalMixtureIIDProcess(
        n_points=3, n_std=2, p1=0.75, mu1=0, sigma1=0, mu2=0, sigma2=2
    )
    tail = 0.25 * stats.norm.sf(0.5)
    assert_chain(process, [-2, 0, 2], [tail, 1 - 2 * tail, tail])


@pytest.mark.parametrize(
    ("cls", "options", "args", "bad", "message"),
    [
        (*CASES[0][:3], {"stop": 1.0}, "start=1.0 and stop=1.0"),
        (*CASES[1][:3], {"sigma": -0.1}, "`sigma` of NormalIIDProcess.*is -0.1"),
        (*CASES[1][:3], {"mu": np.nan}, "`mu`.*finite"),
        (*CASES[1][:3], {"mu": "0"}, "single number"),
        (*CASES[1][:3], {"mu": np.zeros(2)}, "single number"),
        (*CASES[1][:3], {"n_std": 0}, "`n_std`.*positive"),
        (*CASES[2][:3], {"mu": 50_000}, "overflows"),
        (*CASES[3][:3], {"p1": 1.5}, "probability"),
        (*CASES[3][:3], {"sigma2": -1}, "`sigma2`"),
        (*CASES[4][:3], {"rho": 1}, "between -1 and 1"),
        (*CASES[4][:3], {"sigma": 0}, "n_points=1"),
        (*CASES[5][:3], {"rho": -1.2}, "between -1 and 1"),
        (*CASES[5][:3], {"sigma": 1e-30}, "nodes coincide"),
    ],
)
def test_senseless_arguments_are_refused_early_or_late(cls, options, args, bad, message):
    with pytest.raises(GridInitializationError, match=message):
        cls(n_points=3, **options, **args | bad)
    with pytest.raises(GridInitializationError, match=message):
        discretise(cls(n_points=3, **options), **args | bad)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NormalIIDProcess(n_points=4, gauss_hermite=True), "odd"),
        (lambda: TauchenAR1Process(n_points=4, gauss_hermite=True), "odd"),
        (lambda: LogNormalIIDProcess(n_points=3, gauss_hermite=True, n_std=2), "Drop `n_std`"),
        (lambda: NormalIIDProcess(n_points=3, gauss_hermite=None), "True or False"),
        (lambda: UniformIIDProcess(n_points=0), "at least 1"),
        (lambda: UniformIIDProcess(n_points=2, distributed=True), "cannot be distributed"),
        (lambda: UniformIIDProcess(n_points=2).compute_gridpoints(start=0), "\\['stop'\\]"),
        (lambda: UniformIIDProcess(n_points=2).compute_gridpoints(strat=0), "mean 'start'"),
        (lambda: UniformIIDProcess(n_points=2).get_coordinate(0), "depend on parameters"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(GridInitializationError, match=message):
        make()


def test_sobol_nodes_never_change():
    few = [[1.1467574670115113, 1.6142479627270843], [1.2406320673344855, -1.697755621183135]]
    np.testing.assert_allclose(sobol_rule(8, 2, 0)[0][[0, 7]], few, rtol=1e-12)
    one = [1.7883527602058136, 0.9038253153655835, -0.5267375344444125, -0.41001361370681877]
    np.testing.assert_allclose(sobol_rule(256, 4, 7)[0][100], one, rtol=1e-12)
