"""The package's own steps: a splitting that preserves volume, and Heun's method.

Diffrax loops over the two stages, which on a CPU costs as much as a simple flow does.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from .._core.types import Coordinates, Scalar
from .._flows.base import AbstractShearSum, ShearField
from .._flows.oscillating import Oscillating, pattern_of
from .terms import Drift, State


class Splitting(diffrax.AbstractItoSolver, diffrax.AbstractStratonovichSolver):
    """A solver that follows each shear exactly, in turn, so that steps preserve volume.

    A step runs the shears for half the time, adds the noise, and runs them back in the
    opposite order. This is the symmetric form of the method that the paper takes from
    Pavliotis, Stuart and Zygalakis. For additive noise its weak order is 2 and its
    strong order 1, and it keeps the uniform distribution exactly.

    It serves the built-in flows and `FourierFlow`, also when they oscillate. A drift goes
    with the noise. In a plain `diffrax.diffeqsolve`, take the terms from `sde_terms`.
    """

    term_structure: ClassVar = diffrax.MultiTerm[
        tuple[diffrax.ODETerm, diffrax.AbstractTerm]
    ]
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0

    def init(self, terms: diffrax.MultiTerm, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: diffrax.MultiTerm, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.MultiTerm,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[State, None, dict[str, State], None, diffrax.RESULTS]:
        drift_term, noise_term = terms.terms
        drift, flow = _find_shears(drift_term)
        half = drift_term.contr(t0, t1) / 2

        def follow(t: Any, y: Coordinates, shear: ShearField) -> Coordinates:
            x = drift.position(y)
            if isinstance(drift.flow, Oscillating):
                x = drift.flow.shifted(x, drift.phase_at(t))
            pairs = zip(y, shear(x), strict=True)
            return tuple(c if v is None else c + half * v for c, v in pairs)

        kick = noise_term.vf_prod(t0, y0, args, noise_term.contr(t0, t1))
        if drift.mean is not None:
            kick = tuple(w + 2 * half * u for w, u in zip(kick, drift.mean, strict=True))
        y = flow.fold_shears(functools.partial(follow, t0), tuple(y0), reverse=False)
        y = tuple(c + w for c, w in zip(y, kick, strict=True))
        y = flow.fold_shears(functools.partial(follow, t1), y, reverse=True)
        y1 = y if isinstance(y0, tuple) else jnp.stack(y)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _find_shears(term: diffrax.AbstractTerm) -> tuple[Drift, AbstractShearSum]:
    # The leaves are searched, because `diffeqsolve` wraps the terms that it is given.
    for leaf in jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Drift)):
        if isinstance(leaf, Drift):
            if not isinstance(flow := pattern_of(leaf.flow), AbstractShearSum):
                raise ValueError(
                    f"Splitting cannot write a {type(flow).__name__} as a sum of "
                    "shears. Use a FourierFlow, or pass solver=diffrax.Heun()."
                )
            return leaf, flow
    raise ValueError(
        "Splitting needs the flow itself, not only its values. "
        "Build the terms with jaxsausage.sde_terms(process, brownian)."
    )


def heun_step(
    terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: Coordinates
) -> Coordinates:
    """Return the state that `diffrax.Heun().step` reaches, up to rounding."""
    control = terms.contr(t0, t1)
    first = terms.vf_prod(t0, y0, None, control)
    predicted = tuple(y + dy for y, dy in zip(y0, first, strict=True))
    second = terms.vf_prod(t1, predicted, None, control)
    return tuple(y + (a + b) / 2 for y, a, b in zip(y0, first, second, strict=True))
