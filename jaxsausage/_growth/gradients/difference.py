"""Slopes of log γ along families of processes, from its values at four nodes.

For one direction a difference has far less spread than the score, and the only one that
does not grow with the horizon. Chaos parts paths whatever their noise, so each node of the
stencil has paths of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.control import select, stacked_map, switch, when
from ..._core.estimate import real
from ..._core.monte_carlo import RTOL, Budget
from ..._core.random import subkey
from ..._core.status import worst
from ..._core.transforms import has_tracers, namespace
from ..._core.types import ScalarLike
from ..._sde.diffusion import Diffusion
from ..._sde.discretisation import as_array, step_for
from ..._sde.estimate import estimate
from ..._sde.stepper import Stepper
from ..._shapes.base import AbstractShape
from ..plan import Overrides
from ..problem import Rate, RateProblem
from .families import STEP, Family
from .parameters import Slopes, Term, Tolerance

_OFFSETS = -1, 1, -2, 2
_CONVERGING = 0.03  # At this share of the slope, a correction may be wholly wrong.
_ROUGHEST = 0.05  # This is the rtol of a node. A rougher one would cost no less.
_TRUNCATION = 0.5  # This is its share of the tolerance, beyond which the step is halved.
_OWN_SHARE = 0.35  # This share of the tolerance is for γ's own error.
_USUAL_SLOPE = 0.35
_LEAST_SLOPE = 0.1  # The cubic term is judged beside a slope of at least this.
_UNSEEN = 0.005  # This share of it is for the quintic term, which no node can tell.


class Stencil(NamedTuple):
    """The cubic through four `nodes`, of which the two inner nodes come first."""

    nodes: Any
    step: Any

    @classmethod
    def of(cls, step: ScalarLike, least: ScalarLike = -np.inf) -> Self:
        """Return a central stencil, shifted up if a node would fall below `least`."""
        shift = namespace(least).maximum(least + 2 * step, 0)
        return cls(step * as_array(_OFFSETS) + shift, step)

    def _others(self) -> list[list[Any]]:
        return [[x for j, x in enumerate(self.nodes) if j != i] for i in range(4)]

    @property
    def _cubic(self) -> Any:
        """Return the weights that give the cubic's leading coefficient."""
        pairs = zip(self.nodes, self._others(), strict=True)
        gaps = [(x - a) * (x - b) * (x - c) for x, (a, b, c) in pairs]
        return 1 / namespace(self.nodes).stack(gaps)

    @property
    def weights(self) -> Any:
        products = [a * b + b * c + c * a for a, b, c in self._others()]
        return namespace(self.nodes).stack(products) * self._cubic

    def truncation(self, values: Any, errors: Any, scale: Any) -> tuple[Any, Any]:
        """Return an allowance for the higher terms, and the part of it that is not noise.

        The cubic term is measured, and each further term is taken to be nearly as large. If
        the cubic term is not small beside the slope's `scale`, the series may not converge.
        """
        xp, weights = namespace(self, values), self._cubic * self.step**2
        measured, noise = abs((weights * values).sum()), xp.linalg.norm(weights * errors)
        signal, nodes = xp.maximum(measured - 2 * noise, 0), self.nodes / self.step
        fourth = abs(sum(a * b * c for a, b, c in self._others())) / self.step**3 / 4
        share = xp.hypot(fourth + abs(nodes.prod()) / 20, signal / (_CONVERGING * scale))
        return share * measured, share * signal


def differences(
    families: Sequence[Family],
    stepper: Stepper,
    shape: AbstractShape,
    rate: Rate,
    budget: Budget,
) -> Term:
    """Return a term with a part for each family. Their processes must be of one kind."""
    xp, traced = namespace(rate), has_tracers(rate)
    columns = [xp.stack(x) for x in zip(*(x[1:] for x in families), strict=True)]

    def run(i: Any, tolerance: Tolerance, notes: Any, key: PRNGKeyArray) -> tuple:
        speed, scale, exact, least, longest, roughness = (x[i] for x in columns)
        gamma, is_first = real(rate.value), notes[0] == 0
        step, slope, error, irreducible = select(
            is_first, (longest, _USUAL_SLOPE, 0.0, 0.0), tuple(notes)
        )

        def room(slope: Any, per_unit: Any) -> Any:
            """Return the error allowed in what moves the entries so much `per_unit`."""
            allowed = tolerance(gamma * (exact + speed * slope), scale)
            return xp.where(per_unit != 0, allowed / abs(gamma * per_unit), np.inf).min()

        # The slope may be anywhere within its error, and the most demanding place counts.
        target = xp.stack([room(slope + error * x / 2, speed) for x in range(-2, 3)]).min()
        target *= (1 - _OWN_SHARE**2) ** 0.5
        halves = irreducible > _TRUNCATION * target
        # A halved step takes a rough look first, since it may be too long as well.
        rough = xp.maximum(0.85 * target, irreducible / 8)
        left = 0.95 * xp.sqrt(xp.maximum(target**2 - irreducible**2, 0))
        step, target = select(halves, (step / 2, rough), (step, left))
        stencil, target = Stencil.of(step, least), target * tolerance.aim(roughness)

        # Paths in proportion to the weights cost the least.
        sizes = xp.maximum(abs(stencil.weights), abs(stencil.weights).max() / 8)
        rtols = xp.minimum(target / xp.sqrt(sizes * sizes.sum()), _ROUGHEST)
        runs = [(*x, speed.any()) for x in zip(stencil.nodes, rtols, strict=True)]
        # γ's own error is small beside the slopes, unless they cancel against others.
        own = room(slope, exact + speed * slope) * xp.where(speed.any(), _OWN_SHARE, 1)
        runs.append((0.0, 0.9 * own, ~is_first & (rate.error > own * gamma)))

        def at_node(numbers: tuple) -> tuple:
            (t, rtol, is_wanted), key = numbers

            def found() -> tuple:
                process = switch(i, [lambda x=x: x.at(t) for x in families])
                near = _rate_near(rate, stepper, process, shape, key, rtol, budget)
                return *near[:4], near.sizes.paths

            return when(is_wanted, found, (*rate[:4], 0.0))

        keyed = [(x, subkey(key, n)) for n, x in enumerate(runs)]
        values, errors, biases, statuses, paths = stacked_map(at_node, keyed, traced)
        logs, weights = xp.log(values[:4] / values[4]), stencil.weights
        errors, biases, slope = errors / values, biases / values, (weights * logs).sum()
        size = xp.maximum(abs(slope), _LEAST_SLOPE)
        unseen = _UNSEEN * size * (step / STEP) ** 4
        seen = stencil.truncation(logs, errors[:4], size)
        truncation, irreducible = (xp.hypot(x, unseen) for x in seen)
        error, bias = (
            xp.hypot(xp.linalg.norm(weights * x[:4]), truncation) for x in (errors, biases)
        )
        value = values[4] * (exact + speed * slope)
        pairs = (error, errors[4]), (bias, biases[4])
        spreads = (xp.hypot(values[4] * speed * x, value * y) for x, y in pairs)
        status = worst(*(jax.tree.map(lambda x, n=n: x[n], statuses) for n in range(5)))
        slopes = Slopes(value, *spreads, scale, paths.sum(), status)  # pyright: ignore
        return slopes, xp.stack([step, slope, error, irreducible])

    return Term((columns[0] != 0) | (columns[2] != 0), run)


def _rate_near(
    rate: Rate,
    centre: Stepper,
    process: Diffusion,
    shape: AbstractShape,
    key: PRNGKeyArray,
    rtol: Any,
    budget: Budget,
) -> Rate:
    """Return γ at a node. Its run begins with the sizes that passed at the `centre`."""
    sizes, stepper, dt = rate.sizes, Stepper(process, centre.solver, key), None
    if sizes.dt is not None:  # A given step must not be more biased here.
        old, new = (step_for(x, shape, RTOL, None, 1.0, False) for x in (centre, stepper))
        dt = real(sizes.dt * namespace(new).minimum(new.needed / old.needed, 1))
    horizon = real(sizes.dt * sizes.steps) if sizes.fixed_horizon else None
    overrides = Overrides(dt, horizon, None, sizes.for_neighbours())
    problem = RateProblem.of(stepper, shape, budget, overrides, real(rtol))
    return problem.rate(estimate(problem, budget))
