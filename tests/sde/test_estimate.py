"""The sampling loop's rules, which must be the same from Python and inside `jit`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._core.monte_carlo import POOLED_SLOTS, AbstractKernel, Budget, Cost
from jaxsausage._core.parallel import PADDING
from jaxsausage._sde.estimate import estimate
from jaxsausage._sde.extrapolation import Checked
from jaxsausage._sde.problem import AbstractProblem, Factors, Trial


class Sines(AbstractKernel):
    """Rows with a spread of √½, and the slots that each needs."""

    needs: jax.Array
    length: float = 10.0
    slots: int = 16

    def __call__(self, index):
        rows = jnp.where(index == PADDING, jnp.nan, jnp.sin(index.astype(float)))
        return rows + 0 * self.needs, jnp.full(index.shape, self.needs)

    def width(self, rows):
        return 64

    def with_slots(self, slots):
        return dataclasses.replace(self, slots=slots)

    def overflowed(self, rows):
        return rows[1].max() > self.slots


class Toy(AbstractProblem):
    """A tolerance of 0.01. With a `bias`, which goes as dt², it has a second kernel."""

    needs: jax.Array
    bias: float | None = None
    points: int = 1

    @property
    def refines(self):
        return Factors(True, False)

    def discretise(self, factors):
        steps = 10 / factors.step
        kernels = Sines(self.needs, steps), Sines(self.needs, steps / 4)
        bias = (self.bias or 0) * factors.step**2
        return Trial(
            kernels[: 1 + bool(self.bias)], Cost(steps, 1), details=bias, pilot=100
        )

    def result(self, trial, *tallies):
        sines, bias = tallies[0][0], trial.details
        return Checked(sines.mean, sines.error(), bias, 0.01, bias, 0 * bias, sines.count)


def budget(paths=None, max_steps=1e9, max_bytes=1e9):
    return Budget.of("test", None, paths, max_steps, max_bytes, False, True)


@pytest.fixture(params=["eager", "jit"])
def run(request):
    def run(budget, needs=0.0, **options):
        wrap = eqx.filter_jit if request.param == "jit" else lambda f: f
        return wrap(estimate)(Toy(jnp.asarray(needs), **options), budget)

    run.is_traced = request.param == "jit"
    return run


def test_sampling_stops_at_the_tolerance(run):
    found = run(budget())
    assert found.status == js.Status.successful
    assert 5000 <= found.paths <= 5200
    assert found.steps == 10 * found.paths
    rows = np.sin(np.arange(found.paths))
    np.testing.assert_allclose(found.result.value, rows.mean(), atol=1e-6)
    np.testing.assert_allclose(
        found.result.noise, rows.std(ddof=1) / len(rows) ** 0.5, 1e-5
    )


@pytest.mark.parametrize("limit", [{"max_steps": 12_340}, {"max_bytes": 4 * 1234}])
def test_sampling_stops_at_either_limit(run, limit):
    found = run(budget(**limit))
    assert found.paths == found.tallies[0][0].count == 1234
    assert found.status == js.Status.short_of_rtol


def test_each_point_gets_as_many_rows():
    found = estimate(Toy(jnp.zeros(()), points=100), budget(max_steps=123_400, paths=12))
    assert found.tallies[0][0].count == 1200


def test_a_count_is_drawn_whatever_the_error(run):
    found = run(budget(paths=37))
    assert found.paths == found.tallies[0][0].count == 37
    assert found.status == js.Status.successful


def test_a_kernel_that_gives_nan_is_not_repeated(run):
    assert run(budget(), needs=np.nan).paths == 100


def test_a_full_table_is_enlarged_though_lanes_must_idle(run):
    grown, usual = run(budget(), needs=5.0 * POOLED_SLOTS), run(budget())
    assert 5 * POOLED_SLOTS <= grown.slots <= 8 * POOLED_SLOTS
    assert grown.status == js.Status.successful
    assert grown.paths == usual.paths
    assert grown.steps > usual.steps
    np.testing.assert_allclose(grown.result.value, usual.result.value, atol=1e-7)


def test_a_table_that_cannot_grow_is_reported(run):
    found = run(budget(max_steps=1e9 if run.is_traced else 3500), needs=1e9)
    assert (found.paths, found.status) == (100, js.Status.table_full)


def test_a_bias_beyond_its_share_shortens_the_step(run):
    found = run(budget(), bias=0.014)
    assert found.factors.step == pytest.approx(8**-0.5)
    assert found.result.error <= 0.01
    fine, coarse = (x[0].count for x in found.tallies)
    assert fine / 4 <= coarse < fine / 4 + 100
    abandoned = 100 * (10 + 2.5)
    assert found.steps == pytest.approx(abandoned + 8**0.5 * (10 * fine + 2.5 * coarse))


@pytest.mark.parametrize("max_steps", [1250, 2000, 5000, 6000, 31_000, 1e5])
def test_max_steps_counts_both_kernels_and_every_trial(run, max_steps):
    found = run(budget(max_steps=max_steps), bias=0.014)
    assert 0.9 * max_steps < found.steps <= max_steps
    assert found.status == js.Status.short_of_rtol


def test_a_run_that_cannot_begin_is_refused_or_ends_with_a_status(run):
    if run.is_traced:
        assert run(budget(max_steps=999)).status == js.Status.invalid_input
    else:
        with pytest.raises(ValueError, match=r"about 1e\+03 steps, beyond max_steps"):
            run(budget(max_steps=999))
