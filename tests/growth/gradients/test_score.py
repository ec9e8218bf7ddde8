"""The score's two parts with no sampling noise, and the whole against differences."""

import dataclasses
import functools
import itertools
import warnings
from unittest import mock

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
from jaxsausage._growth.gradients import score as estimator, two_passes
from jaxsausage._sausage.lattice import SiteCount
from jaxsausage._sausage.site_table import SiteTable
from jaxsausage._sde import estimate as sampling
from jaxsausage._sde.integrate import Block
from jaxsausage._sde.solvers import DrawnNoise, Drift, noise_factor
from jaxsausage._sde.stepper import Stepper

from ...support.assertions import Mean, assert_agrees, assert_mean_agrees, mean_of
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


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_many_velocities_at_once_and_their_gradient(dim, x64):
    flow = js.FourierFlow.random(0, [0.3, 0.2], dim=dim, period=np.linspace(5, 6, dim))
    x, weights = np.random.default_rng(dim).normal(size=(2, dim, 5, 7))

    def at_once(flow):
        return jnp.sum(weights * jnp.stack(flow._velocities(tuple(jnp.asarray(x)))))

    def one_by_one(flow):
        return jnp.sum(weights.T * jax.vmap(jax.vmap(flow.velocity))(x.T))

    both = (
        eqx.filter_jit(eqx.filter_value_and_grad(f))(flow) for f in (at_once, one_by_one)
    )
    for found, expected in zip(*map(jax.tree.leaves, both), strict=True):
        assert_allclose(found, expected, atol=1e-11)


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
    """The score in δ in much noise and a short time, where it is precise, and its run."""
    runs = []

    def estimate(problem, budget, share):
        runs.extend(
            [problem, sampling.estimate(dataclasses.replace(problem, least=512), budget)]
        )
        return runs[-1]

    def rate(delta):
        sizes = {"dt": 0.1, "horizon": 25.6, "paths": 256}
        return js.growth_rate(noisy_eyes(delta), BALL, key=0, **sizes).value

    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(two_passes, "estimate", estimate),
    ):
        slope = jax.grad(rate)(0.5)
    return slope, *runs


def test_the_score_is_the_derivative_of_the_hits(scored):
    *_, run = scored
    first = run.kernel.first
    count = SiteCount(first.functional.lattice)

    def hits(delta, paths):
        stepper = Stepper.of(noisy_eyes(delta), None, 1)
        moved = dataclasses.replace(first, functional=count, stepper=stepper)
        counts = map_rows(moved, paths, width=moved.width(paths)).values
        return counts[:, -1] - counts[:, 0]

    inner, outer = (
        mean_of((hits(0.5 + h, n) - hits(0.5 - h, n)) / (2 * h))
        for h, n in [(0.2, 2**17), (0.4, 2**14)]
    )
    truth = (4 * inner.value - outer.value) / 3, np.hypot(4 * inner.error, outer.error) / 3
    gradient, group = run.tallies[0].values.gradient, run.kernel.group
    assert_agrees(Mean(gradient.mean / group, gradient.error() / group), *truth, rtol=0.009)


def test_the_score_gives_the_slope_of_the_corrected_rate(scored):
    slope, problem, run = scored
    variation, window = problem.rate.correction.variation, run.trial.details[1]
    hits, gradient, _ = (x.mean / run.kernel.group for x in run.tallies[0].values)

    def rate(change):
        solved = np.asarray(js.effective_diffusivity(noisy_eyes(0.5 + change)).value)
        moved = hits + gradient[0] * change
        return window._replace(solved=solved).rate(moved, variation)[0]

    assert slope == pytest.approx((rate(0.02) - rate(-0.02)) / 0.04, rel=0.01)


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
    def estimate(x, **settings):
        return js.growth_rate(js.Diffusion(two_shears(x), 0.7), BALL, **settings)

    slopes = [
        jax.grad(lambda x, k=k: estimate(x, key=k, rtol=0.005).value)(0.0)
        for k in range(12)
    ]
    assert_mean_agrees(slopes, *difference(estimate, 0.25, rtol=0.002), rtol=0.2)
