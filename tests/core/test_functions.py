"""A model is its function as it was when the model was built."""

import copy
import gc
import pickle
import subprocess
import sys
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsausage as js
from jaxsausage._core import compiling
from jaxsausage._core.functions import as_function, lifted

from ..support.assertions import compilations
from .test_rewriting import FUNCTIONS, POINTS, SLOW_FUNCTIONS

POINT = jnp.array([0.3, 1.1, -0.7])


def along_x(speed):
    return jnp.array([speed, 0, 0])


def diffusivity(flow):
    """For the shear A sin y this is 0.25 + 8A²."""
    return float(js.effective_diffusivity(js.Diffusion(flow, epsilon=0.5))[0, 0])


def kept(fn):
    return as_function("fn", fn, 3, (3,))


class Wave(eqx.Module):
    strength: float
    outer: types.SimpleNamespace = eqx.field(static=True, default=None)

    def __call__(self, x):
        factor = 1 if self.outer is None else self.outer.factor
        return along_x(factor * self.strength * jnp.sin(x[1] + 2 * np.pi))


def test_a_flow_keeps_the_global_that_it_read():
    outer = types.SimpleNamespace(a=1)

    def fn(x):
        return along_x(outer.a * jnp.sin(x[1]))

    weak = js.CustomFlow(fn)
    assert diffusivity(weak) == pytest.approx(8.25, 1e-4)
    outer.a = 4
    strong = js.CustomFlow(fn)
    outer.a = 9
    assert diffusivity(strong) == pytest.approx(128.25, 1e-4)
    assert diffusivity(weak) == pytest.approx(8.25, 1e-4)
    at = jax.jit(lambda flow: flow(POINT)[0])
    np.testing.assert_allclose([at(weak), at(strong)], np.sin(1.1) * np.array([1, 4]), 1e-6)


def test_an_unsteady_flow_and_a_shape_keep_theirs():
    size = np.ones(1, np.float32)
    flow = js.UnsteadyFlow(lambda x, t: along_x((size * jnp.sin(x[1]) * jnp.cos(t))[0]))
    shapes = []
    for radius in (1, 2):
        size[0] = radius
        shapes.append(js.CustomShape(lambda x: (jnp.linalg.norm(x) - size)[0], 2.5))
    size[0] = 7
    assert flow(POINT, 0)[0] == pytest.approx(np.sin(1.1), 1e-6)
    for radius, shape in zip((1, 2), shapes, strict=True):
        found = js.capacity(shape, key=0, walks=4096)
        assert abs(found.value - 2 * np.pi * radius) < 4 * found.error < 0.15 * found.value


def test_a_subclass_keeps_its_globals_and_a_copy_of_its_arrays():
    outer = types.SimpleNamespace(a=1)

    class Jet(js.AbstractFlow):
        amplitude: jax.Array
        period: jax.Array
        weights: np.ndarray

        def velocity(self, x):
            angle = 2 * np.pi * x[1] / self.period[1]
            return along_x(self.amplitude * outer.a * self.weights[0] * jnp.sin(angle))

    class Doubled(Jet):
        def velocity(self, x):
            return 2 * super().velocity(x)

    weights, period = np.ones(1, np.float32), np.full(3, 2 * np.pi)
    weak = Jet(1, period, weights)
    assert diffusivity(weak) == pytest.approx(8.25, 1e-4)
    outer.a = 2
    strong, doubled = Jet(1, period, weights), Doubled(1, period, weights)
    outer.a = weights[0] = 9
    assert diffusivity(weak) == pytest.approx(8.25, 1e-4)
    assert diffusivity(strong) == pytest.approx(32.25, 1e-4)
    assert doubled(POINT)[0] == pytest.approx(4 * np.sin(1.1), 1e-5)


def test_a_subclass_of_a_shape_keeps_its_globals():
    outer = types.SimpleNamespace(radius=1)

    class Round(js.AbstractShape):
        dim = 3

        def distance(self, x):
            return jnp.linalg.norm(x) - outer.radius

        def support(self, direction):
            return outer.radius * jnp.linalg.norm(direction)

        def feature_size(self):
            return outer.radius / 2

    def sizes(shape):
        return -shape.distance(jnp.zeros(3)), shape.bounds()[1][0], 2 * shape.feature_size()

    small = Round()
    outer.radius = 3
    large = Round()
    np.testing.assert_allclose(
        [jax.jit(sizes)(x) for x in (small, large)], [[1] * 3, [3] * 3]
    )


def test_an_override_of_a_named_class_is_refused():
    class Faster(js.TaylorGreen):
        def velocity(self, x):
            return 4 * super().velocity(x)

    class Larger(js.Ball):
        def distance(self, x):
            return super().distance(x) - 1

    class Renamed(js.Ball):
        pass

    with pytest.raises(TypeError, match="Faster overrides velocity.*AbstractFlow"):
        Faster()
    with pytest.raises(TypeError, match="Larger overrides distance.*AbstractShape"):
        Larger()
    assert js.capacity(Renamed(2)).value == pytest.approx(4 * np.pi, 1e-5)


@pytest.mark.parametrize(
    "fn", [*FUNCTIONS, *(pytest.param(fn, marks=pytest.mark.slow) for fn in SLOW_FUNCTIONS)]
)
def test_a_trace_has_the_values_and_derivatives_of_its_function(fn):
    def derivatives(fn):
        each = jax.vmap(lambda x: (fn(x), jax.jacfwd(fn)(x)))
        return jax.jit(each)(POINTS.astype(np.float32))

    a = np.float32(1.25)
    ours, theirs = derivatives(kept(lambda x: fn(x, a))), derivatives(lambda x: fn(x, a))
    for x, y in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(x, y, rtol=0, atol=1e-5 * np.abs(y).max())


def with_rule(slope):
    fn = jax.custom_jvp(jnp.sin)
    fn.defjvps(lambda tangent, *_: slope * tangent)
    return fn


def with_reverse_rule(slope):
    fn = jax.custom_vjp(lambda x: jnp.sin(x))
    fn.defvjp(lambda x: (jnp.sin(x), None), lambda _, cotangent: (slope * cotangent,))
    return fn


FAMILIES = {
    "factor": lambda n: lambda x: 1.5 * n * x,
    "table": lambda n: lambda x: np.full(3, n, np.float32) * x,
    "infinity": lambda n: lambda x: jnp.minimum(x, [0.1, 0.2, np.inf][n]),
    "index": lambda n: lambda x: x * x[n],
    "indices": lambda n: lambda x: x[np.roll(np.arange(3), n)],
    "power": lambda n: lambda x: x**n,
    "real power": lambda n: lambda x: abs(x) ** (n + 0.5),
    "function": lambda n: [jnp.sin, jnp.cos, jnp.tanh][n],
    "order": lambda n: lambda x: [x - x**2, x**2 - x, x - x][n],
    "turns": lambda n: lambda x: jax.lax.fori_loop(0, n, lambda _, y: jnp.cos(y), x),
    "in a loop": lambda n: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: (n + 0.5) * y, x),
    "in a branch": lambda n: lambda x: jax.lax.cond(x[0] > 0, lambda: n * x, lambda: x),
    "key": lambda n: lambda x: x * jax.random.normal(jax.random.key(n)),
    "rule": with_rule,
    "reverse rule": with_reverse_rule,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_functions_that_differ_never_share_compiled_code(family):
    def both(fn):
        return jnp.stack([fn(POINT), jax.grad(lambda x: fn(x).sum())(POINT)])

    compiled = eqx.filter_jit(both)
    for fn in map(FAMILIES[family], (1, 2, 0)):
        np.testing.assert_allclose(compiled(lifted(kept(fn))), both(fn), 1e-5, 1e-6)


def test_a_fresh_lambda_with_other_constants_compiles_nothing():
    def run(a):
        flow = js.CustomFlow(lambda x: along_x(a * jax.nn.soft_sign(jnp.sin(x[1]))))
        shape = js.CustomShape(lambda x: jnp.linalg.norm(x) - a, 2.0)
        rate = js.growth_rate(js.Diffusion(flow, 1.0), shape, key=0, paths=128, rtol=0.1)
        return float(rate)

    first = run(1.0)
    with compilations() as compiled:
        second = run(1.05)
    assert compiled == []
    assert first != second


def test_constants_are_no_parameters_but_a_modules_fields_are():
    def train(flow):
        arrays, decay = eqx.filter(flow, eqx.is_array), optax.add_decayed_weights(-0.5)
        step, _ = decay.update(
            jax.tree.map(jnp.zeros_like, arrays), decay.init(arrays), arrays
        )
        kept = eqx.tree_at(lambda f: (f.period, f.amplitude), step, (None, None))
        return eqx.apply_updates(flow, kept)(POINT)

    closure, module = js.CustomFlow(lambda x: Wave(1.5)(x)), js.CustomFlow(Wave(POINT[1]))
    np.testing.assert_array_equal(train(closure), closure(POINT))
    np.testing.assert_allclose(train(module), module(POINT) / 2, 1e-6)
    slopes = jax.grad(lambda flow: flow(POINT)[0])(module)
    assert slopes.fn.strength == pytest.approx(np.sin(1.1), 1e-5)


def test_a_python_float_in_a_module_may_be_traced_later():
    class Outer:
        factor = 2

    flow = js.CustomFlow(Wave(1.5, Outer))
    Outer.factor = 5
    assert jax.jit(lambda flow: flow(POINT)[0])(flow) == pytest.approx(
        3 * np.sin(1.1), 1e-5
    )


def test_a_python_float_that_cannot_be_traced_is_a_constant():
    def fn(a, x):
        return along_x(np.sqrt(a) * jnp.sin(x[1]))

    flow = js.CustomFlow(jax.tree_util.Partial(fn, 4.0))
    other = eqx.tree_at(lambda f: f.fn.args[0], flow, 9.0)
    assert [diffusivity(flow), diffusivity(other)] == pytest.approx([32.25, 72.25], 1e-4)


def test_a_function_that_replaces_another_is_used():
    flow = js.CustomFlow(lambda x: along_x(jnp.sin(x[1])))
    other = eqx.tree_at(lambda f: f.fn, flow, lambda x: along_x(2 * jnp.sin(x[1])))
    assert diffusivity(other) == pytest.approx(32.25, 1e-4)


def test_models_stack_and_copy():
    flows = [js.CustomFlow(Wave(a)) for a in (1.0, jnp.float32(2))]
    stack = jax.tree.map(lambda *x: jnp.stack(x), *flows)
    speeds = jax.vmap(lambda flow: flow(POINT)[0])(stack)
    np.testing.assert_allclose(speeds, np.sin(1.1) * np.array([1, 2]), 1e-5)
    for other in (copy.deepcopy(flows[1]), pickle.loads(pickle.dumps(flows[1]))):
        assert other(POINT)[0] == pytest.approx(float(speeds[1]), 1e-6)


def test_a_built_in_model_keeps_its_structure_when_pickled():
    union = js.Union(js.Ball(), js.Box([1, 2, 3]))
    assert eqx.tree_equal(pickle.loads(pickle.dumps(union)), union)


def test_a_union_keeps_the_functions_of_its_parts():
    radius = np.float32([0.5])
    part = js.CustomShape(lambda x: jnp.linalg.norm(x) - radius[0], 1.0)
    pair, radius[0] = js.Union(part, part.translated([3, 0, 0])), 0.7
    distance = eqx.filter_jit(lambda shape, x: shape.distance(x))
    assert distance(lifted(pair), jnp.array([4.0, 0, 0])) == pytest.approx(0.5, 1e-5)


def test_a_function_runs_on_a_mesh_that_it_was_not_traced_for():
    def fn(x):
        return along_x(jax.lax.fori_loop(0, 2, lambda _, y: 1.5 * y, jnp.sin(x[1])))

    flow, mesh = js.CustomFlow(fn), jax.make_mesh((1,), ("i",), devices=jax.devices()[:1])
    points = jnp.arange(12.0).reshape(4, 3)
    spread = jax.device_put(points, jax.NamedSharding(mesh, jax.P("i")))
    for each in (
        jax.vmap(jax.grad(lambda x: flow(x)[0])),
        jax.vmap(lambda x: js.CustomFlow(lambda y: x[0] * fn(y))(x)),
    ):
        mapped = jax.shard_map(each, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
        np.testing.assert_allclose(jax.jit(mapped)(spread), jax.jit(each)(points), 1e-5)
    with jax.set_mesh(mesh):
        speeds = jax.jit(lambda x: flow(x))(spread)
    np.testing.assert_allclose(speeds, jax.vmap(fn)(points), 1e-5)


@pytest.fixture
def kernel():
    """Gives a kernel, and a list of weak references to what it was traced for."""
    seen = []

    @compiling.jit
    def kernel(function, x):
        seen.append(weakref.ref(function.program))
        return function(x)

    return kernel, seen


def test_only_the_packages_own_code_is_dropped(kernel):
    (kernel, seen), traces = kernel, []
    own = jax.jit(lambda x: traces.append(1) or x)
    own(1.0)
    for n in range(20, 20 + 2 * compiling.MOST_FUNCTIONS):
        assert kernel(lifted(kept(lambda x, n=n: x**n)), POINT)[1] == pytest.approx(
            1.1**n, 1e-5
        )
    own(1.0)
    gc.collect()
    assert traces == [1]
    assert sum(x() is not None for x in seen) <= compiling.MOST_FUNCTIONS + 1 < len(seen)


def test_the_kernel_that_was_used_least_recently_is_dropped(monkeypatch):
    monkeypatch.setattr(compiling, "_kernels", compiling._Kernels())
    monkeypatch.setattr(compiling, "MOST_KERNELS", 2)
    traces = []
    double = compiling.jit(lambda x: traces.append(len(x)) or 2 * x)
    for n in (1, 2, 1, 3, 1, 2):
        double(np.ones(n, np.float32))
    assert traces == [1, 2, 3, 2]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It counts Linux's memory maps.")
def test_functions_of_new_forms_stop_taking_memory():
    script = """
import gc, jax.numpy as jnp, jaxsausage as js
for i in range(30):
    distance = lambda x: jnp.linalg.norm(x) - 1 + 0 * jnp.tanh(x[0]) ** (i + 2)
    js.capacity(js.CustomShape(distance, 1.0), 0, walks=100)
    gc.collect()
    print(open("/proc/self/maps").read().count("\\n"))
"""
    maps = list(map(int, subprocess.check_output([sys.executable, "-c", script]).split()))
    assert max(maps[16:]) < max(maps[:16]) + (maps[5] - maps[3])
