import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._sausage.lattice import Lattice, SiteCount, lattice_for
from jaxsausage._sde.discretisation import Schedule, as_array
from jaxsausage._sde.integrate import Simulation
from jaxsausage._sde.stepper import Stepper


class Narrowed(Lattice):
    """A wide lattice, which ignores the steps that a smaller `tile` would give away."""

    tile: jax.Array

    def __init__(self, shape, spacing, tile):
        super().__init__(shape, spacing)
        self.tile = tile

    def view(self, start, block):
        hashes, x = super().view(start, block)
        gaps = jnp.stack([abs(c[0] + c[1]) / self.tile[i] for i, c in enumerate(x)])
        return hashes, tuple(jnp.where(gaps.max(0)[None] < 1, c, 1e3) for c in x)


def share_lost(process, shape, dt, depth, bias, margin=1.0, blocks=64):
    """The share of hits that the least tile loses, on the same paths as a wide one."""
    _, least = lattice_for(process, shape, dt, bias)
    widths = 2 * shape.half_widths()
    wide = widths + 1.7 * (least - widths)
    count = SiteCount(Narrowed(shape, wide, wide), slots=8192)
    schedule = Schedule.even(as_array(blocks), 1, as_array(dt), depth)
    whole = Simulation(count, Stepper.of(process, None, 0), schedule)
    tile = widths + margin * (least - widths)
    narrow = eqx.tree_at(lambda x: x.functional.lattice.tile, whole, tile)
    hits = [np.sum(x(np.arange(256, dtype=np.uint32)).values) for x in (whole, narrow)]
    return 1 - hits[1] / hits[0]


STILL, SWIFT = js.Diffusion(js.Still(), 1.0), js.Diffusion(js.ABC(), 0.3)


@pytest.mark.parametrize(
    ("process", "shape", "dt", "depth"),
    [
        (STILL, js.Ball(), 0.16, 0),
        (SWIFT, js.Ball(), 0.1, 0),
        pytest.param(STILL, js.Box([8, 8, 0.01]), 1.0, 8, marks=pytest.mark.slow),
        (STILL, js.Box([0.3, 0.3, 0.3]), 1.0, 12),
    ],
)
def test_the_least_tile_loses_a_fifth_of_the_allowed_bias_at_most(
    process, shape, dt, depth
):
    assert -1e-5 < share_lost(process, shape, dt, depth, 0.01) < 0.002
    assert share_lost(process, shape, dt, depth, 0.01, margin=0.1) > 0.002
