"""Choose a few terms of an orthonormal series by forward selection, and fit them."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from sfem_fenicsx.probability.chaos.polynomials import MOST_DEGREE, Basis, Series, Term
from sfem_fenicsx.runtime.arrays import Floats

MOST_TERMS, MOST_CANDIDATES = 300, 3000
_FIRST_CANDIDATES = 600
_FEW = 12  # the most coordinates by which a chosen term is multiplied to form new candidates
_EXACT = 1e-27  # A mean square residual below this is rounding error.


def _lowest_terms(dimension: int) -> Iterator[Term]:
    """The first candidates: all terms of each total degree, while their number is small.

    The linear and the quadratic term of each single coordinate are always included.
    """
    for degree in range(1, 7):
        most = MOST_CANDIDATES / 2 if degree == 2 else _FIRST_CANDIDATES
        if math.comb(dimension + degree, degree) <= most:
            for factors in itertools.combinations_with_replacement(range(dimension), degree):
                yield tuple(Counter(factors).items())
        elif degree <= 2:
            yield from (((j, degree),) for j in range(dimension))


def _neighbours(term: Term, coordinates: Iterable[int]) -> Iterator[Term]:
    """The terms with one degree less, or up to two more, in one coordinate.

    Steps of two are needed because symmetry may remove every other degree.
    """
    own = dict(term)
    for j, step in itertools.product(dict.fromkeys([*own, *coordinates]), (-1, 1, 2)):
        if 0 <= (degree := own.get(j, 0) + step) <= MOST_DEGREE:
            yield tuple(sorted(pair for pair in (own | {j: degree}).items() if pair[1]))


def _penalty(term: Term, dimension: int) -> float:
    """The complexity penalty: 2 ln(the approximate number of terms as simple as this one).

    The more such terms there are, the likelier it is that one of them fits by chance.
    """
    choices = math.comb(dimension, len(term)) * math.prod(degree for _, degree in term)
    return 2 * math.log(choices)


class _Candidates:
    """The candidate terms, with their squared norms orthogonal to the chosen terms."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._seen: set[Term] = {()}
        self.terms: list[Term] = []
        self.columns = np.empty((MOST_CANDIDATES, basis.size))
        self.left, self.whole, self.penalty, self.overlap = np.zeros((4, MOST_CANDIDATES))

    def add(self, terms: Iterable[Term], chosen: Floats, residual: Floats) -> None:
        start = len(self.terms)
        new = [t for t in dict.fromkeys(terms) if t not in self._seen][: MOST_CANDIDATES - start]
        self._seen.update(new)
        self.terms += new
        for k, term in enumerate(new, start):
            self.columns[k] = self._basis.column(term)
            self.penalty[k] = _penalty(term, self._basis.dimension)
        part = slice(start, len(self.terms))
        columns = self.columns[part]
        self.whole[part] = np.einsum("ij,ij->i", columns, columns)
        self.left[part] = self.whole[part] - ((columns @ chosen.T) ** 2).sum(axis=1)
        self.overlap[part] = columns @ residual

    def best(self, squares: float, freedom: int) -> int | None:
        """The linearly independent term that lowers the residual most, net of its penalty."""
        part = slice(len(self.terms))
        usable = self.left[part] > 1e-9 * self.whole[part]
        # A term that is small at the points and large elsewhere would fit them and diverge.
        gain = self.overlap[part] ** 2 / (np.abs(self.left[part]) + 1e-3 * self._basis.size)
        score = -freedom * np.log1p(-np.minimum(gain / squares, 1 - 1e-12)) - self.penalty[part]
        return int(np.argmax(np.where(usable, score, -np.inf))) if usable.any() else None

    def project(self, direction: Floats, weight: float) -> None:
        """Project out a unit vector, along which the residual had the component `weight`."""
        along = self.columns[: len(self.terms)] @ direction
        self.left[: len(along)] -= along**2
        self.overlap[: len(along)] -= weight * along


def sparse_fit(basis: Basis, y: Floats, repeats: int) -> Series:
    """The series with the least corrected leave-one-out error along a greedy path.

    Each chosen term makes its neighbours candidates, so the degree rises only where it is needed.
    The error is corrected for the variance of the series away from the points, and for the penalty
    of each term.

    Args:
        basis: The terms at the points.
        y: The values at the points, times the factors of `basis`. Their standard deviation must be
            near one.
        repeats: The number of points that form one independent observation.
    """
    paths = [_path(basis, y, repeats, 0)]
    if _FEW < basis.dimension <= 0.6 * len(y):  # Many small slopes do not stand out one by one.
        paths.append(_path(basis, y, repeats, basis.dimension))
    return min(paths, key=lambda path: path[0])[1]


def _path(basis: Basis, y: Floats, repeats: int, slopes: int) -> tuple[float, Series]:
    """The best score and its series, on a greedy path that starts with `slopes` linear terms."""
    n, most = len(y), min(MOST_TERMS, int(0.7 * len(y)))
    q, inverse = np.empty((most, n)), np.zeros((most, most))  # The columns are QR, and this is R⁻¹.
    inverse[0, 0] = 1 / np.linalg.norm(basis.column(()))
    q[0] = inverse[0, 0] * basis.column(())
    residual, leverage, trace, spent = y - (q[0] @ y) * q[0], q[0] ** 2, 1 / n, 0.0
    # The mean square change by the latest terms, everywhere and at the points. Errors scale alike.
    whole = seen = _EXACT
    terms: list[Term] = [()]
    used: dict[int, None] = dict.fromkeys(range(basis.dimension if basis.dimension <= _FEW else 0))
    pool, least, size = _Candidates(basis), math.inf, 1
    pool.add(_lowest_terms(basis.dimension), q[:1], residual)
    while True:
        k, squares = len(terms), float(residual @ residual)
        left_out = np.mean((residual / np.maximum(1 - leverage, 1e-9)) ** 2)
        score = (
            math.log(max(left_out, _EXACT) * max(1 + trace, (whole / seen) ** 2))
            + repeats * spent / n
        )
        if score < least:
            least, size = score, k
        if k == most or k > size + 20 + basis.dimension or squares < n * _EXACT:
            break
        if (best := k - 1 if k <= slopes else pool.best(squares, (n - k) // repeats)) is None:
            break
        first = q[:k] @ pool.columns[best]
        rest = pool.columns[best] - first @ q[:k]
        second = q[:k] @ rest
        rest -= second @ q[:k]
        norm = math.sqrt(rest @ rest)
        q[k], inverse[k, k] = rest / norm, 1 / norm
        inverse[:k, k] = -inverse[:k, :k] @ (first + second) / norm
        weight = float(q[k] @ residual)
        residual -= weight * q[k]
        leverage += q[k] ** 2
        size_anywhere = float(inverse[:, k] @ inverse[:, k])
        fading = (float(residual @ residual) / squares) ** 2
        whole = fading * (whole + weight**2 * size_anywhere) + _EXACT**2
        seen = fading * (seen + weight**2 / n) + _EXACT**2
        trace += size_anywhere
        pool.project(q[k], weight)
        terms.append(pool.terms[best])
        if k > slopes:
            spent += pool.penalty[best]
            used |= dict.fromkeys(j for j, _ in terms[-1])
            pool.add(_neighbours(terms[-1], itertools.islice(used, _FEW)), q[: k + 1], residual)
    return least, _pruned(basis, y, terms[:size], inverse[:size, :size], q[:size])


def _pruned(basis: Basis, y: Floats, terms: list[Term], inverse: Floats, q: Floats) -> Series:
    """Fit again without the terms that later terms have made redundant."""
    weights = q @ y
    noise = max(np.sum((y - weights @ q) ** 2) / (len(y) - len(terms)), 100 * _EXACT)
    c, covariance = inverse @ weights, inverse @ inverse.T
    kept = list(range(len(terms)))
    while len(kept) > 1:
        rises = c[kept[1:]] ** 2 / np.maximum(covariance.diagonal()[kept[1:]], 1e-300)
        if rises.min() > 4 * noise:
            break
        k = kept.pop(1 + int(np.argmin(rises)))
        row = covariance[k] / covariance[k, k]
        c, covariance = c - c[k] * row, covariance - np.outer(covariance[k], row)
    columns = np.transpose([basis.column(terms[k]) for k in kept])
    fitted = linalg.lstsq(columns, y, lapack_driver="gelsy")[0]
    return {terms[k]: float(value) for k, value in zip(kept, fitted, strict=True)}
