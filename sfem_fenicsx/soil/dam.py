"""The ground under a dam or a weir, with its cut-off walls."""

import itertools
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.soil.depths import contacts
from sfem_fenicsx.soil.ground import MOST_CELLS, Ground, begin_on

_FINEST = 1 / 20  # of the cell size, at a corner or a wall's tip
_GROWTH = 0.45
ENDLESS = 3  # equivalent depths of reach
_MOST_DEPTHS = 10_000
_FAR_GROWTH = 1.15  # from cell to cell, beyond it


class DamFoundation(Ground):
    """A pervious layer on an impervious base, under a flat structure. Collective to make.

    The structure rests on the surface, at height zero, from x = 0 to `width`. Water enters upstream
    of it, where x < 0. The quadrilaterals shrink towards its corners and the walls' tips, where the
    flow is singular.

    Args:
        depth: The layer's thickness.
        width: The structure's. Zero, with a wall at zero, makes a sheet pile.
        walls: The `(x, depth)` of each impervious wall under the structure.
        reach: How far the layer extends beyond each end of the structure. The default of three
            depths counts as endless in uniform, isotropic soil. For others, give `conductivities`.
        cell_size: That of the largest cells. By default a tenth of the depth.
        exit_length: The length of ground beyond the toe over which the exit gradient is averaged.
            By default one small cell if there is a wall at the toe. Without one the gradient is
            unbounded there, and the default, a tenth of the depth, makes it only an index, whose
            mesh error `Seepage` does not judge: degree 1 gives it 14 to 21 % low.
        layers: The depths of the contacts between layers, which become lines of the mesh.
        conductivities: That of each layer from the top down, as a number or `(kx, ky)`. The default
            reach then counts as endless in that soil, and beyond three depths the cells grow longer
            than `cell_size`. For random soil, give the greatest contrast that matters.
        comm: The ranks that solve each sample together.
    """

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
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        is_endless, reach = reach is None, ENDLESS * depth if reach is None else reach
        size = depth / 10 if cell_size is None else cell_size
        for name, value in (("depth", depth), ("reach", reach), ("cell_size", size)):
            if not 0 < value < np.inf:
                raise errors.ValueError(f"{name} must be a positive number, but got {value}.")
        if len(walls) and np.shape(walls) != (len(walls), 2):
            raise errors.ValueError(f"walls must be a list of pairs (x, depth), but got {walls}.")
        at, tips = np.array(walls, dtype=float).reshape(-1, 2).T
        if not 0 <= width < np.inf or (width == 0 and not len(at)):
            raise errors.ValueError(
                f"width must be positive, or zero with a wall, but got {width}."
            )
        if not ((at >= 0) & (at <= width) & (tips > 0) & (tips < depth)).all() or len(
            set(at)
        ) < len(at):
            raise errors.ValueError(
                f"Each wall needs an x of its own from 0 to {width}, and a depth between 0 and "
                f"{depth}, but got {walls}."
            )
        # The mean of an unbounded gradient over a length that nobody chose is only an index.
        self._has_nominal_exit = exit_length is None and width not in at
        if self._has_nominal_exit:
            exit_length = min(depth / 10, reach)
        if exit_length is not None and not 0 < exit_length <= reach:
            raise errors.ValueError(
                f"exit_length must lie between 0 and {reach}, but got {exit_length}."
            )
        far, lines = reach, contacts(layers, depth)
        if conductivities is not None:
            equivalent = equivalent_depth(*_column(conductivities, lines, depth))
            far = min(ENDLESS * equivalent, _MOST_DEPTHS * depth) if is_endless else reach
            reach = min(reach, max(ENDLESS * depth, 2 * (exit_length or 0)))
        if (2 * reach + width) * depth / size**2 > MOST_CELLS:
            raise errors.ValueError(
                f"cell_size={size} makes more than {MOST_CELLS:,} cells. Raise it."
            )
        x = _graded([-reach, width + (exit_length or 0), width + reach], [0, width, *at], size)
        levels = [0.0, depth, *tips]
        for contact in lines:
            if np.abs(contact - np.array(levels)).min() > 1e-8 * depth:
                levels.append(contact)
        more = _growing(far - reach, size)
        x = np.concatenate([x[0] - more[::-1], x, x[-1] + more])
        z = _graded([-level for level in levels[1:]], [0, *-tips], size)
        super().__init__(_slit_mesh(x, z, at, tips, begin_on(comm, "DamFoundation")))
        if len(more):  # The cells near the structure are no larger for the ground's being long.
            self.tolerance = min(self.tolerance, 1e-8 * (2 * reach + width))

        self.degree, top = 2, self.plane(1, 0.0)
        middle = self.corners(top)[..., 0].mean(axis=1)
        end = x[x > width][0] if exit_length is None else width + exit_length
        self.boundaries = {
            "inlet": top[middle < 0],
            "outlet": top[middle > width],
            "exit": top[(middle > width) & (middle < end)],
        }
        if width:
            self.boundaries["structure"] = top[(middle > 0) & (middle < width)]
        if len(at):
            self.boundaries["wall"] = np.concatenate([self.plane(0, line) for line in at])
            self.boundaries["wall"].sort()


def equivalent_depth(thicknesses: Floats, across: Floats, down: Floats) -> float:
    """That of uniform, isotropic soil in which the flow dies away as slowly as in these layers.

    Its square is 2 ∫ kx R dz, where R is the resistance ∫ dz / ky of the soil above. For an aquifer
    under a blanket, it is √2 leakage lengths. The layers run from the top down.
    """
    resistances = thicknesses / down
    return float(np.sqrt(2 * (across * thicknesses) @ (np.cumsum(resistances) - resistances / 2)))


def _column(conductivities: Any, lines: Floats, depth: float) -> tuple[Floats, Floats, Floats]:
    """The checked arguments of `equivalent_depth`."""
    thicknesses = np.diff(np.unique([0.0, *lines, depth]))
    thicknesses = thicknesses[thicknesses > 1e-8 * depth]
    try:
        k = np.array([np.broadcast_to(x, 2) for x in conductivities], dtype=float)
    except (TypeError, ValueError):
        k = np.zeros(0)
    if len(k) != len(thicknesses) or not ((k > 0) & (k < np.inf)).all():
        raise errors.ValueError(
            f"conductivities needs a positive number or a pair (kx, ky) for each of the "
            f"{len(thicknesses)} layers that layers= makes, but got {conductivities}."
        )
    return thicknesses, k[:, 0], k[:, 1]


def _growing(length: float, size: float) -> Floats:
    """The far ends of ever longer cells, from about this size, which cover a length."""
    rate = _FAR_GROWTH
    cells = np.log1p(length * (rate - 1) / size) / np.log(rate) if length > size / 100 else 0
    ends = np.cumsum(rate ** np.arange(np.ceil(cells)))
    return length * ends / ends.max(initial=1)


def _graded(plain: list[float], singular: list[float], size: float) -> npt.NDArray[np.float64]:
    """Grid lines through all these points, closer together near the singular ones."""
    lines, breaks = [], np.unique([*plain, *singular])
    for start, end in itertools.pairwise(breaks):
        x = start + (end - start) * (1 - np.cos(np.linspace(0, np.pi, 2001))) / 2
        distance = np.abs((x[1:] + x[:-1])[:, None] / 2 - singular).min(axis=1)
        cells = np.append(
            0, np.cumsum(np.diff(x) / np.minimum(size, size * _FINEST + _GROWTH * distance))
        )
        lines.append(
            np.interp(np.linspace(0, cells[-1], int(np.ceil(cells[-1] - 1e-6)) + 1), cells, x)[:-1]
        )
    return np.concatenate([*lines, breaks[-1:]])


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
