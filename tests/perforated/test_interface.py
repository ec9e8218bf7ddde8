"""Bad input, limits, units, errors of rare events, and JAX's transformations."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ..support.assertions import Mean, assert_agrees, mean_of

PROCESS = js.Diffusion(js.TaylorGreen(), 0.25)
LAW = js.Obstacles(js.Ball(), 0.01)
FIELD = js.ObstacleField(js.Ball(), [[0, 0, 0]])
TIMES = [0, 5, 20]
LIMIT = js.Homogenized(np.eye(3), 1)


def height(x):
    return 2 + x[2]


def survive(process=PROCESS, obstacles=LAW, times=TIMES, key=0, **options):
    return js.survival(process, obstacles, times, key=key, **options)


def solve(f=height, points=(2, 0, 0), field=FIELD, key=0, **options):
    return js.solution(PROCESS, field, f, TIMES, points, key=key, **options)


def hit(paths=10, horizon=1, **options):
    return js.hitting_times(PROCESS, LAW, key=0, paths=paths, horizon=horizon, **options)


REFUSED = {
    "intensity = 0 is not positive": lambda: js.Obstacles(js.Ball(), 0),
    "intensity = nan": lambda: js.Obstacles(js.Ball(), np.nan),
    "shape is a float": lambda: js.Obstacles(1.0, js.Ball()),
    r"centres has shape \(3, 2\)": lambda: js.ObstacleField(js.Ball(), np.ones((3, 2))),
    "centres = .*inf": lambda: js.ObstacleField(js.Ball(), [[0, 0, np.inf]]),
    "low = 1 is not below high = 0": lambda: LAW.sample(0).centres(1, 0),
    "max_centres": lambda: LAW.sample(0).centres(-1e4, 1e4),
    "dim = 4": lambda: survive(obstacles=js.Obstacles(js.Ball(dim=4), 1)),
    "obstacles is a Ball": lambda: survive(obstacles=js.Ball()),
    "times = .*-1": lambda: survive(times=[1, -1]),
    "start has shape": lambda: survive(start=[0, 0]),
    "rtol = 0 is not positive": lambda: survive(rtol=0),
    "rtol = 1e-07.*max_bytes": lambda: survive(rtol=1e-7),
    "paths = 1": lambda: survive(paths=1),
    "dt = 0 is not positive": lambda: survive(dt=0),
    "dt = 50 is too long.*Shorten": lambda: survive(dt=50),
    "steps, beyond max_steps": lambda: survive(times=[0, 1, 1e9]),
    "would take about.*max_steps": lambda: survive(obstacles=js.Obstacles(js.Ball(), 1e9)),
    "static there. Pass paths=": lambda: jax.jit(lambda key: solve(key=key))(0),
    "field is a Obstacles.*mean_solution": lambda: solve(field=LAW),
    "f is a float": lambda: solve(f=1.0),
    r"f returns float32\[3\].*one real number": lambda: solve(f=lambda x: x),
    "f cannot be traced": lambda: solve(f=lambda x: np.exp(x[0])),
    r"points has shape \(3, 5\)": lambda: solve(points=np.ones((3, 5))),
    "points is empty": lambda: solve(points=[]),
    "moment = 3": lambda: js.mean_solution(
        PROCESS, LAW, height, 1, [0, 0, 0], key=0, moment=3
    ),
    "horizon = 0 is not positive": lambda: hit(horizon=0),
    "1e.12 hits.*max_bytes": lambda: hit(paths=1e12),
    "2³² steps": lambda: hit(paths=1, horizon=1e9, max_steps=1e15),
    "average over fields": lambda: js.homogenize(PROCESS, FIELD, key=0),
    "dim ≥ 3": lambda: js.homogenize(
        js.Diffusion(js.Still(2), 1), js.Obstacles(js.Ball(dim=2), 1), key=0
    ),
    "rtol = 1e-07.*max_steps": lambda: js.mean_overlap(
        PROCESS, js.Ball(), 1, key=0, rtol=1e-7
    ),
    "loss_rate = -1": lambda: js.Homogenized(np.eye(3), -1),
    "not positive definite": lambda: js.Homogenized(-np.eye(3), 1),
    "resolution = 5000": lambda: LIMIT.solve(height, 1, low=0, high=1, resolution=5000),
    "high has shape": lambda: LIMIT.solve(height, 1, low=0, high=[1, 1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_values_that_skipped_their_checks_fail_through_the_status():
    negative = eqx.tree_at(lambda law: law.intensity, LAW, jnp.float32(-1))
    with pytest.raises(ValueError, match="must be positive"):
        survive(obstacles=negative)
    result = survive(obstacles=negative, throw=False)
    assert result.status == js.Status.invalid_input
    assert np.isnan(result.value).all()


def test_a_step_that_biases_the_result_is_warned_of():
    with pytest.warns(RuntimeWarning, match="dt = 0.5"):
        survive(dt=0.5, paths=128)


def test_nan_in_the_data_is_a_failure():
    with pytest.raises(RuntimeError, match="NaN"):
        solve(lambda x: jnp.log(x[2]))


def test_a_run_that_is_cut_short_says_so():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        result = survive(times=[0, 5, 200], max_bytes=7e4)
    assert result.status == js.Status.short_of_rtol


def test_the_solution_is_exact_at_time_zero_and_inside():
    u = solve(points=[[2, 0, 1], [0.2, 0.9, 0], [1.001, 0, 0]], paths=256)
    np.testing.assert_allclose(u.value[0], [3, 0, 2], rtol=1e-6)
    np.testing.assert_array_equal(u.value[:, 1], 0)
    np.testing.assert_array_equal(u.error[0], 0)
    np.testing.assert_array_equal(u.error[:, 1], 0)
    assert np.all(u.error[1:, ::2] > 0)


def test_the_error_is_not_zero_when_all_paths_survive_or_none():
    everyone = survive(obstacles=FIELD, start=[0, 0, 40], paths=1000)
    np.testing.assert_array_equal(everyone.value, 1)
    np.testing.assert_allclose(everyone.error[1:], 1e-3, rtol=0.01)
    no_one = survive(obstacles=js.Obstacles(js.Ball(), 0.2), times=[0, 1, 3000], paths=1000)
    assert no_one.value[2] < 1e-15
    assert no_one.error[2] == pytest.approx(1e-3, 0.01)


@pytest.mark.slow
def test_errors_cover_the_truth():
    truth = survive(key=1000, paths=20_000)
    runs = [survive(key=key, paths=128) for key in range(100)]
    z = np.array([(run.value - truth.value) / run.error for run in runs])
    assert np.all(truth.error < 0.003)
    assert np.all(np.array([run.error for run in runs]) < 0.04)
    assert np.all((np.abs(z) < 2).sum(0) >= 90)
    assert np.all(z.std(0) > 0.6)


def test_a_closure_is_read_anew_on_each_call():
    weights = [1.0]

    def f(x):
        return weights[0] * height(x)

    first = solve(f, paths=128).value
    weights[0] = 3.0
    np.testing.assert_allclose(solve(f, paths=128).value, 3 * first, rtol=1e-5)


def test_derivatives_are_true_or_raise():
    def total(weight):
        return solve(lambda x: weight * height(x), rtol=0.05).value.sum()

    np.testing.assert_allclose(jax.grad(total)(2.0), total(1.0), rtol=1e-5)
    for function in (
        lambda x: solve(points=[x, 0, 0]).value[1],
        lambda x: hit(start=[x, 0, 0]).ts[0],
        lambda a: js.mean_overlap(js.Diffusion(js.Shear(a), 1), js.Ball(), 1, key=0).value,
    ):
        with pytest.raises(NotImplementedError, match="no derivative"):
            jax.grad(function)(1.5)


def test_units_do_not_matter():
    metre, second = 2e-5, 1.25e-6  # 20 µm crystals, and κ = 1e-5 m²/s.
    flow = js.TaylorGreen(metre**2 / second).rescaled(1 / metre)
    process = js.Diffusion(flow, 0.25 * metre / np.sqrt(second))
    law = js.Obstacles(js.Ball(metre), 0.01 / metre**3)
    si = survive(process, law, second * np.array(TIMES), paths=2048)
    np.testing.assert_allclose(si.value, survive(paths=2048).value, atol=2e-3)
    hits = js.hitting_times(process, law, key=0, paths=256, horizon=20 * second)
    assert np.isclose(hits.ts / second, hit(256, 20).ts, atol=0.01).mean() > 0.98


def test_new_values_compile_nothing(caplog):
    survive(paths=128)
    process = js.Diffusion(js.TaylorGreen(0.3), 0.4)
    law = js.Obstacles(js.Ball(1.5), 1e-3)
    with jax.log_compiles(), caplog.at_level("WARNING"):
        jax.jit(lambda x: x + 1)(1)
        assert (
            "Compiling" in caplog.text
        )  # So that the log's silence below means something.
        caplog.clear()
        survive(process, law, [0, 70, 900], key=9, paths=128)
    assert "Compiling" not in caplog.text


def test_a_progress_bar_shows_only_when_asked(capsys):
    survive(paths=128)
    assert capsys.readouterr().err == ""
    survive(paths=128, progress=True)
    assert "128/128" in capsys.readouterr().err


def test_jit_and_vmap_give_the_eager_values_and_report_bad_ones():
    @jax.jit
    @jax.vmap
    def mapped(intensity, dt):
        law = js.Obstacles(js.Ball(), intensity)
        return survive(obstacles=law, paths=128, dt=dt, throw=False)

    results = mapped(jnp.array([0.01, -1, 0.01, 1e9]), jnp.array([0.1, 0.1, 50, 0.1]))
    np.testing.assert_allclose(
        results.value[0], survive(paths=128, dt=0.1).value, atol=1e-3
    )
    assert np.isnan(results.value[1:]).all()
    assert (results.status == js.Status.invalid_input).tolist() == [0, 1, 0, 1]
    assert (results.status == js.Status.step_too_long).tolist() == [0, 0, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 4])
def test_other_dimensions_in_float64(x64, dim):
    process = js.Diffusion(js.TaylorGreen(dim=dim), 0.5)
    law = js.Obstacles(js.Box([1, 2, 1, 1][:dim]), 0.02)
    formula = js.survival(process, law, [0, 10], key=0, paths=16_000)
    hits = js.hitting_times(process, law, key=1, paths=40_000, horizon=10)
    alive = np.asarray(hits.ts)[:, None] > np.array([0, 10])
    assert formula.value.dtype == hits.ts.dtype == np.float64
    at_start, at_end = (Mean(formula.value[i], formula.error[i]) for i in range(2))
    for route in (at_start, mean_of(alive[:, 0])):
        assert_agrees(route, np.exp(-0.04), rtol=0.002)
    assert_agrees(at_end, *mean_of(alive[:, 1]), rtol=0, atol=0.0025)  # ½/√paths


def test_heun_agrees_with_the_default_solver_by_the_other_route():
    hits = hit(26_000, TIMES[-1], solver=diffrax.Heun())
    alive = np.asarray(hits.ts)[:, None] > np.array(TIMES)
    assert_agrees(survive(key=1, paths=20_000), *mean_of(alive), rtol=0.005)
