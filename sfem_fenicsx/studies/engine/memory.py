"""Whether what a run keeps of its outputs fits in memory."""

import math
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import coefficients_in
from sfem_fenicsx.meshes.spaces import size_of
from sfem_fenicsx.outputs.base import Output
from sfem_fenicsx.outputs.requests import Interpolated
from sfem_fenicsx.runtime.memory import require_memory

_WORK = 56.0  # bytes a sample, while one output's statistics are computed
_KEPT = 16.0  # bytes a sample of each scalar: the samples, and the same in order
_MOMENTS = 96.0  # bytes a dof of each field: its order, and two of its sums or its five statistics


def require_room(
    outputs: Mapping[str, Any], samples: int, comm: MPI.Comm, *, block: int = 1
) -> None:
    """Raise on every rank unless each can keep these outputs. Collective.

    Args:
        outputs: Compiled ones; or the user's requests, which are then taken at their least size.
        samples: How many the run is sure to take.
        comm: The study's ranks.
        block: How many samples go through together.
    """
    sizes = [_dofs_of(output) for output in outputs.values()]
    fields = [size for size in sizes if size is not None]
    scalars = sum(
        _entries_of(x) for x, size in zip(outputs.values(), sizes, strict=True) if size is None
    )
    kept, moments = (_WORK + _KEPT * scalars) * samples, (_MOMENTS + 8 * block) * sum(fields)
    what = f"Keeping {samples:,} samples" + (
        f" of {scalars:,} scalar outputs" if scalars > 1 else ""
    )
    remedy = "Ask for fewer."
    if scalars > 3:
        remedy = (
            "Every rank keeps every sample of a scalar, so more ranks do not help. Ask for fewer "
            "samples or outputs, or give many values as one field, which keeps only its moments."
        )
    if comm.allreduce(moments > kept, MPI.LOR):
        what = (
            f"Keeping the moments of {len(fields):,} field output{'s' if len(fields) > 1 else ''}"
        )
        remedy = (
            "Fewer samples do not help. Record fewer fields in each run, interpolate them into a "
            "smaller space, or distribute the mesh over more machines."
        )
    require_memory(kept + moments, what, remedy, comm)


def _entries_of(output: Any) -> int:
    """How many numbers a sample keeps of an output that is no field, at least."""
    return math.prod(output.shape) if isinstance(output, Output) else 1


def _dofs_of(output: Any) -> int | None:
    """The local dofs of a field, at least, or None for a scalar."""
    if isinstance(output, Output | Interpolated):
        return size_of(output.space) if isinstance(output.space, fem.FunctionSpace) else None
    if isinstance(output, fem.Constant) or not isinstance(output, ufl.core.expr.Expr):
        return None
    if isinstance(output, fem.Function):
        return 0 if output.function_space.component() else size_of(output.function_space)
    spaces = [c.function_space for c in coefficients_in(output) if isinstance(c, fem.Function)]
    cells = (V.mesh.topology.index_map(V.mesh.topology.dim).size_local for V in spaces)
    return min(cells, default=0) * math.prod(output.ufl_shape)
