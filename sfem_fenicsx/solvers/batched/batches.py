"""What a study asks of a solver that takes many samples at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.solvers.forms.pointwise import Values

Observer = Callable[[int, int, Values, Floats], None]
"""Takes a packet's first sample, the number of a time, its inputs' values, and its unknowns."""


class Solutions(NamedTuple):
    """The solutions of a batch.

    Attributes:
        u: The unknowns' arrays end to end, as from `lanes.pack`: shape `(packets, dofs, width)`.
        failures: Why each failed sample has failed, by its row in the batch.
    """

    u: Floats
    failures: dict[int, str]


class BatchSolver(ABC):
    """Solves on a mesh of one rank. A sample's result must not depend on the others."""

    @property
    def batch(self) -> int:
        """The fewest samples that it solves at full speed, on any processor."""
        return 1

    @abstractmethod
    def solve(self, values: Values, samples: int) -> Solutions:
        """Solve for a batch of the inputs' values."""

    def solve_for(self, dofs: Ints | None, values: Values, samples: int) -> Solutions:
        """The same where only some dofs will be read, or with None all."""
        return self.solve(values, samples)

    def solve_observed(
        self, dofs: Ints | None, values: Values, samples: int, observe: Observer
    ) -> Solutions:
        """The same for a problem that has times, showing some dofs of each packet at each."""
        raise errors.TypeError(f"{type(self).__name__} cannot record a History.")
