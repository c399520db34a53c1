"""SIGKILL at random moments, with other ranks after each. SFEM_KILLS says how often."""

import os
import pickle
import signal
import subprocess
import time
from contextlib import suppress

import numpy as np
import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.runtime.files.locks import FileLock
from sfem_fenicsx.storage import checkpoints

from support import SELF, WORLD, box, by_position, call_of, command, dg0, flow, soil_field

pytestmark = pytest.mark.long

KILLS = int(os.environ.get("SFEM_KILLS", 1))
LAYOUTS = [(None, False), (2, False), (None, False), (2, True), (3, False)]  # ranks, on one mesh


def study(kind, path, comm=SELF, pause=0.0, started=lambda: None):
    os.environ["PAUSE"] = str(pause)

    def problem(level):
        s = flow(k=soil_field(dg0(box((2 * 2**level, 2 * 2**level), comm=comm)), length=2.0))
        slow = sfem.Derived(lambda q: time.sleep(float(os.environ["PAUSE"])) or 2 * q, [s.rate])
        return s.problem, {"flow": s.rate, "slow": slow} | (
            {"head": s.h} if kind == "plain" else {}
        )

    if kind == "plain":
        definition = problem(1)
        started()
        found = sfem.monte_carlo(*definition, samples=1000, seed=1, checkpoint=path)
        return np.append(found["slow"].samples, by_position(found["head"].std))
    started()
    found = sfem.multilevel_monte_carlo(problem, tolerance={"flow": 0.02}, seed=1, checkpoint=path)
    return np.array([found["slow"].mean, found["slow"].std, *found["slow"].level_means])


def job(kind, folder, shared):
    """It stays alive until it is killed, so that its process id stays its own."""

    def started():
        if ids := WORLD.gather(os.getpid()):
            put("ids", ids)

    def put(name, value):
        (folder / "new").write_bytes(pickle.dumps(value))
        (folder / "new").rename(folder / name)

    def slow_fsync(descriptor, fsync=os.fsync):
        time.sleep(0.01)
        fsync(descriptor)

    # It saves after every round, and slowly, so that many kills fall inside a save.
    checkpoints._LEAST_INTERVAL, checkpoints._COST, os.fsync = 0.0, np.inf, slow_fsync
    found = study(kind, folder / "out" / "run.sfem", WORLD if shared else SELF, 0.006, started)
    if WORLD.rank == 0:
        put("result", found)
    time.sleep(60)


def kill_one_job(kind, folder, rng):
    ranks, shared = LAYOUTS[rng.integers(len(LAYOUTS))]
    (folder / "ids").unlink(missing_ok=True)
    process = subprocess.Popen(
        command(ranks, *call_of(job, folder, kind, folder, shared)),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        env=os.environ | {"MPIEXEC_TIMEOUT": "300"},
    )
    while process.poll() is None and not (folder / "ids").exists():
        time.sleep(0.01)
    # It falls anywhere in the start; or after some saves, which a slow machine reaches too.
    seen, saves = set((folder / "out").glob(".*.partial")), rng.integers(4)
    saves += len(seen)
    while len(seen) < saves and process.poll() is None and not (folder / "result").exists():
        seen |= set((folder / "out").glob(".*.partial"))
        time.sleep(0.002)
    time.sleep(rng.uniform(0.0, rng.choice([0.02, 0.5])))
    assert process.poll() is None, process.communicate()[0]
    ids = pickle.loads((folder / "ids").read_bytes())
    for victim in rng.permutation(ids)[: rng.choice([1, len(ids)])]:  # mpiexec ends the others.
        with suppress(ProcessLookupError):
            os.kill(victim, signal.SIGKILL)
    assert "Traceback" not in (output := process.communicate(timeout=120)[0]), output


def saved(path):
    """The samples in a file, by their array and their index."""
    if not path.exists():
        return {}
    with np.load(path) as file:
        arrays = {name: file[name] for name in file if name == "output0" or name[:5] == "level"}
    rows = ((name, k, row) for name, x in arrays.items() for k, row in enumerate(x))
    return {(name, k): row.tolist() for name, k, row in rows if np.isfinite(row).all()}


@pytest.mark.parametrize("kind", ["plain", "multilevel"])
def test_nothing_is_lost_and_no_lock_is_left(kind, tmp_path):
    rng, path = np.random.default_rng([KILLS, len(kind)]), tmp_path / "out" / "run.sfem"
    expected = pytest.approx(study(kind, None), rel=1e-9, abs=1e-12)
    before, kills, finished, advanced, in_saves = {}, 0, 0, 0, set()
    while kills < KILLS:
        kill_one_job(kind, tmp_path, rng)
        after = saved(path)
        assert before.items() <= after.items()
        if len(after) >= 256:
            assert sfem.load_result(path)
        if (result := tmp_path / "result").exists():  # The kill came too late, and does not count.
            assert pickle.loads(result.read_bytes()) == expected
            assert os.listdir(path.parent) == [path.name]
            result.unlink()
            path.unlink()
            before, finished = {}, finished + 1
            continue
        before, kills, advanced = after, kills + 1, advanced + (len(after) > len(before))
        in_saves |= set(path.parent.glob(".*.partial"))
        if kills % 2:  # Otherwise the next job finds the dead one's file.
            FileLock(path).release()
    assert study(kind, path) == expected
    assert before.items() <= saved(path).items() and os.listdir(path.parent) == [path.name]
    print(f"{kills} kills, {advanced} after gains, {len(in_saves)} in a save; {finished + 1} runs")
