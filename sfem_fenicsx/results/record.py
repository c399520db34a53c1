"""The raw state of a Monte Carlo run, which checkpoints and saved results both hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.meshes.ordering import dof_order
from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.probability.moments import Moments
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints


@dataclass
class FieldRecord:
    """The moments of a field output at the local dofs, ghosts included.

    Attributes:
        order: Each dof's place in the order that the partition does not change.
    """

    space: fem.FunctionSpace
    order: Ints
    moments: Moments

    @classmethod
    def empty(cls, space: fem.FunctionSpace) -> "FieldRecord":
        """The record of no samples. Collective."""
        order = dof_order(space)
        return cls(space, order, Moments.empty(len(order)))

    @property
    def owned_order(self) -> Ints:
        """`order`, with −1 for the ghosts."""
        return np.where(np.arange(len(self.order)) < owned_size(self.space), self.order, -1)


@dataclass
class Record:
    """Everything that is known of a run.

    Attributes:
        outputs: A scalar's samples, NaN where there is none, or a field's moments.
        done: Whether each sample has been run, with success or not.
        failures: Why each failed sample has failed.
        provenance: The seed, inputs, methods and versions, as plain data.
        fingerprint: What tells this study from another.
    """

    outputs: dict[str, Floats | FieldRecord]
    done: Bools
    failures: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    fingerprint: dict[str, Any] = field(default_factory=dict)

    @property
    def scalars(self) -> dict[str, Floats]:
        """The scalar outputs."""
        return {name: x for name, x in self.outputs.items() if not isinstance(x, FieldRecord)}

    @property
    def fields(self) -> dict[str, FieldRecord]:
        """The field outputs."""
        return {name: x for name, x in self.outputs.items() if isinstance(x, FieldRecord)}

    def resize(self, samples: int) -> None:
        """Cut the run, or lengthen it by samples that are still to do."""
        more = (0, max(samples - len(self.done), 0))
        self.done = np.pad(self.done[:samples], more)
        for name, values in self.scalars.items():
            self.outputs[name] = np.pad(values[:samples], more, constant_values=np.nan)
        self.failures = {index: why for index, why in self.failures.items() if index < samples}
