"""Marginal distributions, and the maps from a standard normal z to their values."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from sfem_fenicsx.runtime.arrays import Floats, finite, positive


@dataclass(frozen=True, kw_only=True, repr=False)
class _ByMoments:
    mean: Any
    std: Any = None
    cv: Any = None

    def __post_init__(self) -> None:
        if (self.std is None) == (self.cv is None):
            raise ValueError(
                f"{type(self).__name__} takes exactly one of std= and cv= (which is std / mean), "
                f"but got {'neither' if self.std is None else 'both'}."
            )
        mean = finite("mean", self.mean)
        if self.std is None:
            if mean == 0:
                raise ValueError("cv= has no meaning where the mean is zero. Give std=.")
            object.__setattr__(self, "std", positive("cv", self.cv, or_zero=True) * abs(mean))
        else:
            std = positive("std", self.std, or_zero=True)
            object.__setattr__(self, "cv", std / abs(mean) if mean else math.inf)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self.mean:.12g}, std={self.std:.12g})"


@dataclass(frozen=True, kw_only=True, repr=False)
class Normal(_ByMoments):
    """The normal distribution: value = mean + std z.

    Args:
        mean: The mean.
        std: The standard deviation.
        cv: std / |mean|, in place of `std`.
    """


@dataclass(frozen=True, kw_only=True, repr=False)
class LogNormal(_ByMoments):
    """The lognormal distribution: value = exp(μ + σ z), σ² = ln(1 + cv²), μ = ln mean − σ²/2.

    Args:
        mean: The mean of the value itself, not of its logarithm.
        std: The standard deviation of the value itself.
        cv: std / mean, in place of `std`.
    """

    def __post_init__(self) -> None:
        positive("The mean of a LogNormal", self.mean)
        super().__post_init__()


class Transform(Protocol):
    """The increasing map F⁻¹(Φ(z))."""

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""

    def __call__(self, z: Floats) -> Floats:
        """The values, in an array of their own."""


@dataclass(frozen=True)
class _Affine:
    location: Any
    scale: Any
    support = (-math.inf, math.inf)

    def __call__(self, z: Floats) -> Floats:
        values = z * self.scale
        values += self.location
        return values


@dataclass(frozen=True)
class _Exponentiated(_Affine):
    support = (0.0, math.inf)

    def __call__(self, z: Floats) -> Floats:
        values = super().__call__(z)
        return np.exp(values, out=values)


class _Quantiles:
    def __init__(self, distribution: Any) -> None:
        names = ("icdf", "iccdf") if hasattr(distribution, "icdf") else ("ppf", "isf")
        self._lower, self._upper = (getattr(distribution, name) for name in names)
        if np.ndim(self._lower(0.5)) or not np.isfinite(self._lower(0.5)):
            raise ValueError(
                f"The marginal {describe(distribution)} has the median {self._lower(0.5)}. "
                "Its parameters must be single numbers within their ranges."
            )
        lower, upper = distribution.support()
        self.support = (float(lower), float(upper))

    def __call__(self, z: Floats) -> Floats:
        # Each tail comes from its own small probability, since Φ(z) rounds to 1 beyond z = 8.
        values, upper = np.empty_like(z), z > 0
        values[upper] = self._upper(special.ndtr(-z[upper]))
        values[~upper] = self._lower(special.ndtr(z[~upper]))
        return values


def transform_of(marginal: Any) -> Transform:
    """The map from z to the values of a `Normal`, a `LogNormal` or a SciPy distribution."""
    if isinstance(marginal, Normal):
        return _Affine(marginal.mean, marginal.std)
    if isinstance(marginal, LogNormal):
        variance = np.log1p(np.square(marginal.cv))
        return _Exponentiated(np.log(marginal.mean) - variance / 2, np.sqrt(variance))
    frozen = hasattr(marginal, "dist") or hasattr(marginal, "icdf")
    if not frozen or isinstance(marginal, type):
        raise TypeError(
            "A marginal is Normal(...), LogNormal(...) or a scipy.stats distribution with its "
            f"parameters, such as scipy.stats.gamma(2.0, scale=3.0), but got {marginal!r}."
        )
    return _Quantiles(marginal)


def describe(marginal: Any) -> str:
    """A marginal with its parameters, as text."""
    if not hasattr(marginal, "dist"):
        return repr(marginal)
    keywords = (f"{name}={value}" for name, value in sorted(marginal.kwds.items()))
    return f"{marginal.dist.name}({', '.join([*map(str, marginal.args), *keywords])})"
