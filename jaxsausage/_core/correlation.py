"""A bound on the correlation of two errors, from the shares that each owes to each key.

An error is a vector, whose length is the error bar. The noises of different keys are at
right angles to each other and to every systematic error. Nothing more is assumed: parts
that may have a common source are taken to be parallel.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .control import at_once
from .transforms import has_tracers, namespace

EMPTY = np.uint32(2**32 - 1)  # The label of a slot that holds no key. It sorts last.
_SUMMED_SLOTS = 2048  # A sum compares every pair of slots, so it keeps no more than these.

_T = TypeVar("_T")
_Labels = UInt32[Array | np.ndarray, "*batch slots"]
_Slots = Float[Array | np.ndarray, "*batch slots"]
_Errors = Float[Array | np.ndarray, "*shape"]


class Shares(NamedTuple):
    """Upper bounds on the parts of an error, each as a share of the whole.

    A slot holds noise from the keys whose labels run from `low` to `high`. The last two
    fields have one slot, so that all fields broadcast alike.
    """

    low: _Labels
    high: _Labels
    keyed: _Slots
    systematic: _Slots
    unknown: _Slots

    def map(self, fn: Callable[[Any], Any]) -> Self:
        return type(self)(*map(fn, self))

    def times(self, weight: _Errors) -> "Shares":
        """Return these shares, weighted. Entries that have one set take the greatest."""
        xp = namespace(self, weight)
        axes = tuple(i for i, size in enumerate(self.low.shape[:-1]) if size == 1)
        most = xp.asarray(weight).max(axes, keepdims=True, initial=0).astype(np.float32)
        keyed, *others = (most[..., None] * x for x in self[2:])
        low, high = (xp.where(keyed > 0, x, EMPTY) for x in self[:2])
        return Shares(low, high, keyed, *others)

    def plus(self, other: "Shares") -> "Shares":
        xp, pairs = namespace(self, other), list(zip(self, other, strict=True))
        slots = (xp.concatenate(pair, -1) for pair in pairs[:3])
        return Shares(*slots, *(xp.minimum(x + y, 1) for x, y in pairs[3:]))

    def tidied(self) -> "Shares":
        """Return these shares with no empty or overlapping slots, if they are concrete."""
        if has_tracers(self):
            return self
        merged = _merged(self)
        used = (merged.low < EMPTY).sum(-1).max(initial=1)
        return merged.map(lambda x: x[..., :used])

    def within(self, slots: int) -> "Shares":
        """Return these shares in at most so many `slots`, by joining the nearest ones."""
        if (count := self.low.shape[-1]) <= slots:
            return self
        extra = 2 ** (count - 1).bit_length() - count  # So that few widths are traced.
        low, high, keyed = (_padded(x, -1, extra) for x in self[:3])
        padded = self._replace(low=low, high=high, keyed=keyed)
        return by_problem(_folded, padded, self.low.ndim > 1, slots)


class Spread(NamedTuple):
    """Errors, their allowances for bias and their shares, which have as many batch axes."""

    error: _Errors
    bias: _Errors
    shares: Shares


def added(first: Spread, second: Spread) -> Spread:
    """Return the spread of a sum or a difference, for the worst correlation that may be."""
    is_batch = first.error.ndim > 0 and len(first.error) == len(first.shares.low)
    with np.errstate(invalid="ignore"):  # A failed result has errors of NaN.
        error, bias, shares = by_problem(_added, (first, second), is_batch)
    return Spread(error, bias, shares.tidied())


def _added(pair: tuple[Spread, Spread]) -> Spread:
    first, second = pair
    (x, _, p), (y, _, q), xp = first, second, namespace(first, second)

    def systematic(of: Spread) -> _Errors:
        return ratio(of.bias, of.error) + of.shares.systematic[..., 0].astype(x.dtype)

    rows, columns = p.map(lambda z: z[..., None]), q.map(lambda z: z[..., None, :])
    meet = (rows.low <= columns.high) & (columns.low <= rows.high)
    common = xp.where(meet, rows.keyed * columns.keyed, 0).sum((-2, -1))
    correlation = (common + (p.unknown + q.unknown)[..., 0]).astype(x.dtype)
    correlation = correlation + systematic(first) * systematic(second)
    # The roots are taken apart, since the square of an error in SI units may underflow.
    cross = xp.sqrt(2 * correlation * x) * xp.sqrt(y)
    error = xp.minimum(xp.hypot(xp.hypot(x, y), cross), x + y)
    shares = p.times(ratio(x, error)).plus(q.times(ratio(y, error)))
    return Spread(error, first.bias + second.bias, shares)


def summed(terms: Spread) -> Spread:
    """Return the spread of the sum over the first axis, by adding the terms in pairs."""

    def part(index: int | slice) -> Spread:
        return jax.tree.map(lambda x: x[index], terms)

    terms = terms._replace(shares=terms.shares.tidied())
    while (count := len(terms.error)) != 1:
        terms = terms._replace(shares=terms.shares.within(_SUMMED_SLOTS))
        # A term with no error evens the count.
        pad = functools.partial(_padded, axis=0, count=count % 2 if count else 2)
        terms = jax.tree.map(pad, terms)
        terms = added(part(slice(0, None, 2)), part(slice(1, None, 2)))
    return part(0)


def by_problem(fn: Callable[..., _T], arrays: PyTree, is_batch: bool, *options: Any) -> _T:
    """Return `fn(arrays, *options)`, in NumPy or with each device on its own problems."""
    if not has_tracers(arrays):
        return fn(jax.device_get(arrays), *options)

    def run(own: PyTree) -> _T:
        return at_once(fn)(own, *options)

    if not is_batch:
        return run(arrays)
    shardings = [jax.typeof(x).sharding for x in jax.tree.leaves(arrays)]
    if not (spread := [x for x in shardings if x.spec and x.spec[0] is not None]):
        return jax.vmap(run)(arrays)
    # `vmap` needs its arguments to be sharded alike, and those that were broadcast are not.
    with jax.sharding.use_abstract_mesh(spread[0].mesh):
        return jax.vmap(run)(jax.sharding.reshard(arrays, jax.P(spread[0].spec[0])))


def ratio(part: Any, whole: Any) -> Any:
    """Return `part / whole`, or zero if the whole is zero or is not finite."""
    xp = namespace(part, whole)
    is_sound = (whole > 0) & (whole < np.inf)
    return xp.where(is_sound, part, 0) / xp.where(is_sound, whole, 1)


def _padded(x: Any, axis: int, count: int) -> Any:
    widths = [(0, count * (i == axis % x.ndim)) for i in range(x.ndim)]
    return namespace(x).pad(x, widths, constant_values=EMPTY if x.dtype == np.uint32 else 0)


def _merged(shares: Shares) -> Shares:
    """Return the slots in order, with those that overlap joined."""
    xp = namespace(shares)
    order = xp.argsort(shares.low, axis=-1)
    low, keyed = (xp.take_along_axis(x, order, -1) for x in (shares.low, shares.keyed))
    high = xp.sort(shares.high, axis=-1)
    merged = _joined(Shares(low, high, keyed, *shares[3:]), low[..., 1:] > high[..., :-1])
    return merged._replace(keyed=xp.minimum(merged.keyed, 1))


def _folded(shares: Shares, slots: int) -> Shares:
    xp, shares = namespace(shares), _merged(shares)
    is_empty = shares.low[..., 1:] == EMPTY
    gaps = xp.where(is_empty, 0, shares.low[..., 1:] - shares.high[..., :-1])
    is_wide = xp.argsort(xp.argsort(~gaps, axis=-1, stable=True), axis=-1) < slots - 1
    # These slots have no key in common, so their squares add up.
    joined = _joined(shares._replace(keyed=shares.keyed**2), is_wide | is_empty)
    return joined._replace(keyed=xp.sqrt(joined.keyed)).map(lambda x: x[..., :slots])


def _joined(shares: Shares, cuts: Bool[Array | np.ndarray, "*batch gaps"]) -> Shares:
    """Return ordered slots, added to their neighbours except where there is a cut."""
    xp, shape = namespace(shares, cuts), shares.low.shape
    end, size = np.ones((*shape[:-1], 1), bool), math.prod(shape)
    is_first, is_last = (xp.concatenate(x, -1) for x in ([end, cuts], [cuts, end]))
    low = xp.sort(xp.where(is_first, shares.low, EMPTY), axis=-1)
    high = xp.sort(xp.where(is_last, shares.high, EMPTY), axis=-1)
    starts = shape[-1] * xp.arange(end.size).reshape(end.shape)
    places = (starts + xp.cumsum(is_first, -1, starts.dtype) - 1).ravel()
    length = {"minlength" if xp is np else "length": size}
    keyed = xp.bincount(places, shares.keyed.ravel(), **length).astype(np.float32)
    return Shares(low, high, keyed.reshape(shape), *shares[3:])
