"""A Dataset in a NetCDF file that is always whole, and that knows its format."""

import gzip
import io
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from xarray import Dataset, load_dataset

_REMEDY = "It is untouched. Pass another file name."


def load(path: Path, format: str, newest: int) -> Dataset | None:
    """Return the Dataset of this `format` at `path`, or `None` if there is no file."""
    try:
        content = path.read_bytes()  # A name need not tell that the file is compressed.
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith((b"\x89HDF", b"CDF\x05")):  # These are beyond SciPy.
            stored = load_dataset(path)
        else:
            stored = load_dataset(io.BytesIO(content), engine="scipy")
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception as error:  # Each of xarray's engines has its own errors.
        raise ValueError(
            f"store = {path} cannot be read as a NetCDF file: {error}. {_REMEDY}"
        ) from error
    if stored.attrs.get("format") != format:
        writer = format.removeprefix("jaxsausage ")
        raise ValueError(f"store = {path} was not written by {writer}. {_REMEDY}")
    if (version := stored.attrs.get("format_version")) not in range(1, newest + 1):
        raise ValueError(
            f"store = {path} has format version {version}, and this jaxsausage reads "
            f"up to {newest}. It is untouched. Upgrade jaxsausage."
        )
    return stored


def save(path: Path, data: Dataset) -> None:
    """Replace the file at `path` atomically, and keep its mode and its group."""
    content = data.to_netcdf(engine="scipy")
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            # A new store has no mode to keep, and some systems have no groups.
            with suppress(OSError, AttributeError):
                shutil.copymode(path, temporary)
                os.chown(temporary, -1, path.stat().st_gid)
            file.write(gzip.compress(content) if path.suffix == ".gz" else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
