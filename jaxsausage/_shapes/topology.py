"""Mending a soup of triangles, and finding its closed shells, in NumPy."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

_Vertices = Float[np.ndarray, "n 3"]
_Faces = Int[np.ndarray, "faces 3"]

_SAME = 2**-22  # Vertices this near, beside the body's size, are one in float32.
_SLIVER = 1e-6  # A triangle this low, beside its length, is a line.
_OVERLOOKED = 1e-3  # The share of a surface's turning that may be finer than its feature.


class Surface(NamedTuple):
    """Distinct triangles with an area.

    Attributes:
        shells: For each, the number of the closed surface that it bounds, or 0 for none.
        open_edges: How many edges end a sheet.
    """

    faces: _Faces
    shells: Int[np.ndarray, " faces"]
    open_edges: int

    @classmethod
    def of(cls, vertices: _Vertices, faces: _Faces) -> Self:
        """For `vertices` of about unit size. Winding is ignored."""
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
        # A repeated face may be a slip, or the wall between two solids. A sliver may be
        # litter, or close a crack. The first reading that closes a shell is taken.
        bounding, is_closed = np.zeros_like(is_wide), np.zeros(shells.max() + 1, bool)
        for counted in (is_wide, np.ones_like(is_wide), is_odd & is_wide, is_odd):
            ends = _ends(edges, counted).any(1)
            closes = np.bincount(shells, counted, len(is_closed)) > 0
            closes &= (np.bincount(shells, ends, len(is_closed)) == 0) & ~is_closed
            bounding |= counted & closes[shells]
            is_closed |= closes
        open_edges = _ends(edges, is_wide & ~is_closed[shells])
        kept = is_wide | bounding & (heights > 1e-14)
        numbers = np.where(bounding, shells + 1, 0)
        return cls(faces[kept], numbers[kept], len(np.unique(edges[open_edges])))

    def feature_size(self, vertices: _Vertices) -> float:
        """The least radius of curvature, or less, to keep few triangles within reach."""
        corners, edges = vertices[self.faces], _edge_numbers(self.faces).ravel()
        along = (np.roll(corners, -1, 1) - corners).reshape(-1, 3)
        arms = (np.roll(corners, -2, 1) - corners).reshape(-1, 3)
        lengths = np.linalg.norm(along, axis=1)
        arms -= along * (np.vecdot(arms, along) / lengths**2)[:, None]
        heights = np.linalg.norm(arms, axis=1)
        # The first and last triangles at each edge. A sheet's rim turns right round.
        order = np.argsort(edges, kind="stable")
        firsts = np.flatnonzero(np.diff(edges[order], prepend=-1))
        a, b = order[firsts], order[np.roll(firsts, -1) - 1]
        cosines = -np.vecdot(arms[a], arms[b]) / (heights[a] * heights[b])
        turns = np.arccos(np.clip(cosines, -1, 1)) + 1e-12
        radii, weights = (heights[a] + heights[b]) / (2 * turns), turns * lengths[a]
        finest = np.quantile(radii, _OVERLOOKED, weights=weights, method="inverted_cdf")
        return float(min(finest, np.median(heights.reshape(-1, 3).min(1)) / 6))


def _heights(corners: Float[np.ndarray, "faces 3 3"]) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's least height, and its longest side."""
    sides = np.roll(corners, 1, 1) - corners
    lengths = np.linalg.norm(sides, axis=2).max(1, initial=0)
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / lengths, lengths


def _merged(vertices: _Vertices) -> Int[np.ndarray, " n"]:
    """For each vertex, the one that stands for all those at its place."""
    from scipy.spatial import KDTree

    firsts, groups = _distinct_rows(np.rint(vertices * (4 / _SAME)))
    pairs = KDTree(vertices[firsts]).query_pairs(_SAME, output_type="ndarray")
    clusters = _components(pairs[:, 0], pairs[:, 1], len(firsts))
    return firsts[np.unique(clusters, return_index=True)[1]][clusters][groups]


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row is first found, and each row's place among those."""
    order, groups = np.lexsort(rows.T), np.empty(len(rows), np.int64)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(1)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def _edge_numbers(faces: _Faces) -> _Faces:
    """Edge i of a face runs from its corner i to the next."""
    ends = np.sort([faces, np.roll(faces, -1, 1)], 0).astype(np.int64)
    return np.unique(ends[0] << 32 | ends[1], return_inverse=True)[1].reshape(-1, 3)


def _ends(
    edges: _Faces, counted: Bool[np.ndarray, " faces"]
) -> Bool[np.ndarray, "faces 3"]:
    """The edges at which an odd number of the `counted` faces meet."""
    return np.bincount(edges[counted].ravel(), minlength=edges.max() + 1)[edges] % 2 == 1


def _components(a: np.ndarray, b: np.ndarray, size: int | None = None) -> np.ndarray:
    """Of the graph with the links from `a` to `b`."""
    from scipy.sparse import coo_array, csgraph

    size = size or b.max() + 1
    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(size, size))
    return csgraph.connected_components(links, directed=False)[1]
