"""γ measures the biases of its own step and horizon."""

import dataclasses
import math

import jax
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._growth import problem as planning
from jaxsausage._growth.finite_time import limiting_rate
from jaxsausage._growth.places import variation

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, STILL, rate

RATE, THIN = known.TIGHT[0.25], known.TIGHT[0.1]


@pytest.fixture
def shorten_first_horizon(monkeypatch):
    def shorten(factor):
        monkeypatch.setattr(planning, "_HEADROOM", planning._HEADROOM / factor)
        monkeypatch.setattr(
            planning, "_LEAST_BLOCKS", max(planning._LEAST_BLOCKS // factor, 16)
        )

    return shorten


def test_the_error_includes_the_bias_that_the_settings_show():
    estimate = rate(1, 0.25, 1)
    assert 0.001 < estimate.settings["bias"] / estimate.value < 0.005
    assert estimate.settings["bias"] < estimate.error <= 0.01 * estimate.value


def test_a_first_step_four_times_too_long_is_refined(lengthen_first_step):
    usual = rate(1, 0.25, 1, rtol=0.004).settings["dt"]
    lengthen_first_step(4)
    estimate = rate(1, 0.25, 1, rtol=0.004)
    assert_agrees(estimate, *RATE, rtol=0.004)
    assert estimate.settings["dt"] < 2 * usual
    assert estimate.settings["bias"] < 0.002 * estimate.value


def test_a_step_that_jumps_a_ball_in_still_fluid_is_refined(lengthen_first_step):
    lengthen_first_step(16)
    assert_agrees(js.growth_rate(STILL, BALL, key=0, rtol=0.005), math.tau, rtol=0.005)


def test_a_first_horizon_eight_times_too_short_gives_the_right_rate(shorten_first_horizon):
    shorten_first_horizon(8)
    assert_agrees(rate(1, 0.1, 1, rtol=0.004), *THIN, rtol=0.004)


def test_a_horizon_that_ends_before_the_cell_mixes_is_lengthened(shorten_first_horizon):
    usual = rate(1, 0.05, 1, rtol=0.005)
    shorten_first_horizon(1000)
    estimate = rate(1, 0.05, 1, key=1, rtol=0.01)
    assert_agrees(estimate, usual.value, usual.error)
    assert estimate.settings["steps"] > 1.5 * 16 * 64


@pytest.mark.filterwarnings("ignore:.* may bias the result")
@pytest.mark.parametrize(
    ("epsilon", "override"), [(0.25, {"dt": 0.8}), (0.1, {"horizon": 40})]
)
def test_the_bias_of_an_override_is_counted_and_told(epsilon, override):
    with pytest.warns(RuntimeWarning, match="leaves a bias beyond its share"):
        estimate = rate(1, epsilon, 1, rtol=0.003, **override)
    assert estimate.status == js.Status.biased
    assert "biased" in str(estimate)
    assert_agrees(estimate, *known.TIGHT[epsilon], rtol=0.15)


def test_a_refinement_beyond_the_limits_is_told(lengthen_first_step):
    lengthen_first_step(16)
    with pytest.warns(RuntimeWarning, match="leaves a bias beyond its share"):
        estimate = rate(1, 0.25, 1, paths=1024, max_steps=1.25 * 1024 * 4096)
    assert_agrees(estimate, *RATE, rtol=0.15)


def test_a_plan_carries_the_checked_step_and_a_run_finds_it_if_not(lengthen_first_step):
    lengthen_first_step(4)
    plan = js.plan(CELLS, BALL)
    assert plan.step_factor < 0.6
    assert_agrees(rate(1, 0.25, 1, plan=plan), *RATE)
    unchecked = dataclasses.replace(plan, step_factor=1.0, most_dt=2.0, paths=1024)
    outgrown = jax.jit(lambda a: rate(a, 0.25, 1, plan=unchecked, throw=False))(1.0)
    assert outgrown.settings["plan"].step_factor < 0.6
    assert_agrees(outgrown, *RATE)


def test_the_checks_cost_no_more_steps_than_the_first_release_took():
    estimate = rate(1, 0.25, 1, rtol=0.002)
    assert_agrees(estimate, *RATE, rtol=0.002)
    paths, steps, total = (estimate.settings[x] for x in ("paths", "steps", "total_steps"))
    assert paths * steps < total <= 4096 * 23040


def test_the_variation_over_the_cell_is_free_of_sampling_noise():
    random, x = np.random.default_rng(0), np.arange(4096) / 4096
    for depth in (0, 0.5):
        rates = 20 * (1 + depth * np.cos(math.tau * x))
        places = random.poisson(rates, (2, 4096)).astype(np.float32)
        # The noise of each bin alone would add 0.05. The standard error is 0.002.
        assert variation(places)[0] == pytest.approx(depth**2 / 2, abs=0.006)


def test_the_error_of_the_variation_allows_for_sites_on_a_lattice():
    """Hits are even over the cell, but each path's fall in a few evenly spaced clumps."""
    random, bins, found = np.random.default_rng(0), 4096, []
    for _ in range(200):
        shifts = random.integers(bins, size=(2, 128, 1))
        hits = shifts + 512 * random.integers(8, size=(2, 128, 50))
        hits += random.integers(4, size=hits.shape)
        places = np.stack([np.bincount(x.ravel() % bins, minlength=bins) for x in hits])
        found.append(variation(places.astype(float)))
    values, errors = np.transpose(found)
    assert np.mean(values <= 2 * errors) > 0.93
    assert values.max() > errors.mean()


def test_the_correction_allows_for_the_variation():
    capacities, (t0, t1) = np.array([0.6, 1.0, 1.4]), (100.0, 800.0)
    tail = 4 * (t1**0.5 - t0**0.5) / math.sqrt(math.tau**3 * 0.01)
    volumes = capacities * (t1 - t0) + capacities**2 * tail
    model = volumes.mean(), np.ones(3), np.diag([0.4, 0.4, 0.0625]), (t0, t1)
    rates = [
        model[0] * limiting_rate(*model, x)[0] for x in (0, volumes.var() / model[0] ** 2)
    ]
    assert rates[0] > 1.005
    assert rates[1] == pytest.approx(1, abs=3e-4)


def test_the_paths_give_the_diffusivity_when_the_cell_problem_does_not():
    plan = dataclasses.replace(js.plan(CELLS, BALL, rtol=0.005), solves_cell=False)
    assert_agrees(rate(1, 0.25, 1, plan=plan), *RATE, rtol=0.005)


def stretched_shear(s, radius, **settings):
    process = js.Diffusion(js.Shear(0.7 * s), covariance=np.diag([s * s, 1, 1]))
    return js.growth_rate(process, js.Ellipsoid([radius * s, radius, radius]), **settings)


def test_a_stretched_problem_takes_as_many_steps_for_the_same_rate():
    plain = js.growth_rate(js.Diffusion(js.Shear(0.7), 1), js.Ball(4), key=0)
    estimate = stretched_shear(0.03, 4, key=1)
    assert_agrees(estimate, 0.03 * plain.value, 0.03 * plain.error)
    assert 2 / 3 < estimate.settings["total_steps"] / plain.settings["total_steps"] < 3 / 2


@pytest.mark.slow
def test_a_large_stretched_ellipsoid():
    assert_agrees(stretched_shear(0.03, 200, key=0, rtol=0.02), 48.1, 0.5, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", known.TIGHT)
def test_the_tight_values(epsilon):
    assert_agrees(rate(1, epsilon, 1, rtol=0.001), *known.TIGHT[epsilon], rtol=0.001)
