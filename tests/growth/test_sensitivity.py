import math

import numpy as np
import pytest
from scipy import stats

import jaxsausage as js

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, RATE, RATE_ERROR, SLOPE_ERRORS, SLOPES


@pytest.mark.parametrize("rtol", [0.025, pytest.param(0.015, marks=pytest.mark.slow)])
def test_sensitivity(rtol):
    slopes = js.sensitivity(CELLS, BALL, key=0, rtol=rtol)
    elasticities = np.array([SLOPES, SLOPE_ERRORS]) * [1, 0.25, 1] / RATE
    for i, name in enumerate(["amplitude", "epsilon", "radius"]):
        slope, elasticity = getattr(slopes, name), getattr(slopes.elasticity, name)
        assert_agrees(slope, SLOPES[i], SLOPE_ERRORS[i], rtol=rtol)
        assert slope.error <= rtol * slope.value
        assert_agrees(elasticity, *elasticities[:, i], rtol=rtol)
    assert_agrees(slopes.scale, SLOPES[2], SLOPE_ERRORS[2], rtol=rtol)
    assert_agrees(slopes.growth_rate, RATE, RATE_ERROR)
    by_amplitude, by_epsilon = slopes.diffusivity.amplitude, slopes.diffusivity.epsilon
    assert abs(by_amplitude.value[0, 0] - 0.18820868) <= by_amplitude.error[0, 0] < 1e-3
    assert by_epsilon.value[2, 2] == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(AttributeError, match="does not depend on the obstacle"):
        _ = slopes.diffusivity.radius


@pytest.mark.parametrize("amplitude", [0, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_sensitivity_ends_where_the_derivative_is_zero(amplitude):
    slopes = js.sensitivity(
        js.Diffusion(js.TaylorGreen(amplitude), 0.5), js.Ball(2), key=1, rtol=0.02
    )
    # A large ball's would be that of the mean of ā = ε² diag(1 + 8A², 1 + 8A², 1).
    weak = slopes.elasticity.amplitude
    assert amplitude**2 <= weak.value <= 32 * amplitude**2 / 3
    assert weak.error <= 0.021 * weak.value
    assert_agrees(slopes.radius, math.tau * 0.25, rtol=0.02)
    assert_agrees(slopes.scale, math.tau * 0.5, rtol=0.02)


@pytest.mark.parametrize("keys", [100])
@pytest.mark.slow
def test_sensitivitys_errors_are_honest(keys):
    runs = [js.sensitivity(CELLS, BALL, key=1000 + key) for key in range(keys)]
    slopes = [[run.amplitude, run.epsilon, run.radius] for run in runs]
    values, errors = (
        np.array([[getattr(x, part) for x in row] for row in slopes])
        for part in ("value", "error")
    )
    covered = np.abs(values - SLOPES) < 2 * errors
    assert np.all(covered.sum(0) >= 0.95 * keys - 3 * (0.05 * keys) ** 0.5)
    assert np.all(errors <= 0.05 * values)
    # Nor are they too wide. ε shares the amplitude's run, so the pooled sum omits it.
    scores = (values - values.mean(0)) / errors
    assert np.all((scores**2).sum(0) > stats.chi2.ppf(1e-4, keys - 1))
    assert (scores[:, ::2] ** 2).sum() > stats.chi2.ppf(1e-4, 2 * (keys - 1))


def test_still_fluid_has_no_derivative_in_its_amplitude():
    found = js.sensitivity(js.Diffusion(js.Still(), 1.0), js.Ball(), key=0)
    assert_agrees(found.radius, 2 * np.pi, rtol=0.05)
    assert_agrees(found.epsilon, 4 * np.pi, rtol=0.05)
    assert found.amplitude.value == 0
    assert not found.diffusivity.amplitude.value.any()
    np.testing.assert_allclose(found.diffusivity.epsilon.value, 2 * np.eye(3), atol=1e-6)
