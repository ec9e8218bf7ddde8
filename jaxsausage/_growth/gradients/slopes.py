"""γ's gradient as a sum of independent parts, each run until the sum meets a tolerance."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ..._core.random import subkey
from ..._core.status import Status, has_failed, worst

Entries: TypeAlias = Float[np.ndarray, " size"]

_SWEEPS = 3


class Slopes(NamedTuple):
    """A part of the derivative in each of a user's numbers.

    Attributes:
        bias: The allowance that `error` includes.
        parameter_scale: The relative change in the model, for a unit of each number. A
            derivative is near zero if it is small beside γ times this.
    """

    value: Entries
    error: Entries
    bias: Entries
    parameter_scale: Entries
    status: Status = Status.successful
    paths: int = 0

    @classmethod
    def zeros(cls, size: int, status: Status = Status.successful) -> Self:
        zero = np.zeros(size)
        return cls(zero, zero, zero, zero, status)

    def plus(self, *others: Self) -> Self:
        values, *spreads, statuses, paths = zip(self, *others, strict=True)
        status = worst(*statuses)
        spreads = (np.linalg.norm(x, axis=0) for x in spreads)
        return type(self)(np.sum(values, 0), *spreads, status, sum(paths))  # pyright: ignore


# The error that a part may have, if it has about these slopes.
Allowed: TypeAlias = Callable[[Slopes], Entries]


class Part(NamedTuple):
    """An estimator, and the entries that it adds to."""

    entries: Bool[np.ndarray, " size"]
    run: Callable[[Allowed, PRNGKeyArray], Slopes]


def summed(
    parts: Sequence[Part], size: int, key: PRNGKeyArray, rtol: float, floor: float
) -> Slopes:
    """Return the sum, each entry within `rtol` of itself or of `floor` times its scale."""
    nothing, shares = Slopes.zeros(size), np.sqrt(sum(x.entries for x in parts))
    found = [nothing] * len(parts)

    def tolerance(total: Slopes) -> Entries:
        return rtol * np.maximum(abs(total.value), floor * total.parameter_scale)

    # Parts may cancel, which those that ran first could not know.
    for sweep in range(_SWEEPS):
        for i, part in enumerate(parts):
            others = nothing.plus(*found[:i], *found[i + 1 :])

            def allowed(own: Slopes, part: Part = part, others: Slopes = others) -> Entries:
                share = 0.999 * tolerance(others.plus(own)) / np.maximum(shares, 1)
                return np.where(part.entries, share, np.inf)

            if sweep == 0 or np.any(found[i].error > allowed(found[i])):
                found[i] = part.run(allowed, subkey(key, sweep * len(parts) + i))
            if has_failed(found[i].status):
                return nothing.plus(*found)
        total = nothing.plus(*found)
        if np.all(total.error <= tolerance(total)):
            return total._replace(status=Status.successful)
        if total.status != Status.successful:
            return total
    return nothing.plus(*found)._replace(status=Status.short_of_rtol)
