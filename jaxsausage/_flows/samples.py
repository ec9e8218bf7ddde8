"""Checking a velocity's samples, and finding where their period ends."""

import math
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import MAX_INPUT_BYTES, as_floats, located, within_limit
from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract, namespace
from .._core.types import Numbers

Samples = Float[Array, "*grid d"]

_WORK_ARRAYS = 12  # Of the samples' size, while they are fitted.
_SEAM = 5  # A jump this many times any other is taken for the end of the data.
_FILL, _LEAST_FILL = 1e6, 1e15  # Such a speed, over any other, marks a missing value.
_SENTINEL = re.compile(r"99[9.]+|3276[78]")  # So does this, far above the others.
_SMOOTHER = 3


class Layout(NamedTuple):
    """What a constructor knows of its samples, beyond their values.

    Attributes:
        offsets: Where each component's first sample lies along each axis, in spacings.
        spacing: Along each axis, if coordinates gave it, and else NaN.
    """

    samples: Numbers
    offsets: Float[np.ndarray, "components axes"] | float = 0.0
    spacing: Float[np.ndarray, " axes"] | float = np.nan


def check_size(shape: tuple[int, ...], max_bytes: float = MAX_INPUT_BYTES) -> None:
    cost = math.prod(shape) * _WORK_ARRAYS * jnp.result_type(float).itemsize
    within_limit(f"A flow of {shape} samples", cost, "bytes", "max_bytes", max_bytes)


def as_samples(velocity: Numbers, dim: int | None) -> tuple[Samples, int]:
    """With the axes and components of a flow in `dim`, and how many axes were given."""
    samples = as_floats("velocity", velocity)
    shape, axes = samples.shape, samples.ndim - 1
    if axes < 2 or samples.size == 0 or shape[-1] not in (axes, max(axes, 3)):
        is_first = axes >= 2 and shape[0] in (axes, 3)
        hint = " If they come first, use GridFlow.from_components(*velocity)." * is_first
        raise ValueError(
            f"velocity has shape {shape}. Pass (n1, ..., nd, d) with d ≥ 2: the components "
            f"come last, and an axis that the flow ignores has length 1.{hint}"
        )
    if (dim := dim or shape[-1]) < shape[-1]:
        raise ValueError(
            f"dim = {dim}, but velocity has {shape[-1]} components. Pass more."
        )
    if not is_abstract(samples):
        _refuse_fill_values(np.abs(detached(samples)))
    xp = namespace(samples)
    samples = xp.reshape(xp.asarray(samples), (*shape[:-1], *[1] * (dim - axes), -1))
    return xp.pad(samples, [(0, 0)] * dim + [(0, dim - shape[-1])]), axes


def _refuse_fill_values(speeds: np.ndarray) -> None:
    is_greatest = speeds == (top := float(speeds.max()))
    others = float(speeds.max(where=~is_greatest, initial=0))
    # A lone speed of any ordinary size may be a jet in still fluid.
    is_vast = top > max(_FILL * others, _LEAST_FILL)
    if is_vast or (top > 10 * others > 0 and _SENTINEL.fullmatch(f"{top:.7g}")):
        raise ValueError(
            f"velocity has the size {top:.3g}{located(is_greatest)}, which looks like a "
            "mark for missing values. Every sample needs a true value."
        )


def one_period(samples: Samples, endpoint: bool | None) -> Samples:
    """Less a repeated end, and all but one slab of an axis that the samples ignore."""
    grid = samples.shape[:-1]
    if is_abstract(samples):
        return samples[tuple(slice(max(n - bool(endpoint), 1)) for n in grid)]
    values, kept = np.asarray(detached(samples)), []
    for axis, size in enumerate(grid):
        slabs = np.moveaxis(values, axis, 0).reshape(size, -1).astype(float)
        if (slabs == slabs[:1]).all():
            # Under autodiff, each sample has its own derivative.
            kept.append(max(size - bool(endpoint), 1) if has_tracers(samples) else 1)
        else:
            kept.append(size - _repeats(slabs, axis, endpoint))
    return samples[tuple(map(slice, kept))]


def _repeats(slabs: Float[np.ndarray, "n rest"], axis: int, endpoint: bool | None) -> bool:
    """Whether the last slab is the first again. Refuses one that does not lead back."""
    sizes = np.linalg.norm(np.roll(slabs, -1, 0) - slabs, axis=1)
    seam, largest = sizes[-1], sizes[:-1].max()
    rounding = 1e-5 * np.linalg.norm(slabs) / np.sqrt(len(slabs))
    if seam > _SEAM * largest + rounding:
        raise ValueError(
            f"velocity is not periodic along axis {axis}: from its last sample to its "
            f"first it changes {seam / largest:.1f} times as much as between any others. "
            "Sample one whole period."
        )
    is_same = seam <= max(rounding, 1e-3 * largest)
    if endpoint and not is_same:
        raise ValueError(
            f"endpoint = True, but the last sample along axis {axis} is not the first. "
            "Pass endpoint=False, or sample one whole period."
        )
    if endpoint is not None or not is_same or len(slabs) < 5 or largest <= 100 * rounding:
        return bool(endpoint)
    is_mirrored = np.linalg.norm(slabs[1] - slabs[-2]) <= max(rounding, 1e-3 * largest)
    if not is_mirrored and seam <= rounding < 0.01 * min(sizes[0], sizes[-2]):
        return True
    # Samples also match across a mirror that lies between them. The smoother reading wins.
    kept, dropped = (_roughness_at_seam(x) + 10 * rounding for x in (slabs, slabs[:-1]))
    if kept > _SMOOTHER * dropped or dropped > _SMOOTHER * kept:
        return bool(kept > dropped)
    if seam <= rounding:
        warn(
            f"The last sample along axis {axis} equals the first, and may repeat it. It "
            "was kept. Pass endpoint=True if it does, and else endpoint=False.",
            UserWarning,
        )
    return False


def _roughness_at_seam(slabs: Float[np.ndarray, "n rest"]) -> float:
    """The sixth differences that span it."""
    around = slabs[np.arange(-6, 6) % len(slabs)]
    return float(np.linalg.norm(np.diff(around, 6, 0)))
