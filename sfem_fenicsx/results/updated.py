"""The statistics of a scalar output after updating, whose samples are not independent."""

import math

import numpy as np

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.estimates import Estimate, PlainEstimate
from sfem_fenicsx.probability.estimators.families import design_effect, effective_count
from sfem_fenicsx.results.statistics import ScalarResult
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

_ENOUGH_FAMILIES = 20  # on each side of a level, for their scatter to show a probability's error


class UpdatedScalar(ScalarResult):
    """A `ScalarResult` whose intervals allow for samples that descend from the same one."""

    def __init__(self, name: str, samples: Floats, families: Ints) -> None:
        super().__init__(name, samples)
        self._families, solved = families, np.isfinite(samples)
        x, mean, std = samples[solved], self.mean, self.std
        of_mean, of_std = (
            math.sqrt(design_effect(y, families[solved])) for y in (x, (x - mean) ** 2)
        )
        self.standard_error *= of_mean
        self.mean = Estimate(mean, tuple(mean + of_mean * np.subtract(mean.interval or mean, mean)))
        self.std = PlainEstimate(std, tuple(std * np.power(self._scatter.std_factors, of_std)))

    def _weight_of(self, exceeds: Bools) -> float:
        families, n = self._families, len(exceeds)
        fewest = min(len(np.unique(families[x])) for x in (exceeds, ~exceeds))
        weight = 1 / design_effect(exceeds.astype(float), families) if fewest else 1.0
        return weight if fewest >= _ENOUGH_FAMILIES else min(weight, effective_count(families) / n)

    def _quantile_interval(self, ordered: Floats, q: float) -> tuple[float, float]:
        """That of as many independent samples as these are worth near the quantile."""
        weight = self._weight_of(self.samples > np.quantile(self._ordered, q))
        count = max(round(weight * len(ordered)), 1)
        places = (np.arange(count) + 0.5) * len(ordered) / count
        return estimates.quantile_interval(ordered[places.astype(int)], q)
