"""Whether a ground holds the flow that its boundaries describe."""

from typing import Any

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse import csgraph

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.grounds.tags import Indices
from sfem_fenicsx.soil.materials.properties import values_in


class Passages:
    """Which vertices of a ground share a cell. Every rank knows them all. Collective."""

    def __init__(self, ground: Ground) -> None:
        self._ground, msh = ground, ground.mesh
        self._space = fem.functionspace(msh, ("Lagrange", 1))
        dofs = self._space.dofmap.index_map
        self._numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts])
        cells = np.concatenate(msh.comm.allgather(self._numbers[self._space.dofmap.list]))
        first, second = np.triu_indices(cells.shape[1], 1)
        links = cells[:, first].ravel(), cells[:, second].ravel()
        self._graph = sparse.csr_array(
            (np.ones(len(links[0])), links), shape=(dofs.size_global,) * 2
        )

    def vertices(self, facets: Indices) -> np.ndarray:
        """The global numbers of the vertices of some facets, from all ranks. Collective."""
        msh = self._ground.mesh
        dofs = fem.locate_dofs_topological(self._space, msh.topology.dim - 1, facets)
        return np.unique(np.concatenate(msh.comm.allgather(self._numbers[dofs])))

    def join(self, inlet: Indices, outlet: Indices) -> bool:
        """Whether any soil joins these. It refuses soil that neither reaches."""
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
        return bool(np.isin(parts[ends[0]], parts[ends[1]]).any())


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
        notices.warn(
            'Some of the "structure" is also inlet, outlet or exit. It is modelled as open to the '
            "water, as a drain is. To seal it, take its tag out of those."
        )
    return inlet, outlet


def warn_if_reversed(upstream: Any, downstream: Any) -> None:
    """A flow is negative under swapped heads, and so passes any limit."""
    high, low = values_in(upstream), values_in(downstream)
    if high is not None and low is not None and high[0, 0] < low[0, 0]:
        notices.warn(
            f"upstream_head, {high[0, 0]:.4g}, is below downstream_head, {low[0, 0]:.4g}. So water "
            "enters at the outlet, and the flow and any exit gradient are negative. Swap them."
        )


def is_prism(ground: Ground, axis: int, ends: tuple[Indices, Indices]) -> bool:
    """Whether all the boundary but its ends is parallel to an axis. Collective."""
    msh, dim = ground.mesh, ground.mesh.topology.dim
    owned = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    x = ground.corners(np.setdiff1d(owned, np.concatenate([ground.interior(owned), *ends])))
    across = np.delete(x[:, 1:] - x[:, :1], axis, axis=2)
    shadows = np.abs(np.linalg.det(across[:, : dim - 1]))
    return msh.comm.allreduce(float(shadows.sum())) <= 1e-6 * ground.area(ends[0])
