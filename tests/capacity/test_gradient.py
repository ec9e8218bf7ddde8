"""Derivatives from the forces between hits."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_mean_agrees


def of_cylinder(height, key=0, **options):
    return js.capacity(js.Cylinder(1, height), key=key, walks=200_000, **options).value


@pytest.mark.parametrize("height", [0.02, pytest.param(0.002, marks=pytest.mark.slow)])
def test_a_thin_plates_height(height):
    slopes = [jax.grad(of_cylinder)(height, key) for key in range(5)]
    assert_mean_agrees(slopes, known.BY_HEIGHT[height])
    np.testing.assert_allclose(slopes, known.BY_HEIGHT[height], rtol=0.05)


def test_a_plate_that_is_too_thin_says_so():
    with pytest.warns(RuntimeWarning, match="thickness is not resolved"):
        jax.grad(of_cylinder)(2e-4)
    # Its radius needs no more than usual, and does not warn.
    slope = jax.grad(
        lambda r: js.capacity(js.Cylinder(r, 2e-4), key=0, walks=200_000).value
    )
    assert slope(1.0) == pytest.approx(4, rel=0.02)


@pytest.mark.slow
def test_under_jit_only_the_thickness_is_lost():
    def plate(sides):
        return js.capacity(js.Box(sides), key=0, walks=200_000).value

    slopes = jax.jit(jax.grad(plate))(jnp.array([1, 1, 1e-4]))
    np.testing.assert_allclose(slopes[:2], math.pi * 0.3668, rtol=0.02)
    assert np.isnan(slopes[2])


def two_balls(distance):
    """By images, for unit radii."""
    angle, n = np.arccosh(distance / 2), np.arange(1, 60)
    return 2 * math.tau * np.sinh(angle) * np.sum((-1.0) ** (n + 1) / np.sinh(n * angle))


def test_the_centres_and_radii_of_two_balls():
    def sampled(centres, radii, key):
        return js.capacity(js.Balls(centres, radii), key=key, walks=200_000).value

    at = jnp.array([[0, 0, 0], [3.0, 0, 0]]), jnp.ones(2)
    runs = [jax.grad(sampled, (0, 1))(*at, key) for key in range(6)]
    by_centres, by_radii = map(np.array, zip(*runs, strict=True))
    apart = (two_balls(3.001) - two_balls(2.999)) / 0.002
    assert_mean_agrees(by_centres, [[-apart, 0, 0], [apart, 0, 0]], atol=0.002)
    assert_mean_agrees(by_radii, (two_balls(3) - 3 * apart) / 2)


@pytest.mark.slow
def test_many_overlapping_balls_in_uneven_noise_against_a_difference():
    random = np.random.default_rng(0)
    centres, growth = random.normal(size=(60, 3)), random.random(60)

    def moved(x, key, rtol):
        shape = js.Balls(
            centres * (1 + x * jnp.array([[1.0, 0, -0.3]])), 0.5 + x * growth / 2
        )
        return js.capacity(shape, key, rtol, covariance=np.diag([1, 2, 0.5]))

    low, high = (moved(x, key, 5e-4) for key, x in enumerate([-0.1, 0.1]))
    slope, error = (high.value - low.value) / 0.2, np.hypot(low.error, high.error) / 0.2
    samples = [jax.grad(lambda x, k=k: moved(x, k, 3e-3).value)(0.0) for k in range(2, 8)]
    assert_mean_agrees(samples, slope, error, bias=0.005)
