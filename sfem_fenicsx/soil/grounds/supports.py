"""The fixed base and the rollers, and the checks that they hold the ground as it was described."""

import numpy as np
from dolfinx import fem

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.tags import Indices

STEEP = 0.5
"""The upward part of a unit normal below which its facet may be meant as a side: 60°."""


class Supports:
    """Where the ground is held. Collective.

    The underside is whatever faces down with no soil below it, with the risers of any steps. The
    roof of a tunnel and the wall of a trench are no part of it.

    Attributes:
        base: Which facets of the outline are fixed.
        rollers: For each horizontal axis, which cannot move along it.
        free: Which are neither.
    """

    def __init__(self, outline: BoundaryFacets, axisymmetric: bool) -> None:
        ground, dim = outline.ground, outline.ground.mesh.topology.dim
        named, bounds = ground.boundaries, ground.bounds()
        self._outline = outline
        self._base = named.get("base", ground.plane(dim - 1, bounds[0, -1]))
        planes = [ground.plane(k, end[k]) for k in range(dim - 1) for end in bounds]
        sides = named.get("sides", np.concatenate(planes))
        normal_to = np.ptp(ground.corners(sides), axis=1)[:, :-1] <= ground.tolerance
        if ground.mesh.comm.allreduce(int((~normal_to.any(axis=1)).sum())):
            raise errors.ValueError(
                "Rollers need sides that are normal to a horizontal axis. Add the tags of other "
                'sides to "base", which fixes them.'
            )
        self._rollers = [np.sort(sides[normal_to[:, axis]]) for axis in range(dim - 1)]
        self.base, self.rollers = outline.mask(self._base), [*map(outline.mask, self._rollers)]
        self.free = ~self.base & ~outline.mask(sides)

        bare = self.free & ~outline.up
        bare &= ~outline.soil_beyond(bare, -1)
        underside = bare & outline.down | outline.soil_beyond(bare & ~outline.down, 1)
        if "base" in named:
            self._check_named_base(underside)
        if "sides" not in named:
            leaning = underside & outline.down & (outline.normals[:, -1] > -STEEP)
            self._refuse_as_sides(bare & ~underside | leaning & ("base" not in named))
        if "base" not in named and underside.any():
            self._base = np.union1d(self._base, outline.facets(underside))
            self.base, self.free = self.base | underside, self.free & ~underside
        if "sides" not in named:
            steep = self.free & ~underside & (np.abs(outline.normals[:, -1]) < STEEP)
            self._warn_of_free_sides(outline.touching(steep, self.base))
        if axisymmetric and bounds[0, 0] > ground.tolerance and "sides" not in named:
            notices.warn(
                f"x is the radius, and the mesh starts at x = {bounds[0, 0]:g}, so the ground has "
                "a shaft of that radius along its axis, with rollers on its wall. Move the mesh to "
                'x = 0, or name the "sides" in boundaries= if the shaft is meant.'
            )

    def conditions(self, V: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """The Dirichlet conditions on a displacement. Collective."""
        fixed = [held(V, axis, self._base) for axis in range(V.mesh.topology.dim)]
        return fixed + [held(V, axis, facets) for axis, facets in enumerate(self._rollers)]

    def require_level_base(self) -> None:
        """Raise unless the ground could slide on its base, and rollers would stop it."""
        tolerance = self._outline.ground.tolerance
        level = self.base.any() and np.ptp(self._outline.corners[self.base, :, -1]) <= tolerance
        if not level or not all(rollers.any() for rollers in self.rollers):
            raise errors.ValueError(
                "smooth_base=True needs a level base, and a side with rollers for each horizontal "
                'axis. Name those as "sides" in boundaries=, or leave the base rough.'
            )

    def _check_named_base(self, underside: Mask) -> None:
        outline = self._outline
        if outline.any_inside(self._base):  # What hangs below a fixed line carries no footing.
            return
        if not self.base.any():
            raise errors.ValueError('The "base" has no facets. Name its tag, or leave it out.')
        if (self.base & outline.up).any() and not (self.base & outline.down).any():
            raise errors.ValueError(
                f'The "base", {outline.where(self.base)}, is on top of the soil. The last '
                "coordinate must point upwards: if it is a depth, change its sign with "
                "mesh.geometry.x[:, mesh.geometry.dim - 1] *= -1 before you make the Ground."
            )
        if underside.any():
            notices.warn(
                f'The underside of the ground is not in the "base" {outline.where(underside)}, so '
                'it hangs in the air there. Unless that is a void, add its tags to "base", and '
                "check that the last coordinate points upwards."
            )

    def _refuse_as_sides(self, doubtful: Mask) -> None:
        if doubtful.any():
            raise errors.ValueError(
                f"The ground has a side {self._outline.where(doubtful)} that is not in an "
                "outermost plane normal to an axis, so it gets no rollers by default. Tag it and "
                'say in boundaries= what holds: "base" is fixed, "sides" are on rollers, and once '
                "both are named the rest is free."
            )

    def _warn_of_free_sides(self, doubtful: Mask) -> None:
        if doubtful.any():
            notices.warn(
                f"A steep face rises from the base {self._outline.where(doubtful)}. It is free, "
                "since only the outermost vertical planes get rollers by default. Make it vertical "
                'or add it to "base" to hold it, or name the "sides" in boundaries= if it is free.'
            )


def held(V: fem.FunctionSpace, axis: int, facets: Indices) -> fem.DirichletBC:
    """The condition that some facets do not move along an axis. Collective."""
    dofs = fem.locate_dofs_topological(V.sub(axis), V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(np.float64(0), dofs, V.sub(axis))
