"""Solve F(u) = 0 for a packet of samples: by Newton's method, by continuation, and last by SNES."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.fields.inputs import array_of, restored
from sfem_fenicsx.linalg.products import copy_lanes
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.solvers import failures
from sfem_fenicsx.solvers.batched.assembled import AssembledSystem
from sfem_fenicsx.solvers.batched.newton import LaneNewton, Settings
from sfem_fenicsx.solvers.continuation import by_halving
from sfem_fenicsx.solvers.failures import UnsuitedError
from sfem_fenicsx.solvers.packets import Failures, Packet, distinct, lanes_of, varying_in
from sfem_fenicsx.solvers.petsc.snes import SnesNewton
from sfem_fenicsx.solvers.petsc.system import System

_MOST_STEPS, _MOST_SHORT_STEPS = 100, 25  # of Newton's method; the second where a failure is cheap


class NonlinearSolver:
    """Solves a `System` that has the Jacobian as `a` and the residual as `L`. Collective.

    Args:
        system: The forms and the constraints.
        options: Options for SNES.
        prefix: The prefix of those options.
        obstacle: Why the lane kernels cannot be used, or "".
        settings: For Newton's method in the lanes.

    Attributes:
        refusal: Why SNES solves every sample, or "".
    """

    def __init__(
        self,
        system: System,
        options: Mapping[str, Any] | None,
        prefix: str | None,
        obstacle: str,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self._system, self._snes_arguments, self._obstacle = system, (options, prefix), obstacle
        self._lanes: LaneNewton | None = None
        self._medians: list[tuple[Any, Floats]] = []
        self.refusal: str | None = None

    @functools.cached_property
    def _snes(self) -> SnesNewton:
        return SnesNewton(self._system, *self._snes_arguments)

    @property
    def description(self) -> str:
        """How Newton's steps are solved."""
        return "PETSc's SNES solves" if self._lanes is None else self._lanes.assembled.description

    def set_up(self, written: Sequence[Any], is_steady: bool) -> None:
        """Choose the solver, with the inputs at their medians, and solve a steady problem there."""
        system, self._medians = self._system, []
        if is_steady:
            self._guess = [array_of(u).copy() for u in system.unknowns]
            self._choose(written, must_solve=False)
            solve = functools.partial(self.solve, Packet(), np.ones(1, dtype=bool), False, False)
            if (failed := solve()) and self._lanes is not None:
                self._choose(written, must_solve=True)
                failed = failed if self._lanes is not None else solve()  # SNES alone may succeed.
            if not failed:
                used = [*system.unknowns, *varying_in([system.L, system.bcs], written)]
                self._medians = [(c, array_of(c).copy()) for c in distinct(used)]
        self._choose(written, must_solve=True)

    def _choose(self, written: Sequence[Any], must_solve: bool) -> None:
        self.refusal = self._obstacle
        try:
            if not self.refusal:
                self._lanes = self._lanes or LaneNewton(
                    AssembledSystem(self._system, False), self._settings
                )
                self._lanes.assembled.choose_solver(written, must_solve)
        except UnsuitedError as error:
            self._lanes, self.refusal = None, f"the tuned one cannot take the form: {error}"

    def start_at_medians(self, packet: Packet, active: Bools) -> bool:
        """Give the unknowns the solution at the medians, and return whether there is one."""
        for u, values in self._medians[: len(self._system.unknowns)]:
            copy_lanes(values[:, None], packet[u], active)
        return bool(self._medians)

    def solve(self, packet: Packet, active: Bools, from_medians: bool, is_quick: bool) -> Failures:
        """Solve from the unknowns' present values. A lane that fails keeps them.

        Args:
            packet: The coefficients.
            active: The lanes to solve.
            from_medians: Whether the unknowns hold the solution at the medians.
            is_quick: Whether to give up early, because the caller can shorten its time step.
        """
        if self.refusal is None:
            self._choose(self._system.unknowns, must_solve=True)
        newton, width = self._lanes or self._snes, packet.width
        failed = newton.solve(packet, active, _MOST_SHORT_STEPS if is_quick else _MOST_STEPS)
        if is_quick:  # The caller shortens the step. A singular Jacobian needs SNES, which pivots.
            hard = {lane: why for lane, why in failed.items() if why == failures.NO_JACOBIAN}
            if not hard or newton is not self._lanes:
                return failed
            others = {lane: why for lane, why in failed.items() if lane not in hard}
            return others | self._snes.solve(packet, lanes_of(hard, width), _MOST_SHORT_STEPS)
        if not failed:
            return failed
        start = [packet[u].copy() for u in self._system.unknowns]
        if failures.NOT_UNIQUE not in failed.values():
            follow = self._along_inputs if from_medians else self._along_residual
            failed = follow(newton, packet, lanes_of(failed, width))
        if failed and from_medians:  # The Jacobian may be singular at the medians' solution.
            for u, guess in zip(self._system.unknowns, self._guess, strict=True):
                copy_lanes(guess[:, None], packet[u], lanes_of(failed, width))
            again = newton.solve(packet, lanes_of(failed, width), _MOST_STEPS)
            failed = {lane: why for lane, why in failed.items() if lane in again}
        for u, values in zip(self._system.unknowns, start, strict=True):
            copy_lanes(values, packet[u], lanes_of(failed, width))
        if failed and newton is self._lanes:
            failed = self._snes.solve(packet, lanes_of(failed, width), _MOST_STEPS)
        return {lane: _explained(why) for lane, why in failed.items()}

    def _along_inputs(self, newton: Any, packet: Packet, active: Bools) -> Failures:
        """Move the coefficients from their values at the medians to those of the sample."""
        others = self._medians[len(self._system.unknowns) :]
        paths = [(packet[c], first[:, None], packet[c].copy()) for c, first in others]

        @np.errstate(all="ignore")
        def attempt(shares: Floats, _: Floats, lanes: Bools) -> Failures:
            for values, first, last in paths:  # A lognormal input moves through its logarithm.
                geometric, linear = (
                    first * (last / first) ** shares,
                    first + shares * (last - first),
                )
                values[:] = np.where(
                    shares == 1, last, np.where(last * first > 0, geometric, linear)
                )
            return dict(newton.solve(packet, lanes, _MOST_SHORT_STEPS))

        with restored(values for values, _, _ in paths):
            return by_halving(attempt, active, 0.5)

    def _along_residual(self, newton: Any, packet: Packet, active: Bools) -> Failures:
        """Remove the first residual bit by bit, as if the loads were raised gradually."""
        origin = np.concatenate([packet[u] for u in self._system.unknowns])
        return by_halving(
            lambda shares, _, lanes: newton.solve(
                packet, lanes, _MOST_SHORT_STEPS, (origin, 1 - shares)
            ),
            active,
            0.5,
        )


def _explained(reason: str) -> str:
    if reason == failures.NOT_UNIQUE:
        return reason
    return (
        f"Newton's method finds no solution, even by continuation: {reason}. The sample may have "
        "none, as under a load beyond collapse or in too long a time step. Otherwise check the "
        "supports, and give u a first guess at which the forms are finite and the Jacobian regular"
    )
