"""The known values, from an accelerator's variants of the kernels."""

import math

import jax
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.platforms import target

from ..support.assertions import assert_agrees

pytestmark = pytest.mark.usefixtures("as_accelerator")


def cells(amplitude=1.0):
    return js.Diffusion(js.TaylorGreen(amplitude), 0.25)


@pytest.mark.parametrize(
    ("shape", "truth"),
    [
        (js.Ball(), known.TIGHT[0.25]),
        pytest.param(
            js.Cylinder(0.02, 2), known.ADAPTIVE["needle"], marks=pytest.mark.slow
        ),
    ],
)
def test_the_growth_rate(shape, truth):
    assert_agrees(js.growth_rate(cells(), shape, key=0), *truth)


def test_a_cubes_capacity():
    capacity = js.capacity(js.Box([1, 1, 1]), key=0)
    assert_agrees(capacity, math.tau * known.CAPACITIES["cube"])


def test_paths_are_those_of_a_cpu():
    def paths(**start):
        return js.sample_paths(cells(), key=0, horizon=2, dt=0.01, paths=3, **start).xs

    for start in ({}, {"start": [1, 2, 3]}):
        ours = paths(**start)
        with target("cpu"):
            np.testing.assert_allclose(ours, paths(**start), atol=1e-4)


def test_mean_volumes_in_step():
    """In still fluid a ball sweeps 2π ε² r t + 4 ε r² √(2π t) + 4π r³/3."""

    def volumes(radius):
        process = js.Diffusion(js.Still(), 1.0)
        return js.mean_volume(process, js.Ball(radius), [1, 4], key=0)

    r, t = np.float32([[1], [0.3], [2]]), np.float32([[1, 4]])
    truth = math.tau * r * t + 4 * r**2 * np.sqrt(math.tau * t) + 4 * math.pi * r**3 / 3
    assert_agrees(jax.vmap(volumes)(r[:, 0]), truth)


@pytest.mark.slow
def test_unlike_problems_in_step():
    def rate(radius):
        return js.growth_rate(cells(), js.Ball(radius), key=0, rtol=0.02, throw=False)

    rates = jax.jit(jax.vmap(rate))(np.float32([0.1, 1, 100, -1]))
    valid = jax.tree.map(lambda x: x[:3], rates)
    truths = [0.1 * known.TAYLOR_GREEN[0.1][0], known.TIGHT[0.25][0], known.large_ball(100)]
    assert_agrees(valid, truths, rtol=0.02)
    assert np.all(valid.error <= 0.02 * valid.value)
    assert list(rates.status == js.Status.invalid_input) == [False] * 3 + [True]


@pytest.mark.slow
def test_derivatives_in_step():
    def slopes(key):
        return js.sensitivity(cells(), js.Ball(), key=key, rtol=0.1)

    found = jax.vmap(slopes)(np.arange(2))
    assert_agrees(found.amplitude, known.BY_AMPLITUDE, known.SLOPE_ERROR, rtol=0.15)
    assert_agrees(found.radius, known.BY_RADIUS, known.SLOPE_ERROR, rtol=0.1)


@pytest.mark.slow
def test_the_score():
    def rate(delta):
        process = js.Diffusion(js.ChildressSoward(1.0, delta), 0.25)
        return js.growth_rate(process, js.Ball(), key=0, rtol=0.02).value

    # Autodiff's tolerance is seven times the value's.
    assert jax.grad(rate)(0.5) == pytest.approx(known.BY_DELTA[0], rel=3 * 7 * 0.02)


@pytest.mark.slow
def test_survival_in_step():
    def chance(radius):
        obstacles = js.Obstacles(js.Ball(radius), intensity=1e-2)
        return js.survival(cells(), obstacles, 20, key=0)

    radii = np.float32([0.3, 1])
    together = jax.vmap(chance)(radii)
    with target("cpu"):
        alone = [chance(x) for x in radii]
    assert_agrees(together, [x.value for x in alone], [x.error for x in alone])
