"""The layout of a velocity in xarray, from its coordinates and its attributes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import as_floats, located
from . import labels
from .components import components_of
from .samples import UNEVEN, Layout, check_ends, check_size, refuse_fill_values, upper_faces
from .units import conversions, dequantified, units_of

_MISPLACED = 0.05  # A component's place may be unsure by this share of a spacing.


class _Ticks(NamedTuple):
    order: Int[np.ndarray, " n"]  # These indices put the samples in rising order.
    first: float
    step: float
    error: float  # Rounding leaves the step unsure by this share.


def is_labelled(data: Any) -> bool:
    """Return whether `data` comes from xarray, which would be slow to import."""
    return hasattr(data, "dims") and hasattr(data, "coords")


def xarray_layout(data: Any, dim: int | None, max_bytes: float, strict: bool) -> Layout:
    """Return the data's layout. Unless `strict`, unknown dimensions keep their order."""
    if not is_labelled(data):
        raise TypeError(f"data is a {type(data).__name__}. Pass a Dataset or a DataArray.")
    return labelled_layout(components_of(data, dim, strict), max_bytes, strict)


def labelled_layout(
    parts: dict[int, Any], max_bytes: float, strict: bool, staggered: bool = False
) -> Layout:
    """Return the layout of DataArrays, which are keyed by their component's index."""
    if not all(map(is_labelled, parts.values())):
        raise TypeError("Some components are DataArrays, and some not. Pass one kind.")
    check_size((*next(iter(parts.values())).shape, 3), max_bytes)
    if 0 < sum("offset" in x.attrs for x in parts.values()) < len(parts):
        raise ValueError("Only some components have an offset attribute. Give each one.")
    parts = {
        i: dequantified(x).rename(x.name or f"component {i}") for i, x in parts.items()
    }
    dims = {i: _dims_by_axis(x, strict) for i, x in parts.items()}
    axes = max(2, *(max(x, default=0) + 1 for x in dims.values()))
    size = max(axes, max(parts) + 1)
    coordinates = {
        (i, axis): coordinate
        for i, x in parts.items()
        for axis, dim in dims[i].items()
        if x.sizes[dim] > 1 and (coordinate := labels.coordinate_of(x, dim)) is not None
    }
    signs = _signs(parts, coordinates)
    factors = conversions(coordinates.values(), parts.values())
    firsts, steps, errors, shifts = np.full((4, size, axes), np.nan)
    counts, arrays = np.zeros(axes, bool), {}
    for i, x in parts.items():
        shifts[i] = _offset(x, sorted(dims[i]), axes)
        for axis, dim in dims[i].items():
            if (line := coordinates.get((i, axis))) is not None:
                sense = labels.coordinate_sense(line, axis)
                ticks = _ticks(line, sense * factors.get(units_of(line), 1))
                order, firsts[i, axis], steps[i, axis], errors[i, axis] = ticks
                x, counts[axis] = x.isel({dim: order}), labels.is_count(line)
                # jax-cfd's coordinates are those of the cells' centres.
                shifts[i, axis] = sense * (shifts[i, axis] - 0.5)
        shape = [x.sizes.get(dims[i].get(axis), 1) for axis in range(axes)]
        x = x.transpose(*map(dims[i].get, sorted(dims[i])), ...)
        arrays[i] = _values(x, signs[i] * factors.get(units_of(x), 1)).reshape(shape)
    samples = _stacked(arrays, size)
    spacing, error = np.fmax.reduce(steps), np.fmax.reduce(errors, initial=0)
    is_unplaced = np.isnan(spacing) & np.isnan(shifts).all() & (not staggered)
    _check_staggering(dims, is_unplaced | (error * samples.shape[:-1] > _MISPLACED))
    if (abs(steps - spacing) > UNEVEN * spacing).any():
        raise ValueError(
            "The components' coordinates have different spacings. Regrid them."
        )
    offsets = _offsets(firsts / spacing, shifts, staggered)
    return Layout(samples, offsets, spacing, error, counts)


def _dims_by_axis(data: Any, strict: bool) -> dict[int, Any]:
    found = {name: labels.axis_of(data, name) for name in data.dims}
    if not strict and all(axis is None for axis in found.values()):
        return dict(enumerate(data.dims))
    by_axis = {axis: name for name, axis in found.items() if axis is not None}
    if spare := [x for x in found if x not in by_axis.values() and data.sizes[x] > 1]:
        raise ValueError(
            f"{data.name or 'data'} varies along {spare}. Rename its axes x, y and z, and "
            f"select one value of any other dimension, as by isel({spare[0]}=0)."
        )
    return by_axis


def _signs(
    parts: dict[int, Any], coordinates: dict[tuple[int, int], Any]
) -> dict[int, int]:
    """Return the sign that turns each component along its axis."""
    lines = [(axis, x) for (_, axis), x in coordinates.items()]
    vertical = next((axis for axis, x in lines if labels.is_vertical(x)), 2)
    falling = {axis: x.name for axis, x in lines if labels.coordinate_sense(x, axis) < 0}
    signs = {}
    for i, x in parts.items():
        if label := labels.other_quantity(x):
            raise ValueError(
                f"{x.name} has {label}, so it is no velocity. Mend or drop it."
            )
        signs[i] = labels.component_sense(x, i, vertical)
        if i in falling and not signs[i] and x.values.any():
            raise ValueError(
                f"{falling[i]} is positive against its axis, as a depth is, and {x.name} "
                "may be either way. Give it an attribute such as positive='up' or 'down'."
            )
    return {i: sign or 1 for i, sign in signs.items()}


def _ticks(coordinate: Any, factor: float) -> _Ticks:
    """Return the even steps of a coordinate, once it is multiplied by `factor`."""
    as_floats(f"The coordinate {coordinate.name}", given := coordinate.values)
    # Values may have been through float32, whatever their type is now.
    dtype = np.float32 if (given.astype(np.float32) == given).all() else np.float64
    rounding = abs(factor) * float(np.spacing(dtype(abs(given).max())))
    ticks, order = factor * given.astype(float), np.arange(len(given))
    if labels.is_count(coordinate):  # xgcm numbers the faces as it does the centres.
        ticks = ticks + factor * coordinate.attrs.get("c_grid_axis_shift", 0)
    if len(np.unique(ticks)) == len(ticks):
        order = np.argsort(ticks)
    elif ticks[0] > ticks[-1]:  # Sorting would scramble the ticks that rounding merged.
        order = order[::-1]
    ticks = ticks[order]
    span = float(ticks[-1] - ticks[0])
    step = span / (len(ticks) - 1)
    drift = abs(ticks - ticks[0] - step * np.arange(len(ticks))).max()
    if not drift < 10 * UNEVEN * step + 2 * rounding:
        gaps = np.diff(ticks) / abs(factor)
        raise ValueError(
            f"The coordinate {coordinate.name} is not evenly spaced: its steps run from "
            f"{gaps.min():.4g} to {gaps.max():.4g}. Interpolate onto a uniform grid."
        )
    is_exact = drift < 1e-6 * step and step > rounding
    error = 0 if is_exact else rounding / max(span, rounding)
    return _Ticks(order, ticks[0] * (error <= UNEVEN), step or np.nan, error)


def _check_staggering(dims: dict[int, dict], is_vague: Bool[np.ndarray, " axes"]) -> None:
    """Refuse several dimensions along an axis, if nothing says how far apart they lie."""
    for axis in np.flatnonzero(is_vague):
        if len(names := {x[axis] for x in dims.values() if axis in x}) > 1:
            raise ValueError(
                f"The dimensions {sorted(names)} are staggered, but their coordinates are "
                "missing or have lost their digits. Give them exact coordinates."
            )


def _offset(data: Any, own: list[int], axes: int) -> Float[np.ndarray, " axes"]:
    """Return jax-cfd's place of a component within its cell, or NaN if it has none."""
    offset = np.full(axes, np.nan)
    if "offset" in data.attrs:
        given = np.atleast_1d(data.attrs["offset"])
        is_numeric = given.dtype.kind in "iuf" and given.ndim == 1 and len(given) > 1
        # A slice of the data keeps the offsets of the axes that it has lost.
        entries = range(len(own)) if len(given) == len(own) else own
        if not (is_numeric and max(entries, default=0) < len(given)):
            raise ValueError(
                f"{data.name} has offset = {data.attrs['offset']!r}. Give its place in a "
                "cell along each axis, as jax-cfd does, or drop that attribute."
            )
        offset[own] = given[list(entries)]
    return offset


def _offsets(
    places: Float[np.ndarray, "d axes"],
    shifts: Float[np.ndarray, "d axes"],
    staggered: bool,
) -> Float[np.ndarray, "d axes"]:
    """Return each component's offsets, from its coordinates' `places` and its `shifts`."""

    def differ(x: np.ndarray) -> bool:
        return bool((np.fmax.reduce(x) - np.fmin.reduce(x) > _MISPLACED).any())

    if differ(places):  # The coordinates already show the staggering.
        if differ(places - shifts):
            raise ValueError("The offset attributes contradict the coordinates. Drop them.")
        return np.nan_to_num(places)
    if staggered and np.isnan(shifts).all():
        shifts = upper_faces(*shifts.shape)
    return np.nan_to_num(places) + np.nan_to_num(shifts)


def _values(data: Any, factor: float) -> np.ndarray:
    values = data.values
    for key in ("_FillValue", "missing_value"):
        if key in data.attrs and (missing := np.isin(values, data.attrs[key])).any():
            raise ValueError(
                f"{data.name} has its {key}{located(missing)}. Every sample needs a true "
                "value."
            )
    if {"scale_factor", "add_offset"} & {*data.attrs}:
        raise ValueError(f"{data.name} is packed. Unpack it with xarray.decode_cf.")
    if factor == 1:
        return values
    refuse_fill_values(abs(values))  # The factor would disguise them.
    return float(factor) * values


def _stacked(arrays: dict[int, np.ndarray], size: int) -> Float[np.ndarray, "*grid d"]:
    """Return the components on one grid, less the last face of any that has both ends."""
    sizes = zip(*(x.shape for x in arrays.values()), strict=True)
    grid = [min({*along_axis} - {1}, default=1) for along_axis in sizes]
    samples = np.zeros((*grid, size), np.result_type(*arrays.values()))
    for i, x in arrays.items():
        for axis in np.flatnonzero(np.subtract(x.shape, grid) == 1).tolist():
            check_ends("uvw"[i], x, axis)
            x = np.delete(x, -1, axis)
        if (np.greater(x.shape, grid)).any():
            raise ValueError(f"{'uvw'[i]} has shape {x.shape}, but another has {grid}.")
        samples[..., i] = x
    return samples
