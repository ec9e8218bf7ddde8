"""Autodiff in the amplitude, the noise and the period."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ...support.assertions import assert_mean_agrees
from ...support.growth import (
    BALL,
    BY_PERIOD,
    CELLS,
    PERIOD_ERROR,
    RATE,
    Cells,
    difference,
    gamma,
)

UNEVEN = [[2, 0.9, 0], [0.9, 1, 0], [0, 0, 0.2]]


def test_in_still_fluid_the_derivatives_are_exact():
    def still(model, key):
        return js.growth_rate(*model, key=key).value

    model = js.Diffusion(js.TaylorGreen(0), 0.5), js.Ball(2.0)
    assert jax.grad(gamma)(0.0, 0.5, 2.0) == 0
    slopes = [jax.grad(gamma, (1, 2))(0.0, 0.5, 2.0, key) for key in range(8)]
    assert_mean_agrees(slopes, [2 * math.tau * 0.5 * 2, math.tau * 0.25], rtol=0.012)
    kappa = jax.grad(lambda k: still((js.Diffusion(model[0].flow, kappa=k), model[1]), 0))(
        0.125
    )
    assert kappa == pytest.approx(float(slopes[0][0]) / 0.5, rel=1e-5)


def test_in_a_weak_flow_the_derivative_is_proportional_to_the_amplitude():
    amplitudes = 1e-3, -1e-6, 1e-12
    ratios = np.array([jax.grad(gamma)(a, 0.25, 1.0) / a for a in amplitudes])
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.03)
    # For a large ball γ goes as ā's mean, ε² (1 + Pe²/12). A small one gains less.
    assert 0 < ratios[0] < math.tau * 0.25**2 * 2 * (2 / 0.25**2) ** 2 / 12


@pytest.mark.slow
def test_a_weak_flow_against_values():
    """γ is even in A. At these two amplitudes, its quartic term is taken out."""
    rises = [
        js.growth_rate(js.Diffusion(js.TaylorGreen(a), 0.25), BALL, key=i, rtol=5e-4)
        for i, a in enumerate([0.025, 0.05])
    ]
    weights = 2 * np.array([4 / 3 / 0.025**2, -1 / 3 / 0.05**2])
    truth = weights @ [float(x) - math.tau / 16 for x in rises]
    error = np.hypot(*weights * [float(x.error) for x in rises])
    ratios = [jax.grad(gamma)(1e-3, 0.25, 1.0, key, rtol=0.005) / 1e-3 for key in range(12)]
    assert_mean_agrees(ratios, truth, error, rtol=0.05)


@pytest.mark.slow
def test_the_identity_between_estimators_that_do_not_use_it():
    """A ∂γ/∂A + ε² ∂γ/∂ε² = γ, with the second term by a difference in ε²."""
    by_variance, error = difference(
        lambda x, **k: js.growth_rate(
            js.Diffusion(CELLS.flow, 0.25 * (1 + x) ** 0.5), BALL, **k
        ),
        0.2,
        rtol=0.003,
    )
    sums = [jax.grad(gamma)(1.0, 0.25, 1.0, key) + by_variance for key in range(30, 50)]
    assert_mean_agrees(sums, RATE, error, rtol=0.015)


@pytest.mark.slow
def test_a_full_covariance_against_the_exact_capacity():
    def sampled(covariance, key):
        process = js.Diffusion(js.Still(), covariance=covariance)
        return js.growth_rate(process, BALL, key=key).value

    covariance = jnp.array(UNEVEN)
    exact = jax.grad(lambda a: js.capacity(BALL, covariance=a).value)(covariance)
    samples = [jax.grad(sampled)(covariance, key) for key in range(6)]
    sizes = np.sqrt(np.diag(exact))
    assert_mean_agrees(samples, exact, rtol=0, atol=0.06 * np.outer(sizes, sizes))


def test_the_period_against_the_scaling_law():
    def sampled(stretch, key):
        process = eqx.tree_at(lambda p: p.flow.period, CELLS, math.tau * stretch)
        return js.growth_rate(process, BALL, key=key).value

    slopes = np.array([jax.grad(sampled)(jnp.ones(3), key) for key in range(10)])
    assert_mean_agrees(slopes.sum(1), BY_PERIOD, PERIOD_ERROR, rtol=0, atol=0.025)
    assert np.all(slopes[:, 2] == 0)  # The flow has nothing to do with z.


@pytest.mark.slow
def test_a_users_period_that_is_tied_to_a_wavenumber():
    """Neither leaf alone can change and leave a flow."""

    def sampled(s, key):
        flow = js.CustomFlow(Cells(1 / s), math.tau * s)
        return js.growth_rate(js.Diffusion(flow, 0.25), BALL, key=key).value

    slopes = [jax.grad(sampled)(jnp.ones(()), key) for key in range(8)]
    assert_mean_agrees(slopes, BY_PERIOD, PERIOD_ERROR, rtol=0, atol=0.035)
