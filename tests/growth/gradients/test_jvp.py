import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ...support.assertions import assert_mean_agrees
from ...support.growth import BALL, CELLS, RATE, SLOPE_ERRORS, SLOPES, gamma


def test_grad_gives_the_known_derivatives():
    slopes = [jax.grad(gamma, (0, 1, 2))(1.0, 0.25, 1.0, key) for key in range(8)]
    assert_mean_agrees(slopes, SLOPES, SLOPE_ERRORS, rtol=[0.011, 0.008, 0.007])


@pytest.mark.slow
@pytest.mark.parametrize(("names", "rtol"), [((0,), 0.01), ((1, 2), 0.01), ((0, 2), 0.004)])
def test_one_calls_spread_in_an_elasticity_is_within_two_rtol(names, rtol):
    slopes = [jax.grad(gamma, names)(1.0, 0.25, 1.0, key, rtol=rtol) for key in range(24)]
    units = np.array([1, 0.25, 1])[list(names)] / RATE
    assert np.all(np.std(slopes, axis=0, ddof=1) * units < 2 * rtol)


def test_forward_mode_is_reverse_mode():
    point, direction = (1.0, 0.25, 1.0), (0.3, -0.1, 0.7)
    value, slope = jax.jvp(gamma, point, direction)
    assert value == gamma(*point)
    assert slope == pytest.approx(
        np.dot(jax.grad(gamma, (0, 1, 2))(*point), direction), rel=1e-4
    )


@pytest.mark.slow
def test_under_jit_and_vmap():
    plan = js.plan(CELLS, BALL)
    gradient = jax.grad(lambda a, r, key: gamma(a, 0.25, r, key, plan=plan), (0, 1))
    keys = jax.random.split(jax.random.key(0), 4)
    slopes = np.transpose(jax.jit(jax.vmap(gradient))(jnp.ones(4), jnp.ones(4), keys))
    # Each row walks the paths of an eager call, whose mean the tests above check.
    np.testing.assert_allclose(slopes, [gradient(1.0, 1.0, key) for key in keys], rtol=0.01)
    assert np.all(np.abs(slopes.mean(0) - SLOPES[::2]) < 3.5 * 0.02 * RATE / 2)


def test_no_derivative_is_silently_zero():
    with pytest.raises(NotImplementedError, match="first derivative only"):
        jax.grad(jax.grad(gamma))(1.0, 0.25, 1.0)
    assert np.isnan(jax.grad(lambda r: js.growth_rate(CELLS, js.Ball(r), key=0).error)(1.0))


def test_no_nan_is_met_on_the_way():
    with jax.debug_nans(True):
        assert np.isfinite(jax.grad(gamma, (0, 2))(1.0, 0.25, 1.0)).all()
