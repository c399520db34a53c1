"""The PETSc matrix of a bilinear form, with its ties applied. Every function is collective."""

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.forms.ties import Ties
from sfem_fenicsx.solvers.petsc.matrices import destroying


class Operator:
    """The matrix Tᵀ A T, where T gives the dofs of each tie from its leading dofs.

    All blocks go into one matrix. Each rank holds its dofs of the first block, then its dofs of the
    second block, and so on.

    Attributes:
        matrix: The matrix that is given to the solver.
        ties: The matrix T, or None if there are no ties.
    """

    def __init__(
        self, blocks: list[list[fem.Form | None]], bcs: list[fem.DirichletBC], ties: Ties | None
    ) -> None:
        self._form, self._bcs = blocks[0][0] if len(blocks) == 1 else blocks, bcs
        self._A = self.matrix = petsc.create_matrix(self._form)
        self._A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # in a zero block
        self.ties = self._tie_matrix(ties) if ties else None

    def assemble(self) -> None:
        """Assemble the matrix with the current values of the coefficients."""
        self._A.zeroEntries()
        petsc.assemble_matrix(self._A, self._form, bcs=self._bcs)
        self._A.assemble()
        if self.ties is not None:
            self._condense()
        if not np.isfinite(self._A.norm(PETSc.NormType.FROBENIUS)):
            raise SolveError("the matrix holds NaN or infinity. Check the coefficients' ranges")

    def destroy(self) -> None:
        """Free the matrices."""
        for item in (self._A, self.matrix, self.ties):
            if item is not None:
                item.destroy()

    def _tie_matrix(self, ties: Ties) -> PETSc.Mat:
        T, self._followers = ties.matrix, ties.followers
        arrays = (T.indptr.astype(PETSc.IntType), T.indices.astype(PETSc.IntType), T.data)
        sizes, block = self._A.getSizes(), self._A.getBlockSize()
        return PETSc.Mat().createAIJ(sizes, bsize=block, csr=arrays, comm=self._A.comm)

    def _condense(self) -> None:
        """Form Tᵀ A T, with a one on the diagonal of each row that it leaves empty."""
        sizes, block = self._A.getSizes(), self._A.getBlockSize()
        ones = PETSc.Mat().createAIJ(sizes, bsize=block, nnz=1, comm=self._A.comm)
        with destroying(self._A.ptap(self.ties), self._A.createVecLeft(), ones) as made:
            product, padding, _ = made
            padding.array[:] = self._followers
            ones.setDiagonal(padding)
            product.axpy(1.0, ones, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            if self.matrix is self._A:
                self.matrix = product.copy()
            else:
                product.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
