"""A case's first mesh, which follows its loads, its layers and its soil's scales."""

from typing import Any

import numpy as np
import shapely

from sfem_fenicsx import soil
from sfem_fenicsx.cases.reading import CaseError, blaming
from sfem_fenicsx.cases.site import Site

_MOST_CELLS = {2: 100_000, 3: 20_000}  # of the size that the file gives
_MOST_ROWS = {2: 160, 3: 12}  # for the soil's scales. Finer laminae are left to the refinements.
_MOST_SQUARES = 1500  # the same, for triangles
_DRAINING = 16  # cells between two faces
_LAYERED = 24  # the same where the time to 50 % may fall early in one layer's consolidation


def ground_of(case: Any, site: Site, heights: list[float | None]) -> soil.Ground:
    """The first mesh. `heights` are those of the cells that resolve each layer's random fields."""
    if site.given_ground is not None:
        return site.given_ground
    with blaming("ground"):
        if case.kind in ("slope", "bearing"):
            return _terrain(case, site, heights)
        thicknesses = [layer.thickness for layer in case.layers]
        rows = sum(t / h for t, h in zip(thicknesses, heights, strict=True) if h)
        coarser = max(rows / _MOST_ROWS[site.dim], 1.0)
        heights, depths = [h and coarser * h for h in heights], np.cumsum(thicknesses)
        if depths[0] < 1e-5 * depths[-1] or np.diff(depths).min(initial=np.inf) < 1e-5 * depths[-1]:
            key = f"layers[{np.argmin(thicknesses) + 1}].thickness"
            raise CaseError(f"{key}: It is under 1/100,000 of the ground's depth. Check the units.")
        return (_dam if case.kind == "seepage" else _stratum)(case, site, depths, heights)


def _dam(case: Any, site: Site, depths: Any, heights: list[float | None]) -> soil.Ground:
    shape = case.ground
    _require_few_cells(shape.cell_size, (shape.width + 2 * depths[-1]) * depths[-1], 2)
    return soil.DamFoundation(
        depth=depths[-1], width=shape.width, walls=shape.walls, reach=shape.reach,
        cell_size=shape.cell_size, exit_length=shape.exit_length, layers=depths[:-1],
        conductivities=[(layer.anisotropy, 1.0) for layer in case.layers], max_row_heights=heights,
    )  # fmt: skip


def _stratum(case: Any, site: Site, depths: Any, heights: list[float | None]) -> soil.Ground:
    shape, consolidates = case.ground, case.kind == "consolidation"
    size = [x for x in (shape.width, shape.length, depths[-1]) if x is not None]
    _require_few_cells(shape.cell_size, np.prod(size), site.dim)
    ratios = [getattr(x.poisson_ratio, "mean", x.poisson_ratio) for x in case.layers]
    largest = max(x if isinstance(x, float) else 0.45 for x in ratios)
    edges = []
    if site.fill_shape is not None:  # The shape is level beyond its ends.
        x, shares = site.fill_shape.T
        edges = x[np.abs(np.diff([0, *np.diff(shares) / np.diff(x), 0])) > 1e-9]
    return soil.Stratum(
        size,
        footings=footings_of(case),
        layers=depths[:-1],
        edges=edges,
        endless=site.endless,
        poisson_ratio=float(np.clip(largest, 0.0, 0.499)),
        rows=_draining_rows(case.layers) if consolidates else 1,
        columns=_DRAINING if consolidates and "sides" in case.drained else 1,
        max_cell_size=shape.cell_size,
        max_row_heights=heights,
    )


def _draining_rows(layers: Any) -> list[int]:
    """Few do for layers that settle little, and a thousand times as fast as the slowest."""
    means = [[getattr(x, "mean", x) for x in (y.modulus, y.conductivity)] for y in layers]
    if not all(isinstance(x, float) for pair in means for x in pair):  # It comes from soundings.
        return [_LAYERED if layers[1:] else _DRAINING] * len(layers)
    thicknesses, (moduli, conductivities) = (
        np.array([x.thickness for x in layers]),
        np.transpose(means),
    )
    settlements, times = thicknesses / moduli, thicknesses**2 / (moduli * conductivities)
    matters = times > 1e-3 * times.max()
    if settlements[~matters].sum() > 0.25 * settlements.sum():
        matters[:] = True
    return np.where(matters, _LAYERED if matters.sum() > 1 else _DRAINING, 2).tolist()


def _terrain(case: Any, site: Site, heights: list[float | None]) -> soil.Ground:
    (surface, *contacts, base), shape = site.lines, case.ground
    x = surface[[-1, 0], 0]
    area = shapely.Polygon([*surface, *zip(x, [base[:, 1].min()] * 2, strict=True)]).area
    _require_few_cells(shape.cell_size, 4 * area, 2)
    # A square is cut into triangles of half its height.
    resolving = 2 * min((h for h in heights if h), default=np.inf)
    return soil.Terrain(
        surface,
        base=base,
        contacts=contacts,
        footings=footings_of(case),
        cell_size=shape.cell_size,
        max_cell_size=min(max(resolving, np.sqrt(area / _MOST_SQUARES)), 1e9),
        endless=site.endless,
        ends=shape.ends,
    )


def _require_few_cells(size: float | None, volume: float, dim: int) -> None:
    if size is not None and volume / size**dim > _MOST_CELLS[dim]:
        raise CaseError(f"ground.cell_size: It makes over {_MOST_CELLS[dim]:,} cells. Raise it.")


def footings_of(case: Any, loads: Any = None) -> list[soil.Footing]:
    """The library's footings, with these loads or with none."""
    found = []
    for number, footing in enumerate(getattr(case, "footings", ())):
        with blaming(f"footings[{number + 1}]"):
            keys: Any = dict(footing) | {"load": None if loads is None else loads[number]}
            found.append(soil.Footing(**keys))
    return found
