"""Corners and jumps, which a surface must name."""

import warnings

import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known, surfaces

from ..support.assertions import assert_agrees
from ..support.surfaces import PLANE, RADII, cells, replace_runs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_range_through_rest_has_the_rate_at_rest():
    with pytest.warns(RuntimeWarning, match="corner at speed = 0"):
        surface = js.response_surface(surfaces.settling, {"speed": (-1, 2)}, key=0)
    assert_agrees(surface.growth_rate({"speed": 0}), 2 * np.pi)
    assert_agrees(surface.growth_rate({"speed": -0.5}), known.ball_at_speed(0.5))


def with_speed(speed):
    return lambda at: cells({"speed": speed(at["x"])})


@pytest.mark.parametrize(
    ("build", "ranges", "place"),
    [
        (cells, {"speed": (-1, 2)}, "speed = 0"),
        (cells, {"speed": (-1e-4, 1e-4), "radius": (1, 2)}, "speed = 0"),
        (cells, {"speed": (0, 0.1), "wind": (0, 0.1)}, "speed = 0, wind = 0"),
        (with_speed(lambda x: x - 0.4), {"x": (0.1, 1)}, "x = 0.4"),
        (with_speed(abs), {"x": (-1, 2)}, "x = 0"),
    ],
)
def test_the_corner_at_rest_is_named(monkeypatch, tmp_path, build, ranges, place):
    replace_runs(monkeypatch)
    message = f"γ has a corner at {place}, where the obstacles rest"
    with pytest.warns(RuntimeWarning, match=message) as caught:
        surface = js.response_surface(build, ranges, key=0, rtol=0.03, store=tmp_path / "a")
    assert caught[0].filename == __file__
    assert "(misfit)" in str(surface.growth_rate({x: y[1] for x, y in ranges.items()}))
    with pytest.warns(RuntimeWarning, match=message):
        assert js.load_surface(tmp_path / "a").status == js.Status.misfit


@pytest.mark.parametrize(
    ("speed", "ends"),
    [(abs, (0, 1)), (abs, (1e-6, 1)), (np.square, (-1, 1)), (np.negative, (-1, 0))],
)
def test_a_speed_that_only_reaches_zero_has_no_corner(monkeypatch, speed, ends):
    replace_runs(monkeypatch)
    surface = js.response_surface(with_speed(speed), {"x": ends}, key=0, rtol=0.03)
    assert surface.status == js.Status.successful


@pytest.mark.parametrize(
    ("factor", "ranges", "message"),
    [
        (
            lambda a, r: 1 + abs(np.log(r / 2)) / 2,
            RADII,
            r"corner.* near radius = (1\.9|2\.0)",
        ),
        (
            lambda a, r: 1 + 0.1 * (r > 2),
            RADII,
            r"(jump near|misfits .* at) radius = [12]",
        ),
        (
            lambda a, r: 1 + abs(np.log(r / a)) / 3,
            PLANE,
            "corner.* near amplitude = .*, radius",
        ),
        (lambda a, r: 1 + 0.1 * np.sin(1e3 * r), RADII, "misfits|jump|corner"),
    ],
)
def test_any_other_break_is_found_in_the_runs(monkeypatch, factor, ranges, message):
    replace_runs(
        monkeypatch, lambda amplitude, radius, **_: radius * factor(amplitude, radius)
    )
    with pytest.warns(RuntimeWarning, match=message):
        assert js.response_surface(cells, ranges, key=0).status == js.Status.misfit


@pytest.mark.slow
def test_smooth_responses_seldom_pass_for_broken_ones(monkeypatch):
    replace_runs(monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for key in range(20):
            js.response_surface(cells, {"amplitude": (0, 4), **RADII}, key=key)
    assert len(caught) <= 1
