"""The definition of a linear problem, which both paths solve."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import (
    Snapshot,
    Source,
    array_of,
    coefficients_in,
    inputs_in,
    restored,
    source_of,
)
from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints
from sfem_fenicsx.runtime.caches import compile_form
from sfem_fenicsx.runtime.functions import function_on

_HINTS = {
    "a": "For a residual, give the study DOLFINx's NonlinearProblem.",
    "L": "For a zero load, multiply the test function by a Constant that is zero.",
}


class System:
    """Checked and compiled forms, with their constraints and their inputs. Collective to make."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        u: fem.Function | None,
        ties: Sequence[npt.ArrayLike],
    ) -> None:
        for name, form, rank in (("a", a, 2), ("L", L, 1)):
            if not isinstance(form, ufl.Form) or len(form.arguments()) != rank:
                raise errors.TypeError(
                    f"{name} must be a UFL form with {('a', 'a trial and a')[rank - 1]} test "
                    f"function, not compiled, but got {_kind(form)}. {_HINTS[name]}"
                )
        self.space = V = a.arguments()[0].ufl_function_space()
        if any(argument.ufl_function_space() != V for argument in a.arguments() + L.arguments()):
            raise errors.ValueError("The test and trial functions of a and L must share one space.")
        self.u = function_on(V, name="u") if u is None else u
        if not isinstance(self.u, fem.Function) or self.u.function_space != V:
            raise errors.ValueError("u must be a Function in the space of the trial function.")
        if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
            raise errors.TypeError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
        if not all(compat.applies_to(bc, V) for bc in bcs):
            raise errors.ValueError(
                "A boundary condition belongs to another space than the trial function, so "
                "DOLFINx would ignore it. Build it on the same space object, or on one of its "
                "subspaces."
            )
        self.comm: MPI.Intracomm = V.mesh.comm
        self.a, self.L, self.bcs = a, L, list(bcs)
        self.inputs = inputs_in([a, L, self.bcs])
        self.fixed: Bools = np.zeros(len(self.u.x.array), dtype=bool)
        for bc in self.bcs:
            self.fixed[bc.dof_indices()[0]] = True
        self.ties = self._checked_ties(ties)
        self.compiled_a, self.compiled_L = compile_form(a), compile_form(L)

    def watch(self, thing: Any, *, random: bool = False) -> Snapshot:
        """A snapshot of the mesh and of the deterministic, or all, coefficients of some forms."""
        chosen = (c for c in coefficients_in(thing) if random or source_of(c) is None)
        return Snapshot([self.space.mesh.geometry.x, *map(array_of, chosen)], self.comm)

    def boundary_values(self) -> tuple[Floats, dict[Source, tuple[Ints, Ints]]]:
        """The fixed dofs' values; and for each random one, which they are and the dofs it gives."""
        values, giver = np.zeros(len(self.fixed)), np.full(len(self.fixed), -1)
        for number, bc in enumerate(self.bcs):  # The last of two wins, as in DOLFINx.
            giver[bc.dof_indices()[0]] = number
            with restored([g := array_of(bc.g)]):
                if source_of(bc.g):
                    g[:] = np.arange(len(g))
                bc.set(values)
        values = values[self.fixed]
        random: dict[Source, tuple[Ints, Ints]] = {}
        for source, _ in inputs_in(self.bcs):
            own = [number for number, bc in enumerate(self.bcs) if source_of(bc.g) is source]
            at = np.flatnonzero(np.isin(giver[self.fixed], own))
            random[source] = (at, values[at].astype(int))
        return values, random

    def _checked_ties(self, ties: Sequence[npt.ArrayLike]) -> list[Ints]:
        """Each tie's owned dofs."""
        groups = [np.unique(tie) for tie in ties]
        every = np.concatenate([np.zeros(0, dtype=int), *(g.astype(int) for g in groups)])
        fault = ""
        if any(g.dtype.kind not in "iu" for g in groups if len(g)) or any(
            np.ndim(tie) != 1 for tie in ties
        ):
            fault = "is not an array of dof indices"
        elif ((every < 0) | (every >= len(self.fixed))).any():
            fault = "has an index outside the space"
        elif self.fixed[every].any():
            fault = "has a dof that a boundary condition fixes"
        elif len(np.unique(every)) < len(every):
            fault = "shares a dof with another"
        if fault := max(self.comm.allgather(fault)):
            raise errors.ValueError(
                f"One of the ties {fault}. Give a list of disjoint arrays of free dofs, as from "
                "fem.locate_dofs_topological(V.sub(i), ...)."
            )
        owned = owned_size(self.space)
        return [group[group < owned].astype(int) for group in groups]


def _kind(form: Any) -> str:
    if isinstance(form, ufl.Form):
        return f"a form with {len(form.arguments())} such functions"
    return f"a {type(form).__module__}.{type(form).__name__}"
