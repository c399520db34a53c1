"""Test a matrix for symmetry, and find the row weights and pivot signs of a mixed element."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from sfem_fenicsx.meshes.spaces import size_of
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints


def subspaces_of(V: fem.FunctionSpace) -> Ints:
    """The index of the subspace of each dof, or zeros if the element is not mixed."""
    parts = np.zeros(size_of(V), dtype=np.int8)
    for k in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
        parts[V.sub(k).dofmap.list] = k
    return parts


def is_symmetric(parts: Ints, entries: Floats, i: Ints, j: Ints) -> bool:
    """Whether the matrix with `entries` at rows `i` and columns `j` is symmetric, up to rounding.

    `parts` gives the subspace of each dof. Each block between subspaces is tested on its own scale.
    """
    size = len(parts)
    if parts.any():
        across = parts[i] != parts[j]
        B = sparse.csr_array((entries[across], (i[across], j[across])), shape=(size, size))
        skew, largest = sparse.coo_array(B - B.T), abs(B).max(axis=1).toarray()
        if not (abs(skew.data) <= 1e-11 * np.maximum(largest[skew.row], largest[skew.col])).all():
            return False
        entries = np.where(across, 0.0, entries)
    root = np.sqrt(np.bincount(i, np.abs(entries) * (i == j), size))
    root = np.where(root > 0, root, np.sqrt(np.bincount(i, np.abs(entries), size)))
    y = np.random.default_rng(0).uniform(-1, 1, size) / np.where(root > 0, root, 1.0)
    misfit = np.bincount(i, entries * y[j], size) - np.bincount(j, entries * y[i], size)
    return bool((np.abs(misfit) <= 1e-11 * root).all())


def balancing_weights(V: fem.FunctionSpace, entries: Floats, i: Ints, j: Ints) -> Floats:
    """The weight of each row that makes K symmetric, if one weight for each subspace can do so.

    Users write a mass balance with either sign, and with or without the length of the time step.

    Args:
        V: A mixed space.
        entries: The entries of K.
        i: The row of each entry.
        j: The column of each entry.
    """
    K, subspaces = sparse.csr_array((entries, (i, j))), subspaces_of(V)
    parts = [np.flatnonzero(subspaces == k) for k in range(V.num_sub_spaces)]
    weights = np.ones(K.shape[0])
    for number, own in enumerate(parts):
        for other in parts[:number]:
            above, below = K[other][:, own], K[own][:, other].T
            if shared := (above * below).sum():
                weights[own] = weights[other[0]] * shared / (below * below).sum()
                break
    return np.where(np.abs(np.abs(weights) - 1) < 1e-13, np.sign(weights), weights)


def negative_pivots(diagonal: Floats) -> Bools | None:
    """A mask of the negative pivots of a quasi-definite matrix, or None if all have one sign."""
    negative = diagonal <= 0 if (diagonal > 0).any() else diagonal < 0
    return negative if 0 < negative.sum() < len(negative) else None
