"""γ, ā and the limiting capacities over a grid of parameters."""

import math
import operator
import os
import traceback
from typing import TYPE_CHECKING, TypeAlias

import diffrax
import jax
import numpy as np

from .._capacity.capacity import capacity
from .._core.checks import (
    LimitError,
    as_floats,
    as_positive,
    as_setting,
    quote,
    refuse_many,
)
from .._core.estimate import Estimate, values_of
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, RTOL, progress_bar
from .._core.random import as_key, key_words
from .._core.status import Status, has_failed, warn
from .._core.transforms import has_tracers, under_jit_or_vmap
from .._core.types import KeyLike, Numbers
from .._diffusivity.effective_diffusivity import effective_diffusivity
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK
from .._growth.gradient import sensitivity
from .._growth.growth_rate import checked_shape, growth_rate
from .._sde.diffusion import Diffusion, parameter, with_parameter
from .._shapes.base import AbstractShape
from .._shapes.solids import Ball

if TYPE_CHECKING:
    import xarray

_Arrays: TypeAlias = dict[str, np.ndarray]
_Model: TypeAlias = tuple[Diffusion, AbstractShape]

MAX_SWEEP = 10**6  # A sweep may have this many points.

_MAX_LISTED = 10  # A message names at most this many failed points.
_SIGNED = "amplitude", "settling_speed", "frequency"
_MATRIX = ("row", "column")
_LIMITS = ("molecular_capacity", "effective_capacity")
_SETTINGS = ("dt", "horizon", "paths", "steps")


def sweep(
    process: Diffusion,
    shape: AbstractShape,
    *,
    key: KeyLike,
    amplitude: Numbers | None = None,
    radius: Numbers | None = None,
    scale: Numbers | None = None,
    epsilon: Numbers | None = None,
    settling_speed: Numbers | None = None,
    frequency: Numbers | None = None,
    rtol: float | None = RTOL,
    derivatives: bool = False,
    derivative_rtol: float = 0.05,
    store: str | os.PathLike | None = None,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
    throw: bool = True,
) -> "xarray.Dataset":
    """Return γ, ā and γ's two limits at every combination of the given values.

    Each parameter that is given becomes a dimension of the result, and replaces the
    model's own value. The points are independent. `key`, `dt`, `solver` and `progress` are
    as in `growth_rate`, and the limits hold for each point, as they do in `sensitivity`.

    Args:
        process: The diffusion.
        shape: The obstacle.
        amplitude: The flow's amplitudes.
        radius: The radii of a `Ball`.
        scale: Factors on the size of any shape, in place of `radius`.
        epsilon: The values of ε = √(2κ).
        settling_speed: The obstacles' speeds, along their `obstacle_velocity`. If they have
            none, they fall down the last axis.
        frequency: The frequencies of a flow that varies in time, in radians per unit time.
        rtol: The relative error of each γ.
        derivatives: Whether to add what `sensitivity` gives.
        derivative_rtol: The relative error of those derivatives.
        store: A NetCDF file, written atomically after each point. If it exists the sweep
            resumes from it, and refuses it if it was made for anything else. Sweeps that
            run at once may share a file. A returned Dataset that was saved will serve.
        throw: A point that fails or is refused is left with NaN, and the sweep goes on. At
            the end those points are named: in a warning if this is false, and else in an
            error whose `results` attribute holds the Dataset. If every point was refused,
            the sweep raises either way.
    """
    from .results import Results, describe  # It imports xarray, which is slow.

    checked_shape(process, shape)
    words, key = key_words(key), as_key(key)
    if has_tracers(process, shape) or under_jit_or_vmap(key):
        raise ValueError("sweep cannot run under jit, vmap or grad. Pass derivatives=True.")
    given = {"amplitude": amplitude, "radius": radius, "scale": scale, "epsilon": epsilon}
    given |= {"settling_speed": settling_speed, "frequency": frequency}
    grid = _as_grid(process, shape, {k: x for k, x in given.items() if x is not None})
    rtol = as_setting("rtol", RTOL if rtol is None else rtol)
    dt = None if dt is None else as_setting("dt", dt)
    slope_rtol = as_setting("derivative_rtol", derivative_rtol) if derivatives else 0.0
    paths = {"dt": dt, "solver": solver, "progress": False, "throw": throw}
    paths |= {"max_steps": max_steps, "max_bytes": max_bytes}
    cell = {"max_points": max_points, "max_work": max_work, "throw": throw}

    # Signed parameters are set to 1, since a zero would hide a part of the problem.
    first = {name: 1.0 if name in _SIGNED else x.item(0) for name, x in grid.items()}
    problem = describe(*_model(process, shape, first), rtol, slope_rtol, words, dt, solver)
    slopes = _slopes(process, shape) if derivatives else {}
    results = Results(store, _blanks(grid, process.dim, slopes), grid, problem)
    done, failures = results.data["done"].values, {}
    try:
        with progress_bar("sweep", done.size, "points", progress) as bar:
            for number, point in enumerate(np.ndindex(done.shape)):
                if not done[point]:
                    at = {x: grid[x].item(i) for x, i in zip(grid, point, strict=True)}
                    try:
                        job = _model(process, shape, at), jax.random.fold_in(key, number)
                        found = _estimates(*job, rtol, slope_rtol, paths, cell)
                    except Exception as error:
                        traceback.clear_frames(error.__traceback__)  # Frames hold arrays.
                        failures[_name(at)] = error
                    else:
                        results.record(point, _variables(found, at.get("scale", 1.0)))
                        if failed := [x for x in found.values() if has_failed(x.status)]:
                            failures[_name(at)] = Status[failed[0].status]
                bar.update()
        _report(failures, done.size, throw)
    except BaseException as error:  # This catches an interruption too.
        error.results = results.data  # pyright: ignore
        error.add_note(f"Its `results` attribute holds {done.sum()} finished points.")
        raise
    return results.data


def _name(at: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in at.items()) or "its one point"


def _report(failures: dict[str, Exception | str], total: int, throw: bool) -> None:
    if not failures:
        return
    causes = [f"At {name}: {cause}" for name, cause in failures.items()][:_MAX_LISTED]
    heading = f"The sweep left {len(failures)} of {total} points as NaN."
    message = "\n".join([heading, *causes])
    errors = [x for x in failures.values() if isinstance(x, Exception)]
    if errors and (throw or len(errors) == total):
        # The first error itself is raised, so that a caller can catch it by its type.
        if [*map(type, errors[0].args)] in ([], [str]):
            errors[0].args = (message,)
        else:
            errors[0].add_note(message)
        raise errors[0]
    warn(message)


def _as_grid(process: Diffusion, shape: AbstractShape, given: dict) -> _Arrays:
    grid = {}
    for name, values in given.items():
        parameter(process, shape, name)
        refuse_many(name, values, MAX_SWEEP)
        (as_floats if name in _SIGNED else as_positive)(name, values, None)
        grid[name] = np.array(jax.tree.map(_as_typed, values_of(values)), float, ndmin=1)
        if grid[name].ndim != 1 or not 0 < len(set(grid[name])) == len(grid[name]):
            raise ValueError(f"{name} = {quote(values)}. Pass a list of distinct values.")
    if "radius" in grid and "scale" in grid:
        raise ValueError("radius and scale both set the obstacle's size. Pass only one.")
    if (points := math.prod(map(len, grid.values()))) > MAX_SWEEP:
        raise LimitError(
            f"The sweep has {points:,} points, beyond the limit of {MAX_SWEEP:,}. Pass "
            "fewer values."
        )
    return grid


def _as_typed(values: Numbers) -> np.ndarray:
    """Return float32 values as their shortest decimals, so that 0.3 stays 0.3."""
    array = np.asarray(values)
    return array.astype(str).astype(float) if array.dtype == np.float32 else array


def _model(process: Diffusion, shape: AbstractShape, at: dict[str, float]) -> _Model:
    for name, value in at.items():
        process, shape = with_parameter(process, shape, name, value)
    return process, shape


def _slopes(process: Diffusion, shape: AbstractShape) -> dict[str, str]:
    """Return a map from each derivative's variable to its `Sensitivity` attribute."""
    optional = {"epsilon": process.is_isotropic, "radius": isinstance(shape, Ball)}
    slopes = {}
    for name in ["amplitude", "scale", *filter(optional.get, optional)]:
        slopes[f"d_growth_rate_d_{name}"] = name
        if name in ("amplitude", "epsilon"):
            slopes[f"d_effective_diffusivity_d_{name}"] = f"diffusivity.{name}"
    return slopes


def _blanks(grid: _Arrays, dim: int, slopes: dict[str, str]) -> dict[str, tuple]:
    """Return each variable's dimensions, and its values before any point is done."""
    names = ["growth_rate", "effective_diffusivity", *_LIMITS, *slopes]
    sizes, blanks = tuple(map(len, grid.values())), {}
    for name in [*names, *(f"{name}_error" for name in names), *_SETTINGS]:
        axes = _MATRIX if "diffusivity" in name else ()
        blanks[name] = (*grid, *axes), np.full(sizes + (dim,) * len(axes), np.nan)
    return blanks | {x: (tuple(grid), np.zeros(sizes, bool)) for x in ("done", "met_rtol")}


def _estimates(
    model: _Model, key: jax.Array, rtol: float, slope_rtol: float, paths: dict, cell: dict
) -> dict[str, Estimate]:
    """Return the estimates at one point, or only the failed estimate if γ or ā fails."""
    process, shape = model
    keys = jax.random.split(key, 4)
    rate = growth_rate(process, shape, key=keys[0], rtol=rtol, **paths)
    if has_failed(rate.status):
        return {"failure": rate}
    a = effective_diffusivity(process, rtol=min(rtol, 0.01) / 100, **cell)
    if has_failed(a.status):
        return {"failure": a}
    found = {"growth_rate": rate, "effective_diffusivity": a}
    walks = {"rtol": rtol / 2, "progress": False, "throw": paths["throw"]}
    for name, k, x in zip(_LIMITS, keys[1:3], (process.noise_covariance, a), strict=True):
        found[name] = capacity(shape, k, covariance=x, **walks)
    if process.relative_velocity is not None and process.relative_velocity.any():
        del found["effective_capacity"]  # A large obstacle's γ then grows as its area.
    if slope_rtol:
        slopes = sensitivity(process, shape, key=keys[3], rtol=slope_rtol, **(paths | cell))
        for name, attribute in _slopes(process, shape).items():
            found[name] = operator.attrgetter(attribute)(slopes)
    return found


def _variables(found: dict[str, Estimate], scale: float) -> _Arrays:
    """Return what is stored of a point whose shape is `scale` times the given shape."""
    if "failure" in found:
        return {}
    values = {name: np.asarray(found["growth_rate"].settings[name]) for name in _SETTINGS}
    for name, estimate in found.items():
        unit = scale if name == "d_growth_rate_d_scale" else 1
        values[name] = np.asarray(estimate.value) / unit
        values[f"{name}_error"] = np.asarray(estimate.error) / unit
    met = all(estimate.status == Status.successful for estimate in found.values())
    done = not any(has_failed(estimate.status) for estimate in found.values())
    return values | {"met_rtol": np.asarray(met), "done": np.asarray(done)}
