"""Where an estimate's error came from, in a form that passes through `jit` and stacks."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .correlation import EMPTY, Shares, by_problem, ratio
from .transforms import detached, has_tracers, namespace, on_host

_SLOTS = 16  # A pytree has room for so many keys, or ranges of keys.
_TRACED_SLOTS = 256  # Traced slots cannot be seen to be empty, so they would pile up.
_ODD = np.uint32(0x9E3779B9)
# These describe each field of `Shares`.
_WIDTHS = _SLOTS, _SLOTS, _SLOTS, 1, 1
_TYPES = np.uint32, np.uint32, np.float32, np.float32, np.float32


@jax.tree_util.register_pytree_node_class
class Origin:
    """The `Shares` of an estimate's error: one set, or one for each problem of a batch.

    Its leaves are scalars, as a status is, so that any map over a batch of estimates suits
    them. They hold bits, which no derivative or cast of floats touches. Their number is
    fixed, and keys beyond it are joined into ranges. That loosens the bound, so the full
    shares are kept too until JAX rebuilds the pytree.
    """

    def __init__(self, leaves: Sequence[Any], shares: Shares | None = None):
        self._leaves, self._shares = tuple(leaves), shares

    def tree_flatten(self) -> tuple[tuple, None]:
        return self._leaves, None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        return cls(leaves)

    @classmethod
    def of(cls, shares: Shares) -> Self:
        shares = shares.within(_TRACED_SLOTS) if has_tracers(shares) else shares
        few, leaves = shares.within(_SLOTS), []
        for x, slots in zip(few, _WIDTHS, strict=True):
            blank = np.full(x.shape[:-1], EMPTY if x.dtype == np.uint32 else 0, np.uint32)
            bits = namespace(x).moveaxis(x.view(np.uint32), -1, 0)
            leaves += [*bits, *[blank] * (slots - len(bits))]
        return cls([x if has_tracers(x) else np.asarray(x) for x in leaves], shares)

    @classmethod
    def of_key(cls, key: PRNGKeyArray) -> Self:
        """Return the origin of a Monte Carlo error."""
        words = on_host(jax.random.key_data(key))
        # Consecutive seeds get consecutive labels, so that a range of them has no others.
        label = namespace(words).minimum(words[:1] * _ODD + words[1:], EMPTY - 1)
        return cls.of(_shares(keyed=1)._replace(low=label, high=label))

    @property
    def batch(self) -> tuple[int, ...]:
        return np.shape(self._leaves[0])

    def if_it_suits(self, shape: tuple[int, ...]) -> "Origin":
        """Return this, unless a map such as a mean has parted it from its estimate."""
        has_labels = jnp.result_type(self._leaves[0]) == np.uint32
        return self if has_labels and shape[: len(self.batch)] == self.batch else UNKNOWN

    def shares(self, ndim: int = 0) -> Shares:
        """Return the shares, with axes of length one to make up `ndim` batch axes."""
        if (shares := self._shares) is None:
            shares = by_problem(_stacked, self._leaves, bool(self.batch))
        axes = self.batch + (1,) * (ndim - len(self.batch))
        return shares.map(lambda x: x.reshape(*axes, x.shape[-1]))

    def picked(self, index: Any, shape: tuple[int, ...]) -> "Origin":
        """Return the origin of `estimate[index]`, for an estimate of this `shape`."""
        if not self.batch:
            return self
        parts = index if isinstance(index, tuple) else (index,)
        # An index of the first axis alone leaves the entries of a problem with one origin.
        is_first = len(parts) == 1 and parts[0] is not ... and np.ndim(parts[0]) <= 1
        axes, xp = self.batch if is_first else shape, namespace(self, index)
        index = on_host(parts) + (slice(None),) * any(x is ... for x in parts)
        shares = self.shares(len(axes))
        return Origin.of(
            shares.map(lambda x: xp.broadcast_to(x, (*axes, x.shape[-1]))[index])
        )

    def to_dict(self) -> dict[str, list]:
        return {name: x.tolist() for name, x in self.shares().tidied()._asdict().items()}

    @classmethod
    def from_dict(cls, lists: Mapping[str, list]) -> Self:
        pairs = zip(Shares._fields, _TYPES, strict=True)
        return cls.of(Shares(*(np.array(lists[name], kind) for name, kind in pairs)))


def _stacked(leaves: Sequence[Any]) -> Shares:
    xp, ends = namespace(leaves), np.cumsum([0, *_WIDTHS])
    groups = zip(ends, ends[1:], _TYPES, strict=False)
    return Shares(*(xp.stack(leaves[i:j], -1).view(kind) for i, j, kind in groups))


def _shares(keyed: float = 0, systematic: float = 0, unknown: float = 0) -> Shares:
    numbers = EMPTY, EMPTY, keyed, systematic, unknown
    return Shares(*(np.array([x], kind) for x, kind in zip(numbers, _TYPES, strict=True)))


UNKNOWN = Origin.of(_shares(unknown=1))  # It may be correlated with anything.
SYSTEMATIC = Origin.of(_shares(systematic=1))  # That of truncation and of rounding.


def mixed(error: Any, *parts: tuple[Origin, Any]) -> Origin:
    """Return the origin of one `error`, from the origins and the sizes of its parts."""
    sizes = [(origin.shares(), detached(size)) for origin, size in parts]
    return Origin.of(by_problem(_mixed, (detached(error), sizes), False).tidied())


def _mixed(arrays: tuple[Any, list[tuple[Shares, Any]]]) -> Shares:
    error, parts = arrays
    return functools.reduce(Shares.plus, (x.times(ratio(y, error)) for x, y in parts))
