"""Derivatives of a capacity, from the points at which walks hit.

1/cap = min ∬ G(x − y) μ(dx) μ(dy) over distributions μ on K, and the hits are drawn from
the μ that attains it. So only the Green function G needs differentiating: the hits repel
as charges do, and the derivative is the work of those forces as the surface moves.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from .._core.arithmetic import dot
from .._core.compiling import kernel_jit, stored, take
from .._core.parallel import map_rows
from .._core.statistics import Total
from .._core.status import warn
from .._core.transforms import (
    detached,
    has_tracers,
    outside_autodiff,
    undefined,
    without_derivative,
)
from .._core.types import Coordinates, Matrix, Scalar
from .._shapes.base import AbstractShape
from .._shapes.nearest import nearest_part
from .._shapes.orientation import random_turns
from .._shapes.solids import AbstractSolid
from .._shapes.unions import Balls
from .walk_on_spheres import Walks

_HITS, _QUOTA = 4096, 4  # A batch pairs the last hits of so many rows of so many walks.
_ROWS = 16  # Each runs one batch or more.
_AT_ONCE = 4
_TURNED_BATCHES = 4  # Each batch has one orientation, and a row averages over so many.
# A plate's faces push each other only across its thickness, where few pairs lie. A row
# needs this many batches, over the squared ratio of the half-widths.
_THIN_BATCHES = 6e-6
_MOST_BATCHES = 64  # For that.
_THIN_SHELL = 0.01  # Of the least half-width.


def unit_with_log_gradient(
    shape: AbstractShape, covariance: Matrix | None, walks: Walks, batches: int
) -> Scalar:
    """Return cap / stop_gradient(cap), which is 1 and has the derivative ∂ log cap."""
    if isinstance(shape, AbstractSolid | Balls):
        return _unit((shape, covariance), walks, batches=batches)
    message = (
        "Walk-on-spheres cannot differentiate the capacity in the parameters of a "
        f"{type(shape).__name__}. Differentiate in r through shape.scaled(r), in the noise "
        "or in a rotation, and hold the shape itself fixed. Or differentiate growth_rate "
        "in still fluid."
    )
    fixed = without_derivative(jnp.ones(()), message, shape)
    return fixed * _unit((None, covariance), walks, batches=batches)


@eqx.filter_custom_jvp
def _unit(model: tuple[Any, Matrix | None], walks: Walks, *, batches: int) -> Scalar:
    return jnp.ones(())


@_unit.def_jvp
def _unit_jvp(primals: tuple, tangents: tuple, *, batches: int) -> tuple[Scalar, Scalar]:
    ((shape, covariance), walks), (reshaped, change) = primals, tangents[0]
    one = without_derivative(
        jnp.ones(()),
        "Walk-on-spheres gives only first derivatives of the capacity in a covariance or a "
        "shape's sizes. Take differences of those.",
        (shape, covariance),
    )
    moves = bool(jax.tree.leaves(reshaped))
    if change is None and not moves:
        return one, jnp.zeros_like(one)
    shape, covariance, walks = detached((shape, covariance, walks))
    stretches = moves and isinstance(shape, AbstractSolid)
    batches = max(batches, _TURNED_BATCHES * walks.launch.turns_randomly)
    kernel = _Forces(walks, jnp.int32(batches))
    resolved = True
    if stretches:
        kernel, resolved = _for_thickness(kernel, shape, reshaped)
    with outside_autodiff(kernel):
        moments, forces = map_rows(kernel, _ROWS, width=1).value
    in_noise = _in_covariance(moments, walks.launch.root)
    a = jnp.eye(len(moments)) if covariance is None else covariance
    # The capacity is proportional to the covariance, and this keeps that exact.
    in_noise /= jnp.sum(in_noise * a)
    total = jnp.zeros(()) if change is None else jnp.sum(in_noise * change)
    unit = (len(moments) - 2) / jnp.trace(moments)
    if stretches:
        widths, rates = eqx.filter_jvp(type(shape).half_widths, (shape,), (reshaped,))
        rates = jnp.where(resolved, rates, undefined(jnp.where(resolved, 0, rates)))
        total += unit * jnp.sum(forces[0] * rates / widths)
    elif moves:
        for force, motion in zip(forces, (reshaped.centres, reshaped.radii), strict=True):
            total += 0 if motion is None else unit * jnp.sum(force * motion)
    return one, one * total


def _in_covariance(moments: Matrix, root: Matrix | None) -> Matrix:
    """Return ∂ log cap / ∂a, up to a factor."""
    dim = len(moments)
    gradient = jnp.eye(dim) - (dim - 2) * (moments + moments.T) / (2 * jnp.trace(moments))
    if root is None:
        return gradient
    inverse = jnp.linalg.inv(root)
    return jnp.einsum("ki,kl,lj", inverse, gradient, inverse, precision="highest")


class _Sums(NamedTuple):
    """Of the force F on each hit y."""

    moments: Matrix  # Σ F yᵀ, in the walks' coordinates. Its trace is the energy.
    # For `Balls`, the work per unit change of each centre and of each radius. For any other
    # shape, that per unit stretch along each axis.
    forces: tuple[Float[Array, "n ..."], ...]


class _Forces(eqx.Module):
    """A kernel whose one row is the `_Sums` over so many `batches`."""

    walks: Walks
    batches: Int32[Array, ""]

    @kernel_jit
    def __call__(self, index: UInt32[Array, " 1"]) -> Total:
        def batch(number: Array) -> _Sums:
            first = (number.astype(jnp.uint32) * _ROWS + index[0]) * _HITS
            return self._sums(first + jnp.arange(_HITS, dtype=jnp.uint32))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, self.batches))
        add = functools.partial(jax.tree.map, jnp.add)
        return Total(
            jax.lax.fori_loop(0, self.batches, lambda i, x: add(x, batch(i)), zeros)
        )

    def _sums(self, index: UInt32[Array, " hits"]) -> _Sums:
        launch, key = self.walks.launch, self.walks.key
        if is_turned := launch.turns_randomly:
            launch = launch.turned(random_turns(key, index[:1], launch.shape.dim)[..., 0])
        counts = Walks(launch, key, jnp.int32(_QUOTA))(index)
        hit, shape = counts.hits > 0, launch.shape
        x = jax.vmap(lambda y: launch.placed(tuple(y)))(counts.last_hit)
        root = jnp.eye(shape.dim) if launch.root is None else launch.root
        onto = jnp.linalg.inv(root) / launch.radius
        # The hits go onto the surface, or the shell would add to a plate's thickness.
        if isinstance(shape, AbstractSolid):
            gaps, normals = jax.vmap(jax.value_and_grad(lambda x: shape.distance(x)))(x)
            x -= jnp.where(hit[:, None], gaps[:, None] * normals, 0)
        y = jnp.matmul(x - launch.centre[None], onto.T, precision="highest")
        forces = _repulsions(y, hit)
        if is_turned:  # Each orientation counts in proportion to its capacity.
            energy = (forces * y).sum()
            forces *= counts.hits.astype(float).mean() / jnp.where(
                energy > 0, energy, jnp.inf
            )
        moments = jnp.matmul(forces.T, y, precision="highest")
        forces = jnp.matmul(forces, onto, precision="highest")
        if not isinstance(shape, Balls):
            return _Sums(moments, ((forces * (x - launch.centre[None])).sum(0),))
        ((beads, tree),) = shape.indexed_stacks()
        ball = jax.vmap(lambda x: nearest_part(beads, tree, x)[0])(x)
        arms = (x - take(shape.centres, ball)) / take(beads.radius, ball)[:, None]  # pyright: ignore
        each = forces, (forces * arms).sum(1)
        sums = tuple(jax.ops.segment_sum(f, ball, len(shape.centres)) for f in each)
        return _Sums(moments, sums)


def _repulsions(y: Float[Array, "n d"], charged: Bool[Array, " n"]) -> Float[Array, "n d"]:
    """Return Σ Δ/|Δ|ᵈ on each point, over the others."""
    axes, dim = tuple(y.T), y.shape[1]

    # Source by source, since XLA vectorises over the points but not within a sum.
    def add(total: Coordinates, sources: tuple[Array, Array]) -> tuple[Coordinates, None]:
        chords = tuple(c[None] - sources[0][:, i, None] for i, c in enumerate(axes))
        square = dot(chords, chords)
        paired = sources[1][:, None] & (square > 0)
        weights = stored(lambda: jnp.where(paired, jax.lax.rsqrt(square) ** dim, 0))
        pairs = zip(total, chords, strict=True)
        return tuple(sum(weights * c, start=t) for t, c in pairs), None

    sources = y.reshape(-1, _AT_ONCE, dim), charged.reshape(-1, _AT_ONCE)
    total, _ = jax.lax.scan(add, tuple(map(jnp.zeros_like, axes)), sources)
    return jnp.where(charged[:, None], jnp.stack(total, 1), 0)


def _for_thickness(
    kernel: _Forces, shape: AbstractSolid, change: PyTree
) -> tuple[_Forces, Bool[Array, " d"]]:
    """Return a kernel fit for the half-widths that change, and which it resolves."""
    flags = jax.tree.map(lambda _, x: x is not None, shape, change)
    ones = jax.tree.map(jnp.ones_like, eqx.filter(shape, flags))
    widths, rates = eqx.filter_jvp(type(shape).half_widths, (shape,), (ones,))
    ratios = jnp.where(rates != 0, jnp.minimum(widths / shape.feature_size(), 1), 1)
    needed, launch = _THIN_BATCHES / ratios**2, kernel.walks.launch
    resolved = needed <= _MOST_BATCHES
    most = jnp.ceil(jnp.where(resolved, needed, 0).max()).astype(jnp.int32)
    batches = jnp.maximum(kernel.batches, most)
    least = 2 * jnp.finfo(widths.dtype).eps * launch.radius
    shell = jnp.clip(_THIN_SHELL * widths.min(), least, launch.shell)
    kernel = _Forces(eqx.tree_at(lambda w: w.launch.shell, kernel.walks, shell), batches)
    if has_tracers(resolved):
        return kernel, resolved
    if not resolved.all():
        warn(
            f"This {type(shape).__name__} is {1 / ratios.min():.0f} times as wide as it is "
            "thick, so the capacity's derivative in its thickness is not resolved, and may "
            "be far off. Use growth_rate_gradient in still fluid, which gives an error."
        )
    return kernel, jnp.ones_like(resolved)
