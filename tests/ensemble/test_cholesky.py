import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sfem_fenicsx.ensemble import lanes
from sfem_fenicsx.ensemble.cholesky import EnsembleCholesky
from sfem_fenicsx.ensemble.symbolic import Symbolic

from support import on_ranks


def random_systems(n, density, seed):
    """One positive definite matrix for each lane, all with one pattern, and their solver."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) < density, 1)
    pattern = upper | upper.T | np.eye(n, dtype=bool)
    symbolic = Symbolic(sparse.coo_array(pattern))
    order = np.argsort(symbolic.place)
    pattern = pattern[np.ix_(order, order)]
    A = rng.standard_normal((lanes.WIDTH, n, n)) * pattern
    A = A + A.mT
    A += np.eye(n) * (0.1 - np.linalg.eigvalsh(A)[:, :1, None])
    rows, columns = np.nonzero(np.tril(pattern))
    at = np.argsort(positions := symbolic.position(rows, columns))
    solver = EnsembleCholesky(symbolic, positions[at])
    return A, solver, (rows[at], columns[at]), rng.standard_normal((n, lanes.WIDTH))


def residuals(n, density, seed, spoil=None):
    A, solver, (rows, columns), b = random_systems(n, density, seed)
    if spoil is not None:
        A[1, n // 2, n // 2] = spoil
    x, again = b.copy(), 2 * b
    definite = solver.factor_and_solve(np.ascontiguousarray(A[:, rows, columns].T), x)
    solver.solve(again)
    misfit = np.abs(np.einsum("wij,jw->iw", A, x) - b) + np.abs(again - 2 * x)
    return definite, misfit.max(axis=0), lanes.WIDTH


@given(st.integers(1, 150), st.sampled_from([0.0, 0.01, 0.05, 0.3, 1.0]), st.integers(0, 999))
def test_any_pattern_is_solved_in_every_lane(n, density, seed):
    definite, misfit, _ = residuals(n, density, seed)
    assert definite.all() and misfit.max() < 1e-10


def test_fronts_larger_than_the_cache_blocks():
    definite, misfit, _ = residuals(420, 0.2, 0)
    assert definite.all() and misfit.max() < 1e-10


@pytest.mark.parametrize("spoil", [-1.0, np.nan])
def test_a_bad_lane_is_named_and_touches_no_other(spoil):
    definite, misfit, _ = residuals(60, 0.1, 0, spoil)
    assert np.flatnonzero(~definite).tolist() == [1]
    assert np.array_equal(np.delete(misfit, 1), np.delete(residuals(60, 0.1, 0)[1], 1))


def test_a_processor_without_wide_vectors(tmp_path):
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    ((definite, misfit, width),) = on_ranks(1, residuals, 150, 0.1, 0, env=env)
    assert width == 4 and definite.all() and misfit.max() < 1e-10
