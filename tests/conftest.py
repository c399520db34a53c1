import os
from importlib import import_module

from hypothesis import HealthCheck, settings

# Tests run two at a time, and under mpiexec.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_POLLS_BEFORE_YIELD", "1")  # for more ranks than cores
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # A rank that waits sleeps.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")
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
