"""Run each measurement in a process of its own, so that peers and peak memory stay apart."""

import json
import math
import os
import resource
import runpy
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENTURNS_NUM_THREADS")
_V1, _V2, _V13 = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500
ISHIGAMI = [v / (_V1 + _V2 + _V13) for v in (_V1, _V2, 0, _V1 + _V13, _V2, _V13)]
"""The first-order and then the total indices of Ishigami's function, for a = 7 and b = 0.1."""


def measure(where, *arguments, ranks=None):
    """Call `module.function` in a new process, and return its dict with the peak memory added.

    It has one thread. Under MPI no thread variable is set, as for a user who sets none.
    """
    env = {name: value for name, value in os.environ.items() if name not in THREADS}
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks else []
    done = subprocess.run(
        [*launcher, sys.executable, __file__, where, json.dumps(arguments)],
        env=env if ranks else env | dict.fromkeys(THREADS, "1"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def fastest(function, repeats=3):
    """The least time of some calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def rms(errors):
    """The root mean square of some numbers."""
    return math.sqrt(sum(x**2 for x in errors) / len(errors))


def show(label, ratio, target, details):
    """Print one line of the table."""
    print(f"{label:<46}{ratio:>9}   {target:<18}{details}", flush=True)


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    found = runpy.run_path(str(HERE / f"{module}.py"))[name](*json.loads(sys.argv[2]))
    if os.environ.get("PMI_RANK", "0") == "0":
        print(
            json.dumps(found | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9})
        )
