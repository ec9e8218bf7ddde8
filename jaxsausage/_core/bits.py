"""Tables that are built once in NumPy, and that no optimiser or derivative may see."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int32

from .types import Numbers


def to_bits(floats: Numbers) -> Int32[np.ndarray, "..."]:
    return np.asarray(floats, np.float32).view(np.int32)


def from_bits(bits: Int32[Array, "*n"]) -> Float32[Array, "*n"]:
    return jax.lax.bitcast_convert_type(bits, jnp.float32)


def padded(table: np.ndarray) -> Int32[Array, "n ..."]:
    """Return the table, edge-padded to 2ⁿ rows so that similar tables share kernels."""
    widths = [(0, (1 << (len(table) - 1).bit_length()) - len(table))]
    widths += [(0, 0)] * (table.ndim - 1)
    return jnp.asarray(np.pad(table.astype(np.int32, copy=False), widths, "edge"))
