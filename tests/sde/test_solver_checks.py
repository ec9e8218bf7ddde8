"""A solver gives what it gives in `diffeqsolve`, or is refused with the reason."""

import inspect

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ..support.diffusivity import COVARIANCE
from ..support.growth import CELLS

LANGEVIN = [diffrax.ALIGN, diffrax.ShOULD, diffrax.QUICSORT]
SOLVERS = [
    kind
    for kind in vars(diffrax).values()
    if inspect.isclass(kind)
    and issubclass(kind, diffrax.AbstractSolver)
    and not kind.__name__.startswith("Abstract")
]


def sample(solver):
    return js.sample_paths(CELLS, key=0, horizon=1, dt=0.5, solver=solver).xs


@pytest.mark.parametrize("kind", LANGEVIN)
def test_a_langevin_solver_is_refused_with_a_remedy(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} is for another kind.*Pass"):
        sample(kind())


@pytest.mark.parametrize("kind", SOLVERS)
def test_each_of_diffraxs_solvers_is_taken_or_refused_by_name(kind):
    wraps = issubclass(kind, diffrax.AbstractWrappedSolver)
    solver = kind(diffrax.Heun()) if wraps else kind()
    try:
        outcome = jax.eval_shape(lambda: sample(solver)).shape
    except ValueError as error:
        outcome = str(error).split(" is ")[0]
    assert outcome in ((1, 3, 3), f"solver = {kind.__name__}")


class Plain(diffrax.Euler):
    """Euler's method, as a user would write it for arrays."""

    def advance(self, terms, t0, t1, y0, state):
        return y0 + terms.vf_prod(t0, y0, None, terms.contr(t0, t1)), state

    def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
        y1, state = self.advance(terms, t0, t1, y0, solver_state)
        return y1, None, {"y0": y0, "y1": y1}, state, self.result(y1 - y0)

    def result(self, move):
        return diffrax.RESULTS.successful


class Strang(Plain):
    def advance(self, terms, t0, t1, y, state):
        (drift, noise), middle = terms.terms, (t0 + t1) / 2
        y = y + noise.vf_prod(t0, y, None, noise.contr(t0, middle))
        y = y + drift.vf_prod(middle, y, None, drift.contr(t0, t1))
        return y + noise.vf_prod(t1, y, None, noise.contr(middle, t1)), state


class WithMomentum(Plain):
    def init(self, terms, t0, t1, y0, args):
        return 0 * y0

    def advance(self, terms, t0, t1, y0, state):
        y1, _ = super().advance(terms, t0, t1, y0, None)
        return y1 + 0.1 * state, y1 - y0


class Counting(Plain):
    """It keeps a state, which changes no step."""

    def init(self, terms, t0, t1, y0, args):
        return jnp.zeros((), int)

    def advance(self, terms, t0, t1, y0, state):
        return super().advance(terms, t0, t1, y0, state + 1)


class Cooling(Plain):
    def advance(self, terms, t0, t1, y0, state):
        y1, _ = super().advance(terms, t0, t1, y0, None)
        return y0 + (y1 - y0) * jnp.where(t0 > 30, 0.9, 1), state


class Wrapping(Plain):
    def advance(self, terms, t0, t1, y0, state):
        return super().advance(terms, t0, t1, y0, None)[0] % (2 * np.pi), state


class Failing(Plain):
    def result(self, move):
        results = diffrax.RESULTS
        return results.where(move[0] > 0, results.max_steps_reached, results.successful)


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (Strang, "asks for the noise over part of a step"),
        (WithMomentum, "keeps a state"),
        (Cooling, "reads the time"),
        (Wrapping, "reads the position"),
    ],
)
def test_a_solver_that_the_loop_would_mislead_is_refused(kind, reason):
    for call in (sample, lambda solver: jax.jit(lambda: sample(solver))()):
        with pytest.raises(ValueError, match=f"{kind.__name__} {reason}"):
            call(kind())


def test_a_solvers_failure_is_reported():
    with pytest.raises(RuntimeError, match="solver"):
        js.sample_paths(CELLS, key=0, horizon=4, dt=0.1, solver=Failing())


class Recorded(diffrax.AbstractBrownianPath):
    """A Brownian path that is known at the ends of its steps."""

    values: jax.Array
    t0 = 0
    t1 = 1
    levy_area = diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, **options):
        first, last = (jnp.round(t * (len(self.values) - 1)).astype(int) for t in (t0, t1))
        return self.values[last] - self.values[first]


@pytest.mark.parametrize(
    "solver",
    [
        Plain(),
        *(
            pytest.param(kind(), marks=pytest.mark.slow)
            for kind in (
                Counting,
                js.Splitting,
                diffrax.Euler,
                diffrax.EulerHeun,
                diffrax.Heun,
                diffrax.ItoMilstein,
                diffrax.Midpoint,
                diffrax.Ralston,
                diffrax.StratonovichMilstein,
            )
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_path_is_that_of_diffeqsolve_on_the_same_noise(solver):
    start, flow = jnp.array([1.0, 0.5, 0]), js.ABC().oscillating([1, 0, 0], 2)
    process = js.Diffusion(flow, covariance=COVARIANCE)
    options = {"key": 0, "horizon": 1, "dt": 1 / 80, "start": start}
    ours = js.sample_paths(process, solver=solver, **options).xs[0, -1]
    still = js.sample_paths(js.Diffusion(js.Still(), 1.0), **options).xs[0]
    terms = js.sde_terms(process, Recorded(still))
    theirs = eqx.filter_jit(diffrax.diffeqsolve)(terms, solver, 0, 1, 1 / 80, start).ys[0]
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [diffrax.ShARK, diffrax.ItoMilstein, js.Splitting])
def test_a_subclass_takes_on_arrays_the_steps_of_its_parent(kind):
    class Own(kind):
        pass

    np.testing.assert_allclose(sample(Own()), sample(kind()), atol=1e-5)
