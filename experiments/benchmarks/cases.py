"""The tasks of the benchmark, for Taylor–Green at ε = 0.25 unless they say otherwise.

Each takes `quick` and returns a `Case`. Our own use released arguments only, so that
they also run on an older checkout.
"""

import compileall
import functools
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsausage as js

from ..reference import growth
from ..validation import known

EPSILON = 0.25
# r: (Δt, T, paths) for the C program, which does not choose its own.
C_RUNS = {0.1: (0.0064, 400, 2048), 1: (0.05, 1600, 4096), 10: (0.1, 51_200, 512)}
DIFFUSIVITIES = known.DIFFUSIVITIES | known.HIGH_PECLET_DIFFUSIVITIES
MOLECULE = "JAXSAUSAGE_BENCHMARK_MOLECULE"  # The variable that tells each process its file.


class Case(NamedTuple):
    """A task that is ready to be timed.

    Attributes:
        call: From a seed to a value and its error, which is `None` if it gives none.
        truth: The value, if it is known.
        sampled: Whether the cost goes as 1/error², so that times can be scaled.
    """

    call: Callable
    truth: float | None = None
    sampled: bool = True


def taylor_green(amplitude=1.0):
    return js.Diffusion(js.TaylorGreen(amplitude), EPSILON)


def true_rate(r):
    return r * known.TAYLOR_GREEN[r][0]


def ours(r, quick):
    def call(seed):
        rtol = 0.02 if quick else 0.002
        rate = js.growth_rate(taylor_green(), js.Ball(r), key=seed, rtol=rtol)
        return rate.value, rate.error

    return Case(call, true_rate(r))


def at_equal_rtol(build, truth, quick):
    process, shape = build()

    def call(seed):
        rate = js.growth_rate(process, shape, key=seed, rtol=0.05 if quick else 0.003)
        return rate.value, rate.error

    return Case(call, truth, sampled=False)


def of_shape(name, *arguments):
    """Looked up late, since another checkout need not have every shape."""
    return lambda: (taylor_green(), getattr(js, name)(*arguments))


def molecule():
    """The balls of a ZENO file, whose lengths in ångströms are taken 25 to the unit."""
    lines = map(str.split, Path(os.environ[MOLECULE]).read_text("utf-8").splitlines())
    balls = np.array([x[1:] for x in lines if x[:1] == ["SPHERE"]], float) / 25
    return js.Balls(balls[:, :3], balls[:, 3])


def custom_taylor_green():
    def velocity(x):
        (sin_x, sin_y), (cos_x, cos_y) = map(jnp.sin, x[:2]), map(jnp.cos, x[:2])
        return jnp.array([-sin_x * cos_y, cos_x * sin_y, 0.0])

    return js.Diffusion(js.CustomFlow(velocity, math.tau, dim=3), EPSILON), js.Ball()


GROWTH_SCRIPT = """
import jax
import jaxsausage as js

def rate(amplitude):
    process = js.Diffusion(js.TaylorGreen(amplitude), 0.25)
    return js.growth_rate(process, js.Ball(), key={seed}).value
"""


def script(code, truth, quick):
    """A whole run of Python. The package has its bytecode, as it would once installed."""
    compileall.compile_dir(Path(js.__file__).resolve().parent, quiet=1)

    def call(seed):
        printed = subprocess.check_output(
            [sys.executable, "-P", "-c", code.format(seed=seed)]
        )
        return float(printed or 0), None

    return Case(call, truth)


def gradient(quick):
    def rate(amplitude, radius, seed):
        process, rtol = taylor_green(amplitude), 0.02 if quick else 0.005
        return js.growth_rate(process, js.Ball(radius), key=seed, rtol=rtol).value

    def call(seed):
        return sum(jax.grad(rate, (0, 1))(1.0, 1.0, seed)), None

    return Case(call, known.BY_AMPLITUDE + known.BY_RADIUS)


def in_numba(r, quick):
    from .peers import threaded

    rtol, paths = (0.02, 16) if quick else (0.002, 512)
    chosen = js.growth_rate(taylor_green(), js.Ball(r), key=0, rtol=rtol, paths=2).settings
    settings = [chosen[name] for name in ("dt", "steps", "spacing")]
    problem = EPSILON, float(r), (known.DIFFUSIVITY * EPSILON) ** 2, *settings, paths
    return Case(lambda seed: threaded.growth_rate(seed, *problem), true_rate(r))


def in_c(r, quick):
    dt, horizon, paths = C_RUNS[r]
    problem = "taylor-green", 1, EPSILON, "ball", r, dt, horizon, 16 if quick else paths
    return Case(lambda seed: growth.growth_rate(*problem, seed), true_rate(r))


def by_recipe(quick):
    from .peers import recipe

    sizes = {"paths": 2, "horizon": 1e2, "steps": 10**4, "samples": 100}
    sizes = sizes if quick else {"paths": 6}
    return Case(lambda seed: recipe.growth_rate(seed, EPSILON, 1.0, **sizes), true_rate(1))


def sausages(quick, steps=10**6, samples=10**4, horizon=1e4, paths=1):
    """Some paths and offsets, by default at the paper's settings."""
    horizon, steps, samples = (1e2, 10**4, 100) if quick else (horizon, steps, samples)
    sizes = {"horizon": horizon, "dt": horizon / steps, "paths": paths}
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (samples, 3)).astype(np.float32)
    return np.asarray(js.sample_paths(taylor_green(), key=0, **sizes).xs), offsets


def volume(method, quick, levels=4, shuffled=False, radius=1.0, **sizes):
    from .peers import kdtree

    (points,), offsets = sausages(quick, **sizes)
    points = np.random.default_rng(0).permutation(points) if shuffled else points
    if method == "cKDTree":
        peer = functools.partial(kdtree.volume, points, radius, offsets, levels)
        return Case(lambda _: (peer(), None), sampled=False)

    def ours(points):
        found = js.sausage_volume(points, js.Ball(radius), levels=levels, offsets=offsets)
        return found.value, found.error

    ours = jax.jit(ours) if method == "under jit" else ours
    return Case(lambda _: ours(points), sampled=False)


def many_volumes(batched, quick):
    paths, offsets = sausages(quick, paths=12)

    def one(points):
        return js.sausage_volume(points, js.Ball(), offsets=offsets).value

    each = jax.jit(jax.vmap(one)) if batched else lambda xs: np.stack([*map(one, xs)])
    return Case(lambda _: (each(paths).mean(), None), sampled=False)


def counted_volume(batch, quick):
    """The mean volume of a `batch` of the paper's sausages, whose truth is a k-d tree's."""
    from .peers import kdtree

    paths, offsets = sausages(quick, paths=batch)
    truth = np.mean([kdtree.volume(x, 1.0, offsets) for x in paths])
    volumes = jax.vmap(lambda x: js.sausage_volume(x, js.Ball(), offsets=offsets).value)
    return Case(lambda _: (volumes(paths).mean(), None), truth, sampled=False)


def sheared_paths(quick):
    """The variance of a displacement along a shear, which is known at every time."""
    count, time, decay = 256 if quick else 2**14, 100, 1 / 2
    process = js.Diffusion(js.Shear(), 1.0)

    def call(seed):
        xs = js.sample_paths(process, key=seed, horizon=time, dt=0.05, paths=count).xs
        squares = np.asarray(xs[:, -1, 0] - xs[:, 0, 0], float) ** 2
        return squares.mean(), squares.std(ddof=1) / math.sqrt(count)

    truth = time + time / decay + math.expm1(-decay * time) / decay**2
    return Case(call, truth, sampled=False)


def tight_rate(quick):
    def call(seed):
        rtol = 0.02 if quick else 0.0005
        rate = js.growth_rate(taylor_green(), js.Ball(), key=seed, rtol=rtol)
        return rate.value, rate.error

    return Case(call, known.TIGHT[EPSILON][0], sampled=False)


def many_radii(quick):
    """The mean of γ over its known value, for 60 balls of six radii in one call."""
    radii = np.resize(np.float32([0.01, 0.03, 0.1, 0.3, 1, 3]), 2 if quick else 60)
    truths = [true_rate(round(float(r), 2)) for r in radii]

    def rate(radius, key):
        found = js.growth_rate(taylor_green(), js.Ball(radius), key=key)
        return found.value, found.error

    rates = jax.jit(jax.vmap(rate), compiler_options=js.compiler_options())

    def call(seed):
        keys = np.arange(len(radii), dtype=np.int32) + seed * len(radii)
        values, errors = np.asarray(rates(radii, keys)) / [truths]
        return values.mean(), np.linalg.norm(errors) / len(errors)

    return Case(call, 1.0, sampled=False)


def diffusivity(epsilon, rtol, quick):
    def call(seed):
        with jax.enable_x64(True):
            # Moved in its last digits, or the result would be remembered.
            process = js.Diffusion(js.TaylorGreen(), epsilon * (1 + 1e-15 * seed))
            matrix = js.effective_diffusivity(process, rtol=rtol)
            return float(matrix.value[0, 0]), float(matrix.error[0, 0])

    return Case(call, DIFFUSIVITIES[epsilon], sampled=False)


def sparse_diffusivity(epsilon, cutoff, quick):
    from .peers import sparse_lu

    def call(_):
        return sparse_lu.taylor_green(1, epsilon, cutoff)[0, 0], None

    return Case(call, DIFFUSIVITIES[epsilon])


def sampled_diffusivity(quick):
    def call(seed):
        matrix = js.effective_diffusivity(
            taylor_green(), method="monte-carlo", key=seed, rtol=0.1 if quick else 0.01
        )
        return matrix.value[0, 0], matrix.error[0, 0]

    return Case(call, known.DIFFUSIVITY)


def survival(quick):
    obstacles = js.Obstacles(js.Ball(), intensity=1e-3)

    def call(seed):
        rtol = 0.05 if quick else 0.005
        chance = js.survival(taylor_green(), obstacles, 800, key=seed, rtol=rtol)
        return chance.value, chance.error

    return Case(call)


def capacity(quick):
    def call(seed):
        result = js.capacity(js.Box([1, 1, 1]), key=seed, rtol=0.02 if quick else 0.0005)
        return result.value, result.error

    return Case(call, math.tau * known.CAPACITIES["cube"])


def mean_volume(quick):
    def call(seed):
        times, rtol = [10, 100, 1000], 0.05 if quick else 0.005
        volumes = js.mean_volume(taylor_green(), js.Ball(), times, key=seed, rtol=rtol)
        return volumes.value[-1], volumes.error[-1]

    return Case(call)


def sensitivity(quick):
    def call(seed):
        rtol = 0.2 if quick else 0.05
        slope = js.sensitivity(taylor_green(), js.Ball(), key=seed, rtol=rtol).amplitude
        return slope.value, slope.error

    return Case(call, known.BY_AMPLITUDE, sampled=False)


def in_coefficients(with_gradient, quick):
    """γ, or γ and its gradient, in a flow of 17 modes: 102 coefficients."""
    full = js.FourierFlow.random(0, [0.3, 0.2], shells=2)
    flow = js.FourierFlow(
        *(np.asarray(x)[:17] for x in (full.wavevectors, full.cos, full.sin))
    )
    plan = js.plan(js.Diffusion(flow, 0.5), js.Ball(), rtol=0.05 if quick else 0.003)

    def rate(coefficients, seed):
        varied = eqx.tree_at(lambda f: (f.cos, f.sin), flow, coefficients)
        result = js.growth_rate(js.Diffusion(varied, 0.5), js.Ball(), key=seed, plan=plan)
        return result.value, result.error

    def call(seed):
        if not with_gradient:
            return rate((flow.cos, flow.sin), seed)
        both = jax.value_and_grad(rate, has_aux=True)((flow.cos, flow.sin), seed)
        return jax.block_until_ready(both)[0]

    return Case(call, sampled=False)


def needle(with_gradient, quick):
    def rate(radius, seed):
        shape, rtol = js.Cylinder(radius, 2), 0.05 if quick else 0.01
        return js.growth_rate(taylor_green(), shape, key=seed, rtol=rtol).value

    call = jax.grad(rate) if with_gradient else rate
    return Case(lambda seed: (call(0.02, seed), None), sampled=False)


def both_gradients(compiled, quick):
    """γ + ā₁₁, and its gradient in the amplitude and the radius."""

    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def both(amplitude, radius, seed):
        process = taylor_green(amplitude)
        rate = js.growth_rate(process, js.Ball(radius), key=seed)
        return rate.value + js.effective_diffusivity(process, resolution=48).value[0, 0]

    call = jax.jit(both, compiler_options=js.compiler_options()) if compiled else both
    return Case(lambda seed: (sum(call(1.0, 1.0, seed)[1]), None), sampled=False)


def study(count, compiled, tuned, quick):
    """The mean γ of unlike problems, with no plan. A single problem is the paper's."""
    ranges = np.log([[0.1, 0.1, 0.05], [4, 1, 10]])
    draws = np.random.default_rng(0).uniform(
        *ranges, (min(count, 2) if quick else count, 3)
    )
    problems = np.float32(np.exp(draws) if count > 1 else [[1, EPSILON, 1]])

    def rate(amplitude, epsilon, radius, key):
        process = js.Diffusion(js.TaylorGreen(amplitude), epsilon)
        found = js.growth_rate(process, js.Ball(radius), key=key)
        return found.value, found.error

    def loop(*columns):
        return np.array(list(map(rate, *columns))).T

    options = js.compiler_options() if tuned else None
    rates = jax.jit(jax.vmap(rate), compiler_options=options) if compiled else loop

    def call(seed):
        keys = np.arange(len(problems), dtype=np.int32) + seed * count
        values, errors = np.asarray(rates(*problems.T, keys))
        return values.mean(), np.linalg.norm(errors) / len(errors)

    return Case(call, sampled=False)
