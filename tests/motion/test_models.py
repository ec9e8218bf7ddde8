import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsausage as js

from ..support.assertions import assert_mean_agrees
from ..support.growth import BALL
from ..support.motion import SWAYING, pulsing_shear, swaying_cells

POINTS, TIMES = np.random.default_rng(0).normal(size=(9, 3)), np.linspace(-3, 20, 9)
WRITTEN_OUT = js.UnsteadyFlow(swaying_cells)
DRIFT = np.array([0.3, -0.2, 0.1])


@pytest.mark.parametrize("flow", [SWAYING, WRITTEN_OUT])
def test_a_flow_at_a_time_and_rescaled(flow):
    truth = js.TaylorGreen()(POINTS + np.outer(np.sin(TIMES), [1, 0, 0]))
    assert flow.axes == (0, 1)
    assert_allclose(flow(POINTS, TIMES), truth, atol=1e-5)
    assert_allclose(flow.rescaled(2)(POINTS / 2, TIMES / 4), 2 * truth, atol=2e-5)
    with pytest.raises(ValueError, match="varies in time"):
        flow(POINTS)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.UnsteadyFlow(swaying_cells, time_period=6), "time_period = 6"),
        (lambda: js.UnsteadyFlow(lambda x, t: jnp.sin(x) * jnp.sin(t)), "divergence-free"),
        (lambda: js.UnsteadyFlow(lambda x, t: [jnp.cos(t), 0, 0]), "at t = .*mean-zero"),
        (lambda: js.CustomFlow(lambda x: [1 + jnp.sin(x[1]), 0, 0]), "drift="),
        (lambda: SWAYING.oscillating([0, 1, 0], 2), "already varies in time"),
        (lambda: js.Shear().oscillating(1, 2), "displacement has shape"),
        (lambda: js.Diffusion(js.Still(), 1, drift=1), "drift has shape"),
        (lambda: js.Diffusion(js.Still(), 1, obstacle_velocity=[0, 0, np.nan]), "finite"),
        (lambda: js.plot.flow(SWAYING), "time="),
    ],
)
def test_bad_motions(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def trajectory(start, times):
    def slope(t, x):
        a, b = x[0] + math.sin(t), x[1]
        return DRIFT + [-math.sin(a) * math.cos(b), math.cos(a) * math.sin(b), 0]

    return solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-9).y.T


@pytest.mark.parametrize("flow", [SWAYING, WRITTEN_OUT], ids=["splitting", "heun"])
def test_paths_with_no_noise_converge_at_second_order(flow):
    process, errors = js.Diffusion(flow, 1e-9, drift=DRIFT, obstacle_velocity=[1, 1, 1]), []
    for steps in (80, 160):
        paths = js.sample_paths(process, key=0, horizon=8, dt=8 / steps, start=POINTS[0])
        errors.append(
            abs(paths.xs[0] - trajectory(POINTS[0], np.linspace(0, 8, steps + 1))).max()
        )
    assert errors[1] < 0.01
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_terms_for_diffrax_have_the_time_and_the_drift():
    still = diffrax.LinearInterpolation(jnp.array([0.0, 4]), jnp.zeros((2, 3)))
    terms = js.sde_terms(js.Diffusion(SWAYING, 1, drift=DRIFT), still)
    start = jnp.asarray(POINTS[0])
    end = diffrax.diffeqsolve(terms, js.Splitting(), 0.0, 4.0, 0.01, start).ys[0]
    assert_allclose(end, trajectory(POINTS[0], [4.0])[0], atol=1e-3)


def test_paths_start_at_a_uniform_phase():
    process = js.Diffusion(pulsing_shear(1.0), 1e-9)
    xs = js.sample_paths(process, key=0, horizon=0.01, dt=0.01, paths=4096).xs
    # The mean of sin²y cos²t. At the phase zero it would be a half.
    assert_mean_agrees(((xs[:, 1, 0] - xs[:, 0, 0]) / 0.01) ** 2, 0.25, rtol=0.03)


@pytest.mark.parametrize(
    ("process", "name"),
    [
        (js.Diffusion(js.Still(), 1, drift=DRIFT), "drift"),
        (js.Diffusion(js.Still(), 1, obstacle_velocity=DRIFT), "obstacle_velocity"),
        (js.Diffusion(SWAYING, 1), "oscillating"),
        (js.Diffusion(WRITTEN_OUT, 1), "UnsteadyFlow"),
    ],
)
def test_solutions_refuse_a_motion_by_name(process, name):
    law = js.Obstacles(BALL, 0.01)
    for fn, obstacles in [(js.solution, law.sample(0)), (js.mean_solution, law)]:
        with pytest.raises(ValueError, match=f"{fn.__name__} does not serve .*{name}"):
            fn(process, obstacles, jnp.sum, 1, POINTS, key=0)


def test_a_motion_that_an_optimiser_spoilt_is_invalid():
    process = js.Diffusion(SWAYING, 1, drift=DRIFT)
    assert process.is_valid()
    for where in (lambda p: p.drift, lambda p: p.flow.frequency):
        assert not eqx.tree_at(where, process, replace_fn=lambda x: x * jnp.nan).is_valid()


def test_the_homogenized_equation_carries_its_solution_against_the_drift():
    limit = js.Homogenized(np.eye(2), 0.1, drift=[2, -1])
    box = {"low": -12, "high": 12, "resolution": 48}
    x = np.asarray(limit.grid(**box)) + [2, -1]

    def f(x):
        return jnp.exp(-x @ x / 2)

    truth = np.exp(-0.1 - (x**2).sum(-1) / 4) / 2
    assert_allclose(limit.solve(f, 1, **box).value, truth, atol=1e-6)
    # Right round the box and back to its middle, between two output times.
    with pytest.warns(RuntimeWarning, match="too small"):
        js.Homogenized(np.eye(2), 0.1, drift=[24, 0]).solve(f, 1, **box)
    slope = jax.grad(
        lambda u: js.Homogenized(np.eye(2), 0.1, [u, -1]).solve(f, 1, **box).value[24, 24]
    )
    assert slope(2.0) == pytest.approx(-truth[24, 24], rel=1e-4)
