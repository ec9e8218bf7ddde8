"""Converting the arguments that the perforated domain's functions share."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import as_floats, per_axis, quote
from .._core.functions import check_result, explaining_tracers, require_callable
from .._core.transforms import detached, under_jit_or_vmap
from .._core.types import Numbers, Point

InitialData: TypeAlias = Callable[[Point], ArrayLike]


def as_box(low: Numbers, high: Numbers, dim: int) -> tuple[Point, Point]:
    """Return a box's corners, given a number or a point for each."""
    given = {"low": low, "high": high}
    corners = [per_axis(name, as_floats(name, x), dim) for name, x in given.items()]
    if not under_jit_or_vmap(corners) and np.any(
        detached(corners[0]) >= detached(corners[1])
    ):
        raise ValueError(
            f"low = {quote(low)} is not below high = {quote(high)}. "
            "Pass low < high along every axis."
        )
    return corners[0], corners[1]


def check_initial_data(f: InitialData, dim: int) -> None:
    """Raise unless `f` maps an abstract point to a number, so that faults show early."""
    require_callable("f", f)
    with explaining_tracers("f"):
        point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
        traced = jax.make_jaxpr(lambda x: jnp.asarray(f(x)))(point)
    check_result("f", traced.out_avals[0], dim, (), kinds="biuf")


def evaluate(f: InitialData, xs: Float[ArrayLike, "*n d"]) -> Float[Array, "*n"]:
    """Return `f` at each point, uncompiled so that a closure's values are never stale."""
    dtype = jnp.result_type(float)
    with contextlib.ExitStack() as stack:
        if np.dtype(xs.dtype) != dtype:  # The points are far out. # pyright: ignore
            stack.enter_context(jax.enable_x64(True))
            stack.enter_context(jax.numpy_dtype_promotion("standard"))
        points = jnp.asarray(xs)
        values = jax.vmap(lambda x: jnp.asarray(f(x)))(points.reshape(-1, points.shape[-1]))
        return values.astype(dtype).reshape(points.shape[:-1])
