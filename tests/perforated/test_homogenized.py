"""The homogenized equation: its coefficients, its solver and its warnings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ..support.assertions import assert_agrees, assert_mean_agrees

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

A = np.array([[1.0, 0.4, -0.2], [0.4, 0.7, 0.1], [-0.2, 0.1, 0.3]])
CENTRE = np.array([0.5, -1.0, 0.2])
BOX = {"low": [-13, -14, -10], "high": [14, 12, 10], "resolution": (60, 57, 48)}


def bump(x):
    return jnp.exp(-jnp.sum((x - CENTRE) ** 2) / 2)


def gaussian(points, t, a=A, rate=0.3):
    covariance, x = np.eye(3) + t * a, np.asarray(points, float) - CENTRE
    form = np.einsum("...i,ij,...j", x, np.linalg.inv(covariance), x)
    return np.exp(-rate * t - form / 2) / np.sqrt(np.linalg.det(covariance))


def test_the_solver_matches_the_gaussian_in_float64(x64):
    limit, times = js.Homogenized(A, 0.3), [3, 0, 0.5]
    u = limit.solve(bump, times, **BOX)
    exact = np.stack([gaussian(limit.grid(**BOX), t) for t in times])
    assert np.abs(u.value - exact).max() < 1e-9
    assert np.all(np.abs(u.value - exact) <= u.error)
    assert u.error.max() < 1e-6


def test_the_solver_in_si_units_and_float32():
    metre, second = 1e-3, 1e-2
    limit = js.Homogenized(A * metre**2 / second, 0.3 / second)
    box = BOX | {name: metre * np.array(BOX[name]) for name in ("low", "high")}
    u = limit.solve(lambda x: 1e-12 * bump(x / metre), 3 * second, **box)
    exact = 1e-12 * gaussian(limit.grid(**box) / metre, 3)
    assert np.all(np.abs(u.value - exact) <= u.error)
    assert u.error.max() < 1e-5 * exact.max()


@pytest.mark.parametrize(
    ("box", "t", "message"),
    [
        ({"low": -6, "high": 6, "resolution": 24}, 6.0, "too small"),
        ({"low": -1, "high": 11, "resolution": 24}, 0.1, "too small"),
        ({"low": -24, "high": 24, "resolution": 24}, 0.5, "too coarse"),
    ],
)
def test_truncation_is_warned_of_and_within_the_error(box, t, message):
    limit = js.Homogenized(A, 0.3)
    with pytest.warns(RuntimeWarning, match=message):
        u = limit.solve(bump, t, **box)
    miss = np.abs(u.value - gaussian(limit.grid(**box), t))
    assert miss.max() > 1e-3 * u.value.max()
    assert np.all(miss <= u.error)


def test_odd_data_cannot_hide_a_small_box():
    with pytest.warns(RuntimeWarning, match="too small"):
        js.Homogenized(np.eye(3), 0).solve(
            lambda x: x[0] * jnp.exp(-x @ x),
            8,
            low=[-5, -24, -24],
            high=[5, 24, 24],
            resolution=24,
        )


def test_the_solvers_derivatives():
    box = {"low": -10, "high": 10, "resolution": 24}

    def centre_value(scale, rate):
        return js.Homogenized(scale * A, rate).solve(bump, 1.0, **box).value[12, 12, 12]

    by_scale, by_rate = jax.grad(centre_value, (0, 1))(1.0, 0.3)
    ends = [gaussian(np.zeros(3), 1, scale * A) for scale in (1.001, 0.999)]
    np.testing.assert_allclose(by_scale, (ends[0] - ends[1]) / 0.002, rtol=2e-3)
    np.testing.assert_allclose(by_rate, -gaussian(np.zeros(3), 1), rtol=1e-3)


def cells_and_balls(amplitude=1.0, radius=1.0, intensity=1e-4):
    process = js.Diffusion(js.TaylorGreen(amplitude), 0.25)
    return process, js.Obstacles(js.Ball(radius), intensity)


def test_the_coefficients_and_their_effect_on_the_error():
    limit = js.homogenize(*cells_and_balls(), key=0)
    assert_agrees(limit.loss_rate, 1.2502e-4, 1e-7)
    expected = np.diag([0.37952673, 0.37952673, 0.0625])
    np.testing.assert_allclose(limit.diffusivity.value, expected, atol=5e-5)
    u = limit.solve(lambda x: bump(x / 100), 1e4, low=-1000, high=1000, resolution=32)
    points = limit.grid(low=-1000, high=1000, resolution=32)
    exact = gaussian(points / 100, 1, expected, 1.2502)
    assert_agrees(u, exact, rtol=0.0125, atol=1e-3 * exact.max())
    np.testing.assert_allclose(
        u.error.max() / u.value.max(), 1e4 * limit.loss_rate.error, 0.1
    )


@pytest.mark.parametrize(
    ("radius", "intensity", "reason"), [(1.0, 0.02, "would fill"), (0.1, 0.5, "to mix")]
)
def test_dense_obstacles_are_warned_of(radius, intensity, reason):
    with pytest.warns(RuntimeWarning, match=f"too dense.*{reason}"):
        js.homogenize(*cells_and_balls(1.0, radius, intensity), key=0, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, eqx.filter_jit], ids=["eager", "jit"])
def test_derivatives_in_amplitude_and_radius_reach_the_solution(wrap):
    process, obstacles = cells_and_balls()
    plan = js.plan(process, obstacles.shape.reflected(), rtol=0.01)

    @jax.jit
    def log_mass(diffusivity, loss_rate):
        limit = js.Homogenized(diffusivity, loss_rate)
        u = limit.solve(lambda x: bump(x / 100), 1e4, low=-1e3, high=1e3, resolution=32)
        return jnp.log(u.value.sum())

    def outputs(amplitude, radius, key):
        limit = js.homogenize(*cells_and_balls(amplitude, radius), key=key, plan=plan)
        coefficients = limit.diffusivity.value, limit.loss_rate.value
        return (log_mass(*coefficients), coefficients[0][0, 0]), limit.loss_rate

    @wrap
    def derivatives(key):
        _, pull_back, rate = jax.vjp(
            lambda a, r: outputs(a, r, key), 1.0, 1.0, has_aux=True
        )
        return rate, pull_back((1.0, 0.0)), pull_back((0.0, 1.0))

    rates, of_mass, of_diffusivity = zip(
        *(derivatives(jax.random.key(i)) for i in range(12)), strict=True
    )
    assert rates[0].settings["paths"] == plan.paths
    assert_agrees(rates[0], 1.2502e-4, 1e-7)
    # The mass is exp(−ρ γ t), with ρ t = 1.
    assert_mean_agrees(of_mass, [-0.51, -1.389], 0.005, rtol=[0.035, 0.012])
    np.testing.assert_allclose(of_diffusivity[0], [0.18820868, 0], rtol=0.02)
