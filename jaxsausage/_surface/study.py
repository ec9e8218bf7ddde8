"""Making the runs of a response surface, round by round."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.checks import LimitError
from .._core.monte_carlo import Budget, Cost, Progress
from .._core.parallel import require_agreement
from .._core.random import Stream, subkey
from .._core.status import warn
from .._diffusivity.effective_diffusivity import effective_diffusivity
from .._growth.growth_rate import growth_rate
from . import diffusivity
from .design import FIRST_RUNS, Design, Request, first_round
from .fit import fitted
from .misfit import misfit_of
from .model import Model
from .results import Results
from .runs import Runs

_TYPICAL = 8  # Fewer runs than these, at the vertices, would overstate the mean cost.


class Study:
    """Runs of a `model`, which are added to the `results` until they meet a `budget`.

    A round is a function of the rounds before it, and a run's key of its name. So a call
    that resumes makes the runs that an unbroken one would.
    """

    def __init__(
        self,
        model: Model,
        results: Results,
        key: PRNGKeyArray,
        budget: Budget,
        paths: dict[str, Any],
        cell: dict[str, Any],
    ):
        self._model, self._results, self._budget = model, results, budget
        self._key, self._paths, self._cell = subkey(key, Stream.SURFACE), paths, cell
        self._progress, self._solves = Progress(budget, "runs", lanes=1), True

    def run(self) -> Design:
        """Make the runs, and return the design of them all."""
        ranges, rtol, runs = self._model.ranges, self._budget.rtol, self._results.runs
        last = runs.round.max(initial=-1)
        is_begun = (runs.surface_rtol[runs.round == last] == rtol).any()
        with self._progress.bar:
            if runs.lacks_diffusivity.any():
                self._results.begin()
                self._solve_and_save()
            for number in itertools.count(int(last) + (not is_begun)):
                runs = self._results.runs.where(self._results.runs.round < number)
                if runs.size < FIRST_RUNS[len(ranges)]:
                    requests = first_round(ranges, rtol, self._model.corner.point)
                    self._run_round(number, requests, runs.size, 0)
                    continue
                fit = fitted(ranges, runs.log_rates())
                design = Design(fit, rtol)
                # No number of runs makes a series meet its tolerance at a corner.
                is_stuck = np.median(design.excess) <= 1 < design.excess.max()
                is_done = design.excess.max() <= 1 or (is_stuck and misfit_of(fit, "γ"))
                if is_done and runs.size == self._results.runs.size:
                    return design
                if is_done:
                    break  # The store holds later runs, which belong in the fit too.
                requests = design.next_round(runs.rtol, runs.steps)
                try:
                    self._run_round(number, requests, runs.size, design.expected_runs)
                except LimitError:
                    break  # The surface holds, and its status says that it is short.
        return Design(fitted(ranges, self._results.runs.log_rates()), rtol)

    def _run_round(
        self, number: int, requests: list[Request], before: int, expected: float
    ) -> None:
        results, stop = self._results, before + len(requests)
        for place, request in enumerate(requests):
            if (name := (self._budget.rtol, number, place)) in results.runs.names:
                continue
            results.begin()
            cost = Cost(results.runs.steps.sum() / max(results.runs.size, _TYPICAL), 0)
            self._progress.expect(before + place, stop, max(stop, expected), cost)
            results.runs = results.runs.joined(self._run_one(name, request))
            self._solve_and_save()
            self._progress.bar.update()

    def _run_one(self, name: tuple[float, int, int], request: Request) -> Runs:
        # Each process fits for itself, and unlike processors might choose unlike points.
        require_agreement([*request.point, request.rtol], "The processes chose other runs.")
        key, budget, model = self._key, self._budget, self._model(request.point)
        for word in np.float32(name[0]).view(np.uint32), *name[1:]:
            key = subkey(key, int(word))
        left = max(budget.max_steps - self._results.runs.steps.sum(), 1)
        limits = {"max_steps": left, "max_bytes": budget.max_bytes, "progress": False}
        try:
            rate = growth_rate(*model, key=key, rtol=request.rtol, **limits, **self._paths)
        except Exception as error:
            error.add_note(f"This was the run at {self._model.ranges.text(request.point)}.")
            raise
        found = rate.value, rate.error, rate.settings["bias"], rate.settings["total_steps"]
        unsolved = np.full((2, model[0].dim, model[0].dim), np.nan)
        return Runs(*(np.array([x], float) for x in (*name, *request, *found, *unsolved)))

    def _solve_and_save(self) -> None:
        """Add ā to each run that lacks it. A failure leaves γ's surface whole."""
        runs, rtol = self._results.runs, diffusivity.accuracy(self._budget.rtol)
        try:
            for i in np.flatnonzero(runs.lacks_diffusivity & self._solves):
                process, _ = self._model(point := runs.point[i])
                try:
                    found = effective_diffusivity(process, rtol=rtol, **self._cell)
                except (LimitError, RuntimeError) as error:
                    self._solves, where = False, self._model.ranges.text(point)
                    warn(
                        f"The surface will have no ā, which failed at {where}. {error}",
                        depth=4,
                    )
                    return
                runs.diffusivity[i], runs.diffusivity_error[i] = found.value, found.error
        finally:
            self._results.save()
