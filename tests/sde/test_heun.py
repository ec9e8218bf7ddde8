"""The default step in a user's flow, against diffrax's own."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsausage as js

from ..support.diffusivity import COVARIANCE
from ..support.flows import abc_as, abc_field


class UnchangedHeun(diffrax.Heun):
    """A subclass, so its own `step` is called."""


def ends(flow, solver=None):
    process = js.Diffusion(flow, covariance=COVARIANCE)
    settings = {"horizon": 1, "dt": 0.1, "paths": 4, "solver": solver, "throw": False}
    return js.sample_paths(process, key=0, **settings).xs[:, -1]


def test_the_paths_are_those_of_diffrax_in_the_built_in_flow():
    expected = ends(js.ABC(), UnchangedHeun())
    np.testing.assert_allclose(ends(abc_as("custom")), expected, atol=1e-5)


def test_a_gradient_lowers_for_accelerators():
    def total(a):
        return ends(js.CustomFlow(lambda x: a * abc_field(x))).sum()

    export = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda", "tpu"])
    text = export(jnp.ones(())).mlir_module()
    assert "stablehlo.while" in text
    assert "f64" not in text.replace(": f64", "")
    assert "callback" not in text
