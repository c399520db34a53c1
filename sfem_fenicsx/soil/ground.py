"""The soil's mesh, with its named boundaries. The last coordinate points upwards."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from sfem_fenicsx.runtime import errors

Indices = npt.NDArray[np.int32]
MOST_CELLS = 10**8


class Ground:
    """Your own mesh of the soil, from Gmsh for instance. Collective to make.

    Args:
        mesh: A mesh in 2D or 3D, whose last coordinate points upwards.
        facet_tags: Tags of its facets.
        boundaries: The tag, or the tags, of each boundary that a model needs. `Settlement` uses
            `"base"` and `"sides"`, which default to the lowest plane and the outermost vertical
            ones. `Seepage` needs `"inlet"` and `"outlet"`, and uses `"structure"` and `"exit"`.

    Attributes:
        mesh: The mesh.
        space: Its DG0 space, on which to make random fields.
        boundaries: The local facets of each named boundary.
        tolerance: The distance below which two coordinates count as equal.
    """

    def __init__(
        self,
        mesh: meshes.Mesh,
        facet_tags: meshes.MeshTags | None = None,
        boundaries: Mapping[str, int | Sequence[int]] | None = None,
    ) -> None:
        if not isinstance(mesh, meshes.Mesh) or not 2 <= mesh.topology.dim == mesh.geometry.dim:
            raise errors.ValueError(
                "The ground must be a DOLFINx mesh of a plane area or of a volume. Read a plane "
                "Gmsh mesh with gdim=2."
            )
        self.mesh, self.space = mesh, fem.functionspace(mesh, ("DG", 0))
        self._tags, self._dim = facet_tags, mesh.topology.dim
        mesh.topology.create_connectivity(self._dim - 1, self._dim)
        low, high = self.bounds()
        self.tolerance = float(1e-8 * (high - low).max() + 16 * np.spacing(abs(high).max()))
        known = ("base", "sides", "inlet", "outlet", "structure", "exit")
        if unknown := set(boundaries or ()) - set(known):
            raise errors.ValueError(f"boundaries has {sorted(unknown)}, but the names are {known}.")
        self.boundaries = {name: self.facets(tags) for name, tags in (boundaries or {}).items()}

    def layer(self, top: float, bottom: float) -> Indices:
        """The local cells whose midpoints lie between two depths below the top. Collective."""
        if not top < bottom:
            raise errors.ValueError(
                f"Depths grow downwards, but top is {top} and bottom is {bottom}."
            )
        heights = self.space.tabulate_dof_coordinates()[self.space.dofmap.list[:, 0], self._dim - 1]
        depths = self.bounds()[1, -1] - heights + self.tolerance
        return np.flatnonzero((depths >= top) & (depths < bottom)).astype(np.int32)

    def bounds(self) -> npt.NDArray[np.float64]:
        """The lowest and the highest corner of a box around the ground, as rows. Collective."""
        x = self.mesh.geometry.x[:, : self._dim]
        own = [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        corners = self.mesh.comm.allgather(own)
        return np.array([np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]])

    def facets(self, tags: int | Sequence[int]) -> Indices:
        """The local facets with a tag, or with any of some. Collective."""
        if self._tags is None or self._tags.dim != self._dim - 1:
            raise errors.ValueError(
                "A boundary is given by its tag, so the Ground needs facet_tags."
            )
        present = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(self._tags.values))))
        if not np.isin(tags, present).all():
            raise errors.ValueError(
                f"No facet has the tag {tags}. The tags are {present.tolist()}."
            )
        return self._tags.indices[np.isin(self._tags.values, tags)]

    def plane(self, axis: int, at: float) -> Indices:
        """The local boundary facets in the plane where a coordinate has a value."""
        return meshes.locate_entities_boundary(
            self.mesh, self._dim - 1, lambda x: np.abs(x[axis] - at) <= self.tolerance
        )

    def measures(self, parts: Sequence[Indices]) -> list[ufl.Measure]:
        """The measures of disjoint sets of boundary facets. One form can hold one call's."""
        facets = np.concatenate([np.zeros(0, dtype=np.int32), *parts])
        labels = np.arange(len(parts), dtype=np.int32).repeat([len(part) for part in parts])
        order = np.argsort(facets)
        tags = meshes.meshtags(self.mesh, self._dim - 1, facets[order], labels[order])
        return [ufl.Measure("ds", self.mesh, k, subdomain_data=tags) for k in range(len(parts))]

    def corners(self, facets: Indices) -> npt.NDArray[np.float64]:
        """The coordinates of some local facets' vertices: shape `(facets, vertices, gdim)`."""
        nodes = meshes.entities_to_geometry(self.mesh, self._dim - 1, facets)
        return self.mesh.geometry.x[nodes][..., : self._dim]

    def area(self, facets: Indices) -> float:
        """The length or area of some facets of all ranks, taken as flat. Collective."""
        facets = facets[facets < self.mesh.topology.index_map(self._dim - 1).size_local]
        x = self.corners(facets)
        if self._dim == 2:
            sizes = np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
        else:
            last = 3 if self.mesh.topology.cell_name() == "hexahedron" else 2
            sizes = np.linalg.norm(np.cross(x[:, last] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2
        return self.mesh.comm.allreduce(float(sizes.sum()))

    def coefficient(self, name: str, value: Any) -> Any:
        """A checked property for a form. A number becomes a Constant, so no form holds it."""
        if isinstance(value, numbers.Real):
            return fem.Constant(self.mesh, np.float64(value))
        if not isinstance(value, ufl.core.expr.Expr):
            raise errors.TypeError(
                f"{name} must be a number, a RandomField, a RandomVariable or a UFL expression, "
                f"but got a {type(value).__name__}."
            )
        if any(domain != self.mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
            raise errors.ValueError(
                f"{name} is on another mesh. Make it on the ground's space or mesh."
            )
        return value


def checked_ground(ground: Ground) -> Ground:
    """Raise unless a model can stand on this."""
    if not isinstance(ground, Ground):
        raise errors.TypeError(
            "ground must be a Stratum, a DamFoundation, or your own mesh as Ground(mesh, tags), "
            f"but got a {type(ground).__name__}."
        )
    return ground


class Stratum(Ground):
    """A rectangle of quadrilaterals or a box of hexahedra. Collective to make.

    The horizontal coordinates start at zero. The surface is at height zero, and the soil below.

    Args:
        size: `(width, depth)`, or `(width, length, depth)`.
        cells: For each axis, the number of equal cells, or the distances of all grid lines from
            zero to the size. Vertically these are depths.
        comm: The ranks that solve each sample together.
    """

    def __init__(
        self, size: Sequence[float], cells: Sequence[Any], *, comm: MPI.Comm = MPI.COMM_SELF
    ) -> None:
        if np.shape(size) not in ((2,), (3,)) or np.isscalar(cells) or len(cells) != len(size):
            raise errors.ValueError(
                f"size and cells need two entries each, or three, but got {size} and {cells}."
            )
        if np.prod([float(n if np.ndim(n) == 0 else len(n)) for n in cells]) > MOST_CELLS:
            raise errors.ValueError(f"A Stratum has at most {MOST_CELLS:,} cells, but got {cells}.")
        lines = [_grid_lines(*axis) for axis in zip(size, cells, strict=True)]
        lines[-1] = 0.0 - lines[-1][::-1]
        counts = [len(line) - 1 for line in lines]
        box = [np.zeros(len(size)), np.array(counts, dtype=float)]
        if len(size) == 2:
            mesh = meshes.create_rectangle(comm, box, counts, meshes.CellType.quadrilateral)
        else:
            mesh = meshes.create_box(comm, box, counts, meshes.CellType.hexahedron)
        for axis, line in enumerate(lines):
            mesh.geometry.x[:, axis] = line[np.rint(mesh.geometry.x[:, axis]).astype(int)]
        super().__init__(mesh)


def _grid_lines(size: float, cells: Any) -> npt.NDArray[np.float64]:
    if not 0 < size < np.inf:
        raise errors.ValueError(f"Each size must be a positive number, but got {size}.")
    if isinstance(cells, numbers.Integral) and int(cells) > 0:
        return np.linspace(0.0, size, int(cells) + 1)
    lines = np.asarray(cells, dtype=float)
    rising = lines.ndim == 1 and len(lines) > 1 and bool((np.diff(lines) > 0).all())
    if not rising or not np.allclose(lines[[0, -1]], [0, size], atol=1e-9 * size):
        raise errors.ValueError(
            f"cells must be a positive count, or grid lines that rise from 0 to {size}, but got "
            f"{cells}."
        )
    return lines
