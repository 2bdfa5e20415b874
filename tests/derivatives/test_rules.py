"""The planner's derivatives of a function are JAX's own, in both modes and to second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from small_models import even, two_periods


@jax.custom_jvp
def thrice_as_steep(x):
    return x**2


thrice_as_steep.defjvps(lambda t, _, x: 6 * x * t)


@jax.custom_vjp
def half_as_steep(x):
    return jnp.sin(x)


half_as_steep.defvjp(lambda x: (jnp.sin(x), x), lambda x, t: (jnp.cos(x) * t / 2,))


def root(x):
    return jax.lax.while_loop(lambda y: abs(y * y - x) > 1e-13, lambda y: (y + x / y) / 2, x)


LONG = np.linspace(0.5, 1.5, 80)
FUNCTIONS = {
    "powers": lambda x, k: x ** k[0] / k[1] - jnp.sqrt(k[2] * x) * jnp.abs(x - 2 * k[0]),
    "special": lambda x, k: jnp.tanh(k[0] * x) + special.erf(k[1] / x) + jnp.arctan2(x, k[2]),
    "look-up": lambda x, k: k[x.astype(int) % 3] ** 2 * jnp.interp(x, jnp.cumsum(k), k),
    "long sums": lambda x, k: (
        special.logsumexp(k[0] * x * LONG) + jnp.max(k[1] * x * jnp.sin(k[2] * LONG))
    ),
    "a long product": lambda x, k: jnp.prod(1 + (k[0] * LONG - k[1]) / (9 * x)),
    "stop_gradient": lambda x, k: k[0] * jax.lax.stop_gradient(k[0] * k[1]) * x * k[2] ** 2,
    "custom_jvp": lambda x, k: thrice_as_steep(k[0] * x) * jax.nn.softplus(k[1] - x),
    "foreign": lambda x, k: special.gammaln(k[0] * x) + jnp.sort(k * jnp.array([x, 2, 1]))[1] ** 2,
    "a matrix": lambda x, k: jnp.linalg.inv(jnp.outer(k, k) + jnp.eye(3))[x.astype(int) % 3, 1],
}
K, GRID = np.array([0.7, 1.3, 0.9]), even(0.6, 3.7, 5)


def both(func, backend=None):
    """Return V of the first period as a function of k, by a solve and by JAX alone."""
    model = two_periods(states={"x": GRID}, laws={"x": lambda x: x}, later=lambda x, k: func(x, k))

    def solved(k):
        return model.solve(params={"k": k, "discount_factor": 0.5}, backend=backend)[0]["now"]

    return solved, lambda k: 0.5 * jax.vmap(func, (0, None))(GRID.to_jax(), k)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_both_modes_agree_with_jax(name):
    solved, plain = both(FUNCTIONS[name])
    expected = jax.jit(jax.jacfwd(plain))(K)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(solved)(K), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", ["powers", "look-up", "long sums", "custom_jvp"])
def test_second_derivatives_agree_with_jax(name):
    solved, plain = both(FUNCTIONS[name])
    expected = jax.jit(jax.hessian(plain))(K)
    for outer, inner in ((jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)):
        np.testing.assert_allclose(outer(inner(solved))(K), expected, rtol=1e-10, atol=1e-12)


def test_rules_that_jax_has_in_one_mode_only_work_in_both():
    solved, _ = both(lambda x, k: root(k[0] * x) + half_as_steep(k[1] * x))
    x = np.asarray(GRID.to_jax())
    expected = 0.5 * np.stack([np.sqrt(x / K[0]) / 2, x * np.cos(K[1] * x) / 2, 0 * x], axis=1)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(solved)(K), expected, rtol=1e-10)


@pytest.mark.parametrize("backend", ["xla", "reference"])
def test_the_other_back_ends_give_the_same_gradient(backend):
    solved, plain = both(FUNCTIONS["look-up"], backend)
    np.testing.assert_allclose(jax.jacrev(solved)(K), jax.jacrev(plain)(K), rtol=1e-11)


def test_a_batch_of_solves_has_the_gradient_of_each():
    solved, plain = both(FUNCTIONS["powers"])
    batch = np.stack([K, K[::-1]])
    for transform in (
        lambda f: jax.grad(lambda ks: (jax.vmap(f)(ks) ** 2).sum()),
        lambda f: jax.jit(jax.vmap(jax.jacrev(f))),
        lambda f: jax.vmap(jax.jacfwd(f)),
    ):
        np.testing.assert_allclose(transform(solved)(batch), transform(plain)(batch), rtol=1e-11)
