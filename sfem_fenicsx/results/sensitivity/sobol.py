"""Sobol indices by input."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.results.tables import as_text
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ByInput(dict[str, Estimate]):
    """Estimates by stream. One that several inputs share is found under each of their names too."""

    def __init__(self, estimates: Mapping[str, Estimate], streams: Mapping[str, str]) -> None:
        super().__init__(estimates)
        self.streams = dict(streams)

    def __missing__(self, name: str) -> Estimate:
        if name not in self.streams:
            raise errors.KeyError(f"There is no input {name!r}. The inputs are {list(self)}.")
        return self[self.streams[name]]


@dataclass(frozen=True, repr=False)
class SobolIndices:
    """Each input's share of an output's variance. Print it for a table.

    Inputs that are correlated count as one, under their names joined by "+". Indexing by any of
    those names finds it too.

    Attributes:
        first: By the inputs' names, the share that knowing the input would remove, on average.
        total: The share that would remain if all the others were known.
        solves: The number of systems solved, adjoint ones included.
    """

    first: dict[str, Estimate]
    total: dict[str, Estimate]
    solves: int

    def save(self, path: FilePath) -> None:
        """Save the result for `load_result`."""
        from sfem_fenicsx.storage import formats

        formats.write_sobol(self, path)

    def _ranked(self) -> list[str]:
        return sorted(self.total, key=lambda name: -self.total[name])

    def _table(self) -> str:
        rows = [[x, _cell(self.first[x]), _cell(self.total[x])] for x in self._ranked()]
        return as_text([["input", "first-order (95 % interval)", "total (95 % interval)"], *rows])

    def __repr__(self) -> str:
        return f"Sobol indices from {self.solves:,} solves\n\n{self._table()}"

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw both indices of each input as bars with their intervals, and return the axes."""
        from sfem_fenicsx.report import plots

        return plots.plot_indices(self, ax)


def _cell(index: Estimate) -> str:
    lower, upper = index.interval or (index, index)
    digits = 3 if upper - lower > 0.005 else 4
    return f"{index:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
