"""A user's function along a path: its value at each time, or its integral up to there."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from .._core.jaxprs import with_polynomial_sines
from .._core.random import Stream, uniforms
from .._core.types import Coordinates, Point
from .integrate import AbstractFunctional, Block, Simulation
from .solvers import noise_factor, scale_noise
from .stepper import BLOCK, Stepper


class Observable(eqx.Module):
    """A function of one point, whose values are floats of some `shape`."""

    fn: Callable[[Point], Array]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Point) -> Float[Array, "*shape"]:
        return self.fn(x).astype(x.dtype)

    def at(self, x: Coordinates) -> Float[Array, "..."]:
        """Return the values at many points, whose axes come last so that they vectorise."""

        def values(*x: Array) -> Array:
            return with_polynomial_sines(self, jnp.stack(x))

        for _ in range(x[0].ndim):
            values = jax.vmap(values, -1, -1)
        return values(*x)

    def with_slopes(self, varies: PyTree) -> "Observable":
        """Return each value followed by its derivative in each number that `varies`."""
        size = sum(x.size for x in jax.tree.leaves(eqx.filter(self, varies)))
        flags = tuple(jax.tree.leaves(varies))
        return Observable(_WithSlopes(self, flags), (*self.shape, 1 + size))


class _WithSlopes(eqx.Module):
    observable: Observable
    flags: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, x: Point) -> Float[Array, "*shape numbers"]:
        varies = jax.tree.structure(self.observable).unflatten(self.flags)
        varied, fixed = eqx.partition(self.observable, varies)
        shape = self.observable.shape
        is_few = sum(y.size for y in jax.tree.leaves(varied)) <= math.prod(shape)
        jacobian = jax.jacfwd if is_few else jax.jacrev
        slopes, value = jacobian(lambda y: (eqx.combine(y, fixed)(x),) * 2, has_aux=True)(
            varied
        )
        parts = value, *jax.tree.leaves(slopes)
        return jnp.concatenate([y.reshape(*shape, -1).astype(x.dtype) for y in parts], -1)


class Samples(NamedTuple):
    """Each path's number at each time, and its size."""

    values: Float[Array, "paths times *shape"]
    sizes: Float[Array, "paths times *shape"]


class Values(AbstractFunctional):
    """f(X) at the end of each interval. The obstacles must be at rest."""

    observable: Observable
    times: int = eqx.field(static=True)

    @property
    def table_bytes(self) -> float:
        return 8 * math.prod(self.observable.shape) * (self.times + BLOCK)

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> Coordinates:
        period = stepper.process.flow.period
        return stepper.start(index, period).position(period)

    def update(self, state: Coordinates, *blocks: Block) -> Coordinates:
        (block,) = blocks
        period = block.stepper.process.flow.period
        return block.start.moved(block.displacement, period).position(period)

    def save(self, state: Any) -> Float[Array, " paths *shape"]:
        return jnp.moveaxis(self.observable.at(state), -1, 0)

    def finalize(
        self, simulation: Simulation, index: Array, state: Any, saved: Array
    ) -> Samples:
        return Samples(saved, abs(saved))


class _Sum(NamedTuple):
    total: Float[Array, "*shape paths"]
    lost: Float[Array, "*shape paths"]  # What rounding took from it (Kahan, 1965).


class Integrals(Values):
    """∫ f(X) ds up to the end of each interval.

    Each step is sampled at a uniformly random instant. So the quadrature has no bias,
    however fast f changes within a step.
    """

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _Sum:  # pyright: ignore
        return _Sum(*[jnp.zeros((*self.observable.shape, index.size))] * 2)

    def update(self, state: _Sum, *blocks: Block) -> _Sum:  # pyright: ignore
        (block,) = blocks
        values = self.observable.at(_within_steps(block))
        taken = jnp.broadcast_to(block.taken, values.shape)
        added = block.dt * jnp.where(taken, values, 0).sum(-2) + state.lost
        total = state.total + added
        return _Sum(total, added - (total - state.total))

    def save(self, state: _Sum) -> Float[Array, " paths *shape"]:
        return jnp.moveaxis(state.total, -1, 0)

    def finalize(
        self, simulation: Simulation, index: Array, state: Any, saved: Array
    ) -> Samples:
        # An interval of no length takes steps that are merely very short.
        has_begun = simulation.schedule.times.reshape(1, -1, *[1] * (saved.ndim - 2)) > 0
        return super().finalize(simulation, index, state, jnp.where(has_begun, saved, 0))


def _within_steps(block: Block) -> Coordinates:
    """Return points with the law of the path after a random share u of each step.

    The chord has u times the step's noise, where √u times it has the right variance. A mean
    of f needs only the law at each instant, so the step's own normals can make that up.
    """
    process, key = block.stepper.process, block.stepper.key
    u = uniforms(key, block.index, 1, Stream.INSTANTS, block.number)[0][None]
    missing = (jnp.sqrt(u) - u) * jnp.sqrt(block.dt)
    kicks = zip(block.path, scale_noise(noise_factor(process), block.noise), strict=True)
    moves = (c[:-1] + u * (c[1:] - c[:-1]) + missing * kick for c, kick in kicks)
    starts = block.start.position(process.flow.period)
    return tuple(x[None] + move for x, move in zip(starts, moves, strict=True))
