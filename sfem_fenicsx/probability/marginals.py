"""Marginal distributions, and the maps from a standard normal z to their values."""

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


@dataclass(frozen=True, kw_only=True, repr=False)
class _ByMoments:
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
        if any(map(varies, self._parameters().values())):
            return
        if given == "std":
            object.__setattr__(self, "cv", self.std / abs(self.mean) if self.mean else math.inf)
        elif self.mean == 0:
            raise errors.ValueError("cv= has no meaning where the mean is zero. Give std=.")
        else:
            object.__setattr__(self, "std", self.cv * abs(self.mean))

    def _check_mean(self, least: float) -> None:
        return

    def _parameters(self) -> dict[str, Any]:
        """The mean, and whichever of std and cv was given."""
        return {name: getattr(self, name) for name in vars(self)["_given"]}

    def _transform(self, parameters: dict[str, Any]) -> "Transform":
        """The map for given values of `_parameters`, which may be arrays."""
        for name, values in parameters.items():
            for extreme in (np.min(values, initial=1.0), np.max(values, initial=1.0)):
                finite(name, extreme) if name == "mean" else positive(name, extreme, or_zero=True)
        mean = parameters["mean"]
        self._check_mean(np.min(mean, initial=1.0))
        std = parameters["std"] if "std" in parameters else parameters["cv"] * np.abs(mean)
        if isinstance(self, Normal):
            return Affine(mean, std)
        variance = np.log1p(np.square(std / mean))
        return Exponentiated(np.log(mean) - variance / 2, np.sqrt(variance))

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return "<function of position>" if varies(value) else f"{value:.12g}"

        parts = (f"{name}={shown(value)}" for name, value in self._parameters().items())
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, kw_only=True, repr=False)
class Normal(_ByMoments):
    """The normal distribution: value = mean + std z.

    For a field, each parameter may vary in space. It is then a scalar Function, or a callable that
    takes x of shape `(3, n)` as for DOLFINx's `interpolate`. It is read when the field is made.

    Args:
        mean: The mean.
        std: The standard deviation.
        cv: std / |mean|, in place of `std`.
    """


@dataclass(frozen=True, kw_only=True, repr=False)
class LogNormal(_ByMoments):
    """The lognormal distribution: value = exp(μ + σ z), σ² = ln(1 + cv²), μ = ln mean − σ²/2.

    Each parameter may vary in space, as for `Normal`.

    Args:
        mean: The mean of the value itself, not of its logarithm.
        std: The standard deviation of the value itself.
        cv: std / mean, in place of `std`.
    """

    def _check_mean(self, least: float) -> None:
        positive("The mean of a LogNormal", least)


class Transform(ABC):
    """The increasing map F⁻¹(Φ(z)). Its parameters broadcast along the last axis.

    Attributes:
        support: The least and the greatest value.
    """

    support: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def __call__(self, z: Floats) -> Floats:
        """The values, in an array of their own."""

    @abstractmethod
    def slope(self, z: Floats) -> Floats:
        """Their derivatives."""

    @abstractmethod
    def inverse(self, values: Floats) -> Floats:
        """The z of values. It is not finite outside the support."""

    def error_in_z(self, error: Floats, z: Floats) -> Floats:
        """The deviation in z that a reading's error stands for."""
        return error / self.slope(z)

    def moments(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and the deviation of the values, where z has this mean and deviation."""
        x, w = np.polynomial.hermite_e.hermegauss(48)
        middle, first, second = self(centre), 0.0, 0.0
        for node, weight in zip(x, w / w.sum(), strict=True):
            if weight > 1e-17:
                offset = self(centre + spread * node) - middle
                first, second = first + weight * offset, second + weight * offset**2
        return middle + first, np.sqrt(np.maximum(second - first**2, 0.0))


@dataclass(frozen=True)
class Affine(Transform):
    """location + scale z."""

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
    """exp(location + scale z)."""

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


def describe(marginal: Any) -> str:
    """A marginal with its parameters, as text."""
    if not hasattr(marginal, "dist"):
        return str(marginal) if hasattr(marginal, "icdf") else repr(marginal)
    keywords = (f"{name}={value}" for name, value in sorted(marginal.kwds.items()))
    name = marginal.dist.name or type(marginal.dist).__name__
    return f"{name}({', '.join([*map(str, marginal.args), *keywords])})"
