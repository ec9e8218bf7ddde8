"""Which diffrax solvers the inner loop can drive as `diffeqsolve` would.

To keep its digits, the loop starts each step's clock at zero, and steps a displacement from
the start of a block. It restarts the solver's state with each block, and draws the noise of
whole steps. A user's solver is tried on a test problem, and refused if any of that shows.
"""

import typing
from typing import Any

import diffrax
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.checks import expect
from .._core.compiling import brief_jit
from .._core.subclassing import is_own
from .._core.transforms import detached, is_abstract
from .._flows.base import AbstractShearSum
from .._flows.named import TaylorGreen
from .._flows.oscillating import pattern_of
from .diffusion import Diffusion
from .solvers import Drift, Heun, Splitting, drawn_noise, increment_type, unwrapped

_STEPS, _DT = 512, 0.25
_ROUNDING, _ROOT_FINDING = 1e-3, 2e-2  # Steps of the trial may differ by so much.
_REASONS = (
    "keeps a state that changes its steps, but here the state restarts every 64 steps",
    "reads the time itself, but here each step's clock starts at zero",
    "reads the position itself, but here it steps a displacement",
    "asks for the noise over part of a step, but only whole steps are drawn",
)


def choose_solver(
    process: Diffusion, solver: diffrax.AbstractSolver | None
) -> diffrax.AbstractSolver:
    """Return the checked `solver`, or else `Splitting` where it applies, or Heun's."""
    if solver is None:
        splits = isinstance(pattern_of(process.flow), AbstractShearSum)
        return Splitting() if splits else Heun()
    expect("solver", solver, diffrax.AbstractSolver, "an instance, such as diffrax.Euler()")
    if problem := _problem_with(solver, process.dim):
        raise ValueError(
            f"solver = {type(solver).__name__} {problem}. Pass Splitting(), or e.g. "
            "diffrax.Euler(), diffrax.Heun() or diffrax.ShARK()."
        )
    return solver


def is_known(solver: diffrax.AbstractSolver) -> bool:
    """Return whether it is this package's or diffrax's, and so takes any pytree."""
    return is_own(type(solver)) or type(solver).__module__.startswith("diffrax.")


def _problem_with(solver: diffrax.AbstractSolver, dim: int) -> str | None:
    for_sdes = diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver
    if isinstance(solver, diffrax.HalfSolver) or not isinstance(solver, for_sdes):
        return "is no fixed-step SDE solver"
    if not _takes_additive_noise(solver):
        return "is for another kind of equation than dX = v(X) dt + σ dW"
    if is_known(solver) or is_abstract(solver):
        return None
    with jax.core.eval_context():
        changes = np.asarray(_changes(detached(solver), TaylorGreen(dim=dim)))
    is_implicit = isinstance(unwrapped(solver), diffrax.AbstractImplicitSolver)
    shows = changes > (_ROOT_FINDING if is_implicit else _ROUNDING)
    return _REASONS[shows.argmax()] if shows.any() else None


def _takes_additive_noise(solver: diffrax.AbstractSolver) -> bool:
    """Return whether `solver` takes our drift. Langevin solvers want other terms."""
    wanted = unwrapped(solver).term_structure
    if typing.get_origin(wanted) is diffrax.MultiTerm:
        wanted = typing.get_args(typing.get_args(wanted)[0])[0]
    wanted = typing.get_origin(wanted) or wanted
    return isinstance(wanted, type) and issubclass(diffrax.ODETerm, wanted)


@brief_jit
def _changes(solver: diffrax.AbstractSolver, flow: TaylorGreen) -> Float[Array, " reasons"]:
    """Return the most that a step changes, as each of the loop's liberties is taken."""
    (kind, spreads), dt, zero = (
        increment_type(solver),
        jnp.full((), _DT),
        jnp.zeros(flow.dim),
    )
    draws = np.random.default_rng(0).normal(size=(_STEPS, len(spreads), flow.dim))
    draws = jnp.asarray(draws * np.sqrt(_DT * np.array(spreads))[None, :, None], dt.dtype)

    def terms(origin: Array, t0: Array, draw: Array, is_strict: Any) -> diffrax.MultiTerm:
        noise = drawn_noise(jnp.eye(flow.dim), kind(dt, *draw), t0, is_strict)
        return diffrax.MultiTerm(diffrax.ODETerm(Drift(flow, tuple(origin))), noise)

    def afresh(draw: Array, x: Array, t0: Array, y0: Array, is_strict: Array) -> Array:
        arguments = terms(x - y0, t0, draw, is_strict), t0, t0 + dt, y0, None
        return solver.step(*arguments, solver.init(*arguments), False)[0] - y0

    def step(carry: tuple, draw: Array) -> tuple[tuple, Array]:
        t, x, state = carry
        arguments = terms(zero, t, draw, False), t, t + dt, x, None
        y, _, _, state, _ = solver.step(*arguments, state, False)
        times, places = jnp.zeros(4).at[0].set(t), jnp.stack([x, x, zero, zero])
        others = jax.vmap(afresh, (None, None, 0, 0, 0))(
            draw, x, times, places, np.arange(4) == 3
        )
        moves = jnp.concatenate([(y - x)[None], others])
        changes = jnp.nan_to_num(abs(jnp.diff(moves, axis=0)), nan=jnp.inf).max(1)
        # A step that fails in any case is reported by the run itself.
        return (t + dt, y, state), jnp.where(jnp.isfinite(y).all(), changes, 0)

    t, x = jnp.zeros(()), zero + 1
    state = solver.init(terms(zero, t, draws[0], False), t, dt, x, None)
    return jax.lax.scan(step, (t, x, state), draws)[1].max(0)
