"""An accelerator's loops, run on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsausage._core import lockstep
from jaxsausage._core.compiling import stored
from jaxsausage._core.control import in_turn, switch, when, while_loop
from jaxsausage._core.scanning import scan


@pytest.mark.parametrize("counts", [False, True])
def test_an_unrolled_scan_is_a_scan(as_accelerator, counts):
    def run(scan, scale):
        def step(carry, x):
            a, b, n = carry
            return (b, jnp.sin(a) * jnp.sqrt(scale) + x, n if n is None else n + 1), a * x

        first = jnp.ones(3), jnp.arange(3.0), jnp.int32(0) if counts else None
        return scan(step, first, jnp.linspace(0, 1, 21).reshape(7, 3))

    for transform in (lambda f: f, lambda f: jax.grad(lambda s: f(s)[1].sum())):
        ours, theirs = (
            transform(lambda s, x=x: run(x, s))(0.7) for x in (scan, jax.lax.scan)
        )
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-5), ours, theirs)


def test_the_variant_is_that_of_the_platform_compiled_for():
    doubled = jax.jit(lambda x: stored(lambda: 2 * x))
    for platform, is_cpu in (("cpu", True), ("cuda", False), ("tpu", False)):
        text = jax.export.export(doubled, platforms=[platform])(1.0).mlir_module()
        assert ("inlineable" in text) == is_cpu
        assert "optimization_barrier" in text


def halvings(n):
    """Returns how often n can be halved. For zero it would never end."""
    return jax.lax.while_loop(
        lambda x: x[0] % 2 == 0, lambda x: (x[0] // 2, x[1] + 1), (n, 0)
    )[1]


@in_turn
def guarded(n, kind):
    """Each loop and branch would hang if a problem that it is not for took it."""
    once = when(n > 0, lambda: halvings(n))
    _, total = while_loop(
        lambda x: x[0] > 0, lambda x: (x[0] - 1, x[1] + halvings(x[0])), (n, once)
    )
    branches = [lambda: halvings(8 * (1 - kind)), lambda: -halvings(4 * kind)]
    return total, switch(kind, branches), jnp.int32(lockstep.problems_in_step())


def test_problems_in_step_take_only_their_own_turns(as_accelerator, monkeypatch):
    monkeypatch.setattr(lockstep, "_MOST_PROBLEMS", 4)
    n, kind = np.int32([0, 8, 3, 0, 6]), np.int32([0, 1])
    totals = np.array([0, 3 + 7, 1, 0, 1 + 4])
    total, branch, size = jax.vmap(guarded, (0, None))(n, kind[0])
    assert (total.tolist(), branch.tolist(), size.tolist()) == ([*totals], [3] * 5, [3] * 5)
    total, branch, size = jax.vmap(jax.vmap(guarded, (0, None)), (None, 0))(n, kind)
    np.testing.assert_array_equal(total, [totals] * 2)
    np.testing.assert_array_equal(branch, [[3] * 5, [-2] * 5])
    assert np.all(size == 4)  # Ten problems make three groups.
    assert jax.vmap(guarded)(n[:0], kind[:0])[0].shape == (0,)


def test_a_branch_in_step_has_its_derivative(as_accelerator):
    @in_turn
    def slope(x):
        return jax.grad(lambda x: when(x > 0, lambda: jnp.sqrt(x), -x))(x)

    np.testing.assert_allclose(jax.vmap(slope)(jnp.array([4.0, -1, 1])), [0.25, -1, 0.5])
