"""The labels of a dataset are honoured or refused."""

import math
import warnings

import numpy as np
import pint
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._flows.units import read_unit

from .test_samples import HALF, PLANE, POINTS, TICKS, assert_is, diffusivities, sampled

pytestmark = pytest.mark.filterwarnings("error")
TRUTH = js.ABC(1, 0.7, 0.4)
LENGTHS = {"m": 1, "km": 1e3, "centimeters": 1e-2, "µm": 1e-6, "ft": 0.3048}
SPEEDS = {
    **dict.fromkeys(
        ["m/s", "m s-1", "m.s-1", "m s**-1", "ms-1", "ms⁻¹", "M/S", "[m/s]"], 1
    ),
    **dict.fromkeys(["centimeter/s", "cm s^-1", "0.01 m/s", "1e-2 m s-1"], 1e-2),
    **{"µm/s": 1e-6, "knots": 1852 / 3600, "km h-1": 1 / 3.6},
}


def labelled(data, **labels):
    """Return a copy of `data` whose variables have these further attributes."""
    data = data.copy(deep=True)
    for name, attrs in labels.items():
        data[name].attrs.update(attrs)
    return data


def space(**lines):
    lines = dict.fromkeys("xyz", TICKS) | lines
    values = np.moveaxis(sampled(TRUTH, *lines.values()), -1, 0)
    return xarray.Dataset(
        {k: ([*"xyz"], x) for k, x in zip("uvw", values, strict=True)}, lines
    )


SPACE = space()
METRES = {x: {"units": "m"} for x in "xy"}
SI = labelled(PLANE, **METRES, **{x: {"units": "m/s"} for x in "uv"})


def assert_reads(data, truth=None, **options):
    assert_is(js.GridFlow.from_xarray(data, **options), truth or js.TaylorGreen())


@pytest.mark.parametrize("seed", range(12))
def test_one_field_under_any_units_orders_directions_offsets_and_halos(seed):
    warnings.filterwarnings("ignore", ".*converted to metres and seconds")
    random, data = np.random.default_rng(seed), xarray.Dataset()
    lines, is_depth = {}, random.random() < 0.5
    for axis in "xyz":
        low, high = random.choice([0, 2, 3], 2)
        lines[axis] = 2 * HALF * np.arange(-low, 32 + high) + random.uniform(-9, 9)
    for i, name in enumerate("uvw"):
        offset, units = random.random(3), random.choice([*SPEEDS])
        places = [
            x + (f - 0.5) * 2 * HALF for x, f in zip(lines.values(), offset, strict=True)
        ]
        values, attrs = sampled(TRUTH, *places)[..., i] / SPEEDS[units], {"units": units}
        if name == "w":
            attrs["positive"] = random.choice(["up", "down"])
            values *= 1 if attrs["positive"] == "up" else -1
        offset[2] = 1 - offset[2] if is_depth else offset[2]
        data[name] = [*"xyz"], values, attrs | {"offset": offset}
    for axis, line in lines.items():
        units, falls = random.choice([*LENGTHS]), axis == "z" and is_depth
        attrs = {"units": units} | ({"positive": "down"} if falls else {})
        data.coords[axis] = axis, (-line if falls else line) / LENGTHS[units], attrs
        data = data.isel({axis: slice(None, None, random.choice([-1, 1]))})
    assert_reads(data.transpose(*random.permutation([*"xyz"])), TRUTH)


@pytest.mark.parametrize("units", [*SPEEDS, "m/day"])
def test_a_speed_is_converted(units):
    u = SI.u / SPEEDS.get(units, 1 / 86400)
    assert_reads(SI.assign(u=u.assign_attrs(units=units)))


def test_a_quantity_keeps_its_units():
    assert_reads(SI.assign(u=(SI.u.dims, pint.Quantity(100 * SI.u.values, "cm/s"))))


@pytest.mark.parametrize(
    ("length", "speed"),
    [("cm", "cm/s"), ("km", "kilometre day-1"), ("1", "1"), ("", "m/h")],
)
def test_units_that_agree_are_kept(length, speed):
    units = dict.fromkeys("xy", length) | dict.fromkeys("uv", speed)
    assert_reads(labelled(PLANE, **{name: {"units": x} for name, x in units.items()}))


def test_a_conversion_that_the_noise_must_follow_is_told():
    far = SI.rename_dims(x="nx").drop_indexes("x").assign_coords(nx=np.arange(32))
    far = far.assign_coords(x=("nx", TICKS / 1000, {"units": "km"}))
    daily = labelled(SI * 8.64e6, **{x: {"units": "cm/day"} for x in "uv"})
    for data in (far, far.drop_vars("nx").reset_coords("x"), daily):
        with pytest.warns(UserWarning, match="converted to metres and seconds"):
            assert_reads(data)


def test_plain_units_do_without_pint(monkeypatch):
    read_unit.cache_clear()
    monkeypatch.setattr("jaxsausage._flows.units._registry", pytest.fail)
    assert_reads(labelled(SI, u={"units": "m s-1"}))


@pytest.mark.parametrize(
    "attrs", [{"units": "m"}, {"standard_name": "geopotential_height", "units": "gpm"}]
)
def test_a_height_is_no_velocity(attrs):
    assert_reads(SI.assign(z=(SI.u.dims, SI.u.values, attrs)))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("w", {"units": "1/s"}),
        ("w", {"units": "Pa s-1"}),
        ("w", {"standard_name": "atmosphere_relative_vorticity"}),
        ("z", {}),
        ("vertical", {"units": "m/s"}),
    ],
)
def test_a_variable_that_is_left_unused_is_named(name, attrs):
    data = SI.assign({name: (SI.u.dims, SI.u.values, attrs)})
    with pytest.warns(UserWarning, match=rf"took w as zero, and left \['{name}'\]"):
        assert_reads(data)
    assert js.GridFlow.from_xarray(data, dim=2).dim == 2


def test_a_second_velocity_under_another_name():
    data = SPACE.rename(v="second")
    with pytest.warns(UserWarning, match="took v as zero.*second"):
        js.GridFlow.from_xarray(data)
    assert_reads(labelled(data, second={"standard_name": "northward_wind"}), TRUTH)
    south = data.assign(second=-data.second)
    name = "southward_sea_water_velocity"
    assert_reads(labelled(south, second={"standard_name": name}), TRUTH)


@pytest.mark.parametrize(
    ("sign", "w"),
    [
        (1, {"standard_name": "upward_sea_water_velocity"}),
        (1, {"long_name": "Velocity in the vertical direction (+ = up)."}),
        (-1, {"standard_name": "downward_air_velocity"}),
        (-1, {"positive": "Down"}),
    ],
)
def test_depth_runs_against_z(sign, w):
    data = space(z=-TICKS).assign_coords(z=TICKS).rename(z="level")
    data = data.assign(w=(sign * data.w).assign_attrs(w))
    for depth in ({"positive": "down"}, {"standard_name": "depth"}):
        assert_reads(labelled(data, level=depth), TRUTH)


def test_staggering_by_attributes():
    centres, faces = TICKS + HALF, TICKS + 2 * HALF
    u = sampled(js.TaylorGreen(), faces, centres)[..., 0]
    v = sampled(js.TaylorGreen(), centres, faces)[..., 1]
    parts = {
        "u": ([*"xy"], u, {"offset": (1, 0.5)}),
        "v": ([*"xy"], v, {"offset": (0.5, 1)}),
    }
    data = xarray.Dataset(parts, {"x": centres, "y": centres})
    assert_reads(data)
    assert_reads(data.drop_vars([*"xy"]), period=math.tau)
    assert_is(js.GridFlow.from_components(data.u, data.v, staggered=True), js.TaylorGreen())
    counts = {
        name: (name, np.arange(32), {"axis": axis, "c_grid_axis_shift": shift})
        for name, axis, shift in [
            ("i", "X", 0),
            ("ig", "X", 0.5),
            ("j", "Y", 0),
            ("jg", "Y", 0.5),
        ]
    }
    data = xarray.Dataset({"u": (("ig", "j"), u), "v": (("i", "jg"), v)}, counts)
    assert_reads(data, lambda x: js.TaylorGreen()(x + HALF), period=math.tau)


def test_staggering_by_the_flag_holds_without_w():
    u = sampled(js.TaylorGreen(), TICKS + 2 * HALF + 1, TICKS + HALF + 1)[..., 0]
    v = sampled(js.TaylorGreen(), TICKS + HALF + 1, TICKS + 2 * HALF + 1)[..., 1]
    lines = {"x": TICKS + 1, "y": TICKS + 1, "z": [0.0]}
    u, v = (xarray.DataArray(x[..., None], lines) for x in (u, v))
    assert_is(js.GridFlow.from_components(u, v, staggered=True), js.TaylorGreen())


def test_the_names_of_the_johns_hopkins_database():
    data = SPACE.to_array("values").drop_vars("values").transpose()
    data = data.rename({x: f"{x}coor" for x in "xyz"})
    assert_reads(xarray.Dataset({"Velocity_0001": data}), TRUTH)
    assert_is(js.GridFlow(data), TRUTH)


def sine(y, phase=0.0, name="y"):
    return xarray.Dataset({"u": (name, np.sin(y + phase))}, {name: y})


@pytest.mark.parametrize("phase", [0, 1, math.pi / 2])
@pytest.mark.parametrize("halo", [1, 3, 7])
def test_a_halo_is_cut_off_or_named(halo, phase):
    data = sine(2 * HALF * np.arange(-halo, 32 + halo) + HALF, phase, "yC")
    flow = js.GridFlow.from_xarray(data)
    assert diffusivities(flow, 0.5)[0] == pytest.approx(3, rel=1e-3)
    with pytest.raises(ValueError, match=f"halo along axis 1: its last {2 * halo} samples"):
        js.GridFlow.from_components(data.u.values[None], 0 * data.u.values[None])


def test_a_halo_is_told_from_several_periods_and_from_chance():
    def grid(u):
        data = xarray.Dataset({"u": ("y", u - u.mean())}, {"y": np.arange(len(u)) / 2})
        return js.GridFlow.from_xarray(data).least_resolution[1]

    rough = np.random.default_rng(0).normal(size=16)
    assert grid(np.pad(rough - rough.mean(), 8, "wrap")) == grid(np.tile(rough, 2)) == 32
    with pytest.warns(UserWarning, match="removed"):  # The halo had shifted the mean.
        assert grid(np.pad(rough + 9 * (np.arange(16) == 0), 3, "wrap")) == 16
    with pytest.warns(UserWarning, match="may be a halo"):
        assert grid(np.array([1, -1, -1, -1, 1, 1, 1, -1, 1, 1, 1, -1.0])) == 12


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("origin", [4.5e6, 3e5])
def test_coordinates_that_have_lost_their_digits(origin, dtype, direction):
    data = sine(TICKS).assign_coords(y=np.float32(origin + TICKS).astype(dtype))
    data = data.isel(y=slice(None, None, direction))
    with pytest.raises(ValueError, match="axis 1 have lost their digits"):
        js.GridFlow.from_xarray(data)
    assert_reads(data, js.Shear(), period=math.tau)
    with pytest.raises(ValueError, match="the coordinates give"):
        js.GridFlow.from_xarray(data, period=8)


def test_exact_coordinates_may_be_far_from_zero():
    data = sine(TICKS).assign_coords(y=np.float32(4.5e6 + 10 * np.arange(32)))
    assert js.GridFlow.from_xarray(data).period[1] == 320


def test_a_period_that_equals_the_default_is_still_given():
    counted = PLANE.assign_coords(x=np.arange(32), y=np.arange(32))
    short = PLANE.assign_coords(x=TICKS / 2, y=TICKS / 2)
    for build in (
        lambda data, **given: js.GridFlow(data.to_array("c"), dim=3, **given),
        lambda data, **given: js.GridFlow.from_components(data.u, data.v, **given),
    ):
        assert_is(build(counted, period=math.tau), js.TaylorGreen())
        assert_allclose(build(short)(POINTS / 2), js.TaylorGreen()(POINTS), atol=5e-4)
        for data in (short, labelled(counted, **METRES)):
            with pytest.raises(ValueError, match="the coordinates give"):
                build(data, period=math.tau)


FAR = np.float32(4.5e6 + TICKS)
APART = xarray.Dataset({"u": PLANE.u.rename(x="xF"), "v": PLANE.v})
OFFSET = {"offset": (0.5, 0.5)}
REFUSED = {
    "'blips/s', which are not known as a speed": labelled(SI, u={"units": "blips/s"}),
    "'px', which are not known as a length": labelled(SI, x={"units": "px"}),
    "'1', which are not known as a speed": labelled(SI, u={"units": "1"}),
    "'degrees_east'": PLANE.drop_vars("x")
    .rename(x="nx")
    .assign_coords(x=("nx", TICKS, {"units": "degrees_east"})),
    "'m2 s-1', so it is no velocity": labelled(SI, v={"units": "m2 s-1"}),
    r"\['v', 'x', 'y'\] have none": labelled(PLANE, u={"units": "knots"}),
    "standard_error', so it is no": labelled(
        SI, u={"standard_name": "x_wind standard_error"}
    ),
    "no one direction": labelled(SI, u={"standard_name": "northward_wind"}),
    "'positive': 'in'": labelled(SPACE, z={"positive": "in"}),
    "w may be either way": labelled(SPACE, z={"positive": "down"}),
    "offset = 3": labelled(PLANE, u={"offset": 3}, v=OFFSET),
    "Only some components": labelled(PLANE, u=OFFSET),
    "contradict": labelled(APART.assign_coords(xF=TICKS + HALF), u=OFFSET, v=OFFSET),
    "are staggered, but": APART.drop_vars(["x", "xF"]),
    "missing or have lost their digits": APART.assign_coords(x=FAR, xF=FAR + 0.1),
    "missing values": SI.assign(u=SI.u.where(SI.x > 0, -9999).assign_attrs(units="knots")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_label_that_is_not_understood_is_refused(message):
    with pytest.raises(ValueError, match=message):
        js.GridFlow.from_xarray(REFUSED[message])
