"""The result of every computation: a value, its error, and how it was obtained."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .forking import refuse_if_forked
from .origin import UNKNOWN, Origin
from .printing import plus_minus
from .propagation import Parts, constant, propagated, total
from .settings import Settings, first_number, plain, restored
from .status import Status, name_of, named, raise_or_nan
from .transforms import detached, has_tracers, is_abstract, namespace, undefined

# NumPy's functions that carry an error. The others see the value alone.
_SMOOTH = {
    *("add", "subtract", "multiply", "divide", "power", "negative", "positive"),
    *("absolute", "reciprocal", "square", "sqrt", "cbrt", "hypot", "exp", "expm1"),
    *("log", "log1p", "log2", "log10", "sin", "cos", "tan", "tanh"),
}

_Axes = int | tuple[int, ...] | None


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
    converted by NumPy, and passed wherever this package takes a number. Arithmetic, `sum`
    and `mean` carry the error to first order. The noise of different keys adds in
    quadrature. Errors that may be correlated add up in full: those of one key, and biases.
    An estimate that you build yourself counts as correlated with every other.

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
    _origin: Origin = UNKNOWN

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def to_dict(self) -> dict[str, Any]:
        """Return the value, error, status and settings in the types that JSON takes.

        The keys that the error came from are under `"origin"`, if they are known.
        """
        items = {"value": plain(self.value), "error": plain(self.error)}
        items |= {"status": name_of(self.status), "settings": plain(self.settings)}
        origin = self._origin.if_it_suits(self.shape).to_dict()
        return items if origin == UNKNOWN.to_dict() else items | {"origin": origin}

    @classmethod
    def from_dict(cls, items: Mapping[str, Any]) -> Self:
        """Return the estimate whose `to_dict` gave these `items`."""
        if missing := [x for x in ("value", "error", "status") if x not in items]:
            raise ValueError(
                f"items has no {' and no '.join(missing)}. Pass the result of to_dict."
            )
        settings = items.get("settings", {})
        value, error = (_as_saved(items[name]) for name in ("value", "error"))
        bias = _as_saved(settings.get("bias", np.zeros(value.shape)))
        if error.shape != value.shape:
            raise ValueError(
                f"error has shape {error.shape}, but value has shape {value.shape}. "
                "Pass the result of to_dict."
            )
        settings = restored(settings).with_bias(bias, "bias" in settings)
        origin = Origin.from_dict(items["origin"]) if "origin" in items else UNKNOWN
        return cls(value, error, named(items["status"]), settings, origin)

    def sum(self, axis: _Axes = None, *, keepdims: bool = False, **options: Any) -> Any:
        """Return the sum of the entries, with its error. `np.sum` calls this.

        NumPy's other options, such as `where` and `out`, see the values alone.
        """
        if any(x is not None for x in options.values()):
            return np.sum(np.asarray(self), axis, keepdims=keepdims, **options)
        found = _assembled(total(self, axes := _as_axes(axis, self.ndim)))
        kept = tuple(None if i in axes else slice(None) for i in range(self.ndim))
        return found[kept] if keepdims else found

    def mean(self, axis: _Axes = None, *, keepdims: bool = False, **options: Any) -> Any:
        """Return the mean of the entries, with its error. `np.mean` calls this."""
        if any(x is not None for x in options.values()):
            return np.mean(np.asarray(self), axis, keepdims=keepdims, **options)
        count = math.prod(self.shape[i] for i in _as_axes(axis, self.ndim))
        return self.sum(axis, keepdims=keepdims) / count

    def __getitem__(self, index: Any) -> "Estimate":
        if not is_abstract(index):  # JAX would clamp an index that is out of range.
            np.broadcast_to(False, self.shape)[index]
            index = np.asarray(index) if isinstance(index, list) else index

        def picked(leaf: Any) -> Any:
            # Only a batch of estimates has a status for each entry.
            if not np.ndim(leaf):
                return leaf
            xp = namespace(index) if isinstance(leaf, np.ndarray) else jnp
            leaf = xp.reshape(leaf, leaf.shape + (1,) * (self.ndim - leaf.ndim))
            return xp.broadcast_to(leaf, self.shape)[index]

        parts = jax.tree.map(picked, (self.value, self.error, self.status, self.settings))
        origin = self._origin.if_it_suits(self.shape)
        return Estimate(*parts, _origin=origin.picked(index, self.shape))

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
        for name in ("short_of_rtol", "biased", "unresolved", "misfit"):
            if np.any(self.status == getattr(Status, name)):
                return f"{text} ({name.replace('_', ' ')})"
        return text

    def __repr__(self) -> str:
        return format(self)


def values_of(numbers: PyTree) -> PyTree:
    """Return `numbers` with each `Estimate` replaced by its value."""

    def is_estimate(x: Any) -> bool:
        return isinstance(x, Estimate)

    refuse_if_forked()  # Arithmetic and a call of a flow both begin here.
    return jax.tree.map(
        lambda x: x.value if is_estimate(x) else x, numbers, is_leaf=is_estimate
    )


def _is_numeric(x: Any) -> bool:
    return isinstance(x, Estimate | list | tuple) or eqx.is_array_like(x)


def _as_saved(numbers: Any) -> Any:
    """Return a JAX array, or else a NumPy one if float32 would lose some of the digits."""
    exact = np.asarray(numbers, np.float64)
    with np.errstate(over="ignore"):
        rounded = exact.astype(jnp.result_type(float))
    return jnp.asarray(rounded) if np.array_equal(rounded, exact, True) else exact


def _as_axes(axis: _Axes, ndim: int) -> tuple[int, ...]:
    axes = range(ndim) if axis is None else axis
    return np.lib.array_utils.normalize_axis_tuple(axes, ndim)  # pyright: ignore


def _broadcast(*operands: Any) -> list[Array]:
    return list(jnp.broadcast_arrays(*(jnp.asarray(values_of(x), float) for x in operands)))


def _propagate(fn: Callable, *operands: Any) -> Estimate:
    """Return `fn` of the `operands`, where `fn` acts on each entry alone."""
    if any(
        isinstance(y, Estimate) for x in operands if type(x) in (list, tuple) for y in x
    ):
        raise TypeError("A list of estimates is no array. Combine them one at a time.")
    estimates = {i: x for i, x in enumerate(operands) if isinstance(x, Estimate)}
    return _assembled(propagated(fn, _broadcast(*operands), estimates))


def _assembled(parts: Parts) -> Estimate:
    return Estimate(*parts._replace(error=_error_of(parts.value, parts.error)))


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

    def estimate(
        self, throw: bool, origin: PRNGKeyArray | Origin = UNKNOWN, depth: int = 1
    ) -> Estimate:
        """Return the result of a public function, or raise if it failed.

        The `origin` is the user's key for a Monte Carlo result, and else `SYSTEMATIC`.
        """
        origin = origin if isinstance(origin, Origin) else Origin.of_key(origin)
        value, settings = jnp.asarray(self.value, float), Settings.of(self.settings)
        error = constant(self.error, value.shape)
        bias = constant(0 if self.bias is None else self.bias, value.shape)
        parts = value, error, bias
        value, error, bias = raise_or_nan(parts, self.status, throw, error, depth + 1)
        settings = settings.with_bias(bias, self.bias is not None)
        return _assembled(Parts(value, error, self.status, settings, origin))


def make_estimate(
    value: ArrayLike,
    error: ArrayLike,
    status: Status = Status.successful,
    *,
    throw: bool = True,
    bias: ArrayLike | None = None,
    origin: PRNGKeyArray | Origin = UNKNOWN,
    **settings: Any,
) -> Estimate:
    """Return `Outcome.estimate` of these parts."""
    return Outcome(value, error, bias, status, settings).estimate(throw, origin, depth=2)
