"""How a function that holds loops of unknown length runs under `vmap` and on a mesh.

A plain `vmap` makes each `while_loop` select over its whole state, tables included, which
takes about ten times as long as running the problems in turn. And the loops inside start
from constants, which fail the checks that JAX makes on sharded values. So each device gets
its own problems, and sees plain arrays.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .compiling import kernel_jit, opaque
from .transforms import under_jit_or_vmap

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Arrays = list[Array]


def in_turn(fn: Callable[_P, _R], sequential: bool = True) -> Callable[_P, _R]:
    """Return `fn`, which `vmap` then runs for one problem at a time on each device.

    It must close over no tracer. Under `jit` or `vmap`, all its arrays are traced.
    """

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not under_jit_or_vmap(args, kwargs):
            return fn(*args, **kwargs)
        arrays, rest = _split((args, kwargs))
        outputs = []

        # A derivative goes round `custom_vmap`, which has no reverse mode.
        @jax.custom_jvp
        def run(arrays: _Arrays) -> _Arrays:
            results, others = _one_problem(fn, rest, sequential, arrays)
            outputs.append(others)
            return results

        @functools.partial(run.defjvp, symbolic_zeros=True)
        def run_jvp(primals: tuple, tangents: tuple) -> tuple:
            def plain(varied: _Arrays) -> _Arrays:
                results, others = _apply(fn, rest, eqx.combine(varied, fixed))
                outputs.append(others)
                return results

            varies = [not isinstance(t, SymbolicZero) for t in tangents[0]]
            varied, fixed = eqx.partition(primals[0], varies)
            return jax.jvp(plain, (varied,), (eqx.filter(tangents[0], varies),))

        return _join(run(arrays), outputs[0])

    return call


def at_once(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `in_turn(fn)`, except that each device vectorises over its problems."""
    return in_turn(fn, sequential=False)


def _split(tree: PyTree) -> tuple[_Arrays, tuple]:
    """Return a tree's arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    return list(filter(eqx.is_array, leaves)), (others, structure)


def _join(arrays: _Arrays, rest: tuple) -> Any:
    (others, structure), each = rest, iter(arrays)
    return structure.unflatten([next(each) if x is None else x for x in others])


def _apply(fn: Callable, rest: tuple, arrays: _Arrays) -> tuple[_Arrays, tuple]:
    args, kwargs = _join(arrays, rest)
    return _split(fn(*args, **kwargs))


_compiled = kernel_jit(_apply)


def _one_problem(fn: Callable, rest: tuple, sequential: bool, arrays: _Arrays) -> tuple:
    """Return `_apply` of these arguments, through a rule of its own for `vmap`."""
    outputs = []

    def plain(arrays: _Arrays) -> _Arrays:
        results, others = _compiled(fn, rest, arrays)
        outputs.append(others)
        return results

    run = jax.custom_batching.custom_vmap(functools.partial(_unchecked, plain))

    @run.def_vmap
    def run_batch(size: int, batched: list, arrays: _Arrays) -> tuple[list, list]:
        results = _over_batch(fn, rest, sequential, tuple(batched[0]), arrays)
        return results, [True] * len(results)

    return run(arrays), outputs[0]


def _unchecked(fn: Callable[[_Arrays], _Arrays], arrays: _Arrays) -> _Arrays:
    """Return `fn(arrays)`, hiding from `fn` that they vary within a `shard_map`."""
    axes = set().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))
    if not axes:
        return fn(arrays)
    # With the checks off, an array loses its axes once any operation has touched it.
    options = dict(in_specs=jax.P(), out_specs=jax.P(), axis_names=set(), check_vma=False)
    results = jax.shard_map(lambda xs: fn([x[None][0] for x in xs]), **options)(arrays)
    missing = [tuple(axes - jax.typeof(x).manual_axis_type.varying) for x in results]
    return [jax.lax.pcast(*x, to="varying") for x in zip(results, missing, strict=True)]


@kernel_jit
def _over_batch(fn: Callable, rest: tuple, sequential: bool, batched: tuple, arrays: list):
    def local(arrays: _Arrays) -> _Arrays:
        mapped, shared = eqx.partition(arrays, list(batched))

        def one(own: _Arrays) -> _Arrays:
            if (
                sequential
            ):  # It goes through the same rule again, in case of another `vmap`.
                return _one_problem(fn, rest, True, opaque(eqx.combine(own, shared)))[0]
            return _compiled(fn, rest, eqx.combine(own, shared))[0]

        return jax.lax.map(one, mapped) if sequential else jax.vmap(one)(mapped)

    shardings = [jax.typeof(x).sharding for x in itertools.compress(arrays, batched)]
    if not (spread := [x for x in shardings if x.spec and x.spec[0] is not None]):
        return _unchecked(local, arrays)
    along = jax.P(spread[0].spec[0])
    specs = [along if x else jax.P() for x in batched]
    with jax.sharding.use_abstract_mesh(spread[0].mesh):
        each = jax.shard_map(local, in_specs=(specs,), out_specs=along, check_vma=False)
        return each(jax.sharding.reshard(arrays, specs))
