"""A rank that ends never leaves the others waiting, and never ends a sound job."""

import sys

import pytest

from support import run

START = """
import sys, time
import sfem_fenicsx as sfem
from mpi4py import MPI
from sfem_fenicsx.runtime.parallel import departures
departures.GRACE = 0.5
world = MPI.COMM_WORLD
"""


def job(script, ranks=2):
    return run(ranks, "-c", START + script, check=False, env={"MPIEXEC_TIMEOUT": "90"})


def test_a_rank_that_ends_while_others_wait_in_a_study_ends_the_job():
    done = job("world.rank == 1 or sfem.monte_carlo(None, {}, samples=1, seed=1)", ranks=3)
    assert done.returncode
    assert "Rank 0 is waiting in monte_carlo for rank 1, which has ended" in done.stderr


@pytest.mark.skipif(sys.version_info < (3, 12), reason="Python tells no one the status.")
def test_an_exit_with_an_error_ends_a_job_that_waits_in_its_own_code():
    done = job("if world.rank: raise SystemExit('no soundings')\nworld.barrier()")
    assert done.returncode and "no soundings" in done.stderr
    assert "Rank 1 exited with status 1" in done.stderr


def test_an_early_clean_exit_leaves_the_others_their_work_and_their_messages():
    done = job(
        """
from dolfinx import fem, mesh
world.rank or time.sleep(1.3)  # The other rank asks whether this one has ended.
sfem.split_comm(1)
try:
    sys.exit(5)
except SystemExit:
    pass
if world.rank:
    sys.exit(0)
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1))
sfem.RandomField(V, sfem.Exponential(length=0.3), name="f", method=sfem.KarhunenLoeve(modes=3))
time.sleep(1)
print(world.iprobe())
"""
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")


def test_one_rank_alone_may_import_the_library_once_petsc_has_started():
    script = """
from mpi4py import MPI
from dolfinx import fem, mesh
from petsc4py import PETSc
if MPI.COMM_WORLD.rank == 0:
    import sfem_fenicsx as sfem
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 1))
    sfem.RandomField(V, sfem.Exponential(length=0.3), name="f", method=sfem.KarhunenLoeve(modes=3))
MPI.COMM_WORLD.barrier()
"""
    assert run(2, "-c", script, env={"MPIEXEC_TIMEOUT": "90"}).stderr == ""


@pytest.mark.skipif(sys.version_info < (3, 12), reason="Python tells no one the status.")
def test_an_exit_with_an_error_ends_the_job_before_the_ranks_have_met():
    script = "from mpi4py import MPI\nfrom petsc4py import PETSc" + START
    script += "if world.rank: sys.exit('no soundings')\nworld.barrier()"
    done = run(2, "-c", script, check=False, env={"MPIEXEC_TIMEOUT": "90"})
    assert done.returncode and "Rank 1 exits with status 1" in done.stderr
    assert "TIMED OUT" not in done.stdout + done.stderr


def test_ranks_that_all_exit_keep_their_status():
    done = job("departures.GRACE = 60\nsys.exit(7)")
    assert done.returncode == 7 and "Abort" not in done.stderr
