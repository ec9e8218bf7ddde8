"""Flows from a user's function, steady or periodic in time."""

import functools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import as_dim, as_floats, as_positive, quote
from .._core.compiling import jit
from .._core.functions import Function, KeptFunction, as_function, lifted, source_of
from .._core.printing import call_text
from .._core.transforms import detached, has_tracers, is_abstract
from .._core.types import Numbers, Point, Scalar
from . import validation
from .base import AbstractFlow, AbstractUnsteadyFlow, as_period, stretched
from .validation import Defects

_Function = Callable[..., Numbers]
_Reads = Bool[Array, " d"]

_INSTANTS = 8
_MEAN_HINT = " If the whole fluid sways, work in its frame, and use flow.oscillating."


class _AbstractFunctionFlow(AbstractFlow):
    _function: eqx.AbstractVar[KeptFunction | Function]
    _axes: eqx.AbstractVar[tuple[int, ...]]

    _has_shortcuts = False

    @property
    def fn(self) -> _Function:
        return source_of(self._function)

    @property
    def axes(self) -> tuple[int, ...]:
        return self._axes

    def __repr__(self) -> str:
        names = "fn", "period", "time_period", "amplitude"
        return call_text(type(self).__name__, **{x: getattr(self, x, None) for x in names})


class CustomFlow(_AbstractFunctionFlow):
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

    _function: KeptFunction | Function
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
        self._function = as_function("fn", fn, dim, (dim,), "; or give samples to GridFlow")
        self.period = as_period(period, dim)
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self._fn_period = as_constants(period, self.period)
        self._axes = tuple(range(dim))
        if not is_abstract(self._function, period):
            with jax.ensure_compile_time_eval():
                fn, sides = detached((lifted(self._function), as_period(period, dim)))
                defects, reads = jax.device_get(_measure_steady(fn, sides))
            defects.refuse("fn", sides)
            self._axes = tuple(np.flatnonzero(reads | defects.varies).tolist())

    def velocity(self, x: Point) -> Point:
        lengths = jnp.asarray(self._fn_period, self.period.dtype)
        return stretched(self, functools.partial(evaluate, self._function), lengths, x)

    def is_valid(self) -> Bool[Array, ""]:
        flow = detached(self)
        defects = validation.find_defects(lambda x: flow.velocity(x), flow.period)
        return self._in_range() & defects.are_small(self._axes)


def as_constants(given: Numbers, array: Float[Array, " n"]) -> tuple[float | Scalar, ...]:
    """Return untraced values as Python floats, so that no optimiser changes them."""
    if has_tracers(given):
        return tuple(array)
    return tuple(np.broadcast_to(given, array.shape).astype(float).tolist())  # pyright: ignore


def evaluate(fn: _Function, x: Point, *time: Scalar) -> Point:
    return jnp.asarray(fn(x, *time)).astype(x.dtype)


def measure(fn: _Function, period: Point, *time: Scalar) -> tuple[Defects, _Reads]:
    """Return the function's defects, and whether it reads each coordinate."""
    field = functools.partial(evaluate, lambda x: fn(x, *time))
    return validation.find_defects(field, period), validation.find_dependence(field, period)


_measure_steady = jit(measure)


class UnsteadyFlow(_AbstractFunctionFlow, AbstractUnsteadyFlow):
    """The flow A fn(x, t), which is periodic in time too.

    At eight instants it is measured as a `CustomFlow` is, and refused unless it is then
    periodic, mean-zero and divergence-free. It is also refused unless it repeats in time.

    Attributes:
        fn: Maps one point `(d,)` and a time to the velocity `(d,)`, in `jax.numpy`.
        period: One period for all axes, or one for each.
        time_period: The period in time. Replacing this attribute speeds the flow's
            changes up to fit, as replacing `period` stretches it.
        amplitude: The factor A.
    """

    _function: KeptFunction | Function
    period: Float[Array, " d"]
    time_period: Scalar
    amplitude: Scalar
    _fn_periods: tuple[float | Scalar, ...]  # The period in time comes last.
    _axes: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        fn: Callable[[Point, Scalar], Numbers],
        period: Numbers = math.tau,
        time_period: Numbers = math.tau,
        dim: int = 3,
        *,
        amplitude: Numbers = 1.0,
    ):
        dim = as_dim(dim, 2)
        self._function = as_function("fn", fn, dim, (dim,), " and a time", timed=True)
        self.period = as_period(period, dim)
        self.time_period = as_positive("time_period", time_period)
        self.amplitude = as_floats("amplitude", amplitude, 0)
        self._fn_periods = as_constants(period, self.period)
        self._fn_periods += as_constants(time_period, self.time_period[None])
        self._axes = tuple(range(dim))
        if is_abstract(self._function, period, time_period):
            return
        with jax.ensure_compile_time_eval():
            model = detached(
                (lifted(self._function), as_period(period, dim), as_floats("", time_period))
            )
            phases = validation.phases(_INSTANTS).tolist()
            defects, jump, reads = jax.device_get(_measure(*model))
        for i, phase in enumerate(phases):
            name = f"fn, at t = {phase * float(model[2]):.3g},"
            jax.tree.map(lambda x, i=i: x[i], defects).refuse(name, model[1], _MEAN_HINT)
        if not jump <= validation.TOLERANCE:
            raise ValueError(
                f"fn is not periodic with time_period = {quote(time_period)}: over that "
                f"time it changes by {jump:.2%} of its rms speed. Pass its true period in "
                "time, to full precision."
            )
        self._axes = tuple(np.flatnonzero(reads | defects.varies.any(0)).tolist())

    @property
    def turn_rate(self) -> Scalar:
        return 1 / self.time_period

    @property
    def fn_time(self) -> float | Scalar:
        """Return the period in time that `fn` itself has."""
        return self._fn_periods[-1]

    def velocity_at(self, x: Point, phase: Scalar) -> Point:
        lengths = jnp.asarray(self._fn_periods[:-1], self.period.dtype)
        t = (phase - jnp.floor(phase)) * self.fn_time
        return stretched(self, lambda y: evaluate(self._function, y, t), lengths, x)

    def rescaled(self, r: Numbers) -> Self:
        shorter = self.time_period / as_positive("r", r) ** 2
        return eqx.tree_at(lambda flow: flow.time_period, super().rescaled(r), shorter)

    def is_valid(self) -> Bool[Array, ""]:
        fn, periods = detached(
            (lifted(self._function), jnp.asarray(self._fn_periods, self.period.dtype))
        )
        defects, jump, _ = _measure(fn, periods[:-1], periods[-1])
        valid = jax.vmap(lambda x: x.are_small(self._axes))(defects).all()
        repeats = (jump <= validation.TOLERANCE) & (self.time_period > 0)
        return self._in_range() & valid & repeats


@jit
def _measure(fn: _Function, period: Point, cycle: Scalar) -> tuple[Defects, Scalar, _Reads]:
    """Return each instant's defects, the change over a `cycle`, and the axes read."""
    points, field = validation.points(period), functools.partial(evaluate, fn)
    times = cycle * validation.phases(len(points))
    now, later = (jax.vmap(field)(points, t) for t in (times, times + cycle))
    change, size = (jnp.linalg.norm(x) for x in (later - now, now))
    defects, reads = jax.vmap(lambda t: measure(fn, period, t))(times[:_INSTANTS])
    # A flow that blinks may read an axis only between those instants.
    reads = reads.any(0) | jax.vmap(jax.jacfwd(field))(points, times).any((0, 1))
    return defects, change / jnp.where(size > 0, size, 1), reads
