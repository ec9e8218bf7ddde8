"""A sweep's results and the problem they solve, in a NetCDF file that is always whole."""

import gzip
import io
import math
import os
import uuid
import zlib
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from filelock import FileLock
from jax.experimental import multihost_utils
from jaxtyping import Array, UInt32
from xarray import Dataset, load_dataset

from .._core.status import warn
from .._flows import validation
from .._flows.oscillating import Oscillating, pattern_of
from .._sde.diffusion import Diffusion
from .._shapes.base import EXACT_REACH, AbstractShape
from .._shapes.triangles import Triangles
from .._shapes.voxels import VoxelTree

FORMAT, FORMAT_VERSION = "jaxsausage sweep", 2
_PROBES = 1024
_ROUNDING = 1e-5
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
            _replace(path, gzip.compress(content) if path.suffix == ".gz" else content)

    def _read(self, path: Path) -> Dataset:
        stored = _load(path)
        if names := differences(stored, self.data, self._problem):
            raise ValueError(
                f"store = {path} holds a sweep with another {', '.join(names)}. "
                "It is untouched. Pass the same arguments to resume, or another file name."
            )
        return stored


def _replace(path: Path, content: bytes | memoryview) -> None:
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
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


def describe(
    process: Diffusion,
    shape: AbstractShape,
    key_words: UInt32[Array, " words"],
    rtol: float,
    slope_rtol: float,
    dt: float | None,
    solver: diffrax.AbstractSolver | None,
) -> Dataset:
    """Return what a stored sweep must share with the sweep that resumes it.

    The flow and the shape are known by their values at fixed points. That serves a
    user's own functions too, and outlives any change in how the classes hold their data.
    """
    dim, (low, high) = process.dim, (np.asarray(x) for x in shape.bounds())
    primes = [n for n in range(2, 40 * dim) if all(n % m for m in range(2, n))]
    probes = np.arange(1, _PROBES + 1)[:, None] * np.sqrt(primes[:dim]) % 1
    size = shape.feature_size()
    around = jnp.asarray(low - float(size) + probes * (high - low + 2 * float(size)), float)
    flow, motion = process.flow, _motion(process)
    places = jnp.asarray(probes * np.asarray(flow.period), float)
    phases, at = validation.phases(_PROBES), jax.vmap(flow.velocity_at)
    arrays = motion | {
        "period": flow.period,
        "flow": at(places, phases) if "frequency" in motion else pattern_of(flow)(places),
        "noise": process.noise_covariance,
        "bounds": np.stack([low, high]),
        "shape": jnp.clip(jax.vmap(shape.distance)(around), 0, EXACT_REACH * size),
    }
    if checksums := _checksums(shape):
        arrays["elements"] = checksums
    variables = {
        f"problem_{name}": (f"problem_{name}_index", np.asarray(x, np.float64).ravel())
        for name, x in arrays.items()
    }
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if motion else 1,
        "dim": dim,
        "key": " ".join(map(str, key_words.tolist())),
        "rtol": np.float64(rtol),
        "derivative_rtol": np.float64(slope_rtol),
    }
    if dt is not None:
        attrs["given_dt"] = np.float64(dt)
    if solver is not None:
        attrs["solver"] = type(solver).__name__
    return Dataset(variables, attrs=attrs)


def _motion(process: Diffusion) -> dict[str, Any]:
    """Return the nonzero motions. Format 1 has no motions, and its readers ignore them."""
    flow, rate = process.flow, process.flow.turn_rate
    if isinstance(flow, Oscillating) and not flow.displacement.any():
        rate = None
    motion = {"drift": process.drift, "obstacle_velocity": process.obstacle_velocity}
    motion["frequency"] = None if rate is None else math.tau * rate
    return {name: x for name, x in motion.items() if x is not None and x.any()}


def _checksums(shape: AbstractShape) -> list[int]:
    """Return the checksum bytes of meshes and voxels, whose elements probes would miss."""

    def has_one(x: object) -> bool:
        return isinstance(x, Triangles | VoxelTree)

    parts = filter(has_one, jax.tree.leaves(shape, has_one))
    return [*b"".join(np.asarray(part.checksum, "<i4").tobytes() for part in parts)]


def differences(stored: Dataset, wanted: Dataset, problem: Dataset) -> list[str]:
    """Return the names of whatever `stored` does not share with the `wanted` sweep."""
    attrs = dict.fromkeys(["given_dt", "solver"]) | problem.attrs
    names = [name for name, x in attrs.items() if stored.attrs.get(name) != x]
    for name in sorted({*stored.coords, *wanted.coords}, key=str):
        shared = name in stored and name in wanted
        if not (shared and np.array_equal(stored[name], wanted[name])):
            names.append(f"list of {name} values")
    for name, ours in problem.data_vars.items():
        alike = name in stored and stored[name].shape == ours.shape
        tolerance = _ROUNDING * np.abs(ours.values).max()
        if not (alike and np.allclose(stored[name], ours, 0, tolerance)):
            names.append(str(name).removeprefix("problem_"))
    for name in sorted({*map(str, stored)} - {*problem}):
        names += [name.removeprefix("problem_")] * name.startswith("problem_")
    if not names and not set(wanted.data_vars) <= set(stored.data_vars):
        names.append("set of variables")
    return names
