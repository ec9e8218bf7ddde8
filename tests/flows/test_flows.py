import functools
import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._core.arithmetic import cos_turns, sin_turns

from ..support.flows import abc_as, abc_field, grid_points, random_samples

POINTS = np.random.default_rng(0).uniform(-9, 9, (200, 3)).astype(np.float32)
STRETCHED = np.array([1.0, 2.5, 4.0], np.float32)

velocities = eqx.filter_jit(lambda flow, x: flow(x))
scales = eqx.filter_jit(lambda flow: flow.scales())
is_valid = eqx.filter_jit(lambda flow: flow.is_valid())


@eqx.filter_jit
def values_and_slopes(flow, x):
    return flow(x), jax.vmap(jax.jacfwd(lambda x: flow.velocity(x)))(x)


def repeated_modes():
    """Five modes, of which three are the same wave, given as k and as −k."""
    k = np.array([[1, 2, 0], [-1, -2, 0], [0, 1, -1], [1, 2, 0], [0, -1, 2]])
    cos, sin = np.cross(k, np.random.default_rng(1).normal(size=(2, 5, 3)))
    return k, cos, sin


FLOWS = {
    "taylor-green": lambda: js.TaylorGreen(1.5),
    "childress-soward": lambda: js.ChildressSoward(-2, 0.3),
    "abc": lambda: js.ABC(0.5, 1, -2, 3),
    "shear": lambda: js.Shear(2),
    "fourier": lambda: js.FourierFlow(*repeated_modes(), amplitude=0.7),
    "custom": lambda: js.CustomFlow(abc_field, amplitude=-2),
    "grid": lambda: js.GridFlow(random_samples((6, 5, 4)), amplitude=3),
}


@functools.cache
def example(name):
    return FLOWS[name]()


def stretched(name):
    return eqx.tree_at(lambda flow: flow.period, example(name), jnp.asarray(STRETCHED))


@pytest.mark.parametrize("wide", [False, True])
def test_sines_are_exact_to_rounding(wide):
    with jax.enable_x64(wide):
        turns = jnp.linspace(-3, 3, 10_001)
        angles, tolerance = math.tau * np.asarray(turns, float), 5e-15 if wide else 1e-6
        for fn, truth, slope in [
            (sin_turns, np.sin(angles), np.cos(angles)),
            (cos_turns, np.cos(angles), -np.sin(angles)),
        ]:
            values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fn)))(turns)
            assert_allclose(values, truth, rtol=0, atol=tolerance)
            assert_allclose(slopes / math.tau, slope, rtol=0, atol=2 * tolerance)


def test_named_flows_follow_their_formulas():
    (sx, sy, sz), (cx, cy, cz), zero = np.sin(POINTS.T), np.cos(POINTS.T), np.zeros(200)
    cats_eyes = [0.3 * cx * sy - sx * cy, cx * sy - 0.3 * sx * cy, zero]
    formulas = {
        "taylor-green": 1.5 * np.array([-sx * cy, cx * sy, zero]),
        "childress-soward": -2 * np.array(cats_eyes),
        "abc": 0.5 * np.array([sz + 3 * cy, -2 * sx + cz, 3 * sy - 2 * cx]),
        "shear": 2 * np.array([sy, zero, zero]),
    }
    for name, formula in formulas.items():
        assert_allclose(velocities(example(name), POINTS), formula.T, atol=1e-5)
    assert js.Still(4)([1, 2, 3, 4]).tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("name", FLOWS)
def test_rescaled_flow_is_r_v_of_r_x(name):
    flow = example(name)
    expected = 3 * velocities(flow, 3 * POINTS)
    tolerance = 1e-4 * np.abs(expected).max()
    assert_allclose(velocities(flow.rescaled(3), POINTS), expected, atol=tolerance)


@pytest.mark.parametrize("name", FLOWS)
def test_any_period_leaves_a_flow_with_true_scales(name):
    flow, x = stretched(name), grid_points((30, 30, 32), STRETCHED).reshape(-1, 3) + 0.01
    v, slopes = (np.asarray(a, float) for a in values_and_slopes(flow, x))
    speed, gradient = (v**2).sum(1).mean(), (slopes**2).sum((1, 2)).mean()
    moved, _ = values_and_slopes(flow, x + STRETCHED * np.float32([1, -2, 1]))
    assert_allclose(moved, v, atol=1e-4 * speed**0.5)
    assert np.abs(np.trace(slopes, axis1=1, axis2=2)).max() < 1e-5 * gradient**0.5
    assert np.abs(v.mean(0)).max() < 1e-5 * speed**0.5
    found = scales(flow)
    assert_allclose(found.mean_square_speed, speed, rtol=1e-3)
    assert_allclose(found.mean_square_gradient, gradient, rtol=5e-3)
    assert np.all(np.abs(v).max(0) <= 1.00001 * np.asarray(found.max_speed))
    assert np.all(np.asarray(found.max_speed) <= 4 * np.abs(v).max(0))
    assert 0 < found.wavenumber**2 <= 1.001 * gradient / speed
    assert is_valid(flow)


@pytest.mark.parametrize("modes", [3, 5])
def test_fourier_shears_sum_to_the_series_in_either_order(modes):
    k, cos, sin = (a[:modes] for a in repeated_modes())
    flow = js.FourierFlow(k, cos, sin, amplitude=2)
    series = 2 * (np.cos(POINTS @ k.T) @ cos + np.sin(POINTS @ k.T) @ sin)
    assert_allclose(velocities(flow, POINTS), series, atol=1e-4)

    def weighted(reverse):
        """Doubling the total before each term tells the orders apart."""

        def add(total, shear):
            return 2 * total + jnp.stack(shear(tuple(POINTS[0])))

        return jax.jit(lambda: flow.fold_shears(add, jnp.zeros(3), reverse))()

    phases = (k @ POINTS[0])[:, None]
    terms = 2 * (np.cos(phases) * cos + np.sin(phases) * sin)
    powers = 2.0 ** np.arange(len(k))
    assert_allclose(weighted(False), powers[::-1] @ terms, atol=1e-3)
    assert_allclose(weighted(True), powers @ terms, atol=1e-3)


def test_fourier_flow_samples_a_grid_by_fft():
    flow, shift = stretched("fourier"), np.array([0.3, 0.5, 0.9])
    x = grid_points((4, 3, 5), STRETCHED) + shift * STRETCHED / (4, 3, 5)
    sampled = jax.jit(lambda: flow.on_grid((4, 3, 5), tuple(shift)))()
    assert_allclose(np.moveaxis(sampled, 0, -1), velocities(flow, x), atol=2e-5)


def test_fourier_flow_ignores_what_an_optimiser_adds_along_k():
    flow = example("fourier")
    along_k = 3 * flow.wavevectors.astype(float)
    pushed = eqx.tree_at(lambda f: f.cos, flow, flow.cos + along_k)
    assert_allclose(velocities(pushed, POINTS), velocities(flow, POINTS), atol=1e-5)
    assert not is_valid(eqx.tree_at(lambda f: f.wavevectors, flow, 2 * flow.wavevectors))


def test_random_flow_has_its_spectrum():
    flow = js.FourierFlow.random(3, lambda k: k ** (-5 / 3), shells=3, period=math.pi)
    x = grid_points((8, 8, 8), math.pi)
    power = (abs(np.fft.fftn(velocities(flow, x), axes=(0, 1, 2)) / 8**3) ** 2).sum(-1) / 2
    shell = np.rint(np.sqrt(sum(m**2 for m in np.ix_(*[np.fft.fftfreq(8, 1 / 8)] * 3))))
    energies = [power[shell == n].sum() for n in range(5)]
    assert_allclose(energies, [0, *2 * np.array([2, 4, 6]) ** (-5 / 3), 0], atol=1e-6)
    other = js.FourierFlow.random(4, [1, 0, 2], period=math.pi)
    assert_allclose(scales(other).mean_square_speed, 2 * 3 * 2, rtol=1e-5)


@pytest.mark.parametrize(("kind", "tolerance"), [("fourier", 1e-5), ("grid", 2e-4)])
def test_abc_in_other_forms(kind, tolerance):
    assert_allclose(velocities(abc_as(kind), POINTS), js.ABC()(POINTS), atol=tolerance)


class Tilted(eqx.Module):
    """A shear that depends on z only through `tilt`."""

    tilt: jax.Array

    def __call__(self, x):
        return [jnp.sin(x[1]) + self.tilt * jnp.sin(x[2]), 0, 0]


def test_custom_flow_keeps_every_axis_that_it_might_read():
    def striped(x):
        return [0, jnp.where(jnp.sin(x[2]) > 0, 1, -1) * jnp.sin(x[0]), 0]

    assert js.CustomFlow(Tilted(jnp.zeros(()))).axes == (1, 2)
    assert js.CustomFlow(striped).axes == (0, 2)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (
            lambda x: [jnp.sin(1.01 * x[1]), 0],
            r"not periodic.*axis 1.*6\.\d+%.*true period",
        ),
        (lambda x: [jnp.sin(x[1]) + 0.002, 0], r"not mean-zero.*0\.00(2|199).*Subtract"),
        (lambda x: [jnp.sin(x[1]), 0.01 * jnp.sin(x[1])], r"divergence is 1\.00%.*curl"),
        (lambda x: [jnp.sqrt(jnp.sin(x[1])), 0], "NaN or inf"),
        (lambda x: x[0], r"returns float32\[\], but dim = 2"),
    ],
)
def test_custom_flow_refuses_what_is_no_flow(fn, message):
    with pytest.raises(ValueError, match=message):
        js.CustomFlow(fn, dim=2)


def test_custom_flow_is_checked_again_when_its_parameters_change():
    def field(drift, x):
        return jnp.array([jnp.sin(x[1]) + drift, 0])

    flow = js.CustomFlow(jax.tree_util.Partial(field, jnp.zeros(())), dim=2)
    assert is_valid(flow)
    assert not is_valid(eqx.tree_at(lambda f: f.fn.args[0], flow, jnp.full((), 0.01)))
    with pytest.raises(TypeError, match="jax.numpy in place of numpy"):
        js.CustomFlow(lambda x: np.sin(x))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0]], [[0.1, 1]], [[0, 0]]), r"not divergence-free: 10\.0%.*perpendicular"),
        (([[1, 0], [0, 0]], [[0, 1], [0.5, 0]], np.zeros((2, 2))), r"mean-zero.*0\.5"),
        (([[1.5, 0]], [[0, 1]], [[0, 0]]), "wavevectors.*1.5.*whole numbers"),
        (([[1, 0]], [0, 1], [[0, 0]]), r"cos has shape \(2,\)"),
        (([[1, 1]], [[1, -1]], [[0, 0]], [1, 2]), "not divergence-free"),
    ],
)
def test_fourier_flow_refuses_what_is_no_flow(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.FourierFlow(*arguments)


def test_grid_flow_projects_and_warns_above_one_percent():
    x = grid_points((32, 32, 32))
    clean, gradient = np.asarray(abc_as("fourier")(x)), np.cos(x) * [1, 0, 0]
    with pytest.warns(UserWarning, match=r"removed 20\.0%.*mean held 6\.7%") as caught:
        flow = js.GridFlow(clean + gradient + [0, 0.5, 0])
    assert caught[0].filename == __file__
    assert_allclose(velocities(flow, POINTS), js.ABC()(POINTS), atol=2e-4)
    with warnings.catch_warnings(action="error"):
        js.GridFlow(clean + 0.2 * gradient)


def test_grid_flow_checks_the_seam():
    y = np.linspace(0, math.tau, 16)
    samples = np.zeros((1, 16, 2))
    with pytest.raises(ValueError, match=r"not periodic along axis 1.*15\.0 times"):
        js.GridFlow(samples + np.outer(y - y.mean(), [1, 0]))
    with pytest.raises(ValueError, match=r"shape \(2, 8, 8\).*components come last"):
        js.GridFlow(np.zeros((2, 8, 8)))


def test_grid_flow_drops_an_axis_that_the_samples_ignore():
    flow = js.GridFlow(js.TaylorGreen()(grid_points((32, 24, 4))))
    assert flow.axes == (0, 1)
    assert_allclose(velocities(flow, POINTS), js.TaylorGreen()(POINTS), atol=3e-4)


@pytest.mark.parametrize(
    "kind", [js.TaylorGreen, js.ChildressSoward, js.ABC, js.Shear, js.Still]
)
def test_a_named_flow_keeps_its_speed_at_any_period(kind):
    turns = np.random.default_rng(0).uniform(size=(20, 3))
    flow = kind(amplitude=0.5, period=0.01)
    assert_allclose(flow(0.01 * turns), kind(amplitude=0.5)(math.tau * turns), atol=1e-5)
    uneven = kind(period=[1, 2, 3])
    assert_allclose(uneven.period, [1, 2, 3])
    assert_allclose(jnp.trace(jax.jacfwd(uneven)(turns[0])), 0, atol=1e-5)
    with pytest.raises(ValueError, match="period = 0 is not positive"):
        kind(period=0)


def test_grid_flow_is_invalid_once_an_optimiser_breaks_its_spline():
    flow = example("grid")
    assert not is_valid(jax.tree.map(lambda x: x + 0.1 * x**2, flow))


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        ({"epsilon": 2}, 4 * np.eye(2)),
        ({"kappa": 2}, 4 * np.eye(2)),
        ({"covariance": [[2, 1], [1, 3]]}, [[2, 1], [1, 3]]),
    ],
)
def test_diffusion_takes_its_noise_in_three_ways(noise, matrix):
    process = js.Diffusion(js.Shear(dim=2), **noise)
    assert_allclose(process.noise_covariance, matrix)
    assert is_valid(process)
    negated = jax.tree.map(jnp.negative, process)
    assert not is_valid(eqx.tree_at(lambda p: p.flow, negated, process.flow))


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({}, "exactly one.*none"),
        ({"epsilon": 1, "kappa": 1}, "exactly one.*epsilon and kappa"),
        ({"epsilon": 0}, "epsilon = 0 is not positive"),
        ({"kappa": math.nan}, "kappa = nan is not finite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, "eigenvalue -1"),
        ({"covariance": np.eye(3)}, r"shape \(3, 3\), but dim = 2"),
    ],
)
def test_diffusion_refuses_bad_noise(noise, message):
    with pytest.raises(ValueError, match=message):
        js.Diffusion(js.Shear(dim=2), **noise)
