"""Shapes against brute force, in float64 NumPy and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial import ConvexHull

import jaxsausage as js

from ..support.shapes import TURN, distances, gradients, scatter


def prism(sides, radius, height):
    angles = 2 * np.pi * np.arange(sides) / sides
    ring = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.array([[*corner, z] for corner in ring for z in (-height / 2, height / 2)])


def hull_distance(vertices, points):
    """The least distance to any triangle of the hull, and zero inside."""
    hull = ConvexHull(vertices)
    corners = vertices[hull.simplices]
    heights = points @ hull.equations[:, :3].T + hull.equations[:, 3]
    sides, to_edges = [], []
    for k in range(3):
        start, edge = corners[:, k], corners[:, (k + 1) % 3] - corners[:, k]
        offset = points[:, None] - start
        along = np.clip((offset * edge).sum(-1) / (edge**2).sum(-1), 0, 1)
        to_edges.append(np.linalg.norm(offset - along[..., None] * edge, axis=-1))
        sides.append((np.cross(edge, offset) * hull.equations[:, :3]).sum(-1) > 0)
    over_face = np.all(sides, axis=0) | ~np.any(sides, axis=0)
    least = np.where(over_face, np.abs(heights), np.min(to_edges, axis=0)).min(axis=1)
    return np.where(heights.max(axis=1) > 0, least, 0)


def ellipsoid_gap(axes, x):
    """The vector from the nearest point to x, by bisection."""
    axes = np.maximum(axes, 1e-30)
    if np.sum((x / axes) ** 2) <= 1:
        return 0 * x

    def excess(log_t):
        return np.sum((axes * x / (np.exp(log_t) + axes**2)) ** 2) - 1

    t = np.exp(brentq(excess, -300, 30, xtol=1e-14, maxiter=500))
    return t * x / (t + axes**2)


def near_ellipsoid(axes, count):
    """Points from 1e-4 to 10 away, half of them facing the sharpest rim."""
    rng = np.random.default_rng(1)
    normals = rng.normal(size=(count, len(axes)))
    normals[::2, np.argmin(axes)] *= 10 ** rng.uniform(0, 4, count // 2)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    feet = axes**2 * normals / np.linalg.norm(axes * normals, axis=1, keepdims=True)
    return feet + normals * 10 ** rng.uniform(-4, 1, (count, 1))


BOX = np.array([[x, y, z] for x in (-0.5, 0.5) for y in (-1, 1) for z in (-1.5, 1.5)])
POLYHEDRA = {
    "box": (lambda: js.Box([1, 2, 3]), BOX, 1e-5),
    "hexagonal prism": (lambda: js.HexPrism(1.2, 0.7), prism(6, 1.2, 0.7), 1e-5),
    "cylinder": (lambda: js.Cylinder(0.8, 2), prism(300, 0.8, 2), 6e-5),
    "moved": (
        lambda: (
            js.HexPrism(1, 2)
            .translated([0.5, 0, 0])
            .rotated(TURN)
            .scaled(0.7)
            .reflected()
            .translated([0, 0.2, 0])
            .rotated(TURN)
        ),
        (-0.7 * (prism(6, 1, 2) + [0.5, 0, 0]) @ TURN.T + [0, 0.2, 0]) @ TURN.T,
        1e-5,
    ),
}


@pytest.mark.parametrize("name", POLYHEDRA)
def test_solids_match_their_hulls(name):
    build, vertices, atol = POLYHEDRA[name]
    shape, points = build(), scatter(500)
    truth = hull_distance(vertices, points)
    assert 10 < np.sum(truth == 0) < 400
    np.testing.assert_allclose(np.maximum(distances(shape, points), 0), truth, atol=atol)
    supports = jax.jit(jax.vmap(shape.support))(points)
    np.testing.assert_allclose(
        supports, (points @ vertices.T).max(axis=1), rtol=atol, atol=atol
    )


AXES = [[1, 1, 1], [1, 0.6, 0.3], [1, 1, 1e-3], [1, 0.5, 0], [1e-2, 1, 1e-2], [1, 1e-3, 0]]


@pytest.mark.parametrize("axes", [*AXES, [1, 0.2], [0.3, 1, 0, 0.5]])
def test_ellipsoid_distance_in_float32(axes):
    axes = np.array(axes, float)
    points = np.vstack([near_ellipsoid(axes, 600), scatter(100, len(axes), 0.5)])
    truth = [np.linalg.norm(ellipsoid_gap(axes, x)) for x in points]
    for unit in (1, 2e-5):
        found = distances(js.Ellipsoid(unit * axes), unit * points) / unit
        np.testing.assert_allclose(np.maximum(found, 0), truth, rtol=1e-5, atol=5e-7)


@pytest.mark.parametrize("axes", AXES)
def test_ellipsoid_distance_and_normal_in_float64(axes, x64):
    axes = np.array(axes, float)
    shape, points = js.Ellipsoid(axes), near_ellipsoid(axes, 300)
    gaps = np.array([ellipsoid_gap(axes, x) for x in points])
    truth = np.linalg.norm(gaps, axis=1)
    np.testing.assert_allclose(distances(shape, points), truth, rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(
        gradients(shape, points)[1], gaps / truth[:, None], atol=1e-7
    )


@pytest.mark.parametrize("axes", [[1, 0.6, 0.3], [1, 0.5, 0]])
@pytest.mark.slow
def test_ellipsoid_derivatives_of_distance_and_normal(axes, x64):
    axes, points, step = np.array(axes, float), scatter(40), 1e-7

    def truth(axes):
        gaps = np.array([ellipsoid_gap(axes, x) for x in points])
        sizes = np.linalg.norm(gaps, axis=1)
        return np.array([sizes.sum(), np.sum(gaps[sizes > 0, 0] / sizes[sizes > 0])])

    def ours(axes):
        gaps, normals = jax.vmap(jax.value_and_grad(js.Ellipsoid(axes).distance))(points)
        return jnp.where(gaps[None] > 0, jnp.stack([gaps, normals[:, 0]]), 0).sum(axis=1)

    expected = [(truth(axes + step * e) - truth(axes)) / step for e in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(axes).T, expected, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: js.Ball(),
        lambda: js.Box([1, 2, 1]),
        lambda: js.Cylinder(1, 1),
        lambda: js.HexPrism(1, 1),
        lambda: js.Ellipsoid([1, 0.5, 0]),
        lambda: js.Union(js.Ball(0.5), js.Ball(0.5).translated([1, 0, 0])),
    ],
)
def test_gradients_are_finite_on_axes_edges_and_centres(build):
    ticks = [-1, -0.5, 0, 0.5, 1, 2]
    points = np.stack(np.meshgrid(ticks, ticks, ticks), axis=-1).reshape(-1, 3)
    for unit in (1, 2e-5):
        shape = build().scaled(unit)
        found = gradients(shape, unit * points)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        outside = distances(shape, unit * points) > 1e-6 * unit
        np.testing.assert_allclose(np.linalg.norm(found[1][outside], axis=1), 1, atol=1e-5)


def test_transformations_keep_what_they_can():
    assert js.Ball(2).scaled(3).radius == 6
    np.testing.assert_array_equal(js.Box([1, 2, 3]).scaled(2).sides, [2, 4, 6])
    assert js.Ball().translated([1, 0, 0]).rotated(TURN).scaled(2).reflected().is_ball
    assert js.Balls([[1, 2, 3]], 1).is_ball
    assert not js.Balls([[1, 2, 3], [0, 0, 0]], 1).is_ball


def test_transformations_take_traced_arguments():
    def place(r, matrix, x):
        return js.Box([1, 2, 3]).rotated(matrix).translated(x).scaled(r)

    arguments = 0.5, TURN, np.array([1.0, 0, 0])
    assert eqx.tree_equal(jax.jit(place)(*arguments), place(*arguments), rtol=1e-6)
    assert place(*arguments).is_valid()
    assert not jax.jit(place)(-0.5, *arguments[1:]).is_valid()
    assert not jax.jit(place)(0.5, 2 * TURN, arguments[2]).is_valid()


def test_feature_size_ignores_a_plate_s_thickness():
    for shape, size in [
        (js.HexPrism(2, 0.01), np.sqrt(3)),
        (js.Cylinder(0.1, 10).scaled(2), 0.2),
        (js.Ellipsoid([3, 0, 2]), 2),
        (js.Union(js.Box([4, 4, 0.1]), js.Ball(0.5)).scaled(3), 1.5),
    ]:
        assert shape.feature_size() == pytest.approx(size)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Ball().scaled(0), "r = 0"),
        (lambda: js.Ball().rotated(np.diag([1, 1, 2])), "not orthogonal"),
        (lambda: js.Ball().rotated(np.eye(2)), "3 × 3"),
        (lambda: js.Ball().translated([1, 2]), "dim = 3"),
        (lambda: js.Ellipsoid([1, 0, 0]), "exactly one zero"),
        (lambda: js.Ellipsoid([1, 1, -1]), "not positive"),
        (lambda: js.Cylinder(1, 0), "height = 0"),
        (lambda: js.HexPrism(np.nan, 1), "side = nan"),
        (lambda: js.Balls(np.zeros((3, 5)), np.ones(5)), "3 rows"),
        (lambda: js.Balls(np.zeros((0, 3)), 1), "empty"),
        (lambda: js.Union(js.Ball(), js.Ball(dim=4)), "same dim"),
        (lambda: js.Union(), "one or more"),
        (lambda: js.Union([js.Ball()]), r"Union\(\*shapes\)"),
    ],
)
def test_bad_shapes_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    "make",
    [
        lambda: js.Box([2, 1, 0.1]),
        lambda: js.Cylinder(1, 0.3),
        lambda: js.HexPrism(1, 0.4),
        lambda: js.Ellipsoid([1, 0, 0.5]),
        lambda: js.Ellipsoid([1, 0.3, 0.5]),
        lambda: js.Cylinder(1, 0.3).scaled(0.5).rotated(TURN).translated([0.2, 0, 0]),
    ],
)
def test_within_the_edge_distance_the_surface_is_flat(make):
    """Surface points that are so near all lie on a few planes, so share their normals."""
    shape, points = make(), scatter(4000, spread=0.8)
    points = points[np.asarray(distances(shape, points)) > 0.02]
    normals = np.asarray(gradients(shape, points)[1])
    feet = points - np.asarray(distances(shape, points))[:, None] * normals
    alike = (normals @ normals.T > 1 - 1e-6).sum(1)
    curved = feet[alike <= 5]
    nearest = np.linalg.norm(points[:, None] - curved[None], axis=-1).min(1)
    assert len(curved) > 100
    assert np.all(jax.vmap(shape.edge_distance)(points) <= nearest + 1e-3)
