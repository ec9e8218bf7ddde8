import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees
from ..support.growth import CELLS, STILL

UNEVEN = [[2, 0.9, 0], [0.9, 1, 0], [0, 0, 0.2]]


def chain():
    steps = np.random.default_rng(0).normal(size=(20, 3))
    return js.Balls(
        np.cumsum(steps / np.linalg.norm(steps, axis=1)[:, None], 0), [0.6] * 20
    )


@pytest.mark.parametrize("rtol", [0.005, pytest.param(0.003, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (lambda: js.HexPrism(1, 0.2), {"epsilon": 1}),
        (lambda: js.HexPrism(0.2, 2), {"epsilon": 1}),
        pytest.param(chain, {"kappa": 2}, marks=pytest.mark.slow),
        (js.Ball, {"covariance": UNEVEN}),
    ],
    ids=["plate", "column", "chain", "anisotropic"],
)
def test_in_still_fluid_the_growth_rate_is_the_capacity(make, noise, rtol):
    shape = make()
    capacity = js.capacity(shape, key=1, rtol=rtol / 3, **noise)
    rate = js.growth_rate(js.Diffusion(js.Still(), **noise), shape, key=2, rtol=rtol)
    assert_agrees(rate, capacity.value, capacity.error, rtol=rtol)


@pytest.mark.parametrize("rtol", [0.01, pytest.param(0.003, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("disc", lambda: js.Cylinder(1, 1e-9)),
        ("needle", lambda: js.Cylinder(0.02, 2)),
        pytest.param("disc", lambda: js.Ellipsoid([1, 1, 0]), marks=pytest.mark.slow),
    ],
    ids=["disc", "needle", "ellipsoid"],
)
def test_thin_shapes_in_a_flow_against_the_independent_program(name, make, rtol):
    estimate = js.growth_rate(CELLS, make(), key=5, rtol=rtol)
    assert_agrees(estimate, *known.ADAPTIVE[name], bias=known.THIN_BIAS, rtol=rtol)


def test_the_step_follows_a_needles_length_and_not_its_radius():
    thick, thin = (js.plan(CELLS, js.Cylinder(r, 2), paths=2) for r in (0.02, 0.0002))
    assert thin.steps <= 2 * thick.steps


@pytest.mark.parametrize(("radius", "rtol"), [(1e-2, 0.01), (1e-4, 0.005), (1e-5, 0.01)])
def test_a_slender_needle_in_still_fluid_follows_the_law_of_slender_bodies(radius, rtol):
    """A piece that took the needle's far side for a plane would add 2% to 4%."""
    rate = js.growth_rate(STILL, js.Cylinder(radius, 2), key=6, rtol=rtol)
    bias = radius / 2 + np.log(2 / radius) ** -3
    assert_agrees(rate, known.slender_cylinder(radius), bias=bias, rtol=rtol)


def test_halved_steps_in_float64(x64):
    rate = js.growth_rate(js.Diffusion(js.Still(), 1), js.Ellipsoid([1, 1, 0]), key=0)
    assert rate.value.dtype == np.float64
    assert_agrees(rate, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "radius"),
    [(lambda a: js.Box([a, a, 2]), 0.59017), (lambda a: js.HexPrism(a, 2), 0.92037)],
    ids=["square", "hexagon"],
)
def test_a_wire_with_flat_faces_is_the_cylinder_of_its_conformal_radius(make, radius):
    rate = js.growth_rate(STILL, make(1e-4), key=6, rtol=0.003)
    assert_agrees(rate, known.slender_cylinder(1e-4 * radius), bias=0.001, rtol=0.003)


@pytest.mark.slow
def test_specks_beside_a_ball_add_what_they_should():
    """Far apart and few, each adds its own capacity times the ball's shelter, squared."""
    places = np.random.default_rng(0).normal(size=(40, 3))
    places *= 3 / np.linalg.norm(places, axis=1)[:, None]
    shape = js.Balls([[0, 0, 0], *places], [1] + [0.002] * 40)
    rate = js.growth_rate(STILL, shape, key=7, rtol=0.005)
    assert_agrees(rate, 2 * np.pi * (1 + 0.08 * (2 / 3) ** 2), bias=0.001, rtol=0.005)


@pytest.mark.slow
def test_a_box_in_a_flow_runs_to_both_limits():
    process, box = js.Diffusion(js.TaylorGreen(), 1.0), js.Box([2, 1, 1.5])
    small = js.capacity(box, key=1, rtol=0.003)
    large = js.capacity(
        box, key=1, rtol=0.003, covariance=js.effective_diffusivity(process)
    )
    assert large.value > 1.2 * small.value
    for r, limit in [(0.005, small), (20, large)]:
        rate = js.growth_rate(process, box.scaled(r), key=3)
        assert_agrees(rate, r * limit.value, r * limit.error, bias=0.005)
