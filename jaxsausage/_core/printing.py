"""How models, and numbers with errors, are written out."""

import dataclasses
import math
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .transforms import detached, is_abstract

_ENTRIES = 16  # A larger array is shown by its shape.
_SPECIFICATION = re.compile(r"(.?[<>^])?([-+ ]?z?#?)0?(\d*)([,_]?(?:\.\d+)?[a-zA-Z%]?)")


class AbstractModel(eqx.Module):
    """A module that prints its values, where Equinox would print their types."""

    def __repr__(self) -> str:
        names = [x.name for x in dataclasses.fields(self) if x.repr and x.name[0] != "_"]
        values = {name: getattr(self, name, None) for name in names}
        return call_text(type(self).__name__, **values)


def call_text(name: str, *arguments: Any, **named: Any) -> str:
    texts = [f"{key}={_text(x)}" for key, x in named.items() if x is not None]
    return f"{name}({', '.join([*map(_text, arguments), *texts])})"


def _text(value: Any) -> str:
    if type(value) is tuple:
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, jax.tree_util.Partial):
        value = value.func
    if not eqx.is_array(value):
        return getattr(value, "__qualname__", None) or repr(value)
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if value.size > _ENTRIES or is_abstract(value):
        return eqx.tree_pformat(value)
    array = np.asarray(detached(value))
    text = np.array2string(array, separator=", ", formatter={"all": str})
    return " ".join(text.split())


def plus_minus(value: float, error: float, specification: str = "") -> str:
    """Return "value ± error" in the given format, or to the digits the error allows."""
    if not (parts := _SPECIFICATION.fullmatch(specification)):
        raise ValueError(f"{specification!r} is no format for a number. Pass one like .3f.")
    alignment, sign, width, digits = parts.groups("")
    if digits:
        text = f"{value:{sign}{digits}} ± {error:{digits}}"
    else:
        text = _to_known_digits(value, error, sign.rstrip("z#"))
    return format(text, (alignment or ">") + width)


def _to_known_digits(value: float, error: float, sign: str) -> str:
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:{sign}.7g} ± {error:.1g}"
    place = math.floor(math.log10(error))
    if error < 2 * 10.0**place:  # An error cut to a leading 1 could be a third out.
        place -= 1
    power = math.floor(math.log10(max(abs(value), error)) + 1e-6)
    if -3 <= power < 6:
        digits = max(-place, 0)
        return f"{value:{sign}z.{digits}f} ± {error:.{digits}f}"
    digits, unit = power - place, 10.0**power
    return f"({value / unit:{sign}z.{digits}f} ± {error / unit:.{digits}f})e{power}"
