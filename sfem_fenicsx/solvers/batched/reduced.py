"""A sparse system without its fixed dofs, for one packet of samples."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.orderings import by_metis, by_planes
from sfem_fenicsx.linalg.products import SharedMatrix, subtract_product, take
from sfem_fenicsx.linalg.quasi_definite import EnsembleLDL
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.meshes.spaces import cell_dofs, size_of
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.memory import memory_per_rank
from sfem_fenicsx.solvers.batched.choice import room_for_factors, solver_for
from sfem_fenicsx.solvers.failures import NOT_DEFINITE, NOT_REGULAR, UnsuitedError
from sfem_fenicsx.solvers.forms.symmetry import negative_pivots
from sfem_fenicsx.solvers.forms.ties import Ties

StateLoad = Callable[[Floats, Floats | None], None]


@dataclass
class _Slot:
    """The matrix K of one packet. A K that is not random is already factorised, with no entries."""

    solver: Any
    entries: Floats | None
    factors: Any = None
    is_factorised: bool = False


class _Leading(NamedTuple):
    """Takes the place of a `SharedMatrix` whose product would only copy the leading rows."""

    rows: int

    def __call__(self, x: Floats, out: Floats | None = None) -> Floats:
        return x[: self.rows]


class ReducedSystem:
    """A system with its constraints eliminated, factorised once for any number of loads.

    The fixed dofs are left out and their values are lifted into the load. A tie has one unknown for
    each of its shapes. The unknowns are numbered in the order of elimination. Call `take_matrix`,
    then `choose_solver` or `use_solver`, and then `solve`.

    Attributes:
        symbolic: The symbolic factorisation of the sparsity pattern.
        description: How the systems are solved.

    Raises:
        UnsuitedError: The system needs the general path.
    """

    def __init__(self, spaces: list[fem.FunctionSpace], fixed: Bools, ties: Ties | None) -> None:
        self._spaces, self._fixed = spaces, fixed
        self.symbolic: Symbolic | None = None
        self._solver: Any = None
        self._held: list[_Slot] = []
        self.description = ""
        self._wanted: Ints | None = None
        label = np.arange(len(fixed)) if ties is None else ties.leaders
        # A plain tie only shares its leader's number. A tie with shapes needs products with T.
        self._ties = ties if ties is not None and ties.combined.any() else None
        if self._ties is not None:
            self._combined = np.flatnonzero(self._ties.combined)
            self._combine = SharedMatrix(self._ties.matrix[self._combined])
        self._unknown = np.full(len(label), -1, dtype=np.int32)
        self._unknown[~fixed] = np.unique(label[~fixed], return_inverse=True)[1]
        self._size = int(self._unknown.max()) + 1
        if not self._size:
            raise UnsuitedError("every dof is fixed")

    @property
    def width(self) -> int:
        """The number of samples in a packet."""
        return self._solver.width

    @property
    def failure(self) -> str:
        """The message for a sample whose matrix could not be factorised."""
        return NOT_REGULAR if isinstance(self._solver, EnsembleLDL) else NOT_DEFINITE

    def release(self) -> None:
        """Free the factors, before another matrix is tabulated."""
        self._solver, self._held = None, []

    def take_matrix(
        self,
        S: sparse.csr_array,
        i: Ints,
        j: Ints,
        medians: Floats | None,
        is_symmetric: bool = True,
    ) -> None:
        """Set the map S from the random factors to the entries of K at rows `i` and columns `j`.

        `medians` holds the random factors with every input at its median, if K may be
        quasi-definite. The entries of an unsymmetric K are ordered as `EnsembleLU` takes them.
        """
        if self._ties is not None:
            S, i, j = self._ties.onto_leaders(S, i, j)
        if self.symbolic is None:
            entries = None if medians is None else S @ medians
            self.symbolic = self._analyse(self._unknown[i], self._unknown[j], entries)
        rows, columns = self._unknown[i], self._unknown[j]
        lift = np.flatnonzero((rows >= 0) & (columns < 0))
        self._lift, self._lift_at = SharedMatrix(S[lift]), (rows[lift], self._index[j[lift]])
        kept = (columns >= 0) & (rows >= (columns if is_symmetric else 0))
        high, low = np.maximum(rows, columns)[kept], np.minimum(rows, columns)[kept]
        positions, first, inverse = np.unique(
            self.symbolic.position(high, low), return_index=True, return_inverse=True
        )
        entry = np.full(len(kept), -1, dtype=np.int32)
        entry[kept] = inverse
        halves = [entry] if is_symmetric else np.where([rows >= columns, rows < columns], entry, -1)
        self._lower: Any = SharedMatrix(
            sparse.vstack([_summing(x, len(positions)) for x in halves]) @ S
        )
        self._pattern = positions, high[first], low[first]

    def choose_solver(
        self, medians: Floats, trial: Callable[[int], Floats] | None, may_switch: bool, solves: int
    ) -> None:
        """Choose the solver from the random factors at the medians, and in a trial packet."""
        at_medians = self._lower(medians)[:, 0]
        entries = None if trial is None else lambda width: self._lower(trial(width))
        solver, self.description = solver_for(
            *self.take_pattern(), at_medians, entries, may_switch, solves
        )
        self.use_solver(solver, trial is not None)

    def take_pattern(self) -> tuple[Symbolic, Ints, Ints, Ints]:
        """Hand over the symbolic factors, and the positions, rows and columns of the entries."""
        assert self.symbolic is not None
        positions, rows, columns = vars(self).pop("_pattern")
        return self.symbolic, positions, rows, columns

    def use_solver(self, solver: Any, is_random: bool = True) -> None:
        """Use a solver for the pattern. If K is not random, the solver already has its factors."""
        self._solver, self._wanted = solver, None
        self._x = lanes.zeros(self._size + int(self._fixed.sum()), self.width)
        size = 0 if isinstance(self._lower, _Leading) else self._lower.shape[0]
        entries = lanes.zeros(size, self.width) if is_random else None
        self._held = [_Slot(solver, entries)]

    def entries(self, factors: Floats) -> Floats:
        """The entries that the solver takes, for some random factors."""
        return self._lower(factors)

    def put_entries_first(self, count: int) -> Ints:
        """Renumber `count` factors so that the solver reads its entries in place, if ties allow.

        Returns:
            The new place of each factor. The other places must hold zeros.
        """
        picks, places = self._lower.picks(), np.full(count, -1)
        if picks is None or self._ties is not None:
            return np.arange(count)
        places[picks[picks >= 0]] = np.flatnonzero(picks >= 0)
        places[places < 0] = len(picks) + np.arange(np.count_nonzero(places < 0))
        self._lift.renumber_columns(places)
        self._lower = _Leading(len(picks))
        return places

    def at_unknowns(self, labels: Ints) -> Ints:
        """Take a label of each dof to one of each unknown."""
        found = np.zeros(self._size + 1, dtype=int)
        found[self._unknown] = labels
        return found[:-1]

    def load_map(self, S: sparse.csr_array) -> SharedMatrix:
        """Convert a map that gives a load on the dofs into a map onto the unknowns."""
        if self._ties is not None:
            S = self._ties.matrix.T @ S
        return SharedMatrix(_summing(self._unknown, self._size) @ S)

    def product_map(
        self, S: sparse.csr_array, i: Ints, j: Ints, shared: bool
    ) -> Callable[[Floats], StateLoad]:
        """Prepare products with a matrix M, whose entries S gives as in `take_matrix`.

        Returns:
            A function that takes the random factors of M for a packet, and returns a function that
            writes M x plus any forces into `load`. With `shared`, all lanes have the same M.
        """
        if self._ties is not None:
            left = self._ties.matrix[i].tocoo()
            S, i, j = sparse.diags_array(left.data) @ S[left.row], left.col, j[left.row]
        kept = np.flatnonzero((self._unknown[i] >= 0) & (np.diff(S.indptr) > 0))
        kept = kept[np.argsort(self._unknown[i[kept]], kind="stable")]
        rows, columns, entries_of = self._unknown[i[kept]], j[kept], SharedMatrix(S[kept])
        starts = np.searchsorted(rows, np.arange(self._size + 1))

        def carry_for(factors: Floats) -> StateLoad:
            entries, load = entries_of(factors), self.load
            if not shared:
                return functools.partial(_load_by_lane, rows, columns, -entries, load)
            M = sparse.csr_array(
                (entries[:, 0].copy(), columns, starts), (self._size, len(self._fixed))
            )
            return functools.partial(_load_shared, SharedMatrix(M), load)

        return carry_for

    @property
    def load(self) -> Floats:
        """The array into which the load on the unknowns is written before each `solve`."""
        return self._x[: self._size]

    def solve_only_for(self, dofs: Ints | None) -> None:
        """Compute only `dofs`, or all dofs for None. Each matrix must then get one `solve`."""
        if dofs is not self._wanted and isinstance(self._solver, EnsembleCholesky):
            self._wanted = dofs
            if dofs is not None:
                leaders = dofs if self._ties is None else self._ties.matrix[dofs].indices
                dofs = self._unknown[leaders[~self._fixed[leaders]]]
            self._solver.solve_only_for(dofs)

    def set_factors(self, factors: Floats, slot: int = 0) -> None:
        """Set the random factors of K for a packet. The next `solve` in the slot factorises K.

        Each slot keeps its own matrix. The slots must be used for the first time in increasing
        order.
        """
        if slot == len(self._held):
            self._held.append(_Slot(self._solver.another(), np.zeros_like(self._held[0].entries)))
        K = self._held[slot]
        K.factors, K.is_factorised = factors, K.entries is None

    def most_slots(self) -> int:
        """The number of factorised matrices that fit in memory together."""
        assert self.symbolic is not None
        each = 2 * EnsembleCholesky.bytes_for(self.symbolic, self.width)
        return max(int(room_for_factors() // each), 1)

    def solve(self, boundary: Floats, out: Floats, slot: int = 0) -> Bools:
        """Write all dofs into `out`, given the fixed values, and return which lanes succeeded."""
        x, K = self._x, self._held[slot]
        x[self._size :] = boundary
        if boundary.any():
            subtract_product(*self._lift_at, self._lift(K.factors), x, x)
        if K.is_factorised:
            sound = K.solver.solve(x)
        else:
            sound = K.solver.factor_and_solve(self._lower(K.factors, K.entries), x)
            K.is_factorised = True
        take(x, self._index, out)
        if self._ties is not None:
            out[self._combined] = self._combine(out)
        return sound

    def _analyse(self, rows: Ints, columns: Ints, entries: Floats | None) -> Symbolic:
        """Find the order of elimination, and number the unknowns by it."""
        free, fixed = (rows >= 0) & (columns >= 0), self._fixed
        entered = (np.ones(free.sum(), dtype=bool), (rows[free], columns[free]))
        pattern = sparse.csr_array(entered, shape=(self._size,) * 2)
        orders = (by_metis, lambda graph: by_planes(graph, self._positions_of_unknowns()))
        on, negative = free & (rows == columns), None
        if entries is not None and self._spaces[0].ufl_element().is_mixed:
            negative = negative_pivots(np.bincount(rows[on], entries[on], self._size))
        symbolic = Symbolic(pattern + pattern.T, orders, negative)
        if (needed := 24.0 * symbolic.factor_size) > 0.5 * memory_per_rank():
            raise UnsuitedError(f"its factors would take {needed / 1e9:.1f} GB")
        self._unknown = np.append(symbolic.place, -1).astype(np.int32)[self._unknown]
        # The fixed dofs follow the unknowns in one vector.
        self._index = np.where(fixed, self._size + np.cumsum(fixed) - 1, self._unknown)
        return symbolic

    def _positions_of_unknowns(self) -> Floats:
        """The mean midpoint of the cells of each unknown. Not every element has dof coordinates."""
        starts = np.cumsum([0, *map(size_of, self._spaces)])
        dofs = np.hstack(
            [start + cell_dofs(V) for start, V in zip(starts, self._spaces, strict=False)]
        )
        msh, unknowns = self._spaces[0].mesh, self._unknown[dofs] + 1
        midpoints = msh.geometry.x[compat.cell_nodes(msh)].mean(axis=1)[:, : msh.geometry.dim]
        counts = np.bincount(unknowns.ravel(), minlength=self._size + 1)[1:]
        weights = midpoints.repeat(unknowns.shape[1], axis=0)
        sums = [np.bincount(unknowns.ravel(), x, self._size + 1)[1:] for x in weights.T]
        return np.transpose(sums / np.maximum(counts, 1))


def _load_by_lane(
    rows: Ints, columns: Ints, entries: Floats, load: Floats, x: Floats, forces: Floats | None
) -> None:
    load[:] = 0.0 if forces is None else forces
    subtract_product(rows, columns, entries, x, load)


def _load_shared(M: SharedMatrix, load: Floats, x: Floats, forces: Floats | None) -> None:
    M(x, load)
    if forces is not None:
        load += forces


def _summing(targets: Ints, size: int) -> sparse.csr_array:
    """The matrix that adds each entry to its target, and drops those whose target is −1."""
    kept = np.flatnonzero(targets >= 0).astype(np.int32)
    return sparse.csr_array((np.ones(len(kept)), (targets[kept], kept)), (size, len(targets)))
