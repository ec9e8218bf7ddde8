import math

import jax
import numpy as np
import pytest

import jaxsausage as js
from experiments.reference import growth, programs
from experiments.validation import known

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, STILL

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def scores(found, truth, truth_error=0.0):
    return np.ravel((found.value - truth) / np.hypot(found.error, truth_error))


def assert_normal(scores):
    """Their mean square is 1, within 3.5 errors, and none is an outlier."""
    assert abs(np.mean(scores**2) - 1) < 3.5 * (2 / len(scores)) ** 0.5
    assert abs(scores).max() < 4


@pytest.fixture(scope="module")
def cells():
    return js.local_capacity(CELLS, BALL, key=0)


def test_the_mean_is_the_growth_rate(cells):
    assert cells.shape == (8, 8)
    assert np.all(cells.error <= 0.02 * cells.value)
    # The bins' noises are nearly independent, so their mean is known far better than each.
    assert cells.value.mean() == pytest.approx(known.TIGHT[0.25][0], rel=0.008)
    assert_agrees(
        js.local_capacity(CELLS, BALL, key=1, bins=1, rtol=0.005), *known.TIGHT[0.25]
    )


@pytest.mark.parametrize(
    ("r", "dt", "horizon"),
    [(1, 0.04, 3200), pytest.param(0.3, 0.01, 1600, marks=pytest.mark.slow)],
)
def test_the_bins_are_those_of_the_c_program(r, dt, horizon):
    try:
        theirs = growth.local_capacity(
            "taylor-green", 1, 0.25, "ball", r, dt, horizon, 2048, bins=8
        )
    except programs.NoCompiler:
        pytest.skip("There is no C compiler.")
    assert theirs[0].max() > 1.5 * theirs[0].min()
    assert_normal(scores(js.local_capacity(CELLS, js.Ball(r), key=0), *theirs))


def test_each_bin_has_its_own_correction():
    """One correction for all would leave the extremes 1.5% out at this horizon."""
    options = {"key": 0, "bins": 8, "rtol": 0.02}
    short = js.local_capacity(CELLS, BALL, horizon=300, paths=40_000, **options).value
    long = js.local_capacity(CELLS, BALL, horizon=5000, paths=2500, **options).value
    contrast = np.polyfit(np.ravel(long), np.ravel(short), 1)[0]
    assert contrast == pytest.approx(1, abs=0.025)


def test_in_still_fluid_it_is_flat():
    flat = js.local_capacity(js.Diffusion(js.TaylorGreen(0), 1), BALL, key=0, rtol=0.04)
    assert_normal(scores(flat, math.tau))
    one = js.local_capacity(STILL, BALL, key=0)
    assert one.shape == ()
    assert_agrees(one, math.tau, rtol=0.02)


def test_it_is_the_origin_of_the_obstacle_that_is_binned(cells):
    """The ball is 1 bin along x and 2 along y from its origin, and many periods."""
    shift = math.tau * np.array([1 / 8, 2 / 8 + 1000, 0])
    moved = js.local_capacity(CELLS, js.Ball().translated(shift), key=1)
    rolled = (np.roll(x, (-1, -2), (0, 1)) for x in (cells.value, cells.error))
    assert_normal(scores(moved, *rolled))


def test_a_lopsided_obstacle_is_not_reflected():
    """Its ball is one bin from its origin, in a flow that tells left from right."""
    flow = js.FourierFlow(
        [[0, 1, 0], [0, 2, 0]], [[1, 0, 0], [0.5, 0, 0]], [[0, 0, 0], [0.8, 0, 0]]
    )
    process, options = js.Diffusion(flow, 0.5), {"key": 0, "bins": 8}
    plain = js.local_capacity(process, js.Ball(0.5), **options)
    hidden = js.Balls([[0, math.pi / 4, 0], [0, math.pi / 4 + 0.1, 0]], [0.5, 0.2])
    found = js.local_capacity(process, hidden, **options | {"key": 1})
    assert_agrees(
        found, np.roll(plain.value, -1), np.roll(plain.error, -1), errors=3.5, rtol=0.02
    )
    assert np.ptp(plain.value) > 0.2 * plain.value.mean()


def test_a_moving_obstacle_counts_where_it_absorbs():
    """It crosses the shear, and mostly absorbs where that is fast."""
    process = js.Diffusion(js.Shear(3.0), 0.3, obstacle_velocity=[0, 0.5, 0])
    found = js.local_capacity(process, js.Ball(0.1), key=0, bins=12, rtol=0.02)
    y = (np.arange(12)[:, None] + np.linspace(0.02, 0.98, 25)) * math.tau / 12
    each = np.vectorize(known.ball_at_speed)(np.hypot(3 * np.sin(y), 0.5), 0.3, 0.1)
    assert_agrees(found, each.mean(1), bias=0.02, rtol=0.02)


def test_under_jit(cells):
    found = jax.jit(lambda key: js.local_capacity(CELLS, BALL, key=key))(0)
    assert_agrees(found, cells.value, cells.error, errors=4, rtol=0.02)


def test_three_axes_with_bins_of_their_own():
    found = js.local_capacity(js.Diffusion(js.ABC(), 1), BALL, key=0, bins=(2, 1, 3))
    assert found.shape == (2, 1, 3)
    assert_agrees(found.mean(), *known.ABC, errors=1, rtol=0.02)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        (0, "bins = 0"),
        (2.5, "bins = 2.5"),
        ((2, 2, 2), "one number, or 2"),
        (10**5, "Ask for less"),
    ],
)
def test_bad_bins(bins, message):
    with pytest.raises(ValueError, match=message):
        js.local_capacity(CELLS, BALL, key=0, bins=bins)
