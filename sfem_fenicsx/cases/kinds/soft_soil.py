"""The settlement of clay and peat, with creep, drains and stages."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import SECONDS, Setting
from sfem_fenicsx.cases.kinds.consolidation import Consolidation
from sfem_fenicsx.cases.mistakes import CaseError, blaming, mistake

_KINDS = ("compression", "recompression", "creep")
_ROWS = 12
_DIFFERENCE = "settlement difference"


class SoftLayer(schema.Layer):
    """A layer of soft soil, or with a `modulus` an elastic one.

    Attributes:
        unit_weight: The total unit weight, in kN/m³.
        compression_index: Cc, with `void_ratio`.
        recompression_index: Cr, with `void_ratio`.
        creep_index: Cα, with `void_ratio`.
        void_ratio: e₀.
        compression_ratio: Cc / (1 + e₀), instead of the index.
        recompression_ratio: Cr / (1 + e₀), instead of the index.
        creep_ratio: Cα / (1 + e₀), instead of the index.
        ocr: The overconsolidation ratio, by default 1.
        pre_overburden_pressure: Adds to the preconsolidation pressure, in kPa.
        modulus: Young's modulus of an elastic layer, in kPa.
        poisson_ratio: Poisson's ratio.
        conductivity: The vertical hydraulic conductivity at the start, in m/s.
        conductivity_ratio: Ck / (1 + e₀), the strain for which that falls tenfold.
        consolidation_coefficient: cv in m² a year, instead of the conductivity.
        anisotropy: The horizontal conductivity over the vertical one, or ch / cv.
    """

    PROPERTIES: ClassVar[tuple[str, ...]] = (
        *(f"{kind}_{form}" for form in ("index", "ratio") for kind in _KINDS), "void_ratio", "ocr",
        "pre_overburden_pressure", "modulus", "poisson_ratio", "unit_weight", "conductivity",
        "conductivity_ratio", "consolidation_coefficient", "anisotropy",
    )  # fmt: skip
    FALLBACKS: ClassVar[dict[str, float | str]] = {"ocr": 1.0}
    unit_weight: schema.Property
    compression_index: schema.Property | None = None
    recompression_index: schema.Property | None = None
    creep_index: schema.Property | None = None
    void_ratio: schema.Property | None = None
    compression_ratio: schema.Property | None = None
    recompression_ratio: schema.Property | None = None
    creep_ratio: schema.Property | None = None
    ocr: schema.Property | None = None
    pre_overburden_pressure: schema.Property | None = None
    modulus: schema.Property | None = None
    poisson_ratio: schema.Property = 0.3
    conductivity: schema.Property | None = None
    conductivity_ratio: schema.Property | None = None
    consolidation_coefficient: schema.Property | None = None
    anisotropy: schema.Property = 1.0

    @model_validator(mode="after")
    def _has_one_law(self) -> Self:
        self.one_of("modulus", "compression_ratio", "compression_index")
        self.one_of("consolidation_coefficient", "conductivity")
        self.needs("conductivity", "conductivity_ratio")
        self.needs("void_ratio", *(f"{kind}_index" for kind in _KINDS))
        self.one_of("recompression_ratio", "recompression_index", needed=self.modulus is None)
        self.one_of("creep_ratio", "creep_index", needed=False)
        soft = {key for key in self.properties() if key.startswith((*_KINDS, "ocr", "pre", "void"))}
        if self.modulus is not None and soft:
            raise mistake(min(soft), "A layer with a modulus is elastic. Leave this out.")
        if self.void_ratio is not None and not any("index" in key for key in soft):
            raise mistake("void_ratio", "Only an index needs it. Leave it out.")
        return self


class Drains(schema.Table):
    """A field of vertical drains.

    Attributes:
        spacing: The distance between neighbouring drains.
        pattern: The grid.
        diameter: A drain's equivalent diameter.
        smear_diameter: The diameter of the disturbed soil.
        smear_ratio: The soil's horizontal conductivity over that of the disturbed soil.
        x: `[from, to]`. By default they cover all the ground.
        depth: How far they reach. By default to the base.
    """

    spacing: schema.Length
    pattern: Literal["triangular", "square"] = "triangular"
    diameter: schema.Length = 0.066
    smear_diameter: schema.Length = 0.2
    smear_ratio: schema.Random = 2.0
    x: schema.Pair | None = None
    depth: schema.Length | None = None


class SoftAccuracy(schema.Accuracy):
    """How accurate the study must be.

    Attributes:
        steps: The time steps for a tenfold time, on the first mesh.
    """

    steps: Annotated[int, Field(ge=3, le=200)] = 16


class SoftSoil(Consolidation):
    """The settlement of clay and peat in time.

    Attributes:
        drains: Vertical drains.
        water_table: Its height. By default it is at the surface.
        overburden: A pressure that has long acted on the top, in kPa.
        lifetime: When the final settlement is read if the soil creeps. By default at 10,000 days.
        strength_ratio: The undrained strength over the preconsolidation pressure, for the rough
            check that the ground carries the load.
        difference_between: Two values of x, for the output `"settlement difference"`.
    """

    layers: schema.OneOrMore[SoftLayer]  # type: ignore[assignment]
    drains: schema.Several[Drains] = []
    water_table: schema.Random | None = None
    overburden: schema.NotNegative = 0.0
    lifetime: schema.Positive | None = None
    strength_ratio: Annotated[float, Field(gt=0, le=2)] = 0.25
    difference_between: schema.Pair | None = None
    accuracy: SoftAccuracy = Field(default_factory=SoftAccuracy)

    def rows(self) -> list[int]:
        """Drains take most of the water sideways, so that rows matter only at a drained face."""
        reach = max((x.depth or np.inf for x in self.drains), default=0.0)
        bottoms = np.cumsum([x.thickness or 0.0 for x in self.layers])
        pairs = zip(self.layers, bottoms, strict=True)
        # The ground grades towards its top by itself.
        drained = 1 if len(self.layers) == 1 and "base" not in self.drained else _ROWS // 2
        return [
            1 if x.modulus is not None else drained if bottom <= reach else _ROWS
            for x, bottom in pairs
        ]

    def stratum(self, site: Any, heights: Any, **keywords: Any) -> soil.Stratum:
        keywords["edges"] = [*keywords["edges"], *(x for y in self.drains for x in y.x or ())]
        return super().stratum(site, heights, **keywords)

    def soil_model(self, setting: Setting, **shared: Any) -> Any:
        given = dict(setting.properties)
        indices = {key: given.pop(key) for key in list(given) if key.endswith("_index")}
        void_ratio = given.pop("void_ratio", None)
        for kind in _KINDS:
            ratio, index = given.get(f"{kind}_ratio", 0.0), indices.get(f"{kind}_index")
            given[f"{kind}_ratio"] = ratio if index is None else ratio + index / (1 + void_ratio)
        if "consolidation_coefficient" in given:
            given["consolidation_coefficient"] = (
                given["consolidation_coefficient"] / SECONDS["years"]
            )
        drains = []
        for k, each in enumerate(self.drains, start=1):
            keys: Any = dict(each) | {"smear_ratio": setting.value(each.smear_ratio, f"smear {k}")}
            with blaming(f"drains[{k}]"):
                drains.append(soil.Drains(**keys))
        model = soil.SoftSoil(
            setting.ground, **given, **shared, drains=drains, overburden=self.overburden,
            water_table=setting.value(self.water_table, "water table"), lifetime=self.lifetime,
            strength_ratio=self.strength_ratio, steps=self.accuracy.steps,
            day=SECONDS["days"] / SECONDS[self.time_unit],
        )  # fmt: skip
        model.description.forget_properties()
        for key, value in setting.properties.items():
            label = key.replace("_", " ").replace("ocr", "OCR").replace("poisson", "Poisson's")
            unit = {"conductivity": "conductivity", "unit_weight": "unit weight"}.get(key, "")
            label += " (m² a year)" if key == "consolidation_coefficient" else ""
            is_pressure = key in ("modulus", "pre_overburden_pressure")
            model.description.add_property(label, value, "pressure" if is_pressure else unit)
        return model

    def limited(self, limit: schema.Limit, model: Any, outputs: dict[str, Any], key: str) -> Any:
        if limit.output == _DIFFERENCE:
            low, high = model.description.drawing.bounds[:, 0]
            if (x := self.difference_between) is None or (np.clip(x, low, high) != x).any():
                raise CaseError(
                    f"difference_between: Give two values of x from {low:g} to {high:g}."
                )
            with blaming(f"{key}.at"):
                return model.differential_settlement(*x, after=limit.at)
        return super().limited(limit, model, outputs | {_DIFFERENCE: None}, key)
