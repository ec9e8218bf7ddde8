"""From the count's gradient to γ's, for the shape and for the flow's pattern."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.compiling import brief_jit
from ..._core.monte_carlo import Budget
from ..._core.random import Stream
from ..._core.statistics import mean
from ..._core.status import Status, first_failure, has_failed, raise_or_nan
from ..._core.types import Scalar, ScalarLike
from ..._diffusivity.cell_problem import solve_cell_problem
from ..._sausage.lattice import Lattice
from ..._sde.discretisation import Schedule, as_array
from ..._sde.stepper import BLOCK, Stepper
from ..._shapes.base import AbstractShape
from ..estimator import RateEstimator, Window, window_of
from ..horizon import WINDOW
from ..observables import Observables
from ..plan import Plan
from .scaling_identity import at_fixed_peclet, with_strengths
from .score import GROUP
from .surrogate import Gradient, Terms, TwoPasses

_SCORE_INTERVALS = 2 * WINDOW
# The score's variance grows with the horizon, and hides a bias that γ itself would show.
_SCORE_SHORTENING = 4


def pattern_gradient(
    stepper: Stepper, shape: AbstractShape, varies: PyTree, plan: Plan, budget: Budget
) -> PyTree:
    """∂γ in the process's leaves that `varies` flags, at fixed ε²/L² and Péclet number."""
    process, stepper = stepper.process, stepper.independent(Stream.SCORE)
    blocks = max(plan.steps // BLOCK // _SCORE_SHORTENING, _SCORE_INTERVALS)
    paths = GROUP * math.ceil(plan.paths * plan.steps / (blocks * BLOCK * GROUP))
    shorter = dataclasses.replace(plan, slots=max(plan.slots // _SCORE_SHORTENING, 2))
    simulation, window, *_ = estimator = RateEstimator.of(shorter, stepper, shape)
    schedule = Schedule.even(blocks, _SCORE_INTERVALS, estimator.dt, estimator.rule.depth)
    simulation = dataclasses.replace(simulation, schedule=schedule)
    window = window._replace(times=window_of(schedule))

    reshapes = bool(varies.flow.period or varies.covariance)
    inner = eqx.tree_at(lambda p: p.flow.amplitude, varies, True)
    if reshapes:  # Holding ε²/L² then changes the noise too.
        inner = with_strengths(inner, True)
        if not process.is_isotropic:
            inner = eqx.tree_at(lambda p: p.covariance, inner, True)
    flags = inner, jax.tree.map(lambda _: False, estimator.lattice)
    kernel = TwoPasses.of(simulation, Terms(pathwise=reshapes, score=True), Gradient(flags))
    means, (of_hits, _) = _means(kernel, plan, budget.but(count=paths))
    cell = plan.resolution, as_array(plan.diffusivity_rtol)
    parts = eqx.partition(process, varies)
    gradient, solved = _in_process(*parts, inner, of_hits, means.hits, window, *cell)
    return raise_or_nan(gradient, first_failure((has_failed(solved), solved)), budget.throw)


@eqx.filter_jit
@eqx.filter_grad(has_aux=True)
def _in_process(
    varied: PyTree,
    fixed: PyTree,
    inner: PyTree,
    of_hits: PyTree,
    hits: Scalar,
    window: Window,
    resolution: tuple[int, ...],
    rtol: ScalarLike,
) -> tuple[Scalar, Status]:
    """γ(N + ∇N·(θ − θ₀), ā(θ), spacing(θ)), for the mean count N at θ₀."""
    process = at_fixed_peclet(eqx.combine(varied, fixed))
    stretch = process.flow.period / jax.lax.stop_gradient(process.flow.period)
    diffusivity, _, status = solve_cell_problem(process, resolution, rtol)
    window = Window(
        window.spacing * stretch, window.times, process.noise_covariance, diffusivity
    )
    hits += _linear(of_hits, eqx.filter(process, inner))
    return window.rate(Observables(hits, None))[0], status


def shape_gradient(
    stepper: Stepper, shape: AbstractShape, varies: PyTree, plan: Plan, budget: Budget
) -> PyTree:
    """∂γ in the shape's leaves that `varies` flags."""
    estimator = RateEstimator.of(plan, stepper.independent(Stream.PATHWISE), shape)
    inner = eqx.tree_at(
        lambda x: (x.shape, x.centre),
        jax.tree.map(lambda _: False, estimator.lattice),
        (varies, True),
    )
    flags = jax.tree.map(lambda _: False, stepper.process), inner
    terms = Terms(pathwise=True, score=False)
    kernel = TwoPasses.of(estimator.simulation, terms, Gradient(flags))
    means, (_, of_hits) = _means(kernel, plan, budget)
    return _in_shape(*eqx.partition(shape, varies), inner, of_hits, means, estimator.window)


@brief_jit
@eqx.filter_grad
def _in_shape(
    varied: PyTree,
    fixed: PyTree,
    inner: PyTree,
    of_hits: PyTree,
    means: Observables,
    window: Window,
) -> Scalar:
    """γ(N + ∇N·(θ − θ₀)). θ holds the lattice's centre too, which moves with the shape's.

    So a mere shift of the shape cancels exactly, and adds no noise.
    """
    lattice = Lattice(eqx.combine(varied, fixed), window.spacing)
    hits = means.hits + _linear(of_hits, eqx.filter(lattice, inner))
    return window.rate(means._replace(hits=hits))[0]


def _linear(gradient: PyTree, tree: PyTree) -> Scalar:
    """∇N·(θ − θ₀) at θ = θ₀: zero, with the given `gradient` in `tree`."""
    terms = jax.tree.map(
        lambda g, x: jnp.sum(g * (x - jax.lax.stop_gradient(x))), gradient, tree
    )
    return jnp.asarray(sum(jax.tree.leaves(terms)))


def _means(kernel: TwoPasses, plan: Plan, budget: Budget) -> tuple[Observables, PyTree]:
    """The mean observables, and the gradient of the mean count."""
    sample = budget.sample(kernel, plan.cost)
    observables, total = sample.rows.values
    means = (
        jax.tree.map(mean, observables),
        jax.tree.map(lambda x: x / sample.size, total.value),
    )
    return raise_or_nan(means, sample.status, budget.throw)
