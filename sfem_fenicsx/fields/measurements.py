"""Readings of a property at points."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints, finite, positive


class Measurements:
    """Readings of one property at points. Index them like an array, such as `readings[::5]`.

    `a + b` and `sum([a, b, c])` join readings. Readings that have a masked entry in a NumPy masked
    array are left out.

    Args:
        points: The positions, of shape `(n, gdim)`, in the mesh's coordinates. They may lie outside
            the mesh.
        values: The measured values, of shape `(n,)`.
        error: The standard deviation of the measurement error: one number, or one per reading. For
            a `LogNormal` field it applies to the logarithm of the reading, so it is about the
            relative error. For a SciPy marginal it applies to the reading itself, and is converted
            to z with the marginal's slope at the reading.
        transformation_error: The standard deviation of the logarithm of an unknown factor that all
            the readings share, as after `convert`. Unlike `error`, it does not average out.

    Attributes:
        skipped: The lines of a file that hold numbers, and that `read_measurements` left out.

    Examples:
        Three cone readings, split at a contact and turned into moduli.

        >>> import sfem_fenicsx as sfem
        >>> qc = sfem.Measurements([(5, -1), (5, -3), (5, -4)], [9.0, 1.2, 1.4])
        >>> sand, clay = qc.split(-2.0)
        >>> clay.convert(5.0, transformation_error=0.3).values.tolist()
        [6.0, 7.0]
    """

    def __init__(
        self,
        points: npt.ArrayLike,
        values: npt.ArrayLike,
        *,
        error: npt.ArrayLike = 0.0,
        transformation_error: float = 0.0,
    ) -> None:
        y, hidden = _unmasked("values", values)
        x, hidden_x = _unmasked("points", points)
        spread, hidden_error = _unmasked("error", error)
        x, y = np.atleast_1d(x, y)
        if x.ndim == 1:
            x = x[None] if len(y) == 1 else x[:, None]
        if y.ndim != 1 or x.ndim != 2 or len(x) != len(y) or not 1 <= x.shape[1] <= 3:
            raise errors.ValueError(
                "points must have shape (n, gdim) and values (n,), but got "
                f"{np.shape(points)} and {np.shape(values)}."
            )
        sound = hidden_error | (np.isfinite(spread) & (spread >= 0))
        fits = spread.shape in ((), (len(x),))
        kept = ~(hidden | hidden_x.reshape(x.shape).any(axis=1) | (hidden_error if fits else False))
        if not kept.any():
            raise errors.ValueError(
                f"There are no readings{' that are not masked' if len(x) else ''}. For a field "
                "without any, leave measurements out."
            )
        if len(bad := np.flatnonzero(kept & ~np.isfinite(np.column_stack([x, y])).all(axis=1))):
            raise errors.ValueError(
                f"Reading {bad[0]} is {y[bad[0]]} at {x[bad[0]].tolist()}. Leave out the "
                f"{len(bad):,} readings that are not finite."
            )
        if not fits or not (sound | ~kept).all():
            raise errors.ValueError(
                f"error must be one number or {len(x):,}, finite and not negative, but got {error}."
            )
        self.points: Floats = x[kept]
        self.values: Floats = y[kept]
        self.error: Any = spread[kept] if spread.ndim else float(spread)
        self.transformation_error: float = positive(
            "transformation_error", transformation_error, or_zero=True
        )
        self.skipped: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Measurements":
        if np.ma.isMaskedArray(which):
            which = which.filled(False) if which.dtype == bool else which.compressed()
        error = self.error[which] if np.ndim(self.error) else self.error
        return self._like(self.points[which], self.values[which], error)

    def __add__(self, other: "Measurements") -> "Measurements":
        if not isinstance(other, Measurements):
            raise errors.TypeError(
                f"+ joins two Measurements, but got a {type(other).__name__}. To change the "
                "values use convert, and to move the points use shift."
            )
        if (dims := (self.points.shape[1], other.points.shape[1]))[0] != dims[1]:
            raise errors.ValueError(
                f"Readings in {dims[0]}D cannot be joined with readings in {dims[1]}D. Give each "
                "sounding its position, or project those in 3D onto the section."
            )
        if not math.isclose(self.transformation_error, other.transformation_error):
            raise errors.ValueError(
                f"Readings with the transformation errors {self.transformation_error:g} and "
                f"{other.transformation_error:g} cannot be joined, as all must share one factor. "
                "Join them before converting, or give both the same."
            )
        error = self.error
        if np.ndim(error) or np.ndim(other.error) or error != other.error:
            error = np.concatenate([np.broadcast_to(m.error, len(m)) for m in (self, other)])
        points = np.concatenate([self.points, other.points])
        return self._like(points, np.concatenate([self.values, other.values]), error)

    def __radd__(self, other: Any) -> "Measurements":
        return self if isinstance(other, int) and other == 0 else self + other  # as `sum` starts

    def __repr__(self) -> str:
        shared = self.transformation_error
        more = f"; transformation error {shared:g}" if shared else ""
        more += f"; {len(self.skipped):,} rows skipped" if self.skipped else ""
        return (
            f"Measurements({len(self):,} readings in {self.points.shape[1]}D, from "
            f"{self.values.min():.4g} to {self.values.max():.4g}{more})"
        )

    def shift(self, by: npt.ArrayLike) -> "Measurements":
        """Return the readings moved by a vector, for example from map to mesh coordinates."""
        offset = _vector("by", by, self.points.shape[1])
        return self._like(self.points + offset, self.values, self.error)

    def project(
        self, start: npt.ArrayLike, end: npt.ArrayLike, *, within: float | None = None
    ) -> "Measurements":
        """Project 3D readings onto a vertical section, as (distance along it, height).

        Args:
            start: The `(x, y)` at which the section's first coordinate is 0.
            end: An `(x, y)` towards which the first coordinate increases. Readings beyond `start`
                or `end` are kept.
            within: Keep only the readings that are at most this far to the side of the section.
        """
        if self.points.shape[1] != 3:
            raise errors.ValueError(
                f"Only readings in 3D can be projected, but these are in {self.points.shape[1]}D. "
                "Give each sounding its x and y."
            )
        origin = _vector("start", start, 2)
        along = _vector("end", end, 2) - origin
        if not along.any():
            raise errors.ValueError(
                "start and end are the same point. Give two points on the section."
            )
        along /= np.hypot(*along)
        dx, dy = (self.points[:, :2] - origin).T
        aside = np.abs(dx * along[1] - dy * along[0])
        points = np.column_stack([dx * along[0] + dy * along[1], self.points[:, 2]])
        section = self._like(points, self.values, self.error)
        if within is None:
            return section
        if aside.min() > positive("within", within):
            raise errors.ValueError(
                f"No reading is within {within:g} of the section: the nearest is {aside.min():.4g} "
                "from it. Give start and end in the readings' coordinates, or widen within=."
            )
        return section[aside <= within]

    def split(self, *levels: float | Callable[[Floats], npt.ArrayLike]) -> list["Measurements"]:
        """Split the readings into layers, from the top down.

        Readings that lie on a boundary go to the lower layer.

        Args:
            *levels: The heights of the boundaries, from the top down. Give a boundary that is not
                horizontal as a function of the points `x`, of shape `(gdim, n)`.
        """
        z, layer = self.points[:, -1], np.zeros(len(self), dtype=int)
        above = np.full(len(self), np.inf)
        for level in levels:
            given = level(self.points.T.copy()) if callable(level) else finite("A level", level)
            height, hidden = _unmasked("A level", given)
            if height.shape not in ((), z.shape) or hidden.any() or not np.isfinite(height).all():
                raise errors.ValueError("A level must give one finite number for each point.")
            if (height > above).any():
                raise errors.ValueError(
                    "A level lies above the one before it. Give heights, not depths, from the top "
                    "down, as split(-2.0, -8.0)."
                )
            layer += z <= height
            above = height
        if len(empty := np.setdiff1d(np.arange(len(levels) + 1), layer)):
            raise errors.ValueError(
                f"Layer {empty[0] + 1} from the top has no readings. They lie at heights from "
                f"{z.max():.4g} down to {z.min():.4g}. Give levels between those, and not depths."
            )
        return [self[layer == k] for k in range(len(levels) + 1)]

    def convert(
        self,
        rule: float | Callable[..., npt.ArrayLike],
        *,
        transformation_error: float,
        error: npt.ArrayLike | None = None,
    ) -> "Measurements":
        """Convert the readings to another property, such as a modulus from cone resistance.

        Args:
            rule: A factor, a function of the values, or a function of the values and the points
                `x`, of shape `(gdim, n)`.
            transformation_error: The standard deviation of the logarithm of the factor by which the
                rule is off at this site, so about its relative error. It is 0 for a change of
                units. It is added in quadrature to the transformation error of an earlier
                conversion.
            error: The measurement error of the new readings. It is required if the original
                readings have an error, because errors are absolute for some marginals and relative
                for others.
        """
        added = positive("transformation_error", transformation_error, or_zero=True)
        if error is None and np.any(self.error):
            raise errors.ValueError(
                "These readings have an error, so give convert the error= of the new readings. If "
                "the rule is a factor, the error stays the same for a lognormal field, and is "
                "multiplied by the factor otherwise."
            )
        if not callable(rule):
            values: Any = finite("rule", rule) * self.values
        elif _takes_points(rule):
            values = rule(self.values.copy(), self.points.T.copy())
        else:
            values = rule(self.values.copy())
        return Measurements(
            self.points,
            values,
            error=0.0 if error is None else error,
            transformation_error=math.hypot(self.transformation_error, added),
        )

    def _like(self, points: Floats, values: Floats, error: Any) -> "Measurements":
        shared = self.transformation_error
        return Measurements(points, values, error=error, transformation_error=shared)


def _unmasked(name: str, given: Any) -> tuple[Floats, Bools]:
    """Return numbers as a float array and its mask. The items of a list may be masked arrays."""
    if isinstance(given, list | tuple) and any(map(_has_mask, given)):
        parts = [_unmasked(name, item) for item in given]
        return _unmasked(name, [x for x, _ in parts])[0], np.array([mask for _, mask in parts])
    try:
        found = np.array(given.data if np.ma.isMaskedArray(given) else given, dtype=float)
    except (TypeError, ValueError) as error:
        kind = errors.TypeError if isinstance(error, TypeError) else errors.ValueError
        raise kind(f"{name} must be an array of numbers: {error}.") from None
    if np.ma.isMaskedArray(given):
        return found, np.ma.getmaskarray(given)
    return found, np.zeros(found.shape, dtype=bool)


def _has_mask(item: Any) -> bool:
    is_list = isinstance(item, list | tuple)
    return any(map(_has_mask, item)) if is_list else np.ma.isMaskedArray(item)


def _vector(name: str, given: Any, size: int) -> Floats:
    vector = np.atleast_1d(_unmasked(name, given)[0])
    if vector.shape != (size,) or not np.isfinite(vector).all():
        raise errors.ValueError(f"{name} must be {size} finite coordinates, but got {given!r}.")
    return vector


def _takes_points(rule: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(rule).parameters.values()
    except ValueError:  # Some compiled functions have no signature.
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def without_repeats(readings: Measurements, place: Ints) -> Measurements:
    """Keep one exact reading per location. `place` holds the location index of each reading."""
    exact = np.flatnonzero(np.broadcast_to(readings.error, len(readings)) == 0)
    _, first, inverse = np.unique(place[exact], return_index=True, return_inverse=True)
    kept = exact[first][inverse]
    same = np.isclose(readings.values[exact], readings.values[kept], 1e-12, 0)
    if len(clash := np.flatnonzero(~same)):
        i, j = kept[clash[0]], exact[clash[0]]
        raise errors.ValueError(
            f"Two exact readings at the same point {readings.points[i].tolist()} differ: "
            f"{readings.values[i]:g} and {readings.values[j]:g}. Keep one, or give them an error=."
        )
    return readings[np.delete(np.arange(len(readings)), exact[exact != kept])]
