"""The raw state of a Monte Carlo run, which checkpoints and saved results both hold."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.meshes.ordering import blocks_of, checksum, dof_order
from sfem_fenicsx.meshes.spaces import global_size, owned_size
from sfem_fenicsx.probability.estimators.moments import Moments
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.runtime.parallel.mpi import summed


class Axis(NamedTuple):
    """What the entries of an output lie along, and where."""

    label: str
    positions: Floats


@dataclass
class SampleRecord:
    """Every sample of an output, with shape `(samples, *shape)`, and NaN where there is none."""

    samples: Floats
    axis: Axis | None = None

    def checksum(self, row: Floats) -> list[float]:
        """A few numbers that tell one sample's value from another's."""
        if not np.ndim(row):
            return [float(row)]
        return checksum(row.ravel(), np.arange(row.size), MPI.COMM_SELF)

    def resize(self, samples: int) -> None:
        """Drop the last samples, or add samples that are still to be solved."""
        more = np.full((max(samples - len(self.samples), 0), *self.samples.shape[1:]), np.nan)
        self.samples = np.concatenate([self.samples[:samples], more])


@dataclass
class FieldRecord:
    """The moments of a field output at the local dofs, ghosts included.

    Each group streams its own moments, and they are merged only when the record is needed.

    Attributes:
        order: Each dof's place in the order that the partition does not change.
    """

    space: fem.FunctionSpace
    order: Ints
    moments: Moments
    _own: Moments | None = None

    @classmethod
    def empty(cls, space: fem.FunctionSpace) -> "FieldRecord":
        """The record of no samples. Collective."""
        order = dof_order(space)
        return cls(space, order, Moments.empty(len(order)))

    @property
    def owned_order(self) -> Ints:
        """`order`, with −1 for the ghosts."""
        return np.where(np.arange(len(self.order)) < owned_size(self.space), self.order, -1)

    def collect(self, rows: Floats) -> None:
        """Add samples that this group has solved."""
        self._own = self._own or Moments.empty(len(self.order))
        self._own.add(rows)

    def checksum(self, row: Floats) -> list[float]:
        """A few numbers that tell one sample's field from another's. Collective."""
        owned = owned_size(self.space)
        return checksum(row[:owned], self.order[:owned], self.space.mesh.comm)

    def merge(self, comm: MPI.Comm, group: int, speaks: bool) -> None:
        """Add up what the groups have collected. One rank `speaks` for each. Collective."""
        own, self._own = self._own or Moments.empty(len(self.order)), None
        if not (count := comm.allreduce(own.count if speaks else 0)):
            return
        if comm.size == self.space.mesh.comm.size:
            self.moments.merge(self._of_owners(own))
            return
        # A group that shares a larger mesh has a copy of a serial one on each of its ranks.
        if not self.space.mesh.comm.allreduce(speaks, MPI.LOR):
            own, group = Moments.empty(len(self.order)), -1
        self.moments.merge(self._of_all(own, count, comm, group))

    def _of_owners(self, own: Moments) -> Moments:
        """The only group's moments about their mean, with each ghost's taken from its owner."""
        own.move(own.mean)
        if self.space.mesh.comm.size > 1:
            function = function_on(self.space)
            for row in (own.centre, *own.sums):
                function.x.array[:] = row
                function.x.scatter_forward()
                row[:] = function.x.array
        return own

    def _of_all(self, own: Moments, count: int, comm: MPI.Comm, group: int) -> Moments:
        """The moments of the `count` samples of all groups, added up block by block."""
        merged = Moments(count, np.zeros_like(own.centre), np.zeros_like(own.sums))
        owned, means = self.owned_order >= 0, own.mean if own.count else own.centre
        # The means are averaged as offsets from one group's, so that a constant stays exact.
        first = comm.allreduce(group if own.count else comm.size, min)
        # Groups may be partitioned differently.
        for length, dofs, at in blocks_of(self.order, global_size(self.space), 2**18):
            gives = owned[dofs]

            def total_of(values: Floats, length: int = length, where: Ints = at[gives]) -> Floats:
                block = np.zeros((length, *values.shape[1:]))
                block[where] = values
                return summed(comm, block)

            base = total_of(means[dofs][gives] * (group == first))[at]
            centre = base + total_of(((means[dofs] - base) * own.count / count)[gives])[at]
            part = Moments(own.count, own.centre[dofs], own.sums[:, dofs])
            part.move(centre)
            merged.centre[dofs], merged.sums[:, dofs] = centre, total_of(part.sums.T[gives])[at].T
        return merged


Accumulator = SampleRecord | FieldRecord
"""What a run keeps of one output."""


@dataclass
class Record:
    """Everything that is known of a run.

    Attributes:
        outputs: What is kept of each output.
        done: Whether each sample has been run, with success or not.
        failures: Why each failed sample has failed.
        provenance: The seed, inputs, methods and versions, as plain data.
        fingerprint: What tells this study from another.
    """

    outputs: dict[str, Accumulator]
    done: Bools
    failures: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    fingerprint: dict[str, Any] = field(default_factory=dict)

    @property
    def sampled(self) -> dict[str, Floats]:
        """The samples of the outputs that keep them."""
        return {n: x.samples for n, x in self.outputs.items() if isinstance(x, SampleRecord)}

    @property
    def fields(self) -> dict[str, FieldRecord]:
        """The field outputs."""
        return {name: x for name, x in self.outputs.items() if isinstance(x, FieldRecord)}

    def varies(self) -> bool:
        """Whether any output that keeps its samples differs between them."""
        solved = (x[~np.isnan(x).reshape(len(x), -1).any(axis=1)] for x in self.sampled.values())
        return any((x != x[:1]).any() for x in solved)

    def resize(self, samples: int) -> None:
        """Cut the run, or lengthen it by samples that are still to do."""
        self.done = np.pad(self.done[:samples], (0, max(samples - len(self.done), 0)))
        for output in self.outputs.values():
            if isinstance(output, SampleRecord):
                output.resize(samples)
        self.failures = {index: why for index, why in self.failures.items() if index < samples}
