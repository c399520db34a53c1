"""The exact method for a correlation of compact support: Wolff's section 3.1."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from sfem_fenicsx.covariance.kernels import StationaryKernel, name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.direct.cholesky import Factor
from sfem_fenicsx.expansions.square_roots import SHRINKAGES
from sfem_fenicsx.linalg import single
from sfem_fenicsx.linalg.orderings import by_planes
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints, chunks
from sfem_fenicsx.runtime.memory import require_memory

_REMEDY = "Use a shorter support, or method=CirculantEmbedding()."


@dataclass(frozen=True, repr=False)
class SparseCholesky(Method):
    """Factorise the sparse covariance matrix of a correlation such as `TruncatedPower`.

    The method is exact on any mesh, with one variable per dof. The cost grows quickly with the
    number of dofs within the support.
    """

    def _expand(self, sites: FieldDofs) -> Expansion:
        kernel, n = sites.kernel, len(sites)
        if not isinstance(kernel, StationaryKernel) or not kernel.compact:
            raise errors.ValueError(
                "SparseCholesky needs a correlation that is zero beyond its length, such as "
                f"TruncatedPower, but got {name_of(kernel.correlation)}. Use Cholesky() or "
                "CirculantEmbedding()."
            )
        x = (sites.points - sites.points[0]) @ kernel.metric
        radii = sites.cells.radii(kernel.metric) if sites.averaged else np.zeros(n)
        i, j = _near_pairs(x, 0.5 + radii)
        values = np.concatenate([sites.between(i[p], j[p]) for p in chunks(len(i) + 1, 1e6)])
        i, j, values = i[values != 0], j[values != 0], values[values != 0]
        edges = (np.ones(2 * len(i), dtype=bool), (np.append(i, j), np.append(j, i)))
        # A seed must give the same field everywhere, but the ordering of METIS depends on its
        # build.
        pattern = sparse.coo_array(edges, shape=(n, n))
        symbolic = Symbolic(pattern, [lambda graph: by_planes(graph, x)])
        require_memory(48.0 * symbolic.factor_size, f"The sparse factor of {n:,} values", _REMEDY)
        i, j = symbolic.place[i], symbolic.place[j]
        positions = symbolic.position(np.maximum(i, j), np.minimum(i, j))
        positions = np.append(positions, single.diagonal_positions(symbolic)[symbolic.place])
        # Dofs that nearly coincide, or the quadrature's error, can make the matrix indefinite.
        for shrinkage in (*SHRINKAGES, 1e-4, 1e-3, 1e-2):
            entries = np.append(values * (1 - shrinkage), sites.variances)
            if (factor := single.factorise(symbolic, positions, entries)) is not None:
                break
        else:
            raise errors.ValueError(
                f"{name_of(kernel.correlation)} is not positive definite. Use Cholesky()."
            )
        rows = single.as_sparse(symbolic, factor)
        notes = (f"singular matrix: entries moved by at most {shrinkage:.0e}",) if shrinkage else ()
        rows = rows if len(sites.local) == n else rows[sites.local]
        return Factor(sites, rows, deviation=shrinkage, notes=notes)


def _near_pairs(x: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """Return the pairs i < j of overlapping balls with centres `x`, and some other close pairs."""
    tree, step = KDTree(x), max(1, len(x) // 200)
    typical = tree.query_ball_point(x[::step], 2 * radii[::step], return_length=True).mean()
    require_memory(80.0 * typical * len(x), f"The covariances of {len(x):,} values", _REMEDY)
    usual = np.quantile(radii, 0.98)
    pairs = tree.query_pairs(2 * usual, output_type="ndarray")
    large = radii > usual
    parts = [pairs[~large[pairs].any(axis=1)]] if large.any() else [pairs]
    for k in np.flatnonzero(large):  # Each pair is found from the larger of its two balls.
        others = np.array(tree.query_ball_point(x[k], 2 * radii[k]))
        others = others[(radii[others] < radii[k]) | ((radii[others] == radii[k]) & (others < k))]
        parts.append(np.sort(np.column_stack([others, np.full(len(others), k)]), axis=1))
    i, j = np.concatenate(parts).astype(np.int32).T
    return i, j
