"""Newton's method by PETSc's SNES, for one sample on any number of ranks."""

import itertools
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.functions import vector_on
from sfem_fenicsx.runtime.parallel.garbage import free_later
from sfem_fenicsx.solvers import failures
from sfem_fenicsx.solvers.forms.scales import ROUNDING, TOLERANCE, field_numbers, field_sizes
from sfem_fenicsx.solvers.packets import Failures, Packet
from sfem_fenicsx.solvers.petsc import convergence, ksp
from sfem_fenicsx.solvers.petsc.matrices import destroying
from sfem_fenicsx.solvers.petsc.operators import Operator
from sfem_fenicsx.solvers.petsc.system import System

_PREFIXES = (f"sfem_snes{number}_" for number in itertools.count())
_REASONS = PETSc.SNES.ConvergedReason


class SnesNewton:
    """Solves F(u) = 0, where `system` has the Jacobian as `a` and F as `L`. Collective.

    PETSc's own test of convergence depends on the units, so Newton's method gets the test of
    `forms.scales`. Without `options`, each step is solved directly, first with a backtracking line
    search and then with full steps.
    """

    def __init__(
        self, system: System, options: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        self._system, self._options = system, options
        free_later(self, system.comm)
        self._operators = [
            Operator(blocks, system.bcs, system.ties)
            for blocks in (system.compiled_a, system.compiled_P)
            if blocks is not None
        ]
        self._x, self._r = self._operators[0].matrix.createVecs()
        self._vectors = [vector_on(V) for V in system.spaces]
        self._sizes = [owned_size(V) for V in system.spaces]
        self._owned = np.concatenate(list(map(np.add, system.starts, map(np.arange, self._sizes))))
        fields, count = field_numbers(system.spaces)
        self._fields = [fields[self._owned] == k for k in range(count)]
        self._prefix = prefix or next(_PREFIXES)
        self._snes: PETSc.SNES | None = None

    def __del__(self) -> None:
        # Destruction is collective, so with several ranks it is left to free_later.
        if self._system.comm.size == 1:
            for item in (*vars(self).get("_operators", ()), *vars(self).values()):
                if isinstance(item, Operator | PETSc.Object):
                    item.destroy()

    def solve(
        self, packet: Packet, active: Bools, most: int, shift: tuple[Floats, Floats] | None = None
    ) -> Failures:
        """Solve each active lane in turn. The arguments are those of `LaneNewton.solve`."""
        found, unknowns = {}, self._system.unknowns
        for lane in np.flatnonzero(active).tolist():
            with packet.placed(lane, unknowns):
                start = self._values()
                self._offset, self._gap = np.zeros(len(self._owned)), np.zeros(len(start))
                if shift is not None:
                    self._shift(shift[0][:, lane], shift[1][lane])
                try:
                    self._solve(start, most)
                except SolveError as error:
                    found[lane] = str(error)
                    self._set(start)
        return found

    def _values(self) -> Floats:
        return np.concatenate([u.x.array for u in self._system.unknowns])

    def _set(self, values: Floats) -> None:
        parts = np.split(values, self._system.starts[1:-1])
        for u, part in zip(self._system.unknowns, parts, strict=True):
            u.x.array[:] = part

    def _shift(self, origin: Floats, share: float) -> None:
        fixed = self._system.fixed
        self._set(origin)
        self._gap[fixed] = share * (origin[fixed] - self._system.boundary_values(Packet())[:, 0])
        self._offset = np.where(fixed[self._owned], 0.0, share * self._assemble(lifts=False))

    def _solve(self, start: Floats, most: int) -> None:
        defaults = {"snes_max_it": most, "snes_stol": 0.0, "snes_divergence_tolerance": -3}
        if not any(key.startswith(("pc_", "ksp_type")) for key in self._options or ()):
            defaults |= ksp.direct_options(False, 200)
        options = defaults | {"mat_mumps_icntl_48": 0} | dict(self._options or {})
        database = PETSc.Options(self._prefix)
        for key, value in options.items():
            database[key] = value
        try:
            snes = self._snes = self._snes or self._made()
            snes.setTolerances(max_it=options["snes_max_it"])
            self._x.array[:], self._starts_singular = start[self._owned], False
            self._start = np.maximum(*self._extremes(self._x.array_r))
            if self._options is None:
                snes.getLineSearch().setType("bt")
                with suppress(SolveError):
                    return self._run(snes)
                # The line search works on the residual's norm, which stalls where units differ.
                snes.getLineSearch().setType("basic")
                if not np.isfinite(self._x.norm()):
                    self._x.array[:] = start[self._owned]
            return self._run(snes)
        finally:
            for key in options:
                del database[key]

    def _made(self) -> PETSc.SNES:
        own, snes = weakref.proxy(self), PETSc.SNES().create(self._x.comm)  # no reference cycle
        for operator in self._operators:
            self._assemble_matrix(operator)
        snes.setOptionsPrefix(self._prefix)
        snes.setFunction(lambda _, x, r: own._residual(x, r), self._r)
        snes.setJacobian(lambda _, x, *__: own._jacobian(x), *(x.matrix for x in self._operators))
        try:
            snes.setFromOptions()
        except PETSc.Error as error:
            message = f"PETSc refuses petsc_options={self._options}:\n{error}"
            raise errors.ValueError(message) from None
        snes.setErrorIfNotConverged(False)
        snes.getKSP().setErrorIfNotConverged(False)
        if snes.getType() == "newtonls":
            snes.setConvergenceTest(lambda snes, step, norms: own._test(snes, step, norms[2]))
        return snes

    def _run(self, snes: PETSc.SNES) -> None:
        self._is_finite, self._small_steps = True, 0
        snes.solve(None, self._x)
        if snes.getType() != "newtonls":
            convergence.check_users_solver(snes)
        elif snes.getConvergedReason() <= 0:
            convergence.renew_failed_factors(snes)
            if not self._is_finite or snes.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE:
                raise SolveError(failures.NO_JACOBIAN)
            if snes.getConvergedReason() != _REASONS.DIVERGED_LINE_SEARCH:
                raise SolveError(failures.NOT_CONVERGED)
            if self._errors(snes)[0] > 10 * TOLERANCE:  # Otherwise the residual is rounding error.
                raise SolveError(failures.NO_DESCENT)
        elif "ksp_atol" in (self._options or ()) and snes.its:
            convergence.require_accurate(snes.getKSP())
        if snes.its and self._is_singular(snes):
            raise SolveError(failures.NOT_UNIQUE)
        if self._starts_singular:  # Rounding has then chosen among the solutions.
            raise SolveError(failures.NO_JACOBIAN)
        self._take(self._x)

    def _is_singular(self, snes: PETSc.SNES) -> bool:
        """Whether the last Jacobian is. That of a user's own solver is not examined."""
        try:
            if self._options is None:
                ksp.probe(snes.getKSP())
        except failures.SingularError:
            return True
        return False

    def _test(self, snes: PETSc.SNES, step: int, norm: float) -> int:
        last, self._norm = vars(self).get("_norm", 0.0), norm
        if not self._is_finite or not np.isfinite(norm):
            return int(_REASONS.DIVERGED_FUNCTION_DOMAIN)
        if not norm:
            return int(_REASONS.CONVERGED_FNORM_ABS)
        if step:
            self._starts_singular |= step == 1 and self._is_singular(snes)
            error, rounding = self._errors(snes)
            self._small_steps = self._small_steps + 1 if rounding <= ROUNDING else 0
            if self._small_steps > 2 - (error <= TOLERANCE) * (1 + (norm <= last / 2)):
                return int(_REASONS.CONVERGED_SNORM_RELATIVE)
        return int(_REASONS.DIVERGED_MAX_IT if step >= snes.max_it else _REASONS.ITERATING)

    @np.errstate(all="ignore")
    def _errors(self, snes: PETSc.SNES) -> tuple[float, float]:
        """The last correction, relative to each field's range and to its largest value."""
        A, blocks = self._operators[0].matrix, []
        is_free = ~self._system.fixed[self._owned]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(is_free)) * is_free
        with destroying(*A.createVecs()) as (x, product):
            for field in self._fields:
                x.array[:] = signs * field
                A.mult(x, product)
                blocks.append(np.maximum(*self._extremes(product.array_r)))
        below, high = self._extremes(self._x.array_r)
        ranges, largest, _ = field_sizes(-below, high, self._start, np.stack(blocks, axis=1))
        step = np.maximum(*self._extremes(snes.getSolutionUpdate().array_r))
        return float((step / ranges).max()), float((step / largest).max())

    def _extremes(self, values: Floats) -> Floats:
        """The maxima of −values and of values in each field, with shape `(2, fields, 1)`."""
        own = [[x[field].max(initial=-np.inf) for field in self._fields] for x in (-values, values)]
        self._system.comm.Allreduce(MPI.IN_PLACE, found := np.array(own), MPI.MAX)
        return found[..., None]

    def _take(self, x: PETSc.Vec) -> None:
        """Write a vector into the unknowns, with the ties applied."""
        values = x.array_r
        if (T := self._operators[0].ties) is not None:
            with destroying(x.duplicate()) as tied:
                T.mult(x, tied)
                values = tied.array_r.copy()
        parts = np.split(values, np.cumsum(self._sizes[:-1], dtype=int))
        for u, part in zip(self._system.unknowns, parts, strict=True):
            u.x.array[: len(part)] = part
            u.x.scatter_forward()

    def _assemble(self, lifts: bool) -> Floats:
        """The residual at the owned dofs. With `lifts`, the gap to the boundary values is in it."""
        system, values = self._system, self._values() - self._gap
        fixed, wanted = system.fixed, system.boundary_values(Packet())[:, 0]
        gap = np.zeros(len(values))
        gap[fixed] = np.where(
            np.isclose(values[fixed], wanted, 1e-15, 0), 0, values[fixed] - wanted
        )
        lifts = lifts and bool(system.comm.allreduce(gap.any()))
        for b, L, row in zip(self._vectors, system.compiled_L, system.compiled_a, strict=True):
            b.array[:] = 0.0
            if L is not None:
                fem.assemble_vector(b.array, L)
            if lifts:
                parts = np.split(values, system.starts[1:-1])
                fem.apply_lifting(b.array, row, system.bcs_by_block, parts, -1.0)
            b.scatter_reverse(la.InsertMode.add)
        return np.where(fixed, gap, np.concatenate([b.array for b in self._vectors]))[self._owned]

    def _residual(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        self._take(x)
        r.array[:] = self._assemble(lifts=True) - self._offset
        if (T := self._operators[0].ties) is not None:
            with destroying(r.copy()) as untied:
                T.multTranspose(untied, r)

    def _jacobian(self, x: PETSc.Vec) -> None:
        self._take(x)
        for operator in self._operators:
            self._is_finite &= self._assemble_matrix(operator)

    @staticmethod
    def _assemble_matrix(operator: Operator) -> bool:
        """Assemble, or put the identity in place of a matrix that is not finite."""
        try:
            operator.assemble()
        except SolveError:
            operator.matrix.zeroEntries()
            operator.matrix.shift(1.0)
            return False
        return True
