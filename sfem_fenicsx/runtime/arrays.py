"""Array types, and checks of users' numbers."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from sfem_fenicsx.runtime import errors

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.integer[Any]]
Bools = npt.NDArray[np.bool_]


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or raise if it is not one finite number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise errors.TypeError(f"{name} must be a number, but got {value!r}.")
    if not math.isfinite(value):
        raise errors.ValueError(f"{name} must be a finite number, but got {value}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a float, or raise if it is not a finite, positive number."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise errors.ValueError(
            f"{name} must be positive{' or zero' if or_zero else ''}, but got {value}."
        )
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise errors.TypeError(f"{name} must be an integer, but got {value!r}.")
    if int(value) < least:
        raise errors.ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def as_points(name: str, value: npt.ArrayLike, dim: int) -> Floats:
    """Return points of shape `(n, dim)`. DOLFINx's trailing zero coordinates are dropped."""
    points = np.asarray(value, dtype=float)
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dim == 1 else (1, -1))
    if points.ndim == 2 and points.shape[1] == 3 and not points[:, dim:].any():
        points = points[:, :dim]
    if points.ndim != 2 or points.shape[1] != dim:
        raise errors.ValueError(
            f"{name} must have shape (n, {dim}), one point a row, but got {np.shape(value)}."
        )
    if not np.isfinite(points).all():
        raise errors.ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return np.ascontiguousarray(points)


def chunks(total: int, size: float) -> Iterator[slice]:
    """Cut `range(total)` into slices of at most `size` items, and at least one."""
    step = max(1, int(size))
    return (slice(start, min(start + step, total)) for start in range(0, total, step))


def checked_flag(name: str, value: Any) -> bool | None:
    """Raise unless the value is True, False or None, since any text would count as True."""
    if not isinstance(value, bool | np.bool_ | None):
        raise errors.TypeError(f"{name} is True or False, but got {value!r}.")
    return None if value is None else bool(value)


def listed(given: Any, kind: type) -> list[Any]:
    """Check one description of a kind, or several, and return them as a list."""
    found = [given] if isinstance(given, kind) else given
    if not isinstance(found, Sequence) or not all(isinstance(x, kind) for x in found):
        raise errors.TypeError(f"Give a {kind.__name__} or a list of them, and not {given!r:.60}.")
    return list(found)


def is_zero(value: Any) -> bool:
    """Whether a coefficient is the plain number zero, and so can never be anything else."""
    return isinstance(value, numbers.Real) and not value
