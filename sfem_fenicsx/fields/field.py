"""A coefficient that varies at random from place to place."""

from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance.kernels import name_of
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.cholesky import Cholesky
from sfem_fenicsx.fields.inputs import RandomInput, Source, TaggedFunction
from sfem_fenicsx.probability.marginals import Normal, Transform, describe, transform_of
from sfem_fenicsx.runtime.arrays import Floats, as_points
from sfem_fenicsx.runtime.threads import own_cores

_STANDARD = Normal(mean=0.0, std=1.0)


class _FieldSource(Source):
    expansion: Expansion
    transform: Transform

    def values(self, xi: Floats) -> Floats:
        return self.transform(self.expansion.sites.to_dofs(self.expansion.apply(xi)))


class RandomField(fem.Function, RandomInput):
    """A `dolfinx.fem.Function` that takes a new realisation in each sample. Collective to make.

    A Gaussian field z of unit variance is sampled or averaged first, and mapped to the marginal
    second. An average keeps its reduced variance, so a lognormal cell value is the geometric
    average over the cell. The field starts at its median.

    Args:
        V: A scalar space. DG0 holds cell averages; Lagrange, DG and quadrature spaces hold point
            values.
        correlation: A model such as `Exponential`, or a function ρ(x, y) of two arrays of shape
            `(n, gdim)`.
        marginal: `Normal`, `LogNormal` or a `scipy.stats` distribution.
        name: Unique within a study. With the seed, it fixes the random numbers.
        method: How z is generated. With None the field chooses, and its `repr` says what.
        average: False gives DG0 the midpoint values in place of the averages.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        correlation: Any,
        marginal: Any = _STANDARD,
        *,
        name: str,
        method: Method | None = None,
        average: bool | None = None,
    ) -> None:
        source = _FieldSource(name)
        source.transform = transform_of(marginal)
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be a method such as Cholesky(), but got {method!r}.")
        with own_cores():
            sites = Sites(V, correlation, average)
            method = method or Cholesky()
            source.expansion = method._expand(sites)
        source.dimension, source.mesh, source.space = source.expansion.dimension, V.mesh, V
        source.support = source.transform.support
        kind = "cell averages" if sites.averaged else "point values"
        facts = (f"{len(sites):,} {kind}", f"dimension {source.dimension:,}")
        source.description = (
            f"RandomField({name_of(correlation)}, {describe(marginal)}, name={name!r}, "
            f"method={method!r}: {'; '.join(facts + source.expansion.notes)})"
        )
        source.definition = f"{name_of(correlation)}, {describe(marginal)}, {method!r}"
        fem.Function.__init__(self, V, dtype=np.float64)
        self._cpp_object = TaggedFunction(V._cpp_object, self.x._cpp_object)
        self._cpp_object.source = self._source = source
        self.name, self.correlation, self.marginal, self.method = (
            name,
            correlation,
            marginal,
            method,
        )
        self.x.array[:] = source.medians()

    def error_variance(self, points: npt.ArrayLike) -> Floats:
        """Var[z − ẑ] at points of shape `(n, gdim)`, the same on every rank. Collective."""
        expansion = self._source.expansion
        return expansion.error_variance(as_points("points", points, expansion.sites.cells.gdim))

    def __repr__(self) -> str:
        return self._cpp_object.source.description
