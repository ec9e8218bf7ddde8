"""The models and known values that the tests of γ share, and so compile only once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsausage as js
from experiments.validation import known

CELLS, STILL = js.Diffusion(js.TaylorGreen(), 0.25), js.Diffusion(js.Still(), 1)
BALL = js.Ball()

# γ for CELLS and BALL, and its derivatives in the amplitude, ε and the radius.
RATE, RATE_ERROR = known.TAYLOR_GREEN[1]
SLOPES = np.array([known.BY_AMPLITUDE, known.BY_EPSILON, known.BY_RADIUS])
SLOPE_ERRORS = known.SLOPE_ERROR * np.array([1, 8, 1])
# A period s times as long gives s γ(s A, r/s).
BY_PERIOD, PERIOD_ERROR = RATE + SLOPES[0] - SLOPES[2], np.hypot(*SLOPE_ERRORS[::2])


class Cells(eqx.Module):
    """The Taylor–Green field, as a user would write it."""

    wavenumber: jax.Array

    def __call__(self, x):
        (sin_x, sin_y), (cos_x, cos_y) = (
            f(self.wavenumber * x[:2]) for f in (jnp.sin, jnp.cos)
        )
        return jnp.array([-sin_x * cos_y, cos_x * sin_y, 0.0])


def cats_eyes(delta, amplitude=1, epsilon=0.25):
    return js.Diffusion(js.ChildressSoward(amplitude, delta), epsilon)


def rate(amplitude, epsilon, radius, key=0, **settings):
    process = js.Diffusion(js.TaylorGreen(amplitude), epsilon)
    return js.growth_rate(process, js.Ball(radius), key=key, **settings)


def gamma(*arguments, **settings):
    """The value of `rate`, for JAX to differentiate."""
    return rate(*arguments, **settings).value


def difference(estimate, step, **settings):
    """The central difference of `estimate(x, key=)` at zero, and its error."""
    low, high = (estimate(s * step, key=100 + s, **settings) for s in (-1, 1))
    rise, error = float(high) - float(low), np.hypot(float(low.error), float(high.error))
    return rise / (2 * step), error / (2 * step)
