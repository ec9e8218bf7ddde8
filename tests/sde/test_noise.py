"""ε and κ convert into each other, and neither is ever taken for the other."""

import dataclasses
import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js

SAME = {"epsilon": 0.5, "kappa": 0.125, "covariance": 0.25 * np.eye(3)}
OTHER = {"epsilon": "kappa", "kappa": "epsilon"}


def process(name, factor=1):
    return js.Diffusion(js.TaylorGreen(), **{name: factor * SAME[name]})


def reloaded(saved, template):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, saved)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, template)


@pytest.mark.parametrize("name", OTHER)
def test_each_is_converted_from_the_other(name):
    given = process(name)
    stronger = eqx.tree_at(lambda p: p.flow.amplitude, given, jnp.array(2.0))
    assert (given.epsilon, given.kappa, stronger.epsilon, stronger.kappa) == (
        0.5,
        0.125,
    ) * 2
    assert f"{name}=" in repr(given)
    assert OTHER[name] not in repr(given)

    def other(value):
        return getattr(js.Diffusion(js.Still(), **{name: value}), OTHER[name])

    slope = {"epsilon": 0.5, "kappa": 2}[name]
    for fn in jax.value_and_grad(other), jax.jit(jax.value_and_grad(other)):
        assert fn(SAME[name]) == (SAME[OTHER[name]], slope)
    assert process("covariance").epsilon is process("covariance").kappa is None


def test_a_conversion_follows_its_leaf_or_is_absent():
    changed = eqx.tree_at(lambda p: p.kappa, process("kappa"), jnp.array(2.0))
    assert changed.epsilon == jax.jit(lambda p: p.epsilon)(changed) == 2
    stack = jax.tree.map(lambda *x: jnp.stack(x), process("kappa"), changed)
    assert stack.epsilon.tolist() == [0.5, 2]
    changed = eqx.tree_at(lambda p: p.epsilon, process("epsilon"), jnp.array(2.0))
    assert (changed.variance, changed.kappa) == (4, None)


@pytest.mark.parametrize("name", OTHER)
def test_the_converted_one_is_no_leaf(name):
    with pytest.raises(ValueError, match="where"):
        eqx.tree_at(lambda p: getattr(p, OTHER[name]), process(name), 1.0)


@pytest.mark.parametrize("name", OTHER)
def test_a_gradient_is_never_converted(name):
    gradient = jax.grad(lambda p: js.capacity(js.Ball(), process=p).value)
    slope = {"epsilon": 2 * np.pi, "kappa": 4 * np.pi}[name]
    for found in gradient(process(name)), jax.jit(gradient)(process(name)):
        assert getattr(found, name) == pytest.approx(slope)
        assert getattr(found, OTHER[name]) is None
    inside = jax.jit(lambda p: getattr(gradient(p), OTHER[name]))(process(name))
    assert inside is None or np.isnan(inside)


@pytest.mark.slow
def test_the_mark_of_a_kappa_has_no_derivative():
    """In still fluid, γ = 4πκr."""
    given = js.Diffusion(js.Still(), kappa=0.125)
    found = jax.grad(lambda p: js.growth_rate(p, js.Ball(), key=0).value)(given)
    assert found.kappa == pytest.approx(4 * np.pi, rel=3 * 0.07)
    assert found.epsilon is None
    assert eqx.apply_updates(given, found).epsilon ** 2 == pytest.approx(
        2 * (0.125 + float(found.kappa)), rel=1e-5
    )


@pytest.mark.parametrize("name", OTHER)
def test_a_process_can_be_copied_from_its_attributes(name):
    given = process(name)
    assert dataclasses.replace(given, flow=js.TaylorGreen()) == given
    assert dataclasses.replace(given, **{name: 4 * SAME[name]}) == process(name, 4)
    assert js.Diffusion(given.flow, given.epsilon, kappa=given.kappa) == given
    switched = js.Diffusion(given.flow, **{OTHER[name]: getattr(given, OTHER[name])})
    assert switched == process(OTHER[name])


@pytest.mark.parametrize("saved", SAME)
@pytest.mark.parametrize("template", SAME)
def test_leaves_load_only_as_the_quantity_that_they_were(saved, template):
    if saved == template:
        assert reloaded(process(saved), process(template, 3)) == process(saved)
    else:
        with pytest.raises(RuntimeError, match="leaf"):
            reloaded(process(saved), process(template))


def test_files_of_a_flow_and_a_bare_number_still_open():
    """Releases up to 0.2 wrote these leaves, both for an ε and for a κ."""
    leaves = js.TaylorGreen(), jnp.array(0.5, float)
    assert reloaded(leaves, process("epsilon", 3)) == process("epsilon")
    with pytest.raises(RuntimeError, match="leaf"):
        reloaded(leaves, process("kappa"))


def test_a_sampled_field_and_an_estimate_are_saved_as_leaves():
    field, template = (js.Obstacles(js.Ball(), 0.1 * key).sample(key) for key in (1, 2))
    centres = reloaded(field, template).centres(-4, 4)
    assert len(centres) > 20
    np.testing.assert_array_equal(centres, field.centres(-4, 4))
    first, second = (js.capacity(js.Box([1, 1, 1]), key, 0.05) for key in (1, 2))
    assert reloaded(first, second) == first
