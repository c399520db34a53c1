"""Stochastic finite elements for FEniCSx: random fields, Monte Carlo and reliability.

The public names are those of this module and of `sfem_fenicsx.soil`.
"""

from sfem_fenicsx.runtime import stack as _stack  # noqa: F401  (loads MPI before DOLFINx)

# isort: split
from sfem_fenicsx.covariance.boxes import box_covariance, variance_function
from sfem_fenicsx.covariance.sites import covariance_matrix
from sfem_fenicsx.expansions.cholesky import Cholesky
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.variable import RandomVariable
from sfem_fenicsx.probability.correlations import (
    Correlation,
    Exponential,
    Matern,
    SeparableExponential,
    Sinc,
    SquaredExponential,
    TruncatedPower,
)
from sfem_fenicsx.probability.estimates import Estimate
from sfem_fenicsx.probability.marginals import LogNormal, Normal
from sfem_fenicsx.results.plots import (
    plot_convergence,
    plot_exceedance,
    plot_field,
    plot_histogram,
    plot_spectrum,
)
from sfem_fenicsx.results.result import Result, load_result
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.runtime.mpi import abort_on_uncaught_errors as _abort_on_uncaught_errors
from sfem_fenicsx.runtime.mpi import split_comm
from sfem_fenicsx.runtime.versions import __version__ as __version__
from sfem_fenicsx.solvers.errors import SolveError
from sfem_fenicsx.solvers.points import dirac_delta
from sfem_fenicsx.solvers.problem import LinearProblem
from sfem_fenicsx.studies.model import SampleError
from sfem_fenicsx.studies.monte_carlo import monte_carlo
from sfem_fenicsx.studies.requests import Derived, Interpolated, PointValue

# isort: split
from sfem_fenicsx import soil  # It is written with the names above.

__all__ = [
    "Cholesky",
    "Correlation",
    "Derived",
    "Estimate",
    "Exponential",
    "FieldResult",
    "Interpolated",
    "LinearProblem",
    "LogNormal",
    "Matern",
    "Normal",
    "PointValue",
    "RandomField",
    "RandomVariable",
    "Result",
    "SampleError",
    "ScalarResult",
    "SeparableExponential",
    "Sinc",
    "SolveError",
    "SquaredExponential",
    "TruncatedPower",
    "box_covariance",
    "covariance_matrix",
    "dirac_delta",
    "load_result",
    "monte_carlo",
    "plot_convergence",
    "plot_exceedance",
    "plot_field",
    "plot_histogram",
    "plot_spectrum",
    "soil",
    "split_comm",
    "variance_function",
]

_abort_on_uncaught_errors()
