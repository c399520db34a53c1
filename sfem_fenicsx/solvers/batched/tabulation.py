"""Assembly as one sparse product: a form's entries = S · its random factors."""

import itertools

import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from sfem_fenicsx.fields.inputs import Input, array_of, holding, trial_values
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.meshes.spaces import cell_dofs, size_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_form, kernel
from sfem_fenicsx.runtime.compat import ArityMismatch
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.pointwise import Values, evaluate
from sfem_fenicsx.solvers.forms.quadrature import mixes_rules, with_explicit_quadrature
from sfem_fenicsx.solvers.forms.symmetry import is_symmetric, subspaces_of
from sfem_fenicsx.solvers.forms.terms import separate


class TabulatedForm:
    """A linear or bilinear form on a mesh of one rank, as a linear map of its random factors.

    S comes from DOLFINx's own assembler. The dofs of a factor are coloured so that no two of one
    colour reach the same row, and one assembly for each colour then gives all their columns.
    """

    def __init__(self, form: ufl.Form, compiler: CompilerOptions) -> None:
        if len(set(ufl.domain.extract_domains(form)) | set(form.ufl_domains())) > 1:
            raise UnsuitedError("it has functions of more than one mesh")
        if mixes_rules(form):
            raise UnsuitedError("FFCx may mix up its quadrature rules")
        rewritten, self._terms = separate(with_explicit_quadrature(form))
        if rewritten.empty():
            raise UnsuitedError("it is zero")
        try:
            self._form = compile_form(rewritten, compiler)
        except (KeyError, ArityMismatch) as error:  # as for a condition with one empty branch
            raise UnsuitedError("FFCx cannot compile its terms apart") from error
        self._space = form.arguments()[0].ufl_function_space()
        self._facets = any(i.integral_type() == "interior_facet" for i in form.integrals())
        self._sizes = [len(array_of(term.stand_in)) for term in self._terms]

    @property
    def factor_count(self) -> int:
        """The number of columns of S."""
        return sum(self._sizes)

    def factors(self, values: Values, samples: int, width: int) -> Floats:
        """The random factors of a batch, with shape `(packets, factor_count, width)`."""
        parts = [
            np.broadcast_to(evaluate(term.factor, values), (samples, size))
            for term, size in zip(self._terms, self._sizes, strict=True)
        ]
        return lanes.pack(parts[0] if len(parts) == 1 else np.hstack(parts), width)

    def tabulate(self) -> tuple[sparse.csr_array, Ints, Ints]:
        """Return S for the current deterministic coefficients, and each entry's row and column."""
        matrix = fem.create_matrix(self._form) if self._form.rank == 2 else None
        rows, columns = _positions(matrix, size_of(self._space))
        entries, factors, data = [], [], []
        for term, first in zip(self._terms, np.cumsum([0, *self._sizes]), strict=False):
            weights, reach = array_of(term.stand_in), self._reach(term.stand_in)
            by_row = sparse.csr_array(reach.T)
            colours = _colours(reach.indptr, reach.indices, by_row.indptr, by_row.indices)
            for colour in range(colours.max() + 1):
                weights[:] = colours == colour
                assembled = self._assemble(matrix)
                owner = (by_row @ (weights * np.arange(len(weights)))).astype(np.int32)
                touched = np.flatnonzero(assembled).astype(np.int32)
                entries.append(touched)
                factors.append(owner[rows[touched]] + np.int32(first))
                data.append(assembled[touched])
            weights[:] = 0.0
        positions = (np.concatenate(entries), np.concatenate(factors))
        shape = (len(rows), self.factor_count)
        return sparse.csr_array((np.concatenate(data), positions), shape=shape), rows, columns

    def verify(
        self, S: sparse.csr_array, rows: Ints, original: fem.Form, inputs: list[Input]
    ) -> None:
        """Check S against DOLFINx's assembly of the original form, for one sample.

        The terms add up to the form by construction. The check guards against a change in UFL or
        FFCx.
        """
        values = trial_values(inputs)
        with holding(inputs, {source: rows[0] for source, rows in values.items()}):
            assemble = fem.assemble_vector if self._form.rank == 1 else fem.assemble_matrix
            assembled = assemble(original)
        expected = assembled.array if self._form.rank == 1 else assembled.data
        entries = S @ self.factors(values, 1, 1)[0, :, 0]
        scale = np.bincount(rows, np.abs(entries))[rows]
        if self._form.rank == 1:
            scale = scale + 1e-3 * scale.max()
        if expected.shape != entries.shape or not (abs(expected - entries) <= 1e-10 * scale).all():
            raise UnsuitedError("its tabulated assembly differs from that of DOLFINx")

    def require_symmetric(self, S: sparse.csr_array, rows: Ints, columns: Ints) -> None:
        """Raise unless the matrix of each term is symmetric for all values of its factor.

        The entries are linear in the dofs of the factor, so one set of random values is enough.
        """
        rng, parts = np.random.default_rng(0), subspaces_of(self._space)
        for first, end in itertools.pairwise(np.cumsum([0, *self._sizes])):
            weights = np.zeros(self.factor_count)
            weights[first:end] = rng.uniform(1, 2, end - first)
            if not is_symmetric(parts, S @ weights, rows, columns):
                raise UnsuitedError("its matrix is not symmetric")

    def _assemble(self, matrix: la.MatrixCSR | None) -> Floats:
        if matrix is None:
            return fem.assemble_vector(self._form).array
        matrix.data[:] = 0.0
        return fem.assemble_matrix(matrix, self._form).data

    def _reach(self, stand_in: fem.Function | fem.Constant) -> sparse.csr_array:
        """A matrix with a one for each dof of a stand-in and each row that it contributes to."""
        if isinstance(stand_in, fem.Constant):
            return sparse.csr_array(np.ones((1, size_of(self._space))))
        reach = _incidence(stand_in.function_space).T
        if self._facets:
            topology = self._space.mesh.topology
            topology.create_connectivity(topology.dim, topology.dim - 1)
            facets = topology.connectivity(topology.dim, topology.dim - 1)
            sides = sparse.csr_array((np.ones(len(facets.array)), facets.array, facets.offsets))
            reach = reach @ sides @ sides.T
        reach = sparse.csr_array(reach @ _incidence(self._space))
        reach.data[:] = 1.0
        return reach


def _incidence(V: fem.FunctionSpace) -> sparse.csr_array:
    dofs = cell_dofs(V)
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    return sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), size_of(V)))


def _positions(matrix: la.MatrixCSR | None, size: int) -> tuple[Ints, Ints]:
    if matrix is None:
        return np.arange(size, dtype=np.int32), np.zeros(0, dtype=np.int32)
    high, wide = matrix.block_size
    block_rows = np.arange(len(matrix.indptr) - 1, dtype=np.int32).repeat(np.diff(matrix.indptr))
    i, j = np.indices((high, wide), dtype=np.int32).reshape(2, -1)
    return (block_rows[:, None] * high + i).ravel(), (matrix.indices[:, None] * wide + j).ravel()


@kernel
def _colours(row_start: Ints, rows: Ints, dof_start: Ints, dofs: Ints) -> Ints:
    """Colour the dofs greedily, so that any two dofs that share a row have different colours."""
    n = len(row_start) - 1
    colours, taken_by = np.full(n, -1), np.full(n + 1, -1)
    for dof in range(n):
        for row in rows[row_start[dof] : row_start[dof + 1]]:
            for other in dofs[dof_start[row] : dof_start[row + 1]]:
                if colours[other] >= 0:
                    taken_by[colours[other]] = dof
        colour = 0
        while taken_by[colour] == dof:
            colour += 1
        colours[dof] = colour
    return colours
