"""A linear problem that steps through time."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, array_of, has_alias
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.problems.time_stepping import TimeStepping
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.batched.batches import BatchSolver
from sfem_fenicsx.solvers.batched.stepping import TunedSteps
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.nodal import Assignment
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.solvers.forms.ties import Tie
from sfem_fenicsx.solvers.packets import uses


class TransientProblem(TimeStepping):
    """Solve a(u, v) = L(v) in each step of your own time scheme. Collective.

    This is `TimeStepping` for a `LinearProblem`, and its outputs are read in the same way. If L is
    linear in `previous`, each distinct matrix of a sample is factorised once.

    Args:
        a: The bilinear form of one step, or blocks as for `LinearProblem`.
        L: The linear form of one step, which uses `previous`.
        previous: The Function that holds the state at `times[0]`, or with blocks a list of
            Functions. It receives the solution of each step. Every solve
            starts again from the initial state, until you write another state into `previous`.
        times: The start time, and then the end time of each step.
        initial: The initial state, as a number or a UFL expression, which may be random. With
            blocks, give a list with a state or None for each block. A node that several cells share
            takes the mean of their values.
        step: The Constant that is set to the length of each step.
        time: The Constant that is set to the time at the end of each step.
        bcs: Dirichlet conditions. Their values may be random, or be set by `updates`.
        u: The Function for the solution, or with blocks a list of Functions. By default the problem
            creates them.
        updates: A mapping from Constants or Functions, such as boundary values, to the expressions
            that they are set to before each step. The expressions may use `time`, and may be
            random.
        history_times: The times at which a `History` is reported. The default is `times`. Values
            between steps are interpolated linearly.
        petsc_options: Options for PETSc's KSP, as in `LinearProblem`.
        ties: The dofs that move together, as in `LinearProblem`.
        ranges: The allowed ranges of expressions, as in `LinearProblem`.

    Examples:
        ∂u/∂t = −u by backward Euler, which halves u in a step of one.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> dt = fem.Constant(V.mesh, 0.0)
        >>> a, L = (1 + dt) * u * v * ufl.dx, old * v * ufl.dx
        >>> problem = sfem.TransientProblem(
        ...     a, L, previous=old, times=[0, 1, 2], initial=8.0, step=dt
        ... )
        >>> print(problem.solve().x.array.round(6))
        [2. 2. 2. 2. 2.]
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        previous: fem.Function | Sequence[fem.Function],
        times: Any,
        initial: Any = None,
        step: fem.Constant | None = None,
        time: fem.Constant | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        u: fem.Function | Sequence[fem.Function] | None = None,
        updates: Mapping[Any, Any] | None = None,
        history_times: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        ties: Sequence[Tie] = (),
        ranges: Mapping[str, tuple[Any, float, float]] | None = None,
    ) -> None:
        self._step = LinearProblem(
            a,
            L,
            bcs=bcs,
            u=None if u is previous else u,
            petsc_options=petsc_options,
            ties=ties,
            ranges=ranges,
        )
        super().__init__(
            self._step,
            previous=previous,
            times=times,
            initial=initial,
            step=step,
            time=time,
            updates=updates,
            history_times=history_times,
        )
        self._forms, self._ties = (a, L), list(ties)
        self._tuned: TunedSteps | None = None

    def _require_memory(self) -> None:
        if not uses(self._used(), self._previous):
            raise errors.ValueError(
                "The forms do not use previous, so no step would follow from the last. Give the "
                "Function that stands for the old state in L."
            )
        if uses(self._used(), self._step.unknowns()):
            raise errors.ValueError(
                "The forms use u, which holds no state at the start. Write them with previous."
            )

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver | None:
        if self._step.may_tabulate(inputs) and self._may_tabulate():
            with suppress(UnsuitedError):
                first = next(iter(self._initial), None)
                self._tuned = self._tuned or TunedSteps(
                    self._forms,
                    self.conditions(),
                    self._ties,
                    self._previous[0],
                    self._clock,
                    self._updates,
                    functools.partial(_first_states, first, self._first),
                    self._step.guards,
                    self.compiler(),
                )
                self._tuned.prepare()
                self._reason = f"tuned path; {self._tuned.reduced.description}"
                return self._tuned
            self._tuned = None
        return super().batch_solver(inputs)

    def _may_tabulate(self) -> bool:
        """Whether only the load depends on the state, and only boundary values are updated."""
        (a, L), state = self._forms, self._previous
        expressions = [x.expression for x in (*self._updates, *self._initial)]
        return not (
            uses([a, self.conditions(), expressions], state)
            or has_alias(L, map(array_of, state), state)
            or uses([a, L, expressions], [update.target for update in self._updates])
            or uses(list(self.ranges().values()), [*state, *self.changing()])
        )


def _first_states(
    initial: Assignment | None, given: list[Floats], values: Values, n: int
) -> Floats:
    """The initial states of n samples. A method would put the problem in a reference cycle."""
    return given[0][None] if initial is None else initial.rows(values, n)
