"""The exceptions and messages for a failed solve."""

from sfem_fenicsx.runtime import errors

_SUPPORTS = (
    "add Dirichlet conditions (bcs=) that stop every rigid motion, or that fix the level of a head "
    "or temperature, or else give nullspace=. Also check that the coefficients are not zero."
)
SINGULAR_AT_MEDIANS = (
    "The matrix K is singular with every input at its median. Supports are probably missing: "
    + _SUPPORTS
)
NOT_DEFINITE = (
    "the matrix is positive definite at the inputs' medians, but singular or indefinite here. A "
    "support is lost, or a coefficient has left its physical range; use a marginal that keeps it "
    "there, such as LogNormal"
)
NOT_REGULAR = f"the matrix K is singular here: {_SUPPORTS}"
NOT_FINITE = "the solution holds NaN or infinity"

NO_JACOBIAN = "the Jacobian is singular, indefinite or not finite"
NO_DESCENT = "the line search finds no better point"
NOT_CONVERGED = "the corrections do not become small"

NOT_UNIQUE = (
    "the Jacobian is singular at the solution, so the solution is not unique. Add Dirichlet "
    "conditions (bcs=) that stop every rigid motion, or that fix the level of a pressure or a head"
)


class SingularError(errors.SolveError):
    """The matrix is singular for the current values of the inputs."""

    def __init__(self, message: str = NOT_REGULAR) -> None:
        super().__init__(message)


class UnknownInputError(errors.ValueError):
    """A study leaves out a random input that its problem uses."""


class UnsuitedError(Exception):
    """The tuned path cannot handle a form. The message gives the reason."""
