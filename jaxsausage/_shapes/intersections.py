"""The search for boxes that overlap, and for triangles that meet."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .shells import Faces, Vertices, components, edge_numbers

Corners = Float[np.ndarray, "faces 3 3"]
Boxes = Float[np.ndarray, "boxes 2 3"]  # The lowest corner comes first.
Indices = Int[np.ndarray, " n"]

GAP = 4e-6  # Nearer surfaces touch, in a body of unit size.
TRIM = 0.01  # Faces shrink by this share, so that a touch along an edge does not count.
_PAIRS = 2**14  # So many pairs go in one NumPy pass.


def trimmed(corners: Corners) -> Corners:
    return corners + TRIM * (corners.mean(1, keepdims=True) - corners)


def normals_and_heights(corners: Corners) -> tuple[np.ndarray, np.ndarray]:
    """Return each triangle's unit normal, and its least height."""
    sides = np.roll(corners, 1, 1) - corners
    normals = np.cross(sides[:, 0], sides[:, 1])
    areas = np.linalg.norm(normals, axis=1) + 1e-300
    return normals / areas[:, None], areas / np.linalg.norm(sides, axis=2).max(1)


def is_embedded(vertices: Vertices, faces: Faces) -> bool:
    """Return whether the faces meet only as neighbours on one surface do."""
    edges, corners = edge_numbers(faces).ravel(), vertices[faces]
    if np.bincount(edges).max() > 2:
        return False
    shells = components(np.arange(len(edges)) // 3, len(faces) + edges, 4 * len(faces))
    # Rounding may fold a sliver over its neighbours, to no effect.
    kept = np.flatnonzero(normals_and_heights(corners)[1] > GAP / 16)
    boxes, shrunk = boxes_of(corners[kept]), trimmed(corners)
    for i, j in overlaps(boxes + [[-GAP], [GAP]], boxes):
        i, j = kept[i[i < j]], kept[j[i < j]]
        is_apart = shells[i] != shells[j]
        is_next = (faces[i, None] == faces[j, :, None]).any((1, 2)) & ~is_apart
        a, b = (np.where(is_next[:, None, None], shrunk[x], corners[x]) for x in (i, j))
        if meet(a, b, GAP * is_apart[:, None]).any():
            return False
    return True


def meet(
    a: Corners, b: Corners, slack: np.ndarray | float = 0.0
) -> Bool[np.ndarray, " faces"]:
    """Return whether the triangles of each pair meet, by the separating axis theorem."""
    u, v = (np.roll(x, 1, 1) - x for x in (a, b))
    u, v = (np.concatenate([x, np.cross(x[:, :1], x[:, 1:2])], 1) for x in (u, v))
    # The axes are the normals, and the products of one's sides and normal with the other's.
    products = np.cross(u[:, :, None], v[:, None]).reshape(-1, 16, 3)
    axes = np.concatenate([u[:, 3:], v[:, 3:], products], 1)
    p, q = (x @ axes.mT for x in (a - a[:, :1], b - a[:, :1]))
    gaps = np.maximum(p.min(1) - q.max(1), q.min(1) - p.max(1))
    return (gaps <= slack * np.sqrt(np.vecdot(axes, axes))).all(1)


def boxes_of(corners: Corners) -> Boxes:
    return np.stack([corners.min(1), corners.max(1)], 1)


def overlaps(queries: Boxes, boxes: Boxes) -> Iterator[tuple[Indices, Indices]]:
    """Yield batches of the queries and boxes that overlap, through a k-d tree."""
    depth = (len(boxes) - 1).bit_length()
    boxes = np.pad(
        boxes, [(0, 2**depth - len(boxes)), (0, 0), (0, 0)], constant_values=np.nan
    )
    order, centres, levels = np.arange(2**depth), boxes.mean(1), []
    for level in range(depth + 1):
        nodes = order.reshape(2**level, -1)
        low, high = np.fmin.reduce(boxes[nodes, 0], 1), np.fmax.reduce(boxes[nodes, 1], 1)
        along = centres[nodes, (high - low).argmax(1)[:, None]]
        order = np.take_along_axis(nodes, along.argsort(1), 1).ravel()
        levels.append((low, high))
    stack = [(0, np.arange(len(queries)), np.zeros(len(queries), int))]
    while stack:
        level, i, j = stack.pop()
        low, high = levels[level]
        hit = ((queries[i, 0] <= high[j]) & (low[j] <= queries[i, 1])).all(1)
        i, j = i[hit], j[hit]
        if level == depth:
            yield i, order[j]
            continue
        i, j = np.repeat(i, 2), (2 * j[:, None] + [0, 1]).ravel()
        for start in range(0, len(i) or 1, _PAIRS):
            stack.append((level + 1, i[start : start + _PAIRS], j[start : start + _PAIRS]))
