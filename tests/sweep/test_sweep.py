import functools
import math

import equinox as eqx
import numpy as np
import pytest
import xarray

import jaxsausage as js
from experiments.validation import known
from jaxsausage._core.checks import LimitError

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS
from .common import GRID, ROW, assert_holds_the_known_values, estimate_of


def test_values_and_limits(unbroken):
    assert_holds_the_known_values(unbroken)


def test_derivatives_in_the_swept_scale():
    process = js.Diffusion(js.TaylorGreen(0), 1)
    point = js.sweep(
        process,
        js.Ball(2),
        scale=3,
        epsilon=[0.5],
        key=1,
        derivatives=True,
        derivative_rtol=0.02,
    ).squeeze()
    for name, exact in [
        ("scale", math.pi),
        ("radius", math.pi / 2),
        ("epsilon", 12 * math.pi),
    ]:
        assert_agrees(estimate_of(point, f"d_growth_rate_d_{name}"), exact, rtol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"radius": [1, -1]}, "radius = .* is not positive"),
        ({"radius": []}, "distinct values"),
        ({"scale": [2]}, "Pass only one"),
        ({"shape": js.Box([1, 1, 1])}, "radius is for a Ball"),
    ],
)
def test_bad_grids(change, message):
    with pytest.raises(ValueError, match=message):
        js.sweep(**{"process": CELLS, "shape": BALL} | GRID | change)


def test_a_given_step_and_solver_are_used_and_kept(tmp_path, monkeypatch):
    solvers = []

    def growth_rate(*model, solver, **options):
        solvers.append(solver)
        return js.growth_rate(*model, solver=solver, **options)

    monkeypatch.setattr("jaxsausage._sweep.sweep.growth_rate", growth_rate)
    run = functools.partial(js.sweep, CELLS, BALL, key=0, radius=1, store=tmp_path / "a.nc")
    given = {"dt": 0.03125, "solver": js.Splitting()}
    results = run(**given)
    assert results.dt == given["dt"]
    assert_agrees(estimate_of(results, "growth_rate"), *known.TAYLOR_GREEN[1])
    xarray.testing.assert_identical(run(**given), results)
    assert len(solvers) == 1
    assert solvers[0] is given["solver"]
    with pytest.raises(ValueError, match="another given_dt, solver"):
        run()


@pytest.mark.parametrize("limit", ["max_steps", "max_points", "max_work"])
def test_a_point_beyond_a_limit_is_refused(limit):
    with pytest.raises(ValueError, match=f"raise {limit}"):
        js.sweep(CELLS, BALL, key=0, radius=1, **{limit: 100})


def test_a_step_that_is_too_long_is_refused_whatever_throw_is():
    with pytest.raises(ValueError, match="dt = 0.03 is too long"):
        js.sweep(CELLS, BALL, key=0, radius=0.01, dt=0.03, throw=False)


def test_a_failed_point_raises_or_is_left_for_later(unbroken, tmp_path, monkeypatch):
    def growth_rate(process, shape, **options):
        if shape.radius == 1:
            process = eqx.tree_at(lambda p: p.epsilon, process, -process.epsilon)
        return js.growth_rate(process, shape, **options)

    run = functools.partial(js.sweep, CELLS, BALL, store=tmp_path / "sweep.nc", **GRID)
    with monkeypatch.context() as patch:
        patch.setattr("jaxsausage._sweep.sweep.growth_rate", growth_rate)
        with pytest.raises(ValueError, match="radius = 1: .*must be positive") as caught:
            run()
        with pytest.warns(RuntimeWarning, match="2 of 6 points"):
            results = run(throw=False)
    xarray.testing.assert_identical(caught.value.results, results)
    assert results.done.values.tolist() == [[True, False, True]] * 2
    assert np.isnan(results.growth_rate.sel(radius=1)).all()
    assert not results.met_rtol.sel(radius=1).any()
    xarray.testing.assert_identical(run(), unbroken)


@pytest.mark.parametrize("error", [LimitError("too costly"), MemoryError(), OSError("no")])
def test_a_point_that_raises_is_named_and_passed(unbroken, at_each_point, error):
    def hook(radius):
        if radius == 1:
            raise error

    at_each_point(hook)
    with pytest.raises(type(error), match="At amplitude = 0, radius = 1:") as caught:
        js.sweep(CELLS, BALL, **ROW)
    with pytest.warns(RuntimeWarning, match="radius = 1:"):
        results = js.sweep(CELLS, BALL, throw=False, **ROW)
    xarray.testing.assert_identical(caught.value.results, results)
    others = {"amplitude": [0], "radius": [0.3, 3]}
    xarray.testing.assert_equal(results.sel(others), unbroken.sel(others))


def test_an_interrupted_sweep_hands_over_its_points(at_each_point):
    def hook(radius):
        if radius == 3:
            raise KeyboardInterrupt

    at_each_point(hook)
    with pytest.raises(KeyboardInterrupt) as caught:
        js.sweep(CELLS, BALL, **ROW)
    assert caught.value.results.done.values.tolist() == [[True, True, False]]
