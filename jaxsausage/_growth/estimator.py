"""What each path reports, and how that gives γ with the biases of its step and horizon."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from .._core.parallel import PADDING
from .._core.positions import TiledPoint
from .._core.statistics import Joint, Moments, Total
from .._core.status import Status, first_failure, has_status
from .._core.transforms import has_tracers, namespace, on_host
from .._core.types import Matrix, Point, Scalar, ScalarLike
from .._core.writes import scatter
from .._diffusivity.corrector import CorrectorTable
from .._diffusivity.displacement import diffusivity_samples
from .._flows.base import AbstractFlow
from .._sausage.lattice import (
    AbstractSiteCount,
    Lattice,
    SiteCount,
    SitesHit,
    cpu_width,
    lattice_for,
    pilot_paths,
)
from .._sausage.site_table import Counts
from .._sde.discretisation import Schedule, Step, as_array, step_for
from .._sde.extrapolation import Checked, Mean, StepCheck, significance
from .._sde.hits import ENDS
from .._sde.integrate import Block, Simulation
from .._sde.step_size import StepRule
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import white_square
from .._shapes.base import AbstractShape
from .controls import CONTROLS, Controls, ControlSums
from .finite_time import WINDOW, limiting_rate, variation
from .plan import Sizes

# A path's count is nearly Gaussian, so few tell their spread. Two cores take half each, and
# LLVM would leave some loops unvectorised over 64.
FIRST_PATHS = 192
_BINS = 2**14  # Of the period cell.

# The correction errs 8^(3/2) times as much in the early window. Less is assumed, since it
# may not yet follow that law there.
_EARLY_EXCESS = 8


class Diagnostics(NamedTuple):
    """What `CheckedCount` reports."""

    # The sites that a path first hit between the horizon over `WINDOW` and the horizon,
    # those in a window `WINDOW` times earlier, its estimate of ā/ε², if wanted, and
    # then the controls of the earlier window and of the later.
    samples: Joint
    places: Total  # The hits in each bin of the period cell, for even and for odd paths.


def _bins(flow: AbstractFlow) -> int:
    """Return the bins along each axis that the flow varies on."""
    return min(int(_BINS ** (1 / len(flow.axes))), 128)


class _State(NamedTuple):
    sites: SitesHit
    early: Float[Array, " paths"]
    places: Float[Array, " 2*bins"]
    sums: ControlSums


class CheckedCount(AbstractSiteCount):
    """The `Diagnostics`, on a schedule of a multiple of `WINDOW` even intervals."""

    spreads: bool = eqx.field(static=True)  # Whether to estimate ā.
    opening: Int32[Array | np.ndarray, ""]  # The early window opens after so many blocks.
    controls: Controls

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _State:
        flow = stepper.process.flow
        places = jnp.zeros(2 * math.prod(_bins(flow) for _ in flow.axes))
        sums = ControlSums.zeros(flow.dim, index.size)
        return _State(super().init(stepper, index), jnp.zeros(index.size), places, sums)

    def update(self, state: _State, *blocks: Block) -> _State:  # pyright: ignore
        (block,), ((here, table, hits), early, places, sums) = blocks, state
        hashes, miss, end = self.lattice.meet(here, block, table)
        table, new, site = table.update(hashes, miss)
        # One site, drawn by its share, stands for all that the block hit.
        entry = (block.index % 2).astype(jnp.int32)
        for place in self._bin(hashes == site[None], here, block):
            entry = entry * _bins(block.stepper.process.flow) + place
        counted = (block.index != PADDING) & (block.interval > 0)
        entry = jnp.clip(entry, 0, places.size - 1)
        places = scatter(places, entry, jnp.where(counted, new, 0), "add")
        is_early = (block.number >= self.opening) & (block.interval == 0)
        early += jnp.where(is_early, new, 0)
        windows = jnp.stack([is_early, block.interval > 0])
        sums = self.controls.update(sums, block, here, self.lattice.spacing, windows)
        return _State(SitesHit(end, table, hits + new), early, places, sums)

    def _bin(
        self, near: Bool[Array, "steps paths"], here: TiledPoint, block: Block
    ) -> list[Array]:
        """Return the place in the cell of the site that some steps are `near`."""
        flow, steps = block.stepper.process.flow, jnp.arange(len(near), dtype=jnp.int32)
        step = jnp.where(near, steps[:, None], 0).max(0, keepdims=True)
        ends = (jnp.take_along_axis(c, step + ENDS, 0, mode="clip") for c in block.path)
        move = tuple((c[0] + c[1]) / 2 for c in ends)
        offset = here.moved(move, self.lattice.spacing).offset
        # Up to a constant, the site is at the path's position less its offset from it.
        places = [block.start.offset[i] + move[i] - offset[i] for i in range(flow.dim)]
        turns = (places[i] / flow.period[i] for i in flow.axes)
        return [(x % 1 * _bins(flow)).astype(jnp.int32) for x in turns]

    def _stacked(self, x: TiledPoint) -> Float[Array, "paths d"]:
        return jnp.stack(x.position(self.lattice.spacing), -1)

    def save(self, state: _State) -> tuple[Array, Array | None]:
        sites = state.sites
        return sites.hits, self._stacked(sites.position) if self.spreads else None

    def finalize(
        self, simulation: Simulation, index: Array, state: _State, saved: PyTree
    ) -> Counts:
        hits, positions = saved
        parts = [hits[:, -1] - hits[:, hits.shape[1] // WINDOW - 1], state.early]
        if self.spreads:
            start = self._stacked(self.lattice.start(simulation.stepper, index))
            parts.append(diffusivity_samples(simulation, positions - start[:, None]))
        parts.append(
            state.sums.totals.transpose(2, 0, 1) / jnp.maximum(simulation.steps, 1)
        )
        samples = jnp.concatenate([x.reshape(index.size, -1) for x in parts], 1)
        places = Total(state.places.reshape(2, -1))
        return Counts(Diagnostics(Joint(samples, index), places), state.sites.table.used)


def _controlled(samples: Moments) -> Moments:
    """Return the samples less their controls, which cannot take away more than all hits."""
    xp, entries = namespace(samples), np.arange(samples.mean.shape[1] - CONTROLS)
    kept = len(entries) - CONTROLS
    late = samples.controlled(CONTROLS, (entries != 1) & (entries < kept))
    found = late.controlled(CONTROLS, entries[:kept] == 1).pooled()
    hits = xp.where(found.mean[:2] > 0, found.mean[:2], samples.pooled().mean[:2])
    return found._replace(mean=xp.concatenate([hits, found.mean[2:]]))


class Linearised(NamedTuple):
    """γ, and its derivatives in the means of the paths' samples: the delta method."""

    value: Any
    slopes: Any


class Window(NamedTuple):
    """All that turns the mean `Diagnostics` into γ."""

    spacing: Point
    times: tuple[Scalar, Scalar]
    noise: Matrix  # The covariance a.
    solved: Matrix  # ā from the cell problem. Unless it `is_solved`, the paths must give ā.
    is_solved: Any
    relative: Point | None = None  # U − w, if either was given.

    def diffusivity(self, sampled: Matrix) -> Matrix:
        """Return ā. It is at least a, so far less can only be the noise of few paths."""
        xp, variance = namespace(self, sampled), self.noise.trace() / len(self.noise)
        margin = xp.nan_to_num(sampled - self.noise / variance / 2)
        is_sound = xp.linalg.eigvalsh(margin)[0] > 0
        of_paths = xp.where(is_sound, variance * sampled, self.noise)
        return xp.where(self.is_solved, self.solved, of_paths)

    def rate(self, hits: Any, variation: ScalarLike) -> tuple[Any, Any]:
        """Return γ for a path's mean `hits`, and its derivative in them."""
        model = self.spacing, (a := self.solved), self.times
        decay = None if self.relative is None else white_square(self.relative, a) / 2
        per_hit, slope = limiting_rate(hits, *model, variation, decay)
        return hits * per_hit, (1 - slope) * per_hit

    def fitted(self, samples: Moments) -> tuple[Self, Float[Array, " entries"]]:
        """Return a window that knows ā, and the slopes of log det ā in the sampled ā."""
        if not (sampled := samples.mean[2:]).size:
            return self, sampled
        a = self.diffusivity(sampled.reshape(self.noise.shape))
        xp, variance = namespace(a), self.noise.trace() / len(self.noise)
        slopes = xp.where(self.is_solved, 0, xp.linalg.inv(a / variance).ravel())
        return self._replace(solved=a), slopes

    def linearised(
        self, samples: Moments, of_log_det: Any, variation: ScalarLike, early: bool = False
    ) -> Linearised:
        """Return γ from the hits in the late window, or else in the `early` one."""
        xp, hits = namespace(self, samples), samples.mean[int(early)]
        rate, slope = self.rate(hits, variation)
        in_hits = slope * as_array([not early, early])
        in_diffusivity = (rate - slope * hits) / 2 * of_log_det
        return Linearised(rate, xp.concatenate([in_hits, in_diffusivity]))


class RateEstimator(NamedTuple):
    """Paths of some `Sizes` for one model, and how they give γ."""

    simulation: Simulation
    window: Window
    rule: StepRule
    dt: ScalarLike
    status: Status

    @classmethod
    @np.errstate(all="ignore")  # The status tells of NaN.
    def of(
        cls,
        sizes: Sizes,
        stepper: Stepper,
        shape: AbstractShape,
        solved: tuple[Matrix, Any],
        table: CorrectorTable | None = None,
        pilot: Any = None,
        step: Step | None = None,
    ) -> Self:
        """Return the estimator, for an ā and whether it is `solved`.

        Without a `table`, its paths only count sites. The rest is worked out if not known.
        """
        process, blocks = stepper.process, sizes.steps / BLOCK
        choice = as_array(sizes.dt), sizes.step_factor, sizes.plain_steps is not None
        dt, _, _, rule, status, _ = step or step_for(stepper, shape, sizes.rtol, *choice)
        lattice, _ = lattice_for(process, shape, dt, sizes.bias, sizes.spacing)
        schedule = Schedule.even(blocks, WINDOW, dt, rule.depth)
        noise = on_host(process).noise_covariance
        (diffusivity, is_solved), times = solved, schedule.times
        model = lattice.spacing, (times[0], times[-1]), noise, diffusivity, is_solved
        window = on_host(Window(*model, rule.flow.relative))
        opening = namespace(blocks).maximum(schedule.ends[-1:] // WINDOW**2, 1).reshape(())
        spreads = has_tracers(is_solved) or not is_solved
        slots = sizes.slots if has_tracers(sizes.slots) else int(sizes.slots)
        count = SiteCount(lattice, slots=slots)
        if table is not None:
            controls = Controls.of(table, blocks)
            count = CheckedCount(lattice, spreads, opening, controls, slots=slots)
        pilot = pilot_paths(blocks, sizes.paths, FIRST_PATHS) if pilot is None else pilot
        width = cpu_width(pilot, FIRST_PATHS // 2)
        simulation = Simulation(count, stepper, schedule, width)
        # A step that was checked at other values may be a little too long for these.
        status = first_failure((~has_status(status, Status.step_too_long), status))
        return cls(simulation, window, rule, dt, status)

    @property
    def lattice(self) -> Lattice:
        return self.simulation.functional.lattice  # pyright: ignore

    def coarsened(self, bias: Any) -> Simulation:
        """Return the paths that check the step, past a lattice wide enough for them."""
        check = StepCheck.of(self.rule, self.dt)
        coarse = check.coarsened(self.simulation)
        model = coarse.stepper.process, self.lattice.shape
        lattice, _ = lattice_for(*model, self.dt * check.ratio, bias)
        return eqx.tree_at(lambda s: s.functional.lattice.spacing, coarse, lattice.spacing)

    def window_for(self, simulation: Any) -> Window:
        return self.window._replace(spacing=on_host(simulation.functional.lattice.spacing))

    def _variation(self, tally: Counts) -> tuple[Scalar, Scalar]:
        """Return the relative variance of capacity over the cell, and its error.

        An obstacle that crosses the cells averages it out by an unknown amount. So half is
        kept, and the other half counts as error.
        """
        spread, uncertainty = variation(tally.values.places.value)
        process = on_host(self.simulation.stepper.process)
        if process.obstacle_velocity is None:
            return spread, uncertainty
        xp = namespace(spread, process)
        crosses = process.flow.along_axes(process.obstacle_velocity).any()
        lost = xp.where(crosses, spread / 2, 0)
        return spread - lost, xp.hypot(uncertainty, lost)

    def result(
        self, fine: Counts, coarse: Counts, check: Simulation, rtol: Any, allowed: Any
    ) -> Checked:
        """Return γ from both sets of paths, of which the second is that of `check`.

        The sizes were chosen for an `allowed` bias.
        """
        samples, others = (_controlled(x.values.samples) for x in (fine, coarse))
        xp, paths = namespace(fine), samples.count
        spread, uncertainty = self._variation(fine)
        window, of_log_det = self.window.fitted(samples)
        rate = window.linearised(samples, of_log_det, spread)
        wider, of_other = self.window_for(check).fitted(others)
        other = wider.linearised(others, of_other, spread)
        # One hit more keeps a set with none from passing for an exact zero.
        one = window.spacing[0] / (paths * window.times[1]) * window.spacing[1:].prod()
        upper = window.linearised(samples, of_log_det, spread + uncertainty)
        uneven = upper.value - rate.value
        noise = xp.hypot(samples.error_along(rate.slopes), xp.hypot(one, uneven))
        first = Mean(rate.value, noise, rate.value, rate.value, paths)
        second = first._replace(value=other.value, noise=others.error_along(other.slopes))
        result = StepCheck.of(self.rule, self.dt).extrapolate(first, second, rtol)

        opened = BLOCK * self.dt * as_array(self.simulation.functional.opening)  # pyright: ignore
        before = window._replace(times=(opened, window.times[0]))
        early = before.linearised(samples, of_log_det, spread, early=True)
        drift = abs(early.value - rate.value)
        scatter = samples.error_along(early.slopes - rate.slopes)
        # The error counts a drift on less evidence than it takes to start again.
        sure = drift - significance(1, paths) * scatter
        likely, sure = (xp.fmax(x, 0) / _EARLY_EXCESS for x in (sure + scatter, sure))
        hidden = allowed / 2 * rate.value  # The first guess leaves this much.
        bias = xp.hypot(result.bias, xp.hypot(likely, hidden))
        result = result._replace(bias=bias, tolerance=rtol * result.value, of_horizon=sure)
        return result._replace(details=(window.solved, spread))
