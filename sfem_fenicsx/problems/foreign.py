"""Let any problem be a link, which is then solved one sample at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input
from sfem_fenicsx.problems.base import Checksum, HasAdjoint, Problem
from sfem_fenicsx.problems.callables import problem_of
from sfem_fenicsx.problems.links import Link
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.solvers.packets import Cotangents, Failures, Packet, key_of, uses


def link_of(given: Any) -> Link:
    """Convert a user's problem to a `Link`."""
    problem = problem_of(given)
    return problem if isinstance(problem, Link) else _ForeignLink(problem)


class _ForeignLink(Link):
    """Wraps a limit problem, one of DOLFINx's own problems, or a callable."""

    is_linear = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.warnings, self.solver_tolerance = problem.warnings, problem.solver_tolerance

    @property
    def u(self) -> Any:
        unknowns = self.unknowns()
        return unknowns[0] if len(unknowns) == 1 else unknowns

    def definition(self) -> dict[str, Any]:
        return self._problem.definition()

    def unknowns(self) -> list[fem.Function]:
        return self._problem.unknowns()

    def conditions(self) -> list[fem.DirichletBC]:
        return self._problem.conditions()

    def ranges(self) -> dict[str, Any]:
        return self._problem.ranges()

    def inputs(self) -> list[Input]:
        return self._problem.inputs()

    def callables(self) -> list[Callable[[], Any]]:
        return self._problem.callables()

    def compiler(self) -> CompilerOptions:
        return self._problem.compiler()

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        return self._problem.fingerprint(checksum)

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        with self._problem.solving_for(unknowns):
            yield

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        own = set(map(key_of, self.unknowns()))
        self._is_coupled = uses(self._used(), [c for c in written if key_of(c) not in own])
        self._problem.prepare(self.inputs())

    def prepare_lanes(self) -> str:
        return f"{self._problem.description()} is solved one sample at a time"

    def solvers(self) -> list[str]:
        return []

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        packet.record(self, self.unknowns())
        try:
            self._problem.solve()
        except SolveError as error:
            return {0: str(error)}
        return {}

    def prepare_adjoint(self) -> bool:
        """The problem's own adjoint knows only its random inputs, and no other link."""
        is_usable = isinstance(self._problem, HasAdjoint) and not self._is_coupled
        self._adjoint: Any = self._problem.adjoint() if is_usable else None  # type: ignore[attr-defined]
        return self._adjoint is not None

    def pull_back(self, cotangents: Cotangents) -> None:
        for source, part in self._adjoint(list(map(cotangents.take, self.unknowns()))).items():
            cotangents[source] = cotangents.get(source, 0.0) + part
