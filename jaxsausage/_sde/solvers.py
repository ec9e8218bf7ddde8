"""The process as diffrax terms, and the package's own solvers for them."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.jaxprs import with_polynomial_sines
from .._core.types import Coordinates, Point, Scalar
from .._flows.base import AbstractFlow, AbstractShearSum, ShearField
from .._flows.oscillating import Oscillating, pattern_of
from .diffusion import Diffusion, check_process

State: TypeAlias = Point | Coordinates
_Stepped: TypeAlias = tuple[State, None, dict[str, State], None, diffrax.RESULTS]


class Drift(eqx.Module):
    """A flow as the vector field of a `diffrax.ODETerm`, which `Splitting` can open."""

    flow: AbstractFlow  # The velocity field.
    # If given, the state is the displacement from here. A short step added to a small
    # displacement keeps digits that a position would lose.
    origin: Coordinates | None = None
    mean: Point | None = None  # The drift U, if there is one.
    phase: Scalar | None = None  # The flow's phase at time zero, in periods.

    def position(self, y: Coordinates) -> Coordinates:
        if self.origin is None:
            return y
        return tuple(x + dx for x, dx in zip(self.origin, y, strict=True))

    def phase_at(self, t: Any) -> Scalar:
        return (0 if self.phase is None else self.phase) + t * self.flow.turn_rate

    def __call__(self, t: Any, y: State, args: Any) -> State:
        x, field = self.position(tuple(y)), (flow := self.flow).velocity
        if flow.turn_rate is not None:  # As an axis, time gets the fast sines too.
            x, field = (*x, self.phase_at(t)), lambda x: flow.velocity_at(x[:-1], x[-1])
        if self.origin is None:  # A user's own solve may go far from the cell.
            velocity = field(jnp.stack(x))
        else:
            velocity = with_polynomial_sines(field, jnp.stack(x))
        velocity = velocity if self.mean is None else velocity + self.mean
        return tuple(velocity) if isinstance(y, tuple) else velocity


def noise_factor(process: Diffusion) -> Scalar | Float[Array, "d d"]:
    """Return ε, or the lower-triangular σ with σσᵀ = a."""
    if process.is_isotropic:
        return jnp.sqrt(process.variance)
    return jnp.linalg.cholesky(process.noise_covariance)


def scale_noise(factor: Scalar | Float[Array, "d d"], w: Coordinates) -> Coordinates:
    """Return σw, for the `noise_factor` σ."""
    if factor.ndim == 0:
        return tuple(factor * c for c in w)
    rows = range(len(w))
    return tuple(jnp.asarray(sum(factor[i, j] * w[j] for j in rows[: i + 1])) for i in rows)


def sde_terms(process: Diffusion, brownian: diffrax.AbstractPath) -> diffrax.MultiTerm:
    """Return the terms of dX = (v(X, t) + U) dt + σ dW, for `diffrax.diffeqsolve`.

    Args:
        process: The diffusion.
        brownian: W, such as a `diffrax.VirtualBrownianTree` of shape `(dim,)`.
    """
    check_process(process)
    sigma = jnp.linalg.cholesky(process.noise_covariance)
    drift = diffrax.ODETerm(Drift(process.flow, mean=process.drift))
    return diffrax.MultiTerm(drift, _AdditiveNoise(eqx.Partial(_constant, sigma), brownian))


class _AdditiveNoise(diffrax.ControlTerm):
    def prod(self, vf: Array, control: Array) -> Array:
        # An accelerator's default precision keeps only three digits.
        return jnp.tensordot(vf, control, jnp.ndim(control), precision="highest")


def _constant(value: Array, t: Any, y: Any, args: Any) -> Array:
    return value


class DrawnNoise(diffrax.AbstractTerm):
    """The term σ dW on `Coordinates`, for one step whose increment is already drawn."""

    factor: Scalar | Float[Array, "d d"]
    increment: diffrax.AbstractBrownianIncrement

    def vf(self, t: Any, y: Any, args: Any) -> Array:
        return self.factor

    def contr(self, t0: Any, t1: Any, use_levy: bool = False, **kwargs: Any) -> Any:
        return self.increment if use_levy else self.increment.W

    def prod(self, vf: Array, control: Coordinates) -> Coordinates:
        return scale_noise(vf, control)


class _OneStep(diffrax.AbstractBrownianPath):
    """A Brownian path of which one step is known. If strict, it is NaN over other times."""

    increment: diffrax.AbstractBrownianIncrement
    t0: Any
    t1: Any
    is_strict: Any
    levy_area: type = eqx.field(static=True)  # pyright: ignore

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False):
        gap = abs(t0 - self.t0) + (jnp.inf if t1 is None else abs(t1 - self.t1))
        is_other = self.is_strict & (gap > 1e-5 * (self.t1 - self.t0))
        found = self.increment if use_levy else self.increment.W
        return jax.tree.map(lambda x: jnp.where(is_other, jnp.nan, x), found)


def drawn_noise(
    sigma: Float[Array, "d d"],
    increment: diffrax.AbstractBrownianIncrement,
    t0: Scalar,
    is_strict: Any = True,
) -> diffrax.ControlTerm:
    """Return the noise of `sde_terms`, on arrays, for the one step that begins at `t0`."""
    known = {"increment": increment, "levy_area": type(increment), "is_strict": is_strict}
    path = _OneStep(t0=t0, t1=t0 + increment.dt, **known)
    return _AdditiveNoise(eqx.Partial(_constant, sigma), path)


class _AbstractSolver(diffrax.AbstractStratonovichSolver):
    """A solver with no state, of weak order 2 and strong order 1 for additive noise."""

    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class Splitting(_AbstractSolver, diffrax.AbstractItoSolver):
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

    def step(
        self,
        terms: diffrax.MultiTerm,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> _Stepped:
        drift_term, noise_term = terms.terms
        drift, flow = _find_shears(drift_term)
        half = drift_term.contr(t0, t1) / 2

        def follow(t: Any, y: Coordinates, shear: ShearField) -> Coordinates:
            x = drift.position(y)
            if isinstance(drift.flow, Oscillating):
                # In a backward solve diffrax negates the times, and the terms undo that.
                t = jnp.where((half < 0) == (t1 < t0), t, -t)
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


class Heun(_AbstractSolver):
    """The method of `diffrax.Heun`, with its two stages written out.

    Diffrax loops over the stages, which on a CPU costs as much as a simple flow does.
    """

    term_structure: ClassVar = diffrax.AbstractTerm

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: State,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> _Stepped:
        control = terms.contr(t0, t1)
        first = terms.vf_prod(t0, y0, args, control)
        second = terms.vf_prod(t1, jax.tree.map(jnp.add, y0, first), args, control)
        y1 = jax.tree.map(lambda y, a, b: y + (a + b) / 2, y0, first, second)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def unwrapped(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    return solver


def increment_type(solver: diffrax.AbstractSolver) -> tuple[type, tuple[float, ...]]:
    """Return the increment that `solver` reads, and its parts' variances per unit time."""
    plain = diffrax.AbstractBrownianIncrement
    needed = getattr(unwrapped(solver), "minimal_levy_area", plain)
    if issubclass(needed, diffrax.AbstractSpaceTimeTimeLevyArea):
        return diffrax.SpaceTimeTimeLevyArea, (1, 1 / 12, 1 / 720)
    if issubclass(needed, diffrax.AbstractSpaceTimeLevyArea):
        return diffrax.SpaceTimeLevyArea, (1, 1 / 12)
    return diffrax.BrownianIncrement, (1,)
