"""The base classes of all methods, and of the expansions that they compute."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.interpolation import Places, interpolation_error
from sfem_fenicsx.probability.distributions.marginals import Transform
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime.arrays import Floats, Ints

LOCAL = {"local": True}
"""Marks a dataclass field that has one row for each local site."""


@dataclass(eq=False, repr=False)
class Expansion(ABC):
    """An affine map from ξ to z at this rank's sites.

    Attributes:
        sites: The cells or points at which z is sampled.
        deviation: The largest error of any covariance entry, not counting truncation.
        notes: Short descriptions of the approximations made, for the field's repr.
    """

    sites: FieldDofs
    deviation: float = field(default=0.0, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The length of ξ, which is the same on every rank."""

    @abstractmethod
    def apply(self, xi: Floats) -> Floats:
        """Map ξ of shape `(n, dimension)` to z of shape `(n, local sites)`. Collective."""

    def apply_deferred(self, xi: Deferred) -> Floats:
        """Like `apply`, but generate only the entries of ξ that this rank needs. Collective."""
        return self._apply_distributed(xi) if self.sites.is_distributed else self.apply(xi.whole)

    def _apply_distributed(self, xi: Deferred) -> Floats:
        """Implement `apply_deferred` for distributed sites. The default generates all of ξ."""
        return self.apply(xi.whole)

    def variance_of(self, weights: Floats) -> float:
        """Return Var[weights · z], summed over the owned sites of all ranks. Collective."""
        return float(np.square(self.transpose(weights[None])).sum())

    @abstractmethod
    def transpose(self, weights: Floats) -> Floats:
        """Apply the transpose of the linear part of the map. Collective.

        For each row of `weights`, shape `(n, local sites)`, the result is the gradient with respect
        to ξ of weights · z summed over all ranks. It has shape `(n, dimension)`.
        """

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        """Return `transpose` for one row. It depends on ξ only if the map is not affine."""
        return self.transpose(weights[None])[0]

    @property
    def truncated(self) -> bool:
        """Whether some of the variance may be left out."""
        return False

    def variances(self) -> Floats:
        """Return the variance that z actually has at the local sites."""
        return self.target_variances()

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of transform(z) at the local sites. Collective."""
        centre = self.apply_deferred(Deferred.zero(self.dimension))[0]
        return transform.moments(centre, np.sqrt(self.variances()))

    def target_variances(self) -> Floats:
        """Return the variance that z should have at the local sites. Collective."""
        return self.sites.local_variances

    def target_covariance(self, which: Ints) -> Floats:
        """Return the target covariance of the sites with the global numbers `which`. Collective."""
        return self.sites.covariance_of(which)

    def target_covariance_with(self, points: Floats, which: Ints | None) -> Floats:
        """Return the target covariance of sites with point values, `(sites, points)`. Collective.

        `which` holds global site numbers, or is None for the local sites.
        """
        return self.sites.covariance_at(points, which)

    def target_correlation(self, points: Floats) -> Floats:
        """Return the target correlation matrix of the field's values at `points`."""
        return self.sites.kernel.matrix(points, points)

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        """Return Var[z − ẑ] at points. With exact dofs, this is the interpolation error alone."""
        return np.maximum(interpolation_error(self.sites, points, places), 0.0)


class Method(ABC):
    """A description of how to generate a field."""

    _is_distributed: ClassVar[bool] = False  # True if `_expand` gathers the sites itself if needed

    @abstractmethod
    def _expand(self, sites: FieldDofs) -> Expansion:
        """Compute the expansion at the sites. Collective."""

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, np.ndarray) and value.size > 6:
                return f"<array of shape {value.shape}>"
            if hasattr(value, "ufl_domain"):
                return "<mesh>"
            return repr(value.tolist() if isinstance(value, np.ndarray) else value)

        given = (f"{k}={shown(v)}" for k, v in vars(self).items() if v is not None and k[0] != "_")
        return f"{type(self).__name__}({', '.join(given)})"


def expansion_by(method: Method, sites: FieldDofs) -> Expansion:
    """Compute a method's expansion, gathering the sites first if it needs them. Collective."""
    if not method._is_distributed:
        sites.gather()
    return method._expand(sites)
