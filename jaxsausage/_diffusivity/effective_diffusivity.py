"""The effective diffusivity ā."""

from collections.abc import Sequence
from typing import Any, Literal

import diffrax
import jax.numpy as jnp

from .._core.checks import as_setting, require_concrete
from .._core.control import at_once
from .._core.estimate import Estimate, Outcome
from .._core.functions import lifted
from .._core.monte_carlo import MAX_BYTES, Budget
from .._core.origin import SYSTEMATIC
from .._core.transforms import detached, has_tracers, under_jit_or_vmap
from .._core.types import KeyLike
from .._flows.grid import GridFlow
from .._flows.oscillating import pattern_of
from .._sde.diffusion import Diffusion, check_process
from .._sde.stepper import Stepper
from .cell_problem import solve_cell_problem
from .displacement import sampled_diffusivity
from .probes import partition_of
from .resolution import (
    MAX_POINTS,
    MAX_WORK,
    CellLimits,
    as_resolution,
    check_grid_cost,
    on_static_grids,
    refine,
)
from .sampling import Grid
from .solvers import Solution


def effective_diffusivity(
    process: Diffusion,
    *,
    method: Literal["spectral", "monte-carlo"] = "spectral",
    rtol: float | None = None,
    resolution: int | Sequence[int] | None = None,
    key: KeyLike | None = None,
    paths: int | None = None,
    horizon: float | None = None,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    max_steps: float | None = None,
    max_bytes: float = MAX_BYTES,
    progress: bool | None = None,
    throw: bool = True,
) -> Estimate:
    """Return the effective diffusivity ā = lim Cov(X_t)/t, a d × d matrix.

    The homogenized generator is ½ div ā∇, so ā = ε²I in still fluid.

    The spectral method solves the cell problem on finer and finer grids. Its `error`
    comes from an upper and a lower variational bound. Its value can be differentiated in
    every number of the process, in either mode and more than once. The Monte Carlo
    method is an independent check from the spread of paths, and has no derivative.

    Args:
        process: The diffusion.
        method: `"spectral"` or `"monte-carlo"`.
        rtol: The error allowed in each diagonal entry, relative to it. By default 1e-9
            in float64 and 3e-5 in float32, but 1e-3 for a `GridFlow`, and 0.01 by Monte
            Carlo.
        resolution: Fixes the spectral grid, as `jit` and `vmap` need: the points along
            every axis, or along each and then in time if the flow varies in that.
            `settings["resolution"]` of a result will do.
        key: A random key or an integer seed, for Monte Carlo.
        paths: Fixes the number of Monte Carlo paths. `rtol` then bounds only the bias.
        horizon: Fixes their length.
        dt: Fixes their longest step.
        solver: Their solver, as in `sample_paths`.
        max_points: A spectral grid of more points is refused.
        max_work: The same for grid points × iterations.
        max_steps: The same for Monte Carlo steps, over all paths. By default `max_work`.
        max_bytes: The same for the bytes of the Monte Carlo samples.
        progress: Whether Monte Carlo shows a bar. By default only on a terminal.
        throw: If false, a failure gives NaN and a status instead of an exception.

    Returns:
        ā and the error of each entry. A result that misses `rtol` comes with a warning,
        and a spectral one whose error is over 2% is a failure.
    """
    check_process(process)
    process = lifted(process)
    if method == "monte-carlo":
        _refuse_unused(method, resolution=resolution)
        name = "max_work" if max_steps is None else "max_steps"
        limits = max_work if max_steps is None else max_steps, max_bytes, progress, throw
        budget = Budget.of(
            "effective_diffusivity", rtol, paths, *limits, work=("steps", name)
        )
        stepper = Stepper.of(process, solver, key)
        found = sampled_diffusivity(stepper, horizon, dt, budget)
        return found.estimate(throw, stepper.key)
    if method != "spectral":
        raise ValueError(f"method = {method!r}. Pass 'spectral' or 'monte-carlo'.")
    _refuse_unused(method, paths=paths, horizon=horizon, dt=dt, solver=solver)
    rtol = _default_rtol(process) if rtol is None else as_setting("rtol", rtol)
    limits = CellLimits(max_points, max_work)
    return _spectral(process, resolution, rtol, limits).estimate(throw, SYSTEMATIC)


def _refuse_unused(method: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{name} = {value} has no use with method = {method!r}. "
                "Leave it out, or choose the other method."
            )


def _default_rtol(process: Diffusion) -> float:
    if isinstance(pattern_of(process.flow), GridFlow):
        return 1e-3  # Samples seldom fix a field more closely, and splines converge slowly.
    return 1e-9 if jnp.result_type(float) == jnp.float64 else 3e-5


def adaptive_diffusivity(
    process: Diffusion,
    rtol: float,
    limits: CellLimits = CellLimits(MAX_POINTS, MAX_WORK),  # noqa: B008
    least: Grid | None = None,
) -> Outcome:
    """Return ā on a grid of its own. A traced call has two, one at `least` so fine."""
    if under_jit_or_vmap(process) and process.flow.axes:
        return _outcome(*at_once(on_static_grids)(process, rtol, least=least), rtol)
    return _spectral(process, None, rtol, limits)


def _spectral(
    process: Diffusion, resolution: Any, rtol: float, limits: CellLimits
) -> Outcome:
    solution = None
    if resolution is not None or not process.flow.axes:
        resolution = as_resolution(1 if resolution is None else resolution, process.flow)
        check_grid_cost(resolution, limits)
    else:
        remedy = (
            "Its grid must be static there. Pass resolution=, such as "
            "settings['resolution'] for the strongest flow."
        )
        require_concrete("The cell problem", remedy, process)
        resolution, solution = refine(detached(process), rtol, limits)
    if solution is None or has_tracers(process):
        # Within `at_once` every array is traced, so the flow's switches are found first.
        partition = partition_of(process.flow) if under_jit_or_vmap(process) else None
        panels, solve = (
            partition and partition.panels(resolution[-1]),
            at_once(solve_cell_problem),
        )
        solution = solve(process, resolution, rtol, limits.max_work, panels=panels)
    return _outcome(resolution, solution, rtol)


def _outcome(resolution: Grid, solution: Solution, rtol: float) -> Outcome:
    settings = {"method": "spectral", "resolution": resolution, "rtol": rtol}
    return Outcome(*solution[:2], None, solution[2], settings)
