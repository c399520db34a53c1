"""Adapters that give DOLFINx's own problem classes the `Problem` interface."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from sfem_fenicsx.fields.inputs import Input, at_medians, inputs_in, restored
from sfem_fenicsx.problems.base import Checksum, Problem, settings_fingerprint
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.failures import NOT_FINITE
from sfem_fenicsx.solvers.forms.point_loads import point_loads_in
from sfem_fenicsx.solvers.petsc import convergence, ksp
from sfem_fenicsx.solvers.petsc.general import at_a_regular_sample
from sfem_fenicsx.solvers.petsc.guards import sign_guards


class DolfinxProblem(Problem):
    """DOLFINx's `NonlinearProblem`, whose convergence is checked in each sample."""

    def __init__(self, problem: petsc.NonlinearProblem | petsc.LinearProblem) -> None:
        self._problem = problem
        self._signs: Sequence[Any] = ()  # Only a study has guards.

    def definition(self) -> dict[str, Any]:
        return {"form F": self._problem.F}

    def unknowns(self) -> list[fem.Function]:
        u = self._problem.u
        return list(u) if isinstance(u, Sequence) else [u]

    def conditions(self) -> list[fem.DirichletBC]:
        return compat.conditions_of(self._problem)

    def inputs(self) -> list[Input]:
        forms = [*self.definition().values(), self._problem.preconditioner]
        return inputs_in([forms, self.conditions()])

    def description(self) -> str:
        return f"DOLFINx's {type(self._problem).__name__}"

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        solver = self._problem.solver
        solvers = [solver, solver.getKSP()] if isinstance(solver, PETSc.SNES) else [solver]
        settings = [(x.getType(), *x.getTolerances()) for x in solvers]
        return super().fingerprint(checksum) | settings_fingerprint(settings)

    def _matrix(self) -> Any:
        return self._problem.J

    def prepare(self, inputs: Sequence[Input]) -> None:
        for load in point_loads_in([*self.definition().values()]):
            load.follow_mesh()
        self._inputs = self.inputs()
        self._signs = sign_guards(self._matrix(), self._problem.A.comm.tompi4py())
        # A first solve at the medians keeps whatever the solver reuses from depending on a sample.
        with at_medians(inputs), restored(u.x.array for u in self.unknowns()), suppress(SolveError):
            self.solve()  # The samples will fail by themselves.

    def solve(self) -> None:
        for guard in self._signs:
            for reason in guard({source: x[None] for source, x in self._inputs}).values():
                raise SolveError(reason)
        try:
            self._problem.solve()
        except PETSc.Error:
            convergence.check_users_solver(self._problem.solver)
            raise
        convergence.check_users_solver(self._problem.solver)
        self._take_solution()
        if not np.isfinite(self._problem.x.norm()):
            raise SolveError(NOT_FINITE)

    def _take_solution(self) -> None:
        """Copy the solution into `u`, since the check may have taken further Newton steps."""
        compat.update_ghosts(self._problem.x)
        petsc.assign(self._problem.x, self._problem.u)


class DolfinxLinearProblem(DolfinxProblem):
    """DOLFINx's `LinearProblem`. Its forms are compiled, so each sample's matrix is probed."""

    _probes = False

    def definition(self) -> dict[str, Any]:
        return {"form a": self._problem.a, "form L": self._problem.L}

    def conditions(self) -> list[fem.DirichletBC]:
        return list(self._problem.bcs)

    def _matrix(self) -> Any:
        return self._problem.a

    def prepare(self, inputs: Sequence[Input]) -> None:
        self._probes = False
        super().prepare(inputs)
        with restored(u.x.array for u in self.unknowns()):
            at_a_regular_sample(inputs, self._check_matrix)

    def _take_solution(self) -> None:
        return

    def _check_matrix(self) -> bool:
        problem = self._problem
        convergence.renew_failed_factors(problem.solver)
        problem.A.zeroEntries()
        petsc.assemble_matrix(problem.A, problem.a, bcs=problem.bcs)
        problem.A.assemble()
        self._probes = ksp.probe(problem.solver)
        return self._probes

    def solve(self) -> None:
        solver = self._problem.solver
        convergence.renew_failed_factors(solver)  # A probe may have left a failed factorisation.
        self._problem.x.zeroEntries()
        super().solve()
        ksp.require_symmetric_for_cholesky(solver)
        state = solver.its, solver.norm, solver.reason  # An output may read these values.
        if self._probes and not ksp.probe(solver):
            convergence.require_converged(solver)
        solver.its, solver.norm, solver.reason = state


ADAPTERS = {petsc.LinearProblem: DolfinxLinearProblem, petsc.NonlinearProblem: DolfinxProblem}
