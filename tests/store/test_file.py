"""A store's file and its lock, whatever they hold."""

import errno
import threading

import pytest
import xarray
from filelock import FileLock

from jaxsausage._store import lock
from jaxsausage._store.file import load, save

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.filterwarnings("error")
DATA = xarray.Dataset({"x": 1.0}, attrs={"format": "jaxsausage test", "format_version": 1})


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, "no flock here")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_store_keeps_its_mode(tmp_path, mode):
    save(path := tmp_path / "a.nc", DATA)
    path.chmod(mode)
    save(path, DATA.assign(x=2.0))
    assert path.stat().st_mode & 0o777 == mode
    assert load(path, DATA.format, 1).x == 2


def test_the_cause_of_a_failed_read_is_named(tmp_path, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    assert load(tmp_path / "a.nc", DATA.format, 1) is None
    with pytest.raises(ValueError, match="Is a directory"):
        load(tmp_path, DATA.format, 1)
    monkeypatch.setattr("pathlib.Path.read_bytes", refuse)  # The superuser reads anything.
    with pytest.raises(ValueError, match="Permission denied"):
        load(tmp_path / "a.nc", DATA.format, 1)


def test_writers_take_turns_without_flock(tmp_path, no_flock):
    save(path := tmp_path / "a.nc", DATA)

    def add():
        for _ in range(3):
            with lock.locked(path):
                stored = load(path, DATA.format, 1)
                save(path, stored.assign(x=stored.x + 1))

    threads = [threading.Thread(target=add) for _ in range(3)]
    for act in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            act(thread)
    assert load(path, DATA.format, 1).x == 10


@pytest.mark.parametrize("holder", ["", "12345\nanother-host\n"])
def test_a_dead_soft_lock_is_broken(tmp_path, monkeypatch, no_flock, holder):
    monkeypatch.setattr(lock, "_LONGEST_WRITE", 0.05)
    (tmp_path / ".a.nc.lock").write_text(holder)
    with lock.locked(tmp_path / "a.nc"):
        save(tmp_path / "a.nc", DATA)
    assert [x.name for x in tmp_path.iterdir()] == ["a.nc"]


def test_a_live_lock_is_named_and_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_LONGEST_WRITE", 0.001)
    message = r"another process held .*\.a\.nc\.lock for"
    with FileLock(tmp_path / ".a.nc.lock"), pytest.raises(TimeoutError, match=message):
        lock.locked(tmp_path / "a.nc")
