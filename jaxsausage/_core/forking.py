"""Refusing to compute in a forked process, where JAX would wait for threads it has lost."""

import os

from jax.extend import backend

_was_used = _has_lost_threads = False


def refuse_if_forked() -> None:
    """Raise if this process was forked from one in which JAX had already started."""
    global _was_used
    _was_used = True
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start "
            'workers with spawn: multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _note_fork() -> None:
    global _has_lost_threads
    # Asking for a backend would start one, so this asks whether anything has asked before.
    # That alone is not enough, since `jax.clear_caches` erases the answer.
    was_asked = backend.get_backend.cache_info().currsize > 0  # pyright: ignore
    _has_lost_threads = _was_used or was_asked


if hasattr(os, "register_at_fork"):  # Windows cannot fork.
    os.register_at_fork(after_in_child=_note_fork)
