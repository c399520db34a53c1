"""Cross-correlated fields, which are one input."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.expansions.base import Method
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.generator import Options, field_sources
from sfem_fenicsx.fields.inputs import checked_name
from sfem_fenicsx.fields.spatial import LocalMarginal
from sfem_fenicsx.probability.nataf import gaussian_correlation
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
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
    options = Options(method, average, restore_variance, cells, nugget)
    by_name = dict(zip(names, local, strict=True))
    sources = field_sources(V, correlation, by_name, cross, measurements or {}, options)
    return tuple(RandomField._of(s, correlation, marginals[s.name]) for s in sources)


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
