"""Specify, solve and simulate dynamic programming models."""

import jax

jax.config.update("jax_enable_x64", True)
