"""The tables that the cases of a slope, a bearing capacity and a wall share."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.mistakes import mistake

Bottom: Any = schema.by_type(number=float, list=schema.Line)
Level: Any = schema.by_type(number=float, list=schema.Line, table=schema.Variable)

SHANSEP = {
    "strength_ratio": "ratio",
    "strength_exponent": "exponent",
    "ocr": "ocr",
    "pre_overburden_pressure": "pre_overburden_pressure",
}
"""The arguments of `soil.Shansep`, by a layer's keys."""


class Section(schema.Ground):
    """A vertical section in plane strain.

    Attributes:
        surface: Points `[x, height]`, instead of the other keys for the shape.
        ends: The sides that are smooth walls or planes of symmetry.
    """

    surface: schema.Line | None = None
    ends: list[Literal["left", "right"]] = []


class PlasticLayer(schema.Layer):
    """A layer of Mohr-Coulomb soil.

    Attributes:
        bottom: A height or points `[x, height]`, instead of a thickness.
        cohesion: The effective cohesion or the undrained strength, in kPa. With `strength_ratio`
            it is the least strength, and may be left out.
        friction_angle: In degrees.
        unit_weight: The total unit weight, in kN/m³.
        dilation_angle: In degrees, for Davis's reduction. By default the angle of friction.
        strength_ratio: S in SHANSEP's undrained strength, su = S σ′v OCR^m.
        strength_exponent: m in that law, by default 0.8.
        ocr: The overconsolidation ratio in that law, by default 1.
        pre_overburden_pressure: Adds to the yield stress in that law, in kPa.
        pore_pressure_ratio: The pore pressure over the weight of the soil above, instead of a line.
        piezometric_line: The layer's own head, instead of the water table: a height, which may be
            random, or points `[x, height]`.
        piezometric_rise: Raises that whole line, and may be random.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = (
        "cohesion", "friction_angle", "unit_weight", "dilation_angle", "pore_pressure_ratio",
        *SHANSEP,
    )  # fmt: skip
    FALLBACKS: ClassVar[dict[str, float | str]] = {
        "dilation_angle": "friction_angle", "strength_exponent": 0.8, "ocr": 1.0,
    }  # fmt: skip
    bottom: Bottom | None = None
    cohesion: schema.Property | None = None
    friction_angle: schema.Property = 0.0
    unit_weight: schema.Property
    dilation_angle: schema.Property | None = None
    strength_ratio: schema.Property | None = None
    strength_exponent: schema.Property | None = None
    ocr: schema.Property | None = None
    pre_overburden_pressure: schema.Property | None = None
    pore_pressure_ratio: schema.Property | None = None
    piezometric_line: Level | None = None
    piezometric_rise: schema.Random | None = None

    @model_validator(mode="after")
    def _has_one_strength(self) -> Self:
        if self.strength_ratio is None and self.cohesion is None:
            raise mistake("cohesion", "It is missing.")
        if self.strength_ratio and self.friction_angle:
            raise mistake("friction_angle", "A layer with a strength_ratio is undrained.")
        self.needs("strength_ratio", *SHANSEP)
        self.needs("friction_angle", "dilation_angle")
        self.needs("piezometric_line", "piezometric_rise")
        self.one_of("pore_pressure_ratio", "piezometric_line", needed=False)
        if isinstance(self.ocr, float) and self.ocr < 1:
            raise mistake("ocr", "It must be at least 1.")
        return self


class Surcharge(schema.Table):
    """A pressure on the surface.

    Attributes:
        pressure: In kPa. Beside a footing without a depth, the total weight of the soil above it.
        x: `[from, to]`. By default all of the highest level, or of a footing's level.
    """

    pressure: schema.Random
    x: schema.Pair | None = None


class LineLoad(schema.Table):
    """A force on the surface, in kN for each metre of length.

    Attributes:
        x: Its middle.
        width: The width over which it is spread.
        load: The downward force.
        horizontal_load: The force towards larger x.
    """

    x: float
    width: schema.Length
    load: schema.Random
    horizontal_load: schema.Random = 0.0


class Reinforcement(schema.Table):
    """A straight geotextile, nail or anchor.

    Attributes:
        start: `[x, height]`. With a `plate`, its head on the surface.
        end: `[x, height]`.
        strength: The tensile force that it can carry, in kN, or for a sheet in kN/m.
        bond: The force that the soil can pass to each metre of its length.
        spacing: The distance between nails or anchors along the slope. Leave it out for a sheet.
        free_length: The length from `start` that has no bond.
        plate: The width of the head's plate or of the facing. By default that end is free.
    """

    start: schema.Pair
    end: schema.Pair
    strength: schema.Random
    bond: schema.Random
    spacing: schema.Length = 1.0
    free_length: schema.Margin = 0.0
    plate: schema.Length | None = None


class WaterTable(schema.Table):
    """The water table.

    Attributes:
        table: A height, which may be random, or points `[x, height]`.
        rise: Raises the whole table, and may be random.
        ponded: Needed if the table is above the ground: true if water stands there, and false if
            the table follows the surface.
    """

    table: Level
    rise: schema.Random | None = None
    ponded: bool | None = None


class CollapseAccuracy(schema.Accuracy):
    """How accurate the study must be, and how close the two bounds.

    Attributes:
        gap: The fraction by which the upper bound may exceed the lower one.
        max_cells: The most triangles that may be used to close that gap. By default 20,000, or on
            a random field 1,500, since each sample slides in its own way.
    """

    gap: Annotated[float, Field(ge=0.004, le=0.5)] = 0.03
    max_cells: Annotated[int, Field(ge=100, le=200_000)] | None = None
