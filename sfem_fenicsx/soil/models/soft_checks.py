"""Whether the model of soft soil holds, how large its time steps' error is, and its description."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.fields.inputs import at_medians
from sfem_fenicsx.outputs.requests import History, PointValue
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Bools, Floats
from sfem_fenicsx.runtime.formatting import number
from sfem_fenicsx.soil.description.model import median_of
from sfem_fenicsx.soil.loads.drains import Drains
from sfem_fenicsx.soil.materials.properties import medians_of
from sfem_fenicsx.soil.models.skeleton import Skeleton
from sfem_fenicsx.studies.evaluation import evaluate

_MOST_STRAIN = 0.3
_DIMENSIONS = {"modulus": "pressure", "pre_overburden_pressure": "pressure"}
_DIMENSIONS |= {"conductivity": "conductivity"}


def pressures_on(skeleton: Skeleton, fill: Any) -> Floats:
    """The median pressure of the loads on the top above each cell of all ranks. Collective."""
    ground = skeleton.outline.ground
    x = ground.midpoints()[:, :-1]
    found = (
        np.zeros(len(x)) if fill is None else medians_of(ground, ground.coefficient("fill", fill))
    )
    for place in skeleton.prints if skeleton.footings else ():
        low, high = place.corners[:, :-1].min(axis=0), place.corners[:, :-1].max(axis=0)
        area = place.area(skeleton.axisymmetric, ufl.SpatialCoordinate(ground.mesh))
        found = found + ((x > low) & (x < high)).all(axis=1) * median_of(place.footing.load) / area
    if not (found := np.concatenate(ground.mesh.comm.allgather(found))).max() > 0:
        remedy = notices.remedy_for("a load", "Give footings= or fill=.")
        raise errors.ValueError(f"Nothing loads the ground. {remedy}")
    return found


def check(
    model: Any, skeleton: Skeleton, coarser: Any, pressures: Floats, share: Any, strength: Any,
    is_soft: Bools,
) -> None:  # fmt: skip
    """Solve at the medians, on two sets of time steps, and note what that shows. Collective.

    Args:
        model: The `SoftSoil`.
        skeleton: Its skeleton.
        coarser: Its problem with half the steps.
        pressures: From `pressures_on`.
        share: The share of the loads at the present time.
        strength: The undrained strength at the present time.
        is_soft: Whether each local cell is of soft soil.
    """
    ground, description = skeleton.outline.ground, skeleton.description
    comm, top, x = ground.mesh.comm, ground.bounds()[1, -1], ground.midpoints()
    first = sum(comm.allgather(len(x))[: comm.rank])
    load = pressures[first : first + len(x)] / pressures.max()
    dx = ufl.dx(ground.mesh, degree=2 if ground.mesh.ufl_cell().is_simplex else 4)

    def mean(cells: Bools, value: Any) -> Any:
        mask = fem.Function(ground.space)
        mask.x.array[ground.space.dofmap.list[:, 0]] = cells
        mask.x.array[:] /= evaluate(lambda: None, {"v": mask * dx})["v"] or 1.0
        return mask * value * dx

    u, outputs = model.displacement, {"settlement": model.outputs["settlement"]}
    names, layer_of, _ = description.layers
    for k, name in enumerate(names):
        cells = is_soft & (load > 0.9) & (layer_of == k)
        outputs[f"\0{name}"] = History(mean(cells, -u[len(u) - 1].dx(len(u) - 1))).peak()
    # A slip reaches down by half the loaded width, and runs half under the load and half beside it.
    loaded = np.concatenate(comm.allgather(x[load > 0.1, 0]))
    is_shallow = is_soft & (x[:, -1] > top - np.ptp(loaded) / 2)
    has_edge = pressures.min() < 0.5 * pressures.max() and comm.allreduce(bool(is_shallow.any()))
    if has_edge:
        outputs["strength"] = History(mean(is_shallow & (load > 0.5), strength))
        outputs["share"] = History(PointValue(share, skeleton.outline.corners[0, 0]))
    with at_medians(model.problem.inputs()), notices.silenced(Warning):
        found = evaluate(model.problem, outputs)
        rough = evaluate(coarser, {"s": outputs["settlement"]})["s"]
    own = np.interp(coarser.history_times, model.times, found["settlement"])
    error = np.abs(rough - own).max() / 2  # of an order near 1.6
    description.error_sizes["Time steps"] = size = f"± {number(error, 2)} ⟨length⟩"
    description.errors["Time steps"] = (
        f"Halving the number of steps at the medians shows an error of {size} in the settlement. "
        "Each refinement of the mesh doubles them, so the mesh's entries include this error."
    )
    faults = [
        f"the mean strain of {name} reaches {found[chr(0) + name]:.0%}, and strains must be small"
        for name in names
        if found[f"\0{name}"] > _MOST_STRAIN
    ]
    if has_edge:
        capacity = (2 + np.pi) * (found["strength"] + found["strength"][0]) / 2
        if (ratio := (pressures.max() * found["share"] / capacity).max()) > 1:
            faults.append(
                f"the load reaches {ratio:.2g} times a rough estimate of the undrained capacity. "
                "Raise it in slower stages; or, if a check of its stability shows that it stands, "
                "give a larger strength_ratio"
            )
    for fault in faults:
        description.holds = False
        text = f"The model does not hold, so no target counts as met: {fault}."
        notices.warn(text, category=notices.RangeWarning)


def describe(
    model: Any, given: Mapping[str, Any], unit_weight: Any, water_table: Any, overburden: Any,
    drains: Sequence[Drains],
) -> None:  # fmt: skip
    """Describe the soil, the water table and the drains."""
    description = model.description
    description.forget_properties()
    for name, value in given.items():
        label = name.replace("_", " ").replace("ocr", "OCR").replace("poisson", "Poisson's")
        description.add_property(label, value, _DIMENSIONS.get(name, ""))
    description.add_property("unit weight", unit_weight, "unit weight")
    level = (
        ["at the surface"] if water_table is None else ["at the height ", (water_table, "length")]
    )
    description.add_fact("Water table", *level)
    if median_of(overburden):
        description.add_fact("Overburden", (overburden, "pressure"))
    (left, *_, base), (right, *_, top) = description.drawing.bounds
    for each in drains:
        sizes = [x for k in ("spacing", "diameter", "smear_diameter") for x in (
            f"; {k.replace('_', ' ')} ", (getattr(each, k), "length")
        )]  # fmt: skip
        sizes += ["; to the base"] if each.depth is None else ["; depth ", (each.depth, "length")]
        description.add_fact("Drains", each.pattern, *sizes, "; kh / ks ", (each.smear_ratio, ""))
        start, end = np.clip(sorted(each.x or (left, right)), left, right)
        x = np.linspace(start, end, int(np.clip((end - start) / each.spacing, 2, 60)))
        bottom = base if each.depth is None else max(top - each.depth, base)
        if description.drawing.bounds.shape[1] == 2:
            description.drawing.add_line(
                "vertical drains", np.array([[(a, top), (a, bottom)] for a in x])
            )
    description.left_out = (
        "large strains, the fill's buoyancy as it sinks, the fill's stiffness, and yield in shear"
    )
