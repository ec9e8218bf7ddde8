"""What a call compiles, and how its work is shared among cores."""

import os
import threading

import jax
import numpy as np
import pytest

import jaxsausage as js
from jaxsausage._subcubes import sausage

from ..support.assertions import compilations
from ..support.sub_cubes import PlainBall, subdivide
from .test_volume import assert_same_count, draw_offsets, draw_points, volume

CORES = 3
OFFSETS = draw_offsets(np.random.default_rng(0))


def measure(points, radius=0.3):
    return volume(points, js.Ball(radius), offsets=OFFSETS, throw=False)


def draw_batch(count):
    rng = np.random.default_rng(count)
    return np.stack([draw_points(rng) for _ in range(count)])


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(CORES), raising=False)


def meet_in_search(monkeypatch):
    """Holds each worker thread's first search until there is one for each core."""
    search, barrier, workers = sausage._search, threading.Barrier(CORES), set()

    def spy(*arguments):
        thread = threading.current_thread()
        if thread is not threading.main_thread() and thread not in workers:
            workers.add(thread)
            barrier.wait(timeout=120)
        return search(*arguments)

    monkeypatch.setattr(sausage, "_search", spy)
    return workers


def test_the_mask_and_the_count_share_one_program():
    points, rng = draw_batch(1)[0], np.random.default_rng(0)
    measure(points)
    with compilations() as compiled:
        js.sausage_volume(points, js.Ball(0.3), levels=2, offsets=draw_offsets(rng, 3, 77))
    assert sum("_search" in event["fun_name"] for event in compiled) == 1


def test_a_path_of_another_length_compiles_nothing():
    rng = np.random.default_rng(0)
    measure(draw_points(rng))
    for count in (499, 513, 4097):
        points = draw_points(rng, count=count)
        with compilations() as compiled:
            estimate = measure(points)
        assert compiled == []
        assert_same_count(estimate, subdivide(points, PlainBall(0.3), 3, OFFSETS), 3)


def test_a_batch_runs_on_every_core_at_once(cores, monkeypatch):
    points, radii = draw_batch(5), np.linspace(0.2, 0.6, 5, dtype=np.float32)
    points[3, 7, 1] = np.nan
    singles = [np.nan if i == 3 else measure(points[i], radii[i]).value for i in range(5)]
    workers = meet_in_search(monkeypatch)
    batch = jax.vmap(measure)(points, radii)
    assert len(workers) == CORES
    np.testing.assert_array_equal(batch.value, singles)
    assert list(batch.status == js.Status.invalid_input) == [i == 3 for i in range(5)]


def test_one_path_runs_on_every_core_at_once(cores, monkeypatch):
    points = draw_batch(1)[0]
    alone = measure(points)
    monkeypatch.setattr(sausage, "_WORTH_A_CORE", 1)
    workers = meet_in_search(monkeypatch)
    shared = measure(points)
    assert len(workers) == CORES
    assert (shared.value, shared.error) == (alone.value, alone.error)


def test_a_batch_of_batches(cores):
    points, radii = draw_batch(2), np.array([0.2, 0.4, 0.6], np.float32)
    table = jax.vmap(lambda x: jax.vmap(lambda r: measure(x, r).value)(radii))(points)
    np.testing.assert_array_equal(
        table, [[measure(x, r).value for r in radii] for x in points]
    )


def test_an_empty_batch():
    assert jax.vmap(measure)(draw_batch(1)[:0]).value.shape == (0,)
