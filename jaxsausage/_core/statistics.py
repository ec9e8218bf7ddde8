"""Means of independent samples and their standard errors, from rows or from running sums.

A kernel returns a row for each sample. `tally` reduces the rows to sums of a fixed size,
and `merged` adds two tallies, so that a loop under `jit` can draw any number of samples.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer, PyTree

from .transforms import namespace

_Mask = Bool[Array, " rows"]

FOLDS = 4
_FAINT = 1e-4  # A control that varies less than this may hold nothing but rounding.


class Total(NamedTuple):
    """An output that the kernel has summed over its rows, leaving out any padding."""

    value: PyTree


class Joint(NamedTuple):
    """Rows of vectors, whose tally keeps their covariance within each of `FOLDS` sets."""

    value: Float[Array, "rows entries"]
    fold: Integer[Array, " rows"]  # The set that each belongs to, modulo `FOLDS`.


class Moments(NamedTuple):
    """The running sums of Chan, Golub and LeVeque (1979), in float64 on the host."""

    count: Any
    mean: Any
    # The sum of the squared deviations, or of their outer products. It is in units of the
    # `largest` sample, so that it neither overflows nor underflows.
    squares: Any
    largest: Any

    @classmethod
    def of(cls, rows: Any, counted: Any = None, joint: bool = False) -> Self:
        """Return the moments of the `counted` rows, or of each column of such flags."""
        xp = namespace(rows, counted)
        x = xp.asarray(rows, float)
        weights = xp.ones(len(x), x.dtype) if counted is None else counted.astype(x.dtype)
        count = weights.sum(0)[..., None] if joint else weights.sum()
        weights = weights.reshape(*weights.shape, *[1] * (x.ndim - weights.ndim))
        # The first row, which is never padding, stands in for those that do not count.
        x = x if counted is None else xp.where(weights > 0, x, x[:1])
        mean, largest = x[0] + (x - x[:1]).sum(0) / xp.maximum(count, 1), abs(x).max(0)
        y = weights * (x - mean[None]) / _unit(largest)[None]
        squares = (
            product(y.transpose(1, 2, 0), y.swapaxes(0, 1)) if joint else (y * y).sum(0)
        )
        return cls(count, mean, squares, largest)

    def merged(self, other: Self) -> Self:
        xp, joint = namespace(self, other), self.squares.ndim > self.mean.ndim
        count, largest = self.count + other.count, xp.maximum(self.largest, other.largest)
        change, unit = other.mean - self.mean, _unit(largest)
        share = other.count / xp.maximum(count, 1)
        squares = sum(x.squares * _square(x.largest / unit, joint) for x in (self, other))
        squares += _square(xp.sqrt(self.count * share) * change / unit, joint)
        return type(self)(count, self.mean + share * change, squares, largest)

    def controlled(self, controls: int, served: Bool[np.ndarray, " entries"]) -> Self:
        """Return the moments of `Joint` rows without their last entries, the `controls`.

        What those explain is taken from the entries that are `served`. They must have the
        mean zero, and be about 1 in size at most. Each fold's weights are fitted on the
        other folds. So the mean has no bias, and its error counts that of the weights.
        """
        xp, kept = namespace(self), len(served)
        unit = xp.maximum(self.largest.max(0, keepdims=True), _FAINT)
        squares = self.squares * _square(self.largest / unit, True)
        others = (squares.sum(0)[None] - squares)[:, kept:]
        rows = xp.maximum(self.count.sum() - self.count - (FOLDS - 1), 1)[..., None]
        # A ridge keeps few rows from being overfitted, and rounding from being fitted.
        ridge = others[..., kept:] * (2 * (controls / rows) ** 2 + 1e-4)
        ridge += rows * (_FAINT / unit[:, None, kept:]) ** 2
        normal = others[..., kept:] + ridge * xp.eye(controls)[None]
        fitted = xp.linalg.solve(normal, others[..., :kept])
        fitted = xp.where((rows > controls) & served[None, None], fitted, 0)
        weights = xp.concatenate([xp.tile(xp.eye(kept), (FOLDS, 1, 1)), -fitted], 1)
        mean = product((self.mean / unit)[:, None], weights)[:, 0] * unit[:, :kept]
        squares = product(product(weights.swapaxes(1, 2), squares), weights)
        return type(self)(self.count, mean, squares, xp.tile(unit[:, :kept], (FOLDS, 1)))

    def pooled(self) -> Self:
        """Return the moments of `Joint` rows over all their folds."""
        xp, count, unit = namespace(self), self.count.sum(), self.largest.max(0)
        mean, units = (self.count * self.mean).sum(0) / count, _unit(unit)[None]
        within = self.squares * _square(self.largest / units, True)
        between = _square(xp.sqrt(self.count) * (self.mean - mean[None]) / units, True)
        return type(self)(count, mean, (within + between).sum(0), unit)

    def error(self, unseen: ArrayLike = 0) -> Any:
        """Return the standard error, as if one more sample lay `unseen` from the mean.

        So it is `unseen`/n, and not zero, when all n samples are alike.
        """
        xp = namespace(self, unseen)
        return self._over_count(xp.hypot(xp.sqrt(self.squares) * self.largest, unseen))

    def error_along(self, slopes: Float[ArrayLike, " entries"]) -> Any:
        """Return the standard error of `slopes` · mean, for `pooled` rows."""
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


def product(x: Any, y: Any) -> Any:
    """Return `x @ y` with all its digits, which an accelerator would otherwise drop."""
    with jax.default_matmul_precision("highest"):
        return x @ y


def _is_part(x: object) -> bool:
    return isinstance(x, Total | Joint | Moments)


def tally(rows: PyTree, counted: _Mask | None = None) -> PyTree:
    """Return the `Moments` of each array of `rows`. A `Total` stays as it is."""

    def of(x: Any) -> Any:
        if isinstance(x, Joint):
            folds = (x.fold % FOLDS)[:, None] == np.arange(FOLDS, dtype=x.fold.dtype)[None]
            folds = folds if counted is None else folds & counted[:, None]
            return Moments.of(x.value[:, None], folds, joint=True)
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


def weighted_errors(weights: Any, errors: Any, biases: Any) -> tuple[Any, Any]:
    """Return the error and the bias of a weighted sum of runs, along the first axis.

    The runs' noises are independent. Their biases may be alike, and so add up in full.
    """
    xp, errors, biases = (
        namespace(weights, errors),
        abs(weights) * errors,
        abs(weights) * biases,
    )
    unit = _unit(errors.max(0))  # The squares might underflow.
    noise = xp.maximum((errors / unit[None]) ** 2 - (biases / unit[None]) ** 2, 0).sum(0)
    return xp.hypot(unit * xp.sqrt(noise), biases.sum(0)), biases.sum(0)


def mean_and_error(samples: Any, unseen: ArrayLike = 0) -> tuple[Any, Any]:
    """Return the mean over the first axis and its standard error, as `Moments` gives it."""
    moments = Moments.of(samples)
    return moments.mean, moments.error(unseen)
