"""Converting between ε and κ = ε²/2, without ever mistaking one for the other.

Only the one that was given is a leaf. A gradient has the structure of its process, but a
conversion of ∂γ/∂κ would be nonsense. So a leaf is converted only if it is known to be a
process's own.

A κ follows a mark, which is a leaf that has no effect. In a gradient it is zero, and its
shape keeps a file of leaves from loading as an ε. An ε has no mark, so that its files keep
their layout. It is known by being the very array that a constructor stored.
"""

import weakref
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.transforms import detached, is_abstract, on_host
from .._core.types import Scalar

NOISES = "epsilon", "kappa", "covariance"
_MARK = 2.0  # This is neither of the zeros and ones of which tangents are made.

# These hold arrays by their ids, for as long as the arrays live.
_stored: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
_converted: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def one_noise(*ways: Any) -> list[Any]:
    """Return ε, κ and the covariance, of which all but one are `None`, or else raise.

    A converted value gives way to any other, since `dataclasses.replace` passes them all.
    """
    own = [None if id(x) in _converted else x for x in ways]
    kept = own if any(x is not None for x in own) else list(ways)
    given = [name for name, x in zip(NOISES, kept, strict=True) if x is not None]
    if len(given) != 1:
        raise ValueError(
            "Pass exactly one of epsilon, kappa and covariance; "
            f"got {' and '.join(given) or 'none'}."
        )
    return kept


def mark_of(given: dict[str, Any]) -> Float[Array, " 1"] | None:
    """Return the mark for a new process's noise, and remember an ε as that process's."""
    if "epsilon" in given:
        _stored[id(given["epsilon"])] = given["epsilon"]
    return (
        jnp.asarray(np.full(1, _MARK, given["kappa"].dtype)) if "kappa" in given else None
    )


def converted(given: dict[str, Any], mark: Any) -> Scalar | None:
    """Return κ from ε, or ε from κ. For a gradient it is `None`, or NaN under `jit`."""
    epsilon, kappa = (given.get(name) for name in ("epsilon", "kappa"))
    if epsilon is not None and id(epsilon) in _stored:
        other = epsilon**2 / 2
    elif kappa is not None and eqx.is_inexact_array(kappa) and eqx.is_inexact_array(mark):
        is_process = (on_host(detached(mark)) == _MARK).all()
        if not (is_abstract(is_process) or is_process):
            return None
        other = jnp.sqrt(2 * jnp.where(is_process, kappa, jnp.nan))
    else:
        return None
    _converted[id(other)] = other
    return other
