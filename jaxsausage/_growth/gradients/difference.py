"""Slopes of log γ along families of processes, from its values at four nodes.

For one direction a difference has far less spread than the score, and the only one that
does not grow with the horizon. Chaos parts paths whatever their noise, so each node of the
stencil has paths of its own.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.checks import LimitError
from ..._core.control import stacked_map
from ..._core.monte_carlo import PILOT, Budget
from ..._core.random import subkey
from ..._core.status import Status, first_failure, has_failed, raise_or_nan, worst
from ..._core.transforms import namespace, under_jit_or_vmap
from ..._core.types import Scalar, ScalarLike
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.estimate import fixed_sample
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator
from ..plan import Sizes
from ..problem import Rate
from .families import STEP, Family
from .parameters import Allowed, Entries, Slopes

_OFFSETS = -1, 1, -2, 2
_CONVERGING = 0.03  # At this share of the slope, a correction may be wholly wrong.

_REPEATS = 3  # The inner nodes weigh more, and get up to so many times the paths.

_ATTEMPTS = 8
_ROUGHEST = 0.02  # The rtol of a value. A rougher one would cost no less.
_TRUNCATION = 0.5  # Its share of the tolerance, beyond which the step is halved.
_OWN_SHARE = 0.35  # Of the tolerance, for γ's own error.
_USUAL_SLOPE = 0.35
_LEAST_SLOPE = 0.1  # Beside which the cubic term is judged.
_UNSEEN = 0.005  # Of that, for the quintic term: it remains where the cubic one is zero.


class Stencil(NamedTuple):
    """The cubic through four `nodes`, of which the two inner nodes come first."""

    nodes: Any
    step: Any

    @classmethod
    def of(cls, step: ScalarLike, least: ScalarLike = -np.inf) -> Self:
        """Return a central stencil, shifted up if a node would fall below `least`."""
        shift = namespace(least).maximum(least + 2 * step, 0)
        return cls(step * as_array(_OFFSETS) + shift, step)

    def _others(self) -> list[list[Any]]:
        return [[x for j, x in enumerate(self.nodes) if j != i] for i in range(4)]

    @property
    def _cubic(self) -> Any:
        """Return the weights that give the cubic's leading coefficient."""
        pairs = zip(self.nodes, self._others(), strict=True)
        gaps = [(x - a) * (x - b) * (x - c) for x, (a, b, c) in pairs]
        return 1 / namespace(self.nodes).stack(gaps)

    @property
    def weights(self) -> Any:
        products = [a * b + b * c + c * a for a, b, c in self._others()]
        return namespace(self.nodes).stack(products) * self._cubic

    def truncation(
        self, values: np.ndarray, errors: np.ndarray, scale: float
    ) -> tuple[float, float]:
        """Return an allowance for the higher terms, and the part of it that is not noise.

        The cubic term is measured, and each further term is taken to be nearly as large. If
        the cubic term is not small beside the slope's `scale`, the series may not converge.
        """
        weights = self._cubic * self.step**2
        measured, noise = abs(weights @ values), np.linalg.norm(weights * errors)
        signal, nodes = max(measured - 2 * noise, 0), self.nodes / self.step
        fourth = abs(sum(a * b * c for a, b, c in self._others())) / self.step**3 / 4
        share = np.hypot(fourth + abs(nodes.prod()) / 20, signal / (_CONVERGING * scale))
        return float(share * measured), float(share * signal)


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
    nodes = [line.at(t) for i, line in enumerate(lines) for t in stencils[i].nodes]
    counts = [repeats * outer, repeats * outer, outer, outer] * len(lines)
    keys = [subkey(stepper.key, i) for i in range(len(nodes))]
    runs = [(Stepper(x, stepper.solver, keys[i]), counts[i]) for i, x in enumerate(nodes)]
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


class _Slope(NamedTuple):
    value: float
    error: float
    bias: float
    status: Status = Status.successful
    paths: int = 0


class Difference(NamedTuple):
    """The slopes γ · (`exact` + `speed` · d log γ/dt), for the `line`'s coordinate t."""

    line: Family
    # γ for a process, a key and an rtol.
    rate_of: Callable[[Diffusion, PRNGKeyArray, float], Rate]
    rate: Rate
    exact: Entries  # What needs no paths.
    speed: Entries  # The change in t, for a unit of each number.
    parameter_scale: Entries

    def slopes(self, slope: float, error: float, bias: float) -> Slopes:
        rate, *spreads = map(float, self.rate[:3])
        factor = self.exact + self.speed * slope
        pairs = zip((error, bias), spreads, strict=True)
        errors = (np.hypot(rate * self.speed * x, factor * y) for x, y in pairs)
        return Slopes(rate * factor, *errors, self.parameter_scale)  # pyright: ignore

    def __call__(self, allowed: Allowed, key: PRNGKeyArray) -> Slopes:
        found = self._slope(allowed, key) if self.speed.any() else _Slope(0, 0, 0)
        # γ's own error is small beside the slopes, unless they cancel against others.
        known, rate = self.slopes(found.value, 0, 0), self.rate
        limit = (_OWN_SHARE if self.speed.any() else 1) * allowed(known)
        if not has_failed(found.status) and np.any(known.error > limit):
            factor = 0.9 * np.min(limit[known.error > 0] / known.error[known.error > 0])
            rtol = float(factor * rate.error / rate.value)
            rate = self.rate_of(self.line.process, subkey(key, _ATTEMPTS), rtol)
        slopes = self._replace(rate=rate).slopes(*found[:3])
        return slopes._replace(status=worst(found.status, rate.status), paths=found.paths)

    def _slope(self, allowed: Allowed, key: PRNGKeyArray) -> _Slope:
        def tolerance(*slopes: float) -> float:
            """Return that of the slope, at whichever of these is the most demanding."""
            limit = np.min([allowed(self.slopes(slope, 0, 0)) for slope in slopes], 0)
            scale, moved = float(self.rate.value) * abs(self.speed), self.speed != 0
            return math.sqrt(1 - _OWN_SHARE**2) * np.min(limit[moved] / scale[moved])

        step, target, result = float(self.line.step), tolerance(_USUAL_SLOPE), None
        for attempt in range(_ATTEMPTS):
            stencil = Stencil.of(step, self.line.least)
            try:
                rates = self._rates(stencil, target, subkey(key, attempt))
            except LimitError:
                if result is None:
                    raise
                break
            if has_failed(status := worst(*(x.status for x in rates))):
                return _Slope(0, 0, 0, status)
            values, errors, biases = np.array([x[:3] for x in rates], float).T
            logs, weights = np.log(values / float(self.rate.value)), stencil.weights
            slope, scale = weights @ logs, max(abs(weights @ logs), _LEAST_SLOPE)
            seen = stencil.truncation(logs, errors / values, scale)
            truncation, irreducible = np.hypot(seen, _UNSEEN * scale * (step / STEP) ** 4)
            error = math.hypot(*weights * errors / values, truncation)
            bias = math.hypot(*weights * biases / values, truncation)
            paths = int(sum(x.sizes.paths for x in rates))
            result = _Slope(slope, error, bias, status, paths)
            if error <= tolerance(slope) or status != Status.successful:
                return result
            target = tolerance(*slope + error * np.linspace(-1, 1, 9))
            if irreducible > _TRUNCATION * target:
                # A rough look first, since this step may be too long as well.
                step, target = step / 2, max(0.85 * target, irreducible / 8)
            else:
                target = 0.95 * math.sqrt(target**2 - irreducible**2)
        assert result is not None
        return result._replace(status=Status.short_of_rtol)

    def _rates(self, stencil: Stencil, error: float, key: PRNGKeyArray) -> list[Rate]:
        """Return γ at the nodes. Paths in proportion to the weights cost the least."""
        weights = np.maximum(abs(stencil.weights), abs(stencil.weights).max() / 8)
        rtols = np.minimum(error / np.sqrt(weights * weights.sum()), _ROUGHEST)
        nodes = enumerate(zip(stencil.nodes, rtols.tolist(), strict=True))
        return [self.rate_of(self.line.at(t), subkey(key, i), x) for i, (t, x) in nodes]
