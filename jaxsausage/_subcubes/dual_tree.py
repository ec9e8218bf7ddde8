"""Which points of a repeated pattern lie in a sausage.

A probe is an anchor plus a point of the pattern. The search takes pairs of a node of
probes and a node of the path. It drops a pair whose balls are too far apart, and splits
the larger of the two otherwise. The pairs wait on a stack, and are tested many at once.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from .._core.compiling import take
from .._core.parallel import batch_width
from .._core.types import Coordinates
from .hierarchy import FAN, Hierarchy

# A gap is at most the distance to a set, and is ≤ 0 exactly in the set.
Gap: TypeAlias = Callable[[Coordinates], Float[Array, "..."]]
Hits: TypeAlias = tuple[Bool[Array, "anchors nodes-1"], Bool[Array, ""]]
_Lanes: TypeAlias = Int32[Array, " width"]

_PROBES_AT_ONCE = 2**21
_CPU_WIDTH = 4096
_ROUNDING = 1 + 1e-5  # Radii grow by this, so that rounding drops no pair that touches.

# A pair's parts are reported in bytes, with a bit for each part.
_ALL = 2**FAN - 1
_OPEN, _NEXT, _FOUND, _NAN = (FAN * byte for byte in range(4))
_PROBES_SPLIT = 1 << _FOUND


class Anchors(NamedTuple):
    """Points that are held as the sum `high + low`.

    A nearby point's difference from `high` is exact, however far both are from the
    origin, and `low` restores what rounding dropped from `high`.
    """

    high: Float[Array, "anchors d"]
    low: Float[Array, "anchors d"]


class _Pairs(NamedTuple):
    """Pairs that have been split, with parts still to test."""

    # `anchor * len(pattern) + node`, for a node of the pattern.
    probes: Int32[Array, " pairs"]
    path: Int32[Array, " pairs"]  # A node of the path.
    # The byte `_OPEN` flags the parts left, and `_NEXT` the parts whose probes are to be
    # split in turn. The bit `_PROBES_SPLIT` tells which side was split.
    parts: Int32[Array, " pairs"]


class _Batch(NamedTuple):
    """The pairs to split next, one from each of the stack's top entries."""

    anchor: _Lanes
    pattern: Int32[Array, "fan width"]
    path: Int32[Array, "fan width"]
    pairs: _Pairs
    live: Bool[Array, " width"]
    rest: _Pairs


class _State(NamedTuple):
    stack: _Pairs
    top: Int32[Array, ""]
    found: Bool[Array, " anchors*nodes"]
    met_nan: Bool[Array, ""]
    # The batch is made a step ahead, or XLA would recompute its indices at every use.
    batch: _Batch


def anchors_at_once(pattern_rows: int, most: int) -> int:
    return min(max(_PROBES_AT_ONCE // pattern_rows, 1), most)


class Search(eqx.Module):
    """The search for the probes x with `gap(x − p) ≤ 0`, for some point p of the path."""

    gap: Gap  # A lower bound on the distance to the shape.
    path: Hierarchy  # A hierarchy whose centres are points of the path.
    pattern: Hierarchy  # The points to add to each anchor.
    anchors: Anchors  # Where the pattern is laid.

    def run(self, active: Int32[Array, ""]) -> Hits:
        """Return the hits at the first `active` anchors, and whether a gap was NaN.

        Column `i` is for node `i + 1` of the pattern. Only single points' columns count.
        """
        count, size = len(self.anchors.high), len(self.pattern)
        empty = jnp.zeros(self._capacity, jnp.int32)
        roots = empty.at[:count].set(size * jnp.arange(count, dtype=jnp.int32))
        stack = _Pairs(roots, empty, empty.at[:count].set(_PROBES_SPLIT | _ALL))
        found = jnp.tile(self.pattern.balls[:, -1] < 0, count)
        top = active.astype(jnp.int32)
        start = _State(stack, top, found, jnp.array(False), self._pop(stack, top, found))
        end = jax.lax.while_loop(lambda s: s.top > 0, lambda s: self._step(s), start)
        found = end.found.reshape(count, size)
        with_parent = jnp.repeat(found[:, : size // FAN], FAN, axis=1)
        return found[:, 1:] | with_parent, end.met_nan

    @property
    def _width(self) -> int:
        lanes = max(len(self.anchors.high) * len(self.pattern) // 64, 64)
        return batch_width(min(lanes, _CPU_WIDTH), row_bytes=4096, rows=lanes)

    @property
    def _capacity(self) -> int:
        """Return a size that the stack cannot outgrow, whatever the points.

        Let an entry's age be its parent entry's age plus one. The stack stays sorted by
        age, so entries of one age arrive only once all earlier entries of that age have
        left, and at most two arrive for each lane. Each split adds at most `FAN` to an age.
        """
        ages = FAN * (self.path.max_depth + self.pattern.max_depth)
        return len(self.anchors.high) + 2 * self._width * ages + 1

    def _pop(self, stack: _Pairs, top: Array, found: Array) -> _Batch:
        width = self._width
        base = jnp.maximum(top - width, 0)
        probes, path, parts = (jax.lax.dynamic_slice_in_dim(x, base, width) for x in stack)
        live = (jnp.arange(width, dtype=jnp.int32) < top) & ~take(found, probes)
        lowest = parts & -parts
        rest = _Pairs(probes, path, jnp.where(live, parts ^ lowest, 0))
        anchor = jax.lax.div(probes, jnp.int32(len(self.pattern)))
        first = anchor * len(self.pattern)
        part = jax.lax.population_count(lowest - 1)
        pattern, path = _part(probes - first, path, parts, part)
        side = jnp.where(parts & (lowest << _NEXT), jnp.int32(_PROBES_SPLIT), 0)
        pairs = _Pairs(first + pattern, path, side)
        below = _part(pattern[None], path[None], side[None], _each_part())
        return _Batch(anchor, *below, pairs, live & ~take(found, pairs.probes), rest)

    def _test(self, batch: _Batch, found: Array) -> _Lanes:
        """Return the four bytes that report on each pair's parts."""
        high, low = (take(x, batch.anchor)[None] for x in self.anchors)
        probe = take(self.pattern.balls, batch.pattern)
        node = take(self.path.balls, batch.path)
        offset = [
            (high[..., i] - node[..., i]) + (low[..., i] + probe[..., i])
            for i in range(high.shape[-1])
        ]
        gap = self.gap(tuple(offset))
        inside = gap <= 0
        one_probe = batch.pattern >= self.pattern.first_point
        one_point = batch.path >= self.path.first_point
        known = take(found, batch.anchor[None] * len(self.pattern) + batch.pattern)
        # Where a node's centre covers the probes' centre, it may cover them all unsplit.
        probes_next = inside | ~one_probe & (one_point | (probe[..., -1] > node[..., -1]))
        flags = {
            _OPEN: ~known & (gap <= _ROUNDING * (probe[..., -1] + node[..., -1])),
            _NEXT: probes_next,
            _FOUND: known | one_probe & inside,
            _NAN: jnp.isnan(gap),
        }
        bits = sum(flag.astype(jnp.int32) << byte for byte, flag in flags.items())
        return jnp.sum(bits << _each_part(), axis=0, dtype=jnp.int32)

    def _step(self, state: _State) -> _State:
        batch = state.batch
        report = self._test(batch, state.found)
        probes, path, side = batch.pairs
        parts_found = report >> _FOUND & _ALL
        # A single probe is sent to be split only if it is a hit.
        hit = probes - batch.anchor * len(self.pattern) >= self.pattern.first_point
        whole = jnp.where(side, hit | (parts_found == _ALL), parts_found != 0)
        marks = jnp.where(batch.live & whole, probes, state.found.size)
        found = state.found.at[marks].set(True, mode="drop")
        parts = jnp.where(batch.live & ~whole, report & (_PROBES_SPLIT - 1) | side, 0)
        base = jnp.maximum(state.top - self._width, 0)
        stack, top = _push(state.stack, base, batch.rest, _Pairs(probes, path, parts))
        met_nan = state.met_nan | jnp.any(batch.live & (report >> _NAN != 0))
        return _State(stack, top, found, met_nan, self._pop(stack, top, found))


def _each_part() -> Int32[Array, "fan 1"]:
    return jnp.arange(FAN, dtype=jnp.int32)[:, None]


def _part(pattern: Array, path: Array, parts: Array, part: Array) -> tuple[Array, Array]:
    """Return the nodes in one `part` of a pair. `parts` tells which side is split."""
    probes_split = (parts & _PROBES_SPLIT) != 0
    pattern = jnp.where(probes_split, FAN * pattern + 1 + part, pattern)
    return pattern, jnp.where(probes_split, path, FAN * path + 1 + part)


def _push(stack: _Pairs, base: Array, old: _Pairs, new: _Pairs) -> tuple[_Pairs, Array]:
    """Return the stack with the open pairs interleaved from `base` up, and its top."""
    has_old, has_new = ((x.parts & _ALL) != 0 for x in (old, new))
    added = has_new.astype(jnp.int32)
    end = base + jnp.cumsum(has_old.astype(jnp.int32) + added)
    # Closed pairs go to a spare slot, since a branch that drops them is mispredicted.
    spare = stack.parts.size - 1
    old_places = jnp.where(has_old, end - 1 - added, spare)
    places = jnp.concatenate([old_places, jnp.where(has_new, end - 1, spare)])

    def write(column: Array, *values: Array) -> Array:
        return column.at[places].set(jnp.concatenate(values), wrap_negative_indices=False)

    return jax.tree.map(write, stack, old, new), end[-1]
