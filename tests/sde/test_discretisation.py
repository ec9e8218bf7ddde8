import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsausage._sde.discretisation import Schedule, step_count
from jaxsausage._sde.stepper import BLOCK


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_schedule_lands_on_each_time_in_the_fewest_blocks(wrap):
    times, dt = np.array([0, 1e-3, 1, 1 + 3 * BLOCK * 0.01]), np.float32(0.01)
    schedule = wrap(lambda dt: Schedule.over(np.diff(times, prepend=0), dt))(dt)
    assert_array_equal(schedule.ends, [1, 2, 4, 7])
    assert_allclose(schedule.times, times, rtol=1e-6)
    assert np.all(schedule.dts <= dt * (1 + 1e-6))
    assert schedule.dts[0] == 0 < schedule.instant < 1e-9 * dt
    assert schedule.steps == 7 * BLOCK


def test_an_even_schedule_shares_out_every_block():
    schedule = Schedule.even(10, 4, np.float32(0.5))
    assert_array_equal(schedule.ends, [2, 5, 7, 10])
    assert_allclose(schedule.times, schedule.ends * BLOCK * 0.5)


def test_a_failed_run_takes_no_step():
    schedule = Schedule.even(10, 4, np.float32(0.5))
    assert schedule.unless(False).steps == 10 * BLOCK
    assert schedule.unless(True).steps == 0
    failed = jax.vmap(schedule.unless)(np.array([False, True]))
    assert_array_equal(failed.ends[:, -1], [10, 0])


@pytest.mark.parametrize(
    ("duration", "dt", "count"),
    [(1, 0.3, 4), (0.3, 0.1, 3), (1, np.float32(0.01), 100), (0, 1, 1)],
)
def test_rounding_adds_no_step(duration, dt, count):
    assert step_count(duration, dt) == count
