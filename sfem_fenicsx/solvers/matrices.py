"""Properties of assembled PETSc matrices. Everything here is collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.runtime.arrays import Floats

SINGULAR_BELOW = 1e-14
"""A scaled matrix with an eigenvalue below this is singular: rounding alone gives about 1e-16."""


@contextmanager
def destroying(*objects: Any) -> Iterator[Any]:
    """Destroy PETSc objects when the block ends, and not whenever the collector comes by."""
    try:
        yield objects if len(objects) > 1 else objects[0]
    finally:
        for item in objects:
            item.destroy()


def everywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether a condition holds for every entry on every rank."""
    holds = bool(np.all(condition))
    return holds if comm.size == 1 else comm.allreduce(holds, MPI.LAND)


def row_maxima(indptr: Any, data: Floats) -> Floats:
    """The largest absolute entry of each row."""
    padded = np.append(np.abs(data), 0.0)
    return np.where(np.diff(indptr) > 0, np.maximum.reduceat(padded, indptr[:-1]), 0.0)


def diagonal_of(form: fem.Form) -> Floats:
    """This rank's part of the diagonal of a bilinear form's matrix."""
    with destroying(petsc.assemble_matrix(form)) as A:
        A.assemble()
        with destroying(A.getDiagonal()) as diagonal:
            return diagonal.array.copy()


def _noise(vector: PETSc.Vec) -> None:
    vector.array[:] = np.random.default_rng(vector.owner_range[0]).uniform(-1, 1, vector.local_size)


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether A x = Aᵀ x for a random x, to the rounding of each row."""
    with destroying(*A.createVecs(), A.createVecLeft()) as (x, product, transposed):
        _noise(x)
        A.mult(x, product)
        A.multTranspose(x, transposed)
        indptr, _, data = A.getValuesCSR()
        same = np.abs(product.array - transposed.array) <= 1e-11 * row_maxima(indptr, data)
    return everywhere(A.comm.tompi4py(), same)


def is_singular(A: PETSc.Mat, solve: Callable[[PETSc.Vec, PETSc.Vec], bool]) -> bool:
    """Look for a null vector by inverse iteration, with rows and columns scaled to one.

    A direct solver meets a pivot of rounding size rather than zero, and returns numbers. `solve`
    returns False where it has converged to nothing, which leaves the question open.
    """
    with (
        destroying(A.copy()) as scaled,
        destroying(*A.createVecs(), A.createVecLeft()) as (x, b, scale),
    ):
        scale.set(1.0)
        for _ in range(4):
            indptr, _, data = scaled.getValuesCSR()
            largest = row_maxima(indptr, data)
            if not everywhere(A.comm.tompi4py(), largest > 0):
                return True
            x.array[:] = largest**-0.5
            scaled.diagonalScale(x, x)
            scale.pointwiseMult(scale, x)
        _noise(x)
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
