"""The limits of memory, on mock trees of the kernel's files."""

import os
import resource
import tracemalloc

import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx.runtime import cgroups, memory

from support import box, flow, normal_study, quick_for

GB = 10**9
STEP = "system.slice/slurmstepd.scope/job_7/step_0"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes files under the root of a machine of 64 GB, of which this process has none yet."""
    for name in list(os.environ):
        if name.startswith(("SLURM_", "MPI_LOCAL", "OMPI_")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    write({"proc/meminfo": "MemTotal: 62500000 kB\nMemAvailable: 62500000 kB"})
    write({f"proc/{process}/comm": "python" for process in ("self", 1, 2, 3, 4)})
    return write


def version_2(limits, processes):
    return {
        "proc/self/cgroup": f"0::/{STEP}/user/task_0",
        "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
        "proc/9/comm": "bash",
        **{f"sys/fs/cgroup/{STEP}/{path}/memory.max": x for path, x in limits.items()},
        **{f"sys/fs/cgroup/{STEP}/user/task_{k}/cgroup.procs": x for k, x in enumerate(processes)},
    }


@pytest.mark.parametrize(
    ("limits", "processes", "expected"),
    [
        ({".": "max"}, ["1", "2", "3", "4"], 16),
        ({"..": 8 * GB, ".": 12 * GB, "user/task_0": "max"}, ["1", "2", "3", "4"], 2),
        ({"..": 40 * GB, "user/task_0": 3 * GB}, ["1\n9", "2", "3", "4"], 3),
        ({"..": 8 * GB, "user/task_0": 3 * GB}, ["1", "2", "3", "4"], 2),
        ({"user/task_0": 8 * GB}, ["1\n2\n3\n4\n9"], 2),  # mpiexec inside one task
        ({"user/task_0": 3 * GB}, [], 3),  # Its processes cannot be read.
        ({".": 8 * GB}, [], 2),
    ],
)
def test_the_tightest_share_on_the_way_up(machine, monkeypatch, limits, processes, expected):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", "4(x2)")
    machine(version_2(limits, processes))
    assert memory.memory_per_rank() == expected * GB


@pytest.mark.parametrize(
    ("shown", "folder"), [("/", "slurm/uid_1/job_7"), ("/slurm/uid_1", "job_7")]
)
def test_version_1_and_its_use_without_the_cache_of_files(machine, shown, folder):
    job = f"cg/memory/{folder}"
    machine(
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
            "proc/self/mountinfo": f"36 32 0:33 {shown} /cg/memory rw - cgroup cgroup rw,memory",
            f"{job}/step_0/memory.limit_in_bytes": 9223372036854771712,
            f"{job}/memory.limit_in_bytes": 10 * GB,
            f"{job}/memory.usage_in_bytes": 9 * GB,
            f"{job}/memory.stat": f"inactive_file 1\ntotal_inactive_file {4 * GB}",
        }
    )
    assert (memory.memory_per_rank(), memory.memory_left()) == (10 * GB, 0.8 * 5 * GB)


def test_what_is_in_use_is_not_offered(machine, monkeypatch):
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    machine({"proc/self/status": "Name:\tpython\nVmSize:\t 7812500 kB\nRssAnon:\t 5859375 kB"})
    assert memory.memory_left() == 0.8 * (16 - 6) * GB
    machine({"proc/meminfo": "MemTotal: 62500000 kB\nMemAvailable: 7812500 kB"})
    assert (memory.memory_left(), memory.memory_left(4)) == (0.8 * 8 * GB, 0.8 * 2 * GB)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (9 * GB,) * 2)
    with pytest.raises(MemoryError, match=r"It needs 1.0 GB .* can use 0.8 GB more. Take less"):
        memory.require_memory(GB, "It", "Take less.")


@given(
    st.lists(st.tuples(st.integers(1, 300), st.integers(1, 5)), min_size=1, max_size=4), st.data()
)
def test_slurms_lists_of_tasks(runs, data):
    nodes = [tasks for tasks, times in runs for _ in range(times)]
    node = data.draw(st.integers(0, len(nodes) - 1))
    text = ",".join(f"{tasks}" + f"(x{times})" * (times > 1) for tasks, times in runs)
    name = data.draw(st.sampled_from(["SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE"]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", {name: text, "SLURM_NODEID": str(node)})
        assert memory.ranks_on_node() == nodes[node]
        os.environ["SLURM_JOB_ID"] = "7"  # a serial command of the batch script
        assert memory.ranks_on_node() == 1
        os.environ["SLURM_STEP_ID"] = "0"
        assert memory.ranks_on_node() == nodes[node]


def test_many_outputs_are_refused_before_they_are_compiled(machine):
    s = flow(box((100, 100)))
    machine({"proc/meminfo": "MemTotal: 4000000 kB"})
    scalars = {f"p{k}": s.h**k * ufl.dx for k in range(2, 10_002)}
    with pytest.raises(MemoryError, match=r"of 10,000 scalar outputs needs 160.* as one field"):
        sfem.monte_carlo(s.problem, scalars, samples=10**6, seed=1)
    for field in (s.h, ufl.grad(s.h), sfem.Interpolated(2 * s.h, s.V)):
        with pytest.raises(MemoryError, match=r"10,000 field outputs.*Fewer samples do not help"):
            sfem.monte_carlo(s.problem, dict.fromkeys(scalars, field), samples=2, seed=1)


def test_a_run_that_stops_on_its_tolerance_need_not_fit_whole(machine):
    x, problem, _ = normal_study()
    machine({"proc/meminfo": "MemTotal: 1000000 kB"})
    outputs = {f"x{k}": x for k in range(30)}
    result = sfem.monte_carlo(problem, outputs, samples=10**7, seed=1, tolerance={"x0": 0.5})
    assert result.samples == 100


def test_a_run_with_a_tolerance_is_refused_when_it_outgrows_the_memory(machine):
    x, problem, _ = normal_study()
    machine({"proc/meminfo": "MemTotal: 1000 kB"})
    outputs = {f"x{k}": x for k in range(100)}
    with pytest.raises(MemoryError, match="of 100 scalar outputs"):
        sfem.monte_carlo(problem, outputs, samples=10**4, seed=1, tolerance={"x0": 1e-9})


@pytest.mark.parametrize("kind", quick_for(["fields"], ["scalars", "fields"]))
def test_the_estimate_is_near_the_memory_that_a_run_takes(kind, monkeypatch):
    s, asked = flow(box((2, 2) if kind == "scalars" else (30, 30))), []
    output, samples = (sfem.PointValue(s.h, (0.5, 0.5)), 40_000) if kind == "scalars" else (s.h, 16)
    outputs = {f"x{k}": output for k in range(12)}
    sfem.monte_carlo(s.problem, outputs, samples=2, seed=1)
    monkeypatch.setattr(
        "sfem_fenicsx.studies.engine.memory.require_memory", lambda x, *_: asked.append(x)
    )
    tracemalloc.start()
    sfem.monte_carlo(s.problem, outputs, samples=samples, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * asked[-1] < peak < asked[-1] / 0.8, (peak, asked)
