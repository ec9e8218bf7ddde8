"""Finding a velocity's components among a dataset's variables."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core.status import warn
from .labels import axis_of, named_component, other_quantity, standard_component

_POSITION = re.compile(r"[xyz](coor(ds?)?)?", re.I)


def components_of(data: Any, dim: int | None, strict: bool) -> dict[int, Any]:
    """Return the DataArray of each component, by its index."""
    for name, x in getattr(data, "variables", data.coords).items():
        if "mask" in str(name).lower() and len(np.unique(x)) > 1:
            raise ValueError(
                f"data has the mask {name!r}, but a flow must fill its whole cell. If the "
                "velocity holds everywhere, drop that variable."
            )
    if not hasattr(data, "data_vars"):
        return _split(data, strict)
    places = [name for name in data.data_vars if _POSITION.fullmatch(str(name))]
    data = data.set_coords([name for name in places if data[name].ndim == 1])
    variables = list(data.data_vars.values())
    scalars = [x for x in variables if _vector_dim(x, True) is None]
    named = [(named_component(x.name), x) for x in scalars if x.name not in places]
    found = _distinct(data, named)
    vectors = [x for x in variables if _vector_dim(x, True) is not None]
    vectors = [x for x in vectors if not other_quantity(x)]
    if not found and len(vectors) == 1:
        found = _split(vectors[0], strict)
    standard = ((standard_component(x), x) for x in scalars)
    found |= _distinct(data, (x for x in standard if x[0] not in found))
    # Beside any other velocity, a bare z is a height.
    found = found or _distinct(data, ((named_component(x.name), x) for x in scalars))
    # If u or v is labelled as something else, the caller refuses it and says why.
    found = {i: x for i, x in named if i in (0, 1)} | found
    if not found:
        raise _no_velocity(data)
    if missing := [name for i, name in enumerate("uvw"[:dim]) if i not in found]:
        _warn_of_unused(variables, [x.name for x in found.values()], missing)
    return found


def _distinct(data: Any, candidates: Iterable[tuple[int | None, Any]]) -> dict[int, Any]:
    found = [(i, x) for i, x in candidates if i is not None and not other_quantity(x)]
    if len(dict(found)) < len(found):
        raise _no_velocity(data)
    return dict(found)


def _no_velocity(data: Any) -> ValueError:
    return ValueError(
        f"data has the variables {list(data.data_vars)}, whose names and units show no "
        "single velocity. Name its components u, v and w, or pass one DataArray."
    )


def _warn_of_unused(variables: list, used: list, missing: list[str]) -> None:
    fields = [x for x in variables if any(axis_of(x, dim) is not None for dim in x.dims)]
    # A w in Pa/s is no speed, but it does stand for the vertical motion.
    suspects = [x.name for x in fields if x.name in ("w", "W") or not other_quantity(x)]
    if unused := [name for name in suspects if name not in used]:
        warn(
            f"GridFlow took {' and '.join(missing)} as zero, and left {unused} unused. If "
            "one is a component, name it so, in units of speed. Otherwise drop them.",
            UserWarning,
        )


def _split(data: Any, strict: bool) -> dict[int, Any]:
    if (along := _vector_dim(data, strict)) is None:
        raise ValueError(
            f"data has the dimensions {dict(data.sizes)}, and not just one of them can be "
            "the components. Name the axes x, y and z, and select one value of any other."
        )
    order = _component_order(data, along)
    parts = {i: data.isel({along: k}, drop=True) for k, i in enumerate(order)}
    # The attribute `positive` of a whole vector speaks of its vertical component.
    return {i: x if i == 2 else x.assign_attrs(positive="") for i, x in parts.items()}


def _vector_dim(data: Any, strict: bool) -> Any:
    others = [x for x in data.dims if axis_of(data, x) is None]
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
        order = list(map(named_component, labels))
    if None in order or len(set(order)) < size or max(order) > max(size - 1, 2):  # pyright: ignore
        raise ValueError(
            f"{along} has the labels {labels.tolist()}. Label the components x, y and z, "
            "or u, v and w."
        )
    if size == 2 and is_numbered:  # They mean the plane's own two axes.
        plane = sorted(i for x in data.dims if (i := axis_of(data, x)) is not None)
        order = [plane[i] for i in order] if len(plane) == 2 else order
    return order  # pyright: ignore
