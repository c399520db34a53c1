"""A DOLFINx mesh and its coefficients, as the arrays of a limit analysis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.collapse.equilibrium import Body, Strip
from sfem_fenicsx.collapse.loading import Sample
from sfem_fenicsx.fields.inputs import Source
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.solvers.cellwise import CellValues
from sfem_fenicsx.solvers.pointwise import Values, spaces_in

_VERTICES = basix.geometry(basix.CellType.triangle)
_MIDPOINT = _VERTICES.mean(axis=0, keepdims=True)


def sides_of(msh: Any, facets: Any, label: str) -> Ints:
    """The triangles' sides on some facets. Side 3 k + j is facet j of cell k."""
    msh.topology.create_connectivity(2, 1)
    facets, all_facets = np.asarray(facets), msh.topology.connectivity(2, 1).array
    if facets.ndim != 1 or not np.isin(facets, all_facets).all() or facets.dtype == bool:
        raise errors.ValueError(f"{label} must list indices of the mesh's facets.")
    return np.flatnonzero(np.isin(all_facets, facets))


def outer_sides(msh: Any, facets: Any, label: str) -> Ints:
    """The same in the order of the facets, which must be on the boundary, and all differ."""
    sides = sides_of(msh, facets, label)
    on = msh.topology.connectivity(2, 1).array[sides]
    if len(sides) != len(facets) or len(np.unique(on)) != len(facets) or not len(sides):
        raise errors.ValueError(f"{label} must list facets of the boundary, each once.")
    return sides[np.argsort(on)][np.argsort(np.argsort(facets))]


def body_of(msh: Any, held: Sequence[Any], strip: Strip | None, ponded: bool | None) -> Body:
    """The triangles as they now lie, with the facets that are held along x and along y."""
    triangles = compat.cell_nodes(msh).astype(np.int64)
    mask = np.zeros((triangles.size, 2), dtype=bool)
    for axis, facets in enumerate(held):
        mask[sides_of(msh, facets, "held"), axis] = True
    body = Body(msh.geometry.x[:, :2].copy(), triangles, mask, strip, ponded)
    longest = body.lengths.reshape(-1, 3).max(axis=1)
    if (flat := ~(body.areas > 1e-9 * longest**2)).any():
        raise errors.ValueError(
            f"{flat.sum():,} triangles have no area, the first at "
            f"{body.x[triangles[flat][0]].mean(axis=0).tolist()}. Mesh the ground again."
        )
    if (loose := body.loose()).any():
        raise errors.ValueError(
            f"{loose.sum():,} triangles, the first at "
            f"{body.x[triangles[loose][0]].mean(axis=0).tolist()}, share no edge with soil that is "
            "held along both x and y. Fix a base, and merge any doubled nodes of the mesh."
        )
    return body


class Coefficients:
    """The expressions of the soil and of the loads, which give each sample's arrays.

    Attributes:
        named: The expressions, by their labels.
    """

    def __init__(
        self, msh: Any, scalars: dict[str, Any], surcharges: Sequence[tuple[Any, Any, Any]]
    ) -> None:
        given = scalars | {f"surcharge {k + 1}": q for k, (_, q, _) in enumerate(surcharges)}
        self.named = {label: _checked(label, value, msh) for label, value in given.items()}
        self._parts = [
            CellValues(value, msh, _VERTICES if label == "the pore pressure" else _MIDPOINT)
            for label, value in self.named.items()
        ]
        self._strips = [
            (outer_sides(msh, facets, "A surcharge"), np.asarray(shares, dtype=float))
            for facets, _, shares in surcharges
        ]

    def samples(self, values: Values, count: int) -> list[Sample]:
        """Those of a batch."""
        c, phi, fx, fy, water, *pressures = (part(values, count) for part in self._parts)
        surcharge = np.zeros((count, 3 * c.shape[1]))
        for (sides, shares), pressure in zip(self._strips, pressures, strict=True):
            surcharge[:, sides] += shares * pressure[:, sides // 3, 0]
        force = np.concatenate([fx, fy], axis=2)
        return list(map(Sample, c[..., 0], phi[..., 0], force, water, surcharge))

    @functools.cached_property
    def _transposes(self) -> list[dict[Source, Callable[[Floats], Floats]]]:
        return [part.transposes() for part in self._parts]

    def pull_back(self, slopes: Sample) -> dict[Source, Floats]:
        """From the derivatives by a sample's arrays to those by the inputs' dofs."""
        weights = [slopes.cohesion, slopes.friction_angle, *slopes.force.T, slopes.pore_pressure]
        for sides, shares in self._strips:
            weights.append(
                np.bincount(sides // 3, shares * slopes.surcharge[sides], len(weights[0]))
            )
        found: dict[Source, Floats] = {}
        for transposes, own in zip(self._transposes, weights, strict=True):
            for source, back in transposes.items():
                found[source] = found.get(source, 0.0) + back(own)
        return found

    def places(self) -> list[tuple[Ints, Floats]]:
        """Each surcharge's sides, and the share of each that it covers."""
        return self._strips


def _checked(label: str, value: Any, msh: Any) -> Any:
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
