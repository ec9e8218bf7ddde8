"""Every function that adapts does so inside JAX's transformations, with no plan."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, RATE, STILL, rate

TIMES = [0, 2, 60]


def compiled(fn):
    return jax.jit(fn, compiler_options=js.compiler_options())


def cells(amplitude):
    return js.Diffusion(js.TaylorGreen(amplitude), 0.25)


def assert_meets(estimate, rtol):
    assert np.all(estimate.status == js.Status.successful)
    assert np.all(estimate.error <= rtol * estimate.value)


def test_the_options_are_a_plain_dictionary_of_ones_own():
    options = js.compiler_options()
    assert type(options) is dict
    options.clear()
    assert js.compiler_options() or jax.default_backend() != "cpu"


def test_balls_of_every_size_in_one_call():
    radii = jnp.array([0.1, 1, 10, 100, 1e4, -1])
    rates = compiled(jax.vmap(lambda r: rate(1, 0.25, r, throw=False)))(radii)
    assert_meets(rates[:5], 0.01)
    for found, r in zip(rates, [0.1, 1, 10], strict=False):
        assert_agrees(found, *(r * np.array(known.TAYLOR_GREEN[r])), bias=known.BIAS)
    assert_agrees(rates[3:5], [known.large_ball(r) for r in (100, 1e4)], 0.02)
    assert rates[5].status == js.Status.invalid_input
    assert np.isnan(rates[5].value)
    assert ["copies" in x.settings for x in rates[:5]] == [False, False, True, True, True]
    # Each problem has the sizes that an eager call finds, and its plan repeats it.
    eager = rate(1, 0.25, 1)
    assert rates[1].settings["total_steps"] == eager.settings["total_steps"]
    # The paths are the same, but the controls' table comes from another grid.
    assert abs(rates[1].value - eager.value) < 0.2 * eager.error
    again = rate(1, 0.25, 1, plan=rates[1].settings["plan"])
    assert again.value == pytest.approx(float(eager), rel=1e-4)
    assert jax.tree.map(lambda *x: jnp.stack(x), eager, rates[1]).shape == (2,)


CALLS = {
    "capacity": (lambda x: js.capacity(js.Box([1, 1, x]), key=0, rtol=0.01), 0.0101),
    "mean_volume": (
        lambda x: js.mean_volume(cells(x), BALL, TIMES, key=0, rtol=0.02),
        0.02,
    ),
    "mean_overlap": (
        lambda x: js.mean_overlap(cells(x), BALL, TIMES, key=0, rtol=0.05),
        0.05,
    ),
    "survival": (
        lambda x: js.survival(CELLS, js.Obstacles(BALL, x / 100), TIMES, key=0),
        0.01,
    ),
    "diffusivity": (
        lambda x: js.effective_diffusivity(
            cells(x), method="monte-carlo", key=0, rtol=0.03
        )[0, 0],
        0.03,
    ),
}


MAPPED = {
    "expectation": lambda x: js.expectation(cells(x), lambda y: y @ y, 9.0, key=0),
    "its derivative": jax.grad(
        lambda k: js.expectation(CELLS, lambda y: jnp.exp(k * y[2] / 9), 9.0, key=0).value
    ),
    "local_capacity": lambda x: js.local_capacity(cells(x), BALL, key=0, bins=3),
    "mixture": lambda x: js.growth_rate(
        CELLS, js.Mixture([BALL, js.Box([1, 1, x])], [1, x], "random"), key=0
    ),
    "its capacity": lambda x: js.capacity(
        js.Mixture([BALL, js.Box([1, 1, x])], [1, x], "random"),
        key=0,
        rtol=0.01,
        covariance=np.diag([1, 2, 3]),
    ),
    "ends": lambda x: js.sample_paths(cells(x), key=0, times=[0.3, 1], dt=0.1).xs,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAPPED)
def test_a_map_over_problems_gives_their_eager_results(name, each_variant):
    mesh, values = jax.make_mesh((1,), ("problems",)), jnp.array([0.5, 2.0])
    shares = {"in_specs": jax.P("problems"), "out_specs": jax.P("problems")}
    study = jax.jit(jax.shard_map(jax.vmap(MAPPED[name]), mesh=mesh, **shares))
    found = jax.device_get(
        study(jax.device_put(values, jax.NamedSharding(mesh, jax.P("problems"))))
    )
    for row, eager in zip(found, map(MAPPED[name], values), strict=True):
        if isinstance(eager, js.Estimate):
            assert_agrees(row, eager.value, eager.error, rtol=0.02)
        else:
            np.testing.assert_allclose(row, eager, rtol=1e-3)


@pytest.mark.parametrize("name", CALLS)
def test_each_quantity_meets_rtol_as_an_eager_call_does(name):
    (fn, rtol), values = CALLS[name], [0.5, 2.0]
    found = compiled(jax.vmap(fn))(jnp.array(values))
    assert_meets(found, rtol)
    for row, eager in zip(found, map(fn, values), strict=True):
        assert_agrees(row, eager.value, eager.error, rtol=rtol)
        np.testing.assert_allclose(row.error, eager.error, rtol=0.25)


def test_a_scan_in_which_each_radius_depends_on_the_last_rate():
    def grow(radius, key):
        found = js.growth_rate(STILL, js.Ball(radius), key=key, rtol=0.02)
        return found.value, found / radius

    _, each = jax.lax.scan(grow, jnp.float32(0.01), jnp.arange(4))
    assert_meets(each, 0.02)
    assert_agrees(each, math.tau)


def test_the_checks_of_bias_act_under_jit(lengthen_first_step):
    lengthen_first_step(16)
    found = jax.jit(lambda r: js.growth_rate(STILL, js.Ball(r), key=0, rtol=0.0051))(1.0)
    assert found.settings["plan"].step_factor < 0.5
    assert_agrees(found, math.tau, rtol=0.0051)


def test_a_traced_run_ends_within_max_steps():
    short = jax.jit(lambda r: rate(1, 0.25, r, rtol=0.002, max_steps=1.5e7))(1.0)
    assert short.status == js.Status.short_of_rtol
    assert 0.9 * 1.5e7 < short.settings["total_steps"] <= 1.5e7
    assert_agrees(short, *known.TIGHT[0.25])


def test_a_path_that_outgrows_its_share_of_the_pool_gives_the_eager_volume():
    def volume(r):
        return js.mean_volume(STILL, js.Ball(r), 6e4, key=0, paths=8, dt=0.1)

    # A path hits about 15,000 sites.
    found, eager = jax.jit(volume)(1.0), volume(1.0)
    assert found.value / math.prod(found.settings["spacing"]) > 2**13 / 4
    assert found.value == pytest.approx(float(eager), rel=1e-4)


@pytest.mark.slow
def test_homogenize_chooses_between_its_grids():
    def limit(amplitude, epsilon):
        process = js.Diffusion(js.TaylorGreen(amplitude), epsilon)
        options = {"key": 0, "rtol": 0.02, "max_steps": 1e8, "throw": False}
        return js.homogenize(process, js.Obstacles(js.Ball(0.1), 1e-4), **options)

    found = compiled(jax.vmap(limit))(
        jnp.array([1.0, 4.0, 4.0]), jnp.array([0.25, 0.1, 0.03])
    )
    a = found.diffusivity
    assert a.settings["resolution"][0].tolist() == [64, 192, 192]
    assert_agrees(a[0, 0, 0], known.DIFFUSIVITY, bias=1e-4)
    exact = js.effective_diffusivity(js.Diffusion(js.TaylorGreen(4), 0.1))
    assert (
        abs(a.value[1] - exact.value).max() <= a.error[1].max() < 0.005 * exact.value[0, 0]
    )
    assert a[2, 0, 0].status == js.Status.not_converged
    assert "static" in js.Status[a[2, 0, 0].status]
    assert_agrees(found.loss_rate[0] / 1e-5, *known.TAYLOR_GREEN[0.1], bias=known.BIAS)


def sampled_cells(amplitude):
    x = np.arange(32) * math.tau / 32
    points = np.stack(np.meshgrid(x, x, [0.0], indexing="ij"), -1).reshape(-1, 3)
    samples = jax.vmap(js.TaylorGreen().velocity)(points).reshape(32, 32, 3)[..., :2]
    return js.GridFlow(samples, dim=3, amplitude=amplitude)


MODELS = {
    "needle": lambda x: (CELLS, js.Ellipsoid([x, 0.02, 0.02])),
    "settling plate": lambda x: (
        js.Diffusion(js.TaylorGreen(), 0.25, obstacle_velocity=[0, 0, -x]),
        js.Cylinder(1, 0.05),
    ),
    "grid": lambda x: (js.Diffusion(sampled_cells(x), 0.25), BALL),
    "large box": lambda x: (CELLS, js.Box([40 * x, 40, 40])),
    "two large balls": lambda x: (
        CELLS,
        js.Balls([[0, 0, 0], [20, 0, 0]], [16, 12]).scaled(x),
    ),
    "abc": lambda x: (js.Diffusion(js.ABC(x), 0.5), BALL),
    "oscillating": lambda x: (
        js.Diffusion(js.TaylorGreen().oscillating([1, 0, 0], x), 0.4),
        BALL,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_other_models_against_eager_calls(name):
    values = [1.0, 2.0]
    found = compiled(jax.vmap(lambda x: js.growth_rate(*MODELS[name](x), key=0)))(
        jnp.array(values)
    )
    assert_meets(found, 0.01)
    for row, x in zip(found, values, strict=True):
        eager = js.growth_rate(*MODELS[name](x), key=1)
        assert_agrees(row, eager.value, eager.error)


@pytest.mark.slow
def test_sixty_four_unlike_problems():
    ranges = np.log([[0.1, 0.1, 0.05], [4, 1, 10]])
    problems = np.exp(np.random.default_rng(0).uniform(*ranges, (64, 3))).astype(np.float32)
    found = compiled(jax.vmap(rate))(*problems.T, jnp.arange(64))
    assert_meets(found, 0.01)
    eager = [rate(*x, key=64 + i) for i, x in enumerate(problems)]
    values, errors = np.array([(x.value, x.error) for x in eager]).T
    scores = (found.value - values) / np.hypot(found.error, errors)
    assert abs(scores).max() < 3.8
    assert np.sqrt(np.mean(scores**2)) < 1 + 3 / np.sqrt(2 * 64)


@pytest.mark.slow
def test_a_gradient_under_jit_needs_no_plan():
    gradient = compiled(jax.vmap(jax.grad(lambda a, r: rate(a, 0.25, r).value, (0, 1))))
    in_amplitude, in_radius = gradient(jnp.ones(2), jnp.array([1, 1e4]))
    eager = jax.grad(lambda a, r: rate(a, 0.25, r, key=1).value, (0, 1))(1.0, 1.0)
    # An elasticity's spread is 1.4 rtol, and γ is 1.25.
    np.testing.assert_allclose([in_amplitude[0], in_radius[0]], eager, atol=3 * 0.025)
    assert in_amplitude[1] == pytest.approx(
        1e4 * known.EFFECTIVE_CAPACITY_SLOPES[0.25], 0.005
    )
    assert in_radius[1] == pytest.approx(known.EFFECTIVE_CAPACITIES[0.25], 0.005)


def in_still_fluid(radius, key=0):
    return js.growth_rate(STILL, js.Ball(radius), key=key).value


def on_a_mesh(fn):
    mesh = jax.make_mesh((1,), ("problems",), (jax.sharding.AxisType.Auto,))
    shares = jax.P("problems")
    return jax.shard_map(jax.vmap(fn), mesh=mesh, in_specs=shares, out_specs=shares)


ORDERS = {
    "grad of jit": lambda: jax.grad(lambda r: jax.jit(in_still_fluid)(r[0])),
    "grad of vmap": lambda: jax.grad(lambda r: jax.vmap(in_still_fluid)(r).sum()),
    "grad of shard_map": lambda: jax.grad(lambda r: on_a_mesh(in_still_fluid)(r).sum()),
    "shard_map of grad": lambda: on_a_mesh(jax.grad(in_still_fluid)),
    "jacfwd of vmap": lambda: jax.jacfwd(jax.vmap(in_still_fluid)),
    "vmap of jacfwd": lambda: jax.vmap(jax.jacfwd(in_still_fluid)),
}


@pytest.mark.parametrize(
    "order",
    [
        x if x == "grad of shard_map" else pytest.param(x, marks=pytest.mark.slow)
        for x in ORDERS
    ],
)
def test_derivatives_compose_in_either_order(order):
    slope = compiled(ORDERS[order]())(jnp.array([2.0])).sum()
    assert slope == pytest.approx(float(jax.grad(in_still_fluid)(2.0)), rel=1e-3)
    assert slope == pytest.approx(math.tau, rel=3 * 0.015)


@pytest.mark.slow
def test_an_optimiser_runs_inside_scan():
    """The loss is least where γ = 2πr is 2π, and each step halves the distance."""
    optimiser = optax.sgd(0.5)

    def step(carry, key):
        loss = jax.value_and_grad(
            lambda x: jnp.log(in_still_fluid(jnp.exp(x), key) / math.tau) ** 2 / 2
        )
        value, slope = loss(carry[0])
        update, state = optimiser.update(slope, carry[1])
        return (optax.apply_updates(carry[0], update), state), value

    start, keys = jnp.ones(()), jax.random.split(jax.random.key(0), 10)
    (end, _), losses = compiled(lambda x: jax.lax.scan(step, (x, optimiser.init(x)), keys))(
        start
    )
    np.testing.assert_allclose(losses[:3], [1 / 2, 1 / 8, 1 / 32], rtol=0.3)
    assert abs(end) < 0.02


@pytest.mark.slow
def test_a_map_of_elasticities_is_one_call():
    def slopes(amplitude, radius):
        return js.sensitivity(cells(amplitude), js.Ball(radius), key=0)

    found = compiled(jax.vmap(slopes))(jnp.array([1.0, 0, 1]), jnp.array([1.0, 2, 1e3]))
    limit = known.EFFECTIVE_CAPACITY_SLOPES[0.25] / known.EFFECTIVE_CAPACITIES[0.25]
    truth = [known.BY_AMPLITUDE / RATE, 0, limit], [known.BY_RADIUS / RATE, 1, 1]
    assert np.all(found.amplitude.status == js.Status.successful)
    for name, exact in zip(("amplitude", "radius"), truth, strict=True):
        assert_agrees(getattr(found.elasticity, name), exact, [0.004, 0, 0], rtol=0.05)
    slope = found.diffusivity.amplitude
    assert (
        abs(slope.value[0, 0, 0] - known.DIFFUSIVITY_SLOPES[0.25]) <= slope.error[0, 0, 0]
    )


ON_TWO_DEVICES = """
import sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxsausage as js

def cells(a):
    return js.Diffusion(js.TaylorGreen(a), 0.5)

def law(a, intensity):
    return js.Obstacles(js.Ball(a), intensity)

def still(epsilon):
    return js.Diffusion(js.Still(), epsilon)

SAMPLED = {"method": "monte-carlo", "key": 0, "rtol": 0.1}
CALLS = {
    "paths": lambda a: js.sample_paths(cells(a), key=0, horizon=1, dt=0.1, paths=3).xs,
    "spectral": lambda a: js.effective_diffusivity(cells(a), resolution=32).value,
    "rate": lambda a: js.growth_rate(cells(a), js.Ball(a), key=0, paths=128).value,
    "needle": lambda a: js.growth_rate(cells(a), js.Cylinder(0.1, a), key=0).value,
    "adaptive": lambda a: js.growth_rate(cells(a), js.Ball(20 * a), key=0).value,
    "sampled": lambda a: js.effective_diffusivity(cells(a), **SAMPLED).value,
    "gradient": jax.grad(lambda a: js.growth_rate(cells(a), js.Ball(), key=0).value),
    "slopes": lambda a: js.sensitivity(still(a), js.Ball(a), key=0).radius.value,
    "others": jax.grad(lambda a: CALLS["spectral"](a)[0, 0] + CALLS["capacity"](a)),
    "capacity": lambda a: js.capacity(js.Cylinder(a, 1), key=0, rtol=0.02).value,
    "volume": lambda a: js.mean_volume(cells(a), js.Ball(a), 5, key=0, rtol=0.05).value,
    "count": lambda a: js.sausage_volume(a * jnp.eye(3), js.Ball(), key=0, levels=1).value,
    "mask": lambda a: js.sausage_mask(a * jnp.eye(3), js.Ball(), 2).cells,
    "survival": lambda a: js.survival(cells(a), law(a, 0.01), 5, key=0).value,
    "homogenize": lambda a: js.homogenize(cells(a), law(a, 1e-4), key=0).loss_rate.value,
}
shares = jax.P("problems")
mesh, values = jax.make_mesh((2,), ("problems",)), jnp.array([0.5, 0.8, 1.0, 1.5])
spread = jax.device_put(values, jax.NamedSharding(mesh, shares))
for name in sys.argv[1:]:
    each = jax.vmap(CALLS[name])
    plain = jax.jit(each)(values)
    mapped = jax.shard_map(each, mesh=mesh, in_specs=shares, out_specs=shares)
    for fn in (mapped, each)[: 1 if name == "others" else 2]:
        found = jax.jit(fn)(spread)
        assert len(found.sharding.device_set) == 2 and not found.is_fully_replicated
        np.testing.assert_allclose(found, plain, rtol=1e-4, atol=1e-6, err_msg=name)
"""


@pytest.mark.parametrize(
    "names",
    [
        "paths spectral rate",
        pytest.param("count mask needle", marks=pytest.mark.slow),
        pytest.param(
            "adaptive sampled capacity volume survival homogenize", marks=pytest.mark.slow
        ),
        pytest.param("gradient slopes", marks=pytest.mark.slow),
        pytest.param("others", marks=pytest.mark.slow),
    ],
)
def test_problems_spread_over_devices_give_the_unsharded_results(names):
    command = [sys.executable, "-c", ON_TWO_DEVICES, *names.split()]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-4000:]
