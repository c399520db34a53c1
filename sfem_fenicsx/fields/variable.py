"""A single random number, such as a load."""

from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from sfem_fenicsx.fields.inputs import RandomInput, Source
from sfem_fenicsx.probability.quantiles import marginal_of, transform_of
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.mpi import summed


class _VariableSource(Source):
    def __init__(self, msh: mesh.Mesh, marginal: Any, name: str) -> None:
        super().__init__(name)
        marginal = marginal_of(marginal)
        self.transform = transform_of(marginal)
        self.continuous = self.transform.continuous
        self.dimension, self.support, self.mesh = 1, self.transform.support, msh
        self.definition = self.description = f"RandomVariable({marginal!r}, name={name!r})"
        self.statement = repr(marginal)

    def values(self, xi: Floats) -> Floats:
        return self.transform(xi)

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        return summed(self.mesh.comm, weights * self.transform.slope(xi))


class RandomVariable(fem.Constant, RandomInput):
    """A `dolfinx.fem.Constant` that takes a new value in each sample. It starts at its median.

    Args:
        mesh: The mesh of the forms that it appears in.
        marginal: `Normal`, `LogNormal` or any `scipy.stats` distribution, discrete ones included.
        name: Unique within a study. With the seed, it fixes the random numbers.
    """

    def __init__(self, mesh: mesh.Mesh, marginal: Any, *, name: str) -> None:
        if not hasattr(mesh, "ufl_domain") or not hasattr(mesh, "comm"):
            raise errors.TypeError(f"Expected a DOLFINx mesh, but got a {type(mesh).__name__}.")
        source = _VariableSource(mesh, marginal, name)
        median = np.array(source.medians()[0])
        fem.Constant.__init__(self, mesh, median)
        compat.attach_tag(self, source)
        self.name, self.marginal = name, marginal
        self._source = source

    def values(self, xi: npt.ArrayLike) -> Floats:
        """The value for `xi` of shape `(1,)`, or the values for `(n, 1)`, in the same shape."""
        return super().values(xi)

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self._source.description
