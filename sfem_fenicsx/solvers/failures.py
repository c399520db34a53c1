"""How a solve can fail."""

from sfem_fenicsx.runtime import errors

SINGULAR = (
    "The matrix K is singular with every input at its median. Supports are probably missing: "
    "add Dirichlet conditions (bcs=) that stop every rigid motion, or that fix the level of a "
    "head or temperature. Also check that the coefficients are not zero."
)
NOT_DEFINITE = (
    "the matrix is positive definite at the inputs' medians, but not here. A coefficient has left "
    "its physical range; use a marginal that keeps it there, such as LogNormal"
)
NOT_FINITE = "the solution holds NaN or infinity"


class UnknownInputError(errors.ValueError):
    """A study leaves out a random input that its problem uses."""


class UnsuitedError(Exception):
    """The tuned path cannot take a form. The message says why."""
