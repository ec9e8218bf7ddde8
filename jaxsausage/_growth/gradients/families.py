"""Families of processes, along which γ is differenced.

Each family has a coordinate t in which log γ is nearly linear: the log of whatever must
stay positive. So the steps can be long, and the noise of a difference small.

With a drift, moving obstacles or an oscillation, γ is no longer ε² times a function of the
flow's strength alone. So each of those gets a family, and the noise does too.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import NoDerivativeError, has_tracers, namespace, on_host
from ..._core.types import Point, Scalar, ScalarLike
from ..._flows import validation
from ..._flows.functions import UnsteadyFlow
from ..._flows.oscillating import pattern_of
from ..._flows.perturbed import Perturbed, has_free_leaves, velocity_and_change
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.whitening import white_extent, white_flow
from ..._shapes.base import AbstractShape

STEP = 0.5  # This is the step in t.
# A unit of t changes the velocity by only this share, since its effect bends sooner.
_VELOCITY_CHANGE = 0.3
_ROUNDING = 1e-4

# A unit of t changes each by this much, since γ bends sooner in them than in a speed.
_LOG_FREQUENCY, _SHIFT, _TURN = 0.5, 0.5, 0.5  # The last two are in radians.


class Family(Protocol):
    @property
    def process(self) -> Diffusion:
        """Return the process at t = 0."""
        ...

    @property
    def least(self) -> ScalarLike:
        """Return the least t that gives a process."""
        ...

    @property
    def step(self) -> float | Scalar:
        """Return the longest step in t."""
        ...

    def at(self, t: ScalarLike) -> Diffusion: ...


class Strength(NamedTuple):
    """The family that strengthens the flow, with t the change in ½ log(1 + Pe²).

    γ has no term of first order in the flow, so its slope in t is finite at rest, and its
    slope in the amplitude goes to zero smoothly. Speeding up the flow and the noise alike
    only changes the clock. So for a steady process γ is ε² times a function of Pe, and the
    same slope gives the derivative in ε.
    """

    process: Diffusion
    square: Scalar  # Pe² = ⟨|v|²⟩/(κk)², for the flow's longest wave.
    unit: Scalar  # Pe² at unit amplitude.
    of_square: PyTree  # The gradient of Pe².
    of_variance: PyTree  # The gradient of log ε².

    @classmethod
    def of(cls, process: Diffusion, varies: PyTree) -> Self:
        return cls(process, *on_host(_strength(*eqx.partition(process, varies))))

    @property
    def least(self) -> Scalar:
        return -namespace(self.square).log1p(self.square) / 2

    @property
    def step(self) -> Scalar:
        """Return the step in t, which is shorter near rest."""
        # The stencil is one-sided near rest, and log γ bends at Pe ≈ 2.
        return namespace(self.square).clip(-self.least / 2, STEP / 2, STEP)

    @property
    def of_t(self) -> PyTree:
        return jax.tree.map(lambda x: x / (2 + 2 * self.square), self.of_square)

    def at(self, t: ScalarLike) -> Diffusion:
        xp = namespace(self.square, t)
        square = xp.maximum(xp.expm1(2 * t + xp.log1p(self.square)), 0)
        amplitude = xp.sqrt(square / xp.where(self.unit > 0, self.unit, np.inf))
        if not self.process.is_steady:  # A steady γ is even in the amplitude.
            amplitude = xp.copysign(amplitude, on_host(self.process.flow.amplitude))
        return eqx.tree_at(lambda p: p.flow.amplitude, self.process, rounded(amplitude))


@brief_jit
def _strength(varied: PyTree, fixed: PyTree) -> tuple[Scalar, Scalar, PyTree, PyTree]:
    def log_variance(varied: PyTree) -> Scalar:
        return jnp.log(eqx.combine(varied, fixed).variance)

    def square(varied: PyTree) -> tuple[Scalar, Scalar]:
        process, noise = eqx.combine(varied, fixed), log_variance(varied)
        flow = white_flow(eqx.tree_at(lambda p: p.flow.amplitude, process, jnp.ones(())))
        unit = 4 * flow.energy / jax.lax.stop_gradient(flow.square_wavenumber)
        unit *= jnp.exp(jax.lax.stop_gradient(noise) - noise)
        return process.flow.amplitude**2 * unit, unit

    squares, of_square = jax.value_and_grad(square, has_aux=True)(varied)
    return *squares, of_square, jax.grad(log_variance)(varied)


def rounded(x: Any) -> Array:
    """Return `x` rounded to 12 bits, so that eager and compiled runs agree on it."""
    # A difference in the last bit would grow along chaotic paths.
    xp = namespace(x)
    fraction, exponent = xp.frexp(as_array(x))
    return jnp.asarray(xp.ldexp(xp.round(fraction * 2**12), exponent - 12))


class Direction(NamedTuple):
    """The family along a `tangent` to the process, whose unchanged leaves are `None`."""

    process: Diffusion
    tangent: Any
    size: Any  # The relative change in the process, for a unit of the tangent.
    speed: Any  # The change in t, for a unit of the tangent.

    @classmethod
    def of(cls, process: Diffusion, tangent: Any) -> Self:
        xp, sizes, relative = namespace(process), [as_array(0.0)], as_array(0.0)
        if tangent.flow.period is not None:
            sizes.append(abs(tangent.flow.period / on_host(process.flow.period)).max())
        if tangent.covariance is not None:
            sizes.append(abs(_principal_rates(process, tangent.covariance)[0]).max())
        if (change := _flow_parameter_change(tangent)) is not None:
            # A user's period may be tied to other leaves, and then they move together.
            change = change if has_free_leaves(process.flow) else pattern_of(tangent.flow)
            relative = on_host(_relative_change(process, change))
            if isinstance(change, UnsteadyFlow):
                # A frequency in the function cancels the period's, but for rounding.
                turn_rate: Any = on_host(process.flow.turn_rate)
                tied = _ROUNDING * abs((change.fn_time or 0) * turn_rate)
                relative = xp.where(relative > tied, relative, 0)
        size = xp.stack(sizes).max()
        speed = xp.maximum(size, relative / _VELOCITY_CHANGE)
        return cls(process, tangent, xp.maximum(size, relative), speed)

    @property
    def matters(self) -> bool:
        """Return whether the tangent does more than stretch axes that the flow ignores."""
        flow, stretch = self.process.flow, self.tangent.flow.period
        if stretch is not None and len(jax.tree.leaves(self.tangent)) == 1:
            return stretch[[*flow.axes, *flow.moved_axes]].any()
        return self.speed > 0

    @property
    def least(self) -> ScalarLike:
        return -np.inf

    @property
    def step(self) -> float:
        return STEP

    def at(self, t: ScalarLike) -> Diffusion:
        process, tangent, length = self.process, self.tangent, as_array(t / self.speed)
        xp = namespace(process)
        flow, change = pattern_of(process.flow), pattern_of(tangent.flow)
        period = on_host(flow.period)
        if tangent.flow.period is not None:
            period = period * rounded(xp.exp(length * tangent.flow.period / period))
        if has_free_leaves(flow):
            flow = eqx.apply_updates(flow, jax.tree.map(lambda x: length * x, change))
            flow = eqx.tree_at(lambda f: f.period, flow, jnp.asarray(period))
        elif _flow_parameter_change(tangent) is not None:
            flow = Perturbed.of(flow, period, jax.tree.map(lambda x: length * x, change))
        elif tangent.flow.period is not None:
            flow = Perturbed.of(flow, period)
        process = eqx.tree_at(lambda p: pattern_of(p.flow), process, flow)
        if tangent.covariance is None:
            return process
        rates, axes = _principal_rates(process, tangent.covariance)
        factors = xp.exp(length * rates)[None, None]
        covariance = (axes[:, None] * axes[None] * factors).sum(2)
        return eqx.tree_at(lambda p: p.covariance, process, jnp.asarray(covariance))


def _flow_parameter_change(tangent: Any) -> PyTree | None:
    change = pattern_of(tangent.flow)
    change = eqx.tree_at(lambda f: f.period, change, None, is_leaf=lambda x: x is None)
    return change if jax.tree.leaves(change) else None


def _principal_rates(
    process: Diffusion, change: Float[Array, "d d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return λ and σ, where the covariance is σσᵀ and its `change` is σ diag(λ) σᵀ."""
    xp, covariance = namespace(process), on_host(process).noise_covariance
    with jax.default_matmul_precision("highest"):
        root = xp.linalg.cholesky(covariance)
        inverse = xp.linalg.inv(root)
        rates, axes = xp.linalg.eigh(inverse @ ((change + change.T) / 2) @ inverse.T)
        return rates, root @ axes


@brief_jit
def _relative_change(process: Diffusion, change: PyTree) -> Scalar:
    """Return rms(δv) / √(rms(v)² + u²), where u is the speed at which Pe = 1."""
    flow, points = pattern_of(process.flow), validation.points(process.flow.period)
    least = process.variance * flow.scales().wavenumber / 2
    phases = validation.phases(len(points))
    values, changes = jax.vmap(lambda *x: velocity_and_change(flow, change, *x))(
        points, phases
    )
    before, after = (((x / least) ** 2).sum(1).mean() for x in (values, changes))
    return jnp.sqrt(after / (1 + before))


class Coordinate(NamedTuple):
    """A line along which one leaf of the process has the values `leaf(t)`."""

    process: Diffusion
    name: str  # The leaf's attribute path from the process.
    leaf: Callable[[Any], Array]
    gradient: Any  # The gradient of t in the leaf.
    size: float = 1.0  # The process's relative change, for a unit of t.
    least: ScalarLike = -np.inf
    step: float = STEP

    @property
    def of_t(self) -> PyTree:
        nothing, where = eqx.filter(self.process, False), operator.attrgetter(self.name)
        return eqx.tree_at(where, nothing, self.gradient, is_leaf=lambda x: x is None)

    def at(self, t: ScalarLike) -> Diffusion:
        leaf = rounded(self.leaf(as_array(t)))
        return eqx.tree_at(operator.attrgetter(self.name), self.process, leaf)


def coordinates(
    process: Diffusion, shape: AbstractShape, names: list[str]
) -> Iterator[Coordinate]:
    """Yield lines that together span the leaves with these `names`."""
    for name in names:
        value = operator.attrgetter(name)(process)
        if name in ("drift", "obstacle_velocity"):
            yield from _of_velocity(process, shape, name)
        elif name in ("epsilon", "kappa"):
            yield _logarithm(process, name, 0.5 if name == "epsilon" else 1.0)
        elif name == "flow.displacement":
            for axis in process.flow.axes:
                length = _SHIFT / process.flow.scales().wavenumber
                unit = jnp.zeros_like(value).at[axis].set(1)
                leaf = eqx.Partial(_along, value, length * unit)
                yield Coordinate(process, name, leaf, unit / length, _SHIFT)
        elif process.flow.axes:
            yield _logarithm(process, name, _LOG_FREQUENCY)


def _along(start: Point, change: Point, t: Scalar) -> Point:
    return start + t * change


def _logarithm(process: Diffusion, name: str, rate: float) -> Coordinate:
    """Return the line on which a leaf is multiplied by exp(`rate` t)."""
    # Only a frequency may be zero. γ is even in it, so its gradient is then zero.
    value = operator.attrgetter(name)(process)
    gradient = 1 / (rate * jnp.where(value == 0, jnp.inf, value))
    return Coordinate(process, name, lambda t: value * jnp.exp(rate * t), gradient, rate)


def _of_velocity(
    process: Diffusion, shape: AbstractShape, name: str
) -> Iterator[Coordinate]:
    """Yield a line that changes log(|u| + u₀), and lines that turn the relative velocity u.

    γ grows as |u| from u = 0, so no line may pass near that point.
    """
    frame, speed, least, turns = on_host(_polar(process, shape, name))
    if not has_tracers(speed) and speed == 0:
        raise NoDerivativeError(
            f"γ has no derivative in {name} where the drift and the obstacles' velocity "
            "are equal: it grows as their relative speed, in every direction. "
            "Differentiate at a small relative speed, or hold them fixed."
        )
    other = process.obstacle_velocity if name == "drift" else process.drift
    rest = jnp.zeros_like(frame[0]) if other is None else other

    def faster(t: Scalar) -> Point:
        return rest + jnp.maximum((speed + least) * jnp.exp(t) - least, 0) * frame[0]

    start = -jnp.log1p(speed / least)
    yield Coordinate(process, name, faster, frame[0] / (speed + least), 1.0, start)
    for across, turn in zip(frame[1:], turns[1:], strict=True):

        def turned(t: Scalar, across: Point = across, turn: Scalar = turn) -> Point:
            angle = turn * t
            return rest + speed * (jnp.cos(angle) * frame[0] + jnp.sin(angle) * across)

        yield Coordinate(process, name, turned, across / (speed * turn), _TURN)


@brief_jit
def _polar(
    process: Diffusion, shape: AbstractShape, name: str
) -> tuple[Array, Scalar, Scalar, Point]:
    """Return axes with the first along u, then |u|, u₀, and the turn towards each axis."""
    flow, own, u = process.flow, getattr(process, name), process.relative_velocity
    u = u if name == "drift" else -u  # pyright: ignore
    speed = jnp.linalg.norm(u)  # pyright: ignore
    along = u / speed  # This is NaN at rest, under `jit`.
    # A reflection takes the nearest axis to u, and so leaves zeros exact.
    nearest = jnp.argsort(-abs(along))
    axes = jnp.eye(len(along))[nearest]
    mirror = along + jnp.sign(along[nearest[0]]) * axes[0]
    frame = axes - 2 * jnp.outer(mirror[nearest], mirror) / (mirror**2).sum()
    # u₀ is the lesser speed at which the Péclet number of the shape or of a cell is 1.
    least = jnp.sqrt(process.variance) / 2 / white_extent(process, shape)
    turns = jnp.full_like(along, _TURN)
    if flow.axes:
        across_cell = process.variance * flow.scales().wavenumber / 2
        least = jnp.minimum(least, across_cell)
        speed_scale = jnp.linalg.norm(flow.along_axes(own)) + across_cell
        moves = jnp.linalg.norm(jax.vmap(flow.along_axes)(frame), axis=1)
        turns *= jnp.minimum(speed_scale / (speed * moves), 1)
    return frame.at[0].set(along), speed, least, turns
