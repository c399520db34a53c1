"""Ranks share out set-up with the same bits, whoever comes, fails or is killed."""

import hashlib
import os
import resource
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance.averages import CellAverages
from sfem_fenicsx.covariance.kernels import kernel_of
from sfem_fenicsx.runtime.parallel import sharing
from sfem_fenicsx.runtime.threads import one_thread

from support import SELF, WORLD, box, by_position, dg0, error_of, on_ranks, shaken

pytestmark = pytest.mark.long

TRUTH = np.arange(60.0).reshape(20, 3)


def rows_of(key, action=lambda rows: None, factor=1.0):
    """Whether the array is right, and how many of its ten tasks this rank did."""
    done = []

    def fill(rows):
        action(rows)
        done.append(rows)
        return factor * TRUTH[rows]

    found = sharing.shared_rows("rows", key, TRUTH.shape, 2, fill)
    right = np.array_equal(found, factor * TRUTH)
    found[:] = -1  # No other rank may see this.
    return right, len(done)


def be_killed_in_a_task(key):
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if not child:
        rows_of(key, lambda rows: rows.start == 6 and os.kill(os.getpid(), signal.SIGKILL))
        os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL


def meetings(folder):
    sharing.FOLDER, rank, found = Path(folder), WORLD.rank, {}

    def record(name, function):
        with sharing.kept():
            WORLD.barrier()
            found[name] = function()
            WORLD.barrier()
        WORLD.barrier()

    def meet_in_the_first_task(rows):  # It ends only if both ranks are at work at once.
        Path(folder, f"here{rank}").touch()
        while not Path(folder, f"here{1 - rank}").exists():
            time.sleep(0.01)

    def late():
        for turn in (0, 1):
            if turn == rank:
                result = rows_of(("late",))
            WORLD.barrier()
        return result

    def failing():
        first = error_of(rows_of, ("fails",), lambda rows: 1 / (rows.start - 4)) if rank else None
        WORLD.barrier()
        return first, None if rank else rows_of(("fails",))

    record("together", lambda: rows_of(("together",), meet_in_the_first_task))
    Path(folder, f"here{rank}").unlink()
    record("late", late)
    record("other inputs", lambda: rows_of((np.array([1.0, rank]),), factor=1.0 + rank))
    record("other shapes", lambda: rows_of((np.zeros((1 + rank, 2 - rank)),), factor=1.0 + rank))
    record("no key", lambda: rows_of(None, factor=1.0 + rank))
    record("failing", failing)
    if rank == 0:
        be_killed_in_a_task(("killed",))
        found["left by the kill"] = len(os.listdir(folder))
        found["after the kill"] = rows_of(("killed",))
    record("alone", lambda: rows_of(("alone",)) if rank else None)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    record("full", lambda: rows_of(("full",)))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    sharing.FOLDER = Path(folder, "missing")
    record("missing", lambda: rows_of(("missing",)))
    return found


def test_whoever_comes_gets_the_right_array_and_nothing_is_left(tmp_path):
    first, second = on_ranks(2, meetings, tmp_path)
    (right, own), (also, other) = first["together"], second["together"]
    assert right and also and own + other == 10 and own and other
    assert (first["late"], second["late"]) == ((True, 10), (True, 0))
    for name in ("other inputs", "other shapes", "no key", "full", "missing"):
        assert first[name] == second[name] == (True, 10), name
    assert second["failing"][0].startswith("ZeroDivisionError") and first["failing"][1][0]
    assert first["left by the kill"] == 1 and first["after the kill"][0]
    assert second["alone"] == (True, 10)
    assert not list(tmp_path.iterdir())


def fields(folder, whole):
    """The hashes of some fields' samples, the samples, and the pairs of cells integrated here."""
    sharing.FOLDER, pairs, climb = Path(folder), [], CellAverages._climb
    comm, rng = SELF if whole else WORLD, np.random.default_rng(0)
    readings = sfem.Measurements(rng.random((500, 2)), rng.normal(size=500), error=0.8)
    rho = sfem.Exponential(length=0.3)
    cases = [
        (24, rho, {"measurements": readings}),
        (33, rho, {"method": sfem.Vecchia(neighbours=20)}),
    ]
    cases += [(17, sfem.Matern(length=0.3, nu=1.5), {})]
    samples = []
    with pytest.MonkeyPatch.context() as patch, one_thread():
        patch.setattr(
            CellAverages, "_climb", lambda *a, **k: pairs.append(len(a[2])) or climb(*a, **k)
        )
        for cells, correlation, options in cases:
            V = dg0(shaken(box((cells, cells), shape="triangle", comm=comm)))
            with sharing.kept(), warnings.catch_warnings(action="ignore", category=UserWarning):
                field = sfem.RandomField(V, correlation, name="z", **options)
                WORLD.barrier()
            field.draw(1)
            samples.append(by_position(field))
    return [hashlib.sha256(x.tobytes()).hexdigest() for x in samples], samples, sum(pairs)


def both_ways(folder):
    return fields(folder, True), fields(folder, False)


def test_two_ranks_do_the_work_of_one_and_get_its_bits(tmp_path):
    (hashes, samples, pairs), *_ = on_ranks(1, fields, tmp_path, True)
    copies, parts = zip(*on_ranks(2, both_ways, tmp_path), strict=True)
    assert copies[0][0] == copies[1][0] == hashes
    for found, expected in zip(parts[0][1], samples, strict=True):
        assert found == pytest.approx(expected, abs=1e-9)
    for ranks in (copies, parts):
        assert sum(rank[2] for rank in ranks) < 1.05 * pairs
    assert not list(tmp_path.iterdir())


class Own(sfem.Exponential):
    def profile(self, r):
        return np.exp(-2 * r)


def test_each_model_has_its_own_key_and_a_users_code_has_none():
    x = np.random.default_rng(0).random((20, 2))
    models = [
        sfem.Exponential(length=1.0),
        sfem.Exponential(length=1.0 + 1e-15),
        sfem.Exponential(length=(1.0, 2.0)),
        sfem.Exponential(length=(1.0, 2.0), rotation=0.1),
        sfem.SeparableExponential(length=1.0),
        *(sfem.Matern(length=1.0, nu=nu) for nu in (0.5, 1.5)),
        *(sfem.TruncatedPower(length=1.0, power=power) for power in (3, 4)),
        *(w * sfem.Sinc(length=1.0) + (1 - w) * sfem.Spherical(length=1.0) for w in (0.25, 0.5)),
    ]
    paths = {sharing._path("", kernel_of(model, x).key, []) for model in models}
    assert len(paths) == len(models)
    own = Own(length=1.0)
    for correlation in (own, 0.5 * own + 0.5 * models[0], lambda a, b: own(a, b)):
        assert kernel_of(correlation, x).key is None
