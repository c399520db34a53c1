"""Stationary correlation models."""

import dataclasses
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import numpy.typing as npt
from scipy import integrate, special
from scipy.spatial.transform import Rotation

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, finite, positive

CorrelationFunction = Callable[[Floats, Floats], Floats]
"""ρ(x, y) of two arrays of points of shape `(n, gdim)`, row by row, with shape `(n,)`."""

# An infinite length is replaced by this multiple of the shortest, which keeps the metric regular.
_INFINITE_LENGTH = 1e12


class _Summable:
    """The arithmetic of models and of sums of models, as in `0.7 * a + 0.3 * b`."""

    __array_ufunc__ = None  # A NumPy number then leaves the product to this class.

    def _terms(self) -> tuple[tuple[float, Any], ...]:
        return ((1.0, self),)

    def __mul__(self, share: float) -> "CorrelationSum":
        if not isinstance(share, numbers.Real):
            return NotImplemented
        factor = positive("A model's share of the variance", share, or_zero=True)
        return CorrelationSum(tuple((factor * w, model) for w, model in self._terms() if factor))

    def __add__(self, other: object) -> "CorrelationSum":
        if isinstance(other, _Summable):
            return CorrelationSum(self._terms() + other._terms())
        if isinstance(other, int) and other == 0:  # The built-in sum starts from 0.
            return CorrelationSum(self._terms())
        raise errors.TypeError(
            f"Only models can be added, as in 0.7 * a + 0.3 * b, but got {other!r}. For a share "
            "that no two points have in common, give the field a nugget=."
        )

    __rmul__ = __mul__
    __radd__ = __add__


@dataclass(frozen=True, repr=False)
class CorrelationSum(_Summable):
    """A weighted sum of models, ρ = Σ wₖ ρₖ, as made by `0.7 * a + 0.3 * b`.

    Attributes:
        terms: The pairs (wₖ, ρₖ), where wₖ is the model's fraction of the variance.
    """

    terms: tuple[tuple[float, "Correlation"], ...]

    def _terms(self) -> tuple[tuple[float, Any], ...]:
        return self.terms

    def checked_terms(self) -> list[tuple[float, "Correlation"]]:
        """Return the terms, or raise if their weights do not add up to one."""
        total = sum(share for share, _ in self.terms)
        if abs(total - 1) > 1e-6:
            raise errors.ValueError(
                f"The shares of the variance in {self!r} add up to {total:.6g}, and must add up to "
                "1, as in 0.7 * a + 0.3 * b. The marginal gives the variance itself, and the "
                "field's nugget= a share that no two points have in common."
            )
        return [(share / total, model) for share, model in self.terms]

    def __call__(self, x: npt.ArrayLike, y: npt.ArrayLike) -> Floats:
        """ρ between points of shape `(..., gdim)`, which broadcast against each other."""
        return np.sum([share * model(x, y) for share, model in self.checked_terms()], axis=0)

    def __repr__(self) -> str:
        return " + ".join(f"{share:.12g} * {model!r}" for share, model in self.terms) or "0"


@dataclass(frozen=True, kw_only=True, repr=False)
class Correlation(_Summable, ABC):
    """A correlation that depends only on r, the distance in units of `length`.

    Give exactly one of `length` and `scale_of_fluctuation`; both can be read afterwards. To define
    a new model, write a subclass with the one method `profile`. Models can be added, each weighted
    by its fraction of the variance, as in `0.7 * a + 0.3 * b`.

    Args:
        length: The length in the model's formula: one number, or one for each axis. Along an axis
            with `math.inf` the field does not vary.
        scale_of_fluctuation: θ, the integral of ρ along a whole line: one number, or one for each
            axis.
        rotation: The orientation of the correlation's axes. In 2D, give an anticlockwise angle in
            radians. In 3D, give three angles about the fixed z, y and x axes, in that order. A
            matrix whose columns are the axes is also accepted.
    """

    length: Any = None
    scale_of_fluctuation: Any = None
    rotation: Any = None

    norm: ClassVar[int] = 2
    """r is the Euclidean norm of the scaled lag (2), or the sum of its absolute entries (1)."""

    def __post_init__(self) -> None:
        if (self.length is None) == (self.scale_of_fluctuation is None):
            raise errors.ValueError(
                f"{type(self).__name__} takes exactly one of length= and scale_of_fluctuation=, "
                f"but got {'neither' if self.length is None else 'both'}. For this model, "
                f"scale_of_fluctuation = {self._line_integral():.4g} × length."
            )
        given, other = "length", "scale_of_fluctuation"
        factor = self._line_integral()
        if self.length is None:
            given, other, factor = other, given, 1 / factor
        value = getattr(self, given)
        if np.ndim(value) <= 1 and np.size(value) and all(x == math.inf for x in np.ravel(value)):
            raise errors.ValueError(
                f"{given} must be finite along at least one axis, as in (math.inf, 2.0). For one "
                "value everywhere, use a RandomVariable."
            )
        if np.ndim(value) == 0:
            value = positive(given, value)
            derived: Any = value * factor
        elif np.ndim(value) == 1 and 1 <= len(value) <= 3:
            value = tuple(math.inf if x == math.inf else positive(given, x) for x in value)
            derived = tuple(entry * factor for entry in value)
        else:
            raise errors.ValueError(
                f"{given} must be one number or one for each axis, but got {value}."
            )
        object.__setattr__(self, given, value)
        object.__setattr__(self, other, derived)
        object.__setattr__(self, "_derived", other)
        object.__setattr__(self, "rotation", _checked_rotation(self.rotation))

    @abstractmethod
    def profile(self, r: Floats) -> Floats:
        """ρ at distances r ≥ 0 in units of `length`, with the shape of `r`."""

    def __call__(self, x: npt.ArrayLike, y: npt.ArrayLike) -> Floats:
        """ρ between points of shape `(..., gdim)`, which broadcast against each other."""
        lag = np.atleast_1d(np.subtract(x, y, dtype=float))
        lag = lag @ self._metric(lag.shape[-1])
        if self.norm == 1:
            return self.profile(np.abs(lag).sum(axis=-1))
        return self.profile(np.sqrt(np.einsum("...i,...i->...", lag, lag)))

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del values[vars(self)["_derived"]]
        shown = (f"{name}={value!r}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _line_integral(self) -> float:
        """The ratio of the scale of fluctuation θ to `length`."""
        return 2 * integrate.quad(lambda r: self.profile(np.array([r]))[0], 0, np.inf, limit=200)[0]

    def _metric(self, dim: int) -> Floats:
        """The matrix M that takes a row of coordinates x to x M, in which r is measured."""
        if np.ndim(self.length) and len(self.length) != dim:
            raise errors.ValueError(
                f"{self!r} has {len(self.length)} lengths, but the mesh or the points have "
                f"dimension {dim}. Give a single number for all axes, or {dim}."
            )
        axes = np.eye(dim)
        if isinstance(self.rotation, float):
            cos, sin = math.cos(self.rotation), math.sin(self.rotation)
            axes = np.array([[cos, -sin], [sin, cos]])
        elif np.ndim(self.rotation) == 1:
            axes = Rotation.from_euler("zyx", self.rotation).as_matrix()
        elif self.rotation is not None:
            axes = np.array(self.rotation)
        if len(axes) != dim:
            raise errors.ValueError(
                f"{self!r} has a rotation in {len(axes)} dimensions, but the mesh or the points "
                f"have dimension {dim}. Give one angle in 2D, three in 3D, or a {dim} × {dim} "
                "matrix whose columns are the axes."
            )
        return axes / np.where(
            np.isinf(self.length), _INFINITE_LENGTH * np.min(self.length), self.length
        )


def _checked_rotation(rotation: Any) -> Any:
    if rotation is None:
        return None
    if np.ndim(rotation) == 0:
        return finite("rotation", rotation)
    if np.shape(rotation) == (3,):
        return tuple(finite("rotation", angle) for angle in rotation)
    axes = np.asarray(rotation, dtype=float)
    square = axes.ndim == 2 and axes.shape[0] == axes.shape[1]
    if not square or not np.allclose(axes.T @ axes, np.eye(len(axes)), atol=1e-4):
        raise errors.ValueError(
            "rotation must be an angle in radians, three in 3D, or a square matrix whose columns "
            f"are perpendicular unit vectors, but got {axes.tolist()}."
        )
    return tuple(tuple(row) for row in axes.tolist())


@dataclass(frozen=True, kw_only=True, repr=False)
class Exponential(Correlation):
    """ρ = exp(−r), with θ = 2 length: the Markov model, exp(−2d/θ), usual for soil.

    Examples:
        Points one θ apart have the correlation exp(−2).

        >>> import sfem_fenicsx as sfem
        >>> strata = sfem.Exponential(scale_of_fluctuation=(20.0, 2.0))
        >>> strata.length
        (10.0, 1.0)
        >>> print(strata([[20.0, 0.0], [0.0, 2.0]], [0.0, 0.0]).round(3))
        [0.135 0.135]
    """

    def profile(self, r: Floats) -> Floats:
        return np.exp(-r)

    def _line_integral(self) -> float:
        return 2.0


@dataclass(frozen=True, kw_only=True, repr=False)
class SeparableExponential(Exponential):
    """ρ = exp(−Σ |rᵢ|) over the correlation's axes, with θ = 2 length along each."""

    norm: ClassVar[int] = 1


@dataclass(frozen=True, kw_only=True, repr=False)
class SquaredExponential(Correlation):
    """ρ = exp(−r²), with θ = √π length: the Gaussian model, whose samples are smooth."""

    def profile(self, r: Floats) -> Floats:
        return np.exp(-np.square(r))

    def _line_integral(self) -> float:
        return math.sqrt(math.pi)


@dataclass(frozen=True, kw_only=True, repr=False)
class Matern(Correlation):
    """ρ = 2¹⁻ᵛ sᵛ Kᵥ(s) / Γ(ν) with s = √(2ν) r, and θ = √(2π/ν) Γ(ν + ½) / Γ(ν) length.

    Args:
        nu: The smoothness ν, up to 100. ν = ½ is `Exponential`.
    """

    nu: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", positive("nu", self.nu))
        if self.nu > 100:
            raise errors.ValueError(
                f"nu must be at most 100, but got {self.nu}. Use SquaredExponential."
            )
        super().__post_init__()

    def profile(self, r: Floats) -> Floats:
        nu = self.nu
        s = math.sqrt(2 * nu) * np.minimum(r, 1e5)
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-s) * (1 + (nu > 1) * s + (nu > 2) * s**2 / 3)
        with np.errstate(all="ignore"):
            scale = nu * np.log(s / 2) - s + math.log(2) - math.lgamma(nu)
            rho = np.exp(scale + np.log(special.kve(nu, s)))
        # Kᵥ overflows near zero, where the first terms of the series are exact to rounding.
        series = 1 - s**2 / (4 * (nu - 1)) * (1 - s**2 / (8 * (nu - 2))) if nu > 2 else 1.0
        return np.where(np.isfinite(rho), np.minimum(rho, 1.0), series)

    def _line_integral(self) -> float:
        ratio = math.exp(math.lgamma(self.nu + 0.5) - math.lgamma(self.nu))
        return math.sqrt(2 * math.pi / self.nu) * ratio


@dataclass(frozen=True, kw_only=True, repr=False)
class Sinc(Correlation):
    """ρ = sin(2.2 r) / (2.2 r), with θ = π length / 2.2: type C of Li and Der Kiureghian."""

    def profile(self, r: Floats) -> Floats:
        return np.sinc(2.2 / math.pi * r)

    def _line_integral(self) -> float:
        return math.pi / 2.2


@dataclass(frozen=True, kw_only=True, repr=False)
class Spherical(Correlation):
    """ρ = 1 − 3r/2 + r³/2 up to r = 1 and zero beyond, with θ = ¾ length: `length` is the range."""

    def profile(self, r: Floats) -> Floats:
        return np.square(np.maximum(1 - r, 0.0)) * (1 + np.minimum(r, 1.0) / 2)

    def _line_integral(self) -> float:
        return 0.75


@dataclass(frozen=True, kw_only=True, repr=False)
class TruncatedPower(Correlation):
    """ρ = (1 − r)ᵖ up to r = 1 and zero beyond, with θ = 2 length / (p + 1): Wolff's eq. 9.

    Args:
        power: The exponent p. The model is a valid correlation in d dimensions if p ≥ (d + 1) / 2.
    """

    power: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", positive("power", self.power))
        self._require_valid(1)
        super().__post_init__()

    def profile(self, r: Floats) -> Floats:
        return np.maximum(1 - r, 0.0) ** self.power

    def _line_integral(self) -> float:
        return 2 / (self.power + 1)

    def _metric(self, dim: int) -> Floats:
        self._require_valid(dim)
        return super()._metric(dim)

    def _require_valid(self, dim: int) -> None:
        if self.power < (dim + 1) / 2:
            raise errors.ValueError(
                f"TruncatedPower(power={self.power}) is not a valid correlation in {dim}D, since "
                f"it is not positive definite. Use a power of at least {(dim + 1) / 2}."
            )


def metric_of(correlation: Correlation, dim: int) -> Floats:
    """The matrix M that takes a row of coordinates x to x M, in which r is measured."""
    return correlation._metric(dim)


def line_integral(correlation: Correlation) -> float:
    """The ratio of the scale of fluctuation θ to `length`."""
    return correlation._line_integral()
