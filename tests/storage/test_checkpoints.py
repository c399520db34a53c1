import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    call_of,
    command,
    dg0,
    flow,
    normal_study,
    on_ranks,
    soil_field,
)

SAMPLES = 1500


def slow_study(folder, shared=False, pause=0.004):
    s = flow(box((6, 5), comm=WORLD if shared else SELF))

    def wait():
        if not waited:
            Path(folder, f"pid{WORLD.rank}").write_text(str(os.getpid()))
        time.sleep(float(os.environ["PAUSE"]))
        waited.append(1)
        return 0.0

    waited, os.environ["PAUSE"] = [], str(pause)
    result = sfem.monte_carlo(
        s.problem,
        s.outputs | {"wait": wait},
        samples=SAMPLES,
        seed=1,
        checkpoint=Path(folder, "run.sfem"),
    )
    return result["flow"].samples, by_position(result["head"].std), len(waited)


def start(ranks, folder, shared=False):
    """A run, once its ranks are at work, and their process ids."""
    for stale in folder.glob("pid*"):
        stale.unlink()
    arguments = command(ranks, *call_of(slow_study, folder, folder, shared))
    process = subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    while process.poll() is None and sum(bool(p.read_text()) for p in folder.glob("pid*")) < (
        ranks or 1
    ):
        time.sleep(0.02)
    return process, [int(path.read_text()) for path in folder.glob("pid*")]


def saved(folder):
    return int(np.load(folder / "run.sfem")["done"].sum())


def assert_unbroken(found):
    s = flow()
    expected = sfem.monte_carlo(s.problem, s.outputs, samples=SAMPLES, seed=1)
    assert found[0] == pytest.approx(expected["flow"].samples, rel=1e-10)
    assert found[1] == pytest.approx(by_position(expected["head"].std), abs=1e-12)


@pytest.mark.long
def test_kills_with_other_ranks_after_each(tmp_path):
    for ranks, shared, share in ((2, False, 0.0), (2, True, 0.3), (None, False, 0.6)):
        process, ids = start(ranks, tmp_path, shared)
        before = saved(tmp_path)
        while share and saved(tmp_path) == before and process.poll() is None:
            time.sleep(0.02)
        time.sleep(share)
        os.kill(ids[-1], signal.SIGKILL)
        process.communicate()
    done = saved(tmp_path)
    assert 0 < done < SAMPLES
    assert "Unfinished" in str(sfem.load_result(tmp_path / "run.sfem"))
    ranks = on_ranks(3, slow_study, tmp_path, False, 0.0)
    assert_unbroken(ranks[1])
    rechecked = sum(calls for _, _, calls in ranks) - (SAMPLES - done) - 3  # Each rank tries one.
    assert 8 <= rechecked <= 64


@pytest.mark.parametrize(("ranks", "number"), [(None, signal.SIGINT), (2, signal.SIGTERM)])
def test_a_signal_saves_and_stops(tmp_path, ranks, number):
    process, _ = start(ranks, tmp_path)
    time.sleep(0.2)
    process.send_signal(number)
    output = process.communicate()[0]
    assert process.returncode and f"Stopped by {number.name} with {saved(tmp_path):,} of" in output
    assert_unbroken(slow_study(tmp_path, pause=0.0))


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_more_samples_extend_a_run(tmp_path, sampling):
    s, keywords = flow(), {"seed": 1, "sampling": sampling}
    sfem.monte_carlo(s.problem, s.outputs, samples=128, checkpoint=tmp_path / "a", **keywords)
    longer = sfem.monte_carlo(
        s.problem, s.outputs, samples=208, checkpoint=tmp_path / "a", **keywords
    )
    whole = sfem.monte_carlo(
        s.problem,
        s.outputs,
        samples=208,
        replicate_size=longer.provenance["replicate_size"],
        **keywords,
    )
    assert np.array_equal(longer["flow"].samples, whole["flow"].samples)
    assert longer["head"].std.x.array == pytest.approx(whole["head"].std.x.array, abs=1e-13)
    with pytest.raises(ValueError, match="cannot be cut"):
        sfem.monte_carlo(s.problem, s.outputs, samples=128, checkpoint=tmp_path / "a", **keywords)


def test_fewer_scalar_samples_are_a_prefix_and_lose_nothing(tmp_path):
    _, problem, outputs = normal_study()
    long, short = (
        sfem.monte_carlo(problem, outputs, samples=n, seed=1, checkpoint=tmp_path / "a")
        for n in (50, 20)
    )
    assert np.array_equal(short["x"].samples, long["x"].samples[:20])
    assert sfem.load_result(tmp_path / "a").samples == 50


def test_another_study_is_refused_with_what_differs(tmp_path):
    path = tmp_path / "run.sfem"

    def study(
        seed=1,
        cells=(6, 5),
        cv=0.5,
        source=0.0,
        level=1.0,
        output=lambda s: s.rate,
        name="flow",
        hidden=1.0,
    ):
        s = flow(k=soil_field(dg0(box(cells)), cv=cv))
        s.source.value, s.bcs[0].g.value[...] = source, level
        outputs = {name: output(s), "own": sfem.Derived(lambda x: hidden * x, [s.rate])}
        return sfem.monte_carlo(s.problem, outputs, samples=5, seed=seed, checkpoint=path)

    study()
    before = path.read_bytes()
    for change, message in [
        ({"seed": 2}, r"seed \(1, now 2\)"),
        ({"cells": (5, 6)}, "the mesh"),
        ({"cv": 0.51}, r"input 'k'.*cv=0\.51"),
        ({"source": 1e-9}, r"parameter 1 in form L \(0, now 1e-09\)"),
        ({"level": 1.000001}, "the boundary values"),
        ({"output": lambda s: s.h * ufl.dx}, "of output 'flow'"),
        ({"name": "rate"}, r"output 'flow' \(gone\).*output 'rate' \(new\)"),
        ({"hidden": 2.0}, "'own' in sample 0"),
    ]:
        with pytest.raises(ValueError, match=f"another study.*{message}"):
            study(**change)
    assert study().samples == 5 and path.read_bytes() == before


def test_a_damaged_file_is_named_and_left_alone(tmp_path):
    s, path = flow(), tmp_path / "run.sfem"
    sfem.monte_carlo(s.problem, s.outputs, samples=500, seed=1, checkpoint=path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"output0.npy") + 900] ^= 1
    for damaged in (b"", whole[:-40], bytes(flipped)):
        path.write_bytes(damaged)
        for call in (
            lambda: sfem.load_result(path),
            lambda: sfem.monte_carlo(s.problem, s.outputs, samples=600, seed=1, checkpoint=path),
        ):
            with pytest.raises(ValueError, match=r"run\.sfem is damaged"):
                call()
        assert path.read_bytes() == damaged


def out_of_space(path):
    s = flow()
    sfem.monte_carlo(s.problem, s.outputs, samples=10, seed=1, checkpoint=path)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 100, resource.RLIM_INFINITY))
    with pytest.raises(OSError, match=r"Cannot write.*unchanged"):
        sfem.monte_carlo(s.problem, s.outputs, samples=500, seed=1, checkpoint=path)
    return sfem.load_result(path).samples, [file.name for file in path.parent.iterdir()]


def test_a_full_disk_harms_nothing(tmp_path):
    assert on_ranks(2, out_of_space, tmp_path / "run.sfem") == [(10, ["run.sfem"])] * 2


def test_failed_samples_stop_the_run_or_are_counted(tmp_path):
    x, problem, _ = normal_study()
    outputs, path = {"y": lambda: np.nan if x.value > 1.5 else float(x.value)}, tmp_path / "a"
    keywords = {"samples": 400, "seed": 1, "inputs": [x], "checkpoint": path}
    every = sfem.monte_carlo(problem, {"x": x}, samples=400, seed=1)["x"].samples
    failed = np.flatnonzero(every > 1.5)
    with pytest.raises(sfem.SampleError, match=f"Sample {failed[0]} failed.*NaN.*record_failures"):
        sfem.monte_carlo(problem, outputs, **keywords)
    result = sfem.monte_carlo(problem, outputs, **keywords, record_failures=True)
    assert list(result.failures) == failed.tolist() and f"{len(failed)} samples failed" in str(
        result
    )
    p = result["y"].probability(above=1.0)
    assert p.bounds == (
        np.mean((every > 1) & (every <= 1.5)),
        np.mean(every > 1),
    ) and "failed" in str(p)
    assert p.interval[0] < p.bounds[0] and p.interval[1] > p.bounds[1]
    assert result["y"].quantile(0.99).interval[1] == np.inf
    with pytest.raises(sfem.SampleError, match="NaN"):
        result.replay(failed[0])
    assert x.value == every[failed[0]]
    with pytest.raises(sfem.SampleError, match="All 3 samples failed"):
        sfem.monte_carlo(lambda: 1 / 0, {"x": x}, samples=3, seed=1, record_failures=True)


def test_replay_gives_the_fields_and_the_solution():
    s = flow()
    result = sfem.monte_carlo(s.problem, s.outputs, samples=50, seed=1)
    worst = np.argmax(result["flow"].samples)
    found = result.replay(worst)
    assert fem.assemble_scalar(fem.form(s.rate)) == pytest.approx(result["flow"].samples[worst])
    assert np.array_equal(found["head"].x.array, s.h.x.array)
    s.source.value = 1.0
    with pytest.warns(UserWarning, match="has changed"):
        result.replay(worst)


def test_a_callable_may_write_its_functions_but_its_parameters_still_count(tmp_path):
    s = flow()
    cap, scratch, solver = fem.Constant(s.msh, 9.0), fem.Function(s.V), s.problem

    def solve():
        scratch.x.array[:] = np.minimum(solver.solve().x.array, cap.value)

    keywords = {"seed": 1, "inputs": [s.k], "checkpoint": tmp_path / "a"}
    for samples in (3, 6):
        assert sfem.monte_carlo(solve, {"x": scratch * ufl.dx}, samples=samples, **keywords)[
            "x"
        ].std
    cap.value = 8.0  # No stored sample would show it.
    with pytest.raises(ValueError, match=r"in callable 1 \(9, now 8\)"):
        sfem.monte_carlo(solve, {"x": scratch * ufl.dx}, samples=9, **keywords)
