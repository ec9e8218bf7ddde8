"""A file of results for one problem, which several calls may share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import jax
from xarray import Dataset

from .._core.status import warn
from .file import load, save
from .lock import locked

# It reads a store, and returns what that holds together with what is new.
Merge: TypeAlias = Callable[["Store"], Dataset]


class Store:
    """The file at `path`, in which a `caller` keeps each point that it finishes."""

    def __init__(self, path: str | os.PathLike, caller: str, newest: int):
        self.path = Path(path).expanduser().resolve()
        self._caller, self._newest = caller, newest

    def read(self, differences: Callable[[Dataset], list[str]]) -> Dataset | None:
        """Return what the file holds, if there is one. Raise if it has `differences`."""
        stored = load(self.path, f"jaxsausage {self._caller}", self._newest)
        if stored is not None and (names := differences(stored)):
            raise ValueError(
                f"store = {self.path} holds a {self._caller} with another "
                f"{', '.join(names)}. It is untouched. Pass the same arguments to resume, "
                "or another file name."
            )
        return stored

    def begin(self, merge: Merge) -> None:
        """Write the file before any work is done, so that a failure costs nothing."""
        try:
            self._write(merge)
        except OSError as error:
            raise type(error)(
                f"store = {self.path} cannot be written: {error}. No point was "
                "run. Pass a file in a folder that you may write to."
            ) from error

    def update(self, merge: Merge, advice: str = "") -> None:
        """Write the file, or else warn, since the results are still whole in memory."""
        try:
            self._write(merge)
        except (OSError, ValueError) as error:
            warn(
                f"The {self._caller} could not write to its store, and goes on in memory: "
                f"{error}. It tries again after each point.{advice}"
            )

    def _write(self, merge: Merge) -> None:
        if not jax.process_index():
            with locked(self.path):
                save(self.path, merge(self))
