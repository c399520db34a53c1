"""The matrix of correlations between several fields, or several variables."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from sfem_fenicsx.probability.distributions.marginals import Transform
from sfem_fenicsx.probability.distributions.nataf import gaussian_correlation
from sfem_fenicsx.runtime import errors, notices
from sfem_fenicsx.runtime.arrays import Floats


def gaussian_matrix(
    given: Any, of: str, names: list[str], shape_of: Callable[[int], Transform]
) -> Floats:
    """The correlation matrix of the inputs' standard normals z, in the order of `names`.

    Args:
        given: A matrix, a table with labels, or one number for two inputs.
        of: Whether `given` is the correlation of z (`"gaussian"`) or of the values (`"values"`).
        names: The names of the inputs.
        shape_of: Returns the map from z to the values, for an input's index.
    """
    cross = _checked(_by_labels(given, names), len(names))
    if of not in ("gaussian", "values"):
        raise errors.ValueError(f'cross_correlation_of is "gaussian" or "values", but got {of!r}.')
    if of == "values":
        for i, j in itertools.combinations(range(len(names)), 2):
            cross[i, j] = cross[j, i] = gaussian_correlation(shape_of(i), shape_of(j))(cross[i, j])
        _require_valid(cross, "Nataf's map of cross_correlation")
    return cross


def root_of(cross: Floats) -> Floats:
    """The symmetric square root of a cross-correlation matrix, which may be singular."""
    values, vectors = np.linalg.eigh(cross)
    return (vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))) @ vectors.T


def partners_of(member: int, names: list[str], cross: Floats) -> str:
    """One input's correlations with the others, as text."""
    partners = (f"{cross[member, j]:.6g} with {n!r}" for j, n in enumerate(names) if j != member)
    return f", cross-correlation {', '.join(partners)}"


def _by_labels(given: Any, names: list[str]) -> Any:
    """The rows and columns of a labelled table that match `names`, in the order of `names`."""
    if not hasattr(given, "columns"):
        return given
    matrix = np.array(given, dtype=float)
    axes = [list(getattr(given, axis, ())) for axis in ("index", "columns")]
    labelled = [labels for labels in axes if any(isinstance(x, str) for x in labels)]
    if not labelled:
        return matrix
    rows, columns = labelled[0], labelled[-1]
    complete = all(labels.count(name) == 1 for labels in labelled for name in names)
    if complete and matrix.shape == (len(rows), len(columns)):
        return matrix[np.ix_(*([labels.index(n) for n in names] for labels in (rows, columns)))]
    text = (
        f"cross_correlation has the labels {columns}, but the names are {names}. Label its rows "
        "and columns with the names, or give its .to_numpy() in their order."
    )
    if matrix.shape != (len(names),) * 2:
        raise errors.ValueError(text)
    if len(np.unique(matrix[~np.eye(len(names), dtype=bool)].round(12))) > 1:  # The order matters.
        if any(x in names and x != n for own in labelled for x, n in zip(own, names, strict=True)):
            raise errors.ValueError(text)
        notices.warn(f"{text} It is read in that order.")
    return matrix


def _checked(given: Any, size: int) -> Floats:
    try:
        matrix = np.ma.array(given, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise errors.TypeError(
            f"cross_correlation must be a matrix, or one number for two inputs, but got {given!r}."
        ) from None
    if matrix.ndim == 0 and size == 2:
        matrix = np.array([[1.0, matrix], [matrix, 1.0]])
    square = matrix.shape == (size, size) and np.allclose(matrix, matrix.T, rtol=0, atol=1e-12)
    if not square or not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-12):
        raise errors.ValueError(
            f"cross_correlation must be a symmetric {size} × {size} matrix with ones on its "
            f"diagonal, but got {matrix.tolist()}."
        )
    _require_valid(matrix, "cross_correlation")
    return np.asarray(matrix)


def _require_valid(matrix: Floats, what: str) -> None:
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -1e-10:
        raise errors.ValueError(
            f"{what} is not positive semi-definite: {matrix.round(4).tolist()} has the eigenvalue "
            f"{lowest:.3g}. No inputs can have these correlations. Move the entries towards zero."
        )
