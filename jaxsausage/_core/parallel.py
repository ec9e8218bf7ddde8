"""Running a Monte Carlo kernel on every core, device and process.

A kernel is a pytree that maps an array `index` to arrays with one row for each entry. Row
`i` must depend on `index[i]` alone, so that no result depends on how work was shared out.
"""

import contextlib
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, PyTree, UInt32

from .lockstep import problems_in_step
from .platforms import devices, on_accelerator, platform, target
from .statistics import Total
from .transforms import under_jit_or_vmap

Kernel: TypeAlias = Callable[[UInt32[Array, " width"]], PyTree]
_Report: TypeAlias = Callable[[float], None] | None

PADDING = np.uint32(2**32 - 1)  # The index of the lanes that only fill the last batch.
# A GPU gains nothing from fewer lanes than the first, and is kept busy by the second.
_FREE_LANES, _BUSY_LANES, _MOST_LANES = 2**12, 2**16, 2**18
# JAX's context managers are local to a thread, so each worker must enter them again.
_CONTEXTS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
    jax.log_compiles,
)
_worker = threading.local()


def batch_width(cpu_width: int, row_bytes: float, rows: float) -> int:
    """Return how many of about `rows` rows to compute at once.

    A CPU wants a batch that stays in its cache. An accelerator wants as many rows as fit in
    a quarter of its memory, which the problems that run in step share.
    """
    if not on_accelerator():
        return min(cpu_width, 2 ** int(np.log2(max(2**28 / row_bytes, 1))))
    problems, own = problems_in_step(), rows / len(devices()) / jax.process_count()
    # Each width compiles anew, so there are few. Below the first, lanes cost no time.
    rungs = np.ceil(np.log2(max(own / _FREE_LANES, 1)) / 2)
    most = max(_BUSY_LANES / problems, cpu_width) if problems else _MOST_LANES
    lanes = min(_FREE_LANES * 4**rungs, most)
    memory = (devices()[0].memory_stats() or {}).get("bytes_limit", 2**35)
    # The cap lets 32 bits index any table of a batch.
    budget = min(memory / 4 / max(problems, 1), 2**33)
    return 2 ** int(np.log2(max(min(lanes, budget / row_bytes), 1)))


def stop_if_interrupted(pending: PyTree, done: float = 0) -> None:
    """Let Ctrl-C through between compiled pieces, and report the share that is `done`."""
    interrupted = getattr(_worker, "interrupted", None)
    if interrupted is not None:
        jax.block_until_ready(pending)
        if any(x.is_set() for x in interrupted):
            raise CancelledError
        _worker.report(done)


def worker_devices() -> list[Any]:
    """Return a device for each worker thread. `None` is the default device."""
    if len(devices()) > 1:
        return devices()
    if on_accelerator():
        return [None, None]  # One dispatches while the other's batch runs.
    # XLA runs a sequential loop on one core, but runs calls from several threads at once.
    affinity = getattr(os, "sched_getaffinity", None)
    return [None] * (len(affinity(0)) if affinity else os.cpu_count() or 1)


def require_agreement(numbers: Any, message: str) -> None:
    """Wait for every process, and raise unless all have the same `numbers`."""
    if jax.process_count() > 1:
        multihost_utils.assert_equal(np.asarray(numbers, np.float32), message)


def map_rows(
    kernel: Kernel,
    count: int,
    *,
    width: int,
    first: int = 0,
    report: _Report = None,
) -> PyTree:
    """Return rows `first` to `first + count` of a kernel, computed `width` at a time.

    They come as NumPy arrays, and are reported as they advance. Under `jit` or `vmap` they
    are traced, and run where the caller's transformation says. They have no derivative.
    """
    end, processes = first + count, jax.process_count()
    if end + width > PADDING:
        raise ValueError(f"{end:.2g} samples are more than one key can give, 2³².")

    def index_from(start: Any) -> Any:
        index = start + np.arange(width, dtype=np.uint32)
        return index.__array_namespace__().where(index < np.uint32(end), index, PADDING)

    starts = np.arange(first, end, width, dtype=np.uint32)
    if under_jit_or_vmap(kernel):
        return _joined(jax.lax.map(lambda x: kernel(index_from(x)), starts), count)
    # The gather needs equal shares, so the surplus repeats the last batch.
    padded = np.pad(starts, (0, -len(starts) % processes), "edge")
    rows = count * processes / len(padded)
    with workers(kernel, report and (lambda share: report(share * rows))) as on_each:
        batches = list(on_each(map(index_from, padded[jax.process_index() :: processes])))
    stacked = jax.tree.map(lambda *xs: np.stack(xs), *batches)
    if processes > 1:
        gathered = multihost_utils.process_allgather(stacked)
        mixed = jax.tree.map(lambda x: np.concatenate(x.swapaxes(0, 1)), gathered)
        stacked = jax.tree.map(lambda x: x[: len(starts)], mixed)
    return _joined(stacked, count)


@contextlib.contextmanager
def workers(kernel: Callable, report: _Report = None) -> Iterator[Callable]:
    """Yield a map of the kernel, on every core or device. It reports shares of a call."""
    arrays, static = eqx.partition(kernel, eqx.is_array)
    idle, interrupted = queue.SimpleQueue(), threading.Event()
    events = (
        *getattr(_worker, "interrupted", ()),
        interrupted,
    )  # A worker may have workers.
    for device in worker_devices():
        placed = arrays if device is None else jax.device_put(arrays, device)
        idle.put(eqx.combine(placed, static))
    contexts = [(target, platform()), *((context, context.value) for context in _CONTEXTS)]

    def run(index: Any) -> PyTree:
        def advance(done: float) -> None:
            if report and done > _worker.done:
                report(done - _worker.done)
                _worker.done = done

        _worker.interrupted, _worker.report, _worker.done = events, advance, 0
        stop_if_interrupted(None)
        placed = idle.get()
        with contextlib.ExitStack() as stack:
            stack.callback(idle.put, placed)
            for context, value in contexts:
                stack.enter_context(context(value))
            rows = jax.device_get(placed(index))
        advance(1)
        return rows

    pool = ThreadPoolExecutor(idle.qsize())
    try:
        yield functools.partial(pool.map, run)
    finally:
        interrupted.set()
        pool.shutdown(wait=False, cancel_futures=True)


def map_tasks(task: Callable[[int], PyTree], count: int) -> list[PyTree]:
    """Return `task(i)` for each i. They run side by side, as one may not fill the cores."""
    if count == 1 or jax.process_count() > 1:  # All hosts must gather in the same order.
        return list(map(task, range(count)))
    with workers(task) as on_each:
        return list(on_each(range(count)))


def _joined(batches: PyTree, count: int) -> PyTree:
    def join(x: Any) -> Any:
        if isinstance(x, Total):
            return jax.tree.map(lambda y: y.sum(0), x)
        return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:count]

    return jax.tree.map(join, batches, is_leaf=lambda x: isinstance(x, Total))
