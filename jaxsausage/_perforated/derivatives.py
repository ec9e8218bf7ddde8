"""Survival's derivatives in the obstacles' shape and intensity."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.monte_carlo import Budget, Cost
from .._core.statistics import mean
from .._core.status import raise_or_nan
from .._core.transforms import has_tracers, outside_autodiff, without_derivative
from .._core.types import Scalar
from .._sde.discretisation import as_array
from .._sde.integrate import Simulation
from .._sde.refinement import Run
from .._sde.shape_differences import (
    AbstractRerun,
    Change,
    difference,
    in_place,
    thickness_depth,
    with_shape_derivative,
)
from .environment import Discretisation
from .obstacles import AbstractField, Obstacles
from .survival_weights import OVERSAMPLING, Weighted

_STEP = 0.02  # In the intensity, of which each path's weight is a smooth function.


def differentiable_parts(obstacles: Obstacles | AbstractField) -> tuple[Any, ...]:
    """Not the intensity of one field, whose centres would jump with it."""
    if isinstance(obstacles, Obstacles):
        return obstacles.shape, obstacles.intensity
    return (obstacles.shape,)


def with_derivatives(
    value: Any,
    obstacles: Obstacles | AbstractField,
    run: Run,
    columns: np.ndarray,
    budget: Budget,
) -> Any:
    """The survival `value` that a `run` found at some `columns` of its output times."""
    if not has_tracers(differentiable_parts(obstacles)):
        return value
    rerun = _Rerun.of(run, run.details[0], columns, budget)
    if isinstance(obstacles, AbstractField):
        return with_shape_derivative(value, in_place(obstacles.shape, moves=True), rerun)
    value = with_shape_derivative(
        value, in_place(obstacles.shape.reflected(), False), rerun
    )
    return _of_intensity(obstacles.intensity, jnp.asarray(value, float), rerun)


class _Rerun(AbstractRerun):
    columns: np.ndarray

    @classmethod
    def of(
        cls, run: Run, discretisation: Discretisation, columns: np.ndarray, budget: Budget
    ) -> Self:
        simulation, paths = run.sample.kernel.kernels[0], run.sample.size  # pyright: ignore
        depth = thickness_depth(
            discretisation.rule, discretisation.schedule.dts.max(), budget.rtol
        )
        steps = (
            0 if has_tracers(discretisation.steps) else paths * float(discretisation.steps)
        )
        return cls(
            simulation, depth, budget.but(count=paths, progress=False), steps, columns
        )

    def __call__(self, change: Change) -> Float[Array, "times 1"]:
        simulation = self.deepened(change)
        low, high = simulation.functional.environment.bounds  # pyright: ignore
        new = change.shape, (low - change.margin, high + change.margin)

        def where(s: Any) -> tuple:
            return s.functional.environment.shape, s.functional.environment.bounds

        return self._survival(eqx.tree_at(where, simulation, new))

    def denser(self, factor: float) -> Float[Array, "times 1"]:
        """With the same test points, each standing for more of an obstacle."""
        share = as_array(OVERSAMPLING / factor)
        return self._survival(
            eqx.tree_at(lambda s: s.functional.oversampling, self.simulation, share)
        )

    def _survival(self, simulation: Simulation) -> Float[Array, "times 1"]:
        rows, _, _, status = self.budget.sample(simulation, Cost(1, 0))
        weights = (rows if isinstance(rows, Weighted) else rows.values).weight
        return raise_or_nan(
            mean(weights[:, self.columns])[:, None], status, self.budget.throw
        )


@eqx.filter_custom_jvp
def _of_intensity(intensity: Scalar, value: Array, rerun: _Rerun) -> Array:
    return value


@_of_intensity.def_jvp
def _of_intensity_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    message = "survival has a first derivative only. Take differences of that."
    intensity, value, rerun = without_derivative(primals, message)
    passed = jnp.zeros_like(value) if tangents[1] is None else tangents[1]
    if tangents[0] is None:
        return value, passed
    with outside_autodiff(intensity, value, rerun):
        ends = rerun.denser(1 - _STEP), rerun.denser(1 + _STEP)
        slope = difference(value, *ends, 2 * _STEP * intensity)
    return value, passed + slope * tangents[0]
