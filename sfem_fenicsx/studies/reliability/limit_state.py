"""The limit state function: how far an output is from its level, as a function of ξ."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import threshold
from sfem_fenicsx.results.reliability import RareEvent
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.storage.checkpoints import checked_path
from sfem_fenicsx.storage.formats import rare_event_contents
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.response import NAME, Response, response_of


class LimitState:
    """The margin g(ξ), which is negative where the design fails. Every method is collective.

    Attributes:
        dimension: The length of ξ.
        side: `"above"` or `"below"`.
    """

    def __init__(self, response: Response, sign: float, level: float, log: notices.Log) -> None:
        self.response, self.sign, self.level = response, sign, level
        self.dimension = response.dimension
        self.side, self._log = "above" if sign > 0 else "below", log

    def margin_of(self, output: Any) -> Any:
        """The margin that goes with values of the output."""
        return self.sign * (self.level - output)

    def output_of(self, margin: Any) -> Any:
        """The inverse of `margin_of`."""
        return self.level - self.sign * margin

    def margin(self, xi: Floats) -> float:
        """The margin at one point, in preparation for `slope` there."""
        return self.margin_of(self.response.value(xi))

    def slope(self, xi: Floats) -> Floats:
        """The gradient at the point that `margin` was last given."""
        return -self.sign * self.response.gradient(xi)

    def outputs(
        self,
        count: int,
        rows_of: Callable[[Ints], Floats],
        measure: Callable[[Floats], Floats] | None = None,
    ) -> Floats:
        """The output at many points, as `Response.each` gives it, with NaN for a failed solve."""
        return self.response.each(count, rows_of, measure, tolerant=True)

    def replay_of(self, xi_of: Callable[[int], Floats]) -> Callable[[int], float]:
        """Runs numbered points again, and keeps nothing of this object alive."""
        replayer = self.response.replayer(xi_of)
        return lambda index: replayer.replay(index)[NAME]

    def account(self, seed: tuple[int, ...] | None = None) -> dict[str, Any]:
        """The keywords with which a result records its warnings and its provenance."""
        provenance = self.response.scheduler.provenance()
        provenance |= {
            "event": f"{self.side} {self.level:g}",
            "limit": {self.side: float(self.level)},
        }
        if seed is not None:
            provenance["seed"] = list(seed)
        notes, facts = (
            self._log.gathered(self.response.comm),
            self.response.replayer(np.zeros).facts,
        )
        return {"notes": tuple(notes), "provenance": provenance, "_facts": facts}

    def finished(self, event: RareEvent) -> RareEvent:
        """The result, which the checkpoint gets too, with the warnings of its earlier solves."""
        if (journal := self.response.journal) is not None:
            notes = tuple(dict.fromkeys([*journal.warnings, *event.notes]))
            event = replace(event, notes=notes, _journal=journal.contents())
            journal.save(rare_event_contents(event))
        return event


def warn_of_shortfall(found: float, wanted: float, limit: LimitState) -> None:
    """Warn if the solves have run out before an estimate has the wanted cv."""
    if found > wanted:
        text = f"The estimate's cv is {found:.2g} after {limit.response.solves:,} solves, and not"
        notices.warn(f"{text} the {wanted:g} asked for.", "Allow more solves=.", code="more solves")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence warnings, since a user's function may overflow at points far out in the tails."""
    with notices.silenced(Warning), np.errstate(all="ignore"):
        yield


@contextmanager
def limit_state_of(
    study: Definition, comm: MPI.Intracomm, settings: Mapping[str, Any],
    checkpoint: FilePath | None = None,
) -> Iterator[LimitState]:  # fmt: skip
    """Prepare a study, whose `settings` hold `above` and `below`. Collective."""
    sign, level = threshold(settings["above"], settings["below"])
    settings = {**settings, "checkpoint": checked_path(checkpoint)}
    with ExitStack() as stack:
        log = stack.enter_context(notices.collecting())
        response = stack.enter_context(response_of(study, comm, settings))
        response.require_live_inputs()
        limit = LimitState(response, sign, level, log)
        if checkpoint is not None:
            facts = {"the event": f"{limit.side} {level:.9e}", "seed": str(settings["seed"])}
            response.keep_in(checkpoint, facts, stack)
        yield limit
