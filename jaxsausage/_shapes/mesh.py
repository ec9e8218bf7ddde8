"""A shape made of triangles, which are first repaired and sorted into closed shells."""

import dataclasses
import itertools
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._core.checks import (
    MAX_INPUT_BYTES,
    as_floats,
    located,
    quote,
    require_concrete,
    rows_in,
)
from .._core.compiling import padded, to_bits
from .._core.positions import in_float64
from .._core.printing import call_text
from .._core.status import warn
from .._core.transforms import has_tracers, is_abstract
from .._core.types import Numbers
from .base import EXACT_REACH, Transformed
from .octree import BuildOptions, Level, Octree, Root, end_to_end, subdivide
from .shells import Faces, Vertices, components, distinct_rows, edge_numbers
from .tangles import inside
from .triangles import JITTER, Triangle, Triangles, crossing

_Corners = Float[np.ndarray, "faces 3 3"]
_Levels = Iterator[tuple[int, Level]]
_Steps = Int[np.ndarray, " faces"]

# The margins are uneven, so that no line between cells' centres runs through a vertex.
_MARGINS = np.array([0.01 * math.pi, 0.01 * math.e, 0.01 * math.sqrt(2)])
_EPS = 1e-5  # This exceeds the rounding error of a body of unit size.
_MERGE = 2**-22  # Float32 cannot part vertices this near in a body of unit size.
_SLIVER = 1e-6  # A triangle with a lower ratio of height to length is a line.
_QUANTILE = 1e-3  # This share of a surface's turning may be finer than its feature.


class Mesh(Transformed):
    """The solid that closed triangles bound, or else the triangles themselves, as a sheet.

    Vertices at one place are merged, and triangles with no area are dropped. Closed
    surfaces that cross or touch give their union, and those that nest are bodies and
    cavities in turn. The winding counts only where bodies share edges, to tell an overlap
    from a pocket. If it cannot tell, that warns, as does an open surface. The cost of a
    distance grows as the logarithm of the number of triangles. Build it outside `jit`, and
    pass it in. `max_bytes` and `progress` are as in `Balls`.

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
        if surface.doubt is not None:
            warn(
                "The mesh's inside is ambiguous near "
                f"{quote(np.float32(centre + scale * surface.doubt))}: where bodies share "
                "edges, their overlap looks like an empty pocket. Volumes may be too "
                "small. Wind all faces outwards, or give each body its own vertices.",
                UserWarning,
                depth=3,
            )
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
    levels, windings = subdivide(parts, root, reach, options, small=2 * reach), []
    index = Octree.of(root, _wound(root, levels, corners, surface.steps, windings))
    checksum = zlib.crc32(corners.data) >> 1
    numbers = surface.has_cavity, to_bits(feature), len(corners), checksum
    integers = [jnp.asarray(np.int32(x)) for x in numbers]
    points = jnp.asarray(vertices.astype(jnp.result_type(float)))
    rows = padded(np.c_[to_bits(corners.reshape(-1, 9)), surface.steps])
    tables = padded(surface.faces), rows, index, end_to_end(windings)
    return Triangles(points, *tables, *integers)


def _wound(
    root: Root, levels: _Levels, corners: _Corners, steps: _Steps, found: list[np.ndarray]
) -> _Levels:
    """Yield the `levels`, and put their `Triangles.windings` in `found` as they pass.

    A cell's number follows from its parent's, in float64.
    """
    middles = corners.mean(1, float)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(1) + _EPS

    def rises(level: Level, chosen: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the change as the `chosen` cells' centres make equally long `moves`."""
        owners, parts = (
            x[np.repeat(chosen, level.sizes)] for x in (level.owners, level.parts)
        )
        gaps = (level.centres + moves / 2).take(owners, 0) - middles.take(parts, 0)
        reach = radii[parts] + math.hypot(*moves[0]) / 2
        near = np.flatnonzero(np.einsum("ij,ij->i", gaps, gaps) < reach**2)
        owners, parts = owners[near], parts[near]
        offsets = (level.centres[owners, None] - corners[parts]).transpose(1, 2, 0).copy()
        signs = crossing(list(offsets), moves[owners].T.copy())
        return np.bincount(owners, signs * steps[parts], len(chosen)).astype(np.int32)

    split = [[root.corner[None], np.zeros(1), np.zeros(1, np.int32)]]
    for depth, runs in itertools.groupby(levels, lambda x: x[0]):
        above, split = [np.concatenate(x) for x in zip(*split, strict=True)], []
        side, seen = root.side / 2**depth, 0
        for _, level in runs:
            cells = np.arange(seen, seen := seen + len(level.sizes))
            centres, nearest, known = (x[cells // 8] for x in above)
            moves, is_leaf = centres - level.centres, ~level.is_split
            may_cross = nearest + level.nearest <= side * math.sqrt(3) / 2 + _EPS
            known = known - rises(level, may_cross, moves)
            jittered = is_leaf & (level.nearest < 1e-3 * side + _EPS / 4)
            moved = rises(level, jittered, np.broadcast_to(side * JITTER, moves.shape))
            found.append((2 * (known + moved) + jittered)[is_leaf])
            split.append([x[~is_leaf] for x in (level.centres, level.nearest, known)])
            yield depth, level


class _Surface(NamedTuple):
    """The distinct triangles of a mesh that have an area."""

    faces: Faces
    steps: _Steps  # The rise of the winding number behind each face.
    has_cavity: bool
    open_edges: int  # How many edges end a sheet.
    doubt: Float[np.ndarray, " 3"] | None  # A point that may be inside or outside.

    @classmethod
    def of(cls, vertices: Vertices, given: Faces) -> Self:
        """Return the surface, for `vertices` of about unit size."""
        joined, copies, turns, places = _joined(given, _merged(vertices))
        firsts, groups = distinct_rows(places[joined])
        faces = places[joined[firsts]]
        heights, lengths = _heights(vertices[faces])
        is_wide = heights > _SLIVER * lengths
        if not is_wide.any():
            raise ValueError("faces holds no triangle with an area. Pass at least one.")
        found = inside(vertices[places], joined, copies, turns)
        steps = np.bincount(groups, found.steps).astype(int)
        # A sliver is spurious, unless it closes a crack.
        bounding = np.bincount(groups, found.is_bounding) > 0
        kept = is_wide | bounding & (heights > 1e-14)
        uses = np.bincount(edge_numbers(faces[is_wide & ~bounding]).ravel())
        open_edges = int((uses % 2).sum()) or len(uses)
        return cls(faces[kept], steps[kept], found.has_cavity, open_edges, found.doubt)

    def feature_size(self, vertices: Vertices) -> float:
        """Return the least radius of curvature, or less to keep few faces within reach."""
        corners, edges = vertices[self.faces], edge_numbers(self.faces).ravel()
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


def _joined(faces: Faces, places: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return distinct sorted faces, their copies and turns, and their vertices' places.

    A surface that its own indices close is kept apart from any other that it touches.
    """
    groups = distinct_rows(np.sort(places[faces], 1))[1]
    # If every face is repeated, as in a two-sided mesh, the repeats are no further bodies.
    faces = faces[np.argsort(groups, kind="stable")[:: np.gcd.reduce(np.bincount(groups))]]
    is_flat = (np.diff(np.sort(places[faces], 1)) == 0).any(1)
    distinct = faces[distinct_rows(np.sort(faces, 1))[0]]
    edges, own = edge_numbers(distinct), np.arange(len(places))
    own[distinct[(np.bincount(edges.ravel())[edges] % 2).any(1)]] = own[faces[is_flat]] = -1
    named, names = distinct_rows(np.c_[own, places])
    faces = names[faces[~is_flat]]
    turns, faces = np.sign(faces - np.roll(faces, 1, 1)).sum(1), np.sort(faces, 1)
    firsts, groups = distinct_rows(faces)
    turns = np.bincount(groups, turns).astype(int)
    return faces[firsts], np.bincount(groups), turns, places[named]


def _merged(vertices: Vertices) -> Int[np.ndarray, " n"]:
    """Return for each vertex the index that stands for all those at its place."""
    from scipy.spatial import KDTree

    firsts, groups = distinct_rows(np.rint(vertices * (4 / _MERGE)))
    pairs = KDTree(vertices[firsts]).query_pairs(_MERGE, output_type="ndarray")
    clusters = components(pairs[:, 0], pairs[:, 1], len(firsts))
    return firsts[np.unique(clusters, return_index=True)[1]][clusters][groups]
