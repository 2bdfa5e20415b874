"""Make XLA evaluate arithmetic as it is written.

Left alone, its simplifier reassociates sums and turns divisions into multiplications, even op
by op. That would move the border of a constraint.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from lifestage._warnings import warn

# XLA's CPU library calls rely on the simplifier, and give wrong sums without it.
_OPTIONS = {"xla_disable_hlo_passes": "algsimp", "xla_cpu_experimental_ynn_fusion_type": ""}


def jit_as_written(function: Callable[..., Any], *, optimise: bool) -> Callable[..., Any]:
    """Compile `function` without algebraic rewrites.

    If `optimise` is true, the machine code is fast but still fuses multiply-adds.
    """
    level = {} if optimise else {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options={**_safe_options(), **level})


@cache
def _safe_options() -> dict[str, Any]:
    """Return the options, unless this XLA refuses them or miscompiles a known case with them."""
    x, y = np.arange(10240.0).reshape(2048, 1, 5, 1), np.arange(15.0).reshape(1, 3, 5, 1)

    def weighted_sum(x: Any, y: Any) -> Any:
        return (x * y).sum(axis=2, keepdims=True)

    try:
        result = jax.jit(weighted_sum, compiler_options=_OPTIONS)(x, y)
        if np.array_equal(result, weighted_sum(x, y)):
            return _OPTIONS
    except jax.errors.JaxRuntimeError:
        pass
    warn(
        f"JAX {jax.__version__} cannot be kept from reordering arithmetic. On the XLA and "
        "reference back ends, a constraint that holds with equality may go either way."
    )
    return {}
