"""Derivatives in a shape, from the same paths past a slightly changed one.

Paths, and the midpoints of their halved steps, do not depend on the shape. So the noise of
the two results mostly cancels. Unlike autodiff of the chance of a miss, this also holds
where the steps are very short, and at time zero.
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._core.compiling import brief_jit
from .._core.control import stacked_map
from .._core.monte_carlo import Budget, Cost
from .._core.transforms import (
    NoDerivativeError,
    detached,
    has_tracers,
    namespace,
    outside_autodiff,
    under_jit_or_vmap,
    with_flags,
    without_derivative,
)
from .._core.types import Scalar, ScalarLike
from .._shapes.base import AbstractShape, Transformed
from .._shapes.triangles import moves_indexed_vertices
from .discretisation import as_array
from .integrate import Simulation
from .step_size import StepRule

_PROBES = 1024
_THICKNESS_CHANGE = 0.25  # A part's thickness changes by at most this share.


class Change(NamedTuple):
    """A changed shape."""

    shape: AbstractShape
    margin: Scalar  # How far its surface may have moved.
    in_thickness: Bool[Array, ""]  # Whether a part's thickness has changed.

    def deepened(self, simulation: Simulation, rule: StepRule, rtol: float) -> Simulation:
        """Return paths whose steps are halved as often as this change needs."""
        if rule.overall is None:
            return simulation
        depth = rule.for_thickness(simulation.schedule.dts.max(), rtol).depth
        depth = namespace(self, depth).where(self.in_thickness, depth, rule.depth)
        return eqx.tree_at(lambda s: s.schedule.depth, simulation, depth.astype(np.int32))


class AbstractRerun(eqx.Module):
    """A finished run, which can be repeated for another shape in so many `steps`."""

    budget: Budget = eqx.field(static=True)
    steps: Any

    @abc.abstractmethod
    def __call__(self, change: Change) -> Float[Array | np.ndarray, "..."]: ...


def in_place(shape: AbstractShape, moves: bool) -> AbstractShape:
    """Return `centred(shape)`, with the derivative of its shift if it `moves`."""
    if (moved := shape.as_transformed()).shape is shape:
        return shape
    zero = jnp.zeros(shape.dim)
    shift = moved.shift - detached(moved.shift) if moves else zero
    return Transformed(moved.shape, moved.scale, moved.matrix, shift, zero)


def with_shape_derivative(value: Any, shape: AbstractShape, rerun: AbstractRerun) -> Any:
    """Return `value`, as a function of `shape`. Only differentiation runs anything."""
    is_varied = has_tracers(shape)
    return _of_shape(shape, jnp.asarray(value, float), rerun) if is_varied else value


@eqx.filter_custom_jvp
def _of_shape(shape: AbstractShape, value: Array, rerun: AbstractRerun) -> Array:
    return value


@_of_shape.def_jvp
def _of_shape_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    budget = primals[2].budget
    message = f"{budget.caller} has a first derivative only. Take differences of that."
    shape, value, rerun = without_derivative(primals, message)
    passed = jnp.zeros_like(value) if tangents[1] is None else tangents[1]
    if not (size := (direction := ravel_pytree(tangents[0])[0]).size):
        return value, passed
    shape, varies = with_flags(shape, tangents[0])
    if moves_indexed_vertices(varies):
        raise NoDerivativeError(
            f"{budget.caller} has no derivative in the vertices of a Mesh. Hold the mesh "
            "fixed, and differentiate through mesh.scaled(r) or a rotation."
        )
    request = f"The derivative of {budget.caller} in {size} numbers of the shape"
    if not has_tracers(rerun.steps):
        budget.check(request, Cost(float(rerun.steps), 0), 2 * size)
    # A volume is cubic in a size, so that its central difference errs by rtol at most.
    share = as_array(min(0.1, math.sqrt(3 * budget.rtol)))

    def slope(entry: Array) -> Array:
        (low, high), span = _changes(*parts, steps, entry, share)
        return difference(value, rerun(low), rerun(high), span)

    with outside_autodiff(shape, value, rerun):
        steps = _steps(*(parts := eqx.partition(shape, varies)), share)
        entries = [np.array(i, np.int32) for i in range(size)]
        slopes = stacked_map(slope, entries, under_jit_or_vmap(rerun, shape))
    return value, passed + jnp.tensordot(direction, slopes, 1, precision="highest")


def difference(value: Any, low: Any, high: Any, span: ScalarLike) -> Any:
    """Return a slope, from logarithms if possible: a survival falls exponentially."""
    xp = namespace(value, low, high, span)
    positive = (low > 0) & (high > 0)
    ratio = xp.where(positive, high, 1) / xp.where(positive, low, 1)
    return xp.where(positive, value * xp.log(ratio), high - low) / span


@brief_jit
def _steps(varied: PyTree, fixed: PyTree, share: ScalarLike) -> Float[Array, " entries"]:
    """Return the changes that move the surface by this `share` of the feature size."""
    shape, random = eqx.combine(varied, fixed), np.random.default_rng(0)
    (low, high), feature = shape.bounds(), shape.feature_size()
    fractions = as_array(random.random((_PROBES, shape.dim)))
    points = (low - feature)[None] + fractions * (high - low + 2 * feature)[None]
    leaves, structure = jax.tree.flatten(varied)

    def step(i: int) -> Array:
        def distances(leaf: Array) -> Array:
            changed = structure.unflatten([*leaves[:i], leaf, *leaves[i + 1 :]])
            return jax.vmap(lambda x: eqx.combine(changed, fixed).distance(x))(points)

        # For the whole leaf, since the probes may hardly see some of its entries.
        signs = as_array(random.choice([-1, 1], (4, *leaves[i].shape)))
        gaps, rates = jax.vmap(lambda x: jax.jvp(distances, (leaves[i],), (x,)))(signs)
        rate = jnp.where(gaps > 0, abs(rates), 0).max()
        return jnp.full(leaves[i].size, share * feature / jnp.where(rate > 0, rate, 1))

    return jnp.concatenate([step(i) for i in range(len(leaves))])


@brief_jit
def _changes(
    varied: PyTree, fixed: PyTree, steps: Array, entry: Array, share: Scalar
) -> tuple[list[Change], Scalar]:
    """Return the shape with one `entry` lowered and raised, and the gap between."""
    (numbers, unravel), step = ravel_pytree(varied), steps[entry]
    unit = jnp.zeros_like(numbers).at[entry].set(1)

    def moved(length: Scalar) -> AbstractShape:
        return eqx.combine(unravel(numbers + length * unit), fixed)

    sizes, rates = jax.jvp(lambda x: moved(x).rims()[0], (jnp.zeros(()),), (jnp.ones(()),))
    speeds = jnp.where(rates != 0, abs(rates), 1)
    room = jnp.where(rates != 0, _THICKNESS_CHANGE * sizes / speeds, step)
    # A disc can only thicken.
    step, flat = jnp.minimum(step, jnp.where(room > 0, room, step / 8).min()), room == 0
    middle = step * jnp.sign(jnp.where(flat, rates, 0).sum())
    margin = 2 * share * moved(jnp.zeros(())).feature_size()
    return [Change(moved(middle + x), margin, rates.any()) for x in (-step, step)], 2 * step
