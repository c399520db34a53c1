"""Level ground in a rectangle or a box."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as meshes

from sfem_fenicsx.meshes.whole import distributed
from sfem_fenicsx.runtime import compat, errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count, finite, positive
from sfem_fenicsx.soil.grounds.depths import contacts, faces_of
from sfem_fenicsx.soil.grounds.grading import in_layers
from sfem_fenicsx.soil.grounds.ground import Ground, begin_on, named_sides, require_room
from sfem_fenicsx.soil.grounds.stratum_lines import Layout


class Stratum(Ground):
    """A rectangle of quadrilaterals or a box of hexahedra. Collective.

    The horizontal coordinates start at zero. The surface is at height zero, and the soil below.

    Without `cells`, the mesh is generated automatically. Its cells shrink towards the edges of
    footings and fills, and towards the top, the base and each contact. On uniform soil a footing's
    settlement is then within 1 % in 2D and 3 % in 3D, and a time of consolidation within 3 %.
    Random soil needs finer cells: see `max_row_heights`, `refined` and `multilevel_monte_carlo`.

    Args:
        size: `(width, depth)`, or `(width, length, depth)`.
        cells: For each axis, the number of equal cells, or the distances of all grid lines from
            zero to the size. Vertically these are depths. Every footing edge and layer boundary
            must lie on a grid line.
        footings: One `Footing` or several, by centre and width. In 2D, a centre of zero puts the
            footing on the axis, as for a disc in an axisymmetric model. One with a depth gets a pit
            whose sides are free.
        layers: The depths of the contacts between layers.
        edges: The values of x at which a fill begins, ends or bends.
        endless: True, or some of `"left"`, `"right"`, `"front"` and `"back"`: the ground goes on
            beyond those sides, in growing cells. Any other side is a smooth wall or a plane of
            symmetry. This argument and the next five apply only without `cells`.
        poisson_ratio: The soil's largest Poisson's ratio. A smaller one needs fewer cells: with 0.3
            and `rows=1`, a section needs a fifth of those for the default.
        rows: The approximate minimum number of rows of cells in a layer, as one number or one for
            each layer. The default suits consolidation, and 1 is enough for `Settlement`.
        columns: The approximate minimum number of columns of cells, for drainage through the sides.
            By default 12 if no footing or fill has an edge, and otherwise one.
        max_cell_size: The largest cell size within `size`. Cells beyond an endless side may be
            larger.
        max_row_heights: For each layer, the greatest height of its cells or None. Use it to resolve
            a random field.
        comm: The ranks that solve each sample together.

    Examples:
        A grid of 1 m squares, whose top two metres are a layer.

        >>> from sfem_fenicsx import soil
        >>> ground = soil.Stratum(size=(30.0, 10.0), cells=(30, 10), layers=[2.0])
        >>> len(ground.layer(0.0, 2.0)), len(ground.refined().layer(0.0, 2.0))
        (60, 240)
    """

    @notices.keeps_warnings
    def __init__(
        self,
        size: Sequence[float],
        cells: Sequence[Any] | None = None,
        *,
        footings: Any = (),
        layers: Sequence[float] = (),
        edges: Sequence[float] = (),
        endless: bool | str | Sequence[str] = False,
        poisson_ratio: float = 0.499,
        rows: int | Sequence[int] = 16,
        columns: int | None = None,
        max_cell_size: float | None = None,
        max_row_heights: Sequence[float | None] | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        given: Any = size if cells is None else cells
        if np.shape(size) not in ((2,), (3,)) or np.isscalar(given) or len(given) != len(size):
            raise errors.ValueError(
                f"size and cells need two entries each, or three, but got {size} and {cells}."
            )
        if not all(0 < length < np.inf for length in size):
            raise errors.ValueError(f"Each size must be a positive number, but got {size}.")
        if not isinstance(poisson_ratio, numbers.Real) or not -1 < poisson_ratio < 0.5:
            raise errors.ValueError(
                "poisson_ratio must be a number between −1 and 0.5, the soil's largest, but got "
                f"{poisson_ratio}."
            )
        extent, depths = np.array(size, dtype=float), contacts(layers, size[-1])
        several = list(footings) if isinstance(footings, Iterable) else [footings]
        boxes = [_footprint(footing, extent) for footing in several]
        _check_proportions(extent)
        goes_on, faces = (
            named_sides("endless", endless, len(size) - 1),
            faces_of(depths, extent[-1]),
        )
        fill_edges = np.array([finite("edges", x) for x in edges])
        layout = Layout(extent, goes_on, boxes, [x.depth for x in several], fill_edges, faces)
        if cells is None:
            lines = layout.lines(
                poisson_ratio,
                _rows(rows, len(faces) - 1),
                None if columns is None else count("columns", columns),
                np.inf if max_cell_size is None else positive("max_cell_size", max_cell_size),
                in_layers(faces, max_row_heights),
            )
        elif goes_on.any() or max_cell_size or max_row_heights or columns:
            raise errors.ValueError(
                "endless=, columns=, max_cell_size= and max_row_heights= are for a Stratum that "
                "meshes itself. Leave out either these arguments or cells."
            )
        total = np.prod(
            [float(n if np.ndim(n) == 0 else len(n)) for n in (lines if cells is None else cells)]
        )
        require_room(total, "A Stratum", "Take fewer cells.", begin_on(comm, "Stratum"))
        if cells is not None:
            lines = [_grid_lines(*axis) for axis in zip(size, cells, strict=True)]
        _check_lines(lines, layout)
        super().__init__(
            _with_pits(lines, layout, comm) if any(layout.depths) else _grid(lines, comm)
        )
        self._end_at(np.array([[*0 * extent[:-1], -extent[-1]], [*extent[:-1], 0.0]]))
        if cells is None:
            self.degree = 2
            self.mesh.is_graded = True


def _rows(rows: Any, layers: int) -> list[int]:
    if np.ndim(rows) and len(rows) != layers:
        raise errors.ValueError(f"rows needs one number, or one for each of {layers} layers.")
    return [count("rows", x) for x in (rows if np.ndim(rows) else [rows] * layers)]


def _check_proportions(size: Floats) -> None:
    if size.max() > 1e5 * size.min():
        raise errors.ValueError(
            f"One size may be at most 100,000 times another, but they are {size.tolist()}. Give "
            "them in one unit."
        )


def _footprint(footing: Any, size: Floats) -> Floats:
    """The lowest and the highest corner of a footing, as rows."""
    if getattr(footing, "centre", None) is None or getattr(footing, "width", None) is None:
        raise errors.ValueError(
            f"A Stratum has no tags, so each Footing needs centre= and width=, but got {footing}."
        )
    dim, slack = len(size), 1e-8 * size.max()
    centre, width = (np.ravel(x).astype(float) for x in (footing.centre, footing.width))
    if len(centre) != dim - 1 or len(width) not in (1, dim - 1):
        raise errors.ValueError(
            f"In {dim}D a footing's centre has {dim - 1} coordinates: {footing}."
        )
    box = np.array([centre - width / 2, centre + width / 2])
    if dim == 2 and centre[0] == 0:
        box[0] = 0.0
    if not ((box >= -slack) & (box <= size[:-1] + slack)).all():
        raise errors.ValueError(
            f"The footing from {box[0].tolist()} to {box[1].tolist()} must lie on the ground, "
            f"between zero and {size[:-1].tolist()}. Move it, or widen the ground."
        )
    if not footing.depth < size[-1]:
        raise errors.ValueError(
            f"A footing's depth of {footing.depth:g} leaves no soil under it, in a ground that is "
            f"{size[-1]:g} deep. Both count from the surface."
        )
    if not (width > 1e3 * slack).all():
        raise errors.ValueError(
            f"A footing of width {footing.width} is too narrow for a ground of size "
            f"{size.tolist()}. Give both in the same unit."
        )
    return box


def _check_lines(lines: list[Floats], layout: Layout) -> None:
    slack, corners = 1e-8 * layout.size.max(), (end for box in layout.boxes for end in box)
    needed = [("A footing's edge", k, x) for corner in corners for k, x in enumerate(corner)]
    needed += [("A fill's edge", 0, x) for x in layout.edges.clip(lines[0][0], lines[0][-1])]
    needed += [("A footing's underside", -1, depth) for depth in layout.depths]
    for what, axis, at in [*needed, *(("A contact", -1, depth) for depth in layout.faces)]:
        nearest = lines[axis][np.argmin(np.abs(lines[axis] - at))]
        if abs(nearest - at) > slack:
            raise errors.ValueError(
                f"{what} at {at:g} is on no line of the mesh: the nearest is at {nearest:g}. Leave "
                "out cells for an automatic mesh, or give cells with a grid line there."
            )


def _with_pits(lines: list[Floats], layout: Layout, comm: MPI.Comm) -> meshes.Mesh:
    """The grid without the cells above the footings."""
    whole = _grid(lines, MPI.COMM_SELF)
    nodes, x = compat.cell_nodes(whole), whole.geometry.x[:, : len(lines)]
    for (low, high), depth in zip(layout.boxes, layout.depths, strict=True):
        middles = x[nodes].mean(axis=1)
        is_above = ((middles[:, :-1] > low) & (middles[:, :-1] < high)).all(axis=1)
        nodes = nodes[~is_above | (middles[:, -1] < -depth)]
    used, places = np.unique(nodes, return_inverse=True)
    element = whole.ufl_domain().ufl_coordinate_element()
    return distributed(comm, places.reshape(nodes.shape), x[used], element, ghosts=True)


def _grid(lines: list[Floats], comm: MPI.Comm) -> meshes.Mesh:
    lines = [*lines[:-1], 0.0 - lines[-1][::-1]]
    counts = [len(line) - 1 for line in lines]
    box = [np.zeros(len(lines)), np.array(counts, dtype=float)]
    if len(lines) == 2:
        mesh = meshes.create_rectangle(comm, box, counts, meshes.CellType.quadrilateral)
    else:
        mesh = meshes.create_box(comm, box, counts, meshes.CellType.hexahedron)
    for axis, line in enumerate(lines):
        mesh.geometry.x[:, axis] = line[np.rint(mesh.geometry.x[:, axis]).astype(int)]
    return mesh


def _grid_lines(size: float, cells: Any) -> Floats:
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
