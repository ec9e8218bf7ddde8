"""The signed distance to many triangles, through an octree.

A point is inside if its winding number is positive. That number changes by a triangle's
step where a line crosses the triangle. Each leaf knows it at one reference point, and a
point's own follows from the few triangles that the leaf lists.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree

from .._core.arithmetic import cross, dot, minus, norm
from .._core.compiling import from_bits, take
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Point, Scalar
from .base import AbstractShape, NotExactError
from .intersections import is_embedded
from .octree import Octree, find_leaf
from .shells import edge_numbers

# A reference point too near the surface moves off centre by this many sides of its leaf.
JITTER = np.array([0.2718, -0.3142, 0.1618])
_FLAWS = (
    "The mesh's vertices were changed after it was built. Build it anew.",
    "The mesh is open, so it has no exact volume or area. Close its holes.",
    "The mesh's surfaces cross or touch, so it has no exact volume or area. Merge them "
    "into one, or estimate the volume by sausage_volume, on a track of one point.",
)


class Triangle(eqx.Module):
    """A triangle, stored as its three corners end to end."""

    corners: Float[Array, " 9"]

    def distance(self, x: Point) -> Scalar:
        return norm(_from_nearest(_offsets(self.corners, tuple(x))))


def _offsets(corners: Any, x: Coordinates) -> list[Coordinates]:
    """Return the vector from each corner to `x`."""
    return [tuple(x[i] - corners[3 * k + i] for i in range(3)) for k in range(3)]


def _from_nearest(offsets: list[Coordinates]) -> Coordinates:
    """Return the vector from the nearest point. Only its length has true derivatives."""
    edges = [minus(offsets[k], offsets[(k + 1) % 3]) for k in range(3)]
    normal, best = cross(edges[0], edges[1]), None
    area = dot(normal, normal)
    is_over = area > 1e-12 * dot(edges[0], edges[0]) * dot(edges[1], edges[1])
    for offset, edge in zip(offsets, edges, strict=True):
        is_over &= dot(cross(edge, offset), normal) > 0
        length = jnp.maximum(dot(edge, edge), 1e-30)
        share = detached(jnp.clip(dot(offset, edge) / length, 0, 1))
        gap = tuple(a - share * e for a, e in zip(offset, edge, strict=True))
        best = gap if best is None else _where(dot(gap, gap) < dot(best, best), gap, best)
    height = dot(offsets[0], normal) / jnp.where(is_over, area, 1)
    return _where(is_over, tuple(height * n for n in normal), best)  # pyright: ignore


def _where(condition: Array, x: Coordinates, y: Coordinates) -> Coordinates:
    return tuple(jnp.where(condition, *pair) for pair in zip(x, y, strict=True))


def crossing(offsets: list[Any], move: Any) -> Any:
    """Return 1 if a `move` goes in at a triangle's front, −1 if at its back, or else 0."""
    a, b, c = offsets

    def volume(x: Any, y: Any, z: Any) -> Any:  # It serves both NumPy and JAX.
        return sum(p * q for p, q in zip(x, cross(y, z), strict=True))

    first, second = minus(a, b), minus(b, c)
    # Neighbours find the same number for the edge that they share, up to its sign.
    turns = [volume(move, *pair) > 0 for pair in ((a, b), (b, c), (c, a))]
    before, change = volume(a, first, second), volume(move, first, second)
    is_through = (turns[0] == turns[1]) & (turns[1] == turns[2])
    starts, ends = (
        (is_through & (x > 0)).astype(np.int32) for x in (before, before + change)
    )
    return starts - ends


class Triangles(AbstractShape):
    """A set of triangles within about a unit of the origin."""

    vertices: Float[Array, "n 3"]
    faces: Int32[Array, "faces 3"]
    # For each face, the bits of its corners when the tree was built, and its step.
    rows: Int32[Array, "faces 10"]
    index: Octree
    # For each leaf, twice the winding number at its reference point, plus one if that point
    # is moved by `JITTER`.
    windings: Int32[Array, " leaves"]
    has_cavity: Int32[Array, ""]
    feature: Int32[Array, ""]  # The bits of the feature size.
    count: Int32[Array, ""]  # The number of faces, before padding.
    checksum: Int32[Array, ""]  # A number that tells one mesh from another.

    dim = 3

    def distance(self, x: Point) -> Scalar:
        x = jnp.asarray(x, jnp.result_type(float))
        number, bound, winding = self.search(detached(x))
        corners = [take(self.vertices, i) for i in take(self.faces, number)]
        gap = norm(_from_nearest([minus(tuple(x), tuple(c)) for c in corners]))
        gap -= detached(jnp.maximum(gap - bound, 0))
        # The number is negative where cavities overlap, and in a lobe that is inside out.
        is_inside = jnp.where(self.has_cavity, winding > 0, winding != 0)
        return jnp.where(is_inside, -gap, gap)

    def search(self, x: Point) -> tuple[Array, Scalar, Array]:
        """Return the nearest tested face, a bound for the rest, and the winding number."""
        leaf = find_leaf(self.index, x)
        known = take(self.windings, leaf.number)
        jitter = (known & 1).astype(x.dtype) * leaf.side
        move = minus(tuple(float(a) * jitter for a in JITTER), leaf.offset)

        def compare(k: Array, found: tuple[Array, Scalar, Array]) -> tuple:
            best, least, winding = found
            number = take(self.index.candidates, k)
            row = take(self.rows, number)
            offsets = _offsets(from_bits(row[:9]).astype(x.dtype), tuple(x))
            gap = _from_nearest(offsets)
            best = jnp.where((square := dot(gap, gap)) < least, number, best)
            winding -= crossing(offsets, move) * row[9]
            return best, jnp.minimum(square, least), winding

        first, last = (take(self.index.starts, leaf.number + i) for i in range(2))
        start = jnp.int32(0), jnp.full((), jnp.inf, x.dtype), known >> 1
        number, _, winding = jax.lax.fori_loop(first, last, compare, start)
        return number, leaf.bound(leaf.others), jnp.where(leaf.to_root > 0, 0, winding)

    def support(self, direction: Point) -> Scalar:
        return dot(tuple(self.vertices.T), tuple(direction)).max()

    @property
    def volume(self) -> Scalar:
        """Return the volume within closed surfaces that neither cross nor touch."""
        return dot(*self._corners_and_normals()).sum() / 6

    @property
    def area(self) -> Scalar:
        """Return the area of closed surfaces that neither cross nor touch."""
        return norm(self._corners_and_normals()[1]).sum() / 2

    def _corners_and_normals(self) -> tuple[Coordinates, Coordinates]:
        """Return a corner of each face, and an outward normal of twice its area."""
        vertices, steps = self.vertices, self.rows[:, 9]
        known = detached((vertices, self.faces, steps, self.count, self.is_valid()))
        # The search for crossings is dear, so it waits until it is needed.
        if is_abstract(known):
            index = jax.ShapeDtypeStruct((), jnp.int32)
            flaw = jax.pure_callback(_flaw, index, *known, vmap_method="sequential")
            vertices = eqx.branched_error_if(vertices, flaw >= 0, flaw, _FLAWS)
        elif (flaw := _flaw(*known)) >= 0:
            raise NotExactError(_FLAWS[flaw])
        is_face = jnp.arange(len(steps), dtype=jnp.int32) < self.count
        signs = jnp.where(is_face, steps, 0).astype(vertices.dtype)
        a, b, c = map(tuple, take(vertices, self.faces).transpose(1, 2, 0))
        return a, tuple(signs * x for x in cross(minus(b, a), minus(c, a)))

    def feature_size(self) -> Scalar:
        return from_bits(self.feature).astype(self.vertices.dtype)

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether the vertices are unmoved, since the tree cannot follow them."""
        corners = take(self.vertices, self.faces).reshape(-1, 9).astype(jnp.float32)
        return (corners == from_bits(self.rows[:, :9])).all()


def _flaw(*arrays: Array) -> np.int32:
    """Return the index of a mesh's first flaw in `_FLAWS`, or else −1."""
    vertices, faces, steps, count, is_valid = map(np.asarray, arrays)
    faces, steps = faces[:count], steps[:count]
    edges = edge_numbers(faces)
    if not is_valid:
        return np.int32(0)
    if (np.bincount(edges.ravel())[edges[steps == 0]] == 1).any():
        return np.int32(1)
    is_exact = (abs(steps) == 1).all() and is_embedded(vertices.astype(float), faces)
    return np.int32(-1 if is_exact else 2)


def moves_indexed_vertices(varies: PyTree) -> bool:
    """Return whether these flags on a shape's leaves include the vertices of a mesh."""
    nodes = jax.tree.leaves(varies, lambda x: isinstance(x, Triangles))
    return any(isinstance(x, Triangles) and x.vertices for x in nodes)
