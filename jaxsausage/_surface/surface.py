"""A fitted response surface, as a pytree of plain JAX functions."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._core.compiling import brief_jit
from .._core.estimate import Estimate, Outcome, values_of
from .._core.origin import SYSTEMATIC, Origin
from .._core.status import Status
from .._core.transforms import detached, is_abstract
from .._core.types import Numbers
from . import diffusivity
from .series import Series

_At: TypeAlias = Mapping[str, Numbers]
_Parts: TypeAlias = tuple[Array, Array, Array]  # These are a value, its error and its bias.


# It is no Equinox module, whose methods `jax.jit` could neither hash nor compare.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ResponseSurface:
    """γ and ā as smooth functions of a few parameters, from `response_surface`.

    Each method takes `at`, a dict with a value for each parameter, whose arrays broadcast.
    All work under `jit`, `vmap`, `grad` and `hessian`. A point outside the ranges is
    refused. If it is traced, it gives NaN and `Status.outside_ranges` instead.

    Attributes:
        status: `Status.successful`, `Status.short_of_rtol` or `Status.misfit`, for γ. Each
            estimate carries it too.
        settings: The `rtol`, the `largest_error` of γ relative to its value, the number of
            `runs` and their `total_steps`.
    """

    status: Status
    settings: Mapping[str, Any]
    _log_rate: Series
    _diffusivity: tuple[Series, ...]  # It is empty if some solves are missing.
    _diffusivity_status: Status
    _origin: Origin

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Return the least and the greatest value of each parameter."""
        return self._log_rate.ranges.as_dict()

    def growth_rate(self, at: _At) -> Estimate:
        """Return γ. Its error counts the runs' noise and bias, and the fit's truncation."""
        return self._estimate(*_rate(self._log_rate, self._log_rate.ranges.values(at)))

    def elasticity(self, at: _At, *names: str) -> Estimate:
        """Return ∂ log γ/∂ log x for the parameter that is named, or a higher derivative.

        Each further name differentiates once more, in the logarithm of that parameter. The
        error is infinite at an order that the series is too short to bound.
        """
        if not names:
            raise ValueError(
                f"No parameter is named. Pass one or more of {[*self.ranges]}."
            )
        ranges = self._log_rate.ranges
        orders = ranges.counts(names)
        return self._estimate(*_elasticity(self._log_rate, ranges.values(at), orders))

    def effective_diffusivity(self, at: _At) -> Estimate:
        """Return ā, of shape `(..., d, d)`. It is fitted to a solve at each run's point."""
        if not self._diffusivity:
            raise ValueError(
                "This surface has no ā, since a cell problem failed or was refused. Call "
                "response_surface again, with a larger max_points or max_work."
            )
        found = _diffusivity(self._diffusivity, self._log_rate.ranges.values(at))
        return self._estimate(*found, self._diffusivity_status, SYSTEMATIC)

    def propagate(self, fn: Callable[[Callable[[_At], Array]], PyTree]) -> PyTree[Estimate]:
        """Return `fn(gamma)` as an `Estimate`, where `gamma(at)` is the plain value of γ.

        `fn` may call `gamma` at any number of points, and may differentiate it. Its error
        counts the correlation between those points, to first order. If `fn` returns a
        pytree of arrays, each becomes an `Estimate`.
        """
        series = self._log_rate

        def result(coefficients: Array) -> PyTree[Array]:
            varied = series._replace(coefficients=coefficients)
            found = fn(lambda at: _rate(varied, series.ranges.values(at), False)[0][0])
            return jax.tree.map(lambda x: jnp.asarray(x, float), values_of(found))

        def estimate(value: Array, slopes: Array) -> Estimate:
            error, bias = series.errors(slopes)
            if not is_abstract(value) and not jnp.isfinite(value + error).all():
                raise ValueError(
                    "fn gave NaN or inf, or its derivative in γ did. Under jit or vmap, "
                    f"gamma gives NaN outside the ranges {self.ranges}."
                )
            is_finite = jnp.isfinite(value + error).all()
            return self._estimate(
                (value, error, bias), is_finite, failure=Status.not_finite
            )

        values = result(series.coefficients)
        is_wide = sum(x.size for x in jax.tree.leaves(values)) > len(series.coefficients)
        jacobian = (jax.jacfwd if is_wide else jax.jacrev)(result)(series.coefficients)
        return jax.tree.map(estimate, values, jacobian)

    def _estimate(
        self,
        parts: _Parts,
        is_sound: Bool[Array, "..."],
        status: Status | None = None,
        origin: Origin | None = None,
        failure: Status = Status.outside_ranges,
    ) -> Estimate:
        # A caveat was told when the surface was made, and is not repeated at each call.
        found = Outcome(*parts, Status.successful, self.settings)
        found = found.estimate(False, self._origin if origin is None else origin)
        status = self.status if status is None else status
        if is_abstract(is_sound):
            status = jax.tree.map(lambda x, y: jnp.where(is_sound, x, y), status, failure)
        return eqx.tree_at(lambda x: x.status, found, status)

    def __repr__(self) -> str:
        return f"ResponseSurface({self.ranges})"


def _inside(
    series: Series, values: list[Array], fn: Callable[[Array], Any]
) -> tuple[Any, Array]:
    """Return `fn` of the points that these `values` make, and which are in the ranges."""
    points = jnp.stack(jnp.broadcast_arrays(*values), -1)
    inside = series.ranges.holds(detached(points))
    # It is a product, so that the derivatives outside are NaN too.
    return fn(points * jnp.where(inside, 1.0, jnp.nan)[..., None]), inside


@brief_jit
def _rate(
    series: Series, values: list[Array], has_errors: bool = True
) -> tuple[Any, Array]:
    (logs, *errors), inside = _inside(series, values, series.at)
    rate = jnp.exp(logs)
    return (rate, *(rate * x for x in errors if has_errors)), inside


@brief_jit
def _elasticity(
    series: Series, values: list[Array], orders: tuple[int, ...]
) -> tuple[_Parts, Array]:
    (value, error, bias), inside = _inside(series, values, lambda x: series.at(x, orders))
    return (value, error + jnp.where(series.bounds(orders), 0.0, jnp.inf), bias), inside


@brief_jit
def _diffusivity(series: tuple[Series, ...], values: list[Array]) -> tuple[_Parts, Array]:
    return _inside(series[0], values, lambda x: diffusivity.evaluated(series, x))
