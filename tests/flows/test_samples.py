"""Sampled flows, as simulations and files really store them."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._flows.periodicity import one_period

pytestmark = pytest.mark.filterwarnings("error")
POINTS = np.random.default_rng(0).uniform(-7, 7, (50, 3))
TICKS = math.tau * np.arange(32) / 32
HALF = TICKS[1] / 2


def sampled(flow, *lines):
    lines = [*lines, [0]][:3]
    return np.array(flow(np.stack(np.meshgrid(*lines, indexing="ij"), -1)), float).squeeze()


CELLS = sampled(js.TaylorGreen(), TICKS, TICKS)


def assert_is(flow, truth):
    assert_allclose(jax.jit(lambda f: f(POINTS))(flow), truth(POINTS), atol=5e-4)


def diffusivities(flow, kappa):
    return np.diag(js.effective_diffusivity(js.Diffusion(flow, kappa=kappa)).value) / (
        2 * kappa
    )


def shear(y, u):
    values = np.stack([u, 0 * u], -1)[None].repeat(4, 0)
    return xarray.DataArray(values, {"x": np.arange(4) / 4, "y": y, "c": ["u", "v"]})


def test_a_planar_field_serves_three_dimensions():
    for flow in [
        js.GridFlow(CELLS),
        js.GridFlow(CELLS[..., :2], [math.tau] * 2, dim=3),
        js.GridFlow.from_components(CELLS[..., 0], CELLS[..., 1], period=math.tau),
    ]:
        assert_is(flow, js.TaylorGreen())
    with pytest.raises(ValueError, match="takes dim=3"):
        js.growth_rate(js.Diffusion(js.GridFlow(CELLS[..., :2]), 1), js.Ball(), key=0)
    with pytest.raises(ValueError, match="from_components"):
        js.GridFlow(CELLS.T)


@pytest.mark.parametrize("both_ends", [False, True])
def test_staggered_components(both_ends):
    faces, centres = np.r_[[0] * both_ends, TICKS + 2 * HALF], TICKS + HALF
    u = sampled(js.TaylorGreen(), faces, centres)[..., 0]
    v = sampled(js.TaylorGreen(), centres, faces)[..., 1]
    assert_is(js.GridFlow.from_components(u, v, staggered=True), js.TaylorGreen())
    places = {"xF": faces, "xC": centres, "yF": faces, "yC": centres}
    data = xarray.Dataset({"u": (("xF", "yC"), u), "v": (("yF", "xC"), v.T)}, places)
    assert_is(js.GridFlow.from_xarray(data), js.TaylorGreen())
    assert_is(js.GridFlow.from_components(data.u, data.v, staggered=True), js.TaylorGreen())


def test_what_was_removed_is_judged_at_the_noise_in_use():
    u = sampled(js.TaylorGreen(), TICKS + HALF, TICKS)[..., 0]
    v = sampled(js.TaylorGreen(), TICKS, TICKS + HALF)[..., 1]
    drifting, misread = js.GridFlow(CELLS + [0.06, 0, 0]), js.GridFlow.from_components(u, v)
    assert_allclose(drifting.mean, [0.06, 0, 0], atol=1e-6)
    for flow, cause in [(drifting, "mean velocity.* is 12"), (misread, "staggered")]:
        js.effective_diffusivity(js.Diffusion(flow, kappa=1))
        with pytest.warns(UserWarning, match=cause):
            js.effective_diffusivity(js.Diffusion(flow, kappa=0.005))
    assert diffusivities(js.GridFlow(CELLS), 0.005)[0] == pytest.approx(15.10, rel=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_labelled_axes_in_any_order_direction_and_place(seed):
    random, truth = np.random.default_rng(seed), js.ABC(1, 0.7, 0.4)
    lines = {x: TICKS[:: random.choice([-1, 1])] + random.uniform(-9, 9) for x in "xyz"}
    data = xarray.DataArray(sampled(truth, *lines.values()), lines | {"c": [*"xyz"]})
    data = data.isel(c=random.permutation(3)).transpose(*random.permutation(data.dims))
    data = data.expand_dims(time=[3.0])
    apart = data.assign_coords(c=[f"u{x}" for x in data.c.values]).to_dataset("c")
    for flow in map(js.GridFlow.from_xarray, [data, apart, xarray.Dataset({"vel": data})]):
        assert_is(flow, truth)
    assert_is(js.GridFlow(data), truth)


def test_the_period_comes_from_the_coordinates():
    y = np.arange(32) / 32
    data, exact = shear(y, np.sin(math.tau * y)), 1 + 1 / (2 * (0.1 * math.tau) ** 2)
    for flow in (js.GridFlow(data), js.GridFlow.from_xarray(data, period=1)):
        assert diffusivities(flow, 0.1)[0] == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ValueError, match="the coordinates give"):
        js.GridFlow(data, period=3)
    with pytest.raises(ValueError, match="no coordinates"):
        js.GridFlow.from_xarray(data.drop_vars("y"))


@pytest.mark.parametrize("phase", [0, 1, math.pi / 2])
@pytest.mark.parametrize("y", [np.linspace(0, math.tau, 33), TICKS, TICKS + HALF])
def test_a_repeated_end_is_told_from_a_mirror(y, phase):
    data = shear(y, np.cos(y + phase))
    for flow in (js.GridFlow(data.values), js.GridFlow.from_xarray(data)):
        assert diffusivities(flow, 0.1)[0] == pytest.approx(51, rel=1e-3)


def test_an_end_that_the_values_cannot_tell():
    jet = shear(TICKS, np.where(abs(TICKS - math.pi) < 1, 21.0, -11.0)).values
    with pytest.warns(UserWarning, match="endpoint=True"):
        js.GridFlow(jet)
    assert js.GridFlow(jet, endpoint=False).least_resolution == (1, 32)
    with pytest.raises(ValueError, match="is not the first"):
        js.GridFlow(CELLS, endpoint=True)
    closed = np.pad(CELLS, [(0, 1), (0, 1), (0, 0)], "wrap")
    assert_is(jax.jit(lambda x: js.GridFlow(x, endpoint=True))(closed), js.TaylorGreen())


PROFILES = {
    "clipped": lambda y, a: np.clip(np.cos(y), a**3 - 1, 1 - a**3),
    "clipped above": lambda y, a: np.minimum(np.cos(y), 1 - a**4),
    "dead zone": lambda y, a: np.sin(y) - np.clip(np.sin(y), -a / 2, a / 2),
    "jet in still fluid": lambda y, a: np.exp(-(3 + 30 * a) * (1 + np.cos(y))),
    "smooth": lambda y, a: np.cos(y) + a * np.cos(2 * y),
}


@pytest.mark.parametrize("spare", [(0, 0), (0, 1), (1, 1), (3, 3)], ids=str)
@pytest.mark.parametrize("profile", PROFILES)
def test_one_period_is_found_or_the_doubt_is_named(profile, spare):
    random = np.random.default_rng([*spare, len(profile)])
    for size in random.integers(16, 200, 100):
        y = math.tau * (np.arange(size) + random.choice([0, 0.5, random.normal()])) / size
        u = np.pad(PROFILES[profile](y, random.uniform(0, 0.9)), spare, "wrap")
        with warnings.catch_warnings(record=True, action="always") as caught:
            kept = len(one_period(u[:, None].astype(np.float32), None, np.ones(1, bool)))
        assert kept == (len(u) if caught else size)
        assert all("endpoint=" in str(x.message) for x in caught)
        assert not (caught and profile == "smooth")


def test_a_rough_end_that_nearly_repeats_is_named():
    u = np.pad(np.random.default_rng(0).normal(size=32), (0, 1), "wrap")
    with pytest.warns(UserWarning, match="endpoint=True"):
        one_period(u[:, None] + 1e-4 * np.eye(33, 1), None, np.ones(1, bool))


def test_a_halo_in_still_fluid_is_named():
    jets = np.where(abs(TICKS - math.pi) < 1.5, np.sin(2 * TICKS), 0)
    with pytest.warns(UserWarning, match="may be a halo.*endpoint=False"):
        js.GridFlow.from_xarray(shear(np.arange(38) / 32, np.pad(jets, 3, "wrap")))


def with_hole(value):
    return np.where(np.arange(32)[:, None, None] == 5, value, CELLS)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ma.masked_greater(with_hole(9.97e36), 1e30), r"masked at 96 .*\(5, 0, 0\)"),
        (with_hole(9.97e36), "missing values"),
        (with_hole(-9999), "missing values"),
        (with_hole(np.nan)[:, :, None].repeat(32, 2), "not finite at 3,072"),
    ],
)
def test_missing_values_are_refused_in_a_few_words(samples, message):
    with pytest.raises(ValueError, match=message) as caught:
        js.GridFlow(samples)
    assert len(str(caught.value)) < 250


def test_short_floats_and_an_empty_mask_are_accepted():
    for samples in (jnp.asarray(CELLS, jnp.bfloat16), np.ma.masked_invalid(CELLS)):
        assert_allclose(js.GridFlow(samples)(POINTS), js.TaylorGreen()(POINTS), atol=5e-3)


PLANE = xarray.Dataset(
    {x: (("x", "y"), CELLS[..., i]) for i, x in enumerate("uv")}, {"x": TICKS, "y": TICKS}
)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            PLANE.assign_coords(y=math.pi * (1 - np.cos(TICKS / 2))),
            "y is not evenly spaced",
        ),
        (PLANE.rename(x="lon"), "varies along .*lon"),
        (PLANE.expand_dims(time=2), "varies along .*time|no single"),
        (PLANE.rename(u="p", v="q"), "no single velocity"),
        (PLANE.assign(U=PLANE.v), "no single velocity"),
        (PLANE.u, "components"),
        (PLANE.to_array("c").assign_coords(c=["r", "theta"]), "labels"),
        (PLANE.assign(land_mask=PLANE.u > 0), "land_mask"),
        (PLANE.assign(u=PLANE.u.assign_attrs(_FillValue=0.0)), "_FillValue"),
        (
            PLANE.assign(u=PLANE.u.assign_attrs(units="m s-1")).assign_coords(
                x=("x", TICKS, {"units": "km"})
            ),
            "units",
        ),
    ],
)
def test_labels_that_cannot_be_honoured_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        js.GridFlow.from_xarray(data)


def test_components_are_differentiable():
    def speed(factor):
        flow = js.GridFlow.from_components(*(factor * CELLS[..., i] for i in range(2)))
        return flow(POINTS[0])[0]

    assert_allclose(jax.grad(speed)(2.0), js.TaylorGreen()(POINTS[0])[0], atol=5e-4)


def test_a_whole_flow_and_its_mean_are_differentiable():
    slopes = jax.grad(lambda flow: flow(POINTS[0])[0])(js.GridFlow(CELLS))
    assert_allclose(slopes.amplitude, js.TaylorGreen()(POINTS[0])[0], atol=5e-4)
    mean = jax.grad(lambda x: js.GridFlow(jnp.asarray(CELLS) + x, amplitude=2).mean[1])
    assert mean(0.01) == pytest.approx(2)
