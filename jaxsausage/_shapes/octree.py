"""An octree over many parts.

Each leaf lists the few parts that can be nearest to a point in it, among those within
reach. It also keeps a lower bound on the distance to all the others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.bits import from_bits, padded, to_bits
from .._core.compiling import take
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Point, Scalar
from .._core.vectors import norm
from .base import EXACT_REACH, AbstractShape
from .stacks import arrays, count, each
from .subdivision import CANDIDATES, FEW, Allowance, Level, Root, subdivide


class Octree(eqx.Module):
    """An octree over a stack of parts.

    Its floats are stored as their bits, so that no optimiser or derivative sees them.

    Attributes:
        children: For each node its first child, or for a leaf −1 minus its number.
        starts: Where each leaf's list begins in `candidates`, and where the last one ends.
        candidates: The lists, end to end. Reading past one's end does no harm.
        clearances: The distance from each leaf's centre to the parts it does not list.
        frame: The root's lowest corner, then its side.
        built_for: The parts' leaves when the tree was built.
        depth: The number of levels under the root.
        width: The length of the longest list.
    """

    children: Int[Array, " nodes"]
    starts: Int[Array, " leaves"]
    candidates: Int[Array, " entries"]
    clearances: Int[Array, " leaves"]
    frame: Int[Array, " d+1"]
    built_for: list[Int[Array, "parts ..."]]
    depth: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, root: Root, levels: list[Level], built_for: Sequence[Array] = ()) -> Self:
        children, leaves, nodes, leaf_count = [], [], 0, 0
        for level in levels:
            split, nodes = level.is_split, nodes + len(level.sizes)
            first_child = nodes + 2 ** len(root.corner) * (np.cumsum(split) - 1)
            children.append(np.where(split, first_child, -leaf_count - np.cumsum(~split)))
            leaves.append(level.where(~split))
            leaf_count += len(leaves[-1].sizes)
        sizes = np.concatenate([level.sizes for level in leaves])
        clearances = np.concatenate([level.clearances for level in leaves])
        return cls(
            children=padded(np.concatenate(children)),
            starts=padded(np.pad(np.cumsum(sizes), (1, 0))),
            candidates=padded(np.concatenate([level.parts for level in leaves])),
            clearances=padded(to_bits(clearances)),
            frame=jnp.asarray(to_bits([*root.corner, root.side])),
            built_for=[jnp.asarray(to_bits(x)) for x in built_for],
            depth=len(leaves) - 1,
            width=max(int(sizes.max()), CANDIDATES),
        )

    def __repr__(self) -> str:
        return f"Octree(depth={self.depth}, width={self.width})"


def build_octree(parts: AbstractShape, allowance: Allowance) -> Octree | None:
    """The tree for a stack of convex parts, if they are many and their values are known."""
    if count(parts) <= FEW or not parts.is_convex or is_abstract(parts):
        return None
    allowance.check_parts(count(parts))
    parts = detached(parts)
    with jax.ensure_compile_time_eval():
        low, high, feature = jax.device_get(_extent(parts))
        reach = np.float32(EXACT_REACH * feature)
        corner = (low - reach).astype(np.float32)
        side = np.float32(1.001 * (high + reach - corner).max())
        root = Root(corner.astype(float), float(side))
        return Octree.of(
            root, subdivide(parts, root, float(reach), allowance), arrays(parts)
        )


@eqx.filter_jit
def _extent(parts: AbstractShape) -> tuple[Point, Point, Scalar]:
    (low, high), feature = each(lambda part: (part.bounds(), part.feature_size()), parts)
    return low.min(axis=0), high.max(axis=0), feature.min()


class Leaf(NamedTuple):
    """What the tree knows about a point.

    Attributes:
        point: The nearest point of the root, to which the rest applies.
        to_root: The distance to that point.
        candidate: The number of the leaf's k-th part, for k below `width`.
        others: A lower bound on the distance to the parts that it does not list.
        number: The leaf's own.
        offset: From the leaf's centre to `point`.
        side: The leaf's.
    """

    point: Point
    to_root: Scalar
    candidate: Callable[[Array], Array]
    width: int
    others: Scalar
    number: Array
    offset: Coordinates
    side: Scalar

    def bound(self, listed: Scalar) -> Scalar:
        """On the distance to the parts not tested, if `point` is `listed` from the rest."""
        # The root is convex, so |x − y|² ≥ |x − p|² + |p − y|² for its nearest point p.
        from_outside = norm((self.to_root, jnp.minimum(listed, self.others)))
        return jnp.where(self.to_root > 0, from_outside, self.others)


def find_leaf(index: Octree, x: Point) -> Leaf:
    *corner, side = from_bits(index.frame).astype(x.dtype)
    inside = tuple(jnp.clip(c, low, low + side) for c, low in zip(x, corner, strict=True))
    unit = tuple((c - low) / side for c, low in zip(inside, corner, strict=True))
    leaf, offset, size = _descend(index, unit)
    start = take(index.starts, leaf)
    others = from_bits(take(index.clearances, leaf)).astype(x.dtype) - side * norm(offset)
    return Leaf(
        point=jnp.stack(inside),
        to_root=norm(tuple(c - i for c, i in zip(x, inside, strict=True))),
        candidate=lambda k: take(index.candidates, start + k),
        width=index.width,
        others=jnp.maximum(others, 0),
        number=leaf,
        offset=tuple(side * c for c in offset),
        side=side * size,
    )


def _descend(index: Octree, unit: Coordinates) -> tuple[Array, Coordinates, Scalar]:
    """The leaf at a point of the unit cube, the way from its centre, and its side."""
    cells = 2**index.depth
    digits = [jnp.clip((u * cells).astype(jnp.int32), 0, cells - 1) for u in unit]

    def step(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, size = state
        shift = index.depth - 1 - level.astype(jnp.int32)
        octant = sum(((c >> shift) & 1) << axis for axis, c in enumerate(digits))
        child = take(index.children, entry + octant)
        return jnp.where(entry < 0, entry, child), jnp.where(entry < 0, size, size / 2)

    root = index.children[0], jnp.ones_like(unit[0])
    entry, size = jax.lax.fori_loop(0, index.depth, step, root)
    corners = [jnp.floor(c.astype(size.dtype) / (size * cells)) for c in digits]
    offset = tuple(u - (c + 0.5) * size for u, c in zip(unit, corners, strict=True))
    return -1 - entry, offset, size
