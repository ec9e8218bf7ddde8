"""γ and ā as smooth functions of a few parameters."""

import os
from collections.abc import Mapping

import diffrax

from .._core.checks import as_setting, require_concrete
from .._core.monte_carlo import MAX_BYTES, MAX_STEPS, Budget
from .._core.random import as_key, key_words
from .._core.types import KeyLike
from .._diffusivity.resolution import MAX_POINTS, MAX_WORK
from .._growth.growth_rate import Build
from .ranges import Ranges
from .surface import ResponseSurface


def response_surface(
    build: Build,
    ranges: Mapping[str, tuple[float, float]],
    *,
    key: KeyLike,
    rtol: float | None = None,
    store: str | os.PathLike | None = None,
    dt: float | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: float = MAX_STEPS,
    max_bytes: float = MAX_BYTES,
    max_points: float = MAX_POINTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
) -> ResponseSurface:
    """Return γ and ā as smooth functions of one to four parameters, with their errors.

    It fits a Chebyshev series to independent runs of `growth_rate`, and puts each run where
    it lowers the error most for its cost. A corner or a misfit is named in a warning. The
    arguments that are not listed are those of `growth_rate` and `effective_diffusivity`.

    Args:
        build: Maps a dict of numbers, with the names of `ranges`, to `(process, shape)`.
        ranges: The least and the greatest value of each parameter.
        rtol: The relative error that γ is to meet at every point. By default 0.01.
        store: A NetCDF file, written atomically after each run. If it exists the call goes
            on from its runs, also to a tighter `rtol`. It refuses one that was made for
            another model, key, `dt`, solver or ranges.
        max_steps: The most steps over all runs, those in the store included.

    If a run fails or is interrupted, the error's `results` attribute holds the finished
    runs, as a Dataset that will serve as a store.
    """
    # These import xarray and much of SciPy, which is slow.
    from .assembly import assembled, warn_of_misfit
    from .model import Model
    from .results import Results
    from .study import Study

    require_concrete("response_surface", "Call it outside, and use its result inside.", key)
    axes, words, key = Ranges.of(ranges), key_words(key), as_key(key)
    budget = Budget.of("response_surface", rtol, None, max_steps, max_bytes, progress, True)
    dt = None if dt is None else as_setting("dt", dt)
    cell = {"max_points": max_points, "max_work": max_work}
    cell = {name: as_setting(name, x) for name, x in cell.items()}
    model = Model(build, axes)
    results = Results(store, model, words, dt, solver)
    warn_of_misfit(model.corner.text)
    try:
        study = Study(model, results, key, budget, {"dt": dt, "solver": solver}, cell)
        return assembled(study.run(), results.runs, key, bool(model.corner.text))
    except BaseException as error:  # This catches an interruption too.
        if results.runs.size:
            error.results = results.as_dataset()  # pyright: ignore
            error.add_note(
                f"Its `results` attribute holds {results.runs.size} finished runs."
            )
        raise


def load_surface(store: str | os.PathLike) -> ResponseSurface:
    """Return the surface through the runs in a store of `response_surface`.

    It needs no `build`, and makes no run. If the store's call has not ended, the surface
    has the errors that its runs allow, and warns that it is short of its `rtol`.
    """
    from .assembly import assembled, warn_of_misfit
    from .design import FIRST_RUNS, Design
    from .fit import fitted
    from .results import Contents, store_at

    file = store_at(store)
    if (stored := file.read(lambda _: [])) is None:
        raise FileNotFoundError(f"store = {file.path} does not exist.")
    ranges, runs, words, corner = Contents.of(file, stored)
    if runs.size < (least := FIRST_RUNS[len(ranges)]):
        raise ValueError(
            f"store = {file.path} has {runs.size} runs, and a surface needs {least}. Call "
            "response_surface again, which resumes it."
        )
    warn_of_misfit(corner)
    design = Design(fitted(ranges, runs.log_rates()), float(runs.surface_rtol.min()))
    return assembled(design, runs, as_key(words), bool(corner))
