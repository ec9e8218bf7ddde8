"""The finite-time correction, after Spitzer, and the horizon at which it holds.

A path at time t has had only t in which to come back to its own sausage, so

    dE|S_t|/dt ≈ γ + E[c²] ∫_t^∞ (2πs)^(−d/2) ds / √det ā.

The integral is the time that the homogenized path will still spend near its start. c is an
obstacle's capacity, which depends on its place in the cell, and γ = E[c].

With a relative velocity u the path is carried off, and the integrand gains the factor
exp(−λs), with λ = u·ā⁻¹u/2. In three dimensions c is then the capacity without that
carrying off, which raises γ to c + c² √(2λ)/(2π √det ā).

Lengths enter only as ratios, so that no choice of units overflows float32.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._capacity.ellipsoid import unit_ball_capacity
from .._core.transforms import namespace, on_host
from .._core.types import Matrix, Point, Scalar, ScalarLike
from .._sausage.lattice import Lattice
from .._sde.step_size import StepRule
from .._sde.whitening import white_square

_NODES = 64

WINDOW = 8  # γ is read from the growth between horizon / WINDOW and the horizon.

# The correction errs by these multiples of itself, times the cell's mixing time or the
# shape's crossing time over the horizon. They are the largest that were measured.
_MIXING, _CROSSING = 0.8, 0.08
# Before the cell mixes, it errs by less than this share of the correction in still fluid.
_UNMIXED = 0.3


def tile_over_spread(sides: Point, diffusivity: Matrix, time: ScalarLike) -> Scalar:
    """Return a box's volume over √det(ā t)."""
    xp, scale = namespace(sides, diffusivity, time), diffusivity.trace()
    lengths = sides / (xp.sqrt(scale) * xp.sqrt(time))
    return xp.exp(xp.log(lengths).sum() - xp.linalg.slogdet(diffusivity / scale)[1] / 2)


def limiting_rate(
    hits: Scalar,
    spacing: Point,
    diffusivity: Float[Array, "d d"],
    times: tuple[Scalar, Scalar],
    variation: ScalarLike,
    decay: ScalarLike | None = None,
) -> tuple[Scalar, Scalar]:
    """Return γ over the mean number of sites first hit between two `times`, and a slope s.

    With it, d log γ = (1 − s) d log hits + (s/2) d log det ā. `decay` is λ.
    """
    xp = namespace(hits, spacing, diffusivity, times)
    half, (t0, t1) = len(spacing) / 2, times
    early, power = t0 / t1, 2 - half
    tail = tile_over_spread(spacing, diffusivity, math.tau * t1) / (half - 1)
    weight = -xp.log(early) if power == 0 else (1 - early**power) / power
    excess = hits * tail * weight / (1 - early) ** 2
    if decay is not None:
        remaining = excess * _damping(early, decay * t1, half)
        carried = hits * tail * xp.sqrt(math.pi * decay * t1) / (1 - early)
        excess = remaining + (carried if half == 1.5 else 0)
    # The rate c + c² ∫ varies more than c does, by the factor 2 root / (1 + root).
    root = xp.sqrt(1 + 4 * excess)
    uneven = 1 + variation * ((1 + root) / (2 * root)) ** 2
    root = xp.sqrt(1 + 4 * excess * uneven)
    per_hit = spacing[0] / (t1 - t0) * spacing[1:].prod()
    if decay is None:
        return 2 * per_hit / (1 + root), (root - 1) / (2 * root)
    share = (2 / (1 + root)) ** 2 * remaining * uneven  # pyright: ignore
    return per_hit * (1 - share), share / (root * (1 - share))


def _damping(early: Scalar, decay: Any, half: float) -> Scalar:
    """Return the mean of ∫ s^(−d/2) exp(−λs) ds in a window up to 1, over that at λ = 0."""
    xp, dtype = namespace(early, decay), early.dtype
    y, weights = (x.astype(dtype) / 2 for x in np.polynomial.legendre.leggauss(_NODES))
    within, beyond = early ** (y + 0.5), (y + 0.5) ** -2
    # A return at s counts for each earlier time in the window.
    in_window = -xp.log(early) * (within - early) * within ** (1 - half)
    terms = in_window, 2 * (1 - early) * beyond ** (1.5 - half)
    pairs = zip(terms, (within, beyond), strict=True)
    damped = sum((weights * term * xp.exp(-decay * s)).sum() for term, s in pairs)
    return damped / (weights * (terms[0] + terms[1])).sum()


def required_horizon(
    rule: StepRule,
    lattice: Lattice,
    noise: Float[Array, "d d"],
    diffusivity: Float[Array, "d d"],
    bias: Any,
) -> tuple[Scalar, Scalar]:
    """Return the horizon within `bias`, and a high guess at the sites hit per time."""
    widths, spacing = on_host((lattice.half_widths, lattice.spacing))
    noise, diffusivity = on_host((noise, diffusivity))
    xp, dim, scale = namespace(rule, widths, noise, diffusivity), len(noise), noise.trace()
    if lattice.shape.turns_randomly:  # These give the mean crossing time over all turns.
        widths = xp.full_like(
            widths, widths.max() * ((widths / widths.max()) ** 2).mean() ** 0.5
        )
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
    unit = unit_ball_capacity(dim)
    limit = unit / tile_over_spread(spacing, diffusivity, crossing) / crossing
    still = unit / tile_over_spread(spacing, noise, molecular) / molecular
    if rule.flow.relative is not None:
        # A relative velocity carries a path off for good, once its cell has let it go.
        rate = xp.maximum(drifts[0], 1 / needed)
        leaving = -xp.log(bias) * (2 / rate + mixing) + 4 * xp.sqrt(crossing / rate)
        needed = xp.minimum(needed, WINDOW * leaving)
        limit *= 1 + xp.sqrt(drifts[0] * crossing) / 2
    return needed, rule.capacity_share * xp.minimum(limit, sherwood * still)
