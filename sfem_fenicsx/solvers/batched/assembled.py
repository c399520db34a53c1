"""A system whose matrix and vector are assembled by lane kernels, for any form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse

from sfem_fenicsx.fields.inputs import array_of, trial_values, wide_trials
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.lu import CheckedLU, EnsembleLU
from sfem_fenicsx.linalg.vectors import load, maximum, store, where, zero_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.memory import return_freed_memory
from sfem_fenicsx.solvers.batched.choice import room_for_factors
from sfem_fenicsx.solvers.batched.reduced import ReducedSystem
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.scales import field_numbers
from sfem_fenicsx.solvers.kernels.assembler import Columns, kernels_of
from sfem_fenicsx.solvers.packets import Packet, distinct, uses
from sfem_fenicsx.solvers.petsc.system import System

_SAMPLED = 200  # entries of a block of the matrix that give its size


class AssembledSystem:
    """Assembles and solves a `System` for a packet of samples, on a mesh of one rank.

    A matrix that is symmetric in some trial samples, and positive definite at present, gets a
    Cholesky factorisation. Any other gets an LU factorisation.

    Args:
        system: The forms and the constraints.
        is_exact: Whether the solutions must be accurate. Newton's method checks them itself.

    Attributes:
        fields: The field of each dof.
        is_definite: Whether the Cholesky factorisation is used.
        description: How the systems are solved.

    Raises:
        UnsuitedError: The system needs the general path.
    """

    width = lanes.WIDTH

    def __init__(self, system: System, is_exact: bool) -> None:
        self.system, self._is_exact, size = system, is_exact, len(system.fixed)
        if len({id(V.mesh) for V in system.spaces}) > 1:
            raise UnsuitedError("it uses two meshes")
        self.reduced = ReducedSystem(system.spaces, system.fixed, system.ties)
        self.fields, self.field_count = field_numbers(system.spaces)
        self._vector_kernels, self._matrix_kernels = [], []
        for row, (L, forms) in enumerate(zip(system.L, system.a, strict=True)):
            for kernel in kernels_of(L, system.compiler, self.width):
                kernel.route(self._dofs(kernel, row))
                self._vector_kernels.append(kernel)
            for column, a in enumerate(forms):
                own = kernels_of(a, system.compiler, self.width)
                self._matrix_kernels += [(kernel, row, column) for kernel in own]
        pattern = sparse.eye_array(size, dtype=bool, format="csr")
        for kernel, row, column in self._matrix_kernels:
            rows, columns = (_incidence(self._dofs(kernel, k), size) for k in (row, column))
            pattern += rows.T @ columns
        pattern = sparse.csr_array(pattern + pattern.T)
        pattern.sort_indices()
        self._i, self._j = pattern.tocoo().coords
        self._keys = self._i.astype(np.int64) * size + self._j
        self._pairs: Ints | None = None
        self._solver: Any = None
        self._checked: Any = None

    def _dofs(self, kernel: Any, block: int) -> Ints:
        return self.system.starts[block] + kernel.dofs_of(self.system.spaces[block])

    def _entry(self, i: Ints, j: Ints) -> Ints:
        return np.searchsorted(self._keys, i.astype(np.int64) * len(self.fields) + j)

    def choose_solver(self, written: Sequence[Any], must_solve: bool = True) -> None:
        """Choose the factorisation for the values that the coefficients now hold.

        Args:
            written: The coefficients other than the inputs that will vary by sample.
            must_solve: Whether to refuse a matrix that is singular here, or that needs pivoting.
        """
        self.reduced.release()
        self._solver = self._checked = None
        self._route(np.arange(len(self._i)), 0, is_folded=False)
        self.assemble_matrix(self._trials(written).columns)
        self.is_definite, present = not self.are_unsymmetric().any(), self._entries[:-1, 0].copy()
        if self.is_definite:
            self._use_factors(present)
            entries = self.reduced.entries(self._entries)
            self.is_definite = bool(self._solver.factor_and_solve(entries, self.reduced.load)[0])
        if not self.is_definite:
            self._use_factors(present)
            if must_solve and not self._checked.is_suited(self.reduced.entries(self._entries)):
                raise UnsuitedError("its matrix is singular, or needs pivoting, at the medians")
        self._load = self.reduced.load_map(sparse.eye_array(len(self.fields), format="csr"))
        name = "Cholesky" if self.is_definite else "LU"
        self.description = f"the ensemble {name} solver factorises {self.width} samples at once"

    def _trials(self, written: Sequence[Any]) -> Packet:
        """A packet with the present values in its first lane, and far from them in the others."""
        inputs = self.system.inputs
        used = [c for c in written if uses(self.system.a, [c]) and not _is_internal_tensor(c)]
        varied = distinct(used)
        rows = [{s: x[0] for s, x in trial_values(inputs).items()}, *wide_trials(inputs)]
        values = {s: np.array([x, *(row[s] for row in rows[::-1])]) for s, x in inputs}
        states, rng = [np.zeros((0, self.width))], np.random.default_rng(0)
        for x in map(array_of, varied):
            sizes = np.append(0, np.geomspace(1e-6, 1e3, self.width - 1)) * (abs(x).max() or 1.0)
            sizes[-2::-2] *= -1  # A switch, as from wet to dry soil, may lie on either side.
            states.append(x[:, None] + rng.random((len(x), 1)) * sizes)
        packet = Packet(inputs, varied, self.width)
        packet.load(values, slice(None), np.concatenate(states))
        return packet

    def _route(self, places: Ints, least: int, is_folded: bool) -> None:
        """Send each entry to its place, among `least` or more. Folding adds up a triangle only."""
        i, j, spare = self._i, self._j, max(places.max() + 1, least)
        self._places, self._entries = places, lanes.zeros(spare + 1, self.width)
        unshared = np.where(i >= j, places, spare) if is_folded else places
        for kernel, row, column in self._matrix_kernels:
            rows, columns = self._dofs(kernel, row), self._dofs(kernel, column)
            # The two sides of a facet may share a dof, so its tensor is never folded.
            if is_folded and row == column and kernel.cells.shape[1] == 1:
                a, b = np.tril_indices(rows.shape[1])
                kernel.route(places[self._entry(rows[:, a], rows[:, b])], is_folded=True)
            else:
                kernel.route(unshared[self._entry(rows[:, :, None], columns[:, None])])
        self._pairs = None
        blocks = self.fields[i] * self.field_count + self.fields[j]
        blocks[self.system.fixed[i]] = -1
        own = [places[blocks == block] for block in range(self.field_count**2)]
        self._is_present = np.array([len(x) > 0 for x in own])[:, None]
        spread = np.random.default_rng(0).random(_SAMPLED)
        self._sampled = np.array([np.append(x, 0)[np.intp(spread * len(x))] for x in own])

    def _use_factors(self, present: Floats) -> None:
        """Make the solver that `is_definite` asks for, and give every lane the present matrix."""
        reduced, i, j = self.reduced, self._i, self._j
        reduced.release()
        self._solver = self._checked = None
        del self._entries
        return_freed_memory()
        is_folded, count = self.is_definite and not self._is_exact, len(i)
        places = np.arange(count)
        if is_folded:
            places = (np.cumsum(i >= j) - 1)[self._entry(np.maximum(i, j), np.minimum(i, j))]
        S = sparse.csr_array((np.ones(count), places, np.arange(count + 1)))
        reduced.take_matrix(S, i, j, None, self.is_definite)
        symbolic, positions, rows, columns = reduced.take_pattern()
        least = len(positions) * (1 if self.is_definite else 2)
        self._route(reduced.put_entries_first(S.shape[1])[places], least, is_folded)
        self._entries[self._places] = present[:, None]
        needed = EnsembleCholesky.bytes_for(symbolic, self.width) * (1 if self.is_definite else 2)
        if needed > room_for_factors():
            raise UnsuitedError("the factors of several samples would not fit in memory")
        if self.is_definite:
            self._solver = self._checked = EnsembleCholesky(symbolic, positions, self.width)
        else:
            ranks = np.argsort(np.argsort(np.bincount(self.fields), kind="stable"))
            rank = reduced.at_unknowns(ranks[self.fields])
            self._solver = EnsembleLU(symbolic, positions, rows, columns, self.width, rank)
            self._checked = CheckedLU(self._solver, rows, columns)
        reduced.use_solver(self._checked if self._is_exact else self._solver)
        return_freed_memory()

    def assemble_matrix(self, columns: Columns) -> None:
        """Assemble the matrix, which the next `solve` factorises."""
        self._entries[:] = 0.0
        for kernel, _, _ in self._matrix_kernels:
            kernel.add_to(self._entries, columns)
        self._is_new = True

    def assemble_vector(self, columns: Columns, out: Floats) -> None:
        """Assemble the linear form into `out`, which has a row for each dof."""
        out[:] = 0.0
        for kernel in self._vector_kernels:
            kernel.add_to(out, columns)

    def solve(self, vector: Floats, boundary: Floats, out: Floats) -> Bools:
        """Write the solutions into `out`, given the fixed dofs, and return the valid lanes."""
        if self._is_new:
            self.reduced.set_factors(self._entries)
            self._is_new = False
        self._load(vector, self.reduced.load)
        return self.reduced.solve(boundary, out)

    def are_unsymmetric(self) -> Bools:
        """Whether each lane's matrix is finite, and unsymmetric beyond rounding."""
        if self._pairs is None:
            fixed, below = self.system.fixed, self._i > self._j
            i, j = (x[below & ~fixed[self._i] & ~fixed[self._j]] for x in (self._i, self._j))
            entries = list(map(self._entry, (i, j, i, j), (j, i, i, j)))
            self._pairs = self._places[np.array(entries)].astype(np.uint32)
        found = np.empty((1, self.width))
        _asymmetry(*self._pairs, self._entries, found)
        return found[0] > 1e-26 * max(self._pairs.shape[1], 100)

    def block_sizes(self) -> Floats:
        """About the largest entry for each pair of fields, with shape `(fields, fields, width)`."""
        sizes = np.abs(self._entries.take(self._sampled, axis=0)).max(axis=1) * self._is_present
        return sizes.reshape(self.field_count, self.field_count, self.width)


def _is_internal_tensor(coefficient: Any) -> bool:
    """Whether it may be a plastic strain or the like, for which arbitrary values are not valid."""
    if not isinstance(coefficient, fem.Function) or not coefficient.ufl_shape:
        return False
    element = coefficient.ufl_element()
    return not element.is_mixed and (element.is_quadrature or element.discontinuous)


def _incidence(dofs: Ints, size: int) -> sparse.csr_array:
    """The matrix with a row for each entity, which is true at the entity's dofs."""
    starts = np.arange(len(dofs) + 1) * dofs.shape[1]
    return sparse.csr_array((np.ones(dofs.size, bool), dofs.ravel(), starts), (len(dofs), size))


@lanes.kernel
def _asymmetry(
    lower: Ints, upper: Ints, first: Ints, second: Ints, entries: Floats, out: Floats
) -> None:
    """Sum (aᵢⱼ − aⱼᵢ)² / |aᵢᵢ aⱼⱼ| over the lower triangle."""
    total = zero_of(entries)
    for k in range(len(lower)):
        gap = load(entries, lower[k]) - load(entries, upper[k])
        scale = load(entries, first[k]) * load(entries, second[k])
        total = total + where(gap, gap * gap / maximum(scale, 0.0 - scale), gap)
    store(out, 0, total)
