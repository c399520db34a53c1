"""What users can ask for as an output."""

import functools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy.typing as npt
import ufl
from dolfinx import fem

from sfem_fenicsx.meshes.spaces import is_nodal
from sfem_fenicsx.outputs.base import Output
from sfem_fenicsx.outputs.earlier import EarlierOutput, Pairs
from sfem_fenicsx.outputs.fields import ExpressionOutput, FunctionOutput
from sfem_fenicsx.outputs.histories import CrossingOutput, HistoryOutput, InstantOutput, PeakOutput
from sfem_fenicsx.outputs.points import PointOutput
from sfem_fenicsx.outputs.profiles import ProfileOutput
from sfem_fenicsx.outputs.scalars import (
    CallableOutput,
    ConstantOutput,
    DerivedOutput,
    FormOutput,
)
from sfem_fenicsx.problems.base import Problem, StepsInTime
from sfem_fenicsx.problems.callables import require_no_arguments
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import finite
from sfem_fenicsx.runtime.caches import CompilerOptions


@dataclass(frozen=True, eq=False)
class PointValue:
    """The output that is the value of a scalar at one point.

    Where the point lies between cells and the value jumps, the cell that comes first in the
    mesh's input gives it, on any partition. The point stays where it is if a callable moves the
    mesh.

    Args:
        expression: A scalar Function or UFL expression, such as `u[1]`.
        point: Coordinates of shape `(gdim,)`.

    Examples:
        A column sinks under its weight: at half its height by 3 γ H² / 8E.

        >>> import sfem_fenicsx as sfem
        >>> from sfem_fenicsx import soil
        >>> column = soil.Stratum(size=(1.0, 10.0), cells=(1, 4))
        >>> model = soil.Settlement(column, modulus=1e4, poisson_ratio=0.0, unit_weight=20.0)
        >>> middle = sfem.PointValue(model.displacement[1], (0.5, -5.0))
        >>> print(f"{sfem.evaluate(model.problem, {'u': middle})['u']:.3f}")
        -0.075
    """

    expression: Any
    point: npt.ArrayLike


@dataclass(frozen=True, eq=False)
class Profile:
    """The output that is a scalar's values along a straight line, such as a settlement trough.

    Its result is a `SeriesResult`, with statistics at each point.

    Args:
        expression: A scalar Function or UFL expression, such as `u[1]`.
        start: The first point, of shape `(gdim,)`.
        end: The last one.
        points: How many, equally spaced. At most 1,000.
    """

    expression: Any
    start: npt.ArrayLike
    end: npt.ArrayLike
    points: int = 51


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The output that is a UFL expression in a space of your choice.

    A bare expression goes into the discontinuous space of its own degree.

    Args:
        expression: A UFL expression with the space's shape.
        space: A Lagrange, DG or quadrature space.
    """

    expression: Any
    space: fem.FunctionSpace


@dataclass(frozen=True, eq=False)
class Derived:
    """The output that is a function of other scalar outputs.

    Unlike a callable, it keeps the batched evaluation and the adjoint gradients of its parts.

    Args:
        function: Takes one float for each part, and returns a float.
        parts: Scalar outputs.
    """

    function: Callable[..., float]
    parts: Sequence[Any]

    def __post_init__(self) -> None:
        if not isinstance(self.parts, Iterable) or getattr(self.parts, "ufl_shape", None) == ():
            raise errors.TypeError(
                f"parts must be a list of outputs, but got a {type(self.parts).__name__}. Put a "
                "single one in brackets."
            )


@dataclass(frozen=True, eq=False)
class History:
    """The output that is a scalar at every time of a problem in time, the first included.

    Its result is a `SeriesResult`, with statistics at each time.

    Args:
        output: A scalar output, such as a form or a `PointValue`.

    Examples:
        u starts at 8, and halves in each step. Between steps a history is linear.

        >>> import sfem_fenicsx as sfem
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        >>> dt = fem.Constant(V.mesh, 0.0)
        >>> a, L = (1 + dt) * u * v * ufl.dx, old * v * ufl.dx
        >>> problem = sfem.TransientProblem(
        ...     a, L, previous=old, times=[0, 1, 2], initial=8.0, step=dt
        ... )
        >>> history = sfem.History(problem.u * ufl.dx)
        >>> found = sfem.evaluate(problem, {"u": history, "at 3": history.crossing(3.0)})
        >>> print(found["u"].round(6), round(found["at 3"], 6))
        [8. 4. 2.] 1.5
    """

    output: Any

    def at(self, time: float) -> Any:
        """The scalar output that is its value at one time. Between two steps it is linear."""
        return _Instant(self, finite("time", time))

    def peak(self) -> Any:
        """The scalar output that is its largest value. For the least, record the negative."""
        return _Peak(self)

    def crossing(self, level: Any, *, never: float | None = None) -> Any:
        """The scalar output that is the first time at which it reaches a level, from either side.

        Args:
            level: A number, or a scalar output such as a share of the last value. Between two
                times the history is taken as linear.
            never: The time to give a sample that does not reach it. Otherwise that sample fails.
        """
        level = finite("level", level) if isinstance(level, numbers.Real | str) else level
        return _Crossing(self, level, None if never is None else finite("never", never))


@dataclass(frozen=True, eq=False)
class _Instant:
    output: History
    time: float


@dataclass(frozen=True, eq=False)
class _Peak:
    output: History


@dataclass(frozen=True, eq=False)
class _Crossing:
    output: History
    level: Any
    never: float | None


def outputs_of(requests: Mapping[str, Any], msh: Any, problem: Problem) -> dict[str, Output]:
    """Compile what a user asks for. `msh` serves where it names no mesh. Collective."""
    histories: dict[History, Output] = {}  # One that several outputs use is recorded once.
    return {name: _output_of(name, x, msh, problem, histories) for name, x in requests.items()}


def _output_of(
    name: str,
    request: Any,
    msh: Any,
    problem: Problem,
    histories: dict[History, Any],
    earlier: Pairs | None = None,
) -> Output:
    if earlier is None and isinstance(problem, StepsInTime) and not _has_history(request):
        earlier = problem.earlier_values(parts_of(request))
    part = functools.partial(
        _output_of, name, msh=msh, problem=problem, histories=histories, earlier=earlier
    )
    if isinstance(request, History):
        if request not in histories:
            histories[request] = HistoryOutput(name, part(request.output))
        return histories[request]
    if isinstance(request, _Instant | _Peak | _Crossing):
        inner: Any = part(request.output)
        if isinstance(request, _Crossing):
            level = request.level if isinstance(request.level, float) else part(request.level)
            return CrossingOutput(name, inner, level, request.never)
        return (
            PeakOutput(inner)
            if isinstance(request, _Peak)
            else InstantOutput(name, inner, request.time)
        )
    if isinstance(request, Derived):
        return DerivedOutput(name, request.function, list(map(part, request.parts)))
    output = _simple_output(name, request, msh, problem.compiler())
    return EarlierOutput(output, earlier) if earlier else output


def _has_history(request: Any) -> bool:
    if isinstance(request, Derived):
        return any(map(_has_history, request.parts))
    return isinstance(request, History | _Instant | _Peak | _Crossing)


def _simple_output(name: str, request: Any, msh: Any, compiler: CompilerOptions) -> Output:
    if isinstance(request, Output):
        return request
    if isinstance(request, ufl.Form | fem.Form):
        return FormOutput(name, request, compiler)
    if isinstance(request, PointValue):
        return PointOutput(name, request.expression, request.point, msh)
    if isinstance(request, Profile):
        ends = request.start, request.end
        return ProfileOutput(name, request.expression, ends, request.points, msh)
    if isinstance(request, Interpolated):
        return ExpressionOutput(name, request.expression, request.space, msh)
    if isinstance(request, fem.Constant) and not request.ufl_shape:
        return ConstantOutput(request)
    if isinstance(request, fem.Function) and is_nodal(request.function_space):
        return FunctionOutput(request)
    if isinstance(request, ufl.core.expr.Expr):
        return ExpressionOutput(name, request, None, msh)
    if callable(request) and not isinstance(request, ufl.Measure):
        require_no_arguments(request, f"The output {name!r}")
        return CallableOutput(name, request)
    hint = (
        " With blocks, problem.u is a list: give each entry." if isinstance(request, list) else ""
    )
    raise errors.TypeError(
        f"The output {name!r} is a {type(request).__name__}.{hint} Give a scalar UFL form, a "
        "Function, an uncompiled UFL expression, a PointValue, Profile, Interpolated or Derived, a "
        "callable without arguments, or one of a soil model's, as "
        'model.outputs["settlement"].'
    )


def parts_of(request: Any) -> list[Any]:
    """The forms, expressions and callables that a request is made of."""
    if isinstance(request, Output):
        return request.definition
    if isinstance(request, _Crossing) and not isinstance(request.level, float):
        return parts_of(request.output) + parts_of(request.level)
    if isinstance(request, History | _Instant | _Peak | _Crossing):
        return parts_of(request.output)
    if isinstance(request, Derived):
        return [found for part in request.parts for found in parts_of(part)]
    return [
        request.expression if isinstance(request, PointValue | Profile | Interpolated) else request
    ]
