import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._sde.solvers import DrawnNoise, Drift

EPSILON = 0.7
START = (0.4, 1.1, -0.8)


def one_step(solver, flow, x, dt, w, h=(0.0, 0.0, 0.0)):
    increment = diffrax.SpaceTimeLevyArea(dt, tuple(w), tuple(map(jnp.asarray, h)))
    noise = DrawnNoise(jnp.asarray(EPSILON), increment)
    terms = diffrax.MultiTerm(diffrax.ODETerm(Drift(flow)), noise)
    t0, y0 = jnp.zeros(()), tuple(jnp.asarray(x))
    state = solver.init(terms, t0, dt, y0, None)
    return jnp.stack(solver.step(terms, t0, dt, y0, None, state, False)[0])


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("solver", "order"),
    [(diffrax.Euler(), 1), (diffrax.Heun(), 2), (diffrax.ShARK(), 2), (js.Splitting(), 2)],
    ids=["Euler", "Heun", "ShARK", "Splitting"],
)
def test_weak_order(x64, solver, order):
    """One step's mean, by quadrature, against the generator's Taylor series."""
    flow = js.ABC(1.0, 1.0, 0.7, 0.4)

    def f(x):
        return jnp.sin(x[0] + 2 * x[1]) * jnp.cos(x[2])

    def generator(g):
        return lambda x: (
            EPSILON**2 / 2 * jnp.trace(jax.hessian(g)(x)) + flow(x) @ jax.grad(g)(x)
        )

    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    z = np.array(list(itertools.product(nodes, repeat=6)))
    weight = np.prod(list(itertools.product(weights / weights.sum(), repeat=6)), axis=1)

    @jax.jit
    def error(dt):
        def end(z):
            return f(
                one_step(solver, flow, START, dt, z[:3] * dt**0.5, z[3:] * (dt / 12) ** 0.5)
            )

        x = jnp.array(START)
        series = f(x) + dt * generator(f)(x) + dt**2 / 2 * generator(generator(f))(x)
        return weight @ jax.vmap(end)(z) - series

    steps = [2e-3, 1e-3, 5e-4]
    assert slope(steps, [error(jnp.asarray(dt)) for dt in steps]) == pytest.approx(
        order + 1, abs=0.1
    )


@pytest.mark.parametrize(
    "solver", [diffrax.Euler(), diffrax.Heun(), js.Splitting()], ids=str
)
def test_strong_order_in_a_plain_diffeqsolve(x64, solver):
    process = js.Diffusion(js.TaylorGreen(), covariance=np.diag([0.5, 0.3, 0.2]) + 0.1)
    ts = jnp.linspace(0, 1, 1025)
    walks = np.random.default_rng(0).normal(size=(200, 1025, 3)).cumsum(1) / 32

    def ends(solver, dt):
        def end(walk):
            terms = js.sde_terms(process, diffrax.LinearInterpolation(ts, walk))
            return diffrax.diffeqsolve(terms, solver, 0, 1, dt, jnp.array(START)).ys[0]

        return jax.vmap(end)(walks)

    truth, steps = ends(diffrax.Heun(), ts[1]), ts[np.array([128, 64, 32, 16])]
    errors = [np.sqrt(np.mean((ends(solver, dt) - truth) ** 2)) for dt in steps]
    assert slope(steps, errors) == pytest.approx(1, abs=0.12)


def test_splitting_runs_on_a_brownian_tree_as_heun_does():
    tree = diffrax.VirtualBrownianTree(0, 1, 1e-3, (3,), jax.random.key(0))
    terms = js.sde_terms(js.Diffusion(js.ABC(), EPSILON), tree)
    ours, heun = (
        diffrax.diffeqsolve(terms, solver, 0, 1, 0.005, jnp.array(START)).ys
        for solver in (js.Splitting(), diffrax.Heun())
    )
    np.testing.assert_allclose(ours, heun, atol=2e-3)


@pytest.mark.parametrize(
    "make",
    [js.TaylorGreen, js.ChildressSoward, js.ABC, lambda: js.FourierFlow.random(0, [1.0])],
)
def test_splitting_preserves_volume_where_heun_does_not(x64, make):
    flow, (points, kicks) = make(), np.random.default_rng(1).normal(size=(2, 20, 3))

    def volumes(solver):
        jacobian = jax.jacrev(lambda x, w: one_step(solver, flow, x, jnp.asarray(0.5), w))
        return np.linalg.det(jax.jit(jax.vmap(jacobian))(points, kicks))

    np.testing.assert_allclose(volumes(js.Splitting()), 1, atol=1e-12)
    assert np.abs(volumes(diffrax.Heun()) - 1).max() > 1e-3


def test_splitting_says_what_it_needs():
    control = diffrax.LinearInterpolation(jnp.arange(2.0), jnp.zeros((2, 3)))
    noise = diffrax.ControlTerm(lambda t, y, args: jnp.eye(3), control)
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: -y), noise)
    with pytest.raises(ValueError, match="sde_terms"):
        diffrax.diffeqsolve(terms, js.Splitting(), 0, 1, 0.1, jnp.ones(3))
    process = js.Diffusion(js.CustomFlow(js.ABC(), period=2 * np.pi), 1)
    with pytest.raises(ValueError, match="CustomFlow as a sum of shears"):
        js.sample_paths(process, key=0, horizon=1, dt=0.1, solver=js.Splitting())


def test_a_backward_solve_retraces_an_oscillating_flow():
    process = js.Diffusion(js.TaylorGreen().oscillating([1, 0, 0], 2), EPSILON)
    brownian = diffrax.VirtualBrownianTree(0, 2, 1e-3, (3,), jax.random.key(0))
    terms, start = js.sde_terms(process, brownian), jnp.array([1, 0.5, 0])

    def solve(t0, t1, x):
        t0, t1, dt = jnp.array([t0, t1, (t1 - t0) / 64], float)
        return diffrax.diffeqsolve(terms, js.Splitting(), t0, t1, dt, x).ys[0]

    end = solve(0, 2, start)
    assert np.abs(end - start).max() > 0.1
    np.testing.assert_allclose(solve(2, 0, end), start, atol=1e-4)
