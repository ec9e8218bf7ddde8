"""The cell problem for ā on one grid: where it is solved, and how it is differentiated.

Under `jit` and `vmap` it is compiled, and never calls the host. Otherwise NumPy solves
it in float64, unless the grid is large and has over two axes. A small grid is solved long
before XLA could compile its solver, and a planar one has a sparse LU.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._core.checks import within_limit
from .._core.status import has_failed
from .._core.transforms import detached, has_tracers, under_jit_or_vmap
from .._core.types import Matrix
from .._sde.diffusion import Diffusion
from .advection import Advection, Fields
from .bounds import Solution, bounded_solution, stationary_value
from .cache import remembered
from .cost import survey_of
from .sampling import Cell, Grid, sample_cell, sample_on_host
from .solvers import MAX_ITERATIONS, solve_implicitly, solve_on_host
from .space_time import Domain

_HOST_POINTS = 2**14


def solve_cell_problem(
    process: Diffusion,
    resolution: Grid,
    rtol: ArrayLike = 1e-3,
    max_work: float = math.inf,
    iterations: Any = MAX_ITERATIONS,
) -> Solution:
    """Return ā, a bound on its error, and a status. It can be traced and differentiated.

    `resolution` has the grid's points along each axis, and 1 where the flow does not
    depend on the axis. A grid too coarse for `rtol` gives `Status.short_of_rtol`, and one
    that is far too coarse gives `Status.not_converged`. `max_work` limits the solves for
    higher derivatives, and `iterations` those of conjugate gradients.
    """
    traced, planar = has_tracers(process), len(Domain.of(process.flow).axes) in (1, 2)
    if under_jit_or_vmap(process, rtol) or (traced and not planar):
        return _solve_traced(process, resolution, _as_float(rtol), iterations)
    rtol = float(detached(rtol))
    with np.errstate(all="ignore"):  # The status reports what NumPy would warn of.
        cell = sample_on_host(detached(process), resolution)
        value, error, status = _solve(cell, rtol, iterations)
        value, error = jax.device_put((_as_float(value), _as_float(error)))
    if traced:
        value += _change(process, grid=resolution, rtol=rtol, max_work=max_work)
    return value, error, status


def _as_float(x: ArrayLike) -> ArrayLike:
    """Return an array in the default precision, which `jit` will not take as static."""
    return x if has_tracers(x) else np.array(x, jnp.result_type(float))


@remembered
def _solve(cell: Cell, rtol: float, iterations: int) -> Solution:
    if len(cell.axes) > 2 and math.prod(cell.grid) > _HOST_POINTS:
        return _solve_compiled(cell, _as_float(rtol))
    solve = functools.partial(solve_on_host, rtol=rtol, iterations=iterations)
    return bounded_solution(cell, rtol, solve)


@eqx.filter_jit
def _solve_compiled(
    cell: Cell, rtol: ArrayLike, iterations: Any = MAX_ITERATIONS
) -> Solution:
    solve = functools.partial(solve_implicitly, rtol=rtol, iterations=iterations)
    return bounded_solution(cell, rtol, solve)


@eqx.filter_jit
def _solve_traced(
    process: Diffusion, grid: Grid, rtol: ArrayLike, iterations: Any = MAX_ITERATIONS
) -> Solution:
    return _solve_compiled(sample_cell(process, grid), rtol, iterations)


@eqx.filter_custom_jvp
def _change(process: Diffusion, *, grid: Grid, rtol: float, max_work: float) -> Matrix:
    """Return zero, with the derivatives of ā."""
    return jnp.zeros((process.dim, process.dim))


@_change.def_jvp
def _change_jvp(
    primals: tuple[Diffusion], tangents: PyTree, *, grid: Grid, rtol: float, max_work: float
) -> tuple[Matrix, Matrix]:
    (process,) = primals
    if has_tracers(process):  # A higher derivative, for which the fields must move too.
        work = survey_of(detached(process), grid).iterative_work(grid)
        request = f"A higher derivative of ā, with resolution = {grid},"
        within_limit(request, work, "points × iterations", "max_work", max_work)
        value = functools.partial(_with_moving_fields, grid=grid, rtol=_as_float(rtol))
    else:
        with np.errstate(all="ignore"):
            w = _field(sample_on_host(process, grid), rtol)
        value = functools.partial(_with_fixed_field, grid=grid, w=w)
    zero = _change(process, grid=grid, rtol=rtol, max_work=max_work)
    return zero, eqx.filter_jvp(value, primals, tangents)[1]


@remembered
def _field(cell: Cell, rtol: float) -> Fields:
    """Return w, to twice the digits that ā needs, since a derivative errs as w does."""
    w, _ = solve_on_host(Advection(cell), max(rtol**2, 1e-16))
    return w.astype(jnp.result_type(complex))


@eqx.filter_jit
def _with_fixed_field(process: Diffusion, grid: Grid, w: Fields) -> Matrix:
    cell = sample_cell(process, grid)
    return stationary_value(cell, Advection(cell), w)


def _with_moving_fields(process: Diffusion, grid: Grid, rtol: ArrayLike) -> Matrix:
    value, _, status = _solve_traced(process, grid, rtol)
    return value * jnp.where(has_failed(status), jnp.nan, 1.0)
