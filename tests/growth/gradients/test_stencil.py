import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._growth.gradients.difference import Stencil
from jaxsausage._growth.gradients.families import strength
from jaxsausage._growth.gradients.parameters import Parameters

EXACT = np.zeros(4)


@pytest.mark.parametrize("least", [-np.inf, -1, -0.7, -0.5, -0.1, 0])
def test_a_cubic_is_exact_and_no_node_is_below_the_least(least):
    stencil = Stencil.of(0.5, least)
    assert stencil.nodes.min() >= least - 1e-6
    for cubic in map(
        np.polynomial.Polynomial, np.random.default_rng(0).normal(size=(8, 4))
    ):
        slope = stencil.weights @ cubic(stencil.nodes)
        assert slope == pytest.approx(cubic.deriv()(0), abs=1e-5)


@pytest.mark.parametrize("least", [-np.inf, -0.6, 0])
@pytest.mark.parametrize("rate", [-1, 0.5, 1])
def test_the_allowance_covers_an_exponential(least, rate):
    stencil = Stencil.of(0.5, least)
    values = np.exp(rate * stencil.nodes)
    allowance, lasting = stencil.truncation(values, EXACT, 1)
    assert abs(stencil.weights @ values - rate) <= allowance == lasting


def test_a_kink_within_the_stencil_shows():
    stencil = Stencil.of(0.5)
    values = abs(stencil.nodes + 0.25)
    slope = stencil.weights @ values
    assert stencil.truncation(values, EXACT, slope)[1] > (1 - slope) / 2


def test_noise_alone_seldom_passes_for_a_lasting_error():
    stencil, errors = Stencil.of(0.5), np.array([1, 1, 3, 3]) / 100
    draws = np.random.default_rng(1).normal(size=(1000, 4)) * errors
    lasting = np.array([stencil.truncation(x, errors, 0.5)[1] for x in draws])
    assert 0.02 < np.mean(lasting > 0) < 0.07


@pytest.mark.parametrize("peclet", [1e-3, 0.6, 0.9, 1.2, 1.5, 1.9, 2.5, 5, 8])
def test_a_large_balls_limit_where_the_flow_begins_to_matter(peclet):
    """It has no noise. Towards rest its slope in t is 2/3, since ā₁₁ ≈ ε² (1 + Pe²/2)."""
    process = js.Diffusion(js.TaylorGreen(peclet / 16), 0.25)
    parameters = Parameters.of(process.flow.amplitude[None]).through(
        lambda x: js.Diffusion(js.TaylorGreen(x[0]), 0.25)
    )
    line = strength(parameters, parameters.varies)

    def log_limit(process):
        diffusivity = js.effective_diffusivity(process, resolution=64).value
        return jnp.log(js.capacity(js.Ball(), covariance=diffusivity).value)

    def stronger(factor):
        return log_limit(
            eqx.tree_at(
                lambda p: p.flow.amplitude, process, factor * process.flow.amplitude
            )
        )

    stencil = Stencil.of(line.step, line.least)
    logs = np.array([log_limit(line.at(t)) for t in stencil.nodes]) - log_limit(process)
    exact = jax.grad(stronger)(1.0) * (1 + peclet**-2) if peclet > 0.1 else 2 / 3
    allowance, _ = stencil.truncation(logs, EXACT, exact)
    gap = abs(stencil.weights @ logs - exact)
    assert gap < min(0.015 * exact, 1.2 * allowance + 0.005 * exact)
