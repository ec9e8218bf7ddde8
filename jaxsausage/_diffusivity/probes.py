"""A flow at points of any kind, and what lines of close points show of its features."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compiling import jit
from .._core.status import warn
from .._core.transforms import detached, has_tracers, is_abstract
from .._flows.base import AbstractFlow
from .._flows.functions import UnsteadyFlow
from .._flows.oscillating import Oscillating
from .lattice import Lattice
from .panels import Partition, find_partition

_AT_ONCE = 2**14
_LINES, _POINTS_ON_A_LINE = 8, 2**13
_RANKS = np.array([0, 3, 15])  # Lines run through the points of these ranks in speed.
_NUDGE = 1e-3  # A parameter is changed by this share, to see what it moves.


def velocities(flow: AbstractFlow, fractions: Float[Any, "dim n"]) -> Float[Array, "d n"]:
    """Return the flow at `fractions` of its periods. Any last row is the phase in time."""

    def at(x: Array) -> Array:
        return flow.velocity_at(x[: flow.dim] * flow.period, x[-1])

    if fractions.shape[1] <= 4 * _AT_ONCE:
        return jax.vmap(at, 1, 1)(fractions)
    return jax.lax.map(jax.checkpoint(at), fractions.T, batch_size=4 * _AT_ONCE).T  # pyright: ignore


_velocities = jit(velocities)


def velocities_on_host(
    flow: AbstractFlow, fractions: Float[np.ndarray, "dim n"]
) -> Float[np.ndarray, "d n"]:
    """Return the same in float64. All numbers of points share one compiled function."""
    dim, count = fractions.shape
    padded = np.zeros((dim, count + -count % _AT_ONCE), jnp.result_type(float))
    padded[:, :count] = fractions
    with jax.core.eval_context():
        parts = [
            _velocities(flow, x) for x in np.split(padded, padded.shape[1] // _AT_ONCE, 1)
        ]
    return np.concatenate(parts, 1)[:, :count].astype(float)


class Lines(NamedTuple):
    """A few points of a flow's cell, through which lines may run along any axis."""

    flow: AbstractFlow
    starts: Float[np.ndarray, "dim lines"]
    weights: Float[np.ndarray, "d lines"]

    @classmethod
    def of(cls, flow: AbstractFlow, seed: int = 0) -> Self:
        """Return random points, and some of the fastest, which lie in any jet or kick."""
        random, dim = np.random.default_rng(seed), flow.dim + (flow.turn_rate is not None)
        starts = Lattice(_AT_ONCE, dim).fractions(np, None)
        speeds = (velocities_on_host(flow, starts) ** 2).sum(0)
        fastest = np.argsort(-speeds)[_RANKS + seed]
        starts = np.c_[starts[:, fastest], random.random((dim, _LINES - len(fastest)))]
        return cls(flow, starts, random.normal(size=(flow.dim, _LINES)))

    def along(self, axis: int, places: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Return a random sum of the flow's components over the lines along an `axis`."""
        fractions = np.repeat(self.starts[..., None], len(places), 2)
        fractions[axis] = places
        values = velocities_on_host(self.flow, fractions.reshape(len(fractions), -1))
        return np.einsum("ij,ijk", self.weights, values.reshape(*self.weights.shape, -1))

    def in_time(self, phases: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return self.along(self.flow.dim, phases)

    @np.errstate(all="ignore")
    def tail(self, axis: int) -> Float[np.ndarray, " modes"]:
        """Return about the share of the energy from each mode on, along an `axis`."""
        places = (np.arange(_POINTS_ON_A_LINE) + 0.5) / _POINTS_ON_A_LINE
        energies = abs(np.fft.rfft(self.along(axis, places))) ** 2
        return energies[::-1].cumsum()[::-1] / energies.sum()


@np.errstate(all="ignore")
def partition_of(flow: AbstractFlow) -> Partition | None:
    """Return where to cut the flow's period in time into panels, if any would help.

    That does not depend on an `UnsteadyFlow`'s amplitude or periods. So it is found even
    under `jit`, unless the function's own parameters are traced.
    """
    if flow.turn_rate is None or not flow.axes or isinstance(flow, Oscillating):
        return None
    if is_abstract(flow := _in_own_units(flow)):
        return None
    partition = find_partition(Lines.of(flow := detached(flow)).in_time)
    # Other lines disagree if what is sudden at one place is a narrow feature passing by.
    return partition if partition and partition.suits(Lines.of(flow, 1).in_time) else None


def warn_if_a_switch_moves(flow: AbstractFlow, partition: Partition) -> None:
    """Warn if what is being differentiated moves a jump, in which JAX sees no slope."""
    if not has_tracers(flow := _in_own_units(flow)):
        return
    random = np.random.default_rng(0)

    def nudged(leaf: Any) -> Any:
        if not has_tracers(leaf):
            return leaf
        nudge = _NUDGE * random.uniform(1, 2)
        return jnp.where((value := detached(leaf)) == 0, nudge, value * (1 + nudge))

    if not partition.suits(Lines.of(jax.tree.map(nudged, flow)).in_time):
        warn(
            "This derivative of ā leaves out any change in the phases at which the flow "
            "jumps, and they depend on what is being differentiated. Take differences of "
            "ā, or smooth each switch with jnp.tanh."
        )


def _in_own_units(flow: AbstractFlow) -> AbstractFlow:
    if not isinstance(flow, UnsteadyFlow):
        return flow
    ones = [np.ones(shape, jnp.result_type(float)) for shape in ((), (), flow.dim)]
    return eqx.tree_at(lambda f: [f.amplitude, f.time_period, f.period], flow, ones)
