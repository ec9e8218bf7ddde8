"""Derivatives of survival and of mean volumes, in the shape and the intensity."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsausage as js

from ..support.assertions import assert_mean_agrees
from ..support.growth import STILL

TIMES = np.array([3, 0])
# Spitzer's volume for the unit ball, and its derivative in the radius.
VOLUME = math.tau * TIMES + 4 * np.sqrt(math.tau * TIMES) + 2 * math.tau / 3
BY_RADIUS = math.tau * TIMES + 8 * np.sqrt(math.tau * TIMES) + 2 * math.tau


def test_the_mean_volume_in_the_radius():
    def volume(r, key):
        return js.mean_volume(STILL, js.Ball(r), TIMES, key=key, paths=4096).value

    slopes = [jax.jacrev(volume)(1.0, key) for key in range(12)]
    assert_mean_agrees(slopes, BY_RADIUS, bias=0.004, rtol=np.array([0.011, 0.025]))


@pytest.mark.slow
def test_the_volume_of_a_moved_box_in_its_sides_and_of_a_disc_in_its_thickness():
    def volume(shape, key):
        return js.mean_volume(STILL, shape, 0, key=key, rtol=0.003).value

    def box(sides, shift, key):
        return volume(js.Box(sides).translated(shift), key)

    sides = jnp.array([1.0, 2, 0.01])
    slopes = np.array([jax.grad(box, (0, 1))(sides, sides, key) for key in range(6)])
    assert_mean_agrees(
        slopes[:, 0], sides.prod() / sides, rtol=np.array([0.02, 0.05, 0.02])
    )
    assert np.all(slopes[:, 1] == 0)

    def disc(thickness, key):
        shape = js.Ellipsoid([1, 1, thickness])
        return js.mean_volume(STILL, shape, [0, 1e-6], key=key, paths=20_000).value[0]

    assert_mean_agrees(
        [jax.grad(disc)(0.0, key) for key in range(6)], 2 * math.tau / 3, rtol=0.02
    )


def among_balls(radius, intensity, key, **options):
    law = js.Obstacles(js.Ball(radius), intensity)
    return js.survival(STILL, law, TIMES, key=key, **options).value


def test_survival_in_the_radius_and_the_intensity():
    """So sparse that the volume's variance, which this leaves out, adds under 1%."""
    slope, intensity = jax.jacrev(among_balls, (0, 1)), 0.008
    slopes = [slope(1.0, intensity, key, paths=4096) for key in range(12)]
    truth = -np.exp(-intensity * VOLUME) * [intensity * BY_RADIUS, VOLUME]
    assert_mean_agrees(slopes, truth, bias=0.01, rtol=np.array([0.011, 0.035]))


@pytest.mark.slow
def test_survival_beside_one_ball_in_its_radius_and_its_place():
    def survival(radius, shift, key):
        field = js.ObstacleField(js.Ball(radius).translated([shift, 0, 0]), [[0, 0, 0]])
        return js.survival(
            STILL, field, [0, 4], key=key, start=[2, 0, 0], paths=30_000
        ).value

    def exact(radius, shift):
        return 1 - radius / (2 - shift) * special.erfc((2 - shift - radius) / 8**0.5)

    slopes = np.array([jax.jacfwd(survival, (0, 1))(1.0, 0.0, key) for key in range(6)])
    truth = [(exact(1 + a, b) - exact(1 - a, -b)) / 2e-4 for a, b in 1e-4 * np.eye(2)]
    assert_mean_agrees(slopes[:, :, 1], truth, bias=0.004, rtol=0.012)
    assert np.all(slopes[:, :, 0] == 0)


@pytest.mark.slow
def test_under_jit_either_way_round():
    def survival(at):
        return among_balls(*at, 0, paths=2000)

    at = jnp.array([1.0, 0.005])
    eager = jax.jacrev(survival)(at)
    for compiled in (jax.jit(jax.jacrev(survival)), jax.jacfwd(jax.jit(survival))):
        np.testing.assert_allclose(compiled(at), eager, rtol=0.02)


def test_other_derivatives_raise():
    def one_field(intensity):
        field = js.Obstacles(js.Ball(), intensity).sample(0)
        return js.survival(STILL, field, 1, key=0).value

    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(one_field)(0.01)
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.grad(jax.grad(lambda r: among_balls(r, 0.005, 0, paths=256)[0]))(1.0)
