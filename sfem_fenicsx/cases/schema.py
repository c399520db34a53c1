"""What a case file may hold. Its units are metres, kilonewtons, degrees, and m/s."""

import difflib
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator
from pydantic_core import PydanticCustomError

FORMAT = 1
SECONDS = {"seconds": 1.0, "hours": 3600.0, "days": 86_400.0, "years": 365.25 * 86_400.0}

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


def nearest(word: object, names: Any) -> str:
    """The end of a message: the likeliest name, and all of them."""
    names = [str(name) for name in names]
    lowered = {name.lower(): name for name in names}
    close = difflib.get_close_matches(str(word).lower(), lowered, n=1, cutoff=0.55)
    guess = f"Did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {', '.join(names)}."


def mistake(key: str, message: str) -> PydanticCustomError:
    """An error of one key in the table that is being checked."""
    return PydanticCustomError("mistake", "{message}", {"message": message, "key": key})


def _by_type(**kinds: Any) -> Any:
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
    message += ", with no quotes and no unit" * ("text" not in kinds)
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


class Scales(Table):
    """Scales of fluctuation."""

    horizontal: Scale
    vertical: Scale


class Variable(Table):
    """One random number."""

    mean: float
    cv: Annotated[float, Field(gt=0)] | None = None
    std: Positive | None = None
    distribution: Literal["lognormal", "normal"] = "lognormal"

    @model_validator(mode="after")
    def _has_a_spread(self) -> Self:
        self.one_of("cv", "std")
        if self.distribution == "lognormal" and (self.std or 0) > 20 * self.mean > 0:
            raise mistake("std", "It is over 20 times the mean. Give both in the same unit.")
        if self.cv is not None and self.cv > 4:
            raise mistake(
                "cv",
                f"It is a share, and not a percentage: for {self.cv:g} %, give {self.cv / 100:g}.",
            )
        if self.distribution == "lognormal" and self.mean <= 0:
            raise mistake(
                "mean", 'That of a lognormal value is positive. Or give distribution = "normal".'
            )
        return self


class Statistics(Variable):
    """A random property of a layer."""

    gradient: float = 0.0
    scale_of_fluctuation: _by_type(number=Scale, table=Scales) | None = None  # type: ignore[valid-type]
    uniform: bool = False

    @model_validator(mode="after")
    def _varies_or_not(self) -> Self:
        if self.uniform and (self.gradient or self.scale_of_fluctuation):
            raise mistake(
                "uniform", "A uniform property takes no gradient and no scale_of_fluctuation."
            )
        return self


class Sounding(Table):
    """A file of readings, and where they lie."""

    file: Annotated[str, Field(min_length=1)]
    x: _by_type(number=float, text=Name) | None = None  # type: ignore[valid-type]
    y: _by_type(number=float, text=Name) | None = None  # type: ignore[valid-type]
    value: Name = "qc"
    depth: Name = "depth"
    surface: float | None = None
    from_depth: NotNegative | None = None
    location: Name | None = None
    sheet: Name | None = None
    void: float | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None


class Map(Table):
    """Where the case lies in the grid and on the datum of its soundings' files."""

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
    """A property that is predicted from soundings: factor × (reading − overburden × depth)."""

    soundings: Annotated[list[Sounding], Field(min_length=1, max_length=200)]
    factor: Positive
    transformation_error: Annotated[float, Field(ge=0, le=2)]
    overburden: NotNegative = 0.0
    horizontal_scale: _by_type(number=Scale, list=Pair) | None = None  # type: ignore[valid-type]
    vertical_scale: _by_type(number=Scale, list=Pair) | None = None  # type: ignore[valid-type]
    trend: bool = True


Random: Any = _by_type(number=float, table=Variable)
Property: Any = _by_type(number=float, table=Statistics, soundings=Fitted)
Place: Any = _by_type(number=float, list=Pair)
Tags: Any = _by_type(number=int, text=Name, list=list[Name | int])


class CrossCorrelation(Table):
    """That of two properties of a layer."""

    between: Annotated[list[Name], Field(min_length=2, max_length=2)]
    value: Annotated[float, Field(gt=-1, lt=1)]


class Layer(Table):
    """A layer, whose subclasses add the properties."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ()

    name: Name
    thickness: Length | None = None
    region: Tags | None = None
    scale_of_fluctuation: _by_type(number=Scale, table=Scales) | None = None  # type: ignore[valid-type]
    correlation: Literal["exponential", "squared exponential", "spherical"] = "exponential"
    cross_correlation: CrossCorrelation | None = None

    @model_validator(mode="after")
    def _has_scales(self) -> Self:
        stated = {k: x for k in self.PROPERTIES if isinstance(x := getattr(self, k), Statistics)}
        for key, x in stated.items():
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


class ElasticLayer(Layer):
    """One of a settlement."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ("modulus", "poisson_ratio")

    modulus: Property
    poisson_ratio: Property


class PerviousLayer(Layer):
    """One of a seepage. Its conductivity is vertical, and `anisotropy` times that across."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ("conductivity",)

    conductivity: Property
    anisotropy: Annotated[float, Field(ge=1e-3, le=1e4)] = 1.0


class SaturatedLayer(ElasticLayer, PerviousLayer):
    """One of a consolidation."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ("modulus", "poisson_ratio", "conductivity")


class PlasticLayer(Layer):
    """One of a collapse."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ("cohesion", "friction_angle", "unit_weight")

    bottom: _by_type(number=float, list=Line) | None = None  # type: ignore[valid-type]
    cohesion: Property
    friction_angle: Property = 0.0
    unit_weight: Property


class Ground(Table):
    """A Gmsh file, or else the keys that a subclass needs."""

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


class LevelGround(Ground):
    """A rectangle, or with a length a box."""

    ends: list[Literal["left", "right", "front", "back"]] = []
    width: Length | None = None
    length: Length | None = None
    axisymmetric: bool = False


class DamGround(Ground):
    """The ground under a structure of some width."""

    width: Margin | None = None
    walls: Annotated[list[Pair], Field(max_length=20)] = []
    reach: Annotated[float, Field(ge=1e-3)] | None = None
    exit_length: Length | None = None


class SlopeGround(Ground):
    """A plane slope, or any surface."""

    NEEDS: ClassVar[tuple[str, ...]] = ("height", "run", "behind", "front")

    height: Length | None = None
    run: Margin | None = None
    behind: Length | None = None
    front: Margin | None = None
    ends: list[Literal["left", "right"]] = []
    surface: Line | None = None


class FootingGround(Ground):
    """Level ground, or any surface."""

    ends: list[Literal["left", "right"]] = []
    width: Length | None = None
    surface: Line | None = None


class Footing(Table):
    """As the library's."""

    centre: Place | None = None
    width: Place | None = None
    tag: _by_type(number=int, text=Name) | None = None  # type: ignore[valid-type]
    load: Random
    rigid: bool = True
    rough: bool | None = None
    rotates: bool | None = None
    eccentricity: Place | None = None


class Surcharge(Table):
    """A pressure between two values of x."""

    pressure: Random
    x: Pair | None = None


class Fill(Table):
    """A pressure on the top, and its share at some values of x."""

    pressure: Random
    shape: Annotated[list[Pair], Field(min_length=2, max_length=12)] | None = None


class Limit(Table):
    """As the library's. A history needs a time."""

    output: Name
    at: NotNegative | None = None
    above: float | None = None
    below: float | None = None
    target_index: Annotated[float, Field(ge=0.5, le=8)] | None = None
    target_probability: Annotated[float, Field(ge=1e-15, le=0.3)] | None = None

    @model_validator(mode="after")
    def _has_a_side(self) -> Self:
        self.one_of("above", "below")
        self.one_of("target_index", "target_probability", needed=False)
        return self


class Accuracy(Table):
    """The arguments of `assess`."""

    samples: Annotated[int, Field(ge=16, le=10**7)] = 1000
    probability: Annotated[float, Field(ge=0.01, lt=1)] = 0.2
    mean: Annotated[float, Field(ge=1e-3, lt=1)] = 0.03
    refinements: Annotated[int, Field(ge=0, le=5)] | None = None
    seed: Annotated[int, Field(ge=0)] = 1


class CollapseAccuracy(Accuracy):
    """The keys of `Accuracy`, and the arguments that close the two bounds."""

    gap: Annotated[float, Field(ge=0.004, le=0.5)] = 0.03
    max_cells: Annotated[int, Field(ge=100, le=200_000)] = 20_000


def _some(kind: Any, least: int = 1) -> Any:
    return Annotated[list[kind], Field(min_length=least, max_length=30)]


class Case(Table):
    """What every kind has."""

    format: Literal[1]
    kind: str
    title: Annotated[str, Field(max_length=300)] = ""
    ground: Any
    layers: Any
    map: Map | None = None
    limits: _some(Limit, 0) = []  # type: ignore[valid-type]
    accuracy: Accuracy = Field(default_factory=Accuracy)


class Settlement(Case):
    """Footings on elastic ground."""

    ground: LevelGround
    layers: _some(ElasticLayer)  # type: ignore[valid-type]
    footings: _some(Footing)  # type: ignore[valid-type]


class Consolidation(Case):
    """The same in time."""

    ground: LevelGround
    layers: _some(SaturatedLayer)  # type: ignore[valid-type]
    footings: _some(Footing, 0) = []  # type: ignore[valid-type]
    fill: Fill | None = None
    time_unit: Literal["seconds", "hours", "days", "years"]
    ramp: _by_type(number=NotNegative, list=Line) = 0.0  # type: ignore[valid-type]
    drained: list[Name | int] = ["top"]
    sealed: list[Name | int] = []
    piezometers: Annotated[list[list[float]], Field(max_length=20)] = []


class Heads(Table):
    """The total heads."""

    upstream_head: Random
    downstream_head: Random = 0.0


class Seepage(Case):
    """Flow under a structure."""

    ground: DamGround
    layers: _some(PerviousLayer)  # type: ignore[valid-type]
    water: Heads


class WaterTable(Table):
    """A height, or a line."""

    table: _by_type(number=float, list=Line, table=Variable)  # type: ignore[valid-type]
    ponded: bool | None = None


class Collapse(Case):
    """What a slope and a bearing capacity share."""

    layers: _some(PlasticLayer)  # type: ignore[valid-type]
    surcharges: _some(Surcharge, 0) = []  # type: ignore[valid-type]
    seismic: Random | None = None
    seismic_direction: Literal["left", "right"] | None = None
    accuracy: CollapseAccuracy = Field(default_factory=CollapseAccuracy)
    water: WaterTable | None = None

    @model_validator(mode="after")
    def _shakes_if_directed(self) -> Self:
        if self.seismic_direction is not None and self.seismic is None:
            raise mistake("seismic", "It is missing, and seismic_direction is given.")
        return self


class Slope(Collapse):
    """A factor of safety."""

    ground: SlopeGround


class Bearing(Collapse):
    """A strip footing's capacity."""

    ground: FootingGround
    footings: Annotated[list[Footing], Field(min_length=1, max_length=1)]


KINDS: dict[str, type[Case]] = {
    "settlement": Settlement,
    "seepage": Seepage,
    "slope": Slope,
    "bearing": Bearing,
    "consolidation": Consolidation,
}
