"""The interface between a study and the problem that it solves.

Every problem is a `Problem`. It may also follow any of three protocols: `SolvesBatches`,
`StepsInTime` and `HasAdjoint`.
"""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, InputTransform, inputs_in, source_of
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import DEFAULT_COMPILER, CompilerOptions
from sfem_fenicsx.solvers.batched.batches import BatchSolver

Adjoint = Callable[..., dict[InputTransform, Floats]]
"""Just after a solve, takes the derivatives of a scalar by each unknown's dofs to those by each
input's. Both are this rank's shares, over its local dofs.

For a problem in time, the list goes on with the coefficients of `changing`. A second argument may
give such a list for each time, by its index, while the Functions hold the state at that time."""

Checksum = Callable[[Any, Floats], list[float]]
"""Takes a space and its local values to a few numbers that no partition changes."""

SOLUTIONS: "weakref.WeakValueDictionary[int, fem.Function]" = weakref.WeakValueDictionary()
"""The Functions that any of this library's equations solves for, by their `id`."""


class Problem(ABC):
    """Solves for its unknowns, given the values that its random inputs hold.

    A new kind needs `definition`, `unknowns` and `solve`. Every method is collective over the
    mesh's ranks.

    Attributes:
        model_description: Gives a soil model's description as plain data. It must not refer to the
            problem, or the two would form a reference cycle.
        warnings: The warnings that were given when it was made, which a report repeats.
        solver_tolerance: The relative error of an iterative solve, which makes its outputs noisy.
    """

    model_description: Callable[[], dict[str, Any]] | None = None
    warnings: Sequence[str] = ()
    solver_tolerance = 0.0

    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """The forms, expressions and coefficients, under the labels that messages give them."""

    @abstractmethod
    def unknowns(self) -> list[fem.Function]:
        """The Functions that a solve writes. Each sample starts from their original values."""

    @abstractmethod
    def solve(self) -> Any:
        """Solve for the values that the inputs now hold. Any exception fails the sample."""

    def conditions(self) -> list[fem.DirichletBC]:
        """The Dirichlet boundary conditions."""
        return []

    def ranges(self) -> dict[str, Any]:
        """The expressions that fail a sample by leaving their ranges, labelled as `definition`."""
        return {}

    def inputs(self) -> list[Input]:
        """The random inputs that it is known to use."""
        return inputs_in([*self.definition().values(), self.conditions()])

    def callables(self) -> list[Callable[[], Any]]:
        """The user's own code that a solve runs, which may read or change anything."""
        return []

    def compiler(self) -> CompilerOptions:
        """How to compile its outputs."""
        return DEFAULT_COMPILER

    def solving_for(self, unknowns: Sequence[fem.Function]) -> AbstractContextManager[None]:
        """A block in which only these unknowns are read, so that a solve may leave the rest."""
        return nullcontext()

    def prepare(self, inputs: Sequence[Input]) -> None:
        """Get ready to solve samples of a study's inputs."""
        return

    def description(self) -> str:
        """How it is solved, for the report, once `prepare` has run."""
        return type(self).__name__

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        """Texts and checksums that identify the problem, beyond its `definition`."""
        unknowns, bcs = self.unknowns(), self.conditions()
        if len(unknowns) == 1:
            return condition_checksums(unknowns[0], bcs, checksum)
        found: dict[str, Any] = {}
        for k, u in enumerate(unknowns):
            own = [bc for bc in bcs if compat.applies_to(bc, u.function_space)]
            checksums = condition_checksums(u, own, checksum)
            found |= {f"{key} of block {k}": x for key, x in checksums.items()}
        return found


@runtime_checkable
class SolvesBatches(Protocol):
    """A problem that may solve many samples at once."""

    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver | None:
        """After `prepare`, the solver for batches, or None if samples must go one at a time."""


@runtime_checkable
class StepsInTime(Protocol):
    """A problem whose outputs can be recorded at each of its times.

    Attributes:
        times: The start, and the end of each step.
        history_times: The times at which a `History` is reported.
    """

    times: Floats
    history_times: Floats

    def states(self) -> Iterator[int]:
        """Solve, and pause at each time with that time's index."""

    def changing(self) -> list[fem.Function | fem.Constant]:
        """The coefficients, other than the unknowns, that are set in each step."""

    def earlier_values(self, parts: Any) -> list[tuple[fem.Function, fem.Function]]:
        """The Functions that an output reads as the last step did, each with a copy from then."""

    def written_later(self) -> list[Any]:
        """The coefficients that are set only after the last time, so that they have no history."""


@runtime_checkable
class HasAdjoint(Protocol):
    """A problem whose gradients take one adjoint solve, instead of finite differences."""

    def adjoint(self) -> Adjoint | None:
        """The adjoint solver, or None if it cannot serve the present outputs."""


class TwoPaths(Problem):
    """A problem that takes the tuned path where it can, and records why it does or does not."""

    _reason = ""

    @abstractmethod
    def batch_solver(self, inputs: Sequence[Input]) -> BatchSolver | None:
        """The tuned path, or None for the general one."""

    @property
    def path(self) -> str:
        """`"tuned"` or `"general"`: how a study solves this problem. Collective."""
        return self.reason.partition(" ")[0]

    @property
    def reason(self) -> str:
        """Why the problem takes its path, and which solver it uses there. Collective."""
        self.prepare(self.inputs())
        self.batch_solver(self.inputs())
        return self._reason


def settings_fingerprint(settings: object) -> dict[str, str]:
    """The entry for a solver's settings. If they change, stored samples are solved again."""
    return {"the solver's settings": f"#{settings}"}


def written_by(problem: Problem) -> list[Any]:
    """All the Functions and Constants that a solve writes, with the unknowns first."""
    changing = problem.changing() if isinstance(problem, StepsInTime) else []
    return [*problem.unknowns(), *changing]


def condition_checksums(
    u: fem.Function, bcs: Sequence[fem.DirichletBC], checksum: Checksum
) -> dict[str, Any]:
    """The part of a fingerprint for the conditions on one unknown."""
    if not bcs:
        return {}
    V, (fixed, values) = u.function_space, np.zeros((2, len(u.x.array)))
    for bc in bcs:
        fixed[bc.dof_indices()[0]] = 1.0
        if not source_of(bc.g):
            bc.set(values)
    return {"the fixed dofs": checksum(V, fixed), "the boundary values": checksum(V, values)}
