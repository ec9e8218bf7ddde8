"""Users' functions: checking them, speeding up their sines, and letting go of their code.

To replace its sines, a function's jaxpr is interpreted. Loops, branches and functions with
derivative rules of their own run as they were written.

Each new function, and each new size of a model's arrays, is compiled anew. That keeps tens
of megabytes and hundreds of memory maps, and Linux ends a process with too many maps.
"""

import functools
import gc
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from .arithmetic import cos, sin
from .platforms import bind
from .status import warn
from .transforms import has_tracers
from .types import Point

_SINES = {jax.lax.sin_p: sin, jax.lax.cos_p: cos}
_STAIRCASES = {jax.lax.floor_p, jax.lax.ceil_p, jax.lax.round_p}

MAX_FUNCTIONS = 12
_MAP_SHARE = 0.7  # This share of the system's limit leaves room for one more call.
_INTERVAL = 5  # The maps are counted once in this many seconds.

_functions: set[Hashable] = set()


def as_function(
    name: str,
    fn: Callable[..., Any],
    dim: int,
    axes: tuple[int, ...],
    hint: str = "",
    kinds: str = "f",
    timed: bool = False,
) -> Callable[..., Any]:
    """Return `fn` with each tracer that it reads as a leaf, or raise if it is unfit.

    Its results must have the shape `axes`. If `timed`, it takes a time after the point.
    """
    if not callable(fn):
        kind = type(fn).__name__
        raise TypeError(f"{name} is a {kind}. Pass a function of one point{hint}.")
    x = [jax.ShapeDtypeStruct(n, jnp.result_type(float)) for n in [(dim,), ()][: 1 + timed]]
    try:
        traced = jax.make_jaxpr(lambda *x: jnp.asarray(fn(*x)))(*x)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
            f"math, and jnp.where in place of if, min and max{hint}."
        ) from error
    result: Any = traced.out_avals[0]
    if result.shape != axes or result.dtype.kind not in ("iuf" if axes else kinds):
        wanted = "one float" if kinds == "f" else "one real number"
        wanted = f"{dim} real components" if axes else wanted
        raise ValueError(
            f"{name} returns {result.str_short()}, but dim = {dim}. "
            f"Return {wanted} for one point, or pass another dim."
        )
    own = {id(leaf) for leaf in jax.tree.leaves(fn)}
    if has_tracers([c for c in traced.consts if id(c) not in own]):
        return eqx.filter_closure_convert(lambda *x: fn(*x), *x)
    return fn


class _Value(NamedTuple):
    """An array, and whether it moves with the point, and so shares the point's rounding.

    Other angles may be exact, however large. They keep XLA's sine, since a hash of a
    seed or of a cell's number depends on its last digit.
    """

    array: Array
    moves: bool


def with_polynomial_sines(fn: Callable[[Point], Point], x: Point) -> Point:
    """Return `fn(x)`, up to rounding, in a form that a CPU can vectorise over points."""
    (result,) = _interpret(jax.make_jaxpr(lambda x: jnp.asarray(fn(x)))(x), _Value(x, True))
    return jnp.asarray(result.array)


def _interpret(closed: ClosedJaxpr, *args: _Value) -> Sequence[_Value]:
    jaxpr, consts = closed.jaxpr, (_Value(c, False) for c in closed.consts)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        results = _apply(eqn, *map(read, eqn.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: JaxprEqn, *args: _Value) -> Sequence[_Value]:
    primitive, arrays = eqn.primitive, [x.array for x in args]
    if primitive.name == "jit":
        return _interpret(eqn.params["jaxpr"], *args)
    moves = any(x.moves for x in args) and primitive not in _STAIRCASES
    if moves and primitive in _SINES and arrays[0].dtype in (jnp.float32, jnp.float64):
        return [_Value(_SINES[primitive](*arrays), True)]
    results = bind(eqn, *arrays)
    return [_Value(y, moves and jnp.issubdtype(y.dtype, jnp.inexact)) for y in results]


def make_room_for(model: PyTree) -> None:
    """Drop compiled code if there is too much. Call this before compiling for a model."""
    key = _functions_in(model)
    if key and key not in _functions and len(_functions) >= MAX_FUNCTIONS:
        warn(
            f"Over {MAX_FUNCTIONS} distinct functions have been compiled, so all compiled "
            "code is dropped to free its memory. Each new lambda or closure is recompiled. "
            "To compile once, make the function an equinox.Module with array fields for "
            "what varies, or use jax.tree_util.Partial(fn, array).",
            UserWarning,
        )
        _drop_compiled_code()
    elif _lacks_maps(time.monotonic() // _INTERVAL):
        _drop_compiled_code()
    if key:
        _functions.add(key)


def forget() -> None:
    _functions.clear()
    _lacks_maps.cache_clear()


def _functions_in(model: PyTree) -> Hashable:
    """Return the key by which `jit` would tell the user's code in a model apart."""

    def is_foreign(x: object) -> bool:
        ours = type(x).__module__.startswith(__name__.split(".")[0] + ".")
        return not ours and (callable(x) or isinstance(x, eqx.Module))

    found = list(filter(is_foreign, jax.tree.leaves(model, is_foreign)))
    leaves, structure = jax.tree.flatten(found)
    others = (x for x in leaves if not eqx.is_array(x))
    static = (x if isinstance(x, Hashable) else id(x) for x in others)
    return (structure, *static) if found else None


@functools.lru_cache(1)
def _lacks_maps(interval: float) -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MAP_SHARE * limit
    except OSError:
        return False


def _drop_compiled_code() -> None:
    forget()
    eqx.clear_caches()
    jax.clear_caches()
    gc.collect()
