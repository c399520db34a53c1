import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.quasi_definite import EnsembleLDL
from sfem_fenicsx.linalg.symbolic import Symbolic

WIDTH = lanes.WIDTH


def saddles(n, m, density, seed, softness):
    """[[A, Bᵀ], [B, −softness C]] in each lane, with B of full rank, and unknowns in odd units."""
    rng, size = np.random.default_rng(seed), n + m
    upper = np.triu(rng.random((size, size)) < density, 1) | np.eye(size, k=n, dtype=bool)
    K = rng.standard_normal((WIDTH, size, size)) * upper
    K[:, :n, n:] = 0.2 / np.sqrt(1 + density * n) * K[:, :n, n:] + np.eye(n, m)
    K = K + K.mT
    for part, scale in ((slice(n), 1.0), (slice(n, size), -softness)):
        block = K[:, part, part]
        block += np.eye(block.shape[1]) * (0.5 - np.linalg.eigvalsh(block)[:, :1, None])
        block *= scale
    units = 10.0 ** rng.uniform(-6, 6, size)
    return K * units * units[:, None], upper | upper.T | np.eye(size, dtype=bool), units


def solved(K, pattern, n, b):
    """The solutions for a load and then for twice that, which lanes are sound, and the solver."""
    symbolic = Symbolic(sparse.coo_array(pattern), negative=np.arange(len(b)) >= n)
    order = np.argsort(symbolic.place)
    rows, columns = np.nonzero(np.tril(pattern[np.ix_(order, order)]))
    at = np.argsort(positions := symbolic.position(rows, columns))
    solver = EnsembleLDL(symbolic, positions[at], rows[at], columns[at], WIDTH)
    entries = np.ascontiguousarray(K[:, order[rows[at]], order[columns[at]]].T)
    x, twice = b[order], 2 * b[order]
    sound = solver.factor_and_solve(entries, x).copy()
    solver.solve(twice)
    assert np.array_equal(twice[:, sound], 2 * x[:, sound])
    return x[symbolic.place], sound, solver


def load_for(K, units):
    truth = np.random.default_rng(1).uniform(-1, 1, (len(units), WIDTH))
    return np.einsum("wij,jw->iw", K, truth / units[:, None]), truth


@given(
    st.integers(1, 40),
    st.integers(0, 50),
    st.sampled_from([0.0, 0.05, 0.3, 1.0]),
    st.integers(0, 999),
    st.sampled_from([0.0, 1e-12, 1e-6, 1.0, 1e6]),
)
def test_any_pattern_is_solved_without_pivoting(m, more, density, seed, softness):
    K, pattern, units = saddles(m + more, m, density, seed, softness)
    b, truth = load_for(K, units)
    x, sound, solver = solved(K, pattern, m + more, b)
    assert sound.all() and not solver._pivoted
    weights = np.sqrt(np.where(np.arange(len(b)) < m + more, 1, 1 + softness))[:, None]
    assert np.abs((x * units[:, None] - truth) * weights).max() < 1e-10 * weights.max()


@pytest.mark.parametrize("fault", ["indefinite", "dependent", "unsupported", "nan"])
def test_a_bad_lane_is_mended_or_named_and_touches_no_other(fault):
    K, pattern, units = saddles(30, 10, 1.0, 0, 0.0)
    before = solved(K, pattern, 30, load_for(K, units)[0])[0]
    if fault == "indefinite":
        K[1, 4, 4] *= -1
    elif fault == "nan":
        K[1, 4, 4] = np.nan
    else:  # Two rows alike. The load stays in balance, so it has solutions.
        k = 35 if fault == "dependent" else 4
        K[1, k] = K[1, k + 1] * units[k] / units[k + 1]
        K[1, :, k] = K[1, :, k + 1] * units[k] / units[k + 1]
    b, truth = load_for(K, units)
    x, sound, _ = solved(K, pattern, 30, b)
    assert np.flatnonzero(~sound).tolist() == [1] * (fault != "indefinite")
    assert np.abs(x * units[:, None] - truth)[:, sound].max() < 1e-10
    assert np.array_equal(np.delete(x, 1, axis=1), np.delete(before, 1, axis=1))
