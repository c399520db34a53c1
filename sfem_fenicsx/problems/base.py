"""All that a study knows of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, Source, inputs_in, source_of
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import DEFAULT_COMPILER, CompilerOptions
from sfem_fenicsx.solvers.batched.batches import BatchSolver

Adjoint = Callable[[list[Floats]], dict[Source, Floats]]
"""Just after a solve, takes the derivatives of a scalar by each unknown's dofs to those by each
input's. Both are this rank's shares, over its local dofs."""

Checksum = Callable[[Any, Floats], list[float]]
"""Takes a space and its local values to a few numbers that no partition changes."""


class Problem(ABC):
    """Takes the values that its random inputs hold to values of its unknowns.

    A new kind needs `definition`, `unknowns` and `solve`. Every method is collective over the
    mesh's ranks.

    Attributes:
        portrait: Gives a soil model's part of a portrait. It must not refer to the problem.
        warnings: Those that were given when it was made, which a report repeats.
    """

    portrait: Callable[[], dict[str, Any]] | None = None
    warnings: Sequence[str] = ()

    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """Its forms, expressions and coefficients, under the labels that messages give them."""

    @abstractmethod
    def unknowns(self) -> list[fem.Function]:
        """What a solve writes. Each sample starts from the values that they had at first."""

    @abstractmethod
    def solve(self) -> Any:
        """Solve for the values that the inputs now hold. Any exception fails the sample."""

    def times(self) -> Floats | None:
        """Those that it steps through, if it does."""
        return None

    def history_times(self) -> Floats | None:
        """Those at which a `History` is taken."""
        return self.times()

    def states(self) -> Iterator[int]:
        """Solve, and pause at each of its times with that time's index."""
        self.solve()
        yield 0

    def check_output(self, name: str, part: Any) -> None:
        """Raise if a form or an expression of an output would be read wrongly. Collective."""
        return

    def changing(self) -> list[Any]:
        """The Functions and Constants, beside its unknowns, that it sets as it steps."""
        return []

    def conditions(self) -> list[fem.DirichletBC]:
        """Its boundary conditions."""
        return []

    def ranges(self) -> dict[str, Any]:
        """The expressions that fail a sample by leaving their ranges, labelled as `definition`."""
        return {}

    def solver_settings(self) -> str:
        """Choices that may change the answer. If they differ, stored samples are run again."""
        return ""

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

    def prepare(self, inputs: Sequence[Input], batches: bool) -> BatchSolver | None:
        """Get ready for samples of a study's inputs. Return a batch solver, if it has one to give.

        `batches` is False where the study will solve one sample at a time, and only a few.
        """
        return None

    def adjoint(self) -> Adjoint | None:
        """The way to its gradients. Without one, a study takes finite differences."""
        return None

    def accuracy(self) -> float:
        """The relative error of a solve that stops early, which makes its outputs that rough."""
        return 0.0

    def stiffness(self) -> Floats | None:
        """The diagonal of its matrix for the present values, which shows how much that varies."""
        return None

    def description(self) -> str:
        """How it is solved, for the report, once `prepare` has run."""
        return type(self).__name__

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        """What tells it from another problem with the same `definition`: text, or checksums."""
        unknowns, bcs = self.unknowns(), self.conditions()
        if len(unknowns) == 1:
            return condition_checksums(unknowns[0], bcs, checksum)
        found: dict[str, Any] = {}
        for k, u in enumerate(unknowns):
            own = [bc for bc in bcs if compat.applies_to(bc, u.function_space)]
            checksums = condition_checksums(u, own, checksum)
            found |= {f"{key} of block {k}": x for key, x in checksums.items()}
        return found


class TwoPaths(Problem):
    """A problem whose `prepare` chooses the tuned or the general path, and notes why."""

    _reason = ""

    @property
    def path(self) -> str:
        """`"tuned"` or `"general"`: how a study solves this problem. Collective."""
        return "general" if self.prepare(self.inputs(), batches=True) is None else "tuned"

    @property
    def reason(self) -> str:
        """Why the problem takes its path, and which solver it uses there. Collective."""
        self.prepare(self.inputs(), batches=True)
        return self._reason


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
