"""The readers of a velocity's samples, which find one period in arrays or xarray."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import as_dim, as_floats, as_positive, located, quote, within_limit
from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract, namespace
from .._core.types import Numbers, Point
from .base import as_period

Samples = Float[Array, "*grid d"]

_WORK_ARRAYS = 12  # The fit holds this many arrays of the samples' size.
_SEAM = 5  # A jump this many times any other is taken for the end of the data.
_FILL, _LEAST_FILL = 1e6, 1e15  # Speeds beyond this ratio and size mark missing values.
_SENTINEL = re.compile(r"99[9.]+|3276[78]")  # So do these, if far above the others.
_ROUGHNESS_RATIO = 3

_AXIS = re.compile(r"([xyz])(?:[cfghtuvwqm1]|_\w+)?|n?[a-z]+_([xyz])|n([xyz])", re.I)
_COMPONENT = re.compile(
    r"([uvw])(?:[aos]|_?vel\w*|_?wind)?|(?:[uv]|vel|velocity)?_?([xyz])(?:_?vel\w*)?", re.I
)
_LENGTHS = {"meter": "m", "metre": "m", "kilometer": "km", "kilometre": "km"}
_LENGTHS |= {x: x for x in ("m", "km", "cm", "mm", "um")}
_UNEVEN = 1e-3  # Spacings may differ by this share.


class Layout(NamedTuple):
    """A velocity's samples, with what is known of their places."""

    samples: Numbers
    # Where each component's first sample lies along each axis, in spacings.
    offsets: Float[np.ndarray, "components axes"] | float = 0.0
    # The step along each axis, or NaN if no coordinates gave it.
    spacing: Float[np.ndarray, " axes"] | float = np.nan

    def unless_default(self, period: Numbers) -> Numbers | None:
        """Return `period`, or `None` if it is the default and coordinates can give it."""
        return None if period is math.tau and np.isfinite(self.spacing).any() else period

    def cell(
        self, period: Numbers | None, dim: int | None, endpoint: bool | None, limit: float
    ) -> tuple[Samples, Point, Float[np.ndarray, "d d"]]:
        """Return the checked samples of one period cell, its sides, and their offsets."""
        _check_size(getattr(self.samples, "shape", ()), limit)
        given, axes = _as_samples(self.samples, None if dim is None else as_dim(dim, 2))
        samples, dim = _one_period(given, endpoint), given.shape[-1]
        sides = _as_period(period, self.spacing, given.shape[:axes], samples.shape)
        offsets, (rows, columns) = np.zeros((dim, dim)), np.shape(self.offsets) or (0, 0)
        offsets[:rows, :columns] = np.mod(self.offsets, samples.shape[:columns] or 1)
        return samples, sides, offsets


def _check_size(shape: tuple[int, ...], max_bytes: float) -> None:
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
        _refuse_fill_values(np.abs(detached(samples)))
    xp = namespace(samples)
    samples = xp.reshape(xp.asarray(samples), (*shape[:-1], *[1] * (dim - axes), -1))
    return xp.pad(samples, [(0, 0)] * dim + [(0, dim - given)]), axes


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


def _one_period(samples: Samples, endpoint: bool | None) -> Samples:
    """Return the samples without a repeated end, and with one slab of a constant axis."""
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
    """Return whether the last slab repeats the first. Refuse data that do not wrap."""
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
    if kept > _ROUGHNESS_RATIO * dropped or dropped > _ROUGHNESS_RATIO * kept:
        return bool(kept > dropped)
    if seam <= rounding:
        warn(
            f"The last sample along axis {axis} equals the first, and may repeat it. It "
            "was kept. Pass endpoint=True if it does, and else endpoint=False.",
            UserWarning,
        )
    return False


def _roughness_at_seam(slabs: Float[np.ndarray, "n rest"]) -> float:
    """Return the norm of the sixth differences that span the periodic boundary."""
    around = slabs[np.arange(-6, 6) % len(slabs)]
    return float(np.linalg.norm(np.diff(around, 6, 0)))


def _as_period(
    period: Numbers | None, spacing: Any, given: tuple[int, ...], kept: tuple[int, ...]
) -> Point:
    """Return the period from the user, from the coordinates, or from both if equal."""
    dim, sizes = kept[-1], np.array(kept[: len(given)])
    lengths = np.where(sizes > 1, sizes, given) * spacing
    lengths = np.pad(lengths, (0, dim - len(given)), constant_values=np.nan)
    varies = np.array(kept[:-1]) > 1
    if period is None:
        if np.isnan(lengths[varies]).any() or np.isnan(lengths).all():
            raise ValueError(
                "An axis of data has no coordinates. Add them, or pass period=."
            )
        return as_period(np.nan_to_num(lengths, nan=np.nanmax(lengths)), dim)
    sides = as_positive("period", period, None)
    if sides.shape == (len(given),):  # The axes that were added may have any period.
        sides = jnp.pad(sides, (0, dim - len(given)), "maximum")
    sides = as_period(sides, dim)
    if not is_abstract(sides):
        # A spacing of one may only be a count.
        differs = varies & (np.pad(spacing + 0 * sizes, (0, dim - len(given))) != 1)
        if (differs & (abs(lengths / np.asarray(detached(sides)) - 1) > 1e-3)).any():
            raise ValueError(
                f"period = {quote(period)}, but the coordinates give "
                f"{quote(lengths[: len(given)])}. Leave it out, or mend the coordinates."
            )
    return sides


def is_labelled(data: Any) -> bool:
    """Return whether `data` comes from xarray, which would be slow to import."""
    return hasattr(data, "dims") and hasattr(data, "coords")


def components_layout(
    components: Sequence[Numbers], staggered: bool, max_bytes: float
) -> Layout:
    """Return the layout of u, v and perhaps w, each indexed `[x, y, z]`."""
    if any(map(is_labelled, components)):
        if not all(map(is_labelled, components)):
            raise TypeError("Some components are DataArrays, and some not. Pass one kind.")
        layout = _labelled_layout(dict(enumerate(components)), max_bytes, strict=False)
        # Coordinates that differ between the components already show the staggering.
        if not staggered or np.ptp(offsets := layout.offsets, axis=0).any():
            return layout
        return layout._replace(offsets=offsets + _upper_faces(*np.shape(offsets)))
    _check_size((*getattr(components[0], "shape", ()), 3), max_bytes)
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
    return Layout(xp.stack(arrays, -1), staggered * _upper_faces(len(arrays), axes))


def _upper_faces(components: int, axes: int) -> np.ndarray:
    return (1 + np.eye(components, axes)) / 2


def _without_lowest_faces(arrays: list) -> list:
    """Return the components, less the first face of any that has both end faces."""
    grid, kept = np.min([x.shape for x in arrays], 0), []
    for axis, x in enumerate(arrays):
        if axis < x.ndim and x.shape[axis] == grid[axis] + 1:
            _check_ends("uvw"[axis], x, axis)
            x = x[(slice(None),) * axis + (slice(1, None),)]
        kept.append(x)
    return kept


def _check_ends(name: str, values: Any, axis: int) -> None:
    if not is_abstract(values):
        first, last = np.moveaxis(values := np.asarray(detached(values)), axis, 0)[[0, -1]]
        if np.abs(first - last).max() > 1e-3 * np.abs(values).max():
            raise ValueError(
                f"{name} has one more sample along axis {axis} than the other components, "
                "but its last is not its first. Sample one whole period."
            )


def xarray_layout(data: Any, max_bytes: float, strict: bool = True) -> Layout:
    """Return the data's layout. Unless `strict`, unknown dimensions keep their order."""
    if not is_labelled(data):
        raise TypeError(f"data is a {type(data).__name__}. Pass a Dataset or a DataArray.")
    for name, x in getattr(data, "variables", data.coords).items():
        if "mask" in str(name).lower() and len(np.unique(x)) > 1:
            raise ValueError(
                f"data has the mask {name!r}, but a flow must fill its whole cell. If the "
                "velocity holds everywhere, drop that variable."
            )
    if hasattr(data, "data_vars"):
        named = [(_component(name), data[name]) for name in data.data_vars]
        named = [(i, x) for i, x in named if i is not None and _vector_dim(x, True) is None]
        vectors = [x for x in data.data_vars.values() if _vector_dim(x, True) is not None]
        if named and len(dict(named)) == len(named):
            return _labelled_layout(dict(named), max_bytes, strict)
        if named or len(vectors) != 1:
            raise ValueError(
                f"data has the variables {list(data.data_vars)}, which name no single "
                "velocity. Name its components u, v and w, or pass one DataArray."
            )
        (data,) = vectors
    if (along := _vector_dim(data, strict)) is None:
        raise ValueError(
            f"data has the dimensions {dict(data.sizes)}, and not just one of them can be "
            "the components. Name the axes x, y and z, and select one value of any other."
        )
    order = _component_order(data, along)
    parts = {i: data.isel({along: k}, drop=True) for k, i in enumerate(order)}
    return _labelled_layout(parts, max_bytes, strict)


def _component(name: Any) -> int | None:
    match = _COMPONENT.fullmatch(name.decode() if isinstance(name, bytes) else str(name))
    return match and "uvwxyz".index((match[1] or match[2]).lower()) % 3


def _axis(data: Any, name: Any) -> int | None:
    stated = data.coords[name].attrs.get("axis", "") if name in data.coords else ""
    match = _AXIS.fullmatch(str(stated)) or _AXIS.fullmatch(str(name))
    return match and "xyz".index(match[match.lastindex or 1].lower())


def _vector_dim(data: Any, strict: bool) -> Any:
    others = [x for x in data.dims if _axis(data, x) is None]
    if not strict and len(others) == data.ndim:
        return data.dims[-1]
    others = [x for x in others if data.sizes[x] > 1]
    if len(others) != 1 or re.match(r"t$|time", str(others[0]), re.I):
        return None
    return others[0] if data.sizes[others[0]] <= 3 else None


def _component_order(data: Any, along: Any) -> list[int]:
    size = data.sizes[along]
    labels = data[along].values  # Without labels, xarray counts from zero.
    if is_numbered := labels.dtype.kind in "iuf":
        order = (labels - labels.min()).astype(int).tolist()
    else:
        order = list(map(_component, labels))
    if None in order or len(set(order)) < size or max(order) > max(size - 1, 2):  # pyright: ignore
        raise ValueError(
            f"{along} has the labels {labels.tolist()}. Label the components x, y and z, "
            "or u, v and w."
        )
    if size == 2 and is_numbered:  # They mean the plane's own two axes.
        plane = sorted(i for x in data.dims if (i := _axis(data, x)) is not None)
        order = [plane[i] for i in order] if len(plane) == 2 else order
    return order  # pyright: ignore


def _labelled_layout(parts: dict[int, Any], max_bytes: float, strict: bool) -> Layout:
    """Return the layout of DataArrays, which are keyed by their component's index."""
    _check_size((*next(iter(parts.values())).shape, 3), max_bytes)
    _check_units(list(parts.values()))
    dims = {i: _dims_by_axis(x, strict) for i, x in parts.items()}
    axes = max(2, *(max(x, default=0) + 1 for x in dims.values()))
    size = max(axes, max(parts) + 1)
    firsts, steps, arrays = np.zeros((size, axes)), np.full((size, axes), np.nan), {}
    for i, x in parts.items():
        x = x.squeeze([name for name in x.dims if name not in dims[i].values()])
        for axis, name in dims[i].items():
            x, firsts[i, axis], steps[i, axis] = _along(x, name)
        shape = [x.sizes.get(dims[i].get(axis), 1) for axis in range(axes)]
        arrays[i] = _values(x.transpose(*map(dims[i].get, sorted(dims[i])))).reshape(shape)
    spacing = np.fmax.reduce(steps, 0)
    if (abs(steps - spacing) > _UNEVEN * spacing).any():
        raise ValueError(
            "The components' coordinates have different spacings. Regrid them."
        )
    sizes = zip(*(x.shape for x in arrays.values()), strict=True)
    grid = [min({*along_axis} - {1}, default=1) for along_axis in sizes]
    samples = np.zeros((*grid, size), np.result_type(*arrays.values()))
    for i, x in arrays.items():
        for axis in np.flatnonzero(np.subtract(x.shape, grid) == 1).tolist():
            _check_ends("uvw"[i], x, axis)
            x = np.delete(x, -1, axis)
        if (np.greater(x.shape, grid)).any():
            raise ValueError(f"{'uvw'[i]} has shape {x.shape}, but another has {grid}.")
        samples[..., i] = x
    return Layout(samples, np.nan_to_num(firsts / spacing), spacing)


def _dims_by_axis(data: Any, strict: bool) -> dict[int, Any]:
    found = {name: _axis(data, name) for name in data.dims}
    if not strict and all(axis is None for axis in found.values()):
        return dict(enumerate(data.dims))
    by_axis = {axis: name for name, axis in found.items() if axis is not None}
    if spare := [x for x in found if x not in by_axis.values() and data.sizes[x] > 1]:
        raise ValueError(
            f"{data.name or 'data'} varies along {spare}. Rename its axes x, y and z, and "
            f"select one value of any other dimension, as by isel({spare[0]}=0)."
        )
    return by_axis


def _along(data: Any, name: Any) -> tuple[Any, float, float]:
    """Return the data in rising order, their first coordinate and their spacing."""
    along = [x for x in data.coords if name in data[x].dims and _axis(data, x) is not None]
    named = (x for x in along if data[x].ndim == 1)
    label = name if name in data.coords else next(named, None)
    if label is None or data.sizes[name] == 1:
        if curved := [x for x in along if data[x].ndim > 1]:
            raise ValueError(f"{curved[0]} has several dimensions. Pass a regular grid.")
        return data, 0.0, np.nan
    as_floats(f"The coordinate {label}", data[label].values)
    data = data.sortby(label)
    ticks = data[label].values.astype(float)
    step = (ticks[-1] - ticks[0]) / (len(ticks) - 1)
    rounding = 0 if data[label].dtype != np.float32 else 2e-7 * abs(ticks).max()
    drift = abs(ticks - ticks[0] - step * np.arange(len(ticks))).max()
    if not drift < 10 * _UNEVEN * step + rounding:
        gaps = np.diff(ticks)
        raise ValueError(
            f"The coordinate {label} is not evenly spaced: its steps run from "
            f"{gaps.min():.4g} to {gaps.max():.4g}. Interpolate onto a uniform grid."
        )
    return data, ticks[0], step


def _values(data: Any) -> np.ndarray:
    name, values = data.name or "data", data.values
    for key in ("_FillValue", "missing_value"):
        if key in data.attrs and (missing := np.isin(values, data.attrs[key])).any():
            raise ValueError(
                f"{name} has its {key}{located(missing)}. Every sample needs a true value."
            )
    if {"scale_factor", "add_offset"} & {*data.attrs}:
        raise ValueError(f"{name} is packed. Unpack it with xarray.decode_cf.")
    return values


def _check_units(arrays: list) -> None:
    """Refuse lengths in mixed units, since nothing here converts them."""
    axes = [x[name] for x in arrays for name in x.dims if _axis(x, name) is not None]
    stated = {str(x.attrs.get("units", "")) for x in (*arrays, *axes)}
    words = {re.split(r"[^a-z]", x.lower().strip())[0].removesuffix("s") for x in stated}
    if len({_LENGTHS[x] for x in words if x in _LENGTHS}) > 1 or "degree" in words:
        raise ValueError(
            f"data has the units {sorted(stated - {''})}. Convert the coordinates and the "
            "velocity to one unit of length."
        )
