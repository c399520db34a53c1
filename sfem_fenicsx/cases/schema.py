"""The tables that every kind of case shares. Units are metres, kilonewtons, degrees and m/s.

Each table's docstring lists its keys, and `scripts/case_keys.py` makes the manual's page from it.
"""

import json
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from sfem_fenicsx.cases.mistakes import mistake, nearest
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats

FORMAT = 1
Item = TypeVar("Item")

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Length = Annotated[float, Field(ge=1e-3, le=1e5)]
Margin = Annotated[float, Field(ge=0, le=1e5)]
Scale = Annotated[float, Field(ge=1e-2)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Line = Annotated[list[Pair], Field(min_length=2, max_length=1000)]
Name = Annotated[str, Field(min_length=1, max_length=200)]

_LARGEST, _SMALLEST = 1e12, 1e-20  # of any number but zero
_LARGEST_OF = {
    **dict.fromkeys(("upstream_head", "downstream_head"), 1e5),
    **dict.fromkeys(("pressure", "cohesion"), 1e7),
    **dict.fromkeys(("surface", "bottom", "table", "shape", "x", "y", "centre"), 1e8),
    **dict.fromkeys(("load", "modulus"), 1e9),
}


_LARGEST_CV_OF = {
    "unit_weight": 0.5,
    "poisson_ratio": 0.8,
    "friction_angle": 0.8,
    "void_ratio": 0.8,
}


def by_type(**kinds: Any) -> Any:
    """A value that may be of several kinds, which is told by its type alone."""

    def kind_of(value: Any) -> str:
        if isinstance(value, dict):
            is_fitted = "soundings" in kinds and {"soundings", "factor"} & set(value)
            return "<soundings>" if is_fitted else "<table>"
        if isinstance(value, list):
            return "<list>"
        return "<text>" if isinstance(value, str) else "<number>"

    choices: Any = None
    for name, kind in kinds.items():
        tagged = Annotated[kind, Tag(f"<{name}>")]  # type: ignore[valid-type]
        choices = tagged if choices is None else choices | tagged
    words = {"number": "a number", "table": "a table in braces", "list": "a list", "text": "a name"}
    message = "It must be " + " or ".join(words[name] for name in kinds if name in words)
    message += "" if "text" in kinds else ", with no quotes and no unit"
    return Annotated[
        choices, Discriminator(kind_of, custom_error_type="kind", custom_error_message=message)
    ]


def _numbers_in(value: Any, depth: int = 2) -> list[float]:
    """The numbers in a scalar, a list, a list of points, or a distribution's moments."""
    if isinstance(value, dict) and depth == 2:
        return _numbers_in([value.get("mean"), value.get("std")], 1)
    if isinstance(value, list) and depth:
        return [x for entry in value for x in _numbers_in(entry, depth - 1)]
    return [value] if isinstance(value, int | float) else []


def _require_share(key: str, cv: float | None, largest: float) -> None:
    if cv is not None and cv > largest:
        raise mistake(key, f"It is a share, and not a percentage: for {cv:g} %, give {cv / 100:g}.")


class Table(BaseModel):
    """A table that takes no other keys, and converts no text to a number."""

    model_config = ConfigDict(
        strict=True, extra="forbid", allow_inf_nan=False, frozen=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise mistake(key, f"There is no such key here. {nearest(key, cls.model_fields)}")
            for x in _numbers_in(given[key]) if key != "seed" else ():
                if x and x * 0 == 0 and not _SMALLEST <= abs(x) <= _LARGEST_OF.get(key, _LARGEST):
                    size = "large" if abs(x) > 1 else "small"
                    raise mistake(key, f"{x!r:.30} is far too {size}. Check it, and its unit.")
        return given

    def one_of(self, *keys: str, needed: bool = True) -> None:
        """Raise unless just one of some keys is given."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) > 1 or (needed and not given):
            raise mistake(
                (given or keys)[-1],
                f"Give {'exactly' if needed else 'at most'} one of {' and '.join(keys)}.",
            )

    def needs(self, needed: str, *keys: str) -> None:
        """Raise if any of some keys is given without the one that gives it a meaning."""
        given = self.model_fields_set
        for key in keys if needed not in given else ():
            if key in given:
                raise mistake(needed, f"It is missing, and {key} is given.")

    def is_certain(self) -> bool:
        """Whether nothing in this table or in any nested one is random."""
        entries = (x for _, value in self for x in (value if isinstance(value, list) else [value]))
        return all(x.is_certain() for x in entries if isinstance(x, Table))

    def defaults(self, prefix: str = "") -> dict[str, str]:
        """The keys that the file leaves out and that have a default, in all nested tables."""
        found: dict[str, str] = {}
        for key, value in self:
            entries = value if isinstance(value, list) else [value]
            if tables := [x for x in entries if isinstance(x, Table)]:
                for table in tables:
                    found |= table.defaults(f"{prefix}{key}.")
            elif (
                key not in self.model_fields_set
                and value not in (None, "", [])
                and value is not False
            ):
                found[prefix + key] = json.dumps(value)
        return found


class Scales(Table):
    """Scales of fluctuation that differ by direction.

    Attributes:
        horizontal: In metres.
        vertical: In metres.
    """

    horizontal: Scale
    vertical: Scale


Fluctuation: Any = by_type(number=Scale, table=Scales)
Column: Any = by_type(number=float, text=Name)
ScaleOrRange: Any = by_type(number=Scale, list=Pair)


class Variable(Table):
    """A random number, such as a load or a water level.

    Attributes:
        mean: The mean.
        cv: The coefficient of variation, as 0.3 for 30 %. Give this or `std`.
        std: The standard deviation.
        distribution: The family of the distribution.
        characteristic: The value to which `[partial_factors]` apply. A strength or a stiffness
            needs it, and anything else takes its mean by default.
    """

    LARGEST_CV: ClassVar[float] = 4.0
    mean: float
    cv: Annotated[float, Field(gt=0)] | None = None
    std: Positive | None = None
    distribution: Literal["lognormal", "normal"] = "lognormal"
    characteristic: float | None = None

    def is_certain(self) -> bool:
        return self.cv is None and self.std is None

    @model_validator(mode="after")
    def _has_a_spread(self) -> Self:
        self.one_of("cv", "std", needed=not getattr(self, "gradient", 0.0))
        if self.distribution == "lognormal" and (self.std or 0) > 20 * self.mean > 0:
            raise mistake("std", "It is over 20 times the mean. Give both in the same unit.")
        _require_share("cv", self.cv, self.LARGEST_CV)
        if self.distribution == "lognormal" and self.mean <= 0 and not self.is_certain():
            raise mistake(
                "mean", 'A lognormal mean must be positive. Or give distribution = "normal".'
            )
        return self


class Statistics(Variable):
    """A random property of a layer. Its statistics are those at a point.

    Attributes:
        gradient: The rise of the mean for each metre below the layer's top. Where a slope cuts the
            layer, depth counts from the slope's face. With no `cv` or `std` it is a certain trend.
        scale_of_fluctuation: One length, or two by direction. By default the layer's.
        uniform: Give the whole layer one value in each sample.
        mean_cv: The cv of the layer's mean, which is then uncertain on top of the scatter.
    """

    gradient: float = 0.0
    scale_of_fluctuation: Fluctuation | None = None
    uniform: bool = False
    mean_cv: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _varies_or_not(self) -> Self:
        _require_share("mean_cv", self.mean_cv, 2)
        if self.mean_cv and (self.uniform or self.is_certain()):
            raise mistake(
                "mean_cv", "It needs a scatter from place to place. Otherwise give cv alone."
            )
        if self.uniform and (self.gradient or self.scale_of_fluctuation):
            raise mistake(
                "uniform", "A uniform property takes no gradient and no scale_of_fluctuation."
            )
        return self


class Sounding(Table):
    """A file of readings, and where they lie.

    Attributes:
        file: GEF, XML, AGS4, a text table or a workbook.
        x: The position on the ground, or a table's column of positions. With a `[map]`, leave it
            out to use the file's own position.
        y: The second coordinate, on a ground in 3D.
        value: The column or the quantity.
        depth: A table's column of depths.
        surface: The height at which the depth is zero. By default it follows from the file's
            ground level, or else is the surface of the ground.
        from_depth: Readings above this depth are left out. So is the first 0.3 m of each push of a
            cone, unless this is less.
        to_depth: Readings below this depth are left out.
        location: Which sounding to take from a GEF, XML or AGS4 file that has several.
        sheet: A workbook's sheet.
        void: The number that marks a missing reading.
        decimal: A table's decimal mark, if it is ambiguous.
        encoding: A code page, such as `"cp1250"`.
    """

    file: Annotated[str, Field(min_length=1)]
    x: Column | None = None
    y: Column | None = None
    value: Name = "qc"
    depth: Name = "depth"
    surface: float | None = None
    from_depth: NotNegative | None = None
    to_depth: Positive | None = None
    location: Name | None = None
    sheet: Name | None = None
    void: float | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None


class Map(Table):
    """Where the case lies in the grid and on the datum of its soundings' files.

    Attributes:
        origin: The point where x = 0, in the files' grid.
        towards: Any point on the positive x-axis. In 3D, y points to the left of that axis.
        within: How far from the ground a sounding may lie.
        level: The level of the case's height zero, on the files' datum.
    """

    origin: Pair | None = None
    towards: Pair | None = None
    within: Length = 25.0
    level: float | None = None

    @model_validator(mode="after")
    def _has_a_direction(self) -> Self:
        if self.model_fields_set - {"level"} and None in (self.origin, self.towards):
            raise mistake("towards" if self.origin else "origin", "It is missing.")
        if self.origin is not None and self.origin == self.towards:
            raise mistake("towards", "It is the origin itself. Give another point along x.")
        return self


class Fitted(Table):
    """A property that is fitted to soundings, as factor × (reading − overburden × depth).

    Attributes:
        soundings: The files.
        factor: Converts a reading to the property. GEF, XML and AGS4 give qc in MPa.
        transformation_error: How far that conversion may be off at this site, as a fraction.
        overburden: The total vertical stress for each metre of depth, in the readings' unit.
        horizontal_scale: The horizontal scale of fluctuation, or a range. By default it is fitted.
        vertical_scale: The vertical scale of fluctuation, or a range. By default it is fitted.
        trend: Fit a linear trend with depth.
        characteristic: The one value to which `[partial_factors]` apply.
    """

    soundings: Annotated[list[Sounding], Field(min_length=1, max_length=200)]
    factor: Positive
    transformation_error: Annotated[float, Field(ge=0, le=2)]
    overburden: NotNegative = 0.0
    horizontal_scale: ScaleOrRange | None = None
    vertical_scale: ScaleOrRange | None = None
    trend: bool = True
    characteristic: Positive | None = None

    def is_certain(self) -> bool:
        return False


Random: Any = by_type(number=float, table=Variable)
Property: Any = by_type(number=float, table=Statistics, soundings=Fitted)
Group: Any = by_type(number=int, text=Name)
Place: Any = by_type(number=float, list=Pair)
Tags: Any = by_type(number=int, text=Name, list=list[Name | int])


class CrossCorrelation(Table):
    """The correlation between two properties of a layer.

    Attributes:
        between: The two keys.
        value: The correlation coefficient; for lognormal properties, that of their logarithms.
    """

    between: Annotated[list[Name], Field(min_length=2, max_length=2)]
    value: Annotated[float, Field(gt=-1, lt=1)]


class Layer(Table):
    """A layer. Layers are listed from the top down, and are independent of each other.

    Attributes:
        name: The layer's name in the report.
        thickness: Under a slope, thicknesses count from the highest point.
        region: In a Gmsh mesh, the layer's physical group, instead of a thickness.
        scale_of_fluctuation: One length, or a table of a `horizontal` and a `vertical` one. It
            applies to all of the layer's properties.
        correlation: The correlation function.
        cross_correlation: Links two of the layer's properties.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = ()
    """The keys that may be random."""

    FALLBACKS: ClassVar[dict[str, float | str]] = {}
    """The value, or the other key, for a property that only other layers give. By default zero."""

    name: Name
    thickness: Length | None = None
    region: Tags | None = None
    scale_of_fluctuation: Fluctuation | None = None
    correlation: Literal["exponential", "squared exponential", "spherical"] = "exponential"
    cross_correlation: CrossCorrelation | None = None

    def properties(self) -> dict[str, Any]:
        """The properties that the layer has, by their keys."""
        return {key: x for key in self.PROPERTIES if (x := getattr(self, key)) is not None}

    @model_validator(mode="after")
    def _has_scales(self) -> Self:
        given = self.properties().items()
        stated = {k: x for k, x in given if isinstance(x, Statistics) and not x.is_certain()}
        for key, x in stated.items():
            _require_share(f"{key}.cv", x.cv, _LARGEST_CV_OF.get(key, x.LARGEST_CV))
            if not (x.uniform or x.scale_of_fluctuation or self.scale_of_fluctuation):
                raise mistake(
                    "scale_of_fluctuation",
                    f"It is missing, and {key} is random. Give it, as {{ horizontal = 20, vertical "
                    f"= 2 }}; or give {key} uniform = true for one value in the whole layer.",
                )
        pair = self.cross_correlation.between if self.cross_correlation else []
        for key in pair:
            if key not in stated:
                raise mistake(
                    "cross_correlation", f"{key!r} has no mean and cv here. {nearest(key, stated)}"
                )
        if pair and (
            pair[0] == pair[1]
            or len({(stated[k].uniform, stated[k].scale_of_fluctuation) for k in pair}) > 1
        ):
            raise mistake(
                "cross_correlation",
                "It needs two properties that have the same scale of fluctuation.",
            )
        return self


class Ground(Table):
    """The shape of the ground.

    Attributes:
        mesh: A Gmsh file, instead of the keys for the shape.
        boundaries: The Gmsh groups of the boundaries, if they do not have the standard names.
        cell_size: The size of the largest cells.
    """

    NEEDS: ClassVar[tuple[str, ...]] = ("width",)

    mesh: Annotated[str, Field(min_length=1)] | None = None
    boundaries: dict[str, Tags] | None = None
    cell_size: Length | None = None

    @model_validator(mode="after")
    def _has_a_shape(self) -> Self:
        own = self.model_fields_set - {"mesh", "boundaries", "axisymmetric"}
        if self.mesh is not None and own:
            raise mistake(
                min(own), "A Gmsh mesh has its own shape and cells. Leave this out, or mesh."
            )
        if self.mesh is None and self.boundaries is not None:
            raise mistake("boundaries", "They name the groups of a Gmsh file. Give mesh too.")
        is_drawn = getattr(self, "surface", None) is not None
        for key in self.NEEDS if self.mesh is None else ():
            if (getattr(self, key) is None) != is_drawn:
                raise mistake(
                    key,
                    "surface gives the shape. Leave this out." if is_drawn else "It is missing.",
                )
        return self


class Footing(Table):
    """A footing.

    Attributes:
        centre: x, or `[x, y]` in 3D.
        width: One length, or two in 3D.
        tag: In a Gmsh mesh, the group of its facets, instead of `centre` and `width`.
        load: The vertical force; in plane strain, for each metre of length.
        rigid: The footing stays plane. Otherwise it is a pressure.
        rough: The soil under it cannot slip. By default a rigid footing is rough.
        rotates: Whether the footing may tilt. By default it may in a bearing case, or under an
            eccentric load.
        eccentricity: The distance from the centre to the load.
        moment: In plane strain, a moment that presses down the edge of larger x.
        depth: How far its underside lies below the surface.
        horizontal_load: In a bearing case, the force towards larger x.
    """

    centre: Place | None = None
    width: Place | None = None
    tag: Group | None = None
    load: Random
    rigid: bool = True
    rough: bool | None = None
    rotates: bool | None = None
    eccentricity: Place | None = None
    moment: Random | None = None
    depth: Margin = 0.0
    horizontal_load: Random | None = None


class Limit(Table):
    """A failure criterion, and its target.

    Attributes:
        output: The name of an output.
        at: The time, for an output that changes in time.
        above: The design fails above this level.
        below: The design fails below this level.
        target_index: The smallest acceptable reliability index β.
        target_probability: The largest acceptable probability of failure, instead of an index.
        varying_share: With a `system.length`, the share of this output's variance that varies
            along it. By default all but that of a river's level.
    """

    output: Name
    at: NotNegative | None = None
    above: float | None = None
    below: float | None = None
    target_index: Annotated[float, Field(ge=0.5, le=8)] | None = None
    target_probability: Annotated[float, Field(ge=1e-15, le=0.3)] | None = None
    varying_share: Annotated[float, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _has_a_side(self) -> Self:
        self.one_of("above", "below")
        self.one_of("target_index", "target_probability", needed=False)
        return self

    def has_target(self) -> bool:
        """Whether it asks for a verdict."""
        return bool(self.target_index or self.target_probability)


Names: Any = by_type(text=Name, list=Annotated[list[Name], Field(min_length=1, max_length=30)])


class ModelFactor(Variable):
    """A random factor on an output, for the error of the model itself.

    Attributes:
        output: The name of an output, or a list of those that share the factor.
    """

    LARGEST_CV: ClassVar[float] = 1.0
    output: Names
    mean: Annotated[float, Field(ge=0.1, le=10)] = 1.0

    @model_validator(mode="after")
    def _is_random(self) -> Self:
        if self.characteristic is not None:
            raise mistake("characteristic", "Partial factors leave a model factor out.")
        return self

    def outputs(self) -> list[str]:
        """The names of its outputs."""
        return [self.output] if isinstance(self.output, str) else self.output


class System(Table):
    """The failure of any limit.

    Attributes:
        target_index: The smallest acceptable reliability index β against that.
        length: The length of a dike, anywhere along which it may fail.
        scale_of_fluctuation: That of the soil along the dike.
    """

    target_index: Annotated[float, Field(ge=0.5, le=8)] | None = None
    length: Annotated[float, Field(ge=1, le=1e7)] | None = None
    scale_of_fluctuation: Length | None = None

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        self.needs("length", "scale_of_fluctuation")
        self.needs("scale_of_fluctuation", "length")
        return self


class Accuracy(Table):
    """How accurate the study must be.

    Attributes:
        samples: The number of samples on the first mesh.
        probability: The standard error wanted of each probability, as a fraction of it.
        mean: The error wanted of the mean of an output that has a limit, as a fraction of it.
        refinements: How often the cells may be halved to measure the mesh error. By default 2 for
            a plane, steady, linear case of up to 2,500 cells, and otherwise 1.
        seed: Fixes the random numbers.
    """

    samples: Annotated[int, Field(ge=16, le=10**7)] = 1000
    probability: Annotated[float, Field(ge=0.01, lt=1)] = 0.2
    mean: Annotated[float, Field(ge=1e-3, lt=1)] = 0.03
    refinements: Annotated[int, Field(ge=0, le=5)] | None = None
    seed: Annotated[int, Field(ge=0)] = 1


Factor = Annotated[float, Field(ge=0.5, le=5)]


class PartialFactors(Table):
    """Factors on the characteristic values, for one further solve. Each is 1 by default.

    Attributes:
        cohesion: Divides the cohesion of a layer that has friction.
        friction_angle: Divides tan φ, and the tangent of a wall's friction.
        undrained_strength: Divides the cohesion of a layer without friction, and `strength_ratio`.
        reinforcement: Divides its strength and its bond.
        modulus: Divides the modulus.
        unit_weight: Multiplies the unit weight.
        load: Multiplies the loads and moments of footings.
        surcharge: Multiplies surcharges, line loads and a fill's pressure.
    """

    cohesion: Factor | None = None
    friction_angle: Factor | None = None
    undrained_strength: Factor | None = None
    reinforcement: Factor | None = None
    modulus: Factor | None = None
    unit_weight: Factor | None = None
    load: Factor | None = None
    surcharge: Factor | None = None


Several = Annotated[list[Item], Field(max_length=30)]
OneOrMore = Annotated[list[Item], Field(min_length=1, max_length=30)]


class Case(Table):
    """The keys at the top of every case.

    Attributes:
        format: The version of the case format.
        kind: The kind of case.
        title: The report's heading.
        ground: The shape of the ground.
        layers: The layers and their properties.
        map: Places the case among its soundings.
        limits: The failure criteria.
        system: The failure of any limit, in the section or along a length.
        model_factors: Random factors on outputs.
        partial_factors: Asks for the answer with design values too.
        accuracy: How accurate the study must be.
    """

    format: Literal[1]
    kind: str
    title: Annotated[str, Field(max_length=300)] = ""
    ground: Any
    layers: Any
    map: Map | None = None
    limits: Several[Limit] = []
    system: System = Field(default_factory=System)
    model_factors: Several[ModelFactor] = []
    partial_factors: PartialFactors | None = None
    accuracy: Accuracy = Field(default_factory=Accuracy)

    @model_validator(mode="after")
    def _has_limits_for_its_system(self) -> Self:
        if "system" in self.model_fields_set and (not self.limits or self.is_certain()):
            raise mistake("system", "It needs [[limits]], and something that is random.")
        for k, limit in enumerate(self.limits, start=1):
            if limit.varying_share is not None and self.system.length is None:
                raise mistake(f"limits[{k}].varying_share", "It needs a system.length.")
        return self

    def lines(self) -> list[Floats]:
        """The surface and then each layer's bottom, as points from left to right."""
        depths = np.cumsum([0.0, *(layer.thickness for layer in self.layers)])
        return [np.array([(0.0, -z), (self.ground.width, -z)]) for z in depths]

    def closed_sides(self, plan: Floats) -> Bools:
        """Whether the loads make each side a plane of symmetry. `plan` has each axis's two ends."""
        return np.zeros(plan.shape, dtype=bool)


class CaseFile(NamedTuple):
    """A checked case, with its text, its path and its keys as they were given."""

    case: Any
    text: str
    path: Path
    given: dict[str, Any]

    def beside(self, name: str) -> Path:
        """The path of a file that the case names, starting from the case's own folder."""
        found = self.path.parent / name.replace("\\", "/")
        if not found.is_file():
            others = sorted(x.name for x in found.parent.glob("*") if x.is_file())[:30]
            hint = nearest(found.name, others) if others else "Paths start at the case's folder."
            raise errors.FileNotFoundError(f"There is no file {found}. {hint}")
        return found
