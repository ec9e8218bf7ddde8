"""Hits on explicit obstacles, against exact laws."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial import KDTree

import jaxsausage as js

from ..support.assertions import assert_agrees, mean_of

# Taylor–Green at rest is still fluid, and shares its compiled code with other tests.
STILL = js.Diffusion(js.TaylorGreen(0.0), 0.5)
CELLS = js.Diffusion(js.TaylorGreen(), 0.25)
BALL = js.ObstacleField(js.Ball(2.0), [[1.0, -2.0, 3.0]])


def hit_by(t, distance, radius=2.0, epsilon=0.5):
    with np.errstate(divide="ignore"):
        reach = epsilon * np.sqrt(2 * np.asarray(t, float))
        return radius / distance * special.erfc((distance - radius) / reach)


def start_at(distance):
    return np.asarray(BALL.positions[0]) + [distance, 0, 0]


@pytest.mark.parametrize("distance", [2.2, 3.0])
def test_the_time_to_hit_one_ball(distance):
    # The first ball is mostly hit within the first step, which lasts more than 1.
    n, horizon = 40_000, 90.0
    hits = js.hitting_times(
        STILL, BALL, key=0, paths=n, horizon=horizon, start=start_at(distance)
    )
    ts = np.asarray(hits.ts)[np.isfinite(hits.ts)]
    chance = hit_by(horizon, distance)
    assert stats.binomtest(len(ts), n, chance).pvalue > 1e-3
    assert stats.kstest(ts, lambda t: hit_by(t, distance) / chance).pvalue > 1e-3
    assert ts.max() <= horizon


def test_stopped_positions_keep_harmonic_functions_constant():
    hits = js.hitting_times(STILL, BALL, key=1, paths=40_000, horizon=90, start=start_at(3))
    xs = np.asarray(hits.xs) - np.asarray(BALL.positions)
    radii = np.linalg.norm(xs, axis=1)
    np.testing.assert_allclose(radii[np.isfinite(hits.ts)], 2, rtol=1e-5)
    assert radii.min() > 2 - 1e-5
    for samples, at_start in ((1 / radii, 1 / 3), (xs[:, 0] / radii**3, 1 / 9)):
        assert_agrees(mean_of(samples), at_start, bias=0.01, rtol=0.006)


def test_survival_beside_one_ball_at_unsorted_times():
    times = [30, 0, 0.5, 30, 200]
    result = js.survival(STILL, BALL, times, key=2, start=start_at(2.5), rtol=0.01)
    assert_agrees(result, 1 - hit_by(times, 2.5))
    assert np.all(result.error <= 0.01 * result.value)
    assert (result.value[1], result.error[1]) == (1, 0)


@pytest.mark.parametrize("horizon", [1, 25, 700, 2000, 1e5 / 3])
def test_a_path_that_starts_inside_stops_at_once(horizon):
    start = start_at(1.999)
    hits = js.hitting_times(STILL, BALL, key=0, paths=5, horizon=horizon, start=start)
    np.testing.assert_array_equal(hits.ts, 0)
    np.testing.assert_allclose(hits.xs, np.tile(start, (5, 1)), atol=1e-5)


@pytest.mark.slow
def test_a_wall_under_a_full_covariance():
    covariance = [[0.5, 0.3, 0], [0.3, 1, 0.1], [0, 0.1, 2]]
    process = js.Diffusion(js.Still(), covariance=covariance)
    wall = js.ObstacleField(js.Box([40, 40, 40]), [[20.5, 0, 0]])
    hits = js.hitting_times(
        process, wall, key=3, paths=20_000, horizon=8, start=[0, 0, 0], dt=1
    )
    hit = np.isfinite(hits.ts)
    ts, xs = np.asarray(hits.ts)[hit], np.asarray(hits.xs)[hit]
    chance = special.erfc(0.5 / np.sqrt(8))
    assert stats.binomtest(len(ts), len(hit), chance).pvalue > 1e-3
    assert stats.kstest(ts, lambda t: special.erfc(0.5 / np.sqrt(t)) / chance).pvalue > 1e-3
    np.testing.assert_allclose(xs[:, 0], 0.5, atol=1e-4)
    # y − 0.6 x is a Brownian motion of its own, with variance 0.82 t.
    assert stats.kstest((xs[:, 1] - 0.3) / np.sqrt(0.82 * ts), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_paths_meet_the_centres_that_the_field_lists():
    field = js.Obstacles(js.Ball(), 0.004).sample(7)
    far = np.array([3000.0, -500.0, 70.0])
    centres = field.centres(far - 50, far + 50)
    starts = far + np.random.default_rng(0).uniform(-9, 9, (1000, 3))
    lazy, listed = (
        js.hitting_times(CELLS, each, key=4, paths=1000, horizon=150, start=starts)
        for each in (field, js.ObstacleField(js.Ball(), centres))
    )
    gaps, _ = KDTree(centres).query(lazy.xs)
    hit = np.isfinite(lazy.ts) & (lazy.ts > 0)
    assert 300 < hit.sum() < 900
    np.testing.assert_allclose(gaps[hit], 1, atol=0.05)
    assert gaps[np.isinf(lazy.ts)].min() > 0.999
    assert np.isclose(lazy.ts, listed.ts, atol=0.01).mean() > 0.99


def test_more_paths_keep_the_first_ones():
    few, many = (
        js.hitting_times(CELLS, js.Obstacles(js.Ball(), 0.004), key=5, paths=n, horizon=300)
        for n in (3, 300)
    )
    np.testing.assert_array_equal(few.ts, many.ts[:3])
    np.testing.assert_array_equal(few.xs, many.xs[:3])


@pytest.mark.slow
@pytest.mark.parametrize("distance", [2.05, 2.5, 6.0])
def test_one_ball_to_three_digits(distance):
    process, times = js.Diffusion(js.Still(), 0.5), np.array([0.1, 1, 10, 90])
    start, truth = start_at(distance), hit_by(times, distance)
    result = js.survival(process, BALL, times, key=6, start=start, paths=250_000)
    assert_agrees(result, 1 - truth, rtol=0, atol=0.0012)
    hits = js.hitting_times(process, BALL, key=7, paths=250_000, horizon=90, start=start)
    for t, chance in zip(times, truth, strict=True):
        assert stats.binomtest(int((hits.ts <= t).sum()), 250_000, chance).pvalue > 1e-3


@pytest.mark.slow
def test_a_speck_is_hit_within_a_step_that_is_far_longer_than_it_needs():
    specks = js.Balls([[0, 0, 0], [8, 0, 0]], [0.01, 0.01])
    field, n = js.ObstacleField(specks, [[0, 0, 0]]), 10_000
    hits = js.hitting_times(STILL, field, key=3, paths=n, horizon=5, start=[0, 0.03, 0])
    found = np.isfinite(hits.ts)
    chance = hit_by(5, 0.03, 0.01)
    assert stats.binomtest(int(found.sum()), n, chance).pvalue > 1e-3
    law = stats.kstest(np.asarray(hits.ts)[found], lambda t: hit_by(t, 0.03, 0.01) / chance)
    assert law.pvalue > 1e-3
    np.testing.assert_allclose(np.linalg.norm(hits.xs[found], axis=1), 0.01, rtol=1e-2)
