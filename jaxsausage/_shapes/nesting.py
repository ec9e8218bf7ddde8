"""Which closed shells of a mesh are bodies, and which are cavities."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .shells import Shells
from .triangles import JITTER, crossing

_Corners = Float[np.ndarray, "faces 3 3"]
_Boxes = Float[np.ndarray, "boxes 2 3"]  # The lowest corner comes first.
_Numbers = Int[np.ndarray, " n"]

_GAP = 4e-6  # Nearer surfaces touch, in a body of unit size.
_TRIM = 0.01  # Faces shrink by this share, so that a touch along an edge does not count.
_PAIRS = 2**14  # So many pairs go in one NumPy pass.


def winding_steps(corners: _Corners, shells: Shells) -> tuple[_Numbers, bool]:
    """Return the rise of the winding number behind each face, and if there is a cavity.

    A shell that lies clear inside a body cancels it. Any other shell adds one.
    """
    volumes = np.bincount(shells.shell, shells.sign * np.linalg.det(corners)[shells.face])
    shells = shells._replace(sign=np.where(volumes < 0, -1, 1)[shells.shell] * shells.sign)
    weights, within = np.zeros(len(volumes), int), _enclosing(corners, shells, -_GAP)
    clear = _enclosing(corners, shells, _GAP) if within else within
    twins = [[x for x in within[i] if i in within[x]] for i in range(len(weights))]
    is_two_sided = all(twins)
    for shell in np.argsort(-abs(volumes)).tolist():
        if is_two_sided and weights[twins[shell]].any():
            continue
        # A body may rest on the wall of a cavity, but a cavity needs a wall.
        outer = [x for x in within[shell] if weights[x] < 0 or x in clear[shell]]
        around = weights[outer].sum()
        weights[shell] = -around if around > 0 else 1 - around
    steps = np.bincount(shells.face, weights[shells.shell] * shells.sign, len(corners))
    return steps.astype(int), bool((weights < 0).any())


def _enclosing(corners: _Corners, shells: Shells, margin: float) -> dict[int, set[int]]:
    """Return the shells around each shell, once its faces move outwards by `margin`.

    One shell is inside another if none of its faces meets it, and each has a point inside.
    """
    found, owners, corners = defaultdict(set), shells.shell, corners[shells.face]
    boxes, total = _boxes(corners), owners.max(initial=0) + np.int64(1)
    inner, outer = _suspects(boxes, owners)
    if not len(inner):
        return found
    probes, is_wide = _probes(corners[inner], margin * shells.sign[inner])
    probes, homes = probes[is_wide], owners[inner[is_wide]]

    def pairs(queries: _Boxes) -> Iterator[tuple[_Numbers, _Numbers]]:
        for i, j in _overlaps(queries, boxes[outer]):
            is_foreign = homes[i] != owners[outer[j]]
            yield i[is_foreign], outer[j[is_foreign]]

    cuts, hits, signs = [], [], []  # A pair of indices i and j is kept as i * total + j.
    for i, j in pairs(_boxes(probes)):
        cuts.append((homes[i] * total + owners[j])[_meet(probes[i], corners[j])])
    points, ray = probes.mean(1) + 1e-9 * JITTER, np.array([4.0, 0, 0])
    for i, j in pairs(np.stack([points, points + ray], 1)):
        offsets = (points[i, None] - corners[j]).transpose(1, 2, 0)
        hits.append(i * total + owners[j])
        signs.append(shells.sign[j] * crossing(list(offsets), ray))
    hits, groups = np.unique(np.concatenate(hits), return_inverse=True)
    probe, shell = np.divmod(hits[np.bincount(groups, np.concatenate(signs)) != 0], total)
    held, counts = np.unique(homes[probe] * total + shell, return_counts=True)
    held = held[counts == np.bincount(homes)[held // total]]
    for pair in np.setdiff1d(held, np.concatenate(cuts)).tolist():
        found[pair // total].add(pair % total)
    return found


def _suspects(boxes: _Boxes, owners: _Numbers) -> tuple[_Numbers, _Numbers]:
    """Return the faces of the shells whose box fits in another's, and of those others."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    low = np.minimum.reduceat(boxes[:, 0], starts)
    high = np.maximum.reduceat(boxes[:, 1], starts)
    hulls, (is_inner, is_outer) = np.stack([low, high], 1), np.zeros((2, len(low)), bool)
    for i, j in _overlaps(hulls, hulls) if len(hulls) > 1 else ():
        fits = (np.maximum(low[j] - low[i], high[i] - high[j]) < _GAP).all(1) & (i != j)
        is_inner[i[fits]] = is_outer[j[fits]] = True
    return np.flatnonzero(is_inner[owners]), np.flatnonzero(is_outer[owners])


def _probes(corners: _Corners, shifts: np.ndarray) -> tuple[_Corners, np.ndarray]:
    """Return the faces trimmed and moved along their normals, and which are no slivers."""
    sides = np.diff(corners, axis=1)
    normals = np.cross(sides[:, 0], sides[:, 1])
    areas = np.linalg.norm(normals, axis=1) + 1e-300
    heights = areas / np.linalg.norm(sides, axis=2).max(1)
    shifts = np.clip(shifts, *np.outer([-0.1, 0.1], _TRIM * heights))
    trimmed = corners + _TRIM * (corners.mean(1, keepdims=True) - corners)
    return trimmed + (normals * (shifts / areas)[:, None])[:, None], heights > _GAP


def _meet(a: _Corners, b: _Corners) -> Bool[np.ndarray, " faces"]:
    """Return whether the triangles of each pair meet, by the separating axis theorem."""
    u, v = (np.roll(x, 1, 1) - x for x in (a, b))
    u, v = (np.concatenate([x, np.cross(x[:, :1], x[:, 1:2])], 1) for x in (u, v))
    # The axes are the normals, and the products of one's sides and normal with the other's.
    products = np.cross(u[:, :, None], v[:, None]).reshape(-1, 16, 3)
    axes = np.concatenate([u[:, 3:], v[:, 3:], products], 1)
    p, q = (x @ axes.mT for x in (a - a[:, :1], b - a[:, :1]))
    return ((p.min(1) <= q.max(1)) & (q.min(1) <= p.max(1))).all(1)


def _boxes(corners: _Corners) -> _Boxes:
    return np.stack([corners.min(1), corners.max(1)], 1)


def _overlaps(queries: _Boxes, boxes: _Boxes) -> Iterator[tuple[_Numbers, _Numbers]]:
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
