"""What each path reports, and how that gives γ with the biases of its step and horizon."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree, UInt32

from .._core.parallel import PADDING
from .._core.statistics import Joint, Moments, Total
from .._core.status import Status, first_failure, has_status
from .._core.transforms import has_tracers, namespace, on_host
from .._core.types import Coordinates, Matrix, Point, Scalar, ScalarLike
from .._diffusivity.corrector import CorrectorTable
from .._diffusivity.displacement import diffusivity_samples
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
from .._sde.diffusion import Diffusion
from .._sde.discretisation import Schedule, Step, as_array, step_for
from .._sde.extrapolation import Checked, Mean, StepCheck, significance
from .._sde.integrate import Block, Simulation
from .._sde.step_size import StepRule
from .._sde.stepper import BLOCK, Stepper
from .._sde.whitening import white_square
from .._shapes.base import AbstractShape
from .._shapes.orientation import turned
from .controls import Controls, ControlSums, control_count, orientation_controls
from .finite_time import WINDOW, limiting_rate
from .places import (
    BlockHits,
    Grid,
    OwnHits,
    half_of_window,
    place_of_site,
    variation,
    variation_by_turns,
)
from .plan import Sizes

# A path's count is nearly Gaussian, so few tell their spread. Two cores take half each, and
# LLVM would leave some loops unvectorised over 64.
FIRST_PATHS = 192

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
    own: OwnHits | None


class _State(NamedTuple):
    sites: SitesHit
    early: Float[Array, " paths"]
    places: Float[Array, " 2*bins"]
    own: Float[Array, " paths*2*bins"] | None
    sums: ControlSums


class CheckedCount(AbstractSiteCount):
    """The `Diagnostics`, on a schedule of a multiple of `WINDOW` even intervals."""

    spreads: bool = eqx.field(static=True)  # Whether to estimate ā.
    opening: Int32[Array | np.ndarray, ""]  # The early window opens after so many blocks.
    controls: Controls
    grid: Grid | None  # That of each path's own hits, if they are wanted.

    @property
    def table_bytes(self) -> float:
        return super().table_bytes + (16 * self.grid.size if self.grid else 0)

    def init(self, stepper: Stepper, index: UInt32[Array, " paths"]) -> _State:
        flow, paths = stepper.process.flow, index.size
        places = jnp.zeros(2 * Grid.fine(flow).size)
        own = self.grid and jnp.zeros(2 * paths * self.grid.size)
        sums = ControlSums.zeros(flow.dim, paths)
        return _State(super().init(stepper, index), jnp.zeros(paths), places, own, sums)

    def update(self, state: _State, *blocks: Block) -> _State:  # pyright: ignore
        (block,), ((here, table, hits), early, places, own, sums) = blocks, state
        hashes, miss, end = self.lattice.meet(here, block, table)
        table, new, site = table.update(hashes, miss)
        # One site, drawn by its share, stands for all that the block hit.
        place = place_of_site(hashes == site[None], here, block, self.lattice)
        counted = jnp.where((block.index != PADDING) & (block.interval > 0), new, 0)
        late = BlockHits(counted, place, flow := block.stepper.process.flow)
        places = Grid.fine(flow).added(places, (block.index % 2).astype(jnp.int32), late)
        own = self.grid and self.grid.added(own, half_of_window(block), late)  # pyright: ignore
        is_early = (block.number >= self.opening) & (block.interval == 0)
        early += jnp.where(is_early, new, 0)
        windows = jnp.stack([is_early, block.interval > 0])
        sums = self.controls.update(sums, block, here, self.lattice.spacing, windows)
        return _State(SitesHit(end, table, hits + new), early, places, own, sums)

    def save(self, state: _State) -> tuple[Array, Coordinates | None]:
        position = state.sites.position.position(self.lattice.spacing)
        return state.sites.hits, position if self.spreads else None

    def finalize(
        self, simulation: Simulation, index: Array, state: _State, saved: PyTree
    ) -> Counts:
        (hits, positions), stepper = saved, simulation.stepper
        turns = self.turns(stepper, index)
        parts = [hits[:, -1] - hits[:, hits.shape[1] // WINDOW - 1], state.early]
        if self.spreads:
            start = self.lattice.start(stepper, index).position(self.lattice.spacing)
            moves = tuple(x.T - y[None] for x, y in zip(positions, start, strict=True))
            moves = turned(turns, moves, back=True)
            parts.append(diffusivity_samples(simulation, jnp.stack(moves).T))
        lying = [] if turns is None else [orientation_controls(self.lattice.shape, turns).T]
        for window in state.sums.totals:
            parts += [window.T / jnp.maximum(simulation.steps, 1), *lying]
        samples = jnp.concatenate([x.reshape(index.size, -1) for x in parts], 1)
        places = Total(state.places.reshape(2, *Grid.fine(stepper.process.flow).bins))
        halves = None if state.own is None else state.own.reshape(index.size, 2, -1)
        own = None if halves is None else OwnHits.of(halves)
        found = Diagnostics(Joint(samples, index), places, own)
        return Counts(found, state.sites.table.used)


def _controlled(samples: Moments, controls: int) -> Moments:
    """Return the samples less their controls, which cannot take away more than all hits."""
    xp, entries = namespace(samples), np.arange(samples.mean.shape[1] - controls)
    kept = len(entries) - controls
    late = samples.controlled(controls, (entries != 1) & (entries < kept))
    found = late.controlled(controls, entries[:kept] == 1).pooled()
    hits = xp.where(found.mean[:2] > 0, found.mean[:2], samples.pooled().mean[:2])
    return found._replace(mean=xp.concatenate([hits, found.mean[2:]]))


def crosses_cells(process: Diffusion) -> Any:
    """Return whether the obstacles move along an axis that the flow varies on."""
    w = process.obstacle_velocity
    return w is not None and process.flow.along_axes(w).any()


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
        grid: Grid | None = None,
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
            grid = grid or (Grid.coarse(process.flow) if shape.turns_randomly else None)
            count = CheckedCount(lattice, spreads, opening, controls, grid, slots=slots)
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
        xp = namespace(spread, process)
        lost = xp.where(crosses_cells(process), spread / 2, 0)
        spread, uncertainty = spread - lost, xp.hypot(uncertainty, lost)
        if not self.lattice.shape.turns_randomly:
            return spread, uncertainty
        added, its_own = variation_by_turns(tally.values.own)
        return spread + added, xp.hypot(uncertainty, its_own)

    def result(
        self, fine: Counts, coarse: Counts, check: Simulation, rtol: Any, allowed: Any
    ) -> Checked:
        """Return γ from both sets of paths, of which the second is that of `check`.

        The sizes were chosen for an `allowed` bias.
        """
        controls = control_count(self.lattice.shape)
        samples, others = (_controlled(x.values.samples, controls) for x in (fine, coarse))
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
        horizon = xp.hypot(likely, allowed / 2 * rate.value)  # The first guess leaves that.
        bias = xp.hypot(result.bias, horizon)
        result = result._replace(bias=bias, tolerance=rtol * result.value, of_horizon=sure)
        return result._replace(details=(window.solved, spread, horizon))
