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
from lifestage.kernels.devices import current_platform


def jit_as_written(function: Callable[..., Any], *, optimise: bool) -> Callable[..., Any]:
    """Compile `function` without algebraic rewrites, for the kind of device that is current.

    If `optimise` is true, the machine code is fast but still fuses multiply-adds.
    """
    platform = current_platform()
    level = {"xla_backend_optimization_level": 0} if platform == "cpu" and not optimise else {}
    # JAX takes options only for an outermost `jit`. The arguments are known numbers even while a
    # user's function is traced, so the call steps out of that trace.
    with jax.core.eval_context():
        compiled = jax.jit(function, compiler_options={**_safe_options(platform), **level})
    return jax.core.eval_context()(compiled)


@cache
def _safe_options(platform: str) -> dict[str, Any]:
    """Return the options, unless this XLA refuses them or miscompiles a known case with them."""
    options = {"xla_disable_hlo_passes": "algsimp"}
    if platform == "cpu":
        # Its library calls rely on the simplifier, and give wrong sums without it.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    x, y = np.arange(10240.0).reshape(2048, 1, 5, 1), np.arange(15.0).reshape(1, 3, 5, 1)

    def weighted_sum(x: Any, y: Any) -> Any:
        return (x * y).sum(axis=2, keepdims=True)

    try:
        result = jax.jit(weighted_sum, compiler_options=options)(x, y)
        if np.array_equal(result, weighted_sum(x, y)):
            return options
    except jax.errors.JaxRuntimeError:
        pass
    warn(
        f"JAX {jax.__version__} cannot be kept from reordering arithmetic. On the XLA and "
        "reference back ends, a constraint that holds with equality may go either way."
    )
    return {}
