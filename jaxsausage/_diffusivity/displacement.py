"""ā from the mean-square displacement, as a check on the cell problem.

The paper averages X_T ⊗ X_T / T. From a uniform start Cov(X_t) = ā t + C, up to a term
that decays at least as fast as diffusion across a cell. So the paper's mean is off by
C/T, and (Cov(X_2τ) − Cov(X_τ))/τ is not. Each path gives that difference several times,
from its displacements Y over successive windows of length τ: it is the mean of
Yₙ ⊗ Yₙ + Yₙ ⊗ Yₙ₊₁ + Yₙ₊₁ ⊗ Yₙ, over τ.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._core.checks import as_setting, require_concrete
from .._core.estimate import Estimate, make_estimate
from .._core.monte_carlo import Budget, Cost
from .._core.statistics import mean_and_error
from .._core.status import Status, first_failure, has_failed
from .._core.transforms import on_host, under_jit_or_vmap, without_derivative
from .._sde.discretisation import Schedule, as_array, check_cost, choose_step, step_count
from .._sde.extrapolation import Checked, Mean, StepCheck
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.refinement import Factors, Trial, refine
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import mixing_time

_WINDOWS = 8
_VARIANCE = 0.85  # Of one path's estimate, relative, if its displacements are Gaussian.
_PILOT = 256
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
    """Each path's estimate of ā/ε², from its displacement at the end of each window."""
    window = simulation.schedule.times[-1] / displacements.shape[1]
    unit = jnp.sqrt(simulation.stepper.process.variance) * jnp.sqrt(window)
    y = jnp.diff(displacements, axis=1, prepend=0.0)
    u = simulation.stepper.process.relative_velocity
    y = (y if u is None else y - (u * window)[None, None]) / unit
    same = (y[..., :, None] * y[..., None, :]).mean(1)
    lagged = (y[:, 1:, :, None] * y[:, :-1, None, :]).mean(1)
    return same + (lagged + lagged.swapaxes(1, 2))


def sampled_diffusivity(
    stepper: Stepper, horizon: float | None, dt: float | None, budget: Budget
) -> Estimate:
    message = "A Monte Carlo ā has no derivative. Use method='spectral'."
    stepper, dim = without_derivative(stepper, message), stepper.process.dim
    horizon = None if horizon is None else as_setting("horizon", horizon)
    dt = None if dt is None else as_setting("dt", dt)
    if None in (budget.count, horizon, dt):
        remedy = "Pass paths, horizon and dt, such as those in the settings of a result."
        require_concrete("method='monte-carlo'", remedy, stepper)
    step = choose_step(stepper, None, budget, dt)
    mixing = on_host(_mixing_time(stepper.process)) * min(len(stepper.process.flow.axes), 1)
    least = _mixing_times(_MAX_BIAS) * mixing
    if not under_jit_or_vmap(stepper.process):
        if has_failed(step.status):
            return make_estimate(np.zeros((dim, dim)), 0, step.status, throw=budget.throw)
        if horizon and horizon < least:
            raise ValueError(
                f"horizon = {horizon:g} is too short for paths to mix across a cell. "
                f"Pass at least {least:.3g}, or leave it out."
            )
    # In still fluid any horizon serves.
    horizon = horizon or _mixing_times(0.4 * budget.bias) * float(mixing) or dt or 1.0

    def statistics(rows: Array) -> Mean:
        value, noise = (on_host(stepper.process.variance) * x for x in mean_and_error(rows))
        spread = abs(value.diagonal()) ** 0.5
        scale = spread[:, None] * spread[None]
        return Mean(value, noise, scale, scale, len(rows))

    def trial_for(factors: Factors) -> Trial:
        longest = dt or min(factors.step * step.dt, horizon)
        blocks = _WINDOWS * int(step_count(horizon / _WINDOWS / BLOCK, longest))
        cost, length = Cost(blocks * BLOCK, dim**2), horizon / (blocks * BLOCK)
        check_cost(budget, cost.steps, cost, _VARIANCE / budget.rtol**2)
        schedule = Schedule.even(blocks, _WINDOWS, as_array(length))
        fine = Simulation(Displacement(), stepper, schedule, _PILOT)
        check = StepCheck.of(step.rule, as_array(length))

        def result_of(fine: Array, coarse: Array) -> Checked:
            return check.extrapolate(statistics(fine), statistics(coarse), budget.rtol)

        return Trial((fine, check.coarsened(fine)), cost, result_of, length, _PILOT)

    run = refine(trial_for, budget, dt is None)
    status = first_failure(
        step.status,
        (horizon < least, Status.outside_plan),
        (~jnp.isfinite(run.result.value).all(), Status.not_finite),
        run.result.status(strict=False),
        run.sample.status,
    )
    sizes = {"paths": run.sample.size, "horizon": horizon, "dt": run.details}
    return run.estimate(status, budget.throw, method="monte-carlo", **sizes)


_mixing_time = eqx.filter_jit(mixing_time)


def _mixing_times(bias: float) -> float:
    """The horizon in mixing times. A window of x of them errs by at most exp(−x)/x."""
    return -_WINDOWS * math.log(bias * -math.log(bias * 4))
