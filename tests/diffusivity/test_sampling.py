"""The cell that NumPy samples is the one that JAX does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from jaxsausage._diffusivity.cell_problem import solve_cell_problem
from jaxsausage._diffusivity.resolution import as_resolution
from jaxsausage._diffusivity.sampling import Sampler

from ..support.flows import random_samples


class DoubledShear(js.AbstractFlow):
    amplitude: float = 1.0
    period: tuple = (2 * np.pi,) * 3

    axes = (1,)

    def velocity(self, x):
        speed = 2 * self.amplitude * jnp.sin(2 * np.pi * x[1] / self.period[1])
        return jnp.array([speed, 0, 0])


def stretched(flow):
    return eqx.tree_at(lambda f: f.period, flow, flow.period * np.float32([1, 2, 3]))


FLOWS = {
    "Taylor–Green": lambda: stretched(js.TaylorGreen(-1.5)),
    "Childress–Soward": lambda: stretched(js.ChildressSoward(delta=0.3)),
    "ABC": lambda: stretched(js.ABC(a=0.5, b=1.5, c=-2)),
    "shear": lambda: stretched(js.Shear(2)),
    "subclass": DoubledShear,
    "Fourier": lambda: js.FourierFlow(
        [[1, 2, 0], [-3, 0, 0]], [[2, -1, 1], [0, 1, 2]], [[0, 0, 1], [0, -1, 0]]
    ),
    "grid": lambda: stretched(js.GridFlow(random_samples((6, 10, 1), -2))),
}


@pytest.mark.parametrize("name", FLOWS)
def test_samples_are_the_velocity_at_the_points(name):
    flow = FLOWS[name]()
    grid = as_resolution((5, 8, 6), flow)
    cell = Sampler(js.Diffusion(flow, 1)).cell(grid)
    indices = np.moveaxis(np.indices(grid), 0, -1)
    points = [(indices + shift) / grid * np.asarray(flow.period) for shift in cell.shifts]
    truth = np.moveaxis(flow(np.float32(points)), -1, 1)
    # After a check on the lattice, the shifted grid holds only the modes that it resolves.
    count = None if cell.missed is None else 1
    assert_allclose(cell.samples[:count], truth[:count], atol=2e-5)


def test_a_bad_value_that_skips_the_constructor_is_reported():
    process = js.Diffusion(js.TaylorGreen(), 1)
    for where, value in [
        (lambda p: p.epsilon, -1),
        (lambda p: p.flow.amplitude, np.nan),
        (lambda p: p.flow.period, [-1, 1, 1]),
    ]:
        bad = eqx.tree_at(where, process, jax.numpy.asarray(value, float))
        assert solve_cell_problem(bad, (32, 32, 1))[2] == js.Status.invalid_input


@pytest.mark.slow
def test_a_grid_flow_lowers_for_accelerators():
    def trace(samples):
        process = js.Diffusion(js.GridFlow(samples), 0.05)
        return js.effective_diffusivity(process, resolution=256, throw=False).value.trace()

    export = jax.export.export(jax.jit(jax.grad(trace)), platforms=["cuda", "tpu"])
    text = export(np.float32(random_samples((8, 8, 1)))).mlir_module()
    assert "f64" not in text
    assert "callback" not in text
