"""The results of the reliability methods."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from scipy import special

from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, count
from sfem_fenicsx.runtime.files.archives import FilePath


def index_of(probability: Estimate) -> Estimate:
    """The generalised reliability index −Φ⁻¹(p), with its interval."""
    ends = probability.interval and tuple(-special.ndtri(probability.interval[::-1]))
    return Estimate(-special.ndtri(probability), ends)


@dataclass(frozen=True, repr=False)
class FirstOrder:
    """The result of FORM: the design point that is reached from the medians.

    Attributes:
        index: The reliability index β, the design point's distance from the origin of ξ. It is
            negative if the medians fail already.
        first_order_probability: Φ(−β). It is exact only where the limit state is a plane in ξ, and
            has no interval.
        design_point: The inputs there, by name: a Function for a field, and a float for a variable.
        xi: Their ξ there.
        shares: Each input's share of β², as in `Perturbation`.
        solves: The number of systems that the search has solved, adjoint ones included.
        corrected: The probability by the check's importance sampling, with its 95 % interval. None
            without the check, or where it has found no estimate.
        other_indices: The indices of the further design points that the check has found.
        check_solves: The number of systems that the check has solved.
        notes: The warnings that the study gave.
        provenance: The event, the inputs, the problem and the versions.
    """

    index: float
    first_order_probability: Estimate
    design_point: dict[str, Any]
    xi: dict[str, Floats]
    shares: dict[str, float]
    solves: int
    corrected: Estimate | None = None
    other_indices: tuple[float, ...] = ()
    check_solves: int = 0
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict, compare=False)
    _facts: Callable[[], dict[str, Any]] = field(default=dict, compare=False)

    @property
    def probability(self) -> Estimate:
        """The probability as the check has found it, or without one the first-order probability."""
        return self.first_order_probability if self.corrected is None else self.corrected

    def save(self, path: FilePath) -> None:
        """Save the result for `load_result`. Collective over the design point's mesh."""
        from sfem_fenicsx.storage import formats

        formats.write_first_order(self, path)

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Reliability study",
        output: str = "the output",
        target: float | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page. Collective over the design point's mesh.

        `output` names the output, on the page and in `units`. The other arguments are those of
        `Result.write_report`.
        """
        from sfem_fenicsx.report import pages

        pages.write_reliability(described(self), path, title, output, target, units)

    def __repr__(self) -> str:
        found = f"index {self.index:.4f}, probability {self.probability}, {self.solves:,} solves"
        if self.corrected is not None:
            found += f"; first-order probability {self.first_order_probability}"
        return f"FirstOrder({found})"


@dataclass(frozen=True, repr=False)
class RareEvent:
    """A probability of failure by sampling, with the samples that have failed.

    Attributes:
        probability: The estimate, with its 95 % interval.
        cv: The estimate's coefficient of variation: its standard error over its value.
        solves: The number of systems solved, for searches and checks too.
        failing: The output in each distinct failing sample, the worst first.
        method: How it was estimated.
        design_indices: The index of each design point that was found, the nearest first.
        corrected: Where subset simulation's chains have missed a region, the probability by
            importance sampling. Otherwise None.
        notes: The warnings that the study gave.
        provenance: The event, the seed, the inputs, the problem and the versions.
    """

    probability: Estimate
    cv: float
    solves: int
    failing: Floats
    _replay: Callable[[int], float] | None = field(compare=False)
    method: str = ""
    design_indices: tuple[float, ...] = ()
    corrected: Estimate | None = None
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict, compare=False)
    _facts: Callable[[], dict[str, Any]] = field(default=dict, compare=False)
    _journal: tuple[dict[str, Any], dict[str, Any]] | None = field(default=None, compare=False)

    @property
    def index(self) -> Estimate:
        """The reliability index −Φ⁻¹(probability), with its 95 % interval."""
        return index_of(self.probability)

    def replay(self, index: int = 0) -> float:
        """Run `failing[index]` again, and leave the inputs and the solution at its values."""
        if count("index", index, least=0) >= len(self.failing):
            raise errors.IndexError(
                f"There are {len(self.failing):,} failing samples, but got the index {index}."
            )
        if self._replay is None:
            raise errors.ValueError(
                "A loaded result has no problem to solve. Run the study again with its seed."
            )
        return self._replay(index)

    def save(self, path: FilePath) -> None:
        """Save the result for `load_result`. Collective over the mesh."""
        from sfem_fenicsx.storage import formats

        formats.write_rare_event(self, path)

    def write_report(
        self,
        path: FilePath,
        *,
        title: str = "Reliability study",
        output: str = "the output",
        target: float | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page, as `FirstOrder` does. Collective over the mesh."""
        from sfem_fenicsx.report import pages

        pages.write_reliability(described(self), path, title, output, target, units)

    def __repr__(self) -> str:
        found = f"probability {self.probability}, index {self.index:.3f}, cv {self.cv:.2g}"
        found += f", {self.solves:,} solves by {self.method}"
        if self.corrected is not None:
            found += f"; corrected probability {self.corrected}"
        return f"RareEvent({found})"


Reliability = TypeVar("Reliability", FirstOrder, RareEvent)


def described(result: Reliability) -> Reliability:
    """Add the fields' discretisation errors to the provenance. They take time to measure."""
    if "discretisation" not in result.provenance:
        result.provenance["discretisation"] = result._facts()
    return result
