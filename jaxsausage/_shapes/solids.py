"""The simple solids, centred at the origin, and two lighter ones to be parts of unions."""

import abc
import functools
import itertools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import dot, norm
from .._core.checks import all_finite, as_dim, as_positive
from .._core.types import Coordinates, Numbers, Point, Scalar
from .base import AbstractShape

_SIN_60 = math.sqrt(3) / 2


class AbstractSolid(AbstractShape):
    """A convex solid with K = −K, whose every leaf is a length along the axes."""

    is_convex = True

    @abc.abstractmethod
    def half_widths(self) -> Point:
        """Return the half-width along each axis. A leaf stretches K as it does these."""

    def feature_size(self) -> Scalar:
        return jnp.sort(self.half_widths())[min(1, self.dim - 1)]

    def thickness(self) -> Scalar:
        return self.half_widths().min()

    def is_valid(self) -> Bool[Array, ""]:
        return all_finite(self) & jnp.all(self.half_widths() > 0)

    def scaled(self, r: Numbers) -> Self:
        factor = as_positive("r", r)
        return jax.tree.map(lambda size: factor * size, self)

    def reflected(self) -> Self:
        return self


def unit_ball_volume(dim: int) -> float:
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def sections(lengths: Point) -> Point:
    """Return the product of all lengths but one, for each one that is left out."""
    return jnp.where(jnp.eye(len(lengths), dtype=bool), 1, lengths[None]).prod(1)


def _distance_beyond(excess: Coordinates, *tangential: Scalar) -> Scalar:
    """Return the signed distance to a product of sets, from that to each of them."""
    worst = functools.reduce(jnp.maximum, excess)
    outside = norm(tuple(jnp.where(e > 0, e, 0) for e in (*excess, *tangential)))
    return jnp.where(worst > 0, outside, worst)


def _to_edges(excess: Coordinates) -> Scalar:
    """Return a lower bound on the distance to the edges between perpendicular faces."""
    each = (norm(pair) for pair in itertools.combinations(excess, 2))
    return functools.reduce(jnp.minimum, each, jnp.asarray(jnp.inf))


class Ball(AbstractSolid):
    """The ball of a given radius."""

    radius: Scalar
    dim: int = eqx.field(static=True)

    is_ball = True

    def __init__(self, radius: Numbers = 1.0, dim: int = 3):
        self.radius = as_positive("radius", radius)
        self.dim = as_dim(dim)

    @property
    def volume(self) -> Scalar:
        return unit_ball_volume(self.dim) * self.radius**self.dim

    @property
    def area(self) -> Scalar:
        return self.dim * unit_ball_volume(self.dim) * self.radius ** (self.dim - 1)

    def half_widths(self) -> Point:
        return jnp.full(self.dim, self.radius)

    def distance(self, x: Point) -> Scalar:
        return norm(tuple(x)) - self.radius

    def support(self, direction: Point) -> Scalar:
        return self.radius * norm(tuple(direction))

    def feature_size(self) -> Scalar:
        return self.radius


class Box(AbstractSolid):
    """The box with the given full side lengths, one for each axis."""

    sides: Float[Array, " d"]

    def __init__(self, sides: Numbers):
        self.sides = as_positive("sides", sides, ndim=1)
        if not self.sides.size:
            raise ValueError("sides is empty. Pass one length for each axis.")

    @property
    def dim(self) -> int:
        return self.sides.shape[-1]

    @property
    def volume(self) -> Scalar:
        return self.sides.prod()

    @property
    def area(self) -> Scalar:
        return 2 * sections(self.sides).sum()

    def half_widths(self) -> Point:
        return self.sides / 2

    def _excess(self, x: Point) -> Coordinates:
        return tuple(jnp.abs(x[i]) - self.sides[i] / 2 for i in range(self.dim))

    def distance(self, x: Point) -> Scalar:
        return _distance_beyond(self._excess(x))

    def edge_distance(self, x: Point) -> Scalar:
        return _to_edges(self._excess(x))

    def support(self, direction: Point) -> Scalar:
        return jnp.sum(jnp.abs(direction) * self.sides) / 2


class Cylinder(AbstractSolid):
    """The circular cylinder along the z axis. `height` is its full length."""

    radius: Scalar
    height: Scalar

    dim = 3

    def __init__(self, radius: Numbers, height: Numbers):
        self.radius = as_positive("radius", radius)
        self.height = as_positive("height", height)

    @property
    def volume(self) -> Scalar:
        return math.pi * self.radius**2 * self.height

    @property
    def area(self) -> Scalar:
        return math.tau * self.radius * (self.radius + self.height)

    def half_widths(self) -> Point:
        return jnp.stack([self.radius, self.radius, self.height / 2])

    def _excess(self, x: Point) -> Coordinates:
        return norm((x[0], x[1])) - self.radius, jnp.abs(x[2]) - self.height / 2

    def distance(self, x: Point) -> Scalar:
        return _distance_beyond(self._excess(x))

    def edge_distance(self, x: Point) -> Scalar:
        radial, axial = self._excess(x)
        return norm((radial, jnp.maximum(axial, 0)))

    def support(self, direction: Point) -> Scalar:
        u, v, w = direction
        return self.radius * norm((u, v)) + self.height / 2 * jnp.abs(w)


class HexPrism(AbstractSolid):
    """The regular hexagonal prism along the z axis: an ice plate or column.

    A corner lies on the x axis, at x = `side`. `height` is the full length.
    """

    side: Scalar
    height: Scalar

    dim = 3

    def __init__(self, side: Numbers, height: Numbers):
        self.side = as_positive("side", side)
        self.height = as_positive("height", height)

    @property
    def volume(self) -> Scalar:
        return 3 * _SIN_60 * self.side**2 * self.height

    @property
    def area(self) -> Scalar:
        return 6 * self.side * (_SIN_60 * self.side + self.height)

    def half_widths(self) -> Point:
        return jnp.stack([self.side, _SIN_60 * self.side, self.height / 2])

    def _excess(self, x: Point) -> Coordinates:
        """Return how far `x` is beyond the nearest side, end, and edge of that side."""
        # Mirrors bring every point into the sector of the face that looks along y.
        u, v = jnp.abs(x[0]), jnp.abs(x[1])
        past = _SIN_60 * u - v / 2
        past = jnp.where(past > 0, past, 0)
        u, v = jnp.abs(u - 2 * _SIN_60 * past), v + past
        return v - _SIN_60 * self.side, jnp.abs(x[2]) - self.height / 2, u - self.side / 2

    def distance(self, x: Point) -> Scalar:
        *excess, along = self._excess(x)
        return _distance_beyond(tuple(excess), along)

    def edge_distance(self, x: Point) -> Scalar:
        side, end, along = self._excess(x)
        return jnp.minimum(norm((side, end)), norm((side, along)))

    def support(self, direction: Point) -> Scalar:
        u, v, w = jnp.abs(direction)
        return self.side * jnp.maximum(u, u / 2 + _SIN_60 * v) + self.height / 2 * w


class Bead(AbstractShape):
    """A ball with a centre of its own, which is the cheapest kind of part."""

    centre: Point
    radius: Scalar

    is_ball = is_convex = True

    @property
    def dim(self) -> int:
        return self.centre.shape[-1]

    def distance(self, x: Point) -> Scalar:
        return norm(tuple(x[i] - self.centre[i] for i in range(self.dim))) - self.radius

    def support(self, direction: Point) -> Scalar:
        along = tuple(direction)
        return dot(tuple(self.centre), along) + self.radius * norm(along)

    def feature_size(self) -> Scalar:
        return self.radius

    def thickness(self) -> Scalar:
        return self.radius

    def is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.centre.sum() + self.radius) & (self.radius > 0)


class Cuboid(AbstractShape):
    """A box with a centre of its own, which may be flat."""

    centre: Point
    half_widths: Point
    feature: Scalar

    dim = 3
    is_convex = True

    def distance(self, x: Point) -> Scalar:
        excess = (jnp.abs(x[i] - self.centre[i]) - self.half_widths[i] for i in range(3))
        return _distance_beyond(tuple(excess))

    def support(self, direction: Point) -> Scalar:
        reach = dot(tuple(self.half_widths), tuple(jnp.abs(direction)))
        return dot(tuple(self.centre), tuple(direction)) + reach

    def feature_size(self) -> Scalar:
        return self.feature

    def thickness(self) -> Scalar:
        return self.half_widths.min()

    def is_valid(self) -> Bool[Array, ""]:
        return all_finite(self) & (self.half_widths >= 0).all() & (self.feature > 0)
