"""A ground and its model as plain data, from which reports and notebooks describe them."""

import functools
import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.variable import RandomVariable
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.formatting import given, number
from sfem_fenicsx.soil.description.section_drawing import SectionDrawing
from sfem_fenicsx.soil.grounds.boundary import BoundaryFacets, Mask
from sfem_fenicsx.soil.grounds.ground import SIDES, Ground
from sfem_fenicsx.soil.grounds.supports import Supports
from sfem_fenicsx.soil.loads.footings import Footing
from sfem_fenicsx.soil.materials.properties import values_in

_MOST_LAYERS = 60
_PARTS = (RandomField, RandomVariable)


class ModelDescription:
    """A model notes in it what it is made of. Calling it gives the data, and is collective.

    Args:
        outline: The ground's boundary facets.
        summary: The model, in a sentence.

    Attributes:
        drawing: Takes the supports and the loads.
        dimensions: The dimension of each output, by name.
        errors: For the error budget, what the model itself approximates: a label and its words.
        error_sizes: The size of each of those errors, in a few words.
        caveats: For the error budget, what the model approximates by an unknown amount.
        left_out: The effects that the model ignores.
        holds: Whether the model is within its range. Otherwise no target counts as met.
        solution: The Function that the report draws: the displacement, the head or the velocity.
        has_free_surface: Whether that head holds only below a phreatic line.
    """

    def __init__(self, outline: BoundaryFacets, summary: str) -> None:
        self._ground, self._summary = outline.ground, summary
        self.drawing = SectionDrawing(outline)
        goes_on = self._ground.goes_on()
        self._endless = list(itertools.compress(SIDES, goes_on[:, :-1].T.ravel()))
        self.dimensions: dict[str, str] = {}
        self.errors: dict[str, str] = {}
        self.error_sizes: dict[str, str] = {}
        self.caveats: dict[str, str] = {}
        self.left_out, self.holds = "", True
        self.solution: fem.Function | None = None
        self.has_free_surface = False
        self._properties: dict[str, tuple[Any, str]] = {}
        self._facts: list[tuple[str, tuple[Any, ...]]] = []

    def add_property(self, label: str, value: Any, dimension: str = "") -> None:
        """Add a property that may differ between layers. A tuple has an entry for each axis."""
        for cached in ("layers", "_drawn"):
            vars(self).pop(cached, None)
        if isinstance(value, tuple | list):
            axes = (*("along x", "along y")[: len(value) - 1], "vertical")
            for axis, part in zip(axes, value, strict=True):
                self._properties[f"{label}, {axis}"] = part, dimension
        elif value is not None:
            self._properties[label] = value, dimension

    def forget_properties(self) -> None:
        """Drop the properties that have been added so far."""
        self._properties.clear()

    def add_fact(self, label: str, *parts: str | tuple[Any, str]) -> None:
        """A load or a boundary, told in text and in pairs of a value and its dimension."""
        self._facts.append((label, parts))

    def add_footing(
        self, label: str, footing: Footing, outline: BoundaryFacets, mask: Mask, per: str
    ) -> None:
        """`per` is `"line "` where forces are for each unit of length."""
        corners = outline.corners[mask].reshape(-1, outline.corners.shape[2])
        spans = zip("xy", corners.min(axis=0)[:-1], corners.max(axis=0)[:-1], strict=False)
        where = ", ".join(f"{k} from {number(a, 6)} to {given(b, 'length')}" for k, a, b in spans)
        rough = footing.rigid if footing.rough is None else footing.rough
        turns = footing.rotates or footing.eccentricity is not None or footing.moment is not None
        kind = ("rigid" if footing.rigid else "flexible") + (", rough" if rough else ", smooth")
        kind += ", free to tilt" if turns else (", held level" if footing.rigid else "")
        parts: list[Any] = [f"{kind}; {where}"]
        parts += [] if footing.width is None else ["; width: ", (footing.width, "length")]
        parts += ["; depth: ", (footing.depth, "length")] if footing.depth else []
        dimensions = dict.fromkeys(("load", "horizontal_load"), f"{per}force")
        dimensions |= {"eccentricity": "length", "moment": f"{per}moment"}
        for name, dimension in dimensions.items():
            if (value := getattr(footing, name)) is not None:
                parts += [f"; {name.replace('_', ' ')}: ", (value, dimension)]
        self.add_fact(label, *parts)
        is_marker = isinstance(footing.load, numbers.Real) and footing.load == 0
        along = footing.horizontal_load
        slant = 0.0 if along is None else median_of(along) / median_of(footing.load)
        self.drawing.add_footing(
            label,
            mask,
            rigid=footing.rigid,
            pressure=float(not is_marker),
            slant=slant,
            depth=footing.depth,
        )

    def add_boundaries(self) -> None:
        """Draw those that the ground has named. Collective."""
        ground, kinds = self._ground, {"base": "fixed", "sides": "on rollers", "exit": ""}
        for name, facets in sorted(ground.boundaries.items()):
            if kind := kinds.get(name, name):
                self.drawing.add_facets(kind, facets)

    def add_supports(
        self, outline: BoundaryFacets, supports: Supports, smooth_base: bool = False
    ) -> None:
        """The base and the rollers."""
        rollers = np.any([*supports.rollers, supports.base & smooth_base], axis=0)
        self.drawing.add_line("fixed", outline.corners[supports.base & ~rollers])
        self.drawing.add_line("on rollers", outline.corners[rollers])
        base = "on rollers" if smooth_base else "fixed"
        ends = ", and any side at which the ground ends is on rollers" if np.any(rollers) else ""
        self.add_fact("Supports", f"the base is {base}{ends}")

    def __call__(self) -> dict[str, Any]:
        names, _, values = self.layers
        dimensions = dict(self.dimensions)
        used = [x for x, _ in self._properties.values()]
        used += [x[0] for _, parts in self._facts for x in parts if not isinstance(x, str)]
        words = functools.partial(_words, dimensions)
        kinds = [dimension for _, dimension in self._properties.values()]
        layers = [[name, *map(words, own, kinds)] for name, own in zip(names, values, strict=True)]
        facts = [
            [label, "".join(x if isinstance(x, str) else words(*x) for x in parts)]
            for label, parts in self._facts
        ]
        return {
            "summary": f"{self._summary} {self._mesh_in_words()}".strip(),
            "layers": [["layer", *self._properties], *layers] if self._properties else [],
            "facts": [["load or boundary", ""], *facts],
            "drawing": self._drawn,
            "dimensions": dimensions,
            "inputs": {x.name: compat.tag_of(x).in_words for x in _inputs_in(used)},
            "errors": self.errors,
            "error sizes": self.error_sizes,
            "caveats": self.caveats,
            "left out": self.left_out,
            "holds": self.holds,
            "warnings": self._ground.warnings,
        }

    def drawing_of(self, values: fem.Function) -> dict[str, Any]:
        """Sample a value of `solution` on a grid over the drawn section. Collective."""
        assert self.solution is not None
        kind = "groundwater" if self.has_free_surface else self.solution.name
        return {"kind": kind, **self.drawing.sampled(values)}

    def _mesh_in_words(self) -> str:
        topology = self._ground.mesh.topology
        cells = topology.index_map(topology.dim).size_global
        kind = topology.cell_name().replace("hedron", "hedra") + ("s" if topology.dim == 2 else "")
        sizes = " × ".join(number(x, 4) for x in np.ptp(self._ground.extent, axis=0))
        beyond = f", goes on beyond its {' and '.join(self._endless)}" if self._endless else ""
        return f"The ground measures {sizes} ⟨length⟩{beyond}, and has {cells:,} {kind}."

    @functools.cached_property
    def _drawn(self) -> dict[str, Any]:
        return self.drawing.finished(*self.layers[:2])

    @functools.cached_property
    def layers(self) -> tuple[list[str], Any, list[list[Any]]]:
        """Their names from the top down, each local cell's layer, and each one's values."""
        ground, comm = self._ground, self._ground.mesh.comm
        cells = ground.space.dofmap.list[:, 0]
        named = np.full(len(cells), -1)
        for k, inside in enumerate(ground.layer_names.values()):
            named[inside] = k
        columns, options = [named], []
        for value, _ in self._properties.values():
            parts = _parts_of(value)
            columns.append(np.full(len(cells), -1))
            for k, (indicator, _) in enumerate(parts):
                columns[-1][slice(None) if indicator is None else indicator.x.array[cells] != 0] = k
            options.append([part for _, part in parts] + [None])
        keys, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        heights = ground.midpoints()[:, -1]
        own = {tuple(key): heights[which == k].max() for k, key in enumerate(keys.tolist())}
        tops = sorted((-top, key) for part in comm.allgather(own) for key, top in part.items())
        order = list(dict.fromkeys(key for _, key in tops))[:_MOST_LAYERS]
        labels = [*ground.layer_names, ""]
        names = [
            labels[key[0]] or (f"layer {n}" if order[1:] else "soil")
            for n, key in enumerate(order, 1)
        ]
        places = np.array([order.index(key) if key in order else -1 for key in own], dtype=int)
        values = [[parts[k] for parts, k in zip(options, key[1:], strict=True)] for key in order]
        return names, places[which], values


def notebook_view(description: ModelDescription) -> str | None:
    """What Jupyter shows. Showing must not be collective, so a distributed mesh has no view."""
    if description.drawing.is_distributed:
        return None
    model = description()
    model["drawing"] = model["drawing"] | {"mesh": description.drawing.mesh_lines()}
    from sfem_fenicsx.report import pages

    return pages.model_view(model)


def median_of(value: Any) -> float:
    """A load or a level with its random inputs at their medians, or zero if it varies in space."""
    found = values_in(ufl.as_ufl(value))
    return 0.0 if found is None else float(found[0, 0])


def view_of_ground(ground: Ground) -> str | None:
    """What Jupyter shows of a ground: its mesh, and its named boundaries."""
    description = ModelDescription(BoundaryFacets(ground), "")
    description.add_boundaries()
    return notebook_view(description)


class SoilModel:
    """A model, which Jupyter draws and describes."""

    problem: Any

    @property
    def warnings(self) -> list[str]:
        """The warnings from making the model, which its problem keeps for the report."""
        return list(self.problem.warnings)

    @warnings.setter
    def warnings(self, texts: list[str]) -> None:
        self.problem.warnings = texts

    @property
    def description(self) -> ModelDescription:
        """What the report says of the model. A script may add facts to it."""
        return self.problem.model_description

    def _repr_html_(self) -> str | None:
        return notebook_view(self.description)


def _inputs_in(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [x for part in value for x in _inputs_in(part)]
    terminals = traverse_unique_terminals(value) if isinstance(value, ufl.core.expr.Expr) else ()
    return sorted((x for x in terminals if isinstance(x, _PARTS)), key=lambda x: x.name)


def _parts_of(value: Any) -> list[tuple[Any, Any]]:
    """The layers of a `layered` coefficient: what is zero outside each, and the value inside."""
    terms, parts = [value], list[tuple[Any, Any]]()
    while terms:
        term = terms.pop()
        operands = getattr(term, "ufl_operands", ())
        marks = [x for x in (term, *operands) if compat.tag_of(x) == "layer"]
        if isinstance(term, ufl.classes.Sum):
            terms += operands
        elif marks and (not operands or isinstance(term, ufl.classes.Product)):
            parts.append((marks[0], next((x for x in operands if x is not marks[0]), 1.0)))
        elif fields := [x for x in (term, *operands) if _is_confined(x)]:
            if operands and not isinstance(term, ufl.classes.Product):
                return [(None, value)]
            parts.append((fields[0], term))
        else:
            return [(None, value)]
    overlaps = np.sum([x.x.array != 0 for x, _ in parts], axis=0) > 1
    return (
        [(None, value)] if parts[0][0].function_space.mesh.comm.allreduce(overlaps.sum()) else parts
    )


def _is_confined(x: Any) -> bool:
    is_cellwise = isinstance(x, RandomField) and not x.ufl_element().degree
    return is_cellwise and bool(compat.tag_of(x).in_words.get("is confined"))


def _words(dimensions: dict[str, str], value: Any, dimension: str) -> str:
    """A value in words. An input that stands for it gets its dimension noted."""
    if value is None:
        return "none"
    if isinstance(value, _PARTS):
        dimensions.setdefault(value.name, dimension)
        return f"⟦{value.name}⟧"
    if isinstance(value, Mapping | tuple | list) or np.ndim(getattr(value, "value", 0)):
        return " and ".join(
            _words(dimensions, x, dimension) for x in getattr(value, "value", value)
        )
    if isinstance(value, fem.Constant | numbers.Real | ufl.classes.RealValue | ufl.classes.Zero):
        return given(float(value.value if isinstance(value, fem.Constant) else value), dimension)
    if isinstance(value, np.ndarray):
        return _words(dimensions, value.tolist(), dimension)
    if isinstance(value, ufl.classes.Product):
        factor, rest = sorted(value.ufl_operands, key=lambda x: isinstance(x, _PARTS))
        is_fixed = isinstance(factor, ufl.classes.RealValue | fem.Constant)
        if is_fixed and not isinstance(factor, _PARTS) and isinstance(rest, _PARTS):
            dimensions.setdefault(rest.name, dimension)
            return f"{_words(dimensions, factor, '')} × {rest.name}"
    terminals = list(traverse_unique_terminals(value))
    names = [x.name for x in _inputs_in(value)]
    placed = any(
        isinstance(x, ufl.SpatialCoordinate | fem.Function) and not isinstance(x, _PARTS)
        for x in terminals
    )
    return "a function of " + " and ".join([*names, *["position"] * placed] or ["constants"])
