"""Meshes whose bodies cross, touch or nest."""

import itertools

import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._shapes.mesh import _Surface
from jaxsausage._shapes.triangles import crossing

from ..support.shapes import TURN, distances, faces_of, to_voxels
from .test_mesh import together

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def box_mesh(low, high, random):
    """It is wound outwards, and each side is cut along either diagonal."""
    sides = (
        [0, 1, 3, 2],
        [4, 6, 7, 5],
        [0, 4, 5, 1],
        [2, 3, 7, 6],
        [0, 2, 6, 4],
        [1, 5, 7, 3],
    )
    sides = np.array([np.roll(x, random.integers(2)) for x in sides])
    points = np.array(list(itertools.product(*zip(low, high, strict=True))), float)
    return points, np.r_[sides[:, :3], sides[:, [0, 2, 3]]]


def shuffled(meshes, seed, is_wound):
    """In any order. Odd seeds share vertices, and most turn the mesh."""
    random, (vertices, faces) = np.random.default_rng(seed), together(*meshes)
    if seed % 2:
        vertices, shared = np.unique(vertices, axis=0, return_inverse=True)
        faces = shared[faces]
    turn = TURN if seed % 3 else np.eye(3)
    faces = random.permutation(faces)
    faces = faces if is_wound else random.permuted(faces, axis=1)
    return (vertices @ turn.T).astype(np.float32), faces, turn


def inside(meshes, points, seed=0, is_wound=False):
    *mesh, turn = shuffled(meshes, seed, is_wound)
    return np.asarray(distances(js.Mesh(*mesh), points @ turn.T)) < 0


def in_boxes(boxes, points):
    boxes = np.array(boxes, float)
    parts = [js.Box(high - low).translated((low + high) / 2) for low, high in boxes]
    return np.asarray(distances(js.Union(*parts), points)) < 0


def assert_boxes(boxes, truth, seeds=(0, 1), is_wound=False):
    """The `truth` is a function of whether each box holds the points."""
    boxes = np.array(boxes, float)
    points = np.random.default_rng(0).uniform(boxes.min(), boxes.max(), (4000, 3))
    held = ((points > boxes[:, :1]) & (points < boxes[:, 1:])).all(2)
    for seed in seeds:
        random = np.random.default_rng(seed)
        found = inside([box_mesh(*x, random) for x in boxes], points, seed, is_wound)
        np.testing.assert_array_equal(found, truth(*held))


def any_of(*held):
    return np.any(held, 0)


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(x, marks=pytest.mark.slow) for x in range(8, 100))]
)
def test_boxes_that_cross_and_touch_are_their_union(seed):
    """On so small a lattice they share corners, edges and sides, but none can nest."""
    random = np.random.default_rng(seed)
    ends = np.sort([random.choice(3, 2, replace=False) for _ in range(12)])
    boxes, points = ends.reshape(4, 3, 2).mT, random.uniform(-0.2, 2.2, (4000, 3))
    found = inside([box_mesh(*x, random) for x in boxes], points, seed)
    np.testing.assert_array_equal(found, in_boxes(boxes, points))


def cut_box_mesh(low, high, random):
    """It is wound outwards, and its sides are cut into unit squares."""
    cells = itertools.product(*map(range, low, high))
    points, faces = together(*(box_mesh(x, np.add(x, 1), random) for x in cells))
    is_outer = [(points[faces] == x).all(1).any(1) for x in (low, high)]
    return points, faces[any_of(*is_outer)]


@pytest.mark.parametrize("cases", [5, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_wound", [False, True])
@pytest.mark.parametrize(
    ("kind", "side", "count"),
    [(box_mesh, 2, 12), (cut_box_mesh, 2, 6), (cut_box_mesh, 3, 3)],
)
def test_tangled_boxes_lose_no_overlap_in_silence(kind, side, count, is_wound, cases):
    """The winding numbers are summed here, since a tree for each would take long."""
    random = np.random.default_rng([side, count, cases])
    for _ in range(cases):
        ends = np.sort(
            [random.choice(side + 1, 2, replace=False) for _ in range(3 * count)]
        )
        boxes, points = ends.reshape(-1, 3, 2).mT, random.uniform(0, side, (300, 3))
        meshes = [kind(*x, random) for x in boxes]
        vertices, faces, turn = shuffled(meshes, 2 * random.integers(999) + 1, is_wound)
        surface = _Surface.of(vertices := vertices.astype(float) / 8, faces)
        offsets = (points @ turn.T / 8)[:, None, None] - vertices[surface.faces]
        windings = -crossing(list(offsets.transpose(2, 3, 0, 1)), (4, 0, 0)) @ surface.steps
        found = windings > 0 if surface.has_cavity else windings != 0
        truth = ((points > boxes[:, :1]) & (points < boxes[:, 1:])).all(2).any(0)
        nests = (np.sign(boxes[:, None] - boxes) == [[1], [-1]]).all((2, 3)).any()
        assert not surface.open_edges
        assert not is_wound or surface.doubt is None
        assert nests or surface.doubt is not None or (found == truth).all()


def test_the_winding_tells_an_overlap_from_a_pocket():
    """Two cubes that overlap have the same triangles as two notched ones that touch."""
    random, boxes = np.random.default_rng(0), [cube(0, 2), cube(1, 3)]
    meshes, middle = [cut_box_mesh(*x, random) for x in boxes], np.full((1, 3), 1.4)
    assert inside(meshes, middle, 1, is_wound=True).all()
    with pytest.warns(UserWarning, match="ambiguous near .* Wind all faces outwards"):
        inside(meshes, middle, 1)
    points, faces = together(*meshes)
    is_buried = (abs(points[faces] - 1.5) < 0.6).all((1, 2))
    faces[is_buried] = faces[is_buried, ::-1]
    assert not inside([(points, faces)], middle, 1, is_wound=True).any()
    hollow = [*meshes, box_mesh(*cube(1.3, 1.7), random)]
    found = inside(hollow, np.array([[1.4] * 3, [1.1] * 3]), 1, is_wound=True)
    assert found.tolist() == [False, True]


def cube(low, high):
    return [[low] * 3, [high] * 3]


@pytest.mark.parametrize(
    ("boxes", "truth"),
    [
        ([[[0, 0, 0], [2, 1, 1]], [[0, 0, 0], [1, 2, 1]]], any_of),
        ([cube(0, 1), [[0, 0, 0], [2, 1, 1]]], any_of),
        ([cube(0, 3), [[0, 1, 1], [2, 2, 2]]], any_of),
        ([cube(0, 1), cube(0, 1), cube(0.5, 2)], any_of),
        ([cube(0, 3), [[2, 0, 0], [5, 3, 3]], [[1, 1, 1], [4, 2, 2]]], any_of),
        ([cube(-x, x) for x in (2, 1.5, 1, 0.5)], lambda a, b, c, d: a ^ b ^ c ^ d),
        ([cube(0, 3), cube(1, 2), cube(1, 2)], any_of),
        ([cube(0, 3), cube(0, 3), cube(1, 2), cube(1, 2)], lambda a, _, b, __: a ^ b),
        ([cube(0, 4), cube(1, 3), cube(1, 2)], lambda a, b, c: a ^ b ^ c),
        ([cube(0, 4), cube(1, 3), [[1, 1, 1], [3, 2, 2]]], lambda a, b, c: a ^ b ^ c),
        ([cube(0, 4), cube(1, 3), cube(2, 5)], lambda a, b, c: a ^ b | c),
        ([cube(0, 5), cube(1, 3), cube(2, 4)], lambda a, b, c: a & ~b & ~c),
        ([cube(0, 4), cube(1, 5), cube(2, 3)], lambda a, b, c: (a | b) & ~c),
    ],
    ids=[
        "an L",
        "one end in common",
        "flush with a wall",
        "a body twice",
        "buried in two others",
        "nested four deep",
        "a core that fills its mantle",
        "a hollow body twice",
        "resting in a cavity",
        "wedged in a cavity",
        "reaching into a cavity",
        "cavities that overlap",
        "a cavity in an overlap",
    ],
)
def test_bodies_and_cavities(boxes, truth):
    assert_boxes(boxes, truth)
    assert_boxes(boxes, truth, seeds=[1], is_wound=True)


def test_cubes_around_a_missing_one_leave_it_empty():
    lows = [x for x in np.argwhere(np.ones((3, 3, 3))) if (x != 1).any()]
    assert_boxes([[x, x + 1] for x in lows], any_of, is_wound=True)
    with pytest.warns(UserWarning, match="ambiguous"):
        assert_boxes([[x, x + 1] for x in lows], any_of, seeds=[1])


@pytest.mark.parametrize("seed", [0, 1])
def test_a_pin_across_a_ring_is_solid(seed):
    """Its corners and the middles of its triangles all lie in the ring."""
    random, ring = np.random.default_rng(seed), np.ones((7, 3, 1), bool)
    ring[3, 1], pin = False, [[0.2, 1.2, 0.2], [6.8, 1.8, 0.8]]
    points = random.uniform(0, ring.shape, (4000, 3))
    found = inside([faces_of(ring), box_mesh(*pin, random)], points, seed)
    truth = (to_voxels(ring, points) == 0) | in_boxes([pin], points)
    np.testing.assert_array_equal(found, truth)


def test_bodies_that_are_cut_where_they_cross():
    bar, stem = np.zeros((2, 3, 2, 1), bool)
    bar[:, 0] = stem[1] = True
    points = np.random.default_rng(0).uniform(0, bar.shape, (4000, 3))
    found = inside([faces_of(bar), faces_of(stem)], points, 1)
    np.testing.assert_array_equal(found, to_voxels(bar | stem, points) == 0)
