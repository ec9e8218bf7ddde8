"""Carrying errors, statuses and origins through arithmetic and sums, to first order.

A batch of estimates has a status and an origin for each problem, on its leading axes.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .correlation import Shares, Spread, added, ratio, summed
from .origin import SYSTEMATIC, Origin, mixed
from .settings import Settings
from .status import Status, worse_of_each, worst_along
from .transforms import detached, namespace, on_host

if TYPE_CHECKING:
    from .estimate import Estimate

_Shape = tuple[int, ...]


class Parts(NamedTuple):
    """The fields of an `Estimate`."""

    value: Float[Array, "..."]
    error: Float[Array, "..."]
    status: Status
    settings: Settings
    origin: Origin


def propagated(
    fn: Callable, values: Sequence[Array], estimates: Mapping[int, "Estimate"]
) -> Parts:
    """Return `fn` of the `values`, of which those at some places are `estimates`."""
    fixed, value = detached(values), fn(*values)

    def change(i: int, size: Any) -> Array:
        size, before, after = constant(size, value.shape), fixed[:i], fixed[i + 1 :]
        _, slope = jax.jvp(lambda x: fn(*before, x, *after), [fixed[i]], [size])
        return jnp.where(size == 0, 0, abs(slope))

    first, *others = operands = list(estimates.values())
    batch = _common_batch(value.shape, ((x, _origin(x).batch) for x in operands))
    spreads = (
        Spread(change(i, x.error), change(i, _bias(x)), _shares(x, batch, value.ndim))
        for i, x in estimates.items()
    )
    spread, origin = functools.reduce(added, spreads), _origin(first)
    if others or batch != origin.batch:
        origin = _origin_of(spread.shares, batch)
    each = _common_batch(value.shape, ((x, _status_batch(x)) for x in operands))
    status = functools.reduce(
        worse_of_each, (_status(x, each, value.ndim) for x in operands)
    )
    # A result of two runs has the choices of neither.
    settings = Settings.of({} if others else first.settings)
    has_bias = any("bias" in x.settings for x in operands)
    settings = settings.with_bias(jnp.asarray(spread.bias), has_bias)
    return Parts(value, jnp.asarray(spread.error), status, settings, origin)


def total(x: "Estimate", axes: _Shape) -> Parts:
    """Return the sum of an estimate's entries over these `axes`."""
    batch = _origin(x).batch
    across = tuple(i for i in axes if i < len(batch))
    within = tuple(i for i in axes if i >= len(batch))

    def in_rows(y: Any) -> Any:
        left = [size for i, size in enumerate(y.shape) if i not in axes]
        y = namespace(y).moveaxis(y, across, tuple(range(len(across))))
        return y.reshape(math.prod(y.shape[: len(across)]), *left)

    # The entries of one problem come from one run, so their errors add up in full.
    error, bias = (y.sum(within, keepdims=True) for y in _sizes(x))
    spread = summed(jax.tree.map(in_rows, Spread(error, bias, _shares(x, batch, x.ndim))))
    origin = _origin_of(spread.shares, [n for i, n in enumerate(batch) if i not in across])
    status = worst_along(x.status, tuple(i for i in axes if i < len(_status_batch(x))))
    settings = Settings.of({} if _status_batch(x) else x.settings)
    settings = settings.with_bias(jnp.asarray(spread.bias), "bias" in x.settings)
    value = jnp.asarray(x.value, float).sum(axes)
    return Parts(value, jnp.asarray(spread.error), status, settings, origin)


def origin_of_all(x: "Estimate") -> Origin:
    """Return the origin of an error that is inherited from any entries of an estimate."""
    error, bias = _sizes(x)
    own = total(x, tuple(range(x.ndim))).origin if _origin(x).batch else _origin(x)
    return mixed(1.0, (own, 1.0), (SYSTEMATIC, ratio(bias, error).max()))


def constant(x: Any, shape: _Shape) -> Float[Array, "..."]:
    """Return `x` as floats of this `shape`, with no derivative."""
    return jnp.broadcast_to(jnp.asarray(detached(x), float), shape)


def _bias(x: "Estimate") -> Any:
    return x.settings.get("bias", 0)


def _sizes(x: "Estimate") -> list[Any]:
    return on_host([constant(y, x.shape) for y in (x.error, _bias(x))])


def _origin(x: "Estimate") -> Origin:
    return x._origin.if_it_suits(x.shape)


def _status_batch(x: "Estimate") -> _Shape:
    return np.shape(*jax.tree.leaves(x.status))


def _common_batch(shape: _Shape, operands: Iterable[tuple["Estimate", _Shape]]) -> _Shape:
    """Return the leading axes of a result that cover the batch of each operand."""
    depths = [len(shape) - x.ndim + len(batch) for x, batch in operands if batch]
    return shape[: max(depths, default=0)]


def _shares(x: "Estimate", batch: _Shape, ndim: int) -> Shares:
    shares, axes = _origin(x).shares(x.ndim), batch + (1,) * (ndim - len(batch))
    return shares.map(lambda y: namespace(y).broadcast_to(y, (*axes, y.shape[-1])))


def _status(x: "Estimate", batch: _Shape, ndim: int) -> Status:
    if not (own := _status_batch(x)):
        return x.status
    axes = own + (1,) * (len(batch) - (ndim - x.ndim) - len(own))
    return jax.tree.map(lambda y: jnp.broadcast_to(y.reshape(axes), batch), x.status)


def _origin_of(shares: Shares, batch: Sequence[int]) -> Origin:
    return Origin.of(shares.map(lambda y: y.reshape(*batch, y.shape[-1])))
