"""Autodiff in the shape."""

import math

import jax
import jax.numpy as jnp
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._growth.gradients.two_passes import AbstractTwoPasses

from ...support.assertions import assert_mean_agrees
from ...support.growth import STILL


@pytest.mark.filterwarnings("ignore:dt = .* may bias the result")
@pytest.mark.slow
def test_a_python_float_that_a_users_function_closes_over():
    def custom(radius):
        ball = js.CustomShape(lambda x: jnp.linalg.norm(x) - radius, 1.2, feature_size=1)
        # The default step allows for a knife edge, which a ball does not have.
        return js.growth_rate(STILL, ball, key=0, dt=0.05).value

    # Each call compiles anew, so there is only one. Its spread is under 1.5%.
    assert jax.grad(custom)(1.0) == pytest.approx(math.tau, rel=0.045)


@pytest.mark.slow
def test_an_ellipsoids_axes_against_the_exact_capacity():
    def sampled(axes, key):
        return js.growth_rate(STILL, js.Ellipsoid(axes), key=key, rtol=0.02).value

    axes = jnp.array([1.0, 1.5, 0.8])
    exact = jax.grad(lambda axes: js.capacity(js.Ellipsoid(axes)).value)(axes)
    samples = [jax.grad(sampled)(axes, key) for key in range(5)]
    assert_mean_agrees(samples, exact, rtol=0.03)


@pytest.mark.slow
def test_a_gradient_does_not_depend_on_the_width_of_a_batch(monkeypatch):
    """Other hardware takes other widths, which need not divide the number of groups."""

    def gradient():
        return jax.grad(
            lambda r: js.growth_rate(STILL, js.Ball(r), key=0, paths=300).value
        )(1.0)

    usual = gradient()
    monkeypatch.setattr(AbstractTwoPasses, "width", lambda *_: 3)
    assert gradient() == pytest.approx(float(usual), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.02, 0.002])
def test_a_thin_plates_height(height):
    slope = jax.grad(lambda h: js.growth_rate(STILL, js.Cylinder(1, h), key=0).value)(
        height
    )
    assert slope == pytest.approx(known.BY_HEIGHT[height], rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*so thin")
def test_a_plate_that_is_too_thin_says_so_before_its_long_run():
    with pytest.raises(RuntimeWarning, match="so thin"):
        jax.grad(lambda h: js.growth_rate(STILL, js.Cylinder(1, h), key=0).value)(1e-6)


@pytest.mark.slow
def test_a_needles_radius_and_length_in_float64(x64):
    def sampled(axes, key):
        process = js.Diffusion(js.Still(), 1)
        return js.growth_rate(process, needle(axes), key=key, rtol=0.03).value

    def needle(axes):
        return js.Ellipsoid(axes[jnp.array([0, 0, 1])])

    axes = jnp.array([0.02, 1.0])
    exact = jax.grad(lambda axes: js.capacity(needle(axes)).value)(axes)
    samples = [jax.grad(sampled)(axes, key) for key in range(5)]
    assert_mean_agrees(samples, exact, rtol=0.05)
