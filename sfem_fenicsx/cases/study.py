"""A case as a study: its soil model on each mesh, its outputs and its limits."""

import hashlib
import json
from typing import Any, cast

import numpy as np
from scipy import special

import sfem_fenicsx as sfem
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import SECONDS, Kind, Setting
from sfem_fenicsx.cases.mistakes import CaseError, blaming, nearest
from sfem_fenicsx.cases.observations import Observation
from sfem_fenicsx.cases.properties import Properties
from sfem_fenicsx.cases.reading import with_values
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.problems.base import Problem
from sfem_fenicsx.runtime import notices

# Raise this with any change to a case's mesh or model, whose checkpoints then start anew.
_MESHES = 6
_FEW_CELLS = 2500  # which can be refined twice in little time
_IN_PROPORTION = (
    ("settlement", "tilt", "distortion"),
    ("factor of safety", "bearing capacity", "load factor", "thrust", "lower bound", "upper bound"),
)
_UNITS = {"pressure": "kPa", "piezometer": "kPa", "settlement": "m"}  # by a word in the name


class Study:
    """Call it with a level for `(problem, outputs)`.

    Args:
        file: The case.
        fits: The fits of other versions of it, to which new ones are added.

    Attributes:
        limits: The case's limits, as `Limit`s.
        observations: The case's observations, as `Observation`s.
        knowledge: The error budget's lines on its model factors and its uncertain means.
        refinements: The most that measure the mesh error.
        units: For the report.
        key: A hash that changes with anything that changes a sample.
        files: The files that the case names.
        field: The name of its field output.
        defaults: The value of each key that the file leaves out.
    """

    def __init__(self, file: CaseFile, fits: dict[Any, Any] | None = None) -> None:
        seconds = SECONDS[getattr(file.case, "time_unit", "seconds")]
        numbered = enumerate(file.case.observations, start=1)
        seen = [x.read(file, seconds, f"observations[{k}]") for k, x in numbered]
        self._case: Kind = file.case.model_copy(update={"observations": seen})
        case, site = self._case, Site(file)
        self._earlier = {k: self._as_it_was(file, k) for k in range(1, len(seen) + 1)}
        self.observations = [
            one for k, x in enumerate(seen, start=1) for one in x.of_output(_observed(k, x))
        ]
        self._properties = Properties(file, site, {} if fits is None else fits)
        self.knowledge = [
            *map(_budget_line, case.model_factors),
            *self._properties.uncertain_means(),
        ]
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
        times = case.times()
        times = [*times[:1], *times[-1:], *(x.under for x in seen)]
        digest = hashlib.sha256(json.dumps([_MESHES, _physical_keys(file), times]).encode())
        self.files = list(self._properties.files)
        if case.ground.mesh is not None:
            self.files.append(file.beside(case.ground.mesh))
        self.field = case.FIELD
        for path in self.files:
            digest.update(path.read_bytes())
        self.files += [file.beside(x.file) for x in seen if x.file is not None]
        self.key = digest.hexdigest()[:10]
        chosen = {"accuracy.refinements": str(self.refinements)} if given is None else {}
        self.defaults = case.defaults() | chosen

    def _as_it_was(self, file: CaseFile, number: int) -> Kind | None:
        """The case under the loads of an observation, if they were different."""
        seen, key = self._case.observations[number - 1], f"observations[{number}]"
        if self._case.is_certain():
            raise CaseError(f"{key}: Nothing in the case is random, so there is nothing to update.")
        for event in (x for x in self._case.events() if x not in (seen.under or ())):
            raise CaseError(
                f"{key}.under: {event} is random, and stands for an event that is still to come. "
                f'Give its value at the time of the observation, as under = {{ "{event}" = 0.0 }}.'
            )
        if seen.under is None:
            if any(_rules_out(seen, limit) for limit in self._case.limits):
                raise CaseError(
                    f"{key}.under: Under the same loads, this observation rules out failure by "
                    "itself. Give the loads that were different then."
                )
            return None
        for name in (x for x in seen.under if x.startswith(("ground", "layers", "accuracy"))):
            raise CaseError(f"{key}.under: Only a load or a level can differ, and not {name}.")
        try:
            earlier = with_values(file, seen.under, is_exact=True).case
        except CaseError as error:
            raise CaseError(f"{key}.under: {error}") from None
        return cast(Kind, earlier.model_copy(update={"observations": self._case.observations}))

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
        setting = Setting(ground, self._properties.on(ground), self.units, {})
        with blaming("the model"):
            model, more = self._case.model(setting)
        for label, text in self._properties.facts():
            model.description.add_fact(label, text)
        own, problems = model.outputs | more, []
        factors = self._factors(setting, own)
        outputs = {name: _times(factors.get(name), x) for name, x in own.items()}
        for k, (given, limit) in enumerate(zip(self._case.limits, self.limits, strict=True), 1):
            limited = self._case.limited(given, model, own, f"limits[{k}]")
            if limit.output not in outputs:
                outputs[limit.output] = _times(factors.get(given.output), limited)
            self._check_side_and_unit(given, f"limits[{k}]")
        for k, seen in enumerate(self._case.observations, start=1):
            known = outputs
            if (earlier := self._earlier[k]) is not None:
                with blaming(f"observations[{k}].under"):
                    other, more = earlier.model(setting)
                problems.append(other.problem)
                known = {n: _times(factors.get(n), x) for n, x in (other.outputs | more).items()}
            outputs[_observed(k, seen)] = _checked_output(seen, known, f"observations[{k}]")
        problem = model.problem
        if problems:
            problem = sfem.Chain(*problems, problem, lazy=True)
            problem.model_description = model.problem.model_description
        return problem, outputs | {self.field: getattr(model, self.field)}

    def _factors(self, setting: Setting, outputs: dict[str, Any]) -> dict[str, Any]:
        """The model factor of each output that has one, or that follows from one that has."""
        found, known = {}, [*outputs, *(x.output for x in self._case.limits)]
        for k, given in enumerate(self._case.model_factors, start=1):
            for name in given.outputs():
                if name not in known or name in found:
                    cause = f"There is no output {name!r}. {nearest(name, known)}"
                    cause = f"{name!r} has a model factor already." if name in found else cause
                    raise CaseError(f"model_factors[{k}].output: {cause}")
                found[name] = setting.value(given, _budget_line(given)[1])
        shared = {_quantity(name): x for name, x in reversed(found.items())}
        return {x: shared[_quantity(x)] for x in known if _quantity(x) in shared} | found

    def _check_side_and_unit(self, limit: schema.Limit, key: str) -> None:
        if limit.above is not None and self._case.failing_side(limit.output) == "below":
            raise CaseError(
                f"{key}.above: The design fails where {limit.output!r} is low. Give below."
            )
        if limit.below is not None and self._case.failing_side(limit.output) == "above":
            text = (
                f"{key}.below: This counts a small {limit.output!r} as the failure. If it must "
                "stay below that level, give above."
            )
            if limit.has_target():
                raise CaseError(text)
            notices.warn(text)
        depth = np.ptp(self._ground.extent[:, -1])
        if "settlement" in limit.output and (limit.above or 0) > depth / 2:
            raise CaseError(
                f"{key}.above: It is in metres, and the ground is {depth:g} m deep. Is it in mm?"
            )


def _quantity(output: str) -> str:
    """A name that is shared by the outputs that are in proportion to each other."""
    groups = (words for words in _IN_PROPORTION if any(word in output for word in words))
    return next(groups, (output,))[0]


def _product(factor: float, value: float) -> float:
    return factor * value


def _times(factor: Any, output: Any) -> Any:
    """An output times its model factor, if it has one."""
    if factor is None:
        return output
    if isinstance(output, sfem.History):
        return sfem.History(_times(factor, output.output))
    if isinstance(output, sfem.PointValue):  # A collapse model can refine near a limit on this.
        return sfem.PointValue(factor * output.expression, output.point)
    return sfem.Derived(_product, [factor, output])


def _budget_line(factor: schema.ModelFactor) -> tuple[str, str, str]:
    name, cv = (
        f"model factor on {factor.outputs()[0]}",
        factor.cv or (factor.std or 0) / factor.mean,
    )
    text = (
        f"Each sample multiplies {', '.join(factor.outputs())}, and what is in proportion to it, "
        f"by a {factor.distribution} factor with a mean of {factor.mean:g} and a cv of {cv:.3g}."
    )
    return f"The {name}", name, text


def _rules_out(seen: Observation, limit: schema.Limit) -> bool:
    """Whether an output that was seen to keep a bound cannot exceed a limit."""
    if (seen.output, seen.at) != (limit.output, limit.at):
        return False
    pairs = (limit.below, seen.above), (seen.below, limit.above)
    return any(low is not None and high is not None and low <= high for low, high in pairs)


def _observed(number: int, seen: Observation) -> str:
    """The name of the study's output that an observation is of."""
    return seen.output if seen.under is None else f"{seen.output} in observation {number}"


def _checked_output(seen: Observation, outputs: dict[str, Any], key: str) -> Any:
    if seen.output not in outputs:
        hint = nearest(seen.output, outputs)
        raise CaseError(f"{key}.output: There is no output {seen.output!r}. {hint}")
    if isinstance(outputs[seen.output], sfem.History) != bool(seen.times()):
        cause = "has no time" if seen.times() else "changes in time, so it needs one"
        raise CaseError(f"{key}.at: {seen.output!r} {cause}.")
    return outputs[seen.output]


def _physical_keys(file: CaseFile) -> str:
    """The keys that change a sample. Only the file's own count, so a release may add keys."""
    left_out = ("title", "limits", "partial_factors", "observations", "system")
    keys = {key: x for key, x in file.given.items() if key not in left_out}
    own = keys.get("accuracy", {}).items()
    keys["accuracy"] = {key: x for key, x in own if key not in schema.Accuracy.model_fields}
    return json.dumps(keys, sort_keys=True)
