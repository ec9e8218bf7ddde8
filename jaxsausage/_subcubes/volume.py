"""The paper's steps 2 to 4: a sausage's cube, the sub-cubes that it meets, its volume."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.checks import as_count, as_floats, as_points, quote, within_limit
from .._core.estimate import Estimate, make_estimate
from .._core.functions import lifted
from .._core.origin import UNKNOWN
from .._core.printing import AbstractModel
from .._core.random import as_key
from .._core.statistics import Moments
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import (
    detached,
    has_tracers,
    is_abstract,
    namespace,
    without_derivative,
)
from .._core.types import KeyLike, Numbers, Point, Scalar
from .._sde.diffusion import check_shape
from .._shapes.base import AbstractShape, centred
from .batching import searched
from .cube import BoxedShape, Vectors
from .grid import Found

_Place: TypeAlias = tuple[Point, Scalar]  # These are the cube's centre and side.

_INDEX_BITS = 30  # Sub-cubes are numbered in int32.
_NO_DERIVATIVE = (
    "sausage_volume counts samples, so autodiff in its points, shape or offsets would "
    "give a wrong derivative. Take a central difference with one key, differentiate "
    "growth_rate, or wrap the arguments in jax.lax.stop_gradient."
)


class SausageMask(AbstractModel):
    """A cube that holds a sausage, cut into 2^levels sub-cubes along each axis.

    Attributes:
        cells: Which sub-cubes are kept, indexed `[x, y, z]` from the lowest corner.
        centre: The cube's centre, which is the first point.
        side: The cube's side, L = 2(R_K + R_X).
        status: `Status.successful`, or what went wrong.
    """

    cells: Bool[Array, "..."]
    centre: Point
    side: Scalar
    status: Status


def sausage_mask(
    points: Numbers,
    shape: AbstractShape,
    levels: int = 4,
    *,
    max_cells: float = 2**27,
    throw: bool = True,
) -> SausageMask:
    """Return the sub-cubes that meet the union of `shape + point` over the `points`.

    For a ball, or a box along the axes, the mask is exact. For another shape a few more
    sub-cubes are kept: those that meet the bounding box of a copy, and whose centre has
    a `distance` to that copy of at most half their diagonal.

    The function works under `jit` and `vmap`. `centre` and `side` have true derivatives.

    Args:
        points: An array `(n, d)`. Any order will do, and a path's is fastest.
        shape: The set K.
        levels: The paper's m: how many times the cube is halved.
        max_cells: A grid of more sub-cubes than this is refused.
        throw: If false, a failure that only the compiled code can see gives no
            sub-cubes, a NaN `side` and a `status`, in place of an exception.
    """
    path, origin = _as_path(points, shape)
    levels = _as_levels(levels, shape.dim, max_cells)
    shape = lifted(shape)
    cells, place, status = searched(_mask, shape, path, np.zeros((0, shape.dim)), levels)
    radius = BoxedShape.of(shape).radius if has_tracers(shape) else np.zeros((), path.dtype)
    centre, side = _with_derivatives(place, path, radius)
    centre, side = raise_or_nan((origin + centre, jnp.asarray(side)), status, throw)
    # The cells depend on the side, so that `jit` keeps the check if only they are used.
    return SausageMask(jnp.isfinite(side) & cells, centre, side, status)


def _mask(found: Found) -> tuple[Bool[Array, "..."], _Place, Status]:
    cubes = found.cubes
    cells = found.cells.reshape((cubes.divisions,) * len(cubes.centre))
    return cells, (cubes.centre, cubes.side[0]), _status(found)


@jax.custom_jvp
def _with_derivatives(place: _Place, points: Vectors, radius: Scalar) -> _Place:
    """Return `place` unchanged. JAX reads the rest only if it must differentiate."""
    return place


@_with_derivatives.defjvp
def _place_jvp(primals: tuple, tangents: tuple) -> tuple[_Place, _Place]:
    def place(points: Vectors, radius: Scalar) -> _Place:
        return points[0], 2 * (radius + abs(points - points[:1]).max())

    return _with_derivatives(*primals), jax.jvp(place, primals[1:], tangents[1:])[1]


def _status(found: Found) -> Status:
    invalid, met_nan = found.invalid, found.met_nan
    return first_failure((invalid, Status.invalid_input), (met_nan, Status.not_finite))


def sausage_volume(
    points: Numbers,
    shape: AbstractShape,
    *,
    key: KeyLike | None = None,
    levels: int = 4,
    samples: int = 10_000,
    offsets: Numbers | None = None,
    max_cells: float = 2**27,
    max_samples: float = 2e7,
    throw: bool = True,
) -> Estimate:
    """Return the volume of the union of `shape + point` over the `points`.

    As in the paper, the same offsets are laid in each sub-cube of `sausage_mask`, and
    the hits are counted. Nothing is added for what a path sweeps between its points.

    The function works under `jit` and `vmap`. A count has no useful derivative, so
    differentiating it raises `TypeError`. `throw` is as in `growth_rate`, and other
    unlisted arguments are as in `sausage_mask`.

    Args:
        key: A random key or an integer seed, from which the offsets are drawn.
        samples: The paper's J: how many offsets to draw.
        offsets: An array `(J, d)` in [−½, ½], in place of `key` and `samples`.
        max_samples: More offsets than this are refused.

    Returns:
        The volume, with its standard error over the offsets, which is NaN for a single
        offset. If no sample is a hit, the error is the volume that one hit stands for.
    """
    path, _ = _as_path(points, shape)
    levels = _as_levels(levels, shape.dim, max_cells)
    offsets = _as_offsets(offsets, key, samples, shape.dim, max_samples)
    shape = centred(lifted(shape))
    value, error, status = searched(_volume, shape, path, offsets, levels)
    value = without_derivative(value, _NO_DERIVATIVE, path, offsets, shape)
    settings = {"levels": levels, "samples": len(offsets)}
    origin = UNKNOWN if key is None else as_key(key)
    return make_estimate(value, error, status, throw=throw, origin=origin, **settings)


def _volume(found: Found) -> tuple[Scalar, Scalar, Status]:
    cell = found.cubes.spacing[0] ** len(found.cubes.centre)
    counts = Moments.of(found.counts, found.counted)
    error = namespace(found).where(counts.mean > 0, counts.error(), 1 / counts.count)
    value, error = (cell * x.astype(cell.dtype) for x in (counts.mean, error))
    return value, error, _status(found)


def _as_path(points: Numbers, shape: AbstractShape) -> tuple[Vectors, Point]:
    """Return the points less an origin, and that origin.

    The origin is zero, unless the points have more digits than JAX's floats. Then it is
    the first point, so that the digits that are kept describe the path and not its place.
    """
    check_shape(shape)
    path = as_points("points", points, shape.dim, single=False, host=True)
    if not has_tracers(points):
        given = np.asarray(points)
        if not np.can_cast(given.dtype, path.dtype):
            moved = as_floats("points", given - given[:1].astype(np.float64), host=True)
            return moved, as_floats("points", given[0])
    return path, jnp.asarray(np.zeros(shape.dim, path.dtype))


def _as_levels(levels: int, dim: int, max_cells: float) -> int:
    levels = as_count("levels", levels, minimum=0)
    cells = 2.0 ** min(levels * dim, 1023)
    request = f"levels = {levels} in {dim} dimensions"
    within_limit(request, cells, "sub-cubes, of a byte each", "max_cells", max_cells)
    if levels * dim > _INDEX_BITS:
        raise ValueError(
            f"{request} gives {cells:.2g} sub-cubes, more than can be numbered. "
            f"Pass levels ≤ {_INDEX_BITS // dim}."
        )
    return levels


def _as_offsets(
    offsets: Numbers | None, key: KeyLike | None, samples: int, dim: int, max_samples: float
) -> Vectors:
    """Return the given offsets, or `samples` offsets drawn from `key`."""
    if (offsets is None) == (key is None):
        got = "neither" if key is None else "both"
        raise ValueError(f"Pass exactly one of key, such as key=0, and offsets; got {got}.")
    array = None if offsets is None else as_points("offsets", offsets, dim, single=False)
    samples = as_count("samples", samples) if array is None else len(array)
    unit = "samples in each sub-cube, of some 100 bytes each"
    within_limit(f"samples = {samples}", samples, unit, "max_samples", max_samples)
    if array is None:
        return jax.random.uniform(as_key(key), (samples, dim), minval=-0.5, maxval=0.5)
    if not is_abstract(offsets) and np.abs(np.asarray(detached(offsets))).max() > 0.5:
        raise ValueError(
            f"offsets = {quote(offsets)} leave [−½, ½]. Give them as shares of a "
            "sub-cube's side, from its centre: subtract 0.5 from numbers in [0, 1]."
        )
    return array
