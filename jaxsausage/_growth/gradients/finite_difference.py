"""Slopes of log γ along lines of processes, with the value's sizes, for autodiff.

For one direction a difference has far less spread than the score, and the only one that
does not grow with the horizon. Chaos parts paths whatever their noise, so each node of the
stencil has paths of its own.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, Float

from ..._core.monte_carlo import PILOT, Budget
from ..._core.random import subkey
from ..._core.status import first_failure, has_failed, raise_or_nan
from ..._core.transforms import namespace, stacked_map, under_jit_or_vmap
from ..._core.types import Scalar
from ..._sde.discretisation import as_array
from ..._sde.estimate import fixed_sample
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator
from ..plan import Sizes
from .lines import STEP, Family
from .stencil import Stencil

_REPEATS = 3  # The inner nodes weigh more, and get up to so many times the paths.


def log_slopes(
    lines: Sequence[Family],
    stepper: Stepper,
    shape: AbstractShape,
    sizes: Sizes,
    budget: Budget,
    spread: float,
) -> Float[Array, " lines"]:
    """Return d log γ/dt on each line, with about this `spread` in units of rtol."""
    xp = namespace(sizes)
    paths, unit = sizes.paths / (spread * STEP) ** 2, xp.minimum(sizes.paths, PILOT / 2)
    repeats = xp.minimum(xp.ceil(paths / unit), _REPEATS)
    outer = unit * xp.maximum(xp.round(paths / repeats / unit), 1)
    stencils = [Stencil.of(line.step, line.least) for line in lines]
    nodes = [
        (line.at(t), count)
        for line, stencil in zip(lines, stencils, strict=True)
        for t, count in zip(stencil.nodes, [repeats * outer] * 2 + [outer] * 2, strict=True)
    ]
    runs = [
        (Stepper(process, stepper.solver, subkey(stepper.key, i)), count)
        for i, (process, count) in enumerate(nodes)
    ]
    # A spacing that was given may be too close for a node.
    sizes = dataclasses.replace(sizes, spacing=None)

    def rate(run: tuple[Stepper, Any]) -> Scalar:
        estimator = RateEstimator.of(sizes, run[0], shape)
        kernel = estimator.simulation.unless(has_failed(estimator.status))
        tally, status = fixed_sample(kernel, run[1], budget)
        status = first_failure(estimator.status, status)
        return raise_or_nan(as_array(estimator.rate(tally)), status, budget.throw)

    rates = stacked_map(rate, runs, under_jit_or_vmap(runs, shape)).reshape(len(lines), 4)
    xp = namespace(rates, stencils)
    # A few paths may hit nothing.
    logs = xp.log(xp.maximum(rates / rates.max(1, keepdims=True), 1e-3))
    return (xp.stack([stencil.weights for stencil in stencils]) * logs).sum(1)
