"""The forms and the constraints of a linear system, which every solver shares."""

import functools
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Snapshot,
    array_of,
    coefficients_in,
    inputs_in,
    restored,
    source_of,
)
from sfem_fenicsx.meshes.spaces import owned_size, size_of
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import CompilerOptions, compile_form
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.runtime.parallel.communicators import setting_up
from sfem_fenicsx.solvers.forms.blocks import as_blocks
from sfem_fenicsx.solvers.forms.quadrature import refuse_if_miscompiled
from sfem_fenicsx.solvers.forms.terms import may_switch
from sfem_fenicsx.solvers.forms.ties import Tie, Ties
from sfem_fenicsx.solvers.packets import Packet
from sfem_fenicsx.solvers.petsc.nullspace import NullSpace
from sfem_fenicsx.solvers.petsc.snapshots import FormSnapshot, are_ufl


class System:
    """Checked forms, with their constraints and their inputs. Collective.

    Attributes:
        a: The bilinear forms by row and column. A single form is the only block.
        L: The linear forms by row.
        P: The preconditioner's blocks, or None.
        blocked: Whether the user gave blocks.
        starts: The offset of each unknown in the concatenated local arrays, and then their total
            length.
        fixed: Whether a Dirichlet condition fixes each dof of the concatenated arrays.
        ties: The dofs that move together, or None.
        may_switch: Whether `a` has a jump or a kink in the inputs.
    """

    def __init__(
        self,
        forms: tuple[Any, Any, Any],
        bcs: Sequence[fem.DirichletBC],
        u: fem.Function | Sequence[fem.Function] | None,
        ties: Sequence[Tie],
        nullspace: Any,
        compiler: CompilerOptions,
        call: str = "LinearProblem",
    ) -> None:
        self.spaces, self.a, self.L, self.P = as_blocks(*forms)
        self.blocked, self.compiler = isinstance(forms[0], Sequence), compiler
        self.comm: MPI.Intracomm = self.spaces[0].mesh.comm
        with setting_up(self.comm, call):
            self.unknowns = self._checked_unknowns(u)
            self.bcs_by_block, self.bcs = self._sorted_conditions(bcs), list(bcs)
            self.inputs = inputs_in([self.a, self.L, self.P, self.bcs])
            self.may_switch = may_switch(self.a)
            self.starts = np.cumsum([0, *map(size_of, self.spaces)])
            self.fixed: Bools = np.zeros(self.starts[-1], dtype=bool)
            for start, own in zip(self.starts, self.bcs_by_block, strict=False):
                for bc in own:
                    self.fixed[start + bc.dof_indices()[0]] = True
            if len(ties) and (self.blocked or nullspace is not None):
                raise errors.ValueError(
                    "ties need a single form, and no nullspace. Use a mixed element in place of "
                    "blocks, and a Dirichlet condition in place of the null space."
                )
            tied, owned = self.comm.allreduce(len(ties)), owned_size(self.spaces[0])
            self.ties = Ties(ties, self.fixed, owned, self.comm) if tied else None
            self.nullspace = None if nullspace is None else NullSpace(nullspace, self.spaces)
            refuse_if_miscompiled([self.a, self.L])

    @functools.cached_property
    def compiled(self) -> list[Any]:
        """DOLFINx's forms for `a`, `L` and `P`. The first use is collective."""
        return list(compile_form([self.a, self.L, self.P], self.compiler))

    compiled_a = property(lambda self: self.compiled[0])
    compiled_L = property(lambda self: self.compiled[1])
    compiled_P = property(lambda self: self.compiled[2])

    def matches_spaces(self, functions: Sequence[object]) -> bool:
        """Whether a list holds one Function in the space of each block, in order."""
        return len(functions) == len(self.spaces) and all(
            isinstance(part, fem.Function) and part.function_space == V
            for part, V in zip(functions, self.spaces, strict=True)
        )

    def _checked_unknowns(self, u: Any) -> list[fem.Function]:
        if u is None:
            return [function_on(V, name=None if self.blocked else "u") for V in self.spaces]
        given = list(u) if self.blocked and isinstance(u, Sequence) else [u]
        if not self.matches_spaces(given):
            raise errors.ValueError(
                "u must be a Function in the space of the trial function"
                + (", or with blocks a list of one for each." if self.blocked else ".")
            )
        return given

    def _sorted_conditions(self, bcs: Any) -> list[list[fem.DirichletBC]]:
        if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise errors.TypeError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
        counts = {sum(compat.applies_to(bc, V) for V in self.spaces) for bc in bcs}
        if 0 in counts:
            raise errors.ValueError(
                "A boundary condition belongs to another space than the trial function, so "
                "DOLFINx would ignore it. Build it on the same space object, or on one of its "
                "subspaces."
            )
        if counts - {1}:
            raise errors.ValueError(
                "Two blocks have one space object, so a boundary condition would fix both. Give "
                "the second its own, with V.clone()."
            )
        return [[bc for bc in bcs if compat.applies_to(bc, V)] for V in self.spaces]

    def watch(self, thing: Any, *, random: bool = False) -> Snapshot:
        """A snapshot of the meshes and the deterministic coefficients, or all with `random`."""
        chosen = [c for c in coefficients_in(thing) if random or source_of(c) is None]
        nodes = [V.mesh.geometry.x for V in self.spaces]
        if are_ufl(thing):
            return FormSnapshot(thing, chosen, nodes, self.comm)
        return Snapshot([*nodes, *map(array_of, chosen)], self.comm)

    @functools.cached_property
    def boundary_map(self) -> list[tuple[Any, Ints, Ints]]:
        """Each condition as `(g, at, taken)`: the fixed dofs `at` take g's entries `taken`."""
        entries, giver = np.zeros(len(self.fixed)), np.full(len(self.fixed), -1)
        for number, bc in enumerate(self.bcs):  # The last of two wins, as in DOLFINx.
            block = [compat.applies_to(bc, V) for V in self.spaces].index(True)
            giver[self.starts[block] + bc.dof_indices()[0]] = number
            with restored([g := array_of(bc.g)]):
                g[:] = np.arange(len(g))
                bc.set(entries[slice(*self.starts[block : block + 2])])
        taken, giver = entries[self.fixed].astype(int), giver[self.fixed]
        places = [np.flatnonzero(giver == number) for number in range(len(self.bcs))]
        return [(bc.g, at, taken[at]) for bc, at in zip(self.bcs, places, strict=True)]

    def boundary_values(self, packet: Packet, width: int = 1) -> Floats:
        """The values of the fixed dofs, with shape `(fixed dofs, width)`."""
        values = np.empty((np.count_nonzero(self.fixed), width))
        for g, at, taken in self.boundary_map:
            values[at] = packet[g][taken]
        return values
