"""The map from ξ to a field's values, and its construction from the user's arguments."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from sfem_fenicsx.covariance import mesh_check
from sfem_fenicsx.covariance.kernels import name_of
from sfem_fenicsx.covariance.layout import checked_space
from sfem_fenicsx.covariance.sites import FieldDofs, require_dense
from sfem_fenicsx.expansions import noise
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.choice import TOLERANCE, expand
from sfem_fenicsx.expansions.conditioning import (
    Conditioned,
    Kriging,
    Readings,
    require_kriging_fits,
)
from sfem_fenicsx.expansions.direct.cholesky import Cholesky
from sfem_fenicsx.expansions.interpolation import probe_places
from sfem_fenicsx.expansions.series.estimation import Spectral
from sfem_fenicsx.expansions.series.truncation import Series
from sfem_fenicsx.expansions.square_roots import require_small_clipping, square_root
from sfem_fenicsx.fields.description import distribution_of, partners_in, soundings_at, variation_of
from sfem_fenicsx.fields.fitted import FitOrigins
from sfem_fenicsx.fields.inputs import InputTransform
from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.fields.movement import MeshMovement
from sfem_fenicsx.fields.spatial import LocalMarginal
from sfem_fenicsx.meshes.spaces import global_size
from sfem_fenicsx.probability.distributions.cross_correlation import partners_of, root_of
from sfem_fenicsx.probability.distributions.marginals import Transform, mean_of
from sfem_fenicsx.probability.sampling.streams import Deferred
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats, finite
from sfem_fenicsx.runtime.formatting import percent
from sfem_fenicsx.runtime.parallel.communicators import setting_up
from sfem_fenicsx.runtime.parallel.sharing import kept
from sfem_fenicsx.runtime.progress import activity
from sfem_fenicsx.runtime.threads import own_cores


@dataclass(frozen=True)
class Options:
    """The keyword arguments that `RandomField` and `correlated_fields` pass to the set-up."""

    method: Method | None
    average: bool | None
    restore_variance: bool
    cells: npt.ArrayLike | None
    nugget: Any
    correlation_of: str = "gaussian"


@dataclass(frozen=True)
class Recipe:
    """Builds the Gaussian field z of one field, or of cross-correlated fields, at any sites."""

    options: Options
    cross: Floats | None
    readings: dict[int, tuple[Floats, Floats, Floats]]

    def expansions(
        self, sites: FieldDofs, method: Method | None
    ) -> tuple[Method, Expansion, Sequence[Expansion]]:
        """Return the method, its base expansion, and each field's full expansion. Collective."""
        cross = np.eye(1) if self.cross is None else self.cross
        if count := sum(len(x[0]) for x in self.readings.values()):
            require_kriging_fits(count, sites, len(cross))
        method, base = _expand(sites, method)
        inner = noise.Nugget(base, self.options.nugget) if self.options.nugget else base
        members, root = [inner], root_of(cross)
        if self.cross is not None:
            members = [noise.CrossCorrelated(sites, inner, weights) for weights in root]
        if self.readings:
            columns = [(*parts, np.full(len(parts[0]), k)) for k, parts in self.readings.items()]
            readings = Readings(*map(np.concatenate, zip(*columns, strict=True)))
            kriging = Kriging(inner, members, cross, readings)
            members = [Conditioned(sites, member, kriging, k) for k, member in enumerate(members)]
            del kriging.with_sites  # It is large, and only the set-up needs it.
        if self.options.restore_variance:
            members = list(map(noise.restored, members, root))
        return method, base, members


class FieldSource(InputTransform):
    """The map from ξ to the values of one field: values = transform(expansion(ξ)).

    Attributes:
        base: The expansion that the method alone has computed.
        expansion: `base` with the nugget, cross-correlation, conditioning and restored variance.
        movement: Measures how far the mesh has moved since the field was created.
        recipe: The recipe that built the field, or None for a field from samples.
        member: The index of the field among the fields of the recipe.
        caveats: The caveats of the fits that the field comes from.
    """

    movement: MeshMovement | None = None
    recipe: Recipe | None = None
    member = 0
    caveats: tuple[str, ...] = ()

    def __init__(
        self,
        name: str,
        stated: str,
        method: Method,
        base: Expansion,
        expansion: Expansion,
        transform: Transform,
        marginal: LocalMarginal | None = None,
    ) -> None:
        super().__init__(name)
        self.sites = sites = base.sites
        self.method, self.base, self.expansion, self.transform = method, base, expansion, transform
        self.dimension, self.marginal = expansion.dimension, marginal
        self.support, self.continuous = transform.support, transform.continuous
        self.space, self.mesh = sites.space, sites.space.mesh
        self.captured = float(base.captured) if isinstance(base, Series) else 1.0
        kind = "cell averages" if sites.averaged else "point values"
        facts = [f"{len(sites):,} {kind}", f"dimension {self.dimension:,}"]
        if base.truncated:
            facts.append(f"{100 * self.captured:.4g} % of the variance captured")
        self.statement, self.definition = stated, f"{stated}, method={method!r}"
        notes = "; ".join([*facts, *expansion.notes])
        self.description = f"RandomField({stated}, name={name!r}, method={method!r}: {notes})"
        self._largest_error: float | None = None

    def values(self, xi: Floats) -> Floats:
        return self.of(self.expansion.apply(xi))

    def values_of(self, xi: Deferred) -> Floats:
        return self.of(self.expansion.apply_deferred(xi))

    def means(self) -> Floats:
        if type(self.recipe) is not Recipe or self.recipe.readings:
            return super().means()
        return self.sites.to_dofs(mean_of(self.transform, len(self.sites.local))[None])[0]

    def of(self, z: Floats) -> Floats:
        """Map z at the local sites to the values at the local dofs."""
        return self.sites.to_dofs(self.transform(z))

    @property
    def slack(self) -> float:
        """The largest error of a covariance, not counting a truncation that the user asked for."""
        chosen = self.recipe is not None and self.recipe.options.method is None
        return self.expansion.deviation + (TOLERANCE if chosen and self.base.truncated else 0.0)

    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        return self.expansion.gradient(xi, self.weights_on_z(xi, weights))

    def weights_on_z(self, xi: Floats, weights: Floats) -> Floats:
        """Convert derivatives with respect to the dofs to ones with respect to z. Collective."""
        on_sites = self.sites.from_dofs(weights)
        return on_sites * self.transform.slope(self.expansion.apply(xi[None])[0])

    def largest_error(self) -> float:
        """Return the largest error variance at the points of `probe_places`. Collective."""
        if self._largest_error is None:
            base, sites = self.base, self.sites
            lost = sites.everywhere(base.target_variances() - base.variances())
            points, places = probe_places(sites, lost)
            self._largest_error = float(self.expansion.error_variance(points, places).max())
        return self._largest_error

    def facts(self) -> dict[str, str]:
        base, size = self.base, f"{percent(max(1 - self.captured, 0.0))} of the variance"
        error = f"{100 * self.captured:.4g} % of the variance is captured."
        if not base.truncated:
            size = f"within {base.deviation:.1g}" if base.deviation > 1e-9 else "exact"
            error = f"Nothing is truncated, and the covariances on the mesh are {size}."
        found = {
            "discretisation error": error,
            "error size": size,
            "mesh check": self._mesh_summary,
            "the fit": " ".join(self.caveats),
        }
        return {label: text for label, text in found.items() if text}

    @functools.cached_property
    def _mesh_summary(self) -> str | None:
        return None if self.marginal is None else mesh_check.summary_of(self.sites)

    def require_current(self) -> None:
        if self.sites.is_distributed:  # Cache it here, since one rank alone may ask for `facts`.
            _ = self._mesh_summary
        if self.marginal is not None and self.marginal.has_changed():
            raise errors.ValueError(
                f"A Function in the marginal of {self.name!r} has changed since the field read it. "
                "Make the field again, or multiply the field by that Function in the form."
            )

    def distortion(self) -> float:
        return 0.0 if self.movement is None else self.movement.change()


def field_sources(
    V: fem.FunctionSpace,
    correlation: Any,
    marginals: Mapping[str, LocalMarginal],
    cross: Floats | None,
    measurements: Mapping[str, Measurements],
    options: Options,
    recipe: Recipe | None = None,
) -> list[FieldSource]:
    """Build the source of one field, or with `cross` of cross-correlated fields. Collective.

    If given, `recipe` replaces the default recipe, which conditions on all the measurements.
    """
    names, local, of_z = list(marginals), list(marginals.values()), correlation
    fits = FitOrigins({name: x.marginal for name, x in marginals.items()}, correlation)
    if options.nugget is None:
        nugget = fits.nugget() if options.correlation_of == "gaussian" else 0.0
        options = replace(options, nugget=nugget)
    if options.correlation_of == "values":
        local[0].gather()
        of_z = local[0].gaussian_correlation(correlation)
    comm = checked_space(V).mesh.comm
    with (
        notices.collecting() as log,
        own_cores(),
        activity(f"Setting up the field {', '.join(map(repr, names))}"),
        kept() if comm.size == 1 else nullcontext(),  # for ranks that come later
        setting_up(comm, f"RandomField {names}"),
    ):
        sites = _sites(V, of_z, options)
        transforms = [marginal.on(sites) for marginal in local]
        readings = {
            k: local[k].readings(measurements[name], sites, name, options.nugget)
            for k, name in enumerate(names)
            if name in measurements
        }
        recipe = recipe or Recipe(options, cross, readings)
        method, base, expansions = recipe.expansions(sites, options.method)
        if text := mesh_check.coarseness(sites):
            remedy = "check_mesh(mesh, correlation) says what size would do."
            notices.warn(text, remedy, code="finer mesh", category=notices.MeshWarning)
        fits.warn_of_trends(*sites.bounds[:, -1])
    sources, owner = [], object()
    for k, name in enumerate(names):
        suffix = " of the values" if options.correlation_of == "values" else ""
        stated = f"{name_of(correlation)}{suffix}, {local[k].marginal!r}"
        if cross is not None:
            stated += partners_of(k, names, cross)
        source = FieldSource(name, stated, method, base, expansions[k], transforms[k], local[k])
        source.stream, source.owner = "+".join(names), owner
        source.movement = MeshMovement(sites, bool(readings) or local[k].marginal.varies())
        source.recipe, source.member = recipe, k
        source.caveats = fits.caveats
        medians = None
        if local[k].marginal.varies() and comm.size == 1:
            medians = transforms[k](np.zeros(len(sites.local)))
        varies = variation_of(correlation, V.mesh.geometry.dim, options.nugget)
        source.in_words = {
            "distribution": distribution_of(local[k].marginal, medians),
            "variation": varies + partners_in(names, cross, k),
            "is confined": options.cells is not None,
            "warnings": log.texts(),
        }
        if name in measurements:
            source.in_words["variation"] += f"; conditioned on {len(measurements[name]):,} readings"
            source.in_words["soundings"] = soundings_at(measurements[name].points)
        sources.append(source)
    return sources


def _sites(V: fem.FunctionSpace, correlation: Any, options: Options) -> FieldDofs:
    """Run the cheap argument checks, and then find the sites. Collective."""
    method, nugget, cells = options.method, options.nugget, options.cells
    if method is not None and not isinstance(method, Method):
        raise errors.TypeError(f"method must be a method such as Cholesky(), but got {method!r}.")
    if not 0 <= finite("nugget", nugget) < 1:
        raise errors.ValueError(
            f"nugget is a fraction of the variance, at least 0 and below 1, but got {nugget}."
        )
    if isinstance(method, Cholesky | Spectral) and cells is None:
        require_dense(global_size(checked_space(V)), 1)
    return FieldDofs(V, correlation, options.average, cells)


def _expand(sites: FieldDofs, method: Method | None) -> tuple[Method, Expansion]:
    """Like `expand`, but first check a correlation that may be indefinite. Collective."""
    correlation, clipping = sites.kernel.correlation, 0.0
    if getattr(correlation, "may_be_indefinite", False) and not isinstance(method, Cholesky):
        clipping = square_root(sites.kernel.probe_matrix(sites.probes, 1500)).change
        require_small_clipping(clipping, correlation)
    method, base = expand(sites, method)
    if clipping > 1e-6 and base.truncated:  # A series drops the negative modes silently.
        base.notes += (f"negative eigenvalues clipped: entries moved by about {clipping:.1g}",)
    return method, base
