"""A case as a study: its soil model on each mesh, its outputs and its limits."""

import hashlib
import json
import tomllib
from typing import Any

import numpy as np
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import Kind, Setting
from sfem_fenicsx.cases.mistakes import CaseError, blaming
from sfem_fenicsx.cases.properties import Properties
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.problems.base import Problem
from sfem_fenicsx.runtime import notices

# Raise this with any change to a case's mesh or model, whose checkpoints then start anew.
_MESHES = 4
_FEW_CELLS = 2500  # which can be refined twice in little time
_UNITS = {"pressure": "kPa", "piezometer": "kPa", "settlement": "m"}  # by a word in the name


class Study:
    """Call it with a level for `(problem, outputs)`.

    Attributes:
        limits: The case's limits, as `Limit`s.
        refinements: The most that measure the mesh error.
        units: For the report.
        key: A hash that changes with anything that changes a sample.
        files: The files that the case names.
        field: The name of its field output.
        defaults: The value of each key that the file leaves out.
    """

    def __init__(self, file: CaseFile) -> None:
        self._case: Kind = file.case
        case, site = self._case, Site(file)
        self._properties = Properties(file, site)
        with blaming("ground"):
            self._ground = site.given_ground or case.mesh(site, self._properties.resolutions())
        is_linear = case.IS_ONE_LINEAR_SOLVE and site.dim == 2
        is_cheap = is_linear and len(self._ground.space.dofmap.list) <= _FEW_CELLS
        given = case.accuracy.refinements
        needs_none = case.HAS_BOUNDS and case.is_certain()
        usual = 0 if needs_none else 2 if is_cheap else 1
        self.refinements: int = usual if given is None else given
        self.units = {"length": "m", "force": "kN", "pressure": "kPa", "conductivity": "m/s"}
        self.units["time"] = getattr(case, "time_unit", "s")
        self.limits = [self._limit(limit) for limit in case.limits]
        times = sorted({limit.at for limit in case.limits if limit.at is not None})
        digest = hashlib.sha256(json.dumps([_MESHES, _physical_keys(file), times]).encode())
        self.files = list(self._properties.files)
        if case.ground.mesh is not None:
            self.files.append(file.beside(case.ground.mesh))
        self.field = case.FIELD
        for path in self.files:
            digest.update(path.read_bytes())
        self.key = digest.hexdigest()[:10]
        chosen = {"accuracy.refinements": str(self.refinements)} if given is None else {}
        self.defaults = case.defaults() | chosen

    def _limit(self, limit: schema.Limit) -> sfem.Limit:
        target, name = limit.target_index, limit.output
        if limit.target_probability is not None:
            target = float(-special.ndtri(limit.target_probability))
        if limit.at is not None:
            unit = self.units["time"]
            name += f" after {limit.at:g} {unit.removesuffix('s') if limit.at == 1 else unit}"
            self.units[name] = next((x for word, x in _UNITS.items() if word in name), "")
        return sfem.Limit(name, above=limit.above, below=limit.below, target=target)

    def __call__(self, level: int) -> tuple[Problem, dict[str, Any]]:
        ground = self._ground.refined(level)
        setting = Setting(ground, self._properties.on(ground), self.units)
        with blaming("the model"):
            model, more = self._case.model(setting)
        for label, text in self._properties.facts():
            model.description.add_fact(label, text)
        outputs = model.outputs | more | {self.field: getattr(model, self.field)}
        for k, (given, limit) in enumerate(zip(self._case.limits, self.limits, strict=True), 1):
            outputs[limit.output] = self._case.limited(
                given, model, model.outputs | more, f"limits[{k}]"
            )
            self._check_side_and_unit(given, f"limits[{k}]")
        return model.problem, outputs

    def _check_side_and_unit(self, limit: schema.Limit, key: str) -> None:
        if limit.above is not None and self._case.failing_side(limit.output) == "below":
            raise CaseError(
                f"{key}.above: The design fails where {limit.output!r} is low. Give below."
            )
        if limit.below is not None and self._case.failing_side(limit.output) == "above":
            notices.warn(
                f"{key}.below: This counts a small {limit.output!r} as the failure. If it must "
                "stay below that level, give above."
            )
        depth = np.ptp(self._ground.extent[:, -1])
        if "settlement" in limit.output and (limit.above or 0) > depth / 2:
            raise CaseError(
                f"{key}.above: It is in metres, and the ground is {depth:g} m deep. Is it in mm?"
            )


def _physical_keys(file: CaseFile) -> str:
    """The keys that change a sample. Only the file's own count, so a release may add keys."""
    keys: dict[str, Any] = tomllib.loads(file.text) | dict.fromkeys(
        ["title", "limits", "partial_factors"]
    )
    own = keys.get("accuracy", {}).items()
    keys["accuracy"] = {key: x for key, x in own if key not in schema.Accuracy.model_fields}
    return json.dumps(keys, sort_keys=True)
