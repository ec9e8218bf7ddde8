"""Means of independent samples, and their standard errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .transforms import has_tracers, namespace


def mean(samples: Any) -> Any:
    """Over the first axis. NumPy adds along it term by term, so it needs float64."""
    if has_tracers(samples):
        return samples[0] + (samples - samples[:1]).mean(0)
    return np.mean(np.asarray(samples), 0, np.float64).astype(jnp.result_type(float))


def mean_and_error(samples: Any, unseen: ArrayLike = 0) -> tuple[Any, Any]:
    """The mean over the first axis and its standard error, in NumPy or in JAX.

    The error counts one more sample, `unseen` away from the mean. So it is `unseen`/n, and
    not zero, when all n samples are alike.
    """
    xp, n = namespace(samples, unseen), len(samples)
    centre = mean(samples)
    deviations = samples - centre[None]
    # In units of the largest, so that no square overflows or underflows.
    unit = xp.maximum(xp.abs(deviations).max(0), unseen)
    unit = xp.where(unit > 0, unit, 1)
    squares = mean((deviations / unit[None]) ** 2) + (unseen / unit) ** 2 / n
    return centre, unit * xp.sqrt(squares / (n - 1.0 or np.nan))


class Linearised(NamedTuple):
    """A function of sample means, to first order in their noise: the delta method.

    Attributes:
        terms: One for each sample. Their mean errs as the value does.
    """

    value: Any
    terms: Any

    @property
    def noise(self) -> Any:
        return mean_and_error(self.terms)[1]
