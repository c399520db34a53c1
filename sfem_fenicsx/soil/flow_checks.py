"""Whether a ground holds the flow that its boundaries describe, and holds it finely enough."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse import csgraph

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.dam import ENDLESS, DamFoundation, equivalent_depth
from sfem_fenicsx.soil.ground import Ground, Indices
from sfem_fenicsx.soil.properties import values_in

_LIMIT = 0.1
# The errors of degree 1 and 2, as multiples of the difference between them, as measured under dams
# and around walls. An exit gradient falls with the degree where it is bounded, and rises where not.
_FLOW, _BOUNDED, _UNBOUNDED = (1.45, 0.45), (1.2, 0.2), (1.95, 0.95)
_MOST_VERTICES = {2: 20_000, 3: 4_000}  # for which those two solves are quick
_FEWEST_STEPS = 4  # of degree 1 between the inlet and the outlet, on a larger mesh
_MEANT_ENDLESS = 2  # depths of reach. A shorter ground is taken to end where it does.
_LEAST_REACH = 1.3  # equivalent depths, which lose 5 % of the flow under a blanket
_REMEDY = (
    "Use ground.refined() or degree=2, or measure and remove the error with "
    "sfem.multilevel_monte_carlo."
)


class Passages:
    """Which vertices of a ground share a cell. Every rank knows them all. Collective to make."""

    def __init__(self, ground: Ground) -> None:
        self._ground, msh = ground, ground.mesh
        self._space = fem.functionspace(msh, ("Lagrange", 1))
        dofs = self._space.dofmap.index_map
        self._numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts])
        cells = np.concatenate(msh.comm.allgather(self._numbers[self._space.dofmap.list]))
        first, second = np.triu_indices(cells.shape[1], 1)
        links = cells[:, first].ravel(), cells[:, second].ravel()
        self.count = dofs.size_global
        self._graph = sparse.csr_array((np.ones(len(links[0])), links), shape=(self.count,) * 2)

    def vertices(self, facets: Indices) -> np.ndarray:
        """Those of all ranks' facets. Collective."""
        msh = self._ground.mesh
        dofs = fem.locate_dofs_topological(self._space, msh.topology.dim - 1, facets)
        return np.unique(np.concatenate(msh.comm.allgather(self._numbers[dofs])))

    def steps(self, inlet: Indices, outlet: Indices) -> float:
        """The fewest cells on a way between these. It refuses soil that neither reaches."""
        ends, msh = [self.vertices(inlet), self.vertices(outlet)], self._ground.mesh
        parts = csgraph.connected_components(self._graph, directed=False)[1]
        sealed = ~np.isin(parts, parts[np.concatenate(ends)])
        if sealed.any():
            x = self._space.tabulate_dof_coordinates()[sealed[self._numbers], : msh.geometry.dim]
            where = np.concatenate(msh.comm.allgather(x)).mean(axis=0).round(6).tolist()
            raise errors.ValueError(
                f"The soil around {where} is cut off from both the inlet and the outlet, so its "
                "head is unknown. Leave it out of the mesh or open its walls. If it has none, "
                "make the parts of the mesh share their nodes, as Gmsh's Coherence does."
            )
        reach = csgraph.dijkstra(
            self._graph, directed=False, indices=ends[0], unweighted=True, min_only=True
        )
        return float(reach[ends[1]].min())


def open_ends(ground: Ground, passages: Passages) -> tuple[Indices, Indices]:
    """The inlet, and the outlet with its exit. Collective."""
    named, comm = ground.boundaries, ground.mesh.comm
    inlet, outlet = named["inlet"], named["outlet"]
    if "exit" in named:
        strip = named["exit"]
        if comm.allreduce(len(ground.interior(strip))):
            raise errors.ValueError(
                'Some of the "exit" lies inside the soil. Tag the surface where water leaves.'
            )
        if comm.allreduce(len(np.intersect1d(strip, inlet))):
            raise errors.ValueError(
                'Some of the "exit" is on the "inlet". Tag a strip of the outlet, at the toe.'
            )
        if not np.isin(passages.vertices(strip), passages.vertices(outlet)).any():
            raise errors.ValueError(
                'The "exit" does not touch the "outlet". If water leaves there too, add its tag '
                "to the outlet's. Otherwise tag a strip at the toe."
            )
        if len(np.setdiff1d(strip, outlet)):  # A facet has but one tag in MeshTags.
            outlet = np.union1d(outlet, strip)
    if "structure" in named and comm.allreduce(
        len(np.intersect1d(named["structure"], np.append(inlet, outlet)))
    ):
        errors.warn(
            'Some of the "structure" is also inlet, outlet or exit. It is modelled as open to the '
            "water, as a drain is. To seal it, take its tag out of those.",
            stacklevel=3,
        )
    return inlet, outlet


def warn_if_coarse(
    ground: Ground,
    passages: Passages,
    steps: float,
    degree: int,
    solve: Callable[[int], dict[str, float]],
) -> None:
    """Warn where the mesh is likely more than 10 % off. Collective.

    Args:
        ground: The model's.
        passages: Its.
        steps: The fewest cells between the inlet and the outlet.
        degree: The model's.
        solve: The flow, and any exit gradient, with elements of some degree.
    """
    comm, fault = ground.mesh.comm, ""
    if all(comm.allgather(_is_silenced())):
        return
    if passages.count <= _MOST_VERTICES[ground.mesh.topology.dim]:
        try:
            first, second = solve(1), solve(2)
        except errors.SolveError:
            return  # The study reports such a sample, with its cause.
        if isinstance(ground, DamFoundation) and ground._has_nominal_exit:
            del second["exit gradient"]
        worst = _LIMIT
        for name in second:
            change = first[name] - second[name]
            one, two = _FLOW if name == "flow" else _BOUNDED if change > 0 else _UNBOUNDED
            error = change * (one if degree == 1 else two * 4 / degree**2)
            exact = second[name] - two * change
            if abs(error) > worst * abs(exact) > 0:
                worst, side = abs(error / exact), "high" if error * exact > 0 else "low"
                fault = f"the {name} is likely about {100 * worst:.0f} % too {side}"
    elif steps * degree**2 < _FEWEST_STEPS:
        fault = f"the water can pass it in {steps:.0f} of them"
    if fault:
        errors.warn(
            f"The mesh has too few cells under the structure or around a wall's tip: {fault}. "
            + (_REMEDY if degree == 1 else _REMEDY.replace(" or degree=2", "")),
            errors.MeshWarning,
            stacklevel=3,
        )


def warn_if_short(ground: Ground, across: Any, down: Any) -> None:
    """Warn where a `DamFoundation` ends before the flow in it dies away. Collective."""
    if not isinstance(ground, DamFoundation):
        return
    msh, (low, high) = ground.mesh, ground.bounds()
    reach, depth, equivalent = -low[0], high[1] - low[1], 0.0
    if reach < _MEANT_ENDLESS * depth:
        return
    x = msh.geometry.x[msh.geometry.dofmaps[0][: msh.topology.index_map(2).size_local], :2]
    for end in (low[0], high[0]):
        cells = np.flatnonzero((np.abs(x[..., 0] - end) <= ground.tolerance).any(axis=1))
        middles = x[cells].mean(axis=1)
        k: Any = [values_in(part, cells.astype(np.int32), middles) for part in (across, down)]
        if k[0] is None or k[1] is None:
            return
        own = np.column_stack([-middles[:, 1], np.ptp(x[cells, :, 1], axis=1), k[0][0], k[1][0]])
        column = np.concatenate(msh.comm.allgather(own))
        if (column > 0).all():
            equivalent = max(equivalent, equivalent_depth(*column[column[:, 0].argsort(), 1:].T))
    if reach < _LEAST_REACH * equivalent:
        errors.warn(
            f"The ground is sealed at {reach:.4g} from the structure, but this soil draws water "
            f"from as far as {ENDLESS * equivalent:.4g}. Unless it does end there, the flow is too "
            "low. Give the DamFoundation its layers' conductivities=, and no reach= or that one.",
            stacklevel=3,
        )


def warn_if_reversed(upstream: Any, downstream: Any) -> None:
    """An exit gradient is negative under swapped heads, and so passes any limit."""
    high, low = values_in(upstream), values_in(downstream)
    if high is not None and low is not None and high[0, 0] < low[0, 0]:
        errors.warn(
            f"upstream_head, {high[0, 0]:.4g}, is below downstream_head, {low[0, 0]:.4g}. So water "
            "enters at the exit, and the flow and the exit gradient are negative. Swap the heads.",
            stacklevel=3,
        )


def _is_silenced() -> bool:
    """Whether every MeshWarning is ignored, so that no solve need be spent on one."""
    for action, text, category, module, line in warnings.filters:
        if issubclass(errors.MeshWarning, category):
            if action != "ignore":
                return False
            if text is None and module is None and not line:
                return True
    return False


def is_prism(ground: Ground, axis: int, ends: tuple[Indices, Indices]) -> bool:
    """Whether all the boundary but its ends is parallel to an axis. Collective."""
    msh, dim = ground.mesh, ground.mesh.topology.dim
    owned = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    x = ground.corners(np.setdiff1d(owned, np.concatenate([ground.interior(owned), *ends])))
    across = np.delete(x[:, 1:] - x[:, :1], axis, axis=2)
    shadows = np.abs(np.linalg.det(across[:, : dim - 1]))
    return msh.comm.allreduce(float(shadows.sum())) <= 1e-6 * ground.area(ends[0])
