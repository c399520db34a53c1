"""One job at a time on a checkpoint, and writes that outlast a power cut."""

import errno
import fcntl
import os
import stat
import time

import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.runtime.files.archives import replacing
from sfem_fenicsx.runtime.files.locks import FileLock

from support import WORLD, error_of, normal_study, on_ranks


def plain(path, samples=5):
    _, problem, outputs = normal_study()
    return sfem.monte_carlo(problem, outputs, samples=samples, seed=1, checkpoint=path)


def second_jobs(path):
    keywords = {"tolerance": {"x": 1.0}, "seed": 1, "checkpoint": path}
    return error_of(plain, path), error_of(sfem.multilevel_monte_carlo, print, **keywords)


def test_a_second_job_is_refused_on_every_rank_and_touches_nothing(tmp_path):
    plain(path := tmp_path / "run.sfem")
    (link := tmp_path / "link").symlink_to(path)
    first, before = FileLock(path), path.read_bytes()
    (partial := tmp_path / f".run.sfem.{'a' * 12}.partial").touch()
    for messages in on_ranks(2, second_jobs, link):
        assert all("in use by another run" in x for x in messages)
    assert partial.exists() and path.read_bytes() == before
    first.confirm()
    first.release()
    assert plain(link, 8).samples == 8 and link.is_symlink()
    assert sorted(os.listdir(tmp_path)) == ["link", "run.sfem"]


def test_a_run_holds_its_own_checkpoint_alone_and_lets_go_after_an_error(tmp_path):
    x, _, outputs = normal_study()

    def nested():
        found.extend(error_of(plain, tmp_path / name) for name in "ab")
        raise ArithmeticError

    found = []
    with pytest.raises(sfem.SampleError):
        sfem.monte_carlo(nested, outputs, samples=1, seed=1, checkpoint=tmp_path / "a", inputs=[x])
    assert "in use by another run" in found[0] and found[1] == "no error"
    with pytest.raises(ValueError, match="another study"):
        sfem.monte_carlo(print, outputs, samples=1, seed=2, checkpoint=tmp_path / "b", comm=WORLD)
    assert sorted(os.listdir(tmp_path)) == ["a", "b"]


def test_where_locks_are_local_to_a_node_the_second_writer_stops(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    first, second = FileLock(path := tmp_path / "a"), FileLock(path)
    path.touch()
    second.note_write()
    with pytest.raises(RuntimeError, match="in use by another run"):
        first.confirm()
    second.confirm()
    for lock in (first, second):
        lock.release()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_does_not_keep_a_killed_jobs_lock(tmp_path):
    reader, writer = os.pipe()
    if not (job := os.fork()):
        lock = FileLock(tmp_path / "a")
        if not os.fork():
            os.write(writer, b"forked")
            time.sleep(5)
        os._exit(lock is None)
    os.read(reader, 6)
    os.waitpid(job, 0)
    FileLock(tmp_path / "a").release()
    assert not os.listdir(tmp_path)


def test_an_atomic_write_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    def fsync(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino, path.exists()))
        if stat.S_ISDIR(status.st_mode):
            raise OSError(errno.EINVAL, "Some file systems cannot")

    synced, path = [], tmp_path / "new" / "file"
    monkeypatch.setattr(os, "fsync", fsync)
    with replacing(path) as temporary:
        temporary.write_text("whole")
    inodes = [part.stat().st_ino for part in (tmp_path, path, path.parent)]
    assert synced == list(zip(inodes, [False, False, True], strict=True))
