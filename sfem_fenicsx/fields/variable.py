"""Scalar random variables, such as loads, which may be correlated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from sfem_fenicsx.fields.description import distribution_of, partners_in
from sfem_fenicsx.fields.inputs import InputTransform, RandomInput, checked_name
from sfem_fenicsx.probability.distributions.cross_correlation import (
    gaussian_matrix,
    partners_of,
    root_of,
)
from sfem_fenicsx.probability.distributions.marginals import mean_of
from sfem_fenicsx.probability.distributions.quantiles import marginal_of, transform_of
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, summed, wait_for_all


class _VariableSource(InputTransform):
    def __init__(self, msh: mesh.Mesh, marginal: Any, name: str, partners: str = "") -> None:
        if not hasattr(msh, "ufl_domain") or not hasattr(msh, "comm"):
            raise errors.TypeError(f"Expected a DOLFINx mesh, but got a {type(msh).__name__}.")
        super().__init__(name)
        marginal = marginal_of(marginal)
        self.transform = transform_of(marginal)
        self.continuous = self.transform.continuous
        self.dimension, self.support, self.mesh = 1, self.transform.support, msh
        self.in_words = {
            "distribution": distribution_of(marginal),
            "variation": "one value in each sample",
        }
        self.statement = f"{marginal!r}{partners}"
        self.definition = self.description = f"RandomVariable({self.statement}, name={name!r})"

    def values(self, xi: Floats) -> Floats:
        return self.transform(xi)

    def means(self) -> Floats:
        return mean_of(self.transform, 1)

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        return summed(self.mesh.comm, weights * self.transform.slope(xi))


class _MemberSource(_VariableSource):
    """One of a group of correlated variables. Its z is a unit vector times the group's ξ."""

    def __init__(
        self, msh: mesh.Mesh, marginal: Any, names: list[str], cross: Floats, member: int
    ) -> None:
        super().__init__(msh, marginal, names[member], partners_of(member, names, cross))
        self.stream, self.dimension = "+".join(names), len(names)
        self.in_words["variation"] += partners_in(names, cross, member)
        self._row = root_of(cross)[member]

    def _z(self, xi: Floats) -> Floats:
        return (xi * self._row).sum(axis=-1, keepdims=True)

    def values(self, xi: Floats) -> Floats:
        return self.transform(self._z(xi))

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        return super().gradient(self._z(xi), weights) * self._row

    def extreme(self, side: float) -> Floats:
        return self.transform(np.array([side]))


class RandomVariable(fem.Constant, RandomInput):
    """A `dolfinx.fem.Constant` that takes a new value in each sample. It starts at its median.

    Args:
        mesh: The mesh of the forms in which the variable appears.
        marginal: `Normal`, `LogNormal` or any `scipy.stats` distribution, discrete ones included.
        name: A name that is unique within a study. The name and the seed fix the random numbers.

    Examples:
        ξ = 2 is two standard deviations above the mean.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> load = sfem.RandomVariable(column.mesh, sfem.Normal(mean=500, std=50), name="load")
        >>> float(load.value)
        500.0
        >>> load.realize([2.0])
        >>> float(load.value)
        600.0
    """

    def __init__(self, mesh: mesh.Mesh, marginal: Any, *, name: str) -> None:
        self._adopt(_VariableSource(mesh, marginal, name), marginal)

    def _adopt(self, source: _VariableSource, marginal: Any) -> None:
        median = np.array(source.medians()[0])
        fem.Constant.__init__(self, source.mesh, median)
        compat.attach_tag(self, source)
        self.name, self.marginal = source.name, marginal
        self._source = source

    def values(self, xi: npt.ArrayLike) -> Floats:
        """Return the values for `xi` of shape `(1,)` or `(n, 1)`, in the same shape.

        Correlated variables take their common ξ, of shape `(dimension,)` or `(n, dimension)`.
        """
        return super().values(xi)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self._source.description


def correlated_variables(
    mesh: mesh.Mesh,
    marginals: Mapping[str, Any],
    cross_correlation: npt.ArrayLike,
    *,
    cross_correlation_of: str = "gaussian",
) -> tuple[RandomVariable, ...]:
    """Create correlated variables by Nataf's model: xᵢ = Fᵢ⁻¹(Φ(zᵢ)), with Cov[zᵢ, zⱼ] = Rᵢⱼ.

    The variables form one input, and share one ξ with an entry for each variable.

    Args:
        mesh: The mesh of the forms in which the variables appear.
        marginals: The marginal distribution of each variable, by variable name.
        cross_correlation: The matrix R, or one number for two variables. A pandas table is read by
            its labels.
        cross_correlation_of: `"gaussian"` if R is the correlation of the zᵢ, or `"values"` if it is
            Pearson's correlation of the values xᵢ.

    Returns:
        The variables, in the order of `marginals`.
    """
    if not isinstance(marginals, Mapping) or not marginals:
        raise errors.TypeError('marginals must map names to marginals, as {"c": ..., "phi": ...}.')
    names, checked = list(map(checked_name, marginals)), list(map(marginal_of, marginals.values()))
    cross = gaussian_matrix(
        cross_correlation, cross_correlation_of, names, lambda k: transform_of(checked[k])
    )
    wait_for_all(mesh.comm, "correlated_variables")
    by_name = in_common_order(mesh.comm, dict(zip(names, checked, strict=True)), "marginals")
    order = [names.index(name) for name in by_name]
    variables, owner, cross = [], object(), cross[order][:, order]
    for k, name in enumerate(names):
        source = _MemberSource(mesh, checked[k], list(by_name), cross, order.index(k))
        source.owner = owner
        variables.append(RandomVariable.__new__(RandomVariable))
        variables[-1]._adopt(source, marginals[name])
    return tuple(variables)
