"""Which estimator serves which of a process's leaves.

| leaves | estimator |
| --- | --- |
| the amplitude, and ε or κ | one difference, along the flow's `Strength` |
| the period and a full covariance | a difference for each direction |
| a velocity or an oscillation, and then ε or κ too | a difference for each `Coordinate` |
| the flow's pattern | the score, or a difference for each direction |
"""

import operator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..._flows.oscillating import Oscillating
from ..._flows.perturbed import has_free_leaves
from ..._flows.unsteady import UnsteadyFlow
from ..._sde.diffusion import Diffusion

_IN_TIME = {
    Oscillating: ["flow.frequency", "flow.displacement"],
    UnsteadyFlow: ["flow.time_period"],
}


class Leaves(NamedTuple):
    """Flags on the leaves of a process that vary, by their kind.

    Attributes:
        motion: The names of the leaves that have coordinates of their own.
    """

    strength: Any
    geometry: Any
    flow_parameters: Any
    motion: list[str]

    @classmethod
    def of(cls, process: Diffusion, varies: Any) -> Self:
        none = flagged(varies, False)

        def only(*names: str) -> PyTree:
            getters = map(operator.attrgetter, names)
            getters = [get for get in getters if get(varies) is not None]
            flags = [get(varies) for get in getters]
            return eqx.tree_at(lambda p: [get(p) for get in getters], none, flags)

        noise, motion = ["epsilon", "kappa"], []
        if not process.is_steady:
            noise, motion = [], [*noise, "drift", "obstacle_velocity"]
            motion += _IN_TIME.get(type(process.flow), [])
        motion = [name for name in motion if operator.attrgetter(name)(varies)]
        strength = only("flow.amplitude", *noise)
        if not process.flow.axes:
            return cls(strength, only("covariance"), none, motion)
        geometry = only("flow.period", "covariance")
        # A user's flow may do more than stretch when its period changes.
        taken = geometry if has_free_leaves(process.flow) else only("covariance")
        others = strength, taken, only(*motion)
        pattern = jax.tree.map(lambda x, *y: x and not any(y), varies, *others)
        return cls(strength, geometry, pattern, motion)


def flagged(tree: PyTree, flag: bool) -> Any:
    return jax.tree.map(lambda _: flag, tree)


def either(*flags: PyTree) -> Any:
    return jax.tree.map(lambda *x: any(x), *flags)


def any_of(flags: PyTree) -> bool:
    return any(jax.tree.leaves(flags))


def leaves_and_gaps(tree: PyTree) -> list[Any]:
    """Return the leaves and each `None`, so that a tree and a part of it line up."""
    return jax.tree.leaves(tree, is_leaf=lambda x: x is None)
