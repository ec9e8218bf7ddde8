"""The estimators that a user's parameters call for, each with an error."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._capacity.capacity import capacity, has_closed_form
from ..._core.monte_carlo import RTOL, Budget
from ..._core.random import Stream, subkey
from ..._core.statistics import mean_and_error
from ..._core.status import Status, has_failed
from ..._flows.perturbed import has_free_leaves
from ..._sausage.site_table import Counts
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import step_for
from ..._sde.estimate import estimate
from ..._sde.extrapolation import Checked, Mean, StepCheck
from ..._sde.problem import AbstractProblem, Factors, Trial
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..large_shapes import Interpolation, find_rate, homogenized, limit_diffusivity
from ..plan import Overrides, Sizes
from ..problem import Rate
from .difference import Difference
from .families import STEP, Direction, Family, Strength, coordinates
from .parameters import (
    Allowed,
    Entries,
    Leaves,
    Parameters,
    Part,
    Slopes,
    any_of,
    either,
    leaves_and_gaps,
)
from .pathwise import LeafGroup, Pathwise, leaf_groups
from .score import Score, relative_cost

_DIFFERENCE_COST = 100  # In the pattern, over that of γ to the same error.
_MOST_DIFFERENCES = 256

_GROUPS = 16  # Enough to know their spread.
_POWER = 3  # γ's biases go as up to this power of a size.
# The finite-time correction depends on how capacity varies over the cell, by up to this
# share of γ. Its derivative leaves that out.
_UNEVEN = 0.004


class Parametrised(NamedTuple):
    """A model as a function of a user's numbers, and its γ."""

    process: Parameters
    shape: Parameters
    stepper: Stepper
    rate: Rate
    dt: float | None
    budget: Budget

    def parts(self) -> Iterator[Part]:
        leaves = Leaves.of(self.process.tree, self.process.varies)
        scored = self._prefers_score(leaves.flow_parameters)
        differenced = leaves.geometry if scored else either(*leaves[1:3])
        with_flow = either(leaves.strength, leaves.flow_parameters)
        strength = with_flow if scored else leaves.strength
        if any_of(self.shape.varies):
            yield Part(self.shape.moving(self.shape.varies), self._in_shape)
        if any_of(strength):
            yield self._in_strength(strength)
        if any_of(differenced):
            yield from self._along_directions(differenced)
        for line in coordinates(self.process.tree, self.shape.tree, leaves.motion):
            if (speed := self.process.pull_back(line.of_t)).any():
                yield self._difference(line, 0 * speed, speed, line.size * abs(speed))
        if scored:
            run = functools.partial(self._by_score, leaves.flow_parameters)
            yield Part(self.process.moving(leaves.flow_parameters), run)

    def _prefers_score(self, pattern: PyTree) -> bool:
        if not any_of(pattern):
            return False
        count = self.process.moving(pattern).sum()
        if count > _MOST_DIFFERENCES or count <= 1 or self.rate.scale < 1:
            return count > _MOST_DIFFERENCES
        model = self.stepper, self.shape.tree
        cost = relative_cost(self.rate.sizes, *model, self.rate.value)
        return count * _DIFFERENCE_COST > cost

    def _difference(
        self, line: Family, exact: Entries, speed: Entries, parameter_scale: Entries
    ) -> Part:
        def rate_of(process: Diffusion, key: PRNGKeyArray, rtol: float) -> Rate:
            stepper, budget = Stepper(process, self.stepper.solver, key), self.budget
            dt = self.dt and self.dt * _step_ratio(self.stepper, stepper, self.shape.tree)
            return find_rate(stepper, self.shape.tree, budget.but(rtol=rtol), Overrides(dt))

        run = Difference(line, rate_of, self.rate, exact, speed, parameter_scale)
        return Part((exact != 0) | (speed != 0), run)

    def _in_strength(self, varies: PyTree) -> Part:
        line = Strength.of(self.process.tree, varies)
        exact, speed = map(self.process.pull_back, (line.of_variance, line.of_t))
        in_flow = speed + exact * line.square / (1 + line.square)
        return self._difference(line, exact, speed, np.hypot(in_flow, exact / 2))

    def _along_directions(self, flags: PyTree) -> Iterator[Part]:
        """Yield a part for each direction. Numbers such as aᵢⱼ and aⱼᵢ share one."""
        size, found = self.process.size, {}
        for i in np.flatnonzero(self.process.moving(flags)):
            tangent = self.process.tangent(np.arange(size) == i, flags)
            if (a := tangent.covariance) is not None:
                tangent = eqx.tree_at(lambda p: p.covariance, tangent, (a + a.T) / 2)
            name = tuple(x is None or x.tobytes() for x in leaves_and_gaps(tangent))
            found.setdefault(name, (tangent, np.zeros(size)))[1][i] = 1
        for tangent, entries in found.values():
            line = Direction.of(self.process.tree, tangent)
            if line.matters:
                sizes = 0, line.speed, line.size
                yield self._difference(line, *(float(x) * entries for x in sizes))

    def _by_score(self, varies: PyTree, allowed: Allowed, key: PRNGKeyArray) -> Slopes:
        process, size = self.process.tree, self.process.size
        if not has_free_leaves(process.flow):
            direction = np.random.default_rng(0).normal(size=size)
            tangent = self.process.tangent(direction, varies)
            line = Direction.of(process, tangent)
            if line.matters and not line.at(STEP).is_valid():
                return Slopes.zeros(size, Status.invalid_input)
        model = dataclasses.replace(self.stepper, key=key), self.shape.tree
        rate = self._direct_rate(*model) if self.rate.scale < 1 else self.rate

        def score(sizes: Sizes) -> Score:
            return Score.of(sizes, *model, varies)

        return checked_slopes(score, self.process, rate, allowed, self.budget)

    @property
    def _rate_budget(self) -> Budget:
        return self.budget.but(rtol=self.rate.sizes.rtol)

    def _direct_rate(self, stepper: Stepper, shape: AbstractShape) -> Rate:
        return find_rate(stepper, shape, self._rate_budget, Overrides(is_direct=True))

    def _in_shape(self, allowed: Allowed, key: PRNGKeyArray) -> Slopes:
        stepper = dataclasses.replace(self.stepper, key=key)
        if self.rate.scale < 1:
            return self._in_large_shape(stepper, allowed)
        return self._pathwise(stepper, self.shape, allowed, self.rate)

    def _pathwise(
        self, stepper: Stepper, shape: Parameters, allowed: Allowed, rate: Any = None
    ) -> Slopes:
        rate = rate or self._direct_rate(stepper, shape.tree)
        if has_failed(rate.status):
            return Slopes.zeros(shape.size, rate.status)
        first, found = rate.sizes.unextrapolated(), Slopes.zeros(shape.size)
        kinds = leaf_groups(shape.tree, shape.varies, first, self.budget.rtol / 8)

        def pathwise(group: LeafGroup, sizes: Sizes) -> Pathwise:
            bias = group.bias and group.bias * sizes.step_factor / first.step_factor
            return Pathwise.of(sizes, stepper, shape.tree, group._replace(bias=bias))

        def left(found: Slopes, share: float, own: Slopes) -> Entries:
            whole = allowed(found.plus(own))
            return np.sqrt(np.maximum(share * whole**2 - found.error**2, whole**2 / 16))

        for i, group in enumerate(kinds, 1):
            share = functools.partial(left, found, 1 if i == len(kinds) else 0.8)
            sampler_for = functools.partial(pathwise, group)
            found = found.plus(checked_slopes(sampler_for, shape, rate, share, self.budget))
        return found

    def _in_large_shape(self, stepper: Stepper, allowed: Allowed) -> Slopes:
        """Return the interpolation of the slopes, since it is linear in the rates."""
        interpolation = Interpolation(float(self.rate.scale), self.shape.tree.dim)
        weights = interpolation.terms(1.0, 1.0, 1.0)
        limit = self._of_limit(stepper, lambda own: 0.5 * allowed(own) / abs(weights[0]))
        if has_failed(limit.status):
            return limit
        each, keys = [limit], (Stream.SMALLER_COPY, Stream.LARGER_COPY)
        for scale, weight, stream in zip(
            interpolation.scales, weights[1:], keys, strict=True
        ):

            def share(own: Slopes, weight: float = weight) -> Entries:
                scaled = limit._replace(parameter_scale=own.parameter_scale)
                return 0.5 * allowed(scaled) / abs(weight)

            copy = self.shape.through(lambda shape, scale=scale: shape.scaled(scale))
            each.append(self._pathwise(stepper.independent(stream), copy, share))
        values, errors, biases, *_ = zip(*each, strict=True)
        allowance, total = interpolation.allowance(*values), limit.plus(*each[1:])
        value, scale = sum(interpolation.terms(*values)), each[-1].parameter_scale
        error = np.hypot(allowance, interpolation.in_quadrature(*errors))
        bias = np.hypot(allowance, interpolation.in_quadrature(*biases))
        return total._replace(value=value, error=error, bias=bias, parameter_scale=scale)

    def _of_limit(self, stepper: Stepper, allowed: Allowed) -> Slopes:
        diffusivity = limit_diffusivity(stepper.process, self._rate_budget.rtol)
        if has_failed(diffusivity.status):
            return Slopes.zeros(self.shape.size, diffusivity.status)
        if not has_closed_form(self.shape.tree):
            key = subkey(stepper.key, Stream.LIMIT)
            still = Stepper.of(homogenized(diffusivity), None, key)
            return self._pathwise(still, self.shape, allowed)

        def limit(leaves: PyTree) -> jax.Array:
            shape = eqx.combine(leaves, self.shape.tree)
            return capacity(shape, covariance=diffusivity.value).value

        value = self.shape.pull_back(jax.grad(limit)(eqx.filter(*self.shape[:2])))
        error = abs(value) * diffusivity.settings["rtol"]
        return Slopes(value, error, error, 0 * value)


def _step_ratio(old: Stepper, new: Stepper, shape: AbstractShape) -> float:
    """Return the factor that keeps a given step from being more biased at a node."""
    before, after = (step_for(x, shape, RTOL, None, 1.0, False).needed for x in (old, new))
    return min(float(after / before), 1)


def checked_slopes(
    sampler_for: Callable[[Sizes], Pathwise | Score],
    parameters: Parameters,
    rate: Rate,
    allowed: Allowed,
    budget: Budget,
) -> Slopes:
    """Return slopes, from the step and the horizon that passed their checks for `rate`."""
    if has_failed(rate.status):
        return Slopes.zeros(parameters.size, rate.status)
    run = estimate(_Groups(sampler_for, parameters, rate, allowed, budget.rtol), budget)
    value, error, bias, status, _ = run.outcome()
    paths = int(run.paths * run.kernel.group)
    return Slopes(value, error, bias, run.result.details, status, paths)


class _Groups(AbstractProblem):
    """Gradients in a user's numbers. A result's details are each number's scale."""

    sampler_for: Callable[[Sizes], Pathwise | Score]
    parameters: Parameters
    rate: Rate
    allowed: Allowed
    rtol: float

    keeps_rows: ClassVar[bool] = True

    @property
    def refines(self) -> Factors:
        return Factors(*[self.rate.sizes.dt is None] * 2)

    def discretise(self, factors: Factors) -> Trial:
        sizes = self.rate.sizes.unextrapolated().refined(factors)
        estimator = (sampler := self.sampler_for(sizes)).estimator
        coarse = estimator.coarsened(sizes.bias)
        # Each falls as a power of the horizon, as they would for a tighter rtol.
        uneven = _UNEVEN * (sizes.rtol / RTOL) ** (1 / 3) * factors.horizon ** (-1 / 2)
        measured = _POWER * self.rate.bias / self.rate.value * factors.horizon ** (-3 / 2)
        uncertainty = np.hypot(measured, uneven if estimator.rule.flow.energy > 0 else 0)
        kernels = sampler.kernel(estimator.simulation), sampler.kernel(coarse)
        details = sampler, (estimator.window, estimator.window_for(coarse)), uncertainty
        return Trial(kernels, sampler.cost, sampler.status, details, _GROUPS)

    def result(self, trial: Trial, *tallies: Counts) -> Checked:
        (sampler, windows, uncertainty), gamma = trial.details, float(self.rate.value)
        each = [sampler.gradients(*x) for x in zip(tallies, windows, strict=True)]
        means = [_mean_and_noise(self.parameters.pull_back_rows(x.leaves)) for x in each]
        (value, noise), groups = means[0], len(tallies[0].sites)
        scale = noise / max(_mean_and_noise(each[0].reference)[1], 1e-300)
        bias_scale = np.hypot(value, gamma * scale)
        fine, other = (Mean(*x, bias_scale, bias_scale, groups) for x in means)
        check = StepCheck.of(sampler.estimator.rule, sampler.estimator.dt)
        result = check.extrapolate(fine, other, self.rtol)
        horizon = uncertainty * np.hypot(value, gamma * scale / _POWER)
        result = result._replace(bias=np.hypot(result.bias, horizon), of_horizon=horizon)
        found = Slopes(result.value, result.error, result.bias, scale)
        return result._replace(tolerance=self.allowed(found), details=scale)


def _mean_and_noise(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean, and the noise of Student's t, since the rows may be few."""
    value, error = mean_and_error(rows)
    return value, error * np.sqrt((len(rows) - 1) / max(len(rows) - 3, 1))
