"""Variants of a kernel for a CPU and for an accelerator.

A variant of the same sizes is chosen when the code is compiled. Sizes must be fixed before
that, so they follow the default device.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

_R = TypeVar("_R")

# The platform to trace for, where that is known. It spares tracing the other variants, and
# lets a test run an accelerator's on a CPU.
target = jax.make_user_context(None)


def devices() -> list[Any]:
    """Return the device that the user chose, or else all of this process's."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[:1]
    return jax.local_devices() if chosen is None else [chosen]


def platform() -> str:
    return target.value or devices()[0].platform


def on_accelerator() -> bool:
    return platform() != "cpu"


def by_platform(cpu: Callable[[], _R], accelerator: Callable[[], _R]) -> _R:
    """Return the result of the variant for the platform that the code is compiled for."""
    if target.value is None:
        return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
    return accelerator() if on_accelerator() else cpu()
