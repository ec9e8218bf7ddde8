import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import elliprf

import jaxsausage as js
from jaxsausage._capacity.bounding import bounding_ball

from ..support.assertions import assert_agrees, assert_mean_agrees
from ..support.shapes import TURN

TAU = 2 * np.pi
CUBE = TAU * 0.66067815
SKEWED = TURN @ np.diag([2.0, 0.5, 0.1]) @ TURN.T


def carlson(axes, covariance=None, matrix=None):
    """√det a · cap(a^(-1/2) K), from the stretched ellipsoid's own axes."""
    root = np.eye(3) if covariance is None else np.linalg.cholesky(covariance)
    frame = np.eye(3) if matrix is None else matrix
    stretched = np.linalg.svd(np.linalg.solve(root, frame * axes), compute_uv=False)
    return np.linalg.det(root) * TAU / elliprf(*stretched**2)


def hidden_ball(dim=3):
    """The unit ball, in a form that takes walks."""
    return js.Balls(np.outer([0, 0.2], np.ones(dim)), [1, 0.3])


def test_closed_forms_in_float32():
    for shape, options, truth in [
        (js.Ball(2), {}, 2 * TAU),
        (js.Ball(2), {"epsilon": 0.5}, TAU / 2),
        (js.Ball(2e-5), {"kappa": 2e-5}, 2 * TAU * 4e-10),
        (js.Ball(2, dim=4), {}, 8 * np.pi**2),
        (js.Ball(2, dim=5), {}, 32 * np.pi**2),
        (js.Ellipsoid([1, 0, 1]), {}, 4),
        (js.Ellipsoid([1, 1e-5, 1e-5]), {}, carlson([1, 1e-5, 1e-5])),
        (js.Ball().translated([9, 9, 9]).scaled(3), {}, 3 * TAU),
    ]:
        found = js.capacity(shape, **options)
        assert_agrees(found, truth, errors=1, rtol=9e-6)


@pytest.mark.parametrize("seed", range(5))
def test_any_ellipsoid_under_any_covariance(seed, x64):
    rng = np.random.default_rng(seed)
    axes = 10 ** rng.uniform(-2, 1, 3) * [1, 1, seed > 0]
    factor = rng.normal(size=(3, 3))
    covariance = factor @ factor.T + 0.01 * np.eye(3)
    shape = js.Ellipsoid(axes).translated([1, 2, 3]).rotated(TURN).scaled(1.5)
    truth = carlson(1.5 * axes, covariance, TURN)
    assert js.capacity(shape, covariance=covariance).value == pytest.approx(
        truth, rel=1e-12
    )


def test_derivatives_where_axes_meet_or_vanish(x64):
    gradient = jax.grad(lambda axes: js.capacity(js.Ellipsoid(axes)).value)
    np.testing.assert_allclose(gradient(jnp.ones(3)), TAU / 3, rtol=1e-12)
    np.testing.assert_allclose(
        gradient(jnp.array([1.0, 1, 0])), [2, 2, 8 / np.pi], rtol=1e-9
    )
    in_noise = jax.grad(lambda a: js.capacity(js.Ball(), covariance=a).value)(jnp.eye(3))
    np.testing.assert_allclose(in_noise, TAU / 3 * np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("epsilon", "value", "slope"),
    [
        pytest.param(1, 7.8965328, 2.5220152, marks=pytest.mark.slow),
        pytest.param(0.5, 3.39825432, 1.25620623, marks=pytest.mark.slow),
        (0.25, 1.40514878, 0.51973112),
    ],
)
@pytest.mark.slow
def test_the_large_obstacle_limit_and_its_slope(epsilon, value, slope, x64):
    def limit(amplitude):
        process = js.Diffusion(js.TaylorGreen(amplitude), epsilon)
        return js.capacity(js.Ball(), covariance=js.effective_diffusivity(process)).value

    np.testing.assert_allclose(jax.jvp(limit, (1.0,), (1.0,)), (value, slope), atol=1e-7)
    assert jax.grad(limit)(1.0) == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    "build", [js.Ball, pytest.param(hidden_ball, marks=pytest.mark.slow)]
)
def test_the_covariance_s_error_is_carried_over(build):
    noise = js.Estimate(jnp.eye(3), 0.05 * jnp.eye(3), js.Status.successful, {})
    found = js.capacity(build(), key=0, rtol=3e-3, covariance=noise)
    assert found.error == pytest.approx(0.05 * TAU, rel=0.01)


KNOWN = {
    "cube": (lambda: js.Box([1, 1, 1]), 0.66067815, 0),
    "box": (lambda: js.Box([1, 2, 3]), 1.27578, 0),
    "equal balls": (lambda: js.Balls([[-1, 0, 0], [1, 0, 0]], 1), 2 * np.log(2), 0),
    "unequal balls": (lambda: js.Balls([[-1, 0, 0], [0.25, 0, 0]], [1, 0.25]), 1.01992, 0),
    "disc": (lambda: js.Union(js.Ellipsoid([1, 1, 0])), 2 / np.pi, 0),
    "flat cylinder": (lambda: js.Cylinder(1, 1e-9), 2 / np.pi, 0),
    # Smythe's fit, which is good to 0.2%.
    "cylinder": (lambda: js.Cylinder(1, 2), (8 + 6.96) / (4 * np.pi), 0.002),
    "plate": (lambda: js.HexPrism(1, 0.2), 0.58 * (1 + 0.95 * 0.1**0.75), 0.01),
    "column": (lambda: js.HexPrism(1, 6), 0.58 * (1 + 0.95 * 3**0.75), 0.01),
}


@pytest.mark.parametrize("name", KNOWN)
def test_walks_meet_the_known_capacities(name):
    build, truth, bias = KNOWN[name]
    found = js.capacity(build(), key=1)
    assert found.settings["method"] == "walk-on-spheres"
    assert found.error <= 1.01e-3 * found.value
    assert_agrees(found, TAU * truth, bias=bias, rtol=1e-3)


@pytest.mark.slow
def test_many_cubes_make_one():
    corners = np.stack(np.meshgrid(*[np.arange(4)] * 3), axis=-1).reshape(-1, 3)
    shape = js.Union(*(js.Box([1, 1, 1]).translated(corner) for corner in corners))
    assert_agrees(js.capacity(shape, key=2, rtol=3e-3), 4 * CUBE, rtol=3e-3)


@pytest.mark.parametrize(
    ("dim", "truth"),
    [(4, 2 * np.pi**2), pytest.param(5, 4 * np.pi**2, marks=pytest.mark.slow)],
)
def test_walks_in_more_dimensions(dim, truth):
    assert_agrees(js.capacity(hidden_ball(dim), key=3, rtol=3e-3), truth, rtol=3e-3)


def custom_ball(dim):
    return js.CustomShape(lambda x: jnp.linalg.norm(x) - 1, 1, dim, feature_size=1)


def moved_union(dim):
    parts = js.Ball(0.5, dim), js.Box(np.full(dim, 0.1)), js.Ellipsoid(np.full(dim, 0.4))
    return js.Union(*(x.translated(np.arange(dim)) for x in parts)).scaled(2)


@pytest.mark.parametrize(
    ("build", "dim"),
    [
        (hidden_ball, 8),
        pytest.param(hidden_ball, 12, marks=pytest.mark.slow),
        pytest.param(custom_ball, 7, marks=pytest.mark.slow),
        pytest.param(moved_union, 7, marks=pytest.mark.slow),
    ],
)
def test_a_round_shape_needs_few_walks_in_many_dimensions(build, dim):
    found = js.capacity(build(dim), key=0, rtol=0.01)
    assert found.settings["walks"] < 5000
    assert_agrees(found, js.capacity(js.Ball(dim=dim)).value)


@pytest.mark.slow
def test_errors_hold_in_many_dimensions():
    """Under this noise the ball is an ellipsoid, which most walks miss."""
    covariance = np.diag(np.linspace(0.6, 1, 8))
    truth, shape = js.capacity(js.Ball(dim=8), covariance=covariance).value, hidden_ball(8)
    runs = [js.capacity(shape, key, 0.02, covariance=covariance) for key in range(40)]
    scores = np.array([(run.value - truth) / run.error for run in runs])
    assert abs(scores.mean()) < 3 / 40**0.5
    assert abs(scores.std(ddof=1) - 1) < 3 / 78**0.5
    assert max(run.settings["walks"] for run in runs) < 20_000


@pytest.mark.parametrize("seed", range(3))
def test_the_launch_sphere_holds_the_shape(seed):
    rng, dim = np.random.default_rng(seed), 6
    sizes, turn = (
        rng.uniform(0.2, 1, (3, dim)),
        np.linalg.qr(rng.normal(size=(dim, dim)))[0],
    )
    beads = js.Balls(rng.normal(size=(2, dim)), sizes[0, :2])
    parts = js.Ellipsoid(3 * sizes[1]), js.Box(sizes[2]), js.Ball(sizes[0, 2], dim), beads
    shape = js.Union(*(x.translated(rng.normal(size=dim)).rotated(turn) for x in parts))
    matrix = jnp.asarray(np.eye(dim) + 0.2 * rng.normal(size=(dim, dim)), float)
    centre, radius = eqx.filter_jit(bounding_ball)(shape, matrix)
    directions = rng.normal(size=(20_000, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    support = jax.jit(jax.vmap(shape.support))(directions @ matrix)
    assert 0.5 * radius < (support - directions @ centre).max() <= radius


@pytest.mark.parametrize(
    "noise", [{"epsilon": 0.5}, {"kappa": 2e-5}, {"covariance": SKEWED}]
)
def test_a_process_gives_its_own_noise(noise):
    process = js.Diffusion(js.TaylorGreen(), drift=[1, 0, 0], **noise)
    for shape in js.Ball(2e-5), js.Box([1, 1, 1]):
        found = js.capacity(shape, 0, 0.05, process=process)
        assert found == js.capacity(shape, 0, 0.05, **noise)
    with pytest.raises(ValueError, match=f"process already.*{next(iter(noise))}"):
        js.capacity(js.Ball(), process=process, **noise)
    with pytest.raises(ValueError, match="same dim"):
        js.capacity(js.Ball(dim=4), process=process)


@pytest.mark.parametrize("variances", [[2, 0.5, 0.1], [1, 1, 1e-4], [1, 1e-4, 1e-4]])
def test_walks_under_anisotropic_noise(variances):
    covariance = TURN @ np.diag(variances) @ TURN.T
    shape = js.Union(js.Ellipsoid([1, 0.5, 0.3])).rotated(TURN.T).scaled(2)
    found = js.capacity(shape, key=4, rtol=3e-3, covariance=covariance)
    assert_agrees(found, carlson([2, 1, 0.6], covariance, TURN.T), rtol=3e-3)


def test_units_and_position_do_not_matter():
    plain = js.capacity(js.HexPrism(1, 0.2), key=5, rtol=3e-3)
    crystal = js.HexPrism(2e-5, 4e-6).translated([1, 0, 0])
    in_si = js.capacity(crystal, key=6, rtol=3e-3, kappa=2e-5)
    assert_agrees(in_si, plain.value * 8e-10, plain.error * 8e-10, rtol=3e-3)


def test_the_error_bar_is_honest():
    runs = [js.capacity(js.Box([1, 1, 1]), key=key, rtol=0.01) for key in range(100)]
    scores = np.array([(run.value - CUBE) / run.error for run in runs])
    assert all(run.error <= 0.0101 * run.value for run in runs)
    assert abs(scores.mean()) < 0.3
    assert 0.79 < scores.std() < 1.21


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cube", "equal balls", "disc"])
def test_no_bias_shows_at_a_tight_tolerance(name):
    build, truth, _ = KNOWN[name]
    assert_agrees(js.capacity(build(), key=7, rtol=1.5e-4), TAU * truth, rtol=1.5e-4)


@pytest.mark.parametrize("build", [lambda: js.Box([1, 2, 3]), hidden_ball])
def test_walks_are_differentiable_in_scale_and_noise(build):
    def value(r, epsilon):
        return js.capacity(build().scaled(r), key=8, walks=10_000, epsilon=epsilon).value

    found, slopes = jax.value_and_grad(value, (0, 1))(2.0, 0.5)
    np.testing.assert_allclose(slopes, [found / 2, 2 * found / 0.5], rtol=1e-5)


@pytest.mark.slow
def test_walks_are_differentiable_in_the_covariance():
    def gradient(shape, key=None):
        return jax.grad(lambda a: js.capacity(shape, key, 3e-3, covariance=a).value)(SKEWED)

    truth = np.asarray(gradient(js.Ball()))
    samples, size = [gradient(hidden_ball(), key) for key in range(9, 17)], abs(truth).max()
    assert_mean_agrees(samples, truth, rtol=0, atol=0.003 * size)


def test_walks_are_differentiable_in_a_cylinder_s_sizes():
    def value(radius, height, key):
        return js.capacity(js.Cylinder(radius, height), key=key, rtol=3e-3).value

    runs = [jax.value_and_grad(value, (0, 1))(1.0, 0.2, key) for key in range(6)]
    values, slopes = (np.array(x) for x in zip(*runs, strict=True))
    assert_mean_agrees(slopes[:, 1], 2.339)  # From a boundary-element solve.
    # The capacity is homogeneous: r ∂cap/∂r + h ∂cap/∂h = cap.
    np.testing.assert_allclose(slopes @ [1, 0.2], values, rtol=1e-5)


@pytest.mark.slow
def test_walks_are_differentiable_in_a_prism_s_height():
    """Against a difference, over a step at which its own bias is under 1%."""

    def plate(height, key, rtol):
        return js.capacity(js.HexPrism(1, height), key=key, rtol=rtol)

    above, below = plate(1.3, 0, 5e-4), plate(0.7, 1, 5e-4)
    slope = (above.value - below.value) / 0.6
    error = np.hypot(above.error, below.error) / 0.6
    samples = [
        jax.jvp(lambda height, key=key: plate(height, key, 3e-3).value, (1.0,), (1.0,))[1]
        for key in range(10, 18)
    ]
    assert_mean_agrees(samples, slope, error, bias=0.01, rtol=0.008)


def test_derivatives_that_walks_cannot_serve_raise():
    union = js.Union(js.Ball(), js.Box([3, 1, 1]))
    with pytest.raises(NotImplementedError, match="Union"):
        eqx.filter_grad(lambda s: js.capacity(s, key=0, walks=100).value)(union)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        jax.hessian(lambda s: js.capacity(js.Box(s), key=0, walks=100).value)(jnp.ones(3))


def test_a_number_of_walks_under_jit_and_vmap():
    def cube(side, **options):
        return js.capacity(js.Box(side * jnp.ones(3)), key=11, **options)

    sides = jnp.array([1.0, 2.0, -1.0])
    found = jax.jit(jax.vmap(lambda side: cube(side, walks=20_000, throw=False)))(sides)
    alone = cube(1.0, walks=20_000)
    assert_agrees(alone, CUBE)
    np.testing.assert_allclose(
        found.value, float(alone) * np.array([1, 2, np.nan]), rtol=2e-3
    )
    assert (found.status == js.Status.invalid_input).tolist() == [False, False, True]


def test_a_run_that_ends_short_says_so():
    with pytest.warns(RuntimeWarning, match="short of its rtol"):
        found = js.capacity(js.Box([100, 1, 1]), key=0, rtol=0.01, max_walks=10_000)
    assert found.error > 0.01 * found.value


def test_bad_requests_are_refused():
    box = js.Box([1, 1, 1])
    for shape, options, message in [
        (box, {}, "key = None"),
        (box, {"key": 0, "rtol": 0}, "rtol = 0"),
        (box, {"key": 0, "rtol": 1e-7}, r"1e\+14 walks, beyond max_walks"),
        (box, {"key": 0, "epsilon": 1, "kappa": 1}, "exactly one"),
        (js.Ball(), {"covariance": np.diag([1, 1, -1])}, "positive definite"),
        (js.Ball(dim=2), {}, "dim ≥ 3"),
        (eqx.tree_at(lambda s: s.sides, box, -box.sides), {"key": 0}, "must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.capacity(shape, **options)


def test_a_process_whose_noise_was_made_invalid_is_refused():
    process = eqx.tree_at(
        lambda p: p.epsilon, js.Diffusion(js.Still(), 1.0), jnp.array(-1.0)
    )
    with pytest.raises(ValueError, match="positive"):
        js.capacity(js.Ball(), process=process)
