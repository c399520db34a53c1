"""The sampling error of samples that come in families, such as the copies of one weighted sample.

Samples of different families are taken as independent, and those of one family are not.
"""

import numpy as np

from sfem_fenicsx.probability.estimators.estimates import student
from sfem_fenicsx.runtime.arrays import Floats, Ints


def effective_count(families: Ints) -> float:
    """How many independent samples these are worth, if each family's members were all the same."""
    sizes = np.bincount(families)
    return float(len(families) ** 2 / (sizes @ sizes))


def design_effect(values: Floats, families: Ints) -> float:
    """The variance of the values' mean, over that of as many independent ones. It is at least one.

    It includes Student's factor for the number of families that make up that variance.
    """
    if len(values) < 2 or not np.ptp(values):
        return len(values) / effective_count(families) if len(values) else 1.0
    centred = (values - values.mean()) / np.ptp(values)
    squares = np.bincount(families, centred) ** 2
    if squares.sum() <= 1e-12 * (centred @ centred):
        return 1.0
    freedom = float(3 * squares.sum() ** 2 / (squares @ squares))
    factor = (student(freedom) / student(np.inf)) ** 2
    return max(float(factor * squares.sum() / (centred @ centred)), 1.0)
