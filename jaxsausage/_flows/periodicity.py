"""Finding one period among samples, which may repeat their first or have a halo."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract

_SEAM = 5  # A jump this many times any other is taken for the end of the data.
_ROUNDING = 1e-5
_ORDER = 10  # Differences of this order measure the samples' roughness.
_SMOOTHER = 50  # Clipping a peak may smooth the wrong reading, but by less than this.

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
        elif (spare := _spare(slabs, axis, endpoint)) > 1 and not is_placed[axis]:
            raise ValueError(
                f"velocity has a halo along axis {axis}: its last {spare} samples repeat "
                f"its first. Pass only the {size - spare} of one period."
            )
        else:
            kept.append(size - spare)
    return samples[tuple(map(slice, kept))]


def _spare(slabs: _Slabs, axis: int, endpoint: bool | None) -> int:
    """Return how many slabs lie beyond the last whole period, and warn if in doubt."""
    halo, is_certain = _halo(slabs)
    if is_certain:
        return halo
    _check_seam(slabs, axis, endpoint)
    if endpoint is not None:
        return int(endpoint)
    if halo:
        warn(
            f"The last {halo} samples along axis {axis} equal the first, and may be a halo "
            "or repeat the end. They were kept. Cut off any halo, and then pass "
            "endpoint=True if the last sample repeats the first, or else endpoint=False.",
            UserWarning,
        )
        return 0
    if (repeats := _repeats(slabs)) is None:
        warn(
            f"The last sample along axis {axis} equals the first, and may repeat it. It "
            "was kept. Pass endpoint=True if it does, and else endpoint=False.",
            UserWarning,
        )
    return int(bool(repeats))


def _halo(slabs: _Slabs) -> tuple[int, bool]:
    """Return how many slabs may be a halo, and whether they cannot match by chance."""
    marks = _marks(slabs)
    size, rounding = len(marks), _rounding(marks)
    returns = np.flatnonzero(abs(marks - marks[0]) <= rounding)[1:]
    periods = (n for n in returns if abs(marks[n:] - marks[:-n]).max() <= rounding)
    period = int(next(periods, size))
    if (halo := size % period) < 2 or np.ptp(marks) <= 100 * rounding:
        return 0, False
    # Rough data are no smoother without a halo, but varied values never match by chance.
    is_broken = np.ptp(marks[-halo:]) > 100 * rounding or _gain(slabs, halo) > _SMOOTHER
    return halo, is_broken and len(np.unique(marks[:period])) > max(period / 3, 3)


def _check_seam(slabs: _Slabs, axis: int, endpoint: bool | None) -> None:
    """Refuse slabs that do not wrap, or that lack the `endpoint` that was promised."""
    steps, rounding = _steps(slabs), _rounding(slabs)
    seam, largest = steps[-1], steps[:-1].max()
    if seam > _SEAM * largest + rounding:
        raise ValueError(
            f"velocity is not periodic along axis {axis}: from its last sample to its "
            f"first it changes {seam / largest:.1f} times as much as between any others. "
            "Sample one whole period, with no halo."
        )
    if endpoint and seam > max(rounding, 1e-3 * largest):
        raise ValueError(
            f"endpoint = True, but the last sample along axis {axis} is not the first. "
            "Pass endpoint=False, or sample one whole period."
        )


def _repeats(slabs: _Slabs) -> bool | None:
    """Return whether the last slab repeats the first, or `None` if they cannot tell."""
    steps, rounding = _steps(slabs), _rounding(slabs)
    seam, largest = steps[-1], steps[:-1].max()
    if seam > max(rounding, 1e-3 * largest) or largest <= 100 * rounding:
        return False
    # True samples match too: across a mirror, on a clipped peak, and among other plateaus.
    is_mirrored = np.linalg.norm(slabs[1] - slabs[-2]) <= max(rounding, 1e-3 * largest)
    is_peak = ((slabs[0] == slabs.max(0)) | (slabs[0] == slabs.min(0))).all()
    is_flat = not (steps[:-1].all() and slabs[[0, -1]].any())
    may_match = is_mirrored or is_peak or is_flat
    negligible = 0.01 * min(steps[0], steps[-2])
    if not may_match and seam <= rounding < negligible:
        return True
    if not 1 / _SMOOTHER < (gain := _gain(slabs, 1)) < _SMOOTHER:
        return gain > 1
    return None if seam <= max(rounding, negligible) else False


def _steps(slabs: _Slabs) -> Float[np.ndarray, " n"]:
    """Return the distance from each slab to the next, and from the last to the first."""
    return np.linalg.norm(np.roll(slabs, -1, 0) - slabs, axis=1)


def _rounding(slabs: Float[np.ndarray, "n ..."]) -> float:
    return _ROUNDING * np.linalg.norm(slabs) / np.sqrt(len(slabs))


def _gain(slabs: _Slabs, count: int) -> float:
    """Return how many times smoother the slabs are without the last `count` of them."""
    marks = _marks(slabs)
    cycles = (np.pad(x, (0, _ORDER), "wrap") for x in (marks, marks[:-count]))
    kept, dropped = (abs(np.diff(x, _ORDER)).max() + 10 * _rounding(marks) for x in cycles)
    return float(kept / dropped)


def _marks(slabs: _Slabs) -> Float[np.ndarray, " n"]:
    """Return one random combination of each slab's values, which is cheaper to search."""
    return slabs @ np.random.default_rng(0).normal(size=slabs.shape[1])
