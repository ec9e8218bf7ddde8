"""A bounding-volume hierarchy: each node is a ball round 1, 8, 64, ... points in a row.

The balls are small if consecutive points are close, as on a path or a Hilbert curve.
"""

from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from .._core.transforms import has_tracers, namespace
from .._core.types import Coordinates, Scalar
from .execution import blank_table, loop, pieces, put

FAN = 8
# A path's nodes fill little of its box. Sorting pays once they fill it many times over.
_MAX_OVERLAP = 16
_SHORT_PATH = FAN**6
_LONG_PATH = FAN**8  # Beyond this, a whole level of spare rows would take gigabytes.


class Hierarchy(eqx.Module):
    """A table of all the nodes, from the largest down to the single points.

    Node 0 holds every point, and the children of node `i` are the `FAN` nodes from
    `FAN * i + 1` on. Any row that is not a child of a filled node is padding.
    """

    # Each node's centre, and then its radius: −inf if the node is empty.
    balls: Float[Array, "rows d+1"]
    # The nodes from this one on are the single points, in their order.
    first_point: Int32[Array, ""]

    @classmethod
    def of(cls, points: Coordinates, room: int, *, on_points: bool) -> Self:
        """Return the hierarchy of the `points`, in a table with `room` for so many."""
        # Centres `on_points` can stand in for their nodes. Box centres give smaller balls.
        xp, count = namespace(points), len(points[0])
        nodes = *points, xp.broadcast_to(xp.zeros((), points[0].dtype), count)
        table = blank_table(first_point(room) + room + -room % FAN, nodes)
        for level in range(_depth_for(count), 0, -1):
            parents = []
            for start, piece in pieces(nodes):
                children = _in_whole_families(piece)
                table = put(table, _first_node(level) + start, children)
                parents.append(_parents(children, on_points))
            nodes = tuple(xp.concatenate(x) for x in zip(*parents, strict=True))
        built = cls(put(table, 0, nodes), xp.asarray(first_point(count), np.int32))
        # On the device, it need not be sent for each search.
        return built if has_tracers(built) else jax.device_put(built)

    def __len__(self) -> int:
        return len(self.balls)

    @property
    def max_depth(self) -> int:
        """Return the most splits that can lead from node 0 to a single point."""
        return _depth_for(len(self))


def _depth_for(count: int) -> int:
    depth = 1
    while FAN**depth < count:
        depth += 1
    return depth


def _first_node(level: int) -> int:
    return (FAN**level - 1) // (FAN - 1)


def first_point(count: int) -> int:
    """Return the node that holds the first of `count` points."""
    return _first_node(_depth_for(count))


def room_for(count: int) -> int:
    """Return `count` rounded up, so that most paths share a compiled program."""
    if count > _LONG_PATH:
        return 1 << (count - 1).bit_length()
    return max(FAN ** _depth_for(count), _SHORT_PATH)


def _in_whole_families(nodes: Coordinates) -> Coordinates:
    """Return the nodes, padded to a multiple of `FAN` by empty nodes at the last centre."""
    xp, spare = namespace(nodes), -len(nodes[0]) % FAN
    if not spare:
        return nodes
    fills = *(x[-1] for x in nodes[:-1]), -np.inf
    pads = (xp.full(spare, fill, x.dtype) for x, fill in zip(nodes, fills, strict=True))
    return tuple(map(xp.concatenate, zip(nodes, pads, strict=True)))


def _parents(children: Coordinates, on_points: bool) -> Coordinates:
    xp = namespace(children)
    # The transpose is copied, since NumPy is slow along a short axis.
    *parts, radii = (x.reshape(-1, FAN).T.copy() for x in children)
    centre = [x[FAN // 2] if on_points else (x.min(0) + x.max(0)) / 2 for x in parts]
    square = sum((x - c[None]) ** 2 for x, c in zip(parts, centre, strict=True))
    return *(x.copy() for x in centre), (xp.sqrt(square) + radii).max(0)


def in_spatial_order(points: Coordinates) -> Coordinates:
    """Return the points, sorted along a Hilbert curve."""
    xp, bits = namespace(points), min(max(32 // len(points), 1), 20)
    scale = (2**bits - 1) / _extent(points)
    digits = tuple(((x - x.min()) * scale).astype(np.uint32) for x in points)
    index = xp.concatenate([_hilbert_index(piece, bits) for _, piece in pieces(digits)])
    order = xp.argsort(index, stable=False)
    return tuple(x[order] for x in points)


def in_useful_order(points: Coordinates) -> Coordinates:
    """Return the points, sorted only if need be: a sort costs more than all the rest."""
    if has_tracers(points):
        return jax.lax.cond(_nodes_overlap(points), in_spatial_order, lambda x: x, points)
    return in_spatial_order(points) if _nodes_overlap(points) else points


def _nodes_overlap(points: Coordinates) -> Bool[Array, ""]:
    """Return whether the points are out of order, or cover the same ground many times."""
    xp, extent, overlap = namespace(points), _extent(points), 0.0
    for _ in range(1, _depth_for(points[0].size)):
        points = tuple(x[::FAN] for x in points)
        square = sum((xp.diff(x) / extent) ** 2 for x in points)
        overlap = xp.maximum(overlap, xp.sum(xp.sqrt(square) ** len(points)))
    return xp.greater(overlap, _MAX_OVERLAP)


def _extent(points: Coordinates) -> Scalar:
    xp = namespace(points)
    extent = xp.stack([x.max() - x.min() for x in points]).max()
    return xp.where(extent > 0, extent, 1)


def _hilbert_index(digits: Coordinates, bits: int) -> UInt32[Array, " n"]:
    """Return each point's index on a Hilbert curve, by J. Skilling's algorithm."""
    xp = namespace(digits)

    def descend(done: Array, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        axes, index = list(state[0]), state[1]
        place = xp.uint32(bits - 1 - done)
        lower_bits = (1 << place) - 1
        for i in range(len(axes)):
            upper = axes[i] >> place & 1
            index = index << 1 | (index & 1) ^ upper  # This decodes a Gray code.
            reflect = upper * lower_bits
            exchange = (axes[0] ^ axes[i]) & (reflect ^ lower_bits)
            axes[0] = axes[0] ^ (reflect | exchange)
            axes[i] = axes[i] ^ exchange
        return axes, index

    return loop(bits, descend, (list(digits), xp.zeros_like(digits[0])))[1]
