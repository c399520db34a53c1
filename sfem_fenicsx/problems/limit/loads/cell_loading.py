"""A problem's loads on the undivided cells of its mesh, from which each sample starts."""

import functools
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from sfem_fenicsx.fields.inputs import inputs_in
from sfem_fenicsx.problems.limit.body import Body
from sfem_fenicsx.problems.limit.loads.coefficients import Coefficients
from sfem_fenicsx.problems.limit.loads.loading import Loading, Loads
from sfem_fenicsx.problems.limit.loads.near_surface import Skin, WetCracks
from sfem_fenicsx.problems.limit.loads.overburden import Overburden
from sfem_fenicsx.problems.limit.loads.samples import CellSample, Sample
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.solvers.forms.pointwise import Values


class CellLoading:
    """Gives the samples of a batch with their overburden, and takes derivatives back to the inputs.

    Args:
        body: The body on the undivided cells.
        loads: The parts of the loading that do not depend on the medians.
        coefficients: The problem's expressions.
        needs_overburden: Whether the strength or the water depends on the overburden.
    """

    def __init__(
        self, body: Body, loads: Loads, coefficients: Coefficients, needs_overburden: bool
    ) -> None:
        self._loading, self._coefficients = Loading(body, loads), coefficients
        self._needs_overburden = needs_overburden

    @functools.cached_property
    def _overburden(self) -> Overburden:
        return Overburden(self._loading.body)

    def samples(self, values: Values, count: int) -> list[CellSample]:
        """The samples of a batch."""
        found = self._coefficients.samples(values, count)
        return list(map(self._with_overburden, found)) if self._needs_overburden else found

    def _with_overburden(self, given: CellSample) -> CellSample:
        pond = self._loading.water(given)[1].clip(min=0) * (self._loading.body.ponded is not False)
        return given._replace(overburden=self._overburden.stresses(-given.force[:, 1], pond))

    def loads_at(
        self, medians: CellSample, least_depth: float, crack_water: float, is_flowing: bool
    ) -> Loads:
        """Complete the loads. `crack_water` is the unit weight of the cracks' water, or zero."""
        body, named = self._loading.body, self._coefficients.named
        loads = replace(self._loading.loads, medians=medians)
        water = [x for label, x in named.items() if "pore" in label or "rise" in label]
        if is_flowing or inputs_in(water):
            overburden = np.abs(medians.force).max(axis=1) * np.ptp(body.x[:, 1])
            loads = replace(loads, swept=medians.cohesion[:, 0] < 0.01 * overburden)
        if loads.confined.any() and not body.has_tension:
            loads = replace(loads, holding=self._overburden.holding_shares(body))
        if least_depth:
            loads = replace(loads, skin=Skin.of(body, self._overburden.depths, least_depth))
        if crack_water:
            stress, (soil, *_) = medians.overburden[:, :3], self._loading.cases(medians)
            cracks = WetCracks.of(body, self._overburden.depths, stress, soil, crack_water)
            loads = replace(loads, cracks=cracks)
        return loads

    def pull_back(
        self, loading: Loading, given: CellSample, case: int, derivatives: Sample
    ) -> dict[Hashable, Floats]:
        """Convert derivatives with respect to a load case on a subdivision to the coefficients'."""
        own = functools.partial(loading.pull_back, given, case, derivatives)
        if not self._needs_overburden:
            return self._coefficients.pull_back(own)
        by_weight, by_pond = self._overburden.pull_back(own("overburden"))
        by_pond *= self._loading.body.ponded is not False
        of_pond = Sample(*np.zeros((len(derivatives), 1)))._replace(pond=by_pond)

        def derivatives_for(name: str) -> Floats:
            if name == "force":
                return own(name) - np.outer(by_weight, [0, 1])
            return own(name) + self._loading.pull_back(given, case, of_pond, name)

        return self._coefficients.pull_back(derivatives_for)
