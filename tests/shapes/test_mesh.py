import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import jaxsausage as js

from ..support.assertions import assert_agrees
from ..support.growth import CELLS
from ..support.shapes import (
    TURN,
    assert_is_distance,
    cube_mesh,
    distances,
    faces_of,
    gradients,
    scatter,
    sphere_mesh,
    to_voxels,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BOX, POINTS = js.Box([1, 1, 1]), scatter(500, spread=0.7)
CUBE = 2 * np.pi * 0.66067815


def together(*meshes):
    firsts = np.cumsum([0, *(len(points) for points, _ in meshes)])
    faces = [mesh[1] + first for mesh, first in zip(meshes, firsts, strict=False)]
    return np.concatenate([points for points, _ in meshes]), np.concatenate(faces)


def littered(points, faces):
    """With loose vertices, a repeated face, and triangles that are lines or points."""
    a, b, _ = faces[0]
    points = np.r_[points, [(points[a] + points[b]) / 2, [9, 9, 9]]]
    return points, np.r_[faces, faces[:1], [[a, b, len(points) - 2], [a, a, b], [b, b, b]]]


def unshared(points, faces):
    noise = 1e-9 * np.random.default_rng(0).normal(size=(faces.size, 3))
    return points[faces.ravel()] + noise, np.arange(faces.size).reshape(-1, 3)


def two_sided(points, faces):
    return points, np.r_[faces, faces[:, ::-1]]


@pytest.mark.parametrize("spoil", [lambda *x: x, littered, unshared, two_sided])
def test_a_cube_is_a_box_however_it_is_written(spoil):
    mesh = js.Mesh(*spoil(*cube_mesh()))
    assert mesh.is_closed
    np.testing.assert_allclose(distances(mesh, POINTS), distances(BOX, POINTS), atol=1e-6)
    np.testing.assert_allclose(mesh.bounds(), BOX.bounds(), atol=1e-6)
    np.testing.assert_allclose(*(gradients(x, POINTS)[1] for x in (mesh, BOX)), atol=1e-3)


@pytest.mark.parametrize(("seed", "share"), [*enumerate([0.1, 0.5, 0.9])])
def test_the_faces_of_random_voxels_bound_them(seed, share):
    """They meet at edges and corners, and have cavities, some of which are in doubt."""
    warnings.filterwarnings("ignore", "The mesh's inside is ambiguous")
    random = np.random.default_rng(seed)
    mask, points = random.random((6, 5, 7)) < share, random.uniform(-1, 7, (4000, 3))
    vertices, faces = faces_of(mask)
    turn = TURN if seed else np.eye(3)
    mesh = js.Mesh(vertices @ turn.T, random.permuted(faces, axis=1))
    assert_is_distance(mesh, points @ turn.T, to_voxels(mask, points))


def test_a_fine_convex_mesh_is_inside_its_planes():
    vertices, faces = sphere_mesh(3000)
    points = scatter(20_000)
    points *= (np.linspace(0.9, 1.1, len(points)) / np.linalg.norm(points, axis=1))[:, None]
    planes = ConvexHull(vertices).equations
    height = (points @ planes[:, :3].T + planes[:, 3]).max(1)
    found = np.asarray(distances(js.Mesh(vertices, faces), points))
    assert np.all((found * height > 0) | (abs(height) < 1e-6))
    near = (height > -0.02) & (height < 0)
    np.testing.assert_allclose(found[near], height[near], atol=1e-6)


@pytest.mark.parametrize(
    ("other", "inside", "outside"),
    [
        (cube_mesh(1, 0.9), [[0.45] * 3, [0] * 3, [1] * 3], [[0, 0, 1]]),
        (cube_mesh(1, [1, 0, 0]), [[0.4, 0, 0], [0.6, 0, 0]], [[1.6, 0, 0]]),
        (cube_mesh(0.5), [[0.4, 0, 0]], [[0.1, 0, 0]]),
    ],
    ids=["overlapping", "abutting", "hollow"],
)
def test_two_closed_surfaces(other, inside, outside):
    found = distances(js.Mesh(*together(cube_mesh(), other)), np.r_[inside, outside])
    assert (found < 0).tolist() == [True] * len(inside) + [False] * len(outside)


def test_a_lobe_that_is_inside_out_is_solid():
    found = distances(js.Mesh(*bow_tie()), np.array([[-0.49, 0, 0], [0.49, 0, 0]]))
    assert (found < 0).all()


def test_a_fin_leaves_its_body_solid():
    points, faces = cube_mesh()
    with pytest.warns(UserWarning, match="open, at 3 edges"):
        mesh = js.Mesh(np.r_[points, [[-2, -2, 0]]], np.r_[faces, [[0, 1, 8]]])
    assert mesh.distance(np.zeros(3)) == pytest.approx(-0.5)


def test_an_open_mesh_is_a_sheet_and_says_so():
    corners, faces = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 3, 2]]
    with pytest.warns(UserWarning, match="open, at 4 edges.*sheet"):
        square = js.Mesh(corners, faces)
    assert not square.is_closed
    truth = np.linalg.norm(POINTS - np.clip(POINTS, 0, [1, 1, 0]), axis=1)
    np.testing.assert_allclose(distances(square, POINTS), truth, atol=1e-6)
    assert_agrees(js.capacity(square, 0, 0.005), 2 * np.pi * 0.3668, rtol=0.005)


def test_volume_and_area_are_exact():
    vertices, faces = sphere_mesh(300)
    hull, mesh = ConvexHull(vertices), js.Mesh(*unshared(vertices + 50, faces))
    np.testing.assert_allclose([mesh.volume, mesh.area], [hull.volume, hull.area], 1e-5)
    parts = [*map(cube_mesh, [4, 3, 2, 1]), cube_mesh(1, [2.501, 0, 0])]
    nested = js.Mesh(*together(*parts)).rotated(TURN).scaled(2)
    np.testing.assert_allclose([nested.volume, nested.area], [8 * 45, 4 * 186], 1e-5)


def test_a_volume_under_jit_and_grad():
    (points, faces), volume = cube_mesh(), eqx.filter_jit(lambda x: x.volume)
    assert volume(js.Mesh(*littered(3 * points, faces))) == pytest.approx(27)
    assert jax.grad(lambda x: js.Mesh(x * points, faces).volume)(2.0) == pytest.approx(12)
    assert jax.grad(lambda x: js.Mesh(x * points, faces).area)(2.0) == pytest.approx(24)
    with pytest.raises(RuntimeError, match="cross or touch"):
        volume(js.Mesh(*together(cube_mesh(), cube_mesh(1, 0.3))))


def bow_tie():
    points, faces = cube_mesh()
    points[points[:, 0] > 0, 1] *= -1
    return points, faces


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        (together(cube_mesh(), cube_mesh(1, 0.999)), "cross or touch"),
        (together(cube_mesh(), cube_mesh(1, [1, 0, 0])), "cross or touch"),
        (together(cube_mesh(), cube_mesh(0.2, [0.6, 0.1, 0.2])), "cross or touch"),
        (together(cube_mesh(), cube_mesh(0.2, [0.4, 0.1, 0.2])), "cross or touch"),
        (bow_tie(), "cross or touch"),
        ((cube_mesh()[0], cube_mesh()[1][1:]), "is open"),
    ],
)
def test_an_inexact_volume_or_area_is_refused(mesh, cause):
    warnings.filterwarnings("ignore", "The mesh is open")
    shape = js.Mesh(mesh[0] @ TURN.T, mesh[1])
    for name in ("volume", "area"):
        with pytest.raises(ValueError, match=cause):
            getattr(shape, name)


def test_a_thin_wire_on_a_large_body_sets_the_feature_size():
    points, faces = cube_mesh()
    wire = points * [2e-3, 2e-3, 1] + [0, 0, 1.4], faces
    assert js.Mesh(*together(sphere_mesh(500), wire)).feature_size() < 2e-3


def test_a_tiny_far_mesh_keeps_its_digits():
    mesh = js.Mesh(*cube_mesh(1e-9, [1e-2, 0, 0]))
    assert_agrees(js.capacity(mesh, 0, 0.01), 1e-9 * CUBE)


def test_copies_of_a_mesh_in_a_union():
    mesh = js.Mesh(*cube_mesh())
    union, boxes = (js.Union(x, x.translated([1, 1, 0]), js.Ball(0.6)) for x in (mesh, BOX))
    np.testing.assert_allclose(
        distances(union, POINTS), distances(boxes, POINTS), atol=1e-6
    )


def test_moved_vertices_are_refused_and_not_misread():
    mesh = js.Mesh(*cube_mesh())
    moved = eqx.tree_at(lambda x: x.shape.vertices, mesh, replace_fn=lambda x: 2 * x)
    assert mesh.is_valid()
    assert not moved.is_valid()
    with pytest.raises(ValueError, match="changed after it was built"):
        _ = moved.volume
    with pytest.raises(ValueError, match="Build it outside"):
        jax.jit(lambda x: js.Mesh(x, cube_mesh()[1]))(cube_mesh()[0])


@pytest.mark.parametrize(
    ("points", "faces", "message"),
    [
        (np.eye(2), [[0, 1, 1]], "vertices has shape"),
        (np.eye(3), [[0, 1, 2, 0]], "faces has shape"),
        (np.eye(3), np.zeros((0, 3)), "faces has shape"),
        (np.eye(3), [[1, 2, 3]], "it has 3.*from 0 to 2"),
        (np.eye(3), [[0, 1, -1]], "names no vertex"),
        (np.eye(3), [[0, 1, 1.5]], "names no vertex"),
        (np.eye(3) * np.nan, [[0, 1, 2]], "not finite"),
        (np.eye(3), [[0, 1, 1]], "no triangle with an area"),
        (np.ones((3, 3)), [[0, 1, 2]], "no triangle with an area"),
    ],
)
def test_bad_meshes(points, faces, message):
    with pytest.raises(ValueError, match=message):
        js.Mesh(points, faces)


def cubes(side=1.0):
    return {
        "mesh": js.Mesh(side * cube_mesh()[0], cube_mesh()[1]),
        "voxels": js.Voxels(np.ones((4, 4, 4), bool), side / 4, -side / 2),
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "voxels"])
@pytest.mark.parametrize(
    "run",
    [
        lambda x: js.growth_rate(CELLS, x, key=0, rtol=0.004),
        lambda x: js.capacity(x.rotated(TURN), 0, 0.004, covariance=np.diag([4, 1, 0.5])),
        lambda x: js.growth_rate(
            js.Diffusion(js.Still(), covariance=np.diag([4, 1, 0.5])), x, key=0
        ),
        lambda x: js.mean_volume(CELLS, x, [0, 1, 30], key=0),
        lambda x: js.survival(CELLS, js.Obstacles(x, 0.02), [0, 30], key=0),
    ],
    ids=["γ", "capacity", "γ in uneven noise", "volume", "survival"],
)
def test_a_cube_gives_what_a_box_does(kind, run):
    truth = run(BOX)
    assert_agrees(run(cubes()[kind]), truth.value, truth.error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "voxels"])
def test_hits_and_one_sausage_of_a_cube(kind):
    shape, track = cubes()[kind], [[0, 0, 0], [0.5, 0, 0], [3, 3, 3]]
    volume = js.sausage_volume(track, shape, key=0)
    assert_agrees(volume, 2.5, rtol=0.1)
    field = js.ObstacleField(shape, [[0, 0, 0]])
    hits = js.hitting_times(CELLS, field, key=0, horizon=20, paths=256, start=[0.8, 0, 0])
    places = hits.xs[np.isfinite(hits.ts)]
    assert len(places) > 100
    np.testing.assert_allclose(distances(BOX, places), 0, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mesh", "voxels"])
def test_the_derivative_in_a_cubes_side(kind):
    still = js.Diffusion(js.Still(), 1)
    slope = js.growth_rate_gradient(lambda x: (still, cubes(x)[kind]), 1.0, key=0)
    assert_agrees(slope, CUBE, rtol=0.05)


@pytest.mark.slow
def test_a_volume_has_no_derivative_in_vertices():
    with pytest.raises(NotImplementedError, match="vertices of a Mesh"):
        jax.grad(
            lambda x: js.mean_volume(CELLS, cubes(x)["mesh"], 1, key=0, rtol=0.1).value
        )(1.0)


@pytest.mark.slow
def test_a_ragged_body_grows_at_its_capacity_as_voxels_and_as_a_mesh():
    mask = np.random.default_rng(0).random((12, 12, 12)) < 0.03
    voxels, mesh = js.Voxels(mask), js.Mesh(*faces_of(mask))
    truth = js.capacity(voxels, 0, 0.002)
    assert_agrees(js.capacity(mesh, 1, 0.003), truth.value, truth.error)
    for key, shape in enumerate([voxels, mesh]):
        rate = js.growth_rate(js.Diffusion(js.Still(), 1), shape, key=key)
        assert_agrees(rate, truth.value, truth.error)
