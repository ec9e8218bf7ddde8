"""Finding one period among samples, which may repeat their first or have a halo."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract

_SEAM = 5  # A jump this many times any other is taken for the end of the data.
_ROUNDING = 1e-5
_ROUGHNESS_RATIO = 3

Samples = Float[Array, "*grid d"]
_Slabs = Float[np.ndarray, "n rest"]


def one_period(
    samples: Samples, endpoint: bool | None, is_placed: Bool[np.ndarray, " d"]
) -> Samples:
    """Return the samples without those that repeat, and with one slab of a constant axis.

    Only coordinates tell where the samples lie once a halo is cut off. So a halo is refused
    along any axis but those that they place.
    """
    grid = samples.shape[:-1]
    if is_abstract(samples):
        return samples[tuple(slice(max(n - bool(endpoint), 1)) for n in grid)]
    values, kept = np.asarray(detached(samples)), []
    for axis, size in enumerate(grid):
        slabs = np.moveaxis(values, axis, 0).reshape(size, -1).astype(float)
        if (slabs == slabs[:1]).all():
            # Under autodiff, each sample has its own derivative.
            kept.append(max(size - bool(endpoint), 1) if has_tracers(samples) else 1)
        elif (halo := _halo(slabs, axis, endpoint)) and not is_placed[axis]:
            raise ValueError(
                f"velocity has a halo along axis {axis}: its last {halo} samples repeat "
                f"its first. Pass only the {size - halo} of one period."
            )
        else:
            kept.append(size - (halo or _repeats(slabs, axis, endpoint)))
    return samples[tuple(map(slice, kept))]


def _halo(slabs: _Slabs, axis: int, endpoint: bool | None) -> int:
    """Return how many slabs lie beyond the last whole period, if more than one does."""
    # One random combination of its values stands for each slab, to keep the search cheap.
    marks = slabs @ np.random.default_rng(0).normal(size=slabs.shape[1])
    size, rounding = len(marks), _ROUNDING * np.sqrt(np.mean(marks**2))
    returns = np.flatnonzero(abs(marks - marks[0]) <= rounding)[1:]
    periods = (n for n in returns if abs(marks[n:] - marks[:-n]).max() <= rounding)
    period = int(next(periods, size))
    if (halo := size % period) < 2 or np.ptp(marks) <= 100 * rounding:
        return 0
    kept, dropped = _roughnesses(slabs, halo)
    gain = kept / dropped
    # Rough data are no smoother without a halo, but varied values never match by chance.
    is_broken = gain > _ROUGHNESS_RATIO**2 or abs(marks[-1] - marks[0]) > 100 * rounding
    if is_broken and len(np.unique(marks[:period])) > max(period / 3, 3):
        return halo
    if endpoint is None and (gain > _ROUGHNESS_RATIO or np.ptp(marks[period:]) > rounding):
        warn(
            f"The last {halo} samples along axis {axis} equal the first, and may be a "
            "halo. They were kept. Cut off any halo, and pass endpoint=False.",
            UserWarning,
        )
    return 0


def _repeats(slabs: _Slabs, axis: int, endpoint: bool | None) -> bool:
    """Return whether the last slab repeats the first. Refuse data that do not wrap."""
    sizes = np.linalg.norm(np.roll(slabs, -1, 0) - slabs, axis=1)
    seam, largest, rounding = sizes[-1], sizes[:-1].max(), _rounding(slabs)
    if seam > _SEAM * largest + rounding:
        raise ValueError(
            f"velocity is not periodic along axis {axis}: from its last sample to its "
            f"first it changes {seam / largest:.1f} times as much as between any others. "
            "Sample one whole period, with no halo."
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
    kept, dropped = _roughnesses(slabs, 1)
    if kept > _ROUGHNESS_RATIO * dropped or dropped > _ROUGHNESS_RATIO * kept:
        return bool(kept > dropped)
    if seam <= rounding:
        warn(
            f"The last sample along axis {axis} equals the first, and may repeat it. It "
            "was kept. Pass endpoint=True if it does, and else endpoint=False.",
            UserWarning,
        )
    return False


def _rounding(slabs: _Slabs) -> float:
    return _ROUNDING * np.linalg.norm(slabs) / np.sqrt(len(slabs))


def _roughnesses(slabs: _Slabs, count: int) -> list[float]:
    """Return the sixth differences' norm at the seam, with the last slabs and without."""
    seams = (x[np.arange(-6, 6) % len(x)] for x in (slabs, slabs[:-count]))
    return [float(np.linalg.norm(np.diff(x, 6, 0))) + 10 * _rounding(slabs) for x in seams]
