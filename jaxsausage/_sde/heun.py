"""Heun's step, written out.

Diffrax loops over the two stages, which on a CPU costs as much as a simple flow does.
"""

import diffrax

from .._core.types import Coordinates, Scalar


def heun_step(
    terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: Coordinates
) -> Coordinates:
    """Return the state that `diffrax.Heun().step` reaches, up to rounding."""
    control = terms.contr(t0, t1)
    first = terms.vf_prod(t0, y0, None, control)
    predicted = tuple(y + dy for y, dy in zip(y0, first, strict=True))
    second = terms.vf_prod(t1, predicted, None, control)
    return tuple(y + (a + b) / 2 for y, a, b in zip(y0, first, second, strict=True))
