"""Sobol indices by input, with their table and their bar chart."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import Estimate, estimate_as_data, estimate_from
from sfem_fenicsx.report.drawing import axes, literal
from sfem_fenicsx.results.tables import as_text
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, write_archive

KIND = "Sobol indices"


class ByInput(dict[str, Estimate]):
    """Estimates by stream. One that several inputs share is found under each of their names too."""

    def __init__(self, estimates: Mapping[str, Estimate], streams: Mapping[str, str]) -> None:
        super().__init__(estimates)
        self._streams = dict(streams)

    def __missing__(self, name: str) -> Estimate:
        if name not in self._streams:
            raise errors.KeyError(f"There is no input {name!r}. The inputs are {list(self)}.")
        return self[self._streams[name]]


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
        """Save it for `load_result`."""
        write_archive(path, KIND, self._header(), {}, MPI.COMM_SELF)

    def _header(self) -> dict[str, Any]:
        header: dict[str, Any] = {
            kind: {name: estimate_as_data(x) for name, x in getattr(self, kind).items()}
            for kind in ("first", "total")
        }
        return header | {"solves": self.solves, "streams": getattr(self.first, "_streams", {})}

    def _ranked(self) -> list[str]:
        return sorted(self.total, key=lambda name: -self.total[name])

    def _table(self) -> str:
        rows = [[x, _cell(self.first[x]), _cell(self.total[x])] for x in self._ranked()]
        return as_text([["input", "first-order (95 % interval)", "total (95 % interval)"], *rows])

    def __repr__(self) -> str:
        return f"Sobol indices from {self.solves:,} solves\n\n{self._table()}"

    def plot(self, *, ax: Any = None) -> Any:
        """Draw both indices of each input as bars with their intervals, and return the axes."""
        names, new, ax = self._ranked(), ax is None, axes(ax)
        if new:
            ax.figure.set_figheight(min(1.6 + 0.5 * len(names), 20))
        for shift, label, found in ((-0.2, "first-order", self.first), (0.2, "total", self.total)):
            values = np.array([found[name] for name in names])
            reach = np.abs(np.transpose([found[name].interval or () for name in names]) - values)
            ax.barh(np.arange(len(names)) + shift, values, 0.38, xerr=reach, capsize=3, label=label)
        ax.set_yticks(range(len(names)), [literal(name) for name in names])
        ax.set(xlabel="share of the variance, with its 95 % interval", xlim=(0, 1.02))
        ax.set_ylim(len(names) - 0.4, -0.6)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
        return ax


def read(archive: Archive) -> SobolIndices:
    """Open what `save` wrote."""
    header = archive.header
    first, total = (
        ByInput({name: estimate_from(x) for name, x in header[kind].items()}, header["streams"])
        for kind in ("first", "total")
    )
    return SobolIndices(first, total, header["solves"])


def _cell(index: Estimate) -> str:
    lower, upper = index.interval or (index, index)
    digits = 3 if upper - lower > 0.005 else 4
    return f"{index:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
