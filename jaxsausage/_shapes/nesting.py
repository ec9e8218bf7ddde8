"""Which closed shells of a mesh are bodies, and which are cavities."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .intersections import (
    GAP,
    TRIM,
    Boxes,
    Corners,
    Indices,
    boxes_of,
    meet,
    normals_and_heights,
    overlaps,
    trimmed,
)
from .shells import Shells
from .triangles import JITTER, crossing

_RAY = np.array([4.0, 0, 0])  # It leaves any body of unit size.


def facing_outwards(corners: Corners, shells: Shells) -> Shells:
    is_inverted = _volumes(corners, shells)[shells.shell] < 0
    return shells._replace(sign=np.where(is_inverted, -shells.sign, shells.sign))


def _volumes(corners: Corners, shells: Shells) -> Float[np.ndarray, " shells"]:
    return np.bincount(shells.shell, shells.sign * np.linalg.det(corners)[shells.face]) / 6


def winding_steps(corners: Corners, shells: Shells) -> tuple[Indices, bool]:
    """Return the rise of the winding number behind each face, and if there is a cavity.

    The shells face outwards. One that lies clear inside a body cancels it, and any other
    adds one.
    """
    volumes = _volumes(corners, shells)
    weights, within = np.zeros(len(volumes), int), _enclosing(corners, shells, -GAP)
    clear = _enclosing(corners, shells, GAP) if within else within
    twins = [[x for x in within[i] if i in within[x]] for i in range(len(weights))]
    is_two_sided = all(twins)
    for shell in np.argsort(-volumes).tolist():
        if is_two_sided and weights[twins[shell]].any():
            continue
        # A body may rest on the wall of a cavity, but a cavity needs a wall.
        outer = [x for x in within[shell] if weights[x] < 0 or x in clear[shell]]
        around = sum(weights[x] * within[shell][x] for x in outer)
        weights[shell] = -around if around > 0 else 1 - around
    steps = np.bincount(shells.face, weights[shells.shell] * shells.sign, len(corners))
    return steps.astype(int), bool((weights < 0).any())


def ray_crossings(
    points: Float[np.ndarray, "n 3"], corners: Corners
) -> Iterator[tuple[Indices, Indices, Indices]]:
    """Yield batches of points, the faces that rays from them cross, and 1 if outwards."""
    for i, j in overlaps(np.stack([points, points + _RAY], 1), boxes_of(corners)):
        signs = -crossing(list((points[i, None] - corners[j]).transpose(1, 2, 0)), _RAY)
        yield i[signs != 0], j[signs != 0], signs[signs != 0]


def _enclosing(corners: Corners, shells: Shells, margin: float) -> dict[int, dict]:
    """Return the shells around each shell, and how many times each of them winds round it.

    A shell's faces first move outwards by `margin`. It is then inside another shell if none
    of its faces meets that one, and each has a point inside.
    """
    found, owners, corners = defaultdict(dict), shells.shell, corners[shells.face]
    boxes, total = boxes_of(corners), owners.max(initial=0) + np.int64(1)
    inner, outer = _suspects(boxes, owners)
    if not len(inner):
        return found
    probes, is_wide = _probes(corners[inner], margin * shells.sign[inner])
    probes, homes = probes[is_wide], owners[inner[is_wide]]
    cuts, hits, signs = [], [], []  # A pair of indices i and j is kept as i * total + j.
    for i, j in overlaps(boxes_of(probes), boxes[outer]):
        i, j = (x[homes[i] != owners[outer[j]]] for x in (i, outer[j]))
        cuts.append((homes[i] * total + owners[j])[meet(probes[i], corners[j])])
    for i, j, sign in ray_crossings(probes.mean(1) + 1e-9 * JITTER, corners[outer]):
        hits.append(i * total + owners[outer[j]])
        signs.append(sign * shells.sign[outer[j]] * (homes[i] != owners[outer[j]]))
    hits, groups = np.unique(np.concatenate(hits), return_inverse=True)
    windings = abs(np.bincount(groups, np.concatenate(signs)))
    probe, shell = np.divmod(hits[windings > 0], total)
    pairs, firsts, counts = np.unique(homes[probe] * total + shell, True, False, True)
    is_held = counts == np.bincount(homes)[pairs // total]
    is_held &= ~np.isin(pairs, np.concatenate(cuts))
    for pair, times in zip(
        pairs[is_held], windings[windings > 0][firsts[is_held]], strict=True
    ):
        found[pair // total][pair % total] = int(times)
    return found


def _suspects(boxes: Boxes, owners: Indices) -> tuple[Indices, Indices]:
    """Return the faces of the shells whose box fits in another's, and of those others."""
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    low = np.minimum.reduceat(boxes[:, 0], starts)
    high = np.maximum.reduceat(boxes[:, 1], starts)
    hulls, (is_inner, is_outer) = np.stack([low, high], 1), np.zeros((2, len(low)), bool)
    for i, j in overlaps(hulls, hulls) if len(hulls) > 1 else ():
        fits = (np.maximum(low[j] - low[i], high[i] - high[j]) < GAP).all(1) & (i != j)
        is_inner[i[fits]] = is_outer[j[fits]] = True
    return np.flatnonzero(is_inner[owners]), np.flatnonzero(is_outer[owners])


def _probes(corners: Corners, shifts: np.ndarray) -> tuple[Corners, np.ndarray]:
    """Return the faces trimmed and moved along their normals, and which are no slivers."""
    normals, heights = normals_and_heights(corners)
    shifts = np.clip(shifts, *np.outer([-0.1, 0.1], TRIM * heights))
    return trimmed(corners) + (normals * shifts[:, None])[:, None], heights > GAP
