"""Measuring the step's bias on the problem in hand, after Richardson.

A second set of paths takes a step that is R times as long. Chaos parts paths whatever
their noise, so the two sets are independent. The difference D between their means is
about Rᵠ − 1 times the bias, where the step rule predicts the order q.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.estimate import real
from .._core.random import Stream
from .._core.status import Status, first_failure
from .._core.transforms import detached, namespace
from .._core.types import ScalarLike
from .integrate import Simulation
from .step_size import StepRule

SHARE = 0.35  # Of the tolerance, for the step's bias and for the horizon's.
_UNCERTAINTY = 0.25  # The share of a correction that may be wrong, however small it is.
_SATURATION = 0.16  # At this relative D, the next order is as large as the first.
_LEVELLED, _PRECISE = 0.07, 0.015  # A relative D, and the noise at which it can be seen.
_TINY = 1e-30


class Mean(NamedTuple):
    """The mean of one set of paths, and its standard error."""

    value: Any
    noise: Any
    scale: Any  # What the tolerance is relative to.
    bias_scale: Any  # What the step's relative bias is relative to.
    paths: Any


class Checked(NamedTuple):
    """A mean with what bias could be removed, and an allowance for the rest."""

    value: Any
    noise: Any
    bias: Any
    tolerance: Any  # The error that is allowed.
    # The part of `bias` that is due to the step, and that more paths would not lessen.
    of_step: Any
    of_horizon: Any  # The same for the horizon.
    paths: Any
    details: Any = None  # Whatever else a problem found.

    @classmethod
    def unbiased(cls, value: Any, noise: Any, tolerance: Any, paths: Any) -> Self:
        zero = namespace(noise).zeros_like(noise)
        return cls(value, noise, zero, tolerance, zero, zero, paths)

    @property
    def error(self) -> Any:
        return namespace(self).hypot(self.noise, self.bias)

    def bias_ratios(self, floor: ArrayLike) -> list[Any]:
        """Return each irreducible bias over its share of the tolerance, or of a `floor`."""
        allowed = SHARE * namespace(self).maximum(self.tolerance, floor)
        return [_worst(x, allowed) for x in (self.of_step, self.of_horizon)]

    def error_ratio(self) -> Any:
        """Return the noise, over what the bias leaves of the tolerance."""
        xp = namespace(self)
        irreducible = xp.hypot(self.of_step, self.of_horizon)
        bias = xp.where(self.noise < self.tolerance, self.bias, irreducible)
        # The margin keeps rounding from putting the error above the tolerance.
        left = 0.9999 * xp.sqrt(1 - xp.minimum(_worst(bias, self.tolerance), 0.85) ** 2)
        return _worst(self.noise, self.tolerance) / left

    def needs_more_than(self, paths: Any) -> Any:
        return self.noise > self.tolerance * (paths / self.paths) ** 0.5

    def eased(self, entries: ArrayLike, tolerance: ArrayLike = np.inf) -> Self:
        """Return this with some `entries` held to another `tolerance`, if that is wider."""
        xp = namespace(self, entries, tolerance)
        wider = xp.maximum(self.tolerance, xp.where(entries, tolerance, 0))
        return self._replace(tolerance=wider)

    def status(self, strict: bool) -> Status:
        """Return a caveat for a bias beyond its share. If `strict`, a gross one fails."""
        noise, bias, tolerance, of_step, of_horizon = parts = detached(self[1:6])
        xp = namespace(parts)
        gross = xp.maximum(tolerance, 3 * noise)
        is_told = xp.maximum(of_step, of_horizon) > xp.maximum(SHARE * tolerance, noise / 2)
        biased = is_told & (xp.hypot(noise, bias) > tolerance)
        return first_failure(
            (strict and xp.any(of_step > gross), Status.step_too_long),
            (strict and xp.any(of_horizon > gross), Status.outside_plan),
            (xp.any(biased), Status.biased),
        )


@np.errstate(all="ignore")
def _worst(x: Any, allowed: Any) -> Any:
    xp = namespace(x, allowed)
    return xp.where(xp.equal(x, 0) | xp.isinf(allowed), 0, xp.divide(x, allowed)).max()


def significance(comparisons: int, paths: Any) -> Any:
    """Return the errors that chance passes once in 400 looks, or more for few `paths`."""
    few = 30 / namespace(paths).maximum(paths - 1.0, 1.0)
    errors = math.sqrt(2 * math.log(100 * comparisons))
    return errors + real(few)


class StepCheck(NamedTuple):
    """The ratio R, a step's predicted bias of each order, and how each rises with R.

    `depth` is how many times the longer step is halved near a shape.
    """

    ratio: ScalarLike
    biases: Float[Any, " orders"]
    rises: Float[Any, " orders"]
    depth: Any = np.int32(0)

    @classmethod
    def of(cls, rule: StepRule, dt: ScalarLike) -> Self:
        with np.errstate(all="ignore"):  # A failed run has its own status.
            (ratio, coarse), biases = rule.coarsening(dt), rule.biases(dt)
            return cls(ratio, biases, coarse.biases(ratio * dt) - biases, coarse.depth)

    def coarsened(self, simulation: Simulation, merged: ScalarLike = 64) -> Simulation:
        schedule = simulation.schedule.coarsened(self.ratio, merged)
        stepper = simulation.stepper.independent(Stream.COARSE_STEP)
        schedule = schedule._replace(depth=namespace(self).asarray(self.depth))
        return dataclasses.replace(simulation, stepper=stepper, schedule=schedule)

    def extrapolate(
        self, fine: Mean, coarse: Mean, rtol: Any, remove: int = 1, may_level: bool = True
    ) -> Checked:
        """Return the mean less its bias. With `remove=0` the bias is only counted.

        Unless the bias `may_level` off at this step, another run has ruled that out.
        """
        difference = fine.value - coarse.value
        (_, noise, scale, bias_scale, paths), other = detached((fine, coarse.noise))
        xp, measured = namespace(self, noise, other), abs(detached(difference))
        # The second set is the smaller, and so the likelier to be too sure of itself.
        uncertainty = xp.hypot(noise, xp.maximum(other, noise))

        # |D| is taken as predicted, unless it is significantly larger.
        rise = xp.maximum(xp.sqrt((self.rises**2).sum()), 1e-12)
        predicted = rise * bias_scale
        errors = significance(measured.size, paths)
        size = xp.maximum(predicted, measured - errors * uncertainty)
        # A bias levels off at long steps, where D no longer tells its size. So a run that
        # is precise enough to rule that out must do so, or else take D at face value.
        highest = measured + (4 - errors) * uncertainty
        levelled = highest > _LEVELLED * bias_scale + 2 * noise
        levelled &= may_level & (noise < _PRECISE * bias_scale)
        size = xp.where(levelled, xp.maximum(size, measured), size)
        # Least squares over the orders gives the weight on D: for one alone, 1/(Rᵠ − 1).
        best = (self.biases * self.rises).sum() / rise**2
        # While D is mostly noise, a smaller weight gives a smaller error.
        signal = size / xp.maximum(xp.hypot(size, uncertainty), _TINY)
        weight = remove * best * signal**2

        relative = size / xp.maximum(xp.maximum(bias_scale, size), _TINY)
        next_order = best * size * xp.hypot(_UNCERTAINTY, relative / _SATURATION)
        unforeseen = (size - predicted) / (self.ratio - 1)  # As if it were of order 1.

        def allowance(weight: Any) -> Any:
            missed = (x - weight * y for x, y in zip(self.biases, self.rises, strict=True))
            left = size * (xp.sqrt(sum(x**2 for x in missed)) / rise)
            return xp.hypot(left, xp.hypot(next_order, unforeseen))

        noise = xp.hypot((1 + weight) * noise, weight * xp.where(weight == 0, 0, other))
        value, irreducible = fine.value + weight * difference, allowance(remove * best)
        biases = irreducible, 0 * irreducible
        return Checked(value, noise, allowance(weight), rtol * scale, *biases, paths)
