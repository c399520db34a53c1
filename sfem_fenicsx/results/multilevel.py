"""The result of a multilevel run."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.covariance.mesh_check import FAR_TOO_COARSE, RESOLVING, ratio_of_lost_variance
from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.probability.estimators.multilevel import Telescope, varies
from sfem_fenicsx.results import tables
from sfem_fenicsx.results.limits import answer_by_counting, limits_of
from sfem_fenicsx.results.multilevel_record import LevelsRecord
from sfem_fenicsx.results.statistics import checked_share, remark_on
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite
from sfem_fenicsx.runtime.files.archives import FilePath


class MultilevelOutput:
    """The statistics of a scalar output on an infinitely fine mesh.

    Every 95 % interval covers the sampling error and the mesh's. Where the output does not
    converge, the estimates are the finest level's, and their intervals are unbounded. The result's
    table says where a tail is too heavy for the interval of the mean or of the deviation.

    Attributes:
        name: The output's name.
        mean: The mean, an `Estimate`.
        std: The standard deviation, an `Estimate`.
        sampling_error: The standard error of the mean.
        mesh_error: How far the mesh may still leave the mean off, after any extrapolation.
        error: The root of the sum of their squares, which `tolerance` bounds.
        rate: α, where the mean's corrections fall as 2^(−α level), or NaN where noise hides it.
        extrapolated: Whether that rate is steady, and has been carried on for ever.
        level_means: The mean on each level's own mesh.
    """

    def __init__(
        self, name: str, base: Floats, pairs: Sequence[Floats], coarseness: float = 0.0,
        roughness: float = 0.0,
    ) -> None:  # fmt: skip
        self._first, self._coarseness, self._roughness = base, coarseness, roughness
        self._sum = found = self._allowing_for_cells(Telescope(base, pairs, None, roughness))
        while pairs and _starts_to_vary(base, pairs[0][:, 0]):
            base, pairs = pairs[0][:, 0], pairs[1:]  # A level on which it is constant has no shape.
        self.name, self._base, self._pairs = name, base, pairs
        self.mean, self.std, self.level_means = found.mean(), found.std(), found.means
        if len(pairs) < len(found.means) - 1 and math.isfinite(found.remainder.error):
            self.std = Telescope(base, pairs, found.remainder, roughness).std()
        self.sampling_error, self.mesh_error = found.sampling_error, found.remainder.error
        self.error = math.hypot(self.sampling_error, self.mesh_error)
        self.rate, self.extrapolated = -math.log2(found.remainder.ratio), found.remainder.steady

    def _allowing_for_cells(self, found: Telescope) -> Telescope:
        """Widen the error estimate where the cells do not yet resolve the random field."""
        if self._coarseness > FAR_TOO_COARSE:
            found.withdraw_bounds()
        elif self._coarseness > RESOLVING or (self._coarseness and len(found.means) == 2):
            # Across laminae, a cell is up to twice as coarse as its mean extent says.
            found.assume_ratio(ratio_of_lost_variance(2 * self._coarseness))
        return found

    @functools.cached_property
    def _scale(self) -> float:
        """The output's sign where its logarithm changes more simply with the mesh, or else zero."""
        sign = float(np.sign(self._base[0]))
        if self._sum.has_atoms or not all((sign * x > 0).all() for x in (self._base, *self._pairs)):
            return 0.0
        if self._base.std() < 1e-3 * abs(self._base[0]):  # It would only lose digits.
            return 0.0
        better = self._telescope(1.0, sign).misfit < 1.5 * self._sum.misfit + 1e-6
        return sign * (better and math.isfinite(self.mesh_error))

    def _telescope(self, direction: float, sign: float) -> Telescope:
        base, *pairs = (direction * _scaled(x, sign) for x in (self._base, *self._pairs))
        roughness = self._roughness / (abs(base.mean()) or 1.0) if sign else self._roughness
        found = self._allowing_for_cells(Telescope(base, pairs, self._sum.remainder, roughness))
        if math.isinf(self.mesh_error):
            found.withdraw_bounds()
        return found

    def quantile(self, q: float) -> Estimate:
        """The value that a share `q` of outcomes lies below, with its 95 % interval."""
        found, sign = self._telescope(1.0, self._scale).quantile(checked_share(q)), self._scale
        assert found.interval is not None
        values = np.array([found, *found.interval])
        with np.errstate(over="ignore"):
            value, low, high = sign * np.exp(sign * values) if sign else values
        return Estimate(value, (low, high))

    def probability(self, *, above: float | None = None, below: float | None = None) -> Estimate:
        """The probability of a value strictly above, or below, a level, with its 95 % interval."""
        direction, level = estimates.threshold(above, below)
        sign = self._scale if self._scale * level > 0 else 0.0
        scaled = direction * float(_scaled(np.array(level), sign))
        return self._telescope(direction, sign).exceedance(scaled)

    def on_first_mesh(self, level: float) -> Estimate:
        """The value that level 0 exceeds as often as an infinitely fine mesh exceeds `level`.

        The two values lie equally many standard deviations from their means, in logarithms if all
        values are positive. So this also works in tails that no sample reaches. The interval covers
        the remaining mesh error, the sampling error of the corrections, and half of the change that
        comes from the ratio of the standard deviations.
        """
        first, level = self._first, finite("level", level)
        own = first.std(ddof=1) ** 2 / len(first)
        doubt = self.mesh_error + 2 * math.sqrt(max(self.sampling_error**2 - own, 0.0))
        moments = np.array([[first.mean(), self.mean], [first.std(ddof=1), self.std]])
        logarithmic = min(first.min(), level, self.mean) > 0
        if logarithmic:
            variances = np.log1p((moments[1] / moments[0]) ** 2)
            moments = np.array([np.log(moments[0]) - variances / 2, np.sqrt(variances)])
            level, doubt = math.log(level), doubt / self.mean
        (centre, fine_centre), (spread, fine_spread) = moments
        stretch = (level - fine_centre) * (spread / fine_spread - 1 if fine_spread > 0 else 0.0)
        middle, reach = level + centre - fine_centre + stretch, doubt + abs(stretch) / 2
        found = np.array([middle, middle - reach, middle + reach])
        value, low, high = np.exp(found) if logarithmic else found
        return Estimate(value, (low, high))

    def _remark(self) -> str:
        """What keeps an interval of the moments from being trusted, or nothing."""
        return remark_on(self.mean, self._sum.leading_scatter, self._sum.scatter)

    def __repr__(self) -> str:
        return (
            f"MultilevelOutput({self.name!r}: mean {self.mean:.6g}, sampling error "
            f"{self.sampling_error:.2g}, mesh error {self.mesh_error:.2g}, std {self.std:.4g})"
        )


def _starts_to_vary(before: Floats, after: Floats) -> bool:
    return varies(after.std(), 0, after.mean()) and not varies(before.std(), after.std(), 0)


def _scaled(values: Floats, sign: float) -> Floats:
    return sign * np.log(sign * values) if sign else values


class MultilevelResult(Mapping[str, MultilevelOutput]):
    """Maps each output's name to its `MultilevelOutput`. Print it for a table.

    Every rank has the result, and none of its methods is collective.

    Attributes:
        cells: The number of cells on each level.
        samples: The number of samples on each level. Each above level 0 is solved on two meshes.
        converged: Whether every tolerance is met, by an error that is well determined.
        notes: What the reader must not miss. Each was a warning too.
        provenance: The seed, the inputs, the solvers and the versions.
    """

    def __init__(self, record: LevelsRecord) -> None:
        self._record, levels = record, record.in_use
        self.cells, self.samples = [x.cells for x in levels], [x.used for x in levels]
        self._outputs = {
            n: MultilevelOutput(
                n, *record.samples_of(n), levels[-1].coarseness, record.roughness_of(n)
            )
            for n in record.names
        }
        self.notes, self.provenance = list(record.notes), record.provenance
        limits = ((self._outputs[name], limit) for name, limit in record.tolerance.items())
        met = (x.error <= limit and not x._sum.unsettled(limit) for x, limit in limits)
        self.converged = record.finished and len(levels) > 2 and all(met)

    def __getitem__(self, name: str) -> MultilevelOutput:
        if name not in self._outputs:
            raise errors.KeyError(f"There is no output {name!r}. The outputs are {list(self)}.")
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def save(self, path: FilePath) -> None:
        """Save everything, for `load_result` or `checkpoint=`."""
        from sfem_fenicsx.storage import formats

        formats.write_levels(self._record, path)

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Multilevel Monte Carlo study",
        above: Mapping[str, float | Sequence[float]] | None = None,
        below: Mapping[str, float | Sequence[float]] | None = None,
        target: float | Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        sensitivity: Any = None,
    ) -> None:
        """Write one self-contained HTML page. The arguments are those of `Result.write_report`."""
        from sfem_fenicsx.report import pages

        method = f"from {self.samples[0]:,} samples and their corrections"
        answers = [answer_by_counting(self, x, method) for x in limits_of(above, below, target)]
        review = pages.Review(self.provenance, units, answers, None, self, sensitivity, self.notes)
        pages.write(path, title, review)

    def _heading(self) -> list[str]:
        seed = self.provenance["seed"]
        first = (
            f"Estimates for an infinitely fine mesh, from {len(self.cells)} levels, seed "
            f"{seed[0] if len(seed) == 1 else tuple(seed)}. Intervals are at 95 %, and cover the "
            "sampling error and the mesh's."
        )
        return [first, *self.notes]

    def _tables(self, names: Sequence[str] | None = None) -> list[tables.Table]:
        shown = {name: self[name] for name in names or self}
        moments = [["output", "mean", "sampling error", "mesh error", "rate", "std"]]
        quantiles = [["quantile", "5 %", "50 %", "95 %"]]
        for name, x in shown.items():
            rate = "unknown" if math.isnan(x.rate) else f"{x.rate:.2f}"
            mesh = f"{x.mesh_error:.2g}" if math.isfinite(x.mesh_error) else "unbounded"
            mean, std = (tables.bracketed(y, 3 * x.sampling_error) for y in (x.mean, x.std))
            rate += ", extrapolated" if x.extrapolated else ""
            moments.append([name, mean, f"{x.sampling_error:.2g}", mesh, rate, std])
            quantiles.append(
                [name, *(tables.bracketed(x.quantile(q), x.std) for q in (0.05, 0.5, 0.95))]
            )
        levels = [["level", "cells", "samples", *(f"mean of {name}" for name in shown)]]
        for k, (cells, samples) in enumerate(zip(self.cells, self.samples, strict=True)):
            means = (tables.rounded(x.level_means[k], x.sampling_error) for x in shown.values())
            levels.append([str(k), f"{cells:,}", f"{samples:,}", *means])
        remarks = {name: x._remark() for name, x in shown.items()}
        return [tables.with_remarks(moments, remarks), quantiles, levels]

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self._heading()), *map(tables.as_text, self._tables())])

    def _repr_html_(self) -> str:
        from sfem_fenicsx.report import html

        return html.notebook(self._heading(), self._tables())
