"""Modes as Functions, samples from Functions, and the comparison of two sets of modes."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.series.truncation import Series, inverse_roots
from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.functions import function_with
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed, wait_for_all


def function_of(sites: FieldDofs, values: Floats, name: str) -> fem.Function:
    """Return a Function with these values at the local sites."""
    return function_with(sites.space, name, sites.to_dofs(values))


class Modes(Sequence[fem.Function]):
    """A sequence of modes that creates each Function on access, so the modes are stored once."""

    def __init__(self, series: Series) -> None:
        self._series = series

    def __len__(self) -> int:
        return self._series.dimension

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        k, series = range(len(self))[index], self._series
        if series.coefficients is not None:
            values = series.coefficients[:, k]
        else:
            values = series.rows[:, k] * inverse_roots(np.asarray(series.eigenvalues))[k]
        return function_of(series.sites, values, f"mode {k + 1}")


def samples_at(sites: FieldDofs, samples: Any, logarithm: bool) -> Floats:
    """Convert samples of a Function to rows over the local sites, checking them on every rank.

    Masked entries are filled so that each dof keeps the mean and variance of its unmasked entries.
    """
    with raise_on_all_ranks(sites.comm):
        listed = np.asarray(samples) if hasattr(samples, "columns") else samples  # a table's rows
        given = [x.x.array if isinstance(x, fem.Function) else x for x in listed]
        rows = np.array(given, dtype=float)
        if rows.ndim != 2 or len(rows) < 2 or rows.shape[1] != len(sites.of_dof):
            raise errors.ValueError(
                f"samples must be two or more rows of {len(sites.of_dof):,} local dofs, ghosts "
                f"included, but has shape {rows.shape}."
            )
        masked = np.array([np.ma.getmaskarray(x) for x in given])
        rows[masked], known = 1.0, len(rows) - masked.sum(axis=0)
        if known.min(initial=2) < 2:
            raise errors.ValueError(
                f"{(known < 2).sum():,} dofs are masked in all samples, or in all but one. Fill "
                "them from their neighbours, or use a mesh that leaves them out."
            )
        if not (np.isfinite(rows) & ((rows > 0) | (not logarithm))).all():
            raise errors.ValueError(
                f"samples must be finite{' and positive' if logarithm else ''}."
            )
    rows = np.log(rows) if logarithm else rows
    if masked.any():
        mean = (rows * ~masked).sum(axis=0) / known
        rows = mean + (rows - mean) * ~masked * np.sqrt((len(rows) - 1) / (known - 1))
    least = sites.comm.allreduce(int(known.min(initial=len(rows))), MPI.MIN)
    if (loss := 1 - (least - 1) / (len(rows) - 1)) > 0.1:
        notices.warn(
            f"Some dofs are masked in {len(rows) - least:,} of {len(rows):,} samples. Their means "
            "and variances come from the other samples, but their correlations may be "
            f"{100 * loss:.0f} % too weak. Fill the gaps, or leave those samples out."
        )
    at_sites = sites.from_dofs(rows)
    return at_sites / sites.from_dofs(np.ones(rows.shape[1]))


def modal_assurance(first: Sequence[fem.Function], second: Sequence[fem.Function]) -> Floats:
    """Return the modal assurance criterion (a · b)² / (a · a)(b · b) of mode pairs. Collective.

    Args:
        first: Functions, such as `field.modes`.
        second: Functions in the same space.

    Returns:
        An array of shape `(len(first), len(second))`: 1 for parallel modes, 0 for orthogonal modes.
    """
    spaces, parts = [], []
    for modes in (first, second):
        spaces.append(modes[0].function_space)
        parts.append(np.array([mode.x.array[: owned_size(spaces[-1])].copy() for mode in modes]))
    V, W = spaces
    if V.mesh is not W.mesh or V.ufl_element() != W.ufl_element():
        raise errors.ValueError(
            "The two sets of modes must be in one space. Interpolate one of them first."
        )
    wait_for_all(V.mesh.comm, "modal_assurance")
    a, b = parts
    sizes = (summed(V.mesh.comm, np.einsum("ij,ij->i", x, x)) for x in (a, b))
    return summed(V.mesh.comm, a @ b.T) ** 2 / np.maximum(np.outer(*sizes), np.finfo(float).tiny)
