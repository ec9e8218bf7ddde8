import numpy as np
import pytest

from jaxsausage._growth.gradients.stencil import Stencil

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
