"""Families of processes, along which γ is differenced.

Each family has a coordinate t in which log γ is nearly linear: the log of whatever must
stay positive. So the steps can be long, and the noise of a difference small.

With a drift, moving obstacles or an oscillation, γ is no longer ε² times a function of the
flow's strength alone. So each of those gets a family, and the noise does too.
"""

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import has_tracers, namespace, on_host
from ..._core.types import Point, Scalar, ScalarLike
from ..._flows import validation
from ..._flows.functions import UnsteadyFlow
from ..._flows.oscillating import pattern_of
from ..._flows.perturbed import Perturbed, has_free_leaves, velocity_and_change
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.whitening import white_extent, white_flow
from ..._shapes.base import AbstractShape
from .parameters import Entries, Parameters

STEP = 0.5  # This is the step in t.
# A unit of t changes the velocity by only this share, since its effect bends sooner.
_VELOCITY_CHANGE = 0.3
_ROUNDING = 1e-4

# A unit of t changes each by this much, since γ bends sooner in them than in a speed.
_LOG_FREQUENCY, _SHIFT, _TURN = 0.5, 0.5, 0.5  # The last two are in radians.


class Family(NamedTuple):
    """Processes `at(t)`. The slopes are γ · (`exact` + `speed` · d log γ/dt)."""

    at: Callable[[ScalarLike], Diffusion]
    speed: Entries  # The change in t, for a unit of each number.
    scale: Entries  # As in `Slopes`.
    exact: Entries  # What needs no paths.
    least: ScalarLike = -np.inf  # The least t that gives a process.
    step: ScalarLike = STEP  # The longest step in t.
    roughness: ScalarLike = 1.0  # As in `Tolerance.aim`.


def strength(parameters: Parameters, varies: PyTree) -> Family:
    """Return the family that strengthens the flow, with t the change in ½ log(1 + Pe²).

    γ has no term of first order in the flow, so its slope in t is finite at rest, and its
    slope in the amplitude goes to zero smoothly. Speeding up the flow and the noise alike
    only changes the clock. So for a steady process γ is ε² times a function of Pe, and the
    same slope gives the derivative in ε.
    """
    process = parameters.tree
    square, unit, *gradients = on_host(_square_peclet(*eqx.partition(process, varies)))
    xp, (of_square, exact) = namespace(square), map(parameters.pull_back, gradients)

    def at(t: ScalarLike) -> Diffusion:
        stronger = xp.maximum(xp.expm1(2 * t + xp.log1p(square)), 0)
        amplitude = xp.sqrt(stronger / xp.where(unit > 0, unit, np.inf))
        if not process.is_steady:  # A steady γ is even in the amplitude.
            amplitude = xp.copysign(amplitude, on_host(process.flow.amplitude))
        return eqx.tree_at(lambda p: p.flow.amplitude, process, rounded(amplitude))

    speed, least = of_square / (2 + 2 * square), -xp.log1p(square) / 2
    scale = xp.hypot(speed + exact * square / (1 + square), exact / 2)
    # The stencil is one-sided near rest, and log γ bends at Pe ≈ 2.
    step = xp.clip(-least / 2, STEP / 2, STEP)
    return Family(at, speed, scale, exact, least, step)


@brief_jit
def _square_peclet(varied: PyTree, fixed: PyTree) -> tuple[Scalar, Scalar, PyTree, PyTree]:
    """Return Pe², that at unit amplitude, and the gradients of Pe² and of log ε².

    Here Pe² = ⟨|v|²⟩/(κk)², for the flow's longest wave.
    """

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


def directions(parameters: Parameters, varies: Any) -> Iterator[Family]:
    """Yield a family for each number that moves these leaves, or for each of their entries.

    It takes whichever are fewer. A flow's pattern always has one for each number.
    """
    process, size = parameters.tree, parameters.size
    zero = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), eqx.filter(process, varies))
    axes, basis = np.eye(process.dim), []
    if varies.flow.period:
        basis += [_with(zero, "flow.period", x) for x in axes[_stretched_axes(process)]]
    if varies.covariance:
        pairs = itertools.combinations_with_replacement(axes, 2)
        units = (np.outer(a, b) for a, b in pairs)
        basis += [_with(zero, "covariance", np.maximum(x, x.T)) for x in units]
    moving = parameters.moving(varies)
    numbers = range(size) if has_tracers(moving) else np.flatnonzero(moving)
    if len(numbers) < len(basis) or _pattern_change(zero) is not None:
        for i in numbers:
            unit = (np.arange(size) == i).astype(float)
            yield direction(process, parameters.tangent(unit, varies), unit)
    else:
        for tangent in basis:
            count = sum(x.sum() for x in jax.tree.leaves(tangent))
            yield direction(process, tangent, parameters.pull_back(tangent) / count)


def _with(tree: PyTree, name: str, leaf: Any) -> Any:
    where = operator.attrgetter(name)
    return eqx.tree_at(where, tree, as_array(leaf), is_leaf=lambda x: x is None)


def _stretched_axes(process: Diffusion) -> list[int]:
    """Return the axes along which the period makes any difference."""
    return sorted({*process.flow.axes, *process.flow.moved_axes})


def direction(process: Diffusion, tangent: Any, shares: Entries) -> Family:
    """Return the family along a `tangent`, of which each number makes so many `shares`."""
    xp, flow, change = (
        namespace(process),
        pattern_of(process.flow),
        pattern_of(tangent.flow),
    )
    period, is_free = on_host(flow.period), has_free_leaves(flow)
    stretch = rates = axes = 0 * period
    relative = as_array(0.0)
    if change.period is not None:
        matters = np.isin(np.arange(process.dim), _stretched_axes(process))
        stretch = xp.where(matters, change.period / period, 0)
    if tangent.covariance is not None:
        rates, axes = _principal_rates(process, tangent.covariance)
    if (own := _pattern_change(tangent)) is not None:
        # A user's period may be tied to other leaves, and then they move together.
        relative = on_host(_relative_change(process, own if is_free else change))
        if isinstance(change, UnsteadyFlow):
            # A frequency in the function cancels the period's, but for rounding.
            turn_rate: Any = on_host(process.flow.turn_rate)
            tied = _ROUNDING * abs((change.fn_time or 0) * turn_rate)
            relative = xp.where(relative > tied, relative, 0)
    size = xp.maximum(abs(stretch).max(), abs(rates).max())
    speed, size = xp.maximum(size, relative / _VELOCITY_CHANGE), xp.maximum(size, relative)

    def at(t: ScalarLike) -> Diffusion:
        length, varied = as_array(t / xp.where(speed > 0, speed, 1)), flow
        wider = jnp.asarray(period * rounded(xp.exp(length * stretch)))
        moved = None if own is None else jax.tree.map(lambda x: length * x, change)
        if is_free:
            varied = flow if own is None else eqx.apply_updates(flow, moved)
            varied = eqx.tree_at(lambda f: f.period, varied, wider)
        elif jax.tree.leaves(change):
            varied = Perturbed.of(flow, wider, moved)
        varied = eqx.tree_at(lambda p: pattern_of(p.flow), process, varied)
        if tangent.covariance is None:
            return varied
        factors = xp.exp(length * rates)[None, None]
        covariance = (axes[:, None] * axes[None] * factors).sum(2)
        return eqx.tree_at(lambda p: p.covariance, varied, jnp.asarray(covariance))

    return Family(at, speed * shares, size * abs(shares), 0 * shares, roughness=2.0)


def _pattern_change(tangent: Any) -> PyTree | None:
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


def motions(
    parameters: Parameters, shape: AbstractShape, names: list[str]
) -> Iterator[Family]:
    """Yield families that together span the leaves with these `names`."""
    process, flow = parameters.tree, parameters.tree.flow

    def family(leaves: Callable, gradients: dict, size: float, **rest: Any) -> Family:
        def at(t: ScalarLike) -> Diffusion:
            varied = process
            for name, leaf in leaves(as_array(t)).items():
                varied = _with(varied, name, rounded(leaf))
            return varied

        gradient = eqx.filter(process, False)
        for name, leaf in gradients.items():
            gradient = _with(gradient, name, leaf)
        speed = parameters.pull_back(gradient)
        return Family(at, speed, size * abs(speed), 0 * speed, **rest)

    def shifted(names: list[str], axis: int, length: Scalar) -> Family:
        unit = as_array(np.eye(process.dim)[axis])
        starts = {name: operator.attrgetter(name)(process) for name in names}
        moved = lambda t: {name: x + t * length * unit for name, x in starts.items()}  # noqa: E731
        return family(moved, {names[-1]: unit / length}, _SHIFT)

    def multiplied(name: str, rate: float) -> Family:
        # Only a frequency may be zero. γ is even in it, so its gradient is then zero.
        value = operator.attrgetter(name)(process)
        gradient = 1 / (rate * jnp.where(value == 0, jnp.inf, value))
        return family(lambda t: {name: value * jnp.exp(rate * t)}, {name: gradient}, rate)

    if velocities := [x for x in ("drift", "obstacle_velocity") if x in names]:
        first, *others = velocities
        for leaf, gradient, size, least in _of_velocity(process, shape, first):
            gradients = {first: gradient} | {x: -gradient for x in others}
            yield family(lambda t, x=leaf: {first: x(t)}, gradients, size, least=least)
        if others:  # These move both velocities, and so keep their difference.
            for axis in flow.axes:
                yield shifted(velocities, axis, _SHIFT * _speed_scale(process, others[0]))
    for name in names:
        if name in ("epsilon", "kappa"):
            yield multiplied(name, 0.5 if name == "epsilon" else 1.0)
        elif name == "flow.displacement":
            for axis in flow.axes:
                yield shifted([name], axis, _SHIFT / flow.scales().wavenumber)
        elif name not in velocities and flow.axes:
            yield multiplied(name, _LOG_FREQUENCY)


def _of_velocity(process: Diffusion, shape: AbstractShape, name: str) -> Iterator[tuple]:
    """Yield a line that changes log(|u| + u₀), and lines that turn the relative velocity u.

    Each has a leaf, the gradient of t in it, the model's relative change for a unit of t,
    and the least t. γ grows as |u| from u = 0, so no line may pass near that point.
    """
    frame, speed, least, turns = on_host(_polar(process, shape, name))
    other = process.obstacle_velocity if name == "drift" else process.drift
    rest = jnp.zeros_like(frame[0]) if other is None else other

    def faster(t: Scalar) -> Point:
        return rest + jnp.maximum((speed + least) * jnp.exp(t) - least, 0) * frame[0]

    def over(direction: Point, length: Scalar) -> Point:
        return direction / namespace(speed).where(speed > 0, length, np.inf)

    yield faster, over(frame[0], speed + least), 1.0, -jnp.log1p(speed / least)
    for across, turn in zip(frame[1:], turns[1:], strict=True):

        def turned(t: Scalar, across: Point = across, turn: Scalar = turn) -> Point:
            angle = turn * t
            return rest + speed * (jnp.cos(angle) * frame[0] + jnp.sin(angle) * across)

        yield turned, over(across, speed * turn), _TURN, -np.inf


def _speed_scale(process: Diffusion, name: str) -> Scalar:
    """Return a velocity's speed across the cells, plus that at which a cell's Pe is 1."""
    speed = jnp.linalg.norm(process.flow.along_axes(getattr(process, name)))
    return speed + process.variance * process.flow.scales().wavenumber / 2


@brief_jit
def _polar(
    process: Diffusion, shape: AbstractShape, name: str
) -> tuple[Array, Scalar, Scalar, Point]:
    """Return axes with the first along u, then |u|, u₀, and the turn towards each axis."""
    flow, u = process.flow, jnp.asarray(process.relative_velocity)
    u = u if name == "drift" else -u
    speed = jnp.linalg.norm(u)
    along = jnp.where(speed > 0, u, 1) / jnp.where(speed > 0, speed, 1)
    # A reflection takes the nearest axis to u, and so leaves zeros exact.
    nearest = jnp.argsort(-abs(along))
    axes = jnp.eye(len(along))[nearest]
    mirror = along + jnp.sign(along[nearest[0]]) * axes[0]
    frame = axes - 2 * jnp.outer(mirror[nearest], mirror) / (mirror**2).sum()
    # u₀ is the lesser speed at which the Péclet number of the shape or of a cell is 1.
    least = jnp.sqrt(process.variance) / 2 / white_extent(process, shape)
    turns = jnp.full_like(along, _TURN)
    if flow.axes:
        least = jnp.minimum(least, process.variance * flow.scales().wavenumber / 2)
        moves = jnp.linalg.norm(jax.vmap(flow.along_axes)(frame), axis=1)
        turns *= jnp.minimum(_speed_scale(process, name) / (speed * moves), 1)
    return frame.at[0].set(along), speed, least, turns
