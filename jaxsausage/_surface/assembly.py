"""From a table of runs to a surface, with a warning of whatever is wrong with it."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._core.origin import Origin
from .._core.settings import Settings
from .._core.status import MISFIT_REMEDY, Status, first_failure, warn
from . import diffusivity
from .design import Design
from .fit import fitted
from .misfit import misfit_of
from .runs import Runs
from .surface import ResponseSurface


def warn_of_misfit(misfit: str, depth: int = 2) -> None:
    if misfit:
        warn(f"{misfit} {MISFIT_REMEDY}", depth=depth)


def assembled(
    design: Design, runs: Runs, key: PRNGKeyArray, has_corner: bool
) -> ResponseSurface:
    """Return the surface for a `design` of these `runs`. A known corner has been told."""
    fit, rtol, entries = design.fit, design.rtol, []
    if not runs.lacks_diffusivity.any():
        entries = [fitted(fit.series.ranges, x) for x in diffusivity.data_of(runs)]
    of_rate = "" if has_corner else misfit_of(fit, "γ")
    of_diffusivity = next(filter(None, (misfit_of(x, "ā") for x in entries)), "")
    for misfit in (of_rate, of_diffusivity):
        warn_of_misfit(misfit, depth=3)
    largest, is_misfit = float(design.errors.max()), has_corner or bool(of_rate)
    if largest > rtol and not is_misfit:
        warn(f"{Status[Status.short_of_rtol]} γ's error reaches {largest:.2%}.", depth=2)

    caveats = (is_misfit, Status.misfit), (largest > rtol, Status.short_of_rtol)
    settings = {"rtol": rtol, "largest_error": largest, "runs": runs.size}
    rate, *others = jax.tree.map(jnp.asarray, [x.series for x in (fit, *entries)])
    return ResponseSurface(
        first_failure(*caveats),
        Settings.of(settings | {"total_steps": int(runs.steps.sum())}),
        rate,
        tuple(others),
        Status.misfit if of_diffusivity else Status.successful,
        Origin.of_key(key),
    )
