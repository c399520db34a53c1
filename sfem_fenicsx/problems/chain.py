"""Problems that are solved in order, each with the solutions of those before it."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, unique_inputs
from sfem_fenicsx.problems.base import Checksum, StepsInTime, written_by
from sfem_fenicsx.problems.foreign import link_of
from sfem_fenicsx.problems.links import Link
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.solvers.packets import Failures, Packet, distinct, key_of, lanes_of, uses


class Chain(Link):
    """Solve several problems in order, in each sample. Collective.

    A later problem may use an earlier one's solution wherever it could use a Function, such as in
    a form, a boundary value or an initial state. An output may use any of the solutions. The chain
    runs by batch if all its links do, and has an adjoint if they all have one. A `History` follows
    the last link that steps through time.

    Args:
        *problems: The links: any problems that a study takes.
        lazy: In a study, skip the links whose solutions neither an output nor a later link uses.

    Examples:
        The first problem gives k, and the second its square.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> k = sfem.RandomVariable(V.mesh, sfem.Normal(mean=3.0, std=0.1), name="k")
        >>> first = sfem.LinearProblem(u * v * ufl.dx, k * v * ufl.dx)
        >>> second = sfem.LinearProblem(u * v * ufl.dx, first.u**2 * v * ufl.dx)
        >>> found = sfem.evaluate(sfem.Chain(first, second), {"square": second.u * ufl.dx})
        >>> print(f"{found['square']:.3f}")
        9.000
    """

    def __init__(self, *problems: Any, lazy: bool = False) -> None:
        if not problems:
            raise errors.ValueError("A Chain needs its problems, as in Chain(flow, transport).")
        links = map(link_of, problems)
        self._links: list[Link] = [
            x for link in links for x in (link._links if isinstance(link, Chain) else [link])
        ]
        self._is_lazy, self._skipped = lazy, list[Link]()
        keys = [key_of(u) for u in self.unknowns()]
        if len(set(keys)) < len(keys):
            raise errors.ValueError(
                "Two links of the Chain write the same Function. Give each its own u. To start a "
                "problem in time from an earlier solution, give that solution as initial=."
            )
        self._inputs = unique_inputs(item for link in self._links for item in link.inputs())
        self.is_linear = all(link.is_linear for link in self._links)
        self.warnings = [text for link in self._links for text in link.warnings]
        self.solver_tolerance = max(link.solver_tolerance for link in self._links)
        self._timed: list[Any] = [link for link in self._links if isinstance(link, StepsInTime)]
        if self._timed:
            self.times, self.history_times = self._timed[-1].times, self._timed[-1].history_times

    @property
    def u(self) -> list[Any]:
        """The solution of each link."""
        return [link.u for link in self._links]

    @property
    def links(self) -> list[Any]:
        """The problems, in order."""
        return [getattr(link, "problem", link) for link in self._links]

    def _numbered(self, parts_of: Callable[[Link], dict[str, Any]]) -> dict[str, Any]:
        numbered = enumerate(self._links, start=1)
        return {
            f"{key} of link {k}": x for k, link in numbered for key, x in parts_of(link).items()
        }

    def definition(self) -> dict[str, Any]:
        return self._numbered(lambda link: link.definition())

    def ranges(self) -> dict[str, Any]:
        return self._numbered(lambda link: link.ranges())

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        return self._numbered(lambda link: link.fingerprint(checksum))

    def unknowns(self) -> list[fem.Function]:
        return [u for link in self._links for u in link.unknowns()]

    def conditions(self) -> list[fem.DirichletBC]:
        return [bc for link in self._links for bc in link.conditions()]

    def inputs(self) -> list[Input]:
        return self._inputs

    def callables(self) -> list[Callable[[], Any]]:
        return [function for link in self._links for function in link.callables()]

    def compiler(self) -> CompilerOptions:
        return max((link.compiler() for link in self._links), key=lambda x: bool(x.entity_maps))

    @contextmanager
    def solving_for(self, unknowns: Sequence[fem.Function]) -> Iterator[None]:
        with super().solving_for(unknowns), ExitStack() as stack:
            read: list[Any] = [list(unknowns)]
            stack.callback(self._skipped.clear)
            for link in self._links[::-1]:
                if self._is_lazy and link.unknowns() and not uses(read, link.unknowns()):
                    self._skipped.append(link)
                else:
                    read.append([link._used(), *link.ranges().values()])
            for link in self._links:
                stack.enter_context(
                    link.solving_for([u for u in link.unknowns() if uses(read, [u])])
                )
            yield

    def _solved(self) -> list[tuple[int, Link]]:
        """The links that are not skipped, with their numbers."""
        return [(k, x) for k, x in enumerate(self._links, start=1) if x not in self._skipped]

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        for k, link in self._solved():
            if is_steady and uses(link._used(), (u for x in self._links[k:] for u in x.unknowns())):
                raise errors.ValueError(
                    f"Link {k} of the Chain uses the solution of a later link, which is not yet "
                    "solved. Put the links in order, or solve coupled problems as one."
                )
            own = set(map(key_of, written_by(link)))
            later = (c for x in self._links[k:] for c in written_by(x) if key_of(c) not in own)
            if is_steady and uses(link._used(), later):
                raise errors.ValueError(
                    f"Link {k} of the Chain uses a time, a step or an updated value that a later "
                    "link changes. Give it a Constant or a Function of its own, for the start."
                )
            link.set_up(written, is_steady)
            if (
                link is not self._solved()[-1][1]
            ):  # If it fails, so will the samples, by themselves.
                link.solve_packet(Packet(), np.ones(1, dtype=bool))

    def prepare_lanes(self) -> str:
        for k, link in self._solved():
            if obstacle := link.prepare_lanes():
                return f"in link {k}, {obstacle}"
        return ""

    def solvers(self) -> list[str]:
        return [solver for _, link in self._solved() for solver in link.solvers()]

    def prepare_adjoint(self) -> bool:
        return all(link.prepare_adjoint() for _, link in self._solved())

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        failures: Failures = {}
        for k, link in self._solved():
            if (active := active & ~lanes_of(failures, packet.width)).any():
                failures |= _named(k, link.solve_packet(packet, active, is_quick))
        return failures

    def steps(self, packet: Packet, failures: Failures) -> Generator[int, None, None]:
        for k, link in self._solved():
            if len(own := dict(failures)) < packet.width:
                try:
                    yield from (time for time in link.steps(packet, own) if link is self._timed[-1])
                finally:  # The caller may stop at any step.
                    failures |= _named(k, own) | failures

    def states(self) -> Iterator[int]:
        return self._single_steps()

    def changing(self) -> list[Any]:
        return distinct(c for link in self._timed for c in link.changing())

    def earlier_values(self, parts: Any) -> list[tuple[fem.Function, fem.Function]]:
        return [pair for link in self._timed for pair in link.earlier_values(parts)]

    def written_later(self) -> list[Any]:
        place = self._links.index(self._timed[-1])
        others = [*self._timed[:-1], *self._links[place + 1 :]]
        return [u for link in others for u in link.unknowns()]


def _named(link: int, failures: Failures) -> Failures:
    return {lane: f"in link {link}, {reason}" for lane, reason in failures.items()}
