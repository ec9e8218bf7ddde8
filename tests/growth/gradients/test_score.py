"""The score's two parts with no sampling noise, and the whole against differences."""

import functools
import itertools
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.parallel import map_rows
from jaxsausage._core.positions import TiledPoint
from jaxsausage._growth.gradients import score as estimator
from jaxsausage._growth.gradients.parameters import flagged
from jaxsausage._growth.gradients.score import Score
from jaxsausage._sausage.site_table import SiteTable
from jaxsausage._sde.integrate import Block
from jaxsausage._sde.solvers import DrawnNoise, Drift, noise_factor
from jaxsausage._sde.stepper import Stepper

from ...support.assertions import assert_mean_agrees, mean_of
from ...support.diffusivity import COVARIANCE
from ...support.growth import BALL, cats_eyes, difference

START = np.array([0.3, 0.9, -0.4])


def abc(a):
    return js.Diffusion(js.ABC(1.0, a, 0.7, 1.3), covariance=COVARIANCE)


def observable(x):
    return jnp.sin(x[0] + 2 * x[1]) * jnp.cos(x[2])


def expansion(a, dt):
    """E f(X_dt) to second order, from the generator alone."""

    def generator(f):
        def applied(x):
            spread = jnp.sum(jax.hessian(f)(x) * COVARIANCE) / 2
            return abc(a).flow.velocity(x) @ jax.grad(f)(x) + spread

        return applied

    first = generator(observable)
    return dt * first(START) + dt**2 / 2 * generator(first)(START)


def one_step(solver, dt):
    """The score's mean, and that of its product with f, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    noise = np.array(list(itertools.product(nodes, repeat=3)))
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=3)), 1)
    process, dt = abc(0.8), jnp.asarray(dt)

    def end(z):
        increment = diffrax.BrownianIncrement(dt, tuple(z * jnp.sqrt(dt)))
        kick = DrawnNoise(noise_factor(process), increment)
        terms = diffrax.MultiTerm(diffrax.ODETerm(Drift(process.flow)), kick)
        x = tuple(jnp.asarray(START))
        state = solver.init(terms, 0 * dt, dt, x, None)
        return jnp.stack(solver.step(terms, 0 * dt, dt, x, None, state, False)[0])

    ends = jax.vmap(end)(noise)
    start = TiledPoint.of(
        tuple(jnp.full(len(noise), c) for c in START), process.flow.period
    )
    # The same step twice, as an even one and as an odd one.
    path = tuple(jnp.stack([0 * c, 0 * c, c]) for c in (ends - START[None]).T)
    draws = tuple(jnp.stack([z, z]) for z in noise.T)
    stepper = Stepper.of(process, solver, 0)
    block = Block(stepper, None, 0, 0, 0, dt, 2, start, path, draws, 0, 0)
    x = estimator.beside_the_noise(block)
    scores = jax.jacfwd(lambda a: estimator.log_ratio(abc(a).flow, x, block) / 2)(0.8)
    return weights @ scores, weights @ (scores * jax.vmap(observable)(ends))


@pytest.mark.parametrize(
    "solver", [js.Splitting(), diffrax.Heun()], ids=["splitting", "heun"]
)
def test_the_score_has_no_mean_and_is_of_second_order(solver, x64):
    steps = np.array([0.02, 0.01])
    means, slopes = np.transpose(
        [jax.jit(one_step, static_argnums=0)(solver, x) for x in steps]
    )
    assert_allclose(means, 0, atol=1e-13)
    errors = slopes - np.array([jax.jit(jax.grad(expansion))(0.8, dt) for dt in steps])
    assert 7 < errors[0] / errors[1] < 9


def test_the_weights_leave_out_the_past_and_the_future():
    paths, bins, early = 16, 12, 3
    random = np.random.default_rng(0)
    sites = 2 * random.integers(5, size=(bins, 3, paths)) + 1  # Up to three in a bin.
    sites *= random.random(sites.shape) < 0.2
    zeros = jnp.zeros((bins + 1, paths))
    state = estimator.HitHistory(None, SiteTable.empty(paths, 1024), zeros[0], zeros)
    for now, each in enumerate(sites):
        for site in each:
            hit = jnp.asarray(site, jnp.uint32), jnp.int32(now), jnp.asarray(now >= early)
            state = jax.jit(estimator.record_hits)(state, *hit)

    def count(sites):
        return np.array([len(set(x) - {0}) for x in sites.reshape(-1, paths).T])

    def weight(sites, i):
        return count(sites) - count(sites[:i]) - count(sites[i + 1 :])

    expected = [
        weight(sites, i) - (i < early) * weight(sites[:early], i) for i in range(bins)
    ]
    assert_allclose(state.jumps.cumsum(0)[:bins], expected)
    assert_allclose(state.firsts, count(sites) - count(sites[:early]))
    assert np.min(expected) < 0 < np.max(expected)


noisy_eyes = functools.partial(cats_eyes, epsilon=0.45)


@pytest.fixture(scope="module")
def scored():
    """The score in δ in much noise and a short time, where it is precise, and its rows."""
    process = noisy_eyes(0.5)
    with warnings.catch_warnings(action="ignore"):
        plan = js.plan(process, BALL, dt=0.1, horizon=25.6, paths=256).unextrapolated()
    varies = eqx.tree_at(lambda p: p.flow.delta, flagged(process, False), True)
    score = Score.of(plan, Stepper.of(process, None, 0), BALL, varies)
    kernel = score.kernel(score.estimator.simulation)
    groups = 2**17 // kernel.group
    return score, map_rows(kernel, groups, width=kernel.width(groups))


def test_the_score_is_the_derivative_of_the_hits(scored):
    score, rows = scored

    def hits(delta, paths):
        simulation = score.estimator.simulation
        moved = eqx.tree_at(lambda s: s.stepper.process, simulation, noisy_eyes(delta))
        return map_rows(moved, paths, width=moved.width(paths)).values.samples.value[:, 0]

    inner, outer = (
        mean_of((hits(0.5 + h, n) - hits(0.5 - h, n)) / (2 * h))
        for h, n in [(0.2, 2**17), (0.4, 2**14)]
    )
    truth = (4 * inner.value - outer.value) / 3, np.hypot(4 * inner.error, outer.error) / 3
    assert_mean_agrees(rows.values[1].leaves.flow.delta, *truth, rtol=0.009)


def test_the_score_gives_the_slope_of_the_corrected_rate_at_a_fixed_peclet_number(scored):
    score, rows = scored
    means, gradients = jax.tree.map(np.mean, rows.values)
    flow, window = gradients.leaves.flow, score.estimator.window

    def rate(delta):
        amplitude = (1.25 / (1 + delta**2)) ** 0.5
        hits = means.hits + flow.delta * (delta - 0.5) + flow.amplitude * (amplitude - 1)
        solved = np.asarray(js.effective_diffusivity(noisy_eyes(delta, amplitude)).value)
        return window._replace(solved=solved).rate(means._replace(hits=hits))[0]

    slope = score.gradients(rows, window).leaves.flow.delta.mean()
    assert slope == pytest.approx((rate(0.52) - rate(0.48)) / 0.04, rel=0.01)


@pytest.mark.slow
def test_the_derivative_in_the_width_of_cats_eyes():
    def rate(delta, key):
        return js.growth_rate(cats_eyes(delta), BALL, key=key).value

    slopes = [jax.grad(rate)(0.5, key) for key in range(30)]
    assert_mean_agrees(slopes, *known.BY_DELTA, rtol=0.012)


def two_shears(x):
    """Taylor–Green at x = 0, with energy moving from one of its shears to the other."""
    flow = js.FourierFlow([[1, 1, 0], [1, -1, 0]], np.zeros((2, 3)), np.zeros((2, 3)))
    sin = jnp.array([[-1, 1, 0], [-0.5, -0.5, 0]])
    return eqx.tree_at(lambda f: f.sin, flow, sin * (1 + x * jnp.array([[0.25], [-1.0]])))


@pytest.mark.slow
def test_the_score_against_differences():
    """The change keeps the Péclet number to first order, so only the score sees it."""

    def estimate(x, **settings):
        return js.growth_rate(js.Diffusion(two_shears(x), 0.7), BALL, **settings)

    slopes = [
        jax.grad(lambda x, k=k: estimate(x, key=k, rtol=0.005).value)(0.0)
        for k in range(12)
    ]
    assert_mean_agrees(slopes, *difference(estimate, 0.25, rtol=0.002), rtol=0.2)
