"""The raw state of a multilevel run, which its checkpoints and saved results both hold."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators.multilevel import FEWEST
from sfem_fenicsx.results.limits import BOUNDS, gap_between
from sfem_fenicsx.runtime.arrays import Bools, Floats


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
        names: The outputs' names. A level's `values` have them in alphabetical order.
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
        """Half the relative gap of a collapse model's bounds, by which outputs may wander."""
        if name in BOUNDS or not set(BOUNDS) <= set(self.names):
            return 0.0
        finest = (
            pairs[-1][:, 0] if pairs else base for base, pairs in map(self.samples_of, BOUNDS)
        )
        return gap_between(*(samples.mean() for samples in finest)) / 2
