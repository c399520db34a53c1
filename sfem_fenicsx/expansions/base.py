"""What every method provides."""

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
        sites: Where z is sampled.
        deviation: How far any covariance may be from its target, apart from truncation.
        notes: What was approximated, for people to read.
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
        """Take ξ of shape `(n, dimension)` to z of shape `(n, local sites)`. Collective."""

    def apply_deferred(self, xi: Deferred) -> Floats:
        """Like `apply`, but generate only the entries of ξ that this rank needs. Collective."""
        return self._apply_distributed(xi) if self.sites.is_distributed else self.apply(xi.whole)

    def _apply_distributed(self, xi: Deferred) -> Floats:
        """Implement `apply_deferred` for distributed sites. The default generates all of ξ."""
        return self.apply(xi.whole)

    def variance_of(self, weights: Floats) -> float:
        """That of the sum of weights · z over all ranks, at the owned sites. Collective."""
        return float(np.square(self.transpose(weights[None])).sum())

    @abstractmethod
    def transpose(self, weights: Floats) -> Floats:
        """The gradient in ξ of the sum of weights · z over all ranks, row by row. Collective."""

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        """The same for one row at one ξ, on which it depends only if the map is not affine."""
        return self.transpose(weights[None])[0]

    @property
    def truncated(self) -> bool:
        """Whether some of the variance may be left out."""
        return False

    def variances(self) -> Floats:
        """The variance that z has at the local sites."""
        return self.target_variances()

    def moments(self, transform: Transform) -> tuple[Floats, Floats]:
        """The mean and the deviation of transform(z) at the local sites. Collective."""
        centre = self.apply_deferred(Deferred.zero(self.dimension))[0]
        return transform.moments(centre, np.sqrt(self.variances()))

    def target_variances(self) -> Floats:
        """The variance that it should have. Collective."""
        return self.sites.local_variances

    def target_covariance(self, which: Ints) -> Floats:
        """The covariance that some of all sites should have. Collective."""
        return self.sites.covariance_of(which)

    def target_covariance_with(self, points: Floats, which: Ints | None) -> Floats:
        """That of some sites, or of the local ones, with the values at points. Collective."""
        return self.sites.covariance_at(points, which)

    def target_correlation(self, points: Floats) -> Floats:
        """That of the field's values at points with each other."""
        return self.sites.kernel.matrix(points, points)

    def error_variance(self, points: Floats, places: Places | None = None) -> Floats:
        """Var[z − ẑ] at points. Where the dofs are exact, it is the error of the space alone."""
        return np.maximum(interpolation_error(self.sites, points, places), 0.0)


class Method(ABC):
    """A description of how to generate a field."""

    _is_distributed: ClassVar[bool] = False  # whether its set-up gathers the sites only if it must

    @abstractmethod
    def _expand(self, sites: FieldDofs) -> Expansion:
        """Do the set-up. Collective."""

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
    """Do a method's set-up. Collective."""
    if not method._is_distributed:
        sites.gather()
    return method._expand(sites)
