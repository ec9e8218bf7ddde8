"""Steps that run in NumPy on known values, and in JAX on traced ones.

XLA takes longer to compile the many small steps round the search than NumPy takes to
run them, and it would compile them again for each length.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.parallel import stop_if_interrupted
from .._core.transforms import has_tracers, namespace
from .._core.types import Coordinates

_T = TypeVar("_T")

_PIECE = 2**15  # NumPy's temporaries of this length stay in the cache.
_ALIGNMENT = 64  # On the CPU, JAX uses an array with this alignment without a copy.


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
