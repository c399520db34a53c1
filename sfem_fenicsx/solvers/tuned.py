"""The tuned path: tabulated assembly and the ensemble solver, for batches of samples."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.orders import by_metis, by_planes
from sfem_fenicsx.ensemble.products import SharedMatrix, subtract_product
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.fields.inputs import inputs_in
from sfem_fenicsx.meshes.spaces import cell_dofs
from sfem_fenicsx.probability import streams
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank, return_freed_memory
from sfem_fenicsx.solvers.choice import solver_for
from sfem_fenicsx.solvers.failures import NOT_DEFINITE, NOT_FINITE, UnsuitedError
from sfem_fenicsx.solvers.pointwise import Values
from sfem_fenicsx.solvers.system import System
from sfem_fenicsx.solvers.tabulation import TabulatedForm


class Solutions(NamedTuple):
    """The solutions of a batch, with shape `(packets, dofs, width)`, and why any has failed."""

    u: Floats
    failures: dict[int, str]


class TunedPath:
    """Solves symmetric positive definite systems on a mesh of one rank.

    The fixed dofs are left out, each tie is one unknown, and unknowns are numbered in the order of
    elimination.

    Attributes:
        description: How the systems are solved.

    Raises:
        UnsuitedError: The problem needs the general path.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._a, self._L = TabulatedForm(system.a), TabulatedForm(system.L)
        self._watch_a, self._watch_L = system.watch(system.a), system.watch(system.L)
        self._random_matrix = bool(inputs_in(system.a))
        self._symbolic: Symbolic | None = None
        self._solver: Any = None
        self.description = ""
        label = np.arange(len(system.fixed))
        for tie in system.ties:
            label[tie] = tie[:1]
        self._unknown = np.full(len(label), -1, dtype=np.int32)
        self._unknown[~system.fixed] = np.unique(label[~system.fixed], return_inverse=True)[1]
        self._size = int(self._unknown.max()) + 1
        if not self._size:
            raise UnsuitedError("every dof is fixed")

    @property
    def batch(self) -> int:
        """The fewest samples that it solves at full speed, on any processor."""
        return max(self._solver.width, lanes.WIDE)

    def prepare(self) -> None:
        """Take in the present values of everything that is not random."""
        system = self._system
        if self._watch_a.changed():
            self._watch_a.forget()
            self._take_matrix()
            return_freed_memory()
            self._watch_a.record()
        if self._watch_L.changed():
            S, rows, _ = self._L.tabulate()
            self._L.verify(S, rows, system.compiled_L, system.inputs)
            self._load = SharedMatrix(_summing(self._unknown, self._size) @ S)
            self._watch_L.record()
        self._boundary, self._random_boundary = system.boundary_values()

    def solve(self, values: Values, samples: int) -> Solutions:
        """Solve for a batch of the inputs' values."""
        width, x = self._solver.width, self._x
        stiffness, loads = (table.factors(values, samples, width) for table in (self._a, self._L))
        u = lanes.empty(len(loads), len(self._unknown), width)
        boundary = np.tile(self._boundary, (samples, 1))
        for source, (at, taken) in self._random_boundary.items():
            boundary[:, at] = values[source][:, taken]
        lifted = bool(boundary.any())
        definite = np.ones((len(u), width), dtype=bool)
        for packet, fixed in enumerate(lanes.pack(boundary, width)):
            self._load(loads[packet], x)
            x[self._size :] = fixed
            if lifted:
                subtract_product(*self._lift_at, self._lift(stiffness[packet]), x, x)
            if self._random_matrix:
                self._lower(stiffness[packet], self._entries)
                definite[packet] = self._solver.factor_and_solve(self._entries, x)
            else:
                self._solver.solve(x)
            x.take(self._slot, axis=0, out=u[packet], mode="clip")
        finite = np.isfinite(np.ones(u.shape[1]) @ u).ravel()[:samples]
        failures = dict.fromkeys(np.flatnonzero(~finite).tolist(), NOT_FINITE)
        for sample in np.flatnonzero(~definite.ravel()[:samples]).tolist():
            if np.isfinite(stiffness[sample // width, :, sample % width]).all():
                failures[sample] = NOT_DEFINITE
        return Solutions(u, failures)

    def _take_matrix(self) -> None:
        self._solver, inputs = None, self._system.inputs
        positions, rows, columns = self._tabulate_matrix()

        def entries_for(values: Values, samples: int, width: int) -> Floats:
            return self._lower(self._a.factors(values, samples, width)[0])

        def trial(width: int) -> Floats:
            xi = {s: streams.normals(0, s.stream, range(4), s.dimension) for s, _ in inputs}
            return entries_for({s: s.values(x) for s, x in xi.items()}, 4, width)

        assert self._symbolic is not None
        medians = entries_for({s: s.medians()[None] for s, _ in inputs}, 1, 1)[:, 0]
        self._solver, self.description = solver_for(
            self._symbolic,
            positions,
            rows,
            columns,
            medians,
            trial if self._random_matrix else None,
        )
        self._x = lanes.zeros(self._size + int(self._system.fixed.sum()), self._solver.width)
        self._entries = lanes.zeros(len(positions) * self._random_matrix, self._solver.width)

    def _tabulate_matrix(self) -> tuple[Ints, Ints, Ints]:
        """Make the products for the lower entries, and return their positions, rows and columns."""
        system, (S, i, j) = self._system, self._a.tabulate()
        trial = self._a.verify(S, i, system.compiled_a, system.inputs)
        _require_symmetric(sparse.csr_array((trial, (i, j))))
        self._symbolic = self._symbolic or self._analyse(self._unknown[i], self._unknown[j])
        rows, columns = self._unknown[i], self._unknown[j]
        lift = np.flatnonzero((rows >= 0) & (columns < 0))
        self._lift, self._lift_at = SharedMatrix(S[lift]), (rows[lift], self._slot[j[lift]])
        lower = (columns >= 0) & (rows >= columns)
        rows, columns = rows[lower], columns[lower]
        positions, first, inverse = np.unique(
            self._symbolic.position(rows, columns), return_index=True, return_inverse=True
        )
        entry = np.full(len(lower), -1, dtype=np.int32)
        entry[lower] = inverse
        self._lower = SharedMatrix(_summing(entry, len(positions)) @ S)
        return positions, rows[first], columns[first]

    def _analyse(self, rows: Ints, columns: Ints) -> Symbolic:
        """Find the order of elimination, and number the unknowns by it."""
        free, fixed = (rows >= 0) & (columns >= 0), self._system.fixed
        pattern = (np.ones(free.sum(), dtype=bool), (rows[free], columns[free]))
        orders = (by_metis, lambda graph: by_planes(graph, self._positions_of_unknowns()))
        symbolic = Symbolic(sparse.coo_array(pattern, shape=(self._size,) * 2), orders)
        if (needed := 24.0 * symbolic.factor_size) > 0.5 * memory_per_rank():
            raise UnsuitedError(f"its factors would take {needed / 1e9:.1f} GB")
        self._unknown = np.append(symbolic.place, -1).astype(np.int32)[self._unknown]
        # The fixed dofs follow the unknowns in one vector.
        self._slot = np.where(fixed, self._size + np.cumsum(fixed) - 1, self._unknown)
        return symbolic

    def _positions_of_unknowns(self) -> Floats:
        """The mean of the midpoints of each unknown's cells, which any element has."""
        V = self._system.space
        nodes, unknowns = (
            V.mesh.geometry.x[compat.cell_nodes(V.mesh)],
            self._unknown[cell_dofs(V)] + 1,
        )
        counts = np.bincount(unknowns.ravel(), minlength=self._size + 1)[1:]
        weights = nodes.mean(axis=1)[:, : V.mesh.geometry.dim].repeat(unknowns.shape[1], axis=0)
        sums = [np.bincount(unknowns.ravel(), x, self._size + 1)[1:] for x in weights.T]
        return np.transpose(sums / np.maximum(counts, 1))


def _summing(targets: Ints, size: int) -> sparse.csr_array:
    """The matrix that adds each entry to its target, and drops those whose target is −1."""
    kept = np.flatnonzero(targets >= 0).astype(np.int32)
    return sparse.csr_array((np.ones(len(kept)), (targets[kept], kept)), (size, len(targets)))


def _require_symmetric(K: sparse.csr_array) -> None:
    x = np.random.default_rng(0).uniform(-1, 1, K.shape[0])
    if not (np.abs(K @ x - K.T @ x) <= 1e-12 * abs(K).sum(axis=1)).all():
        raise UnsuitedError("its matrix is not symmetric")
