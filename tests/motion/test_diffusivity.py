import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees
from ..support.motion import SWAYING, pulsing_shear, swaying_cells


def planar(a):
    return a[0, 0], a[1, 1], a[0, 1]


@pytest.mark.parametrize("case", known.DRIFTING_DIFFUSIVITIES)
def test_cells_in_a_drift(case, x64):
    drift, epsilon = case
    a = js.effective_diffusivity(js.Diffusion(js.TaylorGreen(), epsilon, drift=drift))
    assert_allclose(planar(a.value), known.DRIFTING_DIFFUSIVITIES[case], atol=1e-8)


@pytest.mark.parametrize("epsilon", [0.5, pytest.param(0.25, marks=pytest.mark.slow)])
def test_swaying_cells(epsilon, x64):
    flow = js.TaylorGreen().oscillating([1, 0, 0], 1)
    a = js.effective_diffusivity(js.Diffusion(flow, epsilon), rtol=1e-7)
    assert_allclose(
        planar(a.value), (*known.OSCILLATING_DIFFUSIVITIES[epsilon], 0), atol=2e-7
    )


@pytest.mark.slow
def test_swaying_cells_as_a_function(x64):
    a = js.effective_diffusivity(js.Diffusion(js.UnsteadyFlow(swaying_cells), 0.5))
    assert a.status == js.Status.successful
    assert_allclose(planar(a.value), (*known.OSCILLATING_DIFFUSIVITIES[0.5], 0), atol=2e-7)


SHEARS = {
    "drift": (lambda v, k: js.Diffusion(js.Shear(2), kappa=k, drift=[5, v, 1]), 4),
    "pulse": (lambda v, k: js.Diffusion(pulsing_shear(v, 2), kappa=k), 2),
}


@pytest.mark.parametrize("name", ["drift", pytest.param("pulse", marks=pytest.mark.slow)])
def test_the_shears_and_their_derivatives(name, x64):
    build, weight = SHEARS[name]

    def exact(v, k):
        return 2 * k + weight * k / (k**2 + v**2)

    def found(v, k):
        return js.effective_diffusivity(build(v, k)).value[0, 0]

    for at in [(0.7, 0.3), (300.0, 0.01)]:
        pairs = (
            jax.tree.leaves(jax.value_and_grad(f, (0, 1))(*at)) for f in (found, exact)
        )
        assert_allclose(*pairs, rtol=1e-7)


def test_the_pulsing_shear():
    a = js.effective_diffusivity(js.Diffusion(pulsing_shear(0.7, 2), kappa=0.3))
    assert_allclose(a.value, np.diag([0.6 + 0.6 / 0.58, 0.6, 0.6]), atol=1e-5)


def test_a_motion_of_zero_or_of_the_obstacles_changes_nothing():
    still = js.TaylorGreen().oscillating([0, 0, 0], 1)
    process = js.Diffusion(still, 1, drift=[0, 0, 0], obstacle_velocity=[1, 2, 3])
    assert js.effective_diffusivity(process).value[0, 0] == pytest.approx(
        1.4035058, rel=3e-5
    )


def test_the_mean_of_samples_returns_as_a_drift():
    ticks = np.arange(32) * np.pi / 16
    samples = js.TaylorGreen(dim=2)(np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1))
    flow = js.GridFlow(np.asarray(samples) + [0.06, 0])
    a = js.effective_diffusivity(js.Diffusion(flow, kappa=0.005, drift=flow.mean))
    assert_allclose(np.diag(a.value) / 0.01, [59.80, 11.48], rtol=1e-3)


@pytest.mark.slow
def test_a_drift_at_a_high_peclet_number_by_either_solver(x64):
    process = js.Diffusion(js.TaylorGreen(), 0.05, drift=[0.02, 0.007, 0])
    direct = js.effective_diffusivity(process, rtol=1e-6)
    solve = jax.jit(lambda p: js.effective_diffusivity(p, **direct.settings).value)
    assert_allclose(planar(solve(process)), planar(direct.value), rtol=1e-5)


@pytest.mark.slow
def test_derivatives_in_an_oscillation_are_those_of_differences(x64):
    def a(x):
        flow = js.TaylorGreen().oscillating([x[0], x[1], 0], x[2])
        process = js.Diffusion(flow, 0.7, drift=[x[3], 0, 0])
        return js.effective_diffusivity(process, resolution=24, rtol=1e-6).value[0, 0]

    x = np.array([0.8, 0.3, 1.2, 0.1])
    differences = [(a(x + h) - a(x - h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    assert_allclose(jax.grad(a)(x), differences, rtol=2e-3)


@pytest.mark.parametrize(
    ("process", "truth"),
    [
        (
            js.Diffusion(
                js.TaylorGreen(), 0.25, drift=[0.3, 0.1, 0], obstacle_velocity=[1, 0, 2]
            ),
            known.DRIFTING_DIFFUSIVITIES[(0.3, 0.1, 0), 0.25],
        ),
        pytest.param(
            js.Diffusion(SWAYING, 0.25),
            (*known.OSCILLATING_DIFFUSIVITIES[0.25], 0),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["drift", "oscillation"],
)
def test_paths_spread_as_the_cell_problem_says(process, truth):
    a = js.effective_diffusivity(process, method="monte-carlo", key=0)
    assert_agrees(a[[0, 1, 0], [0, 1, 1]], truth, atol=0.007)
