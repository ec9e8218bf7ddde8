"""The pathwise derivative in the shape, and the score in the flow and the noise."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._growth.gradients.score import GROUP
from jaxsausage._growth.gradients.surrogate import TwoPasses

from ...support.assertions import assert_mean_agrees
from ...support.growth import (
    BALL,
    CELLS,
    RATE,
    SLOPE_ERRORS,
    SLOPES,
    STILL,
    difference,
)

UNEVEN = [[2, 0.9, 0], [0.9, 1, 0], [0, 0, 0.2]]


@pytest.mark.slow
def test_an_ellipsoids_sizes_and_a_full_covariance_against_the_exact_capacity():
    covariance = jnp.array([[1.5, 0.4, 0], [0.4, 1, 0], [0, 0, 0.7]])
    point = covariance, jnp.array([1.0, 1.5, 0.8])

    def sampled(covariance, axes, key):
        process = js.Diffusion(js.Still(), covariance=covariance)
        return js.growth_rate(process, js.Ellipsoid(axes), key=key).value

    def exact(covariance, axes):
        return js.capacity(js.Ellipsoid(axes), covariance=covariance).value

    def flat(gradient):
        return np.concatenate([np.diag(gradient[0]), gradient[1]])

    samples = [flat(jax.grad(sampled, (0, 1))(*point, key)) for key in range(16)]
    assert_mean_agrees(samples, flat(jax.grad(exact, (0, 1))(*point)), rtol=0.1)


def two_shears(x):
    """Taylor–Green at x = 0, with energy moving from one of its shears to the other."""
    flow = js.FourierFlow([[1, 1, 0], [1, -1, 0]], np.zeros((2, 3)), np.zeros((2, 3)))
    sin = jnp.array([[-1, 1, 0], [-0.5, -0.5, 0]])
    return eqx.tree_at(lambda f: f.sin, flow, sin * (1 + x * jnp.array([[0.25], [-1.0]])))


def stretched(x):
    return eqx.tree_at(
        lambda f: f.period, js.Shear(2.0), math.tau * jnp.exp(x * jnp.array([0.0, 1, -1]))
    )


@pytest.mark.parametrize("make", [two_shears, stretched])
@pytest.mark.slow
def test_the_score_against_differences(make):
    """Both changes keep the Péclet number to first order, so only the score sees them."""

    def estimate(x, **settings):
        return js.growth_rate(js.Diffusion(make(x), 0.7), BALL, **settings)

    slopes = [
        jax.grad(lambda x, k=k: estimate(x, key=k, rtol=0.005).value)(0.0)
        for k in range(12)
    ]
    assert_mean_agrees(slopes, *difference(estimate, 0.25, rtol=0.002), rtol=0.2)


@pytest.mark.filterwarnings("ignore:dt = .* may bias the result")
@pytest.mark.slow
def test_a_python_float_that_a_users_function_closes_over():
    def custom(radius):
        ball = js.CustomShape(lambda x: jnp.linalg.norm(x) - radius, 1.2, feature_size=1)
        # The default step allows for a knife edge, which a ball does not have.
        return js.growth_rate(STILL, ball, key=0, rtol=0.003, dt=0.05).value

    # Each call compiles anew, so there is only one. Its spread is under 1%.
    assert jax.grad(custom)(1.0) == pytest.approx(math.tau, rel=0.03)


def test_an_ellipsoids_axes_against_the_exact_capacity():
    def sampled(axes, key):
        return js.growth_rate(STILL, js.Ellipsoid(axes), key=key, rtol=0.02).value

    axes = jnp.array([1.0, 1.5, 0.8])
    exact = jax.grad(lambda axes: js.capacity(js.Ellipsoid(axes)).value)(axes)
    samples = [jax.grad(sampled)(axes, key) for key in range(10)]
    assert_mean_agrees(samples, exact, rtol=0.04)


@pytest.mark.slow
def test_a_full_covariance_against_the_exact_capacity():
    def sampled(covariance, key):
        process = js.Diffusion(js.Still(), covariance=covariance)
        return js.growth_rate(process, BALL, key=key).value

    covariance = jnp.array(UNEVEN)
    exact = jax.grad(lambda a: js.capacity(BALL, covariance=a).value)(covariance)
    samples = [jax.grad(sampled)(covariance, key) for key in range(16)]
    # The score is noisy: one call's spread is up to 40% of √(gᵢᵢ gⱼⱼ).
    sizes = np.sqrt(np.diag(exact))
    assert_mean_agrees(samples, exact, rtol=0, atol=0.11 * np.outer(sizes, sizes))


@pytest.mark.slow
def test_a_gradient_does_not_depend_on_the_width_of_a_batch(monkeypatch):
    """Other hardware takes other widths, which need not divide the number of paths."""

    def sampled(covariance):
        process = js.Diffusion(js.Still(), covariance=covariance)
        return js.growth_rate(process, BALL, key=0, paths=300).value

    def gradient():
        return jax.grad(sampled)(jnp.array(UNEVEN))

    usual = gradient()
    monkeypatch.setattr(TwoPasses, "width", lambda *_: 7 * GROUP)
    np.testing.assert_allclose(gradient(), usual, atol=1e-3)


def test_the_period_against_the_scaling_law():
    """A period s times as long gives s γ(s A, r/s), and the flow does not vary along z."""

    def sampled(stretch, key):
        process = eqx.tree_at(lambda p: p.flow.period, CELLS, math.tau * stretch)
        return js.growth_rate(process, BALL, key=key).value

    slopes = np.array([jax.grad(sampled)(jnp.ones(3), key) for key in range(16)])
    samples = np.stack([slopes.sum(1), slopes[:, 2]], 1)
    truth, error = RATE + SLOPES[0] - SLOPES[2], np.hypot(*SLOPE_ERRORS[::2])
    assert_mean_agrees(samples, [truth, 0], [error, 0], rtol=0, atol=0.035)


@pytest.mark.slow
def test_a_needles_radius_and_length_in_float64(x64):
    def sampled(axes, key):
        return js.growth_rate(js.Diffusion(js.Still(), 1), needle(axes), key=key).value

    def needle(axes):
        return js.Ellipsoid(axes[jnp.array([0, 0, 1])])

    axes = jnp.array([0.02, 1.0])
    exact = jax.grad(lambda axes: js.capacity(needle(axes)).value)(axes)
    samples = [jax.grad(sampled)(axes, key) for key in range(8)]
    assert_mean_agrees(samples, exact, rtol=0.05)
