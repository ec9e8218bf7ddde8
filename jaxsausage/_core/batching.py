"""How a function that holds loops of unknown length runs under `vmap` and on a mesh.

A plain `vmap` makes each `while_loop` select over its whole state, tables included, which
takes about ten times as long as running the problems in turn. And the loops inside start
from constants, which fail the checks that JAX makes on sharded values. So each device gets
its own problems, and sees plain arrays.
"""

import functools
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


def in_turn(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `fn`, which `vmap` then runs for one problem at a time on each device.

    It must close over no tracer. Under `jit` or `vmap`, all its arrays are traced.
    """
    return _on_each_device(fn, sequential=True)


def at_once(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `in_turn(fn)`, except that each device vectorises over its problems."""
    return _on_each_device(fn, sequential=False)


def _on_each_device(fn: Callable[_P, _R], sequential: bool) -> Callable[_P, _R]:
    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not under_jit_or_vmap(args, kwargs):
            return fn(*args, **kwargs)
        arrays, rest = _split((args, kwargs))
        outputs = []

        # A derivative goes round `custom_vmap`, which has no reverse mode.
        @jax.custom_jvp
        def run(arrays: list[Array]) -> list[Array]:
            results, others = _one_problem(fn, rest, sequential, arrays)
            outputs.append(others)
            return results

        @functools.partial(run.defjvp, symbolic_zeros=True)
        def run_jvp(primals: tuple, tangents: tuple) -> tuple:
            def plain(varied: list[Array]) -> list[Array]:
                results, others = _apply(fn, rest, eqx.combine(varied, fixed))
                outputs.append(others)
                return results

            varies = [not isinstance(t, SymbolicZero) for t in tangents[0]]
            varied, fixed = eqx.partition(primals[0], varies)
            return jax.jvp(plain, (varied,), (eqx.filter(tangents[0], varies),))

        return _join(run(arrays), outputs[0])

    return call


def _split(tree: PyTree) -> tuple[list[Array], tuple]:
    """Return a tree's arrays, and all the rest in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else x for x in leaves)
    return list(filter(eqx.is_array, leaves)), (others, structure)


def _join(arrays: list[Array], rest: tuple) -> Any:
    (others, structure), each = rest, iter(arrays)
    return structure.unflatten([next(each) if x is None else x for x in others])


def _apply(fn: Callable, rest: tuple, arrays: list[Array]) -> tuple[list[Array], tuple]:
    args, kwargs = _join(arrays, rest)
    return _split(fn(*args, **kwargs))


_compiled = kernel_jit(_apply)


def _one_problem(
    fn: Callable, rest: tuple, sequential: bool, arrays: list[Array]
) -> tuple[list[Array], tuple]:
    """Return `_apply` of these arguments, through a rule of its own for `vmap`."""
    outputs = []

    def plain(arrays: list[Array]) -> list[Array]:
        results, others = _compiled(fn, rest, arrays)
        outputs.append(others)
        return results

    @jax.custom_batching.custom_vmap
    def run(arrays: list[Array]) -> list[Array]:
        if not (axes := set().union(*map(_varying_axes, arrays))):
            return plain(arrays)
        unchecked = {"axis_names": set(), "check_vma": False}
        results = jax.shard_map(plain, in_specs=jax.P(), out_specs=jax.P(), **unchecked)
        return [
            jax.lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying")
            for x in results(arrays)
        ]

    @run.def_vmap
    def run_batch(size: int, batched: list, arrays: list[Array]) -> tuple[list, list]:
        results = _over_batch(fn, rest, sequential, tuple(batched[0]), arrays)
        return results, [True] * len(results)

    return run(arrays), outputs[0]


def _varying_axes(x: Array) -> frozenset:
    """Return the axes of an enclosing `shard_map` along which `x` varies."""
    return jax.typeof(x).manual_axis_type.varying


@kernel_jit
def _over_batch(
    fn: Callable, rest: tuple, sequential: bool, batched: tuple, arrays: list[Array]
) -> list[Array]:
    def local(arrays: list[Array]) -> list[Array]:
        mapped, shared = eqx.partition(arrays, list(batched))

        def one(own: list[Array]) -> list[Array]:
            arrays = eqx.combine(own, shared)
            if sequential:  # Through the same rule again, in case of another `vmap`.
                return _one_problem(fn, rest, sequential, opaque(arrays))[0]
            return _compiled(fn, rest, arrays)[0]

        return jax.lax.map(one, mapped) if sequential else jax.vmap(one)(mapped)

    shardings = [
        jax.typeof(x).sharding for x in eqx.filter(arrays, list(batched)) if x is not None
    ]
    if not (spread := [x for x in shardings if x.spec and x.spec[0] is not None]):
        return local(arrays)
    mesh, along = spread[0].mesh, jax.P(spread[0].spec[0])
    specs = [along if x else jax.P() for x in batched]
    with jax.sharding.use_abstract_mesh(mesh):
        arrays = jax.sharding.reshard(arrays, specs)
        return jax.shard_map(local, in_specs=(specs,), out_specs=along, check_vma=False)(
            arrays
        )
