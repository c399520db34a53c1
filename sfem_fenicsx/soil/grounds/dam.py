"""The ground under a dam or a weir, with its cut-off walls."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, positive
from sfem_fenicsx.soil.grounds.depths import contacts, faces_of
from sfem_fenicsx.soil.grounds.grading import Size, beyond, graded_lines, in_layers
from sfem_fenicsx.soil.grounds.ground import Ground, begin_on, require_room

_GROWTH = 0.8  # the growth of the cell size for each unit of distance from a singular point
_AT_A_TIP = 1 / 80  # the cell size at a singular point, over its distance to the nearest feature
_AT_THE_TOE = 1 / 1500  # the cell size at a toe with no wall, over the exit's length
_AT_A_WALL = 1 / 30  # the exit's default length, over the depth of the wall at the toe
# The reach of an endless layer, in layer depths. Sand draws water from that far under clay whose
# conductivity is 1e10 times smaller.
_ENDLESS = 1e5
_SHOWN = 3  # how far an endless layer is drawn to each side, in layer depths


class DamFoundation(Ground):
    """A pervious layer on an impervious base, under a flat structure. Collective.

    The structure rests on the surface, at height zero, from x = 0 to `width`. Water enters upstream
    of it, where x < 0. The quadrilaterals shrink towards its corners and the walls' tips, where the
    flow is singular. On uniform soil the flow is then within 1 %, and the exit gradient within 3 %.

    Args:
        depth: The layer's thickness.
        width: The structure's width. Zero, with a wall at zero, makes a sheet pile.
        walls: The `(x, depth)` of each impervious wall under the structure.
        reach: The distance from each end of the structure to the sealed end of the layer. By
            default the layer is endless: ever longer cells cover 100,000 times its depth.
        cell_size: The size of the largest cells within one depth of the structure. By default a
            tenth of the depth.
        exit_length: The length of ground beyond the toe over which the exit gradient is averaged.
            With a wall at the toe it is by default a thirtieth of that wall's depth. Without one
            the gradient is unbounded there, and is an output only if this is given.
        layers: The depths of the contacts between layers, which become lines of the mesh.
        conductivities: The conductivity of each layer from the top down, as a number or `(kx, ky)`.
            The cells at singular points are then flatter where kx is the greater.
        max_row_heights: For each layer, the greatest height of its cells or None. Use it to resolve
            a random field.
        comm: The ranks that solve each sample together.
    """

    @notices.keeps_warnings
    def __init__(
        self,
        *,
        depth: float,
        width: float,
        walls: Sequence[tuple[float, float]] = (),
        reach: float | None = None,
        cell_size: float | None = None,
        exit_length: float | None = None,
        layers: Sequence[float] = (),
        conductivities: Sequence[float | tuple[float, float]] | None = None,
        max_row_heights: Sequence[float | None] | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        depth = positive("depth", depth)
        far = _ENDLESS * depth if reach is None else positive("reach", reach)
        size = depth / 10 if cell_size is None else positive("cell_size", cell_size)
        at, tips = _checked_walls(walls, width, depth)
        toe_wall = tips[at == width]
        if exit_length is None and len(toe_wall):
            exit_length = float(np.clip(_AT_A_WALL * toe_wall[0], 1e-5 * depth, far))
        if exit_length is not None and not 1e-5 * depth <= exit_length <= far:
            raise errors.ValueError(
                f"exit_length must lie between {1e-5 * depth:g} and {far:g}, but got {exit_length}."
            )
        faces, slack = faces_of(contacts(layers, depth), depth), 1e-8 * (depth + width)
        points = _singular_points(
            width, at, tips, faces, exit_length, _stretch(conductivities, faces)
        )
        near, end = (-depth, width + depth), width + (exit_length or 0)
        along = _near(points[:, 0], points[:, 2], lambda x: size + _GROWTH * beyond(x, *near))
        x = graded_lines([-far, 0, width, *at, end, width + far], along, slack)
        rows = in_layers(faces, max_row_heights)
        down = _near(points[:, 1], points[:, 3], lambda z: np.minimum(size, rows(z)))
        z = 0.0 - graded_lines([*faces, *tips], down, slack)[::-1]
        require_room(
            len(x) * len(z), "A DamFoundation", "Raise cell_size.", begin_on(comm, "DamFoundation")
        )
        super().__init__(_slit_mesh(x, z, at, tips - 2 * slack, comm))
        shown = _SHOWN * depth if reach is None else far
        self._end_at(np.array([[-shown, -depth], [width + shown, 0.0]]))
        self.tolerance = min(self.tolerance, 10 * slack)
        self.mesh.is_graded = True

        self.degree, top = 2, self.plane(1, 0.0)
        middle = self.corners(top)[..., 0].mean(axis=1)
        self.boundaries = {"inlet": top[middle < 0], "outlet": top[middle > width]}
        if exit_length is not None:
            self.boundaries["exit"] = top[(middle > width) & (middle < end)]
        if width:
            self.boundaries["structure"] = top[(middle > 0) & (middle < width)]
        if len(at):
            self.boundaries["wall"] = np.concatenate([self.plane(0, line) for line in at])
            self.boundaries["wall"].sort()


def _checked_walls(walls: Any, width: float, depth: float) -> tuple[Floats, Floats]:
    """Each wall's x, and its depth."""
    if len(walls) and np.shape(walls) != (len(walls), 2):
        raise errors.ValueError(f"walls must be a list of pairs (x, depth), but got {walls}.")
    at, tips = np.array(walls, dtype=float).reshape(-1, 2).T
    least = 1e-4 * depth
    if not (least <= width <= 1e4 * depth or (width == 0 and len(at))):
        raise errors.ValueError(
            f"width must be positive, from 0.0001 to 10,000 times the depth, or zero with a "
            f"wall, but got {width}."
        )
    for end in (0.0, width):  # A wall that is meant to be at an end is put there.
        at[np.abs(at - end) < least] = end
    is_inside = (at >= 0) & (at <= width) & (tips >= least) & (tips <= depth - least)
    if not is_inside.all() or (np.diff(np.sort(at)) < least).any():
        raise errors.ValueError(
            f"Each wall needs a different x from 0 to {width}, and a depth between "
            f"{least:g} and {depth - least:g}, but got {walls}."
        )
    return at, tips


def _stretch(conductivities: Any, faces: Floats) -> float:
    """The largest √(kx / ky), kept within 1 to 30. Dividing x by it makes the flow isotropic."""
    if conductivities is None:
        return 1.0
    try:
        k = np.array([np.broadcast_to(x, 2) for x in conductivities], dtype=float)
    except (TypeError, ValueError):
        k = np.zeros(0)
    if len(k) != len(faces) - 1 or not ((k > 0) & (k < np.inf)).all():
        raise errors.ValueError(
            f"conductivities needs a positive number or a pair (kx, ky) for each of the "
            f"{len(faces) - 1} layers that layers= makes, but got {conductivities}."
        )
    return float(np.sqrt(k[:, 0] / k[:, 1]).max().clip(1, 30))


def _singular_points(
    width: float, at: Floats, tips: Floats, faces: Floats, exit_length: float | None, stretch: float
) -> Floats:
    """One row for each singular point: its x and depth, and the width and height of its cells."""
    corners = [(x, 0.0) for x in (0.0, width) if x not in at]
    lines = np.array([0.0, width, *at]), faces
    rows = []
    for point in (*corners, *zip(at, tips, strict=True)):
        gaps = np.abs(np.concatenate([line - x for line, x in zip(lines, point, strict=True)]))
        size = _AT_A_TIP * gaps[gaps > 1e-4 * faces[-1]].min()
        if exit_length is not None and point == (width, 0.0):
            size = min(size, _AT_THE_TOE * exit_length)
        rows.append([*point, size, size / stretch])
    if exit_length is not None and width in at:
        rows.append([width, 0.0, exit_length, 3 * exit_length / stretch])
    found = np.array(rows)
    found[:, 2:] = found[:, 2:].clip(min=3e-7 * (faces[-1] + width))
    return found


def _near(at: Floats, sizes: Floats, largest: Size) -> Size:
    return lambda x: np.minimum(largest(x), (sizes + _GROWTH * np.abs(x[:, None] - at)).min(axis=1))


def _slit_mesh(
    x: npt.NDArray, z: npt.NDArray, walls: npt.NDArray, tips: npt.NDArray, comm: MPI.Comm
) -> mesh.Mesh:
    """A tensor grid in which the cells to the right of a wall have nodes of their own."""
    points = np.stack(np.meshgrid(x, z, indexing="ij"), axis=-1).reshape(-1, 2)
    left = np.arange(len(points)).reshape(len(x), len(z))
    right = left.copy()
    for at, tip in zip(walls, tips, strict=True):
        along = (np.argmin(np.abs(x - at)), z > -tip)
        right[along] = len(points) + np.arange(along[1].sum())
        points = np.vstack([points, points[left[along]]])
    corners = [right[:-1, :-1], left[1:, :-1], right[:-1, 1:], left[1:, 1:]]
    cells = np.stack(corners, axis=-1).reshape(-1, 4)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[given], domain, points[given])
