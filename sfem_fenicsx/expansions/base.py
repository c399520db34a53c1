"""What every method provides."""

from abc import ABC, abstractmethod

import numpy as np

from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.interpolation import interpolation_error
from sfem_fenicsx.runtime.arrays import Floats


class Expansion(ABC):
    """A linear map from ξ to z at this rank's sites.

    Attributes:
        sites: Where z is sampled.
        dimension: The length of ξ, which is the same on every rank.
        notes: What was approximated, for people to read.
    """

    sites: Sites
    dimension: int
    notes: tuple[str, ...] = ()

    @abstractmethod
    def apply(self, xi: Floats) -> Floats:
        """Take ξ of shape `(n, dimension)` to z of shape `(n, local sites)`."""

    def variances(self) -> Floats:
        """The variance of z at the local sites."""
        return self.sites.variances[self.sites.local]

    def error_variance(self, points: Floats) -> Floats:
        """Var[z − ẑ] at points. Where the dofs are exact, it is the error of the space alone."""
        return np.maximum(interpolation_error(self.sites, points), 0.0)


class Method(ABC):
    """A description of how to generate a field."""

    @abstractmethod
    def _expand(self, sites: Sites) -> Expansion:
        """Do the set-up. Collective."""
