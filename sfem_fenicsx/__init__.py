"""Stochastic finite elements for FEniCSx: random fields, Monte Carlo and reliability.

The public names are those of this module and of `sfem_fenicsx.soil`.
"""

from sfem_fenicsx.runtime import stack as _stack  # It loads MPI before DOLFINx.

# isort: split
from sfem_fenicsx import approximations
from sfem_fenicsx.covariance.boxes import box_covariance, variance_function
from sfem_fenicsx.covariance.matrices import covariance_matrix, covariance_with_points
from sfem_fenicsx.covariance.mesh_check import MeshCheck, check_mesh, induced_anisotropy
from sfem_fenicsx.expansions.direct.cholesky import Cholesky
from sfem_fenicsx.expansions.direct.sparse_cholesky import SparseCholesky
from sfem_fenicsx.expansions.direct.tensor_product import TensorProduct
from sfem_fenicsx.expansions.direct.vecchia import Vecchia
from sfem_fenicsx.expansions.fft.circulant import CirculantEmbedding
from sfem_fenicsx.expansions.merged import MergedCells
from sfem_fenicsx.expansions.series.estimation import EOLE, OLE, Spectral
from sfem_fenicsx.expansions.series.fourier import FourierKL
from sfem_fenicsx.expansions.series.karhunen_loeve import KarhunenLoeve
from sfem_fenicsx.expansions.storage import SavedExpansion
from sfem_fenicsx.fields.correlated import correlated_fields
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.layers import layered
from sfem_fenicsx.fields.measurements import Measurements
from sfem_fenicsx.fields.modes import modal_assurance
from sfem_fenicsx.fields.variable import RandomVariable, correlated_variables
from sfem_fenicsx.outputs.requests import Derived, History, Interpolated, PointValue, Profile
from sfem_fenicsx.probability.distributions.correlations import (
    Correlation,
    Exponential,
    Matern,
    SeparableExponential,
    Sinc,
    Spherical,
    SquaredExponential,
    TruncatedPower,
)
from sfem_fenicsx.probability.distributions.marginals import LogNormal, Normal
from sfem_fenicsx.probability.estimators.estimates import Estimate
from sfem_fenicsx.problems.chain import Chain
from sfem_fenicsx.problems.limit.descriptions import RigidBody
from sfem_fenicsx.problems.limit.problem import LimitProblem
from sfem_fenicsx.problems.linear import LinearProblem
from sfem_fenicsx.problems.nonlinear import NonlinearProblem
from sfem_fenicsx.problems.time_stepping import TimeStepping
from sfem_fenicsx.problems.transient import TransientProblem
from sfem_fenicsx.report.field_plots import plot_field
from sfem_fenicsx.report.plots import (
    plot_convergence,
    plot_exceedance,
    plot_histogram,
    plot_levels,
    plot_spectrum,
)
from sfem_fenicsx.report.site_plots import plot_site, plot_variogram
from sfem_fenicsx.results.assessment import Assessment
from sfem_fenicsx.results.design import Design, DesignError
from sfem_fenicsx.results.limits import Limit
from sfem_fenicsx.results.multilevel import MultilevelOutput, MultilevelResult
from sfem_fenicsx.results.observations import Observation
from sfem_fenicsx.results.posterior import Posterior
from sfem_fenicsx.results.reliability import FirstOrder, RareEvent
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.results.sensitivity.chaos import PolynomialChaos
from sfem_fenicsx.results.sensitivity.perturbation import Perturbation
from sfem_fenicsx.results.sensitivity.sobol import SobolIndices
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import FieldResult, ScalarResult
from sfem_fenicsx.runtime.errors import Error, SampleError, SearchError, SolveError
from sfem_fenicsx.runtime.notices import MeshWarning
from sfem_fenicsx.runtime.parallel.mpi import split_comm
from sfem_fenicsx.runtime.parallel.mpi import watch_the_ranks as _watch_the_ranks
from sfem_fenicsx.runtime.versions import __version__ as __version__
from sfem_fenicsx.site.fitting.fit import FieldFit, fit_field
from sfem_fenicsx.site.readers.measurements import read_measurements
from sfem_fenicsx.site.readers.soundings import read_soundings
from sfem_fenicsx.solvers.forms.point_loads import dirac_delta
from sfem_fenicsx.storage.loading import load_result
from sfem_fenicsx.studies.decisions.assessment import assess
from sfem_fenicsx.studies.decisions.design import design
from sfem_fenicsx.studies.evaluation import evaluate
from sfem_fenicsx.studies.monte_carlo.study import monte_carlo
from sfem_fenicsx.studies.multilevel.study import multilevel_monte_carlo
from sfem_fenicsx.studies.reliability.failure_probability import failure_probability
from sfem_fenicsx.studies.reliability.first_order import first_order_reliability
from sfem_fenicsx.studies.reliability.importance import importance_sampling
from sfem_fenicsx.studies.reliability.subset import subset_simulation
from sfem_fenicsx.studies.sensitivity.chaos import polynomial_chaos
from sfem_fenicsx.studies.sensitivity.perturbation import gradient, perturbation
from sfem_fenicsx.studies.sensitivity.sobol import sobol_indices
from sfem_fenicsx.studies.updating.posterior import posterior

# isort: split
from sfem_fenicsx import soil  # It is written with the names above.

__all__ = [
    "EOLE",
    "OLE",
    "Assessment",
    "Chain",
    "Cholesky",
    "CirculantEmbedding",
    "Correlation",
    "Derived",
    "Design",
    "DesignError",
    "Error",
    "Estimate",
    "Exponential",
    "FieldFit",
    "FieldResult",
    "FirstOrder",
    "FourierKL",
    "History",
    "Interpolated",
    "KarhunenLoeve",
    "Limit",
    "LimitProblem",
    "LinearProblem",
    "LogNormal",
    "Matern",
    "Measurements",
    "MergedCells",
    "MeshCheck",
    "MeshWarning",
    "MultilevelOutput",
    "MultilevelResult",
    "NonlinearProblem",
    "Normal",
    "Observation",
    "Perturbation",
    "PointValue",
    "PolynomialChaos",
    "Posterior",
    "Profile",
    "RandomField",
    "RandomVariable",
    "RareEvent",
    "Result",
    "RigidBody",
    "SampleError",
    "SavedExpansion",
    "ScalarResult",
    "SearchError",
    "SeparableExponential",
    "SeriesResult",
    "Sinc",
    "SobolIndices",
    "SolveError",
    "SparseCholesky",
    "Spectral",
    "Spherical",
    "SquaredExponential",
    "TensorProduct",
    "TimeStepping",
    "TransientProblem",
    "TruncatedPower",
    "Vecchia",
    "approximations",
    "assess",
    "box_covariance",
    "check_mesh",
    "correlated_fields",
    "correlated_variables",
    "covariance_matrix",
    "covariance_with_points",
    "design",
    "dirac_delta",
    "evaluate",
    "failure_probability",
    "first_order_reliability",
    "fit_field",
    "gradient",
    "importance_sampling",
    "induced_anisotropy",
    "layered",
    "load_result",
    "modal_assurance",
    "monte_carlo",
    "multilevel_monte_carlo",
    "perturbation",
    "plot_convergence",
    "plot_exceedance",
    "plot_field",
    "plot_histogram",
    "plot_levels",
    "plot_site",
    "plot_spectrum",
    "plot_variogram",
    "polynomial_chaos",
    "posterior",
    "read_measurements",
    "read_soundings",
    "sobol_indices",
    "soil",
    "split_comm",
    "subset_simulation",
    "variance_function",
]

_watch_the_ranks(_stack.STARTS_PETSC)
