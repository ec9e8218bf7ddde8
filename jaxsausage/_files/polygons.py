"""The splitting of a mesh's polygons into triangles."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._shapes.shells import Faces, Vertices
from .text import File, require


def triangulate(file: File, vertices: Vertices, polygons: Sequence[Sequence[int]]) -> Faces:
    """Return the polygons' triangles, wound as they are. A line or a point has none."""
    sizes = np.array([len(x) for x in polygons], int)
    found = [np.zeros((0, 3), int)]
    for size in np.unique(sizes[sizes > 2]):
        numbers = np.flatnonzero(sizes == size)
        faces = np.array([polygons[i] for i in numbers.tolist()], int)
        fan = np.c_[np.zeros(size - 2, int), 1 : size - 1, 2:size]
        areas = _areas(vertices[faces[:, fan]])
        normals, totals = areas.sum(1), np.linalg.norm(areas, axis=2).sum(1)
        # A fan from the first corner will do, unless one of its triangles is turned over.
        is_fan = (np.vecdot(areas + 1e-9 * normals[:, None], normals[:, None]) >= 0).all(1)
        # The halves of a bow tie may cancel, and a line has no area but rounding's.
        is_fan &= np.linalg.norm(normals, axis=1) >= 1e-6 * totals
        is_fan |= totals <= 1e-6 * (np.ptp(vertices[faces], axis=1) ** 2).sum(1)
        found.append(faces[is_fan][:, fan].reshape(-1, 3))
        for i in np.flatnonzero(~is_fan):
            ears = faces[i, _ears(file, vertices[faces[i]], normals[i])]
            shares, whole = _areas(vertices[ears]) @ normals[i], normals[i] @ normals[i]
            if not abs(abs(shares).sum() - whole) < 1e-4 * whole:
                raise file.error(
                    f"has a polygon that crosses itself, its face {numbers[i] + 1:,}. "
                    "Export the mesh as triangles"
                )
            found.append(np.where(shares[:, None] < 0, ears[:, ::-1], ears))
    return np.concatenate(found)


def _areas(corners: Float[np.ndarray, "*n 3 3"]) -> Float[np.ndarray, "*n 3"]:
    return np.cross(*np.moveaxis(np.diff(corners, axis=-2), -2, 0))


def _ears(file: File, corners: Vertices, normal: np.ndarray) -> Int[np.ndarray, "n 3"]:
    flat = np.delete(corners - corners[0], abs(normal).argmax(), 1)
    flat /= abs(flat).max()
    # Earcut drops corners on a straight side, which would leave cracks. So the sides bend.
    flat += 1e-8 * (flat**2).sum(1, keepdims=True) * [0.5772, 0.7520]
    rings = np.array([len(flat)], np.uint32)
    return require("mapbox_earcut", file).triangulate_float64(flat, rings).reshape(-1, 3)
