"""How a kernel says that it failed, and how that reaches the user."""

import functools
import os
import sys
import warnings
from operator import and_
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .control import at_once
from .transforms import has_tracers, under_jit_or_vmap

NAMES: list[str] = []  # These are the members of `Status`, in order.
_FILES = os.path.dirname(__file__), jax.__file__, eqx.__file__
_LIBRARIES = tuple(os.path.dirname(x) + os.sep for x in _FILES)

MISFIT_REMEDY = "Errors near it may be too small. Split the range there, and fit each part."


class _NoMessage(str):
    """It is empty, but Equinox's `repr` of a success formats it as a word."""

    def __format__(self, specification: str) -> str:
        return format("successful", specification)


class _Messages(type(eqx.Enumeration)):
    def __init__(cls, name: str, bases: tuple, namespace: dict[str, Any]):
        super().__init__(name, bases, namespace)
        NAMES.extend(x for x in namespace if not x.startswith("_"))

    def __getitem__(cls, status: Any) -> str:
        # Equinox does not know a status whose number has become a NumPy scalar.
        status = jax.tree.map(
            lambda x: np.asarray(x) if isinstance(x, np.generic) else x, status
        )
        return super().__getitem__(status) or _NoMessage()


class Status(eqx.Enumeration, metaclass=_Messages):
    """The outcome of a computation. `Status[estimate.status]` gives the message."""

    successful = ""
    short_of_rtol = (
        "The run ended short of its rtol. The value and its error still hold. Loosen rtol, "
        "or allow more work: through a max_ argument, or through the sizes that you fixed."
    )
    invalid_input = (
        "A value is NaN, infinite or out of range. epsilon, kappa, periods, sizes, dt "
        "and intensities must be positive, and a covariance symmetric positive definite. "
        "A mixture's weights must not be negative. "
        "A flow must be periodic, mean-zero and divergence-free, and a shape's distance "
        "exact. A shape or a start must be near enough to the origin for floats to place "
        "it. Under jit or vmap, a run beyond max_steps also ends so, and so does a "
        "derivative in the vertices of a thin Mesh."
    )
    not_finite = (
        "The computation met NaN or inf. Check that any function of your own is finite "
        "everywhere, that your solver reports no failed step, and that your units keep all "
        "numbers within the range of a float."
    )
    not_converged = (
        "The solve did not converge. If it was the cell problem, its grid is too coarse "
        "for this Péclet number, or for a jet, a kick or a switch of the flow. Call it "
        "outside jit and vmap with no resolution, and the grid follows the flow. Inside "
        "them it is static: pass that call's settings['resolution'], and close over a flow "
        "that switches in time. If it was a walk on spheres, check the shape's distance."
    )
    table_full = (
        "A table of sites filled up, and could not grow. Under jit or vmap its memory is "
        "static: call the function outside them, or ask for shorter times."
    )
    no_hits = "No path hit a site, so nothing was measured. Use more or longer paths."
    outside_plan = (
        "These values are outside the range that the plan suits. If you passed a plan, "
        "make a new one near them. If you fixed the horizon, lengthen it."
    )
    step_too_long = (
        "dt is too long for the shape or the flow. If you fixed it, shorten it or leave "
        "it out. If you passed a plan, make a new one near these values."
    )
    biased = (
        "The step or the horizon leaves a bias beyond its share of rtol. The error counts "
        "it. If you fixed dt or the horizon, leave it out. Otherwise raise max_steps."
    )
    unresolved = (
        "The initial data are unresolved, or the function to average is: too few paths "
        "reach the places where f is large. The error allows for those that were not seen. "
        "Use a wider f, earlier times or nearer points, or allow more paths."
    )
    corner = (
        "γ has a corner where the drift equals the obstacles' velocity, and no derivative "
        "in either alone. Its derivatives hold only for a change that keeps them equal."
    )
    misfit = (
        "The response has a corner or a jump, which a smooth surface cannot follow. "
        + MISFIT_REMEDY
    )
    outside_ranges = "A point is outside the surface's ranges. Fit a wider surface."


# With these the value still holds.
_CAVEATS = (
    Status.short_of_rtol,
    Status.biased,
    Status.unresolved,
    Status.corner,
    Status.misfit,
)


def name_of(status: Any) -> str | list:
    """Return a status's name, or a list of names for a batch."""
    return np.array(NAMES)[np.asarray(*jax.tree.leaves(status))].tolist()


def named(names: str | list) -> Status:
    """Return the status that has this name, or a batch for a list of names."""
    if unknown := set(np.ravel(names).tolist()) - set(NAMES):
        raise ValueError(f"status = {unknown.pop()!r}. Pass one of {', '.join(NAMES)}.")
    numbers = np.vectorize(NAMES.index, otypes=[np.int32])(names)
    return jax.tree.map(lambda _: numbers, Status.successful)


def has_status(status: Status, member: Status) -> Any:
    """Return `status == member`, with no call to JAX if that can be spared."""
    return ~_is_none_of(status, member)


def first_failure(*checks: tuple[Bool[ArrayLike, ""], Status] | Status) -> Status:
    """Return the first status that is no success, and whose condition, if any, holds."""
    ok = Status.successful
    pairs = [x if isinstance(x, tuple) else (_is_none_of(x, ok), x) for x in checks]
    if not has_tracers(pairs):
        return next((status for failed, status in pairs if failed), Status.successful)
    status = Status.successful
    for failed, failure in reversed(pairs):
        status = Status.where(jnp.asarray(failed), failure, status)
    return status


def worst(*statuses: Status) -> Status:
    """Return the first failure, or else the first caveat."""
    return first_failure(*((has_failed(x), x) for x in statuses), *statuses)


def unless_short(status: Status) -> Status:
    """Return the status of a part, where only the whole has to meet the tolerance."""
    return first_failure((~has_status(status, Status.short_of_rtol), status))


def worse_of_each(first: Status, second: Status) -> Status:
    """Return the `worst` of two statuses, which may be batches."""
    ok = Status.successful
    is_second = has_failed(second) & ~has_failed(first) | ~_is_none_of(first, ok)
    return jax.tree.map(lambda a, b: jnp.where(is_second, b, a), first, second)


def worst_along(status: Status, axes: tuple[int, ...]) -> Status:
    """Return a failure from these `axes` of a batch, or else a caveat, if there is any."""
    if not axes:
        return status
    # The number of a success is zero.
    offset = len(NAMES) * has_failed(status).astype(np.int32)
    return jax.tree.map(lambda x: (x + offset).max(axes, initial=0) % len(NAMES), status)


def has_failed(status: Status) -> Bool[Array, ""]:
    return _is_none_of(status, Status.successful, *_CAVEATS)


def _is_none_of(status: Status, *others: Status) -> Any:
    if has_tracers(status) or np.ndim(jax.tree.leaves(status)[0]):
        return functools.reduce(and_, [status != other for other in others])
    # By their numbers, since comparing two members costs a call to JAX.
    number, *numbers = map(int, jax.tree.leaves((status, others)))
    return np.bool_(number not in numbers)


def raise_or_nan(
    values: PyTree, status: Status, throw: bool, errors: Any = None, depth: int = 1
) -> PyTree:
    """Return the `values`. On a failed `status` raise, or with `throw=False` return NaN.

    A caveat gives a warning, for which `depth` is as in `warn`.
    """
    if under_jit_or_vmap(status):
        return _times(values, _nan_if_failed(status, throw))
    if not has_failed(status):
        if not has_status(status, Status.successful):
            # With a figure, so that Python does not take a second warning for a repeat.
            reached = "" if errors is None else f" The error reaches {np.max(errors):.4g}."
            warn(Status[status] + reached, depth=depth + 1)
        return values
    if throw:
        kind = ValueError if status == Status.invalid_input else RuntimeError
        raise kind(Status[status])
    return _times(values, np.nan)


@eqx.filter_jit  # It turns a failure at run time into a readable error.
@at_once
def _nan_if_failed(status: Status, throw: bool) -> Array:
    factor = jnp.where(failed := has_failed(status), jnp.nan, 1.0)
    return status.error_if(factor, failed) if throw else factor


def _times(values: PyTree, factor: ArrayLike) -> PyTree:
    # It is a product, so that the derivatives are NaN too.
    return jax.tree.map(lambda x: x * factor, values)


def warn(message: str, category: type[Warning] = RuntimeWarning, depth: int = 1) -> None:
    """Warn at the user's own line, which is `depth` calls above the caller's.

    From Python 3.12 on, the line is found whatever the depth. Equinox puts two calls
    between a constructor and its caller.
    """
    if sys.version_info >= (3, 12):
        warnings.warn(message, category, stacklevel=2, skip_file_prefixes=_LIBRARIES)
    else:
        warnings.warn(message, category, stacklevel=depth + 2)
