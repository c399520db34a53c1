"""Marginal distributions, and the maps from a standard normal z to their values."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite, positive


def varies(parameter: Any) -> bool:
    """Whether a marginal's parameter is a function of position."""
    return callable(parameter) and not hasattr(parameter, "value")


class Marginal(ABC):
    """The distribution of an input at one point."""

    def parameters(self) -> dict[str, Any]:
        """The parameters that may be functions of position, by name."""
        return {}

    @abstractmethod
    def transform(self, parameters: dict[str, Any]) -> "Transform":
        """The map from z for given values of `parameters`, which may be arrays."""

    def common_shape(self) -> "Transform | None":
        """A map that equals the map at every point up to a shift and a scale, or None."""
        return None if self.varies() else self.transform(self.parameters())

    def varies(self) -> bool:
        """Whether the distribution depends on position."""
        return any(map(varies, self.parameters().values()))


@dataclass(frozen=True, kw_only=True, repr=False)
class _ByMoments(Marginal):
    mean: Any
    std: Any = None
    cv: Any = None

    def __post_init__(self) -> None:
        if (self.std is None) == (self.cv is None):
            raise errors.ValueError(
                f"{type(self).__name__} takes exactly one of std= and cv= (which is std / mean), "
                f"but got {'neither' if self.std is None else 'both'}."
            )
        given = "cv" if self.std is None else "std"
        object.__setattr__(self, "_given", ("mean", given))
        if not varies(self.mean):
            self._check_mean(finite("mean", self.mean))
        if not varies(getattr(self, given)):
            positive(given, getattr(self, given), or_zero=True)
        if self.varies():
            return
        if given == "std":
            object.__setattr__(self, "cv", self.std / abs(self.mean) if self.mean else math.inf)
        elif self.mean == 0:
            raise errors.ValueError("cv= has no meaning where the mean is zero. Give std=.")
        else:
            object.__setattr__(self, "std", self.cv * abs(self.mean))

    def _check_mean(self, least: float) -> None:
        return

    def parameters(self) -> dict[str, Any]:
        """The mean, and whichever of std and cv was given."""
        return {name: getattr(self, name) for name in vars(self)["_given"]}

    def transform(self, parameters: dict[str, Any]) -> "Transform":
        for name, values in parameters.items():
            check = finite if name == "mean" else functools.partial(positive, or_zero=True)
            for extreme in (np.min(values, initial=1.0), np.max(values, initial=1.0)):
                check(name, extreme)
        mean = parameters["mean"]
        self._check_mean(np.min(mean, initial=1.0))
        std = parameters["std"] if "std" in parameters else parameters["cv"] * np.abs(mean)
        return self._by_moments(mean, std)

    @abstractmethod
    def _by_moments(self, mean: Any, std: Any) -> "Transform":
        """The map from z for a mean and a standard deviation that have been checked."""

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return "<function of position>" if varies(value) else f"{value:.12g}"

        parts = (f"{name}={shown(value)}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, kw_only=True, repr=False)
class Normal(_ByMoments):
    """The normal distribution: value = mean + std z.

    For a field, each parameter may vary in space. Such a parameter is a scalar Function, or a
    callable that takes x of shape `(3, n)` as for DOLFINx's `interpolate`. The parameters are read
    when the field is created.

    Args:
        mean: The mean.
        std: The standard deviation.
        cv: The coefficient of variation, std / |mean|, in place of `std`.
    """

    def _by_moments(self, mean: Any, std: Any) -> "Transform":
        return Affine(mean, std)

    def common_shape(self) -> "Transform":
        return super().common_shape() or Affine(0.0, 1.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class LogNormal(_ByMoments):
    """The lognormal distribution: value = exp(μ + σ z), σ² = ln(1 + cv²), μ = ln mean − σ²/2.

    Each parameter may vary in space, as for `Normal`.

    Args:
        mean: The mean of the value itself, not of its logarithm.
        std: The standard deviation of the value itself.
        cv: The coefficient of variation, std / mean, in place of `std`.

    Examples:
        An input starts at its median, which is mean / √(1 + cv²).

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=50.0, cv=0.75), name="E")
        >>> print(f"{float(E.value):.1f}")
        40.0
    """

    def _check_mean(self, least: float) -> None:
        positive("The mean of a LogNormal", least)

    def _by_moments(self, mean: Any, std: Any) -> "Transform":
        variance = np.log1p(np.square(std / mean))
        return Exponentiated(np.log(mean) - variance / 2, np.sqrt(variance))

    def common_shape(self) -> "Transform | None":
        if self.varies() and self.cv is not None and not varies(self.cv):
            return self._by_moments(1.0, self.cv)
        return super().common_shape()


class Transform(ABC):
    """The increasing map F⁻¹(Φ(z)). Its parameters broadcast along the last axis.

    Attributes:
        support: The smallest and the largest value.
        continuous: Whether no single value has a probability above zero.
    """

    support: tuple[float, float] = (-math.inf, math.inf)
    continuous = True

    @abstractmethod
    def __call__(self, z: Floats) -> Floats:
        """The values at z, in a new array."""

    @abstractmethod
    def slope(self, z: Floats) -> Floats:
        """The derivative of the values with respect to z."""

    @abstractmethod
    def inverse(self, values: Floats) -> Floats:
        """The z that gives each value. The result is not finite outside the support."""

    def error_in_z(self, error: Floats, z: Floats) -> Floats:
        """Convert the standard deviation of a reading's error to a standard deviation of z."""
        return error / self.slope(z)

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the values, for z ~ N(centre, spread²)."""
        return gauss_moments(self, centre, spread, 48)


def gauss_moments(
    transform: Transform, centre: Floats, spread: Floats, nodes: int
) -> tuple[Floats, Floats]:
    """`Transform.moments` by a Gauss-Hermite rule, which needs a smooth map with light tails."""
    x, w = np.polynomial.hermite_e.hermegauss(nodes)
    middle, first, second = transform(centre), 0.0, 0.0
    for node, weight in zip(x, w / w.sum(), strict=True):
        if weight > 1e-17:
            offset = transform(centre + spread * node) - middle
            first, second = first + weight * offset, second + weight * offset**2
    return middle + first, np.sqrt(np.maximum(second - first**2, 0.0))


@dataclass(frozen=True)
class Affine(Transform):
    """The map location + scale z, which gives a normal distribution."""

    location: Any
    scale: Any

    def __call__(self, z: Floats) -> Floats:
        values = z * self.scale
        values += self.location
        return values

    def slope(self, z: Floats) -> Floats:
        return self.scale + np.zeros_like(z)

    def inverse(self, values: Floats) -> Floats:
        return (values - self.location) / self.scale

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        return self(centre), self.scale * spread


@dataclass(frozen=True)
class Exponentiated(Affine):
    """The map exp(location + scale z), which gives a lognormal distribution."""

    support = (0.0, math.inf)

    def __call__(self, z: Floats) -> Floats:
        values = super().__call__(z)
        return np.exp(values, out=values)

    def slope(self, z: Floats) -> Floats:
        return self.scale * self(z)

    def inverse(self, values: Floats) -> Floats:
        return super().inverse(np.log(values))

    def error_in_z(self, error: Floats, z: Floats) -> Floats:
        return error / self.scale

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        variance = np.square(self.scale * spread)
        mean = self(centre) * np.exp(variance / 2)
        return mean, mean * np.sqrt(np.expm1(variance))


def mean_of(transform: Transform, size: int) -> Floats:
    """The mean of `transform(z)` for a standard normal z, at each of its `size` places."""
    z = np.linspace(-8.0, 8.0, 65 if size > 1 and transform.continuous else 1601)
    weights = np.exp(-(z**2) / 2)
    total = np.zeros(size)
    for node, weight in zip(z, weights / weights.sum(), strict=True):
        total += weight * transform(np.full(size, node))
    return total
