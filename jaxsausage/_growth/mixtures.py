"""γ of a mixture: the mean of its kinds' rates, each from paths of its own.

A few paths of each kind tell its share of γ and what its noise costs. Neyman's allocation
then gives each the noise at which the sum meets the tolerance in the fewest steps.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._core.compiling import jit
from .._core.control import blank, map_alike, when, while_loop
from .._core.estimate import Outcome, count_if_any, real, stored_real, whole
from .._core.monte_carlo import Budget
from .._core.parallel import map_tasks
from .._core.random import Stream, subkey
from .._core.settings import Derived
from .._core.statistics import weighted_errors
from .._core.status import (
    Status,
    first_failure,
    has_failed,
    has_status,
    unless_short,
    worst,
)
from .._core.transforms import has_tracers, namespace, on_host, under_jit_or_vmap
from .._diffusivity.resolution import rough_diffusivity
from .._sde.stepper import Stepper
from .._shapes.base import AbstractShape
from .._shapes.mixture import Mixture, kinds, shares
from .large_shapes import find_rate
from .plan import Overrides, diffusivity_rtol
from .problem import Rate

_PerKind = Float[Any, " kinds"]

_ROUNDS = 4
_ROUGHEST = 1e3  # Any first few paths meet so many times the tolerance.
# The biases may take these shares of the tolerance. More paths lessen the first ones.
_FIRST_BIAS, _MOST_BIAS = 0.6, 0.85


class MixedRate(NamedTuple):
    """γ, the rate of each kind, and the request that they were found for."""

    value: Any
    error: Any
    bias: Any
    status: Status
    kinds: list[Rate]
    steps: Any
    budget: Budget
    overrides: Overrides

    @property
    def solver(self) -> Any:
        return self.kinds[0].solver

    def outcome(self) -> Outcome:
        settings = {
            "rtol": self.budget.rtol,
            "paths": tuple(whole(x.sizes.paths) for x in self.kinds),
            "dt": tuple(stored_real(x.dt) for x in self.kinds),
            "horizon": tuple(stored_real(x.dt * x.sizes.steps) for x in self.kinds),
            "total_steps": Derived(count_if_any, (real(self.steps),)),
        }
        return Outcome(self.value, self.error, self.bias, self.status, settings)


class _Round(NamedTuple):
    rates: Any
    steps: Any
    number: Any
    roughness: _PerKind
    due: Any  # Which kinds run in it.


def rate_of(
    stepper: Stepper, shape: AbstractShape | Mixture, budget: Budget, overrides: Overrides
) -> Rate | MixedRate:
    """Return γ of a shape or of a mixture, with no derivative."""
    if not isinstance(shape, Mixture):
        return find_rate(stepper, shape, budget, overrides)
    each, weights = kinds(shape), on_host(shares(shape))
    xp, request = namespace(weights, stepper), (budget, overrides._replace(kinds=len(each)))

    def take_round(rates: list | None, number: Any, roughness: _PerKind, due: Any) -> list:
        own = dataclasses.replace(stepper, key=subkey(stepper.key, number.astype(int)))
        return rerun(own, each, rates, roughness, due, *request)

    def advance(last: _Round) -> _Round:
        rates = take_round(last.rates, *last[2:])
        spent = xp.where(last.due, xp.asarray([x.steps for x in rates], float), 0).sum()
        found = _mixed(rates, weights, last.steps + spent, *request)
        roughness, due = _allocation(found, weights, last.number)
        goes_on = (found.error > budget.rtol * found.value) & (last.number + 1 < _ROUNDS)
        goes_on &= ~has_failed(found.status) & (not budget.count)
        return _Round(rates, found.steps, last.number + 1, roughness, due & goes_on)

    ones, rates = xp.ones(len(each)), None
    start = xp.zeros(()), ones * (_ROUGHEST if len(each) > 1 else 1), ones > 0
    if has_tracers(start, stepper):
        take_round = eqx.filter_jit(take_round)  # So that it is traced only once.
        rates = blank(take_round, None, *start)
    with np.errstate(all="ignore"):  # The status tells of NaN.
        last = while_loop(lambda x: x.due.any(), advance, _Round(rates, start[0], *start))
        return _mixed(last.rates, weights, last.steps, *request)


def own_paths(stepper: Stepper, kind: Any) -> Stepper:
    """Return the paths for a kind, given its number as an unsigned integer."""
    key = subkey(subkey(stepper.key, Stream.KINDS), kind)
    return dataclasses.replace(stepper, key=key)


def rerun(
    stepper: Stepper,
    shapes: Sequence[AbstractShape],
    rates: Sequence[Rate] | None,
    roughness: _PerKind,
    due: Any,
    budget: Budget,
    overrides: Overrides,
) -> list[Rate]:
    """Return the `rates`, with new runs in place of those that are `due`.

    Each stops at `roughness` times the noise that `rtol` allows. Biases do not average out
    among the kinds, so each is held to the whole's.
    """
    numbers, traced = np.arange(len(shapes), dtype=np.uint32), under_jit_or_vmap(stepper)
    diffusivity = rough_diffusivity(stepper.process, diffusivity_rtol(budget.rtol))
    paths = 0 * roughness
    if rates is not None:
        xp, aims = namespace(rates, roughness), roughness * budget.rtol
        earlier = xp.asarray([x.sizes.paths for x in rates], float)
        paths = xp.nan_to_num(earlier * (_noises(rates) / aims) ** 2, posinf=0)

    @np.errstate(all="ignore")  # The status tells of NaN.
    def run(pick: Callable) -> Rate:
        own = overrides._replace(
            roughness=real(pick(roughness)), least_paths=real(pick(paths))
        )
        model = own_paths(stepper, pick(numbers)), pick(shapes), budget, own, diffusivity
        find = _traced_rate if traced else find_rate
        return when(pick(due), lambda: find(*model), rates and pick(rates))

    if traced:
        return map_alike(run, shapes, traced)
    return map_tasks(lambda i: run(operator.itemgetter(i)), len(shapes))


_traced_rate = jit(find_rate)


def columns(rates: Sequence[Rate]) -> list[_PerKind]:
    """Return the kinds' values, errors and biases."""
    return [namespace(rates).asarray([x[i] for x in rates], float) for i in range(3)]


def _noises(rates: Sequence[Rate]) -> _PerKind:
    """Return each kind's noise, relative to its own rate."""
    xp, (values, errors, biases) = namespace(rates), columns(rates)
    return xp.sqrt(xp.maximum((errors / values) ** 2 - (biases / values) ** 2, 1e-20))


def _mixed(
    rates: list[Rate], weights: _PerKind, steps: Any, budget: Budget, overrides: Overrides
) -> MixedRate:
    values, *spreads = columns(rates)
    value, (error, bias) = (weights * values).sum(), weighted_errors(weights, *spreads)
    status = worst(
        first_failure((~namespace(weights).isfinite(weights).all(), Status.invalid_input)),
        *(unless_short(x.status) for x in rates),
        first_failure(
            (not budget.count and error > budget.rtol * value, Status.short_of_rtol)
        ),
    )
    return MixedRate(value, error, bias, status, rates, steps, budget, overrides)


def _allocation(found: MixedRate, weights: _PerKind, number: Any) -> tuple[_PerKind, Any]:
    """Return each kind's roughness, and which kinds have more noise than that."""
    xp, noises = namespace(found, weights), _noises(found.kinds)
    parts, rtol = weights * columns(found.kinds)[0] / found.value, found.budget.rtol
    costs = noises * xp.sqrt(xp.asarray([x.steps for x in found.kinds], float))
    taken = xp.minimum(
        found.bias / found.value / rtol, xp.where(number, _MOST_BIAS, _FIRST_BIAS)
    )
    squares = (1 - taken**2) * costs / xp.maximum(parts, 1e-20) / (parts * costs).sum()
    roughness = xp.minimum(0.95 * xp.sqrt(squares), _ROUGHEST)
    # A kind that has met a limit would only meet it again.
    is_spent = xp.asarray([has_status(x.status, Status.short_of_rtol) for x in found.kinds])
    return roughness, (noises > roughness * rtol) & ~is_spent
