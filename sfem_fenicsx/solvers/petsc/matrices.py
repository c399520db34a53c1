"""Properties of assembled PETSc matrices. Every function is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.linalg.regularity import SINGULAR_BELOW
from sfem_fenicsx.runtime.arrays import Floats, Ints


@contextmanager
def destroying(*objects: PETSc.Object) -> Iterator[Any]:
    """Destroy PETSc objects when the block ends, rather than at garbage collection."""
    try:
        yield objects[0] if len(objects) == 1 else objects
    finally:
        for item in objects:
            item.destroy()


def everywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether a condition holds for every entry on every rank."""
    holds = bool(np.all(condition))
    return holds if comm.size == 1 else comm.allreduce(holds, MPI.LAND)


def is_csr(A: PETSc.Mat) -> bool:
    """Whether a matrix holds its entries in compressed rows."""
    return A.getType() in ("seqaij", "mpiaij")


def row_maxima(indptr: Ints, data: Floats) -> Floats:
    """The largest absolute entry of each row."""
    padded = np.append(np.abs(data), 0.0)
    return np.where(np.diff(indptr) > 0, np.maximum.reduceat(padded, indptr[:-1]), 0.0)


def row_scales(A: PETSc.Mat) -> Floats:
    """The largest absolute entry in each of this rank's rows of a matrix."""
    indptr, _, data = A.getValuesCSR()
    return row_maxima(indptr, data)


def diagonal_of(form: fem.Form) -> Floats:
    """This rank's part of the diagonal of a bilinear form's matrix."""
    with destroying(petsc.assemble_matrix(form)) as A:
        A.assemble()
        with destroying(A.getDiagonal()) as diagonal:
            return diagonal.array.copy()


def fill_with_noise(vector: PETSc.Vec) -> None:
    """Fill a vector with reproducible random numbers, uniform between −1 and 1."""
    vector.array[:] = np.random.default_rng(vector.owner_range[0]).uniform(-1, 1, vector.local_size)


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether A x = Aᵀ x for a random x, with the diagonal scaled to one.

    Without that scaling, larger entries would hide the asymmetry of a block with small entries.
    """
    with destroying(*A.createVecs(), A.getDiagonal()) as (x, product, transposed):
        diagonal = np.abs(transposed.array)
        root = np.sqrt(diagonal if diagonal.all() else np.where(diagonal, diagonal, row_scales(A)))
        fill_with_noise(x)
        x.array[:] /= np.where(root > 0, root, 1.0)
        A.mult(x, product)
        A.multTranspose(x, transposed)
        same = np.abs(product.array - transposed.array) <= 1e-11 * root
    return everywhere(A.comm.tompi4py(), same)


def is_singular(A: PETSc.Mat, solve: Callable[[PETSc.Vec, PETSc.Vec], bool]) -> bool:
    """Look for a null vector by inverse iteration, with rows and columns scaled to one.

    On a singular matrix a direct solver meets a pivot of rounding size rather than zero, and still
    returns numbers. `solve` returns False if it has not converged. The test is then inconclusive,
    and the result is False.
    """
    with (
        destroying(A.copy()) as scaled,
        destroying(*A.createVecs(), A.createVecLeft()) as (x, b, scale),
    ):
        scale.set(1.0)
        for _ in range(4):
            largest = row_scales(scaled)
            if not everywhere(A.comm.tompi4py(), largest > 0):
                return True
            x.array[:] = largest**-0.5
            scaled.diagonalScale(x, x)
            scale.pointwiseMult(scale, x)
        fill_with_noise(x)
        for _ in range(2):
            b.pointwiseDivide(x, scale)
            if not solve(b, x):
                return False
            x.pointwiseDivide(x, scale)
            if not np.isfinite(x.norm()):
                return True
            x.normalize()
        scaled.mult(x, b)
        return bool(b.norm() < SINGULAR_BELOW)
