"""The runs of a surface: where they go, when they end, and whether the errors hold."""

import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known, surfaces
from jaxsausage._surface import study
from jaxsausage._surface.design import Design
from jaxsausage._surface.fit import fitted
from jaxsausage._surface.ranges import Ranges
from jaxsausage._surface.series import Data

from ..support.assertions import assert_agrees
from ..support.surfaces import (
    PLANE,
    RADII,
    cells,
    random_points,
    replace_runs,
    rms,
    scores,
    smooth_rate,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_a_settling_ball_meets_its_exact_rate():
    ranges = {"speed": (0, 2)}
    surface = js.response_surface(surfaces.settling, ranges, key=0, rtol=0.02)
    at = {"speed": 0.8}
    assert_agrees(surface.growth_rate({"speed": 0}), 2 * np.pi, rtol=0.02)
    assert_agrees(surface.growth_rate(at), known.ball_at_speed(0.8), rtol=0.02)
    truth = surfaces.exact_elasticity(surfaces.settling_rate, at, ["speed"])
    assert_agrees(surface.elasticity(at, "speed"), truth, rtol=0.1)
    assert_agrees(surface.effective_diffusivity(at), np.eye(3), atol=1e-3)


@pytest.mark.slow
def test_taylor_green_meets_the_known_values():
    def build(at):
        return js.Diffusion(js.TaylorGreen(at["amplitude"]), 0.25), js.Ball(at["radius"])

    ranges = {"amplitude": (0.4, 2.5), "radius": (0.1, 10)}
    surface = js.response_surface(build, ranges, key=0, rtol=0.004)
    for radius in (0.1, 0.3, 1, 3, 10):
        rate = surface.growth_rate({"amplitude": 1, "radius": radius})
        assert_agrees(rate / radius, *known.TAYLOR_GREEN[radius], rtol=0.004)
    at, rate = {"amplitude": 1, "radius": 1}, known.TIGHT[0.25][0]
    for name, slope in (("amplitude", known.BY_AMPLITUDE), ("radius", known.BY_RADIUS)):
        found = surface.elasticity(at, name)
        assert_agrees(found, slope / rate, known.SLOPE_ERROR / rate, rtol=0, atol=0.01)
    assert_agrees(surface.effective_diffusivity(at)[0, 0], known.DIFFUSIVITY, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "ends"),
    [("radius", (0.05, 10)), ("amplitude", (0, 4)), ("amplitude", (-3, -0.1))],
)
def test_the_errors_hold_over_keys(monkeypatch, name, ends):
    replace_runs(monkeypatch)
    found, ranges = [], {name: ends}
    for key in range(12):
        surface = js.response_surface(cells, ranges, key=key, rtol=0.005)
        at = random_points(ranges, 8, key)
        each = [
            surface.growth_rate(at),
            surface.elasticity(at, name),
            surface.elasticity(at, name, name),
        ]
        truths = [
            surfaces.exact_elasticity(lambda x: smooth_rate(**x), at, [name] * n)
            for n in range(3)
        ]
        found.append([*map(scores, each, [np.exp(truths[0]), *truths[1:]])])
    for order in range(3):
        assert 0.5 < rms([x[order] for x in found]) < 1.3


@pytest.mark.parametrize("count", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_more_parameters(monkeypatch, count):
    replace_runs(monkeypatch)
    ranges = dict([*(PLANE | {"epsilon": (0.3, 1), "speed": (0, 0.1)}).items()][:count])
    surface = js.response_surface(cells, ranges, key=0, rtol=0.03)
    at = random_points(ranges, 200)
    assert_agrees(surface.growth_rate(at), smooth_rate(**at), errors=4, rtol=0.03)


@pytest.mark.parametrize("side", [-1, 1])
def test_of_two_equal_needs_the_cheaper_is_met_first(side):
    points, errors = np.geomspace(0.1, 10, 15)[:, None], np.full(15, 0.01)
    data = Data(points, np.log(points[:, 0]) ** 2, errors, errors / 10)
    design = Design(fitted(Ranges.of({"radius": (0.1, 10)}), data), 0.005)
    first, *_ = design.next_round(errors, 1e6 * points[:, 0] ** side)
    assert side * np.log(first.point) < -1.5


def test_runs_go_where_the_error_is_largest():
    points, errors = np.r_[np.geomspace(0.1, 1, 40), 10][:, None], np.full(41, 0.01)
    data = Data(points, np.sin(np.log(points[:, 0])), errors, errors / 10)
    design = Design(fitted(Ranges.of({"radius": (0.1, 10)}), data), 0.005)
    requests = design.next_round(errors, np.ones(41))
    assert min(x.point for x in requests[:8]) > 1


def test_runs_are_tightened_where_their_bias_would_break_the_tolerance(monkeypatch):
    replace_runs(monkeypatch, bias=0.7, lean=-1)
    surface = js.response_surface(cells, RADII, key=0, rtol=0.005)
    at = random_points(RADII, 30)
    assert_agrees(surface.growth_rate(at), smooth_rate(**at), rtol=0.005)


def test_a_bias_that_no_run_can_lower_ends_the_study(monkeypatch):
    calls = replace_runs(monkeypatch, least_bias=0.03)
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        surface = js.response_surface(cells, RADII, key=0, rtol=0.002)
    assert len(calls) < 60
    assert min(x["rtol"] for x in calls) == 0.001
    at = random_points(RADII, 30)
    assert_agrees(surface.growth_rate(at), smooth_rate(**at), errors=1, rtol=0.035)


def test_max_steps_bounds_all_the_runs(monkeypatch):
    replace_runs(monkeypatch)
    with pytest.warns(RuntimeWarning, match="short of its rtol") as caught:
        surface = js.response_surface(cells, PLANE, key=0, rtol=0.005, max_steps=1e8)
    assert caught[0].filename == __file__
    assert 0.9e8 < surface.settings["total_steps"] <= 1e8
    rate = surface.growth_rate(at := random_points(PLANE, 30))
    assert rate.status == surface.status == js.Status.short_of_rtol
    assert_agrees(rate, smooth_rate(**at), errors=4, rtol=0.05)
    with pytest.raises(ValueError, match="beyond max_steps") as refusal:
        js.response_surface(cells, PLANE, key=0, rtol=0.005, max_steps=1e7)
    assert "the run at amplitude = 4, radius = 10" in refusal.value.__notes__[0]


def test_a_long_study_says_so_and_shows_a_bar(monkeypatch, capsys):
    replace_runs(monkeypatch, cost=lambda **_: 1e6)
    with pytest.warns(RuntimeWarning, match=r"response_surface .* minutes .* runs of"):
        surface = js.response_surface(cells, RADII, key=0, max_steps=1e20, progress=True)
    runs = surface.settings["runs"]
    assert f"{runs}/{runs}" in capsys.readouterr().err


def test_a_failed_cell_problem_leaves_the_rate(monkeypatch, tmp_path):
    calls, solve = replace_runs(monkeypatch), study.effective_diffusivity
    options = {"key": 0, "store": tmp_path / "a.nc"}
    with monkeypatch.context() as patch:
        patch.setattr(study, "effective_diffusivity", js.effective_diffusivity)
        with pytest.warns(RuntimeWarning, match="will have no ā.*max_points") as caught:
            surface = js.response_surface(cells, RADII, max_points=10, **options)
    assert [x.filename for x in caught] == [__file__]
    assert_agrees(surface.growth_rate({"radius": 1}), smooth_rate())
    with pytest.raises(ValueError, match="has no ā"):
        surface.effective_diffusivity({"radius": 1})
    found = js.response_surface(cells, RADII, **options).effective_diffusivity(
        {"radius": 1}
    )
    assert_agrees(found, solve(cells({})[0]).value, atol=1e-3)
    assert len(calls) == surface.settings["runs"]
