import subprocess
import sys

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import xarray
from matplotlib import pyplot
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import jaxsausage as js
from jaxsausage import plot

from .support.surfaces import cells, replace_runs, smooth_rate

matplotlib.use("Agg")

PATH = np.array([[0.0, 0, 0], [4, 0, 0], [4, 3, -6]])


@pytest.fixture
def ax():
    return Figure().subplots()


def estimate(value, error):
    return js.Estimate(jnp.array(value), jnp.array(error), js.Status.successful, {})


def labelled(ax, start):
    (artist,) = (a for a in ax.get_children() if str(a.get_label()).startswith(start))
    return artist


def bar_ends(ax):
    return np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 1]


def sweep(dim=3):
    radius = np.array([2.0, 0.5])
    slopes = {
        "growth_rate": np.array([1.3, 0.9]),
        "growth_rate_error": 0.1,
        "molecular_capacity": 0.4,
        "effective_capacity": 1.4,
    }
    variables = {name: ("radius", x * radius ** (dim - 2)) for name, x in slopes.items()}
    return xarray.Dataset(variables, {"radius": radius}, {"dim": dim})


def test_flow_shows_the_speed_and_the_streamlines_of_a_shear(ax):
    assert plot.flow(js.Shear(2.0).rescaled(2), ax=ax) is ax
    mesh, streamlines = ax.collections
    y = mesh.get_coordinates()[..., 1]
    np.testing.assert_allclose(mesh.get_array(), 4 * np.abs(np.sin(2 * y)), atol=1e-4)
    assert ax.get_xlim() == pytest.approx((0, np.pi))
    assert max(np.ptp(line[:, 1]) for line in streamlines.get_segments()) == 0


def test_flow_in_another_plane(ax):
    plot.flow(js.Shear(), plane=(0, 2), through=[0, np.pi / 6, 0], ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), 0.5, rtol=1e-5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


def test_sausage_shows_the_path_the_cube_and_the_sub_cubes(ax):
    assert plot.sausage(PATH, js.Ball(), 2, plane=(2, 0), ax=ax) is ax
    np.testing.assert_array_equal(labelled(ax, "path").get_xydata(), PATH[:, [2, 0]])
    np.testing.assert_allclose(np.abs(labelled(ax, "cube").get_xydata()), 7)
    corners = {tuple(p.vertices.min(axis=0)) for p in labelled(ax, "sub-cubes").get_paths()}
    cells = np.asarray(js.sausage_mask(PATH, js.Ball(), 2).cells)
    assert corners == {(3.5 * z - 7, 3.5 * x - 7) for x, _, z in np.argwhere(cells)}
    assert ax.get_xlim()[0] < -7 < 7 < ax.get_xlim()[1]


def test_sausage_shows_the_shadow_of_a_lopsided_shape(ax):
    plot.sausage(PATH, js.Balls([[1, 0, 0], [0, 1, 0]], [0.5, 0.25]), None, ax=ax)
    image = ax.images[0]
    left, right, bottom, top = image.get_extent()
    quote = ~np.ma.getmaskarray(image.get_array())
    pixel = (right - left) / quote.shape[1]
    assert quote.sum() * pixel**2 == pytest.approx(3 * np.pi * (1 / 4 + 1 / 16), rel=0.1)
    rows, columns = np.nonzero(quote)
    centroid = np.array([left, bottom]) + pixel * (np.mean([columns, rows], axis=1) + 0.5)
    np.testing.assert_allclose(centroid, PATH.mean(axis=0)[:2] + [0.8, 0.2], atol=0.03)
    assert top == pytest.approx(4.25, abs=0.03)
    assert not ax.collections


@pytest.mark.parametrize("given_axes", [True, False])
def test_a_solid_sausage_has_the_volume_and_the_place_of_the_true_one(
    given_axes, monkeypatch
):
    drawn, init = [], Poly3DCollection.__init__
    monkeypatch.setattr(
        Poly3DCollection,
        "__init__",
        lambda x, v, **k: (drawn.append(v), init(x, v, **k))[1],
    )
    path = np.linspace([1, 2, 3], [5, 2, 6], 200)
    options = (
        {"ax": Figure().add_subplot(projection="3d")}
        if given_axes
        else {"plane": (0, 1, 2)}
    )
    ax = plot.sausage(path, js.Ball().translated([0, 1, 0]), 2, **options)
    ax.figure.canvas.draw()
    pyplot.close("all")
    (faces,) = drawn
    areas = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1]) / 2
    least, most = (np.pi * r**2 * (5 + 4 / 3 * r) for r in (1, 1 + 2 * 6 / 110))
    assert least < (areas * faces.mean(1)).sum() / 3 < most
    np.testing.assert_allclose(
        [faces.min((0, 1)), faces.max((0, 1))], [[0, 2, 2], [6, 4, 7]], atol=0.08
    )
    np.testing.assert_allclose(np.transpose(labelled(ax, "path").get_data_3d()), path)
    assert {x.get_label() for x in ax.collections} == {"sausage", "sub-cubes", "cube"}


@pytest.mark.parametrize(
    ("flow", "shape", "options", "cut"),
    [
        (js.TaylorGreen(), (2, 3), {}, lambda x: x.T),
        (js.Shear(), (4,), {}, lambda x: x[:, None]),
        (js.ABC(), (2, 3, 4), {"plane": (2, 0), "through": [0, -1, 0]}, lambda x: x[:, 2]),
    ],
)
def test_the_map_shows_the_bins_that_the_plane_cuts(ax, flow, shape, options, cut):
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    plot.local_capacity(estimate(values, 0 * values), flow, ax=ax, **options)
    mesh, streamlines = ax.collections
    np.testing.assert_array_equal(mesh.get_array(), cut(values))
    np.testing.assert_allclose(mesh.get_coordinates()[-1, -1], 2 * np.pi, rtol=1e-6)
    assert streamlines.get_segments()


def in_space():
    return Figure().add_subplot(projection="3d")


@pytest.mark.parametrize("dim", [3, 5])
def test_growth_curve_divides_by_the_radius_power(ax, dim):
    assert plot.growth_curve(sweep(dim).expand_dims(amplitude=[1.0]), ax=ax) is ax
    np.testing.assert_allclose(
        ax.containers[0].lines[0].get_xydata(), [[0.5, 0.9], [2, 1.3]]
    )
    np.testing.assert_allclose(bar_ends(ax), [[0.8, 1.0], [1.2, 1.4]])
    np.testing.assert_allclose(labelled(ax, "r → 0").get_ydata(), 0.4)
    np.testing.assert_allclose(labelled(ax, "r → ∞").get_ydata(), 1.4)
    assert ax.get_xscale() == "log"


def test_survival_shows_bars_and_the_exponential(ax):
    chances = estimate([0.9, 0.5], [0.01, 0.02])
    assert plot.survival([0, 2], chances, estimate(0.3, 0.01), ax=ax) is ax
    np.testing.assert_allclose(bar_ends(ax), [[0.89, 0.91], [0.48, 0.52]], rtol=1e-6)
    times, values = labelled(ax, "exp").get_data()
    np.testing.assert_allclose(values, np.exp(-0.3 * times), rtol=1e-6)
    assert (times[0], times[-1], ax.get_yscale()) == (0, 2, "log")


def test_solution_slice_puts_each_value_at_its_point_on_a_new_figure():
    values = np.arange(6.0).reshape(3, 2)
    ax = plot.solution_slice(estimate(values, 0 * values), (0, 4, 1, 2), limits=(0, 9))
    pyplot.close(ax.figure)
    image = ax.images[0]
    np.testing.assert_array_equal(image.get_array(), values.T)
    assert (image.origin, image.get_clim()) == ("lower", (0, 9))
    assert tuple(image.get_extent()) == (-1, 5, 0.5, 2.5)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.flow(js.ABC(), plane=(1, 1)), r"plane = \(1, 1\)"),
        (lambda: plot.flow(js.ABC(), through=[0, 0]), "through has shape"),
        (lambda: plot.sausage(np.zeros((3, 9)), js.Ball()), "transposed"),
        (lambda: plot.sausage(PATH, js.Ball(), plane=(0, 1, 1)), "three different axes"),
        (lambda: plot.sausage(PATH[:, :2], js.Ball(dim=2), ax=in_space()), "dim = 2"),
        (
            lambda: plot.sausage(PATH, js.Ball(), plane=(0, 1, 2), ax=Figure().subplots()),
            "is flat",
        ),
        (lambda: plot.flow(js.ABC(), ax=in_space()), "this picture is flat"),
        (lambda: plot.local_capacity(estimate([1.0], [0.0]), js.ABC()), "along 3 axes"),
        (lambda: plot.growth_curve(sweep().isel(radius=0)), "no radius dimension"),
        (lambda: plot.growth_curve(sweep().expand_dims(epsilon=[1, 2])), r"sel\(epsilon"),
        (lambda: plot.survival([1], estimate([1.0, 1], [0.0, 0])), "one chance for each"),
        (lambda: plot.solution_slice(np.zeros(4), (0, 1, 0, 1)), r"shape \(4,\)"),
        (lambda: plot.solution_slice(np.zeros((2, 2)), (0, 1)), r"extent = \(0, 1\)"),
    ],
)
def test_bad_arguments(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_only_the_plots_need_matplotlib():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import jaxsausage; "
        "print('imported'); import jaxsausage.plot"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout.strip() == "imported"
    assert "jaxsausage.plot needs matplotlib" in run.stderr


@pytest.mark.parametrize(
    ("shape", "elevation", "area"),
    [
        (js.Ball(2).translated([1e3, 0, 0]), 25, 4 * np.pi),
        (js.Ellipsoid([1, 1, 0]), 30, np.pi / 2),
        (js.Box([1, 2]), 25, 2),
        (js.Voxels([[[1], [0]], [[1], [1]]]), 90, 3),
    ],
    ids=["ball", "disc", "plane", "voxels"],
)
def test_a_shapes_picture_has_the_area_of_its_shadow(shape, elevation, area):
    (image,) = js.plot.shape(shape, elevation=elevation).images
    left, right, bottom, top = image.get_extent()
    covered = 1 - np.ma.getmaskarray(image.get_array()).mean()
    assert covered * (right - left) * (top - bottom) == pytest.approx(area, rel=0.02)


@pytest.fixture(scope="module")
def surface():
    with pytest.MonkeyPatch.context() as patch:
        replace_runs(patch)
        return js.response_surface(
            cells, {"radius": (0.05, 10), "amplitude": (0, 4)}, key=0
        )


def test_surface_maps_the_rate_with_the_first_parameter_across(surface, ax):
    assert plot.surface(surface, ax=ax) is ax
    mesh = ax.collections[0]
    radius, amplitude = np.moveaxis(np.asarray(mesh.get_coordinates()), -1, 0)
    np.testing.assert_allclose(mesh.get_array(), smooth_rate(amplitude, radius), rtol=0.04)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("radius", "log")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("amplitude", "linear")
    errors = plot.surface(surface, error=True, ax=Figure().subplots()).collections[0]
    assert 0.005 < errors.get_array().max() <= 0.01


def test_surface_draws_an_elasticity_with_its_band(surface, ax):
    plot.surface(surface, {"amplitude": 2}, elasticity=["radius", "amplitude"], ax=ax)
    radii, values = ax.lines[0].get_data()
    found = surface.elasticity({"amplitude": 2, "radius": radii}, "radius", "amplitude")
    np.testing.assert_allclose(values, found.value)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float(max(found.value + found.error)), rel=1e-5)
    assert ax.get_ylabel() == "∂² log γ / ∂ log radius ∂ log amplitude"
    assert ax.get_title() == "amplitude = 2"
    with pytest.raises(ValueError, match="fixes every parameter"):
        plot.surface(surface, {"amplitude": 2, "radius": 1})
