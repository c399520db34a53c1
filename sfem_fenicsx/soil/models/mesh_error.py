"""The one check of a model's mesh: solve again, at the inputs' medians, with a higher degree."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sfem_fenicsx.outputs.requests import History
from sfem_fenicsx.problems.transient import TransientProblem
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.errors import SolveError
from sfem_fenicsx.runtime.notices import MeshWarning
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.studies.evaluation import evaluate

WARN_FROM = 0.07
"""The change, as a share, from which a mesh is too coarse. The error is then about 10 %."""

_MOST_DOFS = {2: 400_000, 3: 150_000}  # of the second solve
_MOST_WORK = 3e9  # its cells, times the cube of the dofs in each
_STEPS = 8  # how many times as many dofs a problem in time counts as having
_SMALL = 0.05  # of the largest settlement, below which a difference or a tilt is not judged


def warn_if_coarse(
    ground: Ground, model: Any, remade: Callable[[int], Any], degree: int, unknowns: int
) -> None:
    """Warn of the scalar output that changes most with the degree, if that is much. Collective.

    A mesh whose second solve would take more than some seconds is not checked.

    Args:
        ground: The model's ground.
        model: A soil model.
        remade: Makes the same model with elements of a given degree.
        degree: The degree of the second solve.
        unknowns: How many the model has at a node.
    """
    if notices.is_silenced(MeshWarning):  # A multilevel run measures the error itself.
        return
    if not _is_affordable(ground, degree, unknowns, isinstance(model.problem, TransientProblem)):
        return
    # A history is judged by its times and its end, which are outputs too.
    names = [name for name, output in model.outputs.items() if not isinstance(output, History)]
    with notices.silenced(Warning):  # The model itself has given them.
        try:
            coarse, fine = (_at_medians(x, names) for x in (model, remade(degree)))
        except SolveError:
            return  # A study reports such a sample, with its cause.
    changes = {name: _change(ground, name, coarse[name], fine) for name in names}
    name = max(names, key=lambda name: round(abs(changes[name]), 4))
    if abs(change := changes[name]) > WARN_FROM:
        notices.warn(
            f"On this mesh {name!r} is at least {100 * abs(change):.0f} % too "
            f"{'large' if change > 0 else 'small'}: at the inputs' medians it is "
            f"{coarse[name]:.4g}, and {fine[name]:.4g} with elements of degree {degree}.",
            "Use ground.refined() or a higher degree, or measure and remove the error with "
            "sfem.multilevel_monte_carlo.",
            code="finer mesh",
            category=MeshWarning,
        )


def _at_medians(model: Any, names: list[str]) -> dict[str, float]:
    medians = {source.name: source.medians() for source, _ in model.problem.inputs()}
    return evaluate(model.problem, {name: model.outputs[name] for name in names}, at=medians)


def _change(ground: Ground, name: str, coarse: float, fine: Mapping[str, float]) -> float:
    """The fraction by which an output's magnitude exceeds its value in the second solve."""
    # A difference of settlements, or the tilt under a central load, may be little but rounding.
    least = _SMALL * max((abs(x) for other, x in fine.items() if "settlement" in other), default=0)
    if "tilt" in name or "distortion" in name:
        least /= float(np.ptp(ground.extent[:, -1]))
    elif "settlement" not in name:
        least = 0.0
    return abs(coarse / fine[name]) - 1 if abs(fine[name]) > least else 0.0


def _is_affordable(ground: Ground, degree: int, unknowns: int, in_time: bool) -> bool:
    topology = ground.mesh.topology
    cells, dim = topology.index_map(topology.dim).size_global, topology.dim
    nodes = (degree + 1) ** dim
    if ground.mesh.ufl_cell().is_simplex:
        nodes = (degree + 1) * (degree + 2) * (degree + 3 if dim == 3 else 3) // 6
    dofs = unknowns * degree**dim * topology.index_map(0).size_global
    if in_time:  # On a distributed mesh, each step would factorise anew.
        dofs *= _STEPS if ground.mesh.comm.size == 1 else np.inf
    return dofs <= _MOST_DOFS[dim] and cells * (unknowns * nodes) ** 3 <= _MOST_WORK
