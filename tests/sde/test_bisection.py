import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfc

import jaxsausage as js
from jaxsausage._sde import hits
from jaxsausage._sde.hits import bisect, near_steps
from jaxsausage._sde.integrate import Block
from jaxsausage._sde.stepper import Stepper

from ..support.assertions import assert_agrees, mean_of

STILL = js.Diffusion(js.Still(), 1.0)


def block_of(process, start, steps, paths, depth, seed=0):
    """Steps of unit length from one point."""
    root = np.linalg.cholesky(process.noise_covariance)
    moves = np.random.default_rng(seed).normal(size=(steps, paths, 3)) @ root.T
    x = np.pad(moves.cumsum(0), ((1, 0), (0, 0), (0, 0))) + start
    stepper, index = Stepper.of(process, None, seed), jnp.arange(paths, dtype=jnp.uint32)
    path, clock = tuple(jnp.asarray(x, float).transpose(2, 0, 1)), (0, 0, 0, jnp.ones(()))
    return Block(
        stepper, index, *clock, steps, None, path, (), jnp.uint32(0), np.int32(depth)
    )


def misses(block, shape, groups=0, **options):
    @eqx.filter_jit
    def run(fields, shape):
        block = Block(**fields)
        near = near_steps(block, block.path, shape.bounds())
        return bisect(block, shape, block.path, near, groups, **options)[0]

    return np.asarray(run(vars(block), shape))


@pytest.mark.parametrize("stretch", [None, [3, 1, 0.2]])
def test_a_speck_is_hit_as_often_as_the_exact_law_says(stretch):
    radius, start, shape, process = 0.002, 0.02, js.Ball(0.002), STILL
    if stretch:
        process = js.Diffusion(js.Still(), covariance=np.diag(np.square(stretch)))
        shape = js.Ellipsoid(radius * np.array(stretch))
    block = block_of(process, [0, start, 0], 2, 2**16, depth=22)
    exact = radius / start * erfc((start - radius) / np.sqrt(2 * 2))
    assert_agrees(mean_of(1 - misses(block, shape).prod(0)), exact, rtol=0.012)


def test_a_disc_is_hit_as_its_potential_says():
    # From the axis at height z it is ever hit with chance (2/π) arctan(1/z). After a time t
    # the share cap / √(π t / 2) of that is still to come, for cap = 2/π, if it is unhit.
    radius, steps = 0.1, 8
    block = block_of(STILL, [0, 0, radius], steps, 2**14, depth=20)
    late = (1 - 0.5) * radius * (2 / np.pi) / np.sqrt(np.pi * steps / 2)
    hits = 1 - misses(block, js.Ellipsoid([radius, radius, 0])).prod(0)
    assert_agrees(mean_of(hits), 0.5 - late, bias=0.002)


@pytest.mark.parametrize(
    "shape", [js.Box([9, 7, 1]), js.Cylinder(4, 1e-6), js.HexPrism(5, 3)], ids=type
)
def test_ending_early_over_flat_faces_changes_no_mean(shape):
    block = block_of(STILL, [1.5, 2, 2.5], 4, 2**13, depth=8)
    early, late = (misses(block, shape, alone=x).prod(0) for x in (True, False))
    assert np.abs(early - late).max() > 0.3
    assert_agrees(mean_of(early - late), 0, atol=0.003)


class Haze(js.Ball):
    """Equally near to every point, so that no piece is ever dropped."""

    def distance(self, x):
        return self.radius + 0 * x[0]

    def bounds(self):
        return jnp.full(3, -1e3), jnp.full(3, 1e3)


def test_the_stack_holds_every_piece_in_the_worst_case(monkeypatch):
    depth = 6
    monkeypatch.setattr(hits, "MAX_DEPTH", depth)
    monkeypatch.setattr(js.AbstractShape, "__check_init__", lambda self: None)
    block, each = block_of(STILL, 0, 16, 48, depth), np.arange(16, dtype=np.int32)[:, None]
    found = misses(block, Haze(np.sqrt(3 / 2**depth)), each)
    assert_allclose(found, (1 - np.exp(-6)) ** 2**depth, rtol=1e-4)


def test_a_path_does_not_depend_on_its_batch_or_its_groups():
    shape, block = js.Cylinder(0.05, 3), block_of(STILL, [0.3, 0, 0], 8, 256, depth=10)
    whole = misses(block, shape)[0]
    assert 0.1 < whole.mean() < 0.9
    each = np.arange(8, dtype=np.int32)[:, None]
    assert_allclose(misses(block, shape, each).prod(0), whole, atol=2e-5)
    index, path = jax.tree.map(lambda x: x[..., :200:-1], (block.index, block.path))
    few = dataclasses.replace(block, index=index, path=path)
    assert_allclose(misses(few, shape)[0], whole[:200:-1], atol=2e-5)


def test_nan_is_not_dropped():
    block = block_of(STILL, [30, 0, 0], 4, 3, depth=5)
    lost = tuple(c.at[2:, 1].set(jnp.nan) for c in block.path)
    found = misses(dataclasses.replace(block, path=lost), js.Box([1, 1, 1])).prod(0)
    assert_allclose(found, [1, np.nan, 1])
