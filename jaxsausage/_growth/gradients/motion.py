"""Lines of processes along a drift, the obstacles' velocity and an oscillation.

With any of these, γ is no longer ε² times a function of the flow's strength alone. So the
noise gets a line of its own too.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._core.compiling import brief_jit
from ..._core.transforms import NoDerivativeError, has_tracers, on_host
from ..._core.types import Point, Scalar, ScalarLike
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array
from ..._sde.whitening import white_extent
from ..._shapes.base import AbstractShape
from .lines import STEP, rounded

# A unit of t changes each by this much, since γ bends sooner in them than in a speed.
_LOG_FREQUENCY, _SHIFT, _TURN = 0.5, 0.5, 0.5  # The last two are in radians.


class Coordinate(NamedTuple):
    """A line along which one leaf of the process has the values `leaf(t)`.

    Attributes:
        name: The leaf's attribute path from the process.
        gradient: The gradient of t in the leaf.
        size: The process's relative change, for a unit of t.
    """

    process: Diffusion
    name: str
    leaf: Callable[[Any], Array]
    gradient: Any
    size: float = 1.0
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
