"""Samples of the time at which a path first hits an obstacle."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arithmetic import dot, matvec
from .._core.checks import all_finite, as_count, as_setting
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget, Cost
from .._core.positions import TiledPoint
from .._core.printing import AbstractModel
from .._core.random import Stream, normals, uniforms
from .._core.statistics import mean_and_error
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import namespace
from .._core.types import Coordinates, KeyLike, Numbers, Point, Scalar
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array, choose_step
from .._sde.estimate import estimate
from .._sde.extrapolation import Checked, Mean
from .._sde.hits import midpoints, miss_chances, parts, standard_distance
from .._sde.integrate import AbstractFunctional, Block, Simulation
from .._sde.problem import Trial
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import is_round
from .._shapes.base import AbstractShape, centred
from .cell_list import Neighbour
from .environment import AbstractAmongObstacles, Environment, checked_model, choose
from .obstacles import AbstractField, Obstacles, check_obstacles


class _Search(NamedTuple):
    """The state of paths that stop once their chance of no hit is below a uniform draw.

    A stopped path keeps the block in which it stopped, and its position before that block.
    """

    position: TiledPoint
    # The draw, over the chance of no hit in the earlier blocks.
    threshold: Float[Array, " paths"]
    active: Bool[Array, " paths"]
    time: Float[Array, " paths"]
    first: UInt32[Array, " paths"]  # How many steps came before that block.
    path: Coordinates
    miss: Float[Array, "steps paths"]


class FirstHit(AbstractFunctional):
    """A functional of one interval that gives each hitting time, or inf, and position."""

    environment: Environment

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _Search:
        return _Search(
            self.environment.start(stepper, index),
            uniforms(stepper.key, index, 1, Stream.HIT_THRESHOLDS)[0],
            jnp.ones(index.size, bool),
            jnp.zeros(index.size),
            jnp.zeros_like(index),
            (jnp.zeros((BLOCK + 1, index.size)),) * stepper.process.dim,
            jnp.ones((BLOCK, index.size)),
        )

    def is_active(self, state: _Search) -> Bool[Array, " paths"]:
        return state.active

    def update(self, state: _Search, *blocks: Block) -> _Search:
        (block,) = blocks
        each = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
        miss = self.environment.miss_all(state.position, block, state.active, each)
        chance = miss.prod(0)
        active = state.active & (chance >= state.threshold)
        position = self.environment.end(state.position, block, active)
        threshold = jnp.where(active, state.threshold / chance, state.threshold)
        time = jnp.full_like(state.time, block.time)
        clock = time, jnp.full_like(state.first, block.first)
        latest = *clock, block.path, miss
        kept = choose(state.active, latest, state[3:])
        return _Search(position, threshold, active, *kept)

    def finalize(
        self, simulation: Simulation, index: Array, state: _Search, saved: None
    ) -> tuple[Float[Array, " paths"], Float[Array, "paths d"]]:
        stepper, dt, hit = simulation.stepper, simulation.schedule.dts[0], ~state.active
        survival = jnp.cumprod(state.miss, 0)[:-1]
        passed = survival >= state.threshold[None]
        step = jnp.sum(passed, axis=0)
        rows = step[None] + jnp.arange(2)[:, None]
        ends = tuple(jnp.take_along_axis(c, rows, 0) for c in state.path)
        clock = jnp.int32(0), jnp.int32(0), 0 * dt, dt, jnp.int32(1)
        halving = state.first + step.astype(jnp.uint32), simulation.schedule.depth
        piece = Block(stepper, index, *clock, state.position, ends, (), *halving)
        steps = step.astype(dt.dtype)
        if not is_round(stepper.process, self.environment.shape):
            threshold = state.threshold / survival.min(0, where=passed, initial=1)
            piece, before = self._finest_piece(state.position, piece, threshold, hit)
            steps += before
        centre = self._likeliest_obstacle(state.position, piece, hit)
        x0, x1 = jnp.stack(piece.path, -1) - centre[None]
        draws = normals(stepper.key, index, 0 * index, len(ends) + 2, Stream.HIT_BRIDGES)
        model, noise = (stepper.process, self.environment.shape), jnp.stack(draws, -1)
        each = jax.vmap(hit_within_step, (None, None, 0, 0, None, 0))
        share, point = each(*model, x0, x1, piece.dt, noise)
        t = state.time + steps * dt + share * piece.dt
        t = jnp.where(jnp.isnan(state.miss).any(0), jnp.nan, jnp.where(hit, t, jnp.inf))
        start = self.environment.moves(state.position, stepper, index)
        end = start + jnp.where(hit[:, None], centre + point, 0)
        # The end is moved out of the obstacles' frame.
        if (w := stepper.process.obstacle_velocity) is not None:
            end += w[None] * jnp.where(hit, t, simulation.schedule.times[-1])[:, None]
        return t, end

    def _finest_piece(
        self,
        here: TiledPoint,
        step: Block,
        threshold: Float[Array, " paths"],
        hit: Bool[Array, " paths"],
    ) -> tuple[Block, Float[Array, " paths"]]:
        """Return the piece in which a step is stopped, and the step's share before it."""
        paths = jnp.arange(hit.size, dtype=jnp.int32)

        def halve(_: Array, state: tuple) -> tuple:
            node, ends, threshold = state
            pairs = list(zip(ends, midpoints(step, paths, node, ends), strict=True))
            early = tuple(jnp.stack([c[0], m]) for c, m in pairs)
            late = tuple(jnp.stack([m, c[1]]) for c, m in pairs)
            half = dataclasses.replace(step, path=early, node=2 * node)
            (miss,) = self.environment.miss_all(here, half, hit)
            onward = 2 * node + 1, late, threshold / miss
            return choose(miss < threshold, (2 * node, early, threshold), onward)

        whole = jnp.ones_like(paths), step.path, threshold
        node, ends, _ = jax.lax.fori_loop(0, step.depth, halve, whole)
        piece = dataclasses.replace(step, path=ends, dt=jnp.ldexp(step.dt, -step.depth))
        return piece, node.astype(float) / parts(node) - 1

    def _likeliest_obstacle(
        self, here: TiledPoint, step: Block, hit: Bool[Array, " paths"]
    ) -> Float[Array, "paths d"]:
        """Return the centre of the obstacle that a step is least likely to have missed.

        Among obstacles that the step is sure to hit, the nearest to its start is chosen.
        """
        model = step.stepper.process, self.environment.shape

        def visit(best: tuple, obstacle: Neighbour, x: Coordinates) -> tuple:
            miss = miss_chances(*model, x, step.dt)[0]
            gap = standard_distance(*model, tuple(c[0] for c in x), step.dt)
            rank = jnp.where(miss > 0, miss, -1 / (1 + gap))
            better = (obstacle.site != 0) & (rank < best[0])
            return choose(better, (rank, obstacle.centre), best)

        none = jnp.full(hit.size, 2.0), tuple(c[0] for c in step.path)
        return jnp.stack(self.environment.fold(visit, none, here, step, hit)[1], -1)


def hit_within_step(
    process: Diffusion,
    shape: AbstractShape,
    x0: Point,
    x1: Point,
    dt: Scalar,
    draws: Float[Array, " d+2"],
) -> tuple[Scalar, Point]:
    """Return the share of the step `x0` → `x1` at which it hits `shape`, and the point hit.

    Given that a Brownian bridge meets a plane, s/(1 − s) is inverse Gaussian at the share
    s of its first meeting. For a ball in three dimensions the same law is exact.
    The `draws` are standard normals.
    """
    distance = jax.value_and_grad(lambda x: shape.distance(x))
    (d0, normal), d1 = distance(x0), shape.distance(x1)
    if not shape.is_ball:  # Only a ball's distance is sure to tell the depth inside.
        d1 = jnp.where(d1 > 0, d1, d0 + dot(tuple(normal), tuple(x1 - x0)))
    toward = jnp.stack(matvec(process.noise_covariance * dt, tuple(normal)))
    variance = dot(tuple(normal), tuple(toward))
    share = _passage_share(d0 / jnp.sqrt(variance), jnp.abs(d1 / d0), draws[:2])

    factor = jnp.linalg.cholesky(process.noise_covariance * dt)
    noise = jnp.stack(matvec(factor, tuple(draws[2:])))
    move = share * (x1 - x0) + jnp.sqrt(share * (1 - share)) * noise
    # Condition the bridge on lying in the tangent plane, then drop it onto the surface.
    point = x0 + move - toward * ((d0 + dot(tuple(normal), tuple(move))) / variance)
    height, direction = distance(point)
    point = jnp.where(height > 0, point - height * direction, point)
    return jnp.where(d0 > 0, share, 0), jnp.where(d0 > 0, point, x0)


def _passage_share(gap: Scalar, ratio: Scalar, draws: Float[Array, " 2"]) -> Scalar:
    """Return s, where s/(1 − s) is inverse Gaussian with mean 1/`ratio` and shape `gap`².

    This is the sampler of Michael, Schucany and Haas (1976), written for the reciprocal
    so that it stays finite when the step ends on the surface.
    """
    q = (draws[0] / gap) ** 2 / 2
    root = ratio + q + jnp.sqrt(q * (q + 2 * ratio))
    keep = ndtr(draws[1]) * (root + ratio) <= root
    return 1 / (1 + jnp.where(keep, root, ratio**2 / root))


class Hits(AbstractModel):
    """When and where paths stopped.

    Attributes:
        ts: Each path's hitting time: 0 if it started inside an obstacle, and inf if it
            hit none by the horizon.
        xs: Where it was then: on an obstacle's surface, at its start, or wherever the
            horizon found it. Far from the origin it is in float64, as in `Paths`.
        status: `Status.successful`, or what went wrong.
    """

    ts: Float[Array, " paths"]
    xs: Float[Array, "paths d"]
    status: Status


def hitting_times(
    process: Diffusion,
    obstacles: Obstacles | AbstractField,
    *,
    key: KeyLike,
    paths: int,
    horizon: float,
    start: Numbers | None = None,
    rtol: float | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Hits:
    """Return when and where each path first hits an obstacle, up to the horizon.

    A hit between two steps is found with its chance under the Brownian bridge, and its
    time and place are drawn from that bridge. The step is checked against a longer one,
    and shortened if its bias shows. For a given step, path i depends on `key` and i alone.
    The arguments that are not listed are `growth_rate`'s.

    Args:
        process: The diffusion.
        obstacles: `Obstacles`, for a fresh field around each path, or one field for all.
        paths: How many paths.
        horizon: The time at which to give up.
        start: One point, or one for each path. By default uniform over a period cell.
        rtol: It bounds the bias of the hit rate, as for `survival` with `paths`.
        dt: Overrides the longest step.
    """
    check_obstacles(process, obstacles)
    process, obstacles = lifted((process, obstacles))
    horizon, paths = as_setting("horizon", horizon), as_count("paths", paths)
    budget = Budget.of("hitting_times", rtol, None, max_steps, max_bytes, progress, throw)
    budget = budget.but(count=paths)
    stepper = Stepper.of(process, solver, key, start, paths)
    budget.check(f"Keeping {paths:.3g} hits", Cost(0, process.dim + 1), paths)
    stepper, obstacles, dt = checked_model(stepper, obstacles, dt, budget)
    step = choose_step(stepper, centred(obstacles.shape), budget, dt, extrapolated=False)
    problem = _FirstHits(stepper, obstacles, np.array([horizon]), step, budget.rtol)
    run = estimate(problem, budget)
    ts, moves = run.tallies[0]
    is_lost = jnp.isnan(ts).any() | ~all_finite(moves)
    of_bias = run.result.status(strict=dt is None)
    status = first_failure(run.status, (is_lost, Status.not_finite), of_bias)
    # Rounding must not carry a hit in the last step past the horizon.
    ts = jnp.where(jnp.isinf(ts), ts, jnp.minimum(ts, horizon))
    ts, xs = raise_or_nan((ts, stepper.placed(moves)), status, throw)
    return Hits(ts, xs, status)


class _FirstHits(AbstractAmongObstacles):
    """The hits themselves. Their bias is judged by the survival that they imply."""

    keeps_rows: ClassVar[bool] = True

    def functional(self, environment: Environment) -> FirstHit:
        return FirstHit(environment)

    @property
    def floats(self) -> int:
        return self.stepper.process.dim + 1

    def result(self, trial: Trial, *tallies: tuple) -> Checked:
        (fine, _), (coarse, _), starts = *tallies, self.stepper.starts
        # Paths with starts of their own must be compared with their like.
        fine = fine if starts is None or len(starts.rest) == 1 else fine[: len(coarse)]
        first, second = (_survival(ts, self.gaps[0]) for ts in (fine, coarse))
        return trial.details[0].extrapolate(first, second, self.rtol, remove=0)


def _survival(ts: Float[Array, " paths"], horizon: float) -> Mean:
    """Return S = P(T > t) at a few times. A bias b in the rate moves it by b S log S."""
    xp, times = namespace(ts), as_array(horizon / 4.0 ** np.arange(8))
    alive, noise = mean_and_error((ts[:, None] > times[None]).astype(ts.dtype), unseen=1)
    bias_scale = -alive * xp.log(xp.maximum(alive, 1e-30))
    return Mean(alive, noise, 1 / math.e, bias_scale, len(ts))
