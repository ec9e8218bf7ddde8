"""Shapes that are large against the flow's cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from jaxsausage._growth import large_shapes
from jaxsausage._growth.large_shapes import Interpolation
from jaxsausage._growth.problem import RateProblem
from jaxsausage._sde.stepper import Stepper

from ..support.assertions import assert_agrees, assert_mean_agrees
from ..support.growth import CELLS, gamma, rate

LIMIT, LIMIT_SLOPE = known.EFFECTIVE_CAPACITIES[0.25], known.EFFECTIVE_CAPACITY_SLOPES[0.25]


@pytest.mark.parametrize("dim", [3, 4])
@pytest.mark.parametrize("scale", [1, 0.5, 0.1, 1e-4])
@pytest.mark.parametrize(
    "law",
    [
        np.ones_like,
        lambda s: 1 + np.log(s),
        lambda s: 2 - 1 / np.cbrt(s),
        lambda s: 1 + 0.3 / s,
    ],
    ids=["smooth", "knife edge", "blunt edge", "next order"],
)
def test_the_allowance_covers_each_law_of_approach(law, scale, dim):
    size, interpolation = 2 / scale, Interpolation(scale, dim)
    smaller, larger, truth = (
        s ** (dim - 2) * (1 - 0.1 * law(np.float64(s)) / s) for s in (1, 2, size)
    )
    values = size ** (dim - 2), smaller, larger
    missed = abs(sum(interpolation.terms(*values)) - truth)
    assert missed <= 2 * interpolation.allowance(*values) + 1e-12 * truth


@pytest.mark.parametrize("r", [10, 30])
def test_against_direct_runs_of_the_independent_program(r):
    estimate = rate(1, 0.25, r, key=1)
    assert "copies" in estimate.settings
    assert_agrees(estimate, *(r * np.array(known.TAYLOR_GREEN[r])), bias=known.BIAS)


def test_the_cost_stops_growing_and_the_value_nears_the_limit():
    most = 4 * rate(1, 0.25, 3).settings["total_steps"]
    for r in (100, 1e4, 1e8):
        estimate = rate(1, 0.25, r, key=2)
        assert estimate.settings["total_steps"] <= most
        assert_agrees(estimate, known.large_ball(r), 0.02, rtol=0.003)


def test_its_errors_are_honest():
    estimates = [rate(1, 0.25, 100, key=key) for key in range(12)]
    values, errors = np.array([(x.value, x.error) for x in estimates]).T
    assert values.std(ddof=1) < 1.6 * errors.mean()
    assert_mean_agrees(values, known.large_ball(100), 0.02, rtol=0.001)


@pytest.mark.parametrize("size", [{"paths": 2}, {"horizon": 1e4}])
def test_a_size_that_is_given_is_for_the_shape_itself(size):
    assert js.plan(CELLS, js.Ball(12), **{"paths": 2} | size).copies is None


def test_a_run_repeats_from_its_plan():
    first = rate(1, 0.25, 100, key=3)
    again = rate(1, 0.25, 100, key=3, plan=first.settings["plan"])
    np.testing.assert_allclose(again.value, first.value, rtol=1e-6)
    np.testing.assert_allclose(again.error, first.error, rtol=1e-4)


def test_a_plan_serves_smaller_and_larger_shapes():
    plan = js.plan(CELLS, js.Ball(100))
    for r in (1, 3, 10):
        estimate = rate(1, 0.25, r, key=4, plan=plan)
        assert_agrees(estimate, *(r * np.array(known.TAYLOR_GREEN[r])), bias=known.BIAS)
    assert_agrees(rate(1, 0.25, 1e4, key=4, plan=plan), known.large_ball(1e4), 0.02)


@pytest.mark.slow
def test_under_jit_and_vmap():
    plan, radii = js.plan(CELLS, js.Ball(100)), jnp.array([30.0, 1e4, -1])
    each = jax.jit(jax.vmap(lambda r: rate(1, 0.25, r, plan=plan, throw=False)))(radii)
    for i in range(2):
        alone = rate(1, 0.25, radii[i], plan=plan)
        # The paths are the same, but the controls come from another grid.
        assert abs(each.value[i] - alone.value) < 0.2 * alone.error
    assert (each.status == js.Status.invalid_input).tolist() == [False, False, True]


def test_gradients_near_those_of_the_limit():
    r = 1e4
    slopes = np.array([jax.grad(gamma, (0, 1, 2))(1.0, 0.25, r, key=k) for k in range(4)])
    truth = r * LIMIT_SLOPE, r * 2 * (LIMIT - LIMIT_SLOPE) / 0.25, LIMIT
    # ā's grid is chosen for its value, so its slope is only within a share of rtol.
    assert_mean_agrees(slopes, truth, bias=np.array([0.003, 0.003, 1e-4]), rtol=0.002)


@pytest.mark.slow
def test_sensitivity_has_errors_of_its_own():
    slopes = js.sensitivity(CELLS, js.Ball(1000), key=5)
    # At r = 1 the slope is within 0.02 of the limit's, and the gap falls as 1/r.
    assert_agrees(slopes.amplitude, 1000 * LIMIT_SLOPE, 0.2, rtol=0.005)
    assert_agrees(slopes.radius, LIMIT, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: js.Box([40, 40, 40]),
        lambda: js.Ellipsoid([20, 0, 20]),
        lambda: js.Balls([[0, 0, 0], [20, 0, 0]], [16, 12]),
    ],
    ids=["cube", "disc", "two balls"],
)
def test_other_shapes_against_a_direct_run(make):
    estimate = js.growth_rate(CELLS, make(), key=6)
    direct = js.growth_rate(CELLS, make(), key=7, paths=1024)
    assert "copies" in estimate.settings
    assert "copies" not in direct.settings
    assert_agrees(estimate, direct.value, direct.error)


def test_a_direct_run_does_not_wait_for_a_costly_limit(monkeypatch):
    """The ball is large against the noise alone, but ā would take a grid of 100³."""
    tried, refine = [], large_shapes.refine
    monkeypatch.setattr(large_shapes, "refine", lambda *x: tried.append(x[2]) or refine(*x))
    stepper = Stepper.of(js.Diffusion(js.ABC(), 0.07), None, 0)
    budget = Budget.of("growth_rate", None, None, MAX_STEPS, MAX_BYTES, False, True)
    problem = RateProblem.of(stepper, js.Ball(6), budget)
    assert large_shapes.find_limit(problem, budget) is None
    assert tried[0].max_work < 1e8


@pytest.mark.slow
def test_a_plan_gives_jit_the_grid_that_the_limit_needs():
    plan = js.plan(js.Diffusion(js.TaylorGreen(), 0.035), js.Ball(1e4), rtol=0.02)
    assert plan.resolution[0] > 192
    found = jax.jit(lambda r: rate(1, 0.035, r, plan=plan))(1e4)
    eager = rate(1, 0.035, 1e4, key=1, rtol=0.02)
    assert "copies" in found.settings
    assert_agrees(found, eager.value, eager.error, rtol=0.02)
