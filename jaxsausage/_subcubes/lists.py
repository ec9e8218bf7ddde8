"""Lists of work whose lengths depend on the data, taken in batches of a fixed width.

A first call's time goes on compiling each of XLA's kernels, so these functions use few.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, PyTree

from .._core.compiling import opaque, take

_T = TypeVar("_T")
Index: TypeAlias = Int32[Array, ""]
Lanes: TypeAlias = Int32[Array, " width"]

MOST_ITEMS = 2**30  # Items are numbered in int32.
ROW = 32  # Points and samples are tested in rows of this length, which XLA vectorises.


def for_each_item(owners: PyTree, sizes: Lanes, body: Callable[..., _T], state: _T) -> _T:
    """Return the state once `body(owner, rank, live, state)` has seen every item.

    Row i of the `owners` has `sizes[i]` items. The lists are laid end to end, so only the
    last batch has lanes that are not `live`. The width must be a square.
    """
    width, side = len(sizes), math.isqrt(len(sizes))
    # Items are summed, and later looked up, by the rows and then the columns of a square.
    i, j, k = (jax.lax.broadcasted_iota(jnp.int32, (side,) * 3, axis) for axis in range(3))
    square = sizes.reshape(side, 1, side)
    above = jnp.where(k < i, square.sum(2, jnp.int32).T[None], 0)
    ends = jnp.sum(above + jnp.where(k <= j, square, 0), 2, jnp.int32)
    total, rows_at = ends[-1, -1], _gatherer((owners, ends.ravel() - sizes))

    def batch(carry: tuple[Index, _T]) -> tuple[Index, _T]:
        start, function = opaque((carry[0], body))
        item = start + jnp.arange(width, dtype=jnp.int32)
        row = jnp.sum(ends[None, :, -1] <= item[:, None], 1, jnp.int32)
        column = jnp.sum(take(ends, row) <= item[:, None], 1, jnp.int32)
        owner, first = rows_at(row * side + column)
        return start + width, function(owner, item - first, item < total, carry[1])

    return jax.lax.while_loop(lambda x: x[0] < total, batch, (jnp.int32(0), state))[1]


def _gatherer(tree: _T) -> Callable[[Lanes], _T]:
    """Return a function that takes rows of every leaf, with one gather for each dtype."""
    leaves, structure = jax.tree.flatten(tree)
    columns = {x.dtype: [] for x in leaves}
    for x in leaves:
        columns[x.dtype].append(x.reshape(len(x), x.size // len(x)))
    tables = {dtype: jax.lax.concatenate(xs, 1) for dtype, xs in columns.items()}

    def rows_at(index: Lanes) -> _T:
        parts = {
            key: iter(jax.lax.split(take(tables[key], index), [x.shape[1] for x in xs], 1))
            for key, xs in columns.items()
        }
        return structure.unflatten(next(parts[x.dtype]).reshape(x.shape) for x in leaves)

    return rows_at


def unravel(rank: Lanes, spans: Sequence[Array]) -> list[Lanes]:
    """Return the digits of `rank`, of which all but the first have these `spans`."""
    digits = []
    for span in reversed(spans):
        above = jax.lax.div(rank, span)
        rank, digits = above, [rank - above * span, *digits]
    return [rank, *digits]


def reduced(arrays: Sequence[Array], by: Callable = jax.lax.max) -> Array:
    """Return each array's maximum or sum along its last axis, stacked along a new one."""
    starts = [np.array(-np.inf if by is jax.lax.max else 0, x.dtype) for x in arrays]
    last = [arrays[0].ndim - 1]
    return jnp.stack(jax.lax.reduce([*arrays], starts, lambda *x: [*map(by, *x)], last), -1)
