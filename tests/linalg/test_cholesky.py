import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.cholesky import EnsembleCholesky
from sfem_fenicsx.linalg.iterative import EnsembleCG
from sfem_fenicsx.linalg.single import SharedFactor
from sfem_fenicsx.linalg.symbolic import Symbolic

from support import on_ranks


def random_systems(n, density, seed, width):
    """One positive definite matrix for each lane, all with one pattern, and their solver."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((n, n)) < density, 1)
    pattern = upper | upper.T | np.eye(n, dtype=bool)
    symbolic = Symbolic(sparse.coo_array(pattern))
    order = np.argsort(symbolic.place)
    pattern = pattern[np.ix_(order, order)]
    A = rng.standard_normal((width, n, n)) * pattern
    A = A + A.mT
    A += np.eye(n) * (0.1 - np.linalg.eigvalsh(A)[:, :1, None])
    rows, columns = np.nonzero(np.tril(pattern))
    at = np.argsort(positions := symbolic.position(rows, columns))
    solver = EnsembleCholesky(symbolic, positions[at], width)
    return A, solver, (rows[at], columns[at]), rng.standard_normal((n, width))


def residuals(n, density, seed, spoil=None, iterative=False, width=lanes.WIDTH):
    width = EnsembleCG.width if iterative else width
    A, solver, (rows, columns), b = random_systems(n, density, seed, width)
    if spoil is not None:
        A[1, n // 2, n // 2] = spoil
    x, entries = b.copy(), np.ascontiguousarray(A[:, rows, columns].T)
    if iterative:
        typical, mean = (
            SharedFactor(solver.symbolic, solver._positions),
            entries[:, 0] + 3 * (rows == columns),
        )
        assert typical.factorise(mean)
        solver = EnsembleCG(typical, mean, rows, columns)
    definite = solver.factor_and_solve(entries, x)
    solver.solve(again := 2 * b)
    assert again[:, definite] == pytest.approx(2 * x[:, definite], rel=1e-6, abs=1e-9)
    return definite, np.abs(np.einsum("wij,jw->iw", A, x) - b).max(axis=0), width


@given(st.integers(1, 150), st.sampled_from([0.0, 0.01, 0.05, 0.3, 1.0]), st.integers(0, 999))
def test_any_pattern_is_solved_in_every_lane(n, density, seed):
    for width in (lanes.NARROW, lanes.WIDE):
        definite, misfit, _ = residuals(n, density, seed, width=width)
        assert definite.all() and misfit.max() < 1e-10
    definite, misfit, _ = residuals(n, density, seed, iterative=True)
    assert definite.all() and misfit.max() < 1e-5


@pytest.mark.parametrize("width", [lanes.NARROW, lanes.WIDE])
def test_fronts_larger_than_the_cache_blocks(width):
    definite, misfit, _ = residuals(420, 0.2, 0, width=width)
    assert definite.all() and misfit.max() < 1e-10


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("spoil", [-1.0, np.nan])
def test_a_bad_lane_is_named_and_touches_no_other(spoil, iterative):
    definite, misfit, _ = residuals(60, 0.1, 0, spoil, iterative)
    assert np.flatnonzero(~definite).tolist() == [1]
    assert np.array_equal(
        np.delete(misfit, 1), np.delete(residuals(60, 0.1, 0, None, iterative)[1], 1)
    )


@pytest.mark.long
def test_a_processor_without_wide_vectors(tmp_path):
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    ((definite, misfit, width),) = on_ranks(1, residuals, 150, 0.1, 0, env=env)
    assert width == 4 and definite.all() and misfit.max() < 1e-10
