"""Users' functions of one point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .transforms import has_tracers


def as_function(
    name: str,
    fn: Callable[..., Any],
    dim: int,
    axes: tuple[int, ...],
    hint: str = "",
    kinds: str = "f",
    timed: bool = False,
) -> Callable[..., Any]:
    """Return `fn` with each tracer that it reads as a leaf, or raise if it is unfit.

    Its results must have the shape `axes`. If `timed`, it takes a time after the point.
    """
    if not callable(fn):
        kind = type(fn).__name__
        raise TypeError(f"{name} is a {kind}. Pass a function of one point{hint}.")
    x = [jax.ShapeDtypeStruct(n, jnp.result_type(float)) for n in [(dim,), ()][: 1 + timed]]
    try:
        traced = jax.make_jaxpr(lambda *x: jnp.asarray(fn(*x)))(*x)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of numpy or "
            f"math, and jnp.where in place of if, min and max{hint}."
        ) from error
    result: Any = traced.out_avals[0]
    if result.shape != axes or result.dtype.kind not in ("iuf" if axes else kinds):
        wanted = (
            f"{dim} real components"
            if axes
            else "one float"
            if kinds == "f"
            else "one real number"
        )
        raise ValueError(
            f"{name} returns {result.str_short()}, but dim = {dim}. "
            f"Return {wanted} for one point, or pass another dim."
        )
    own = {id(leaf) for leaf in jax.tree.leaves(fn)}
    if has_tracers([c for c in traced.consts if id(c) not in own]):
        return eqx.filter_closure_convert(lambda *x: fn(*x), *x)
    return fn
