"""The first guess at a horizon at which the finite-time correction holds."""

import math
from typing import Any

from jaxtyping import Array, Float

from .._capacity.ellipsoid import unit_ball_capacity
from .._core.transforms import namespace, on_host
from .._core.types import Scalar
from .._sausage.lattice import Lattice
from .._sde.step_size import StepRule
from .._sde.whitening import white_square
from .finite_time import tile_over_spread

WINDOW = 8  # γ is read from the growth between horizon / WINDOW and the horizon.

# The correction errs by these multiples of itself, times the cell's mixing time or the
# shape's crossing time over the horizon. They are the largest that were measured.
_MIXING, _CROSSING = 0.8, 0.08
# Before the cell mixes, it errs by less than this share of the correction in still fluid.
_UNMIXED = 0.3


def required_horizon(
    rule: StepRule,
    lattice: Lattice,
    noise: Float[Array, "d d"],
    diffusivity: Float[Array, "d d"],
    bias: Any,
) -> tuple[Scalar, Scalar]:
    """Return the horizon within `bias`, and a high guess at the sites hit per time."""
    widths, spacing, noise, diffusivity = on_host(
        (lattice.half_widths, lattice.spacing, noise, diffusivity)
    )
    xp, dim, scale = namespace(rule, widths, noise, diffusivity), len(noise), noise.trace()
    # Other shapes reach into their box's corners, where the correction holds less well.
    radii = widths * (1 + 0.7 * rule.shape.asphericity)
    inverses = [xp.linalg.inv(a / scale) for a in (diffusivity, noise)]
    crossing, molecular = ((x.diagonal() * radii**2).mean() / scale for x in inverses)
    # For a ball, the correction at time t is (crossing / t)^(d/2 − 1) times this.
    # Its mean over the window grows with d, as the window's start comes to dominate.
    weight = 2 ** (1 - dim / 2) / math.gamma(dim / 2) * WINDOW ** ((dim - 3) / 2) / bias

    def horizon(memory: Scalar) -> Scalar:
        return crossing * (weight * memory / crossing) ** (2 / dim)

    # A flow too weak to raise ā leaves the correction as right as it is in still fluid.
    gain = (inverses[1] * (diffusivity / scale)).sum() - dim
    mixing = (2 / rule.flow.square_wavenumber + rule.flow.memory) * xp.clip(gain, 0, 1)
    mixed = horizon(_MIXING * mixing + _CROSSING * crossing)
    # The flow raises the capacity by at most the volume that the shape's front sweeps.
    drifts = [white_square(rule.flow.relative, a) for a in (diffusivity, noise)]
    sherwood = 1 + xp.sqrt((rule.flow.energy + drifts[1]) * molecular) / 2
    unmixed = molecular * (weight * _UNMIXED * sherwood) ** (2 / (dim - 2))
    needed = xp.minimum(mixed, xp.maximum(unmixed, horizon(_CROSSING * crossing)))
    # The capacity of the ellipsoid that each covariance crosses in its time, per tile.
    limit, still = (
        unit_ball_capacity(dim) / tile_over_spread(spacing, a, time) / time
        for a, time in ((diffusivity, crossing), (noise, molecular))
    )
    if rule.flow.relative is not None:
        # A relative velocity carries a path off for good, once its cell has let it go.
        rate = xp.maximum(drifts[0], 1 / needed)
        leaving = -xp.log(bias) * (2 / rate + mixing) + 4 * xp.sqrt(crossing / rate)
        needed = xp.minimum(needed, WINDOW * leaving)
        limit *= 1 + xp.sqrt(drifts[0] * crossing) / 2
    return needed, rule.capacity_share * xp.minimum(limit, sherwood * still)
