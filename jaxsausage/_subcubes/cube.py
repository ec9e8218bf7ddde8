"""The paper's cube, whose sub-cubes are placed to twice the working precision."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._core.transforms import detached, namespace
from .._core.types import Coordinates, Point, Scalar

# Products of this many bits with a sub-cube's index are exact in float32.
_SHORT_MANTISSA = 10


class Anchors(NamedTuple):
    """Points that are held as the sum `high + low`.

    A nearby point's difference from `high` is exact, however far both are from the
    origin, and `low` restores what rounding dropped from `high`.
    """

    high: Float[Array, "anchors d"]
    low: Float[Array, "anchors d"]


class Cube(NamedTuple):
    """A cube whose half-side is `short + remainder`, where `short` has few digits."""

    centre: Point
    short: Scalar
    remainder: Scalar

    @property
    def side(self) -> Scalar:
        return 2 * (self.short + self.remainder)

    def anchors(self, index: Int[Array, " anchors"], levels: int) -> Anchors:
        """Return the centres of the sub-cubes at a flat `index` after `levels` halvings."""
        shifts = levels * np.arange(self.centre.size, dtype=index.dtype)[None, ::-1]
        digits = index[:, None] >> shifts & 2**levels - 1
        place = (2 * digits + 1).astype(self.short.dtype) / 2**levels - 1
        high, low = _exact_sum(self.centre[None], place * self.short)
        return Anchors(high, low + place * self.remainder)


def enclosing_cube(points: Coordinates, shape_radius: Scalar) -> Cube:
    """Return the cube of side 2(R_K + R_X) about the first point."""
    xp = namespace(points, shape_radius)
    centre = xp.stack([x[0] for x in points])
    faces = xp.stack([x.max() for x in points] + [-x.min() for x in points])
    extents, rounding = _exact_sum(faces, xp.concatenate([-centre, centre]))
    short = _shortened(detached(extents.max() + shape_radius))
    return Cube(centre, short, xp.max((extents - short) + shape_radius + rounding))


def _shortened(x: Scalar) -> Scalar:
    """Return `x` rounded to `_SHORT_MANTISSA` bits."""
    unit = 1 << np.finfo(x.dtype).nmant - _SHORT_MANTISSA
    return (x.view(f"i{x.dtype.itemsize}") + unit // 2 & -unit).view(x.dtype)


def _exact_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return a + b and its rounding error, by Knuth's two-sum."""
    total = a + b
    b_rounded = total - a
    return total, (a - (total - b_rounded)) + (b - b_rounded)
