import math

import numpy as np
import pytest

import jaxsausage as js
from experiments.benchmarks.peers import kdtree

from ..support.assertions import assert_agrees, mean_of
from ..support.growth import BALL, CELLS, STILL


@pytest.mark.parametrize("rtol", [0.007, pytest.param(0.004, marks=pytest.mark.slow)])
def test_spitzers_formula(rtol):
    times = np.array([5, 0, 0.1, 40, 5])
    exact = math.tau * times + 4 * np.sqrt(math.tau * times) + 4 * math.pi / 3
    volumes = js.mean_volume(STILL, BALL, times, key=5, rtol=rtol)
    assert_agrees(volumes, exact, rtol=rtol)
    assert np.all(volumes.error <= rtol * volumes.value)


def test_a_cylinder_has_its_own_volume_at_time_zero():
    volumes = js.mean_volume(STILL, js.Cylinder(0.5, 3), [0, 0], key=1, rtol=0.005)
    assert_agrees(volumes, math.pi * 0.5**2 * 3, rtol=0.005)


@pytest.mark.parametrize(
    "make",
    [
        lambda: js.Cylinder(1, 1e-9),
        lambda: js.Ellipsoid([1, 1, 0]),
    ],
    ids=["cylinder", "ellipsoid"],
)
@pytest.mark.slow
def test_a_disc_has_no_volume_at_time_zero(make):
    """Later, E|S_t| = C t + 4 C² √t / (2π)^(3/2) + C³/2π² − C² D/2π + O(1/√t).

    C = 4 is the capacity, and D = π/3 the mean distance between two points of the
    equilibrium charge. For a ball these terms are Spitzer's formula.
    """
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        volumes = js.mean_volume(STILL, make(), [0, 20], key=0, rtol=0.01)
    assert 0 < volumes.error[0] < 1e-5
    assert volumes.error[1] <= 0.01 * volumes.value[1]
    late = 4 * 20 + 64 * 20**0.5 / math.tau**1.5 + 32 / math.pi**2 - 8 / 3
    assert_agrees(volumes, [0, late], bias=0.002, atol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-10])
def test_no_time_adds_no_volume_to_a_disc(unit):
    process = js.Diffusion(STILL.flow, 100 * unit)
    disc = js.Cylinder(unit, 1e-9 * unit)
    volume = js.mean_volume(process, disc, 0, key=0, paths=2**17, dt=1e-7)
    assert_agrees(volume, 0, atol=2e-6 * unit**3)


def test_mean_volume_in_a_flow_against_stored_paths():
    """Sampling a path shrinks the ball by 0.58 ε√dt, in effect."""
    dt, start = 0.004, [0.3, 0.2, 0]
    paths = js.sample_paths(CELLS, key=6, horizon=10, dt=dt, paths=200, start=start).xs
    enlarged = 1 + 0.5826 * 0.25 * dt**0.5
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 50, 3))
    volumes = [
        kdtree.volume(x, enlarged, u, 2, 1) for x, u in zip(paths, offsets, strict=True)
    ]
    estimate = js.mean_volume(CELLS, BALL, 10, key=7, start=start, rtol=0.005)
    assert estimate.value.shape == ()
    assert_agrees(estimate, *mean_of(volumes), rtol=0.015)


@pytest.mark.slow
def test_a_strong_drift_does_not_jump_a_thin_plate():
    """With hardly any noise, a plate across the stream sweeps its area times the speed."""
    plate = js.Box([1e-6, 0.5, 0.5])
    process = js.Diffusion(js.Shear(), 1e-3)
    volume = js.mean_volume(process, plate, 8, key=4, start=[0, np.pi / 2, 0], rtol=0.005)
    # The noise widens the track by about 1%.
    assert_agrees(volume, 8 * 0.25, bias=0.02, rtol=0.005)


@pytest.mark.parametrize(
    ("time", "message"), [(-1, "times ≥ 0"), (1e12, "beyond max_steps")]
)
def test_bad_times(time, message):
    with pytest.raises(ValueError, match=message):
        js.mean_volume(CELLS, BALL, [time], key=0)


@pytest.mark.slow
def test_halved_steps_sweep_spitzers_volume():
    """The speck lies within the ball, and only calls for the halving."""
    shape, times = js.Balls([[0, 0, 0], [0.5, 0, 0]], [1, 0.002]), np.array([0.01, 1, 10])
    volumes = js.mean_volume(js.Diffusion(js.Still(), 1), shape, times, key=9, rtol=0.005)
    spitzer = 2 * np.pi * times + 4 * np.sqrt(2 * np.pi * times) + 4 * np.pi / 3
    assert_agrees(volumes, spitzer, rtol=0.005)
