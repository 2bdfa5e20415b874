"""Where JAX runs what it is given next.

That is asked at each call: a user can change it for a block of code, and JAX itself moves to the
CPU inside a callback.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax


def chosen_device() -> Any:
    """Return what `jax.default_device` has set: a device, a platform's name or None."""
    return jax.default_device.value


def current_platform() -> str:
    """Return the kind of JAX's default device, such as "cpu" or "gpu"."""
    chosen = chosen_device()
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_host() -> AbstractContextManager[Any]:
    """Return a context in which JAX uses the CPU, unless `JAX_PLATFORMS` leaves that out."""
    platforms = jax.config.values["jax_platforms"]
    if current_platform() == "cpu" or (platforms and "cpu" not in platforms):
        return nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])
