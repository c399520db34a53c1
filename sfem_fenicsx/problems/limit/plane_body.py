"""Convert a DOLFINx mesh and its coefficients to the arrays of a limit analysis."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from sfem_fenicsx.fields.inputs import InputTransform
from sfem_fenicsx.meshes.polylines import polyline
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.problems.limit.body import Body, Strip
from sfem_fenicsx.problems.limit.loads.loading import PRESSURE_POINTS, CellSample, Surcharge
from sfem_fenicsx.problems.limit.loads.water import WaterTable
from sfem_fenicsx.problems.limit.subdivision import Subdivision
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, checked_flag, finite, positive
from sfem_fenicsx.solvers.forms.cellwise import CellValues
from sfem_fenicsx.solvers.forms.pointwise import Values, spaces_in

_MIDPOINT = np.full((1, 2), 1 / 3)


def sides_of(msh: Mesh, facets: Any, label: str) -> Ints:
    """The indices of the triangle sides on some facets. Side 3 k + j is facet j of cell k."""
    msh.topology.create_connectivity(2, 1)
    facets, all_facets = np.asarray(facets), msh.topology.connectivity(2, 1).array
    if facets.ndim != 1 or not np.isin(facets, all_facets).all() or facets.dtype == bool:
        raise errors.ValueError(f"{label} must list indices of the mesh's facets.")
    return np.flatnonzero(np.isin(all_facets, facets))


def on_outer_sides(msh: Mesh, facets: Any, label: str, values: Any = 1.0) -> Floats:
    """An array over all triangle sides, with `values` on some boundary facets and 0 elsewhere."""
    sides = sides_of(msh, facets, label)
    on = msh.topology.connectivity(2, 1).array[sides]
    if len(sides) != len(facets) or len(np.unique(on)) != len(facets) or not len(sides):
        raise errors.ValueError(f"{label} must list facets of the boundary, each once.")
    found = np.zeros(compat.cell_nodes(msh).size)
    found[sides[np.argsort(on)][np.argsort(np.argsort(facets))]] = values
    return found


def surcharge_of(msh: Mesh, facets: Any, cover: Any = 1.0) -> Surcharge:
    """Locate a surcharge from its facets, and a slice of x or the loaded fraction of each facet."""
    if not isinstance(cover, slice):
        return Surcharge(on_outer_sides(msh, facets, "A surcharge", cover), (-np.inf, np.inf))
    start = -np.inf if cover.start is None else finite("A surcharge's start", cover.start)
    stop = np.inf if cover.stop is None else finite("A surcharge's end", cover.stop)
    if not start < stop:
        raise errors.ValueError(f"A surcharge's slice must run towards larger x, but is {cover}.")
    return Surcharge(on_outer_sides(msh, facets, "A surcharge"), (start, stop))


def body_of(msh: Mesh, held: Sequence[Any], ponded: bool | None) -> Body:
    """The body for the current mesh geometry, given the facets held along x and along y."""
    triangles = compat.cell_nodes(msh).astype(np.int64)
    mask = np.zeros((triangles.size, 2), dtype=bool)
    for axis, facets in enumerate(held):
        mask[sides_of(msh, facets, "held"), axis] = True
    origin = msh.geometry.x[:, :2].min(axis=0)
    cells = Subdivision.whole(msh.geometry.x[:, :2] - origin, triangles)
    body = Body(cells, cells, origin, mask, None, ponded)
    longest = cells.lengths.reshape(-1, 3).max(axis=1)
    if (flat := ~(body.areas > 1e-9 * longest**2)).any():
        raise errors.ValueError(
            f"{flat.sum():,} triangles have no area, the first at "
            f"{body.where(triangles[flat][0])}. Mesh the ground again."
        )
    if (loose := body.loose()).any():
        raise errors.ValueError(
            f"{loose.sum():,} triangles, the first at "
            f"{body.where(triangles[loose][0])}, share no edge with soil that is "
            "held along both x and y. Fix a base, and merge any doubled nodes of the mesh."
        )
    return body


def is_zero(value: Any) -> bool:
    """Whether a coefficient is the plain number zero, and so can never be anything else."""
    return isinstance(value, numbers.Real) and not value


def with_strip(body: Body, strip: Strip, eccentricity: float | None, rotates: bool | None) -> Body:
    """Check a footing, and add it to the body with its eccentricity and its freedom to tilt."""
    arm = 0.0 if eccentricity is None else finite("eccentricity", eccentricity)
    under = body.ends[strip.sides]
    if checked_flag("rotates", rotates) is None:
        # A support at an end of the footing is a plane of symmetry.
        rotates = bool(arm) or not np.isin(under, body.ends[body.held.any(axis=1)]).any()
    elif arm and not rotates:
        raise errors.ValueError(
            "Whatever keeps a footing from rotating takes its moment, so an eccentricity has no "
            "effect. Leave out eccentricity or rotates."
        )
    width, rise = np.ptp(body.x[under].reshape(-1, 2), axis=0)
    faces_down = (body.gradients.reshape(-1, 2)[strip.sides, 1] > 0).any()
    if not rise < 1e-6 * body.widths[strip.sides].sum() or faces_down:
        raise errors.ValueError(
            "The footing must be level, and on top of the soil. Give its underside alone."
        )
    if np.isin(under, body.ends[body.held[:, 1]]).any():
        raise errors.ValueError(
            "The footing touches the fixed base, so it cannot sink. Leave soil between them."
        )
    if abs(arm) > width / 6 * (1 + 1e-9):
        raise errors.ValueError(
            f"An eccentricity of {abs(arm):g} is outside the footing's middle third, so it would "
            "pull on the soil, where a real one lifts off. Give a central load on the "
            f"effective width, {width:g} − 2 × {abs(arm):g}."
        )
    return replace(body, strip=replace(strip, rotates=bool(rotates), eccentricity=arm))


def water_table_of(
    table: Any, ceiling: Any, unit_weight: float, pore_pressure: Any
) -> tuple[WaterTable | None, Any]:
    """Return the fixed part of the water table, and the level that each sample adds to it."""
    if table is None:
        return None, 0.0
    if not is_zero(pore_pressure):
        raise errors.ValueError("Give water_table= or pore_pressure=, not both.")
    ceiling = None if ceiling is None else polyline("water_ceiling", ceiling)
    unit_weight = positive("water_unit_weight", unit_weight)
    if isinstance(table, numbers.Real | ufl.core.expr.Expr):
        return WaterTable(np.zeros((1, 2)), ceiling, unit_weight), table
    return WaterTable(polyline("water_table", table), ceiling, unit_weight), 0.0


class Coefficients:
    """The expressions of the soil and of the loads, which give each sample's arrays.

    Args:
        msh: The mesh.
        given: For each array of a `CellSample`, the expressions of its columns by their labels.

    Attributes:
        named: All the expressions, by their labels.
    """

    def __init__(self, msh: Mesh, given: Mapping[str, Mapping[str, Any]]) -> None:
        self.named = {
            label: _checked(label, value, msh)
            for columns in given.values()
            for label, value in columns.items()
        }
        self._cells = len(compat.cell_nodes(msh))
        points = dict.fromkeys(given, _MIDPOINT) | {"pore_pressure": PRESSURE_POINTS[:, 1:].copy()}
        self._parts = {
            name: [CellValues(self.named[label], msh, points[name]) for label in columns]
            for name, columns in given.items()
        }

    def samples(self, values: Values, count: int) -> list[CellSample]:
        """The samples of a batch."""
        none = np.zeros((count, self._cells, 0))
        arrays = {
            name: np.concatenate([none, *(part(values, count) for part in parts)], axis=2)
            for name, parts in self._parts.items()
        }
        return [CellSample(**{name: x[k] for name, x in arrays.items()}) for k in range(count)]

    @functools.cached_property
    def _transposes(self) -> dict[str, list[dict[InputTransform, Callable[[Floats], Floats]]]]:
        return {name: [x.transposes() for x in parts] for name, parts in self._parts.items()}

    def pull_back(self, derivatives_for: Callable[[str], Floats]) -> dict[InputTransform, Floats]:
        """Convert derivatives with respect to a sample's arrays to those for the inputs' dofs."""
        found: dict[InputTransform, Floats] = {}
        for name, parts in self._transposes.items():
            if any(parts):
                columns = np.split(derivatives_for(name), len(parts), axis=1)
                for transposes, derivatives in zip(parts, columns, strict=True):
                    for source, back in transposes.items():
                        found[source] = found.get(source, 0.0) + back(derivatives)
        return found


def _checked(label: str, value: Any, msh: Mesh) -> Any:
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return fem.Constant(msh, np.float64(value))
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise errors.TypeError(
            f"{label.capitalize()} must be a number, a RandomField, a RandomVariable or a scalar "
            f"UFL expression, but got {value!r:.60}."
        )
    if any(domain != msh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise errors.ValueError(f"{label.capitalize()} is on another mesh. Make it on this one.")
    if any(map(is_quadrature, spaces_in(value))):
        raise errors.ValueError(
            f"{label.capitalize()} has values at quadrature points, and a limit analysis takes one "
            'for each cell. Make it on ground.space, or on another ("DG", 0) space.'
        )
    return value
