"""A surface's runs so far, which it shares with other calls through a store."""

import functools
import json
import os
import re
from typing import Any, NamedTuple, Self

import numpy as np
from xarray import Dataset

from .._core.parallel import require_agreement
from .._store.problem import described, differences, probed
from .._store.store import Store
from .model import Model
from .ranges import Ranges
from .runs import Runs

FORMAT_VERSION = 1
_MATRIX = "row", "column"
_AXES = {"point": ("parameter",), "diffusivity": _MATRIX, "diffusivity_error": _MATRIX}


def store_at(path: str | os.PathLike) -> Store:
    return Store(path, "response_surface", FORMAT_VERSION)


class Contents(NamedTuple):
    """All that a surface needs of a store."""

    ranges: Ranges
    runs: Runs
    key_words: np.ndarray
    corner: str

    @classmethod
    def of(cls, store: Store, stored: Dataset) -> Self:
        try:
            ranges = Ranges.of(json.loads(stored.attrs["ranges"]))
            runs = Runs.empty(len(ranges), stored.attrs["dim"])
            if any(name in stored for name in Runs._fields):
                columns = (stored[x].transpose(*_axes(x)).values for x in Runs._fields)
                runs = Runs(*map(np.concatenate, zip(runs, columns, strict=True)))
            _check(ranges, runs)
            words = np.array(stored.attrs["key"].split(), np.uint32)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"store = {store.path} holds no sound set of runs: {error!r}. It is "
                "untouched."
            ) from error
        return cls(ranges, runs, words, stored.attrs.get("corner", ""))


def _axes(name: str) -> tuple[str, ...]:
    return "run", *_AXES.get(name, ())


def _check(ranges: Ranges, runs: Runs) -> None:
    for name, x in runs._asdict().items():
        if "diffusivity" not in name and not np.isfinite(x).all():
            raise ValueError(f"{name} is not finite")
        if name.endswith(("rtol", "rate", "rate_error", "steps")) and (x <= 0).any():
            raise ValueError(f"{name} is not positive")
    if not ranges.holds(runs.point).all():
        raise ValueError("a point is outside the ranges")
    if len(set(runs.names)) < runs.size:
        raise ValueError("a run is there twice")


def _variables(runs: Runs) -> dict[str, tuple]:
    # NetCDF takes a dimension of length zero for an unlimited one.
    return {name: (_axes(name), x) for name, x in runs._asdict().items() if runs.size}


class Results:
    """The `runs` of a `model` so far, which are held only in memory if there is no `path`.

    The call's key, `dt` and solver are `shared` with any that resumes it.
    """

    def __init__(self, path: str | os.PathLike | None, model: Model, *shared: Any):
        self._model, self._shared, self._has_begun = model, shared, False
        self.runs = Runs.empty(len(model.ranges), model.dim)
        self._store = None if path is None else store_at(path)
        if self._store is not None:
            self.runs = self._read(self._store)[1]
            require_agreement(self.runs.size, "The stores differ.")

    def begin(self) -> None:
        """Check that the store can be written, once there proves to be work to do."""
        if self._store is not None and not self._has_begun:
            self._store.begin(self._merged)
        self._has_begun = True

    def save(self) -> None:
        if self._store is not None:
            self._store.update(self._merged)

    def as_dataset(self) -> Dataset:
        data = self._problem.assign(_variables(self.runs))
        return data.assign_attrs(corner=self._model.corner.text)

    @functools.cached_property
    def _problem(self) -> Dataset:
        model, ranges = self._model, self._model.ranges.as_dict()
        points = enumerate([*np.transpose([*ranges.values()]), *map(model.generic, (1, 2))])
        return described(
            {f"{x}_{i}": y for i, at in points for x, y in probed(*model(at)).items()},
            *self._shared,
            format="jaxsausage response_surface",
            format_version=FORMAT_VERSION,
            dim=model.dim,
            ranges=json.dumps(ranges),
        )

    def _merged(self, store: Store) -> Dataset:
        """Return the runs that are here or in the file, which several calls may share."""
        stored, runs = self._read(store)
        # What the user added to the file stays there, unless it has a row for each run.
        return stored.drop_dims("run", errors="ignore").assign(_variables(runs))

    def _read(self, store: Store) -> tuple[Dataset, Runs]:
        runs = self.runs

        def compared(stored: Dataset) -> list[str]:
            nonlocal runs
            ranges, runs, *_ = Contents.of(store, stored)
            if ranges != self._model.ranges:
                return ["set or order of ranges"]
            names = differences(stored, self._problem)
            return [*dict.fromkeys(re.sub(r"_\d$", "", x) for x in names)]

        if (stored := store.read(compared)) is None:
            return self.as_dataset(), self.runs
        return stored, self.runs.joined(runs)
