"""The units of a dataset's coordinates and speeds, as pint reads them."""

import functools
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._core.status import warn


class Unit(NamedTuple):
    kind: str  # It is "length", "speed", "number", "other" or "unknown".
    size: float = 1.0  # This is in SI units.
    seconds: float = 1.0  # This is a speed's unit of time, or NaN if it shows none.


_PLAIN = {"m": Unit("length"), "m/s": Unit("speed"), "m s-1": Unit("speed")}
_NUMBER = re.compile(r"1|-|none|(dimension|unit)less|non-?dimensional", re.I)
# These turn the spellings of UDUNITS, such as m.s-1, and a loose ms-1, into pint's.
_SPELLINGS = {
    r"(?<=[a-z])\.(?=[a-z])": " ",
    r"^(\w?m)(?=s([*^]*-1|⁻¹)$)": r"\1 ",
    r"(?<=[a-z])(?<!\de)(?=-?\d)": "**",
}


def units_of(variable: Any) -> str:
    """Return a DataArray's units as text, which is empty if it has none."""
    stated = (
        x for key, x in variable.attrs.items() if str(key).lower() in ("unit", "units")
    )
    return str(next(stated, "")).strip("[] ")


def dequantified(variable: Any) -> Any:
    """Return a DataArray of plain numbers, if it held a quantity of pint's."""
    if not hasattr(data := variable.data, "magnitude"):
        return variable
    return variable.copy(data=data.magnitude).assign_attrs(units=f"{data.units:D}")


@functools.cache
def read_unit(text: str) -> Unit:
    """Return the unit that `text` names. Capitals count unless they make no sense."""
    if text in _PLAIN or _NUMBER.fullmatch(text):
        return _PLAIN.get(text, Unit("number"))
    units = _parsed(text), _parsed(text.lower())
    return next((x for x in units if x.kind in ("length", "speed")), units[0])


@functools.cache
def _registry() -> Any:
    import pint  # It is slow to load, and most data do without it.

    return pint.UnitRegistry()


def _parsed(text: str) -> Unit:
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    quantity = _registry().Quantity
    try:
        unit = quantity(text)
    except Exception:  # pint's parser raises errors of many types.
        return Unit("unknown")
    if not unit.magnitude > 0 or "pixel" in str(unit):  # pint knows a pixel of CSS.
        return Unit("unknown")
    if unit.check("[length]"):
        return Unit("length", unit.m_as("m"))
    if not unit.check("[length] / [time]"):
        return Unit("other")
    parts = [quantity(1, name) for name, _ in unit.unit_items()]
    times = [x.m_as("s") for x in parts if x.check("[time]") and unit.magnitude == 1]
    return Unit("speed", unit.m_as("m/s"), times[0] if times else math.nan)


def conversions(coordinates: Collection, components: Collection) -> dict[str, float]:
    """Return the factor to SI of each unit, or no factors if the units already agree."""
    labelled = [(x, "length") for x in coordinates] + [(x, "speed") for x in components]
    units = {text: read_unit(text) for x, _ in labelled if (text := units_of(x))}
    if all(unit.kind == "number" for unit in units.values()):
        return {}
    for x, kind in labelled:
        if (text := units_of(x)) and units[text].kind != kind:
            raise ValueError(
                f"{x.name} has the units {text!r}, which are not known as a {kind}. "
                "Convert data to units such as m and m/s, or drop all units if they agree."
            )
    lengths = [unit.size * unit.seconds for unit in units.values()]
    times = [unit.seconds for unit in units.values() if unit.kind == "speed"]
    if all(np.allclose(x, x[:1], 1e-9, 0) for x in (lengths, times)):
        return {}
    if bare := sorted({str(x.name) for x, _ in labelled if not units_of(x)}):
        raise ValueError(
            f"data has the units {sorted(units)}, which must be converted, but {bare} have "
            "none. Give them a units attribute."
        )
    in_metres = {units[units_of(x)].size for x in coordinates} == {1}
    if not (in_metres and any(x == 1 or math.isnan(x) for x in times)):
        warn(
            f"data has the units {sorted(units)}, which GridFlow converted to metres and "
            "seconds. Give the noise, the obstacles and any period in those too.",
            UserWarning,
        )
    return {text: unit.size for text, unit in units.items()}
