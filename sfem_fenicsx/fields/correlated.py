"""Cross-correlated random fields, which form one input."""

from collections.abc import Mapping
from typing import Any

import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance.layout import checked_space
from sfem_fenicsx.expansions.base import Method
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.generator import Options, field_sources
from sfem_fenicsx.fields.inputs import checked_name
from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.fields.spatial import LocalMarginal
from sfem_fenicsx.probability.distributions.cross_correlation import gaussian_matrix
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, wait_for_all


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
    nugget: float | None = None,
) -> tuple[RandomField, ...]:
    """Create cross-correlated fields with Cov[zᵢ(x), zⱼ(y)] = Rᵢⱼ ρ(x, y). Collective.

    The fields form one input and share one ξ. See `RandomField` for details of the arguments that
    it also takes.

    Args:
        V: The scalar function space of all the fields.
        correlation: The spatial correlation ρ of each Gaussian field zᵢ.
        marginals: The marginal distribution of each field, by field name.
        cross_correlation: The matrix R, or one number for two fields. A pandas table is read by
            its labels.
        method: The method that generates z.
        average: With False, a DG0 space holds midpoint values instead of cell averages.
        restore_variance: Add noise for the variance that a series leaves out.
        cross_correlation_of: `"gaussian"` if R is the correlation of the Gaussian fields, or
            `"values"` if it is the correlation of the values at one point (Nataf's model).
        measurements: The readings of some fields, by field name. Every field is conditioned on all
            the readings.
        cells: The local cells to which the fields are confined.
        nugget: The fraction of the variance that is spatially uncorrelated, for all the fields. The
            default is the nugget of their fits, which must then agree.

    Returns:
        The fields, in the order of `marginals`.
    """
    if not isinstance(marginals, Mapping) or not marginals:
        raise errors.TypeError('marginals must map names to marginals, as {"E": ..., "nu": ...}.')
    names, local = list(map(checked_name, marginals)), list(map(LocalMarginal, marginals.values()))
    if not isinstance(measurements or {}, Mapping) or not set(measurements or ()) <= set(names):
        raise errors.ValueError(f"measurements must map some of the names {names} to Measurements.")
    cross = gaussian_matrix(
        cross_correlation, cross_correlation_of, names, lambda k: local[k].standard_shape()
    )
    options = Options(method, average, restore_variance, cells, nugget)
    wait_for_all(comm := checked_space(V).mesh.comm, "correlated_fields")
    by_name = in_common_order(comm, dict(zip(names, local, strict=True)), "marginals")
    order = [names.index(name) for name in by_name]
    cross = cross[order][:, order]
    sources = field_sources(V, correlation, by_name, cross, measurements or {}, options)
    sources.sort(key=lambda source: names.index(source.name))
    return tuple(RandomField._of(s, correlation, marginals[s.name]) for s in sources)
