"""The sorting of triangles into closed shells, which are wound to face outwards.

Faces that meet in pairs make up a patch. Most patches are closed, and so are shells. Where
more faces meet at an edge, a shell goes on with the first that it finds on turning inwards.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

Vertices = Float[np.ndarray, "n 3"]
Faces = Int[np.ndarray, "faces 3"]

SENSES = np.array([1, 1, -1])  # A face with sorted corners runs so along its edges.
_UP = np.array([0.5772, 0.3183, 0.7520])  # No ordinary edge is level, or upright, along it.
_RETRIES = 8  # A shell that gets stuck at a patch is grown again without it.
_FLUSH = 1e-3  # Faces at an edge lie on each other if their angles differ by less.


class Shells(NamedTuple):
    """A row for each face of each closed shell. Two shells may share a face."""

    shell: Int[np.ndarray, " rows"]
    face: Int[np.ndarray, " rows"]
    sign: Int[np.ndarray, " rows"]  # It is negative if the face must be turned over.


class Patches(NamedTuple):
    """A row for each face that may be in a shell."""

    face: Int[np.ndarray, " rows"]
    edges: Int[np.ndarray, "rows 3"]
    patch: Int[np.ndarray, " rows"]
    sign: Int[np.ndarray, " rows"]  # It winds the face like the rest of its patch.

    @classmethod
    def of(cls, faces: Faces) -> Self:
        """Return the patches of distinct, sorted `faces`, without those of sheets."""
        kept, edges = np.arange(len(faces)), edge_numbers(faces)
        while True:  # A patch with a free edge is in no shell, and may leave others free.
            patches, signs = _patches(edges)
            is_free = (np.bincount(edges.ravel())[edges] == 1).any(1)
            is_sheet = np.isin(patches, patches[is_free])
            if not is_sheet.any():
                return cls(kept, edges, patches, signs)
            kept, edges = kept[~is_sheet], edges[~is_sheet]


def closed_shells(
    vertices: Vertices, faces: Faces, copies: Int[np.ndarray, " faces"], found: Patches
) -> Shells:
    """Return the shells of sorted `faces`, each of which has so many `copies`."""
    from scipy.sparse import coo_array

    kept, edges, patches, signs = found
    stock = np.full(patches.max(initial=-1) + 1, copies.max())
    np.minimum.at(stock, patches, copies[kept])
    sewing = _Sewing(*_rims(vertices, faces[kept], edges, patches, signs), stock)
    rows = [(i, *x) for i, shell in enumerate(sewing.shells()) for x in shell.items()]
    shell, patch, turn = np.array(rows, int).reshape(-1, 3).T
    by_patch = coo_array((turn, (shell, patch)), (len(rows), len(stock)))
    members = coo_array((signs, (patches, kept)), (len(stock), len(faces)))
    by_face = coo_array(by_patch @ members)
    return Shells(by_face.row, by_face.col, by_face.data)


def _patches(edges: Faces) -> tuple[Int[np.ndarray, " faces"], Int[np.ndarray, " faces"]]:
    """Return each face's patch, and the sign that winds it like its neighbours."""
    order = np.argsort(edges, axis=None)
    a, b = order[np.bincount(edges.ravel())[edges.ravel()[order]] == 2].reshape(-1, 2).T
    # Nodes 2f and 2f + 1 are the two sides of face f.
    a, b = 2 * (a // 3), 2 * (b // 3) + (SENSES[a % 3] == SENSES[b % 3])
    sides = components(np.r_[a, a ^ 1], np.r_[b, b ^ 1], 2 * len(edges)).reshape(-1, 2)
    return np.unique(sides.min(1), return_inverse=True)[1], 1 - 2 * sides.argmin(1)


class _Flap(NamedTuple):
    """A face on the rim of a patch."""

    patch: int
    edge: int
    angle: float  # It is measured about the edge, from `_UP`.
    sense: int  # The way that it runs along the edge.


def _rims(
    vertices: Vertices, faces: Faces, edges: Faces, patches: np.ndarray, signs: np.ndarray
) -> tuple[Iterator[_Flap], dict[int, int]]:
    """Return the flaps, and the open patches from the top down, each with a sign.

    That sign makes the patch face outwards, once all those before it are gone.
    """
    owners, senses = np.repeat(patches, 3), np.outer(signs, SENSES).ravel()
    groups = distinct_rows(np.c_[owners, edges.ravel()])[1]
    on_rim = np.bincount(groups, senses)[groups] != 0
    slots = np.flatnonzero(np.isin(owners, owners[on_rim]))
    ends = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])[slots % 3]
    a, b, c = vertices[faces[slots[:, None] // 3, ends].T]
    axis = (b - a) / np.linalg.norm(b - a, axis=1, keepdims=True)
    x, y = np.cross(across := np.cross(axis, _UP), axis), across
    angles = np.arctan2(np.vecdot(c - a, y), np.vecdot(c - a, x)) % math.tau
    # The first face at the most level edge from the highest vertex is on the outside.
    order = slots[np.lexsort([angles, abs(axis @ _UP), -np.maximum(a @ _UP, b @ _UP)])]
    firsts = order[np.sort(np.unique(owners[order], return_index=True)[1])]
    starts = dict(zip(owners[firsts].tolist(), (-senses[firsts]).tolist(), strict=True))
    columns = owners[slots], edges.ravel()[slots], angles, senses[slots]
    return map(_Flap, *(x[on_rim[slots]].tolist() for x in columns)), starts


class _Sewing:
    """The copies of each patch that are left in `stock`, and the flaps that join them."""

    def __init__(self, flaps: Iterator[_Flap], starts: dict[int, int], stock: np.ndarray):
        self.starts, self.stock = starts, Counter(dict(enumerate(stock.tolist())))
        self.of_patch, self.at_edge = defaultdict(list), defaultdict(list)
        for flap in flaps:
            self.of_patch[flap.patch].append(flap)
            self.at_edge[flap.edge].append(flap)

    def shells(self) -> Iterator[dict[int, int]]:
        """Yield the sign of each patch of each shell, from the outside inwards."""
        for patch in [*self.starts, *self.stock]:
            barred = set()
            while self.stock[patch]:
                shell, stuck = self._grown(patch, self.starts.get(patch, 1), {*barred})
                if stuck not in (None, patch) and len(barred) < _RETRIES:
                    barred.add(stuck)
                    continue
                self.stock.subtract(shell.keys())
                barred.clear()
                if stuck is None:
                    yield shell

    def _grown(self, patch: int, sign: int, barred: set[int]) -> tuple[dict, int | None]:
        """Return the shell that grows from a patch, and any patch at which it got stuck."""
        shell, rim, queue = {}, Counter(), []

        def closes(choice: tuple[int, int]) -> int:
            flaps = self.of_patch[choice[0]]
            return sum(rim[x.edge] * x.sense * choice[1] < 0 for x in flaps)

        while True:
            shell[patch] = sign
            barred.add(patch)
            for flap in self.of_patch[patch]:
                flap = flap._replace(sense=sign * flap.sense)
                rim[flap.edge] += flap.sense
                if rim[flap.edge]:  # The edges that leave the least doubt are sewn first.
                    heapq.heappush(queue, (self._partners(flap, barred)[0], flap))
            while queue and rim[queue[0][1].edge] * queue[0][1].sense <= 0:
                heapq.heappop(queue)
            if not queue:
                return shell, None
            if not (partners := self._partners(queue[0][1], barred)[1]):
                return shell, queue[0][1].patch
            patch, sign = max(partners, key=closes)

    def _partners(self, flap: _Flap, barred: set) -> tuple[int, list[tuple[int, int]]]:
        """Return a measure of doubt, and the patches and signs that may follow a flap."""
        free = [x for x in self.at_edge[flap.edge] if x.patch not in barred]
        free = [x for x in free for _ in range(self.stock[x.patch])]
        turns = [(flap.sense * (flap.angle - x.angle) - _FLUSH) % math.tau for x in free]
        fans = [
            [x for x, turn in zip(free, turns, strict=True) if abs(turn - own) < _FLUSH]
            for own in sorted(turns)
        ]
        # Faces that lie on each other are of different shells, so a majority cannot wait.
        forced = [fan for fan in fans if 2 * len(fan) > len(free)]
        partners = {(x.patch, -flap.sense * x.sense) for x in [*forced, *fans, []][0]}
        return 2 * len(partners) - bool(forced), sorted(partners)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row is first found, and each row's group."""
    order, groups = np.lexsort(rows.T), np.empty(len(rows), np.int64)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(1)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def edge_numbers(faces: Faces) -> Faces:
    """Return the edges' indices. Edge i of a face runs from its corner i to the next."""
    ends = np.sort([faces, np.roll(faces, -1, 1)], 0).astype(np.int64)
    return np.unique(ends[0] << 32 | ends[1], return_inverse=True)[1].reshape(-1, 3)


def components(a: np.ndarray, b: np.ndarray, size: int) -> Int[np.ndarray, " size"]:
    """Return each node's connected component, in the graph with links from `a` to `b`."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(size, size))
    return csgraph.connected_components(links, directed=False)[1]
