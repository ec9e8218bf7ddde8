"""Many boxes along the axes, which may be flat."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.checks import all_finite
from .._core.printing import call_text
from .._core.types import Point, Scalar
from .._core.vectors import dot
from .base import AbstractShape
from .octree import Octree, build_octree
from .solids import distance_beyond
from .subdivision import Allowance
from .unions import AbstractUnion

_Corners = Float[np.ndarray, "n 2 3"]  # Each box's lowest and highest.

_SAME = 1e-9  # Faces this near, beside the body's size, meet.


class _Cuboid(AbstractShape):
    centre: Point
    half_widths: Point
    feature: Scalar

    @property
    def dim(self) -> int:
        return 3

    @property
    def is_convex(self) -> bool:
        return True

    def distance(self, x: Point) -> Scalar:
        excess = (jnp.abs(x[i] - self.centre[i]) - self.half_widths[i] for i in range(3))
        return distance_beyond(tuple(excess))

    def support(self, direction: Point) -> Scalar:
        reach = dot(tuple(self.half_widths), tuple(jnp.abs(direction)))
        return dot(tuple(self.centre), tuple(direction)) + reach

    def feature_size(self) -> Scalar:
        return self.feature

    def thickness(self) -> Scalar:
        return self.half_widths.min()

    def is_valid(self) -> Bool[Array, ""]:
        return all_finite(self) & (self.half_widths >= 0).all() & (self.feature > 0)


class Cuboids(AbstractUnion):
    """Their union. Boxes that make up a larger one are joined, as voxels mostly can be."""

    parts: _Cuboid
    index: Octree | None = eqx.field(repr=False)

    def __init__(self, corners: _Corners, allowance: Allowance):
        feature = np.median(corners[:, 1] - corners[:, 0], axis=1).min() / 2
        low, high = _joined(corners).swapaxes(0, 1)
        arrays = (low + high) / 2, (high - low) / 2, np.full(len(low), feature)
        self.parts = _Cuboid(*(jnp.asarray(x, float) for x in arrays))
        self.index = build_octree(self.parts, allowance)

    @property
    def dim(self) -> int:
        return 3

    def indexed_stacks(self) -> Iterator[tuple[AbstractShape, Octree | None]]:
        yield self.parts, self.index

    def __repr__(self) -> str:
        return call_text(
            "Cuboids", centres=self.parts.centre, half_widths=self.parts.half_widths
        )


def _joined(corners: _Corners) -> _Corners:
    unit = _SAME * np.ptp(corners, axis=(0, 1)).max()
    for axis in range(3):
        ticks = np.rint((corners - corners.min()) / unit)
        sections = np.delete(ticks, axis, 2).reshape(-1, 4)
        order = np.lexsort([ticks[:, 0, axis], *sections.T])
        corners, (low, high) = corners[order], ticks[order, :, axis].T
        follows = ~np.diff(sections[order], axis=0).any(1) & (abs(low[1:] - high[:-1]) <= 1)
        firsts = np.flatnonzero(np.r_[True, ~follows])
        corners = np.stack(
            [corners[firsts, 0], np.maximum.reduceat(corners[:, 1], firsts)], 1
        )
    return corners
