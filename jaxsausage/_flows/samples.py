"""A velocity's samples as arrays, and the period cell that they fill."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._core.checks import as_dim, as_floats, as_positive, located, quote, within_limit
from .._core.transforms import detached, is_abstract, namespace
from .._core.types import Numbers, Point
from .base import as_period
from .periodicity import Samples, one_period

_WORK_ARRAYS = 12  # The fit holds this many arrays of the samples' size.
_FILL, _LEAST_FILL = 1e6, 1e15  # Speeds beyond this ratio and size mark missing values.
_SENTINEL = re.compile(r"99[9.]+|3276[78]")  # So do these, if far above the others.
UNEVEN = 1e-3  # Spacings may differ by this share.


class _Default(float):
    """A default argument, which its type tells from an equal one that was given."""


DEFAULT_PERIOD: float = _Default(math.tau)


class Layout(NamedTuple):
    """A velocity's samples, with what is known of their places."""

    samples: Numbers
    # Where each component's first sample lies along each axis, in spacings.
    offsets: Float[np.ndarray, "components axes"] | float = 0.0
    # The step along each axis, or NaN if no coordinates gave it.
    spacing: Float[np.ndarray, " axes"] | float = np.nan
    # The coordinates' rounding leaves each step unsure by this share.
    error: Float[np.ndarray, " axes"] | float = 0.0
    # Coordinates may only number the samples, and then they yield to any period.
    is_count: Bool[np.ndarray, " axes"] | bool = False

    def cell(
        self, period: Numbers | None, dim: int | None, endpoint: bool | None, limit: float
    ) -> tuple[Samples, Point, Float[np.ndarray, "d d"]]:
        """Return the checked samples of one period cell, its sides, and their offsets."""
        check_size(getattr(self.samples, "shape", ()), limit)
        given, axes = _as_samples(self.samples, None if dim is None else as_dim(dim, 2))
        is_placed = (np.isfinite(self.spacing) | (self.error > 0)) & np.ones(axes, bool)
        if isinstance(period, _Default):
            period = None if is_placed.any() else float(period)
        samples, dim = one_period(given, endpoint, is_placed), given.shape[-1]
        sides = self._sides(period, given.shape[:axes], samples.shape[:axes], dim)
        offsets, (rows, columns) = np.zeros((dim, dim)), np.shape(self.offsets) or (0, 0)
        offsets[:rows, :columns] = np.mod(self.offsets, samples.shape[:columns] or 1)
        return samples, sides, offsets

    def _sides(
        self,
        period: Numbers | None,
        given: tuple[int, ...],
        kept: tuple[int, ...],
        dim: int,
    ) -> Point:
        """Return the period from the user, from the coordinates, or from both if equal."""
        varies, added = np.greater(kept, 1), (0, dim - len(given))
        lengths = np.where(varies, kept, given) * self.spacing
        if period is None:
            if (is_vague := varies & (self.error > UNEVEN)).any():
                raise ValueError(
                    f"The coordinates along axis {is_vague.argmax()} have lost their "
                    "digits: they are too far from zero for their type. Pass period=."
                )
            if np.isnan(lengths[varies]).any() or np.isnan(lengths).all():
                raise ValueError(
                    "An axis of data has no coordinates. Add them, or pass period=."
                )
            lengths = np.nan_to_num(lengths, nan=np.nanmax(lengths))
            return as_period(np.pad(lengths, added, "maximum"), dim)
        sides = as_positive("period", period, None)
        if sides.shape == (len(given),):  # The axes that were added may have any period.
            sides = jnp.pad(sides, added, "maximum")
        sides = as_period(sides, dim)
        if not is_abstract(sides):
            mismatch = abs(np.asarray(detached(sides))[: len(given)] / lengths - 1)
            is_binding = varies & np.logical_not(self.is_count)
            if (is_binding & (mismatch > UNEVEN + self.error)).any():
                raise ValueError(
                    f"period = {quote(period)}, but the coordinates give {quote(lengths)}. "
                    "Leave it out, or mend the coordinates."
                )
        return sides


def check_size(shape: tuple[int, ...], max_bytes: float) -> None:
    cost = math.prod(shape) * _WORK_ARRAYS * jnp.result_type(float).itemsize
    within_limit(f"A flow of {shape} samples", cost, "bytes", "max_bytes", max_bytes)


def _as_samples(velocity: Numbers, dim: int | None) -> tuple[Samples, int]:
    """Return the samples, padded to `dim` axes and components, and how many axes came."""
    samples = as_floats("velocity", velocity)
    shape, axes = samples.shape, samples.ndim - 1
    if axes < 2 or samples.size == 0 or shape[-1] not in (axes, max(axes, 3)):
        is_first = axes >= 2 and shape[0] in (axes, 3)
        hint = " If they come first, use GridFlow.from_components(*velocity)." * is_first
        raise ValueError(
            f"velocity has shape {shape}. Pass (n1, ..., nd, d) with d ≥ 2: the components "
            f"come last, and an axis that the flow ignores has length 1.{hint}"
        )
    given = shape[-1]
    if (dim := dim or given) < given:
        raise ValueError(f"dim = {dim}, but velocity has {given} components. Pass more.")
    if not is_abstract(samples):
        refuse_fill_values(np.abs(detached(samples)))
    xp = namespace(samples)
    samples = xp.reshape(xp.asarray(samples), (*shape[:-1], *[1] * (dim - axes), -1))
    return xp.pad(samples, [(0, 0)] * dim + [(0, dim - given)]), axes


def refuse_fill_values(speeds: np.ndarray) -> None:
    is_greatest = speeds == (top := float(speeds.max()))
    others = float(speeds.max(where=~is_greatest, initial=0))
    # A lone speed of any ordinary size may be a jet in still fluid.
    is_vast = top > max(_FILL * others, _LEAST_FILL)
    if is_vast or (top > 10 * others > 0 and _SENTINEL.fullmatch(f"{top:.7g}")):
        raise ValueError(
            f"velocity has the size {top:.3g}{located(is_greatest)}, which looks like a "
            "mark for missing values. Every sample needs a true value."
        )


def components_layout(
    components: Sequence[Numbers], staggered: bool, max_bytes: float
) -> Layout:
    """Return the layout of u, v and perhaps w, each indexed `[x, y, z]`."""
    check_size((*getattr(components[0], "shape", ()), 3), max_bytes)
    arrays = [as_floats(name, x) for name, x in zip("uvw", components, strict=False)]
    shapes = [x.shape for x in arrays]
    if staggered and len({x.ndim for x in arrays}) == 1:
        arrays = _without_lowest_faces(arrays)
    if len({x.shape for x in arrays}) > 1 or arrays[0].ndim not in (2, 3):
        raise ValueError(
            f"The components have the shapes {shapes}. Pass one shape, indexed [x, y] or "
            "[x, y, z]. With staggered=True, each may also have one more face of its own."
        )
    xp, axes = namespace(arrays), arrays[0].ndim
    arrays += [0 * arrays[0]] * (axes - len(arrays))
    return Layout(xp.stack(arrays, -1), staggered * upper_faces(len(arrays), axes))


def upper_faces(components: int, axes: int) -> np.ndarray:
    return (1 + np.eye(components, axes)) / 2


def _without_lowest_faces(arrays: list) -> list:
    """Return the components, less the first face of any that has both end faces."""
    grid, kept = np.min([x.shape for x in arrays], 0), []
    for axis, x in enumerate(arrays):
        if axis < x.ndim and x.shape[axis] == grid[axis] + 1:
            check_ends("uvw"[axis], x, axis)
            x = x[(slice(None),) * axis + (slice(1, None),)]
        kept.append(x)
    return kept


def check_ends(name: str, values: Any, axis: int) -> None:
    if not is_abstract(values):
        first, last = np.moveaxis(values := np.asarray(detached(values)), axis, 0)[[0, -1]]
        if np.abs(first - last).max() > 1e-3 * np.abs(values).max():
            raise ValueError(
                f"{name} has one more sample along axis {axis} than the other components, "
                "but its last is not its first. Sample one whole period."
            )
