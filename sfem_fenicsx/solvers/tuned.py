"""The tuned path: tabulated assembly and the ensemble solver, for batches of samples."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.cholesky import EnsembleCholesky
from sfem_fenicsx.ensemble.products import SharedMatrix, subtract_product
from sfem_fenicsx.ensemble.symbolic import Symbolic
from sfem_fenicsx.fields.inputs import Source, array_of, inputs_in, restored, source_of
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.solvers import errors
from sfem_fenicsx.solvers.errors import SolveError, UnsuitedError
from sfem_fenicsx.solvers.matrices import SINGULAR_BELOW
from sfem_fenicsx.solvers.pointwise import Values
from sfem_fenicsx.solvers.system import System
from sfem_fenicsx.solvers.tables import Table


class Solutions(NamedTuple):
    """The solutions of a batch, with shape `(groups, dofs, WIDTH)`, and why any has failed."""

    u: Floats
    failures: dict[int, str]


class TunedPath:
    """Solves symmetric positive definite systems on a mesh of one rank.

    The fixed dofs are left out, each tie is one unknown, and unknowns are numbered in the order of
    elimination.

    Raises:
        UnsuitedError: The problem needs the general path.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._a, self._L = Table(system.a), Table(system.L)
        self._watch_a, self._watch_L = system.watch(system.a), system.watch(system.L)
        self._random_matrix = bool(inputs_in(system.a))
        self._cholesky: EnsembleCholesky | None = None
        label = np.arange(len(system.fixed))
        for tie in system.ties:
            label[tie] = tie[:1]
        self._unknown = np.full(len(label), -1, dtype=np.int32)
        self._unknown[~system.fixed] = np.unique(label[~system.fixed], return_inverse=True)[1]
        self._size = int(self._unknown.max()) + 1
        if not self._size:
            raise UnsuitedError("every dof is fixed")

    @property
    def description(self) -> str:
        """How the systems are solved."""
        if not self._random_matrix:
            return "K is not random, so it is factorised once"
        return f"the ensemble Cholesky solver factorises {lanes.WIDTH} samples at once"

    def prepare(self) -> None:
        """Take in the present values of everything that is not random."""
        system = self._system
        if self._watch_a.changed():
            self._watch_a.forget()
            self._tabulate_matrix()
            self._require_definite()
            self._watch_a.record()
        if self._watch_L.changed():
            S = self._L.tabulate()
            self._L.verify(S, system.compiled_L, system.inputs)
            self._load = SharedMatrix(_summing(self._unknown, self._size) @ S)
            self._watch_L.record()
        self._read_boundary_values()

    def solve(self, values: Values, samples: int) -> Solutions:
        """Solve for a batch of the inputs' values."""
        assert self._cholesky is not None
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
                definite[group] = self._cholesky.factor_and_solve(entries, x)
            else:
                self._cholesky.solve(x)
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
        if self._cholesky is None:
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
        if (needed := EnsembleCholesky.bytes_for(symbolic)) > 0.5 * memory_per_rank():
            raise UnsuitedError(f"the ensemble's factors would take {needed / 1e9:.1f} GB")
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
        self._cholesky = EnsembleCholesky(symbolic, positions)

    def _require_definite(self) -> None:
        """Factorise at the medians, and look for a null vector by inverse iteration."""
        assert self._cholesky is not None
        medians = {source: source.medians()[None] for source, _ in self._system.inputs}
        entries = self._lower(self._a.factors(medians, 1)[0], self._entries)
        if not self._cholesky.factor_and_solve(entries, self._x).all():
            raise UnsuitedError("its matrix is not positive definite at the inputs' medians")
        K = sparse.csr_array((entries[:, 0], self._lower_at), shape=(self._size,) * 2)
        diagonal = K.diagonal()[:, None]
        x = self._x[: self._size]
        x[:] = np.random.default_rng(0).uniform(-1, 1, x.shape) / np.sqrt(diagonal)
        for _ in range(2):
            x *= diagonal
            self._cholesky.solve(self._x)
            x /= np.linalg.norm(x * np.sqrt(diagonal), axis=0)
        residual = (K @ x + K.T @ x - diagonal * x) / np.sqrt(diagonal)
        if not np.linalg.norm(residual, axis=0).min() > SINGULAR_BELOW:
            raise SolveError(errors.SINGULAR)

    def _read_boundary_values(self) -> None:
        """The fixed values, and for the random ones the dofs that they are taken from."""
        fixed, bcs = self._system.fixed, self._system.bcs
        values, giver = np.zeros(len(fixed)), np.full(len(fixed), -1)
        for number, bc in enumerate(bcs):  # Where conditions overlap the last wins, as in DOLFINx.
            giver[bc.dof_indices()[0]] = number
            with restored([g := array_of(bc.g)]):
                if source_of(bc.g):
                    g[:] = np.arange(len(g))
                bc.set(values)
        self._boundary = values[fixed]
        self._random_boundary: dict[Source, tuple[Ints, Ints]] = {}
        for source in {source for bc in bcs if (source := source_of(bc.g))}:
            own = [number for number, bc in enumerate(bcs) if source_of(bc.g) is source]
            at = np.flatnonzero(np.isin(giver[fixed], own))
            self._random_boundary[source] = (at, self._boundary[at].astype(int))


def _summing(targets: Ints, size: int) -> sparse.csr_array:
    """The matrix that adds each entry to its target, and drops those whose target is −1."""
    kept = np.flatnonzero(targets >= 0).astype(np.int32)
    return sparse.csr_array((np.ones(len(kept)), (targets[kept], kept)), (size, len(targets)))


def _require_symmetric(K: sparse.csr_array) -> None:
    x = np.random.default_rng(0).uniform(-1, 1, K.shape[0])
    if not (np.abs(K @ x - K.T @ x) <= 1e-12 * abs(K).sum(axis=1)).all():
        raise UnsuitedError("its matrix is not symmetric")
