"""Let any problem be a link: a limit problem by batch, and any other one sample at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input
from sfem_fenicsx.problems.base import Checksum, HasAdjoint, Problem
from sfem_fenicsx.problems.callables import problem_of
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.problems.links import Link
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.packets import Cotangents, Failures, Packet, key_of, uses


def link_of(given: Any) -> Link:
    """Convert a user's problem to a `Link`."""
    problem = problem_of(given)
    if isinstance(problem, LimitProblem):
        return _LimitLink(problem)
    return problem if isinstance(problem, Link) else _ForeignLink(problem)


class _ForeignLink(Link):
    """Wraps one of DOLFINx's own problems, or a callable."""

    is_linear = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.warnings, self.solver_tolerance = problem.warnings, problem.solver_tolerance

    @property
    def u(self) -> Any:
        unknowns = self.unknowns()
        return unknowns[0] if len(unknowns) == 1 else unknowns

    def definition(self) -> dict[str, Any]:
        return self.problem.definition()

    def unknowns(self) -> list[fem.Function]:
        return self.problem.unknowns()

    def conditions(self) -> list[fem.DirichletBC]:
        return self.problem.conditions()

    def ranges(self) -> dict[str, Any]:
        return self.problem.ranges()

    def inputs(self) -> list[Input]:
        return self.problem.inputs()

    def callables(self) -> list[Callable[[], Any]]:
        return self.problem.callables()

    def compiler(self) -> CompilerOptions:
        return self.problem.compiler()

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        return self.problem.fingerprint(checksum)

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        with self.problem.solving_for(unknowns):
            yield

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        own = set(map(key_of, self.unknowns()))
        self._is_coupled = uses(self._used(), [c for c in written if key_of(c) not in own])
        self.problem.prepare(self.inputs())

    def prepare_lanes(self) -> str:
        return f"{self.problem.description()} is solved one sample at a time"

    def solvers(self) -> list[str]:
        return []

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        packet.record(self, self.unknowns())
        try:
            self.problem.solve()
        except SolveError as error:
            return {0: str(error)}
        return {}

    def prepare_adjoint(self) -> bool:
        """The problem's own adjoint knows only its random inputs, and no other link."""
        is_usable = isinstance(self.problem, HasAdjoint) and not self._is_coupled
        self._adjoint: Any = self.problem.adjoint() if is_usable else None  # type: ignore[attr-defined]
        return self._adjoint is not None

    def pull_back(self, cotangents: Cotangents) -> None:
        for source, part in self._adjoint(list(map(cotangents.take, self.unknowns()))).items():
            cotangents[source] = cotangents.get(source, 0.0) + part


class _LimitLink(_ForeignLink):
    problem: LimitProblem

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        self.problem.follow(written)
        self._is_coupled = False  # Its adjoint now knows the other links.

    def prepare_lanes(self) -> str:
        return ""

    def solvers(self) -> list[str]:
        return [f"then l{self.problem.description()[1:]}"]

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        if not self.problem.is_wanted:
            return {}
        if packet.is_single:
            return super().solve_packet(packet, active, is_quick)
        lanes, samples = np.flatnonzero(active).tolist(), []
        for lane in lanes:
            with packet.placed(lane):
                samples.append(self.problem.present_sample())
        values = {
            source: packet.columns[source].T[lanes] for source, _ in self.problem.inputs_read()
        }
        parts, failures = self.problem.solve_samples(samples, values)
        for u, part in zip(self.unknowns(), parts, strict=True):
            packet[u][:, lanes] = part.T
        return {lanes[k]: why for k, why in failures.items()}
