"""Couple the samples of a field on two nested meshes, for multilevel Monte Carlo.

On a coarse cell, z is the volume-weighted mean over the cell's children. At a coarse node, z is the
value at the coinciding fine node. Other points, such as midpoints, are drawn jointly with the fine
points. The sum over levels is unbiased only if this coarse field has the same distribution as the
coarse level's own field, so that is checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.layout import distinct
from sfem_fenicsx.covariance.sites import FieldDofs, PointSites
from sfem_fenicsx.expansions.base import Expansion
from sfem_fenicsx.fields.generator import FieldSource
from sfem_fenicsx.fields.inputs import InputTransform
from sfem_fenicsx.meshes.nesting import parents_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.parallel.mpi import summed

_SLACK = 3e-3  # allowed difference between covariances that are exact up to quadrature error
_ROWS = 6  # of the covariance matrix that are compared, spread over the sites


@dataclass(eq=False, repr=False)
class Restricted(Expansion):
    """z at some sites, as weighted sums of the values of another expansion.

    Attributes:
        matrix: Maps the local sites of `inner` to this rank's contribution at all sites.
    """

    inner: Expansion
    matrix: sparse.csr_array

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    def of(self, z: Floats) -> Floats:
        """Return z at the local sites, given the values of `inner`. Collective."""
        return self.sites.at_local(summed(self.inner.sites.comm, (self.matrix @ z.T).T))

    def apply(self, xi: Floats) -> Floats:
        return self.of(self.inner.apply(xi))

    def transpose(self, weights: Floats) -> Floats:
        return self.inner.transpose(self.sites.from_local(weights) @ self.matrix)


class Coupling:
    """Maps one ξ to the inputs' values on a level and on the next coarser level. Collective.

    Args:
        fine: The inputs of the level, sorted by name.
        coarse: The inputs of the coarser level, sorted by name.
        known: A fine and a coarse mesh that are known to be nested, and the parent of each fine
            cell.

    Attributes:
        streams: The length of each stream of ξ.

    Raises:
        ValueError: The inputs differ, their cells are not nested, or the fields do not telescope.
    """

    def __init__(
        self,
        fine: Sequence[InputTransform],
        coarse: Sequence[InputTransform],
        known: tuple[object, object, Ints],
    ) -> None:
        names = [[source.name for source in level] for level in (fine, coarse)]
        if names[0] != names[1]:
            raise different(f"its random inputs are {names[0]}, and were {names[1]}")
        self._pairs, self._known = list(zip(fine, coarse, strict=True)), known
        self._views: dict[InputTransform, tuple[Restricted | None, Restricted]] = {}
        self._joint: dict[str, tuple[Sequence[Expansion], Ints]] = {}
        self.streams: dict[str, int] = {}
        for new, old in self._pairs:
            if (new.statement, new.stream) != (old.statement, old.stream):
                raise different(f"{new.name!r} is {new.statement}, and was {old.statement}")
            self.streams[new.stream] = new.dimension
            if isinstance(new, FieldSource) and isinstance(old, FieldSource):
                _require_same_marginal(new, old)
                own, view = self._views[new] = self._views_of(new, old)
                self.streams[new.stream] = view.dimension
                _require_alike(old, view, old.slack + new.slack, "the coarser level")
                if own is not None:
                    _require_alike(new, own, new.slack, "this level")

    def __call__(
        self, xi: dict[str, Floats]
    ) -> tuple[dict[InputTransform, Floats], dict[InputTransform, Floats]]:
        """Return the fine and the coarse values, with one row for each row of ξ."""
        fine: dict[InputTransform, Floats] = {}
        coarse: dict[InputTransform, Floats] = {}
        for new, old in self._pairs:
            x = xi[new.stream]
            if isinstance(new, FieldSource) and isinstance(old, FieldSource):
                own, view = self._views[new]
                z = view.inner.apply(x)
                fine[new], coarse[old] = new.of(z if own is None else own.of(z)), old.of(view.of(z))
            else:
                fine[new], coarse[old] = new.values(x), old.values(x)
        return fine, coarse

    def _views_of(self, new: FieldSource, old: FieldSource) -> tuple[Restricted | None, Restricted]:
        """Return the fine and the coarse field as restrictions of one expansion.

        The first is None if that expansion is the fine field itself.
        """
        fine, coarse = new.sites, old.sites
        if fine.averaged != coarse.averaged:
            raise different(
                f"{new.name!r} holds cell averages on one, and point values on the other"
            )
        parents = self._parents(new, old)
        if fine.averaged:
            shares = fine.cells.volumes / np.bincount(parents, fine.cells.volumes)[parents]
            return None, _restricted(coarse, new.expansion, parents, np.arange(len(fine)), shares)
        distances, twins = KDTree(fine.points).query(coarse.points)
        if distances.max() <= fine.cells.nearness:
            return None, _restricted(coarse, new.expansion, np.arange(len(coarse)), twins)
        if new.recipe is None:
            raise errors.ValueError(
                f"{new.name!r} comes from samples at points that are not nested, so it cannot be "
                "the same on two levels. Give its samples in a Lagrange space of degree 1 or 2."
            )
        if new.stream not in self._joint:
            points, places = distinct(np.vstack([fine.points, coarse.points]), fine.cells.nearness)
            _, _, members = new.recipe.expansions(PointSites(fine, points), None)
            self._joint[new.stream] = members, places
        members, places = self._joint[new.stream]
        joint, n = members[new.member], len(fine)
        return (
            _restricted(fine, joint, np.arange(n), places[:n]),
            _restricted(coarse, joint, np.arange(len(coarse)), places[n:]),
        )

    def _parents(self, new: FieldSource, old: FieldSource) -> Ints:
        fine, coarse, (fine_mesh, coarse_mesh, all_parents) = new.sites, old.sites, self._known
        parents: Ints | None
        if new.mesh is fine_mesh and old.mesh is coarse_mesh:
            same = np.array_equal(np.flatnonzero(np.isin(all_parents, coarse.region)), fine.region)
            parents = np.searchsorted(coarse.region, all_parents[fine.region]) if same else None
        else:
            parents = parents_of(fine.cells, coarse.cells)
        if parents is None:
            raise errors.ValueError(
                f"The cells of {new.name!r} are not nested in those of the coarser level: they "
                f"cover {fine.cells.volumes.sum():.6g}, and covered "
                f"{coarse.cells.volumes.sum():.6g}. A layer must end on lines of the coarsest "
                "mesh; give a Stratum its layers=."
            )
        return parents


def _restricted(
    sites: FieldDofs, inner: Expansion, rows: Ints, columns: Ints, weights: Floats | None = None
) -> Restricted:
    """Restrict `inner` by a sparse matrix over all its sites. Each rank keeps its owned columns."""
    entries = np.ones(len(rows)) if weights is None else weights
    matrix = sparse.csc_array((entries, (rows, columns)), (len(sites), len(inner.sites)))
    own = matrix[:, inner.sites.local] @ sparse.diags_array(inner.sites.owned * 1.0)
    return Restricted(sites, inner, sparse.csr_array(own))


def different(how: str) -> errors.ValueError:
    """Return the error for two levels that do not describe the same study."""
    return errors.ValueError(
        f"It is not the same study as the coarser level: {how}. Only the mesh may differ."
    )


def _require_same_marginal(new: FieldSource, old: FieldSource) -> None:
    """Raise if a marginal varies differently in space on the two levels.

    The values are compared, because different trends have the same repr. A trend given as a
    Function agrees only as far as each mesh resolves it, so it gets a looser tolerance.
    """
    if new.marginal is None or old.marginal is None or not new.marginal.marginal.varies():
        return
    x = old.sites.points[:: max(len(old.sites) // 500, 1)]
    z = np.array([[0.0], [1.0]]) * np.ones(len(x))
    now, then = (local.at(x)(z) for local in (new.marginal, old.marginal))
    allowed = 0.2 if new.marginal.reads_functions or old.marginal.reads_functions else 1e-6
    if np.abs(now - then).mean() > allowed * np.abs(then).mean():
        raise different(f"the marginal of {new.name!r} varies in another way")


def _require_alike(source: FieldSource, view: Restricted, slack: float, level: str) -> None:
    """Raise unless the view has the field's own mean and, in a few rows, its own covariance."""
    sites, both = source.sites, (source.expansion, view)
    allowed = _SLACK + 1.5 * (slack + view.inner.deviation)
    means = [x.apply(np.zeros((1, x.dimension)))[0] for x in both]
    if (shift := np.abs(sites.everywhere(means[1] - means[0])).max()) > 5 * allowed:
        raise different(f"the readings of {source.name!r} differ, by {shift:.2g} in the mean of z")
    chosen = np.linspace(0, len(sites) - 1, _ROWS + 2)[1:-1].astype(int)
    if sites.cellwise:
        volumes = sites.cells.volumes.round(12)
        chosen = np.append(chosen, [volumes.argmin(), volumes.argmax()])
    for site in np.unique(chosen):
        pick = ((sites.local == site) & sites.owned)[None] * 1.0
        own, found = (
            sites.everywhere(x.apply(x.transpose(pick))[0] - mean)
            for x, mean in zip(both, means, strict=True)
        )
        if np.abs(found - own).max() > allowed:
            worst = np.argmax(np.abs(found - own))
            raise errors.ValueError(
                f"The field {source.name!r} does not telescope, so the sum over levels would be "
                f"biased. On {level}, z has a covariance of {own[worst]:.3f} by "
                f"{source.method!r}, and of {found[worst]:.3f} when the two levels are drawn "
                "together. A truncated series leaves out different parts on each mesh: leave "
                "method= out. Also give each level the same correlation, nugget and readings."
            )
