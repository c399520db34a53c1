"""Checks of the outputs and the inputs that a study is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from sfem_fenicsx.fields.inputs import RandomInput
from sfem_fenicsx.runtime import errors


class Definition(NamedTuple):
    """What is studied: the arguments of these names that every study takes."""

    problem: Any
    outputs: Any
    inputs: Any = None
    check_solvers: bool = True


def checked_outputs(outputs: Any) -> Mapping[str, Any]:
    """Raise unless these can be a study's outputs."""
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise errors.TypeError('outputs must be a dict from names to outputs, as {"u": problem.u}.')
    if not outputs:
        raise errors.ValueError('outputs is empty. Name what to record, as {"u": problem.u}.')
    return outputs


def checked_inputs(inputs: Any) -> list[Any]:
    """The argument `inputs`, as a list of random inputs."""
    if inputs is None or isinstance(inputs, RandomInput):
        return [] if inputs is None else [inputs]
    listed = list(inputs.values() if isinstance(inputs, Mapping) else inputs)
    for item in listed:
        if not isinstance(item, RandomInput):
            raise errors.TypeError(
                "inputs must list RandomFields and RandomVariables, but has a "
                f"{type(item).__name__}."
            )
    return listed
