"""The search for the nearest part of a stack, through its octree if it has one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.compiling import from_bits
from .._core.transforms import detached
from .._core.types import Matrix, Point, Scalar
from .base import AbstractShape
from .octree import Leaf, Octree, arrays, count, find_leaf, pick

_Stack = AbstractShape  # Each of its arrays has one row for each part.
_Least = tuple[Array, Scalar]

_LARGE = 64  # A part with more numbers than this is too costly to copy for each point.


def lesser(a: Scalar, b: Scalar) -> Scalar:
    """Return the minimum. At a tie `minimum` would average two unit gradients."""
    return jnp.where(a <= b, a, b)


def nearest_distance(parts: _Stack, index: Octree | None, x: Point) -> Scalar:
    """Return the distance from x to a stack, with the nearest part's derivative."""
    if count(parts) == 1:
        return pick(parts, 0).distance(x)
    if not parts.is_convex and max(a.size for a in arrays(parts)) > _LARGE * count(parts):
        return _scan_distance(parts, x)
    number, bound = nearest_part(parts, index, x)
    distance = pick(parts, number).distance(x)
    return distance - jax.lax.stop_gradient(jnp.maximum(distance - bound, 0))


def _scan_distance(parts: _Stack, x: Point) -> Scalar:
    """Return the least distance by a scan, which copies no tables for each point."""

    def compare(least: Scalar, number: Array) -> tuple[Scalar, None]:
        distance = pick(parts, number).distance(x)
        return jnp.where(distance < least, distance, least), None

    numbers = jnp.arange(count(parts), dtype=jnp.int32)
    return jax.lax.scan(compare, jnp.full((), jnp.inf, x.dtype), numbers)[0]


def nearest_part(parts: _Stack, index: Octree | None, x: Point) -> _Least:
    """Return the nearest part's index, if within reach, and a bound for untested parts."""
    fixed, point = detached((parts, x))

    def test_all() -> _Least:
        number, _ = _least(lambda part: part.distance(point), fixed)
        return number, jnp.full((), jnp.inf, x.dtype)

    def test_listed(index: Octree) -> _Least:
        leaf = find_leaf(index, point)
        number, listed = _least(lambda part: part.distance(leaf.point), fixed, leaf)
        return number, leaf.bound(listed)

    return _search(index, fixed, test_listed, test_all)


def least_clearance(parts: _Stack, index: Octree | None, x: Point, root: Matrix) -> Scalar:
    """Return a lower bound on the least `clearance` in a stack of parts."""

    def clearance(part: AbstractShape) -> Scalar:
        return part.clearance(x, root)

    def test_listed(index: Octree) -> Scalar:
        leaf = find_leaf(index, x)
        _, listed = _least(clearance, parts, leaf)
        others = jnp.maximum(leaf.others, nearest_distance(parts, index, x))
        return jnp.minimum(listed, others)

    return _search(index, parts, test_listed, lambda: _least(clearance, parts)[1])


def _search(index: Octree | None, parts: _Stack, test_listed: Callable, test_all: Callable):
    """Return `test_listed(index)`, or `test_all()` if the tree is missing or stale."""
    if index is None:
        return test_all()
    return jax.lax.cond(_is_current(index, parts), lambda: test_listed(index), test_all)


def _is_current(index: Octree, parts: _Stack) -> Bool[Array, ""]:
    now, then = arrays(parts), index.built_for
    if [x.shape for x in now] != [x.shape for x in then]:
        return jnp.array(False)
    same = [a.astype(jnp.float32) == from_bits(b) for a, b in zip(now, then, strict=True)]
    return jnp.array([x.all() for x in same]).all()


def _least(
    fn: Callable[[AbstractShape], Scalar], parts: _Stack, leaf: Leaf | None = None
) -> _Least:
    """Return which part, of all or of a leaf's, gives the least `fn`, and that value."""
    total, candidate = (leaf.width, leaf.candidate) if leaf else (count(parts), lambda k: k)

    def compare(k: Array, best: _Least) -> _Least:
        number = candidate(k.astype(jnp.int32))
        size = fn(pick(parts, number))
        return jnp.where(size < best[1], number, best[0]), jnp.minimum(size, best[1])

    start = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, jnp.result_type(float))
    return jax.lax.fori_loop(0, total, compare, start)
