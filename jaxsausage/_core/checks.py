"""Converting arguments, with errors that name the argument, its value and the remedy.

Values hidden by `jit` or `vmap` pass unchecked. The kernels catch those, through each
model's `is_valid` and their own status.
"""

import reprlib
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .estimate import values_of
from .forking import refuse_if_forked
from .transforms import detached, float_leaves, has_tracers, is_abstract, under_jit_or_vmap
from .types import Numbers

MAX_DIM, MAX_TIMES = 256, 10**7
MAX_INPUT_BYTES = 8e9  # By default, building a shape or flow may take this many bytes.

_T = TypeVar("_T")
_Array = TypeVar("_Array", Array, np.ndarray)


def quote(value: Any) -> str:
    """Return a value's text for an error message."""
    if is_abstract(value):
        return "a traced value"
    array = np.asarray(detached(value))
    if array.ndim > 1 and array.size > 16:
        return f"an array of shape {array.shape}"
    return np.array2string(array, threshold=16, separator=", ")


def as_floats(
    name: str, value: Numbers, ndim: int | None = None, host: bool = False
) -> Float[Array, "..."]:
    """Return `value` as a finite array of JAX's default float type, with `ndim` axes.

    For the `host` it stays a NumPy array unless it is traced, which saves a copy.
    """
    refuse_if_forked()
    value = value if isinstance(value, np.ndarray) else values_of(value)
    xp = jnp if has_tracers(value) else np
    refuse_masked(name, value)
    try:
        array = xp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} = {reprlib.repr(value)} is no regular array. Pass numbers, in rows of "
            "one length."
        ) from error
    if array.dtype.kind not in "iuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} = {reprlib.repr(value)} is not real. Pass real numbers.")
    if array.dtype.itemsize < 4:  # Not all of NumPy can read bfloat16.
        array = array.astype(np.float32)
    if ndim is not None and array.ndim != ndim:
        wanted = "a single number" if ndim == 0 else f"an array with {ndim} axes"
        raise ValueError(f"{name} has shape {array.shape}. Pass {wanted}.")
    dtype = jnp.result_type(float)
    if not is_abstract(array):
        known = np.asarray(detached(array))
        largest = np.abs([known.min(initial=0), known.max(initial=0)]).max()
        if not np.isfinite(largest):
            where = located(~np.isfinite(detached(array))) if array.size > 16 else ""
            raise ValueError(
                f"{name} = {quote(array)} is not finite{where}. Remove NaN and inf."
            )
        if largest > np.finfo(dtype).max or 0 < largest < np.finfo(dtype).tiny:
            raise ValueError(
                f"{name} = {quote(array)} does not fit in {dtype}. "
                "Use other units, or enable jax_enable_x64."
            )
    return (xp if host else jnp).asarray(xp.asarray(array, dtype), dtype)  # pyright: ignore


def located(faulty: Bool[np.ndarray, "..."]) -> str:
    first = tuple(map(int, np.unravel_index(faulty.argmax(), faulty.shape)))
    return f" at {faulty.sum():,} of its entries, first at {first}"


def refuse_masked(name: str, value: Any) -> None:
    """Raise if any entry is masked, since NumPy would drop the mask and keep the data."""
    for leaf in jax.tree.leaves(value):
        if np.ma.is_masked(leaf):
            raise ValueError(
                f"{name} is masked{located(leaf.mask)}. Every entry needs a value: give "
                "those one, as by the array's filled()."
            )


def as_positive(name: str, value: Numbers, ndim: int | None = 0) -> Float[Array, "..."]:
    """Return `value` as positive floats, and by default as a single number."""
    array = as_floats(name, value, ndim)
    if not is_abstract(value) and np.any(np.asarray(detached(value)) <= 0):
        raise ValueError(f"{name} = {quote(value)} is not positive. Pass {name} > 0.")
    return array


def per_axis(name: str, values: _Array, dim: int) -> _Array:
    """Return `dim` numbers, given one number for all axes or a number for each."""
    if values.shape not in ((), (dim,)):
        raise ValueError(f"{name} has shape {values.shape}. Pass one number, or {dim}.")
    if has_tracers(values) or not isinstance(values, Array):
        return values.__array_namespace__().broadcast_to(values, (dim,))
    return jnp.asarray(np.broadcast_to(values, (dim,)))  # JAX's own would compile.


def as_counts(name: str, value: Any, dim: int, minimum: int = 1) -> tuple[int, ...]:
    """Return `dim` whole numbers, given one number for all axes or a number for each."""
    if np.shape(value) not in ((), (dim,)):
        raise ValueError(f"{name} = {value}. Pass one number, or {dim}.")
    return tuple(as_count(name, n, minimum) for n in np.broadcast_to(value, dim))


def as_vector(name: str, value: Numbers, dim: int) -> Float[Array, " d"]:
    vector = as_floats(name, value)
    if vector.shape != (dim,):
        raise ValueError(
            f"{name} has shape {vector.shape}, but dim = {dim}. "
            f"Pass a vector of {dim} numbers."
        )
    return vector


def as_square(name: str, value: Numbers, dim: int, remedy: str) -> Float[Array, "d d"]:
    matrix = as_floats(name, value)
    if matrix.shape != (dim, dim):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but dim = {dim}. "
            f"Pass a {dim} × {dim} {remedy}."
        )
    return matrix


def as_points(
    name: str,
    value: Numbers,
    dim: int,
    *,
    single: bool = True,
    empty: bool = False,
    host: bool = False,
) -> Float[Array, "n d"]:
    """Return the points as rows. `single` allows a bare point, and `empty` no points."""
    points = as_floats(name, value, host=host)
    axes = points.shape
    if axes[1:] == (dim,) and axes[0] or single and axes == (dim,):
        return points.reshape(-1, dim)
    if points.size == 0:
        if empty:
            return points.reshape(0, dim)
        raise ValueError(f"{name} is empty. Pass one row or more, of shape (n, {dim}).")
    if len(axes) > 2:
        remedy = f"That is a batch. Pass {name}[0], or use jax.vmap, for one array"
    elif len(axes) == 2 and axes[0] == dim:
        remedy = f"Its axes look transposed. Pass {name}.T, an array"
    elif len(axes) == 2:
        remedy = f"Build the model with dim = {axes[1]}, or pass an array"
    else:
        remedy = "Pass an array"
    raise ValueError(
        f"{name} has shape {axes}, but dim = {dim}. {remedy} of shape (n, {dim})."
    )


def as_setting(name: str, value: Any) -> float:
    """Return a positive Python float, such as a tolerance. A traced value is refused."""
    if is_abstract(value):
        raise ValueError(
            f"{name} is traced, but it decides how much work is done. "
            "Pass a Python number, or mark it static."
        )
    as_positive(name, value)
    return float(detached(values_of(value)))


def as_dim(value: Any, minimum: int = 1) -> int:
    if (dim := as_count("dim", value, minimum)) > MAX_DIM:
        raise LimitError(f"dim = {dim} is beyond the limit of {MAX_DIM}. Pass fewer.")
    return dim


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an integer of at least `minimum`. Floats such as 1e6 will do."""
    if is_abstract(value):
        raise ValueError(
            f"{name} is traced, but it sets an array's size. "
            "Pass a Python integer, or mark it static."
        )
    as_floats(name, value := values_of(value), 0)
    if value != int(value) or value < minimum:
        raise ValueError(f"{name} = {value}. Pass a whole number, at least {minimum}.")
    return int(value)


def as_times(name: str, value: Numbers) -> np.ndarray:
    """Return times from zero on, in any order, as a float64 array with one axis."""
    if has_tracers(value):
        raise ValueError(
            f"{name} is traced, but it sets the number of steps. Pass Python numbers."
        )
    refuse_many(name, value, MAX_TIMES)
    as_floats(name, value)
    times = np.atleast_1d(np.asarray(value, np.float64))
    if times.ndim != 1 or times.size == 0 or np.any(times < 0):
        raise ValueError(f"{name} = {quote(value)}. Pass a list of one or more times ≥ 0.")
    return times


def as_gaps(name: str, value: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Return the gaps between the ordered times, from zero, and each time's place."""
    ordered, order = np.unique(as_times(name, value), return_inverse=True)
    return np.diff(ordered, prepend=0), order.reshape(np.shape(value))  # pyright: ignore


def rows_in(values: Any) -> int:
    """Return the number of rows in `values`, without copying them."""
    return len(values) if isinstance(values, Sequence) else (*np.shape(values), 1)[0]


def refuse_many(name: str, values: Any, limit: int) -> None:
    """Raise if there are over `limit` values."""
    # A range or a broadcast array takes no memory until it is copied, so this runs first.
    count = len(values) if isinstance(values, Sequence) else getattr(values, "size", 1)
    if count > limit:
        raise LimitError(
            f"{name} has {count:,} entries, beyond the limit of {limit:,}. Pass fewer."
        )


def expect(name: str, value: Any, kind: type[_T], example: str) -> _T:
    refuse_if_forked()  # Every model that a user passes comes this way.
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}. Pass {example}.")
    return value


def require_concrete(caller: str, remedy: str, *trees: PyTree) -> None:
    """Raise under `jit` or `vmap`, which hide the values that set the arrays' sizes."""
    if under_jit_or_vmap(*trees):
        raise ValueError(
            f"{caller} chooses its own sizes, so it cannot run under jit or vmap. {remedy}"
        )


class LimitError(ValueError):
    """The error for a request that is too large."""


def within_limit(request: str, cost: float, unit: str, name: str, limit: float) -> None:
    """Raise if a `request`'s estimated cost is beyond the adjustable limit `name`."""
    within_limits(request, (cost, unit, name, as_setting(name, limit)))


def within_limits(request: str, *costs: tuple[float, str, str, float]) -> None:
    exceeded = {
        name: f"about {cost:.2g} {unit}, beyond {name} = {limit:.2g}"
        for cost, unit, name, limit in costs
        if not cost <= limit
    }
    if exceeded:
        raise LimitError(
            f"{request} would take {', and '.join(exceeded.values())}. "
            f"Ask for less, or raise {' and '.join(exceeded)}."
        )


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    checks = [jnp.isfinite(leaf).all() for leaf in float_leaves(tree)]
    return jnp.all(jnp.array(checks, bool))
