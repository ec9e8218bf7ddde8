"""A problem in a form that a file can keep and compare."""

import json
import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32
from xarray import Dataset

from .._flows import validation
from .._flows.oscillating import Oscillating, pattern_of
from .._sde.diffusion import Diffusion
from .._shapes.base import EXACT_REACH, AbstractShape
from .._shapes.triangles import Triangles
from .._shapes.voxels import VoxelTree

MOTIONS = "drift", "obstacle_velocity", "frequency"
_PROBES = 1024
_ROUNDING = 1e-5


def probed(process: Diffusion, shape: AbstractShape) -> dict[str, np.ndarray]:
    """Return the numbers by which a store knows its model.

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
    return {name: np.ravel(x).astype(float) for name, x in arrays.items()}


def described(
    probes: dict[str, np.ndarray],
    key_words: UInt32[Array, " words"],
    dt: float | None,
    solver: diffrax.AbstractSolver | None,
    **attrs: Any,
) -> Dataset:
    """Return what a store must share with the call that resumes it."""
    attrs["key"] = " ".join(map(str, key_words.tolist()))
    if dt is not None:
        attrs["given_dt"] = np.float64(dt)
    if solver is not None:
        attrs["solver"] = type(solver).__name__
    variables = {f"problem_{x}": (f"problem_{x}_index", y) for x, y in probes.items()}
    return Dataset(variables, attrs=attrs)


def _motion(process: Diffusion) -> dict[str, Any]:
    """Return the motions that are not zero."""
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


def probes_of(data: Dataset) -> dict[str, Any]:
    """Return what was probed of a problem, from a store or from a returned Dataset."""
    probes = {str(x): data[x].values for x in data if str(x).startswith("problem_")}
    return probes or json.loads(data.attrs.get("problem", "{}"))


def differences(stored: Dataset, problem: Dataset) -> list[str]:
    """Return the names of whatever `stored` does not share with the `problem`."""
    attrs = dict.fromkeys(["given_dt", "solver"]) | problem.attrs
    names = [x for x in attrs if x != "problem" and stored.attrs.get(x) != attrs[x]]
    theirs, ours = probes_of(stored), probes_of(problem)
    for name in ours | theirs:
        a, b = theirs.get(name, []), ours.get(name, [])
        if len(a) != len(b) or not np.allclose(a, b, 0, _ROUNDING * np.abs(b).max()):
            names.append(name.removeprefix("problem_"))
    return names
