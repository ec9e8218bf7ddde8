"""Several devices, several processes, and the accelerators' compilers."""

import dataclasses
import json
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

from ..support.assertions import assert_agrees, imprecise_products
from ..support.growth import RATE, RATE_ERROR
from ..support.shapes import sphere_mesh

SCRIPT = """
import dataclasses, json, sys, jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxsausage as js

devices, device_get = set(), jax.device_get
def spy(tree):
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    devices.update(*(x.devices() for x in arrays))
    return device_get(tree)
jax.device_get = spy

process, ball = js.Diffusion(js.TaylorGreen(), 0.25), js.Ball()
automatic = js.growth_rate(process, ball, key=4, rtol=0.005)
plan = dataclasses.replace(automatic.settings["plan"], paths=1700, fixed_paths=True)
planned = js.growth_rate(process, ball, key=3, plan=plan)
needle = js.growth_rate(process, js.Cylinder(0.02, 2), key=5)
large = js.growth_rate(process, js.Ball(100), key=6)
build = lambda at: (process, js.Ball(at["radius"]))
surface = js.response_surface(build, {"radius": (0.5, 2)}, key=7, rtol=0.03)
rates = planned, automatic, needle, large, surface.growth_rate({"radius": 1})
numbers = [float(x) for rate in rates for x in (rate.value, rate.error)]
used, chosen = len(devices), jax.local_devices()[-1]
if used > 1:
    devices.clear()
    with jax.default_device(chosen):
        process, ball = js.Diffusion(js.TaylorGreen(), 0.25), js.Ball()
        rate = js.growth_rate(process, ball, key=3, plan=plan)
    assert devices == rate.value.devices() == {chosen}, devices
    assert abs(float(rate) / float(planned) - 1) < 1e-6
print(json.dumps([numbers, used, jax.process_count()]))
"""


def run(*argument_lists, flags=""):
    """The script's output in each of several processes, compiled as it is for users."""
    children = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, *arguments],
            env=os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags},
            stdout=subprocess.PIPE,
        )
        for arguments in argument_lists
    ]
    try:
        return [
            json.loads(c.communicate(timeout=600)[0].splitlines()[-1]) for c in children
        ]
    finally:
        for child in children:
            child.kill()


@pytest.fixture(scope="module")
def on_one_device():
    ((numbers, devices, _),) = run([])
    assert devices == 1
    return numbers


@pytest.mark.slow
def test_one_device_gives_the_known_rate(on_one_device):
    value, error = np.reshape(on_one_device[:4], (2, 2)).T
    assert_agrees(SimpleNamespace(value=value, error=error), RATE, RATE_ERROR)


@pytest.mark.slow
def test_four_devices_or_the_one_that_the_user_chose(on_one_device):
    ((numbers, devices, _),) = run([], flags="--xla_force_host_platform_device_count=4")
    assert devices == 4
    np.testing.assert_allclose(numbers, on_one_device, rtol=1e-6)


@pytest.mark.slow
def test_two_processes(on_one_device):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for numbers, _, processes in run([address, "0"], [address, "1"]):
        assert processes == 2
        np.testing.assert_allclose(numbers, on_one_device, rtol=1e-6)


def cells(amplitude):
    return js.Diffusion(js.ChildressSoward(amplitude, amplitude / 2), 0.5)


@pytest.fixture(scope="module")
def kernels():
    plan = js.plan(cells(1.0), js.Ball(), paths=256)
    copies = js.plan(cells(1.0), js.Ball(100))

    def paths(x):
        return js.sample_paths(cells(x), key=0, horizon=1, dt=0.01, paths=4, throw=False).xs

    def volume(x):
        return js.sausage_volume(paths(x)[0], js.Ball(x), key=0, throw=False).value

    def rate(x):
        return js.growth_rate(cells(x), js.Ball(x), key=0, plan=plan, throw=False).value

    def needle(x):
        shape = js.Cylinder(x / 50, 2)
        return js.growth_rate(cells(x), shape, key=0, plan=plan, throw=False).value

    def large(x):
        return js.growth_rate(
            cells(x), js.Ball(100 * x), key=0, plan=copies, throw=False
        ).value

    mesh, voxels = js.Mesh(*sphere_mesh(100)), js.Voxels(np.ones((2, 2, 2)))

    def elements(x):
        shape = js.Union(mesh, voxels).scaled(x)
        return js.growth_rate(cells(x), shape, key=0, plan=plan, throw=False).value

    def motion(x):
        flow, velocity = cells(x).flow.oscillating([x, 0, 0], x), [0, x, 0]
        process = js.Diffusion(flow, 0.5, drift=velocity, obstacle_velocity=[0, 0, -x])
        timed = dataclasses.replace(plan, resolution=(*plan.resolution, 16))
        return js.growth_rate(process, js.Ball(), key=0, plan=timed, throw=False).value

    values = {
        "elements": elements,
        "motion": motion,
        "paths": paths,
        "volume": volume,
        "rate": rate,
        "needle": needle,
        "large": large,
    }
    return values | {"gradient": jax.grad(rate), "needle's gradient": jax.grad(needle)}


@pytest.mark.parametrize(
    "name",
    [
        *("paths", "volume", "rate", "gradient", "needle"),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("needle's gradient", "large")),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("elements", "motion")),
    ],
)
def test_kernels_lower_for_accelerators(kernels, name):
    exported = jax.export.export(jax.jit(kernels[name]), platforms=["cuda", "tpu"])(
        jnp.ones(())
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text.replace(": f64", "")  # Attributes are not arrays.
    assert "callback" not in text
    assert "inlineable" not in text  # That is a CPU's variant.
    assert imprecise_products(text) == []
