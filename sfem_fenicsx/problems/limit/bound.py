"""Solve the lower or the upper bound of a body, for any number of samples."""

import functools
from collections.abc import Callable, Sequence

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.conic.fallback import by_clarabel
from sfem_fenicsx.problems.limit.conic.interior_point import InteriorPoint
from sfem_fenicsx.problems.limit.conic.normal_equations import NormalEquations
from sfem_fenicsx.problems.limit.conic.program import Collapse, Program
from sfem_fenicsx.problems.limit.equations.equilibrium import Equilibrium, equations_of
from sfem_fenicsx.problems.limit.equations.velocities import Velocities
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.memory import memory_per_rank, require_memory

_SET_UP = 6e4  # bytes for each triangle, at the peak


class Bound:
    """The lower or upper bound of a body. Its equations and solvers are built at first use.

    Args:
        body: The triangles and their supports.
        kind: The function that gives the virtual velocities: `lower_bound` or `upper_bound`.
        tolerance: The relative duality gap at which a solve ends.

    Attributes:
        solves: The number of programs solved so far.
        is_patient: Whether a program that stalls is passed to Clarabel, which is slow.
        stalls: The number of programs that stalled and were passed to Clarabel.
    """

    def __init__(self, body: Body, kind: Callable[[Body], Velocities], tolerance: float) -> None:
        self._body, self._kind, self._tolerance = body, kind, tolerance
        self._solvers: dict[int, InteriorPoint] = {}
        self.solves = self.stalls = 0
        self.is_patient = True

    @functools.cached_property
    def equations(self) -> Equilibrium:
        """The equilibrium matrix A, and the maps from the loads to its rows."""
        self._require(_SET_UP * len(self._body.triangles))
        return equations_of(self._body, self._kind(self._body))

    @functools.cached_property
    def _normal(self) -> NormalEquations:
        return NormalEquations(self.equations.matrix, self.equations.positions)

    def _require(self, size: float) -> None:
        what = f"A limit analysis on {len(self._body.triangles):,} triangles"
        require_memory(size, what, "Take larger cells, or a wider gap.")

    def _solver(self, alone: bool) -> InteriorPoint:
        room = min(0.2 * memory_per_rank(), 2e9)
        bytes_for = functools.partial(InteriorPoint.bytes_for, self._normal)
        widths = () if alone else (lanes.WIDTH, lanes.NARROW)
        width = next((width for width in widths if bytes_for(width) < room), 1)
        if width not in self._solvers:
            self._require(bytes_for(width))
            areas = self._body.areas[self.equations.strengths.triangles]
            self._solvers[width] = InteriorPoint(self._normal, areas, self._tolerance, width)
        return self._solvers[width]

    def release(self) -> None:
        """Free the arrays of the solvers."""
        self._solvers.clear()

    def solve(self, programs: Sequence[Program], alone: bool = False) -> list[Collapse | str]:
        """The optimum of each program, or the reason for its failure. `alone` uses one lane."""
        scaled = [program.scaled() for program in programs]
        results: list[Collapse | str] = []
        in_lanes = self._solver(alone).solve([program for program, _ in scaled])
        for given, (program, unit), found in zip(programs, scaled, in_lanes, strict=True):
            self.solves, self.stalls = self.solves + 1, self.stalls + (found is None)
            try:
                if found is None and not self.is_patient:
                    raise errors.SolveError("the limit analysis has stalled")
                found = found or by_clarabel(self.equations.matrix, program, self._tolerance)
                results.append(found.unscaled(given, unit))
            except errors.SolveError as error:
                results.append(str(error))
        return results
