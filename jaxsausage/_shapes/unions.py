"""Shapes made of several parts, which may overlap."""

import abc
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arithmetic import norm
from .._core.checks import MAX_INPUT_BYTES, as_floats, as_positive, expect, rows_in
from .._core.positions import in_float64, remainder, resolved, rounding
from .._core.printing import call_text
from .._core.transforms import detached, has_tracers, is_abstract
from .._core.types import Numbers, Point, Scalar
from .base import AbstractShape, NotExactError, Transformed
from .nearest import least_clearance, lesser, nearest_distance
from .octree import BuildOptions, Octree, build_octree, count, each
from .solids import Bead, Cuboid, unit_ball_volume

_Corners = Float[np.ndarray, "n 2 3"]  # Each box has its lowest corner first.

_MERGE = 1e-9  # Faces meet if they are nearer than this share of the body's size.


class AbstractUnion(AbstractShape):
    """A union of stacks of parts."""

    @abc.abstractmethod
    def indexed_stacks(self) -> Iterator[tuple[AbstractShape, Octree | None]]:
        """Return an iterator over the stacks of parts, each with its tree or `None`."""

    def _of_each_part(self, fn: Callable[[AbstractShape], Array]) -> Array:
        return jnp.concatenate([each(fn, parts) for parts in self._stacks()])

    def _stacks(self) -> list[AbstractShape]:
        return [parts for parts, _ in self.indexed_stacks()]

    @property
    def is_ball(self) -> bool:
        first, *others = self._stacks()
        return not others and count(first) == 1 and first.is_ball

    @property
    def is_convex(self) -> bool:
        return self.is_ball

    def distance(self, x: Point) -> Scalar:
        x = jnp.asarray(x, jnp.result_type(float))
        distances = [nearest_distance(*stack, x) for stack in self.indexed_stacks()]
        return functools.reduce(lesser, distances)

    def clearance(self, x: Point, root: Float[Array, "d d"]) -> Scalar:
        each_stack = [least_clearance(*stack, x, root) for stack in self.indexed_stacks()]
        return functools.reduce(jnp.minimum, each_stack)

    def support(self, direction: Point) -> Scalar:
        return self._of_each_part(lambda part: part.support(direction)).max()

    def feature_size(self) -> Scalar:
        return self._of_each_part(lambda part: part.feature_size()).min()

    def thickness(self) -> Scalar:
        return self._of_each_part(lambda part: part.thickness()).min()

    def rims(self) -> tuple[Float[Array, " parts"], Float[Array, " parts"]]:
        stacks = [each(lambda part: part.rims(), s) for s in self._stacks()]
        return jax.tree.map(lambda *x: jnp.concatenate([y.ravel() for y in x]), *stacks)

    def capacity_share(self) -> Scalar:
        def width(shape: AbstractShape) -> Scalar:
            low, high = shape.bounds()
            return norm(tuple(high - low))

        # A union's capacity is at most the sum of its parts'.
        shares = (self._of_each_part(width) / width(self)) ** max(self.dim - 2, 1)
        return jnp.minimum(shares.sum(), 1)

    def is_valid(self) -> Bool[Array, ""]:
        return self._of_each_part(lambda part: part.is_valid()).all()


class Balls(AbstractUnion):
    """A union of balls, such as a bead model. They may overlap.

    Many balls are sorted into a tree when the shape is built, so that a distance tests
    only a few. If the values are hidden by `jit`, or are changed afterwards, distances
    stay right but test every ball: build the shape anew to get the speed back.
    `scaled`, `rotated`, `reflected` and `translated` keep the tree.

    Attributes:
        centres: One row for each ball.
        radii: One radius for each ball. Pass a single number to give them all the same.

    Args:
        max_bytes: A shape that would take more memory to build is refused.
        progress: Whether building shows a bar. By default on a terminal, if it is long.
    """

    centres: Float[Array, "n d"]
    radii: Float[Array, " n"]
    index: Octree | None = eqx.field(repr=False)
    _rest: Float[Array, "n d"] | None  # It holds what rounding dropped from far centres.

    def __init__(
        self,
        centres: Numbers,
        radii: Numbers,
        *,
        max_bytes: float = MAX_INPUT_BYTES,
        progress: bool | None = None,
    ):
        options = BuildOptions("Balls", max_bytes, progress)
        options.check_parts(rows_in(centres), is_abstract(centres, radii))
        self.centres = as_floats("centres", centres, ndim=2)
        if not self.centres.size:
            raise ValueError("centres is empty. Pass one row for each ball.")
        sizes, total = as_positive("radii", radii, ndim=None), len(self.centres)
        if sizes.shape not in ((), (total,)):
            raise ValueError(
                f"radii has shape {sizes.shape}, but centres has {total} rows. "
                f"Pass one radius, or {total}, and one row of centres for each ball."
            )
        self.radii = jnp.broadcast_to(sizes, (total,))
        far, given = _is_far(self.centres, sizes), (rounding(centres), self.radii[:, None])
        if far or is_abstract(self.centres):
            self.centres = resolved("centres", self.centres, *given, "a radius")
        self._rest = remainder(centres, self.centres) if far else None
        self.index = build_octree(Bead(self._near_centres(), self.radii), options)

    @property
    def volume(self) -> Scalar:
        return unit_ball_volume(self.dim) * (self._radii_if_apart() ** self.dim).sum()

    @property
    def area(self) -> Scalar:
        powers = self._radii_if_apart() ** (self.dim - 1)
        return self.dim * unit_ball_volume(self.dim) * powers.sum()

    def _radii_if_apart(self) -> Float[Array, " n"]:
        if is_abstract(self.centres, self.radii) or _overlap(
            self._near_centres(), self.radii
        ):
            raise NotExactError(
                "Balls have an exact volume and area only if known not to overlap. "
                "For the volume, use sausage_volume(np.zeros((1, dim)), shape, key=0)."
            )
        return self.radii

    def _near_centres(self) -> Float[Array, "n d"]:
        if self._rest is None:
            return self.centres
        return (self.centres - detached(self.centres[:1])) + self._rest

    def as_transformed(self) -> Transformed:
        if self._rest is None:
            return super().as_transformed()
        parts = self._near_centres(), None
        near = eqx.tree_at(lambda x: (x.centres, x._rest), self, parts)
        return dataclasses.replace(near.as_transformed(), shift=detached(self.centres[0]))

    @property
    def dim(self) -> int:
        return self.centres.shape[-1]

    def indexed_stacks(self) -> Iterator[tuple[AbstractShape, Octree | None]]:
        radii = jnp.broadcast_to(self.radii, self.centres.shape[:1])
        yield Bead(self.centres, radii), self.index


class Union(AbstractUnion):
    """The union of any shapes of one dimension. They may overlap.

    Parts of one kind are stacked, so the code for each kind is compiled once. Many
    parts of a built-in kind are sorted into a tree, with `max_bytes` and `progress` as in
    `Balls`.

    Attributes:
        stacks: For each kind, a shape whose arrays have one row for each part.
    """

    stacks: tuple[AbstractShape, ...]
    indices: tuple[Octree | None, ...] = eqx.field(repr=False)
    dim: int = eqx.field(static=True)
    _origin: Point | None  # It is the first part's shift, if that is far.

    _is_sealed = True  # Every leaf of a stack needs a row for each part. # pyright: ignore

    def __init__(
        self,
        *shapes: AbstractShape,
        max_bytes: float = MAX_INPUT_BYTES,
        progress: bool | None = None,
    ):
        for shape in shapes:
            expect("a part", shape, AbstractShape, "shapes one by one: Union(*shapes)")
        dims = sorted({shape.dim for shape in shapes})
        if len(dims) != 1:
            raise ValueError(
                f"The parts have dim = {dims}. Pass one or more shapes of the same dim."
            )
        self.stacks = _stack_by_kind(shape.as_transformed() for shape in shapes)
        self.dim, self._origin = dims[0], None
        if not is_abstract(self.stacks):
            shifts = np.concatenate([in_float64(x.shift) for x in self.stacks])  # pyright: ignore
            if _is_far(shifts, size := shapes[0].feature_size()):
                first, error = jnp.asarray(shifts[0], float), rounding(shifts)
                self._origin = resolved("A shift", first, error, size, "a part's size")
        options = BuildOptions("Union", max_bytes, progress)
        self.indices = tuple(build_octree(x, options) for x in self._near_stacks())

    def _near_stacks(self) -> tuple[AbstractShape, ...]:
        def near(parts: Any) -> AbstractShape:
            shift = (parts.shift - detached(self._origin)[None]) + parts.rest
            return dataclasses.replace(parts, shift=shift, rest=0 * shift)

        return self.stacks if self._origin is None else tuple(map(near, self.stacks))

    def as_transformed(self) -> Transformed:
        if self._origin is None:
            return super().as_transformed()
        parts = self._near_stacks(), None
        near = eqx.tree_at(lambda x: (x.stacks, x._origin), self, parts)
        return dataclasses.replace(near.as_transformed(), shift=detached(self._origin))

    def indexed_stacks(self) -> Iterator[tuple[AbstractShape, Octree | None]]:
        return zip(self.stacks, self.indices, strict=True)


def _overlap(centres: Float[Array, "n d"], radii: Float[Array, " n"]) -> bool:
    """Return whether any two balls overlap by more than rounding."""
    from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

    x, r = in_float64(centres), in_float64(radii)
    # Of two that overlap, the larger finds the smaller within its own diameter.
    tree = KDTree(x)
    for i in range(len(x)):
        near = tree.query_ball_point(x[i], 2 * r[i])
        gaps = np.linalg.norm(x[near] - x[i], axis=1)
        if np.sum(gaps < (1 - 1e-5) * (r[near] + r[i])) > 1:
            return True
    return False


def _is_far(places: Numbers, sizes: Numbers) -> bool:
    """Return whether to place the parts from the first of them, and not the origin."""
    if is_abstract(places, sizes):
        return False
    places, sizes = in_float64(places), in_float64(sizes)
    return np.abs(places[0]).max() > max(256 * sizes.min(), 2 * np.ptp(places, 0).max())


def _stack_by_kind(shapes: Iterable[AbstractShape]) -> tuple[AbstractShape, ...]:
    """Return one stack for each set of shapes that differ only in their arrays' values."""
    kinds = defaultdict(list)
    for shape in shapes:
        leaves, structure = jax.tree.flatten(shape)
        kind = [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
        kinds[structure, *kind].append(shape)
    return tuple(jax.tree.map(_stack, *parts) for parts in kinds.values())


def _stack(*leaves: Array) -> Array:
    if not eqx.is_array(leaves[0]):
        return leaves[0]
    if has_tracers(leaves):
        return jnp.stack(leaves)
    return jnp.asarray(np.stack(leaves))  # `jnp.stack` would compile for every count.


class Cuboids(AbstractUnion):
    """A union of boxes, in which those that make up a larger box are joined."""

    parts: Cuboid
    index: Octree | None = eqx.field(repr=False)

    dim = 3

    def __init__(self, corners: _Corners, options: BuildOptions):
        feature = np.median(corners[:, 1] - corners[:, 0], axis=1).min() / 2
        low, high = _joined(corners).swapaxes(0, 1)
        arrays = (low + high) / 2, (high - low) / 2, np.full(len(low), feature)
        self.parts = Cuboid(*(jnp.asarray(x, float) for x in arrays))
        self.index = build_octree(self.parts, options)

    def indexed_stacks(self) -> Iterator[tuple[AbstractShape, Octree | None]]:
        yield self.parts, self.index

    def __repr__(self) -> str:
        boxes = self.parts
        return call_text("Cuboids", centres=boxes.centre, half_widths=boxes.half_widths)


def _joined(corners: _Corners) -> _Corners:
    unit = _MERGE * np.ptp(corners, axis=(0, 1)).max()
    for axis in range(3):
        ticks = np.rint((corners - corners.min()) / unit)
        sections = np.delete(ticks, axis, 2).reshape(-1, 4)
        order = np.lexsort([ticks[:, 0, axis], *sections.T])
        corners, (low, high) = corners[order], ticks[order, :, axis].T
        follows = ~np.diff(sections[order], axis=0).any(1) & (abs(low[1:] - high[:-1]) <= 1)
        firsts = np.flatnonzero(np.r_[True, ~follows])
        highest = np.maximum.reduceat(corners[:, 1], firsts)
        corners = np.stack([corners[firsts, 0], highest], 1)
    return corners
