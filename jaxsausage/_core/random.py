"""Random numbers that depend on a key, a path's index and an integer step alone.

`jax.random` gives the same Threefry bits, but loops over the cipher's rounds on the
CPU. Written out in line, the rounds fuse into one vectorised pass.
"""

import enum
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from .arithmetic import cos_turns, sin_turns
from .forking import refuse_if_forked
from .platforms import by_platform
from .transforms import is_abstract, under_jit_or_vmap
from .types import KeyLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA
_ANGLE_BITS = 12


@enum.unique
class Stream(enum.IntEnum):
    """A use of a key. No two uses share a draw, even if a user gives both the same key."""

    STEPS = 0
    STARTS = 1
    LATTICE_SHIFTS = 2
    HIT_THRESHOLDS = 3
    HIT_BRIDGES = 4
    FIELD = 5
    MIDPOINTS = 6
    PHASES = 7
    INSTANTS = 8
    TURNS = 9
    # The rest key whole sets of paths, far from the small numbers that users fold in.
    SECOND_PATH = 2**30
    OBSTACLES = enum.auto()
    SAUSAGE_ROUTE = enum.auto()
    COARSE_STEP = SECOND_PATH + 6
    REVERSE_PATHS = enum.auto()
    SOURCE = enum.auto()
    SMALLER_COPY = enum.auto()
    LIMIT = enum.auto()
    GRADIENT = enum.auto()
    SURFACE = enum.auto()
    KINDS = enum.auto()
    ROUGH_KINDS = enum.auto()


def subkey(key: PRNGKeyArray, stream: Stream | int | Array) -> PRNGKeyArray:
    """Return `jax.random.fold_in(key, stream)`, in NumPy if possible to spare a compile."""
    if under_jit_or_vmap(key):
        return jax.random.fold_in(key, stream if isinstance(stream, Array) else int(stream))
    words: Any = np.asarray(jax.random.key_data(key))[:, None]
    folded = np.concatenate(threefry(words, *np.array([[0], [stream]], np.uint32)))
    return jax.random.wrap_key_data(jnp.asarray(folded), impl="threefry2x32")


def key_words(key: KeyLike | None) -> UInt32[Array, " words"]:
    """Return the bits of a key of any generator, an old `PRNGKey` or an integer seed."""
    refuse_if_forked()
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if -(2**63) <= int(key) < 2**64:
            # `jax.random.key` drops the upper word when x64 is off.
            return jnp.asarray(np.array(divmod(int(key) % 2**64, 2**32), np.uint32))
    elif isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return jax.random.key_data(key)
        elif key.shape in ((2,), (4,)) and key.dtype == np.uint32:
            return jnp.asarray(key)
        elif key.shape == () and key.dtype.kind in "iu":
            if not is_abstract(key):
                return key_words(int(key))
            upper = key >> 32 if key.dtype.itemsize == 8 else jnp.where(key < 0, -1, 0)
            return jnp.stack([upper.astype(jnp.uint32), key.astype(jnp.uint32)])
    raise TypeError(
        f"key = {key!r} is not one random key. Pass an integer seed or jax.random.key(0)."
    )


def as_key(key: KeyLike | None) -> PRNGKeyArray:
    """Return a Threefry key whatever the default, since rbg draws differently in `vmap`."""
    words = key_words(key)
    if len(words) != 2:
        words = jnp.stack(threefry(words[:2], *jnp.resize(words, (4,))[2:]))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def threefry(
    key: UInt32[Array, " 2"], x0: UInt32[Array, "*#n"], x1: UInt32[Array, "*#n"]
) -> tuple[UInt32[Array, "*n"], UInt32[Array, "*n"]]:
    """Return the 20-round Threefry-2x32 cipher (Salmon, Moraes, Dror and Shaw, 2011)."""
    words = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    x0, x1 = x0 + words[0], x1 + words[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << bits) | (x1 >> (32 - bits))) ^ x0
        x0, x1 = x0 + words[group % 3], x1 + (words[(group + 1) % 3] + group)
    return x0, x1


_enciphered = jax.jit(threefry)  # So that its rounds are traced and lowered only once.


def _words(
    key: PRNGKeyArray,
    stream: Stream,
    index: UInt32[Array, "*#n"],
    step: UInt32[Array, "*#n"],
    count: int,
) -> UInt32[Array, " count *n"]:
    """Return words whose jth enciphers (index, step) under the cipher of (j, stream)."""
    master = jax.random.key_data(key)
    # j counts down from the top, far from the counters of `split` and `fold_in`.
    j = ~jnp.arange(count, dtype=jnp.uint32)
    keys = jnp.stack(_enciphered(master, j, jnp.full_like(j, int(stream))), -1)

    def word(key: UInt32[Array, " 2"]) -> UInt32[Array, "*n"]:
        return _enciphered(key, index, step)[0]

    # Without a loop or a barrier, XLA would repeat the cipher in every use of its output.
    return by_platform(
        lambda: jax.lax.map(word, keys),
        lambda: jax.lax.optimization_barrier(jnp.stack([word(x) for x in keys])),
    )


def _fraction(word: UInt32[Array, "*n"], bits: int) -> Float[Array, "*n"]:
    """Return the midpoint of the part of (0, 1), among 2^bits, that the top bits choose."""
    part = (word >> (32 - bits)).astype(jnp.int32).astype(jnp.result_type(float))
    return (part + 0.5) * 2.0**-bits


def uniforms(
    key: PRNGKeyArray,
    index: UInt32[Array, " paths"],
    count: int,
    stream: Stream,
    step: ArrayLike = 0,
) -> tuple[Float[Array, " paths"], ...]:
    """Return `count` independent uniforms on (0, 1) for each path, new at each `step`."""
    return tuple(
        _fraction(_words(key, stream, index, jnp.full_like(index, step), count), 23)
    )


def normals(
    key: PRNGKeyArray,
    index: UInt32[Array, "*#n"],
    step: UInt32[Array, "*#n"],
    count: int,
    stream: Stream = Stream.STEPS,
) -> tuple[Float[Array, "*n"], ...]:
    """Return `count` independent standard normals for each path and step.

    Box–Muller turns each 32-bit word into two normals: 20 bits give the radius, which
    reaches 5.4, and 12 give the angle.
    """
    draws = []
    for word in _words(key, stream, index, step, (count + 1) // 2):
        radius = jnp.sqrt(-2 * jnp.log(_fraction(word, 32 - _ANGLE_BITS)))
        angle = _fraction(word << (32 - _ANGLE_BITS), _ANGLE_BITS)
        draws += [radius * cos_turns(angle), radius * sin_turns(angle)]
    return tuple(draws[:count])
