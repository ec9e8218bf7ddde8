"""γ from paths past the shape itself."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.monte_carlo import PILOT, Budget
from .._core.status import Status, first_failure, has_failed, raise_or_nan
from .._core.transforms import detached, is_abstract, on_host
from .._sausage.site_table import slots_for
from .._sde.extrapolation import Checked
from .._sde.refinement import Factors, Run, Trial, refine
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .estimator import RateEstimator
from .gradients.jvp import with_derivative
from .plan import Plan, draft_plan

_PILOT_RTOL = 0.005  # A plan's pilot run is no more precise than this.


class Rate(NamedTuple):
    """The parts of an `Estimate`, before its status has been acted on."""

    value: Any
    error: Any
    bias: Any
    status: Status
    settings: dict[str, Any]


def direct_rate(
    stepper: Stepper,
    shape: AbstractShape,
    budget: Budget,
    plan: Plan | None,
    overrides: dict,
) -> Rate:
    """With the sizes of a `plan`, or else with those that the run finds."""
    process, (stepper, obstacle) = stepper.process, detached((stepper, shape))
    if plan is None:
        run = _refined_run(stepper, obstacle, budget, overrides)
    else:
        stepper = dataclasses.replace(stepper, solver=plan.solver)
        budget = budget.but(rtol=plan.rtol, count=plan.paths, regrow=False)
        run = refine(
            lambda _: _trial(plan, RateEstimator.of(plan, stepper, obstacle)), budget
        )
    rate, status, repeat = run.result, _status(run, budget), _as_run(run, budget)
    value = with_derivative(process, shape, rate.value, stepper.key, repeat, budget)
    return Rate(value, rate.error, rate.bias, status, _settings(run, repeat))


def direct_plan(
    stepper: Stepper, shape: AbstractShape, budget: Budget, overrides: dict
) -> Plan:
    """The plan of a rough run, with enough paths for nearby values too."""
    stepper = Stepper.of(stepper.process, stepper.solver, 0)
    run = _refined_run(stepper, shape, budget, overrides, pilot=True)
    plan, status = _as_run(run, budget), _status(run, budget)
    if budget.count:
        return dataclasses.replace(plan, paths=budget.count)
    if has_failed(status):
        raise_or_nan(None, status, budget.throw)
        return dataclasses.replace(plan, least_horizon=math.inf)
    paths, unit = 1.5 * plan.paths * run.result.error_ratio() ** 2, min(plan.paths, PILOT)
    return dataclasses.replace(plan, paths=unit * max(math.ceil(paths / unit), 1))


def _refined_run(
    stepper: Stepper,
    shape: AbstractShape,
    budget: Budget,
    overrides: dict,
    pilot: bool = False,
) -> Run:
    def trial_for(factors: Factors) -> Trial:
        draft, solved = draft_plan(stepper, shape, budget, **overrides, factors=factors)
        estimator = RateEstimator.of(draft, stepper, shape, solved)
        return _trial(draft, estimator, max(_PILOT_RTOL / budget.rtol, 1) if pilot else 1)

    count = min(budget.count, PILOT) if pilot and budget.count else budget.count
    free = overrides.get("dt") is None, overrides.get("horizon") is None
    return refine(trial_for, budget.but(count=count), *free)


def _trial(plan: Plan, estimator: RateEstimator, roughness: float = 1) -> Trial:
    """It samples until the noise is `roughness` times what the tolerance allows."""
    coarse = estimator.coarsened(plan.bias)
    spacing = on_host(coarse.functional.lattice.spacing)  # pyright: ignore

    def excess(rate: Checked) -> float:
        if has_failed(estimator.status):  # No path takes a step.
            return 0
        return math.inf if rate.value == 0 else rate.error_ratio() / roughness

    result_of = functools.partial(estimator.result, spacing=spacing, rtol=plan.rtol)
    kernels, details = (estimator.simulation, coarse), (plan, estimator)
    return Trial(kernels, plan.cost, result_of, details, plan.paths, excess=excess)


def _status(run: Run, budget: Budget) -> Status:
    (rate, sample, (plan, estimator), _), planned = run, not budget.regrow
    outgrown = planned and (
        estimator.horizon_share(sample.rows[0], plan.bias) < plan.least_horizon
    )
    return first_failure(
        estimator.status,
        (outgrown, Status.outside_plan),
        (sample.status == Status.table_full, Status.table_full),
        (rate.value == 0, Status.no_hits),
        (~(rate.error < np.inf), Status.not_finite),
        rate.status(strict=planned and plan.dt is None),
        (not plan.fixed_paths and rate.error > rate.tolerance, Status.short_of_rtol),
    )


def _as_run(run: Run, budget: Budget) -> Plan:
    """The plan that repeats a run, with slots to spare for other paths."""
    (plan, _), (rows, paths, kernel, _) = run.details, run.sample
    if not budget.regrow:
        return plan
    sites = max(counts.sites.max() for counts in rows)
    slots = max(kernel.kernels[0].functional.slots, slots_for(sites))  # pyright: ignore
    return dataclasses.replace(plan, paths=paths, slots=slots)


def _settings(run: Run, plan: Plan) -> dict[str, object]:
    settings = {"plan": plan, "rtol": plan.rtol, "paths": plan.paths, "steps": plan.steps}
    if is_abstract((estimator := run.details[1]).window):
        return settings
    dt, spacing = float(estimator.dt), tuple(estimator.window.spacing.tolist())
    total = sum(rows * kernel.schedule.steps for kernel, rows in run.drawn)  # pyright: ignore
    sizes = {"dt": dt, "horizon": dt * plan.steps, "spacing": spacing, "total_steps": total}
    return settings | sizes
