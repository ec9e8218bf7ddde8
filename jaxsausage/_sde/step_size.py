"""The first guess at a step: the relative bias that each kind of error should cause.

Each constant is a little above the largest that was measured, against exact rates and
shorter steps. They are no guarantee, so every run checks them: see `extrapolation.py`.
"""

from typing import Any, NamedTuple, Self

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.transforms import namespace
from .._core.types import Point, Scalar, ScalarLike
from .._shapes.base import AbstractShape
from .diffusion import Diffusion
from .solvers import Heun, Splitting
from .whitening import (
    WhiteFlow,
    WhiteShape,
    is_round,
    white_extent,
    white_flow,
    white_shape,
    white_square,
)

MAX_DEPTH = 30  # The pieces of a step are numbered in 32 bits.
MAX_BIAS = 0.1  # A step whose predicted bias is above this is refused as too long.

# With u = |v| dt / size, s = |∇v| dt, and ℓ = √dt / size where the noise is I:
_CHORD = 0.18  # u²: a straight step cuts a curved surface.
_STRAIN = 0.03  # s²: the solver's own error.
_BLUR = 1 / 12  # (κk² dt)²: the noise carries a step across the flow's features.
_PASSING = 1 / 12  # (ω dt)²: a drift or an oscillation changes the flow at the rate ω.
_SPIRAL = 0.025  # s³ Pe: a solver that does not preserve volume.
_CURVED = 0.02  # |d − 1||d − 3| ℓ³: a ball is flat on average only if d = 3.
_THROUGH = 0.1  # ℓ⁸: a step passes through a ball's centre.
_EDGE = 0.12  # max(ℓ, u) at a knife edge, and its power 4/3 at a blunt one.
_RIM = 0.005  # (ℓ / a rim's width)^(4/3), for a derivative in a plate's thickness.

_LONGEST = 0.4  # Up to this ℓ a longer step pays. Beyond, the wider lattice costs as much.
_LADDER = 2 ** (np.arange(-48 * 32, 4 * 32) / 32)
_DOUBLINGS = np.arange(1, 7, dtype=np.int32)


class StepRule(NamedTuple):
    """A problem's scales."""

    flow: WhiteFlow
    # The factors on the solver's errors of order 1, 2 and 3.
    solver: tuple[ScalarLike, ScalarLike, ScalarLike]
    shape: WhiteShape
    curved: ScalarLike
    # A ball as large as the shape, if steps near the shape are halved.
    overall: WhiteShape | None = None
    depth: Any = np.int32(0)  # How many times they are.
    rim: ScalarLike = 1.0  # The width of the shape's narrowest known rim, over its size.
    # Whether the biases are those of a derivative in the thickness.
    in_thickness: Any = False
    # As the shape gives it. It bears on a run's cost alone.
    capacity_share: ScalarLike = 1.0

    @classmethod
    def of(
        cls, process: Diffusion, shape: AbstractShape | None, solver: diffrax.AbstractSolver
    ) -> Self:
        """Return the rule for the rate of hits on `shape`, or else for ā."""
        flow, high_order = white_flow(process), _is_second_order(solver)
        # The flow turns over in 1/strain, and the noise crosses an eddy in Pe times that.
        peclet = flow.energy / jnp.where(flow.strain > 0, flow.strain, 1)
        first = 0.0 if high_order else 0.25 * peclet + 0.1
        second = _STRAIN + _BLUR / jnp.maximum(2 * peclet, 1) ** 2
        if not process.is_steady:
            passing = flow.passing / jnp.where(flow.strain > 0, flow.strain, 1)
            second += _PASSING * passing**2
            first += 0.0 if high_order else passing / 2
        spirals = high_order and not isinstance(solver, Splitting)
        third = _SPIRAL * peclet if spirals else 0.0
        if shape is None:  # ā is the more sensitive.
            nothing = WhiteShape(*jnp.array([jnp.inf, 1, 0, 0]))
            return cls(flow, (2.5 * first, 2.5 * second, 25 * third), nothing, 0.0)
        curved = _CURVED * abs((process.dim - 1) * (process.dim - 3))
        rule = cls(flow, (first, second, third), white_shape(process, shape), curved)
        if is_round(process, shape):
            return rule
        size = white_extent(process, shape)
        energy = flow.energy + white_square(flow.relative, process.noise_covariance)
        ball = WhiteShape(size, jnp.ones(()), jnp.zeros(()), jnp.sqrt(energy) / size)
        rims, thickness = shape.rims()[1] / shape.feature_size(), rule.shape.thickness
        rim = jnp.where(rims > 0, rims, 1).min()
        rim = jnp.where(thickness > 0, jnp.minimum(rim, thickness), rim)
        return rule._replace(overall=ball, rim=rim, capacity_share=shape.capacity_share())

    def biases(self, dt: Float[ArrayLike, "*n"]) -> Float[Any, "*n orders"]:
        """Return the bias of each order in `dt`. The last is that of edges."""
        xp, (size, thickness, asphericity, speed) = namespace(self, dt), self.shape
        turn, finest = self.flow.strain * dt, self.finest_piece(dt)
        drift, length = speed * finest, xp.sqrt(finest) / size
        first, second, third = (x * turn ** (n + 1) for n, x in enumerate(self.solver))
        stride = xp.maximum(length, drift)
        blunted = xp.cbrt(stride / xp.maximum(xp.maximum(24 * thickness, stride), 1e-30))
        ball = self.curved * length**3, _THROUGH * length**8
        edge = _EDGE * asphericity * stride * blunted
        if self.in_thickness is not False:
            edge = xp.where(self.in_thickness, _RIM * (length / self.rim) ** (4 / 3), edge)
        return xp.stack([first, second + _CHORD * drift**2, third, *ball, edge], -1)

    def finest_piece(self, dt: Any) -> Any:
        return dt if self.overall is None else namespace(self, dt).ldexp(dt, -self.depth)

    def longest(self, bias: float, at_edges: float) -> tuple[Scalar, Scalar]:
        """Return the longest step within these biases, and that within `MAX_BIAS`."""
        if self.overall is None:
            return self._longest(bias, at_edges)
        whole = self._replace(shape=self.overall)._longest(bias, at_edges)
        pairs = zip(whole, self._finest(bias, at_edges), strict=True)
        return tuple(namespace(self).minimum(x, y * 2.0**MAX_DEPTH) for x, y in pairs)  # pyright: ignore

    def halving(self, dt: ScalarLike, bias: float, at_edges: float) -> Self:
        """Return a rule whose depth puts the finest pieces of `dt` within these biases."""
        if self.overall is None:
            return self
        xp, ratio = namespace(self, dt), dt / self._finest(bias, at_edges)[0]
        return self._replace(depth=xp.clip(xp.frexp(0.999 * ratio)[1], 0, MAX_DEPTH))

    def for_thickness(self, dt: ScalarLike, bias: Any) -> Self:
        """Return a rule whose depth puts a derivative in thickness within this bias."""
        xp, length = namespace(self, dt), rim_share(bias) * self.rim * self.shape.size
        has_rim = xp.less(self.rim, 1)
        depth = xp.clip(xp.frexp(dt / length**2)[1], self.depth, MAX_DEPTH)
        return self._replace(
            depth=xp.where(has_rim, depth, self.depth), in_thickness=has_rim
        )

    def _finest(self, bias: float, at_edges: float) -> tuple[Scalar, Scalar]:
        return self._replace(solver=(0.0, 0.0, 0.0))._longest(bias, at_edges)

    def _longest(self, bias: float, at_edges: float) -> tuple[Scalar, Scalar]:
        xp, (size, _, _, speed) = namespace(self), self.shape
        rate = xp.maximum(xp.maximum(self.flow.strain, speed), size**-2)
        # Rungs of a fixed ladder. Chaos would blow up a last digit that differed under jit.
        dt = xp.ldexp(xp.asarray(_LADDER, rate.dtype), -xp.frexp(rate)[1])
        biases = self._replace(overall=None).biases(dt)
        excess = ((biases[:, :-1] / bias) ** 2).sum(1) + (biases[:, -1] / at_edges) ** 2
        within = (excess <= 1) & (dt <= (_LONGEST * size) ** 2), biases.max(1) <= MAX_BIAS
        longest, refused = (dt.max(where=x, initial=0) for x in within)
        return xp.where(rate == 0, np.inf, longest), xp.where(rate == 0, np.inf, refused)

    def coarsening(self, dt: ScalarLike) -> tuple[Any, Self]:
        """Return how many times longer the step that checks `dt` is, and its rule.

        It has about 16 times the bias. Beyond a factor of 4, halvings are left out first.
        """
        xp = namespace(self, dt)

        def coarser(doublings: Any) -> tuple[Any, Self]:
            fewer = xp.clip(doublings - 2, 0, self.depth)
            ratio = xp.ldexp(xp.ones((), jnp.result_type(float)), doublings - fewer)
            return ratio, self._replace(depth=self.depth - fewer)

        ratios, rules = coarser(_DOUBLINGS)
        own, each = self.biases(dt).sum(), rules.biases(dt * ratios).sum(1)
        suitable = ((each <= 24 * own) | (_DOUBLINGS <= 2)) & (each <= MAX_BIAS)
        return coarser(xp.where(suitable, _DOUBLINGS, 1).max())


def rim_share(bias: Any) -> Any:
    """Return the finest piece's spread over a rim's width, for this bias."""
    return (bias / _RIM) ** (3 / 4)


def step_reach(process: Diffusion, dt: Scalar, deviations: ScalarLike = 3.5) -> Point:
    """Return how far a step goes along each axis, for noise within so many `deviations`."""
    spread = jnp.sqrt(jnp.diag(process.noise_covariance) * dt)
    speed, u = process.flow.scales().max_speed, process.relative_velocity
    return spread * deviations + (speed if u is None else speed + abs(u)) * dt


def _is_second_order(solver: diffrax.AbstractSolver) -> bool:
    """Return whether `solver` is known to have weak order 2 for additive noise."""
    if isinstance(solver, diffrax.AbstractSRK):
        return (solver.order(None) or 1) >= 2  # pyright: ignore
    return isinstance(solver, Splitting | Heun | diffrax.Heun)
