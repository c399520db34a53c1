"""Solve a singular system whose null space is known. Every function is collective.

With N an orthonormal basis, the solution is that of A x + N μ = b and Nᵀ x = 0. A spring at one dof
for each vector makes A regular for any solver, and μ is such that the springs carry no force.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import summed
from sfem_fenicsx.solvers.petsc.matrices import destroying, everywhere, row_scales

_IMBALANCE = 1e-3  # the fraction of a load that quadrature error may leave out of balance


class NullSpace:
    """The null space that the user has declared for a matrix.

    Attributes:
        basis: The orthonormal basis vectors as rows, over this rank's owned dofs of all blocks.
    """

    def __init__(self, given: Any, spaces: list[fem.FunctionSpace]) -> None:
        self._comm = comm = spaces[0].mesh.comm
        rows = _rows(given, spaces)
        norms = np.sqrt(summed(comm, (rows**2).sum(axis=1)))
        rows = rows / np.where(norms > 0, norms, 1.0)[:, None]
        for _ in range(2):
            values, vectors = np.linalg.eigh(summed(comm, rows @ rows.T))
            if not values[0] > 1e-15:
                raise errors.ValueError(
                    "The vectors of nullspace are zero, or depend on each other. Fill each before "
                    "you make the problem."
                )
            rows = (vectors / np.sqrt(values)).T @ rows
        self.basis, self._springs = rows, self._independent_dofs(rows.copy())
        self._responses: dict[bool, Floats] = {}

    def _independent_dofs(self, rows: Floats) -> list[int]:
        """Choose a dof for each vector by pivoted elimination. A dof of another rank is −1."""
        dofs = []
        for k, row in enumerate(rows):
            size = float(np.abs(row).max(initial=0.0))
            owner = self._comm.allreduce((size, self._comm.rank), MPI.MAXLOC)[1]
            dofs.append(int(np.argmax(np.abs(row))) if owner == self._comm.rank else -1)
            column = self._comm.bcast(rows[:, dofs[-1]].copy() if dofs[-1] >= 0 else None, owner)
            rows[k + 1 :] -= np.outer(column[k + 1 :] / column[k], row)
        return dofs

    def require_null(self, A: PETSc.Mat) -> None:
        """Raise unless A N = 0."""
        scales = row_scales(A)
        with destroying(*A.createVecs()) as (x, product):
            for number, vector in enumerate(self.basis):
                x.array[:] = vector
                A.mult(x, product)
                limit = 1e-8 * scales * x.norm(PETSc.NormType.INFINITY)
                if not everywhere(self._comm, np.abs(product.array) <= limit):
                    raise errors.SolveError(
                        f"nullspace is not one of the matrix: it has a vector, number {number} "
                        "once they are orthonormal, that K does not take to zero. Leave out what "
                        "a condition or a term of the form already fixes"
                    )

    def support(self, A: PETSc.Mat) -> None:
        """Add the springs to a matrix that has just been assembled."""
        scales, first = row_scales(A), A.getOwnershipRange()[0]
        with destroying(A.getDiagonal()) as diagonal:
            own, largest = diagonal.array.copy(), diagonal.norm(PETSc.NormType.INFINITY)
        for dof in (dof for dof in self._springs if dof >= 0):
            # A zero entry, as for a pressure, gets the size of its Schur complement.
            stiffness = own[dof] or -(scales[dof] ** 2 / largest or 1.0)
            A.setValue(first + dof, first + dof, stiffness, PETSc.InsertMode.ADD)
        A.assemble()
        self._responses = {}

    def solve(
        self, b: Floats, inverse: Callable[[Floats], Floats], symmetric: bool, transposed: bool
    ) -> Floats:
        """Solve for x, given the inverse of the matrix with springs, or of its transpose."""
        N, comm = self.basis, self._comm
        if symmetric:
            excess = summed(comm, N @ b)
            x = inverse(b - excess @ N)
        else:
            if transposed not in self._responses:
                self._responses[transposed] = np.array([inverse(vector) for vector in N])
            responses, x = self._responses[transposed], inverse(b)
            both = np.vstack([responses, x])
            zero = np.zeros(len(both))
            at = summed(comm, np.array([both[:, k] if k >= 0 else zero for k in self._springs]))
            excess = np.linalg.solve(at[:, :-1], at[:, -1])
            x = x - excess @ responses
        near, whole = np.sqrt(summed(comm, np.array([b**2 @ N.any(axis=0), b @ b])))
        if not transposed and np.linalg.norm(excess) > _IMBALANCE * near + 1e-12 * whole:
            notices.warn(
                "The load is out of balance, so the problem has no solution. Its part along "
                "nullspace is taken out, as by a uniform sink or body force. Balance it in the "
                "form, or add a support."
            )
        return x - summed(comm, N @ x) @ N


def _rows(given: Any, spaces: list[fem.FunctionSpace]) -> Floats:
    sizes = [owned_size(V) for V in spaces]
    if isinstance(given, PETSc.NullSpace):
        rows = [np.ones(sum(sizes))] if given.hasConstant() else []
        rows += [vector.array_r.copy() for vector in given.getVecs()]
    else:
        vectors = given if isinstance(given, Sequence) else [given]
        rows = [_row(x if isinstance(x, Sequence) else [x], spaces) for x in vectors]
    if not everywhere(spaces[0].mesh.comm, bool(rows) and all(len(x) == sum(sizes) for x in rows)):
        raise errors.TypeError(
            "nullspace must be a PETSc NullSpace of the matrix, or a list of Functions in the "
            "solution's space. With blocks, each of them is a list of one Function or None for "
            "each block, as [[None, pressure]]."
        )
    return np.array(rows)


def _row(parts: Sequence[Any], spaces: list[fem.FunctionSpace]) -> Floats:
    """The owned entries of one vector, or an empty array if it does not match the spaces."""
    pairs = list(zip(parts, spaces, strict=False))
    fits = all(x is None or getattr(x, "function_space", None) == V for x, V in pairs)
    if len(parts) != len(spaces) or not fits:
        return np.zeros(0)
    return np.concatenate(
        [np.zeros(owned_size(V)) if x is None else x.x.array[: owned_size(V)] for x, V in pairs]
    )
