"""The lock that writers of one file take, on a file system with or without `flock`."""

import sys
import tempfile
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

_LONGEST_WRITE = 10  # A lock is held only to write, which takes fewer seconds than this.
_ATTEMPTS = 60


def locked(path: Path) -> AbstractContextManager:
    """Return a context that holds the lock of `path`, once other writers are done."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file, has_flock = path.with_name(f".{path.name}.lock"), _has_flock(path.parent)
    lock = FileLock(file) if has_flock else SoftFileLock(file)
    for _ in range(_ATTEMPTS):
        taken = _modified(file)
        with suppress(Timeout):
            return lock.acquire(_LONGEST_WRITE)
        # The system frees a dead process's flock, but a soft lock outlives its holder.
        if not has_flock and _modified(file) == taken:
            file.unlink(missing_ok=True)
    raise TimeoutError(f"another process held {file} for {_ATTEMPTS * _LONGEST_WRITE} s")


def _modified(file: Path) -> int | None:
    with suppress(FileNotFoundError):
        return file.stat().st_mtime_ns


def _has_flock(folder: Path) -> bool:
    """Return whether the system can lock files in this folder."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe, suppress(OSError):
        fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False
