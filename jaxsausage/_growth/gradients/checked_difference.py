"""A slope along a line of processes, from values of γ that each measure their own bias."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.checks import LimitError
from ..._core.random import subkey
from ..._core.status import Status, has_failed, worst
from ..._sde.diffusion import Diffusion
from ..problem import Rate
from .lines import STEP, Family
from .slopes import Allowed, Entries, Slopes
from .stencil import Stencil

_ATTEMPTS = 8
_ROUGHEST = 0.02  # The rtol of a value. A rougher one would cost no less.
_TRUNCATION = 0.5  # Its share of the tolerance, beyond which the step is halved.
_OWN_SHARE = 0.35  # Of the tolerance, for γ's own error.
_USUAL_SLOPE = 0.35
_LEAST_SLOPE = 0.1  # Beside which the cubic term is judged.
_UNSEEN = 0.005  # Of that, for the quintic term: it remains where the cubic one is zero.


class _Slope(NamedTuple):
    value: float
    error: float
    bias: float
    status: Status = Status.successful
    paths: int = 0


class Difference(NamedTuple):
    """The slopes γ · (`exact` + `speed` · d log γ/dt), for the `line`'s coordinate t.

    Attributes:
        rate_of: γ for a process, a key and an rtol.
        exact: What needs no paths.
        speed: The change in t, for a unit of each number.
    """

    line: Family
    rate_of: Callable[[Diffusion, PRNGKeyArray, float], Rate]
    rate: Rate
    exact: Entries
    speed: Entries
    parameter_scale: Entries

    def slopes(self, slope: float, error: float, bias: float) -> Slopes:
        rate, *spreads = map(float, self.rate[:3])
        factor = self.exact + self.speed * slope
        errors = (
            np.hypot(rate * self.speed * own, factor * spread)
            for own, spread in zip((error, bias), spreads, strict=True)
        )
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
            error, bias = (
                math.hypot(*weights * x / values, truncation) for x in (errors, biases)
            )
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
