import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsausage as js

from ..support.assertions import assert_agrees, compilations

STILL = js.Diffusion(js.Still(), 0.7)
SHEAR = js.Diffusion(js.Shear(2.0), 1.0)
START = np.array([0.3, 1.0, -2.0])
TIMES = np.array([2.0, 0.0, 0.5])


def moments(x):
    return jnp.stack([x[0], x[0] ** 2, jnp.cos(x[1])])


def in_shear(t):
    """The `moments` for dx = 2 sin y dt + dW, from START."""
    x, y, _ = START

    def covariance(s, u):  # E sin y_s sin y_u, for s ≤ u.
        return np.exp(-(u - s) / 2) * (1 - np.cos(2 * y) * np.exp(-2 * s)) / 2

    carried = 4 * np.sin(y) * -np.expm1(-t / 2)
    square = 8 * integrate.dblquad(covariance, 0, t, 0, lambda u: u)[0]
    return [x + carried, x**2 + 2 * x * carried + square + t, np.cos(y) * np.exp(-t / 2)]


def exact_in_shear(times, integrated):
    if integrated:
        return np.array(
            [integrate.quad_vec(lambda s: np.array(in_shear(s)), 0, t)[0] for t in times]
        )
    return np.array([in_shear(t) for t in times])


@pytest.mark.parametrize("integrated", [False, True])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_moments_in_a_shear(wrap, integrated):
    options = {"start": START, "integrated": integrated, "rtol": 0.005}
    found = wrap(lambda key: js.expectation(SHEAR, moments, TIMES, key=key, **options))(0)
    assert found.status == js.Status.successful
    assert found.shape == (3, 3)
    assert_agrees(
        found, exact_in_shear(TIMES, integrated), bias=1e-6, rtol=0.006, atol=0.004
    )
    assert not found.error[1].any()


def assert_standard(scores):
    """Each bound is 3.5 errors of that statistic, for 100 normal scores."""
    assert abs(scores.mean(0)).max() < 0.35
    assert abs(scores.std(0) - 1).max() < 0.25


@pytest.mark.parametrize("integrated", [False, True])
def test_the_errors_hold_over_100_keys(integrated):
    options = {"start": START, "integrated": integrated, "rtol": 0.03}
    runs = [js.expectation(SHEAR, moments, [0.5, 9], key=k, **options) for k in range(100)]
    truth = exact_in_shear([0.5, 9], integrated)
    assert_standard(np.array([(x.value - truth) / x.error for x in runs]))


def test_the_errors_hold_over_100_keys_in_still_fluid():
    def f(x):
        return jnp.stack([x @ x, jnp.exp(x[0]), jnp.where(x[1] > 0.3, 1.0, 0.0)])

    times, options = np.array([[0.3], [2.0]]), {"start": [0, 0, 0], "rtol": 0.03}
    runs = [js.expectation(STILL, f, times[:, 0], key=k, **options) for k in range(100)]
    variance = 0.49 * times
    truth = np.hstack(
        [3 * variance, np.exp(variance / 2), stats.norm.sf(0.3 / variance**0.5)]
    )
    assert_standard(np.array([(x.value - truth) / x.error for x in runs]))


def test_a_matrix_in_anisotropic_noise_with_a_drift_and_moving_obstacles():
    a, u = np.array([[2, 0.9], [0.9, 1]]), np.array([3.0, -1.0])
    process = js.Diffusion(js.Still(dim=2), covariance=a, drift=u, obstacle_velocity=[9, 9])
    options = {"key": 1, "start": [0, 0], "integrated": True}
    found = js.expectation(process, lambda x: jnp.outer(x, x), 2.0, **options)
    assert_agrees(found, 2 * a + 8 / 3 * np.outer(u, u), rtol=0.012)


def test_the_time_in_a_ball_that_paths_leave_within_one_step():
    """The step is 1/64, and a sum over its ends would be a third too high or too low."""
    r, process = 0.1, js.Diffusion(js.Still(), 1.0)
    options = {"key": 2, "start": [0, 0, 0], "integrated": True}
    found = js.expectation(process, lambda x: x @ x < r**2, 1.0, **options)
    exact = integrate.quad(lambda s: stats.chi2.cdf(r**2 / s, 3), 0, 1, points=[r**2])[0]
    assert found.settings["dt"] > r**2
    assert_agrees(found, exact)


def test_a_uniform_start_stays_uniform_and_a_component_of_zero_ends():
    flow = js.TaylorGreen()
    found = js.expectation(js.Diffusion(flow, 0.25), lambda x: flow(x) ** 2, [0, 5], key=3)
    assert found.status == js.Status.successful
    assert_agrees(found, [[0.25, 0.25, 0]] * 2, atol=2e-4)


def test_the_clock_of_an_unsteady_flow():
    process = js.Diffusion(js.Shear().oscillating([0, 2, 0], 1.3), 0.5)

    def mean(t0):
        return js.expectation(process, lambda x: x[0], 2, key=0, start=[0, 1, 0], t0=t0)

    def exact(t0):
        speed = lambda s: np.sin(1 + 2 * np.sin(1.3 * (t0 + s))) * np.exp(-s / 8)  # noqa: E731
        return integrate.quad(speed, 0, 2)[0]

    clocks = np.float32([0, 1.5, 3])
    assert_agrees(jax.vmap(mean)(clocks), np.vectorize(exact)(clocks), atol=0.01)


def test_a_step_that_the_rule_makes_too_long_is_caught(lengthen_first_step):
    lengthen_first_step(30)
    process = js.Diffusion(js.Shear(1.0).oscillating([0, 2, 0], 9.0), 0.05)
    found = js.expectation(process, lambda x: x[0], 30, key=0, start=[0, 1, 0], rtol=0.002)
    s = np.linspace(0, 30, 10**5)
    speed = np.sin(1 + 2 * np.sin(9 * s)) * np.exp(-(0.05**2) * s / 2)
    assert_agrees(found, integrate.trapezoid(speed, s), rtol=0.002)


def beyond(level, **options):
    return js.expectation(
        STILL, lambda x: x[0] > level, 1, key=0, start=[0, 0, 0], **options
    )


def test_a_rare_event_is_neither_exactly_zero_nor_endless():
    assert_agrees(beyond(2.1), stats.norm.sf(3), rtol=0, atol=1e-4)
    with pytest.warns(RuntimeWarning, match="too few paths reach"):
        unseen = beyond(3.5)
    assert unseen.status == js.Status.unresolved
    assert_agrees(unseen, stats.norm.sf(5), rtol=0, atol=1e-4)
    assert_agrees(beyond(-3.5), stats.norm.cdf(5), rtol=0.005)


def test_rows_stream_past_max_bytes():
    found = beyond(0.0, rtol=0.005, max_bytes=1e4)
    assert found.settings["paths"] * 8 > 1e5
    assert_agrees(found, 0.5, rtol=0.005)


def test_a_long_integral_keeps_its_digits():
    options = {"key": 0, "dt": 1e-3, "paths": 2, "integrated": True}
    found = js.expectation(
        js.Diffusion(js.Still(dim=1), 1.0), lambda x: 0.1, 2000, **options
    )
    assert found.value == pytest.approx(200, rel=2e-6)


def test_new_numbers_in_f_compile_nothing_and_are_never_stale():
    beyond(0.1)
    with compilations() as compiled:
        found = beyond(0.7)
    assert not compiled
    assert_agrees(found, stats.norm.sf(1))


class Wave(eqx.Module):
    k: jax.Array
    height: jax.Array

    def __call__(self, x):
        return self.height * jnp.cos(self.k @ x)


def wave(f, integrated=False):
    options = {"key": 0, "start": [0, 0, 0], "integrated": integrated, "rtol": 0.005}
    return js.expectation(STILL, f, 2.0, **options).value


@pytest.mark.parametrize("integrated", [False, True])
def test_derivatives_in_the_leaves_of_f(integrated):
    def exact(f):
        rate = 0.49 * (f.k @ f.k) / 2
        return f.height * (
            -jnp.expm1(-2 * rate) / rate if integrated else jnp.exp(-2 * rate)
        )

    f = Wave(jnp.array([1.0, 0.5, -0.3]), jnp.array(2.0))
    gradient = jax.value_and_grad(wave)
    value, found = (jax.jit(gradient, static_argnums=1) if integrated else gradient)(
        f, integrated
    )
    assert value == pytest.approx(float(wave(f, integrated)), rel=1e-4)
    for x, y in zip(*map(jax.tree.leaves, (found, jax.grad(exact)(f))), strict=True):
        np.testing.assert_allclose(x, y, atol=0.02)  # This is three times rtol · E|∂f|.


def test_second_derivatives_in_a_closure_where_f_is_constant():
    def mean(k):
        return wave(lambda x: jnp.exp(k * (x[0] + 1)))

    assert jax.grad(mean)(0.0) == pytest.approx(1, rel=0.02)
    assert jax.jacfwd(jax.grad(mean))(0.0) == pytest.approx(1.98, rel=0.015)


@pytest.mark.parametrize(
    "f",
    [
        lambda a, x: x[0] < a,
        lambda a, x: jnp.where(x[0] < a, x[1] ** 2, 0),
        lambda a, x: jnp.floor(a * x),
        lambda a, x: jax.lax.cond(x[0] < a, lambda: 1.0, lambda: 0.0),
    ],
)
def test_a_derivative_that_is_all_in_a_jump_is_refused(f):
    with pytest.raises(NotImplementedError, match="only compares or rounds"):
        jax.grad(lambda a: wave(lambda x: f(a, x)).sum())(0.5)


def test_a_possible_jump_is_told_and_a_corner_is_not():
    def slope(f):
        return jax.grad(lambda a: wave(lambda x: f(x[0] - a)))(0.0)

    with pytest.warns(RuntimeWarning, match="If f jumps there"):
        assert slope(lambda y: jnp.where(y > 0, y, 0)) == pytest.approx(-0.5, rel=0.015)
    with pytest.warns(RuntimeWarning, match="If f jumps there"):
        slope(lambda y: jax.lax.fori_loop(0, 2, lambda _, z: z + (z > 0).astype(float), y))
    assert slope(lambda y: jnp.maximum(y, 0)) == pytest.approx(-0.5, rel=0.015)


@pytest.mark.parametrize("name", ["process", "start", "t0"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_other_derivatives_are_refused_by_name(name, wrap):
    def mean(numbers):
        flow = js.Shear(numbers["process"]).oscillating([0, 1, 0], 1.0)
        options = {"key": 0, "start": numbers["start"] * jnp.ones(3), "t0": numbers["t0"]}
        return js.expectation(js.Diffusion(flow, 1.0), moments, 1, **options).value.sum()

    numbers = dict.fromkeys(["process", "start", "t0"], 1.0)
    with pytest.raises(NotImplementedError, match=f"no derivative in {name},"):
        wrap(jax.grad(lambda x: mean(numbers | {name: x})))(1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": 3}, "f is a int"),
        ({"f": lambda x: np.sin(x)}, "f cannot be traced"),
        ({"f": lambda x: jax.lax.complex(x, x)}, "f returns complex64"),
        ({"f": lambda x: x[:0]}, "one real number or more"),
        ({"times": [-1]}, "times ≥ 0"),
        ({"start": np.zeros((2, 3))}, r"start has shape \(2, 3\)"),
        ({"start": np.array([1e7, 0, 0])}, "times a path's reach"),
        ({"t0": [1, 2]}, r"t0 has shape \(2,\)"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.expectation(STILL, **{"f": moments, "times": 1, "key": 0} | change)


def test_a_function_that_is_not_finite_fails():
    with pytest.raises(RuntimeError, match="NaN or inf"):
        js.expectation(STILL, lambda x: jnp.log(x[0]), 1, key=0, start=[1, 0, 0])
