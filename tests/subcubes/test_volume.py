"""The masked grid. Most tests share the sizes below, so as to compile less."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import cKDTree

import jaxsausage as js
from experiments.benchmarks.peers import kdtree
from jaxsausage._subcubes import batching, passes

from ..support.assertions import assert_agrees
from ..support.sub_cubes import PlainBall, PlainBox, subdivide

POINTS, SAMPLES = 500, 60
LEVELS = {1: 4, 2: 4, 3: 3, 4: 2, 5: 2}
KINDS = ["walk", "shuffled", "jumps", "cloud", "orbit", "line", "clusters"]


def draw_points(rng, kind="walk", dim=3, count=POINTS):
    """Points of several kinds, with a spread of one, off the origin."""
    steps = rng.normal(size=(count, dim))
    along = np.arange(count)[:, None]
    points = {
        "walk": steps.cumsum(axis=0),
        "shuffled": rng.permutation(steps.cumsum(axis=0)),
        "jumps": (steps / rng.uniform(size=(count, 1))).cumsum(axis=0),
        "cloud": rng.uniform(size=(count, dim)),
        "orbit": np.sin(0.7 * along + steps[0]),
        "line": along * steps[0],
        "clusters": steps[rng.integers(5, size=count)],
    }[kind]
    return (points / points.std(axis=0).max() + rng.normal(size=dim)).astype(np.float32)


def draw_offsets(rng, dim=3, count=SAMPLES):
    return rng.uniform(-0.5, 0.5, (count, dim)).astype(np.float32)


def draw_shape(rng, kind, dim, size):
    sizes = (size * rng.uniform(0.5, 2, dim)).astype(np.float32).astype(np.float64)
    if kind == "ball":
        return js.Ball(sizes[0], dim), PlainBall(sizes[0])
    return js.Box(sizes), PlainBox(sizes)


def assert_same_count(estimate, plain, dim):
    cell = (plain.side / len(plain.cells)) ** dim
    samples = len(plain.counts)
    assert float(estimate.value) * samples / cell == pytest.approx(
        plain.counts.sum(), abs=0.2
    )
    if plain.counts.any():
        error = cell * plain.counts.std(ddof=1) / np.sqrt(samples)
        assert float(estimate.error) == pytest.approx(error, rel=1e-4, abs=1e-5 * cell)


def volume(points, shape, **arguments):
    arguments = arguments if "offsets" in arguments else {"key": 0, **arguments}
    return js.sausage_volume(points, shape, levels=3, samples=SAMPLES, **arguments)


class BrokenBox(js.AbstractShape):
    """A unit cube, whose distance is NaN where the first coordinate passes a `limit`."""

    box: js.Box
    limit: jax.Array
    dim = 3

    @classmethod
    def beyond(cls, limit):
        # The constructor would refuse a limit that its checks reach.
        shape = cls(js.Box([1, 1, 1]), jnp.asarray(1e9))
        return eqx.tree_at(lambda x: x.limit, shape, jnp.asarray(limit, float))

    def distance(self, x):
        return jnp.where(x[0] > self.limit, jnp.nan, self.box.distance(x))

    def support(self, direction):
        return self.box.support(direction)

    def feature_size(self):
        return self.box.feature_size()

    def is_valid(self):
        return self.box.is_valid()


@pytest.fixture
def walk():
    return draw_points(np.random.default_rng(0))


@pytest.mark.parametrize(
    "dim", [3, *(pytest.param(dim, marks=pytest.mark.slow) for dim in (1, 2, 4, 5))]
)
@pytest.mark.parametrize("solid", ["ball", "box"])
def test_the_count_is_the_recursive_programs(solid, dim):
    rng, hits = np.random.default_rng(dim), 0
    for kind in KINDS:
        for size in (0.03, 0.3, 10):
            points, offsets = draw_points(rng, kind, dim), draw_offsets(rng, dim)
            shape, plain_shape = draw_shape(rng, solid, dim, size)
            plain = subdivide(points, plain_shape, LEVELS[dim], offsets)
            estimate = js.sausage_volume(points, shape, levels=LEVELS[dim], offsets=offsets)
            assert_same_count(estimate, plain, dim)
            hits += plain.counts.sum()
    assert hits > 1000


@pytest.mark.parametrize(
    ("solid", "dim", "levels", "sizes"),
    [
        ("ball", 3, 3, (1e-4, 0.03, 0.3, 1e3)),
        ("box", 3, 3, (1e-4, 0.03, 0.3, 30)),
        ("ball", 4, 4, (1e-4, 0.1)),
    ],
)
def test_the_mask_is_exactly_the_sub_cubes_that_are_met(solid, dim, levels, sizes):
    rng = np.random.default_rng(levels)
    for kind in KINDS:
        for size in sizes:
            points = draw_points(rng, kind, dim)
            shape, plain_shape = draw_shape(rng, solid, dim, size)
            plain = subdivide(points, plain_shape, levels, np.zeros((1, dim)))
            mask = js.sausage_mask(points, shape, levels)
            np.testing.assert_array_equal(mask.cells, plain.cells)
            np.testing.assert_array_equal(mask.centre, points[0])
            assert float(mask.side) == pytest.approx(plain.side, rel=1e-6)


def test_a_shape_below_the_rounding_keeps_its_sub_cubes(walk):
    plain = subdivide(walk, PlainBall(1e-10), 3, np.zeros((1, 3)))
    cells = js.sausage_mask(walk, js.Ball(1e-10), 3).cells
    np.testing.assert_array_equal(cells, plain.cells)


@pytest.mark.slow
def test_a_lopsided_shape_against_every_pair(walk):
    centres, radii = np.array([[0.9, 0.1, -0.3], [0.2, 0.5, 0.0]]), np.array([0.3, 0.15])
    shape, offsets = js.Balls(centres, radii), draw_offsets(np.random.default_rng(1))
    mask = js.sausage_mask(walk, shape, 3)
    side = 2 * (1.2 + np.abs(walk - walk[0]).max())
    assert float(mask.side) == pytest.approx(side, rel=1e-6)
    spacing = side / 8
    cells = walk[0] + spacing * (np.indices((8, 8, 8)).reshape(3, -1).T - 3.5)
    balls = (walk[:, None] + centres).reshape(-1, 3)

    def gap(x, half=0.0):
        apart = np.maximum(np.abs(x[:, None] - balls) - half, 0)
        return (np.linalg.norm(apart, axis=-1) - np.tile(radii, POINTS)).min(axis=1)

    kept, met = np.ravel(mask.cells), gap(cells, spacing / 2) <= 0
    assert np.all(kept[met])
    assert kept.sum() <= 1.3 * met.sum()
    hits = sum(np.sum(gap(cell + spacing * offsets) <= 0) for cell in cells[met])
    estimate = volume(walk, shape, offsets=offsets)
    assert float(estimate.value) * SAMPLES / spacing**3 == pytest.approx(hits, abs=0.1)


@pytest.mark.slow
def test_the_count_is_the_k_d_trees_when_cells_come_in_several_groups():
    rng = np.random.default_rng(2)
    points, offsets = draw_points(rng, count=5000), draw_offsets(rng, count=20_000)
    for radius in (0.0625, 2.0):
        estimate = js.sausage_volume(points, js.Ball(radius), levels=3, offsets=offsets)
        expected = kdtree.volume(points, radius, offsets, 3)
        assert float(estimate.value) == pytest.approx(expected, rel=3e-6)


@pytest.mark.slow
def test_the_count_is_the_k_d_trees_at_the_papers_settings():
    process = js.Diffusion(js.TaylorGreen(), epsilon=0.25)
    points = js.sample_paths(process, key=0, horizon=1e4, dt=0.01).xs[0]
    offsets = draw_offsets(np.random.default_rng(0), count=10_000)
    estimate = js.sausage_volume(points, js.Ball(), offsets=offsets)
    # One sample more or less would be 1e-5 of the whole.
    expected = kdtree.volume(points, 1.0, offsets)
    assert float(estimate.value) == pytest.approx(expected, rel=1e-6)


def tree_count(points, shape, levels, offsets):
    """The hits in all the sub-cubes, in float64. A box is a ball of the maximum norm."""
    points, offsets = np.asarray(points, np.float64), np.asarray(offsets, np.float64)
    corner, spacing = kdtree.cube(points, shape.reach, levels)
    is_ball, dim = isinstance(shape, PlainBall), points.shape[1]
    unit = shape.radius if is_ball else shape.sides / 2
    cells = np.indices((2**levels,) * dim).reshape(dim, -1, 1).transpose(1, 2, 0)
    samples = corner + spacing * (cells + 0.5 + offsets)
    distance, _ = cKDTree(points / unit).query(
        samples / unit, p=2 if is_ball else np.inf, distance_upper_bound=1
    )
    return np.isfinite(distance).sum(), spacing**dim / len(offsets)


@pytest.mark.parametrize(
    ("solid", "dim"),
    [
        ("ball", 3),
        pytest.param("box", 3, marks=pytest.mark.slow),
        *(
            pytest.param(solid, dim, marks=pytest.mark.slow)
            for solid in ("ball", "box")
            for dim in (2, 4, 5)
        ),
    ],
)
def test_the_count_is_the_k_d_trees_for_long_runs_and_uneven_offsets(solid, dim):
    rng, levels = np.random.default_rng(dim), 2 if dim < 4 else 1
    walk, even = draw_points(rng, dim=dim, count=20_000), draw_offsets(rng, dim, 2000)
    jumps = 3 * rng.normal(size=(4, dim)).repeat(5000, axis=0)
    paths = walk, rng.permutation(walk), walk[:99].repeat(77, 0), walk + 3e3, walk + jumps
    uneven = np.round(even * 2) / 2.001, 4 * even**3, even * (np.arange(dim) > 0) + 1e-3
    cases = [(x, even, size) for x in paths for size in (0.05, 0.5, 5)]
    for points, offsets, size in cases + [(walk, x, 0.5) for x in uneven]:
        points, offsets = np.float32(points), np.float32(offsets.clip(-0.5, 0.5))
        shape, plain = draw_shape(rng, solid, dim, size)
        hits, unit = tree_count(points, plain, levels, offsets)
        estimate = js.sausage_volume(points, shape, levels=levels, offsets=offsets)
        assert float(estimate.value) / unit == pytest.approx(hits, abs=0.2)


@pytest.mark.slow
def test_short_lists_and_small_groups_of_sub_cubes_change_no_count(monkeypatch):
    monkeypatch.setattr(passes, "MOST_ITEMS", 2**12)
    monkeypatch.setattr(passes, "_FLAGS_PER_LANE", 1)
    # No other test has this number of offsets, and so a compiled program for it.
    rng = np.random.default_rng(0)
    offsets = draw_offsets(rng, count=61)
    for kind in KINDS:
        for radius in (0.3, 10):
            points = draw_points(rng, kind)
            estimate = volume(points, js.Ball(radius), offsets=offsets)
            assert_same_count(estimate, subdivide(points, PlainBall(radius), 3, offsets), 3)


def test_the_error_covers_the_volume_of_two_overlapping_balls():
    points = np.repeat([[0.0, 0, 0], [0.6, 0, 0.8]], POINTS // 2, axis=0)
    truth = 8 * np.pi / 3 - 5 * np.pi / 12  # Less their lens.
    estimates = [volume(points, js.Ball(), key=key) for key in range(100)]
    scores = np.array([(float(e.value) - truth) / float(e.error) for e in estimates])
    assert abs(scores.mean()) < 0.3
    assert 0.79 < scores.std() < 1.25


@pytest.mark.slow
def test_a_cylinder_that_moves_along_its_axis_sweeps_a_longer_one():
    points = np.linspace([0, 0, 0], [0, 0, 1.5], POINTS)
    estimate = js.sausage_volume(points, js.Cylinder(0.8, 0.5), key=0, levels=3)
    assert_agrees(estimate, np.pi * 0.8**2 * 2, rtol=0.003)


def test_no_hit_is_not_reported_as_a_certain_zero(walk):
    estimate = volume(walk, js.Ball(1e-4))
    cell = (float(js.sausage_mask(walk, js.Ball(1e-4), 3).side) / 8) ** 3
    assert estimate.value == 0
    assert float(estimate.error) == pytest.approx(cell / SAMPLES, rel=1e-5)


def test_one_integer_point_in_a_list_with_no_halving():
    estimate = js.sausage_volume(
        [[1, 2, 3]], js.Ball(2), key=jax.random.PRNGKey(0), levels=0
    )
    assert_agrees(estimate, 32 * np.pi / 3)
    assert dict(estimate.settings) == {"levels": 0, "samples": 10_000}


@pytest.mark.parametrize(("dtype", "shift"), [(np.float32, 3e5), (np.float64, 1e11)])
def test_points_far_from_the_origin_lose_nothing(walk, dtype, shift):
    points = (walk.astype(np.float64) + shift).astype(dtype)
    offsets = draw_offsets(np.random.default_rng(3))
    plain = subdivide(points - points[0], PlainBall(0.75), 3, offsets)
    assert_same_count(volume(points, js.Ball(0.75), offsets=offsets), plain, 3)
    mask = js.sausage_mask(points, js.Ball(0.75), 3)
    np.testing.assert_array_equal(mask.cells, plain.cells)
    np.testing.assert_allclose(mask.centre, points[0], rtol=1e-7)


@pytest.mark.parametrize("unit", [2e-5, 1e6])
def test_units_do_not_matter(walk, unit):
    scaled = float(volume(walk * np.float32(unit), js.Ball(0.5 * unit)).value) / unit**3
    assert scaled == pytest.approx(float(volume(walk, js.Ball(0.5)).value), rel=1e-5)


def test_a_mask_in_units_whose_squares_underflow():
    points = np.linspace([0, 0, 0], [1, 0, 0], POINTS) + 0.01
    cells = js.sausage_mask(points, js.Box([0.01] * 3), 3).cells
    tiny = js.sausage_mask(1.5e-19 * points, js.Box([1.5e-21] * 3), 3).cells
    assert cells.sum() == 20
    np.testing.assert_array_equal(tiny, cells)


def test_float64_resolves_what_float32_cannot(x64):
    # The sample is 1e-12 inside the first ball's surface, and then as far outside.
    for margin, expected in ((-1e-12, 32), (1e-12, 0)):
        offsets = [[0.3 + margin, 0.4, 0], [0.5, 0.5, 0.5]]
        estimate = js.sausage_volume([[0, 0, 0]], js.Ball(2), levels=0, offsets=offsets)
        assert estimate.value.dtype == jnp.float64
        assert estimate.value == expected


def test_jit_and_vmap_agree_with_single_calls_and_report_bad_values(walk):
    rng = np.random.default_rng(4)
    points = np.stack([walk, draw_points(rng, "cloud"), *[walk] * 5])
    offsets = np.stack([draw_offsets(rng)] * 7)
    radii = np.array([0.3, 0.5, 0.3, 0.3, -0.3, 0.3, 1e-30], np.float32)
    points[2, 7, 1], points[3, 9, 0], offsets[5, 0, 0] = np.nan, np.inf, 0.6
    points[6] *= 1e-30

    def compute(points, radius, offsets):
        return volume(points, js.Ball(radius), offsets=offsets, throw=False)

    batch = jax.jit(jax.vmap(compute))(points, radii, offsets)
    for i in (0, 1):
        single = compute(points[i], radii[i], offsets[i])
        np.testing.assert_allclose(batch.value[i], single.value, rtol=1e-6)
    assert np.all(np.isnan(batch.value[2:]))
    assert list(batch.status == js.Status.invalid_input) == [False] * 2 + [True] * 5


def test_a_traced_nan_raises_even_if_only_the_cells_are_used():
    cells = eqx.filter_jit(lambda points: js.sausage_mask(points, js.Ball(), 1).cells)
    assert cells(jnp.zeros((2, 3))).all()
    with pytest.raises(Exception, match="NaN"):
        jax.block_until_ready(cells(jnp.array([[0, 0, 0], [1, jnp.nan, 0]])))


def test_a_distance_of_nan_is_reported():
    mask = js.sausage_mask([[0, 0, 0]], BrokenBox.beyond(0), 1, throw=False)
    assert mask.status == js.Status.not_finite
    assert np.isnan(mask.side)
    assert not mask.cells.any()


def test_a_distance_of_nan_at_a_sample_alone_is_reported():
    for limit, status in ((0.3, js.Status.not_finite), (0.6, js.Status.successful)):
        shape = BrokenBox.beyond(limit)
        estimate = js.sausage_volume([[0, 0, 0]], shape, key=0, levels=0, throw=False)
        assert estimate.status == status


def test_the_volume_refuses_derivatives(walk):
    offsets = draw_offsets(np.random.default_rng(0))
    functions = [
        lambda s: volume(walk, js.Ball(s)).value,
        lambda s: volume(walk, js.Ball().scaled(s)).value,
        lambda s: volume(s * walk, js.Ball()).value,
        lambda s: volume(walk, js.Ball(), offsets=s * offsets).value,
    ]
    for function in functions:
        with pytest.raises(TypeError, match="central difference"):
            jax.grad(function)(1.0)
    with pytest.raises(TypeError, match="central difference"):
        jax.jvp(jax.jit(functions[0]), (1.0,), (1.0,))
    slope = jax.grad(lambda s: s * functions[0](jax.lax.stop_gradient(s)))(1.0)
    assert slope == functions[0](1.0)


def test_the_cube_has_true_derivatives():
    def side(points, radius):
        return js.sausage_mask(points, js.Ball(radius), 1).side

    points = jnp.array([[1.0, 0, 0], [0, -3.3, 2]])
    by_points, by_radius = jax.grad(side, (0, 1))(points, 0.7)
    np.testing.assert_allclose(by_points, [[0, 2, 0], [0, -2, 0]], atol=1e-6)
    assert by_radius == pytest.approx(2)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernels_lower_for_accelerators(walk, platform):
    def compute(points, radius):
        mask = js.sausage_mask(points, js.Ball(radius), 3, throw=False)
        return mask.cells, volume(points, js.Ball(radius), throw=False).value

    export = jax.export.export(jax.jit(compute), platforms=[platform])
    code = export(walk, 1.0).mlir_module()
    assert "stablehlo.while" in code
    assert "f64" not in code
    assert "callback" not in code


def test_more_points_than_can_be_numbered_are_refused(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ITEMS", 16)
    with pytest.raises(
        ValueError, match="9 points or offsets are more than can be numbered"
    ):
        js.sausage_mask(np.zeros((9, 3)), js.Ball())


@pytest.mark.parametrize("function", [js.sausage_mask, js.sausage_volume])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": []}, "points is empty"),
        ({"points": np.zeros((0, 3))}, r"points is empty.*\(n, 3\)"),
        ({"points": np.zeros((3, 9))}, r"\(3, 9\).*transposed. Pass points.T"),
        ({"points": np.zeros((2, 9, 3))}, r"\(2, 9, 3\).*jax.vmap"),
        ({"points": np.zeros((9, 4))}, r"dim = 3. Build the model with dim = 4"),
        ({"points": [1, 2, 3]}, r"shape \(n, 3\)"),
        ({"points": [[0, np.nan, 0]]}, "points = .*nan.* is not finite"),
        ({"points": [[0, np.inf, 0]]}, "points = .*inf.* is not finite"),
        ({"levels": -1}, "levels = -1"),
        ({"levels": 2.5}, "levels = 2.5"),
        ({"levels": 12}, r"levels = 12 .* 6.9e\+10 sub-cubes.*raise max_cells"),
        ({"levels": 5000}, "levels = 5000 .*raise max_cells"),
        ({"levels": 3, "max_cells": 100}, r"beyond max_cells = 1e\+02"),
        ({"levels": 12, "max_cells": 1e12}, "Pass levels ≤ 10"),
    ],
)
def test_bad_points_and_levels(function, arguments, message):
    key = {"key": 0} if function is js.sausage_volume else {}
    with pytest.raises(ValueError, match=message):
        function(**{"points": np.zeros((9, 3)), "shape": js.Ball(), **key, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of key.*neither"),
        ({"key": 0, "offsets": np.zeros((2, 3))}, "exactly one of key.*both"),
        ({"offsets": [[0, 0.7, 0]]}, r"offsets = .*0.7.* leave \[−½, ½\]"),
        ({"offsets": np.zeros((3, 9))}, "Pass offsets.T"),
        ({"offsets": np.zeros((0, 3))}, "offsets is empty"),
        ({"key": 0, "samples": 0}, "samples = 0"),
        ({"key": 0, "samples": 1e10}, r"1e\+10 samples.*raise max_samples"),
    ],
)
def test_bad_offsets(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.sausage_volume(np.zeros((9, 3)), js.Ball(), **arguments)
