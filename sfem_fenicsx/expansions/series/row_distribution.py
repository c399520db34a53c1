"""The rows of a distributed eigenproblem. Each row is on the rank that owns its site."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.runtime.arrays import Floats, chunks
from sfem_fenicsx.runtime.parallel import exchange


class RowDistribution:
    """Numbers the sites rank by rank, as PETSc does. Every method is collective.

    Each site must have exactly one dof.

    Attributes:
        own: The position in `sites.local` of each of this rank's rows.
        numbers: The global row of each local site.
    """

    def __init__(self, sites: FieldDofs) -> None:
        comm, index_map = sites.comm, sites.space.dofmap.index_map
        self._comm, self.own = comm, np.flatnonzero(sites.owned)
        self._ghosts = np.flatnonzero(~sites.owned)
        ends = np.cumsum([0, *comm.allgather(len(self.own))])
        # Dofs outside the field's cells use the last entry.
        numbers = np.full(len(sites.local) + 1, -1)
        numbers[self.own] = np.arange(ends[comm.rank], ends[comm.rank + 1])
        of_owned = numbers[sites.of_dof[: index_map.size_local]]
        numbers[sites.of_dof] = ordering.with_ghosts(comm, index_map, of_owned)
        self.numbers, self._first = numbers[:-1], ends[comm.rank]
        self._ranks = np.searchsorted(ends, self.numbers[self._ghosts], side="right") - 1

    def added(self, share: sparse.csr_array) -> sparse.csr_array:
        """Sum the ranks' matrices, which have one row per local site, and return the owned rows."""
        if self._comm.size == 1:
            return share
        foreign = sparse.coo_array(share[self._ghosts])
        route = exchange.Route(self._comm, self._ranks[foreign.row])
        i = route.send(self.numbers[self._ghosts][foreign.row]) - self._first
        data, j = route.send(foreign.data), route.send(foreign.col.astype(np.int64))
        own = share[self.own] if len(self._ghosts) else share
        if not len(data):
            return own
        kind = own.indices.dtype
        return own + sparse.csr_array((data, (i.astype(kind), j.astype(kind))), shape=own.shape)

    def completed(self, rows: Callable[[slice], Floats], width: int) -> Floats:
        """Return a row for each local site, ghosts included. `rows` gives slices of owned rows."""
        local = np.empty((len(self.numbers), width))
        for part in chunks(len(self.own), 2e5 / width):
            local[self.own[part]] = rows(part)
        route = exchange.Route(self._comm, self._ranks)
        asked = self.own[route.send(self.numbers[self._ghosts]) - self._first]
        local[self._ghosts] = route.back(local[asked])
        return local
