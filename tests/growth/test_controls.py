"""The control variates of γ: their means are zero, and they remove much of the noise."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.monte_carlo import Budget
from jaxsausage._core.parallel import map_rows
from jaxsausage._core.statistics import tally
from jaxsausage._diffusivity.resolution import rough_diffusivity
from jaxsausage._growth.controls import CONTROLS
from jaxsausage._growth.estimator import _controlled
from jaxsausage._growth.problem import RateProblem
from jaxsausage._sde.problem import Factors
from jaxsausage._sde.stepper import Stepper

from ..support.growth import BALL, CELLS

SKEWED = np.array([[0.3, 0.1, 0], [0.1, 0.2, -0.05], [0, -0.05, 0.1]])


def rows_of(process, shape, paths, change=lambda table: table):
    budget = Budget.of("test", 0.01, None, 1e12, 1e9, False, True)
    problem = RateProblem.of(Stepper.of(process, None, 0), shape, budget)
    rough = problem.diffusivity._replace(table=change(problem.diffusivity.table))
    kernel = (
        dataclasses.replace(problem, diffusivity=rough).discretise(Factors()).kernels[0]
    )
    return map_rows(kernel, paths, width=kernel.width(paths)).values.samples


def assert_zero_means(rows):
    controls = rows.value[:, -2 * CONTROLS :].astype(float)
    assert np.all(abs(controls.mean(0)) <= 3.8 * stats.sem(controls) + 1e-6)
    assert np.all(stats.sem(controls) < 0.01)


def slow(make, name):
    return pytest.param(make, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: CELLS, id="cells"),
        pytest.param(lambda: js.Diffusion(js.ABC(), 0.5), id="three axes"),
        pytest.param(
            lambda: js.Diffusion(
                js.TaylorGreen().oscillating([1, 0, 0], 1),
                0.5,
                drift=[0.1, 0, 0],
                obstacle_velocity=[0, 0.3, 0],
            ),
            id="every motion",
        ),
        slow(lambda: js.Diffusion(js.Shear(), covariance=SKEWED), "skewed noise"),
        slow(lambda: js.Diffusion(js.Still(4), 1), "four dimensions"),
        slow(lambda: js.Diffusion(js.TaylorGreen(), 0.03), "an unsolved cell"),
    ],
)
def test_every_control_has_the_mean_zero(make):
    assert_zero_means(rows_of(process := make(), js.Ball(1, process.dim), 2048))


def test_a_table_of_noise_still_gives_martingales():
    def scrambled(table):
        words = np.random.default_rng(0).permutation(table.words)
        return table._replace(words=words)

    assert_zero_means(rows_of(CELLS, BALL, 2048, scrambled))


def test_a_wrong_variance_would_show():
    rows = rows_of(CELLS, BALL, 2048, lambda x: x._replace(units=1.03 * x.units))
    with pytest.raises(AssertionError):
        assert_zero_means(rows)


@pytest.mark.parametrize(
    ("process", "rtol"),
    [
        (CELLS, 0.03),
        (js.Diffusion(js.ChildressSoward(), covariance=SKEWED, drift=[0.1, 0, 0]), 0.03),
        (js.Diffusion(js.TaylorGreen(period=3.0).oscillating([1, 0, 0], 1), 0.5), 0.1),
        (js.Diffusion(js.ABC(), 1.0), 0.1),  # Its slopes have only three bits.
    ],
)
def test_the_tables_martingale_spreads_as_the_path_does(process, rtol):
    table = rough_diffusivity(process, 0.005).table
    units = np.sqrt(np.diag(process.noise_covariance))
    root = units[:, None] * np.linalg.inv(np.asarray(table.whitening)) / 3**0.5
    exact = np.asarray(js.effective_diffusivity(process, rtol=0.005).value)
    assert_allclose(root @ root.T, exact, atol=rtol * exact.max())


@pytest.mark.parametrize("radius", [0.1, 1])
def test_they_remove_much_of_the_variance_in_both_windows(radius):
    rows = rows_of(CELLS, js.Ball(radius), 1024)
    errors = np.array(
        [_controlled(tally(rows), CONTROLS).error_along(x) for x in np.eye(2)]
    )
    assert np.all(errors**2 < [0.6, 0.7] * stats.sem(rows.value[:, :2]) ** 2)


def test_a_flow_too_weak_to_matter_adds_no_noise():
    for amplitude in (0.0, 1e-6):
        process = js.Diffusion(js.TaylorGreen(jnp.float32(amplitude)), 1.0)
        rate = js.growth_rate(process, BALL, key=0, rtol=0.003)
        assert abs(rate.value - 2 * np.pi) < 3 * rate.error


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.1, 0.01])
@pytest.mark.parametrize(
    ("epsilon", "radius", "truth"), [(0.5, 0.5, known.HALVES), (0.25, 1, known.TIGHT[0.25])]
)
def test_errors_hold_over_200_keys_and_the_mean_is_within_its_allowance(
    rtol, epsilon, radius, truth
):
    model = js.Diffusion(js.TaylorGreen(), epsilon), js.Ball(radius)
    rates = [js.growth_rate(*model, key=key, rtol=rtol) for key in range(200)]
    columns = [(x.value - truth[0], x.error, x.settings["bias"]) for x in rates]
    gaps, errors, allowances = np.array(columns, float).T
    assert np.sum(abs(gaps) <= 2 * errors) >= 180
    assert abs(gaps.mean()) < allowances.mean() + 2 * np.hypot(stats.sem(gaps), truth[1])
