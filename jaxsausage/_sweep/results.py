"""A sweep's results so far, which it shares with other sweeps through a store."""

import json
import os
from typing import Any

import jax
import numpy as np
from xarray import Dataset

from .._core.parallel import require_agreement
from .._sde.diffusion import Diffusion
from .._shapes.base import AbstractShape
from .._store.problem import MOTIONS, described, differences, probed, probes_of
from .._store.store import Store

FORMAT_VERSION = 2
_ROUNDING = 1e-6  # A list of values may have passed through float32.
_ADVICE = (
    " Save the Dataset that it returns with to_netcdf, and that file will serve as a store."
)


def describe(
    process: Diffusion, shape: AbstractShape, rtol: float, slope_rtol: float, *shared: Any
) -> Dataset:
    """Return `described` of a sweep, whose key, `dt` and solver are `shared`."""
    probes = probed(process, shape)
    rounded = {f"problem_{k}": [float(f"{y:.8g}") for y in x] for k, x in probes.items()}
    return described(
        probes,
        *shared,
        format="jaxsausage sweep",
        # Format 1 has no motions, and its readers would ignore them.
        format_version=FORMAT_VERSION if probes.keys() & MOTIONS else 1,
        dim=process.dim,
        rtol=np.float64(rtol),
        derivative_rtol=np.float64(slope_rtol),
        # Text survives any way of saving the results, and adds no dimension to them.
        problem=json.dumps(rounded),
    )


class Results:
    """The results so far, which are held only in memory if there is no `path`."""

    def __init__(
        self, path: str | os.PathLike | None, blanks: dict, grid: dict, problem: Dataset
    ):
        self._problem = problem
        # A slice of the results may lose a dimension, and must not pass for a sweep.
        self.data = Dataset(blanks, grid, problem.attrs | {"parameters": str([*grid])})
        self._store = None if path is None else Store(path, "sweep", FORMAT_VERSION)
        if self._store is not None:
            self._read(self._store, self.data)
            require_agreement(self.data["done"].values, "The stores differ.")
            if not self.data["done"].all():
                self._store.begin(self._merged)

    def record(self, point: tuple[int, ...], values: dict[str, np.ndarray]) -> None:
        for name, value in values.items():
            self.data[name].values[point] = value
        if self._store is not None:
            self._store.update(self._merged, _ADVICE)

    def _merged(self, store: Store) -> Dataset:
        """Return the points that are done here or in the file, which sweeps may share."""
        # Several processes must agree on the points that are left.
        merged = self.data.copy(deep=jax.process_count() > 1)
        stored = self._read(store, merged)
        # What the user added to the file stays there.
        ours = {**merged.variables, **self._problem.variables}
        return stored.assign(ours).assign_attrs(merged.attrs)

    def _read(self, store: Store, data: Dataset) -> Dataset:
        """Return what the file holds, and copy its finished points into `data`."""

        def compared(stored: Dataset) -> list[str]:
            if not probes_of(stored):
                raise ValueError(
                    f"store = {store.path} does not record its flow and its shape, as the "
                    "results of jaxsausage 0.2 did not. It is untouched. Pass another file "
                    "name."
                )
            return differences(stored, self._problem) + _other_layout(stored, data)

        if (stored := store.read(compared)) is None:
            return Dataset()
        done = stored["done"].transpose(*data["done"].dims).values == 1
        for name, ours in data.items():
            ours.values[done] = stored[name].transpose(*ours.dims).values[done]
        return stored


def _other_layout(stored: Dataset, wanted: Dataset) -> list[str]:
    """Return the names of the lists of values, or else the variables, that differ."""
    names = []
    for name in sorted({*stored.coords, *wanted.coords}, key=str):
        a, b = (np.asarray(x.variables.get(name, [])) for x in (stored, wanted))
        if a.shape != b.shape or not np.allclose(a, b, _ROUNDING, 0):
            names.append(f"list of {name} values")
    is_whole = all(k in stored and stored[k].sizes == x.sizes for k, x in wanted.items())
    is_slice = stored.attrs.get("parameters", wanted.parameters) != wanted.parameters
    return names or ["set of variables"] * (is_slice or not is_whole)
