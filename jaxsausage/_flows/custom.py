"""Flows given as a function."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import as_dim, as_floats
from .._core.closures import as_function
from .._core.eviction import make_room_for
from .._core.transforms import detached, has_tracers, is_abstract
from .._core.types import Numbers, Point, Scalar
from . import validation
from .base import AbstractFlow, as_period, stretched


class CustomFlow(AbstractFlow):
    """The flow A fn(x).

    The function is measured at 4,000 points, and refused unless it is periodic, mean-zero
    and divergence-free there. Compiled code measures it again, in case its parameters
    have changed. A feature narrow enough to pass between the points is not seen.

    Attributes:
        fn: Maps one point `(d,)` to its velocity `(d,)`, in `jax.numpy`. To differentiate
            or sweep its parameters, make it an Equinox module with array fields.
        period: One period for all axes, or one for each. Replacing this attribute
            stretches the flow to fit, and keeps it divergence-free.
        amplitude: The factor A.
    """

    fn: Callable[[Point], Numbers]
    period: Float[Array, " d"]
    amplitude: Scalar
    _fn_period: tuple[float | Scalar, ...]
    _axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[Point], Numbers],
        period: Numbers = math.tau,
        dim: int = 3,
        *,
        amplitude: Numbers = 1.0,
    ):
        dim = as_dim(dim, 2)
        self.fn = as_field(fn, dim, "; or give samples to GridFlow")
        self.period = as_period(period, dim)
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self._fn_period = as_constants(period, self.period)
        self._axes = tuple(range(dim))
        if not is_abstract(self.fn, period):
            with jax.ensure_compile_time_eval():
                fn, sides = detached((self.fn, as_period(period, dim)))
                defects, reads = jax.device_get(eqx.filter_jit(measure)(fn, sides))
            defects.refuse("fn", sides)
            self._axes = tuple(np.flatnonzero(reads | defects.varies).tolist())

    @property
    def axes(self) -> tuple[int, ...]:
        return self._axes

    def velocity(self, x: Point) -> Point:
        lengths = jnp.asarray(self._fn_period, self.period.dtype)
        return stretched(self, functools.partial(evaluate, self.fn), lengths, x)

    def is_valid(self) -> Bool[Array, ""]:
        flow = detached(self)
        defects = validation.find_defects(lambda x: flow.velocity(x), flow.period)
        return self._in_range() & defects.are_small(self._axes)


def as_field(fn: Callable, dim: int, hint: str, timed: bool = False) -> Callable:
    """Return the user's velocity function, checked, as a pytree that `jit` can take."""
    fn = as_function("fn", fn, dim, (dim,), hint, timed=timed)
    fn = jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn
    make_room_for(fn)
    return fn


def as_constants(given: Numbers, array: Float[Array, " n"]) -> tuple[float | Scalar, ...]:
    """Return untraced values as Python floats, so that no optimiser changes them."""
    if has_tracers(given):
        return tuple(array)
    return tuple(np.broadcast_to(given, array.shape).astype(float).tolist())  # pyright: ignore


def evaluate(fn: Callable[..., Numbers], x: Point, *time: Scalar) -> Point:
    return jnp.asarray(fn(x, *time)).astype(x.dtype)


def measure(
    fn: Callable[..., Numbers], period: Point, *time: Scalar
) -> tuple[validation.Defects, Bool[Array, " d"]]:
    """Return the function's defects, and whether it reads each coordinate."""
    field = functools.partial(evaluate, lambda x: fn(x, *time))
    return validation.find_defects(field, period), validation.find_dependence(field, period)
