"""`growth_rate_gradient`. The validation experiment tries many more cases."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._growth.gradients import parameters, terms, two_passes

from ..support.assertions import assert_agrees
from ..support.growth import (
    BALL,
    BY_PERIOD,
    CELLS,
    PERIOD_ERROR,
    SLOPE_ERRORS,
    SLOPES,
    STILL,
    Cells,
    cats_eyes,
)


def cells(amplitude=1.0, epsilon=0.25, radius=1.0):
    return js.Diffusion(js.TaylorGreen(amplitude), epsilon), js.Ball(radius)


def in_delta(delta):
    return cats_eyes(delta), BALL


def test_any_pytree_of_numbers_gives_the_same_one_of_estimates():
    def build(at):
        return cells(jnp.exp(at["logs"][0]), jnp.exp(at["logs"][1]), at["shape"][0] / 2)

    at = {"logs": np.log([1, 0.25]), "shape": (2, 7.0), "nothing": None}
    slopes = js.growth_rate_gradient(build, at, key=0)
    logs, (diameter, unused) = slopes["logs"], slopes["shape"]
    assert slopes["nothing"] is None
    assert logs.value.shape == logs.error.shape == logs.settings["bias"].shape == (2,)
    assert_agrees(logs, SLOPES[:2] * [1, 0.25], SLOPE_ERRORS[:2] * [1, 0.25], rtol=0.05)
    assert_agrees(diameter, SLOPES[2] / 2, SLOPE_ERRORS[2] / 2, rtol=0.05)
    assert 0 < diameter.settings["bias"] < diameter.error
    assert (unused.value, unused.error, unused.status) == (0, 0, js.Status.successful)


def test_a_pattern_by_differences():
    slope = js.growth_rate_gradient(in_delta, 0.5, key=1, rtol=0.015)
    assert_agrees(slope, *known.BY_DELTA, rtol=0.015)


def test_a_pattern_by_the_score(monkeypatch):
    monkeypatch.setattr(terms, "_prefers_score", lambda *_: True)
    slope = js.growth_rate_gradient(in_delta, 0.5, key=2)
    assert_agrees(slope, *known.BY_DELTA, rtol=0.05)


@pytest.mark.filterwarnings("error")
def test_parts_that_cancel_end_at_the_floor():
    """In still fluid γ = 2π ε² r, which this change keeps."""
    slope = js.growth_rate_gradient(
        lambda x: (js.Diffusion(js.Still(), x**-0.5), js.Ball(x)), 1.0, key=3
    )
    assert_agrees(slope, 0, atol=0.05 * 0.1 * math.tau * 1.3)


def test_a_weak_flow_has_a_relative_error():
    slope = js.growth_rate_gradient(cells, 1e-6, key=4, rtol=0.15)
    assert 0 < slope.error <= 0.15 * slope.value < 1e-5


def test_a_covariance_and_an_ellipsoid_against_the_exact_capacity():
    def build(at):
        covariance = jnp.diag(jnp.array([1.5, 1, at[0]]))
        return js.Diffusion(js.Still(), covariance=covariance), js.Ellipsoid(
            [1, at[1], 0.8]
        )

    def exact(at):
        process, shape = build(at)
        return js.capacity(shape, covariance=process.covariance).value

    at = jnp.array([0.7, 1.5])
    slopes = js.growth_rate_gradient(build, at, key=5)
    assert_agrees(slopes, jax.grad(exact)(at), rtol=0.05)


@pytest.mark.slow
def test_a_users_period_that_is_tied_to_a_wavenumber():
    def build(s):
        return js.Diffusion(js.CustomFlow(Cells(1 / s), math.tau * s), 0.25), BALL

    assert_agrees(
        js.growth_rate_gradient(build, 1.0, key=6), BY_PERIOD, PERIOD_ERROR, rtol=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("scored", [False, True])
def test_a_parameter_that_breaks_incompressibility_is_refused(scored, monkeypatch):
    def build(a):
        def velocity(x):
            return Cells(jnp.ones(()))(x) * jnp.array([a, 1, 1])

        return js.Diffusion(js.CustomFlow(velocity), 0.5), BALL

    monkeypatch.setattr(terms, "_prefers_score", lambda *_: scored)
    with pytest.raises(ValueError, match="divergence-free"):
        js.growth_rate_gradient(build, 1.0, key=0, rtol=0.2)


@pytest.mark.slow
def test_a_thin_plates_radius_and_height():
    at = 1.0, 0.002
    radius, height = js.growth_rate_gradient(lambda x: (STILL, js.Cylinder(*x)), at, key=7)
    assert_agrees(height, known.BY_HEIGHT[0.002], rtol=0.05)
    rate = js.capacity(js.Cylinder(*at), key=0)
    assert_agrees(
        radius, float(rate) - 0.002 * known.BY_HEIGHT[0.002], rate.error, rtol=0.05
    )


@pytest.mark.slow
def test_a_large_box_is_near_its_limit():
    def build(side):
        return CELLS, js.Box([side, 1000, 1000])

    def limit(side):
        diffusivity = js.effective_diffusivity(CELLS).value
        return js.capacity(build(side)[1], key=0, covariance=diffusivity).value

    truth = jax.grad(limit)(1000.0)
    assert_agrees(
        js.growth_rate_gradient(build, 1000, key=8), truth, 0.005 * truth, rtol=0.05
    )


@pytest.mark.parametrize(
    ("build", "at", "error", "message"),
    [
        (cells(), 1.0, TypeError, "build is a tuple"),
        (lambda x: cells(x)[0], 1.0, TypeError, "build returns a Diffusion"),
        (lambda x: cells(x)[::-1], 1.0, TypeError, "process"),
        (cells, {}, ValueError, "holds no number"),
        (lambda at: cells(**at), {"radius": "one"}, TypeError, r"at\['radius'\]"),
        (cells, math.nan, ValueError, "at"),
        (lambda r: cells(radius=r), -1, ValueError, "radius"),
    ],
)
def test_bad_input(build, at, error, message):
    with pytest.raises(error, match=message):
        js.growth_rate_gradient(build, at, key=0)


def test_it_refuses_autodiff_and_too_much_work():
    def slope(x, **options):
        return js.growth_rate_gradient(
            lambda a: cells(a, radius=x), 1.0, key=0, **options
        ).value

    for fn in (slope, jax.jit(slope)):
        with pytest.raises(NotImplementedError, match="cannot itself be differentiated"):
            jax.grad(fn)(1.0)
    with pytest.raises(ValueError, match="max_steps"):
        slope(1.0, rtol=1e-5)


def test_a_failure_gives_nan_and_a_status():
    def build(x):
        return eqx.tree_at(lambda p: p.epsilon, CELLS, x), BALL

    slope = js.growth_rate_gradient(build, -1.0, key=0, throw=False)
    assert slope.status == js.Status.invalid_input
    assert np.isnan([slope.value, slope.error]).all()


@pytest.mark.slow
@pytest.mark.parametrize("scored", [False, True])
def test_a_failed_run_for_a_large_shape_is_told(scored, monkeypatch):
    def build(x):
        return (cats_eyes(x), js.Ball(100)) if scored else cells(radius=200 * x)

    failed = parameters.Slopes.zeros((1,), js.Status.table_full)
    monkeypatch.setattr(two_passes.AbstractTwoPassSlopes, "slopes", lambda *_: failed)
    monkeypatch.setattr(terms, "_prefers_score", lambda *_: scored)
    slope = js.growth_rate_gradient(build, 0.5, key=0, rtol=0.2, throw=False)
    assert slope.status == js.Status.table_full
    assert np.isnan(slope.value)
