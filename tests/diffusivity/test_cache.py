"""What a repeated or a rough solve may cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsausage as js
from experiments.validation import known
from jaxsausage._diffusivity import cell_problem
from jaxsausage._diffusivity.resolution import rough_diffusivity

from ..support.diffusivity import taylor_green


@pytest.fixture
def solves(monkeypatch):
    """The grid of each solve on the host, from an empty cache."""
    grids, solve = [], cell_problem.solve_on_host

    def recorded(advect, *settings, **named):
        grids.append(advect.grid)
        return solve(advect, *settings, **named)

    monkeypatch.setattr(cell_problem, "solve_on_host", recorded)
    cell_problem.forget()
    return grids


def entry(process, **settings):
    return js.effective_diffusivity(process, **settings).value[0, 0]


def test_an_equal_problem_is_not_solved_again(solves):
    first = entry(taylor_green())
    assert solves
    solves.clear()
    assert entry(taylor_green()) == first
    assert not solves


def test_a_change_to_any_number_is_solved(solves):
    """Shear has ā₁₁ = ε² + 2A²/(εk)²."""
    for amplitude, epsilon, k in [(1, 1, 1), (2, 1, 1), (2, 0.5, 1), (2, 0.5, 2)]:
        flow = js.FourierFlow([[0, 1]], [[0, 0]], [[amplitude, 0]], 2 * np.pi / k)
        truth = epsilon**2 + 2 * (amplitude / epsilon / k) ** 2
        assert_allclose(entry(js.Diffusion(flow, epsilon)), truth, rtol=1e-5)
    assert len(solves) == 4


def test_a_loose_result_does_not_serve_a_tight_request(x64):
    entry(taylor_green(), resolution=96, rtol=1e-2)
    tight = entry(taylor_green(), resolution=96, rtol=1e-11)
    assert_allclose(tight, known.DIFFUSIVITY, rtol=1e-11)


def test_the_least_recently_used_result_is_dropped(solves, monkeypatch):
    monkeypatch.setattr(cell_problem, "MAX_ENTRIES", 2)
    counts = []
    for epsilon in (1, 2, 1, 3, 1, 2):
        entry(taylor_green(epsilon=epsilon), resolution=32)
        counts.append(len(solves))
    assert counts == [1, 2, 2, 3, 3, 4]


def test_a_rough_value_takes_one_small_solve_and_compiles_nothing(solves, caplog):
    process = taylor_green()
    rough_diffusivity(js.Diffusion(js.Still(), 1), 0.005)  # Compiles the test for `jit`.
    with jax.log_compiles():
        value, _, _, solved, *_ = rough_diffusivity(process, 0.005)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(jnp.zeros(()))
        assert "Compiling" in caplog.text
    assert solved
    assert solves == [(32, 32)]
    assert_allclose(value[0, 0], known.DIFFUSIVITY, rtol=0.005)


def test_a_rough_value_is_left_to_the_paths_at_a_high_peclet_number(solves):
    *_, solved, resolution, _ = rough_diffusivity(taylor_green(epsilon=0.01), 0.005)
    assert not solved
    assert max(solves) <= (128, 128) < resolution[:2]
