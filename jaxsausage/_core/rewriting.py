"""Running a user's function of a point with our sine in place of XLA's.

Its jaxpr is interpreted. Loops, branches and functions with derivative rules of their
own run as they were written.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .sine import cos, sin
from .types import Point

_SINES = {jax.lax.sin_p: sin, jax.lax.cos_p: cos}
_STAIRCASES = {jax.lax.floor_p, jax.lax.ceil_p, jax.lax.round_p}


class _Value(NamedTuple):
    """An array, and whether it moves with the point, and so shares the point's rounding.

    Other angles may be exact, however large. They keep XLA's sine, since a hash of a
    seed or of a cell's number depends on its last digit.
    """

    array: Array
    moves: bool


def with_polynomial_sines(fn: Callable[[Point], Point], x: Point) -> Point:
    """Return `fn(x)`, up to rounding, in a form that a CPU can vectorise over points."""
    if jax.default_backend() != "cpu":  # An accelerator has a fast sine of its own.
        return fn(x)
    (result,) = _interpret(jax.make_jaxpr(lambda x: jnp.asarray(fn(x)))(x), _Value(x, True))
    return jnp.asarray(result.array)


def _interpret(closed: ClosedJaxpr, *args: _Value) -> Sequence[_Value]:
    jaxpr, consts = closed.jaxpr, (_Value(c, False) for c in closed.consts)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

    def read(atom: Var | Literal) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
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
    result: Any = primitive.bind(*arrays, **primitive.get_bind_params(eqn.params))
    results = result if primitive.multiple_results else [result]
    return [_Value(y, moves and jnp.issubdtype(y.dtype, jnp.inexact)) for y in results]
