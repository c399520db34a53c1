"""Covariance matrices, modes and samples of this library."""

import runpy

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

import sfem_fenicsx as sfem

from harness import HERE, fastest
from meshes import triangle_mesh


def square(cells, shape="triangle"):
    """The unit square."""
    return mesh.create_unit_square(MPI.COMM_SELF, cells, cells, mesh.CellType[shape])


def averages(count, length):
    """The matrix of cell averages, and that of the midpoints by SciPy."""
    V = fem.functionspace(triangle_mesh(count), ("DG", 0))
    x, rho = V.tabulate_dof_coordinates()[:, :2], sfem.Exponential(length=length)
    return {
        "seconds": fastest(lambda: sfem.covariance_matrix(V, rho)),
        "midpoints": fastest(lambda: np.exp(-cdist(x, x) / length)),
    }


def timed_field(V, correlation, method, repeats=1):
    """The time to make a field, and the field."""
    made = []
    seconds = fastest(
        lambda: made.append(sfem.RandomField(V, correlation, name="z", method=method)), repeats
    )
    return seconds, made[-1]


def modes(cells):
    """A whole field of 100 modes on P1 triangles, once its forms and kernels are compiled."""
    rho, method = sfem.Exponential(length=0.2), sfem.KarhunenLoeve(modes=100)
    for n in (45, cells):
        V = fem.functionspace(square(n), ("Lagrange", 1))
        seconds, made = timed_field(V, rho, method, 3 if n == 100 else 1)
    exact = runpy.run_path(str(HERE.parent / "tests" / "reference.py"))["KL_SQUARE"]
    return {"seconds": seconds, "error": np.abs(made.eigenvalues / exact - 1).max(), "exact": exact}


def field(kind, size):
    """The set-up of a field, and then one sample of it."""
    rho, method, element = sfem.Exponential(length=0.05), None, ("DG", 0)
    if kind == "sparse":
        rho, method = sfem.TruncatedPower(length=0.05, power=3), sfem.SparseCholesky()
        element = ("Lagrange", 1)
    msh = square(size, "quadrilateral") if kind == "grid" else triangle_mesh(size)
    set_up, made = timed_field(fem.functionspace(msh, element), rho, method, 2)
    return {"set-up": set_up, "seconds": fastest(lambda: made.draw(1), 10), "repr": repr(made)}
