"""The dearest set-ups of the default field, in CPU time, on one rank and on several."""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy import linalg
from scipy.spatial.distance import cdist

import sfem_fenicsx as sfem

from meshes import triangle_mesh

LENGTH, ERROR = 0.2, 0.7


def shaken_cube(cells):
    """The unit cube in tetrahedra, no two of which are alike."""
    msh = mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells)
    x = msh.geometry.x
    x += np.random.default_rng(0).uniform(-0.2, 0.2, x.shape) / cells * ((x > 0) & (x < 1 - 1e-9))
    return msh


def cpu_time(function):
    """The CPU seconds of a call, summed over the ranks."""
    MPI.COMM_WORLD.barrier()
    start = time.process_time()
    function()
    return MPI.COMM_WORLD.allreduce(time.process_time() - start)


def set_up(msh, readings=None):
    """The time to make the default field, which every rank does on its own copy of the mesh."""
    V, rho = fem.functionspace(msh, ("DG", 0)), sfem.Exponential(length=LENGTH)
    return cpu_time(lambda: sfem.RandomField(V, rho, name="z", measurements=readings))


def midpoints(msh, points):
    """The time that SciPy takes to factorise the covariance of midpoint values, given readings."""
    x = fem.functionspace(msh, ("DG", 0)).tabulate_dof_coordinates()[:, : msh.geometry.dim]

    def factorise():
        both = np.vstack([points, x])
        covariance = np.exp(-cdist(both, both) / LENGTH)
        covariance[np.diag_indices(len(points))] += ERROR**2
        linalg.cholesky(covariance.T, overwrite_a=True, check_finite=False)

    return cpu_time(factorise if MPI.COMM_WORLD.rank == 0 else lambda: None)


def tetrahedra(cells=10):
    """The averages over 6 cells³ tetrahedra, once the kernels are compiled."""
    for n in (6, cells):
        msh = shaken_cube(n)
        seconds = set_up(msh)
    return {"seconds": seconds, "midpoints": midpoints(msh, np.zeros((0, 3)))}


def conditioned(triangles=5000, count=3000):
    """The averages over triangles, conditioned on scattered readings."""
    rng = np.random.default_rng(0)
    readings = sfem.Measurements(rng.random((count, 2)), rng.normal(size=count), error=ERROR)
    for n, some in ((1100, readings[:20]), (triangles, readings)):
        msh = triangle_mesh(n)
        seconds = set_up(msh, some)
    return {"seconds": seconds, "midpoints": midpoints(msh, readings.points)}
