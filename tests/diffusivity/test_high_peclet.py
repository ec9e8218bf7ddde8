"""Planar flows strong enough for the sparse LU."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from experiments.benchmarks.peers import sparse_lu
from experiments.validation import known
from jaxsausage._diffusivity import cell_problem, preconditioners

from ..support.diffusivity import COVARIANCE, taylor_green
from ..support.flows import grid_points
from .test_effective_diffusivity import assert_honest

PERIOD = np.array([7.0, 4.0, 1.0])
FEW = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0]])
MANY = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 0], [2, -1, 0]])


@pytest.fixture
def factorisations(monkeypatch):
    """Each LU's kind, and how many times it was applied, once each way."""
    records = []

    def spy(kind):
        factorise = getattr(preconditioners, f"{kind}_inverse")

        def recorded(*arguments):
            inverse, record = factorise(*arguments), [kind, 0]
            records.append(record)

            def counted(fields, transpose):
                record[1] += transpose == "N"
                return inverse(fields, transpose)

            return counted

        monkeypatch.setattr(preconditioners, f"{kind}_inverse", recorded)

    spy("galerkin")
    spy("finite_element")
    cell_problem.forget()
    return records


def random_vectors(waves, seed):
    """Complex, across their waves, and with a part along the ignored axis."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *waves.shape))
    return 0.4 * np.cross(waves / PERIOD * math.tau, real + 1j * imaginary)


def fourier_process(waves, vectors, covariance):
    flow = js.FourierFlow(waves, vectors.real, -vectors.imag, PERIOD)
    return js.Diffusion(flow, covariance=covariance)


def soward(epsilon):
    """The limit of ā₁₁ for Taylor–Green, where Pe = 2/ε²."""
    return 1.0655 * math.sqrt(2) * epsilon


def test_the_peer_gives_the_known_value():
    truth = np.diag([known.DIFFUSIVITY, known.DIFFUSIVITY, 0.25**2])
    assert_allclose(sparse_lu.taylor_green(1, 0.25, 36), truth, atol=1e-12)


@pytest.mark.parametrize("epsilon", [0.03, pytest.param(0.01, marks=pytest.mark.slow)])
def test_taylor_green_meets_its_boundary_layer_law(epsilon, factorisations):
    estimate = js.effective_diffusivity(taylor_green(epsilon=epsilon), rtol=1e-4)
    truth = np.diag([soward(epsilon), soward(epsilon), epsilon**2])
    assert_allclose(estimate.value, truth, rtol=5e-4, atol=1e-8)
    direct = known.HIGH_PECLET_DIFFUSIVITIES[epsilon]
    assert_allclose(estimate.value[0, 0], direct, rtol=2e-4)
    assert factorisations[-1] == ["galerkin", 1]


@pytest.mark.parametrize(("waves", "kind"), [(FEW, "galerkin"), (MANY, "finite_element")])
def test_a_random_flow_in_an_oblong_cell_under_a_full_covariance(
    waves, kind, factorisations
):
    vectors, covariance = random_vectors(waves, 0), 0.012 * COVARIANCE
    truth = sparse_lu.diffusivity(waves[:, :2], vectors, covariance, 52, PERIOD[:2])
    for wide in (False, True):
        with jax.enable_x64(wide):
            process = fourier_process(waves, vectors, covariance)
            estimate = js.effective_diffusivity(process, resolution=112, rtol=1e-4)
        assert_honest(estimate, truth, 1e-6 * truth.max(), 1e-4)
    assert [name for name, _ in factorisations] == [kind] * 2
    assert max(count for _, count in factorisations) <= 25


def test_the_error_covers_a_grid_that_is_too_coarse(factorisations, x64):
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        estimate = js.effective_diffusivity(taylor_green(epsilon=0.05), resolution=144)
    truth = np.diag([known.DIFFUSIVITIES[0.05]] * 2 + [0.05**2])
    assert_honest(estimate, truth, 0, 0.02)
    assert abs(estimate.value[0, 0] - truth[0, 0]) > estimate.error[0, 0] / 100
    assert factorisations


@pytest.mark.slow
def test_a_grid_flow_gives_the_value_of_the_field_that_it_samples(factorisations):
    flow = js.GridFlow(js.TaylorGreen()(grid_points((72, 72, 1))))
    estimate = js.effective_diffusivity(js.Diffusion(flow, 0.05))
    truth = np.diag([known.DIFFUSIVITIES[0.05]] * 2 + [0.05**2])
    assert_honest(estimate, truth, 1e-6, 1e-3)
    assert factorisations


@pytest.mark.parametrize(
    "differentiate", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)]
)
def test_derivatives_through_the_lu(differentiate, factorisations):
    def entry(amplitude, epsilon):
        process = taylor_green(amplitude, epsilon)
        return js.effective_diffusivity(process, resolution=144).value[0, 0]

    # ā is homogeneous of degree 1 in A and ε².
    slope = known.DIFFUSIVITY_SLOPES[0.1]
    truth = slope, 2 * (known.DIFFUSIVITIES[0.1] - slope) / 0.1
    assert_allclose(differentiate(entry, (0, 1))(1.0, 0.1), truth, rtol=1e-5)
    assert factorisations


@pytest.mark.slow
def test_the_gradient_for_a_random_flow_agrees_with_the_peer_and_with_jit(x64):
    vectors, change = random_vectors(MANY, 0), random_vectors(MANY, 1)

    def noise(step):
        return 0.012 * COVARIANCE + 0.01 * step * np.eye(3)

    def solved(step):
        cos, sin = vectors.real + step * change.real, -vectors.imag - step * change.imag
        flow = js.FourierFlow(MANY, cos, sin, PERIOD)
        process = js.Diffusion(flow, covariance=noise(step))
        return js.effective_diffusivity(process, resolution=144, rtol=1e-7).value

    ends = [
        sparse_lu.diffusivity(
            MANY[:, :2], vectors + step * change, noise(step), 64, PERIOD[:2]
        )
        for step in (-1e-5, 1e-5)
    ]
    truth = (ends[1] - ends[0]) / 2e-5
    for slope in (jax.jacrev(solved), jax.jit(jax.jacfwd(solved))):
        assert_allclose(slope(0.0), truth, atol=1e-5 * abs(truth).max())


@pytest.mark.slow
def test_a_second_derivative_beyond_max_work_is_refused():
    def entry(amplitude):
        process = taylor_green(amplitude, 0.03)
        return js.effective_diffusivity(process, rtol=1e-3, max_work=2e8).value[0, 0]

    # ā₁₁ grows as √A.
    assert_allclose(jax.grad(entry)(1.0), soward(0.03) / 2, rtol=2e-3)
    with pytest.raises(ValueError, match="A higher derivative of ā.*max_work"):
        jax.grad(jax.grad(entry))(1.0)
