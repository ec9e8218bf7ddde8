"""The cell problem for ā on one grid: where it is solved, and how it is differentiated.

Under `jit` and `vmap` it is compiled, and never calls the host. Otherwise NumPy solves
it in float64, unless the grid is large, has over two axes and has no panels in time. A
small grid is solved long before XLA could compile its solver, a planar one has a sparse LU,
and the derivative across a short panel would magnify the rounding of float32.
"""

import functools
import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._core.checks import within_limit
from .._core.compiling import jit
from .._core.status import has_failed
from .._core.transforms import detached, has_tracers, under_jit_or_vmap
from .._core.types import Matrix
from .._sde.diffusion import Diffusion
from .advection import Advection, Fields
from .cost import survey_of
from .panels import Panels
from .probes import warn_if_a_switch_moves
from .sampling import Cell, Domain, Grid, Sampler, sample_cell
from .solvers import (
    MAX_ITERATIONS,
    Solution,
    Solved,
    bounded_solution,
    solve_implicitly,
    solve_on_host,
    stationary_value,
)

_Result = TypeVar("_Result")

MAX_ENTRIES, MAX_BYTES = 64, 2**26

_results: OrderedDict[Hashable, PyTree] = OrderedDict()
_lock = threading.Lock()

_HOST_POINTS = 2**14


def remembered(solve: Callable[..., _Result]) -> Callable[..., _Result]:
    """Return a cached `solve(cell, *settings)`, whose shared results must not be changed.

    The key is a digest of the cell, which is all that a solver reads. So a result cannot
    outlive a change to a user's function, and nothing of the user's is kept alive.
    """

    @functools.wraps(solve)
    def cached(cell: Cell, *settings: float) -> _Result:
        leaves, layout = jax.tree.flatten(cell)
        key = solve, settings, jnp.result_type(float), layout, *map(_digest, leaves)
        with _lock:
            if key in _results:
                _results.move_to_end(key)
                return _results[key]
        result = solve(cell, *settings)
        if _bytes_in(result) <= MAX_BYTES:
            with _lock:
                _results[key] = result
                while (
                    len(_results) > MAX_ENTRIES
                    or _bytes_in([*_results.values()]) > MAX_BYTES
                ):
                    _results.popitem(last=False)
        return result

    return cached


def forget() -> None:
    """Empty the cache, as a benchmark must."""
    with _lock:
        _results.clear()


def _digest(array: np.ndarray) -> Hashable:
    return array.shape, hashlib.sha256(np.ascontiguousarray(array).data).digest()


def _bytes_in(tree: PyTree) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def solve_cell_problem(
    process: Diffusion,
    resolution: Grid,
    rtol: ArrayLike = 1e-3,
    max_work: float = math.inf,
    iterations: Any = MAX_ITERATIONS,
    panels: Panels | None = None,
) -> Solution:
    """Return ā, a bound on its error, and a status. It can be traced and differentiated.

    `resolution` has the grid's points along each axis, and 1 where the flow does not
    depend on the axis. A grid too coarse for `rtol` gives `Status.short_of_rtol`, and one
    that is far too coarse gives `Status.not_converged`. `max_work` limits the solves for
    higher derivatives, and `iterations` those of conjugate gradients. A traced call cannot
    find its own `panels` in time.
    """
    traced, planar = has_tracers(process), len(Domain.of(process.flow).axes) in (1, 2)
    sampler = None if under_jit_or_vmap(process, rtol) else Sampler(detached(process))
    partition = sampler and sampler.partition
    if sampler is None or (traced and not planar and partition is None):
        return _solve_traced(process, resolution, panels, _as_float(rtol), iterations)
    rtol = float(detached(rtol))
    value, error, status = solve_sampled(
        sampler.cell(resolution), rtol, iterations
    ).solution
    if traced:
        if partition is not None:
            warn_if_a_switch_moves(process.flow, partition)
        value += _change(process, grid=resolution, rtol=rtol, max_work=max_work)
    return value, error, status


@np.errstate(all="ignore")  # The status reports what NumPy would warn of.
def solve_sampled(
    cell: Cell, rtol: float, iterations: int, tabulates: bool = False
) -> Solved:
    """Return the same for a cell that is not traced, and where its error lies."""
    (value, error, status), spills, table = _solve(cell, rtol, iterations, tabulates)
    solution = *jax.device_put((_as_float(value), _as_float(error))), status
    return Solved(solution, spills, table)


def _as_float(x: ArrayLike) -> ArrayLike:
    """Return an array in the default precision, which `jit` will not take as static."""
    return x if has_tracers(x) else np.array(x, jnp.result_type(float))


@remembered
def _solve(cell: Cell, rtol: float, iterations: int, tabulates: bool) -> Solved:
    if len(cell.axes) > 2 and cell.panels is None and math.prod(cell.grid) > _HOST_POINTS:
        return solve_compiled(cell, _as_float(rtol), MAX_ITERATIONS, tabulates)
    solve = functools.partial(solve_on_host, rtol=rtol, iterations=iterations)
    return bounded_solution(cell, rtol, solve, tabulates)


@jit
def solve_compiled(
    cell: Cell, rtol: ArrayLike, iterations: Any, tabulates: bool = False
) -> Solved:
    solve = functools.partial(solve_implicitly, rtol=rtol, iterations=iterations)
    return bounded_solution(cell, rtol, solve, tabulates)


@jit
def _solve_traced(
    process: Diffusion,
    grid: Grid,
    panels: Panels | None,
    rtol: ArrayLike,
    iterations: Any = MAX_ITERATIONS,
) -> Solution:
    return solve_compiled(sample_cell(process, grid, panels), rtol, iterations)[0]


@eqx.filter_custom_jvp
def _change(process: Diffusion, *, grid: Grid, rtol: float, max_work: float) -> Matrix:
    """Return zero, with the derivatives of ā."""
    return jnp.zeros((process.dim, process.dim))


@_change.def_jvp
def _change_jvp(
    primals: tuple[Diffusion], tangents: PyTree, *, grid: Grid, rtol: float, max_work: float
) -> tuple[Matrix, Matrix]:
    (process,) = primals
    sampler = Sampler(detached(process))
    panels = sampler.partition and sampler.partition.panels(grid[-1])
    mesh = {"grid": grid, "panels": panels}
    if has_tracers(process):  # A higher derivative, for which the fields must move too.
        work = survey_of(sampler.cell(grid)).iterative_work(grid)
        request = f"A higher derivative of ā, with resolution = {grid},"
        within_limit(request, work, "points × iterations", "max_work", max_work)
        value = functools.partial(_with_moving_fields, **mesh, rtol=_as_float(rtol))
    else:
        with np.errstate(all="ignore"):
            w = _field(sampler.cell(grid), rtol)
        value = functools.partial(_with_fixed_field, **mesh, w=w)
    zero = _change(process, grid=grid, rtol=rtol, max_work=max_work)
    return zero, eqx.filter_jvp(value, primals, tangents)[1]


@remembered
def _field(cell: Cell, rtol: float) -> Fields:
    """Return w, to twice the digits that ā needs, since a derivative errs as w does."""
    w, _ = solve_on_host(Advection(cell), max(rtol**2, 1e-16))
    return w.astype(jnp.result_type(complex))


@jit
def _with_fixed_field(
    process: Diffusion, grid: Grid, panels: Panels | None, w: Fields
) -> Matrix:
    cell = sample_cell(process, grid, panels)
    return stationary_value(cell, Advection(cell), w)


def _with_moving_fields(
    process: Diffusion, grid: Grid, panels: Panels | None, rtol: ArrayLike
) -> Matrix:
    value, _, status = _solve_traced(process, grid, panels, rtol)
    return value * jnp.where(has_failed(status), jnp.nan, 1.0)
