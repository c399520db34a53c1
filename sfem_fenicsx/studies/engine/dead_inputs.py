"""Refuse a listed input that reaches no output, as where a callable solves with a stale matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sfem_fenicsx.fields.inputs import InputTransform, coefficients_in, inputs_in, source_of
from sfem_fenicsx.outputs.requests import parts_of
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.forms.pointwise import Values
from sfem_fenicsx.studies.engine.arguments import Definition, checked_inputs
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator
from sfem_fenicsx.studies.engine.scheduler import Scheduler

_SCALES = np.arange(1.0, 6.5, 0.5)  # of the trials' ξ, since an input may matter in a tail alone
_FEWEST = 3  # trials that can be solved


class CheckedInputs(list[Any]):
    """Inputs that reach some output of a larger study, of which this study is a step."""


def with_inputs_of(study: Definition, outputs: Iterable[Any]) -> Definition:
    """List the inputs of some outputs, so that a step with fewer outputs still has them all."""
    found = {id(x): x for x in coefficients_in(list(map(parts_of, outputs))) if source_of(x)}
    return study._replace(inputs=CheckedInputs([*checked_inputs(study.inputs), *found.values()]))


def require_live_inputs(scheduler: Scheduler, listed: Any) -> None:
    """Change each input that only `inputs=` names, until an output changes. Collective."""
    if isinstance(listed, CheckedInputs):
        return
    model = scheduler.evaluator
    used = [output.definition for output in model.outputs.values()]
    seen = {source for source, _ in model.problem.inputs() + inputs_in(used)}
    suspects = [source for source, _ in inputs_in(checked_inputs(listed)) if source not in seen]
    with scheduler.raise_on_all_ranks(), notices.silenced(Warning), np.errstate(all="ignore"):
        if dead := [source.name for source in suspects if _is_dead(model, source)]:
            raise errors.ValueError(
                f"inputs= lists {', '.join(map(repr, dead))}, but changing "
                f"{'it' if len(dead) == 1 else 'them'} changes no output. A callable must assemble "
                "its matrices and vectors in each sample, and not once before the study. If no "
                "output should depend on an input, leave it out."
            )


def _is_dead(model: SampleEvaluator, suspect: InputTransform) -> bool:
    def drawn(source: InputTransform, index: int, scale: float) -> Floats:
        return source.values_of(source.drawn(0, index).mapped(lambda xi: scale * xi))

    def outputs(values: Values) -> Floats | None:
        batch = model.evaluate_at(values, 1)
        return None if batch.failures else np.hstack([x.ravel() for x in batch.outputs.values()])

    def anywhere(condition: Any) -> bool:
        return model.group.allreduce(bool(condition), max)

    solved = []
    for k, scale in enumerate(_SCALES):
        values = {source: drawn(source, k, scale) for source, _ in model.inputs}
        # Every other trial moves all of a field's variables together.
        other = (
            suspect.extreme(scale * (-1) ** (k // 2))[None] if k % 2 else drawn(suspect, k, -scale)
        )
        if not anywhere((other != values[suspect]).any()):
            continue
        before, after = outputs(values), outputs(values | {suspect: other})
        if before is None and after is None:
            continue
        if before is None or after is None or anywhere(not np.allclose(before, after, 1e-13, 0)):
            return False
        solved.append(before)
    if len(solved) < _FEWEST:
        return False
    # An output that marks an event may be the same in every trial, and still depend on the input.
    sizes = [int(np.prod(output.shape)) for output in model.outputs.values()]
    is_scalar = np.repeat([not output.shape for output in model.outputs.values()], sizes)
    is_mark = is_scalar & np.isin(solved, (0.0, 1.0)).all(axis=0) & (np.ptp(solved, axis=0) == 0)
    return not is_mark.any()
