"""The tuned path: tabulated assembly and the ensemble solver, for batches of samples."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.cholesky import EnsembleCholesky
from sfem_fenicsx.ensemble.iterative import EnsembleCG, iteration_cost, single_cost
from sfem_fenicsx.ensemble.products import SharedMatrix, subtract_product
from sfem_fenicsx.ensemble.single import SharedFactor
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.fields.inputs import inputs_in
from sfem_fenicsx.probability import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.solvers import errors
from sfem_fenicsx.solvers.errors import SolveError, UnsuitedError
from sfem_fenicsx.solvers.matrices import SINGULAR_BELOW
from sfem_fenicsx.solvers.pointwise import Values
from sfem_fenicsx.solvers.system import System
from sfem_fenicsx.solvers.tables import Table

_MOST_FACTORS = 2e9  # bytes that the lanes' factors may take, however large the machine
_HOPELESS = 70  # iterations; a factorisation that costs fewer wins at any usual variation


class Solutions(NamedTuple):
    """The solutions of a batch, with shape `(groups, dofs, WIDTH)`, and why any has failed."""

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
        self._a, self._L = Table(system.a), Table(system.L)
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

    def prepare(self) -> None:
        """Take in the present values of everything that is not random."""
        system = self._system
        if self._watch_a.changed():
            self._watch_a.forget()
            self._tabulate_matrix()
            self._choose_solver()
            self._watch_a.record()
        if self._watch_L.changed():
            S = self._L.tabulate()
            self._L.verify(S, system.compiled_L, system.inputs)
            self._load = SharedMatrix(_summing(self._unknown, self._size) @ S)
            self._watch_L.record()
        self._boundary, self._random_boundary = system.boundary_values()

    def solve(self, values: Values, samples: int) -> Solutions:
        """Solve for a batch of the inputs' values."""
        stiffness, loads = self._a.factors(values, samples), self._L.factors(values, samples)
        u = np.empty((len(loads), len(self._unknown), lanes.WIDTH))
        boundary = np.tile(self._boundary, (samples, 1))
        for source, (at, taken) in self._random_boundary.items():
            boundary[:, at] = values[source][:, taken]
        lifted = bool(boundary.any())
        definite = np.ones((len(u), lanes.WIDTH), dtype=bool)
        for group, fixed in enumerate(lanes.pack(boundary)):
            x = self._load(loads[group], self._x)
            x[self._size :] = fixed
            if lifted:
                subtract_product(*self._lift_at, self._lift(stiffness[group]), x, x)
            if self._random_matrix:
                entries = self._lower(stiffness[group], self._entries)
                definite[group] = self._solver.factor_and_solve(entries, x)
            else:
                self._solver.solve(x)
            x.take(self._slot, axis=0, out=u[group], mode="clip")
        finite = np.isfinite(np.ones(u.shape[1]) @ u).ravel()[:samples]
        failures = dict.fromkeys(np.flatnonzero(~finite).tolist(), errors.NOT_FINITE)
        for sample in np.flatnonzero(~definite.ravel()[:samples]).tolist():
            if np.isfinite(stiffness[sample // lanes.WIDTH, :, sample % lanes.WIDTH]).all():
                failures[sample] = errors.NOT_DEFINITE
        return Solutions(u, failures)

    def _tabulate_matrix(self) -> None:
        table, system = self._a, self._system
        S = table.tabulate()
        trial = table.verify(S, system.compiled_a, system.inputs)
        _require_symmetric(sparse.csr_array((trial, (table.rows, table.columns))))
        if self._symbolic is None:
            self._analyse()
        rows, columns = self._unknown[table.rows], self._unknown[table.columns]
        self._lower = SharedMatrix(_summing(self._entry, len(self._entries)) @ S)
        lift = np.flatnonzero((rows >= 0) & (columns < 0))
        self._lift, self._lift_at = (
            SharedMatrix(S[lift]),
            (rows[lift], self._slot[table.columns[lift]]),
        )

    def _analyse(self) -> None:
        rows, columns = self._unknown[self._a.rows], self._unknown[self._a.columns]
        free = (rows >= 0) & (columns >= 0)
        pattern = (np.ones(free.sum(), dtype=bool), (rows[free], columns[free]))
        symbolic = Symbolic(sparse.coo_array(pattern, shape=(self._size,) * 2))
        if (needed := 24.0 * symbolic.factor_size) > 0.5 * memory_per_rank():
            raise UnsuitedError(f"its factors would take {needed / 1e9:.1f} GB")
        self._unknown = np.append(symbolic.place, -1).astype(np.int32)[self._unknown]
        rows, columns = self._unknown[self._a.rows], self._unknown[self._a.columns]
        lower = free & (rows >= columns)
        rows, columns = rows[lower], columns[lower]
        positions, first, entry = np.unique(
            symbolic.position(rows, columns), return_index=True, return_inverse=True
        )
        self._entry = np.full(len(lower), -1, dtype=np.int32)
        self._entry[lower] = entry
        self._lower_at = rows[first], columns[first]
        # The fixed dofs follow the unknowns in one vector.
        fixed = self._system.fixed
        self._slot = np.where(fixed, self._size + np.cumsum(fixed) - 1, self._unknown)
        self._x = lanes.zeros(self._size + int(fixed.sum()))
        self._entries = lanes.zeros(len(positions))
        self._symbolic, self._positions = symbolic, positions

    def _choose_solver(self) -> None:
        """Factorise at the medians, and pick what is cheapest by a count of operations."""
        symbolic, inputs, self._solver = self._symbolic, self._system.inputs, None
        assert symbolic is not None
        medians = {source: source.medians()[None] for source, _ in inputs}
        entries = self._lower(self._a.factors(medians, 1)[0], self._entries)
        iteration = iteration_cost(symbolic, len(entries)) / lanes.WIDTH
        fits = EnsembleCholesky.bytes_for(symbolic) < min(0.4 * memory_per_rank(), _MOST_FACTORS)
        direct = f"the ensemble Cholesky solver factorises {lanes.WIDTH} samples at once"
        if self._random_matrix and fits and single_cost(symbolic) < _HOPELESS * iteration:
            self._solver, self.description = EnsembleCholesky(symbolic, self._positions), direct
            self._require_definite(self._solver.factor_and_solve(entries, self._x).all())
            return
        self._solver = SharedFactor(symbolic, self._positions)
        self._require_definite(self._solver.factorise(entries[:, 0]))
        self.description = "K is not random, so it is factorised once"
        if not self._random_matrix:
            return
        self._solver = EnsembleCG(self._solver, *self._lower_at)
        self.description = (
            f"conjugate gradients solve {lanes.WIDTH} samples at once, preconditioned by the "
            "factorised stiffness at the medians"
        )
        if fits:  # The number of iterations depends on the variation, which a trial shows.
            xi = {s: streams.normals(0, s.stream, range(4), s.dimension) for s, _ in inputs}
            self._lower(self._a.factors({s: s.values(x) for s, x in xi.items()}, 4)[0], entries)
            self._x[:] = 1.0
            if not self._solver.converges(entries, self._x, int(single_cost(symbolic) / iteration)):
                self._solver = None  # Its memory is free before the next is taken.
                self._solver, self.description = EnsembleCholesky(symbolic, self._positions), direct

    def _require_definite(self, factorised: bool) -> None:
        """With the factors of the medians, look for a null vector by inverse iteration."""
        if not factorised:
            raise UnsuitedError("its matrix is not positive definite at the inputs' medians")
        entries = self._entries
        K = sparse.csr_array((entries[:, 0], self._lower_at), shape=(self._size,) * 2)
        diagonal = K.diagonal()[:, None]
        x = self._x[: self._size]
        x[:] = np.random.default_rng(0).uniform(-1, 1, x.shape) / np.sqrt(diagonal)
        for _ in range(2):
            x *= diagonal
            self._solver.solve(self._x)
            x /= np.linalg.norm(x * np.sqrt(diagonal), axis=0)
        residual = (K @ x + K.T @ x - diagonal * x) / np.sqrt(diagonal)
        if not np.linalg.norm(residual, axis=0).min() > SINGULAR_BELOW:
            raise SolveError(errors.SINGULAR)


def _summing(targets: Ints, size: int) -> sparse.csr_array:
    """The matrix that adds each entry to its target, and drops those whose target is −1."""
    kept = np.flatnonzero(targets >= 0).astype(np.int32)
    return sparse.csr_array((np.ones(len(kept)), (targets[kept], kept)), (size, len(targets)))


def _require_symmetric(K: sparse.csr_array) -> None:
    x = np.random.default_rng(0).uniform(-1, 1, K.shape[0])
    if not (np.abs(K @ x - K.T @ x) <= 1e-12 * abs(K).sum(axis=1)).all():
        raise UnsuitedError("its matrix is not symmetric")
