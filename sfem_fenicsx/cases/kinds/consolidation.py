"""The settlement of saturated ground in time."""

import itertools
from typing import Annotated, Any, ClassVar

import numpy as np
import ufl
from pydantic import Field

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.cases import schema
from sfem_fenicsx.cases.kinds.base import SECONDS, Heights, Setting, TimeUnit
from sfem_fenicsx.cases.kinds.seepage import PerviousLayer
from sfem_fenicsx.cases.kinds.settlement import ElasticLayer, Settlement
from sfem_fenicsx.cases.mistakes import CaseError, blaming
from sfem_fenicsx.cases.site import Site
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Bools, Floats

_ROWS = 16  # between two drained faces
_LAYERED_ROWS = 24  # where the time to 50 % may fall early in one layer's consolidation
REMAINING = "remaining settlement"

Ramp: Any = schema.by_type(number=schema.NotNegative, list=schema.Line)


class SaturatedLayer(ElasticLayer, PerviousLayer):
    """A layer that is elastic and pervious."""

    PROPERTIES: ClassVar[tuple[str, ...]] = ("modulus", "poisson_ratio", "conductivity")


class Fill(schema.Table):
    """A fill on top of the ground.

    Attributes:
        pressure: In kPa.
        shape: Points `[x, fraction of the pressure]`. The first and last fractions continue.
    """

    pressure: schema.Random
    shape: Annotated[list[schema.Pair], Field(min_length=2, max_length=12)] | None = None

    def points(self) -> Floats:
        """The checked shape from left to right. An even fill is one point."""
        if self.shape is None:
            return np.array([[0.0, 1.0]])
        points = np.array(self.shape if self.shape[0][0] < self.shape[-1][0] else self.shape[::-1])
        if (np.diff(points[:, 0]) < 1e-3).any():
            raise CaseError("fill.shape: List its values of x in order, at least 0.001 apart.")
        if not 0 <= points[:, 1].min() <= points[:, 1].max() <= 5:
            raise CaseError(
                "fill.shape: Each entry is an x and a share from 0 to 5, as 0.5 for 50 %."
            )
        return points


class Consolidation(Settlement):
    """The settlement of saturated ground in time.

    Attributes:
        fill: A pressure on the top.
        time_unit: The unit of all times. Conductivities stay in m/s.
        ramp: The time over which the loads rise, or points `[time, fraction of the loads]`.
        drained: The drained boundaries: `"top"`, `"base"`, `"sides"`, `"footings"`, or Gmsh groups.
        sealed: Parts of those that are sealed after all.
        piezometers: The `[x, height]` of each point at which the pore pressure is an output.
    """

    IS_ONE_LINEAR_SOLVE: ClassVar[bool] = False
    layers: schema.OneOrMore[SaturatedLayer]  # type: ignore[assignment]
    footings: schema.Several[schema.Footing] = []
    fill: Fill | None = None
    time_unit: TimeUnit
    ramp: Ramp = 0.0
    drained: list[schema.Name | int] = ["top"]
    sealed: list[schema.Name | int] = []
    piezometers: Annotated[list[list[float]], Field(max_length=20)] = []

    def closed_sides(self, plan: Floats) -> Bools:
        closed = super().closed_sides(plan) | ("sides" in self.drained)
        if self.fill is not None:
            closed[0] |= np.interp(plan[0], *self.fill.points().T) != 0
            closed[1:] = True
        return closed

    def mesh(self, site: Site, heights: Heights) -> soil.Ground:
        edges: Any = []
        if self.fill is not None:
            x, shares = self.fill.points().T
            edges = x[np.abs(np.diff([0, *np.diff(shares) / np.diff(x), 0])) > 1e-9]
        columns = _ROWS if "sides" in self.drained else 1
        return self.stratum(site, heights, edges=edges, rows=self.rows(), columns=columns)

    def rows(self) -> list[int]:
        """Two rows do for layers that settle little, and 1,000 times as fast as the slowest."""
        means = [[getattr(x, "mean", x) for x in (y.modulus, y.conductivity)] for y in self.layers]
        if not all(isinstance(x, float) for pair in means for x in pair):  # Some are fitted.
            return [_LAYERED_ROWS if self.layers[1:] else _ROWS] * len(self.layers)
        H, (E, k) = np.array([x.thickness for x in self.layers]), np.transpose(means)
        settlements, times = H / E, H**2 / (E * k)
        matters = times > 1e-3 * times.max()
        if settlements[~matters].sum() > 0.25 * settlements.sum():
            matters[:] = True
        return np.where(matters, _LAYERED_ROWS if matters.sum() > 1 else _ROWS, 2).tolist()

    def soil_model(self, setting: Setting, **shared: Any) -> Any:
        """The model, given the arguments for its loads and its drainage."""
        return soil.Consolidation(setting.ground, **setting.properties, **shared)

    def model(self, setting: Setting) -> tuple[Any, dict[str, Any]]:
        times = self.times()
        model = self.soil_model(
            setting, fill=self._pressure(setting),
            footings=setting.footings(self.footings), ramp=self.ramp, drained=self.drained,
            sealed=self.sealed, time_unit=SECONDS[self.time_unit],
            axisymmetric=self.ground.axisymmetric,
            span=(min(times, default=None), max(times, default=None)),
        )  # fmt: skip
        more, (low, high) = {}, setting.ground.extent
        for k, point in enumerate(self.piezometers, start=1):
            if len(point) != len(low) or (point < low).any() or (point > high).any():
                raise CaseError(
                    f"piezometers[{k}]: It must lie from {low.tolist()} to {high.tolist()}. "
                    "Its last entry is a height, and so negative below the surface."
                )
            more[f"piezometer {k}"] = sfem.History(sfem.PointValue(model.pore_pressure, point))
            setting.units[f"piezometer {k}"] = "kPa"
            model.description.add_fact(f"Piezometer {k}", f"at {tuple(point)} m")
        if self.fill is not None and self.fill.shape is not None:
            shares = ", ".join(f"{100 * share:g} % at x = {x:g} m" for x, share in self.fill.shape)
            whole = getattr(self.fill.pressure, "mean", self.fill.pressure)
            model.description.add_fact("The fill's shape", f"of {whole:g} kPa: {shares}")
        return model, more

    def _pressure(self, setting: Setting) -> Any:
        """The fill's pressure, which is linear between the points of its shape."""
        if self.fill is None:
            return None
        pressure = setting.load(self.fill.pressure, "pressure of the fill", "fill.pressure")
        if self.fill.shape is None:
            return pressure
        if not self.footings:
            raise CaseError(
                "footings: A fill with a shape needs a place at which to read the settlement. Add "
                "a footing there, with load = 0 and rigid = false."
            )
        points, x = self.fill.points().tolist(), ufl.SpatialCoordinate(setting.ground.mesh)[0]
        share = ufl.as_ufl(points[0][1])
        for (start, before), (end, after) in itertools.pairwise(points):
            along = ufl.max_value(ufl.min_value((x - start) / (end - start), 1.0), 0.0)
            share += (after - before) * along
        return pressure * share

    def limited(self, limit: schema.Limit, model: Any, outputs: dict[str, Any], key: str) -> Any:
        shares = np.atleast_2d(self.ramp)[:, -1]
        if limit.output.endswith("%") and shares[-1] < shares.max():
            notices.warn(
                f"{key}.output: This time is measured against the final settlement under the "
                "last load. To measure it against the preload's, end ramp at its peak."
            )
        if limit.output != REMAINING and not isinstance(outputs.get(limit.output), sfem.History):
            return super().limited(limit, model, outputs | {REMAINING: None}, key)
        if limit.at is None:
            raise CaseError(f"{key}.at: It is missing, and {limit.output!r} changes in time.")
        if limit.output != REMAINING:
            return outputs[limit.output].at(limit.at)
        with blaming(f"{key}.at"):
            return model.remaining_settlement(limit.at)
