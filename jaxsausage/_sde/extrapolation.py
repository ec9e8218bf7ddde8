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
    """The mean of one set of paths, and its standard error.

    Attributes:
        scale: What the tolerance is relative to.
        bias_scale: What the step's relative bias is relative to.
    """

    value: Any
    noise: Any
    scale: Any
    bias_scale: Any
    paths: int


class Checked(NamedTuple):
    """A mean with what bias could be removed, and an allowance for the rest.

    Attributes:
        tolerance: The error that is allowed.
        of_step: The part of `bias` that is due to the step, and that more paths would not
            lessen.
        of_horizon: The same for the horizon.
    """

    value: Any
    noise: Any
    bias: Any
    tolerance: Any
    of_step: Any
    of_horizon: Any
    paths: int

    @property
    def error(self) -> Any:
        return namespace(self).hypot(self.noise, self.bias)

    def bias_ratios(self, floor: ArrayLike) -> list[float]:
        """The two irreducible biases over their share of the tolerance, or of a `floor`."""
        allowed = SHARE * np.maximum(self.tolerance, floor)
        return [_worst(x, allowed) for x in (self.of_step, self.of_horizon)]

    def error_ratio(self) -> float:
        """The noise, over what the bias leaves of the tolerance."""
        irreducible = np.hypot(self.of_step, self.of_horizon)
        bias = np.where(self.noise < self.tolerance, self.bias, irreducible)
        # A margin, so that rounding cannot put the error above the tolerance.
        left = 0.9999 * math.sqrt(1 - min(_worst(bias, self.tolerance), 0.85) ** 2)
        return _worst(self.noise, self.tolerance) / left

    def needs_more_than(self, paths: float) -> np.ndarray:
        return self.noise > self.tolerance * math.sqrt(paths / self.paths)

    def eased(self, entries: ArrayLike, tolerance: ArrayLike = np.inf) -> Self:
        """With some `entries` held only to another `tolerance`, if that is wider."""
        wider = np.maximum(self.tolerance, np.where(entries, tolerance, 0))
        return self._replace(tolerance=wider)

    def status(self, strict: bool) -> Status:
        """A bias beyond its share is told. If `strict`, a gross one is a failure."""
        _, noise, bias, tolerance, of_step, of_horizon, _ = parts = detached(self)
        xp = namespace(parts)
        gross, told = (
            xp.maximum(tolerance, 3 * noise),
            xp.maximum(SHARE * tolerance, noise / 2),
        )
        biased = (xp.maximum(of_step, of_horizon) > told) & (
            xp.hypot(noise, bias) > tolerance
        )
        return first_failure(
            (strict and xp.any(of_step > gross), Status.step_too_long),
            (strict and xp.any(of_horizon > gross), Status.outside_plan),
            (xp.any(biased), Status.biased),
        )


def _worst(x: ArrayLike, allowed: ArrayLike) -> float:
    with np.errstate(all="ignore"):
        ratios = np.where(np.equal(x, 0) | np.isinf(allowed), 0, np.divide(x, allowed))
    return float(ratios.max())


def significance(comparisons: int, paths: int) -> float:
    """The errors that chance passes once in 400 looks, and more if few paths give them."""
    return math.sqrt(2 * math.log(100 * comparisons)) + 30 / max(paths - 1, 1)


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
        return dataclasses.replace(
            simulation,
            stepper=simulation.stepper.independent(Stream.COARSE_STEP),
            schedule=schedule._replace(depth=namespace(self).asarray(self.depth)),
        )

    def extrapolate(
        self, fine: Mean, coarse: Mean, rtol: float, remove: float = 1
    ) -> Checked:
        """With `remove=0` the bias is only counted."""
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
        levelled = (
            measured + (4 - errors) * uncertainty > _LEVELLED * bias_scale + 2 * noise
        )
        size = xp.where(
            levelled & (noise < _PRECISE * bias_scale), xp.maximum(size, measured), size
        )
        # Least squares over the orders gives the weight on D: for one alone, 1/(Rᵠ − 1).
        best = (self.biases * self.rises).sum() / rise**2
        # While D is mostly noise, a smaller weight gives a smaller error.
        weight = (
            remove * best * (size / xp.maximum(xp.hypot(size, uncertainty), _TINY)) ** 2
        )

        relative = size / xp.maximum(xp.maximum(bias_scale, size), _TINY)
        next_order = best * size * xp.hypot(_UNCERTAINTY, relative / _SATURATION)
        unforeseen = (size - predicted) / (self.ratio - 1)  # As if it were of order 1.

        def allowance(weight: Any) -> Any:
            missed = (x - weight * y for x, y in zip(self.biases, self.rises, strict=True))
            left = size * (xp.sqrt(sum(x**2 for x in missed)) / rise)
            return xp.hypot(left, xp.hypot(next_order, unforeseen))

        noise = xp.hypot((1 + weight) * noise, weight * xp.where(weight == 0, 0, other))
        value, irreducible = fine.value + weight * difference, allowance(remove * best)
        return Checked(
            value,
            noise,
            allowance(weight),
            rtol * scale,
            irreducible,
            0 * irreducible,
            paths,
        )
