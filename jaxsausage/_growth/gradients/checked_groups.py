"""The pathwise estimator and the score, run to a tolerance and checked at a longer step."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..._core.monte_carlo import RTOL, Budget
from ..._core.statistics import mean_and_error
from ..._core.status import has_failed
from ..._sausage.site_table import Counts
from ..._sde.estimate import estimate
from ..._sde.extrapolation import Checked, Mean, StepCheck
from ..._sde.problem import AbstractProblem, Factors, Trial
from ..plan import Sizes
from ..problem import Rate
from .parameters import Parameters
from .pathwise import Pathwise
from .score import Score
from .slopes import Allowed, Slopes

_GROUPS = 16  # Enough to know their spread.
_POWER = 3  # γ's biases go as up to this power of a size.
# The finite-time correction depends on how capacity varies over the cell, by up to this
# share of γ. Its derivative leaves that out.
_UNEVEN = 0.004


def checked_slopes(
    sampler_for: Callable[[Sizes], Pathwise | Score],
    parameters: Parameters,
    rate: Rate,
    allowed: Allowed,
    budget: Budget,
) -> Slopes:
    """Return slopes, from the step and the horizon that passed their checks for `rate`."""
    if has_failed(rate.status):
        return Slopes.zeros(parameters.size, rate.status)
    run = estimate(_Groups(sampler_for, parameters, rate, allowed, budget.rtol), budget)
    value, error, bias, status, _ = run.outcome()
    return Slopes(
        value, error, bias, run.result.details, status, int(run.paths * run.kernel.group)
    )


class _Groups(AbstractProblem):
    """Gradients in a user's numbers. A result's details are each number's scale."""

    sampler_for: Callable[[Sizes], Pathwise | Score]
    parameters: Parameters
    rate: Rate
    allowed: Allowed
    rtol: float

    keeps_rows: ClassVar[bool] = True

    @property
    def refines(self) -> Factors:
        return Factors(*[self.rate.sizes.dt is None] * 2)

    def discretise(self, factors: Factors) -> Trial:
        sizes = self.rate.sizes.unextrapolated().refined(factors)
        estimator = (sampler := self.sampler_for(sizes)).estimator
        coarse = estimator.coarsened(sizes.bias)
        # Each falls as a power of the horizon, as they would for a tighter rtol.
        uneven = _UNEVEN * (sizes.rtol / RTOL) ** (1 / 3) * factors.horizon ** (-1 / 2)
        measured = _POWER * self.rate.bias / self.rate.value * factors.horizon ** (-3 / 2)
        uncertainty = np.hypot(measured, uneven if estimator.rule.flow.energy > 0 else 0)
        kernels = sampler.kernel(estimator.simulation), sampler.kernel(coarse)
        details = sampler, (estimator.window, estimator.window_for(coarse)), uncertainty
        return Trial(kernels, sampler.cost, sampler.status, details, _GROUPS)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        (sampler, windows, uncertainty), gamma = trial.details, float(self.rate.value)
        each = [sampler.gradients(*x) for x in zip(tallies, windows, strict=True)]
        means = [_mean_and_noise(self.parameters.pull_back_rows(x.leaves)) for x in each]
        (value, noise), groups = means[0], len(tallies[0].sites)
        scale = noise / max(_mean_and_noise(each[0].reference)[1], 1e-300)
        bias_scale = np.hypot(value, gamma * scale)
        fine, other = (Mean(*x, bias_scale, bias_scale, groups) for x in means)
        check = StepCheck.of(sampler.estimator.rule, sampler.estimator.dt)
        result = check.extrapolate(fine, other, self.rtol)
        horizon = uncertainty * np.hypot(value, gamma * scale / _POWER)
        result = result._replace(bias=np.hypot(result.bias, horizon), of_horizon=horizon)
        found = Slopes(result.value, result.error, result.bias, scale)
        return result._replace(tolerance=self.allowed(found), details=scale)


def _mean_and_noise(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean, and the noise of Student's t, since the rows may be few."""
    value, error = mean_and_error(rows)
    return value, error * np.sqrt((len(rows) - 1) / max(len(rows) - 3, 1))
