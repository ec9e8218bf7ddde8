"""Survival, and solutions of the advection–diffusion equation among obstacles."""

import math

import diffrax

from .._core.checks import as_count, as_floats, expect
from .._core.estimate import Estimate
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, Budget
from .._core.types import KeyLike, Numbers
from .._sde.checks import check_pair, require_steady
from .._sde.diffusion import Diffusion
from .._sde.stepper import Stepper
from .checks import InitialData, check_initial_data
from .feynman_kac import feynman_kac
from .obstacles import AbstractField, Obstacles, check_obstacles, check_poisson
from .survival import surviving_share


def survival(
    process: Diffusion,
    obstacles: Obstacles | AbstractField,
    times: Numbers,
    *,
    key: KeyLike,
    start: Numbers | None = None,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return P(T > t), the chance that a path has hit no obstacle by each time.

    For `Obstacles` this is the paper's E exp(−ρ|S_t|), where S_t is the sausage of the
    reflected shape. It averages over fields, and is exp(−ρ|K|) at t = 0, since a path
    may start inside an obstacle. For a field, paths run among that field's obstacles.
    Hits between steps are counted in both.

    It is differentiable in the shape, and in the intensity of `Obstacles`. Each of those
    numbers costs two more runs along the same paths.

    Args:
        process: The diffusion.
        obstacles: `Obstacles`, or one field.
        times: One time or a list, from zero on, in any order. The result has its shape.
        key: A random key, or an integer seed.
        start: One point. By default uniform over a period cell.
        rtol: Paths are drawn until each error is at most this share of its value, by
            default 0.01. A value below 0.01 is held to the error allowed for 0.01.
        paths: A fixed number of paths. `rtol` then bounds only the bias, which by
            default is well below the error.
        dt: The longest step. By default one whose bias is well below the error.
        solver: A fixed-step diffrax SDE solver, as in `sample_paths`.
        max_steps: A request for more steps, over all paths, is refused.
        max_bytes: A request that would keep more is refused.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    check_obstacles(process, obstacles)
    budget = as_budget("survival", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper = Stepper.of(process, solver, key, start)
    return surviving_share(stepper, obstacles, times, dt, budget).estimate(throw)


def solution(
    process: Diffusion,
    field: AbstractField,
    f: InitialData,
    times: Numbers,
    points: Numbers,
    *,
    key: KeyLike,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return u(t, x) = E[f(X_t); T > t] in one field of obstacles, indexed (time, point).

    It solves ∂u/∂t = ½ div a∇u + v·∇u with u = f at t = 0, and u = 0 in the obstacles.
    A concentration that is carried by v has the opposite sign, ∂c/∂t + v·∇c = ½ div a∇c.
    To get it, reverse the flow's amplitude.

    Where f is so localised that few paths end on it, as for a point release, they meet
    paths that run back from the source. If that fails too, the status is `unresolved`.

    A single time or point adds no axis to the result. It is differentiable in the
    parameters of `f`, and in nothing else. It refuses a drift, moving obstacles and a flow
    that varies in time, as `mean_solution` does.

    Args:
        process: The diffusion.
        field: `obstacles.sample(key)`, or an `ObstacleField`.
        f: The initial data, from one point to a number, written with `jax.numpy`.
        times: One time or a list, from zero on, in any order.
        points: One point, or one to a row. Each has paths of its own.
        key: A random key, or an integer seed.
        rtol: At each time, every error is brought to this share of the largest
            E[|f(X_t)|; T > t] among the points, by default 0.01. A chance of survival
            below 1% counts as 1% in that.
        paths: A fixed number of paths from each point, as `jit` and `vmap` need.
        dt: The longest step. By default one whose bias is well below the error.
        solver: A fixed-step diffrax SDE solver, as in `sample_paths`.
        max_steps: A request for more steps, over all paths, is refused.
        max_bytes: A request that would keep more is refused.
        progress: Whether to show a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.
    """
    remedy = "one field, such as obstacles.sample(key). To average, call mean_solution"
    check_pair(process, expect("field", field, AbstractField, remedy).shape)
    require_steady("solution", process)
    check_initial_data(f, process.dim)
    budget = as_budget("solution", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper, axes = _from_points(process, solver, key, points)
    return feynman_kac(stepper, field, f, times, axes, dt, budget).estimate(throw)


def mean_solution(
    process: Diffusion,
    obstacles: Obstacles,
    f: InitialData,
    times: Numbers,
    points: Numbers,
    *,
    key: KeyLike,
    moment: int = 1,
    rtol: float | None = None,
    paths: int | None = None,
    dt: Numbers | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return E u(t, x) or E u(t, x)² over all fields, indexed (time, point).

    These are the paper's formulas, with sausages S of the reflected shape and two
    independent paths X and Y from x:

        E u = E f(X_t) exp(−ρ|S_t(X)|),   E u² = E f(X_t) f(Y_t) exp(−ρ|S_t(X) ∪ S_t(Y)|).

    Args:
        process: The diffusion.
        obstacles: The law of the field.
        f: The initial data, from one point to a number, written with `jax.numpy`.
        times: One time or a list, from zero on, in any order.
        points: One point, or one to a row.
        key: A random key, or an integer seed.
        moment: 1 for E u, or 2 for E u².
        rtol: As in `solution`, like the arguments that follow it.
    """
    check_poisson(process, obstacles)
    require_steady("mean_solution", process)
    check_initial_data(f, process.dim)
    if as_count("moment", moment) > 2:
        raise ValueError(f"moment = {moment}. Pass 1 for E u, or 2 for E u².")
    budget = as_budget("mean_solution", rtol, paths, max_steps, max_bytes, progress, throw)
    stepper, axes = _from_points(process, solver, key, points)
    return feynman_kac(
        stepper, obstacles, f, times, axes, dt, budget, int(moment)
    ).estimate(throw)


def as_budget(caller: str, rtol: float | None, paths: int | None, *limits) -> Budget:
    """Return a budget. With only `paths` given, the bias is well below their error."""
    default = RTOL if paths is None else 2 / math.sqrt(as_count("paths", paths, 2))
    return Budget.of(caller, rtol, paths, *limits, default=default)


def _from_points(
    process: Diffusion, solver: diffrax.AbstractSolver | None, key: KeyLike, points: Numbers
) -> tuple[Stepper, tuple[int, ...]]:
    axes = as_floats("points", points).shape[:-1]
    return Stepper.of(process, solver, key, points, None, "points"), axes
