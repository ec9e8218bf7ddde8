"""The slopes of a mixture's γ = Σ pᵢγᵢ, which are Σ pᵢ ∂γᵢ + Σ γᵢ ∂pᵢ."""

import functools
from typing import Any

import numpy as np

from ..._core.control import map_alike, when
from ..._core.monte_carlo import Budget
from ..._core.random import Stream
from ..._core.statistics import weighted_errors
from ..._core.status import first_failure, has_failed, unless_short, worst
from ..._core.transforms import has_tracers, namespace, on_host
from ..._sde.discretisation import as_array
from ..._shapes.mixture import kinds, shares
from ..mixtures import MixedRate, columns, own_paths, rerun
from ..problem import Rate
from .parameters import Slopes, Tolerance, any_of
from .terms import Model, slopes_of


@np.errstate(all="ignore")  # The status tells of NaN.
def mixed_slopes(
    model: Model, rate: Rate | MixedRate, tolerance: Tolerance, budget: Budget
) -> Slopes:
    """Return γ's slopes, for a shape or for a mixture."""
    if not isinstance(rate, MixedRate):
        return slopes_of(model, rate, tolerance, budget)
    whole = tolerance.beside(rate.value)
    found = _with_weights(_of_kinds(model, rate, tolerance, budget), model, rate, whole)
    return found._replace(status=worst(found.status, whole.status(found)))


def _of_kinds(
    model: Model, rate: MixedRate, tolerance: Tolerance, budget: Budget
) -> Slopes:
    """Return Σ pᵢ ∂γᵢ. Each kind meets the tolerance, since a number may move it alone."""
    (process, shape, stepper), xp = model, namespace(rate)
    each, weights = shape.through(kinds), on_host(shares(shape.tree))
    numbers = np.arange(len(weights), dtype=np.uint32)

    def of_kind(pick: Any) -> Slopes:
        own = Model(process, each.through(pick), own_paths(stepper, pick(numbers)))
        run = functools.partial(slopes_of, own, pick(rate.kinds), tolerance, budget)
        is_wanted = (pick(weights) > 0) & ~has_failed(rate.status)
        return when(is_wanted, run, Slopes.zeros((shape.size,)))

    *found, statuses = zip(*map_alike(of_kind, each.tree, has_tracers(rate)), strict=True)
    values, errors, biases, scales, paths = (xp.asarray(x, float) for x in found)
    weights = weights[:, None]
    parts = weights * columns(rate.kinds)[0][:, None] / rate.value
    spreads, scale = weighted_errors(weights, errors, biases), (parts * scales).sum(0)
    failure = first_failure((has_failed(rate.status), rate.status))
    status = worst(failure, *map(unless_short, statuses))
    return Slopes((weights * values).sum(0), *spreads, scale, paths.sum(), status)


def _with_weights(
    found: Slopes, model: Model, rate: MixedRate, tolerance: Tolerance
) -> Slopes:
    """Return the slopes plus Σ γᵢ ∂pᵢ, from new runs of any kinds that are too rough."""
    if not any_of((weights := model.shape.through(shares)).varies):
        return found
    xp, units = namespace(rate), as_array(np.eye(len(rate.kinds)))
    changes = xp.stack([weights.pull_back(x) for x in units])

    def total(rate: MixedRate) -> tuple[Slopes, Any]:
        values, errors, biases = (x[:, None] for x in columns(rate.kinds))
        error, bias = weighted_errors(changes, errors, biases)
        size, statuses = (abs(changes) * values).sum(0), (x.status for x in rate.kinds)
        spreads = xp.hypot(found.error, error), xp.hypot(found.bias, bias)
        status = worst(found.status, *map(unless_short, statuses))
        rest = xp.hypot(found.scale, size / rate.value), found.paths, status
        return Slopes(found.value + (changes * values).sum(0), *spreads, *rest), size

    (first, size), (values, errors, _) = total(rate), columns(rate.kinds)
    # A slope may be nearer to zero than it seems, and then allows less.
    allowed = tolerance(xp.maximum(abs(first.value) - 2 * first.error, 0), first.scale)
    left = allowed * xp.sqrt(1 - xp.fmin(found.error / allowed, 0.9) ** 2)
    share = xp.where(size > 0, left / size, np.inf).min()
    is_short = (first.error > allowed).any() & ~has_failed(first.status)
    due = is_short & (errors > share * values)
    roughness = xp.full(len(units), 0.9 * xp.minimum(share, 1) / rate.budget.rtol)
    stepper = model.stepper.independent(Stream.GRADIENT)
    request = rate.budget.but(count=None)
    runs = kinds(model.shape.tree), rate.kinds, roughness, due, request, rate.overrides
    again = when(due.any(), lambda: rerun(stepper, *runs), rate.kinds)
    return total(rate._replace(kinds=again))[0]
