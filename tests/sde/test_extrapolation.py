import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._sde.discretisation import Schedule
from jaxsausage._sde.extrapolation import Mean, StepCheck

ORDERS = np.array([0.5, 1, 2, 3])


def check_for(biases, ratio=4):
    return StepCheck(ratio, np.array(biases), biases * (ratio**ORDERS - 1))


def extrapolate(check, fine, coarse, noise, rtol=0.01):
    def mean(value, noise):
        return Mean(np.asarray(value), np.asarray(noise), 1.0, 1.0, 10**4)

    return check.extrapolate(mean(fine, noise), mean(coarse, 2 * noise), rtol)


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("truth", [-1, 0.3])
def test_a_bias_of_the_predicted_order_is_removed(order, truth):
    predicted = 1e-3 * np.eye(4)[order]
    bias = truth * 1e-3
    result = extrapolate(
        check_for(predicted), 1 + bias, 1 + bias * 4 ** ORDERS[order], 1e-9
    )
    assert_allclose(result.value, 1, atol=1e-9)
    assert 2.5e-4 <= result.bias < 5e-4


def test_a_bias_that_the_check_cannot_see_stays_in_the_error():
    """An edge's bias barely rises with the step, beside one of second order."""
    result = extrapolate(check_for([2e-3, 0, 2e-3, 0]), 1.0, 0.97, 1e-9)
    assert 1.8e-3 < result.bias < 2.2e-3


def test_a_difference_far_beyond_the_prediction_calls_for_a_shorter_step():
    result = extrapolate(check_for([0, 0, 1e-3, 0]), 1.35, 1.98, 0.01)
    assert result.bias_ratios(0)[0] > 10
    assert result.bias > 0.15
    assert result.status(strict=True) == js.Status.step_too_long
    assert result.status(strict=False) == js.Status.biased


def test_a_large_difference_that_may_have_levelled_off_is_not_excused_by_its_noise():
    fine, coarse = (
        Mean(*map(np.float64, x), 1.0, 1.0, 512) for x in ((1, 0.009), (0.88, 0.04))
    )
    result = check_for([0, 0, 3.5e-3, 0]).extrapolate(fine, coarse, 0.01)
    assert result.bias_ratios(0)[0] > 5


def test_noise_alone_calls_for_nothing_even_among_many_values():
    fine, coarse = 1 + np.random.default_rng(0).normal(0, [[0.05], [0.1]], (2, 10_000))
    result = extrapolate(check_for([0, 0, 1e-6, 0]), fine, coarse, np.full(10_000, 0.05))
    assert result.bias_ratios(0)[0] < 0.01
    assert_allclose(result.error, 0.05, rtol=1e-3)


def test_the_error_covers_random_mixtures_of_orders():
    random, scores = np.random.default_rng(1), []
    for _ in range(1000):
        predicted = random.uniform(0, [2e-3, 0, 3e-3, 5e-4])
        biases, noise = predicted * random.normal(0, 0.7, 4), 10 ** random.uniform(-3.5, -2)
        fine = 1 + biases.sum() + random.normal(0, noise)
        coarse = 1 + biases @ 4**ORDERS + random.normal(0, 2 * noise)
        result = extrapolate(check_for(predicted), fine, coarse, noise)
        scores.append((result.value - 1) / result.error)
    # Three standard errors about the 95.4% and the spread of an honest error.
    assert np.mean(np.abs(scores) < 2) > 0.934
    assert 0.7 < np.std(scores) < 1.07


@pytest.mark.parametrize("seed", range(20))
def test_a_coarser_schedule_has_the_same_times(seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(np.r_[0, 10 ** random.uniform(-2, 3, 5)])
    ratio, merged = 2.0 ** random.integers(1, 7), random.choice([1.0, 4.0, 64.0])
    fine = Schedule.over(np.diff(times, prepend=0), np.float32(0.1))
    coarse = fine.coarsened(ratio, merged)
    assert_allclose(coarse.times, times, rtol=1e-5)
    assert np.all(coarse.lengths <= 64)
    assert_allclose(coarse.dts, ratio * fine.dts, rtol=1 / 8)
