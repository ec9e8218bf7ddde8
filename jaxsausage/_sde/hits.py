"""Hits between the ends of a step: the bridge rule, and halved steps near a shape.

A piece of a step gets a midpoint from its Brownian bridge. A half that can hardly reach the
shape is dropped, and the others are halved again. The finest take the bridge rule.

The pieces of a whole batch wait on one stack. Each round takes n from its top and puts back
at most 2n, all finer than those that it took. So what lies under the top is at most n for
each level, and the stack cannot overflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from .._core.arithmetic import dot, matvec
from .._core.compiling import stored, take
from .._core.platforms import by_platform
from .._core.random import Stream, normals
from .._core.types import Coordinates, Point, Scalar
from .._core.writes import chosen, overwritten, scatter
from .._shapes.base import AbstractShape
from .._shapes.orientation import Turns, turned
from .diffusion import Diffusion
from .integrate import Block
from .solvers import noise_factor, scale_noise
from .step_size import MAX_DEPTH
from .whitening import is_round, white_distance, whiten

NEGLIGIBLE = 1e-5  # A smaller chance of a hit, or of a miss, counts as zero.
_CROSSING = 8.0  # This is large, so that the test at d* acts only on a near crossing.

_T = TypeVar("_T")
_Mask = Bool[Array, " n"]

_LANES = 2  # A round takes this many pieces for each path of the batch.
_GATHERED = 64  # A CPU puts so many pieces on the stack at once.
_GOLDEN = 0x9E3779B1
ENDS = np.arange(2, dtype=np.int32)[:, None]
_CLEAR = 6.0  # A piece is clear of edges if it is exp(this) times likelier to touch a face.
_FLAT = 6.0  # A surface passes for a plane within so many deviations of a finest piece.


def at_points(fn: Callable[[Point], Scalar], x: Coordinates) -> Float[Array, "..."]:
    def at_point(*x: Scalar) -> Scalar:
        return fn(jnp.stack(x))

    for _ in range(x[0].ndim):
        at_point = jax.vmap(at_point)
    return at_point(*x)


def turns_of(block: Block, step: Int32[Array, " n"]) -> Turns | None:
    """Return the orientation for each of these steps, if the noise can tell it."""
    if block.turns is None or block.stepper.process.is_isotropic:
        return None
    return _pick(block.turns, step % block.index.size)


def standard_distance(
    process: Diffusion,
    shape: AbstractShape,
    x: Coordinates,
    dt: Scalar,
    turns: Turns | None = None,
) -> Float[Array, "..."]:
    """Return the distance from `x` to the shape, in standard deviations of one step."""
    dim, entries = len(x), () if turns is None else turns.reshape(-1, *turns.shape[2:])

    def at_point(y: Array) -> Scalar:
        own = None if turns is None else y[dim:].reshape(dim, dim)
        return white_distance(process, shape, y[:dim], dt, own)

    gap = at_points(at_point, (*x, *(jnp.broadcast_to(c, x[0].shape) for c in entries)))
    return jnp.where(gap <= 0, 0, gap)


def miss_chances(
    process: Diffusion,
    shape: AbstractShape,
    x: Coordinates,
    dt: Scalar,
    parts: Float[Array, "#steps #paths"] | None = None,
    turns: Turns | None = None,
) -> Float[Array, "steps paths"]:
    """Return the chance that each step between the points `x` misses `shape`.

    A step lasts `dt`, or `dt / parts`.

    A Brownian bridge misses a half-space with chance 1 − exp(−2 d₀d₁), where d₀ and d₁
    are the standard distances of its ends. For a ball in three dimensions that also holds
    on average over directions. But a step can jump a thin plate with both ends clear. So
    other shapes are also tested where the chord would cross a plate, at the distance d*.
    For a half-space d*(d₀ + d₁) = 2 d₀d₁, and across a plate it is zero.
    """
    distances = stored(lambda: standard_distance(process, shape, x, dt, turns))
    scale = 1 if parts is None else jnp.sqrt(parts)
    d0, d1 = scale * distances[:-1], scale * distances[1:]
    if is_round(process, shape):
        return 1 - jnp.exp(-2 * d0 * d1)
    between = tuple(c[:-1] + crossing_share(d0, d1) * (c[1:] - c[:-1]) for c in x)
    at_crossing = standard_distance(process, shape, between, dt, turns)
    return miss_chance(d0, d1, scale * at_crossing)


def crossing_share(d0: Float[Array, "*n"], d1: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """Return how far along its chord a step would cross a plate between its ends."""
    return d0 / jnp.where(d0 * d1 > 0, d0 + d1, 1)


def miss_chance(
    d0: Float[Array, "*n"], d1: Float[Array, "*n"], at_crossing: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    return 1 - jnp.exp(-jnp.minimum(2 * d0 * d1, _CROSSING * at_crossing * (d0 + d1)))


class Pieces(NamedTuple):
    """Parts of a block's steps, relative to the shape."""

    step: Int32[Array, " n"]  # An index into a flattened `(steps, paths)`.
    node: Int32[Array, " n"]  # A whole step is 1, and the halves of k are 2k and 2k + 1.
    x: tuple[Float[Array, "2 n"], ...]  # Both ends of each piece.
    # The ends' distances from the shape, in deviations of a whole step.
    gaps: Float[Array, "2 n"]

    @property
    def parts(self) -> Float[Array, " n"]:
        return parts(self.node)

    def chord(self, x: Coordinates) -> tuple[Float[Array, "2 n"], ...]:
        """Return where the ends would be if the steps between points `x` were straight."""
        shares = (self.node[None] + ENDS).astype(float) / self.parts[None] - 1
        return tuple(c[:1] + shares * (c[1:] - c[:1]) for c in _ends(x, self.step))


def parts(node: Int32[Array, "*n"]) -> Float[Array, "*n"]:
    """Return how many pieces as long as `node` make a step."""
    # An idle lane may hold the half of a finest piece, whose number has overflowed.
    return (1 << jnp.minimum(31 - jax.lax.clz(node), MAX_DEPTH)).astype(float)


def _ends(x: Coordinates, step: Int32[Array, " n"]) -> tuple[Float[Array, "2 n"], ...]:
    """Return the steps' ends, from a block's points or from each step's own pair."""
    return tuple(take(c.ravel(), step[None] + ENDS * c[0].size) for c in x)


class _Stack(NamedTuple):
    pieces: Pieces
    size: Int32[Array, ""]

    def push(self, pieces_at: Callable[[Array], Pieces], kept: Bool[Array, "*n"]) -> Self:
        """Return the stack with the pieces on top, at whose indices `kept` holds."""
        order, count = chosen(kept, kept.size)

        def put(stack: Pieces, first: Array, length: int) -> Pieces:
            new = pieces_at(jax.lax.dynamic_slice_in_dim(order, first, length))
            return jax.tree.map(
                lambda x, y: overwritten(x, y, self.size + first), stack, new
            )

        def in_turn() -> Pieces:  # Only about half are kept, and a CPU gathers slowly.
            span = jnp.int32(0), (count + _GATHERED - 1) // _GATHERED
            return jax.lax.fori_loop(
                *span, lambda i, x: put(x, i * _GATHERED, _GATHERED), self.pieces
            )

        pieces = by_platform(in_turn, lambda: put(self.pieces, jnp.int32(0), kept.size))
        return type(self)(pieces, self.size + count)

    def pop(self, n: int) -> tuple[Self, Pieces, _Mask]:
        size = jnp.maximum(self.size - n, 0)
        top = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(x, size, n, -1), self.pieces
        )
        return self._replace(size=size), top, jnp.arange(n, dtype=jnp.int32) < self.size


def _cutoff(block: Block) -> Scalar:
    """Return c, where a piece is dropped if its chance of a hit is below exp(−c).

    Each level then loses up to that share of the hits, and all levels lose 3 in 10,000.
    """
    return 8 + jnp.log1p(block.depth.astype(float))


def near_steps(
    block: Block, x: Coordinates, bounds: tuple[Point, Point]
) -> Bool[Array, "steps paths"]:
    """Return which steps between the points `x` may reach a box, or hold a NaN."""
    variances = jnp.diag(a := block.stepper.process.noise_covariance)
    if block.turns is not None:
        rows = (
            tuple(c.reshape(*[1] * (x[0].ndim - 1), -1) for c in y) for y in block.turns
        )
        variances = [dot(row, matvec(a, row)) for row in rows]
    near = jnp.broadcast_to(block.taken, x[0][1:].shape)
    for c, low, high, variance in zip(x, *bounds, variances, strict=True):
        beyond = (c - jnp.clip(c, low, high)) / (jnp.sqrt(variance) * jnp.sqrt(block.dt))
        near &= ~(2 * beyond[:-1] * beyond[1:] > _cutoff(block))
    return near


def midpoints(
    block: Block, step: Int32[Array, " n"], node: Int32[Array, " n"], x: Coordinates
) -> Coordinates:
    """Return the midpoints of the pieces with ends `x`. All shapes get the same noise."""
    stepper, paths = block.stepper, block.index.size
    first = take(block.first, step % paths) if block.first.ndim else block.first
    number = first + (step // paths).astype(jnp.uint32)
    counter = number * jnp.uint32(_GOLDEN) + node.astype(jnp.uint32)
    index = take(block.index, step % paths)
    draws = normals(stepper.key, index, counter, len(x), Stream.MIDPOINTS)
    spread = jnp.sqrt(block.dt) / 2 * jax.lax.rsqrt(parts(node))
    kicks = turned(turns_of(block, step), scale_noise(noise_factor(stepper.process), draws))
    return tuple((c[0] + c[1]) / 2 + spread * w for c, w in zip(x, kicks, strict=True))


def bisect(
    block: Block,
    shape: AbstractShape,
    x: Coordinates,
    wanted: Bool[Array, "steps paths"],
    groups: Int32[ArrayLike, "#steps #paths"],
    visit: Callable[[_T, Pieces, _Mask], _T] = lambda carry, *_: carry,
    carry: _T = None,
    alone: bool = True,
) -> tuple[Float[Array, "steps paths"], _T]:
    """Return the chance that the `wanted` steps between `x` miss the shape, and `carry`.

    Each step's chance is multiplied into the row that `groups` gives. Work on a group stops
    once it is sure to hit. `visit` is folded over the finest pieces, with a mask of them.

    The bridge rule is exact over a flat face, so a piece ends early there, but only if the
    shape is `alone`. Otherwise a hit would count twice where faces overlap.
    """
    process, (steps, paths) = block.stepper.process, wanted.shape
    n = max(_LANES << (paths - 1).bit_length(), _GATHERED)
    factor, cutoff = noise_factor(process), _cutoff(block)
    gap_at = _gap_function(block, shape)
    columns = jnp.arange(paths, dtype=jnp.int32)[None]
    entries = jnp.broadcast_to(groups * paths + columns, wanted.shape).ravel()
    roots, total = chosen(wanted, steps * paths + n)
    nodes = jnp.broadcast_to(jnp.int32(block.node), (paths,))
    widest = jnp.sqrt(block.dt) * (jnp.linalg.norm(factor, 2) if factor.ndim else factor)

    def exponent(step: Array, node: Array, x: Coordinates, gaps: Array) -> Array:
        """Return −log of the chance that a bridge strays far enough to touch and return."""
        move = tuple((c[1] - c[0]) / jnp.sqrt(block.dt) for c in x)
        move = whiten(factor, turned(turns_of(block, step), move, back=True))
        return ((gaps[0] + gaps[1]) ** 2 - dot(move, move)) * parts(node) / 2

    def record(miss: Array, step: Array, chance: Array, live: _Mask) -> tuple[Array, _Mask]:
        """Return `miss` times `chance`, and which of the `live` pieces still matter."""
        entry = take(entries, step)
        miss = scatter(miss, entry, jnp.where(live, chance, 1), "multiply")
        return miss, live & (take(miss, entry) > NEGLIGIBLE)

    def add_steps(done: Array, stack: _Stack, miss: Array) -> tuple[_Stack, Array]:
        step = jax.lax.dynamic_slice_in_dim(roots, done, n)
        ends = _ends(x, step)
        gaps = stored(lambda: gap_at(step, ends))
        new = Pieces(step, take(nodes, step % paths), ends, gaps)
        live = done + jnp.arange(n, dtype=jnp.int32) < total
        miss, live = record(miss, step, _unless_inside(new.gaps.min(0)), live)
        kept = live & (exponent(*new) < cutoff)
        return stack.push(lambda i: jax.tree.map(lambda x: _pick(x, i), new), kept), miss

    def halve(state: tuple[_Stack, Array, Any]) -> tuple[_Stack, Array, Any]:
        stack, miss, carry = state
        stack, (step, node, x, gaps), live = stack.pop(n)
        is_finest = node >> block.depth > 0
        if alone:
            edges = at_points(shape.edge_distance, x) * (1 / widest)
            # Beside the chance of any hit, or a needle would pass for a plane from afar.
            clear = jnp.clip(exponent(step, node, x, gaps) + _CLEAR, _CLEAR, cutoff)
            is_finest |= exponent(step, node, x, edges) > clear
        # One distance serves either to halve a piece or to finish it.
        share, middle = crossing_share(*gaps), midpoints(block, step, node, x)
        middle = stored(
            lambda: tuple(
                jnp.where(is_finest, c[0] + share * (c[1] - c[0]), m)
                for c, m in zip(x, middle, strict=True)
            )
        )
        gap, scale = stored(lambda: gap_at(step, middle)), jnp.sqrt(parts(node))
        finest = miss_chance(gaps[0] * scale, gaps[1] * scale, gap * scale)
        carry = visit(carry, Pieces(step, node, x, gaps), live & is_finest)
        chance = jnp.where(is_finest, finest, _unless_inside(gap))
        miss, live = record(miss, step, chance, live)

        points: list = [
            (c[0], m, c[1]) for c, m in zip((*x, gaps), (*middle, gap), strict=True)
        ]

        def of_half(i: int) -> Array:
            *x, gaps = (c[i : i + 2] for c in points)
            return exponent(step, 2 * node, tuple(x), gaps)

        first, second, limit = stored(
            lambda: (of_half(0), of_half(1), jnp.where(live & ~is_finest, cutoff, -np.inf))
        )
        # The nearer half goes on top, so that a hit is found before work that it spares.
        sides = (first < second).astype(jnp.int32)[None] ^ ENDS
        kept = jnp.where(sides == 0, first[None], second[None]) < limit[None]
        nodes, *points = stored(lambda: (2 * node[None] + sides, *map(jnp.stack, points)))

        def halves(order: Array) -> Pieces:
            node, parent = stored(lambda: take(nodes.ravel(), order)), order & (n - 1)
            ends = ((node & 1)[None] + ENDS) * n + parent[None]
            *x, gaps = (take(c.ravel(), ends) for c in points)
            return Pieces(take(step, parent), node, tuple(x), gaps)

        return stack.push(halves, kept), miss, carry

    def work(state: tuple) -> tuple:
        done, (stack, miss, carry) = state
        # Until the last steps are in, the stack is left to fill so that no lane is idle.
        least = jnp.where(done + n < total, n, 1)
        state = *add_steps(done, stack, miss), carry
        return done + n, jax.lax.while_loop(lambda s: s[0].size >= least, halve, state)

    size = (MAX_DEPTH + 4) * n
    integers, floats = jnp.ones(size, jnp.int32), jnp.ones((2, size))
    empty = _Stack(Pieces(integers, integers, (floats,) * len(x), floats), jnp.int32(0))
    state = jnp.int32(0), (empty, jnp.ones(steps * paths), carry)
    _, (_, miss, carry) = jax.lax.while_loop(lambda s: s[0] < total, work, state)
    # Without the cut, the chance would depend on the order of work, and so on other paths.
    return jnp.where(miss <= NEGLIGIBLE, 0, miss).reshape(steps, paths), carry


def _pick(x: Array, order: Int32[Array, " n"]) -> Array:
    return x.at[..., order].get(mode="clip", wrap_negative_indices=False)


def _unless_inside(gap: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return 1, or 0 for a point in the shape. NaN is kept."""
    return jnp.where(gap > 0, 1, gap)


def _gap_function(
    block: Block, shape: AbstractShape
) -> Callable[[Array, Coordinates], Array]:
    """Return a lower bound on the standard distance, exact wherever a piece may end."""
    process, dt = block.stepper.process, block.dt

    def exact(step: Array, x: Coordinates) -> Array:
        return standard_distance(process, shape, x, dt, turns_of(block, step))

    if process.is_isotropic or shape.is_convex:
        return exact
    # From afar, the noise may find another part before the nearest part.
    factor = noise_factor(process)
    widest = jnp.linalg.norm(factor, 2)
    root = factor / widest if block.turns is None else jnp.eye(shape.dim)
    flat = _FLAT * jax.lax.rsqrt((1 << block.depth).astype(float))

    def gap_at(step: Array, x: Coordinates) -> Array:
        bound = at_points(lambda x: shape.clearance(x, root), x) / (widest * jnp.sqrt(dt))
        return jnp.where(bound > flat, bound, exact(step, x))

    return gap_at
