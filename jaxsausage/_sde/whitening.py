"""The flow and the shape in the coordinates y = σ⁻¹x, in which the noise σσᵀ is I.

No linear change of variables alters what is measured there.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arithmetic import dot, matvec
from .._core.transforms import namespace
from .._core.types import Coordinates, Point, Scalar, ScalarLike
from .._flows import validation
from .._flows.base import FlowScales
from .._flows.oscillating import Oscillating
from .._shapes.base import AbstractShape
from .._shapes.ellipsoid import Ellipsoid, outward_normal
from .._shapes.orientation import Turns, turned
from .._shapes.solids import AbstractSolid, Ball, Box
from .diffusion import Diffusion

_POINTS = 1009


class WhiteFlow(NamedTuple):
    """The scales of a flow in the whitened coordinates."""

    energy: Scalar  # ⟨|v|²⟩.
    strain: Scalar  # ⟨|∇v|²⟩^½.
    square_wavenumber: Scalar  # A lower bound on |k|² over the flow's modes.
    # The relative rate at which a drift or an oscillation changes v for a path.
    passing: ScalarLike = 0.0
    # The time over which the flow's own changes alter how it mixes.
    memory: ScalarLike = 0.0
    # U − w in the user's own coordinates, if either was given.
    relative: Point | None = None


class WhiteShape(NamedTuple):
    """The scales of a shape's finest part in the whitened coordinates."""

    size: Scalar  # Its feature size.
    thickness: Scalar  # Its least half-width, over `size`.
    asphericity: Scalar  # From 0 for a ball, to 1 for a shape with edges.
    speed: Scalar  # The rms speed of paths past it, in its own half-widths.


def is_round(process: Diffusion, shape: AbstractShape) -> bool:
    """Return whether the shape is known to be a ball once the noise is whitened."""
    return shape.is_ball and process.is_isotropic


def _has_no_axes(process: Diffusion, shape: AbstractShape) -> bool:
    """Return whether the whitened shape differs from path to path."""
    return shape.turns_randomly and not process.is_isotropic


def _product(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def _root(process: Diffusion) -> tuple[Scalar, Array, Array]:
    """Return σ as a number and a matrix near 1 in size, and that matrix's inverse."""
    unit = jnp.sqrt(process.variance)
    if process.is_isotropic:
        return unit, jnp.eye(process.dim), jnp.eye(process.dim)
    root = jnp.linalg.cholesky(process.noise_covariance / process.variance)
    return unit, root, jnp.linalg.inv(root)


def whiten(factor: Scalar | Float[Array, "d d"], x: Coordinates) -> Coordinates:
    """Return σ⁻¹x, for the `noise_factor` σ."""
    if factor.ndim == 0:
        return tuple(c * (1 / factor) for c in x)
    y: list[Array] = []
    for i, c in enumerate(x):
        y.append((c - sum(factor[i, j] * y[j] for j in range(i))) * (1 / factor[i, i]))
    return tuple(y)


def white_flow(process: Diffusion) -> WhiteFlow:
    flow, variance, scales = process.flow, process.variance, process.flow.scales()
    energy, gradient = scales.mean_square_speed, scales.mean_square_gradient
    wavenumber = scales.wavenumber**2
    if not process.is_isotropic and flow.axes:
        _, root, inverse = _root(process)
        points = validation.points(flow.period)[:_POINTS]
        field = jax.jacfwd(
            lambda *x: (_product(inverse, flow.velocity_at(*x)),) * 2, 0, True
        )
        slopes, values = jax.vmap(field)(points, validation.phases(_POINTS))
        slopes = _product(slopes.reshape(-1, flow.dim), root)
        energy, gradient = ((x**2).sum() / _POINTS for x in (values, slopes))
        # |σᵀk|² is bounded through the least |k|, and through the periods.
        waves = (math.tau / flow.period[:, None] * root)[np.array(flow.axes)]
        least = [jnp.linalg.svd(x, compute_uv=False)[-1] ** 2 for x in (root, waves)]
        wavenumber = jnp.maximum(least[0] * wavenumber, least[1])
    white = WhiteFlow(energy / variance, jnp.sqrt(gradient), wavenumber * variance)
    return white if process.is_steady else _in_motion(white, process, scales)


def _in_motion(white: WhiteFlow, process: Diffusion, scales: FlowScales) -> WhiteFlow:
    flow, energy = process.flow, scales.mean_square_speed
    energy, swept, changing = jnp.where(energy > 0, energy, 1), 0.0, 0.0
    if process.drift is not None:
        swept = scales.mean_square_gradient * (flow.along_axes(process.drift) ** 2).sum()
    if flow.turn_rate is not None:
        changing, frequency = scales.mean_square_rate / energy, math.tau * flow.turn_rate  # pyright: ignore
        # A pattern that sways far more slowly than it mixes is as good as steady.
        rate = white.square_wavenumber / 2 if isinstance(flow, Oscillating) else frequency
        share = jnp.minimum(changing / rate**2, 1)
        white = white._replace(memory=share / jnp.where(share > 0, abs(frequency), 1))
    passing = jnp.sqrt(swept / energy + changing)
    return white._replace(passing=passing, relative=process.relative_velocity)


def white_square(u: Point | None, covariance: Float[Array, "d d"]) -> ScalarLike:
    """Return u·a⁻¹u for the `covariance` a, or zero if u is `None`."""
    if u is None:
        return 0.0
    xp, scale = namespace(u, covariance), covariance.trace()
    v = u / xp.sqrt(scale)
    return (xp.linalg.inv(covariance / scale) * v[None] * v[:, None]).sum()


def mixing_time(process: Diffusion) -> Scalar:
    """Return 1/κk², the time in which diffusion damps the flow's longest wave by e."""
    return 2 / white_flow(process).square_wavenumber


def _solid(shape: AbstractShape) -> tuple[AbstractShape, Float[Array, "d d"], Point]:
    """Return the untransformed shape, the linear map that acts on it, and its shift."""
    moved = shape.as_transformed()
    turn = jnp.eye(shape.dim) if moved.matrix is None else moved.matrix
    return moved.shape, moved.scale * turn, moved.shift


def white_shape(process: Diffusion, shape: AbstractShape) -> WhiteShape:
    flow, (unit, root, inverse), size = process.flow, _root(process), shape.feature_size()
    u, energy = process.relative_velocity, flow.scales().mean_square_speed
    speed = jnp.sqrt(energy if u is None else energy + (u**2).sum()) / size
    if is_round(process, shape):
        return WhiteShape(size / unit, jnp.ones(()), jnp.zeros(()), speed)
    # A general shape's finest part is assumed to lie in the worst direction.
    spreads, (solid, turn, _) = jnp.linalg.svd(root, compute_uv=False), _solid(shape)
    thickness = shape.thickness() / size * spreads[-1] / spreads[0]
    bound = WhiteShape(size / unit / spreads[0], thickness, jnp.ones(()), speed)
    if not isinstance(solid, AbstractSolid) or _has_no_axes(process, shape):
        return bound
    frame = _product(inverse, turn) / size
    axes, widths, _ = jnp.linalg.svd(frame * solid.half_widths()[None])
    finest = widths[max(-2, -len(widths))]
    gauge = _product(axes.T, inverse) / jnp.maximum(widths, finest)[:, None]
    places = validation.points(flow.period)[:_POINTS], validation.phases(_POINTS)
    velocities = jax.vmap(flow.velocity_at)(*places)
    velocities = (velocities if u is None else velocities + u[None]) / size
    if not shape.turns_randomly:
        speed = jnp.sqrt((_product(gauge, velocities.T) ** 2).sum() / _POINTS)
    exact = WhiteShape(finest * size / unit, widths[-1] / finest, jnp.ones(()), speed)
    if isinstance(solid, Ball | Ellipsoid):
        return exact._replace(asphericity=jnp.minimum(widths[0] / widths[-1] - 1, 1))
    # Other solids must keep their kind for `white_distance` to be exact.
    metric = _product(frame.T, frame)
    lengths = jnp.sqrt(jnp.diag(metric))
    skew = jnp.abs(metric / jnp.outer(lengths, lengths) - jnp.eye(shape.dim)).max()
    oval = 0 if isinstance(solid, Box) else jnp.abs(lengths[0] / lengths[1] - 1)
    return jax.tree.map(lambda *x: jnp.where(skew + oval < 0.05, *x), exact, bound)


def white_extent(process: Diffusion, shape: AbstractShape) -> Scalar:
    """Return roughly the greatest half-width of the whitened shape."""
    (unit, _, inverse), (solid, turn, _) = _root(process), _solid(shape)
    low, high = solid.bounds()
    scale = (high - low).max() / 2
    if process.is_isotropic:
        return scale * jnp.linalg.norm(turn[0]) / unit
    if shape.turns_randomly:
        return scale * jnp.linalg.norm(turn[0]) * jnp.linalg.norm(inverse, 2) / unit
    frame = _product(inverse, turn) * ((high - low) / (2 * scale))[None]
    return scale * jnp.linalg.norm(frame, 2) / unit


def white_distance(
    process: Diffusion,
    shape: AbstractShape,
    x: Point,
    dt: Scalar,
    turns: Turns | None = None,
) -> Scalar:
    """Return the distance from σ⁻¹x to σ⁻¹K or a tangent plane, over √dt, or ≤ 0 inside.

    With `turns`, x is in the axes of a shape that turns randomly.
    """
    deviation = jnp.sqrt(process.variance) * jnp.sqrt(dt)  # Its square may underflow.
    if process.is_isotropic:
        return shape.distance(x) * (1 / deviation)
    a, (solid, turn, shift) = process.noise_covariance / process.variance, _solid(shape)

    def times(matrix: Array, vector: tuple) -> tuple:
        return turned(turns, matvec(matrix, turned(turns, vector, back=True)))

    def spread(normal: tuple) -> Scalar:
        # Inside the shape there may be no normal, and any spread will do.
        square = dot(normal, times(a, normal))
        return jnp.sqrt(jnp.where(square > 0, square, 1)) * deviation

    def to_plane(normal: tuple) -> Scalar:
        normal = (jnp.where(dot(normal, normal) > 0, normal[0], 1), *normal[1:])
        return (dot(normal, tuple(x)) - shape.support(jnp.stack(normal))) / spread(normal)

    if isinstance(solid, Ball | Ellipsoid) and turns is None:
        # The gap is stationary in the normal, so the SVD needs no derivative.
        inverse = jax.lax.stop_gradient(_root(process)[2])
        frame = jax.lax.stop_gradient(turn * solid.half_widths()[None])
        axes, widths, _ = jnp.linalg.svd(_product(inverse, frame))
        onto = _product(axes.T, inverse)
        y = matvec(onto, tuple(jax.lax.stop_gradient(x - shift)))
        return to_plane(matvec(onto.T, outward_normal(widths, y)))
    distance, normal = jax.value_and_grad(lambda x: shape.distance(jnp.stack(x)))(tuple(x))
    gap = distance / spread(normal)
    if isinstance(solid, AbstractSolid):  # This normal is the right one at an edge.
        inverse = _root(process)[2]
        gap = jnp.maximum(gap, to_plane(times(_product(inverse.T, inverse), normal)))
    return jnp.where(distance > 0, gap, 0)
