"""A marginal's parameter that varies in space: a fixed Function, or a callable of x."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.interpolation import shape_functions
from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.meshes.locate import locate
from sfem_fenicsx.meshes.spaces import is_quadrature
from sfem_fenicsx.probability.distributions.correlations import Exponential
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

ANY_CORRELATION = Exponential(length=1.0)
"""A placeholder correlation, for sites of which only the positions are needed."""


class Parameter(ABC):
    """A parameter of a marginal that varies in space."""

    @abstractmethod
    def __call__(self, points: Floats) -> Floats:
        """Evaluate at points of shape `(n, gdim)`. After `gather`, one rank may call this alone."""

    @abstractmethod
    def locally(self, sites: FieldDofs) -> Floats | None:
        """Evaluate at the local sites, or return None if a rank needs remote data. Collective."""

    def gather(self) -> None:
        """Give every rank the data that it needs to evaluate at any point. Collective."""
        return


def parameter_of(name: str, given: Any) -> Parameter:
    """Wrap a user's Function or callable as a `Parameter`. Collective."""
    is_function = isinstance(given, fem.Function)
    if source_of(given) or (hasattr(given, "ufl_shape") and not is_function):
        raise errors.TypeError(
            f"{name} must be a number, a callable or a fixed Function. Interpolate an expression "
            "first; for a random mean, multiply the field by a RandomVariable in the form."
        )
    return (_FromFunction if is_function else _FromCallable)(name, given)


class _FromFunction(Parameter):
    def __init__(self, name: str, function: fem.Function) -> None:
        self._name, self._own = name, FieldDofs(function.function_space, ANY_CORRELATION)
        self._by_cell = function.x.array[self._own.space.dofmap.list]
        if not self._own.is_distributed:
            self.gather()

    @functools.cached_property
    def _whole(self) -> Floats:
        self._own.gather()
        return self._own.by_cell(self._by_cell)

    def gather(self) -> None:
        _ = self._whole

    def __call__(self, points: Floats) -> Floats:
        nodal, places = self._whole, locate(self._own.cells, points)
        if (outside := places[0] < 0).any():
            raise errors.ValueError(
                f"The point {points[outside][0].tolist()} lies outside the mesh of the Function "
                f"that gives {self._name}, which must be known at every dof and every reading. "
                f"Give {self._name} as a callable of x, or leave out the readings there."
            )
        return (nodal[places[0]] * shape_functions(self._own, points, places)).sum(axis=1)

    def locally(self, sites: FieldDofs) -> Floats | None:
        own, x = self._own, sites.local_points
        # On a facet, a discontinuous Function has the value of whichever cell is found first.
        is_single = sites.cellwise or not own.space.ufl_element().discontinuous
        if own.space.mesh is not sites.space.mesh or is_quadrature(own.space) or not is_single:
            return None
        places = locate(own.local_cells, x) if len(x) else (np.zeros(0, dtype=int), x)
        if not sites.comm.allreduce(bool((places[0] >= 0).all()), MPI.LAND):
            return None
        nodal = self._by_cell[own.inside[places[0]]]
        return (nodal * shape_functions(own, x, places)).sum(axis=1) if len(x) else np.zeros(0)


class _FromCallable(Parameter):
    def __init__(self, name: str, function: Callable[[Floats], Any]) -> None:
        self._name, self._function = name, function

    def __call__(self, points: Floats) -> Floats:
        name = self._name
        given = self._function(np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0))))
        if np.ma.is_masked(given):
            raise errors.ValueError(
                f"The callable for {name} returns masked values. Fill them, since {name} must be "
                "known at every dof and every reading."
            )
        values = np.asarray(given, dtype=float)
        if values.shape not in ((), (len(points),)):
            raise errors.ValueError(
                f"The callable for {name} must take x of shape (3, n), and return shape (n,), but "
                f"returned {values.shape} for n = {len(points)}."
            )
        return np.broadcast_to(values, len(points))

    def locally(self, sites: FieldDofs) -> Floats | None:
        # Adding the outermost sites gives x.max() the same value as in serial. If the ranks still
        # disagree at those sites, the callable depends on the whole set of points in another way.
        x, outer = sites.local_points, sites.outermost()
        with raise_on_all_ranks(sites.comm):
            values = self(np.vstack([x, outer]))
        seen = sites.comm.allgather(values[len(x) :])
        return values[: len(x)] if np.allclose(seen, seen[0], rtol=1e-12, atol=0) else None
