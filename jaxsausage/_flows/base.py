"""The interface that the rest of the package needs from a flow."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import all_finite, as_floats, as_positive, per_axis
from .._core.compiling import jit
from .._core.estimate import values_of
from .._core.subclassing import AbstractExtensible, is_own
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Numbers, Point, Scalar
from . import validation
from .spectral import Modes
from .validation import Field

_POINTS_AT_ONCE = 2**16
_SPEED_MARGIN = 1.1
_VISITS = 8  # An unsteady flow is sampled at so many phases at each point.

# A shear is constant along its own direction, so that one Euler step solves it
# exactly. It gives `None` for each axis that it does not move.
ShearField: TypeAlias = Callable[[Coordinates], Sequence[Array | None]]
GridValues: TypeAlias = Float[Array, "d ..."]
Carry = TypeVar("Carry")
ShearStep: TypeAlias = Callable[[Carry, ShearField], Carry]


class FlowScales(NamedTuple):
    """The sizes from which a step, a horizon and a lattice are chosen."""

    max_speed: Float[Array, " d"]  # A bound on |v_i|, for each axis i.
    mean_square_speed: Scalar  # The cell mean of |v|². It must be differentiable.
    mean_square_gradient: Scalar  # The cell mean of |∇v|², summed over all entries.
    wavenumber: Scalar  # The least |k| among the flow's modes, or a lower bound on it.
    mean_square_rate: Scalar | None = None  # The mean of |∂v/∂t|², or a bound on it.


class AbstractFlow(AbstractExtensible):
    """A periodic, mean-zero, divergence-free velocity field.

    A subclass gives the fields `amplitude` and `period`, the method `velocity` and, if it
    likes, `axes`. It is measured as a `CustomFlow` is, and refused unless it is a flow.
    Those four names are promised, with `dim`, `rescaled`, `oscillating`, `is_valid` and
    calling the flow. All other methods are internal.

    Attributes:
        amplitude: A factor on the whole field.
        period: The period along each axis.
    """

    amplitude: eqx.AbstractVar[Scalar]
    period: eqx.AbstractVar[Float[Array, " d"]]

    _defining = ("velocity",)

    def __check_init__(self):
        if is_own(type(self)):
            return  # The package's own flows check their arguments more cheaply.
        self.refuse_overrides("AbstractFlow", "velocity", "velocity_at", "__call__")
        object.__setattr__(self, "amplitude", as_floats("amplitude", self.amplitude, 0))
        object.__setattr__(self, "period", as_positive("period", self.period, ndim=1))
        name, dim = f"{type(self).__name__}.velocity", self.dim
        if self.axes != tuple(i for i in range(dim) if i in self.axes):
            raise ValueError(f"axes = {self.axes}. Give a sorted tuple of axes < {dim}.")
        if not self.keep_methods(dim, velocity=(((dim,),), (dim,))) or is_abstract(self):
            return
        with jax.ensure_compile_time_eval():
            defects, *unscaled = jax.device_get(_measure(detached(self)))
        defects.refuse(name, self.period)
        rules = (
            "be proportional to amplitude. Multiply it by self.amplitude",
            "stretch with period, at the same speeds. Write it in terms of x / self.period",
            f"depend only on axes = {self.axes}. Add the others to axes",
        )
        unlisted = set(np.flatnonzero(defects.varies)) - set(self.axes)
        for broken, rule in zip((*unscaled, unlisted), rules, strict=True):
            if broken:
                raise ValueError(f"{name} must {rule}.")

    @property
    def dim(self) -> int:
        return self.period.shape[-1]

    @property
    def axes(self) -> tuple[int, ...]:
        """Return the axes that the field depends on, in order. Fewer speed up ā."""
        return tuple(range(self.dim))

    @property
    def moved_axes(self) -> tuple[int, ...]:
        """Return the axes along which the field may point."""
        return tuple(range(self.dim))

    @property
    def bandwidth(self) -> tuple[int, ...] | None:
        """Return the most waves per period along each axis, or `None` if unbounded."""
        return None

    @property
    def least_resolution(self) -> tuple[int, ...]:
        """Return how many points a grid needs along each axis to resolve the field."""
        return tuple(3 * waves + 1 for waves in self.bandwidth or (1,) * self.dim)

    @property
    def turn_rate(self) -> Scalar | None:
        """Return the frequency in periods per unit time, or `None` for a steady flow."""
        return None

    @abc.abstractmethod
    def velocity(self, x: Point) -> Point:
        """Return the field `amplitude * f(x / period)` at one point, which is unchecked."""

    def velocity_at(self, x: Point, phase: Scalar) -> Point:
        """Return the field at `x`, at a time of `phase` periods."""
        return self.velocity(x)

    def along_axes(self, vector: Point) -> Point:
        """Return the vector, with zeros on the axes that the field does not depend on."""
        return vector * np.isin(range(self.dim), self.axes).astype(vector.dtype)

    def scales(self) -> FlowScales:
        """Return the field's scales, by default from samples. This works under `jit`."""
        if self.turn_rate is not None:
            return _unsteady_scales(self)
        values, slopes = validation.sample(lambda x: self.velocity(x), self.period)
        # Between points h apart, |v| can rise by about |∇v| h/2.
        reach = self.period * validation.POINTS ** (-1 / self.dim) / 2
        peaks = jnp.abs(values) + (jnp.abs(slopes) * reach[None, None]).sum(2)
        return _scales(self, values, slopes, peaks)

    def __call__(self, x: Numbers, t: Numbers | None = None) -> Float[Array, "*batch d"]:
        """Return the velocity at a point, or at each point of an array `(..., d)`.

        A flow that varies in time needs `t`: one time, or one for each point.
        """
        points = jnp.asarray(values_of(x), jnp.result_type(float))
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"x has shape {points.shape}, but the flow has dim = {self.dim}. "
                "Put the coordinates on the last axis."
            )
        if t is None or self.turn_rate is None:
            return jnp.vectorize(lambda x: self.velocity(x), signature="(d)->(d)")(points)
        phases = as_floats("t", t) * self.turn_rate
        batch = jnp.broadcast_shapes(points.shape[:-1], phases.shape)
        points = jnp.broadcast_to(points, (*batch, self.dim))
        at = jnp.vectorize(lambda *x: self.velocity_at(*x), signature="(d),()->(d)")
        return at(points, jnp.broadcast_to(phases, batch))

    def on_grid(self, resolution: tuple[int, ...], shift: tuple[float, ...]) -> GridValues:
        """Return the field at the points (index + shift) × period / resolution.

        A flow that varies in time has one more axis, for its phase.
        """
        steps = [jnp.arange(n, dtype=self.period.dtype) for n in resolution]
        lines = [(k + offset) / len(k) for k, offset in zip(steps, shift, strict=True)]
        turns = jnp.meshgrid(*lines, indexing="ij")
        sides = [*self.period, 1][: len(turns)]
        points = jnp.stack([t.ravel() * side for t, side in zip(turns, sides, strict=True)])
        sample = jax.vmap(lambda x: self.velocity_at(x[: self.dim], x[-1]), 1, 1)
        if np.prod(resolution) <= _POINTS_AT_ONCE:
            return sample(points).reshape(self.dim, *resolution)
        slabs = points.reshape(len(points), max(resolution), -1).swapaxes(0, 1)
        values = jax.lax.map(jax.checkpoint(sample), slabs)  # pyright: ignore
        return values.swapaxes(0, 1).reshape(self.dim, *resolution)

    def rescaled(self, r: Numbers) -> Self:
        """Return the flow r v(r x, r² t), in which an obstacle of size r has size 1."""
        factor = as_positive("r", r)
        new = self.amplitude * factor, self.period / factor
        return eqx.tree_at(lambda flow: (flow.amplitude, flow.period), self, new)

    def oscillating(self, displacement: Numbers, frequency: Numbers) -> "AbstractFlow":
        """Return the flow v(x + displacement · sin(frequency · t)).

        Args:
            displacement: One length for each axis.
            frequency: The angular frequency, in radians per unit time.
        """
        from .oscillating import Oscillating

        return Oscillating(self, displacement, frequency)

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether values that `jit` or an optimiser hid pass the usual checks."""
        defects, *unscaled = _measure(detached(self))
        return self._in_range() & defects.are_small(self.axes) & ~jnp.stack(unscaled).any()

    def _in_range(self) -> Bool[Array, ""]:
        return all_finite(self) & jnp.all(self.period > 0)


@jit
def _measure(flow: AbstractFlow) -> tuple[validation.Defects, Array, Array]:
    """Return the defects, and whether v fails to scale with amplitude and with period."""
    stronger = eqx.tree_at(lambda f: f.amplitude, flow, -2 * flow.amplitude)
    wider = eqx.tree_at(lambda f: f.period, flow, 2 * flow.period)
    fields = (lambda x: stronger.velocity(x) / -2, lambda x: wider.velocity(2 * x))
    first, second = (validation.differs(flow.velocity, f, flow.period) for f in fields)
    return validation.find_defects(flow.velocity, flow.period), first, second


class AbstractUnsteadyFlow(AbstractFlow):
    """A flow that is periodic in time. It gives `turn_rate` and `velocity_at`."""

    def velocity(self, x: Point) -> Point:
        raise ValueError(
            f"This {type(self).__name__} varies in time. Call it with a time: flow(x, t)."
        )

    def least_instants(self, points: np.ndarray) -> float:
        """Return how many instants per period suit a grid with these `points`."""
        return 16


def _scales(flow: AbstractFlow, values: Array, slopes: Array, peaks: Array) -> FlowScales:
    energy, gradient = map(validation.mean_square, (values, slopes))
    wavenumber = math.tau / flow.period[np.array(flow.axes or (0,))].max()
    # Poincaré's inequality ⟨|∇v|²⟩ ≥ k²⟨|v|²⟩ covers a field whose slopes hide in jumps.
    gradient = jnp.maximum(gradient, energy * wavenumber**2)
    return FlowScales(_SPEED_MARGIN * peaks.max(0), energy, gradient, wavenumber)


def _unsteady_scales(flow: AbstractFlow) -> FlowScales:
    """Return the scales from samples that each have a phase of their own."""
    points = validation.points(flow.period)
    phases = validation.phases(len(points))
    field = jax.jacfwd(lambda *x: (flow.velocity_at(*x),) * 2, (0, 1), has_aux=True)
    (slopes, rates), values = jax.vmap(field)(points, phases)
    spacing = validation.POINTS ** (-1 / (flow.dim + 1)) / 2
    peaks = abs(values) + spacing * (abs(slopes) * flow.period[None, None]).sum(2)
    # Many more phases, with no slopes, find a brief kick.
    more = validation.phases((_VISITS + 1) * len(points))[len(points) :]
    more = more.reshape(len(points), _VISITS).T
    others = jax.vmap(jax.vmap(flow.velocity_at), (None, 0))(points, more)
    changes = (others - values[None]).reshape(-1, flow.dim)
    others = others.reshape(-1, flow.dim)
    scales = _scales(flow, others, slopes, jnp.concatenate([peaks, abs(others)]))
    rate, change = map(validation.mean_square, (rates, changes))
    # Poincaré's inequality in time covers a field that changes in jumps.
    rate = jnp.maximum(rate, change / 2 * math.tau**2)
    rate = jnp.maximum(rate, scales.mean_square_speed * _suddenness(others, changes))
    return scales._replace(mean_square_rate=rate * flow.turn_rate**2)  # pyright: ignore


def _suddenness(values: Array, changes: Array) -> Scalar:
    """Return the squared rate, per period, at which a kick comes and goes.

    A step across a jump J errs by about J dt, which counts against the path's travel ∫|v|.
    """
    values, changes = jax.lax.stop_gradient((values, changes))
    speed = jnp.linalg.norm(values, axis=1).mean()
    squares = ((changes / jnp.where(speed > 0, speed, 1)) ** 2).sum(1)
    return (squares**2).sum() / jnp.maximum(squares.sum(), 1)


class AbstractShearSum(AbstractFlow):
    """A flow that is a sum of shears, which `Splitting` solves one by one."""

    @abc.abstractmethod
    def fold_shears(self, fn: ShearStep[Carry], carry: Carry, reverse: bool) -> Carry:
        """Return the carry after `fn(carry, shear)` for each shear, in either order."""

    @abc.abstractmethod
    def _host_modes(self) -> Modes:
        """Return `known_modes`, for NumPy leaves. Trailing axes may be left out."""


def stretched(flow: AbstractFlow, field: Field, own_period: Point, x: Point) -> Point:
    """Return `field` at `x`, fitted to the flow's period but still divergence-free."""
    stretch = flow.period / own_period
    return (flow.amplitude * stretch / stretch[0]) * field(x / stretch)


def as_period(period: Numbers, dim: int) -> Float[Array, " d"]:
    return per_axis("period", as_positive("period", period, ndim=None), dim)
