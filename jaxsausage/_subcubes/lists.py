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


def for_each_item(
    owners: PyTree,
    sizes: Lanes,
    body: Callable[..., _T],
    state: _T,
    width: int | None = None,
) -> _T:
    """Return the state once `body(owner, rank, live, state)` has seen every item.

    Row i of the `owners` has `sizes[i]` items. The lists are laid end to end, so only the
    last batch has lanes that are not `live`. The number of owners must be a square, and by
    default it is a batch's `width` too.
    """
    width, side = width or len(sizes), math.isqrt(len(sizes))
    # Items are summed, and later looked up, by the rows and then the columns of a square.
    square, up_to = sizes.reshape(side, 1, side), np.tri(side, dtype=np.int32)
    above = np.tril(up_to, -1)[:, None] * square.sum(2, jnp.int32).T[None]
    ends = jnp.sum(above + up_to[None] * square, 2, jnp.int32)
    rows_at = _gatherer((owners, ends.ravel() - sizes))

    def batch(carry: tuple[Index, _T]) -> tuple[Index, _T]:
        start, function = opaque((carry[0], body))
        item = start + jnp.arange(width, dtype=jnp.int32)
        row = jnp.sum(ends[None, :, -1] <= item[:, None], 1, jnp.int32)
        column = jnp.sum(take(ends, row) <= item[:, None], 1, jnp.int32)
        owner, before = rows_at(row * side + column)
        return start + width, function(owner, item - before, item < ends[-1, -1], carry[1])

    first = jnp.int32(0), state
    return jax.lax.while_loop(lambda x: x[0] < ends[-1, -1], batch, first)[1]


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
        rows = (next(parts[x.dtype]).reshape(len(index), *x.shape[1:]) for x in leaves)
        return structure.unflatten(rows)

    return rows_at


def of_paths(table: Array, path: Lanes) -> Array:
    """Return each lane's row of a table of paths, or the only row if there is one."""
    return table if len(table) == 1 else take(table, path)


def unravel(rank: Lanes, spans: Int32[Array, "#width n"]) -> Int32[Array, "width n+1"]:
    """Return the digits of `rank`, of which all but the first have these `spans`."""
    earlier = np.tri(spans.shape[1] + 1, spans.shape[1], -1, bool)
    units = jnp.where(earlier[None], 1, spans[:, None]).prod(2, jnp.int32)
    above = jax.lax.div(rank[:, None], units)
    return above - jnp.pad(above[:, :-1] * spans, ((0, 0), (1, 0)))


def raveled(digits: Int32[Array, "width n"], spans: Sequence[int]) -> Lanes:
    """Return the number that has these `digits`."""
    return jnp.asarray(sum(x * math.prod(spans[k + 1 :]) for k, x in enumerate(digits.T)))


def reduced(arrays: Sequence[Array], by: Callable = jax.lax.max) -> Array:
    """Return each array's maximum or sum along its last axis, stacked along a new one."""
    starts = [np.array(-np.inf if by is jax.lax.max else 0, x.dtype) for x in arrays]
    last = [arrays[0].ndim - 1]
    return jnp.stack(jax.lax.reduce([*arrays], starts, lambda *x: [*map(by, *x)], last), -1)
