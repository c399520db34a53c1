"""Share blocks of samples among groups of ranks, in rounds that even out their costs."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Ints
from sfem_fenicsx.runtime.memory import agreed_memory
from sfem_fenicsx.runtime.parallel.communicators import require_communicators
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, portable, together
from sfem_fenicsx.runtime.threads import one_thread
from sfem_fenicsx.studies.engine.arguments import Definition, checked_outputs
from sfem_fenicsx.studies.engine.evaluator import Model
from sfem_fenicsx.studies.engine.fingerprint import (
    PARAMETER,
    Fingerprint,
    differences,
    fingerprint_of,
)

_SHORTEST, _LONGEST = 0.25, 30.0  # seconds in a round
_BLOCKS_A_ROUND = 25  # A round's end costs each group about half a block of waiting.

Work = Callable[[int], tuple[Any, bool]]
"""Does a block, and returns what the others should know of it, and whether to end the round."""


class Scheduler:
    """The groups of a study.

    Each round deals the pending blocks out. A group works through its share until the round's
    time is up and every other group has said so too; what is left is dealt again. No rank is spent
    as a master, and nothing relies on MPI making progress in the background.

    Attributes:
        comm: All ranks of the study.
        group: The ranks that solve one sample together.
        number: This group's place among the `size` groups.
        fingerprint: That of the study on which all ranks agree.
    """

    fingerprint: Fingerprint

    def __init__(self, comm: MPI.Intracomm, group: MPI.Intracomm) -> None:
        self.comm, self.group = comm, group
        own, everyone = group.Get_group(), comm.Get_group()
        members = own.Translate_ranks(list(range(group.size)), everyone)
        own.Free()
        everyone.Free()
        leaders = comm.allgather(-1 if MPI.UNDEFINED in members else members[0])
        if -1 in leaders:
            raise errors.ValueError(
                "The mesh is distributed over ranks that are not in the study's comm. Give a comm "
                "that holds them, or build the mesh on MPI.COMM_SELF."
            )
        self.size, self.number = len(set(leaders)), sorted(set(leaders)).index(members[0])
        self._leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED, comm.rank)
        self._members = comm.Split(self.number, comm.rank)  # The work never uses it.
        self._block_time, self._share = 0.0, 256

    @property
    def layout(self) -> str:
        """The ranks and the groups, for people to read."""
        return f"{self.comm.size}, in {self.size} group{'s' * (self.size > 1)}"

    def round(
        self, pending: Ints, work: Work, join: Callable[[dict[int, Any]], Any] = dict
    ) -> tuple[list[Any], Ints]:
        """Do some of the pending blocks, the early ones first. Collective.

        Args:
            pending: The blocks' numbers.
            work: Does one block.
            join: Makes one message of what `work` returned, by block. Every rank reads every
                group's message, so that time does not shrink with more ranks.

        Returns:
            The message of each group that did a block, and the blocks that remain.
        """
        dealt = pending[: self._share * self.size]
        stripe, place = np.divmod(np.arange(len(dealt)), self.size)
        # A turn that varies from stripe to stripe keeps a periodic cost from falling on one group.
        turn = (np.modf(stripe**2 * 0.6180339887)[0] * self.size).astype(int)
        mine = dealt[(place + turn) % self.size == self.number].tolist()
        span = max(
            _SHORTEST, min(_BLOCKS_A_ROUND * self._block_time, _LONGEST), 4 * self._block_time
        )
        span = min(span, max(self._block_time * len(pending) / self.size / 2, 0.02))
        start = time.monotonic()
        done, error = self._work(mine, work, start + span)
        speaks = done and self.group.rank == 0
        own = (list(done), time.monotonic() - start, join(done)) if speaks else None
        gathered = self.comm.allgather((own, None if error is None else portable(error)))
        for sent in (error, *(sent for _, sent in gathered)):
            if sent is not None:
                raise sent
        reports = [report for report, _ in gathered if report is not None]
        finished = [block for blocks, _, _ in reports for block in blocks]
        if finished:
            self._block_time = sum(seconds for _, seconds, _ in reports) / len(finished)
            self._share = max(256, 8 * max(len(blocks) for blocks, _, _ in reports))
        left = dealt[~np.isin(dealt, finished)]
        pending = pending[len(dealt) - len(left) :]
        pending[: len(left)] = left
        return [message for _, _, message in reports], pending

    def _work(self, blocks: list[int], work: Work, deadline: float) -> tuple[dict[int, Any], Any]:
        done, error, barrier = {}, None, None
        waits = self.size > 1 and self.group.rank == 0
        try:
            with together(self._members, may_block=True):
                for block in blocks:
                    done[block], halt = work(block)
                    if time.monotonic() > deadline and self.group.rank == 0:
                        if waits and barrier is None:
                            barrier = self._leaders.Ibarrier()
                        halt = halt or barrier is None or barrier.Test()
                    if halt if self.group.size == 1 else self.group.allreduce(halt, MPI.LOR):
                        break
        except (Exception, SystemExit) as caught:
            error = caught
        if waits:
            (self._leaders.Ibarrier() if barrier is None else barrier).Wait()
        return done, error

    def together(self) -> AbstractContextManager[None]:
        """Raise on every rank what the block raises on any."""
        return together(self.comm, may_block=self.group.size > 1)

    def close(self) -> None:
        """Free the communicators. Collective."""
        self._members.Free()
        if self._leaders != MPI.COMM_NULL:
            self._leaders.Free()


@contextmanager
def scheduled(
    comm: MPI.Intracomm, definition: Definition, settings: Mapping[str, Any]
) -> Iterator[tuple[Scheduler, Model]]:
    """Build and prepare a model on every rank. An error on any rank is raised on all.

    Args:
        comm: The study's ranks.
        definition: What is studied.
        settings: Arguments that must be the same on every rank.
    """
    with ExitStack() as stack:
        require_communicators(comm)
        own = comm.Dup()
        stack.callback(own.Free)
        stack.enter_context(one_thread())
        problem, outputs, inputs, check_solvers = definition
        with together(own):
            checked_outputs(outputs)
        outputs = in_common_order(own, outputs, "outputs")
        with together(own, may_block=True):
            model = Model(problem, outputs, inputs, check_solvers)
            stack.enter_context(model.sampling())
        scheduler = Scheduler(own, model.group)
        stack.callback(scheduler.close)
        # A group of one rank may take the tuned path, where a larger group cannot.
        model.block = own.allreduce(model.block, MPI.MIN)
        scheduler.fingerprint = fingerprint_of(model)
        study = scheduler.fingerprint | {name: _text(value) for name, value in settings.items()}
        if model.callables:  # What they wrote in an earlier study differs from rank to rank.
            study = {key: x for key, x in study.items() if not key.startswith(PARAMETER)}
        first = own.bcast(study)
        with together(own):
            if found := differences(first, study):
                raise errors.ValueError(
                    f"Rank {own.rank} has another study than rank 0. What differs: "
                    f"{'; '.join(found)}. The ranks share the samples of one study, so give them "
                    "the same arguments. For a study on each rank, give comm=MPI.COMM_SELF."
                )
        with agreed_memory(own):
            yield scheduler, model


def _text(setting: Any) -> str:
    """A setting as text, whatever the order of a mapping."""
    if isinstance(setting, Mapping):
        setting = dict(sorted(setting.items(), key=lambda item: str(item[0])))
    return str(setting)
