"""Choosing the cell problem's grid."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.checks import as_counts, within_limit
from .._core.status import Status
from .._flows.base import AbstractFlow
from .._sde.diffusion import Diffusion
from .bounds import ROUNDING, Solution
from .cell_problem import solve_cell_problem
from .cost import Survey, survey_of
from .sampling import Grid
from .solvers import MAX_ITERATIONS
from .space_time import Domain

MAX_POINTS, MAX_WORK = 2**22, 1e10


class CellLimits(NamedTuple):
    """The largest solve allowed: its points, and its points times its iterations."""

    max_points: float
    max_work: float


_ROUGH = CellLimits(2**14, 4e6)
_AT_REST = Survey(0.0, (), None)


def as_resolution(resolution: int | Sequence[int], flow: AbstractFlow) -> Grid:
    """Points along each axis, with 1 for each axis that the flow does not depend on."""
    _, dim, axes = Domain.of(flow)
    counts = as_counts("resolution", resolution, dim)
    return tuple(n if axis in axes else 1 for axis, n in enumerate(counts))


def rough_diffusivity(process: Diffusion, rtol: float) -> tuple[Array, Grid, bool]:
    """ā after a moment's work, a grid that should meet `rtol`, and whether that ā did."""
    flow, axes = process.flow, len(Domain.of(process.flow).axes)
    limit, first = _ROUGH.max_points ** (1 / max(axes, 1)), _first_points(flow)
    start = _on_ladder(flow, np.minimum(first, limit / 1.5))
    resolution, (value, _, status) = _refine(process, start, rtol, _ROUGH, rough=True)
    solved = Status[status] == Status[Status.successful]
    if not solved and flow.axes:
        guess = 1.5 * _guess(flow, survey_of(process, start), rtol)
        most = (MAX_POINTS / 4) ** (1 / axes)
        wanted = np.max([guess, first, np.add(resolution, 1)], 0)
        resolution = _on_ladder(flow, np.minimum(wanted, most))
    value = value if np.isfinite(value).all() else process.noise_covariance
    return value, resolution, solved


def refine(process: Diffusion, rtol: float, limits: CellLimits) -> tuple[Grid, Solution]:
    """Solve on finer and finer grids. Returns the last one, and its solution.

    It ends at `rtol`, at the limits, or where rounding keeps the error from falling.
    """
    resolution = _on_ladder(process.flow, _first_points(process.flow))
    check_grid_cost(resolution, limits)
    return _refine(process, resolution, rtol, limits, rough=False)


def _first_points(flow: AbstractFlow) -> np.ndarray:
    by_axes = {1: 32, 2: 32, 3: 16}
    domain = Domain.of(flow)
    points = np.maximum(flow.least_resolution, by_axes.get(len(domain.axes), 8))
    return domain.with_time(points)


def _refine(
    process: Diffusion, start: Grid, rtol: float, limits: CellLimits, *, rough: bool
) -> tuple[Grid, Solution]:
    flow, resolution, previous, setbacks = process.flow, start, math.inf, 0
    floor = 2 * ROUNDING * float(jnp.finfo(jnp.result_type(float)).eps)
    target = max(rtol, floor)
    while True:
        # A motion can take far more iterations than the survey says.
        is_brief = rough and not process.is_steady
        iterations = (
            int(2 * limits.max_work / math.prod(resolution)) if is_brief else MAX_ITERATIONS
        )
        solution = solve_cell_problem(process, resolution, rtol, iterations=iterations)
        value, error, status = solution
        with np.errstate(invalid="ignore"):
            excess = np.max(np.diag(error) / np.diag(value)) / target
        # Well above rounding, aliasing can raise the error once before it falls again.
        setbacks = setbacks + 1 if previous / 1.2 < excess < 100 else 0
        stalled = setbacks >= (1 if excess * target < 10 * floor else 2)
        if not excess > 1 or stalled or Status[status] == Status[Status.invalid_input]:
            return resolution, solution
        survey = survey_of(process, start)
        guess = _on_ladder(flow, _guess(flow, survey, target))
        if not rough:
            check_grid_cost(guess, limits, survey)
        finer = _on_ladder(flow, np.maximum(np.add(resolution, 1), guess))
        # A rough solve's grid goes into a plan, so it must be cheap under `jit` too.
        work = survey.iterative_work(finer) if rough else survey.work(finer)
        if math.prod(finer) > limits.max_points or work > limits.max_work:
            return resolution, solution
        resolution, previous = finer, excess


def check_grid_cost(grid: Grid, limits: CellLimits, survey: Survey = _AT_REST) -> None:
    request = f"The cell problem, with resolution = {grid},"
    if survey.peclet:
        request += f" at a Péclet number of {survey.peclet:.2g},"
    points, work = math.prod(map(float, grid)), survey.work(grid)
    within_limit(request, points, "grid points", "max_points", limits.max_points)
    within_limit(request, work, "points × iterations", "max_work", limits.max_work)


def _guess(flow: AbstractFlow, survey: Survey, rtol: float) -> np.ndarray:
    """The points along each axis that the boundary layers need."""
    layers = np.zeros(flow.dim)
    layers[list(flow.axes)] = survey.layers
    return Domain.of(flow).with_time(layers * _points_per_layer(flow, rtol))


def _points_per_layer(flow: AbstractFlow, rtol: float) -> float:
    """Fitted to Taylor–Green in the plane and to ABC in space, and erring low."""
    if len(flow.axes) < 2:
        return 0.0  # A parallel flow has no boundary layers.
    return (9 - math.log(rtol)) / (22 if len(flow.axes) == 2 else 40)


def _on_ladder(flow: AbstractFlow, points: np.ndarray) -> Grid:
    """Rounds up to 8, 12, 16, 24, …: sizes with a fast FFT, shared by nearby problems."""

    def rung(least: float) -> int:
        rungs = (n << doublings for doublings in itertools.count() for n in (8, 12))
        return next(n for n in rungs if n >= least)

    axes = Domain.of(flow).axes
    return tuple(rung(n) if axis in axes else 1 for axis, n in enumerate(points))
