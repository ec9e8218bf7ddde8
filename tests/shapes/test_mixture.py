"""A mixture as a model: its kinds, its rotations, its checks, and who refuses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsausage as js
from jaxsausage._shapes.mixture import kinds, shares
from jaxsausage._shapes.orientation import random_turns

PLATE, COLUMN = js.HexPrism(1, 0.1), js.HexPrism(0.1, 2)


@pytest.mark.parametrize("dim", [2, 3, 4, 5])
def test_turns_are_uniform_rotations(dim):
    index = jnp.arange(20_000, dtype=jnp.uint32)
    turns = np.moveaxis(np.float64(random_turns(jax.random.key(0), index, dim)), -1, 0)
    assert abs(turns @ turns.swapaxes(1, 2) - np.eye(dim)).max() < 3e-6
    np.testing.assert_allclose(np.linalg.det(turns), 1, atol=1e-5)
    theirs = stats.special_ortho_group(dim, seed=0).rvs(20_000)
    for statistic in (
        lambda r: np.trace(r, 0, 1, 2),
        lambda r: r[:, 0, -1],
        lambda r: r[:, 0, 0] * r[:, 1, 0],
    ):
        assert stats.ks_2samp(statistic(turns), statistic(theirs)).pvalue > 1e-3


def test_a_mixture_of_mixtures_has_the_products_of_their_shares():
    columns = js.Mixture([COLUMN, js.Ball()], [1, 3], "random")
    mixture = js.Mixture([PLATE, columns], [6, 2])
    np.testing.assert_allclose(shares(mixture), [3 / 4, 1 / 16, 3 / 16])
    assert [x.turns_randomly for x in kinds(mixture)] == [False, True, False]
    each = np.array([[x.volume, x.area] for x in (PLATE, COLUMN, js.Ball())])
    found = mixture.scaled(2).reflected()
    np.testing.assert_allclose(
        [found.volume, found.area], np.dot(shares(mixture), each) * [8, 4], rtol=1e-6
    )


def test_it_prints_as_it_was_built():
    text = "Mixture(shapes=(Ball(radius=1.0, dim=3)), weights=[1.0], orientation='fixed')"
    assert repr(js.Mixture([js.Ball()])) == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "shapes is empty"),
        ((PLATE,), "shapes is a HexPrism. Pass a list"),
        (([PLATE, 3],), "a kind is a int"),
        (([PLATE, js.Ball(dim=4)],), r"dimensions \[3, 4\]"),
        (([PLATE, COLUMN], [1, -1]), "has a negative entry"),
        (([PLATE, COLUMN], [0, 0]), "is all zero"),
        (([PLATE, COLUMN], [1, np.nan]), "not finite"),
        (([PLATE, COLUMN], [1]), r"weights has shape \(1,\)"),
        (([PLATE], None, "tumbling"), "orientation = 'tumbling'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.Mixture(*arguments)


MIXTURE, CELLS = js.Mixture([PLATE, COLUMN]), js.Diffusion(js.TaylorGreen(), 0.25)


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.Union(MIXTURE, PLATE),
        lambda: js.Obstacles(MIXTURE, 0.1).sample(0),
        lambda: js.ObstacleField(MIXTURE, [[0, 0, 0]]),
        lambda: js.plot.shape(MIXTURE),
        lambda: js.plot.sausage(np.zeros((2, 3)), MIXTURE),
        lambda: js.growth_rate(CELLS, MIXTURE, key=0, plan=js.plan(CELLS, js.Ball())),
        lambda: js.response_surface(lambda at: (CELLS, MIXTURE), {"a": (1, 2)}, key=0),
    ],
)
def test_what_cannot_serve_it_names_it(call):
    with pytest.raises(TypeError, match="Mixture"):
        call()


def test_a_stack_of_mixtures_is_refused():
    stack = jax.tree.map(lambda x: jnp.stack([x] * 3), MIXTURE)
    with pytest.raises(ValueError, match="a stack of 3"):
        js.growth_rate(CELLS, stack, key=0)
