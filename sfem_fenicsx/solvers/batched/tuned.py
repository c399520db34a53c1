"""The tuned path: tabulated assembly and the ensemble solver, for batches of samples."""

from collections.abc import Callable

import numpy as np
import ufl
from scipy import sparse

from sfem_fenicsx.fields.inputs import inputs_in, source_of
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import return_freed_memory
from sfem_fenicsx.solvers.batched.batches import BatchSolver, Solutions
from sfem_fenicsx.solvers.batched.reduced import ReducedSystem
from sfem_fenicsx.solvers.batched.tabulation import TabulatedForm
from sfem_fenicsx.solvers.failures import NOT_FINITE, UnsuitedError
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.symmetry import balancing_weights
from sfem_fenicsx.solvers.packets import Packet
from sfem_fenicsx.solvers.petsc.system import System


class TunedPath(BatchSolver):
    """Solves symmetric definite or quasi-definite systems of one block, on a mesh of one rank.

    Symmetry is checked term by term, and each sample's matrix is checked for singularity.

    Args:
        system: The linear problem.
        guard: Returns the reason for each unphysical sample of a batch.
        solves: The number of loads that are solved for with each matrix.

    Raises:
        UnsuitedError: The problem needs the general path.
    """

    def __init__(
        self, system: System, guard: Callable[[Values], dict[int, str]], solves: int = 1
    ) -> None:
        self._system, self._guard, self._solves = system, guard, solves
        ((a,),), (L,) = system.a, system.L
        self._a = TabulatedForm(a, system.compiler)
        self._L = TabulatedForm(L, system.compiler) if isinstance(L, ufl.Form) else None
        self._watch_a, self._watch_L = system.watch(a), system.watch(L)
        self._weights: Floats | None = None  # row weights that make K symmetric
        self.reduced = ReducedSystem(system.spaces, system.fixed, system.ties)

    @property
    def batch(self) -> int:
        return max(self.reduced.width, lanes.WIDE)

    def prepare(self) -> None:
        """Tabulate the forms again if the mesh or a deterministic coefficient has changed."""
        system = self._system
        if self._watch_a.changed():
            self._watch_a.forget()
            self._choose_solver(self._tabulate_matrix())
            return_freed_memory()
            self._watch_a.record()
        if self._L is not None and self._watch_L.changed():
            S, rows, _ = self._L.tabulate()
            self._L.verify(S, rows, system.compiled_L[0], system.inputs)
            self._load = self.reduced.load_map(self._weighted(S, rows))
            self._watch_L.record()
        self._boundary = system.boundary_values(Packet())[:, 0]

    def solve(self, values: Values, samples: int) -> Solutions:
        return self.solve_for(None, values, samples)

    def solve_for(self, dofs: Ints | None, values: Values, samples: int) -> Solutions:
        reduced, width = self.reduced, self.reduced.width
        reduced.solve_only_for(dofs)
        stiffness = self._a.factors(values, samples, width)
        loads = None if self._L is None else self._L.factors(values, samples, width)
        u = lanes.empty(len(stiffness), len(self._system.fixed), width)
        boundary = self._fixed_values(values, samples)
        definite = np.ones((len(u), width), dtype=bool)
        for packet, fixed in enumerate(lanes.pack(boundary, width)):
            if loads is None:
                reduced.load[:] = 0.0
            else:
                self._load(loads[packet], reduced.load)
            reduced.set_factors(stiffness[packet])
            definite[packet] = reduced.solve(fixed, u[packet])
        with np.errstate(all="ignore"):
            finite = np.isfinite(np.ones(u.shape[1]) @ u).ravel()[:samples]
        failures = dict.fromkeys(np.flatnonzero(~finite).tolist(), NOT_FINITE)
        for sample in np.flatnonzero(~definite.ravel()[:samples]).tolist():
            known = np.isfinite(stiffness[sample // width, :, sample % width]).all()
            failures[sample] = self.reduced.failure if known else NOT_FINITE
        return Solutions(u, failures | self._guard(values))

    def _fixed_values(self, values: Values, samples: int) -> Floats:
        boundary = np.tile(self._boundary, (samples, 1))
        for g, at, taken in self._system.boundary_map:
            if source := source_of(g):
                boundary[:, at] = values[source][:, taken]
        return boundary

    def _tabulate_matrix(self) -> Floats:
        """Give K to the reduced system, and return its random factors at the inputs' medians."""
        self.reduced.release()
        system, (S, i, j) = self._system, self._a.tabulate()
        self._a.verify(S, i, system.compiled_a[0][0], system.inputs)
        at_medians = {source: source.medians()[None] for source, _ in inputs_in(system.a)}
        medians, V = self._a.factors(at_medians, 1, 1)[0], system.spaces[0]
        if V.ufl_element().is_mixed:
            self._weights = balancing_weights(V, S @ medians[:, 0], i, j)
            self._forget_loads()
            ties = system.ties
            if ties and not np.array_equal(*self._weights[np.array(ties.matrix.nonzero())]):
                raise UnsuitedError("it is not symmetric between the dofs of a tie")
        S = self._weighted(S, i)
        self._a.require_symmetric(S, i, j)
        self.reduced.take_matrix(S, i, j, medians[:, 0])
        return medians

    def _forget_loads(self) -> None:
        self._watch_L.forget()

    def _weighted(self, S: sparse.csr_array, rows: Ints) -> sparse.csr_array:
        return S if self._weights is None else sparse.diags_array(self._weights[rows]) @ S

    def _choose_solver(self, medians: Floats) -> None:
        inputs = inputs_in(self._system.a)

        def trial(width: int) -> Floats:
            xi = {s: streams.normals(0, s.stream, range(4), s.dimension) for s, _ in inputs}
            return self._a.factors({s: s.values(x) for s, x in xi.items()}, 4, width)[0]

        may_switch = self._system.may_switch
        self.reduced.choose_solver(medians, trial if inputs else None, may_switch, self._solves)
