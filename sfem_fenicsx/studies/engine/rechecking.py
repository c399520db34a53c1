"""A checkpoint's samples, solved again through the scheduler."""

from abc import abstractmethod

import numpy as np

from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.storage.stored_samples import StoredSamples
from sfem_fenicsx.studies.engine.batch import Batch
from sfem_fenicsx.studies.engine.scheduler import Scheduler


class Recheck(StoredSamples):
    """Stored samples of scalar outputs. A subclass says how to solve them."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    @abstractmethod
    def solve(self, first: int, rows: Ints, block: int, nudge: float = 1.0) -> Batch:
        """Solve some rows of a block, with ξ times `nudge`. The only output is `"values"`."""

    def alone(self, index: int, nudge: float = 1.0) -> Floats:
        batch = self.solve(index, np.arange(1), 1, nudge)
        return batch.outputs["values"][0] * (np.nan if batch.failures else 1.0)

    def rerun(self, chosen: Bools) -> tuple[Floats, dict[int, str]]:
        now, failures = np.full_like(self.values, np.nan), dict[int, str]()
        for solved in self._scheduler.solve(chosen, self.solve):
            now[solved.indices] = solved.outputs["values"]
            failures |= solved.failures
        return now, failures
