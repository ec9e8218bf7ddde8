"""The inside of tangles, which are surfaces with more than two faces at some edge.

Sewing a tangle into shells is a guess, since the overlap of two bodies may have the same
triangles as a pocket between them. So points beside the faces check the guess. The winding
overrules it, if the tangle is wound as a solid. Otherwise any empty pocket is in doubt.
"""

import functools
import operator
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .intersections import GAP, Corners, Indices, normals_and_heights
from .nesting import facing_outwards, ray_crossings, winding_steps
from .shells import SENSES, Faces, Patches, Shells, Vertices, closed_shells, components

_PROBES = 2**12  # The patches share so many probes, but each has one,
_MOST_PROBES = 64  # and none has more than this.


class Inside(NamedTuple):
    """What some faces bound."""

    steps: Int[np.ndarray, " faces"]  # The rise of the winding number behind each face.
    is_bounding: Bool[np.ndarray, " faces"]  # The other faces are sheets.
    has_cavity: bool
    doubt: Float[np.ndarray, " 3"] | None  # A point that may be inside or outside.


class _Probes(NamedTuple):
    """Pairs of points on either side of faces, with what each one's tangle says of it."""

    point: Vertices
    tangle: Indices
    wound: Indices  # The winding number by the faces as they were given.
    is_enclosed: Bool[np.ndarray, " n"]  # Some closed surface of the faces holds it.
    is_empty: Bool[np.ndarray, " n"]  # The shells leave it empty.
    is_twisted: Bool[np.ndarray, " n"]  # It is in a lobe of a shell that is inside out.


def inside(vertices: Vertices, faces: Faces, copies: Indices, turns: Indices) -> Inside:
    """Return the inside of distinct, sorted `faces`.

    Each has so many `copies`, of which `turns` more were wound like it than against it.
    """
    patches, corners = Patches.of(faces), vertices[faces]
    shells = facing_outwards(corners, closed_shells(vertices, faces, copies, patches))
    found, (patches, tangles) = _nested(corners, shells), _tangles(patches)
    if not len(tangles):
        return found
    own = patches.face
    probes = _probed(corners, patches, tangles, shells, found.steps, turns)

    def in_any(
        owners: Indices, flags: np.ndarray | np.bool
    ) -> Bool[np.ndarray, " tangles"]:
        return np.bincount(owners, flags, tangles.max() + 1) > 0

    def at_edges(counts: np.ndarray) -> Int[np.ndarray, "rows 3"]:
        return np.bincount(patches.edges.ravel(), counts.ravel())[patches.edges]

    # A solid's winding closes at each edge, has one sign, and leaves no face bare.
    homes, wound = probes.tangle, probes.wound
    is_unwound = in_any(tangles, at_edges(np.outer(turns[own], SENSES)).any(1))
    is_unwound |= in_any(homes, wound > 0) & in_any(homes, wound < 0)
    is_unwound |= in_any(homes[::2], ~wound.reshape(-1, 2).any(1))
    is_wrong = in_any(homes, probes.is_twisted | (probes.is_empty != (wound == 0)))
    if (chosen := (is_wrong & ~is_unwound)[tangles]).any():
        whole = Shells(tangles[chosen], own[chosen], turns[own[chosen]])
        found = _nested(corners, facing_outwards(corners, _replaced(shells, whole)))
    # Faces that the sewing left over are no sheets, if every edge has an even number.
    is_open = in_any(tangles, (at_edges(np.repeat(copies[own], 3)) % 2).any(1))
    found.is_bounding[own] |= ~is_open[tangles]
    is_lost = probes.is_twisted | probes.is_empty & probes.is_enclosed
    return found._replace(doubt=next(iter(probes.point[is_lost & is_unwound[homes]]), None))


def _probed(
    corners: Corners,
    patches: Patches,
    tangles: Indices,
    shells: Shells,
    steps: Indices,
    turns: Indices,
) -> _Probes:
    """Return points beside the patches, with what a ray from each of them finds."""
    points, rows = _beside(corners[patches.face], patches.patch)
    homes, (owners, cycles) = tangles[rows], np.full((2, len(corners)), -1)
    owners[patches.face], cycles[patches.face] = tangles, _cycles(corners, patches)
    signs = np.bincount(shells.face, shells.sign, len(corners)).astype(int)
    total, nested, held, wound, enclosing = np.zeros((5, len(rows)), np.int64)
    for i, j, senses in ray_crossings(points, corners):
        np.add.at(total, i, senses * steps[j])
        i, j, senses = (x[homes[i] == owners[j]] for x in (i, j, senses))
        for winding, rises in ((nested, steps), (held, signs), (wound, turns)):
            np.add.at(winding, i, senses * rises[j])
        np.bitwise_xor.at(enclosing, i, cycles[j])
    # A cavity within its own tangle may be a body, which was sewn into the wrong shells.
    is_empty = (held == 0) | (nested == 0) & (total <= 0)
    return _Probes(points, homes, wound, enclosing != 0, is_empty, held < 0)


def _nested(corners: Corners, shells: Shells) -> Inside:
    steps, has_cavity = winding_steps(corners, shells)
    return Inside(steps, np.bincount(shells.face, None, len(steps)) > 0, has_cavity, None)


def _tangles(patches: Patches) -> tuple[Patches, Indices]:
    """Return the rows that are in tangles, and the tangle of each."""
    is_crowded = np.bincount(patches.edges.ravel())[patches.edges] > 2
    owners, edges = patches.patch[is_crowded.nonzero()[0]], patches.edges[is_crowded]
    size = len(patches.face)
    tangles = components(owners, size + edges, size + edges.max(initial=0) + 1)
    rows = np.isin(patches.patch, owners)
    return Patches(*(x[rows] for x in patches)), tangles[patches.patch[rows]]


def _beside(corners: Corners, patches: Indices) -> tuple[Vertices, Indices]:
    """Return pairs of points on either side of each patch, and the face of each point."""
    random, order = np.random.default_rng(0), np.argsort(patches)
    _, starts, sizes = np.unique(patches[order], return_index=True, return_counts=True)
    count = np.clip(_PROBES // len(sizes), 1, _MOST_PROBES)
    rows = order[(starts + random.integers(sizes, size=(count, len(sizes)))).ravel()]
    feet = np.einsum("nk,nki->ni", random.dirichlet([1] * 3, len(rows)), corners[rows])
    normals, heights = normals_and_heights(corners[rows])
    pairs = np.stack([feet + GAP * normals, feet - GAP * normals], 1)
    return pairs[heights > GAP].reshape(-1, 3), np.repeat(rows[heights > GAP], 2)


def _cycles(corners: Corners, patches: Patches) -> Int[np.ndarray, " rows"]:
    """Return for each face, as bits, which of 63 random closed surfaces it is part of.

    Such a surface has an even number of faces at each edge, and Gaussian elimination modulo
    two finds them all. If any of them holds a point, then half of them do.
    """
    # In the order of a sweep along x, the elimination fills in little.
    order = np.argsort(corners[patches.face, :, 0].sum(1))
    ranks, equations = {}, defaultdict(set)
    for patch, edges in zip(
        *(x[order].tolist() for x in (patches.patch, patches.edges)), strict=True
    ):
        rank = ranks.setdefault(patch, len(ranks))
        for edge in edges:
            equations[edge] ^= {rank}
    pivots = {}
    for terms in equations.values():
        while terms and (last := max(terms)) in pivots:
            terms ^= pivots[last]
        if terms:
            pivots[max(terms)] = terms
    bits = np.random.default_rng(0).integers(2**63, size=len(ranks)).tolist()
    for last, terms in sorted(pivots.items()):
        bits[last] = functools.reduce(operator.xor, (bits[x] for x in terms - {last}), 0)
    return np.array([bits[ranks[x]] for x in patches.patch.tolist()])


def _replaced(shells: Shells, others: Shells) -> Shells:
    """Return the shells, with the `others` in place of those that have the same faces."""
    others = others._replace(shell=-1 - others.shell)
    rows = np.c_[np.array(shells)[:, ~np.isin(shells.face, others.face)], np.array(others)]
    shell, face, sign = rows[:, np.argsort(rows[0])]
    return Shells(np.unique(shell, return_inverse=True)[1], face, sign)
