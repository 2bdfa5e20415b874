"""Solutions under `jax.grad`, `jax.jacfwd`, `jax.jit` and `jax.vmap`.

The numbers always come from the ordinary solvers, which `bridge` calls on the host. When JAX asks
for a derivative, each solver says by which `formulas` its arrays came about. A `tape` strings
those together, and runs their derivatives, which are plans like any other, forwards or backwards.
`solving`, `choices` and `population` write the tapes of a solve, a query and a distribution.
"""
