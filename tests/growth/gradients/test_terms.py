"""Every family of differences, and the loop over terms, for a rate that has no noise."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from jaxsausage._core.transforms import on_host
from jaxsausage._growth import large_shapes, mixtures
from jaxsausage._growth.gradients import difference
from jaxsausage._sde.stepper import Stepper

from ...support.growth import BALL, CELLS, Cells

POINTS = np.array([[0.3, 1, 0], [2, 0.5, 0]])


@eqx.filter_jit
def exact(process):
    """Like γ, it is even in the flow, and in proportion to the speed of the clock."""
    flow, variance = process.flow, process.variance
    speeds = (
        jax.vmap(lambda x: flow.velocity_at(x, jnp.zeros(())))(
            POINTS / math.tau * flow.period[None]
        )
        / variance
    )
    rate = variance * (1 + jnp.sum(speeds**2)) ** 0.3 * flow.period[0] ** 0.4
    rate *= jnp.linalg.det(process.noise_covariance / variance) ** 0.5
    if process.obstacle_velocity is not None:
        across = jnp.sum(process.obstacle_velocity[:2] ** 2)
        u = process.relative_velocity
        length = jnp.sqrt(jnp.sum(u**2) + 1e-30) + u[0] / 4
        rate *= (1 + length) ** 0.5 * (1 + across) ** 0.3
    if flow.turn_rate is not None:
        rate *= (1 + flow.frequency**2) ** -0.2 * (1 + jnp.sum(flow.displacement**2)) ** 0.2
    return rate


@pytest.fixture(scope="module")
def template():
    budget = Budget.of("growth_rate", None, None, MAX_STEPS, MAX_BYTES, False, True)
    return large_shapes.find_rate(Stepper.of(CELLS, None, 0), BALL, budget)


@pytest.fixture(autouse=True)
def noiseless(template, monkeypatch):
    def rate(process):
        value = on_host(exact(process))
        return template._replace(value=value, error=1e-6 * value, bias=0 * value)

    monkeypatch.setattr(
        difference, "_rate_near", lambda _, __, process, *rest: rate(process)
    )
    monkeypatch.setattr(mixtures, "find_rate", lambda stepper, *_: rate(stepper.process))


def pattern(x):
    return js.Diffusion(js.ChildressSoward(x[0], x[2]), x[1])


def stretched(x):
    flow = js.TaylorGreen(x[0])
    flow = eqx.tree_at(lambda f: f.period, flow, flow.period * x[1] ** np.arange(1.0, 4))
    return js.Diffusion(flow, kappa=x[2])


def one_direction(x):
    covariance = jnp.diag(jnp.array([1, 2, 0.5])) + x[0] * np.float32(
        np.tri(3) + np.tri(3).T
    )
    return js.Diffusion(js.TaylorGreen(), covariance=covariance)


def every_entry(x):
    root = np.eye(3) + x.reshape(3, 3)
    return js.Diffusion(js.TaylorGreen(), covariance=root @ root.T)


def tied(x):
    return js.Diffusion(js.CustomFlow(Cells(1 / x[0]), math.tau * x[0]), 0.5)


def moving(x):
    flow = js.TaylorGreen(x[0]).oscillating([x[1], 0, 0], x[2])
    return js.Diffusion(
        flow, x[3], drift=[x[4], 0.1, 0], obstacle_velocity=[0.2, x[5], -0.3]
    )


def carried(x):
    """The obstacles move with the mean flow, whatever its velocity."""
    velocity = [x[0], x[1], 0]
    return js.Diffusion(js.TaylorGreen(), 0.5, drift=velocity, obstacle_velocity=velocity)


CASES = {
    "pattern": (pattern, [0.3, 0.25, 0.5]),
    "strong pattern": (pattern, [3.0, 1.0, -0.2]),
    "weak pattern": (pattern, [0.01, 0.5, 0.7]),
    "period": (stretched, [1.0, 1.2, 0.1]),
    "one direction": (one_direction, [0.2]),
    "every entry": (every_entry, np.linspace(-0.3, 0.4, 9)),
    "tied period": (tied, [1.3]),
    "motion": (moving, [-1.0, 0.7, 1.5, 0.5, 0.6, -0.4]),
    "carried": (carried, [0.4, -0.3]),
}


def slopes(process, at):
    build = lambda x: (process(x), BALL)  # noqa: E731
    return js.growth_rate_gradient(build, at, key=0, rtol=0.005, floor=1e-6)


def truth(process, at):
    return jax.grad(lambda x: exact(process(x)))(at)


@pytest.mark.parametrize("name", CASES)
def test_the_differences_of_a_rate_that_has_no_noise(name):
    process, at = CASES[name][0], jnp.array(CASES[name][1], float)
    found = slopes(process, at)
    np.testing.assert_allclose(found.value, truth(process, at), 0.01)
    assert found.status == js.Status.successful


@pytest.mark.parametrize("name", ["period", "one direction", "motion"])
def test_the_same_under_jit_and_vmap(name):
    process, at = CASES[name][0], jnp.array(CASES[name][1], float)
    points = jnp.stack([at, 1.25 * at])
    found = jax.jit(jax.vmap(lambda x: slopes(process, x)))(points)
    np.testing.assert_allclose(found.value, [truth(process, x) for x in points], 0.01)


def autodiff(process, at):
    return jax.grad(lambda x: js.growth_rate(process(x), BALL, key=0, rtol=1e-3).value)(at)


@pytest.mark.parametrize("name", ["period", "every entry", "motion"])
def test_the_same_by_autodiff(name):
    process, at = CASES[name][0], jnp.array(CASES[name][1], float)
    expected = truth(process, at)
    np.testing.assert_allclose(
        autodiff(process, at), expected, 0.01, 2e-3 * abs(expected).max()
    )


def test_autodiff_at_the_corner_says_for_which_changes_it_holds():
    at = jnp.array(CASES["carried"][1])
    with pytest.warns(RuntimeWarning, match="only for a change that keeps them equal"):
        np.testing.assert_allclose(autodiff(carried, at), truth(carried, at), 0.01)


def test_a_number_that_parts_equal_velocities_has_no_derivative():
    def parted(x):
        return eqx.tree_at(lambda p: p.drift, carried(x), replace_fn=lambda u: u + x[2])

    at = jnp.array([0.4, -0.3, 0])
    with pytest.raises(NotImplementedError, match="no derivative in drift"):
        slopes(parted, at)
    found = jax.jit(lambda x: slopes(parted, x))(at)
    np.testing.assert_allclose(found.value, [*truth(carried, at[:2]), np.nan], 0.01)
    assert found.status == js.Status.corner


def test_autodiff_gives_the_status_of_a_failed_check(template, monkeypatch):
    def rate(amplitude, throw):
        found = js.growth_rate(pattern([amplitude, 0.5, 0.5]), BALL, key=0, throw=throw)
        return found.value, found.status

    failed = template._replace(status=js.Status.table_full)
    monkeypatch.setattr(difference, "_rate_near", lambda *_: failed)
    slope, status = jax.grad(rate, has_aux=True)(1.0, False)
    assert np.isnan(slope)
    assert status == js.Status.table_full
    with pytest.raises(RuntimeError, match="table of sites"):
        jax.grad(rate, has_aux=True)(1.0, True)
    biased = template._replace(status=js.Status.biased, error=template.value)
    monkeypatch.setattr(difference, "_rate_near", lambda *_: biased)
    with pytest.warns(RuntimeWarning, match="leaves a bias"):
        assert jax.grad(rate, has_aux=True)(1.0, True)[1] == js.Status.biased
