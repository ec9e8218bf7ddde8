"""Exact volumes and areas, against convex hulls and elliptic integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.spatial.transform import Rotation as JaxRotation
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from scipy.special import ellipe, elliprg

import jaxsausage as js

from ..support.shapes import TURN
from .test_solids import prism


def measures(shape):
    return float(shape.volume), float(shape.area)


@pytest.mark.parametrize(
    ("shape", "corners"),
    [
        (js.HexPrism(1.5, 0.4), prism(6, 1.5, 0.4)),
        (js.Cylinder(1.5, 0.4), prism(2000, 1.5, 0.4)),
        (js.Box([1, 2, 3, 5]), np.indices((2,) * 4).reshape(4, -1).T * [1, 2, 3, 5]),
    ],
)
def test_a_polytope_has_those_of_its_hull(shape, corners):
    hull = ConvexHull(corners)
    assert measures(shape) == pytest.approx((hull.volume, hull.area), 1e-5)
    moved, hull = shape.translated(np.ones(shape.dim)).scaled(3), ConvexHull(3 * corners)
    assert measures(moved) == pytest.approx((hull.volume, hull.area), 1e-5)


def test_balls():
    assert measures(js.Ball(2)) == pytest.approx((32 / 3 * np.pi, 16 * np.pi), 1e-6)
    assert measures(js.Ball(2, dim=4)) == pytest.approx((8 * np.pi**2, 16 * np.pi**2), 1e-6)
    assert jax.grad(lambda r: js.Ball(r).volume)(2.0) == pytest.approx(16 * np.pi, 1e-6)
    touching = js.Balls([[0, 0, 0], [3, 0, 0]], [1, 2])
    assert measures(touching) == pytest.approx((12 * np.pi, 20 * np.pi), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ellipsoids(dtype):
    rounding = 30 * float(np.finfo(dtype).eps)
    with jax.enable_x64(dtype is np.float64):
        for a, b, c in 10 ** np.random.default_rng(0).uniform(-3, 3, (8, 3)):
            area = 4 * np.pi * elliprg((a * b) ** 2, (b * c) ** 2, (c * a) ** 2)
            expected = 4 / 3 * np.pi * a * b * c, area
            assert measures(js.Ellipsoid([a, b, c])) == pytest.approx(expected, rounding)
        assert measures(js.Ellipsoid([1, 2, 0])) == pytest.approx((0, 4 * np.pi), rounding)
        perimeter = 8 * ellipe(0.75)
        assert measures(js.Ellipsoid([1, 2]))[1] == pytest.approx(perimeter, rounding)


@pytest.mark.parametrize("name", ["volume", "area"])
def test_other_shapes_say_that_they_have_none(name):
    crossing = js.Balls([[0, 0, 0], [2.9, 0, 0]], [1, 2])
    for shape in (crossing, js.Union(js.Ball(), js.Box([3, 1, 1])).rotated(TURN)):
        with pytest.raises(ValueError, match="exact.*sausage_volume"):
            getattr(shape, name)
        assert not hasattr(shape, name)


def test_a_subclass_may_have_a_field_of_that_name():
    class Drop(js.AbstractShape):
        volume: jax.Array
        dim: int = 3

        def distance(self, x):
            return jnp.linalg.norm(x) - self.feature_size()

        def support(self, direction):
            return self.feature_size() * jnp.linalg.norm(direction)

        def feature_size(self):
            return jnp.cbrt(0.75 * self.volume / np.pi)

    assert Drop(jnp.array(2.0)).translated([1, 0, 0]).scaled(2).volume == 16


def test_a_rotation_stands_for_its_matrix():
    box, turn = js.Box([1, 2, 3]), Rotation.from_rotvec([0.3, -1, 0.5])
    corner = jnp.asarray(turn.apply([0.5, 1, 2.5]), float)
    for rotation in (turn, JaxRotation(jnp.asarray(turn.as_quat(), float))):
        assert box.rotated(rotation).distance(corner) == pytest.approx(1, 1e-5)
