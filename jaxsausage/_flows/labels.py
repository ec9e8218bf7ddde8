"""What the names and CF attributes in a dataset say of axes, components and directions."""

import re
from typing import Any

import numpy as np

from .units import dequantified, read_unit, units_of

_AXIS = re.compile(
    r"([xyz])(?:[cfghtuvwqm1]|_\w+|coor(?:ds?)?)?|n?[a-z]+_([xyz])|n([xyz])", re.I
)
_COMPONENT = re.compile(
    r"([uvw])(?:[aos]|_?vel\w*|_?wind)?|(?:[uv]|vel|velocity)?_?([xyz])(?:_?vel\w*)?", re.I
)
_VELOCITY = re.compile(r"(?!tendency).*(velocity|wind|current)(_(due_to|assuming)\w+)?")
_WHOLE_VELOCITY = re.compile(r"(sea_water_)?[a-z]+_((sea_water_|air_)?velocity|wind)")
_VERTICAL = re.compile(r"depth|height|altitude")
# Each word names an axis, and perhaps a sense along it.
_DIRECTIONS = {"east": (0, 1), "north": (1, 1), "up": (2, 1)}
_DIRECTIONS |= {"west": (0, -1), "south": (1, -1), "down": (2, -1)}
_DIRECTIONS |= {"x": (0, 0), "y": (1, 0), "z": (2, 0)}


def _text(variable: Any, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip().lower()


def _directions(variable: Any, *keys: str) -> set[tuple[int, int]]:
    words = re.findall("[a-z]+", " ".join(_text(variable, key) for key in keys))
    stems = (re.sub("wards?$", "", word) for word in words)
    return {_DIRECTIONS[stem] for stem in stems if stem in _DIRECTIONS}


def named_component(name: Any) -> int | None:
    """Return the component that a name such as u or velocity_x stands for."""
    match = _COMPONENT.fullmatch(name.decode() if isinstance(name, bytes) else str(name))
    return match and "uvwxyz".index((match[1] or match[2]).lower()) % 3


def standard_component(variable: Any) -> int | None:
    """Return the component that a standard name such as eastward_wind stands for."""
    if _WHOLE_VELOCITY.fullmatch(_text(variable, "standard_name")):
        return next((axis for axis, _ in _directions(variable, "standard_name")), None)


def other_quantity(variable: Any) -> str | None:
    """Return the label that shows a variable to be no velocity, if it has one."""
    name, units = _text(variable, "standard_name"), units_of(variable)
    if name and not _VELOCITY.fullmatch(name) and named_component(name) is None:
        return f"the standard_name {name!r}"
    if units and read_unit(units).kind in ("length", "other"):
        return f"the units {units!r}"


def _coordinate_axis(x: Any) -> int | None:
    if match := _AXIS.fullmatch(_text(x, "axis")) or _AXIS.fullmatch(str(x.name)):
        return "xyz".index(match[match.lastindex or 1].lower())
    vertical = 2 if _VERTICAL.match(_text(x, "standard_name")) else None
    return min(
        (i for i, _ in _directions(x, "standard_name", "positive")), default=vertical
    )


def axis_of(data: Any, dim: Any) -> int | None:
    """Return a dimension's axis, by its own labels or those of a coordinate along it."""
    along = [x for x in data.coords.values() if x.dims == (dim,) and x.size > 1]
    axes = map(_coordinate_axis, [data[dim], *along])
    return next((axis for axis in axes if axis is not None), None)


def is_count(coordinate: Any) -> bool:
    """Return whether a coordinate may only number the samples."""
    is_numeric = coordinate.dtype.kind in "iuf" and not units_of(coordinate)
    return is_numeric and bool((abs(np.diff(coordinate.values.astype(float))) == 1).all())


def coordinate_of(data: Any, dim: Any) -> Any:
    """Return the coordinate that places the samples along a dimension, or `None`."""
    along = [dequantified(x) for x in data.coords.values() if dim in x.dims]
    axis, index = axis_of(data, dim), [x for x in along if x.name == dim]
    named = [x for x in along if axis is not None and _coordinate_axis(x) == axis]
    lines = sorted((x for x in index + named if x.ndim == 1), key=is_count)
    if named and not lines:
        raise ValueError(f"{named[0].name} has several dimensions. Pass a regular grid.")
    return next(iter(lines + [x for x in along if x.ndim == 1 and units_of(x)]), None)


def is_vertical(coordinate: Any) -> bool:
    return _text(coordinate, "positive") in ("up", "down")


def coordinate_sense(coordinate: Any, axis: int) -> int:
    """Return −1 for a coordinate that rises against its axis, as a depth does, or 1."""
    name = _text(coordinate, "standard_name") or str(coordinate.name).lower()
    return _sense(coordinate, axis, axis) or (-1 if name.startswith("depth") else 1)


def component_sense(component: Any, axis: int, vertical: int) -> int:
    """Return 1 or −1 if a component is said to be along or against its axis, or else 0."""
    in_prose = {sense for i, sense in _directions(component, "long_name") if i == 2}
    return _sense(component, axis, vertical) or sum(in_prose) * (axis == vertical)


def _sense(variable: Any, axis: int, vertical: int) -> int:
    keys = [key for key in ("standard_name", "positive") if _text(variable, key)]
    stated = _directions(variable, *keys)
    axes = {vertical if i == 2 and sense else i for i, sense in stated}
    senses = {sense for _, sense in stated} - {0}
    is_unread = "positive" in keys and not any(
        s for _, s in _directions(variable, "positive")
    )
    if axes - {axis} or len(senses) > 1 or is_unread:
        labels = {key: variable.attrs[key] for key in keys}
        raise ValueError(
            f"{variable.name} lies along axis {axis}, but has {labels}, which give no one "
            "direction along it. Mend its name or these attributes."
        )
    return sum(senses)
