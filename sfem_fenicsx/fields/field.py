"""A coefficient that varies randomly in space."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions import noise, storage
from sfem_fenicsx.expansions.base import Method, expansion_by
from sfem_fenicsx.expansions.series.scatter import ScatterShapes
from sfem_fenicsx.expansions.series.truncation import Series
from sfem_fenicsx.fields.generator import FieldSource, Options, Recipe, field_sources
from sfem_fenicsx.fields.inputs import RandomInput, checked_name
from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.fields.modes import Modes, function_of, samples_at
from sfem_fenicsx.fields.parameters import ANY_CORRELATION
from sfem_fenicsx.fields.spatial import LocalMarginal
from sfem_fenicsx.probability.distributions.marginals import Affine, Exponentiated, Normal
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Floats, as_points
from sfem_fenicsx.runtime.files.archives import FilePath
from sfem_fenicsx.runtime.functions import vector_on

_STANDARD = Normal(mean=0.0, std=1.0)


class RandomField(fem.Function, RandomInput):
    """A `dolfinx.fem.Function` that takes a new realisation in each sample. Collective.

    A Gaussian field z of unit variance is first sampled at points or averaged over cells, and then
    mapped to the marginal distribution. A cell average keeps its reduced variance, so a lognormal
    cell value is the geometric average over the cell. The field initially holds its median.

    Args:
        V: A scalar space. DG0 holds cell averages; Lagrange, DG and quadrature spaces hold point
            values.
        correlation: A model such as `Exponential`, or a function ρ(x, y) of two arrays of shape
            `(n, gdim)`.
        marginal: The distribution of the value at a point: `Normal`, `LogNormal` or a `scipy.stats`
            distribution.
        name: A name that is unique within a study. The name and the seed fix the random numbers.
        method: The method that generates z. With None a method is chosen automatically, and the
            field's `repr` shows which.
        average: With False, a DG0 space holds midpoint values instead of cell averages.
        restore_variance: Add independent noise at each dof for the variance that a series leaves
            out.
        correlation_of: `"gaussian"` if `correlation` describes z, or `"values"` if it describes the
            values at points (Nataf's model).
        measurements: Readings on which the field is conditioned.
        cells: The local cells to which the field is confined, such as `cell_tags.find(1)`. The
            field is zero elsewhere.
        nugget: The fraction of the variance of z that is spatially uncorrelated. It is part of each
            point value and each reading, and averages out of a cell. The default is the nugget of
            the fit that gave the marginal or the correlation, if any; `nugget=0` overrides it.

    Examples:
        A cell average has a smaller mean and standard deviation than the value at a point.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> ground = soil.Stratum(size=(8.0, 4.0), cells=(8, 4))
        >>> correlation = sfem.Exponential(scale_of_fluctuation=2.0)
        >>> marginal = sfem.LogNormal(mean=50.0, std=15.0)
        >>> strength = sfem.RandomField(ground.space, correlation, marginal, name="strength")
        >>> print(f"{strength.mean.x.array[0]:.1f}, {strength.std.x.array[0]:.1f}")
        49.2, 11.4
        >>> strength.draw(seed=1, index=0)  # It now holds the first sample.
    """

    _source: FieldSource

    def __init__(
        self,
        V: fem.FunctionSpace,
        correlation: Any,
        marginal: Any = _STANDARD,
        *,
        name: str,
        method: Method | None = None,
        average: bool | None = None,
        restore_variance: bool = False,
        correlation_of: str = "gaussian",
        measurements: Measurements | None = None,
        cells: npt.ArrayLike | None = None,
        nugget: float | None = None,
    ) -> None:
        checked_name(name)
        if correlation_of not in ("gaussian", "values"):
            raise errors.ValueError(
                f'correlation_of is "gaussian" or "values", but got {correlation_of!r}.'
            )
        if correlation_of == "values" and nugget:
            raise errors.ValueError(
                'A nugget is part of the variance of z, so it needs correlation_of="gaussian".'
            )
        options = Options(method, average, restore_variance, cells, nugget, correlation_of)
        readings = {} if measurements is None else {name: measurements}
        marginals = {name: LocalMarginal(marginal)}
        (source,) = field_sources(V, correlation, marginals, None, readings, options)
        self._adopt(source, correlation, marginal)

    @classmethod
    def _of(
        cls, source: FieldSource, correlation: Any = None, marginal: Any = None
    ) -> "RandomField":
        field = fem.Function.__new__(cls, source.space)
        field._adopt(source, correlation, marginal)
        return field

    def _adopt(self, source: FieldSource, correlation: Any, marginal: Any) -> None:
        V = source.sites.space
        fem.Function.__init__(self, V, vector_on(V), source.name)
        compat.attach_tag(self, source)
        self.method, self.correlation, self.marginal = source.method, correlation, marginal
        self._source = source
        self.x.array[:] = source.medians()

    @classmethod
    def from_samples(
        cls,
        V: fem.FunctionSpace,
        samples: npt.ArrayLike | Sequence[fem.Function],
        *,
        name: str,
        modes: int | None = None,
        error: float | None = None,
        lognormal: bool = False,
        restore_variance: bool = False,
    ) -> "RandomField":
        """Create a field with the mean and covariance of measured or simulated fields. Collective.

        The `modes` of the new field are the scatter shapes (principal components) of the samples.
        They are orthonormal with respect to the lumped mass matrix.

        Args:
            V: A scalar space.
            samples: Functions in V, or their local arrays as rows. Masked entries are left out.
            name: A name that is unique within a study.
            modes: How many modes to keep. By default all are kept.
            error: Instead of `modes`, the fraction of the variance that may be left out.
            lognormal: Decompose the logarithms, so that the new fields are positive too.
            restore_variance: Add independent noise at each dof for the variance that is left out.
        """
        checked_name(name)
        sites = FieldDofs(V, ANY_CORRELATION, average=False)
        rows = samples_at(sites, samples, lognormal)
        mean = rows.mean(axis=0)
        method = ScatterShapes(modes=modes, error=error, _deviations=rows - mean)
        base = expansion_by(method, sites)
        transform = (Exponentiated if lognormal else Affine)(mean, rows.std(axis=0, ddof=1))
        expansion = noise.restored(base) if restore_variance else base
        source = FieldSource(name, f"{len(rows):,} samples", method, base, expansion, transform)
        return cls._of(source)

    @property
    def captured_variance(self) -> float:
        """The fraction of the variance that truncation keeps. It is 1 for an exact method."""
        return self._source.captured

    @property
    def eigenvalues(self) -> Floats:
        """The eigenvalues of a series method, largest first."""
        return np.array(self._series(with_modes=True).eigenvalues)

    @property
    def modes(self) -> Sequence[fem.Function]:
        """The modes of a series method, as Functions. Accessing a mode is collective."""
        return Modes(self._series(with_modes=True))

    @property
    def mean(self) -> fem.Function:
        """The mean of the values, given the measurements if there are any. Collective."""
        return self._moments[0]

    @property
    def std(self) -> fem.Function:
        """The standard deviation after averaging, truncation and conditioning. Collective.

        The standard deviation is infinite where the marginal's tails are too heavy for a finite
        variance.
        """
        return self._moments[1]

    @functools.cached_property
    def _moments(self) -> list[fem.Function]:
        source = self._source
        self._wait_for_all("mean or std")
        both = source.expansion.moments(source.transform)
        return [function_of(source.sites, x, n) for x, n in zip(both, ("mean", "std"), strict=True)]

    def error_variance(self, points: npt.ArrayLike) -> Floats:
        """Return Var[z − ẑ] at points of shape `(n, gdim)`, on every rank. Collective.

        For a series method, ẑ is the series evaluated at the point. For a method whose dofs are
        exact, ẑ is the Function, so the result is the error of the midpoint, spatial average or
        shape function method. Conditioning and restored variance are not counted.
        """
        x = as_points("points", points, self._source.sites.gdim)
        self._wait_for_all("error_variance")
        return self._source.expansion.error_variance(x)

    def max_error_variance(self) -> float:
        """Return the maximum of `error_variance`: eq. 18 of Li and Der Kiureghian. Collective.

        The maximum is taken over a lattice of points in each cell. On a large mesh, only the cells
        most likely to contain it are searched.
        """
        self._wait_for_all("max_error_variance")
        return self._source.largest_error()

    def values_at(self, points: npt.ArrayLike, xi: npt.ArrayLike) -> Floats:
        """Evaluate a series method at points of shape `(n, gdim)`, for ξ as in `values`.

        The call is collective only if the marginal contains a Function on a large distributed mesh.
        """
        source, series = self._source, self._series(with_modes=False)
        if source.expansion is not series or source.marginal is None:
            raise errors.ValueError(
                "values_at needs a plain series, with no measurements, nugget, cross-correlation "
                "or restored variance. Call the field's realize(), and then its eval()."
            )
        x = as_points("points", points, source.sites.gdim)
        return source.marginal.at(x)(self._checked(xi) @ series.at(x).T)

    def save(self, path: FilePath) -> None:
        """Save the computed expansion, to load with `method=SavedExpansion(path)`. Collective."""
        if self._source.marginal is None:
            raise errors.ValueError(
                "A field from samples cannot be saved, but is quick to rebuild. Save the samples."
            )
        self._wait_for_all("save")
        storage.save(self._source.base, repr(self.method), path)

    def _series(self, *, with_modes: bool) -> Series:
        base = self._source.base
        if not isinstance(base, Series) or (with_modes and base.eigenvalues is None):
            raise errors.AttributeError(
                f"{self.name!r} is generated by {self.method!r}, which has no modes. Use "
                "KarhunenLoeve, FourierKL, Spectral or EOLE."
            )
        return base

    def __repr__(self) -> str:
        return self._source.description


def field_by(
    recipe: Recipe,
    V: fem.FunctionSpace,
    correlation: Any,
    marginal: Any,
    measurements: Measurements,
    name: str,
    stated: str,
    words: Mapping[str, Any],
) -> RandomField:
    """Create a field whose z is built by a custom recipe. Collective.

    `stated` is added to the field's repr and definition, and `words` to its description in reports.
    """
    local = {checked_name(name): LocalMarginal(marginal)}
    given = {name: measurements}
    (source,) = field_sources(V, correlation, local, None, given, recipe.options, recipe)
    source.statement += f", {stated}"
    source.definition += f", {stated}"
    named = f", name={name!r}"
    source.description = source.description.replace(named, f", {stated}{named}", 1)
    source.in_words |= words
    return RandomField._of(source, correlation, marginal)
