"""The fitted parameters of a field."""

from dataclasses import dataclass
from typing import Any

from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.site.fitting.selection import Choice


@dataclass(frozen=True, repr=False)
class FitParameters:
    """The data of a `FieldFit`, which documents each attribute."""

    measurements: Measurements
    family: type
    mean: Estimate
    height: float
    slope: Estimate
    std: Estimate
    vertical_scale: Estimate
    horizontal_scale: Estimate
    nugget: Estimate
    smoothing: float
    step: float
    residual_test: float
    log_likelihood: float
    notes: tuple[str, ...]
    _choice: Choice

    def trend(self, heights: Any) -> Any:
        """The trend at values of the last coordinate. It is constant below the deepest reading."""
        offsets = self._choice.candidate.trend_heights(heights) - self.height
        return self.mean + self.slope * offsets
