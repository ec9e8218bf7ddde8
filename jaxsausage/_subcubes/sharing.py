"""Sharing out a batch of paths, or the sub-cubes of one path, among cores and devices.

Each process keeps its own work, since each may have been given other points.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int32, PyTree

from .._core.parallel import map_locally, worker_devices
from .._core.transforms import has_tracers

_in_batch = contextvars.ContextVar("in_batch", default=False)


def free_cores(most: int) -> int:
    """Return how many threads may work on a path. In a batch, each path gets only one."""
    if _in_batch.get() or jax.default_backend() != "cpu":
        return 1
    return max(min(worker_devices().count(None), most), 1)


def on_cores(fn: Callable[[Any], PyTree], items: Int32[Array, " n"]) -> PyTree:
    """Return `jax.lax.map(fn, items)`, computed by threads if the `items` are known."""
    if has_tracers(items):
        return jax.lax.map(fn, items)
    if free_cores(len(items)) > 1:
        return map_locally(fn, list(items), None)
    return _stacked([fn(item) for item in items])


def each_path(fn: Callable[[int], PyTree], count: int) -> PyTree:
    """Return `fn(i)` for each of `count` paths, stacked."""
    if count < free_cores(count + 1):  # Cores outnumber paths, so they share each path.
        return _stacked([fn(i) for i in range(count)])

    def work(placed: Array, i: int) -> PyTree:
        _in_batch.set(True)
        with jax.default_device(placed.device):
            return fn(i)

    # Each worker learns its device from its copy of this array.
    marker = jax.device_put(np.zeros(()))
    return map_locally(jax.tree_util.Partial(work, marker), range(count), None)


def _stacked(results: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.stack(xs), *results)
