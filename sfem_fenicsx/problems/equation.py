"""What the linear and the nonlinear problem share: their unknowns, constraints and guards."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, unique_inputs
from sfem_fenicsx.problems.base import (
    SOLUTIONS,
    Checksum,
    condition_checksums,
    settings_fingerprint,
)
from sfem_fenicsx.problems.links import Link
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.forms.point_loads import point_loads_in
from sfem_fenicsx.solvers.packets import Cotangents, Failures, Packet, lanes_of
from sfem_fenicsx.solvers.petsc.adjoint import EquationAdjoint
from sfem_fenicsx.solvers.petsc.guards import Guards
from sfem_fenicsx.solvers.petsc.system import System


class Equation(Link):
    """A problem that is one system of UFL forms.

    Attributes:
        guards: The checks that a sample's coefficients are physical.
    """

    def __init__(
        self,
        system: System,
        definition: dict[str, Any],
        ranges: Mapping[str, tuple[Any, float, float]] | None,
        options: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> None:
        self._system, self._definition, self._prefix = system, definition, prefix
        self._options = None if options is None else dict(options)
        self.guards, self._written = Guards(system, ranges), system.unknowns
        self._bounded = {f"the range of {guard.label!r}": guard for guard in self.guards.ranges}
        bounded = [item for guard in self.guards.ranges for item in guard.inputs]
        self._inputs = unique_inputs(system.inputs + bounded)
        self._point_loads = point_loads_in([*definition.values()])
        SOLUTIONS.update({id(u): u for u in system.unknowns})

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = type(self).__module__.startswith("sfem_fenicsx.")  # A subclass may use the names.
        if name in ("a", "L", "F", "J", "bcs", "petsc_options") and is_own:
            raise errors.AttributeError(
                f"A {type(self).__name__} reads {name} once, so assigning it would change nothing. "
                "Change the values of its Functions and Constants, or make a new problem."
            )
        super().__setattr__(name, value)

    @property
    def u(self) -> Any:
        """The solution: a Function, or with blocks a list of them."""
        return list(self._system.unknowns) if self._system.blocked else self._system.unknowns[0]

    def definition(self) -> dict[str, Any]:
        return self._definition

    def unknowns(self) -> list[fem.Function]:
        return self._system.unknowns

    def conditions(self) -> list[fem.DirichletBC]:
        return self._system.bcs

    def ranges(self) -> dict[str, Any]:
        return {label: guard.expression for label, guard in self._bounded.items()}

    def inputs(self) -> list[Input]:
        return self._inputs

    def compiler(self) -> CompilerOptions:
        return self._system.compiler

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        self._written = list(written)
        self.guards.forget()
        self._take_in_changes()

    def _take_in_changes(self) -> None:
        for load in self._point_loads:
            load.follow_mesh()
        self.guards.take_in_changes()

    def solve_packet(self, packet: Packet, active: Bools, is_quick: bool = False) -> Failures:
        packet.record(self, self.unknowns())
        self._start(packet, active)
        if packet.is_single:
            self._take_in_changes()
        failures = self.guards.of_packet(packet, active, is_solved=False)
        if (active := active & ~lanes_of(failures, packet.width)).any():
            failures |= self._solve_lanes(packet, active, is_quick)
            active &= ~lanes_of(failures, packet.width)
        return failures | self.guards.of_packet(packet, active, is_solved=True)

    def _start(self, packet: Packet, active: Bools) -> None:
        """Give the unknowns their first guess."""

    @abstractmethod
    def _solve_lanes(self, packet: Packet, active: Bools, is_quick: bool) -> Failures:
        """Solve the lanes that the guards have passed."""

    def _obstacle(self) -> str:
        """The reason that rules out the tuned path before the forms are analysed, or ""."""
        system = self._system
        obstacles = {
            "petsc_options were given": self._options is not None,
            f"the mesh is distributed over {system.comm.size} ranks": system.comm.size > 1,
            "the matrix has a null space": system.nullspace is not None,
        }
        return next((obstacle for obstacle, holds in obstacles.items() if holds), "")

    @abstractmethod
    def _equation_adjoint(self) -> EquationAdjoint:
        """Compile the derivatives. Raises `UnsuitedError` if UFL cannot give them."""

    def prepare_adjoint(self) -> bool:
        try:
            self._adjoint = self._equation_adjoint()
        except UnsuitedError:
            return False
        return True

    def pull_back(self, cotangents: Cotangents) -> None:
        """Pass the derivatives by the solution on to the coefficients, just after a solve."""
        self._adjoint.pull_back(cotangents)

    def fingerprint(self, checksum: Checksum) -> dict[str, Any]:
        system = self._system
        found: dict[str, Any] = {"petsc_options": str(sorted((self._options or {}).items()))}
        found |= settings_fingerprint(sorted((system.compiler.form_options or {}).items()))
        for k, (u, bcs) in enumerate(zip(system.unknowns, system.bcs_by_block, strict=True)):
            block = f" of block {k}" if system.blocked else ""
            found |= {key + block: x for key, x in condition_checksums(u, bcs, checksum).items()}
        if system.nullspace is not None:
            found["the null space"] = f"{len(system.nullspace.basis)} vectors"
        if system.ties is not None:
            numbers = np.zeros(len(system.fixed))
            for number, dofs in enumerate(system.ties.dofs, start=1):
                numbers[dofs] = number
            found["the ties"] = checksum(system.spaces[0], numbers)
        for label, guard in self._bounded.items():
            found[label] = f"{guard.low:.10g} to {guard.high:.10g}"
        return found
