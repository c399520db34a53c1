"""The interface of a solver that solves many samples at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.solvers.forms.pointwise import Values

Observer = Callable[[int, int, Values, Floats], bool | None]
"""Takes a packet's first sample index, a time index, the input values and the unknowns.

It returns True once no later step is needed.
"""


class Solutions(NamedTuple):
    """The solutions of a batch.

    Attributes:
        u: The concatenated arrays of the unknowns, in the layout of `lanes.pack`, with shape
            `(packets, dofs, width)`.
        failures: The reason for each failed sample, by its row in the batch.
    """

    u: Floats
    failures: dict[int, str]


class BatchSolver(ABC):
    """Solves batches on a mesh of one rank. No sample's result may depend on the other samples."""

    @property
    def batch(self) -> int:
        """The smallest batch size that reaches full speed on any processor."""
        return 1

    @abstractmethod
    def solve(self, values: Values, samples: int) -> Solutions:
        """Solve for a batch of input values."""

    def solve_for(self, dofs: Ints | None, values: Values, samples: int) -> Solutions:
        """Solve for a batch when only `dofs` will be read. None stands for all dofs."""
        return self.solve(values, samples)

    def solve_observed(
        self, dofs: Ints | None, values: Values, samples: int, observe: Observer
    ) -> Solutions:
        """Solve a transient batch, and call `observe` for each packet at each time.

        Only `dofs` need to be up to date when `observe` is called. None stands for all dofs.
        """
        raise errors.TypeError(f"{type(self).__name__} cannot record a History.")
