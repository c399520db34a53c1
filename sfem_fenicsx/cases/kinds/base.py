"""What a kind of case must provide, and the helpers that the kinds share."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import CaseError, blaming, nearest
from sfem_fenicsx.cases.observations import Observation
from sfem_fenicsx.cases.properties import is_field, marginal_of
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime.arrays import Bools, Floats

_MOST_CELLS = {2: 100_000, 3: 20_000}  # of the size that the file gives
_MOST_ROWS = {2: 160, 3: 12}  # for the scales of fluctuation; refinements resolve finer laminae
_NO_LOADS = dict.fromkeys(("load", "horizontal_load", "moment"))

SECONDS = {"seconds": 1.0, "hours": 3600.0, "days": 86_400.0, "years": 365.25 * 86_400.0}
TimeUnit = Literal["seconds", "hours", "days", "years"]
Heights = list[float | None]
"""For each layer, the cell height that resolves its random fields, or None if it has none."""


class Setting(NamedTuple):
    """What a kind builds its soil model from, on one mesh.

    Attributes:
        ground: The first mesh, or a refinement of it.
        properties: The layers' properties as coefficients on that ground, by key.
        units: The report's units. A kind adds those of its own outputs, by name.
        variables: The random loads and levels that have been made, by name.
    """

    ground: soil.Ground
    properties: dict[str, Any]
    units: dict[str, str]
    variables: dict[str, sfem.RandomVariable]

    def value(self, given: Any, name: str) -> Any:
        """A load or a level: a number as it stands, or a `RandomVariable` of this name."""
        if not isinstance(given, schema.Variable):
            return given
        if name not in self.variables:
            marginal = marginal_of(given, given.mean)
            self.variables[name] = sfem.RandomVariable(self.ground.mesh, marginal, name=name)
        return self.variables[name]

    def load(self, given: Any, name: str, key: str) -> Any:
        """The `value` of a load that must act downwards. An error names `key`."""
        if getattr(given, "mean", given) < 0:
            raise CaseError(f"{key}: It presses downwards. Give it no sign.")
        return self.value(given, name)

    def footings(self, given: list[schema.Footing]) -> list[soil.Footing]:
        """The library's footings, with their loads."""
        loads = []
        for k, x in enumerate(given, start=1):
            owner = f" of footing {k}" if given[1:] else ""
            loads.append({
                "load": self.load(x.load, f"load{owner}", f"footings[{k}].load"),
                "horizontal_load": self.value(x.horizontal_load, f"horizontal load{owner}"),
                "moment": self.value(x.moment, f"moment{owner}"),
            })  # fmt: skip
        return footings_of(given, loads)


class Kind(schema.Case):
    """The keys at the top of every case, which can also make its mesh and its soil model.

    Attributes:
        observations: What has been seen on site, on which the random inputs are updated.
    """

    observations: schema.Several[Observation] = []

    FIELD: ClassVar[str]
    """The soil model's attribute that is recorded as a field, and written as a VTU file."""

    HAS_BOUNDS: ClassVar[bool] = False
    """Whether a single solve bounds its own mesh error."""

    IS_ONE_LINEAR_SOLVE: ClassVar[bool] = False
    """Whether a sample is so cheap that a small plane mesh is refined twice by default."""

    @abstractmethod
    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        """The first mesh, for a case without a Gmsh file."""

    @abstractmethod
    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        """The soil model, and any outputs beyond the model's own."""

    def has_fields(self) -> bool:
        """Whether a property varies at random from place to place."""
        given = (x for layer in self.layers for x in layer.properties().values())
        return any(is_field(x) or isinstance(x, schema.Fitted) for x in given)

    def times(self) -> list[float]:
        """The times after the start at which a limit or an observation needs an output."""
        seen = (time for x in self.observations for time in x.times())
        return sorted({time for time in (*(x.at for x in self.limits), *seen) if time})

    def events(self) -> list[str]:
        """The keys of the random loads that are another event each time, such as a flood."""
        return []

    def failing_side(self, output: str) -> str:
        """`"above"` or `"below"`: the side of a limit on which the design usually fails."""
        return "above"

    def limited(self, limit: schema.Limit, model: Any, outputs: dict[str, Any], key: str) -> Any:
        """The scalar output that a limit refers to. An error names `key`."""
        if limit.output not in outputs:
            hint = nearest(limit.output, outputs)
            raise CaseError(f"{key}.output: There is no output {limit.output!r}. {hint}")
        if limit.at is not None:
            raise CaseError(f"{key}.at: {limit.output!r} has no time.")
        return outputs[limit.output]


def footings_of(given: list[schema.Footing], loads: list[Any] | None = None) -> list[soil.Footing]:
    """The library's footings, with these loads or with none."""
    found = []
    for k, footing in enumerate(given):
        with blaming(f"footings[{k + 1}]"):
            keys: Any = dict(footing) | (loads[k] if loads else _NO_LOADS)
            found.append(soil.Footing(**keys))
    return found


def sides_touched(plan: Floats, footings: list[schema.Footing], spans: Iterable[Any] = ()) -> Bools:
    """Whether a loaded footing, or a load over a span of x, reaches each side of the plan."""
    reaches = [np.sort([span]) for span in spans]
    for footing in footings:
        if footing.load != 0 and footing.centre is not None and footing.width is not None:
            centre, width = (np.resize(x, len(plan)) for x in (footing.centre, footing.width))
            reaches.append(np.column_stack([centre - width / 2, centre + width / 2]))
    touched = np.zeros(plan.shape, dtype=bool)
    for reach in reaches:
        touched |= (reach - plan) * [-1, 1] > -1e-6 * np.ptp(plan[0])
    return touched


def level_layers(layers: list[Any], heights: Heights, dim: int) -> tuple[Floats, Heights]:
    """The depths of the layers' bottoms, and row heights that keep the mesh affordable."""
    thicknesses = np.array([layer.thickness for layer in layers])
    if thicknesses.min() < 1e-5 * thicknesses.sum():
        key = f"layers[{thicknesses.argmin() + 1}].thickness"
        raise CaseError(f"{key}: It is under 1/100,000 of the ground's depth. Check the units.")
    rows = sum(t / h for t, h in zip(thicknesses.tolist(), heights, strict=True) if h)
    return np.cumsum(thicknesses), [h and max(rows / _MOST_ROWS[dim], 1.0) * h for h in heights]


def require_few_cells(size: float | None, volume: float, dim: int) -> None:
    """Refuse a cell size that would make too large a mesh."""
    if size is not None and volume / size**dim > _MOST_CELLS[dim]:
        raise CaseError(f"ground.cell_size: It makes over {_MOST_CELLS[dim]:,} cells. Raise it.")
