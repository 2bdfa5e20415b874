"""Solutions under `jax.grad`, `jax.jacfwd`, `jax.jit` and `jax.vmap`.

The numbers always come from the ordinary solvers, called on the host. They also leave a *record*
of each choice. With the choices known, a Bellman operator is a plain formula, and JAX
differentiates that.

`tangents` has the tools, and `scope` evaluates a Step in JAX. `search`, `kinks` and `endogenous`
give the formula of each solution method. `solving` chains them over time or to a fixed point, and
`choices` applies them at any state.
"""
