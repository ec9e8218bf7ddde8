"""Autodiff in the shape."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxsausage as js
from experiments.validation import known
from jaxsausage._growth.gradients.parameters import Parameters
from jaxsausage._growth.gradients.pathwise import (
    Pathwise,
    _moves_a_thin_mesh,
    _probed_thickness,
    _thicknesses,
)
from jaxsausage._growth.gradients.two_passes import AbstractTwoPasses

from ...support.assertions import assert_agrees, assert_mean_agrees
from ...support.growth import STILL
from ...support.shapes import faces_of


@pytest.mark.filterwarnings("ignore:dt = .* may bias the result")
@pytest.mark.slow
def test_a_python_float_that_a_users_function_closes_over():
    def custom(radius):
        ball = js.CustomShape(lambda x: jnp.linalg.norm(x) - radius, 1.2, feature_size=1)
        # The default step allows for a knife edge, which a ball does not have.
        return js.growth_rate(STILL, ball, key=0, dt=0.05).value

    # Each call compiles anew, so there is only one. Its spread is under 1.5%.
    assert jax.grad(custom)(1.0) == pytest.approx(math.tau, rel=0.045)


def plate(height):
    """`Cylinder(1, height)`, as a function that does not tell its thickness."""
    return js.CustomShape(js.Cylinder(1, height).distance, 1.1, feature_size=1)


def meshed_plate(height):
    """A square whose faces are meshed finely, so that its feature size hides its height."""
    vertices, faces = faces_of(np.ones((6, 6, 1), bool))
    turn = Rotation.random(rng=0).as_matrix()
    return js.Mesh(vertices * jnp.array([[1 / 3, 1 / 3, height]]) @ turn, faces)


@pytest.mark.parametrize(
    ("make", "half"),
    [
        (lambda: plate(0.02), 0.01),
        (lambda: meshed_plate(0.002), 0.001),
        (lambda: js.Ellipsoid([1, 1, 0]), 0),
        (lambda: plate(0.3), 0.15),
    ],
    ids=["function", "mesh", "sheet", "thick"],
)
def test_a_thickness_is_found_by_probing(make, half):
    assert eqx.filter_jit(_probed_thickness)(make()) == pytest.approx(half, rel=0.01)


def test_the_vertices_of_a_thin_mesh_are_refused_by_name():
    def rate(height):
        return js.growth_rate(STILL, meshed_plate(height), key=0, rtol=0.1).value

    with pytest.raises(TypeError, match="vertices of a Mesh that is far thinner"):
        jax.grad(rate)(0.0002)


@pytest.mark.slow
def test_under_jit_a_thin_mesh_has_a_status_and_no_number():
    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def slopes(mesh):
        rate = js.growth_rate(STILL, mesh, key=0, rtol=0.1, throw=False)
        return rate.value, rate.status

    gradient, status = slopes(meshed_plate(0.0002))
    assert status == js.Status.invalid_input
    assert np.isnan(gradient.shape.vertices).all()


def test_a_thin_mesh_is_not_refused_in_its_scale():
    mesh, at = meshed_plate(0.0002), Parameters.of(jnp.ones(1))
    shape, varies, *_ = at.through(lambda x: mesh.scaled(x[0]))
    thin, rim = _thicknesses(*eqx.partition(shape, varies), jnp.array(0.1))
    assert rim < 0.01
    assert not _moves_a_thin_mesh(thin, rim)


@pytest.mark.slow
def test_the_height_of_a_plate_that_does_not_tell_it():
    slope = js.growth_rate_gradient(lambda h: (STILL, plate(h)), 0.02, key=0, rtol=0.025)
    assert_agrees(slope, known.BY_HEIGHT[0.02], rtol=0.025)


def test_the_run_for_a_thickness(monkeypatch):
    """Its tolerance is tight enough to show an error of 5%."""
    rims, slopes = [], Pathwise.slopes

    def spy(problem, budget):
        rims.append(float(problem.rim))
        return slopes(problem, budget)

    monkeypatch.setattr(Pathwise, "slopes", spy)
    slope = js.growth_rate_gradient(
        lambda h: (STILL, js.Cylinder(1, h)), 0.02, key=0, rtol=0.012
    )
    assert rims == [pytest.approx(0.01)]
    assert_agrees(slope, known.BY_HEIGHT[0.02], rtol=0.012)


def test_a_plates_radius_and_height():
    """The capacity is in proportion to the size, which gives the radius's part."""
    at = 1.0, 0.2
    slopes = js.growth_rate_gradient(
        lambda x: (STILL, js.Cylinder(*x)), at, key=0, rtol=0.012
    )
    assert_agrees(slopes[1], known.BY_HEIGHT[0.2], rtol=0.012)
    rate = js.capacity(js.Cylinder(*at), key=0)
    assert_agrees(
        slopes[0], float(rate) - 0.2 * known.BY_HEIGHT[0.2], rate.error, rtol=0.012
    )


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
@pytest.mark.filterwarnings("ignore:.*expects to take")
def test_a_plate_that_is_too_thin_for_the_finest_steps_says_so():
    slope = jax.grad(lambda h: js.growth_rate(STILL, js.Cylinder(1, h), key=0).value)
    with pytest.warns(RuntimeWarning, match="leaves a bias"):
        found = slope(1e-6)
    # The slope of a thin plate's capacity grows as (2/π) log(1/h).
    exact = known.BY_HEIGHT[0.0002] + 2 / np.pi * np.log(200)
    assert found == pytest.approx(exact, rel=0.2)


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
