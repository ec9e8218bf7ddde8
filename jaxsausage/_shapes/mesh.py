"""A shape made of triangles, which are first repaired and sorted into closed shells."""

import dataclasses
import math
import zlib
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import MAX_INPUT_BYTES, as_floats, located, require_concrete, rows_in
from .._core.compiling import padded, to_bits
from .._core.positions import in_float64
from .._core.printing import call_text
from .._core.status import warn
from .._core.transforms import has_tracers, is_abstract
from .._core.types import Numbers
from .base import EXACT_REACH, Transformed
from .octree import BuildOptions, Level, Octree, Root, subdivide
from .triangles import JITTER, Triangle, Triangles, crosses

_Corners = Float[np.ndarray, "faces 3 3"]
_Tags = Int[np.ndarray, " faces"]
_Vertices = Float[np.ndarray, "n 3"]
_Faces = Int[np.ndarray, "faces 3"]

# The margins are uneven, so that no line between cells' centres runs through a vertex.
_MARGINS = np.array([0.01 * math.pi, 0.01 * math.e, 0.01 * math.sqrt(2)])
_EPS = 1e-5  # This exceeds the rounding error of a body of unit size.
_MERGE = 2**-22  # Float32 cannot part vertices this near in a body of unit size.
_SLIVER = 1e-6  # A triangle with a lower ratio of height to length is a line.
_QUANTILE = 1e-3  # This share of a surface's turning may be finer than its feature.


class Mesh(Transformed):
    """The solid that closed triangles bound, or else the triangles themselves, as a sheet.

    Winding is ignored, vertices at one place are merged, and triangles with no area are
    dropped. Closed surfaces that overlap give their union, and one wholly inside another
    is a cavity. An open surface warns. The cost of a distance grows as the logarithm of the
    number of triangles. Build it outside `jit`, and pass it in. `max_bytes` and `progress`
    are as in `Balls`.

    Attributes:
        is_closed: Whether no part of it is a sheet.

    Args:
        vertices: One point to a row, `(n, 3)`.
        faces: One triangle to a row, `(m, 3)`, as indices of `vertices` from zero.
    """

    is_closed: bool = eqx.field(static=True)

    def __init__(
        self,
        vertices: Numbers,
        faces: Any,
        *,
        max_bytes: float = MAX_INPUT_BYTES,
        progress: bool | None = None,
    ):
        if is_abstract(vertices, faces):
            require_concrete("Mesh", "Build it outside, and use scaled.", vertices, faces)
        options = BuildOptions("Mesh", max_bytes, progress)
        options.check_parts(max(rows_in(faces), rows_in(vertices) // 3))
        given = as_floats("vertices", vertices)
        if given.shape[1:] != (3,):
            raise ValueError(
                f"vertices has shape {given.shape}. Pass one point to a row, (n, 3)."
            )
        points, faces = in_float64(vertices), _as_faces(faces, len(given))
        used, faces = np.unique(faces, return_inverse=True)
        points = points[used]
        low, high = points.min(0), points.max(0)
        # A unit body keeps its products within the range of a float.
        centre, scale = (low + high) / 2, 2.0 ** np.frexp((high - low).max() / 2)[1]
        points = (points - centre) / scale
        surface = _Surface.of(points, faces.reshape(-1, 3))
        self.is_closed = not surface.open_edges
        if not self.is_closed:
            warn(
                f"The mesh is open, at {surface.open_edges:,} edges. So each open part is "
                "a sheet, with no inside. If it was meant as a solid, close its holes.",
                UserWarning,
                depth=3,
            )
        kept, faces = np.unique(surface.faces, return_inverse=True)
        with jax.ensure_compile_time_eval():
            rows = np.asarray(padded(kept))
            body = _build(points[rows], surface._replace(faces=faces), options)
        if has_tracers(given):
            motion = (given - jax.lax.stop_gradient(given))[used[rows]] / float(scale)
            body = dataclasses.replace(body, vertices=body.vertices + motion)
        self.place(body, scale, "The middle of vertices", centre)

    def __repr__(self) -> str:
        faces, bounds = self.shape.count, self.bounds()  # pyright: ignore
        return call_text("Mesh", faces=faces, is_closed=self.is_closed, bounds=bounds)


def _as_faces(faces: Any, vertices: int) -> Int[np.ndarray, "m 3"]:
    shape = as_floats("faces", faces).shape
    if shape[1:] != (3,) or not shape[0]:
        raise ValueError(
            f"faces has shape {shape}. Pass one triangle to a row, (m, 3), and split any "
            "other polygon."
        )
    array = np.asarray(faces)
    if (faulty := (array < 0) | (array >= vertices) | (array % 1 != 0)).any():
        raise ValueError(
            f"faces names no vertex{located(faulty)}, where it has {array[faulty][0]}. "
            f"Pass whole numbers from 0 to {vertices - 1}."
        )
    return array.astype(np.int64)


def _build(vertices: np.ndarray, surface: "_Surface", options: BuildOptions) -> Triangles:
    feature = surface.feature_size(vertices)
    corners = vertices.astype(jnp.result_type(float)).astype(np.float32)[surface.faces]
    reach, ends = EXACT_REACH * feature, (vertices.min(0), vertices.max(0))
    low = (ends[0] - reach - _MARGINS).astype(np.float32).astype(float)
    root = Root(low, float(np.float32(1.01 * (ends[1] + reach - low).max())))
    parts = Triangle(jnp.asarray(corners.reshape(-1, 9)))
    levels = subdivide(parts, root, reach, options, small=2 * reach)
    index, numbers = Octree.of(root, levels), (len(corners), zlib.crc32(corners.data) >> 1)
    integers = [jnp.asarray(np.int32(x)) for x in (to_bits(feature), *numbers)]
    points = jnp.asarray(vertices.astype(jnp.result_type(float)))

    def tagged(tags: _Tags) -> Triangles:
        rows = padded(np.c_[to_bits(corners.reshape(-1, 9)), tags])
        states = padded(_states(root, levels, corners.astype(float), tags))
        return Triangles(points, padded(surface.faces), rows, index, states, *integers)

    random = np.random.default_rng(0).integers(1, 2**30, surface.shells.max() + 1)
    body = tagged(tags := np.where(surface.shells, random[surface.shells], 0))
    if len(np.unique(tags[tags > 0])) > 1:
        hollowed = _with_cavities(body, corners, tags)
        body = tagged(hollowed) if (hollowed != tags).any() else body
    return body


def _states(root: Root, levels: list[Level], corners: _Corners, tags: _Tags) -> np.ndarray:
    """Return `Triangles.states`, found from each cell's parent in float64."""

    def changes(level: Level, chosen: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the change of state as the `chosen` cells' centres make their `moves`."""
        result, numbers = np.zeros(len(chosen), np.int64), np.flatnonzero(chosen)
        for cells, batch in level.where(chosen).batches() if tags.any() else ():
            owners = numbers[cells][batch.owners]
            offsets = level.centres[owners][:, None] - corners[batch.parts]
            offsets = np.ascontiguousarray(offsets.transpose(1, 2, 0))
            crossed = crosses(list(offsets), moves[owners].T.copy())
            np.bitwise_xor.at(result, owners[crossed], tags[batch.parts[crossed]])
        return result

    found, centres, nearest, states = [], root.corner[None], np.zeros(1), np.zeros(1, int)
    for depth, level in enumerate(levels):
        side, moves = root.side / 2**depth, centres - level.centres
        may_cross = nearest + level.nearest <= side * math.sqrt(3) / 2 + _EPS
        states = states ^ changes(level, may_cross, moves)
        jittered = ~level.is_split & (level.nearest < 1e-3 * side + _EPS / 4)
        moved = changes(level, jittered, np.broadcast_to(side * JITTER, moves.shape))
        found.append((2 * (states ^ moved) + jittered)[~level.is_split])
        parents = level.centres, level.nearest, states
        centres, nearest, states = (np.repeat(x[level.is_split], 8, 0) for x in parents)
    return np.concatenate(found)


def _with_cavities(body: Triangles, corners: _Corners, tags: _Tags) -> _Tags:
    """Return tags in which a shell that crosses no other cancels the state around it."""
    order = np.lexsort([-corners[..., 0].max(1), tags])
    own, firsts, shells = np.unique(tags[order], return_index=True, return_inverse=True)
    corners, tips = corners[order], corners[order[firsts]]
    beyond = tips[np.arange(len(own)), tips[..., 0].argmax(1)] + [_EPS, 0, 0]
    points = np.concatenate([corners, corners.mean(1, keepdims=True)], 1).reshape(-1, 3)
    points = np.r_[beyond, points].astype(jnp.result_type(float))
    around, on = np.split(np.asarray(_states_at(body, points)), [len(own)])
    change = on.reshape(-1, 4) ^ around[shells, None]
    crossing = np.bincount(shells, ((change != 0) & (change != own[shells, None])).any(1))
    is_cavity = (own > 0) & (around > 0) & (crossing == 0)
    return np.where(is_cavity, around, own)[np.searchsorted(own, tags)]


@eqx.filter_jit
def _states_at(body: Triangles, points: np.ndarray) -> Array:
    size = min(1024, len(points))
    return jax.lax.map(lambda x: body.search(x)[2], points, batch_size=size)


class _Surface(NamedTuple):
    """The distinct triangles of a mesh that have an area."""

    faces: _Faces
    # The number of the closed surface that each face is in, or 0 for none.
    shells: Int[np.ndarray, " faces"]
    open_edges: int  # How many edges end a sheet.

    @classmethod
    def of(cls, vertices: _Vertices, faces: _Faces) -> Self:
        """Return the surface, for `vertices` of about unit size. Winding is ignored."""
        faces = np.sort(_merged(vertices)[faces], 1)
        faces = faces[(np.diff(faces) > 0).all(1)]
        firsts, groups = _distinct_rows(faces)
        faces, is_odd = faces[firsts], np.bincount(groups) % 2 == 1
        heights, lengths = _heights(vertices[faces])
        is_wide = heights > _SLIVER * lengths
        if not is_wide.any():
            raise ValueError("faces holds no triangle with an area. Pass at least one.")
        edges = _edge_numbers(faces)
        shells = _components(np.arange(edges.size) // 3, len(faces) + edges.ravel())
        shells = shells[: len(faces)]
        # A repeated face may be an error, or the wall between two solids. A sliver may be
        # spurious, or close a crack. The first reading that closes a shell is taken.
        bounding, is_closed = np.zeros_like(is_wide), np.zeros(shells.max() + 1, bool)
        for counted in (is_wide, np.ones_like(is_wide), is_odd & is_wide, is_odd):
            ends = _boundary(edges, counted).any(1)
            closes = np.bincount(shells, counted, len(is_closed)) > 0
            closes &= (np.bincount(shells, ends, len(is_closed)) == 0) & ~is_closed
            bounding |= counted & closes[shells]
            is_closed |= closes
        open_edges = _boundary(edges, is_wide & ~is_closed[shells])
        kept = is_wide | bounding & (heights > 1e-14)
        numbers = np.where(bounding, shells + 1, 0)
        return cls(faces[kept], numbers[kept], len(np.unique(edges[open_edges])))

    def feature_size(self, vertices: _Vertices) -> float:
        """Return the least radius of curvature, or less to keep few faces within reach."""
        corners, edges = vertices[self.faces], _edge_numbers(self.faces).ravel()
        along = (np.roll(corners, -1, 1) - corners).reshape(-1, 3)
        offsets = (np.roll(corners, -2, 1) - corners).reshape(-1, 3)
        lengths = np.linalg.norm(along, axis=1)
        offsets -= along * (np.vecdot(offsets, along) / lengths**2)[:, None]
        heights = np.linalg.norm(offsets, axis=1)
        # Pair the first and last triangles at each edge, so a sheet's rim turns by π.
        order = np.argsort(edges, kind="stable")
        firsts = np.flatnonzero(np.diff(edges[order], prepend=-1))
        a, b = order[firsts], order[np.roll(firsts, -1) - 1]
        cosines = -np.vecdot(offsets[a], offsets[b]) / (heights[a] * heights[b])
        turns = np.arccos(np.clip(cosines, -1, 1)) + 1e-12
        radii, weights = (heights[a] + heights[b]) / (2 * turns), turns * lengths[a]
        finest = np.quantile(radii, _QUANTILE, weights=weights, method="inverted_cdf")
        return float(min(finest, np.median(heights.reshape(-1, 3).min(1)) / 6))


def _heights(corners: _Corners) -> tuple[np.ndarray, np.ndarray]:
    """Return each triangle's least height, and its longest side."""
    sides = np.roll(corners, 1, 1) - corners
    lengths = np.linalg.norm(sides, axis=2).max(1, initial=0)
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / lengths, lengths


def _merged(vertices: _Vertices) -> Int[np.ndarray, " n"]:
    """Return for each vertex the index that stands for all those at its place."""
    from scipy.spatial import KDTree

    firsts, groups = _distinct_rows(np.rint(vertices * (4 / _MERGE)))
    pairs = KDTree(vertices[firsts]).query_pairs(_MERGE, output_type="ndarray")
    clusters = _components(pairs[:, 0], pairs[:, 1], len(firsts))
    return firsts[np.unique(clusters, return_index=True)[1]][clusters][groups]


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row is first found, and each row's group."""
    order, groups = np.lexsort(rows.T), np.empty(len(rows), np.int64)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(1)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def _edge_numbers(faces: _Faces) -> _Faces:
    """Return the edges' indices. Edge i of a face runs from its corner i to the next."""
    ends = np.sort([faces, np.roll(faces, -1, 1)], 0).astype(np.int64)
    return np.unique(ends[0] << 32 | ends[1], return_inverse=True)[1].reshape(-1, 3)


def _boundary(edges: _Faces, counted: Bool[np.ndarray, " faces"]) -> np.ndarray:
    """Return whether an odd number of `counted` faces meet at each edge of each face."""
    return np.bincount(edges[counted].ravel(), minlength=edges.max() + 1)[edges] % 2 == 1


def _components(a: np.ndarray, b: np.ndarray, size: int | None = None) -> np.ndarray:
    """Return each node's connected component, in the graph with links from `a` to `b`."""
    from scipy.sparse import coo_array, csgraph

    size = size or b.max() + 1
    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(size, size))
    return csgraph.connected_components(links, directed=False)[1]
