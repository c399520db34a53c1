"""A linear problem that is solved many times."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, InputTransform, has_alias, unique_inputs
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.problems.base import (
    Adjoint,
    Checksum,
    TwoPaths,
    condition_checksums,
    settings_fingerprint,
)
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all
from sfem_fenicsx.solvers.batched.tuned import TunedPath
from sfem_fenicsx.solvers.failures import UnknownInputError, UnsuitedError
from sfem_fenicsx.solvers.forms.point_loads import point_loads_in
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.ties import Tie
from sfem_fenicsx.solvers.petsc.adjoint import LinearAdjoint
from sfem_fenicsx.solvers.petsc.general import GeneralPath
from sfem_fenicsx.solvers.petsc.guards import range_guards, sign_guards
from sfem_fenicsx.solvers.petsc.matrices import diagonal_of
from sfem_fenicsx.solvers.petsc.system import System

STUDY_INPUTS: ContextVar[frozenset[InputTransform] | None] = ContextVar(
    "study_inputs", default=None
)
"""The inputs that the running study draws, if one is running."""


class LinearProblem(TwoPaths):
    """Find u such that a(u, v) = L(v), for each sample of the random inputs. Collective.

    The arguments are those of DOLFINx's `LinearProblem`, with a few more. A study takes the tuned
    path where it can: assembly is one sparse product, and the samples are factorised in batches.
    Any other problem takes the general path, through DOLFINx and PETSc, with the same answers.
    Coefficients and boundary values may be changed between runs.

    Args:
        a: The bilinear UFL form, or lists of them by row and column, with None for a zero block.
        L: The linear UFL form, or a list with one for each row.
        bcs: Dirichlet conditions. Their values may be random.
        u: The Function for the solution, or with blocks a list of Functions. By default the problem
            creates them.
        petsc_options: Options for PETSc's KSP. Giving them selects the general path.
        petsc_options_prefix: The prefix of the KSP options, as in DOLFINx. The default is a unique
            prefix.
        ties: Arrays of local dofs. The dofs of each array share one value, as under a rigid plate.
            The dofs of a pair `(dofs, shapes)` take the values `shapes @ q` with a few unknowns q,
            as under a plate that may tilt. `shapes` has a row for each dof.
        ranges: A mapping from labels to `(expression, low, high)`. A sample fails if the expression
            is not strictly between `low` and `high` at every dof or cell midpoint.
        nullspace: The null space of the matrix, as a PETSc `NullSpace` or a list of Functions. With
            blocks, each entry is a list with a Function or None for each block. The dof vector of
            the solution is orthogonal to the null space. If the load is out of balance, its
            component in the null space is removed, with a warning.
        P: Forms like `a`, from which the preconditioner of `petsc_options` is built.
        kind: DOLFINx's matrix kind, which has no effect here. Blocks always go into one matrix, and
            `"pc_type": "fieldsplit"` finds them under the names that DOLFINx gives them.
        form_compiler_options: Options for FFCx, as in DOLFINx.
        jit_options: Options for the C compiler, as in DOLFINx.
        entity_maps: The maps to the submeshes that the forms, or the outputs, use.

    Examples:
        −k u″ = 1 on a unit bar that is held at x = 0. Its end has u = 1 / 2k.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> k = sfem.RandomVariable(V.mesh, sfem.Normal(mean=2.0, std=0.1), name="k")
        >>> held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = sfem.LinearProblem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, bcs=[held])
        >>> print(f"{problem.solve().x.array.max():.3f}")
        0.250
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | Sequence[fem.Function] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        ties: Sequence[Tie] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
        nullspace: Any = None,
        P: Any = None,
        kind: Any = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        compiler = CompilerOptions(form_compiler_options, jit_options, entity_maps)
        bcs = () if bcs is None else bcs
        self._system = system = System((a, L, P), bcs, u, ties, nullspace, compiler)
        self._definition = {"form a": a, "form L": L} | ({} if P is None else {"form P": P})
        self._options = None if petsc_options is None else dict(petsc_options)
        self._prefix = petsc_options_prefix
        self._signs = sign_guards(system.compiled_a, system.comm)
        self._signs_known = system.watch(a)
        bounded = range_guards(ranges, system.spaces[0].mesh)
        self._ranges = {f"the range of {guard.label!r}": guard for guard in bounded}
        self._guard = _guard_of([*self._signs, *bounded])
        self._inputs = unique_inputs(system.inputs + [i for guard in bounded for i in guard.inputs])
        self._point_loads = point_loads_in([a, L])
        self._tuned_path: TunedPath | None = None
        self._refusal = ""
        self._refused = system.watch([a, L])

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("a", "L", "bcs", "petsc_options") and type(self) is LinearProblem:
            raise errors.AttributeError(
                f"A LinearProblem reads {name} once, so assigning it would change nothing. Change "
                "the values of its Functions and Constants, or make a new problem."
            )
        super().__setattr__(name, value)

    @property
    def u(self) -> Any:
        """The solution: a Function, or with blocks a list of them."""
        return list(self._system.unknowns) if self._system.blocked else self._system.unknowns[0]

    def solve(self) -> Any:
        """Solve once with PETSc, for the current values of the inputs. Collective.

        The factors are kept while the matrix stays the same, as from one time step to the next.

        Returns:
            The solution `u`, with its ghost values up to date.

        Raises:
            SolveError: The matrix is singular, a coefficient is out of range, or the solver failed.
        """
        drawn = STUDY_INPUTS.get()
        if drawn is not None and (left := [s.name for s, _ in self._inputs if s not in drawn]):
            raise UnknownInputError(
                f"The study does not know of the random input {left[0]!r}, which a callable uses, "
                "so it would stay fixed. Add it to inputs=."
            )
        if drawn is None:
            wait_for_all(self._system.comm, "LinearProblem.solve")
        self._take_in_changes()
        for reason in self._guard({source: array[None] for source, array in self._inputs}).values():
            raise SolveError(reason)
        self._general.solve()
        return self.u

    def definition(self) -> dict[str, Any]:
        return self._definition

    def unknowns(self) -> list[fem.Function]:
        return self._system.unknowns

    def conditions(self) -> list[fem.DirichletBC]:
        return self._system.bcs

    def ranges(self) -> dict[str, Any]:
        return {label: guard.expression for label, guard in self._ranges.items()}

    def inputs(self) -> list[Input]:
        return self._inputs

    def compiler(self) -> CompilerOptions:
        return self._system.compiler

    def prepare(self, inputs: Sequence[Input]) -> None:
        wait_for_all(self._system.comm, "LinearProblem.path, .reason or a study")
        self._signs_known.forget()
        self._take_in_changes()

    def batch_solver(self, inputs: Sequence[Input]) -> TunedPath | None:
        for reason in self._guard({s: s.medians()[None] for s, _ in self._inputs}).values():
            raise SolveError(f"With every input at its median: {reason}.")
        if obstacle := self._obstacle(inputs) or self._tuned_refusal():
            self._general.prepare()
            self._reason = f"general path, because {obstacle}; {self._general.description}"
            return None
        assert self._tuned_path is not None
        self._reason = "tuned path, because the forms are linear in their random factors; "
        self._reason += self._tuned_path.reduced.description
        return self._tuned_path

    def adjoint(self) -> Adjoint | None:
        if self._shares([u.x.array for u in self.unknowns()]):
            return None
        return LinearAdjoint(self._system, self._general)

    def stiffness(self) -> Floats:
        """The diagonal of the matrix, for the current values of the inputs."""
        blocks = self._system.compiled_a
        return np.concatenate([diagonal_of(row[k]) for k, row in enumerate(blocks)])

    def description(self) -> str:
        return f"LinearProblem: {self._reason}"

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        system = self._system
        found: dict[str, Any] = {"petsc_options": str(sorted((self._options or {}).items()))}
        found |= settings_fingerprint(sorted((system.compiler.form_options or {}).items()))
        for k, (u, bcs) in enumerate(zip(system.unknowns, system.bcs_by_block, strict=True)):
            block = f" of block {k}" if system.blocked else ""
            found |= {key + block: x for key, x in condition_checksums(u, bcs, checksum).items()}
        if system.nullspace is not None:
            found["the null space"] = f"{len(system.nullspace.basis)} vectors"
        if system.ties is not None:
            numbers = np.zeros(len(system.fixed))
            for number, dofs in enumerate(system.ties.dofs, start=1):
                numbers[dofs] = number
            found["the ties"] = checksum(system.spaces[0], numbers)
        for label, guard in self._ranges.items():
            found[label] = f"{guard.low:.10g} to {guard.high:.10g}"
        return found

    def __repr__(self) -> str:
        size = sum(map(global_size, self._system.spaces))
        how = f"general path, because the mesh is distributed over {self._system.comm.size} ranks"
        if self._system.comm.size == 1:  # Printing must not be collective.
            try:
                how = self.reason
            except SolveError as error:
                how = str(error)
        return f"LinearProblem({size:,} dofs: {how})"

    @functools.cached_property
    def _general(self) -> GeneralPath:
        return GeneralPath(self._system, self._options, self._prefix)

    def _take_in_changes(self) -> None:
        for load in self._point_loads:
            load.follow_mesh()
        if self._signs_known.changed():
            for guard in self._signs:
                guard.reset()
            self._signs_known.record()

    def _shares(self, arrays: list[Floats]) -> bool:
        """Whether a deterministic coefficient shares memory with one of `arrays`, on any rank."""
        used = [*self._definition.values(), self._system.bcs]
        return bool(self._system.comm.allreduce(has_alias(used, arrays)))

    def _obstacle(self, inputs: Sequence[Input]) -> str:
        """The reason that rules out the tuned path before the forms are analysed, or ""."""
        system = self._system
        obstacles = {
            "petsc_options were given": self._options is not None,
            f"the mesh is distributed over {system.comm.size} ranks": system.comm.size > 1,
            "the forms are blocks": len(system.spaces) > 1,
            "the matrix has a null space": system.nullspace is not None,
            "the forms depend on the solution's own Function": (
                self._shares([u.x.array for u in system.unknowns])
            ),
            "a Function in the forms shares a random field's vector": (
                self._shares([array for _, array in inputs])
            ),
        }
        return next((obstacle for obstacle, holds in obstacles.items() if holds), "")

    def _tuned_refusal(self) -> str:
        """Prepare the tuned path. Return the reason why it cannot take the forms, or ""."""
        if self._refused.changed():
            try:
                self._tuned_path = self._tuned_path or TunedPath(self._system, self._guard)
                self._tuned_path.prepare()
            except UnsuitedError as error:
                self._tuned_path = None
                self._refusal = f"the tuned one cannot take the form: {error}"
                self._refused.record()
            else:
                self._refusal = ""
                self._refused.forget()
        return self._refusal


def _guard_of(guards: Sequence[Any]) -> Callable[[Values], dict[int, str]]:
    """Combine guards into one. If several fail a sample, the first one gives the reason."""
    return lambda values: {k: why for guard in reversed(guards) for k, why in guard(values).items()}
