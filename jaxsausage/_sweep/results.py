"""A sweep's results so far, which it shares with other sweeps through a store."""

import os
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from xarray import Dataset

from .._core.status import warn
from .lock import locked
from .problem import FORMAT, FORMAT_VERSION, differences, probes_of
from .store import load, save

_ROUNDING = 1e-6  # A list of values may have passed through float32.


class Results:
    """The results so far, which are held only in memory if there is no `path`."""

    def __init__(
        self, path: str | os.PathLike | None, blanks: dict, grid: dict, problem: Dataset
    ):
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._problem = problem
        # A slice of the results may lose a dimension, and must not pass for a sweep.
        self.data = Dataset(blanks, grid, problem.attrs | {"parameters": str([*grid])})
        if self._path is None:
            return
        self._read(self._path, self.data)
        if jax.process_count() > 1:  # Every process must read before the first one writes.
            multihost_utils.assert_equal(self.data["done"].values, "The stores differ.")
        if not self.data["done"].all():
            try:
                self._merge(self._path)
            except OSError as error:
                raise type(error)(
                    f"store = {self._path} cannot be written: {error}. No point was run. "
                    "Pass a file in a folder that you may write to."
                ) from error

    def record(self, point: tuple[int, ...], values: dict[str, np.ndarray]) -> None:
        for name, value in values.items():
            self.data[name].values[point] = value
        if self._path is None:
            return
        try:
            self._merge(self._path)
        except (OSError, ValueError) as error:
            warn(
                f"The sweep could not write to its store, and goes on in memory: {error}. "
                "It tries again after each point. Save the Dataset that it returns with "
                "to_netcdf, and that file will serve as a store."
            )

    def _merge(self, path: Path) -> None:
        """Write the points that are done here or in the file, which sweeps may share."""
        if jax.process_index():
            return
        with locked(path):
            # Several processes must agree on the points that are left.
            merged = self.data.copy(deep=jax.process_count() > 1)
            stored = self._read(path, merged)
            # What the user added to the file stays there.
            ours = {**merged.variables, **self._problem.variables}
            save(path, stored.assign(ours).assign_attrs(merged.attrs))

    def _read(self, path: Path, data: Dataset) -> Dataset:
        """Return what the file holds, and copy its finished points into `data`."""
        if (stored := load(path, FORMAT, FORMAT_VERSION)) is None:
            return Dataset()
        if not probes_of(stored):
            raise ValueError(
                f"store = {path} does not record its flow and its shape, as the results of "
                "jaxsausage 0.2 did not. It is untouched. Pass another file name."
            )
        if names := differences(stored, self._problem) + _other_layout(stored, data):
            raise ValueError(
                f"store = {path} holds a sweep with another {', '.join(names)}. "
                "It is untouched. Pass the same arguments to resume, or another file name."
            )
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
