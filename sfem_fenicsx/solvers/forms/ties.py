"""Multi-point constraints: dofs that share one value, or follow a combination of given shapes."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy import linalg, sparse

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats, Ints

Tie = npt.ArrayLike | tuple[npt.ArrayLike, npt.ArrayLike]
"""Dofs that share one value, or `(dofs, shapes)` with a row of `shapes` for each dof."""


class Ties:
    """The constraint u = T u, which makes the tied dofs follow a few leading dofs. Collective.

    The leaders are dofs of the tie itself, so the unknowns keep their units and their positions.

    Args:
        ties: The ties, in the format of `LinearProblem`.
        fixed: Whether a Dirichlet condition fixes each local dof.
        owned: The number of dofs that this rank owns.
        comm: The communicator of the mesh.

    Attributes:
        dofs: The local dofs of each tie.
        matrix: This rank's rows of T, with global columns.
        followers: Whether each owned dof is determined by other dofs.
        combined: Whether each owned dof follows a combination of shapes, rather than a single dof.
        leaders: The global index of the first leader of each owned dof. A dof that follows no other
            has its own index.
    """

    def __init__(self, ties: Sequence[Tie], fixed: Bools, owned: int, comm: MPI.Comm) -> None:
        counts = comm.allgather(owned)
        first = sum(counts[: comm.rank])
        own = np.arange(first, first + owned)
        self.leaders, self.combined = own.copy(), np.zeros(owned, dtype=bool)
        checked, entries = _checked(ties, fixed, comm), []
        self.dofs = [dofs for dofs, _ in checked]
        for dofs, shapes in checked:
            mine = dofs < owned
            dofs, every = dofs[mine], np.concatenate(comm.allgather(first + dofs[mine]))
            if not len(every):
                continue
            if shapes is None:
                self.leaders[dofs] = every.min()
                continue
            parts = comm.allgather(shapes[mine])
            chosen, weights = _choose_leaders(np.concatenate(parts))
            start = sum(map(len, parts[: comm.rank]))
            led = ~np.isin(first + dofs, every[chosen])
            dofs, weights = dofs[led], weights[start : start + len(led)][led]
            self.leaders[dofs], self.combined[dofs] = every[chosen[0]], True
            columns = np.tile(every[chosen], len(dofs))
            entries.append((weights.ravel(), dofs.repeat(len(chosen)), columns))
        self.followers = self.leaders != own
        copies = np.flatnonzero(~self.combined)
        entries.append((np.ones(len(copies)), copies, self.leaders[copies]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        self.matrix = sparse.csr_array((values, (rows, columns)), shape=(owned, sum(counts)))

    def onto_leaders(
        self, S: sparse.csr_array, i: Ints, j: Ints
    ) -> tuple[sparse.csr_array, Ints, Ints]:
        """Return S, i and j for Tᵀ K T, from the S that gives K at `i` and `j`. Serial only."""
        touched = self.combined[i] | self.combined[j]
        kept, moved = np.flatnonzero(~touched), np.flatnonzero(touched)
        left = self.matrix[i[moved]].tocoo()
        right = self.matrix[j[moved[left.row]]].tocoo()
        sources = np.append(kept, moved[left.row[right.row]])
        weights = np.append(np.ones(len(kept)), left.data[right.row] * right.data)
        spread = sparse.csr_array(
            (weights, sources, np.arange(len(sources) + 1)), shape=(len(sources), len(i))
        )
        return spread @ S, np.append(i[kept], left.col[right.row]), np.append(j[kept], right.col)


def _choose_leaders(shapes: Floats) -> tuple[Ints, Floats]:
    """Choose well-conditioned rows of `shapes`, and express every row in terms of them."""
    scaled = shapes / np.maximum(np.abs(shapes).max(axis=0), np.finfo(float).tiny)
    basis, sizes, _ = linalg.svd(scaled, full_matrices=False)
    if len(sizes) < shapes.shape[1] or sizes[-1] <= 1e-12 * sizes[0]:
        raise errors.ValueError(
            f"The {shapes.shape[1]} shapes of one of the ties are not independent on its "
            f"{len(shapes)} dofs. Leave out those that are zero, or combinations of the others."
        )
    chosen = linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(sizes)]
    return chosen, np.linalg.solve(basis[chosen].T, basis.T).T


def _checked(ties: Sequence[Any], fixed: Bools, comm: MPI.Comm) -> list[tuple[Ints, Floats | None]]:
    """Check the ties, and return the local dofs of each, with its shapes or None."""
    found: list[tuple[Ints, Floats | None]] = []
    fault = ""
    for tie in ties:
        paired = isinstance(tie, tuple | list) and len(tie) == 2 and not np.isscalar(tie[0])
        dofs, shapes = tie if paired and _array(tie[0]).ndim else (tie, None)
        dofs, shapes = _array(dofs), None if shapes is None else _array(shapes)
        if dofs.ndim != 1 or (len(dofs) and dofs.dtype.kind not in "iu"):
            fault = "is not an array of dof indices"
        elif shapes is None:
            found.append((np.unique(dofs).astype(int), shapes))
        elif shapes.ndim != 2 or len(shapes) != len(dofs) or not shapes.shape[1]:
            fault = "is not an array of dof indices, nor one with a row of shapes for each dof"
        elif shapes.dtype.kind not in "iuf" or not np.isfinite(shapes).all():
            fault = "has shapes that are not finite numbers"
        else:
            found.append((dofs.astype(int), shapes.astype(float)))
    every = np.concatenate([np.zeros(0, dtype=int), *(dofs for dofs, _ in found)])
    if ((every < 0) | (every >= len(fixed))).any():
        fault = fault or "has an index outside the space"
    elif fixed[every].any():
        fault = fault or "has a dof that a boundary condition fixes"
    elif len(np.unique(every)) < len(every):
        fault = fault or "shares a dof with another, or has shapes and lists a dof twice"
    widths = tuple(0 if shapes is None else shapes.shape[1] for _, shapes in found)
    faults, kinds = zip(*comm.allgather((fault, widths)), strict=True)
    if fault := max(faults) or (
        "is missing on a rank, or has other shapes" if len(set(kinds)) > 1 else ""
    ):
        raise errors.ValueError(
            f"One of the ties {fault}. Give a list of disjoint arrays of free dofs, as from "
            "fem.locate_dofs_topological(V.sub(i), ...), or of pairs (dofs, shapes)."
        )
    return found


def _array(values: Any) -> Any:
    try:
        return np.asarray(values)
    except ValueError:  # The nested lists differ in length.
        return np.array(None)
