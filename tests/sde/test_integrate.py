"""The engine, through a functional that the package does not have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsausage as js
from jaxsausage._core.monte_carlo import Budget
from jaxsausage._sde.discretisation import choose_step
from jaxsausage._sde.estimate import estimate
from jaxsausage._sde.integrate import AbstractFunctional
from jaxsausage._sde.problem import PathMean
from jaxsausage._sde.stepper import Stepper

from ..support.assertions import assert_agrees

LEVELS = np.float32([0.1, 0.3, 0.8])


class TimeInHalfSpace(AbstractFunctional):
    """The share s of time above the start, (s − ½)², and whether s is below each level."""

    def init(self, stepper, index):
        return (jnp.zeros(index.size),) * 2

    def update(self, state, block):
        height, time = state
        heights = height[None] + block.path[0][1:]
        is_above = block.taken & (heights > 0)
        return heights[-1], time + jnp.where(is_above, block.dt, 0).sum(0)

    def save(self, state):
        return state[1]

    def finalize(self, simulation, index, state, saved):
        s = (saved / simulation.schedule.times[None])[..., None]
        below = (s < LEVELS[None, None]).astype(s.dtype)
        return jnp.concatenate([s, (s - 1 / 2) ** 2, below], -1)

    def mean(self, durations, key, rtol=None, paths=None):
        budget = Budget.of("shares_of_time", rtol, paths, 1e9, 1e9, False, True)
        stepper = Stepper.of(js.Diffusion(js.Still(), 0.7), None, key)
        step = choose_step(stepper, None, budget, dt=1e-3)
        problem = PathMean(self, stepper, step, np.array(durations), budget.rtol, 10)
        return estimate(problem, budget).outcome().estimate(throw=True)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_time_in_a_half_space_follows_the_arcsine_law(wrap):
    found = wrap(lambda key: TimeInHalfSpace().mean([1.0, 1.5], key, rtol=0.015))(0)
    assert found.status == js.Status.successful
    assert_agrees(found[:, 0], 1 / 2, rtol=0.006)
    assert_agrees(found[:, 1], 1 / 8, bias=1e-3, rtol=0.006)
    assert_agrees(found[:, 2:], stats.arcsine.cdf(LEVELS)[None], bias=0.003, rtol=0.015)


def test_a_long_run_in_pieces_is_the_same_run_under_jit():
    def run(key):
        return TimeInHalfSpace().mean([1.0, 39.0], key, paths=16).value

    np.testing.assert_allclose(jax.jit(run)(3), run(3), rtol=1e-5)
