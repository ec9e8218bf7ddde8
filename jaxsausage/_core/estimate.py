"""The result of every computation: a value, its error, and how it was obtained.

Their numbers are leaves, so that `jit` may find them, and so that results which differ in
them can be stacked. Names and strings belong to the tree's structure.
"""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .printing import plus_minus
from .status import Status, name_of, raise_or_nan, worse_of_each
from .transforms import detached, has_tracers, is_abstract, undefined

# NumPy's functions that carry an error. The others see the value alone.
_SMOOTH = {
    *("add", "subtract", "multiply", "divide", "power", "negative", "positive"),
    *("absolute", "reciprocal", "square", "sqrt", "cbrt", "hypot", "exp", "expm1"),
    *("log", "log1p", "log2", "log10", "sin", "cos", "tan", "tanh"),
}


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
            leaves, structure = jax.tree.flatten(rest)
            layout.append((name, tuple(leaves), structure))
            numbers.append(own)
        found = sum(has_tracers(x) << i for i, x in enumerate(numbers))
        return cls(tuple(layout), False, None, found, numbers)

    def with_bias(self, bias: Any, is_measured: bool) -> Self:
        new = copy.copy(self)
        new._bias, new._has_bias = bias, is_measured
        return new

    def tree_flatten(self) -> tuple[tuple, tuple]:
        # A count of steps may be too large for JAX's integers.
        numbers = jax.tree.map(
            lambda x: float(x) if isinstance(x, int) and x >= 2**31 else x, self._numbers
        )
        return (self._bias, self._found, numbers), (self._layout, self._has_bias)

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


def _is_number(x: object) -> bool:
    return isinstance(x, int | float) or has_tracers(x)


def _read(x: Any, varies: bool) -> Any:
    """Return a Python number, unless it is traced or `varies` over a batch."""
    return x if is_abstract(x) or varies and np.ndim(x) else first_number(x)


def first_number(x: Any) -> Any:
    """Return the first entry as a Python number, so that 0.01 comes back from float32."""
    first = np.asarray(detached(x)).flat[0]
    return float(str(first)) if first.dtype.kind == "f" else first.item()


def whole(count: Any) -> Any:
    """Return a count as a Python integer, or as a traced one."""
    return count.astype(np.int32) if has_tracers(count) else int(count)


def real(x: Any) -> Any:
    """Return a number as a Python float, or as a traced one."""
    return x.astype(float) if has_tracers(x) else float(x)


def stored_real(x: Any) -> Any:
    """Return `real(x)` with the digits that it would keep through `jit` or a stack."""
    return x if has_tracers(x) else first_number(np.asarray(x, jnp.result_type(float)))


def count_if_any(count: Any) -> Any:
    """Return a count as an integer, or `None` for zero. Its leaf is a float, for size."""
    if not isinstance(count, float) or not np.isfinite(count):
        return count
    return int(count) or None


def _arithmetic(fn: Callable, reflected: bool = False) -> Callable[..., "Estimate"]:
    def method(*operands: Any) -> "Estimate":
        if not all(map(_is_numeric, operands)):
            return NotImplemented
        return _propagate(fn, *(operands[::-1] if reflected else operands))

    return method


def _comparison(fn: Callable) -> Callable[["Estimate", Any], Any]:
    def method(self: "Estimate", other: Any) -> Any:
        if not _is_numeric(other):
            return NotImplemented
        result = fn(*_broadcast(self, other))
        return result if result.ndim or is_abstract(result) else bool(result)

    return method


class Estimate(eqx.Module):
    """A computed quantity with its error. It prints like `1.250 ± 0.003`.

    It behaves as a number, or as an array of them. It can be formatted, indexed, compared,
    converted by NumPy, and passed wherever this package takes a number. Arithmetic carries
    the error to first order, and takes any two estimates to be independent.

    Attributes:
        value: The quantity.
        error: One standard error for a Monte Carlo result, and otherwise an estimate of
            the truncation error. It has the shape of `value`. Its derivative is NaN.
        status: `Status.successful`, or what went wrong.
        settings: The choices that produced the value, by name. Results of one function
            can be stacked, and then show those of the first. What was chosen under `vmap`
            has an entry for each problem. `settings["bias"]`, where there is one, is the
            allowance for bias that `error` includes in quadrature.
    """

    value: Float[Array, "..."]
    error: Float[Array, "..."]
    status: Status
    settings: Mapping[str, Any] = eqx.field(converter=Settings.of)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def to_dict(self) -> dict[str, Any]:
        """Return the value, error, status and settings in the types that JSON takes."""
        return _plain({x.name: getattr(self, x.name) for x in dataclasses.fields(self)})

    def __getitem__(self, index: Any) -> "Estimate":
        if not is_abstract(index):  # JAX would clamp an index that is out of range.
            np.broadcast_to(False, self.shape)[index]
            index = np.asarray(index) if isinstance(index, list) else index

        def picked(leaf: ArrayLike) -> Any:
            # Only a batch of estimates has a status for each entry.
            if not (axes := np.shape(leaf)):
                return leaf
            leaf = jnp.reshape(leaf, axes + (1,) * (self.ndim - len(axes)))
            return jnp.broadcast_to(leaf, self.shape)[index]

        return jax.tree.map(picked, self)

    def __len__(self) -> int:
        return len(np.broadcast_to(False, self.shape))

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True  # As any result is, whatever its length.

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(self.value)

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any):
        if any(isinstance(x, Estimate) for x in options.get("out", ())):
            return NotImplemented
        if method == "__call__" and ufunc.__name__ in _SMOOTH and not options:
            return _arithmetic(getattr(jnp, ufunc.__name__))(*inputs)
        values = (np.asarray(x) if isinstance(x, Estimate) else x for x in inputs)
        return getattr(ufunc, method)(*values, **options)

    __add__, __radd__ = _arithmetic(jnp.add), _arithmetic(jnp.add, True)
    __sub__, __rsub__ = _arithmetic(jnp.subtract), _arithmetic(jnp.subtract, True)
    __mul__, __rmul__ = _arithmetic(jnp.multiply), _arithmetic(jnp.multiply, True)
    __truediv__, __rtruediv__ = _arithmetic(jnp.divide), _arithmetic(jnp.divide, True)
    __pow__, __rpow__ = _arithmetic(jnp.power), _arithmetic(jnp.power, True)
    __neg__, __pos__ = _arithmetic(jnp.negative), _arithmetic(jnp.positive)
    __abs__ = _arithmetic(jnp.abs)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __hash__ = eqx.Module.__hash__

    def __eq__(self, other: Any) -> Any:
        """Return whether all fields are equal, or whether the value equals a number."""
        if isinstance(other, Estimate):
            return eqx.tree_equal(self, other)
        return _comparison(operator.eq)(self, other)

    def __ne__(self, other: Any) -> Any:
        if isinstance(other, Estimate):
            return not self == other
        return _comparison(operator.ne)(self, other)

    def __format__(self, specification: str) -> str:
        if is_abstract(self):
            return f"Estimate(traced, shape {self.shape})"
        value, error = (np.asarray(detached(x)) for x in (self.value, self.error))
        pairs = np.vectorize(plus_minus, otypes=[object])(value, error, specification)
        text = np.array2string(pairs, separator=", ", formatter={"all": str})
        for name in ("short_of_rtol", "biased", "unresolved"):
            if np.any(self.status == getattr(Status, name)):
                return f"{text} ({name.replace('_', ' ')})"
        return text

    def __repr__(self) -> str:
        return format(self)


def values_of(numbers: PyTree) -> PyTree:
    """Return `numbers` with each `Estimate` replaced by its value."""

    def is_estimate(x: Any) -> bool:
        return isinstance(x, Estimate)

    return jax.tree.map(
        lambda x: x.value if is_estimate(x) else x, numbers, is_leaf=is_estimate
    )


def _is_numeric(x: Any) -> bool:
    return isinstance(x, Estimate | list | tuple) or eqx.is_array_like(x)


def _as_floats(x: Any, shape: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(jnp.asarray(detached(x), float), shape)


def _broadcast(*operands: Any) -> list[Array]:
    return list(jnp.broadcast_arrays(*(jnp.asarray(values_of(x), float) for x in operands)))


def _propagate(fn: Callable, *operands: Any) -> Estimate:
    """Return `fn` of the `operands`, where `fn` acts on each entry alone."""
    if any(
        isinstance(y, Estimate) for x in operands if type(x) in (list, tuple) for y in x
    ):
        raise TypeError("A list of estimates is no array. Combine them one at a time.")
    values = _broadcast(*operands)
    fixed, value = detached(values), fn(*values)
    estimates = {i: x for i, x in enumerate(operands) if isinstance(x, Estimate)}

    def spread(size_of: Callable[[Estimate], Any]) -> Array:
        def change(i: int) -> Array:
            size = _as_floats(size_of(estimates[i]), value.shape)
            before, after = fixed[:i], fixed[i + 1 :]
            _, slope = jax.jvp(lambda x: fn(*before, x, *after), [fixed[i]], [size])
            return jnp.where(size == 0, 0, abs(slope))

        return functools.reduce(jnp.hypot, map(change, estimates))

    error, bias = spread(lambda x: x.error), spread(lambda x: x.settings.get("bias", 0))
    first, *others = estimates.values()
    # A result of two runs has the choices of neither.
    settings = Settings.of({} if others else first.settings)
    settings = settings.with_bias(bias, any("bias" in x.settings for x in (first, *others)))
    status = functools.reduce(worse_of_each, (x.status for x in estimates.values()))
    return Estimate(value, _error_of(value, error), status, settings)


def _plain(x: Any) -> Any:
    if isinstance(x, Status):
        return name_of(x)
    if isinstance(x, Mapping):
        return {name: _plain(x[name]) for name in (*x, "bias") if name in x}
    if isinstance(x, tuple | list):
        return list(map(_plain, x))
    if isinstance(x, np.generic) or eqx.is_array(x):
        return np.asarray(detached(x)).tolist()
    return x if x is None or isinstance(x, str | int | float) else repr(x)


@jax.custom_jvp
def _error_of(value: Array, error: Array) -> Array:
    return error


@_error_of.defjvp
def _error_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]):
    # An error bar's derivative is not estimated, and zero would pass for a result.
    return _error_of(*primals), undefined(tangents[0])


class Outcome(NamedTuple):
    """The parts of an `Estimate`, before its status has been acted on."""

    value: Any
    error: Any
    bias: Any
    status: Status
    settings: Mapping[str, Any]

    def estimate(self, throw: bool, depth: int = 1) -> Estimate:
        """Return the result of a public function, or raise if it failed."""
        value, settings = jnp.asarray(self.value, float), Settings.of(self.settings)
        error = _as_floats(self.error, value.shape)
        bias = _as_floats(0 if self.bias is None else self.bias, value.shape)
        parts = value, error, bias
        value, error, bias = raise_or_nan(parts, self.status, throw, error, depth + 1)
        settings = settings.with_bias(bias, self.bias is not None)
        return Estimate(value, _error_of(value, error), self.status, settings)


def make_estimate(
    value: ArrayLike,
    error: ArrayLike,
    status: Status = Status.successful,
    *,
    throw: bool = True,
    bias: ArrayLike | None = None,
    **settings: Any,
) -> Estimate:
    """Return `Outcome.estimate` of these parts."""
    return Outcome(value, error, bias, status, settings).estimate(throw, depth=2)
