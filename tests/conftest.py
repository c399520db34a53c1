import functools
import os
from importlib import import_module, metadata

from hypothesis import HealthCheck, settings

# Tests run two at a time, and under mpiexec.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")  # for more ranks than cores

# For each form that is compiled, setuptools reads every installed package's entry points afresh.
metadata.entry_points = functools.cache(metadata.entry_points)
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

import_module("mpi4py.MPI")  # The wheel's DOLFINx finds libmpi only after this.
