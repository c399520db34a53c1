"""Readings of a property at points."""

from typing import Any

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats


class Measurements:
    """Readings of one property. Index it as an array for some of them, as `readings[::5]`.

    Args:
        points: Shape `(n, gdim)`, in the mesh's coordinates. They may lie outside the mesh.
        values: Shape `(n,)`.
        error: The standard deviation of a reading: one number, or one for each. For a `LogNormal`
            field it is that of the reading's logarithm, so about its relative error. For a SciPy
            marginal it is that of the reading, taken to z with the marginal's slope at the reading.

    Attributes:
        skipped: The lines of a file that `read_measurements` left out for a missing value.
    """

    def __init__(
        self, points: npt.ArrayLike, values: npt.ArrayLike, *, error: npt.ArrayLike = 0.0
    ) -> None:
        self.values: Floats = np.array(values, dtype=float, ndmin=1)
        x = np.array(points, dtype=float, ndmin=1)
        if x.ndim == 1:
            x = x[None] if len(self.values) == 1 else x[:, None]
        if (
            self.values.ndim != 1
            or x.ndim != 2
            or len(x) != len(self.values)
            or not 1 <= x.shape[1] <= 3
        ):
            raise errors.ValueError(
                "points must have shape (n, gdim) and values (n,), but got "
                f"{np.shape(points)} and {np.shape(values)}."
            )
        if not len(x):
            raise errors.ValueError(
                "There are no readings. For a field without any, leave measurements out."
            )
        if len(bad := np.flatnonzero(~np.isfinite(np.column_stack([x, self.values])).all(axis=1))):
            raise errors.ValueError(
                f"Reading {bad[0]} is {self.values[bad[0]]} at {x[bad[0]].tolist()}. Leave out the "
                f"{len(bad):,} readings that are not finite."
            )
        spread = np.array(error, dtype=float)
        if spread.shape not in ((), (len(x),)) or not (np.isfinite(spread) & (spread >= 0)).all():
            raise errors.ValueError(
                f"error must be one number or {len(x):,}, finite and not negative, but got {error}."
            )
        self.points: Floats = x
        self.error: Any = spread if spread.ndim else float(spread)
        self.skipped: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Any) -> "Measurements":
        error = self.error[which] if np.ndim(self.error) else self.error
        return Measurements(self.points[which], self.values[which], error=error)

    def __repr__(self) -> str:
        skipped = f"; {len(self.skipped):,} rows skipped for a missing value" * bool(self.skipped)
        return (
            f"Measurements({len(self):,} readings in {self.points.shape[1]}D, from "
            f"{self.values.min():.4g} to {self.values.max():.4g}{skipped})"
        )


def without_repeats(readings: Measurements, place: npt.NDArray[np.integer[Any]]) -> Measurements:
    """Keep one of the exact readings at each place, given by a number for each reading."""
    exact = np.flatnonzero(np.broadcast_to(readings.error, len(readings)) == 0)
    _, first, inverse = np.unique(place[exact], return_index=True, return_inverse=True)
    kept = exact[first][inverse]
    if len(
        clash := np.flatnonzero(
            ~np.isclose(readings.values[exact], readings.values[kept], 1e-12, 0)
        )
    ):
        i, j = kept[clash[0]], exact[clash[0]]
        raise errors.ValueError(
            f"Two exact readings at the same point {readings.points[i].tolist()} differ: "
            f"{readings.values[i]:g} and {readings.values[j]:g}. Keep one, or give them an error=."
        )
    return readings[np.delete(np.arange(len(readings)), exact[exact != kept])]
