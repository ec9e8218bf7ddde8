"""Hiding from a function that its arrays vary among the devices of a `shard_map`.

JAX checks that a loop's state keeps its type, and the package's loops start from constants.
They never talk to another device, so each may take its own arrays for plain ones. JAX has
no cast to that effect, so one is defined here.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array


def varying_axes(arrays: list[Array]) -> set:
    return set().union(*(jax.typeof(x).manual_axis_type.varying for x in arrays))


def on_plain_arrays(fn: Callable[[list[Array]], list[Array]], arrays: list[Array]) -> list:
    """Return `fn(arrays)`, which then vary as the `arrays` do. It has no derivative."""
    if not (axes := varying_axes(arrays)):
        return fn(arrays)

    @jax.jit  # An eager `shard_map` would believe the types, and keep one device's values.
    def run(arrays: list[Array]) -> list[Array]:
        results = fn([_plain.bind(x) for x in arrays])
        return [jax.lax.pcast(x, tuple(axes), to="varying") for x in results]

    return run(arrays)


def _plain_type(aval: Any) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=frozenset()))


_plain = Primitive("jaxsausage_plain")
_plain.def_abstract_eval(_plain_type)
mlir.register_lowering(_plain, lambda context, x: [x])
batching.defvectorized(_plain)
