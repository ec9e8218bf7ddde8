"""The mean capacity of a mixture. Each kind gets walks in proportion to its share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.control import map_alike
from .._core.estimate import real
from .._core.random import Stream, subkey
from .._core.statistics import weighted_errors
from .._core.status import Status, first_failure, worst
from .._core.transforms import detached, under_jit_or_vmap
from .._shapes.base import AbstractShape
from .one_shape import Capacity, Request, has_closed_form, of_shape

_ROUGH_WALKS = 2**13  # So many tell a kind's share.


def of_mixture(
    kinds: list[AbstractShape], weights: Float[Array, " kinds"], request: Request
) -> Capacity:
    roughness, spent, fixed = jnp.ones(len(kinds)), 0.0, detached(weights)
    if len(kinds) > 1 and request.walks is None and not all(map(has_closed_form, kinds)):
        few = detached(request._replace(noise_error=None, walks=_ROUGH_WALKS))
        rough = _of_each(detached(kinds), few, Stream.ROUGH_KINDS, roughness)
        parts = fixed * jnp.maximum(rough.value, 0.01 * rough.value.max())
        roughness = 0.9 * jnp.sqrt(jnp.fmin(parts.sum() / parts, 1e4))
        spent = rough.walks.sum()
    each = _of_each(kinds, request, Stream.KINDS, roughness)
    return Capacity(
        (weights * each.value).sum(),
        weighted_errors(fixed, each.of_walks, 0 * fixed)[0],
        (fixed * each.of_method).sum(),
        (fixed * each.of_noise).sum(),
        real(each.walks.sum() + spent),
        worst(
            first_failure((~jnp.isfinite(fixed).all(), Status.invalid_input)), each.status
        ),
    )


def _of_each(
    kinds: list[AbstractShape], request: Request, stream: Stream, roughness: Array
) -> Capacity:
    """Return an entry for each kind, and the worst of their statuses."""
    key, numbers = request.key, np.arange(len(kinds), dtype=np.uint32)

    def of_kind(pick: Callable) -> Capacity:
        own = None if key is None else subkey(subkey(key, stream), pick(numbers))
        return of_shape(pick(kinds), request._replace(key=own), pick(roughness), len(kinds))

    found = map_alike(of_kind, kinds, under_jit_or_vmap(kinds, request))
    *columns, statuses = zip(*found, strict=True)
    return Capacity._make([*(jnp.asarray(x, float) for x in columns), worst(*statuses)])
