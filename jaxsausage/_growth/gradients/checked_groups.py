"""The pathwise estimator and the score, run to a tolerance and checked at a longer step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.monte_carlo import RTOL, Budget
from ..._core.statistics import mean_and_error
from ..._core.status import Status, first_failure, has_failed
from ..._core.transforms import on_host
from ..._sausage.site_table import Counts
from ..._sde.extrapolation import Checked, Mean, StepCheck
from ..._sde.refinement import Factors, Trial, refine
from ..direct import Rate
from ..plan import Plan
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
    sampler_for: Callable[[Plan], Pathwise | Score],
    parameters: Parameters,
    rate: Rate,
    allowed: Allowed,
    budget: Budget,
) -> Slopes:
    """From the step and the horizon that passed their checks in finding `rate`."""
    if has_failed(rate.status):
        return Slopes.zeros(parameters.size, rate.status)
    plan: Plan = dataclasses.replace(rate.settings["plan"], copies=None).plain()
    gamma, scales = float(rate.value), []

    def trial_for(factors: Factors) -> Trial:
        sampler = sampler_for(plan.refined(factors))
        estimator = sampler.estimator
        check = StepCheck.of(estimator.rule, estimator.dt)
        coarse = estimator.coarsened(plan.bias)
        spacing = on_host(coarse.functional.lattice.spacing)  # pyright: ignore
        windows = estimator.window, estimator.window._replace(spacing=spacing)
        # Each falls as a power of the horizon, as they would for a tighter rtol.
        uneven = _UNEVEN * (plan.rtol / RTOL) ** (1 / 3) * factors.horizon ** (-1 / 2)
        measured = _POWER * float(rate.bias) / gamma * factors.horizon ** (-3 / 2)
        uncertainty = np.hypot(measured, uneven if estimator.rule.flow.energy > 0 else 0)

        def result_of(*rows: Counts) -> Checked:
            each = [sampler.gradients(*x) for x in zip(rows, windows, strict=True)]
            means = [_mean_and_noise(parameters.pull_back_rows(x.leaves)) for x in each]
            (value, noise), groups = means[0], len(rows[0].sites)
            scales.append(noise / max(_mean_and_noise(each[0].reference)[1], 1e-300))
            bias_scale = np.hypot(value, gamma * scales[-1])
            fine, other = (Mean(*x, bias_scale, bias_scale, groups) for x in means)
            result = check.extrapolate(fine, other, budget.rtol)
            horizon = uncertainty * np.hypot(value, gamma * scales[-1] / _POWER)
            result = result._replace(
                bias=np.hypot(result.bias, horizon), of_horizon=horizon
            )
            found = Slopes(result.value, result.error, result.bias, scales[-1])
            return result._replace(tolerance=allowed(found))

        def excess(result: Checked) -> float:
            return 0 if has_failed(sampler.status) else result.error_ratio()

        kernels = sampler.kernel(estimator.simulation), sampler.kernel(coarse)
        budget.check(budget.request, sampler.cost, _GROUPS)
        return Trial(kernels, sampler.cost, result_of, sampler, _GROUPS, excess=excess)

    with np.errstate(all="ignore"):  # The status will tell.
        result, sample, sampler, _ = refine(trial_for, budget, *[plan.dt is None] * 2)
    status = first_failure(
        sampler.status,
        (not np.isfinite(result.error).all(), Status.not_finite),
        result.status(strict=False),
        sample.status,
    )
    paths = sample.size * sampler.estimator.simulation.cpu_width
    return Slopes(result.value, result.error, result.bias, scales[-1], status, paths)


def _mean_and_noise(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """The noise is that of Student's t, since the rows may be few."""
    value, error = mean_and_error(rows)
    return value, error * np.sqrt((len(rows) - 1) / max(len(rows) - 3, 1))
