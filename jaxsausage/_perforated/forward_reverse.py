"""u(t, x) for localised data, from paths that meet half way.

Let p be the density of surviving paths from x at time t/2, and q that of paths which
start from f and run in the reversed flow. Then u = ∫ p q, since the flow preserves volume
(Milstein, Schoenmakers and Spokoiny, 2004). Both are counted in small boxes, so that every
pair of paths has its chance to meet, where a single path would have to end on the source.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._core.monte_carlo import FAINT, AbstractKernel
from .._core.positions import Points, in_float64
from .._core.random import Stream
from .._core.transforms import has_tracers, namespace, on_host
from .._sde.extrapolation import Mean
from .._sde.integrate import Simulation
from .._sde.stepper import Stepper
from .sources import Draws, Source
from .survival import Weighted


class ForwardReverse(AbstractKernel):
    """For each of the `forward` paths, one more from the `source`, in the reversed flow."""

    forward: Simulation
    source: Source | None
    reverse: Simulation | None = None

    def __call__(self, index: UInt32[Array, " paths"]) -> tuple[Weighted, Weighted]:
        assert self.reverse is not None
        return self.forward(index), self.reverse(index)

    def width(self, rows: float) -> int:
        return self.forward.width(rows)

    @property
    def length(self) -> Any:
        return self.forward.length

    def covering(self, rows: int) -> "ForwardReverse":
        # f may be under differentiation, and so must stay out of the workers' threads.
        assert self.source is not None
        stepper, (start, rest, error) = self._stepper, self.source.origin
        moves = self.starts(rows).points * on_host(self.source.unit)
        flow = stepper.process.flow
        process = eqx.tree_at(lambda p: p.flow.amplitude, stepper.process, -flow.amplitude)
        starts = Points(start + 0 * moves, rest + moves, error)
        stepper = dataclasses.replace(stepper, process=process, starts=starts)
        reverse = dataclasses.replace(self.forward, stepper=stepper)
        return ForwardReverse(self.forward, None, reverse)

    @property
    def _stepper(self) -> Stepper:
        return self.forward.stepper.independent(Stream.REVERSE_PATHS)

    def starts(self, rows: int) -> Draws:
        assert self.source is not None
        return self.source.sample(self._stepper.key, rows)


def meeting_mean(
    kernel: ForwardReverse, halves: tuple, points: Float[Array, "n d"]
) -> Mean:
    """Return u at each time and point. The `points` are from the first of them."""
    source, starts = kernel.source, kernel.starts(len(halves[0].weight))
    assert source is not None
    masses = starts.weights * on_host(source.at(starts.points))  # f's derivative is here.
    reach, paths = float(source.unit), len(masses) // len(points)
    own = np.tile(in_float64(points) / reach, (paths, 1))
    begins = np.concatenate([own, starts.points])
    weights, moves = (in_float64(np.concatenate(x)) for x in zip(*halves, strict=True))
    each = zip(weights.T, moves[:, :, 0].swapaxes(0, 1) / reach, strict=True)
    columns = [_at_one_time(begins, *x, masses, len(points)) for x in each]
    xp, dtype = namespace(masses), masses.dtype
    parts = (xp.stack(x).astype(dtype) for x in zip(*columns, strict=True))
    return Mean(*parts, paths=paths)


def _at_one_time(
    begins: np.ndarray, weights: np.ndarray, moves: np.ndarray, masses: Any, points: int
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """Return a column of a `Mean`, from the forward paths and then the reverse ones."""
    dim, shares = moves.shape[1], weights + 1e-9
    root = np.linalg.cholesky(np.cov(moves.T, aweights=shares).reshape(dim, dim))
    ends = np.linalg.solve(root, (begins + moves).T).T
    # At this side, chance among the pairs adds about as much noise as the paths have.
    side = math.sqrt(math.tau) * (2 + shares.sum() / math.sqrt(points)) ** (-1 / dim)
    forward, reverse = weights.reshape(2, -1)
    charges = (reverse / np.linalg.det(root)).astype(masses.dtype) * masses
    value, noise, size = _overlap(ends, side, forward, charges, points)
    change = abs(in_float64(value - _overlap(ends, 2 * side, forward, charges, points)[0]))
    alive = max(forward.mean() * reverse.mean(), 1e-30)
    scale = size.max(keepdims=True) * max(1, FAINT / alive)
    # The boxes' bias goes as their side or its square, but only once `change` is small.
    bias = change / 2 * np.hypot(1, 10 * change / max(*scale, *change, 1e-300))
    return value, np.hypot(noise, bias), scale, size * (1 - math.log(alive))


def _overlap(
    ends: np.ndarray, side: float, weights: np.ndarray, charges: Any, points: int
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return ∫ p q for each point, its standard error, and ∫ p |q|."""
    n, dim = len(weights), ends.shape[1]
    corners = np.floor(np.nan_to_num(ends) / side).astype(np.int64)
    codes = corners @ np.random.default_rng(0).integers(2**62, size=dim)
    here, there = np.unique(codes, return_inverse=True)[1].reshape(2, n)
    per_pair, own = points / n**2 / side**dim, in_float64(charges)

    def terms(charges: Any) -> Any:
        """Return what each forward path adds, by point."""
        met = _sums(there, charges, 2 * n)[here]
        return (met * (per_pair * weights).astype(met.dtype)).reshape(-1, points)

    # Each set of paths brings its own variance. That of the pairs is in both.
    forward = terms(own)
    boxes, box = np.unique(here * points + np.arange(n) % points, return_inverse=True)
    partners = _sums(there, own**2, 2 * n)[boxes // points]
    squares = np.bincount(box, per_pair * weights) ** 2 * partners
    reverse = np.bincount(boxes % points, squares, points) - forward.sum(0) ** 2 / n
    unseen = per_pair * np.abs(own).max()
    variance = len(forward) * forward.var(0) + np.maximum(reverse, 0) + unseen**2
    return terms(charges).sum(0), np.sqrt(variance), terms(np.abs(own)).sum(0)


def _sums(bins: np.ndarray, values: Any, length: int) -> Any:
    if has_tracers(values):
        return jax.ops.segment_sum(values, bins, length)
    return np.bincount(bins, values, length)
