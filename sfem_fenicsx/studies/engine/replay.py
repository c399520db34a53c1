"""Run single samples again, after a study has ended."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.generator import FieldSource
from sfem_fenicsx.fields.inputs import Input
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.errors import SampleError
from sfem_fenicsx.runtime.functions import function_with
from sfem_fenicsx.studies.engine.arguments import Definition
from sfem_fenicsx.studies.engine.batch import reason_of
from sfem_fenicsx.studies.engine.evaluator import Normals, SampleEvaluator


class Replayer:
    """Keeps a study's definition, and none of what it compiled. Collective.

    Attributes:
        setting: Makes the block in which the study's samples were solved.
    """

    setting: Callable[[], AbstractContextManager[Any]] = nullcontext

    def __init__(
        self,
        definition: Definition,
        inputs: list[Input],
        normals: Callable[[int], Normals],
    ) -> None:
        self._definition, self._inputs, self._normals = definition, inputs, normals
        # These need all ranks. Known from the start, they let one rank save a result on its own.
        self._facts = {
            source.name: source.facts()
            for source, _ in inputs
            if isinstance(source, FieldSource) and source.sites.is_distributed
        }

    def facts(self) -> dict[str, dict[str, str]]:
        """Each input's discretisation, for people to read. Not collective."""
        return {s.name: self._facts.get(s.name) or s.facts() for s, _ in self._inputs}

    def replay(self, index: int) -> dict[str, Any]:
        """Solve one sample, and leave everything at its values. Collective over the mesh."""
        model = SampleEvaluator(*self._definition, f"replay({index})")
        with model.running(restore=False, batches=False):
            return self._outputs(model, index)

    @contextmanager
    def visit(self, index: int) -> Iterator[dict[str, fem.Function]]:
        """The random fields and the field outputs of one sample. Collective over the mesh."""
        model = SampleEvaluator(*self._definition, f"the report on sample {index}")
        with model.running(batches=False):
            outputs = self._outputs(model, index)
            fields = {s.name: function_with(s.space, s.name, x) for s, x in model.inputs if s.space}
            yield fields | {name: x for name, x in outputs.items() if isinstance(x, fem.Function)}

    def at_means(self) -> dict[str, Any]:
        """Solve with every input at its mean, for the report. Collective over the mesh.

        Returns:
            The scalar `"outputs"`, and for a soil model the `"drawing"` of its solution. Both are
            left out if that solve fails.
        """
        definition = self._definition
        model = getattr(definition.problem, "model_description", None)
        if (shown := getattr(model, "solution", None)) is not None:
            definition = definition._replace(outputs={**definition.outputs, "\0solution": shown})
        evaluator = SampleEvaluator(*definition, "the solve at the mean values")
        values = {source: source.means()[None] for source, _ in evaluator.inputs}
        with notices.silenced(Warning), evaluator.running(batches=evaluator.is_transient):
            if (batch := evaluator.evaluate_at(values, 1)).failures:
                return {}
            outputs = evaluator.first_of(batch)
        found = {"outputs": {name: x for name, x in outputs.items() if isinstance(x, float)}}
        if model is not None and shown is not None:
            found["drawing"] = model.drawing_of(outputs["\0solution"])
        return found

    def _outputs(self, model: SampleEvaluator, index: int) -> dict[str, Any]:
        with self.setting():
            batch = model.evaluate(self._normals(index), np.arange(1))
        for error in batch.failures.values():
            raise SampleError(f"Sample {index} failed: {reason_of(error)}", index) from error
        return model.first_of(batch)
