"""Means of independent samples and their standard errors, from rows or from running sums.

A kernel returns a row for each sample. `tally` reduces the rows to sums of a fixed size,
and `merged` adds two tallies, so that a loop under `jit` can draw any number of samples.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .transforms import namespace

_Mask = Bool[Array, " rows"]


class Total(NamedTuple):
    """An output that the kernel has summed over its rows, leaving out any padding."""

    value: PyTree


class Joint(NamedTuple):
    """Rows of vectors, whose tally keeps the covariance of their entries."""

    value: Float[Array, "rows entries"]


class Moments(NamedTuple):
    """The running sums of Chan, Golub and LeVeque (1979), in float64 on the host."""

    count: Any
    mean: Any
    # The sum of the squared deviations, or of their outer products. It is in units of the
    # `largest` sample, so that it neither overflows nor underflows.
    squares: Any
    largest: Any

    @classmethod
    def of(cls, rows: Any, counted: _Mask | None = None, joint: bool = False) -> Self:
        """Return the moments of the `counted` rows, which must include the first."""
        xp = namespace(rows, counted)
        x = xp.asarray(rows, float)
        weights = xp.ones(len(x), x.dtype) if counted is None else counted.astype(x.dtype)
        count, weights = weights.sum(), weights.reshape(-1, *[1] * (x.ndim - 1))
        x = x if counted is None else xp.where(weights > 0, x, x[:1])
        mean, largest = x[0] + (x - x[:1]).sum(0) / count, abs(x).max(0)
        deviations = weights * (x - mean[None]) / _unit(largest)[None]
        return cls(count, mean, _square(deviations, joint).sum(0), largest)

    def merged(self, other: Self) -> Self:
        xp, joint = namespace(self, other), self.squares.ndim > self.mean.ndim
        count, largest = self.count + other.count, xp.maximum(self.largest, other.largest)
        change, share, unit = other.mean - self.mean, other.count / count, _unit(largest)
        squares = sum(x.squares * _square(x.largest / unit, joint) for x in (self, other))
        squares += self.count * share * _square(change / unit, joint)
        return type(self)(count, self.mean + share * change, squares, largest)

    def error(self, unseen: ArrayLike = 0) -> Any:
        """Return the standard error, as if one more sample lay `unseen` from the mean.

        So it is `unseen`/n, and not zero, when all n samples are alike.
        """
        xp = namespace(self, unseen)
        return self._over_count(xp.hypot(xp.sqrt(self.squares) * self.largest, unseen))

    def error_along(self, slopes: Float[ArrayLike, " entries"]) -> Any:
        """Return the standard error of `slopes` · mean, for `Joint` rows."""
        xp, weights = namespace(self, slopes), slopes * self.largest
        unit = _unit(abs(weights).max())
        square = (_square(weights / unit, True) * self.squares).sum()
        return self._over_count(unit * xp.sqrt(xp.maximum(square, 0)))

    def max(self) -> Any:
        """Return the greatest size of any sample, as the rows' own `max` would."""
        return self.largest.max()

    def _over_count(self, scatter: Any) -> Any:
        xp, n = namespace(self), self.count
        return scatter / xp.sqrt(n * xp.where(n > 1, n - 1, xp.nan))


def _unit(largest: Any) -> Any:
    return namespace(largest).where(largest > 0, largest, 1)


def _square(x: Any, joint: bool) -> Any:
    return x[..., :, None] * x[..., None, :] if joint else x * x


def _is_part(x: object) -> bool:
    return isinstance(x, Total | Joint | Moments)


def tally(rows: PyTree, counted: _Mask | None = None) -> PyTree:
    """Return the `Moments` of each array of `rows`. A `Total` stays as it is."""

    def of(x: Any) -> Any:
        if isinstance(x, Joint):
            return Moments.of(x.value, counted, joint=True)
        return x if isinstance(x, Total) else Moments.of(x, counted)

    return jax.tree.map(of, rows, is_leaf=_is_part)


def merged(*parts: PyTree) -> PyTree:
    """Return the sum of several tallies, or several sets of rows end to end."""

    def of(first: Any, *others: Any) -> Any:
        if isinstance(first, Moments):
            return first.merged(of(*others)) if others else first
        join = sum if isinstance(first, Total) else np.concatenate
        return jax.tree.map(lambda *x: join(x), first, *others)

    return jax.tree.map(of, *parts, is_leaf=_is_part)


def mean_and_error(samples: Any, unseen: ArrayLike = 0) -> tuple[Any, Any]:
    """Return the mean over the first axis and its standard error, as `Moments` gives it."""
    moments = Moments.of(samples)
    return moments.mean, moments.error(unseen)
