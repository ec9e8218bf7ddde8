"""ā from the mean-square displacement, as a check on the cell problem.

The paper averages X_T ⊗ X_T / T. From a uniform start Cov(X_t) = ā t + C, up to a term
that decays at least as fast as diffusion across a cell. So the paper's mean is off by
C/T, and (Cov(X_2τ) − Cov(X_τ))/τ is not. Each path gives that difference several times,
from its displacements Y over successive windows of length τ: it is the mean of
Yₙ ⊗ Yₙ + Yₙ ⊗ Yₙ₊₁ + Yₙ₊₁ ⊗ Yₙ, over τ.
"""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from .._core.checks import as_setting
from .._core.compiling import jit
from .._core.control import in_turn
from .._core.estimate import Outcome, real, whole
from .._core.monte_carlo import Budget
from .._core.status import Status, first_failure
from .._core.transforms import namespace, on_host, under_jit_or_vmap, without_derivative
from .._sde.discretisation import choose_step
from .._sde.estimate import estimate
from .._sde.extrapolation import Mean
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.problem import Factors, PathMean, Trial
from .._sde.stepper import Stepper
from .._sde.whitening import mixing_time

_WINDOWS = 8
_VARIANCE = 0.85  # Of one path's estimate, relative, if its displacements are Gaussian.
_MAX_BIAS = 0.03  # A given horizon whose bias may be above this is refused.


class Displacement(AbstractFunctional):
    """Each path's estimate of ā/ε²."""

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Array:
        return jnp.zeros((index.size, stepper.process.dim))

    def update(self, state: Array, *blocks: Block) -> Array:
        return state + jnp.stack(blocks[0].displacement, -1)

    def save(self, state: Array) -> Float[Array, "paths d"]:
        return state

    def finalize(
        self, simulation: Simulation, index: Array, state: Array, saved: Array
    ) -> Array:
        return diffusivity_samples(simulation, saved)


def diffusivity_samples(
    simulation: Simulation, displacements: Float[Array, "paths windows d"]
) -> Float[Array, "paths d d"]:
    """Return each path's estimate of ā/ε², from where it is after each window."""
    window = simulation.schedule.times[-1] / displacements.shape[1]
    unit = jnp.sqrt(simulation.stepper.process.variance) * jnp.sqrt(window)
    y = jnp.diff(displacements, axis=1, prepend=0.0)
    u = simulation.stepper.process.relative_velocity
    y = (y if u is None else y - (u * window)[None, None]) / unit
    same = (y[..., :, None] * y[..., None, :]).mean(1)
    lagged = (y[:, 1:, :, None] * y[:, :-1, None, :]).mean(1)
    return same + (lagged + lagged.swapaxes(1, 2))


class _Spread(PathMean):
    def mean(self, tally: Any) -> Mean:
        spread = abs(tally.mean.diagonal()) ** 0.5
        scale = spread[:, None] * spread[None]
        return super().mean(tally)._replace(scale=scale, bias_scale=scale)

    def discretise(self, factors: Factors) -> Trial:
        return super().discretise(factors)._replace(expected=_VARIANCE / self.rtol**2)


def sampled_diffusivity(
    stepper: Stepper, horizon: float | None, dt: float | None, budget: Budget
) -> Outcome:
    message = "A Monte Carlo ā has no derivative. Use method='spectral'."
    horizon = None if horizon is None else as_setting("horizon", horizon)
    dt = None if dt is None else as_setting("dt", dt)
    return _sampled(without_derivative(stepper, message), horizon, dt, budget)


@in_turn
def _sampled(stepper: Stepper, horizon: Any, dt: float | None, budget: Budget) -> Outcome:
    process, step = stepper.process, choose_step(stepper, None, budget, dt)
    mixing = real(_mixing_time(process)) if process.flow.axes else 0.0
    least = _mixing_times(_MAX_BIAS) * mixing
    if horizon is None:  # In still fluid any horizon serves.
        longest = _mixing_times(0.4 * budget.bias) * mixing
        horizon = longest if process.flow.axes else dt or 1.0
    elif not under_jit_or_vmap(process) and horizon < least:
        raise ValueError(
            f"horizon = {horizon:g} is too short for paths to mix across a cell. "
            f"Pass at least {least:.3g}, or leave it out."
        )
    xp = namespace(step, horizon)
    status = first_failure(step.status, (horizon < least, Status.outside_plan))
    step = step._replace(dt=dt or xp.minimum(step.dt, horizon), status=status)
    windows = xp.full(_WINDOWS, horizon / _WINDOWS)
    problem = _Spread(Displacement(), stepper, step, windows, budget.rtol, process.dim**2)
    run = estimate(problem, budget)
    sizes = {"horizon": horizon, "dt": real(run.kernel.schedule.dts[0])}
    found = run.outcome(method="monte-carlo", paths=whole(run.paths), **sizes)
    value, error, bias = (on_host(process.variance) * x for x in found[:3])
    return found._replace(value=value, error=error, bias=bias)


_mixing_time = jit(mixing_time)


def _mixing_times(bias: float) -> float:
    """Return the horizon in mixing times. A window of x of them errs by exp(−x)/x."""
    return -_WINDOWS * math.log(bias * -math.log(bias * 4))
