"""The choices behind a result.

Their numbers are leaves, so that `jit` may find them, and so that results which differ in
them can be stacked. Names and strings belong to the tree's structure.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .transforms import detached, has_tracers, is_abstract

# For each setting that `plain` writes as text, a function that reads it from them all.
READERS: dict[str, Callable[[Mapping[str, Any]], Any]] = {}


class Derived(eqx.Module):
    """A setting that is `read(*numbers, *fixed)`, or is absent where that gives `None`.

    It lets a function's results share one structure, whichever settings they have.
    """

    read: Callable[..., Any] = eqx.field(static=True)
    numbers: tuple[PyTree, ...]
    fixed: tuple = eqx.field(static=True, default=())


@jax.tree_util.register_pytree_node_class
class Settings(Mapping[str, Any]):
    """The choices behind a result, and its `"bias"`.

    The bias is a result and no choice. Iteration leaves it out, so that `**settings` can
    be passed as arguments.
    """

    def __init__(self, layout: tuple, has_bias: bool, bias: Any, found: Any, numbers: list):
        # Bit i of `found` is set if setting i was traced, and so may vary over a batch.
        self._layout, self._has_bias = layout, has_bias
        self._bias, self._found, self._numbers = bias, found, numbers

    @classmethod
    def of(cls, items: Mapping[str, Any]) -> Self:
        if isinstance(items, cls):
            return items
        layout, numbers = [], []
        for name, value in sorted(items.items()):
            own, rest = eqx.partition(value, _is_number)
            layout.append(_entry(name, rest))
            numbers.append(own)
        found = sum(has_tracers(x) << i for i, x in enumerate(numbers))
        return cls(tuple(layout), False, None, found, numbers)

    def with_bias(self, bias: Any, is_measured: bool) -> Self:
        return type(self)(self._layout, is_measured, bias, self._found, self._numbers)

    def __reduce__(self) -> tuple:
        # The structure of an Equinox module does not survive pickling, but the module does.
        rests = {name: structure.unflatten(xs) for name, xs, structure in self._layout}
        return _unpickled, (rests, self._has_bias, self._bias, self._found, self._numbers)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        found, numbers = jax.tree.map(_as_leaf, (self._found, self._numbers))
        return (self._bias, found, numbers), (self._layout, self._has_bias)

    @classmethod
    def tree_unflatten(cls, structure: tuple, leaves: tuple) -> Self:
        return cls(*structure, *leaves)

    def __getitem__(self, name: str) -> Any:
        if name == "bias" and self._has_bias:
            return self._bias
        i = {entry[0]: i for i, entry in enumerate(self._layout)}[name]
        _, leaves, structure = self._layout[i]
        varies = is_abstract(self._found) or np.any(np.asarray(self._found, int) >> i & 1)
        numbers = jax.tree.map(lambda x: _read(x, bool(varies)), self._numbers[i])
        value = eqx.combine(numbers, structure.unflatten(leaves))
        if not isinstance(value, Derived):
            return value
        if (value := value.read(*value.numbers, *value.fixed)) is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name, *_ in self._layout if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return repr({name: self[name] for name in (*self, "bias") if name in self})


def _entry(name: str, rest: PyTree) -> tuple:
    leaves, structure = jax.tree.flatten(rest)
    return name, tuple(leaves), structure


def _unpickled(rests: dict[str, PyTree], *others: Any) -> Settings:
    return Settings(tuple(_entry(*item) for item in rests.items()), *others)


class _Scalar:
    """A number that `eqx.filter_jit` holds static, but that a map may take for an array."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("aval", "dtype"):  # JAX must see a plain one.
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]


class _Float(float, _Scalar):
    pass


class _Integer(int, _Scalar):
    pass


def _as_leaf(x: Any) -> Any:
    if (
        type(x) is int and x < 2**31
    ):  # A count of steps may be too large for JAX's integers.
        return _Integer(x)
    return _Float(x) if type(x) in (int, float) else x


def _is_number(x: object) -> bool:
    return isinstance(x, int | float) or has_tracers(x)


def _read(x: Any, varies: bool) -> Any:
    """Return a Python number, unless it is traced or `varies` over a batch."""
    return x if is_abstract(x) or varies and np.ndim(x) else first_number(x)


def first_number(x: Any) -> Any:
    """Return the first entry as a Python number, so that 0.01 comes back from float32."""
    first = np.asarray(detached(x)).flat[0]
    return float(str(first)) if first.dtype.kind == "f" else first.item()


def plain(x: Any) -> Any:
    """Return numbers or settings in the types that JSON takes, and the rest as text."""
    if isinstance(x, Mapping):
        return {name: plain(x[name]) for name in (*x, "bias") if name in x}
    if isinstance(x, tuple | list):
        return list(map(plain, x))
    if isinstance(x, np.generic) or eqx.is_array(x):
        return np.asarray(detached(x)).tolist()
    return x if x is None or isinstance(x, str | int | float) else repr(x)


def restored(items: Mapping[str, Any]) -> Settings:
    """Return the settings that `plain` wrote, without their bias."""

    def with_tuples(x: Any) -> Any:
        return tuple(map(with_tuples, x)) if isinstance(x, list) else x

    own = {name: with_tuples(x) for name, x in items.items() if name != "bias"}
    return Settings.of(own | {x: read(own) for x, read in READERS.items() if x in own})
