"""Which estimator serves each leaf of a model, and the loop that runs them.

| leaves | estimator |
| --- | --- |
| the shape's | pathwise |
| the amplitude, and ε or κ | one difference, along the flow's `strength` |
| the period and a full covariance | a difference for each of their `directions` |
| a velocity or an oscillation, and then ε or κ too | a difference for each of `motions` |
| the flow's pattern | the score, or a difference for each direction |
"""

import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._capacity.capacity import capacity
from ..._capacity.one_shape import has_closed_form
from ..._core.checks import LimitError
from ..._core.control import stacked_map, switch, when, while_loop
from ..._core.estimate import real
from ..._core.monte_carlo import Budget
from ..._core.random import Stream, subkey
from ..._core.status import Status, first_failure, has_failed, has_status, worst
from ..._core.transforms import NoDerivativeError, detached, has_tracers, namespace
from ..._diffusivity.effective_diffusivity import adaptive_diffusivity
from ..._diffusivity.resolution import relative_error
from ..._flows.functions import UnsteadyFlow
from ..._flows.oscillating import Oscillating
from ..._flows.perturbed import has_free_leaves
from ..._sde.diffusion import Diffusion
from ..._sde.stepper import Stepper
from ..large_shapes import Interpolation, find_rate, homogenized, limit_accuracy
from ..problem import Rate
from .difference import differences
from .families import directions, motions, strength
from .parameters import Parameters, Slopes, Term, Tolerance, any_of, flagged
from .pathwise import pathwise
from .score import relative_cost, score

_IN_TIME = {
    Oscillating: ["flow.frequency", "flow.displacement"],
    UnsteadyFlow: ["flow.time_period"],
}
_DIFFERENCE_COST = 100  # This is a difference's cost, over that of γ to the same error.
_MOST_DIFFERENCES = 256
_ATTEMPTS = 8
# ā's grid is chosen for its value, and leaves up to so many times that error in its slopes.
_CELL_SLOPE = 8


class Model(NamedTuple):
    """A process and a shape as functions of some numbers, with a solver and a key."""

    process: Parameters
    shape: Parameters
    stepper: Stepper

    @classmethod
    def of(cls, pair: Parameters, solver: Any, key: PRNGKeyArray) -> "Model":
        process, shape = (pair.through(operator.itemgetter(i)) for i in range(2))
        return cls(process, shape, Stepper.of(process.tree, solver, key))

    @property
    def velocities(self) -> list[str]:
        """Return the names of the velocities that vary."""
        names = "drift", "obstacle_velocity"
        return [name for name in names if getattr(self.process.varies, name)]


def terms(model: Model, rate: Rate, tolerance: Tolerance, budget: Budget) -> Iterator[Term]:
    """Yield the estimators that the model's numbers call for."""
    (process, shape, stepper), flow = model, model.process.tree.flow

    def only(*names: str) -> PyTree:
        getters = [x for x in map(operator.attrgetter, names) if x(process.varies)]
        none, flags = flagged(process.varies, False), [True] * len(getters)
        return eqx.tree_at(lambda p: [get(p) for get in getters], none, flags)

    def either(*flags: PyTree) -> PyTree:
        return jax.tree.map(lambda *x: any(x), *flags)

    noise, moving = ["epsilon", "kappa"], []
    if not process.tree.is_steady:
        noise, moving = [], [*noise, *model.velocities, *_IN_TIME.get(type(flow), [])]
    moving = [name for name in moving if operator.attrgetter(name)(process.varies)]
    in_strength = only("flow.amplitude", *noise)
    geometry = only("covariance", *["flow.period"] * bool(flow.axes))
    # A user's flow may do more than stretch when its period changes.
    taken = either(in_strength, only("covariance", "_kappa_mark", *moving))
    taken = either(taken, geometry) if has_free_leaves(flow) else taken
    pattern = jax.tree.map(
        lambda x, y: x and not y and bool(flow.axes), process.varies, taken
    )
    is_scored = any_of(pattern) and _prefers_score(model, pattern, rate, tolerance)
    geometry = geometry if is_scored else either(geometry, pattern)

    if any_of(shape.varies):
        yield pathwise(shape, stepper, rate, tolerance.rtol, budget)
    alike = [strength(process, in_strength)] if any_of(in_strength) else []
    alike += motions(process, shape.tree, moving)
    others = list(directions(process, geometry)) if any_of(geometry) else []
    # A direction makes a user's flow into another kind, which has a kernel of its own.
    for families in [alike + others] if has_free_leaves(flow) else [alike, others]:
        if families:
            yield differences(families, stepper, shape.tree, rate, budget)
    if is_scored:
        yield score(process, pattern, stepper, shape.tree, rate, budget)


def _prefers_score(model: Model, pattern: PyTree, rate: Rate, tolerance: Tolerance) -> bool:
    """Return whether the score costs less than a difference for each number would."""
    # Autodiff knows only the leaves, and one alone need not be able to change.
    if tolerance.is_autodiff or has_tracers(rate):
        return True
    count = model.process.moving(pattern).sum()
    if not 1 < count <= _MOST_DIFFERENCES:
        return count > 1
    return count * _DIFFERENCE_COST > relative_cost(rate, model.stepper, model.shape.tree)


class _Sum(NamedTuple):
    parts: Slopes  # This is a stack, with one status.
    notes: Any
    attempts: Any  # A part that can do no better has had them all.


def _summed(terms: Sequence[Term], start: Slopes, tolerance: Tolerance, key: Any) -> Slopes:
    """Return the terms' sum. A part runs again if the others prove to cancel it."""
    if not terms:
        return start
    xp = namespace(tolerance.floor, key)
    entries = xp.concatenate([x.entries for x in terms])
    shares = xp.where(
        entries, 0.999 / xp.sqrt(xp.maximum(entries.sum(0, float), 1))[None], 0
    )
    places = xp.asarray(
        [(i, j) for i, x in enumerate(terms) for j in range(len(x.entries))]
    )
    index = xp.arange(len(entries))

    def is_due(state: _Sum) -> Any:
        total = state.parts.total()
        is_over = state.parts.error > shares * tolerance(total.value, total.scale)[None]
        is_due = (is_over | (state.attempts == 0)[:, None]) & entries
        return is_due.any(1) & (state.attempts < _ATTEMPTS) & ~has_failed(total.status)

    def run_part(state: _Sum) -> _Sum:
        i = xp.where(is_due(state), state.attempts, np.inf).argmin()
        others, (term, part) = state.parts.total(index != i), places[i]
        own = tolerance._replace(share=shares[i], others=(others.value, others.scale))
        arguments = part, own, state.notes[i], subkey(key, state.attempts.sum().astype(int))
        try:
            found, notes = switch(term, [lambda x=x: x.run(*arguments) for x in terms])
        except LimitError:
            if not state.attempts[i]:
                raise
            last = (x[i] for x in state.parts[:5])
            found, notes = Slopes(*last, Status.short_of_rtol), state.notes[i]  # pyright: ignore

        def put(stack: Any, row: Any) -> Any:
            is_own = (index == i).reshape(-1, *[1] * (stack.ndim - 1))
            return xp.where(is_own, xp.asarray(row, stack.dtype)[None], stack)

        used = xp.where(has_status(found.status, Status.successful), 1.0, _ATTEMPTS)
        attempts = put(state.attempts, state.attempts[i] + used)
        parts = map(put, state.parts[:5], found[:5])
        status = worst(state.parts.status, found.status)
        return _Sum(Slopes(*parts, status), put(state.notes, notes), attempts)  # pyright: ignore

    zeros = Slopes.zeros(entries.shape, start.status)
    first = _Sum(zeros, xp.zeros((len(index), 4)), xp.zeros(len(index)))
    return while_loop(lambda x: is_due(x).any(), run_part, first).parts.total()


def _direct(model: Model, rate: Rate, tolerance: Tolerance, budget: Budget) -> Slopes:
    """Return the slopes of a `rate` that was not interpolated."""
    failure = first_failure((has_failed(rate.status), rate.status))
    start = Slopes.zeros((model.shape.size,), failure)
    if not has_tracers(rate) and has_failed(rate.status):
        return start
    tolerance = tolerance.beside(rate.value)
    found = list(terms(model, rate, tolerance, budget))
    return _summed(found, start, tolerance, subkey(model.stepper.key, Stream.GRADIENT))


@np.errstate(all="ignore")  # The status tells of NaN.
def slopes_of(model: Model, rate: Rate, tolerance: Tolerance, budget: Budget) -> Slopes:
    """Return γ's slopes, each within `rtol` of itself or of `floor` · γ times its scale."""
    xp = namespace(rate)
    is_lost, is_corner = _corner(model, rate, tolerance)
    if rate.copies is None:
        found = _direct(model, rate, tolerance, budget)
    else:
        found = _interpolated(model, rate, tolerance, budget)
    checks = (has_failed(found.status), found.status), (is_corner, Status.corner)
    status = first_failure(*checks, tolerance.beside(rate.value).status(found))
    parts = (xp.where(is_lost, np.nan, x) for x in found[:3])
    return Slopes(*parts, found.scale, found.paths, status)  # pyright: ignore


def _corner(model: Model, rate: Rate, tolerance: Tolerance) -> tuple[Any, Any]:
    """Return which numbers have no derivative, and whether any parts the velocities.

    Autodiff cannot know whether two velocities change alike, so it gives what then holds.
    """
    if not (names := model.velocities):
        return False, False
    relative = model.process.through(lambda p: p.relative_velocity)
    is_equal, is_large = ~relative.tree.any(), rate.scale < 1
    parting = relative.moving(True) & (is_equal | is_large)
    is_lost = parting & (is_large | (not (tolerance.is_autodiff and len(names) == 2)))
    if not has_tracers(is_lost) and is_lost.any():
        raise NoDerivativeError(
            f"γ has no derivative in {names[0]} where the drift and the obstacles' "
            "velocity are equal: it grows as their relative speed, in every direction. "
            "Differentiate at a small relative speed, or change both alike."
        )
    return is_lost, parting.any()


def _interpolated(model: Model, rate: Rate, tolerance: Tolerance, budget: Budget) -> Slopes:
    """Return the interpolation of the slopes, since it is linear in the three rates."""
    assert rate.copies is not None
    xp, (process, shape, stepper) = namespace(rate), model
    interpolation = Interpolation(rate.scale, shape.tree.dim)
    nothing, weights = Slopes.zeros((shape.size,)), interpolation.weights

    def within(weight: Any) -> Tolerance:
        share = xp.where(rate.scale < 1, 0.5 / abs(weight), 1)
        return tolerance._replace(rtol=real(xp.minimum(share, 8) * tolerance.rtol))

    def of_copy(copy: tuple) -> Slopes:
        scale, weight, stepper, own = copy

        def found() -> Slopes:
            smaller = Model(process, shape.through(lambda x: x.scaled(scale)), stepper)
            return _direct(smaller, own, within(weight), budget)

        return when(weight != 0, found, nothing)

    steppers = stepper.independent(Stream.SMALLER_COPY), stepper
    copies = zip(interpolation.scales, weights[1:], steppers, rate.copies[1:], strict=True)
    each = stacked_map(of_copy, list(copies), has_tracers(rate))
    limit = when(rate.scale < 1, lambda: _of_limit(model, rate, within(weights[0]), budget))
    parts = [limit or nothing, *(jax.tree.map(lambda x, i=i: x[i], each) for i in range(2))]
    values, errors, biases, scales, paths, statuses = zip(*parts, strict=True)
    allowance = interpolation.allowance(*values)
    spreads = (interpolation.in_quadrature(*x) for x in (errors, biases))
    spreads = (xp.hypot(allowance, x) for x in spreads)
    value, status = sum(interpolation.terms(*values)), worst(rate.status, *statuses)
    return Slopes(value, *spreads, scales[-1], sum(paths), status)  # pyright: ignore


def _of_limit(model: Model, rate: Rate, tolerance: Tolerance, budget: Budget) -> Slopes:
    """Return the slopes of the shape's capacity for ā."""
    accuracy, shape = limit_accuracy(rate.sizes.rtol), model.shape

    def still(process: Diffusion) -> tuple[Diffusion, Any]:
        found = adaptive_diffusivity(process, accuracy, least=rate.sizes.resolution)
        return homogenized(found.value), relative_error(*detached(found[:2]))

    solved = model.process.through(still)
    process, reached = solved.through(operator.itemgetter(0)), real(solved.tree[1])
    if not has_closed_form(shape.tree):
        stepper = Stepper.of(process.tree, None, subkey(model.stepper.key, Stream.LIMIT))
        own = find_rate(stepper, shape.tree, budget.but(rtol=rate.sizes.rtol))
        return _direct(Model(process, shape, stepper), own, tolerance, budget)

    @eqx.filter_grad
    def limit(pair: tuple) -> Any:
        return capacity(pair[1], covariance=pair[0].covariance, throw=False).value

    gradients = limit((process.tree, shape.tree))
    parts = process.pull_back(gradients[0]), shape.pull_back(gradients[1])
    error = reached * namespace(parts).hypot(_CELL_SLOPE * parts[0], parts[1])
    return Slopes(sum(parts), error, error, 0 * error)  # pyright: ignore
