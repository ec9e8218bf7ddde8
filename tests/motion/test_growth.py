import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy.integrate import quad

import jaxsausage as js
from experiments.validation import known
from jaxsausage._growth.finite_time import limiting_rate

from ..support.assertions import assert_agrees, assert_mean_agrees
from ..support.growth import BALL, CELLS
from ..support.motion import SWAYING, in_still_fluid, swaying_cells

slow = pytest.mark.slow
MOTIONS = ["drift", "obstacle_velocity"]
LISTED = {
    "settling": js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, -0.1]),
    "crosswind": js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0.3, 0, 0]),
    "oscillating": js.Diffusion(SWAYING, 0.25),
}


def exact_slopes(speed):
    """In the speed and in ε, at ε = 1. γ is ε² times a function of U/ε²."""
    low, high = (known.ball_at_speed(speed * x) for x in (0.99, 1.01))
    in_speed = (high - low) / (0.02 * speed)
    return in_speed, 2 * (known.ball_at_speed(speed) - speed * in_speed)


@pytest.mark.parametrize("speed", [1e-6, 0.01, 0.1, 1])
def test_the_correction_undoes_a_small_balls_transient(speed):
    """Its rate at t is c + c² (U/2π + the rest of the damped Green function's integral)."""
    c, times, decay = 0.3, np.array([50.0, 400.0]), speed**2 / 2

    def rate(t):
        tail = quad(lambda y: 2 * math.exp(-decay * t / y**2), 0, 1, points=[1e-4, 1e-2])[0]
        return c + c**2 * (speed / math.tau + tail / math.sqrt(math.tau**3 * t))

    hits = quad(rate, *times)[0] / 8
    per_hit, _ = limiting_rate(hits, np.full(3, 2.0), np.eye(3), tuple(times), 0.0, decay)
    assert hits * per_hit == pytest.approx(c + c**2 * speed / math.tau, rel=1e-6)


@pytest.mark.parametrize("speed", [0.01, 0.1, 1, 10])
def test_a_falling_ball_meets_its_series(speed):
    rate = js.growth_rate(in_still_fluid("obstacle_velocity", speed), BALL, key=0)
    assert_agrees(rate, known.ball_at_speed(speed))


@slow
@pytest.mark.parametrize("name", MOTIONS)
@pytest.mark.parametrize("speed", [0.01, 0.03, 0.1, 1, 3, 10])
def test_the_series_to_three_digits(name, speed):
    key = MOTIONS.index(name) + int(200 * speed)
    rate = js.growth_rate(in_still_fluid(name, speed), BALL, key=key, rtol=0.002)
    assert_agrees(rate, known.ball_at_speed(speed), rtol=0.002)


@slow
@pytest.mark.parametrize("name", MOTIONS)
@pytest.mark.parametrize("speed", [0.01, 0.1, 1, 10])
def test_the_series_derivatives(name, speed):
    def build(x):
        return in_still_fluid(name, *x), BALL

    key = MOTIONS.index(name) + int(200 * speed)
    slopes = js.growth_rate_gradient(build, (speed, 1.0), key=key)
    for slope, truth in zip(slopes, exact_slopes(speed), strict=True):
        assert_agrees(slope, truth, rtol=0.05)


@slow
@pytest.mark.parametrize("speed", [0.01, 1.0, 10.0])
def test_autodiff_in_a_speed_and_in_the_noise(speed):
    def rate(speed, epsilon, key):
        return js.growth_rate(in_still_fluid("drift", speed, epsilon), BALL, key=key).value

    slopes = [jax.grad(rate, (0, 1))(speed, 1.0, key) for key in range(8)]
    assert_mean_agrees(slopes, exact_slopes(speed), rtol=0.05, bias=0.015)


def test_there_is_no_derivative_at_rest():
    with pytest.raises(NotImplementedError, match="no derivative in obstacle_velocity"):
        js.growth_rate_gradient(lambda x: (in_still_fluid(MOTIONS[1], x), BALL), 0.0, key=0)


@pytest.mark.parametrize("rtol", [0.01, pytest.param(0.002, marks=slow)])
@pytest.mark.parametrize("name", LISTED)
def test_the_listed_rates(name, rtol):
    rate = js.growth_rate(LISTED[name], BALL, key=0, rtol=rtol)
    assert_agrees(rate, *known.ADAPTIVE[name], rtol=rtol, bias=known.BIAS)


@slow
@pytest.mark.parametrize(
    ("process", "truth"),
    [
        (js.Diffusion(js.UnsteadyFlow(swaying_cells), 0.25), known.ADAPTIVE["oscillating"]),
        (
            js.Diffusion(js.TaylorGreen(), 0.25, drift=[0, 0, 0.1]),
            known.ADAPTIVE["settling"],
        ),
        (
            js.Diffusion(
                js.TaylorGreen(), 0.25, drift=[0, 0, 2], obstacle_velocity=[0, 0, 2]
            ),
            known.TIGHT[0.25],
        ),
        (
            js.Diffusion(
                js.TaylorGreen().oscillating([0, 0, 0], 1),
                0.25,
                drift=[0, 0, 0],
                obstacle_velocity=[0, 0, 0],
            ),
            known.TIGHT[0.25],
        ),
        (js.Diffusion(js.TaylorGreen().oscillating([1, 1, 0], 0), 0.25), known.TIGHT[0.25]),
    ],
    ids=["as a function", "as a drift", "riding along", "zeros", "frozen"],
)
def test_the_same_problem_in_other_words(process, truth):
    rate = js.growth_rate(process, BALL, key=1, rtol=0.004)
    assert_agrees(rate, *truth, rtol=0.004, bias=known.BIAS)


@slow
def test_a_travelling_flow_is_a_drift_among_moving_obstacles():
    def travelling(x, t):
        return js.TaylorGreen().velocity(x - jnp.array([0.3, 0, 0]) * t)

    flow = js.UnsteadyFlow(travelling, time_period=math.tau / 0.3)
    back = [-0.3, 0, 0]
    in_its_frame = js.Diffusion(js.TaylorGreen(), 0.5, drift=back, obstacle_velocity=back)
    first, second = (
        js.growth_rate(process, js.Box([1, 2, 1]), key=key, rtol=0.005)
        for key, process in enumerate([js.Diffusion(flow, 0.5), in_its_frame])
    )
    assert_agrees(first, second.value, second.error, rtol=0.005)


@slow
def test_a_large_falling_ball_sweeps_its_area():
    process = js.Diffusion(js.TaylorGreen(), 0.5, obstacle_velocity=[0, 0, -2])
    rate = js.growth_rate(process, js.Ball(300), key=0, rtol=0.02)
    # The cells fan it out by a few of their own lengths.
    assert_agrees(rate, 2 * np.pi * 300**2, rtol=0.02, bias=0.03)


def moving(x):
    flow = js.TaylorGreen(x["amplitude"]).oscillating([x["sway"], 0, 0], x["frequency"])
    motions = {"drift": [0, x["drift"], 0], "obstacle_velocity": [0, 0, -x["speed"]]}
    return js.Diffusion(flow, x["epsilon"], **motions), js.Ball(x["radius"])


@slow
def test_the_derivatives_obey_both_changes_of_units():
    at = {"amplitude": -1.0, "epsilon": 0.5, "frequency": 1.0, "drift": 0.2, "speed": 0.2}
    at |= {"sway": 1.0, "radius": 1.0}
    slopes = js.growth_rate_gradient(moving, at, key=0, rtol=0.1, floor=0.15)
    terms = {name: at[name] * slopes[name] for name in at}
    rate = js.growth_rate(*moving(at), key=1, rtol=0.005)
    clock = sum(terms[x] for x in ("amplitude", "frequency", "drift", "speed"))
    assert_agrees(clock + terms["epsilon"] / 2, rate.value, rate.error, rtol=0.06)
    for name, step in [("frequency", 0.25), ("sway", 0.25)]:
        low, high = (
            js.growth_rate(*moving(at | {name: 1 + x}), key=2 + (x > 0), rtol=0.003)
            for x in (-step, step)
        )
        slope = (high - low) / (2 * step)
        assert_agrees(slopes[name], slope.value, slope.error, atol=0.02 * float(rate))


@slow
def test_the_frequency_of_a_function_has_the_derivative_of_an_oscillation():
    def written_out(omega):
        def fn(x, t):
            return swaying_cells(x, omega * t)

        return js.Diffusion(js.UnsteadyFlow(fn, time_period=math.tau / omega), 0.25), BALL

    def built_in(omega):
        return js.Diffusion(js.TaylorGreen().oscillating([1, 0, 0], omega), 0.25), BALL

    truth = js.growth_rate_gradient(built_in, 2.0, key=0)
    slope = js.growth_rate_gradient(written_out, 2.0, key=1, rtol=0.1)
    assert_agrees(slope, truth.value, truth.error, rtol=0.1)


@slow
def test_autodiff_in_a_whole_process_under_jit_obeys_the_change_of_clock():
    process = js.Diffusion(SWAYING, 0.5, drift=[0, 0.2, 0], obstacle_velocity=[0, 0, -0.2])
    plan = js.plan(process, BALL, rtol=0.02)

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def rate(process, key):
        return js.growth_rate(process, BALL, key=key, plan=plan).value

    def clock(p):
        return p.flow.amplitude, p.flow.frequency, p.drift, p.obstacle_velocity, p.epsilon

    ratios = []
    for key in jax.random.split(jax.random.key(0), 6):
        value, slopes = rate(process, key)
        *terms, noise = (
            np.sum(x * y) for x, y in zip(clock(process), clock(slopes), strict=True)
        )
        ratios.append((sum(terms) + noise / 2) / value)
    assert_mean_agrees(ratios, 1, rtol=0.03, bias=0.015)


@slow
def test_the_score_in_a_swaying_pattern():
    def process(delta):
        flow = js.ChildressSoward(1, delta).oscillating([0.5, 0, 0], 1)
        return js.Diffusion(flow, 0.5, drift=[0, 0.1, 0], obstacle_velocity=[0.2, 0, 0])

    def rate(delta, key):
        return js.growth_rate(process(delta), BALL, key=key).value

    truth = js.growth_rate_gradient(lambda x: (process(x), BALL), 0.5, key=0)
    slopes = [jax.grad(rate)(0.5, key) for key in range(8)]
    assert_mean_agrees(slopes, truth.value, truth.error, rtol=0.08, bias=0.03)


@slow
def test_sensitivity_with_a_drift():
    process = js.Diffusion(js.Shear(), 1, drift=[0, 0.5, 0])
    slopes = js.sensitivity(process, BALL, key=0, rtol=0.2).diffusivity
    # ā = ε² + A²κ/(κ² + V²), which is stationary in κ at κ = V.
    np.testing.assert_allclose([slopes.amplitude[0, 0], slopes.epsilon[0, 0]], 2, rtol=1e-3)


@slow
def test_a_plan_serves_a_batch_of_speeds():
    plan = js.plan(in_still_fluid("drift", 1.0), BALL)

    @jax.jit
    @jax.vmap
    def rate(speed):
        return js.growth_rate(in_still_fluid("drift", speed), BALL, key=0, plan=plan)

    speeds = np.array([0.9, 1.1])
    assert_agrees(rate(speeds), list(map(known.ball_at_speed, speeds)))


FAST = js.Diffusion(js.Still(), 0.003, obstacle_velocity=[0, 0, -1])


def test_a_fast_ball_sweeps_a_capsule():
    volumes = js.mean_volume(FAST, BALL, [0, 2], key=0, rtol=0.02)
    assert_agrees(volumes, np.pi * np.array([4 / 3, 10 / 3]), rtol=0.02, bias=0.01)


@slow
def test_survival_among_falling_balls_by_both_routes():
    law, truth = js.Obstacles(BALL, 0.02), math.exp(-0.02 * np.pi * (4 / 3 + 5))
    assert_agrees(js.survival(FAST, law, 5, key=0), truth, bias=0.005)
    hits = js.hitting_times(FAST, law, key=0, horizon=5, paths=8192)
    assert_mean_agrees(np.isinf(hits.ts), truth, bias=0.005)


@slow
def test_a_falling_obstacle_hits_a_particle_where_that_is():
    field = js.ObstacleField(BALL, [[0, 0, 4]])
    starts = np.array([[0.0, 0, 0], [3, 0, 0]])
    hits = js.hitting_times(FAST, field, key=0, horizon=6, paths=2, start=starts)
    np.testing.assert_allclose(hits.ts, [3, np.inf], atol=0.03)
    np.testing.assert_allclose(hits.xs, starts, atol=0.03)


@slow
def test_the_homogenized_loss_rate_is_that_of_survival():
    process = js.Diffusion(SWAYING, 0.5, drift=[0.1, 0, 0], obstacle_velocity=[0, 0, -0.5])
    law = js.Obstacles(BALL, 5e-4)
    limit = js.homogenize(process, law, key=0)
    np.testing.assert_array_equal(limit.drift, process.drift)
    early, late = (js.survival(process, law, t, key=t, rtol=0.005) for t in (30, 330))
    rate = np.log(early / late) / 300
    assert_agrees(rate, limit.loss_rate.value, limit.loss_rate.error, bias=0.01)


def test_a_sweep_over_speeds_and_its_store(tmp_path):
    options = {"key": 0, "store": tmp_path / "a.nc", "settling_speed": [0, 0.1]}
    results = js.sweep(CELLS, BALL, **options)
    truth = np.transpose([known.TIGHT[0.25], known.ADAPTIVE["settling"]])
    rates = js.Estimate(
        results.growth_rate.values, results.growth_rate_error.values, None, {}
    )
    assert_agrees(rates, *truth)
    assert np.isnan(results.effective_capacity).values.tolist() == [False, True]
    assert xarray.load_dataset(options["store"]).format_version == 2
    for process, name in [
        (LISTED["crosswind"], "obstacle_velocity"),
        (LISTED["oscillating"], "frequency"),
        (js.Diffusion(js.TaylorGreen(), 0.25, drift=[0, 0, 1e-3]), "drift"),
    ]:
        with pytest.raises(ValueError, match=f"another .*{name}"):
            js.sweep(process, BALL, **options)
    with pytest.raises(ValueError, match="frequency is for a flow that varies"):
        js.sweep(CELLS, BALL, key=0, frequency=[1])


@slow
def test_a_sweep_over_frequencies_keeps_a_store_from_a_steady_one(tmp_path):
    options = {"key": 0, "store": tmp_path / "a.nc", "epsilon": [0.25]}
    results = js.sweep(LISTED["oscillating"], BALL, frequency=[0, 1], **options).squeeze()
    truth = [known.DIFFUSIVITY, known.OSCILLATING_DIFFUSIVITIES[0.25][0]]
    np.testing.assert_allclose(results.effective_diffusivity[:, 0, 0], truth, rtol=2e-4)
    with pytest.raises(ValueError, match="another .*frequency"):
        js.sweep(CELLS, BALL, **options)
