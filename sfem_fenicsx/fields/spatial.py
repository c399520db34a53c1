"""A field's marginal, whose parameters may vary in space."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.covariance.sites import Sites, distinct
from sfem_fenicsx.expansions.interpolation import shape_functions
from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.meshes.locate import locate_all
from sfem_fenicsx.probability.correlations import Exponential
from sfem_fenicsx.probability.marginals import Normal, Transform, varies
from sfem_fenicsx.probability.nataf import mapped
from sfem_fenicsx.probability.quantiles import marginal_of, transform_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, as_points
from sfem_fenicsx.site.measurements import Measurements, without_repeats

ANY_CORRELATION = Exponential(length=1.0)
"""For sites whose positions alone are wanted."""


class LocalMarginal:
    """Gives the transform at any points. Collective to make."""

    def __init__(self, given: Any) -> None:
        self.marginal = marginal_of(given)
        self._parameters = parameters = self.marginal.parameters()
        self._functions = {n: _reader(n, x) for n, x in parameters.items() if varies(x)}
        self._uniform = None if self._functions else transform_of(self.marginal)
        self._read = [
            (x, x.x.array.copy()) for x in parameters.values() if isinstance(x, fem.Function)
        ]

    def at(self, points: Floats) -> Transform:
        """The transform at points."""
        if self._uniform is not None:
            return self._uniform
        return self.marginal.transform(
            self._parameters | {n: f(points) for n, f in self._functions.items()}
        )

    def on(self, sites: Sites) -> Transform:
        """The transform at the local sites. Every rank checks the parameters at all of them."""
        transform: Any = self.at(sites.points)
        if self._uniform is not None:
            return transform
        both = np.broadcast_arrays(transform.location, transform.scale, sites.owner)[:2]
        return type(transform)(*(x[sites.local] for x in both))

    def standard_shape(self) -> Transform:
        """One transform with the shape that the marginal has everywhere."""
        if (shape := self.marginal.common_shape()) is None:
            raise errors.ValueError(
                f"Nataf's model between fields needs one cv, but got {self.marginal!r}."
            )
        return shape

    def gaussian_correlation(self, correlation: Any) -> Any:
        """The correlation of z that gives the values this one."""
        if (
            isinstance(self.marginal, Normal)
            or isinstance(correlation, type)
            or not callable(correlation)
        ):
            return correlation
        return mapped(correlation, self.marginal.common_shape() or self.at)

    @property
    def reads_functions(self) -> bool:
        """Whether a parameter is a Function, which belongs to one mesh."""
        return bool(self._read)

    def has_changed(self) -> bool:
        """Whether a Function holds other values than when it was read."""
        return not all(np.array_equal(function.x.array, old) for function, old in self._read)

    def readings(self, measurements: Any, sites: Sites, name: str) -> tuple[Floats, Floats, Floats]:
        """The points of some measurements, their z, and the variances of their errors in z."""
        if not isinstance(measurements, Measurements):
            raise errors.TypeError(
                "measurements must be Measurements(points, values), but got a "
                f"{type(measurements).__name__}."
            )
        x = as_points("The measurements' points", measurements.points, sites.cells.gdim)
        kept = without_repeats(measurements, distinct(x, sites.cells.nearness)[1])
        x = as_points("points", kept.points, sites.cells.gdim)
        _warn_if_apart(x, sites, name)
        transform = self.at(x)
        with np.errstate(all="ignore"):
            z = transform.inverse(kept.values)
        if len(bad := np.flatnonzero(~np.isfinite(z))):
            low, high = transform.support
            raise errors.ValueError(
                f"The reading {kept.values[bad[0]]:g} at {x[bad[0]].tolist()} is one of "
                f"{len(bad):,} that the marginal of {name!r} cannot give: its values are "
                f"{'positive' if (low, high) == (0, np.inf) else f'between {low:g} and {high:g}'}, "
                "with a deviation above zero. Leave such readings out, or choose another marginal."
            )
        spread = np.broadcast_to(kept.error, len(z))
        return (
            x,
            z,
            np.square(transform.error_in_z(spread, z)) if spread.any() else np.zeros(len(z)),
        )


def _warn_if_apart(x: Floats, sites: Sites, name: str) -> None:
    """Depths taken for heights, or another origin, would leave a plausible field unconditioned."""
    low, high = sites.cells.bounds
    room = np.full(len(low), 3 * (high - low).max())
    room[-1] = 1e-3 * room[-1] if len(low) > 1 else room[-1]
    if not ((x >= low - room) & (x <= high + room)).all(axis=1).any():
        warnings.warn(
            f"The readings of {name!r} span {x.min(axis=0).tolist()} to {x.max(axis=0).tolist()}, "
            f"and miss its cells, which span {low.tolist()} to {high.tolist()}. Give them in the "
            "mesh's coordinates. If the last axis points up, a depth is a negative height.",
            stacklevel=5,
        )


def _reader(name: str, parameter: Any) -> Callable[[Floats], Floats]:
    """A parameter as a function of points of shape `(n, gdim)`, which any rank may call alone."""
    if source_of(parameter) or (
        hasattr(parameter, "ufl_shape") and not isinstance(parameter, fem.Function)
    ):
        raise errors.TypeError(
            f"{name} must be a number, a callable or a fixed Function. Interpolate an expression "
            "first; for a random mean, multiply the field by a RandomVariable in the form."
        )
    if isinstance(parameter, fem.Function):
        own = Sites(parameter.function_space, ANY_CORRELATION)
        nodal = own.by_cell(parameter.x.array[own.space.dofmap.list])

        def read(points: Floats) -> Floats:
            places = locate_all(own.cells, points, f"the mesh of the Function that gives {name}")
            return (nodal[places[0]] * shape_functions(own, points, places)).sum(axis=1)

        return read

    def call(points: Floats) -> Floats:
        values = np.asarray(
            parameter(np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0)))), dtype=float
        )
        if values.shape not in ((), (len(points),)):
            raise errors.ValueError(
                f"The callable for {name} must take x of shape (3, n), and return shape (n,), but "
                f"returned {values.shape} for n = {len(points)}."
            )
        return np.broadcast_to(values, len(points))

    return call
