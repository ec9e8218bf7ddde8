"""Running a traced function one equation at a time, and comparing two traces."""

import contextlib
import enum
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array

from .arithmetic import cos, sin
from .types import Point

_SINES = {jax.lax.sin_p: sin, jax.lax.cos_p: cos}
_STAIRCASES = {jax.lax.floor_p, jax.lax.ceil_p, jax.lax.round_p}
# These parameters hold a derivative's rule, in an object that is new in every trace.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def bind(eqn: JaxprEqn, *args: Any, in_context: bool = True) -> list[Any]:
    """Return the results of one equation, by default on the mesh that it was traced on."""
    with eqn.ctx.manager if in_context else contextlib.nullcontext():
        result = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def interpret(
    closed: ClosedJaxpr,
    args: Sequence[Any],
    apply: Callable[..., Sequence[Any]] = bind,
    constant: Callable[[Any, Any, JaxprEqn | None], Any] = lambda value, *_: value,
) -> list[Any]:
    """Return a jaxpr's results, with `apply` for each equation and nested `jit`s inlined.

    `constant` gets each constant, its type, and the equation that it is written in, if
    any. Loops, branches and functions with their own derivatives count as one equation.
    """
    values = dict(zip(closed.invars, args, strict=True))
    for var, value in zip(closed.constvars, closed.consts, strict=True):
        values[var] = constant(value, var.aval, None)

    def read(atom: Var | Literal, eqn: JaxprEqn | None) -> Any:
        is_written = isinstance(atom, Literal)
        return constant(atom.val, atom.aval, eqn) if is_written else values[atom]

    for eqn in closed.eqns:
        inputs = [read(atom, eqn) for atom in eqn.invars]
        if eqn.primitive.name == "jit":
            results = interpret(eqn.params["jaxpr"], inputs, apply, constant)
        else:
            results = apply(eqn, *inputs)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom, None) for atom in closed.outvars]


def key_of(x: Any, rules: set[str]) -> Hashable:
    """Return a key that two jaxprs share only if they compute the same values.

    Derivative rules are left out, and the primitives that have one are added to `rules`.
    """
    if isinstance(x, tuple | list):
        return tuple(key_of(y, rules) for y in x)
    if eqx.is_array(x):
        is_key = jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
        data = np.asarray(jax.random.key_data(x) if is_key else x)
        return x.dtype, x.shape, data.tobytes()
    if not hasattr(x, "eqns"):
        return x if isinstance(x, Hashable) else object()
    results = (var for eqn in x.eqns for var in eqn.outvars)
    numbers = {var: i for i, var in enumerate([*x.constvars, *x.invars, *results])}

    def of_atom(atom: Var | Literal) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, key_of(np.asarray(atom.val), rules)
        return atom.aval, numbers[atom]

    def of_equation(eqn: JaxprEqn) -> Hashable:
        if _RULES & eqn.params.keys():
            rules.add(eqn.primitive.name)
        params = [item for item in sorted(eqn.params.items()) if item[0] not in _RULES]
        return eqn.primitive, tuple(map(of_atom, eqn.invars)), key_of(params, rules)

    ends = (tuple(map(of_atom, atoms)) for atoms in (x.invars, x.outvars))
    return *ends, key_of(getattr(x, "consts", ()), rules), *map(of_equation, x.eqns)


class Dependence(enum.Flag):
    """How a value depends on some inputs. Autodiff sees only the `SMOOTH` part."""

    NONE, SMOOTH, STEPPED = 0, 1, 2


def dependence(closed: ClosedJaxpr, inputs: Sequence[Dependence]) -> Dependence:
    """Return how a jaxpr's results depend on its `inputs`, taken together."""
    found = interpret(closed, inputs, _depending, lambda *_: Dependence.NONE)
    return functools.reduce(operator.or_, found, Dependence.NONE)


def _depending(eqn: JaxprEqn, *args: Dependence) -> list[Dependence]:
    primitive, found = eqn.primitive, functools.reduce(operator.or_, args, Dependence.NONE)
    if not found or primitive.name == "stop_gradient":
        return [Dependence.NONE] * len(eqn.outvars)
    if primitive is jax.lax.rem_p:
        found |= Dependence.STEPPED
    # A function with a rule of its own is taken at its word.
    for inner in () if _RULES & eqn.params.keys() else jaxprs_in_params(eqn.params):
        forms: list[Any] = [x.aval for x in inner.invars]
        inputs = [found if _is_float(x) else Dependence.NONE for x in forms]
        found |= dependence(ClosedJaxpr(inner, [None] * len(inner.constvars)), inputs)
    is_flat = primitive in _STAIRCASES or primitive is jax.lax.sign_p
    stepped = (is_flat or not _is_float(x.aval) for x in eqn.outvars)
    return [Dependence.STEPPED if x else found for x in stepped]


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


class _Value(NamedTuple):
    """An array, and whether it moves with the point, and so shares the point's rounding.

    Other angles may be exact, however large. They keep XLA's sine, since a hash of a
    seed or of a cell's number depends on its last digit.
    """

    array: Array
    moves: bool


def with_polynomial_sines(fn: Callable[[Point], Point], x: Point) -> Point:
    """Return `fn(x)`, up to rounding, in a form that a CPU can vectorise over points."""
    closed = jax.make_jaxpr(lambda x: jnp.asarray(fn(x)))(x)
    (y,) = interpret(closed, [_Value(x, True)], _with_sine, lambda c, *_: _Value(c, False))
    return jnp.asarray(y.array)


def _with_sine(eqn: JaxprEqn, *args: _Value) -> list[_Value]:
    primitive, arrays = eqn.primitive, [x.array for x in args]
    moves = any(x.moves for x in args) and primitive not in _STAIRCASES
    if moves and primitive in _SINES and arrays[0].dtype in (jnp.float32, jnp.float64):
        return [_Value(_SINES[primitive](*arrays), True)]
    results = bind(eqn, *arrays)
    return [_Value(y, moves and _is_float(y)) for y in results]
