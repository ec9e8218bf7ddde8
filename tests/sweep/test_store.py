"""A sweep that is saved, and resumed."""

import signal
import subprocess
import sys
from pathlib import Path

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxsausage as js

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS
from .common import GRID, ROW, assert_holds_the_known_values, estimate_of

FORMAT_1 = Path(__file__).parents[1] / "data" / "sweep_format_1.nc"
FORMAT_2 = FORMAT_1.with_name("sweep_format_2.nc")


def assert_opens_whole(results, stored):
    expected = stored[list(results.data_vars)]
    added = {name: results.attrs[name] for name in ("problem", "parameters")}
    xarray.testing.assert_identical(results, expected.assign_attrs(added))


def test_a_slower_sweep_keeps_the_points_of_a_faster(unbroken, at_each_point, tmp_path):
    store, radii = tmp_path / "sweep.nc", []

    def hook(radius):
        radii.append(radius)
        if len(radii) == 1:  # The whole of another sweep runs during the first point.
            js.sweep(CELLS, BALL, store=store, **ROW)

    at_each_point(hook)
    results = js.sweep(CELLS, BALL, store=store, **ROW)
    assert radii == [0.3, 0.3, 1, 3]
    xarray.testing.assert_equal(results, unbroken.sel(amplitude=[0]))
    assert xarray.load_dataset(store).done.all()


def test_a_store_that_is_spoilt_meanwhile_loses_no_point(at_each_point, tmp_path):
    store = tmp_path / "sweep.nc"
    at_each_point(lambda radius: store.write_text("my notes"))
    with pytest.warns(RuntimeWarning, match="goes on in memory"):
        assert js.sweep(CELLS, BALL, store=store, **ROW).done.all()
    assert store.read_text() == "my notes"


SAVED = {
    "as it is": lambda x: x,
    "transposed": lambda x: x.transpose(),
    "with notes": lambda x: x.assign(note=("line", [1.0, 2.0])).assign_attrs(author="me"),
    "with numbers for flags": lambda x: x.assign(done=x.done.astype("int8")),
    "in float32": lambda x: x.assign_coords(radius=x.radius.astype("float32")),
    "through a dictionary": lambda x: xarray.Dataset.from_dict(x.to_dict()),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_returned_dataset_serves_as_a_store(unbroken, at_each_point, tmp_path, how):
    store, radii, unfinished = tmp_path / "saved.nc", [], unbroken.copy(deep=True)
    unfinished.done[0, 1], unfinished.growth_rate[0, 1] = False, np.nan
    (saved := SAVED[how](unfinished)).to_netcdf(store)
    at_each_point(radii.append)
    xarray.testing.assert_identical(js.sweep(CELLS, BALL, store=store, **GRID), unbroken)
    assert radii == [1]
    stored = xarray.load_dataset(store)
    xarray.testing.assert_equal(stored[list(unbroken)], unbroken)
    assert {*stored, *stored.attrs} >= {*saved, *saved.attrs}


def test_a_returned_dataset_is_refused_for_another_problem(unbroken, tmp_path):
    store, bare = tmp_path / "saved.nc", unbroken.copy()
    del bare.attrs["problem"]
    for saved, process, message in [
        (unbroken, js.Diffusion(js.ChildressSoward(delta=0.01), 0.25), "another flow"),
        (unbroken.isel(radius=[2, 1, 0]), CELLS, "another list of radius"),
        (unbroken.drop_vars("dt"), CELLS, "another set of variables"),
        (bare, CELLS, "does not record its flow"),
    ]:
        saved.to_netcdf(store)
        content = store.read_bytes()
        with pytest.raises(ValueError, match=message):
            js.sweep(process, BALL, store=store, **GRID)
        assert store.read_bytes() == content
    for drop, message in [(False, "list of amplitude"), (True, "set of variables")]:
        unbroken.sel(amplitude=0, drop=drop).to_netcdf(store)
        with pytest.raises(ValueError, match=message):
            js.sweep(CELLS, BALL, store=store, **GRID | {"amplitude": None})


@pytest.mark.parametrize(
    "make", [jnp.array, np.float32, lambda x: [*jnp.array(x[:2]), 3.0]]
)
def test_an_array_of_values_acts_as_a_list(unbroken, at_each_point, tmp_path, make):
    grid, store = GRID | {"radius": make(GRID["radius"])}, tmp_path / "a.nc"
    at_each_point(pytest.fail)
    # Version 0.2 stored the digits that float32 adds.
    for radius in (GRID["radius"], np.float32(GRID["radius"]).astype(float)):
        unbroken.assign_coords(radius=radius).to_netcdf(store)
        results = js.sweep(CELLS, BALL, store=store, **grid)
        xarray.testing.assert_identical(results, unbroken)
        assert results.sel(radius=0.3).done.all()


def test_a_store_named_gz_resumes(at_each_point, tmp_path):
    store = tmp_path / "sweep.nc.gz"
    results = js.sweep(CELLS, BALL, store=store, **ROW)
    assert xarray.load_dataset(store).done.all()
    at_each_point(pytest.fail)
    xarray.testing.assert_identical(js.sweep(CELLS, BALL, store=store, **ROW), results)
    store.write_bytes(FORMAT_1.read_bytes())  # Version 0.1 did not compress it.
    assert js.sweep(CELLS, BALL, store=store, **GRID).done.all()


def test_a_store_that_cannot_be_written_fails_before_any_work(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("read-only")

    finished, unfinished = tmp_path / "a.nc", tmp_path / "b.nc"
    finished.write_bytes(FORMAT_1.read_bytes())
    stored = xarray.load_dataset(FORMAT_1)
    stored.assign(done=~stored.done).to_netcdf(unfinished, engine="scipy")
    monkeypatch.setattr(Path, "replace", refuse)  # The superuser can write anywhere.
    monkeypatch.setattr("jaxsausage._sweep.sweep.growth_rate", pytest.fail)
    for store in (unfinished, tmp_path / "new.nc"):
        with pytest.raises(PermissionError, match="cannot be written"):
            js.sweep(CELLS, BALL, store=store, **GRID)
    assert js.sweep(CELLS, BALL, store=finished, **GRID).done.all()


@pytest.mark.slow
def test_a_store_tells_one_buried_voxel(tmp_path):
    mask, options = np.ones((40, 40, 40), bool), {"store": tmp_path / "a.nc", "key": 0}
    still = js.Diffusion(js.Still(), 1)
    js.sweep(still, js.Voxels(mask), rtol=0.1, **options)
    mask[20, 20, 20] = False
    with pytest.raises(ValueError, match="another elements"):
        js.sweep(still, js.Voxels(mask), rtol=0.1, **options)


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_values(unbroken, tmp_path):
    store = tmp_path / "sweep.nc"
    script = f"""
import os, signal, jaxsausage as js
replace, writes = os.replace, []
def replace_or_die(*paths):
    writes.append(paths)
    if len(writes) == 5:  # With the fourth point written out, but not yet in place.
        os.kill(os.getpid(), signal.SIGKILL)
    replace(*paths)
os.replace = replace_or_die
js.sweep(js.Diffusion(js.TaylorGreen(), 0.25), js.Ball(), store={str(store)!r}, **{GRID})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert xarray.load_dataset(store).done.sum() == 3
    xarray.testing.assert_identical(js.sweep(CELLS, BALL, store=store, **GRID), unbroken)
    xarray.testing.assert_equal(
        xarray.load_dataset(store).growth_rate, unbroken.growth_rate
    )


def test_a_store_of_format_1_opens_whole(tmp_path, monkeypatch):
    store = tmp_path / "sweep.nc"
    store.write_bytes(FORMAT_1.read_bytes())
    # Nothing is left to run.
    monkeypatch.setattr("jaxsausage._sweep.sweep.growth_rate", None)
    resumed = js.sweep(CELLS, BALL, store=store, **GRID)
    stored = xarray.load_dataset(FORMAT_1)
    assert_opens_whole(resumed, stored)
    assert set(stored) - set(resumed) == {name for name in stored if "problem" in name}


def test_an_unfinished_store_of_format_1_resumes(unbroken, tmp_path):
    stored, store = xarray.load_dataset(FORMAT_1), tmp_path / "sweep.nc"
    done = stored.done.copy(data=[[True, False, True], [False, True, False]])
    names = list(unbroken.data_vars)
    blanks = {name: False if stored[name].dtype == bool else np.nan for name in names}
    unfinished = stored.assign({x: stored[x].where(done, blanks[x]) for x in names})
    # No run gives this value, so it shows whether a finished point was run again.
    unfinished.paths[0, 0] = 12345
    unfinished.to_netcdf(store, engine="scipy")

    resumed = js.sweep(CELLS, BALL, store=store, **GRID)
    assert resumed.done.all()
    xarray.testing.assert_equal(resumed.where(done), unfinished[names].where(done))
    xarray.testing.assert_equal(resumed.where(~done), unbroken.where(~done))
    assert_holds_the_known_values(resumed)
    xarray.testing.assert_equal(xarray.load_dataset(store)[names], resumed)


def test_a_store_of_format_2_opens_whole_and_resumes(tmp_path, monkeypatch):
    stored, store = xarray.load_dataset(FORMAT_2), tmp_path / "sweep.nc"
    grid = {"settling_speed": [0.1, 0.3], "key": 0, "store": store}
    falling = js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, -1])
    assert stored.format_version == 2
    store.write_bytes(FORMAT_2.read_bytes())
    with monkeypatch.context() as patch:
        patch.setattr("jaxsausage._sweep.sweep.growth_rate", None)
        whole = js.sweep(falling, BALL, **grid)
    assert_opens_whole(whole, stored)

    stored.done[0], stored.growth_rate[0], stored.paths[1] = False, np.nan, 12345
    stored.to_netcdf(store, engine="scipy")
    resumed = js.sweep(falling, BALL, **grid)
    assert resumed.done.all()
    assert resumed.paths[1] == 12345
    first = estimate_of(resumed.isel(settling_speed=0), "growth_rate")
    assert_agrees(first, whole.growth_rate[0], whole.growth_rate_error[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 1}, "another key"),
        ({"rtol": 0.02}, "another rtol"),
        ({"dt": 0.01}, "another given_dt"),
        ({"solver": diffrax.Heun()}, "another solver"),
        ({"radius": [0.3, 1, 2]}, "another list of radius values"),
        ({"epsilon": [0.25]}, "another list of epsilon values"),
        ({"derivatives": True}, "another derivative_rtol"),
        ({"process": js.Diffusion(js.ChildressSoward(delta=0.01), 0.25)}, "another flow"),
        ({"process": js.Diffusion(js.TaylorGreen(), 0.2501)}, "another noise"),
        ({"shape": js.Box([0.6] * 3), "radius": None}, "shape"),
    ],
)
def test_a_store_for_another_problem_is_refused_and_kept(tmp_path, change, message):
    store = tmp_path / "sweep.nc"
    store.write_bytes(FORMAT_1.read_bytes())
    with pytest.raises(ValueError, match=message):
        js.sweep(**{"process": CELLS, "shape": BALL, "store": store} | GRID | change)
    assert store.read_bytes() == FORMAT_1.read_bytes()


def test_other_files_are_refused_and_kept(tmp_path):
    newer = xarray.load_dataset(FORMAT_1).assign_attrs(format_version=3)
    store = tmp_path / "sweep.nc"
    for content, message in [
        (b"my notes", "cannot be read"),
        (b"", "cannot be read"),
        (FORMAT_1.read_bytes()[:5000], "cannot be read"),
        (xarray.Dataset({"x": 1}).to_netcdf(engine="scipy"), "not written by sweep"),
        (newer.to_netcdf(engine="scipy"), "format version 3"),
    ]:
        store.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            js.sweep(CELLS, BALL, store=store, **GRID)
        assert store.read_bytes() == bytes(content)
