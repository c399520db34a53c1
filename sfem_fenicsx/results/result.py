"""The result of a Monte Carlo run."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.results import tables
from sfem_fenicsx.results.limits import answer_by_counting, limits_of
from sfem_fenicsx.results.record import FieldRecord, Record
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.results.updated import UpdatedScalar
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import count
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import counted
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all

_STATISTICS = ("mean", "std", "skewness", "kurtosis", "standard_error")


class Study(Protocol):
    """What a result can still ask of the study that made it."""

    def facts(self) -> dict[str, dict[str, str]]:
        """Each input's discretisation, for people to read."""

    def replay(self, index: int) -> dict[str, Any]:
        """Run one sample again, and return its outputs."""

    def at_means(self) -> dict[str, Any]:
        """The scalar outputs and the drawing of one solve with every input at its mean."""

    def visit(self, index: int) -> AbstractContextManager[dict[str, fem.Function]]:
        """The fields of one sample, with everything put back afterwards."""


class Result(Mapping[str, Any]):
    """Maps each output's name to its `ScalarResult`, `SeriesResult` or `FieldResult`. It prints.

    Every rank has the result. The methods that write files are collective over the mesh's ranks
    only, and each group that calls one writes the whole file, so one group is enough. Printing,
    `provenance`, `write_csv` and, without field outputs, `save` need no other rank.

    Attributes:
        samples: The number of samples, failed ones included.
        failures: The reason for each failed sample, by its index.
    """

    def __init__(
        self, record: Record, study: Study | None = None, group: MPI.Comm = MPI.COMM_SELF
    ) -> None:
        self._record, self._study, self._group = record, study, group
        self.samples, self.failures = len(record.done), dict(sorted(record.failures.items()))
        size, worth = record.provenance.get("replicate_size"), 1.0
        self._scalar: Any = functools.partial(ScalarResult, replicate_size=size)
        if updating := record.provenance.get("updating"):
            self._scalar = functools.partial(UpdatedScalar, families=np.array(updating["families"]))
            worth = updating["worth"] / self.samples
        self._outputs = {
            name: _result_of(name, x, self._scalar, worth) for name, x in record.outputs.items()
        }

    def __getitem__(self, name: str) -> Any:
        if name not in self._outputs:
            raise errors.KeyError(
                f"There is no output {name!r}. The outputs are {list(self._outputs)}."
            )
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    @property
    def provenance(self) -> dict[str, Any]:
        """The seed, the sampling, the inputs with their methods, the solver and the versions."""
        if self._study is not None and "discretisation" not in self._record.provenance:
            self._record.provenance["discretisation"] = self._study.facts()
        return self._record.provenance

    def replay(self, index: int) -> dict[str, Any]:
        """Run one sample again, and leave the inputs and the solution at its values.

        Collective over the mesh's ranks. A failed sample raises its error again, with the inputs
        left in place to be looked at.

        Returns:
            The sample's outputs: floats, arrays for profiles, and Functions for fields.
        """
        if count("index", index, least=0) >= self.samples:
            raise errors.IndexError(
                f"The run has the samples 0 to {self.samples - 1}, but got {index}."
            )
        if self._study is None:
            raise errors.ValueError(
                "A loaded result has no problem to solve. Call monte_carlo with this file as its "
                "checkpoint=, which returns at once, and replay from what it returns."
            )
        outputs = self._study.replay(int(index))
        for name, samples in self._record.sampled.items():
            then, now = np.ravel(samples[index]), np.ravel(outputs[name])
            k = np.argmax(np.abs(now - then))
            if abs(now[k] - then[k]) > 1e-5 * np.nanmax(np.abs(samples)) + 1e-12:
                notices.warn(
                    f"Sample {index} gave {name} = {then[k]:.8g} in the run, and gives "
                    f"{now[k]:.8g} now. The problem has changed since."
                )
        return outputs

    def save(self, path: FilePath) -> None:
        """Save everything, the mesh of the fields included, for `load_result` or `checkpoint=`."""
        from sfem_fenicsx.storage import records

        self._wait_for_all("save")
        self._record.provenance = self.provenance
        records.RecordWriter(self._record).write(path)

    def write_csv(self, path: FilePath) -> None:
        """Write the scalars and each entry of the profiles, one sample a row. Not collective."""
        from sfem_fenicsx.storage import exports

        exports.write_csv(self._record, path)

    def write_fields(self, folder: FilePath) -> dict[str, Path]:
        """Write the moments of each field output for ParaView, and return the files to open."""
        from sfem_fenicsx.storage import exports

        if not self._record.fields:
            raise errors.ValueError(
                "The result has no field output. Use write_csv for its scalars."
            )
        self._wait_for_all("write_fields")
        return {
            name: exports.write_vtu(
                {label: getattr(self[name], label) for label in _STATISTICS}, Path(folder, stem)
            )
            for name, stem in exports.file_names(self._record.fields).items()
        }

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Monte Carlo study",
        above: Mapping[str, float | Sequence[float]] | None = None,
        below: Mapping[str, float | Sequence[float]] | None = None,
        worst: int | None = None,
        target: float | Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        sensitivity: Any = None,
    ) -> None:
        """Write one self-contained HTML page for a reviewer.

        Args:
            path: The file.
            title: The page's heading.
            above: For scalars or profiles by name, levels whose chance of exceedance to show.
            below: For outputs by name, levels for which to show the probability of a lower value.
            worst: The sample to show. By default, that in which the first scalar output is
                farthest from its median.
            target: The reliability index that those levels should have, or one for each output.
            units: For a soil model, those of `"length"`, `"force"` and `"time"`, and perhaps of
                `"pressure"` and `"conductivity"`. Any input or output may have one by its name.
            sensitivity: The result of `sobol_indices` or of `perturbation`, to be shown.
        """
        from sfem_fenicsx.report import pages

        method = f"counted among {self.samples:,} samples"
        answers = [answer_by_counting(self, x, method) for x in limits_of(above, below, target)]
        self._prepare_report()
        review = pages.Review(
            self.provenance, units, answers, self, None, sensitivity, self._alarms()
        )
        pages.write(path, title, review, worst=worst)

    def _prepare_report(self) -> None:
        wait_for_all(self._group, "write_report")
        self._wait_for_all("write_report")
        if self._study is not None and "at_means" not in self.provenance:
            self.provenance["at_means"] = self._study.at_means()

    def _wait_for_all(self, call: str) -> None:
        for field in list(self._record.fields.values())[:1]:
            wait_for_all(field.space.mesh.comm, call)

    def _heading(self) -> list[str]:
        """What was run, and then whatever the reader must not miss."""
        made = self._record.provenance
        seed = made["seed"][0] if len(made["seed"]) == 1 else tuple(made["seed"])
        lines = [f"{self.samples:,} samples, seed {seed}"]
        if size := made.get("replicate_size"):
            kind = made["sampling"].capitalize()
            lines[0] += f", {kind} sampling in {self.samples // size} replicates of {size:,}"
        if found := made.get("updating"):
            lines[0] += (
                f", updated on {counted(len(found['observations']), 'observation')} "
                f"{found['method']}, and worth at least {found['worth']:,} independent ones"
            )
        return [*lines, *self._alarms(), *made.get("notes", [])]

    def _alarms(self) -> list[str]:
        lines = []
        if left := int((~self._record.done).sum()):
            lines.append(f"Unfinished: {left:,} samples are still to run, and count as unknown.")
        if self.failures:
            index, why = next(iter(self.failures.items()))
            lines.append(
                f"{len(self.failures):,} samples failed. The moments leave them out, and the "
                f"intervals of quantiles and probabilities allow for them. Sample {index}: {why}"
            )
        return lines

    def __repr__(self) -> str:
        parts = map(tables.as_text, tables.tables(self._outputs))
        return "\n\n".join(["\n".join(self._heading()), *parts])

    def _repr_html_(self) -> str:
        from sfem_fenicsx.report import html

        return html.notebook(self._heading(), tables.tables(self._outputs))


def _result_of(name: str, kept: Any, scalar: Callable[..., ScalarResult], worth: float) -> Any:
    if isinstance(kept, FieldRecord):
        return FieldResult(name, kept, worth)
    if kept.axis is None:
        return scalar(name, kept.samples)
    return SeriesResult(name, kept.samples, kept.axis, scalar)
