"""Share the samples of a study among groups of ranks, in rounds that even out their costs."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.formatting import counted
from sfem_fenicsx.runtime.memory import agreed_memory
from sfem_fenicsx.runtime.parallel.communicators import require_communicators
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, portable, raise_on_all_ranks
from sfem_fenicsx.runtime.progress import Pace
from sfem_fenicsx.runtime.threads import one_thread
from sfem_fenicsx.runtime.versions import versions
from sfem_fenicsx.storage.captured import is_ours
from sfem_fenicsx.storage.fingerprints import PARAMETER, Fingerprint, differences
from sfem_fenicsx.studies.engine.arguments import Definition, checked_outputs
from sfem_fenicsx.studies.engine.batch import Batch, reason_of
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator
from sfem_fenicsx.studies.engine.fingerprint import fingerprint_of

_SHORTEST, _LONGEST = 0.25, 30.0  # seconds in a round
_LEAST_PART = 8  # samples
_BLOCKS_A_ROUND = 25  # A round's end costs each group about half a block of waiting.

Solve = Callable[[int, Ints, int], Batch]
"""Takes a block's first index, the rows wanted of it and its length, and solves those samples."""


class Solved(NamedTuple):
    """The samples of one round, from all ranks: their indices, their outputs and any failures."""

    indices: Ints
    outputs: dict[str, Floats]
    failures: dict[int, str]


def _joined(parts: list[Solved]) -> Solved:
    return Solved(
        np.concatenate([part.indices for part in parts]),
        {name: np.concatenate([part.outputs[name] for part in parts]) for name in parts[0].outputs},
        {index: reason for part in parts for index, reason in part.failures.items()},
    )


class Scheduler:
    """Runs the one loop over samples that every study uses.

    Each round deals the pending blocks of samples to the groups. A group works through its share
    until the round's time is up on every group, and what is left is dealt again. No rank is
    reserved as a master, and nothing relies on MPI making progress in the background.

    Attributes:
        evaluator: Solves this group's samples.
        errors: The exceptions of the samples that stopped a loop on this rank, by index.
        comm: All ranks of the study.
        group: The ranks that solve one sample together.
        number: This group's place among the `size` groups.
        fingerprint: The numbers that identify the study, on which all ranks agree.
    """

    fingerprint: Fingerprint

    def __init__(self, comm: MPI.Intracomm, evaluator: SampleEvaluator) -> None:
        group, self._start = evaluator.group, time.monotonic()
        self.comm, self.group, self.evaluator = comm, group, evaluator
        self.errors: dict[int, Exception] = {}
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
        self._members = comm.Split(self.number, comm.rank)  # for errors; no solve uses it
        self._block_time, self._share, self._pace = 0.0, 256, Pace()

    @property
    def layout(self) -> str:
        """The numbers of ranks and of groups, as text."""
        return f"{self.comm.size}, in {counted(self.size, 'group')}"

    def provenance(self, earlier_seconds: float = 0.0) -> dict[str, Any]:
        """What every result records of its study. Collective."""
        evaluator = self.evaluator
        found = {
            "inputs": {source.name: source.description for source, _ in evaluator.inputs},
            "portrait": evaluator.description(),
            "problem": evaluator.problem.description(),
            "time steps": len(getattr(evaluator.problem, "times", [0])) - 1,
            "ranks": self.layout,
            "versions": versions(),
            "seconds": round(earlier_seconds + time.monotonic() - self._start, 2),
            "finished": time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime()),
        }
        return self.comm.bcast(found)

    def functions(self) -> dict[str, Callable[..., Any]]:
        """The user's own functions that run in each sample, by the labels that messages use."""
        problem = self.evaluator.problem
        own = problem.callables() or ([] if is_ours(type(problem)) else [problem.solve])
        found = {f"callable {k}": x for k, x in enumerate(own, start=1)}
        for name, output in sorted(self.evaluator.outputs.items()):
            for k, function in enumerate(x for x in output.functions() if not is_ours(x)):
                found[f"function {k + 1} of output {name!r}"] = function
        return found

    def writable_facts(self) -> Fingerprint:
        """The current fingerprint if callables may have changed it, or else {}. Collective."""
        return fingerprint_of(self.evaluator) if self.evaluator.callables else {}

    def solve(
        self,
        todo: Bools,
        solve: Solve,
        *,
        block: int | None = None,
        stop: bool = False,
        signals: Sequence[int] = (),
    ) -> Iterator[Solved]:
        """Solve some samples, the early ones first, and yield each round's results. Collective.

        Args:
            todo: Whether each sample is wanted.
            solve: Solves part of a block.
            block: The length of a block. By default the evaluator's.
            stop: After a failure, solve only the earlier samples, one of which may fail too.
            signals: A round ends early once this list has an entry.
        """
        size, todo = block or self.evaluator.block, todo.copy()

        # A few large blocks are dealt in parts, so that no group is left idle.
        part = size
        while part % (2 * _LEAST_PART) == 0 and todo.sum() < 2 * part * (self.size - 1):
            part //= 2

        def work(number: int) -> tuple[Solved, bool]:
            start = number * part
            first = start - start % size
            rows = start - first + np.flatnonzero(todo[start : start + part])
            batch = solve(first, rows, size)
            failed = sorted(batch.failures)[: 1 if stop else None]
            reasons = {first + int(rows[k]): reason_of(batch.failures[k]) for k in failed}
            if stop and failed:
                self.errors[min(reasons)] = batch.failures[failed[0]]
            good = batch.solved(len(rows), stop)
            outputs = {name: x[good] for name, x in batch.outputs.items()}
            return Solved(first + rows[good], outputs, reasons), bool(signals or (stop and failed))

        pending: Ints = np.unique(np.flatnonzero(todo) // part)
        left = total = int(todo.sum())
        while len(pending):
            solved, pending = self._round(pending, work)
            left -= (more := len(solved.indices) + len(solved.failures))
            self._pace.tell(more, total, left, self._block_time * len(pending) / self.size)
            if stop and solved.failures:
                todo[min(solved.failures) :] = False
                pending = np.intersect1d(pending, np.flatnonzero(todo) // part)
            yield solved

    def _round(
        self, pending: Ints, work: Callable[[int], tuple[Solved, bool]]
    ) -> tuple[Solved, Ints]:
        """Do some of the pending blocks, and return their results and the blocks that remain."""
        dealt = pending[: self._share * self.size]
        stripe, place = np.divmod(np.arange(len(dealt)), self.size)
        # Each stripe deals one block to every group. The order varies between stripes, so that
        # expensive blocks at regular intervals do not all go to one group.
        turn = (np.modf(stripe**2 * 0.6180339887)[0] * self.size).astype(int)
        mine = dealt[(place + turn) % self.size == self.number].tolist()
        span = max(
            _SHORTEST, min(_BLOCKS_A_ROUND * self._block_time, _LONGEST), 4 * self._block_time
        )
        span = min(span, max(self._block_time * len(pending) / self.size / 2, 0.02))
        start = time.monotonic()
        done, error = self._work(mine, work, start + span)
        own = None
        if (
            done and self.group.rank == 0
        ):  # Every rank reads every message, so each group sends one.
            own = list(done), time.monotonic() - start, _joined(list(done.values()))
        gathered = self.comm.allgather((own, None if error is None else portable(error)))
        raised = [x for x in (error, *(sent for _, sent in gathered)) if x is not None]
        if raised:
            del error, gathered, raised[1:]  # An error's traceback must not lead back to it.
            raise raised.pop()
        blocks, seconds, results = zip(*(x for x, _ in gathered if x is not None), strict=True)
        finished = np.concatenate(blocks)
        self._block_time = sum(seconds) / len(finished)
        self._share = max(256, 8 * max(map(len, blocks)))
        left = dealt[~np.isin(dealt, finished)]
        pending = pending[len(dealt) - len(left) :]
        pending[: len(left)] = left
        return _joined(list(results)), pending

    def _work(
        self, blocks: list[int], work: Callable[[int], tuple[Solved, bool]], deadline: float
    ) -> tuple[dict[int, Solved], BaseException | None]:
        done, caught, barrier = {}, list[BaseException | None]([None]), None
        waits = self.size > 1 and self.group.rank == 0
        try:
            with raise_on_all_ranks(self._members, may_block=True):
                for block in blocks:
                    done[block], halt = work(block)
                    if time.monotonic() > deadline and self.group.rank == 0:
                        if waits and barrier is None:
                            barrier = self._leaders.Ibarrier()
                        halt = halt or barrier is None or barrier.Test()
                    if halt if self.group.size == 1 else self.group.allreduce(halt, MPI.LOR):
                        break
        except (Exception, SystemExit) as error:
            caught.append(error)
        if waits:
            (self._leaders.Ibarrier() if barrier is None else barrier).Wait()
        return done, caught.pop()

    def raise_on_all_ranks(self) -> AbstractContextManager[None]:
        """Raise on every rank what the block raises on any."""
        return raise_on_all_ranks(self.comm, may_block=self.group.size > 1)

    def close(self) -> None:
        """Free the communicators. Collective."""
        self._members.Free()
        if self._leaders != MPI.COMM_NULL:
            self._leaders.Free()


@contextmanager
def scheduled(
    comm: MPI.Intracomm, definition: Definition, settings: Mapping[str, Any]
) -> Iterator[Scheduler]:
    """Compile and prepare a study on every rank. An error on any rank is raised on all.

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
        with raise_on_all_ranks(own):
            checked_outputs(outputs)
        outputs = in_common_order(own, outputs, "outputs")
        with raise_on_all_ranks(own, may_block=True):
            model = SampleEvaluator(problem, outputs, inputs, check_solvers)
            stack.enter_context(model.sampling())
        scheduler = Scheduler(own, model)
        stack.callback(scheduler.close)
        # A group of one rank may take the tuned path, where a larger group cannot.
        model.block = own.allreduce(model.block, MPI.MIN)
        scheduler.fingerprint = fingerprint_of(model)
        study = scheduler.fingerprint | {name: _text(value) for name, value in settings.items()}
        if model.callables:  # Values that callables wrote in an earlier study differ between ranks.
            study = {key: x for key, x in study.items() if not key.startswith(PARAMETER)}
        first = own.bcast(study)
        with raise_on_all_ranks(own):
            if found := differences(first, study):
                raise errors.ValueError(
                    f"Rank {own.rank} has another study than rank 0. What differs: "
                    f"{'; '.join(found)}. The ranks share the samples of one study, so give them "
                    "the same arguments. For a study on each rank, give comm=MPI.COMM_SELF."
                )
        with agreed_memory(own):
            yield scheduler


def _text(setting: Any) -> str:
    """A setting as text, whatever the order of a mapping."""
    if isinstance(setting, Mapping):
        setting = dict(sorted(setting.items(), key=lambda item: str(item[0])))
    return str(setting)
