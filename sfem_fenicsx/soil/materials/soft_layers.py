"""The checked properties of soft and elastic layers, with their law and their conductivity."""

from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, is_zero
from sfem_fenicsx.soil.grounds.ground import Ground
from sfem_fenicsx.soil.materials.conductivity import conductivity_of, vertical
from sfem_fenicsx.soil.materials.isotaches import Isotaches
from sfem_fenicsx.soil.materials.properties import medians_of

_TINY = np.finfo(float).tiny


class SoftLayers:
    """The soil of a `SoftSoil`, whose properties are the keywords. Collective.

    Args:
        ground: The ground.
        first: The first vertical effective stress.
        load: The largest load.
        water_weight: The unit weight of water.
        time_unit: The unit of all times, in the conductivity's.

    Attributes:
        given: The properties as they were given.
        law: The law of the skeleton.
        lateral: ν / (1 − ν).
        creeps: Whether any layer creeps.
        is_soft: Whether each local cell follows the logarithmic law.
        ranges: The admissible ranges of the properties.
    """

    def __init__(
        self, ground: Ground, first: Any, load: float, water_weight: Any, time_unit: float,
        **given: Any,
    ) -> None:  # fmt: skip
        self._ground, self.given, self._time_unit = ground, given, time_unit
        self._water = water_weight / ground.coefficient("time_unit", time_unit)
        self._own = own = {
            name: ground.coefficient(name, x)
            for name, x in given.items()
            if x is not None and name != "conductivity"
        }
        CR, RR, nu = own["compression_ratio"], own["recompression_ratio"], own["poisson_ratio"]
        self.is_soft = medians_of(ground, CR) > 0
        self.creeps, self.lateral = not is_zero(given["creep_ratio"]), nu / (1 - nu)
        k, cv = given["conductivity"], own.get("consolidation_coefficient")
        if k is None and cv is None:
            raise errors.TypeError("SoftSoil needs conductivity= or consolidation_coefficient=.")
        self._K = conductivity_of(ground, 0.0 if k is None else k)[0]
        self._check()
        elastic = None
        if "modulus" in own:
            elastic = own["modulus"] * (1 - nu) / ((1 + nu) * (1 - 2 * nu))
        yielding = ufl.max_value(own["ocr"] * first + own["pre_overburden_pressure"], first)
        ratios = CR, RR, own["creep_ratio"] if self.creeps else None
        self.law = Isotaches(ratios, elastic, first, yielding, ground.coefficient("load", load))
        is_soft = ufl.gt(CR, 0.0)
        stiffness = RR if elastic is None else ufl.conditional(is_soft, RR, elastic)
        self.ranges = {
            "The compression ratio": (CR, 0.0 if elastic is None else -_TINY, np.inf),
            "The recompression ratio or the modulus": (stiffness, 0.0, np.inf),
            "The creep ratio": (own["creep_ratio"], -_TINY, np.inf),
            "Poisson's ratio": (nu, -_TINY, 0.5),
            "The conductivity or cv": (
                vertical(self._K) + (0.0 if cv is None else cv),
                0.0,
                np.inf,
            ),
        }

    def _medians(self, name: str) -> Floats:
        value = vertical(self._K) if name == "conductivity" else self._own.get(name)
        return np.zeros(len(self.is_soft)) if value is None else medians_of(self._ground, value)

    def _check(self) -> None:
        CR, RR, creep, ocr, E, k, cv = map(self._medians, (
            "compression_ratio", "recompression_ratio", "creep_ratio", "ocr", "modulus",
            "conductivity", "consolidation_coefficient",
        ))  # fmt: skip
        soft = self.is_soft
        faults = {
            "compression_ratio must lie below 0.8. It is Cc / (1 + e₀), and not Cc": CR >= 0.8,
            "recompression_ratio must lie above zero, and not above compression_ratio": soft
            & ~((RR > 0) & (RR <= CR)),
            "creep_ratio must lie from zero to a fifth of compression_ratio. It is usually 0.04 "
            "times that": (creep < 0) | (creep > CR / 5),
            "ocr must be at least 1": soft & (ocr < 1 - 1e-9),
            "A layer needs either a compression_ratio or a modulus": soft == (E > 0),
            "A layer needs either a conductivity or a consolidation_coefficient": (k > 0)
            == (cv > 0),
        }
        for message, cells in faults.items():
            if self._ground.mesh.comm.allreduce(bool(cells.any())):
                raise errors.ValueError(f"{message}.")

    def day(self) -> float:
        """One day in the unit of all times, as the conductivity's size shows it. Collective."""
        k, cv = map(self._medians, ("conductivity", "consolidation_coefficient"))
        own = (k + cv / 100)[self.is_soft].min(initial=np.inf)
        least = min(self._ground.mesh.comm.allgather(own))
        if self._time_unit >= 3600 or least < 1e-6:
            return 86_400 / self._time_unit
        if self.creeps:
            raise errors.ValueError(
                "Creep needs the length of a day, and the conductivity does not show its unit. "
                "Give day=, in the unit of all times: 86,400 for seconds, 1 for days, or 1 / 365 "
                "for years."
            )
        return 1 / self._time_unit

    def permeance(self, compression: Any, irreversible: Any) -> Any:
        """The matrix k / γw after some strains. With None, it is about that under the full load."""
        K, own, dim = self._K, self._own, self._ground.mesh.topology.dim
        if (ratio := own.get("conductivity_ratio")) is not None:
            strain = 0.5 * own["compression_ratio"] if compression is None else compression
            decades = ufl.conditional(ufl.gt(ratio, 0.0), strain / ufl.max_value(ratio, 1e-9), 0.0)
            K = K * ufl.exp(-np.log(10) * ufl.max_value(ufl.min_value(decades, 4.0), -1.0))
        K = (K if K.ufl_shape else K * ufl.Identity(dim)) / self._water
        if (cv := own.get("consolidation_coefficient")) is not None:
            rate = self._ground.coefficient("time_unit", self._time_unit) * cv
            K += rate / self.law.virgin_modulus(irreversible) * ufl.Identity(dim)
        roots = ufl.diag(ufl.as_vector([*[ufl.sqrt(own["anisotropy"])] * (dim - 1), 1.0]))
        return roots * K * roots
