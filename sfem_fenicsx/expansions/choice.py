"""Choose the method for `method=None`. The choice depends on the problem, not on the machine."""

import numpy as np

from sfem_fenicsx.covariance import clouds
from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.accuracy import PatchDifferences
from sfem_fenicsx.expansions.base import Expansion, Method, expansion_by
from sfem_fenicsx.expansions.direct.cholesky import Cholesky
from sfem_fenicsx.expansions.direct.sparse_cholesky import SparseCholesky
from sfem_fenicsx.expansions.direct.tensor_product import TensorProduct, try_tensor
from sfem_fenicsx.expansions.direct.vecchia import Vecchia
from sfem_fenicsx.expansions.fft.circulant import CirculantEmbedding
from sfem_fenicsx.expansions.series.estimation import OLE
from sfem_fenicsx.expansions.summed import TermByTerm, sum_of_terms
from sfem_fenicsx.runtime import errors, notices

TOLERANCE = 0.02
"""The largest error that an automatically chosen method may make in a covariance entry."""

_ALWAYS_DENSE, _AFFORDABLY_DENSE = 2500, 8000  # sites
_FEW = 300  # sites
_UNDER_A_FIT = 0.15  # in place of TOLERANCE. The root-mean-square error is about a fortieth of it.
_MOST_ENTRIES = 4e8  # of the matrix of a series (sites × terms)
# The largest relative error in the standard deviation of a difference between two patches. The
# measured error of a differential settlement is up to 1.4 times as large, and 1.2 times near this
# limit, so the limit keeps it within 5 %.
_MOST_IN_DIFFERENCES = 0.04


def expand(sites: FieldDofs, method: Method | None) -> tuple[Method, Expansion]:
    """Return the method and its expansion, choosing the method if it is None. Collective."""
    if method is None:
        return choose(sites)
    if sites.terms and isinstance(method, CirculantEmbedding | TensorProduct | SparseCholesky):
        return method, sum_of_terms(sites, [expand(term, method)[1] for _, term in sites.terms])
    return method, expansion_by(method, sites)


def choose(sites: FieldDofs) -> tuple[Method, Expansion]:
    """Choose an exact method if one is affordable, or else one within `TOLERANCE`. Collective."""
    n, circulant = len(sites), CirculantEmbedding(tolerance=0.0125)
    large = n > _ALWAYS_DENSE
    if sites.terms and (large or sites.terms[0][1].local_lattice is None):
        methods, parts = zip(*(choose(term) for _, term in sites.terms), strict=True)
        return TermByTerm(methods), sum_of_terms(sites, parts)
    if sites.local_lattice is None and (exact := try_tensor(sites)) is not None:
        return TensorProduct(), exact
    if sites.is_one_of_many and n > _FEW and (quick := _try_quickly(sites)) is not None:
        return quick
    dense = n <= (_ALWAYS_DENSE if sites.tdim == 3 else _AFFORDABLY_DENSE)
    if large and _may_be_periodic(sites) and (not dense or sites.local_lattice):
        found = circulant.attempt(sites, exact_only=dense)
        if found.deviation <= (1e-9 if dense else 0.75 * TOLERANCE):
            return _check_differences(circulant, found)
    # The tiny cells of a fan make the dense matrix singular, and factorising it then takes 30 s.
    is_large_section = sites.tdim == 2 and large and not sites.is_distributed
    has_fans = is_large_section and sites.local_weights.max() > 100 * sites.local_weights.min()
    if has_fans and (sequential := _try_vecchia(sites, PatchDifferences(sites))) is not None:
        return sequential
    if large and sites.local_lattice is not None and (exact := try_tensor(sites)) is not None:
        return TensorProduct(), exact
    if n <= _AFFORDABLY_DENSE:
        return Cholesky(), expansion_by(Cholesky(), sites)
    # The truncation error is a covariance matrix, so its largest variance bounds all its entries.
    missing, points = 1.0, 100
    while points <= min(_MOST_ENTRIES / n, 3200):
        found = expansion_by(OLE(points=points), sites)
        before = missing
        missing = sites.largest(found.target_variances() - found.variances())
        if missing <= TOLERANCE / 2 or (missing <= TOLERANCE and 2 * points > _MOST_ENTRIES / n):
            found.notes = (f"covariances within {missing:.1g}",)
            return _check_differences(OLE(points=points), found)
        if points >= 400 and missing * (missing / before) ** 4 > TOLERANCE:
            break
        points *= 2
    if (sequential := _try_vecchia(sites, PatchDifferences(sites))) is not None:
        return sequential
    raise errors.ValueError(
        f"No affordable method keeps every covariance of {name_of(sites.kernel.correlation)} on "
        f"{n:,} values within {TOLERANCE}. Choose one yourself: Cholesky() is exact and needs "
        f"{8 * n**2 / 1e9:,.1f} GB; CirculantEmbedding(tolerance=...), for a stationary model, and "
        "EOLE(points=...) with restore_variance=True report their errors."
    )


def _try_quickly(sites: FieldDofs) -> tuple[Method, Expansion] | None:
    """A method for one of the many fields of a fit, whose scales are uncertain in any case."""
    if not (sites := sites.loosened()).kernel.is_loose:
        return None
    sites.gather()
    method: Method = Cholesky()
    if len(sites) <= clouds.MOST_DENSE:
        found = expansion_by(method, sites)
    elif (found := (method := Vecchia()).attempt(sites)).deviation > _UNDER_A_FIT:
        found = (method := Vecchia(neighbours=60)).attempt(sites)
    found.deviation += clouds.ERROR
    found.notes = (f"covariances within about {found.deviation:.1g}",)
    return method, found


def _may_be_periodic(sites: FieldDofs) -> bool:
    """Return whether the correlation can be embedded in a periodic grid.

    It must be stationary. A rotated model with an infinite length cannot be embedded, because its
    dipping layers meet their own periodic copies.
    """
    if not isinstance(sites.kernel, StationaryKernel):
        return False
    model = sites.kernel.correlation
    return not model.rotation or bool(np.isfinite(model.length).all())


def _check_differences(method: Method, found: Expansion) -> tuple[Method, Expansion]:
    """Keep the method unless its errors are large compared with 1 − ρ; else replace it or warn."""
    sites = found.sites
    if found.deviation <= 1e-9 and not found.truncated:
        return method, found
    differences = PatchDifferences(sites)
    if (error := differences.error(found)) <= _MOST_IN_DIFFERENCES:
        return method, found
    if (exact := try_tensor(sites)) is not None and differences.error(
        exact
    ) <= _MOST_IN_DIFFERENCES:
        return TensorProduct(), exact
    if (sequential := _try_vecchia(sites, differences)) is not None:
        return sequential
    notices.warn(
        f"{method!r} keeps every covariance of {name_of(sites.kernel.correlation)} within "
        f"{TOLERANCE}, but that is not small compared with 1 − ρ: the standard deviation of a "
        "difference between two places, such as a differential settlement, may be off by "
        f"{100 * error:.0f} %. If that matters, use method=Cholesky(), which needs "
        f"{8 * len(sites) ** 2 / 1e9:,.1f} GB, or KarhunenLoeve(error=...) with a small error."
    )
    return method, found


def _try_vecchia(
    sites: FieldDofs, differences: PatchDifferences
) -> tuple[Method, Expansion] | None:
    """Return Vecchia's method if it meets both tolerances, or else None.

    The method needs a stationary kernel, whose metric defines the nearest neighbours.
    """
    sites.gather()
    for neighbours in (30, 60, 90) if sites.kernel.stationary else ():
        method = Vecchia(neighbours=neighbours)
        found = method.attempt(sites)
        if found.deviation <= TOLERANCE and differences.error(found) <= _MOST_IN_DIFFERENCES:
            return method, found
        if found.deviation > 5 * TOLERANCE:  # More neighbours would not be enough.
            break
    return None
