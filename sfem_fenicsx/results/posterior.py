"""The result of updating on observations."""

from collections.abc import Callable

from mpi4py import MPI

from sfem_fenicsx.results.record import Record
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.results.result import Result, Study
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import count, positive
from sfem_fenicsx.runtime.files.archives import FilePath


class Posterior(Result):
    """The `Result` of `posterior`. Its samples have equal weights, and some are copies of others.

    The intervals allow for that. `provenance["updating"]` has the method, the number of solves,
    and what the model predicts for each observation before and after.
    """

    def __init__(
        self, record: Record, study: Study, group: MPI.Comm, search: Callable[..., RareEvent]
    ) -> None:
        super().__init__(record, study, group)
        self._search = search

    def failure_probability(
        self,
        output: str,
        *,
        above: float | None = None,
        below: float | None = None,
        cv: float = 0.1,
        solves: int = 200_000,
        checkpoint: FilePath | None = None,
    ) -> RareEvent:
        """A probability that is too small to be counted among the samples. Collective.

        Subset simulation goes on from the samples, and takes about 20,000 solves for a
        probability of 1e-4 with a `cv` of 0.15. The problem must be as it was. `output` is the name
        of a scalar output, and the other arguments are those of `sfem.failure_probability`.
        """
        if not isinstance(self[output], ScalarResult):
            raise errors.ValueError(
                f"{output!r} is no scalar. Of a history, give posterior .at(time) or .peak()."
            )
        if positive("cv", cv) >= 1:
            raise errors.ValueError(f"cv is a fraction, as 0.1 for 10 %, but got {cv}.")
        return self._search(output, above, below, cv, count("solves", solves), checkpoint)
