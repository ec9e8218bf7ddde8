"""Steps that run in NumPy on known values, and in JAX on traced ones.

XLA takes longer to compile the many small steps round the search than NumPy takes to
run them, and it would compile them again for each length.

Known paths, or the sub-cubes of one path, are shared out among cores and devices. Each
process keeps its own work, since each may have been given other points.
"""

import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from .._core.parallel import stop_if_interrupted, worker_devices, workers
from .._core.platforms import on_accelerator
from .._core.transforms import has_tracers, namespace
from .._core.types import Coordinates

_T = TypeVar("_T")

_PIECE = 2**15  # NumPy's temporaries of this length stay in the cache.
_ALIGNMENT = 64  # On the CPU, JAX uses an array with this alignment without a copy.

_in_batch = contextvars.ContextVar("in_batch", default=False)


def loop(count: Any, body: Callable[[Any, _T], _T], state: _T) -> _T:
    """Return `jax.lax.fori_loop(0, count, body, state)`, in Python if nothing is traced."""
    if has_tracers(count, state):
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), body, state)
    for i in range(count):
        stop_if_interrupted(None)
        state = body(i, state)
    return state


def pieces(columns: Coordinates) -> Iterator[tuple[int, Coordinates]]:
    """Yield (first row, columns) for each run of rows. Traced columns make a single run."""
    count = len(columns[0])
    length = count if has_tracers(columns) else _PIECE
    for start in range(0, count, length):
        yield start, tuple(x[start : start + length] for x in columns)


def blank_table(rows: int, columns: Coordinates) -> Float[Array, "rows columns"]:
    """Return a table of zeros for such `columns`. In NumPy, unused rows take no memory."""
    size, dtype = rows * len(columns), columns[0].dtype
    flat = namespace(columns).zeros(size + _ALIGNMENT, dtype)
    skip = 0 if has_tracers(columns) else -flat.ctypes.data % _ALIGNMENT // dtype.itemsize
    return flat[skip : skip + size].reshape(rows, -1)


def put(table: Array, start: int, columns: Coordinates) -> Array:
    """Return the table with `columns` written from row `start`, in place if in NumPy."""
    rows = slice(start, start + len(columns[0]))
    if has_tracers(columns):
        return table.at[rows].set(jnp.stack(columns, axis=1))
    np.stack(columns, axis=1, out=np.asarray(table)[rows])
    return table


def free_cores(most: int) -> int:
    """Return how many threads may work on a path. In a batch, each path gets only one."""
    if _in_batch.get() or on_accelerator():
        return 1
    return max(min(worker_devices().count(None), most), 1)


def on_cores(fn: Callable[[Any], PyTree], items: Int32[Array, " n"]) -> PyTree:
    """Return `jax.lax.map(fn, items)`, computed by threads if the `items` are known."""
    if has_tracers(items):
        return jax.lax.map(fn, items)
    if free_cores(len(items)) > 1:
        with workers(fn) as on_each:
            return _stacked(list(on_each(items)))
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
    with workers(jax.tree_util.Partial(work, marker)) as on_each:
        return _stacked(list(on_each(range(count))))


def _stacked(results: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.stack(xs), *results)
