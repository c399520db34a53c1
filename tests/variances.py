"""Functions whose Sobol indices are known, and studies of them."""

import numpy as np
from scipy import stats

import sfem_fenicsx as sfem

from support import interval

NORMAL, UNIFORM = sfem.Normal(mean=0.0, std=1.0), stats.uniform(-np.pi, 2 * np.pi)
_V1, _V2, _V13 = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
_V = _V1 + _V2 + _V13
ISHIGAMI = 3.5, _V**0.5, np.array([_V1, _V2, 0]) / _V, np.array([_V1 + _V13, _V2, _V13]) / _V
"""The mean, the deviation, and the first-order and the total indices."""


def ishigami(a, b, c):
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def study(function, *marginals):
    """The arguments for a function of the variables x1, x2 and so on."""
    msh = interval(1)
    inputs = [sfem.RandomVariable(msh, x, name=f"x{k}") for k, x in enumerate(marginals, 1)]

    def output():
        return function(*(float(x.value) for x in inputs))

    return {"problem": lambda: None, "output": output, "inputs": inputs}


def near(estimate, truth):
    """Within about 3.5 standard errors."""
    lower, upper = estimate + 1.8 * (np.array(estimate.interval) - estimate)
    return lower <= truth <= upper
