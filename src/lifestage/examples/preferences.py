"""Utility functions that the examples share."""

import jax.numpy as jnp


def crra(consumption, risk_aversion):
    """Return c^(1-γ) / (1-γ), and log c at γ = 1. Negative consumption gives minus infinity."""
    is_log = risk_aversion == 1
    exponent = jnp.where(is_log, 1.0, 1.0 - risk_aversion)
    amount = jnp.where(consumption < 0, 0.0, consumption)
    value = jnp.where(is_log, jnp.log(amount), amount**exponent / exponent)
    return jnp.where(consumption < 0, -jnp.inf, value)
