"""Warn of an output that does not follow the samples, as where it reads the wrong Function."""

from collections.abc import Sequence

from mpi4py import MPI

from dolfinx import fem

from sfem_fenicsx.fields.inputs import Input, array_of, coefficients_in, has_alias, source_of
from sfem_fenicsx.outputs.base import Output
from sfem_fenicsx.problems.base import SOLUTIONS, Problem, written_by
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.solvers.packets import uses


def warn_if_dead(
    name: str, output: Output, problem: Problem, inputs: Sequence[Input], comm: MPI.Comm
) -> None:
    """Warn if an output uses nothing that varies, or a solution that is not solved. Collective."""
    varying = [*map(array_of, written_by(problem)), *(array for _, array in inputs)]
    used, spaces = (
        coefficients_in(output.definition),
        [u.function_space for u in problem.unknowns()],
    )
    is_live = any(map(source_of, used)) or has_alias(output.definition, varying)
    if used and not comm.allreduce(is_live):
        notices.warn(
            f"The output {name!r} uses neither the problem's solution nor a random input, so it is "
            "the same in every sample. collapse() and interpolate() make copies: give the solution "
            "itself, its sub(i), or a UFL expression of it."
        )
        return
    known = [*problem.definition().values()]
    for f in (f for f in used if type(f) is fem.Function):
        is_like = id(f) in SOLUTIONS or f.function_space in spaces
        if is_like and not comm.allreduce(
            f.x.array.any() or has_alias(f, varying) or uses(known, [f]), MPI.LOR
        ):
            notices.warn(
                f"The output {name!r} uses the Function {f.name!r}, which is zero, and which this "
                "problem does not solve for. Give it to the problem as u=, or study the Chain of "
                "all the problems."
            )
