"""Walk-on-spheres: the chance that a Brownian motion from a sphere around K ever hits K.

That chance is K's capacity over the sphere's. Walks run in coordinates y in which the
noise is isotropic and the sphere is the unit one: x = centre + radius · root @ y.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int32, PRNGKeyArray, UInt32

from .._core.arithmetic import dot, matvec, norm
from .._core.compiling import stored, wide_jit
from .._core.monte_carlo import AbstractKernel
from .._core.parallel import batch_width
from .._core.random import normals
from .._core.scanning import scan
from .._core.types import Coordinates, Matrix, Point, Scalar
from .._shapes.base import AbstractShape
from .._shapes.orientation import Turns, random_turns
from .bounding import bounding_ball
from .ellipsoid import unit_ball_capacity

_BLOCK = 16  # Steps whose noise is drawn at once.
_MAX_STEPS = 2**17  # For each walk, on average over a row.
_WIDTH = 512


class LaunchSphere(eqx.Module):
    """A shape within its launch sphere."""

    shape: AbstractShape  # K.
    centre: Point  # The sphere's centre.
    radius: Scalar  # The sphere's radius.
    # A square root of the covariance over its greatest eigenvalue, or `None` for isotropic
    # noise.
    root: Matrix | None
    shell: Scalar  # The ε-shell: a walk this near to K has hit it.
    capacity: Scalar  # The sphere's capacity.
    bias: Scalar  # A bound on the share by which the shell raises K's capacity.
    # Whether each row of walks meets K at a random orientation. The sphere holds them all.
    turns_randomly: bool = eqx.field(static=True, default=False)

    def turned(self, turns: Turns | None) -> Self:
        """Return the sphere as K sees it at one orientation."""
        if turns is None or self.root is None:
            return self
        root = jnp.stack(matvec(turns, tuple(self.root)))
        return dataclasses.replace(self, root=root, turns_randomly=False)

    def placed(self, y: Coordinates) -> Point:
        """Return the point x that `y` stands for."""
        offset = y if self.root is None else matvec(self.root, y)
        return jnp.stack([self.centre[i] + self.radius * c for i, c in enumerate(offset)])


class WalkCounts(NamedTuple):
    """What a row of walks found: its hits, where the last one was, and if it ended well."""

    hits: Int[Array, " rows"]
    last_hit: Float[Array, "rows d"]
    finite: Bool[Array, " rows"]
    finished: Bool[Array, " rows"]


def launch_sphere(
    shape: AbstractShape,
    covariance: Matrix | None,
    bias: Scalar,
    turns_randomly: bool = False,
) -> LaunchSphere:
    """Return the launch sphere, with an ε-shell of that `bias`, if rounding allows."""
    dim = shape.dim
    if covariance is None:
        root, inverse, stretch = None, jnp.eye(dim), 1.0
    else:
        variances, axes = jnp.linalg.eigh(covariance)
        spreads = jnp.sqrt(variances / variances[-1])[None]
        root, inverse = axes * spreads, (axes / spreads).T
        stretch = variances[-1] * spreads.prod()
    if turns_randomly:
        centre, radius = bounding_ball(shape, jnp.eye(dim))
        radius *= jnp.linalg.norm(inverse, axis=1).max()
    else:
        middle, radius = bounding_ball(shape, inverse)
        centre = middle if root is None else jnp.stack(matvec(root, tuple(middle)))
    feature = shape.feature_size() / (dim - 2)
    rounding = 2 * jnp.finfo(radius.dtype).eps * (radius + jnp.abs(centre).max())
    shell = jnp.maximum(bias * feature, rounding)
    radius += 2 * shell
    capacity = unit_ball_capacity(dim) * stretch * radius ** (dim - 2)
    return LaunchSphere(
        shape, centre, radius, root, shell, capacity, shell / feature, turns_randomly
    )


class _Lanes(NamedTuple):
    y: Coordinates
    left: Int[Array, " rows"]
    hits: Int[Array, " rows"]
    last_hit: Coordinates


class Walks(AbstractKernel):
    """Rows of `quota` walks each. A lane starts its next walk as soon as one ends."""

    launch: LaunchSphere
    key: PRNGKeyArray
    quota: Int32[Array, ""]

    def __call__(self, index: UInt32[Array, " rows"]) -> WalkCounts:
        return _walk(self, index)

    def width(self, rows: float) -> int:
        return batch_width(_WIDTH, 4096, rows)


@wide_jit
def _walk(walks: Walks, index: UInt32[Array, " rows"]) -> WalkCounts:
    launch, key, quota, dim = walks.launch, walks.key, walks.quota, walks.launch.shape.dim

    turns = random_turns(key, index, dim) if launch.turns_randomly else None

    def draw(step: Array) -> tuple[Coordinates, Array]:
        *normal, u, v = normals(key, index[None], step[:, None], dim + 2)
        size = norm(tuple(normal))
        return tuple(c / size for c in normal), jnp.exp(-(u * u + v * v) / 2)

    def run_block(state: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
        step, lanes = state
        steps = step + jnp.arange(_BLOCK, dtype=step.dtype)
        noise = jax.lax.optimization_barrier(draw(steps))
        lanes, _ = scan(lambda s, x: (_step(launch, turns, s, *x), None), lanes, noise)
        return step + _BLOCK, lanes

    def is_running(state: tuple[Array, _Lanes]) -> Array:
        step, lanes = state
        in_time = step < quota.astype(step.dtype) * _MAX_STEPS
        return in_time & jnp.any(lanes.left > 0) & jnp.isfinite(lanes.y[0]).all()

    start = tuple(c[0] for c in draw(jnp.zeros(1, jnp.uint32))[0])
    zeros = jnp.zeros(index.shape, jnp.int32)
    lanes = _Lanes(start, zeros + quota, zeros, start)
    _, lanes = jax.lax.while_loop(is_running, run_block, (jnp.uint32(1), lanes))
    last_hit = jnp.stack(lanes.last_hit, axis=1)
    return WalkCounts(lanes.hits, last_hit, jnp.isfinite(lanes.y[0]), lanes.left <= 0)


def _step(
    launch: LaunchSphere,
    turns: Turns | None,
    lanes: _Lanes,
    direction: Coordinates,
    uniform: Array,
) -> _Lanes:
    """Return the walks after a step to a sphere that misses K, or back from outside."""
    y, dim = lanes.y, len(lanes.y)
    gap = stored(lambda: jax.vmap(lambda r, y: _gap(launch.turned(r), y), -1)(turns, y))
    square = dot(y, y)
    # Just outside, a step is as true as a return, and rounding cannot trap it there.
    outside = square > 1.001
    chance = jax.lax.rsqrt(square) ** (dim - 2)
    hit = gap < launch.shell
    ended = hit | (outside & (uniform >= chance))
    # A walk that returns lands as one from its mirror image would. A new one is uniform,
    # as one from the centre would be.
    source = tuple(jnp.where(ended, 0, c / square) for c in y)
    landing = _exit_along(source, direction, uniform / chance)
    stride = jax.lax.optimization_barrier((landing, ended | outside, gap / launch.radius))
    landing, jumps, stride = stride
    counted = hit & (lanes.left > 0)
    axes = zip(y, source, direction, strict=True)
    moved = tuple(jnp.where(jumps, s + landing * e, c + stride * e) for c, s, e in axes)
    left = lanes.left - ended.astype(jnp.int32)
    hits = lanes.hits + counted.astype(jnp.int32)
    last_hit = tuple(jnp.where(counted, *x) for x in zip(y, lanes.last_hit, strict=True))
    return _Lanes(moved, left, hits, last_hit)


def _gap(launch: LaunchSphere, y: Coordinates) -> Scalar:
    x = launch.placed(y)
    if launch.root is None:
        return launch.shape.distance(x)
    return launch.shape.clearance(x, launch.root)


def _exit_along(source: Coordinates, direction: Coordinates, uniform: Array) -> Array:
    """Return how far along a uniform `direction` a walk from `source` leaves the unit ball.

    In any dimension it leaves as a walk along that chord would (Malmheden's theorem).
    """
    along = dot(source, direction)
    half_chord = jnp.sqrt(jnp.maximum(along**2 + 1 - dot(source, source), 0))
    forward = 2 * half_chord * uniform < half_chord + along
    return jnp.where(forward, half_chord, -half_chord) - along
