import math
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, RATE, RATE_ERROR, STILL, rate

# The smallest and the largest balls take by far the most steps.
FIGURE = {
    0.01: 0.007,
    0.03: 0.005,
    0.1: 0.004,
    0.3: 0.004,
    1: 0.004,
    3: 0.004,
    10: 0.007,
    30: 0.01,
}


@pytest.mark.parametrize(
    ("r", "rtol"),
    [*FIGURE.items(), *(pytest.param(r, 0.002, marks=pytest.mark.slow) for r in FIGURE)],
)
def test_the_papers_figure(r, rtol):
    estimate = rate(1, 0.25, r, key=1, rtol=rtol)
    truth, error = r * np.array(known.TAYLOR_GREEN[r])
    assert_agrees(estimate, truth, error, bias=known.BIAS, rtol=max(rtol, error / truth))
    assert estimate.error <= rtol * estimate.value


@pytest.mark.parametrize(("flow", "truth"), [(js.ABC, 12.794), (js.Shear, 7.949)])
def test_other_flows_against_the_independent_program(flow, truth):
    estimate = js.growth_rate(js.Diffusion(flow(), 1), BALL, key=2, rtol=0.003)
    assert_agrees(estimate, truth, 0.005, bias=known.BIAS, rtol=0.003)


@pytest.mark.parametrize("dim", [3, 4, 5])
def test_a_ball_in_still_fluid(dim):
    process, shape = js.Diffusion(js.Still(dim), 0.5), js.Ball(2, dim)
    exact = 0.25 * 2 * math.pi ** (dim / 2) * 2 ** (dim - 2) / math.gamma(dim / 2 - 1)
    assert_agrees(js.growth_rate(process, shape, key=3, rtol=0.004), exact, rtol=0.004)


@pytest.mark.slow
def test_a_cube_far_from_the_origin_in_still_fluid():
    cube = js.Box([1, 1, 1]).translated([50, -20, 7])
    estimate = js.growth_rate(STILL, cube, key=4, rtol=0.004)
    assert_agrees(estimate, math.tau * 0.66067815, rtol=0.004)


def test_scaling_law_in_r():
    """γ(ε, v⁽ʳ⁾, K) = γ(ε, v, rK)/r."""
    process = js.Diffusion(js.TaylorGreen().rescaled(0.3), 0.25)
    assert_agrees(
        js.growth_rate(process, BALL, key=8, rtol=0.004),
        *known.TAYLOR_GREEN[0.3],
        rtol=0.004,
    )


def test_scaling_law_in_epsilon():
    """γ(ε, v, K) = ε² γ(1, v/ε², K)."""
    assert_agrees(rate(16, 1, 1, key=9, rtol=0.004), 16 * RATE, 16 * RATE_ERROR, rtol=0.004)


def test_si_units_in_float32():
    length, kappa = 2e-4, 2e-5  # A 20 µm ball, in cells of 1.3 mm.
    second = length**2 * 0.25**2 / (2 * kappa)
    flow = js.TaylorGreen(length**2 / second).rescaled(1 / length)
    estimate = js.growth_rate(
        js.Diffusion(flow, kappa=kappa), js.Ball(2e-5), key=10, rtol=0.004
    )
    truth = np.array(known.TAYLOR_GREEN[0.1]) * 0.1 * length**3 / second
    assert_agrees(estimate, *truth, rtol=0.004)


def test_float64(x64):
    estimate = rate(1, 0.25, 1, key=11, rtol=0.005)
    assert estimate.value.dtype == jnp.float64
    assert_agrees(estimate, RATE, RATE_ERROR, rtol=0.005)


@pytest.mark.parametrize(
    "r", [1, *(pytest.param(r, marks=pytest.mark.slow) for r in (0.1, 3))]
)
def test_the_error_bar_is_honest(r):
    estimates = [rate(1, 0.25, r, key=key) for key in range(100, 140)]
    scores = np.array(
        [(x.value - r * known.TAYLOR_GREEN[r][0]) / x.error for x in estimates]
    )
    assert all(x.error <= 0.01 * x.value for x in estimates)
    # Each bound fails an honest error bar about once in a thousand runs.
    assert np.sum(np.abs(scores) < 2) >= 33
    assert 0.55 < np.sqrt(np.mean(scores**2)) < 1.35


@pytest.mark.filterwarnings("ignore:horizon = .* may bias the result")
def test_a_run_that_hits_no_site_fails():
    """A path sweeps about 500, so among sites 10⁴ apart one run in 10⁷ has a hit."""
    sparse = {"spacing": 1e4, "horizon": 400, "paths": 128}
    with pytest.raises(RuntimeError, match="No path hit a site"):
        rate(1, 0.25, 1, **sparse)
    estimate = rate(1, 0.25, 1, throw=False, **sparse)
    assert estimate.status == js.Status.no_hits
    assert np.isnan(estimate.value)


@pytest.mark.filterwarnings("ignore:horizon = .* may bias the result")
def test_a_cell_problem_beyond_its_limits_does_not_stop_the_rate():
    process = js.Diffusion(js.TaylorGreen(), 0.005)
    with pytest.raises(ValueError, match="max_work"):
        js.effective_diffusivity(process)
    estimate = js.growth_rate(process, BALL, key=0, paths=512, horizon=400)
    assert estimate.status == js.Status.successful
    assert math.tau * 0.005**2 < estimate.value < RATE


def test_a_run_that_ends_short_says_so():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        estimate = rate(1, 0.25, 1, rtol=0.002, max_steps=1.5e7)
    assert estimate.status == js.Status.short_of_rtol
    assert "short of rtol" in str(estimate)
    assert_agrees(estimate, RATE, RATE_ERROR)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rate(1, 0, 1), "epsilon = 0 is not positive"),
        (lambda: rate(np.nan, 1, 1), "amplitude = nan is not finite"),
        (lambda: rate(1, 1, -2), "radius = -2 is not positive"),
        (lambda: rate(1, 1, 1, rtol=0), "rtol = 0 is not positive"),
        (lambda: rate(1, 1, 1, dt=-1), "dt = -1 is not positive"),
        (lambda: rate(1, 1, 0.1, dt=0.5), "dt = 0.5 is too long.*about"),
        (lambda: rate(1, 1, 1, spacing=2), "spacing = .* two sites"),
        (lambda: rate(1, 0.25, 1, rtol=1e-7), r"about \S+ steps, beyond max_steps"),
        (lambda: js.growth_rate(CELLS, js.Ball(1, 4), key=0), "dim = 4.*dim = 3"),
        (lambda: js.plan(js.Diffusion(js.Shear(1, 2), 1), js.Ball(1, 2)), "dim ≥ 3"),
        (lambda: jax.jit(lambda x: rate(1, 1, 1, rtol=x))(0.1), "rtol is traced"),
        (lambda: jax.jit(lambda: js.plan(CELLS, BALL))(), "cannot run under jit"),
        (lambda: rate(1, 0.25, 1, plan=js.plan(CELLS, BALL), dt=0.1), "already fixes dt"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_arguments_of_the_wrong_kind():
    with pytest.raises(TypeError, match="process is a TaylorGreen. Pass Diffusion"):
        js.growth_rate(js.TaylorGreen(), BALL, key=0)
    with pytest.raises(TypeError, match="key = 0.5"):
        js.growth_rate(CELLS, BALL, key=0.5)


@pytest.mark.slow
def test_ctrl_c_ends_a_call_that_would_take_hours():
    script = """
import dataclasses, signal, jaxsausage as js
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
process, ball = js.Diffusion(js.Still(), 1), js.Ball()
plan = dataclasses.replace(js.plan(process, ball, horizon=5e4, paths=128), slots=2**16)
js.growth_rate(process, ball, key=0, plan=plan)
print(flush=True)
endless = dataclasses.replace(plan, steps=10_000 * plan.steps)
js.growth_rate(process, ball, key=0, plan=endless, max_steps=1e13)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            child.stdout.readline()
            time.sleep(2)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()
