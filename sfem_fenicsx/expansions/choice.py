"""The method for `method=None`. It depends on the problem alone, and not on the machine."""

from sfem_fenicsx.covariance.kernels import name_of
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.cholesky import Cholesky
from sfem_fenicsx.expansions.circulant import CirculantEmbedding
from sfem_fenicsx.expansions.estimation import OLE
from sfem_fenicsx.expansions.tensor_product import TensorProduct, on_grid
from sfem_fenicsx.runtime import errors

TOLERANCE = 0.02
"""How far a covariance entry of a chosen method may be from the exact one."""

_ALWAYS_DENSE, _AFFORDABLY_DENSE = 2500, 8000  # sites
_MOST_ENTRIES = 4e8  # of a series


def choose(sites: Sites) -> tuple[Method, Expansion]:
    """An exact method where one is affordable, and else one within the tolerance. Collective."""
    n, circulant = len(sites), CirculantEmbedding(tolerance=0.0125)
    # A user's mesh keeps the choice that it has always had, since the samples depend on it.
    free = sites.are_own and (n > _ALWAYS_DENSE or sites.lattice is None)
    if free and (exact := on_grid(sites)) is not None:
        return TensorProduct(), exact
    dense = n <= (_ALWAYS_DENSE if free and sites.cells.tdim == 3 else _AFFORDABLY_DENSE)
    if n > _ALWAYS_DENSE and sites.kernel.stationary and (not dense or sites.lattice):
        found = circulant._attempt(sites, exact_only=dense)
        if found.deviation <= (1e-9 if dense else 0.75 * TOLERANCE):
            return circulant, found
    if n <= _AFFORDABLY_DENSE:
        return Cholesky(), Cholesky()._expand(sites)
    # What a series leaves out is a covariance too, so no entry of it exceeds its largest variance.
    missing, points = 1.0, 100
    while points <= min(_MOST_ENTRIES / n, 3200):
        found = OLE(points=points)._expand(sites)
        before = missing
        missing = sites.everywhere(found.target_variances() - found.variances()).max()
        if missing <= TOLERANCE / 2 or (missing <= TOLERANCE and 2 * points > _MOST_ENTRIES / n):
            found.notes = (f"covariances within {missing:.1g}",)
            return OLE(points=points), found
        if points >= 400 and missing * (missing / before) ** 4 > TOLERANCE:
            break
        points *= 2
    if (exact := on_grid(sites)) is not None:
        return TensorProduct(), exact
    raise errors.ValueError(
        f"No affordable method keeps every covariance of {name_of(sites.kernel.correlation)} on "
        f"{n:,} values within {TOLERANCE}. Choose one yourself: Cholesky() is exact and needs "
        f"{8 * n**2 / 1e9:,.1f} GB; CirculantEmbedding(tolerance=...), for a stationary model, and "
        "EOLE(points=...) with restore_variance=True report their errors."
    )
