"""Slopes of log γ along lines of processes, with a plan's sizes, for autodiff.

For one direction a difference has far less spread than the score, and the only one that
does not grow with the horizon. Chaos parts paths whatever their noise, so each node of the
stencil has paths of its own.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from ..._core.monte_carlo import PILOT, Budget
from ..._core.random import subkey
from ..._core.status import first_failure, raise_or_nan
from ..._core.transforms import namespace, stacked_map, under_jit_or_vmap
from ..._core.types import Scalar
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator
from ..plan import Plan
from .lines import STEP, Family
from .stencil import Stencil

_REPEATS = 3  # The inner nodes weigh more, and get up to so many runs each.


def planned_slopes(
    lines: Sequence[Family],
    stepper: Stepper,
    shape: AbstractShape,
    plan: Plan,
    budget: Budget,
    spread: float,
) -> Float[Array, " lines"]:
    """d log γ/dt on each line, with about this `spread`, in units of the plan's rtol."""
    paths, unit = plan.paths / (spread * STEP) ** 2, min(plan.paths, PILOT // 2)
    repeats = min(math.ceil(paths / unit), _REPEATS)
    budget = budget.but(count=unit * max(round(paths / repeats / unit), 1))
    nodes = np.repeat(range(4), [repeats, repeats, 1, 1])
    stencils = [Stencil.of(line.step, line.least) for line in lines]
    processes = [
        line.at(stencil.nodes[i])
        for line, stencil in zip(lines, stencils, strict=True)
        for i in nodes
    ]
    steppers = [
        Stepper(process, stepper.solver, subkey(stepper.key, i))
        for i, process in enumerate(processes)
    ]
    rates = _rates(steppers, shape, plan, budget).reshape(len(lines), 1, len(nodes))
    xp, shares = namespace(rates, stencils), np.equal([nodes], np.arange(4)[:, None])
    shares = (shares / shares.sum(1, keepdims=True)).astype(rates.dtype)
    rates = (rates * shares[None]).sum(2)
    # A few paths may hit nothing.
    logs = xp.log(xp.maximum(rates / rates.max(1, keepdims=True), 1e-3))
    return (xp.stack([stencil.weights for stencil in stencils]) * logs).sum(1)


def _rates(
    steppers: list[Stepper], shape: AbstractShape, plan: Plan, budget: Budget
) -> Float[Array, " runs"]:
    traced = under_jit_or_vmap(steppers, shape)
    # The nodes are further away than a plan's own margins reach.
    plan = dataclasses.replace(plan, spacing=None, slots=plan.slots * (2 if traced else 1))

    def rate(stepper: Stepper) -> Scalar:
        estimator = RateEstimator.of(plan, stepper, shape, strict=False)
        sample = budget.sample(estimator.simulation, plan.cost)
        status = first_failure(estimator.status, sample.status)
        return raise_or_nan(estimator.rate(sample.rows).value, status, budget.throw)

    return stacked_map(rate, steppers, traced)
