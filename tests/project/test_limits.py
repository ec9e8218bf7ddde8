"""Sizes that no machine could serve are refused before any memory is taken."""

import tracemalloc

import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._sde import sample

from ..support.growth import BALL, CELLS
from ..support.shapes import assert_is_distance


def huge(*shape, value=1.0):
    return np.broadcast_to(value, shape)


LAW, THOUSAND = js.Obstacles(BALL, 0.01), np.arange(1.0, 1001)
REQUESTS = {
    "balls": lambda: js.Balls(huge(10**8, 3), 1),
    "mesh": lambda: js.Mesh(np.eye(3), huge(10**8, 3, value=1)),
    "voxels": lambda: js.Voxels(huge(4096, 4096, 4096, value=True)),
    "samples": lambda: js.GridFlow(huge(2048, 2048, 2048, 3)),
    "components": lambda: js.GridFlow.from_components(*huge(3, 2048, 2048, 2048)),
    "grid": lambda: js.Homogenized(np.eye(3), 1).grid(low=0, high=1, resolution=2048),
    "sweep": lambda: js.sweep(
        CELLS, BALL, key=0, amplitude=THOUSAND, radius=THOUSAND, epsilon=THOUSAND
    ),
    "range": lambda: js.sweep(CELLS, BALL, key=0, radius=range(1, 10**9)),
    "shells": lambda: js.FourierFlow.random(0, lambda k: 1, shells=1e9),
    "modes": lambda: js.FourierFlow.random(0, lambda k: 1, dim=18),
    "dim": lambda: js.Still(dim=1e9),
    "ball's dim": lambda: js.Ball(dim=1e9),
    "times": lambda: js.mean_volume(CELLS, BALL, huge(10**9), key=0),
    "volumes": lambda: js.mean_volume(CELLS, BALL, THOUSAND, key=0, paths=3e6),
    "survivals": lambda: js.survival(CELLS, LAW, THOUSAND, key=0, paths=3e6),
    "hits": lambda: js.hitting_times(CELLS, LAW, key=0, horizon=1, paths=1e9),
    "paths": lambda: js.sample_paths(CELLS, key=0, horizon=1, dt=1, paths=1e9),
    "walks": lambda: js.capacity(js.Box([1, 1, 1]), 0, walks=1e12),
    "resolution": lambda: js.effective_diffusivity(CELLS, resolution=10**6),
    "levels": lambda: js.sausage_mask([[0, 0, 0]], BALL, 40),
    "centres": lambda: LAW.sample(0).centres(0, 1e6),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_huge_request_names_its_limit(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"beyond (max_\w+ =|the limit of) \d"):
            REQUESTS[name]()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_a_random_flow_in_many_dimensions_has_all_its_modes():
    flow = js.FourierFlow.random(0, [1.0], dim=18)
    assert len(flow.wavevectors) == 18 + 18 * 17  # Those with |k|² of 1 and of 2.


def test_a_tree_that_outgrows_its_memory_is_slow_but_right():
    centres, points = np.random.default_rng(0).uniform(0, 20, (2, 1000, 3))
    with pytest.warns(RuntimeWarning, match="stops short of a full tree"):
        balls = js.Balls(centres, 1.0, max_bytes=4e6)
    truth = np.linalg.norm(points[:, None] - centres, axis=2).min(1) - 1
    assert_is_distance(balls, points, np.maximum(truth, 0))


def test_building_shows_progress(capsys):
    js.Voxels(np.ones((3, 3, 3)), progress=True)
    js.Balls(np.random.default_rng(0).normal(size=(100, 3)), 0.1, progress=True)
    assert {"Voxels: 100%", "Balls: 100%"} <= {
        x[: x.find("%") + 1] for x in capsys.readouterr().err.split("\r")
    }


@pytest.mark.parametrize("start", [None, np.arange(15.0).reshape(5, 3)])
def test_paths_are_the_same_when_drawn_in_pieces(monkeypatch, start):
    def draw():
        return js.sample_paths(CELLS, key=0, horizon=3, dt=0.01, paths=5, start=start).xs

    whole = draw()
    monkeypatch.setattr(sample, "_PIECE", 700)
    monkeypatch.setattr(sample, "_LEAST_GROUP", 2)
    np.testing.assert_allclose(draw(), whole, atol=1e-5)
