"""The raw state of a multilevel run, which its checkpoints and saved results both hold."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.multilevel import FEWEST
from sfem_fenicsx.results.limits import BOUNDS, gap_between
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, write_archive

KIND = "multilevel result"
_UNFINISHED = "Unfinished: the run was stopped before it met its tolerance. Run its study again."


@dataclass
class LevelRecord:
    """What is known of one level.

    Attributes:
        cells: The number of its mesh's cells.
        fingerprint: What tells its study from another.
        values: Shape `(samples, outputs, 2)`, on its own mesh and on the coarser one, which on
            level 0 is the same. A sample that is still to run is NaN.
        coarseness: About βl of its fields' typical cell: its size over half of θ.
        used: How many samples the estimates use. A checkpoint may hold more.
    """

    cells: int
    fingerprint: dict[str, Any]
    values: Floats
    coarseness: float
    used: int = 0

    @property
    def done(self) -> Bools:
        """Whether each sample has been run."""
        return np.isfinite(self.values[:, 0, 0])

    def grow(self, samples: int) -> None:
        """Make room for this many samples."""
        more = max(samples - len(self.values), 0)
        self.values = np.pad(self.values, ((0, more), (0, 0), (0, 0)), constant_values=np.nan)


@dataclass
class LevelsRecord:
    """Everything that is known of a multilevel run.

    Attributes:
        names: The outputs'. A level's values have them in alphabetical order.
        finished: Whether the run has come to its end.
    """

    names: list[str] = field(default_factory=list)
    levels: list[LevelRecord] = field(default_factory=list)
    tolerance: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
    finished: bool = False

    @property
    def in_use(self) -> list[LevelRecord]:
        """The levels from which the estimates come."""
        short = [level.used < FEWEST for level in self.levels]
        return self.levels[: [*short, True].index(True)]

    def samples_of(self, name: str) -> tuple[Floats, list[Floats]]:
        """An output's samples on level 0, and its pairs on each further level."""
        column = sorted(self.names).index(name)
        base, *pairs = (level.values[: level.used, column] for level in self.in_use)
        return base[:, 0], pairs

    def roughness_of(self, name: str) -> float:
        """The share by which an output may move about between a collapse model's two bounds."""
        if name in BOUNDS or not set(BOUNDS) <= set(self.names):
            return 0.0
        finest = (self.samples_of(bound) for bound in BOUNDS)
        return (
            gap_between(*((pairs[-1][:, 0] if pairs else base).mean() for base, pairs in finest))
            / 2
        )

    def write(self, path: FilePath) -> None:
        """Replace the file at `path`."""
        header = {key: x for key, x in vars(self).items() if key != "levels"}
        header["levels"] = [
            {k: x for k, x in vars(n).items() if k != "values"} for n in self.levels
        ]
        arrays = {f"level{k}": level.values for k, level in enumerate(self.levels)}
        write_archive(path, KIND, header, arrays, MPI.COMM_SELF)

    @classmethod
    def read(cls, archive: Archive) -> "LevelsRecord":
        """The record in a file. Of an unfinished run, it uses what has been done."""
        header = archive.header
        levels = [
            LevelRecord(
                x["cells"], x["fingerprint"], archive.array(f"level{k}"), x["coarseness"], x["used"]
            )
            for k, x in enumerate(header["levels"])
        ]
        keys = ("names", "tolerance", "notes", "provenance", "finished")
        record = cls(levels=levels, **{key: header[key] for key in keys})
        for level in levels:
            level.values = level.values.reshape(len(level.values), len(record.names), 2)
            if not record.finished:
                level.used, record.notes = int(np.cumprod(level.done).sum()), [_UNFINISHED]
        return record
