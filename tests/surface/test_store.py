"""A surface's store: resuming it, tightening it, sharing it and refusing it."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import jaxsausage as js
from experiments.validation import known, surfaces
from jaxsausage._store import store as store_module
from jaxsausage._surface import study

from ..support.assertions import assert_agrees
from ..support.surfaces import cells, replace_runs, smooth_rate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANGES, AT = {"radius": (0.05, 10)}, {"radius": np.array([0.05, 0.4, 10])}
ROOT = Path(__file__).parents[2]


def made(store=None, build=cells, ranges=RANGES, **options):
    return js.response_surface(
        build, ranges, store=store, **{"key": 0, "rtol": 0.005} | options
    )


def assert_same(first, second):
    for method in (
        js.ResponseSurface.growth_rate,
        js.ResponseSurface.effective_diffusivity,
    ):
        assert method(first, AT) == method(second, AT)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        replace_runs(patch)
        return made(path := tmp_path_factory.mktemp("surface") / "whole.nc"), path


@pytest.fixture
def path(finished, tmp_path):
    return Path(shutil.copy(finished[1], tmp_path / "copy.nc"))


@pytest.fixture
def calls(monkeypatch):
    return replace_runs(monkeypatch)


def interrupted(calls, count, store=None):
    """The error of a call that is interrupted after so many runs."""
    run = study.growth_rate

    def growth_rate(*model, **options):
        if len(calls) == count:
            raise KeyboardInterrupt
        return run(*model, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study, "growth_rate", growth_rate)
        with pytest.raises(KeyboardInterrupt) as caught:
            made(store)
    return caught.value


def test_a_finished_store_loads_and_is_not_written_again(finished, path, calls):
    before = path.stat().st_mtime_ns
    for again in (js.load_surface(path), made(path), made()):
        assert_same(again, finished[0])
    assert len(calls) == finished[0].settings["runs"]
    assert made(path, rtol=0.05).settings["runs"] == len(calls)
    assert path.stat().st_mtime_ns == before


@pytest.mark.parametrize("count", [0, 5, 14, 17])
def test_an_interrupted_call_resumes_to_the_same_surface(finished, tmp_path, calls, count):
    interrupted(calls, count, path := tmp_path / "a.nc")
    if count < 14:
        with pytest.raises(ValueError, match=f"has {count} runs, and a surface needs 14"):
            js.load_surface(path)
    else:
        with pytest.warns(RuntimeWarning, match="short of its rtol"):
            assert_agrees(
                js.load_surface(path).growth_rate(AT), smooth_rate(**AT), rtol=0.02
            )
    assert_same(made(path), finished[0])
    assert len(calls) == finished[0].settings["runs"]


def test_the_runs_of_a_call_with_no_store_are_not_lost(finished, tmp_path, calls):
    interrupted(calls, 16).results.to_netcdf(tmp_path / "saved.nc")
    assert_same(made(tmp_path / "saved.nc"), finished[0])
    assert len(calls) == finished[0].settings["runs"]


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    script = """
import os, signal, sys, jaxsausage as js
from experiments.validation.surfaces import settling
from jaxsausage._surface import study
run, left = study.growth_rate, iter(range(26))
def growth_rate(*model, **options):
    if next(left, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    return run(*model, **options)
study.growth_rate = growth_rate
ranges = {"speed": (0.1, 3), "radius": (0.3, 2)}
js.response_surface(settling, ranges, key=0, rtol=0.003, store=sys.argv[1])
"""
    child = subprocess.run(
        [sys.executable, "-c", script, path := tmp_path / "a.nc"], cwd=ROOT
    )
    assert child.returncode == -signal.SIGKILL
    before, ranges = xarray.load_dataset(path), {"speed": (0.1, 3), "radius": (0.3, 2)}
    resumed, unbroken = (
        made(x, surfaces.settling, ranges, rtol=0.003) for x in (path, None)
    )
    assert before.sizes["run"] == 26 < resumed.settings["runs"]
    xarray.testing.assert_identical(xarray.load_dataset(path).head(run=26), before)
    at = {"speed": 1, "radius": 1}
    assert resumed.growth_rate(at) == unbroken.growth_rate(at)


def test_a_store_can_be_tightened(finished, path, calls):
    before = xarray.load_dataset(path).assign(note=3.0)
    before.to_netcdf(path)
    tighter = made(path, rtol=0.002)
    assert_agrees(tighter.growth_rate(AT), smooth_rate(**AT), rtol=0.002)
    assert tighter.settings["runs"] == finished[0].settings["runs"] + len(calls)
    xarray.testing.assert_identical(
        xarray.load_dataset(path).head(run=before.sizes["run"]), before
    )
    assert_same(js.load_surface(path), tighter)


def test_calls_that_share_a_store_keep_each_others_runs(finished, path, monkeypatch, calls):
    run = study.growth_rate

    def growth_rate(*model, **options):
        monkeypatch.setattr(study, "growth_rate", run)
        made(path, rtol=0.004)
        return run(*model, **options)

    monkeypatch.setattr(study, "growth_rate", growth_rate)
    made(path, rtol=0.003)
    stored = xarray.load_dataset(path)
    assert {*stored.surface_rtol.values} == {0.005, 0.004, 0.003}
    assert len({*stored.growth_rate.values}) == finished[0].settings["runs"] + len(calls)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 1}, "another key"),
        ({"dt": 0.01}, "another given_dt"),
        ({"ranges": {"radius": (0.05, 9)}}, "another set or order of ranges"),
        ({"build": lambda at: cells(at | {"epsilon": 0.41})}, "another noise"),
        ({"build": lambda at: cells(at | {"amplitude": 2})}, "another flow"),
        ({"build": lambda at: cells(at | {"speed": 1})}, "another obstacle_velocity"),
        (
            {"build": lambda at: cells({"radius": min(at["radius"], 9.9)})},
            "another bounds, shape",
        ),
    ],
)
def test_another_models_store_is_refused_and_untouched(path, calls, changes, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        made(path, **changes)
    assert path.read_bytes() == before
    assert not calls


DAMAGES = {
    "format": (lambda x: x.assign_attrs(format="jaxsausage sweep"), "not written by"),
    "version": (lambda x: x.assign_attrs(format_version=2), "Upgrade jaxsausage"),
    "variable": (lambda x: x.drop_vars("steps"), "no sound set"),
    "one run": (lambda x: x.isel(run=0), "no sound set"),
    "error": (lambda x: x.assign(growth_rate_error=0 * x.steps), "no sound set"),
    "value": (
        lambda x: x.assign(growth_rate=x.growth_rate.where(x.place != 3)),
        "no sound set",
    ),
    "point": (lambda x: x.assign(point=2 * x.point), "no sound set"),
    "repeat": (lambda x: x.isel(run=[*range(14), 3]), "no sound set"),
    "attributes": (lambda x: x.assign_attrs(ranges="{"), "no sound set"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_store_is_refused_and_untouched(path, calls, damage):
    change, message = DAMAGES[damage]
    change(xarray.load_dataset(path)).to_netcdf(path)
    before = path.read_bytes()
    for opened in (js.load_surface, made):
        with pytest.raises(ValueError, match=message):
            opened(path)
    assert path.read_bytes() == before


def test_a_store_that_cannot_be_written(finished, tmp_path, monkeypatch, calls):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="cannot be written"):
        made(tmp_path / "file" / "a.nc")
    with pytest.raises(FileNotFoundError, match="does not exist"):
        js.load_surface(tmp_path / "a.nc")
    assert not calls
    save = store_module.save

    def failing(*arguments):
        if len(calls) == 3:
            raise OSError("The disk is full")
        save(*arguments)

    monkeypatch.setattr(store_module, "save", failing)
    with pytest.warns(RuntimeWarning, match="goes on in memory: The disk is full"):
        made(tmp_path / "a.nc")
    assert_same(js.load_surface(tmp_path / "a.nc"), finished[0])


def test_a_store_of_format_1_opens_and_resumes(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests" / "data" / "surface_format_1.nc.gz", tmp_path)
    monkeypatch.setattr(study, "growth_rate", pytest.fail)
    resumed = made(path, surfaces.settling, {"speed": (0.1, 2)}, rtol=0.05)
    for surface in (js.load_surface(path), resumed):
        assert_agrees(surface.growth_rate({"speed": 1}), known.ball_at_speed(1))
