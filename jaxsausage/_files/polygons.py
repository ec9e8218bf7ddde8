"""The splitting of a mesh's polygons into triangles."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._shapes.shells import Faces, Vertices
from .text import File, require


def triangulate(file: File, vertices: Vertices, polygons: Sequence[Sequence[int]]) -> Faces:
    """Return the polygons' triangles. A face of one or two corners has none."""
    sizes = np.array([len(x) for x in polygons], int)
    found = [np.zeros((0, 3), int)]
    for size in np.unique(sizes[sizes > 2]):
        numbers = np.flatnonzero(sizes == size)
        faces = np.array([polygons[i] for i in numbers.tolist()], int)
        fan = np.c_[np.zeros(size - 2, int), 1 : size - 1, 2:size]
        areas = _areas(vertices[faces[:, fan]])
        normals = areas.sum(1, keepdims=True)
        # A fan from the first corner will do, unless one of its triangles is turned over.
        is_fan = (np.vecdot(areas + 1e-9 * normals, normals) >= 0).all(1)
        found.append(faces[is_fan][:, fan].reshape(-1, 3))
        for i in np.flatnonzero(~is_fan):
            ears = faces[i, _ears(file, vertices[faces[i]], normals[i, 0])]
            area = abs(_areas(vertices[ears]) @ normals[i, 0]).sum()
            if not np.isclose(area, (normals[i] ** 2).sum(), rtol=1e-4, atol=0):
                raise file.error(
                    f"has a polygon that crosses itself, its face {numbers[i] + 1:,}. "
                    "Export the mesh as triangles"
                )
            found.append(ears)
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
