"""The soil's mesh, with its named boundaries. The last coordinate points upwards."""

import copy
import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as meshes
from dolfinx.io.gmsh import MeshData

from sfem_fenicsx.meshes import gmsh, refinement, slits
from sfem_fenicsx.meshes.whole import Numbering, distributed, renumbered
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.communicators import require_communicators
from sfem_fenicsx.runtime.parallel.mpi import checked_comm, in_common_order, wait_for_all
from sfem_fenicsx.soil.grounds.depths import cells_between
from sfem_fenicsx.soil.grounds.tags import Indices, Tagged, Tags, outer_facets, tagged_by

MOST_CELLS = 10**8
SIDES = ("left", "right", "front", "back")
"""The sides of the least and the greatest x, and then those of y."""

BOUNDARIES = ("base", "sides", "inlet", "outlet", "structure", "exit", "wall")
_NONE: Indices = np.zeros(0, dtype=np.int32)


class Ground:
    """Your own mesh of the soil, from Gmsh for instance. Collective.

    Args:
        mesh: A mesh in 2D or 3D, whose last coordinate points upwards; or, with its tags and their
            names, the path of a .msh file or the `MeshData` from `dolfinx.io.gmsh`.
        facet_tags: Tags of its facets.
        boundaries: The tag or Gmsh name, or several, of each boundary that a model needs. By
            default, the physical groups that have these names. `Settlement` uses `"base"` and
            `"sides"`, which default to the underside and the outermost vertical planes. `Seepage`
            needs `"inlet"` and `"outlet"`, and uses `"structure"` and `"exit"`. The mesh is cut
            open along a `"wall"`, and wherever the `"structure"` runs inside it.
        cell_tags: Tags of its cells, for `region`.
        comm: For a file, the ranks that solve each sample together. By default `COMM_SELF`.

    Attributes:
        mesh: The mesh. If it was cut it is a new one, whose cells keep their indices.
        space: The mesh's DG0 space, on which to make random fields.
        boundaries: The local facets of each named boundary. A wall has both its sides.
        degree: The default degree of a model's elements: 2 if the ground has graded its own mesh,
            and otherwise 1.
        level: How often it has been refined.
        extent: The lowest and the highest corner of the ground as it was described, as rows. An
            endless one has cells beyond them.
        layer_names: The local cells of each layer, by the name that a report gives it. By default
            Gmsh's groups.
        warnings: The warnings that the ground has given, which a report repeats.
        tolerance: The distance below which two coordinates count as equal.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        mesh: meshes.Mesh | MeshData | str | os.PathLike[str],
        facet_tags: meshes.MeshTags | None = None,
        boundaries: Mapping[str, Tags] | None = None,
        *,
        cell_tags: meshes.MeshTags | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.warnings: list[str] = []
        msh, self._facets, self._regions = _opened(mesh, facet_tags, cell_tags, comm)
        self._dim, self.degree, self.level = msh.topology.dim, 1, 0
        self._stand_on(msh)
        self.extent = low, high = self.bounds()
        self.tolerance = float(1e-8 * (high - low).max() + 16 * np.spacing(abs(high).max()))
        if boundaries is None:
            names = {key: [n for n in self._facets.names if n.lower() == key] for key in BOUNDARIES}
            boundaries = {key: found for key, found in names.items() if found}
        boundaries = in_common_order(msh.comm, boundaries, "boundaries")
        if unknown := set(boundaries) - set(BOUNDARIES):
            raise errors.ValueError(
                f"boundaries has {sorted(unknown)}, but the names are {BOUNDARIES}."
            )
        self.boundaries = {name: self.facets(tags) for name, tags in boundaries.items()}
        self._check_boundaries()
        self._cut_walls()
        self._name_layers()

    def _end_at(self, extent: Floats) -> None:
        """Record the described part of an endless ground, and scale the tolerance to it."""
        self.extent = extent
        rounding = 16 * np.spacing(np.abs(self.bounds()).max())
        self.tolerance = float(1e-8 * np.ptp(extent, axis=0).max() + rounding)

    def _repr_html_(self) -> str | None:
        from sfem_fenicsx.soil.description.model import view_of_ground  # It needs this module.

        return view_of_ground(self) if self.mesh.comm.size == 1 else None

    def _name_layers(self) -> None:
        regions = self._regions
        named = {
            name: regions.sets[tag] for name, tag in regions.names.items() if tag in regions.sets
        }
        self.layer_names: dict[str, Indices] = named

    def refined(self, times: int = 1) -> Self:
        """The nested, finer ground, with the same boundaries and tags. Collective.

        Args:
            times: How often to split every cell into four, or in 3D into eight. Zero gives this
                ground itself. The outline stays that of the present cells, straight or curved.
        """
        if isinstance(times, bool) or not isinstance(times, numbers.Integral) or times < 0:
            raise errors.ValueError(f"times must be a whole number from 0 up, but got {times!r}.")
        if not times:
            return self
        comm, cell_map = self.mesh.comm, self.mesh.topology.index_map(self._dim)
        begin_on(comm, "refined")
        cells = cell_map.size_global * 2 ** (self._dim * min(int(times), 20))
        element = self.mesh.ufl_domain().ufl_coordinate_element()
        if cells > MOST_CELLS:
            raise errors.ValueError(
                f"Splitting {cell_map.size_global:,} cells {times} times makes more than "
                f"{MOST_CELLS:,}. Refine fewer times."
            )
        need = cells * (400 + 50 * element.dim)
        require_memory(need, f"A ground of {cells:,} cells", "Refine fewer times.", comm)
        numbering = Numbering(self.mesh)
        whole, (places, faces) = numbering.whole(), self._marks(numbering)
        shape = whole.cells.shape
        for _ in range(times):
            whole = refinement.split(whole)
            places = {key: refinement.child_places(shape, at) for key, at in places.items()}
            faces = {key: refinement.child_faces(shape, at) for key, at in faces.items()}
            if "wall" in faces:  # Facets on a wall's rim may have been too large to open.
                whole = slits.cut(whole, faces["wall"])
        ghosts = bool(comm.allreduce(cell_map.num_ghosts))
        finer = copy.copy(self)
        finer._move_to(distributed(comm, *whole.nodes(), element, ghosts), places, faces)
        finer._name_layers()
        finer.warnings, finer.level = list(self.warnings), self.level + int(times)
        finer.mesh.is_graded = getattr(self.mesh, "is_graded", False)
        return finer

    @notices.keeps_warnings
    def layer(self, top: float, bottom: float) -> Indices:
        """The local cells whose midpoints lie between two depths below the top. Collective.

        It warns where a depth runs through cells, and gives the thickness that is modelled.
        """
        wait_for_all(self.mesh.comm, "layer")
        return cells_between(self, top, bottom)

    def region(self, tags: Tags) -> Indices:
        """The local cells with a tag or a Gmsh name, or with any of some. Collective."""
        return self._regions.find(tags)

    def goes_on(self) -> Any:
        """Whether the mesh reaches beyond each entry of `extent`, as at an endless side."""
        return np.abs(self.bounds() - self.extent) > self.tolerance

    def midpoints(self) -> Floats:
        """The midpoint of each local cell, with shape `(cells, dimension)`."""
        return self.space.tabulate_dof_coordinates()[self.space.dofmap.list[:, 0], : self._dim]

    def cells_at(self, points: Floats) -> Indices:
        """The local cell that holds each point of shape `(n, 3)`, or −1 where there is none."""
        tree = geometry.bb_tree(self.mesh, self._dim, padding=self.tolerance)
        near = geometry.compute_collisions_points(tree, points)
        cells = geometry.compute_colliding_cells(self.mesh, near, points)
        first = np.append(cells.array, 0)[cells.offsets[:-1]]
        return np.where(np.diff(cells.offsets) > 0, first, -1).astype(np.int32)

    def bounds(self) -> Floats:
        """The lowest and the highest corner of a box around the ground, as rows. Collective."""
        wait_for_all(self.mesh.comm, "bounds")
        x = self.mesh.geometry.x[:, : self._dim]
        own = [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        corners = self.mesh.comm.allgather(own)
        return np.array([np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]])

    def facets(self, tags: Tags) -> Indices:
        """The local facets with a tag or a Gmsh name, or with any of some. Collective."""
        return self._facets.find(tags)

    def plane(self, axis: int, at: float) -> Indices:
        """The local boundary facets in the plane where a coordinate has a value."""
        return meshes.locate_entities_boundary(
            self.mesh, self._dim - 1, lambda x: np.abs(x[axis] - at) <= self.tolerance
        )

    def interior(self, facets: Indices) -> Indices:
        """The given local facets that have soil on both sides."""
        return facets[~self._is_outer[facets]]

    def measures(self, parts: Sequence[Indices]) -> list[ufl.Measure]:
        """The measures of disjoint sets of boundary facets. Collective.

        A form may use measures from one call only.
        """
        wait_for_all(self.mesh.comm, "measures")
        facets = np.concatenate([_NONE, *parts])
        if self._anywhere(self.interior(facets)):
            raise errors.ValueError(
                "Some tagged facets lie inside the soil, where a load or a mean on the boundary "
                "would miss them. Tag the soil's surface, and leave what stands on it unmeshed."
            )
        if self.mesh.comm.allreduce(len(facets) - len(np.unique(facets))):
            raise errors.ValueError("The sets of facets overlap. Give each a call of its own.")
        labels = np.arange(len(parts), dtype=np.int32).repeat([len(part) for part in parts])
        order = np.argsort(facets)
        tags = meshes.meshtags(self.mesh, self._dim - 1, facets[order], labels[order])
        return [ufl.Measure("ds", self.mesh, k, subdomain_data=tags) for k in range(len(parts))]

    def corners(self, facets: Indices) -> Floats:
        """The coordinates of some local facets' vertices: shape `(facets, vertices, gdim)`."""
        nodes = meshes.entities_to_geometry(self.mesh, self._dim - 1, facets)
        return self.mesh.geometry.x[nodes][..., : self._dim]

    def area(self, facets: Indices) -> float:
        """The length or area of some facets of all ranks, taken as flat. Collective."""
        wait_for_all(self.mesh.comm, "area")
        facets = facets[facets < self.mesh.topology.index_map(self._dim - 1).size_local]
        x = self.corners(facets)
        if self._dim == 2:
            sizes = np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
        else:
            last = 3 if self.mesh.topology.cell_name() == "hexahedron" else 2
            sizes = np.linalg.norm(np.cross(x[:, last] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2
        return self.mesh.comm.allreduce(float(sizes.sum()))

    def coefficient(self, name: str, value: Any) -> Any:
        """Check a property for use in a form. A number becomes a Constant, to avoid recompiling."""
        if isinstance(value, numbers.Real):
            return fem.Constant(self.mesh, np.float64(value))
        if not isinstance(value, ufl.core.expr.Expr):
            raise errors.TypeError(
                f"{name} must be a number, a RandomField, a RandomVariable or a UFL expression, "
                f"but got a {type(value).__name__}."
            )
        if any(domain != self.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
            cause = " A ground with a wall has a new mesh, cut open along it."
            raise errors.ValueError(
                f"{name} is on another mesh.{cause * ('wall' in self.boundaries)} Make it on the "
                "ground's space or mesh: ground.space or ground.mesh."
            )
        return value

    def _stand_on(self, msh: meshes.Mesh) -> None:
        self.mesh, self.space = msh, fem.functionspace(msh, ("DG", 0))
        msh.topology.create_connectivity(self._dim - 1, self._dim)
        self._is_outer = outer_facets(msh)

    def _anywhere(self, facets: Indices) -> bool:
        return bool(self.mesh.comm.allreduce(len(facets)))

    def _check_boundaries(self) -> None:
        named = self.boundaries
        for name, facets in named.items():
            if not self._anywhere(facets):
                raise errors.ValueError(f'The boundary "{name}" has no tags. Leave it out.')
            if name in ("base", "sides") and self._anywhere(self.interior(facets)):
                notices.warn(
                    f'Some of "{name}" lies inside the soil, which is held there as on a '
                    "boundary. Check its tags, or leave what lies beyond it out of the mesh."
                )
        structure = self.interior(named.get("structure", _NONE))
        walls = np.union1d(named.get("wall", _NONE), structure).astype(np.int32)
        for name in ("inlet", "outlet", "exit"):
            if self._anywhere(np.intersect1d(walls, named.get(name, _NONE))):
                raise errors.ValueError(
                    f'Some facets are both a wall, which is sealed, and "{name}", which is open. '
                    "Name each as one of the two."
                )
        if self._anywhere(walls):
            named["wall"] = walls

    def _cut_walls(self) -> None:
        if self._anywhere(self.interior(self.boundaries.get("wall", _NONE))):
            numbering = Numbering(self.mesh)
            places, faces = self._marks(numbering)
            opened = slits.cut(numbering.whole(), faces["wall"])
            self._move_to(renumbered(numbering, opened), places, faces)

    def _marks(self, numbering: Numbering) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """The places of each region, and the faces of each tag and each named boundary."""
        facets: dict[Any, Indices] = {**self._facets.sets}
        facets |= sorted(self.boundaries.items())  # Ranks may hold them in different orders.
        return (
            {tag: numbering.places_of(cells) for tag, cells in self._regions.sets.items()},
            {key: numbering.faces_of(some) for key, some in facets.items()},
        )

    def _move_to(self, msh: meshes.Mesh, places: dict[Any, Any], faces: dict[Any, Any]) -> None:
        self._stand_on(msh)
        self.boundaries = dict(self.boundaries)
        if places or faces:
            numbering = Numbering(msh)
            self._regions = self._regions.at(places, numbering.cells_at)
            self._facets = self._facets.at(faces, numbering.facets_at)
            self.boundaries = {name: numbering.facets_at(faces[name]) for name in self.boundaries}


def _opened(
    source: Any, facet_tags: Any, cell_tags: Any, comm: MPI.Comm | None
) -> tuple[meshes.Mesh, Tagged, Tagged]:
    """The mesh with its tagged facets and cells, from any kind of source."""
    if isinstance(source, str | os.PathLike):
        if facet_tags is not None or cell_tags is not None:
            raise errors.TypeError(
                "A file has its own tags. Call Ground(path, boundaries={...}), with the keyword."
            )
        msh, groups = gmsh.read(source, begin_on(MPI.COMM_SELF if comm is None else comm, "Ground"))
        numbering, dim = Numbering(msh), msh.topology.dim
        facets = {tag: numbering.facets_at(at) for tag, at in groups.faces.items()}
        cells = {tag: numbering.cells_at(at) for tag, at in groups.places.items()}
        return (
            msh,
            Tagged.of("facet", facets, groups.named(dim - 1), dim - 1),
            Tagged.of("cell", cells, groups.named(dim), dim),
        )
    names = {}
    if isinstance(source, MeshData):
        facet_tags = source.facet_tags if facet_tags is None else facet_tags
        cell_tags = source.cell_tags if cell_tags is None else cell_tags
        source, names = source.mesh, source.physical_groups
    if not isinstance(source, meshes.Mesh) or not 2 <= source.topology.dim == source.geometry.dim:
        raise errors.ValueError(
            "The ground must be a DOLFINx mesh of a plane area or of a volume, or a .msh file. "
            "Read a plane Gmsh mesh with gdim=2."
        )
    if comm is not None:
        raise errors.TypeError("comm= is for a file. A mesh has its own, so leave it out.")
    dim = source.topology.dim
    begin_on(source.comm, "Ground")
    return (
        source,
        tagged_by("facet", facet_tags, source, dim - 1, names),
        tagged_by("cell", cell_tags, source, dim, names),
    )


def require_room(cells: float, subject: str, remedy: str, comm: MPI.Comm) -> None:
    """Refuse a grid of too many cells, before any is made. Collective."""
    if cells > MOST_CELLS:
        raise errors.ValueError(
            f"{subject} has at most {MOST_CELLS:,} cells, but this one needs {cells:.3g}. {remedy}"
        )
    require_memory(400 * cells / comm.size, f"{subject} of {cells:,.0f} cells", remedy, comm)


def named_sides(label: str, sides: Any, axes: int) -> npt.NDArray[np.bool_]:
    """Whether the lower and the upper end of each horizontal axis are named, as rows."""
    names = SIDES[: 2 * axes]
    if isinstance(sides, bool):
        sides = names if sides else ()
    given = [sides] if isinstance(sides, str) else sides
    if not isinstance(given, Collection) or not all(side in names for side in given):
        raise errors.ValueError(f"{label} is True, False or some of {names}, but got {sides!r}.")
    return np.array([side in given for side in names]).reshape(axes, 2).T


def begin_on(comm: Any, call: str) -> MPI.Intracomm:
    """Check that all ranks have made a call, and that MPI has communicators left for it."""
    wait_for_all(checked_comm(comm), call)
    require_communicators(comm)
    return comm


def checked_ground(ground: Ground) -> Ground:
    """Raise unless the argument is a `Ground`. Collective."""
    if not isinstance(ground, Ground):
        raise errors.TypeError(
            "ground must be a Stratum, a DamFoundation, a Slope, a Terrain, or your own mesh as "
            f"Ground(mesh, tags), but got a {type(ground).__name__}."
        )
    begin_on(ground.mesh.comm, "the making of a soil model")
    return ground


def degree_on(ground: Ground, degree: int | None) -> int:
    """The degree of a model's elements, by default that of the checked ground. Collective."""
    default = checked_ground(ground).degree
    return default if degree is None else count("degree", degree)
