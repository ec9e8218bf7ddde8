"""A ball around a shape, from which walks begin.

A radius that is s times too large costs sᵈ⁻² times the walks. Yet in many dimensions no net
of directions is fine enough to bound it well, so there each round part is bounded as such.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arithmetic import norm
from .._core.types import Matrix, Point, Scalar, ScalarLike
from .._shapes.base import AbstractShape, Transformed
from .._shapes.custom import SLACK, CustomShape
from .._shapes.ellipsoid import Ellipsoid
from .._shapes.octree import each
from .._shapes.solids import Ball, Bead
from .._shapes.unions import Balls, Union


def bounding_ball(shape: AbstractShape, matrix: Matrix) -> tuple[Point, Scalar]:
    """Return a ball around `matrix` K. The tighter it is, the fewer walks are needed."""
    dim = shape.dim
    net, sine = _net(dim)
    directions = jnp.asarray(np.concatenate([np.eye(dim), -np.eye(dim), net]), matrix.dtype)
    pulled_back = jnp.matmul(directions, matrix, precision="highest")
    support = jax.lax.map(lambda u: shape.support(u), pulled_back, batch_size=2 * dim)
    high, low = support[:dim], -support[dim : 2 * dim]
    middle = (high + low) / 2
    radius = norm(tuple(high - middle))
    if sine < 1:
        reach = (support - jnp.matmul(directions, middle, precision="highest")).max()
        radius = jnp.minimum(radius, reach / math.sqrt(1 - sine**2))
    if dim > 3:  # In three dimensions the net is already within 2% of the truth.
        radius = jnp.minimum(radius, _reach(shape, matrix, middle))
    return middle, radius


def _reach(shape: AbstractShape, matrix: Matrix, point: Point) -> Scalar:
    """Return a bound on |`matrix` y − `point`| over y in K. It is tight for a ball."""

    def image(y: Array) -> Array:
        return jnp.matmul(matrix, y, precision="highest")

    if type(shape) is Transformed:
        turned = matrix if shape.matrix is None else image(shape.matrix)
        return _reach(shape.shape, shape.scale * turned, point - image(shape.shift))
    if type(shape) in (Balls, Union):
        stacks = (parts for parts, _ in shape.indexed_stacks())  # pyright: ignore
        of_part = functools.partial(_reach, matrix=matrix, point=point)
        return jnp.concatenate([each(of_part, parts) for parts in stacks]).max()
    if type(shape) is Bead:
        return _reach_of_ball(shape.radius, matrix, point - image(shape.centre))
    if type(shape) is Ball:
        return _reach_of_ball(shape.radius, matrix, point)
    if type(shape) is CustomShape:
        return _reach_of_ball((1 + SLACK) * shape.bounding_radius, matrix, point)
    if type(shape) is Ellipsoid:
        return _reach_of_ball(1.0, matrix * shape.semi_axes[None], point)
    high, low = (jax.vmap(lambda u: shape.support(u))(x) for x in (matrix, -matrix))
    return norm(tuple(jnp.maximum(high - point, low + point)))


def _reach_of_ball(radius: ScalarLike, matrix: Matrix, point: Point) -> Scalar:
    return norm(tuple(point)) + radius * jnp.linalg.norm(matrix, 2)


def _net(dim: int) -> tuple[np.ndarray, float]:
    """Return unit vectors, and the sine of an angle within which any direction has one."""
    affordable = min(8**dim, 2**15)
    ticks = max(int((affordable / (2 * dim)) ** (1 / (dim - 1))), 1)
    line = (2 * np.arange(ticks) + 1) / ticks - 1
    face = np.array(list(itertools.product(line, repeat=dim - 1)))
    faces = [np.insert(face, axis, side, axis=1) for axis in range(dim) for side in (-1, 1)]
    cube = np.concatenate(faces)
    return cube / np.linalg.norm(cube, axis=1, keepdims=True), math.sqrt(dim - 1) / ticks
