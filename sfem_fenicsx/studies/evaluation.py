"""Solve a problem once, for values of the user's choice."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.generator import FieldSource
from sfem_fenicsx.fields.inputs import Input, inputs_in, unique_inputs
from sfem_fenicsx.problems.callables import named_by
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import function_on
from sfem_fenicsx.runtime.parallel.mpi import in_common_order, raise_on_all_ranks
from sfem_fenicsx.studies.engine.evaluator import SampleEvaluator


@notices.collecting()
def evaluate(
    problem: Any,
    outputs: Mapping[str, Any],
    *,
    at: Mapping[str, Any] | None = None,
    inputs: Sequence[Any] | None = None,
    check_solvers: bool = True,
) -> dict[str, Any]:
    """Solve once, as for a hand check on uniform soil. Collective over the mesh's ranks.

    Inputs keep their present values. They start at their medians, not their means: a lognormal
    input's median is mean / √(1 + cv²). The problem needs no random input. The inputs and the
    solution hold their earlier values again afterwards, so name the solution as an output to keep
    it.

    Args:
        problem: As for `monte_carlo`.
        outputs: As for `monte_carlo`.
        at: Other values, by the inputs' names. A field takes a number, a Function, a callable as
            for `interpolate`, or its local dofs; it stays zero outside its own cells.
        inputs: As for `monte_carlo`, where `at` names one that only a callable uses.
        check_solvers: As for `monte_carlo`.

    Returns:
        The outputs by name: floats, arrays for profiles, and Functions for fields.

    Raises:
        SolveError: The matrix is singular, a coefficient is out of range, or the solver failed.

    Examples:
        A column settles under its weight by γ H² / 2E.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> E = sfem.RandomVariable(column.mesh, sfem.LogNormal(mean=1e4, cv=0.5), name="E")
        >>> model = soil.Settlement(column, modulus=E, poisson_ratio=0.0, unit_weight=20.0)
        >>> found = sfem.evaluate(model.problem, model.outputs, at={"E": 1e4})
        >>> print(f"{found['settlement']:.3f}")
        0.100
    """
    model = SampleEvaluator(problem, outputs, inputs, check_solvers, "evaluate")
    named = inputs_in([named_by(function) for function in model.callables])
    model.inputs = unique_inputs(model.inputs + named)
    known = {item.source.name: item for item in model.inputs}
    values = {source: array.copy()[None] for source, array in model.inputs}
    with raise_on_all_ranks(model.group):
        if not isinstance(at, Mapping | None):
            raise errors.TypeError('at must map names of inputs to values, as {"E": 40e3}.')
        for name in set(at or ()) - set(known):
            raise errors.ValueError(
                f"at= names {name!r}, but the random inputs are {list(known)}. Give one that a "
                "callable hides in inputs=, and set an ordinary Constant or Function yourself."
            )
    for name in in_common_order(model.group, at or {}, "at="):
        source = known[name].source
        with raise_on_all_ranks(model.group):
            values[source] = _values_of(known[name], (at or {})[name])[None]
        if source.space is None and not np.allclose(
            everyone := model.group.allgather(values[source]), everyone[0], rtol=1e-9, atol=0
        ):
            raise errors.ValueError(
                f"at= gives {name!r} other values on other ranks of the mesh. Give all the same."
            )
    # The tuned path's set-up pays even for one sample where that takes many steps.
    with model.running(batches=model.is_transient):
        batch = model.evaluate_at(values, 1)
        if batch.failures:
            raise batch.failures.pop(0)
        return model.first_of(batch)


def _values_of(item: Input, given: Any) -> Floats:
    source, size = item.source, len(item.array)
    is_function = isinstance(given, fem.Function)
    if source.space is not None and (
        is_function or (callable(given) and not hasattr(given, "ufl_shape"))
    ):
        if is_function and given.function_space.mesh is not source.mesh:
            raise errors.ValueError(f"at= gives {source.name!r} a Function of another mesh.")
        function = function_on(source.space)
        function.interpolate(given)
        given = function.x.array
    values = np.asarray(given if isinstance(given, numbers.Real | Sequence | np.ndarray) else None)
    if (
        values.dtype.kind not in "biuf"
        or values.shape not in ((), (size,))
        or not np.isfinite(values).all()
    ):
        others = (
            f", a Function, a callable of x or {size:,} local dofs"
            if source.space is not None
            else ""
        )
        raise errors.ValueError(
            f"at= must give {source.name!r} a finite number{others}, but got {given!r:.60}."
        )
    inside = source.sites.of_dof >= 0 if isinstance(source, FieldSource) else np.ones(size, bool)
    return np.where(inside, values, 0.0)
