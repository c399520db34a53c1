"""Several fields as one input or one coefficient: cross-correlation, and layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Method
from sfem_fenicsx.expansions.noise import Mixed
from sfem_fenicsx.fields import generator
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.inputs import checked_name, coefficients_in, source_of
from sfem_fenicsx.fields.modes import function_of
from sfem_fenicsx.fields.spatial import ANY_CORRELATION, LocalMarginal
from sfem_fenicsx.probability.marginals import describe
from sfem_fenicsx.probability.nataf import gaussian_correlation
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import space_on
from sfem_fenicsx.runtime.threads import own_cores
from sfem_fenicsx.site.measurements import Measurements


def correlated_fields(
    V: fem.FunctionSpace,
    correlation: Any,
    marginals: Mapping[str, Any],
    cross_correlation: npt.ArrayLike,
    *,
    method: Method | None = None,
    average: bool | None = None,
    restore_variance: bool = False,
    cross_correlation_of: str = "gaussian",
    measurements: Mapping[str, Measurements] | None = None,
    cells: npt.ArrayLike | None = None,
    nugget: float = 0.0,
) -> tuple[RandomField, ...]:
    """Fields that move together: Cov[zᵢ(x), zⱼ(y)] = Rᵢⱼ ρ(x, y). Collective.

    They are one input, and share one ξ. The other arguments are those of `RandomField`.

    Args:
        V: Their space.
        correlation: ρ, the correlation in space of each one's Gaussian field.
        marginals: Each field's marginal, by its name.
        cross_correlation: The matrix R, or one number for two fields.
        method: How z is generated.
        average: False gives DG0 the midpoint values.
        restore_variance: Add noise for the variance that a series leaves out.
        cross_correlation_of: `"gaussian"` if R is that of the z, or `"values"` if it is that of
            the values at one point, by Nataf's model.
        measurements: Readings by the name of their field. Each conditions every field.
        cells: The local cells to which the fields are confined.
        nugget: The share of the variance that no two points have in common.

    Returns:
        The fields, in the order of `marginals`.
    """
    if not isinstance(marginals, Mapping) or not marginals:
        raise errors.TypeError('marginals must map names to marginals, as {"E": ..., "nu": ...}.')
    names, local = list(map(checked_name, marginals)), list(map(LocalMarginal, marginals.values()))
    if not isinstance(measurements or {}, Mapping) or not set(measurements or ()) <= set(names):
        raise errors.ValueError(f"measurements must map some of the names {names} to Measurements.")
    cross = _checked_matrix(cross_correlation, len(names))
    if cross_correlation_of not in ("gaussian", "values"):
        raise errors.ValueError(
            f'cross_correlation_of is "gaussian" or "values", but got {cross_correlation_of!r}.'
        )
    if cross_correlation_of == "values":
        for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
            to_gaussian = gaussian_correlation(local[i].standard_shape(), local[j].standard_shape())
            cross[i, j] = cross[j, i] = to_gaussian(cross[i, j])
        _require_valid(cross, "Nataf's map of cross_correlation")
    with own_cores():
        sites = generator.sites_for(V, correlation, average, cells, method, nugget)
        transforms = [marginal.on(sites) for marginal in local]
        readings = {
            k: local[k].readings(measurements[name], sites, name)
            for k, name in enumerate(names)
            if measurements and name in measurements
        }
        method, base, inner = generator.expand(sites, method, nugget)
        members = [Mixed(sites, inner, weights) for weights in generator.mixing(cross)]
        expansions = generator.finish(inner, members, cross, readings, restore_variance)
    fields, owner = [], object()
    for k, (name, marginal) in enumerate(marginals.items()):
        partners = ", ".join(f"{cross[k, j]:.6g} with {n!r}" for j, n in enumerate(names) if j != k)
        stated = (
            f"{generator.statement(correlation, describe(marginal))}, cross-correlation {partners}"
        )
        source = generator.FieldSource(
            name, stated, method, base, expansions[k], transforms[k], local[k]
        )
        source.stream, source.owner = "+".join(names), owner
        fields.append(field := RandomField._of(source))
        field.correlation, field.marginal = correlation, marginal
    return tuple(fields)


def _checked_matrix(given: npt.ArrayLike, size: int) -> Floats:
    matrix = np.array(given, dtype=float)
    if matrix.ndim == 0 and size == 2:
        matrix = np.array([[1.0, matrix], [matrix, 1.0]])
    square = matrix.shape == (size, size) and np.allclose(matrix, matrix.T, rtol=0, atol=1e-12)
    if not square or not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-12):
        raise errors.ValueError(
            f"cross_correlation must be a symmetric {size} × {size} matrix with ones on its "
            f"diagonal, but got {matrix.tolist()}."
        )
    _require_valid(matrix, "cross_correlation")
    return matrix


def _require_valid(matrix: Floats, what: str) -> None:
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise errors.ValueError(
            f"{what} is not positive semi-definite: {matrix.round(4).tolist()} has the eigenvalue "
            f"{lowest:.3g}. No fields can be related so. Move its entries towards zero."
        )


def layered(*layers: Any) -> Any:
    """One coefficient from several, each on its own cells. It stays on the tuned path. Collective.

    Args:
        *layers: Each is a `RandomField` made with `cells=`, or a pair `(cells, value)` whose value
            is a number or a scalar UFL expression. Every cell must be in exactly one layer, and
            one of the values must be on the mesh.

    Returns:
        A UFL expression.
    """
    pairs = []
    for layer in layers:
        if not isinstance(layer, RandomField) and not (
            isinstance(layer, tuple) and len(layer) == 2
        ):
            raise errors.TypeError(
                "A layer is a RandomField made with cells=, or a pair (cells, value)."
            )
        pairs.append(layer if isinstance(layer, tuple) else (layer._source.sites.inside, layer))
    used = [c for _, value in pairs for c in coefficients_in(value)]
    meshes = [s.mesh if (s := source_of(c)) else getattr(c, "function_space", None) for c in used]
    meshes = [getattr(found, "mesh", found) for found in meshes if found is not None]
    if not meshes or any(msh is not meshes[0] for msh in meshes):
        raise errors.ValueError(
            "The layers need Functions or random inputs of one mesh, and at least one."
        )
    Q = space_on(meshes[0], ("DG", 0))
    regions = [Sites(Q, ANY_CORRELATION, cells=cells) for cells, _ in pairs]
    counts = np.bincount(
        np.concatenate([sites.region for sites in regions]), minlength=regions[0].total
    )
    for wrong, fault in (
        (counts > 1, "overlap: {} cells are in two or more"),
        (counts == 0, "leave {} cells in none"),
    ):
        if wrong.any():
            where = Sites(Q, ANY_CORRELATION).points[np.argmax(wrong)].tolist()
            raise errors.ValueError(
                f"The layers {fault.format(f'{wrong.sum():,}')}, the first at {where}. Put every "
                "cell in exactly one layer."
            )
    terms = []
    for sites, (_, value) in zip(regions, pairs, strict=True):
        own = value._source.sites if isinstance(value, RandomField) else None
        if own is not None and not np.isin(sites.region, own.region).all():
            raise errors.ValueError(
                f"{value.name!r} is zero in some cells of its layer. Widen its cells=."
            )
        if own is not None and own.cellwise and len(own.region) == len(sites.region):
            terms.append(value)  # It is zero outside already.
        else:
            terms.append(function_of(sites, np.ones(len(sites.local)), "layer") * ufl.as_ufl(value))
    return sum(terms[1:], terms[0])
