"""Loops and branches that run in Python or traced, and what `vmap` and a mesh do to them.

One problem fills a CPU's core, so there `vmap` takes the problems in turn. An accelerator
takes them in step. The loops inside start from constants, which fail the checks that JAX
makes on sharded values. So each device gets its own problems, and sees plain arrays.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .compiling import join, kernel_jit, opaque, split
from .lockstep import greatest, if_busy, map_in_step, problems_in_step
from .manual_axes import on_plain_arrays, varying_axes
from .platforms import on_accelerator
from .transforms import has_tracers, under_jit_or_vmap

_P = ParamSpec("_P")
_R = TypeVar("_R")
_Arrays = list[Array]

_MOST_TURNS = 2**30
_FEW_NUMBERS = 16  # A Jacobian in no more is cheaper in forward mode.


def select(condition: Bool[ArrayLike, ""], first: _R, second: _R) -> _R:
    """Return the `first` tree if the `condition` holds, and otherwise the `second`."""
    if not has_tracers(condition):
        return first if condition else second
    pick = functools.partial(jnp.where, condition)
    return jax.tree.map(lambda x, y: x if _is_same(x, y) else pick(x, y), first, second)


def _is_same(x: object, y: object) -> bool:
    return x is y or not (eqx.is_array(x) or eqx.is_array(y)) and x == y


def switch(index: Any, branches: Sequence[Callable[[], _R]]) -> _R:
    """Return the result of one branch. For a traced `index`, all must be alike."""
    if not has_tracers(index):
        return branches[index]()
    if problems_in_step():
        found: Any = None
        for number, branch in enumerate(branches):
            found = when(index == number, branch, found)
        return found
    rests = []
    found = jax.lax.switch(index, [functools.partial(_arrays, rests, x) for x in branches])
    return join(found, rests[0])


def stacked_map(fn: Callable[[Any], _R], items: Sequence[PyTree], traced: bool) -> _R:
    """Return `fn` of each item, stacked. If `traced`, `fn` is traced and compiled once."""
    if not traced:
        return jax.tree.map(lambda *x: np.stack(x), *map(fn, items))

    return jax.lax.map(lambda i: fn(_picked(items, i)), jnp.arange(len(items)))


def _picked(items: Sequence[PyTree], i: Array) -> PyTree:
    def pick(first: Any, *others: Any) -> Any:
        same = all(_is_same(first, x) for x in others)
        return first if same else jnp.stack([first, *others])[i]

    return jax.tree.map(pick, *items)


def map_alike(
    fn: Callable[[Callable], _R], items: Sequence[PyTree], traced: bool
) -> list[_R]:
    """Return `fn(pick)` for each item, where `pick` takes its entry from any such list.

    If `traced`, `fn` is traced and compiled once for all the items of one form.
    """
    if not traced:
        return [fn(operator.itemgetter(i)) for i in range(len(items))]
    groups, found = collections.defaultdict(list), {}
    for i, (arrays, rest) in enumerate(map(split, items)):
        groups[rest, *((x.shape, x.dtype) for x in arrays)].append(i)
    for group in groups.values():
        rests = []

        def of_member(i: Array, group: list[int] = group, rests: list = rests) -> _Arrays:
            return _arrays(rests, fn, lambda xs: _picked([xs[j] for j in group], i))

        stacks = [jnp.unstack(x) for x in jax.lax.map(of_member, jnp.arange(len(group)))]
        found |= {j: join([x[i] for x in stacks], rests[0]) for i, j in enumerate(group)}
    return [found[i] for i in range(len(items))]


def while_loop(condition: Callable[[_R], Any], body: Callable[[_R], _R], state: _R) -> _R:
    """Return the last state, from `lax.while_loop` if any is traced and else from Python.

    Only the state's arrays may change under tracing, and they keep their types.
    """
    if not has_tracers(state):
        while condition(state):
            state = body(state)
        return state
    arrays, rest = eqx.partition(state, eqx.is_array)

    def step(old: PyTree) -> PyTree:
        whole = eqx.combine(old, rest)
        new = if_busy(lambda: condition(whole), lambda: body(whole))
        new = eqx.filter(new, jax.tree.map(eqx.is_array, state))
        return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), new, old)

    # The condition reads a count too. Given one flag alone, XLA would search the whole body
    # for the number of turns, and take seconds over it.
    _, last = jax.lax.while_loop(
        lambda x: (x[0] < _MOST_TURNS) & condition(eqx.combine(x[1], rest)),
        lambda x: (x[0] + 1, step(x[1])),
        (0, arrays),
    )
    return eqx.combine(last, rest)


def blank(fn: Callable[..., _R], *args: PyTree) -> _R:
    """Return zeros in the form of `fn(*args)`, with which a traced loop can begin."""
    result = eqx.filter_eval_shape(fn, *args)
    forms, rest = eqx.partition(result, lambda x: isinstance(x, jax.ShapeDtypeStruct))
    return eqx.combine(jax.tree.map(jnp.zeros_like, forms), rest)


def when(condition: Bool[ArrayLike, ""], fn: Callable[[], _R], otherwise: Any = None) -> _R:
    """Return `fn()` if the `condition` holds. A traced `None` for `otherwise` is zeros."""
    if not has_tracers(condition):
        return fn() if condition else otherwise
    traced = eqx.filter_jit(lambda: fn())  # So that it is traced only once.
    zeros, rest = eqx.partition(nothing := blank(traced), eqx.is_array)
    arrays = jax.lax.cond(
        greatest(condition),
        lambda: eqx.filter(if_busy(lambda: condition, traced), eqx.is_array),
        lambda: zeros,
    )
    found = eqx.combine(arrays, rest)
    return select(condition, found, nothing if otherwise is None else otherwise)


def in_turn(fn: Callable[_P, _R], sequential: bool = True) -> Callable[_P, _R]:
    """Return `fn`, which `vmap` then runs for one problem at a time on each CPU core.

    It must close over no tracer. Under `jit` or `vmap`, all its arrays are traced.
    """

    @functools.wraps(fn)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not under_jit_or_vmap(args, kwargs) or problems_in_step():
            return fn(*args, **kwargs)
        arrays, rest = split((args, kwargs))
        outputs = []

        # A derivative goes round `custom_vmap`, which has no reverse mode.
        @jax.custom_jvp
        def run(arrays: _Arrays) -> _Arrays:
            results, others = _one_problem(fn, rest, sequential, arrays)
            outputs.append(others)
            return results

        @functools.partial(run.defjvp, symbolic_zeros=True)
        def run_jvp(primals: tuple, tangents: tuple) -> tuple:
            varies = [not isinstance(t, SymbolicZero) for t in tangents[0]]
            varied, fixed = eqx.partition(primals[0], varies)
            changes = eqx.filter(tangents[0], varies)
            if not varying_axes(primals[0]):
                plain = functools.partial(_arrays, outputs, _with, fn, rest, fixed)
                return jax.jvp(plain, (varied,), (changes,))
            # Within a `shard_map` the loops must stay hidden, and so no tangent may enter.
            jacobian, results, others = in_turn(_jacobian, sequential)(
                fn, rest, fixed, varied
            )
            outputs.append(others)
            linear = functools.partial(_contracted, results, jacobian)
            return results, jax.jvp(linear, (varied,), (changes,))[1]

        return join(run(arrays), outputs[0])

    return call


def _with(fn: Callable, rest: tuple, fixed: _Arrays, varied: _Arrays) -> Any:
    args, kwargs = join(eqx.combine(varied, fixed), rest)
    return fn(*args, **kwargs)


def _jacobian(fn: Callable, rest: tuple, fixed: _Arrays, varied: _Arrays) -> tuple:
    """Return the Jacobian of each result that is a float, and `split` of the results."""
    rests = []

    def floats(varied: _Arrays) -> tuple[_Arrays, _Arrays]:
        results = _arrays(rests, _with, fn, rest, fixed, varied)
        return eqx.filter(results, eqx.is_inexact_array), results

    is_few = sum(x.size for x in jax.tree.leaves(varied)) <= _FEW_NUMBERS
    jacobian, results = (jax.jacfwd if is_few else jax.jacrev)(floats, has_aux=True)(varied)
    return jacobian, results, rests[0]


def _contracted(results: _Arrays, jacobian: list, varied: _Arrays) -> _Arrays:
    def linear(rows: list[Array]) -> Array:
        pairs = zip(*map(jax.tree.leaves, (rows, varied)), strict=True)
        return sum(jnp.tensordot(x, y, y.ndim, precision="highest") for x, y in pairs)  # pyright: ignore

    return [x if y is None else linear(y) for x, y in zip(results, jacobian, strict=True)]


def at_once(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Return `in_turn(fn)`, except that each device vectorises over its problems."""
    return in_turn(fn, sequential=False)


def _apply(fn: Callable, rest: tuple, arrays: _Arrays) -> tuple[_Arrays, tuple]:
    args, kwargs = join(arrays, rest)
    return split(fn(*args, **kwargs))


_compiled = kernel_jit(_apply)


def _one_problem(fn: Callable, rest: tuple, sequential: bool, arrays: _Arrays) -> tuple:
    """Return `_apply` of these arguments, through a rule of its own for `vmap`."""
    outputs = []

    def plain(arrays: _Arrays) -> _Arrays:
        results, others = _compiled(fn, rest, arrays)
        outputs.append(others)
        return results

    run = jax.custom_batching.custom_vmap(functools.partial(on_plain_arrays, plain))

    @run.def_vmap
    def run_batch(size: int, batched: list, arrays: _Arrays) -> tuple[list, list]:
        if sequential and size and on_accelerator():
            results = _in_step(fn, rest, tuple(batched[0]), size, arrays)
        else:
            way = _in_turn if sequential else _at_once
            results = _over_batch(way, fn, rest, tuple(batched[0]), arrays)
        return results, [True] * len(results)

    return run(arrays), outputs[0]


def _in_step(fn: Callable, rest: tuple, batched: tuple, size: int, arrays: _Arrays) -> list:
    """Return the results for a batch of problems. Another `vmap` makes the batch longer."""
    run = jax.custom_batching.custom_vmap(
        functools.partial(_over_batch, _together, fn, rest, batched)
    )

    @run.def_vmap
    def run_batches(count: int, outer: list, arrays: _Arrays) -> tuple[list, list]:
        def flat(x: Array, is_outer: bool, is_inner: bool) -> Array:
            if not (is_outer or is_inner):
                return x
            x = jnp.expand_dims(x, [0] * (not is_outer) + [1] * (not is_inner))
            form = x.shape[2:]
            return jnp.broadcast_to(x, (count, size, *form)).reshape(count * size, *form)

        both = tuple(x or y for x, y in zip(outer[0], batched, strict=True))
        results = _in_step(
            fn, rest, both, count * size, [*map(flat, arrays, outer[0], batched)]
        )
        return [x.reshape(count, size, *x.shape[1:]) for x in results], [True] * len(
            results
        )

    return run(arrays)


def _arrays(rests: list[tuple], fn: Callable, *args: Any) -> _Arrays:
    """Return the arrays of `fn(*args)`, and add all the rest to `rests`."""
    arrays, rest = split(fn(*args))
    rests.append(rest)
    return arrays


def _in_turn(fn: Callable, rest: tuple, mapped: _Arrays, shared: _Arrays) -> _Arrays:
    # Each goes through the same rule again, in case of another `vmap`.
    return jax.lax.map(
        lambda own: _one_problem(fn, rest, True, opaque(eqx.combine(own, shared)))[0],
        mapped,
    )


def _at_once(fn: Callable, rest: tuple, mapped: _Arrays, shared: _Arrays) -> _Arrays:
    return jax.vmap(lambda own: _compiled(fn, rest, eqx.combine(own, shared))[0])(mapped)


def _together(fn: Callable, rest: tuple, mapped: _Arrays, shared: _Arrays) -> _Arrays:
    return map_in_step(lambda own: _apply(fn, rest, eqx.combine(own, shared))[0], mapped)


@kernel_jit
def _over_batch(way: Callable, fn: Callable, rest: tuple, batched: tuple, arrays: list):
    def local(arrays: _Arrays) -> _Arrays:
        return way(fn, rest, *eqx.partition(arrays, list(batched)))

    shardings = [jax.typeof(x).sharding for x in itertools.compress(arrays, batched)]
    if not (spread := [x for x in shardings if x.spec and x.spec[0] is not None]):
        return on_plain_arrays(local, arrays)
    along = jax.P(spread[0].spec[0])
    specs = [along if x else jax.P() for x in batched]
    with jax.sharding.use_abstract_mesh(spread[0].mesh):
        each = jax.shard_map(local, in_specs=(specs,), out_specs=along, check_vma=False)
        return each(jax.sharding.reshard(arrays, specs))
