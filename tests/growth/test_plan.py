import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from experiments.validation import known

from ..support.assertions import assert_agrees, compilations
from ..support.growth import BALL, CELLS, RATE, RATE_ERROR, STILL, rate


@pytest.fixture(scope="module")
def plan():
    return js.plan(CELLS, BALL)


def test_every_choice_can_be_overridden():
    chosen = {"dt": 0.0625, "horizon": 800.0, "spacing": (3.0, 3.5, 2.75), "paths": 700}
    estimate = rate(1, 0.25, 1, solver=diffrax.Heun(), **chosen)
    assert {name: estimate.settings[name] for name in chosen} == chosen
    assert estimate.settings["plan"].solver == diffrax.Heun()
    assert_agrees(estimate, RATE, RATE_ERROR, rtol=0.01)


@pytest.mark.parametrize("override", [{"dt": 0.5}, {"horizon": 50}])
def test_an_override_that_biases_the_result_warns(override):
    with pytest.warns(RuntimeWarning, match="may bias the result"):
        rate(1, 0.25, 1, paths=512, **override)


def test_the_settings_repeat_a_run():
    first = rate(1, 0.25, 1, key=12, rtol=0.005)
    again = rate(1, 0.25, 1, key=12, plan=first.settings["plan"])
    assert again.value == pytest.approx(float(first), rel=1e-4)


def test_a_full_table_grows(plan, monkeypatch):
    small = rate(1, 0.25, 1, plan=dataclasses.replace(plan, slots=16))
    assert small.value == pytest.approx(float(rate(1, 0.25, 1, plan=plan)), rel=1e-6)
    roomy = rate(1, 0.25, 1)
    monkeypatch.setattr("jaxsausage._growth.problem.slots_for", lambda _: 16)
    grown = rate(1, 0.25, 1)
    assert grown.settings["plan"].slots > 16
    assert grown.value == pytest.approx(float(roomy), rel=1e-6)


def test_under_jit_and_vmap_each_row_is_right_or_loud(plan):
    def run(epsilon, radius):
        return rate(1.0, epsilon, radius, plan=plan, throw=False)

    epsilon, radius = jnp.array([[0.25, 0.25, 0.25, -1, 0.25], [1, 0.3, 10, 1, np.nan]])
    rows = jax.jit(jax.vmap(run))(epsilon.at[1].set(0.5), radius.at[1].set(1))
    assert_agrees(jax.tree.map(lambda x: x[0], rows), RATE, RATE_ERROR)
    eager = rate(1, 0.5, 1, rtol=0.004)
    assert_agrees(jax.tree.map(lambda x: x[1], rows), eager.value, eager.error)
    assert_agrees(rows[2], *(10 * np.array(known.TAYLOR_GREEN[10])), bias=known.BIAS)
    assert np.isnan(rows.value[3:]).all()
    assert (rows.status == js.Status.successful).tolist() == [1, 1, 1, 0, 0]
    assert (rows.status == js.Status.invalid_input).tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize(
    ("amplitude", "radius"), [(0.1, 0.05), (4, 0.05), (0.1, 10), (4, 3)]
)
def test_a_plan_serves_values_far_from_its_own(plan, amplitude, radius):
    planned, free = (
        rate(amplitude, 0.25, radius, plan=plan),
        rate(amplitude, 0.25, radius, key=1),
    )
    assert planned.status == js.Status.successful
    assert_agrees(planned, free.value, free.error, rtol=0.01)


def stacked(*models):
    return jax.tree.map(lambda *x: jnp.stack(x), *models)


def test_one_plan_covers_stacked_models():
    processes = [js.Diffusion(js.TaylorGreen(a), 0.25) for a in (0.3, 2)]
    shapes = js.Ball(0.3), js.Ball(2)
    each = [js.plan(*x, dt=0.02, rtol=0.02) for x in zip(processes, shapes, strict=True)]
    both = js.plan(stacked(*processes), stacked(*shapes), dt=0.02, rtol=0.02)
    assert both.resolution == each[1].resolution > each[0].resolution
    assert both.most_dt == max(x.most_dt for x in each)
    between = rate(1, 0.25, 1, plan=both)
    assert_agrees(between, RATE, RATE_ERROR, rtol=0.02)
    assert js.plan(CELLS, stacked(*shapes)).steps == min(
        js.plan(CELLS, x).steps for x in shapes
    )
    with pytest.raises(ValueError, match="2 processes and 3 shapes"):
        js.plan(stacked(*processes), stacked(*shapes, BALL))


@pytest.mark.parametrize(
    "make",
    [
        js.Ball,
        lambda: js.Box([1, 2, 3]),
        lambda: js.Ellipsoid([1, 2, 3]),
        lambda: js.Balls(np.eye(3), [1, 1, 1]),
        lambda: js.Cylinder(1, 2).translated([1, 0, 0]),
    ],
    ids=["ball", "box", "ellipsoid", "balls", "moved"],
)
@pytest.mark.parametrize("promotion", ["raise", "allow"])
def test_other_functions_say_to_map_over_a_stack(make, promotion):
    with jax.numpy_rank_promotion(promotion):
        for count in (1, 2, 3):
            with pytest.raises(ValueError, match=f"shape is a stack of {count} .*jax.vmap"):
                js.growth_rate(CELLS, stacked(*[make()] * count), key=0)
        with pytest.raises(ValueError, match="process is a stack of 2 .*jax.vmap"):
            js.growth_rate(stacked(CELLS, CELLS), make(), key=0)


def test_values_that_an_override_does_not_suit_raise():
    pinned = js.plan(CELLS, BALL, spacing=3.4)
    with pytest.raises(RuntimeError, match="outside the range"):
        rate(1, 0.25, 1.5, plan=pinned)
    with pytest.raises(RuntimeError, match="dt is too long"):
        rate(1, 0.25, 0.3, plan=js.plan(CELLS, BALL, dt=0.125))
    with pytest.raises(RuntimeError, match="outside the range"):
        rate(1, 0.25, 5, plan=js.plan(CELLS, BALL, horizon=400))
    still_plan = js.plan(STILL, BALL, paths=256)
    jitted = eqx.filter_jit(
        lambda r: js.growth_rate(STILL, js.Ball(r), key=0, plan=still_plan)
    )
    with pytest.raises(eqx.EquinoxRuntimeError, match="must be positive"):
        jitted(jnp.asarray(-1.0))
    with pytest.raises(ValueError, match="another kind of flow"):
        rate(1, 0.25, 1, plan=still_plan)


@pytest.mark.parametrize(
    "make", [js.Shear, js.ABC, lambda: js.TaylorGreen(dim=4)], ids=["shear", "abc", "4-d"]
)
def test_a_plan_for_another_kind_of_flow_is_refused(plan, make):
    process = js.Diffusion(make(), 0.25)
    ball = js.Ball(dim=process.dim)
    for call in (
        lambda: js.growth_rate(process, ball, key=0, plan=plan),
        lambda: jax.grad(lambda p: js.growth_rate(p, ball, key=0, plan=plan).value)(
            process
        ),
        lambda: js.homogenize(process, js.Obstacles(ball, 1e-4), key=0, plan=plan),
    ):
        with pytest.raises(ValueError, match="another kind of flow.*Make a new plan"):
            call()


def test_new_values_compile_nothing(plan):
    rate(1, 0.25, 1, plan=plan), rate(1, 0.25, 1)
    with compilations() as compiled:
        rate(1.2, 0.3, 0.9, key=1, plan=plan)
        for r in (0.2, 0.5, 2, 5):  # Automatic plans, each with other counts.
            rate(0.9, 0.27, r, key=2)
    assert compiled == []
    with compilations() as compiled:
        rate(1, 0.25, 1, plan=dataclasses.replace(plan, slots=2048))
    assert compiled
