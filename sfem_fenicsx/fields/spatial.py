"""A field's marginal, whose parameters may vary in space."""

from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.covariance.layout import distinct
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.fields.measurements import Measurements, without_repeats
from sfem_fenicsx.fields.parameters import parameter_of
from sfem_fenicsx.fields.placement import warn_if_misplaced
from sfem_fenicsx.probability.distributions.marginals import Normal, Transform, varies
from sfem_fenicsx.probability.distributions.nataf import mapped
from sfem_fenicsx.probability.distributions.quantiles import marginal_of, transform_of
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, as_points
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

_WIDEST_CLASS = 0.1  # the widest z interval of a discrete value that counts as an exact reading


class LocalMarginal:
    """A marginal that gives the transform from z to values at any points. Collective."""

    def __init__(self, given: Any) -> None:
        self.marginal = marginal_of(given)
        self._parameters = parameters = self.marginal.parameters()
        self._functions = {n: parameter_of(n, x) for n, x in parameters.items() if varies(x)}
        self._uniform = None if self._functions else transform_of(self.marginal)
        self._read = [
            (x, x.x.array.copy()) for x in parameters.values() if isinstance(x, fem.Function)
        ]

    def at(self, points: Floats) -> Transform:
        """Return the transform at points."""
        if self._uniform is not None:
            return self._uniform
        values = {name: parameter(points) for name, parameter in self._functions.items()}
        return self.marginal.transform(self._parameters | values)

    def on(self, sites: FieldDofs) -> Transform:
        """Return the transform at the local sites. Collective."""
        if self._uniform is not None:
            return self._uniform
        values = {}
        for name, parameter in self._functions.items():
            if not sites.is_distributed or (own := parameter.locally(sites)) is None:
                own = parameter(sites.points)[sites.local]
            # Append the first site's value, so that a rank without sites has something to check.
            values[name] = np.append(own, sites.rows_at(np.arange(1), own))
        with raise_on_all_ranks(sites.comm):
            transform: Any = self.marginal.transform(self._parameters | values)
        both = np.broadcast_arrays(transform.location, transform.scale, *values.values())[:2]
        return type(transform)(*(x[:-1].copy() for x in both))

    def gather(self) -> None:
        """Let any rank alone ask for the transform at any points. Collective."""
        for parameter in self._functions.values():
            parameter.gather()

    def standard_shape(self) -> Transform:
        """Return a transform that equals the transform at any point, up to a shift and a scale."""
        if (shape := self.marginal.common_shape()) is None:
            raise errors.ValueError(
                f"Nataf's model between fields needs one cv, but got {self.marginal!r}."
            )
        return shape

    def gaussian_correlation(self, correlation: Any) -> Any:
        """Return the correlation of z that gives the values `correlation` (Nataf's model)."""
        is_invalid = isinstance(correlation, type) or not callable(correlation)  # reported later
        if isinstance(self.marginal, Normal) or is_invalid:
            return correlation
        return mapped(correlation, self.marginal.common_shape() or self.at)

    @property
    def reads_functions(self) -> bool:
        """Whether a parameter is a Function, which belongs to one mesh."""
        return bool(self._read)

    def has_changed(self) -> bool:
        """Return whether a Function's values have changed since they were read."""
        return not all(np.array_equal(function.x.array, old) for function, old in self._read)

    def readings(
        self, measurements: Measurements, sites: FieldDofs, name: str, nugget: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the points of the readings, their z, and the variances of their errors in z."""
        if not isinstance(measurements, Measurements):
            raise errors.TypeError(
                "measurements must be Measurements(points, values), but got a "
                f"{type(measurements).__name__}."
            )
        x = as_points("The measurements' points", measurements.points, sites.gdim)
        place = distinct(x, sites.nearness)[1]
        if nugget:  # Readings that differ at one point are specimens, each with its own nugget.
            keys = [f"{at} {x:.11g}" for at, x in zip(place, measurements.values, strict=True)]
            place = np.unique(keys, return_inverse=True)[1]
        kept = without_repeats(measurements, place)
        x = as_points("points", kept.points, sites.gdim)
        warn_if_misplaced(x, sites, name)
        transform = self.at(x)
        with np.errstate(all="ignore"):
            z = transform.inverse(kept.values)
        if not transform.continuous:
            _require_narrow_classes(transform, kept.values, z, name)
        if len(bad := np.flatnonzero(~np.isfinite(z))):
            low, high = transform.support
            raise errors.ValueError(
                f"The reading {kept.values[bad[0]]:g} at {x[bad[0]].tolist()} is one of "
                f"{len(bad):,} that the marginal of {name!r} cannot give: its values are "
                f"{'positive' if (low, high) == (0, np.inf) else f'between {low:g} and {high:g}'}, "
                "with a standard deviation above zero. Leave such readings out, or choose another "
                "marginal."
            )
        spread = np.broadcast_to(kept.error, len(z))
        return (
            _set_apart(x, spread == 0, sites.nearness) if nugget else x,
            z,
            np.square(transform.error_in_z(spread, z)) if spread.any() else np.zeros(len(z)),
        )


def _require_narrow_classes(transform: Transform, values: Floats, z: Floats, name: str) -> None:
    """Raise if a discrete reading stands for a wide interval of z. Kriging needs one value."""
    with np.errstate(all="ignore"):
        own = transform(np.clip(z, -8, 8) - 1e-9)
        wide = ~(z - transform.inverse(own - 1e-9 * (1 + np.abs(own))) <= _WIDEST_CLASS)
    if wide.any():
        raise errors.ValueError(
            f"The marginal of {name!r} is discrete, so the reading {values[wide][0]:g} gives only "
            "a range for its Gaussian field, and kriging needs a value. Condition a continuous "
            "field on the quantity that the classes come from, and cut it into classes in the "
            "form, with ufl.conditional."
        )


def _set_apart(x: Floats, exact: Bools, nearness: float) -> Floats:
    """Slightly move exact readings that share a point, so that their nuggets are independent."""
    rows, moved = np.flatnonzero(exact), x.copy()
    place = distinct(x[rows], nearness)[1] if len(rows) else rows
    for shared in np.flatnonzero(np.bincount(place) > 1):
        group = rows[place == shared]
        moved[group, 0] += 4 * nearness * np.arange(1, len(group) + 1)
    return moved
