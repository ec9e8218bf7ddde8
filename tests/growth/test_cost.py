"""What a run of γ expects to cost, and what it says about that."""

import re

import jax
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core import monte_carlo
from jaxsausage._growth.problem import RateProblem

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, STILL


def pair(gap):
    return js.Balls([[0, 0, 0], [gap, 0, 0]], 1)


def expected_steps(process, shape, **options):
    with pytest.raises(ValueError, match="beyond max_steps") as refusal:
        js.growth_rate(process, shape, key=0, max_steps=1, **options)
    return float(re.search(r"about (\S+) steps, beyond", str(refusal.value))[1])


@pytest.mark.parametrize(
    ("process", "shape", "rtol"),
    [
        (STILL, BALL, 0.003),
        (CELLS, js.Ball(0.1), 0.003),
        (CELLS, js.Ball(3), 0.003),
        (STILL, pair(100), 0.01),
        pytest.param(STILL, pair(1e3), 0.01, marks=pytest.mark.slow),
        pytest.param(CELLS, js.Ellipsoid([1, 0.01, 0.01]), 0.004, marks=pytest.mark.slow),
        pytest.param(
            js.Diffusion(js.ABC(), 0.3), js.Box([1, 2, 0.1]), 0.004, marks=pytest.mark.slow
        ),
    ],
)
def test_the_estimate_is_within_a_small_factor(process, shape, rtol):
    taken = js.growth_rate(process, shape, key=0, rtol=rtol).settings["total_steps"]
    assert 1 / 4 < expected_steps(process, shape, rtol=rtol) / taken < 4


def test_the_estimate_follows_the_gap_between_two_balls():
    # Hits become rarer in proportion to the gap, and so the steps should grow as it does.
    near, far = (expected_steps(STILL, pair(x)) for x in (1e3, 1e5))
    assert 1 / 2 < far / near / 100 < 2


def test_max_steps_holds_for_all_the_copies_of_a_large_shape(monkeypatch):
    monkeypatch.setattr(RateProblem, "leeway", 100)  # Or the run would be refused at once.
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        found = js.growth_rate(CELLS, js.Ball(100), key=0, rtol=0.001, max_steps=1.5e7)
    assert found.settings["total_steps"] <= 1.5e7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda: (
            js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, 1e-5]),
            js.Ball(500),
        ),
        lambda: (js.Diffusion(js.TaylorGreen().oscillating([1, 0, 0], 40_000), 0.25), BALL),
        lambda: (STILL, pair(1e5)),
    ],
    ids=["a large ball that settles", "a fast oscillation", "two far balls"],
)
def test_a_long_run_first_says_what_it_expects_to_cost(make, monkeypatch):
    process, shape = make()
    if process is STILL:  # A fast machine is done with the two balls within a minute.
        monkeypatch.setattr(monte_carlo, "_LONG", 5)
    with pytest.raises(
        RuntimeWarning, match="expects to take .*minutes.* steps, in .* samples"
    ):
        js.growth_rate(process, shape, key=0)


def test_a_negligible_velocity_costs_nothing():
    process = js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, 1e-9])
    slow, still = (js.growth_rate(x, js.Ball(1000), key=0) for x in (process, CELLS))
    assert slow.settings["total_steps"] < 1.5 * still.settings["total_steps"]
    assert_agrees(slow, known.large_ball(1000), 0.02)


def test_the_derivative_in_a_negligible_velocity_is_not_interpolated():
    def rate(speed):
        process = js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, speed])
        return js.growth_rate(process, js.Ball(1000), key=0, max_steps=1e9).value

    with pytest.raises(ValueError, match="beyond max_steps"):
        jax.grad(rate)(np.float32(1e-9))


@pytest.mark.parametrize(
    ("process", "radius", "truth"),
    [(CELLS, 1, known.TIGHT[0.25][0]), (CELLS, 0.1, 0.06924), (STILL, 1, 2 * np.pi)],
)
def test_a_tenth_of_the_precision_takes_a_fifth_of_the_steps_at_most(
    process, radius, truth
):
    rates = [js.growth_rate(process, js.Ball(radius), key=0, rtol=x) for x in (0.01, 0.1)]
    tight, loose = (x.settings["total_steps"] for x in rates)
    assert 5 * loose < tight
    assert_agrees(rates[1], truth, rtol=0.1)
