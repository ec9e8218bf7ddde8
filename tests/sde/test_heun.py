"""The default step in a user's flow, against diffrax's own."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._sde.solvers import Heun

from ..support.diffusivity import COVARIANCE
from ..support.flows import abc_as, abc_field


def ends(flow, solver=None):
    process = js.Diffusion(flow, covariance=COVARIANCE)
    settings = {"horizon": 1, "dt": 0.1, "paths": 4, "solver": solver, "throw": False}
    return js.sample_paths(process, key=0, **settings).xs[:, -1]


def test_a_step_is_that_of_diffrax():
    term = diffrax.ODETerm(lambda t, y, args: (t - y[1] ** 2, y[0] * y[1]))

    def solve(solver):
        return diffrax.diffeqsolve(term, solver, 0.2, 0.7, 0.25, (1.0, 2.0)).ys

    np.testing.assert_allclose(solve(Heun()), solve(diffrax.Heun()), 1e-6)


@pytest.mark.slow
def test_the_paths_are_those_of_diffrax_in_the_built_in_flow():
    expected = ends(js.ABC(), diffrax.Heun())
    np.testing.assert_allclose(ends(abc_as("custom")), expected, atol=1e-5)


@pytest.mark.parametrize(
    "transform", [jax.jit, pytest.param(jax.grad, marks=pytest.mark.slow)]
)
def test_the_paths_lower_for_accelerators(transform):
    def total(a):
        return ends(js.CustomFlow(lambda x: a * abc_field(x))).sum()

    export = jax.export.export(jax.jit(transform(total)), platforms=["cuda", "tpu"])
    text = export(jnp.ones(())).mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text.replace(": f64", "")
    assert "callback" not in text
