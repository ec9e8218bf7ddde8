"""The ellipsoid, whose distance needs a root finder."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import dot, norm
from .._core.checks import all_finite, as_floats, quote
from .._core.transforms import detached, is_abstract
from .._core.types import Coordinates, Numbers, Point, Scalar
from .solids import AbstractSolid, sections, unit_ball_volume

_LEAST_RIM = 2e-4  # A rim this narrow holds only 1% of a disc's thickness derivative.
_FLAT = 0.01  # An ellipsoid this thin, over its width, curves only at its rim.


class Ellipsoid(AbstractSolid):
    """The ellipsoid with the given semi-axes. With one of them zero it is a disc."""

    semi_axes: Float[Array, " d"]

    def __init__(self, semi_axes: Numbers):
        self.semi_axes = as_floats("semi_axes", semi_axes, ndim=1)
        if self.dim < 2:
            raise ValueError(f"semi_axes = {quote(semi_axes)}. Pass one for each axis.")
        if not is_abstract(semi_axes):
            least, second = np.sort(np.asarray(detached(semi_axes)))[:2]
            if least < 0 or second <= 0:
                raise ValueError(
                    f"semi_axes = {quote(semi_axes)} is not positive. "
                    "Pass lengths > 0, or exactly one zero for a disc."
                )

    @property
    def dim(self) -> int:
        return self.semi_axes.shape[-1]

    @property
    def volume(self) -> Scalar:
        return unit_ball_volume(self.dim) * self.semi_axes.prod()

    @property
    def area(self) -> Scalar:
        # By Cauchy's formula, the area is in proportion to the mean shadow, E|c ∘ z| for a
        # normal z and the sections c. As √q = ∫ (1 − exp(−tq/2)) t^(−3/2) dt / √(2π), that
        # is one integral, and the trapezoidal rule in log t is exact to rounding.
        shadows, t = sections(self.semi_axes), np.exp(np.arange(-75, 75, 0.5))
        unit = jax.lax.stop_gradient(shadows.max())
        logs = jnp.log1p(t[:, None] * (shadows[None] / unit) ** 2).sum(1)
        integral = 0.5 * (-jnp.expm1(-logs / 2) / np.sqrt(t)).sum()
        return unit_ball_volume(self.dim - 1) * unit * integral

    def half_widths(self) -> Point:
        return self.semi_axes

    def distance(self, x: Point) -> Scalar:
        unit, axes = in_own_units(self.semi_axes)
        a, y = tuple(axes), tuple(c / unit for c in x)
        level = norm(tuple(c / s for c, s in zip(y, a, strict=True)))
        outside = level > 1
        y = tuple(jnp.where(outside, c, 1) for c in y)
        gap = _least_gap(a, y, _normal(a, y))
        return unit * jnp.where(outside, gap, (level - 1) * axes.min())

    def edge_distance(self, x: Point) -> Scalar:
        # Sorting would be done again at each call inside a loop.
        a, thickness = tuple(self.semi_axes), functools.reduce(jnp.minimum, self.semi_axes)
        greater = (jnp.maximum(*pair) for pair in itertools.combinations(a, 2))
        width = functools.reduce(jnp.minimum, greater)
        pairs = [(c, s, s == thickness) for c, s in zip(x, a, strict=True)]
        level = norm(tuple(jnp.where(thin, 0, c / s) for c, s, thin in pairs))
        height = sum(jnp.where(thin, c, 0) for c, _, thin in pairs)
        to_rim = norm(((1 - level) * width, jnp.asarray(height)))
        return jnp.where(thickness < _FLAT * width, jnp.maximum(to_rim - thickness, 0), 0)

    def rims(self) -> tuple[Float[Array, " 1"], Float[Array, " 1"]]:
        """Return the thickness, and the rim's radius of curvature with a lower limit."""
        thickness, size = self.thickness()[None], self.feature_size()
        return thickness, size * jnp.maximum((thickness / size) ** 2, _LEAST_RIM)

    def support(self, direction: Point) -> Scalar:
        return norm(tuple(self.semi_axes * direction))

    def is_valid(self) -> Bool[Array, ""]:
        return all_finite(self) & jnp.all(self.semi_axes >= 0) & (self.feature_size() > 0)


def in_own_units(semi_axes: Point) -> tuple[Scalar, Point]:
    """Return the longest semi-axis, and each semi-axis as a share of it.

    A disc gets a thickness below the rounding error. It then needs no branch of its own,
    and has the one-sided derivative in that thickness.
    """
    unit = jax.lax.stop_gradient(semi_axes.max())
    axes = semi_axes / unit
    thinnest = jnp.finfo(axes.dtype).eps / 4
    return unit, axes + jax.lax.stop_gradient(jnp.maximum(thinnest - axes, 0))


def outward_normal(semi_axes: Point, x: Coordinates) -> Coordinates:
    """Return the normal at the point nearest to `x`, or any unit vector for `x` inside."""
    unit, axes = in_own_units(semi_axes)
    outside = norm(tuple(c / unit / s for c, s in zip(x, axes, strict=True))) > 1
    return _normal(tuple(axes), tuple(jnp.where(outside, c / unit, 1) for c in x))


def _gap(a: Coordinates, y: Coordinates, normal: Coordinates) -> Scalar:
    """Return the distance n·y − |a n|, from y to the tangent plane that faces it."""
    return dot(normal, y) - norm(tuple(s * n for s, n in zip(a, normal, strict=True)))


# The least gap is stationary in the plane's normal. So an error in the normal is squared,
# and the normal's derivative, which is huge for a disc, drops out.
_least_gap = jax.custom_jvp(_gap)


@_least_gap.defjvp
def _least_gap_jvp(primals, tangents):
    _, tangent = jax.jvp(lambda a, y: _gap(a, y, primals[2]), primals[:2], tangents[:2])
    return _least_gap(*primals), tangent


def _normal(a: Coordinates, y: Coordinates) -> Coordinates:
    t = _multiplier(*jax.lax.stop_gradient((a, y)))
    t = _newton_step(a, y, t)  # At the root, one step carries the implicit derivative.
    normal = tuple(c / (t + s * s) for s, c in zip(a, y, strict=True))
    size = norm(normal)
    return tuple(n / size for n in normal)


def _multiplier(a: Coordinates, y: Coordinates) -> Scalar:
    """Return the t ≥ 0 for which the nearest point is a² y / (t + a²)."""
    weighted = tuple(s * jnp.abs(c) for s, c in zip(a, y, strict=True))
    least = functools.reduce(jnp.minimum, a) ** 2
    above_least = tuple(s * s - least for s in a)

    # Near a sharp rim Newton's method is slow, so first bisect log(t + least).
    def bisect(_, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, ratio = bracket
        ratio = jnp.sqrt(ratio)
        p = tuple(w / (low * ratio + s) for w, s in zip(weighted, above_least, strict=True))
        return jnp.where(dot(p, p) > 1, low * ratio, low), ratio

    floors = (w - s for w, s in zip(weighted, above_least, strict=True))
    low = functools.reduce(jnp.maximum, floors, least)
    bisections, steps = (9, 4) if low.dtype == jnp.float64 else (6, 2)
    low, _ = jax.lax.fori_loop(0, bisections, bisect, (low, norm(weighted) / low))
    return jax.lax.fori_loop(0, steps, lambda _, t: _newton_step(a, y, t), low - least)


def _newton_step(a: Coordinates, y: Coordinates, t: Scalar) -> Scalar:
    """Return t after a step on 1/|p| = 1, p = a y / (t + a²). Concavity bars overshoot."""
    shifted = tuple(t + s * s for s in a)
    # Relative to the least of them, the denominators' derivatives cannot overflow.
    least = jax.lax.stop_gradient(functools.reduce(jnp.minimum, shifted))
    ratios = tuple(1 / (s / least) for s in shifted)
    squares = tuple((s * c / least * r) ** 2 for s, c, r in zip(a, y, ratios, strict=True))
    total = jnp.asarray(sum(squares))
    step = least * total * (jnp.sqrt(total) - 1) / dot(squares, ratios)
    return t + jnp.where(t + step >= 0, step, 0)
