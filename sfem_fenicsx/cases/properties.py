"""A case's numbers, statistics and soundings, as coefficients on a ground."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import CaseError, blaming
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.cases.soundings import Soundings
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.functions import function_on

_MODELS: dict[str, Any] = {
    "exponential": sfem.Exponential,
    "squared exponential": sfem.SquaredExponential,
    "spherical": sfem.Spherical,
}
_MEAN_FACTOR = "factor on the mean "
_MOST_SCATTER = 1.3  # the deviation of a logarithm: a cv of 210 %

RANGES = {
    "modulus": (0.0, np.inf, "kPa"),
    "poisson_ratio": (0.0, 0.5, ""),
    "conductivity": (0.0, 10.0, "m/s"),
    "cohesion": (0.0, np.inf, "kPa"),
    "friction_angle": (0.0, 60.0, "degrees"),
    "unit_weight": (0.0, 100.0, "kN/m³"),
    "dilation_angle": (0.0, 60.0, "degrees"),
    "pore_pressure_ratio": (0.0, 1.0, ""),
    "strength_ratio": (0.0, 2.0, ""),
    "strength_exponent": (0.0, 1.2, ""),
    **dict.fromkeys(("compression_index", "recompression_index", "creep_index"), (0.0, 20.0, "")),
    **dict.fromkeys(("compression_ratio", "recompression_ratio", "creep_ratio"), (0.0, 0.8, "")),
    "void_ratio": (0.1, 30.0, ""),
    "conductivity_ratio": (0.0, 5.0, ""),
    "consolidation_coefficient": (1e-4, 1e7, "m² a year"),
    "anisotropy": (1e-3, 1e4, ""),
    "ocr": (1.0, 100.0, ""),
    "pre_overburden_pressure": (0.0, 1e4, "kPa"),
}
"""For each property or its mean: the inclusive minimum, the exclusive maximum and the unit."""

_USUAL = {
    "modulus": (200.0, 2e6, "Is it in MPa or in Pa?"),
    "cohesion": (0.2, 1e5, "Is it in MPa or in Pa?"),
    "friction_angle": (1.1, 60.0, "Is it in radians?"),
    "unit_weight": (5.0, 100.0, "Is it a density?"),
    "conductivity": (1e-15, 1.0, "Is it in m/day?"),
}


class Properties:
    """Fits the soundings once, and makes the coefficients on any refinement of the ground.

    Args:
        file: The case.
        site: Its layers.
        known: The fits of other versions of the case, to which new ones are added.

    Attributes:
        files: The files that have been read.
    """

    def __init__(self, file: CaseFile, site: Site, known: dict[Any, sfem.FieldFit]) -> None:
        self._site, self._layers, self._known = site, file.case.layers, known
        self._fits: dict[tuple[int, str], sfem.FieldFit] = {}
        keys = {self._place(x, k): v for x in self._layers for k, v in x.properties().items()}
        fitted = {place: x for place, x in keys.items() if isinstance(x, schema.Fitted)}
        soundings, sizes = Soundings(file, site, fitted), {}
        self.files, self._traces = soundings.files, soundings.traces
        for number, layer in enumerate(self._layers):
            for key, given in layer.properties().items():
                place = self._place(layer, key)
                if isinstance(given, schema.Fitted):
                    fit = self._fits[number, key] = self._fitted(number, given, place)
                    sizes[key, place] = float(np.median(fit.measurements.values))
                else:
                    sizes[key, place] = getattr(given, "mean", given)
        for (key, place), size in sizes.items():
            _check_size(key, size, place, min(x for (own, _), x in sizes.items() if own == key))

    def _place(self, layer: Any, key: str) -> str:
        return f"layers[{self._layers.index(layer) + 1}].{key}"

    def resolutions(self) -> list[float | None]:
        """For each layer, the height of the cells that resolve its random fields, if it has any.

        A cell takes its soil's geometric mean, whereas the harmonic mean governs flow across thin
        layers. The two means differ less where the cv is small, so cells may be taller there.
        """
        found = []
        for number, layer in enumerate(self._layers):
            heights = []
            for key, given in layer.properties().items():
                if isinstance(given, schema.Fitted):
                    fit = self._fits[number, key]
                    scale, cv = float(fit.vertical_scale), float(fit.std)
                elif is_field(given):
                    scales = given.scale_of_fluctuation or layer.scale_of_fluctuation
                    scale = getattr(scales, "vertical", scales)
                    cv = given.cv or (given.std or 0) / (abs(given.mean) or 1.0)
                else:
                    continue
                heights.append(scale * float(np.clip(0.15 / cv, 0.5, 2.0)))
            found.append(min(heights, default=None))
        return found

    def on(self, ground: Any) -> dict[str, Any]:
        """Return each property as a coefficient on the ground, and set `ground.layer_names`."""
        ground.layer_names = cells = self._site.layers_of(ground)
        values = [self._of_layer(ground, k, own) for k, own in enumerate(cells.values())]
        found = {}
        for key in dict.fromkeys(key for own in values for key in own):
            fallback = self._layers[0].FALLBACKS.get(key, 0.0)
            each = (own.get(key, own.get(fallback, fallback)) for own in values)
            parts = list(zip(cells.values(), each, strict=True))
            is_even = all(isinstance(x, float) and x == parts[0][1] for _, x in parts)
            with blaming("layers"):
                is_single = len(parts) == 1 and len(parts[0][0]) == len(ground.space.dofmap.list)
                found[key] = (
                    parts[0][1] if is_even or is_single else sfem.layered(*parts, mesh=ground.mesh)
                )
        if "horizontal" in found:
            across = found.pop("horizontal")
            if any(layer.anisotropy != 1 for layer in self._layers):
                found["conductivity"] = (*[across] * (self._site.dim - 1), found["conductivity"])
        return found

    def facts(self) -> Iterator[tuple[str, str]]:
        """Labels and texts for the report, on the sources and trends that a field does not keep."""
        for layer, key in ((x, key) for x in self._layers for key in x.properties()):
            given, unit = getattr(layer, key), RANGES[key][2]
            label = f"The {name_of(key, layer.name)}"
            if isinstance(given, schema.Fitted):
                files = "; ".join(map(str, self._traces[self._place(layer, key)]))
                net = f"(reading − {given.overburden:g} × depth)" if given.overburden else "reading"
                yield label, f"{given.factor:g} × {net}, in {unit}, from {files}"
            elif getattr(given, "gradient", 0):
                rise = f"and rises by {given.gradient:g} {unit} for each metre down"
                top = "at the layer's top" + (
                    " (a slope's face is part of it)" if self._site.is_cut else ""
                )
                yield label, f"its mean is {given.mean:g} {unit} {top}, {rise}"

    def uncertain_means(self) -> Iterator[tuple[str, str, str]]:
        """For the error budget: a label, the random input's name and a sentence for each."""
        for layer, key in ((x, key) for x in self._layers for key in x.properties()):
            if cv := getattr(getattr(layer, key), "mean_cv", None):
                name = name_of(key, layer.name if self._layers[1:] else "")
                text = f"Each sample multiplies the field by a lognormal factor of cv {cv:g}."
                yield f"The mean {name}", _MEAN_FACTOR + name, text

    def _of_layer(self, ground: Any, number: int, cells: Any) -> dict[str, Any]:
        layer, V = self._layers[number], ground.space
        cells = None if len(self._layers) == 1 else cells
        names = {
            key: name_of(key, layer.name if self._layers[1:] else "") for key in layer.PROPERTIES
        }
        pair = layer.cross_correlation.between if layer.cross_correlation else []
        found: dict[str, Any] = {}
        for key, given in layer.properties().items():
            with blaming(f"layers[{number + 1}].{key}"):
                if isinstance(given, schema.Fitted):
                    found[key] = self._fits[number, key].field(V, name=names[key], cells=cells)
                elif isinstance(given, float):
                    found[key] = given
                elif given.is_certain():
                    found[key] = function_on(V, names[key])
                    found[key].interpolate(self._mean(number, given))
                elif key not in found:
                    keys = pair if key in pair else [key]
                    marginals = {names[k]: self._marginal(number, getattr(layer, k)) for k in keys}
                    found |= zip(
                        keys, self._random(ground, layer, given, marginals, cells), strict=True
                    )
        for key, given in layer.properties().items():
            if cv := getattr(given, "mean_cv", None):
                marginal, name = sfem.LogNormal(mean=1.0, cv=cv), _MEAN_FACTOR + names[key]
                found[key] = sfem.RandomVariable(ground.mesh, marginal, name=name) * found[key]
        if hasattr(layer, "anisotropy") and "anisotropy" not in found:
            vertical = found["conductivity"]
            found["horizontal"] = vertical if layer.anisotropy == 1 else layer.anisotropy * vertical
        return found

    def _mean(self, layer: int, given: schema.Statistics) -> Any:
        def mean(x: Any) -> Any:
            depth = self._site.top_of(layer, x[0]) - x[self._site.dim - 1]
            return given.mean + given.gradient * depth

        return mean if given.gradient else given.mean

    def _marginal(self, layer: int, given: schema.Statistics) -> Any:
        return marginal_of(given, self._mean(layer, given))

    def _random(
        self, ground: Any, layer: Any, given: Any, marginals: dict[str, Any], cells: Any
    ) -> Any:
        (name, marginal), *others = marginals.items()
        cross: Any = layer.cross_correlation.value if others else None
        if given.uniform and others:
            return sfem.correlated_variables(ground.mesh, marginals, cross)
        if given.uniform:
            return [sfem.RandomVariable(ground.mesh, marginal, name=name)]
        scales = given.scale_of_fluctuation or layer.scale_of_fluctuation
        if not isinstance(scales, float):
            scales = (*[scales.horizontal] * (self._site.dim - 1), scales.vertical)
        correlation = _MODELS[layer.correlation](scale_of_fluctuation=scales)
        if others:
            return sfem.correlated_fields(ground.space, correlation, marginals, cross, cells=cells)
        return [sfem.RandomField(ground.space, correlation, marginal, name=name, cells=cells)]

    def _fitted(self, layer: int, given: schema.Fitted, place: str) -> sfem.FieldFit:
        traces, stated = self._traces[place], self._layers[layer]
        points = np.concatenate([x.points for x in traces])
        values = given.factor * np.concatenate(
            [x.values - given.overburden * x.depths for x in traces]
        )
        inside = self._site.holds(layer, points)
        used = [x for x in traces if self._site.holds(layer, x.points).any()]
        if inside.sum() < 8:
            raise CaseError(
                f"{place}.soundings: {inside.sum()} readings lie in this layer, and a fit needs 8. "
                f"They run from the height {points[:, -1].max():.4g} to {points[:, -1].min():.4g}."
            )
        for unused in sorted({x.key for x in traces} - {x.key for x in used}):
            notices.warn(f"{unused}: None of its readings lies in the layer. Check its depths.")
        self._traces[place] = used
        # The layer's vertical scale and correlation apply to a fit only if the layer has no field
        # with stated statistics. An explicitly horizontal scale always applies.
        is_shared = any(map(is_field, stated.properties().values()))
        shared = stated.scale_of_fluctuation
        horizontal = given.horizontal_scale or getattr(
            shared, "horizontal", None if is_shared else shared
        )
        vertical = given.vertical_scale or (
            None if is_shared else getattr(shared, "vertical", shared)
        )
        is_named = "correlation" in stated.model_fields_set and not is_shared
        if horizontal is None and len(np.unique(points[inside, :-1], axis=0)) < 2:
            raise CaseError(
                f"{place}.horizontal_scale: It is missing, and one sounding cannot show it. Give a "
                "value or a range from experience, as [10, 50]."
            )
        with blaming(place):
            readings = sfem.Measurements(
                points[inside], values[inside], transformation_error=given.transformation_error
            )
            held: Any = {"horizontal_scale": horizontal, "vertical_scale": vertical}
            held["correlation"] = _MODELS[stated.correlation] if is_named else None
            if (unsound := readings.values <= 0).any():
                if unsound.mean() > 0.05:
                    raise errors.ValueError(
                        f"{unsound.sum()} of its values are not positive. Check overburden."
                    )
                notices.warn(f"{place}: {unsound.sum()} values are not positive, and are left out.")
            key = points[inside].tobytes(), values[inside].tobytes(), repr([given, held])
            if key not in self._known:
                with notices.silenced(UserWarning):
                    self._known[key] = sfem.fit_field(
                        readings[~unsound], marginal=sfem.LogNormal, trend=given.trend, **held
                    )
            fit = self._known[key]
        for name in ("vertical_scale", "horizontal_scale"):
            if np.isnan(getattr(fit, name)):
                raise CaseError(
                    f"{place}.{name}: It is missing, and the readings cannot determine it. Give a "
                    "value or a range from experience."
                )
        for note in fit.notes:
            notices.warn(f"{place}: {note}")
        if fit.std > _MOST_SCATTER:
            notices.warn(
                f"{place}: The fitted values scatter by a factor of {np.exp(fit.std):.1f}, which "
                "is too much for one soil. Split the layer where the soundings change, or leave "
                "out their first readings with from_depth."
            )
        return fit


def is_field(given: Any) -> bool:
    """Whether a property has stated statistics, and varies at random from place to place."""
    return isinstance(given, schema.Statistics) and not (given.uniform or given.is_certain())


def name_of(key: str, owner: str) -> str:
    """What the report calls a random input. It also fixes the input's random numbers."""
    name = key.replace("_", " ").replace("poisson", "Poisson's").replace("ocr", "OCR")
    return f"{name} of {owner}" if owner else name


def marginal_of(given: schema.Variable, mean: Any) -> Any:
    """The library's marginal distribution for a case's random number."""
    family = sfem.LogNormal if given.distribution == "lognormal" else sfem.Normal
    return family(mean=mean, cv=given.cv, std=given.std)


def _check_size(key: str, value: float, place: str, least: float) -> None:
    """Raise if a property is out of range, and warn if its unit looks wrong.

    One layer may be rock, so a large value warns only if `least`, the smallest value in any layer,
    is too large as well.
    """
    low, high, unit = RANGES[key]
    if not low <= value < high or (value == 0 and key in ("modulus", "conductivity")):
        limits = "positive" if high == np.inf else f"from {low:g} to below {high:g} {unit}".strip()
        raise CaseError(f"{place}: It must be {limits}, but is {value:g}.")
    low, high, doubt = _USUAL.get(key, (low, high, ""))
    if value and (value < low or least > high):
        notices.warn(f"{place} is {value:.3g} {unit}, which is unusual for soil. {doubt}")
