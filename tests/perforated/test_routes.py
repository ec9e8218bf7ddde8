"""The sausage formulas against explicit obstacles, and both against exact cases."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial import KDTree

import jaxsausage as js

from ..support.assertions import assert_agrees, mean_of

POINT = np.array([0.7, 1.9, 0.3])


def bump(x):
    return 1 + jnp.cos(x[0] / 2 - 1) * jnp.sin(x[1] / 3) + x[2] / 20


def balls_filling(fraction):
    return js.Obstacles(js.Ball(), -np.log1p(-fraction) / (4 * np.pi / 3))


@eqx.filter_jit
def two_paths_in_each_field(process, obstacles, t, keys):
    """Two independent estimates of u, whose product estimates u² with no bias."""

    def in_field(key):
        field, points = obstacles.sample(key), np.stack([POINT, POINT])
        return js.solution(
            process, field, bump, [t], points, key=key, paths=2, throw=False
        ).value[0]

    return jax.lax.map(in_field, keys, batch_size=32)


def compare_survival(process, obstacles, horizon, paths):
    times = horizon * np.array([0, 0.25, 1])
    formula = js.survival(process, obstacles, times, key=0, paths=paths // 2)
    hits = js.hitting_times(process, obstacles, key=1, paths=paths, horizon=horizon)
    alive = np.asarray(hits.ts)[:, None] > times
    # No error of a chance exceeds that of a fair coin, over the formula's paths.
    assert_agrees(formula, *mean_of(alive), rtol=0, atol=0.6 / np.sqrt(paths // 2))
    assert 0.05 < formula.value[-1] < 0.6


def compare_moments(process, obstacles, t, paths):
    keys = jax.random.split(jax.random.key(2), paths // 2)
    u = np.asarray(two_paths_in_each_field(process, obstacles, t, keys))
    for moment, samples in ((1, u.mean(1)), (2, u.prod(1))):
        formula = js.mean_solution(
            process, obstacles, bump, t, POINT, key=3, moment=moment, paths=paths // 2
        )
        assert_agrees(formula, *mean_of(samples), rtol=2.5 / np.sqrt(paths // 2))
    return samples.mean() - u.mean() ** 2, stats.sem(samples)


@pytest.mark.parametrize(
    ("amplitude", "fraction", "horizon"),
    [(0, 0.1, 80), (1, 0.1, 25), (0, 0.005, 2000), (1, 0.005, 700)],
)
def test_the_routes_agree_on_survival(amplitude, fraction, horizon):
    process = js.Diffusion(js.TaylorGreen(amplitude), 0.25)
    compare_survival(process, balls_filling(fraction), horizon, 8000)


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0, 1])
def test_the_routes_agree_on_both_moments(amplitude):
    process = js.Diffusion(js.TaylorGreen(amplitude), 0.25)
    variance, error = compare_moments(process, balls_filling(0.1), 12.0, 8192)
    assert variance > 10 * error  # So E u² could not pass by being (E u)².


@pytest.mark.slow
@pytest.mark.parametrize("flow", [js.Still(), js.TaylorGreen()], ids=["still", "cells"])
@pytest.mark.parametrize(
    ("fraction", "paths"), [(0.1, 32768), (0.01, 16384), (0.001, 4096)]
)
def test_the_routes_agree_from_dilute_to_dense(flow, fraction, paths):
    process, obstacles = js.Diffusion(flow, 0.25), balls_filling(fraction)
    lifetime = (
        1 / float(obstacles.intensity) / (0.39 if isinstance(flow, js.Still) else 1.25)
    )
    compare_survival(process, obstacles, lifetime, paths)
    compare_moments(process, obstacles, lifetime / 2, paths)


@pytest.mark.slow
def test_the_default_step_suits_dense_obstacles():
    # Both routes take the hits within a step as independent, so neither checks that.
    process, obstacles, n = js.Diffusion(js.Still(), 0.25), balls_filling(0.1), 200_000
    coarse, fine = (
        np.isinf(
            js.hitting_times(process, obstacles, key=key, paths=n, horizon=160, dt=dt).ts
        )
        for key, dt in ((0, None), (1, 0.16))
    )
    assert_agrees(mean_of(coarse), *mean_of(fine), rtol=0, atol=0.001)


def test_survival_at_time_zero_is_the_void_fraction():
    process = js.Diffusion(js.TaylorGreen(), 0.25)
    result = js.survival(process, balls_filling(0.5), [0, 1e-6, 1e-5], key=4, paths=20_000)
    assert_agrees(result, 0.5, bias=0.002, rtol=0.008)


def test_dilute_survival_follows_spitzers_formula():
    # So few obstacles that the volume's variance adds under 1e-4 to exp(−ρ E|S|).
    process, times = js.Diffusion(js.TaylorGreen(0), 1.0), np.array([1.0, 5, 20])
    volume = 2 * np.pi * times + 4 * np.sqrt(2 * np.pi * times) + 4 * np.pi / 3
    result = js.survival(process, js.Obstacles(js.Ball(), 5e-4), times, key=5, paths=20_000)
    assert_agrees(result, np.exp(-5e-4 * volume), bias=1e-4, rtol=0.002)


class TestSigns:
    """A nearly noiseless path follows half a streamline, past obstacles of that same form.

    The curve minus itself sweeps far more than the curve plus itself, so K and K̂ differ.
    """

    start, t, radius, intensity = np.array([2.6, 1.5, 0.0]), 3.4, 0.2, 0.25
    process = js.Diffusion(js.TaylorGreen(), 0.001)

    def streamline(self, sign, count):
        def velocity(t, x):
            return sign * np.array(
                [-np.sin(x[0]) * np.cos(x[1]), np.cos(x[0]) * np.sin(x[1]), 0]
            )

        times = np.linspace(0, self.t, count)
        return integrate.solve_ivp(
            velocity, (0, self.t), self.start, t_eval=times, rtol=1e-8
        ).y.T

    def exact(self, drift=1, reflection=-1):
        """f(X_t) exp(−ρ|X ± K|), with the volume from a fine grid over the plane."""
        path = self.streamline(drift, 400)
        spine = (path[:, None] + reflection * self.beads()[None]).reshape(-1, 3)[:, :2]
        axes = [np.arange(c.min() - 0.3, c.max() + 0.3, 0.02) for c in spine.T]
        gap, _ = KDTree(spine).query(
            np.stack(np.meshgrid(*axes), -1), distance_upper_bound=1
        )
        volume = 2 * np.sqrt(np.maximum(self.radius**2 - gap**2, 0)).sum() * 0.02**2
        return self.f(path[-1]) * np.exp(-self.intensity * volume), path[-1]

    def beads(self):
        return self.streamline(1, 8)

    def f(self, x):
        return 1 + x[1]

    def obstacles(self):
        return js.Obstacles(js.Balls(self.beads(), self.radius), self.intensity)

    def test_the_formula_reflects_the_shape_and_follows_the_flow(self):
        formula = js.mean_solution(
            self.process, self.obstacles(), self.f, self.t, self.start, key=0, paths=4000
        )
        truth, _ = self.exact()
        assert_agrees(formula, truth, bias=0.01, rtol=0.015)
        for wrong, _ in (self.exact(reflection=1), self.exact(drift=-1)):
            assert abs(wrong - truth) > 6 * formula.error + 0.02 * truth

    @pytest.mark.slow
    def test_explicit_obstacles_give_the_same(self):
        truth, end = self.exact()
        options = {"key": 1, "paths": 8000, "horizon": self.t, "start": self.start}
        hits = js.hitting_times(self.process, self.obstacles(), **options)
        samples = np.isinf(np.asarray(hits.ts)) * self.f(np.asarray(hits.xs).T)
        assert_agrees(mean_of(samples), truth, bias=0.01, rtol=0.015)
        np.testing.assert_allclose(np.mean(hits.xs[np.isinf(hits.ts)], 0), end, atol=0.01)

    def test_the_solution_is_carried_against_the_flow(self):
        field = js.ObstacleField(js.Ball(self.radius), self.streamline(-1, 3)[1])
        u = js.solution(self.process, field, self.f, self.t, self.start, key=0, paths=128)
        assert_agrees(u, self.f(self.streamline(1, 2)[-1]), bias=0.002)
        # The reversed flow runs into the obstacle.
        reverse = js.Diffusion(js.TaylorGreen(-1), 0.001)
        u = js.solution(reverse, field, self.f, self.t, self.start, key=0, paths=128)
        assert u.value == 0
