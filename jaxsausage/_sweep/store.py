"""A sweep's results, kept in a NetCDF file that is whole at every instant."""

import contextlib
import gzip
import io
import os
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from filelock import FileLock
from jax.experimental import multihost_utils
from xarray import Dataset, load_dataset

from .._core.status import warn
from .problem import FORMAT, FORMAT_VERSION, differences

# A sweep waits this many seconds for another, which holds the lock only to write.
_LOCK_TIMEOUT = 600


class Store:
    """The results so far, which are held only in memory if there is no `path`."""

    def __init__(
        self, path: str | os.PathLike | None, blanks: dict, grid: dict, problem: Dataset
    ):
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._problem = problem
        self.data = Dataset(blanks, grid, problem.attrs)
        if self._path is None:
            return
        if self._path.exists():
            stored = self._read(self._path)
            for name in self.data.data_vars:
                self.data[name].values[...] = stored[name].values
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
                f"The sweep could not write to its store, and goes on in memory: {error} "
                "It tries again after each point. Keep the Dataset that it returns."
            )

    def _merge(self, path: Path) -> None:
        """Write the points that are done here or in the file, which sweeps may share."""
        if jax.process_index():
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock"), _LOCK_TIMEOUT):
            # Several processes must agree on the points that are left.
            merged = self.data.copy(deep=jax.process_count() > 1)
            if path.exists():
                stored = self._read(path)
                done = stored["done"].values
                for name in merged.data_vars:
                    merged[name].values[done] = stored[name].values[done]
            content = merged.assign(self._problem.data_vars).to_netcdf(engine="scipy")
            with _replacing(path) as file:
                file.write(gzip.compress(content) if path.suffix == ".gz" else content)

    def _read(self, path: Path) -> Dataset:
        stored = _load(path)
        if names := differences(stored, self.data, self._problem):
            raise ValueError(
                f"store = {path} holds a sweep with another {', '.join(names)}. "
                "It is untouched. Pass the same arguments to resume, or another file name."
            )
        return stored


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[io.BufferedWriter]:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _load(path: Path) -> Dataset:
    remedy = "It is untouched. Pass another file name."
    try:
        content = path.read_bytes()  # A name need not tell that the file is compressed.
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        stored = load_dataset(io.BytesIO(content), engine="scipy")
    except (EOFError, LookupError, OSError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"store = {path} cannot be read as a sweep. {remedy}") from error
    if stored.attrs.get("format") != FORMAT:
        raise ValueError(f"store = {path} was not written by sweep. {remedy}")
    version = stored.attrs.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"store = {path} has format version {version}, and this jaxsausage reads "
            f"up to {FORMAT_VERSION}. It is untouched. Upgrade jaxsausage."
        )
    return stored
