"""Samples of the time at which a path first hits an obstacle."""

import math
from typing import ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import all_finite, as_count, as_setting
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget, Cost
from .._core.printing import AbstractModel
from .._core.statistics import mean_and_error
from .._core.status import Status, first_failure, raise_or_nan
from .._core.transforms import namespace
from .._core.types import KeyLike, Numbers
from .._sde.diffusion import Diffusion
from .._sde.discretisation import as_array, choose_step
from .._sde.estimate import estimate
from .._sde.extrapolation import Checked, Mean
from .._sde.problem import Trial
from .._sde.stepper import Stepper
from .._shapes.base import centred
from .environment import AbstractAmongObstacles, Environment, checked_model
from .first_hit import FirstHit
from .obstacles import AbstractField, Obstacles, check_obstacles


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

    Args:
        process: The diffusion.
        obstacles: `Obstacles`, for a fresh field around each path, or one field for all.
        key: A random key, or an integer seed.
        paths: How many paths.
        horizon: The time at which to give up.
        start: One point, or one for each path. By default uniform over a period cell.
        rtol: It bounds the bias of the hit rate, as for `survival` with `paths`.
        dt: Overrides the longest step.
        solver: A fixed-step diffrax SDE solver, as in `sample_paths`.
        max_steps: A request that could take more steps, over all paths, is refused.
        max_bytes: A larger result is refused.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    check_obstacles(process, obstacles)
    horizon, paths = as_setting("horizon", horizon), as_count("paths", paths)
    budget = Budget.of("hitting_times", rtol, None, max_steps, max_bytes, progress, throw)
    budget = budget.but(count=paths)
    stepper = Stepper.of(process, solver, key, start, paths)
    budget.check(f"Keeping {paths:.3g} hits", Cost(0, process.dim + 1), paths)
    stepper, obstacles, dt = checked_model(stepper, obstacles, dt, budget)
    step = choose_step(stepper, centred(obstacles.shape), budget, dt, extrapolated=False)
    run = estimate(
        _FirstHits(stepper, obstacles, np.array([horizon]), step, budget.rtol), budget
    )
    ts, moves = run.tallies[0]
    status = first_failure(
        run.status,
        (jnp.isnan(ts).any() | ~all_finite(moves), Status.not_finite),
        run.result.status(strict=dt is None),
    )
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
    return Mean(
        alive, noise, 1 / math.e, -alive * xp.log(xp.maximum(alive, 1e-30)), len(ts)
    )
