import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxsausage._core.statistics import Linearised, mean_and_error

SAMPLES = np.random.default_rng(0).normal([3, 5], [1, 2], (1000, 2)).astype(np.float32)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_mean_and_error_in_any_units(wrap, unit):
    mean, error = wrap(mean_and_error)(np.float32(unit) * SAMPLES)
    assert_allclose(mean, unit * SAMPLES.mean(0, float), rtol=1e-5)
    assert_allclose(error, unit * stats.sem(SAMPLES.astype(float)), rtol=1e-5)


def test_a_long_sum_keeps_its_digits():
    assert_allclose(mean_and_error(np.full((10**6, 2), 0.1, np.float32))[0], 0.1, 1e-6)


def test_equal_samples_have_the_error_of_one_unseen_and_a_single_one_has_none():
    assert mean_and_error(np.ones(1000)) == (1, 0)
    assert mean_and_error(np.ones(1000), unseen=2)[1] == pytest.approx(2e-3, rel=1e-3)
    assert np.isnan(mean_and_error(np.ones(1))[1])


def test_the_delta_method():
    x, y = SAMPLES.T.astype(float)
    slopes = 2 * np.array([y.mean(), x.mean()])
    product = Linearised(2 * x.mean() * y.mean(), slopes @ np.stack([x, y]))
    assert_allclose(product.noise**2, slopes @ np.cov(x, y) @ slopes / len(x), rtol=1e-4)
