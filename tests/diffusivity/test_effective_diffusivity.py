import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from experiments.benchmarks.peers import sparse_lu
from jaxsausage._diffusivity.cell_problem import solve_cell_problem

from ..support.diffusivity import COVARIANCE, assert_matrix_agrees, taylor_green
from ..support.flows import abc_as, abc_field, grid_points, random_samples

# By ε: ā₁₁ from an independent Fourier–Galerkin program, and half its last digit.
TAYLOR_GREEN = {
    1: (1.403505764930563, 5e-15),
    0.5: (0.76295626608728, 5e-15),
    0.25: (0.37952672873162, 5e-15),
    0.1: (0.15101384916, 5e-12),
    0.05: (0.07539759089, 5e-12),
}
ABC = {1: (3.74198275, 5e-9), 0.5: (6.80235456, 5e-9)}


def assert_honest(estimate, truth, rounding, rtol):
    miss = np.abs(np.asarray(estimate.value, float) - truth)
    assert np.all(miss <= np.asarray(estimate.error) + rounding)
    assert np.all(np.diag(estimate.error) <= rtol * np.diag(truth))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("epsilon", TAYLOR_GREEN)
def test_taylor_green(epsilon, wide):
    known, rounding = TAYLOR_GREEN[epsilon]
    with jax.enable_x64(wide):
        estimate = js.effective_diffusivity(taylor_green(epsilon=epsilon))
    assert estimate.settings["resolution"][2] == 1
    truth = np.diag([known, known, epsilon**2])
    assert_honest(estimate, truth, rounding, 1e-8 if wide else 1e-4)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("epsilon", ABC)
def test_abc(epsilon, wide):
    with jax.enable_x64(wide):
        estimate = js.effective_diffusivity(js.Diffusion(js.ABC(), epsilon))
    known, rounding = ABC[epsilon]
    assert_honest(estimate, known * np.eye(3), rounding, 1e-8 if wide else 1e-4)


@pytest.mark.parametrize("kind", ["custom", "fourier", "grid"])
def test_abc_in_other_forms(kind):
    estimate = js.effective_diffusivity(js.Diffusion(abc_as(kind), 1))
    assert_honest(estimate, ABC[1][0] * np.eye(3), 5e-9, 1e-3)


def test_agrees_with_a_sparse_solve(x64):
    estimate = js.effective_diffusivity(taylor_green(-2.3, 0.7))
    assert_honest(estimate, sparse_lu.taylor_green(-2.3, 0.7, 30), 1e-13, 1e-8)


@pytest.mark.parametrize("dim", [2, 3, 5])
def test_shear_and_still_fluid_are_exact(dim, x64):
    truth = 0.01 * np.eye(dim)
    assert_honest(
        js.effective_diffusivity(js.Diffusion(js.Still(dim), 0.1)), truth, 0, 1e-8
    )
    truth[0, 0] += 2 * 9 / 0.01
    assert_honest(
        js.effective_diffusivity(js.Diffusion(js.Shear(3, dim), 0.1)), truth, 0, 1e-8
    )


@pytest.mark.parametrize("dim", [2, 4])
def test_an_oblique_wave_under_a_full_covariance(dim, x64):
    """One mode is a shear, and adds (cos ⊗ cos + sin ⊗ sin) / (½ k·a·k) to a."""
    random = np.random.default_rng(dim)
    waves, period = np.array([1, -1, 1, 1][:dim]), random.uniform(1, 3, dim)
    k, root = math.tau * waves / period, random.normal(size=(dim, dim))
    vectors = random.normal(size=(2, dim))
    vectors -= np.outer(vectors @ k, k) / (k @ k)
    a = 0.02 * (root @ root.T + np.eye(dim))
    flow = js.FourierFlow([waves], vectors[:1], vectors[1:], period)
    estimate = js.effective_diffusivity(js.Diffusion(flow, covariance=a))
    assert_honest(estimate, a + 2 * vectors.T @ vectors / (k @ a @ k), 1e-15, 1e-8)


def trial_bound(v, epsilon, xi, theta, skew):
    """The mean of |ξ − div χ + β∇θ|²/ε² + ε²|∇θ|² in the plane, where ½ div β = v."""
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(len(v), 1 / len(v))] * 2, indexing="ij"))

    def gradient(f):
        return np.fft.ifft2(1j * k * np.fft.fft2(f)).real

    curl = gradient(v[..., 0])[1] - gradient(v[..., 1])[0]
    beta = -2 * np.fft.ifft2(np.fft.fft2(curl) / np.maximum((k**2).sum(0), 1)).real

    def residuals(theta, skew):
        turned = np.array([[0, 1], [-1, 0]]) @ (
            beta * gradient(theta) - gradient(skew)
        ).reshape(2, -1)
        terms = [(xi[:, None] + turned) / epsilon, epsilon * gradient(theta).reshape(2, -1)]
        return np.ravel(terms) / len(v)

    base, zero = residuals(0 * theta[0], 0 * skew[0]), 0 * theta[0]
    columns = [residuals(f, zero) - base for f in theta] + [
        residuals(zero, f) - base for f in skew
    ]
    best = np.linalg.lstsq(np.transpose(columns), -base)[0]
    return np.sum((base + best @ columns) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_symmetry_and_bounds_for_random_flows(seed, x64):
    flow = js.FourierFlow.random(seed, [0.3, 0.1], dim=2)
    value = np.asarray(js.effective_diffusivity(js.Diffusion(flow, 1.2)).value)
    assert np.array_equal(value, value.T)
    assert np.linalg.eigvalsh(value)[0] > 1.2**2
    x, xi = grid_points((24, 24)).astype(float), np.random.default_rng(seed).normal(size=2)
    v, bounds = np.asarray(flow(x)), []
    for top in (1, 3, 8):
        waves = [(m, n) for m in range(top + 1) for n in range(-top, top + 1)]
        trials = [f(x @ wave) for wave in waves for f in (np.sin, np.cos)]
        bounds.append(trial_bound(v, 1.2, xi, trials, trials))
    least = xi @ np.linalg.solve(value, xi)
    assert bounds[0] > bounds[1] > bounds[2] > least * (1 - 1e-6)
    assert bounds[2] < least * (1 + 1e-4)


def test_units_do_not_matter():
    length, kappa = 1e-3 / math.tau, 2e-5
    time = length**2 * 0.25**2 / (2 * kappa)
    unit = js.effective_diffusivity(taylor_green()).value
    samples = length / time * js.TaylorGreen()(grid_points((64, 64, 1)))
    for flow, rtol in [
        (js.TaylorGreen(length**2 / time).rescaled(1 / length), 1e-5),
        (js.GridFlow(samples, 1e-3), 1e-3),
    ]:
        value = js.effective_diffusivity(js.Diffusion(flow, kappa=kappa)).value
        assert_allclose(value * time / length**2, unit, rtol=rtol, atol=1e-6)


def test_a_coarse_grid_says_so():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        rough = js.effective_diffusivity(taylor_green(), resolution=32)
    assert rough.status == js.Status.short_of_rtol
    assert_honest(rough, np.diag([TAYLOR_GREEN[0.25][0]] * 2 + [0.0625]), 0, 1e-3)
    with pytest.raises(RuntimeError, match="did not converge"):
        js.effective_diffusivity(taylor_green(epsilon=0.05), resolution=32)
    failed = js.effective_diffusivity(
        taylor_green(epsilon=0.05), resolution=32, throw=False
    )
    assert failed.status == js.Status.not_converged
    assert np.isnan(failed.value).all()


@pytest.mark.slow
def test_the_error_covers_aliasing_in_rough_grid_flows(x64):
    for seed in range(4):
        process = js.Diffusion(js.GridFlow(random_samples((16, 16, 1), -1, seed)), 0.7)
        truth, slack, _ = solve_cell_problem(process, (128, 128, 1), 1e-8)
        for n in (24, 48):
            value, error, _ = solve_cell_problem(process, (n, n, 1), 1e-8)
            assert np.all(abs(value - truth) <= error + slack)


def test_a_tolerance_below_rounding_ends_with_a_warning():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        estimate = js.effective_diffusivity(taylor_green(epsilon=1), rtol=1e-12)
    assert estimate.settings["resolution"] == (32, 32, 1)


def test_a_wave_that_vanishes_on_the_first_grid_is_found():
    flow = js.CustomFlow(lambda x: [16 * jnp.sin(16 * x[1]), 0], dim=2)
    assert_honest(js.effective_diffusivity(js.Diffusion(flow, 1)), np.diag([3, 1]), 0, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rtol": 0}, "rtol = 0 is not positive"),
        ({"method": "fft"}, "method = 'fft'"),
        ({"resolution": [8, 8]}, r"resolution = \[8, 8\]"),
        ({"resolution": 10**5}, r"1e\+10 grid points, beyond max_points"),
        ({"dt": 0.1}, "dt = 0.1 has no use"),
        ({"method": "monte-carlo", "key": 0, "rtol": 1e-7}, "steps, beyond max_work"),
        ({"method": "monte-carlo", "key": 0, "dt": 5}, "dt = 5 is too long.*at most"),
        ({"method": "monte-carlo", "key": 0, "horizon": 5}, "horizon = 5 is too short"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.effective_diffusivity(taylor_green(), **arguments)


def test_an_extreme_peclet_number_is_refused():
    with pytest.raises(ValueError, match=r"Péclet number of 1e\+06.*max_points"):
        js.effective_diffusivity(taylor_green(epsilon=0.001))
    with pytest.raises(ValueError, match=r"Péclet number of 1e\+04.*max_work"):
        js.effective_diffusivity(taylor_green(epsilon=0.01), max_work=1e8)


def test_jit_and_vmap_need_a_resolution_and_report_bad_values():
    def solve(epsilon, **settings):
        return js.effective_diffusivity(taylor_green(1, epsilon), throw=False, **settings)

    with pytest.raises(ValueError, match="Pass resolution="):
        jax.jit(solve)(1.0)
    resolution = solve(0.5).settings["resolution"]
    batched = jax.jit(jax.vmap(lambda epsilon: solve(epsilon, resolution=resolution)))
    result = batched(jnp.array([1, 0.5, -1, 0.05]))
    assert_allclose(
        result.value[:2, 0, 0], [TAYLOR_GREEN[e][0] for e in (1, 0.5)], rtol=1e-5
    )
    assert np.isnan(result.value[2:]).all()
    assert (result.status == js.Status.invalid_input).tolist() == [0, 0, 1, 0]
    assert (result.status == js.Status.not_converged).tolist() == [0, 0, 0, 1]


def test_the_kernel_and_its_gradient_lower_for_accelerators():
    def trace(process):
        return solve_cell_problem(process, (32, 32, 1))[0].trace()

    export = jax.export.export(
        jax.jit(lambda a: jax.value_and_grad(trace)(taylor_green(a))[1].flow.amplitude),
        platforms=["cuda", "tpu"],
    )
    text = export(1.0).mlir_module()
    assert "f64" not in text
    assert "callback" not in text


@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
def test_derivatives_in_the_amplitude(differentiate, x64):
    def entry_and_capacity(amplitude, epsilon):
        found = js.effective_diffusivity(taylor_green(amplitude, epsilon), resolution=128)
        return jnp.stack(
            [found.value[0, 0], js.capacity(js.Ball(), covariance=found).value]
        )

    slope = jax.jit(differentiate(entry_and_capacity))
    entries, capacities = np.transpose([slope(1.0, e) for e in (1.0, 0.5, 0.25, 0.1)])
    assert_allclose(entries, [0.65743616, 0.39363178, 0.18820868, 0.07526080], rtol=1e-6)
    assert_allclose(capacities[:3], [2.5220152, 1.25620623, 0.51973112], rtol=1e-6)


@pytest.mark.slow
def test_second_derivative_under_bare_grad(x64):
    def entry(amplitude):
        return js.effective_diffusivity(taylor_green(amplitude, 1)).value[0, 0]

    values = [sparse_lu.taylor_green(1 + h, 1, 14)[0, 0] for h in (-1e-3, 0, 1e-3)]
    assert_allclose(jax.grad(jax.grad(entry))(1.0), np.diff(values, 2)[0] / 1e-6, rtol=1e-5)


def assert_gradient_matches_differences(fn, inputs):
    """In a random direction of each float leaf, one leaf at a time."""
    random = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(inputs)
    gradients = jax.tree.leaves(eqx.filter_grad(fn)(inputs))
    places = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)]
    for place, gradient in zip(places, gradients, strict=True):
        step = 1e-5 * random.normal(size=gradient.shape)
        step = step + step.T if step.shape == (3, 3) else step
        ends = [
            fn(structure.unflatten([*leaves[:place], moved, *leaves[place + 1 :]]))
            for moved in (leaves[place] + step, leaves[place] - step)
        ]
        assert_allclose(np.sum(gradient * step), (ends[0] - ends[1]) / 2, rtol=1e-5)


def weighted_diffusivity(process, **settings):
    return jnp.sum(js.effective_diffusivity(process, **settings).value * COVARIANCE)


@pytest.mark.slow
def test_derivatives_in_every_leaf(x64):
    k = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [2, -1, 0]])
    vectors = 0.3 * np.cross(k, np.random.default_rng(2).normal(size=(2, 4, 3)))
    process = js.Diffusion(js.FourierFlow(k, *vectors), covariance=COVARIANCE)
    assert_gradient_matches_differences(weighted_diffusivity, process)


@pytest.mark.slow
def test_derivatives_through_a_closure_and_a_period(x64):
    def entry(inputs):
        strength, period, kappa = inputs
        flow = js.CustomFlow(
            lambda x: [strength * jnp.sin(math.tau * x[1] / period), 0], period, 2
        )
        return js.effective_diffusivity(js.Diffusion(flow, kappa=kappa)).value[0, 0]

    # ā₁₁ = 2κ + (strength × period / 2π)² / κ.
    assert_allclose(
        jax.grad(entry)((3.0, math.tau, 2.0)), [3, 9 / math.tau, -0.25], rtol=1e-8
    )


@pytest.mark.slow
def test_derivative_in_the_samples_of_a_grid(x64):
    def fn(samples):
        process = js.Diffusion(js.GridFlow(samples), 1.5)
        return weighted_diffusivity(process, resolution=48, rtol=1e-4)

    samples = jax.vmap(jax.vmap(jax.vmap(abc_field)))(grid_points((8, 8, 1)).astype(float))
    assert_gradient_matches_differences(fn, samples - samples.mean((0, 1), keepdims=True))


@pytest.mark.slow
def test_abc_at_a_high_peclet_number_agrees_with_monte_carlo():
    process = js.Diffusion(js.ABC(), 0.25)
    sampled = js.effective_diffusivity(process, method="monte-carlo", key=0)
    solved = js.effective_diffusivity(process)
    assert_matrix_agrees(sampled, solved.value, errors=3.5)
    with jax.enable_x64(True):
        finer = js.effective_diffusivity(js.Diffusion(js.ABC(), 0.25))
    assert_honest(solved, np.asarray(finer.value), 1e-7, 1e-4)
