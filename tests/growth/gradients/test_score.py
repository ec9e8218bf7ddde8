"""The score's two parts, with no sampling noise."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxsausage as js
from jaxsausage._core.positions import TiledPoint
from jaxsausage._growth.gradients.score import GROUP, log_density, score_weights
from jaxsausage._sde.integrate import Block
from jaxsausage._sde.stepper import Stepper

from ...support.diffusivity import COVARIANCE

STEPS, DT = 6, 0.05


def test_the_score_is_the_gradient_of_a_gaussian_density():
    """A path of trapezoid steps stretches with the period, and is weighed anew."""
    process = js.Diffusion(js.Shear(0.8), covariance=COVARIANCE)
    rng = np.random.default_rng(0)
    xs = rng.normal(0, 0.2, (STEPS + 1, 3)).cumsum(0) + [0.3, 0.9, -0.4]

    def residuals(amplitude, stretch):
        velocity = amplitude * np.sin(xs[:, 1:2]) * [1, 0, 0]
        return stretch * np.diff(xs, axis=0) - DT * (velocity[1:] + velocity[:-1]) / 2

    def exact(x):
        stretch, covariance = np.exp(x[1:4]), COVARIANCE + x[4] * change
        density = stats.multivariate_normal(cov=covariance * DT)
        return density.logpdf(residuals(0.8 + x[0], stretch)).sum() + STEPS * x[1:4].sum()

    def columns(rows):
        return tuple(jnp.asarray(rows.T[..., None], float))

    change = np.array([[0.5, 0.2, 0], [0.2, -0.3, 0.4], [0, 0.4, 0.1]])
    noise = np.linalg.solve(np.linalg.cholesky(COVARIANCE * DT), residuals(0.8, 1).T).T
    start = TiledPoint.of(columns(xs[0]), process.flow.period)
    stepper, dt = Stepper.of(process, None, 0), jnp.asarray(DT, float)
    block = Block(
        stepper, None, 0, 0, 0, dt, 64, start, columns(xs - xs[0]), columns(noise), 0, 0
    )

    def ours(x):
        stretch = jnp.exp(x[1:4])
        varied = eqx.tree_at(
            lambda p: (p.flow.amplitude, p.flow.period, p.covariance),
            process,
            (0.8 + x[0], process.flow.period * stretch, COVARIANCE + x[4] * change),
        )
        return log_density(varied, stretch, block)[0]

    slopes = [(exact(step) - exact(-step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(ours))(jnp.zeros(5)), slopes, rtol=1e-4, atol=1e-4)


def test_the_weights_leave_out_the_past_the_future_and_the_groups_other_paths():
    survivals = np.random.default_rng(0).uniform(size=(4, 3, 2 * GROUP))

    def hits(intervals):
        return (1 - intervals.prod(0)).sum(0)

    def weight(intervals, i):
        return hits(intervals) - hits(intervals[:i]) - hits(intervals[i + 1 :])

    raw = np.array([weight(survivals, i) for i in range(4)])
    raw[:2] -= [weight(survivals[:2], i) for i in range(2)]
    found = jax.jit(score_weights, static_argnums=1)(jnp.asarray(survivals, float), 2)
    for group, i in itertools.product(range(2), (0, GROUP - 1)):
        own = raw[:, group * GROUP : (group + 1) * GROUP]
        expected = own[:, i] - np.delete(own, i, 1).mean(1)
        assert_allclose(found[:, group * GROUP + i], expected, atol=1e-5)
