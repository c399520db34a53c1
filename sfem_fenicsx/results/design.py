"""The result of a search for the value at which a design just meets its targets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.formatting import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Design:
    """The result of `design`. Print it for the answer.

    Attributes:
        value: The value at which the targets are just met, with its 95 % interval. The interval
            covers what those of the assessments do. It may reach beyond the range.
        enough: `"above"` or `"below"`: the side of `value` on which the targets are met. In the
            `design` of a `DesignError` it is `"nowhere"` or `"everywhere"`, and `value` is NaN.
        trials: Each value that was assessed in full, with its `Assessment`.
        values: Values across the whole range.
        indices: The reliability index at those values, with a row for each limit, and a last row
            for a system that has a target. These are first-order indices, which are corrected to
            agree with the trials, and are rough far from them.
        name: What the value is.
        warnings: Every warning of the search and of its last assessment.
    """

    value: Estimate
    enough: str
    trials: Sequence[tuple[float, Assessment]]
    values: Floats
    indices: Floats
    name: str
    warnings: Sequence[str]

    @property
    def assessment(self) -> Assessment:
        """The last trial's assessment, which is near `value`."""
        return self.trials[-1][1]

    @property
    def safe_value(self) -> float:
        """The end of the interval at which the targets are surely met."""
        return (self.value.interval or (self.value, self.value))[self.enough == "above"]

    def plot(self, ax: "Axes | None" = None, *, probability: bool = False) -> "Axes":
        """Draw the reliability index against the value, with the targets and the trials.

        Args:
            ax: The Matplotlib axes. By default new ones.
            probability: Draw the probability of failure instead. Against a water level or an
                earthquake, that is the fragility curve.
        """
        from sfem_fenicsx.report import decisions

        return decisions.plot_design(self, ax, probability)

    def save(self, path: FilePath) -> None:
        """Save the result and its trials for `load_result`. Collective over the mesh's ranks."""
        from sfem_fenicsx.storage import formats

        formats.write_design(self, path)

    def write_report(self, path: FilePath, *, title: str = "A design", **keywords: Any) -> None:
        """Write the answer above the last trial's report, with that report's keywords."""
        self.assessment._write_report(path, title, design=self, **keywords)

    def summary(
        self, *, units: Mapping[str, str] | None = None, notes: Sequence[str] = ()
    ) -> dict[str, Any]:
        """The last trial's summary, with the answer under `"design"`."""
        from sfem_fenicsx.report import summary

        found = self.assessment.summary(units=units, notes=[*notes, *self.warnings])
        return found | {"design": summary.of_design(self)}

    def __repr__(self) -> str:
        span = f"{self.name} from {number(self.values[0], 4)} to {number(self.values[-1], 4)}"
        if self.enough == "nowhere":
            return f"No {span} is enough to meet the targets."
        if self.enough == "everywhere":
            return f"Every {span} meets the targets."
        low, high = map(number, self.value.interval or ())
        text = (
            f"The targets are just met where {self.name} is {number(self.value)} ({low} to {high})."
        )
        if not all(x.covers_mesh and x.model_holds for x in self.assessment.answers):
            return f"{text} That is undecided, since the mesh or the model is in doubt."
        side = "more" if self.enough == "above" else "less"
        return f"{text} To be sure of them, take {number(self.safe_value)} or {side}."


class DesignError(errors.SearchError):
    """No value in the range meets the targets, or every value does.

    Attributes:
        design: The `Design` with the trials and the curves, whose `value` is NaN.
    """

    design: Design
