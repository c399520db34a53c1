"""A case as a study: its soil model on each mesh, its outputs and its limits."""

import hashlib
import itertools
import json
import tomllib
from typing import Any

import numpy as np
import ufl
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.grounds import footings_of, ground_of
from sfem_fenicsx.cases.properties import Properties, marginal_of, name_of
from sfem_fenicsx.cases.reading import CaseError, CaseFile, blaming
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime import notices

# Raise this with any change to a case's mesh or model, whose checkpoints then start anew.
_MESHES = 3
_FEW_CELLS = 2500  # which can be refined twice in little time
_FIELDS = {"settlement": "displacement", "consolidation": "displacement", "seepage": "head"}
_FIELDS |= {"slope": "sliding", "bearing": "sliding"}
_REMAINING = "remaining settlement"
_MARGINS = ("factor", "bound", "capacity")  # in the names of the outputs that should be large


class Study:
    """Call it with a level for `(problem, outputs)`.

    Attributes:
        limits: The library's.
        refinements: The most that measure the mesh's error.
        units: For the report.
        key: It changes with whatever changes a sample.
        files: Those that the case names.
        field: The name of its field output.
    """

    def __init__(self, file: CaseFile) -> None:
        self._case = case = file.case
        self._site = Site(file)
        self._properties = Properties(file, self._site)
        self._ground = ground_of(case, self._site, self._properties.resolutions())
        is_linear = case.kind in ("settlement", "seepage") and self._site.dim == 2
        is_cheap = is_linear and len(self._ground.space.dofmap.list) <= _FEW_CELLS
        given = case.accuracy.refinements
        self.refinements: int = (2 if is_cheap else 1) if given is None else given
        self.units = {"length": "m", "force": "kN", "pressure": "kPa", "conductivity": "m/s"}
        self.units["time"] = getattr(case, "time_unit", "s")
        self.limits = [self._limit(limit) for limit in case.limits]
        times = sorted({limit.at for limit in case.limits} - {None})
        digest = hashlib.sha256(json.dumps([_MESHES, _physical_keys(file), times]).encode())
        self.files = list(self._properties.files)
        if case.ground.mesh is not None:
            self.files.append(file.beside(case.ground.mesh))
        self.field = _FIELDS[case.kind]
        for path in self.files:
            digest.update(path.read_bytes())
        self.key = digest.hexdigest()[:10]

    def _limit(self, limit: schema.Limit) -> sfem.Limit:
        target, name = limit.target_index, limit.output
        if limit.target_probability is not None:
            target = float(-special.ndtri(limit.target_probability))
        if limit.at is not None:
            name += f" after {limit.at:g} {self.units['time'].removesuffix('s' * (limit.at == 1))}"
            self.units[name] = (
                "kPa"
                if "pressure" in name or "piezometer" in name
                else "m" * ("settlement" in name)
            )
        return sfem.Limit(name, above=limit.above, below=limit.below, target=target)

    def __call__(self, level: int) -> tuple[Any, dict[str, Any]]:
        model, outputs = self.model(level)
        return model.problem, outputs

    def model(self, level: int) -> tuple[Any, dict[str, Any]]:
        """The soil model, and all outputs."""
        ground = self._ground.refined(level)
        properties = self._properties.on(ground)
        with blaming("the model"):
            model, more = getattr(self, f"_{self._case.kind}")(ground, properties)
        outputs = model.outputs | more | {self.field: getattr(model, self.field)}
        for label, text in self._properties.facts():
            model.problem.portrait.add_fact(label, text)
        if not model.problem.portrait()["inputs"]:
            raise CaseError(
                "layers: Nothing is random. Give a property or a load as { mean = ..., cv = ... }."
            )
        for number, (given, limit) in enumerate(
            zip(self._case.limits, self.limits, strict=True), start=1
        ):
            outputs[limit.output] = self._output_for(
                given, model.outputs | more, f"limits[{number}]"
            )
        return model, outputs

    def _output_for(self, limit: schema.Limit, outputs: dict[str, Any], place: str) -> Any:
        histories = [name for name, x in outputs.items() if isinstance(x, sfem.History)]
        scalars = [
            name
            for name, x in outputs.items()
            if isinstance(x, ufl.Form | sfem.Derived | sfem.PointValue)
        ]
        names = [*histories, *scalars, *[_REMAINING] * bool(histories)]
        if limit.output == "exit gradient" and "flow" in names and limit.output not in names:
            key = "exit_length" if self._case.ground.mesh is None else "boundaries.exit"
            raise CaseError(
                f"ground.{key}: It is missing. Without a wall at the toe the exit gradient is "
                "unbounded there, so give the length of ground over which to take its mean."
            )
        if limit.output not in names:
            hint = schema.nearest(limit.output, names)
            raise CaseError(f"{place}.output: There is no output {limit.output!r}. {hint}")
        if (limit.at is None) == (limit.output in [*histories, _REMAINING]):
            cause = (
                f"It is missing, and {limit.output!r} changes in time"
                if limit.at is None
                else f"{limit.output!r} has no time"
            )
            raise CaseError(f"{place}.at: {cause}.")
        if limit.above is not None and any(word in limit.output for word in _MARGINS):
            raise CaseError(
                f"{place}.above: The design fails where {limit.output!r} is low. Give below."
            )
        if limit.below is not None and not any(word in limit.output for word in _MARGINS):
            notices.warn(
                f"{place}.below: This counts a small {limit.output!r} as the failure. If it must "
                "stay below that level, give above."
            )
        shares = np.atleast_2d(getattr(self._case, "ramp", 0.0))[:, -1]
        if limit.output.startswith("time to") and shares[-1] < shares.max():
            notices.warn(
                f"{place}.output: It is the time to that share of the settlement under the last "
                "load, and not under the preload. For the latter, end ramp at its peak."
            )
        depth = np.ptp(self._ground.extent[:, -1])
        if "settlement" in limit.output and (limit.above or 0) > depth / 2:
            raise CaseError(
                f"{place}.above: It is in metres, and the ground is {depth:g} m deep. Is it in mm?"
            )
        if limit.output == _REMAINING:
            parts = [outputs["final settlement"], outputs["settlement"].at(limit.at)]
            return sfem.Derived(lambda final, so_far: final - so_far, parts)
        return outputs[limit.output] if limit.at is None else outputs[limit.output].at(limit.at)

    def _value(self, ground: soil.Ground, given: Any, name: str) -> Any:
        """A load or a level, which may be random."""
        if not isinstance(given, schema.Variable):
            return given
        return sfem.RandomVariable(ground.mesh, marginal_of(given, given.mean), name=name)

    def _footings(self, ground: soil.Ground) -> list[soil.Footing]:
        given, loads = self._case.footings, []
        for number, footing in enumerate(given, start=1):
            _require_downward(footing.load, f"footings[{number}].load")
            loads.append(
                self._value(
                    ground, footing.load, name_of("load", f"footing {number}" * bool(given[1:]))
                )
            )
        return footings_of(self._case, loads)

    def _conductivity(self, properties: dict[str, Any]) -> Any:
        across, vertical = properties.pop("across"), properties.pop("conductivity")
        is_even = all(layer.anisotropy == 1 for layer in self._case.layers)
        return vertical if is_even else (*[across] * (self._site.dim - 1), vertical)

    def _settlement(self, ground: soil.Ground, properties: dict[str, Any]) -> tuple[Any, Any]:
        form = {"axisymmetric": self._case.ground.axisymmetric, "degree": 2}
        model = soil.Settlement(ground, **properties, footings=self._footings(ground), **form)
        more = (
            {}
            if model.angular_distortion is None
            else {"angular distortion": model.angular_distortion}
        )
        return model, more

    def _seepage(self, ground: soil.Ground, properties: dict[str, Any]) -> tuple[Any, Any]:
        high, low = (getattr(x, "mean", x) for _, x in self._case.water)
        if high < low:
            raise CaseError(
                "water.upstream_head: It is below downstream_head, so the flow and the exit "
                "gradient would be negative. Swap them, and mirror the walls if need be."
            )
        heads = {key: self._value(ground, x, name_of(key, "")) for key, x in self._case.water}
        model = soil.Seepage(ground, conductivity=self._conductivity(properties), **heads, degree=2)
        return model, {}

    def _consolidation(self, ground: soil.Ground, properties: dict[str, Any]) -> tuple[Any, Any]:
        case, fill = self._case, None
        if case.fill is not None:
            _require_downward(case.fill.pressure, "fill.pressure")
            fill = self._value(ground, case.fill.pressure, "pressure of the fill")
            if case.fill.shape is not None:
                if not case.footings:
                    raise CaseError(
                        "footings: A fill with a shape needs a place at which to read the "
                        "settlement. Add a footing there, with load = 0 and rigid = false."
                    )
                fill = fill * _broken_line(ground, self._site.fill_shape)
        times = [limit.at for limit in case.limits if limit.at]
        model = soil.Consolidation(
            ground, conductivity=self._conductivity(properties), **properties,
            footings=self._footings(ground), fill=fill, ramp=case.ramp, drained=case.drained,
            sealed=case.sealed, time_unit=schema.SECONDS[case.time_unit],
            axisymmetric=case.ground.axisymmetric,
            span=(min(times, default=None), max(times, default=None)),
        )  # fmt: skip
        more: dict[str, Any] = {}
        low, high = ground.extent
        for number, point in enumerate(case.piezometers, start=1):
            if len(point) != len(low) or (point < low).any() or (point > high).any():
                raise CaseError(
                    f"piezometers[{number}]: It must lie from {low.tolist()} to {high.tolist()}. "
                    "Its last entry is a height, and so negative below the surface."
                )
            more[f"piezometer {number}"] = sfem.History(sfem.PointValue(model.pore_pressure, point))
            self.units[f"piezometer {number}"] = "kPa"
            model.problem.portrait.add_fact(f"Piezometer {number}", f"at {tuple(point)} m")
        if case.fill is not None and case.fill.shape is not None:
            shares = ", ".join(f"{100 * share:g} % at x = {x:g} m" for x, share in case.fill.shape)
            whole = getattr(case.fill.pressure, "mean", case.fill.pressure)
            model.problem.portrait.add_fact("The fill's shape", f"of {whole:g} kPa: {shares}")
        return model, more

    def _loads_at_collapse(self, ground: soil.Ground) -> dict[str, Any]:
        case, pressures = self._case, {}
        for number, given in enumerate(case.surcharges, start=1):
            _require_downward(given.pressure, f"surcharges[{number}].pressure")
            span = given.x and (min(given.x), max(given.x))
            if span in pressures or (span is None and case.surcharges[1:]):
                raise CaseError(f"surcharges[{number}].x: Each needs a range of its own.")
            pressures[span] = self._value(ground, given.pressure, f"surcharge {number}")
        found = {"surcharge": pressures.get(None, pressures or None)}
        found["seismic"] = self._value(ground, case.seismic, "seismic coefficient")
        found["seismic_direction"] = case.seismic_direction
        found |= {"gap": case.accuracy.gap, "max_cells": case.accuracy.max_cells}
        if case.water is not None:
            found |= {
                "water_table": self._value(ground, case.water.table, "water table"),
                "ponded": case.water.ponded,
            }
        return found

    def _slope(self, ground: soil.Ground, properties: dict[str, Any]) -> tuple[Any, Any]:
        model = soil.Stability(ground, **properties, **self._loads_at_collapse(ground))
        return model, {}

    def _bearing(self, ground: soil.Ground, properties: dict[str, Any]) -> tuple[Any, Any]:
        loads: Any = self._loads_at_collapse(ground) | {"footing": self._footings(ground)[0]}
        model = soil.BearingCapacity(ground, **properties, **loads, allow_unstable=True)
        return model, {}


def _physical_keys(file: CaseFile) -> str:
    """The keys that change a sample. Only the file's own count, so a release may add keys."""
    keys: dict[str, Any] = tomllib.loads(file.text) | {"title": None, "limits": None}
    own = keys.get("accuracy", {}).items()
    keys["accuracy"] = {key: x for key, x in own if key not in schema.Accuracy.model_fields}
    return json.dumps(keys, sort_keys=True)


def _require_downward(load: Any, key: str) -> None:
    if getattr(load, "mean", load) < 0:
        raise CaseError(f"{key}: It presses downwards. Give it no sign.")


def _broken_line(ground: soil.Ground, points: Any) -> Any:
    """Straight between the points, and level beyond them."""
    x, share = ufl.SpatialCoordinate(ground.mesh)[0], ufl.as_ufl(float(points[0][1]))
    for (start, before), (end, after) in itertools.pairwise(points.tolist()):
        share += (after - before) * ufl.max_value(
            ufl.min_value((x - start) / (end - start), 1.0), 0.0
        )
    return share
