"""What holds for every public function: types, failures, warnings and shared arguments."""

import inspect
import re
import warnings
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core.status import NAMES

from ..support.assertions import assert_agrees
from ..support.growth import BALL, CELLS, RATE

TIMES, POINT = [0, 5, 20], [2, 0, 0]
TRACK = [[0, 0, 0], [1, 0, 0], [1, 2, 0]]


def height(x):
    return 2 + x[2]


def law(shape, intensity=0.01):
    return js.Obstacles(shape, intensity)


def field(shape):
    return js.ObstacleField(shape, [[0, 0, 0]])


# Each function's positional arguments, from a process and a shape, and a cheap request.
CALLS = {
    "calibrate": (lambda p, s: (p, s), {"rate": RATE, "rtol": 0.02}),
    "capacity": (lambda p, s: (s,), {}),
    "effective_diffusivity": (lambda p, s: (p,), {"method": "monte-carlo", "rtol": 0.1}),
    "expectation": (lambda p, s: (p, height, [0, 5, 100]), {"rtol": 0.1}),
    "growth_rate": (lambda p, s: (p, s), {"rtol": 0.05}),
    "growth_rate_gradient": (lambda p, s: (lambda r: (p, s.scaled(r)), 1), {"rtol": 0.1}),
    "hitting_times": (lambda p, s: (p, law(s)), {"paths": 128, "horizon": 20}),
    "homogenize": (lambda p, s: (p, law(s, 1e-4)), {"rtol": 0.05}),
    "local_capacity": (lambda p, s: (p, s), {"bins": 2, "rtol": 0.05}),
    "mean_overlap": (lambda p, s: (p, s, TIMES), {"rtol": 0.2}),
    "mean_solution": (lambda p, s: (p, law(s), height, TIMES, POINT), {"rtol": 0.1}),
    "mean_volume": (lambda p, s: (p, s, TIMES), {"rtol": 0.1}),
    "plan": (lambda p, s: (p, s), {"rtol": 0.05}),
    "sample_paths": (lambda p, s: (p,), {"horizon": 1, "dt": 0.01}),
    "sausage_mask": (lambda p, s: (TRACK, s), {}),
    "sausage_volume": (lambda p, s: (TRACK, s), {}),
    "sensitivity": (lambda p, s: (p, s), {"rtol": 0.1}),
    "solution": (lambda p, s: (p, field(s), height, TIMES, POINT), {"rtol": 0.1}),
    "survival": (lambda p, s: (p, law(s), TIMES), {"rtol": 0.1}),
    "sweep": (lambda p, s: (p, s), {"radius": [1], "rtol": 0.05}),
}


def parameters(name):
    return inspect.signature(getattr(js, name)).parameters


def taking(*arguments, but=()):
    return [n for n in CALLS if set(arguments) <= set(parameters(n)) and n not in but]


def call(name, process=CELLS, shape=BALL, **options):
    arguments, request = CALLS[name]
    key = {"key": 0} if "key" in parameters(name) else {}
    return getattr(js, name)(*arguments(process, shape), **key | request | options)


def floats(tree):
    return [np.asarray(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]


def statuses(tree):
    def is_status(x):
        return isinstance(x, js.Status)

    return list(filter(is_status, jax.tree.leaves(tree, is_status)))


def test_every_public_function_is_listed():
    public = {name for name, x in vars(js).items() if inspect.isfunction(x)}
    assert public - {"__getattr__"} == {
        *CALLS,
        "compiler_options",
        "load_surface",
        "read_bod",
        "read_shape",
        "response_surface",
        "sde_terms",
    }


def test_functions_that_step_paths_share_their_arguments():
    shared = taking("solver", "dt", "max_steps", "progress", "throw")
    assert set(shared) == {*taking("process"), "growth_rate_gradient"} - {"capacity"}


SERVE_MIXTURES = (
    "capacity",
    "growth_rate",
    "growth_rate_gradient",
    "homogenize",
    "sensitivity",
)


@pytest.mark.parametrize(
    "name", sorted({*CALLS} - {"effective_diffusivity", "expectation", "sample_paths"})
)
def test_a_mixture_is_served_or_refused_by_name(name):
    mixture = js.Mixture([BALL], [2])
    if name not in SERVE_MIXTURES:
        with pytest.raises(TypeError, match="is a Mixture"):
            call(name, shape=mixture)
        return
    results = [call(name, shape=x) for x in (mixture, BALL)]
    part = {"homogenize": "loss_rate", "sensitivity": "scale"}.get(name)
    found, plain = (getattr(x, part) if part else x for x in results)
    assert_agrees(found, plain.value, plain.error, rtol=0.1)


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    assert jax.numpy_dtype_promotion.value == "strict"
    assert jax.numpy_rank_promotion.value == "raise"
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def mixed_model():
    """Numbers of three types, none of which may leak into a result."""
    flow = js.TaylorGreen(jnp.int32(1))
    return js.Diffusion(flow, jnp.float32(0.25)), js.Ball(np.float64(1))


def assert_finite_in(dtype, tree):
    assert {x.dtype for x in floats(tree)} == {dtype}
    assert not any(np.isnan(x).any() for x in floats(tree))


@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion(name, dtype):
    result = call(name, *mixed_model())
    if name == "sweep":
        assert np.isfinite(result.growth_rate).all()
    elif name != "plan":
        assert_finite_in(dtype, result)


def solve_with_diffrax(process, shape):
    brownian = diffrax.LinearInterpolation(jnp.arange(2.0), jnp.ones((2, 3)))
    terms = js.sde_terms(process, brownian)
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 0.5, jnp.ones(3)).ys


def heat(process, shape):
    limit = js.Homogenized(js.effective_diffusivity(process), np.float32(0.1))
    return limit.solve(lambda x: jnp.exp(-x @ x / 2), 1, low=-10, high=10, resolution=24)


def traced_gradient(process, shape):
    """Promotion is settled by tracing, so the costliest kernel need not be compiled."""
    plan = js.plan(process, shape, rtol=0.05)
    gradient = jax.grad(lambda model: js.growth_rate(*model, key=0, plan=plan).value)
    shapes = jax.eval_shape(gradient, (process, shape))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


OTHER_ROUTES = {
    "sde_terms": solve_with_diffrax,
    "spectral": lambda process, shape: js.effective_diffusivity(process),
    "walks": lambda process, shape: js.capacity(js.Box([1, 1, 1]), key=0, rtol=0.05),
    "centres": lambda process, shape: law(shape).sample(0).centres(-5, 5),
    "heat": heat,
    "gradient": traced_gradient,
}


@pytest.mark.parametrize("name", OTHER_ROUTES)
def test_strict_promotion_by_other_routes(name, dtype):
    assert_finite_in(dtype, OTHER_ROUTES[name](*mixed_model()))


def test_strict_promotion_in_reading_a_shape(dtype, tmp_path):
    Path(path := tmp_path / "pair.bod").write_text("SPHERE 0 0 0 1\nSPHERE 2 0 0 1\n")
    assert_finite_in(dtype, js.read_bod(path).distance(jnp.ones(3)))


def spoilt(tree, where, value):
    return eqx.tree_at(where, tree, jnp.full_like(where(tree), value))


INVALID = {
    "process": [
        spoilt(CELLS, lambda p: p.epsilon, -1),
        spoilt(CELLS, lambda p: p.flow.amplitude, np.nan),
    ],
    "shape": [spoilt(BALL, lambda s: s.radius, x) for x in (-1, np.nan)],
}


def invalid_models(name):
    has_shape = name not in ("effective_diffusivity", "expectation", "sample_paths")
    has_process = "process" in parameters(name) and name != "capacity"
    used = ["process"] * has_process + ["shape"] * has_shape
    return [{part: x} for part in used for x in INVALID[part]]


@pytest.mark.parametrize("name", taking("throw", but=["plan", "sweep"]))
def test_an_invalid_model_raises_or_gives_nan_and_a_status(name):
    for model in invalid_models(name):
        with pytest.raises(ValueError, match="must be positive"):
            call(name, **model)
        result = call(name, **model, throw=False)
        # ā is sound whatever the shape, and the times of paths whatever the process.
        parts = {"homogenize": "loss_rate", "sensitivity": "elasticity"}
        result = getattr(result, parts[name]) if name in parts else result
        assert all(x == js.Status.invalid_input for x in statuses(result))
        assert statuses(result)
        values = result.xs if name == "sample_paths" else result
        assert all(np.isnan(x).all() for x in floats(values))


def test_an_invalid_model_gives_a_plan_with_which_every_run_fails():
    for model in invalid_models("plan"):
        with pytest.raises(ValueError, match="must be positive"):
            call("plan", **model)
        plan = call("plan", **model, throw=False)
        assert np.isnan(call("growth_rate", plan=plan, throw=False).value)


SHORT = {
    "effective_diffusivity": {"rtol": 0.05, "max_bytes": 36 * 345},
    "growth_rate": {"rtol": 0.002, "max_steps": 1.5e7},
    "mean_volume": {"rtol": 0.02, "max_bytes": 16 * 512},
    "survival": {"rtol": 0.014, "max_bytes": 60 * 512},
}


@pytest.mark.parametrize("name", SHORT)
def test_each_run_that_ends_short_warns_at_the_callers_line(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")  # As for users: a repeat is not shown.
        results = [call(name, key=key, **SHORT[name]) for key in (0, 1)]
    assert [x.status for x in results] == [js.Status.short_of_rtol] * 2
    assert [(x.category, x.filename) for x in caught] == [(RuntimeWarning, __file__)] * 2


def remedies(error):
    return set(re.findall(r"max_[a-z]+", str(error)))


LIMITS = [
    (name, limit)
    for name in taking("process", "solver")
    for limit in parameters(name)
    if limit.startswith("max_") and (name, limit) != ("effective_diffusivity", "max_points")
]


@pytest.mark.parametrize(("name", "limit"), LIMITS)
def test_each_limit_refuses_by_its_own_name(name, limit):
    with pytest.raises(ValueError, match=f"beyond {limit} = 10") as refusal:
        call(name, **{limit: 10})
    assert remedies(refusal.value) == {limit}


@pytest.mark.parametrize("name", taking("process", "solver", "rtol", but=["hitting_times"]))
def test_a_refusal_names_only_arguments_that_the_function_takes(name):
    with pytest.raises(ValueError, match="Ask for less") as refusal:
        call(name, rtol=1e-12)
    assert set() < remedies(refusal.value) <= set(parameters(name))


def test_no_status_names_a_limit_that_some_function_lacks():
    assert len(NAMES) == len(js.Status)
    for name in NAMES:
        assert remedies(js.Status[getattr(js.Status, name)]) <= {"max_steps"}


class Stepped(Exception):
    pass


class Telltale(diffrax.Heun):
    def step(self, *arguments, **options):
        raise Stepped


@pytest.mark.parametrize("name", taking("solver"))
def test_the_given_solver_takes_the_steps(name):
    with pytest.raises(Stepped):
        call(name, solver=Telltale())


def test_a_surface_hands_its_solver_and_its_step_to_each_run():
    study = lambda at: (CELLS, js.Ball(at["radius"])), {"radius": (1, 2)}
    with pytest.raises(Stepped):
        js.response_surface(*study, key=0, solver=Telltale())
    with pytest.raises(ValueError, match="dt = 50 is too long"):
        js.response_surface(*study, key=0, dt=50)


@pytest.mark.parametrize("name", taking("dt", but=["sample_paths"]))
def test_the_given_step_is_checked(name):
    with pytest.raises(ValueError, match="dt = 50 is too long"):
        call(name, dt=50)


@pytest.mark.parametrize("name", taking("rtol", "paths", but=["plan"]))
def test_with_paths_rtol_bounds_only_the_bias(name):
    loose, tight = (call(name, paths=128, rtol=x) for x in (0.01, 0.002))
    assert loose.status == tight.status == js.Status.successful
    if name == "hitting_times":
        assert np.any(loose.xs != tight.xs)
    else:
        assert loose.settings["paths"] == tight.settings["paths"] == 128
        assert tight.settings["dt"] < loose.settings["dt"]


@pytest.mark.parametrize(
    "name",
    taking(
        "process",
        "solver",
        but=["calibrate", "growth_rate", "homogenize", "plan", "sample_paths", "sweep"],
    ),
)
def test_a_missing_derivative_raises_one_kind_of_error(name):
    def first(amplitude):
        result = call(name, js.Diffusion(js.TaylorGreen(amplitude), 0.25))
        return jax.tree.leaves(result)[0].sum()

    with pytest.raises(NotImplementedError, match="no derivative|differentiated") as error:
        jax.grad(first)(1.0)
    # The release raised each of these somewhere, and callers may catch any.
    assert isinstance(error.value, TypeError)
    assert isinstance(error.value, RuntimeError)
