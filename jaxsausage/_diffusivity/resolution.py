"""Choosing the cell problem's grid."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.checks import as_counts, within_limit
from .._core.compiling import jit
from .._core.control import select, when
from .._core.status import Status, has_failed, has_status
from .._core.transforms import detached, on_host, under_jit_or_vmap
from .._flows.base import AbstractFlow
from .._sde.diffusion import Diffusion
from .cell_problem import solve_cell_problem, solve_compiled, solve_sampled
from .corrector import CorrectorTable
from .cost import Survey, survey_of
from .panels import MAX_INSTANTS
from .sampling import Cell, Domain, Grid, Sampler, sample_cell
from .solvers import MAX_ITERATIONS, ROUNDING, Solution, Solved, Spills

MAX_POINTS, MAX_WORK = 2**22, 1e10


class CellLimits(NamedTuple):
    """The largest solve allowed: its points, and its points times its iterations."""

    max_points: float
    max_work: float


_ROUGH, _FINE = CellLimits(2**14, 4e6), CellLimits(2**15, 1e8)
_AT_REST = Survey(0.0, (), None)
_UNRESOLVED_SHARE = 0.01  # Unresolved energy above this share of the error may explain it.
# Only a jump leaves so much of the energy in the finest modes that are probed.
_JUMP = 1e-7


def as_resolution(resolution: int | Sequence[int], flow: AbstractFlow) -> Grid:
    """Return the points along each axis, which are 1 where the flow is constant."""
    _, dim, axes = Domain.of(flow)
    counts = as_counts("resolution", resolution, dim)
    return tuple(n if axis in axes else 1 for axis, n in enumerate(counts))


class RoughDiffusivity(NamedTuple):
    """ā after a moment's work, which errs low."""

    value: Any
    error: Any
    status: Status
    is_solved: Any  # Whether it is about as accurate as was asked.
    # The grid of this solve, or on the host one that should be fine enough.
    resolution: Grid
    table: CorrectorTable


def rough_diffusivity(
    process: Diffusion, rtol: float, static_grid: Grid | None = None
) -> RoughDiffusivity:
    """Return ā from small grids. Under `jit` there is one, which may be a `static_grid`."""
    flow, axes = process.flow, len(Domain.of(process.flow).axes)
    if under_jit_or_vmap(process):
        return _on_one_grid(process, rtol, static_grid or _coarse_grid(flow))
    sampler, first = Sampler(process), _first_points(flow)
    start = _for_panels(sampler, _rough_grid(flow, 1))
    resolution, found = _refine(sampler, start, rtol, _ROUGH, rough=True)
    value, error, status = found.solution
    solved = has_status(status, Status.successful)
    if not solved and flow.axes:
        guess = 1.5 * _guess(flow, survey_of(sampler.cell(start)), rtol)
        most = (MAX_POINTS / 4) ** (1 / axes)
        wanted = np.max([guess, first, np.add(resolution, 1)], 0)
        resolution = _on_ladder(flow, np.minimum(wanted, most))
    value = value if np.isfinite(value).all() else process.noise_covariance
    return RoughDiffusivity(value, error, status, solved, resolution, found.table)  # pyright: ignore


@jit
def _on_one_grid(process: Diffusion, rtol: Any, resolution: Grid) -> RoughDiffusivity:
    """Return a traced ā on a given grid, in as many iterations as a moment allows."""
    grid = as_resolution(resolution, process.flow)
    # The solve is a little tighter, since it may have to serve a large shape too.
    aim, most = jnp.asarray(rtol / 10, float), _iterations(_ROUGH, grid)
    (value, error, status), _, table = solve_compiled(
        sample_cell(process, grid), aim, most, True
    )
    is_solved = ~has_failed(status) & (relative_error(value, error) <= 4 * rtol)
    value = jnp.where(jnp.isfinite(value).all(), value, process.noise_covariance)
    return RoughDiffusivity(value, error, status, is_solved, grid, table)  # pyright: ignore


def on_static_grids(
    process: Diffusion,
    rtol: float,
    rough: RoughDiffusivity | None = None,
    wanted: Any = True,
    least: Grid | None = None,
) -> tuple[Grid, Solution]:
    """Return a traced ā from a coarse grid, or from a fine one if that is `wanted`.

    The fine grid has at `least` so many points. It is used only where the coarse one, or a
    `rough` solve, misses `rtol`.
    """
    flow, axes = process.flow, max(len(Domain.of(process.flow).axes), 1)
    if rough is None:
        grid = _coarse_grid(flow)
        most = _iterations(_ROUGH, grid)
        coarse = grid, solve_cell_problem(process, grid, rtol, iterations=most)
    else:
        coarse = rough.resolution, rough[:3]
    needs = wanted & ~(relative_error(*detached(coarse[1][:2])) <= rtol)
    points = min(_FINE.max_points ** (1 / axes), 1024)
    fine = _on_ladder(flow, np.clip(_first_points(flow), points, 2 * points))
    fine = as_resolution(np.maximum(fine, least or 1).tolist(), flow)
    # Under `vmap` both branches run, and then a problem that needs none takes no iteration.
    most = jnp.where(needs, MAX_ITERATIONS if least else _iterations(_FINE, fine), 0)
    solution = when(needs, lambda: solve_cell_problem(process, fine, rtol, iterations=most))
    return select(needs, (fine, solution), coarse)  # pyright: ignore


def relative_error(value: Any, error: Any) -> Any:
    """Return the greatest relative error on the diagonal of ā."""
    with np.errstate(all="ignore"):
        return (error.diagonal() / value.diagonal()).max()


def _iterations(limits: CellLimits, grid: Grid) -> int:
    return max(int(limits.max_work / math.prod(grid)), 100)


def _rough_grid(flow: AbstractFlow, factor: float) -> Grid:
    limit = _ROUGH.max_points ** (1 / max(len(Domain.of(flow).axes), 1))
    return _on_ladder(flow, np.minimum(factor * _first_points(flow), limit / 1.5))


def _coarse_grid(flow: AbstractFlow) -> Grid:
    """Return the first static grid, which is finer than the host's first."""
    return _rough_grid(flow, 2 if len(Domain.of(flow).axes) < 3 else 1)


def refine(process: Diffusion, rtol: float, limits: CellLimits) -> tuple[Grid, Solution]:
    """Return the last of a series of finer and finer grids, and its solution.

    It ends at `rtol`, at the limits, or where rounding keeps the error from falling.
    """
    sampler = Sampler(process)
    resolution = _for_panels(sampler, _first_points(process.flow))
    check_grid_cost(resolution, limits)
    resolution, found = _refine(sampler, resolution, rtol, limits, rough=False)
    return resolution, found.solution


def _first_points(flow: AbstractFlow) -> np.ndarray:
    by_axes = {1: 32, 2: 32, 3: 16}
    domain = Domain.of(flow)
    points = np.maximum(flow.least_resolution, by_axes.get(len(domain.axes), 8))
    return domain.with_time(points)


def _for_panels(sampler: Sampler, points: np.ndarray | Grid) -> Grid:
    """Return a grid of at least these `points`, with instants enough for every panel."""
    instants = max(points[-1], sampler.partition.least_instants if sampler.partition else 0)
    return _on_ladder(sampler.process.flow, np.append(points[:-1], instants))


def _refine(
    sampler: Sampler, start: Grid, rtol: float, limits: CellLimits, *, rough: bool
) -> tuple[Grid, Solved]:
    process, flow = sampler.process, sampler.process.flow
    resolution, previous, setbacks, survey = start, math.inf, 0, None
    floor = 2 * ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps)
    target = max(rtol, floor)
    while True:
        # A motion can take far more iterations than the survey says.
        is_brief = rough and not process.is_steady
        brief = int(2 * limits.max_work / math.prod(resolution))
        iterations = brief if is_brief else MAX_ITERATIONS
        cell = sampler.cell(resolution)
        found = solve_sampled(cell, float(rtol), iterations, rough)
        (value, error, status), spills, _ = found
        ratio = relative_error(*on_host((value, error))) / target
        # Well above rounding, aliasing can raise the error once before it falls again.
        setbacks = setbacks + 1 if previous / 1.2 < ratio < 100 else 0
        stalled = setbacks >= (1 if ratio * target < 10 * floor else 2)
        if not ratio > 1 or stalled or has_status(status, Status.invalid_input):
            return resolution, found
        survey = survey or survey_of(cell)
        guess = _on_ladder(flow, _guess(flow, survey, target))
        if not rough:
            check_grid_cost(guess, limits, survey)
        wanted = np.array(resolution)
        if narrow := _for_the_flow(sampler, cell, ratio * target):
            wanted[list(narrow)] = list(narrow.values())
        else:
            wanted[_for_the_fields(cell, spills, target)] += 1
        finer = _on_ladder(flow, np.maximum(wanted, guess))
        # A rough solve's grid goes into a plan, so it must be cheap under `jit` too.
        work = survey.iterative_work(finer) if rough else survey.work(finer)
        is_beyond = math.prod(finer) > limits.max_points or work > limits.max_work
        if is_beyond and narrow and has_failed(status) and not rough:
            names = ["time" if i == flow.dim else f"axis {i}" for i in narrow]
            check_grid_cost(finer, limits, survey, " and ".join(names))
        if is_beyond or (sampler.partition and finer[-1] > MAX_INSTANTS):
            return resolution, found
        if not has_failed(status) and _is_hopeless(sampler, cell, ratio, limits):
            return resolution, found
        resolution, previous = finer, ratio


def _for_the_flow(sampler: Sampler, cell: Cell, error: float) -> dict[int, int]:
    """Return more points for each axis whose unresolved energy may explain the `error`."""
    negligible = _UNRESOLVED_SHARE * min(error, 1)
    if not cell.missed_share() > negligible:
        return {}
    needed = {i: 2 * np.count_nonzero(x > negligible) for i, x in sampler.tails.items()}
    return {i: min(n, 4 * cell.grid[i]) for i, n in needed.items() if n > cell.grid[i]}  # pyright: ignore


def _for_the_fields(cell: Cell, spills: Spills, target: float) -> list[int]:
    """Return the axes along which the solution needs more points.

    A jet or a kick needs many along one axis, which the others then should not follow.
    """
    if cell.missed is None:
        return list(cell.axes)
    is_settled = np.less(spills, min(target / 10, float(spills.max()) / 100))
    return np.compress(~is_settled, cell.axes).tolist()


def _is_hopeless(sampler: Sampler, cell: Cell, ratio: float, limits: CellLimits) -> bool:
    """Return whether a costly grid could not cut its error by `ratio` within the limits.

    Across a jump in space the error falls no faster than the grid's spacing.
    """
    points = math.prod(cell.grid)
    if points < limits.max_points / 64 or not cell.missed_share() > 0:
        return False
    jumps = sum(tail[len(tail) // 2] > _JUMP for tail in sampler.tails.values())
    return points * float(ratio) ** jumps > limits.max_points


def check_grid_cost(
    grid: Grid, limits: CellLimits, survey: Survey = _AT_REST, narrow: str = ""
) -> None:
    request = f"The cell problem, with resolution = {grid},"
    if narrow:
        request = (
            f"The flow has a jump or a narrow feature along {narrow}. "
            f"Smooth or widen it, or pass method='monte-carlo'. {request}"
        )
    elif survey.peclet:
        request += f" at a Péclet number of {survey.peclet:.2g},"
    points, work = math.prod(map(float, grid)), survey.work(grid)
    within_limit(request, points, "grid points", "max_points", limits.max_points)
    within_limit(request, work, "points × iterations", "max_work", limits.max_work)


def _guess(flow: AbstractFlow, survey: Survey, rtol: float) -> np.ndarray:
    """Return the points along each axis that the boundary layers need."""
    layers = np.zeros(flow.dim)
    layers[list(flow.axes)] = survey.layers
    return Domain.of(flow).with_time(layers * _points_per_layer(flow, rtol))


def _points_per_layer(flow: AbstractFlow, rtol: float) -> float:
    """Return a low guess, fitted to Taylor–Green in the plane and to ABC in space."""
    if len(flow.axes) < 2:
        return 0.0  # A parallel flow has no boundary layers.
    return (9 - math.log(rtol)) / (22 if len(flow.axes) == 2 else 40)


def _on_ladder(flow: AbstractFlow, points: np.ndarray) -> Grid:
    """Return sizes rounded up to 8, 12, 16, 24, …, which nearby problems then share."""

    def rung(least: float) -> int:
        rungs = (n << doublings for doublings in itertools.count() for n in (8, 12))
        return next(n for n in rungs if n >= least)

    axes = Domain.of(flow).axes
    return tuple(rung(n) if axis in axes else 1 for axis, n in enumerate(points))
