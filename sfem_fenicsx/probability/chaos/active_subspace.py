"""The few directions along which an output changes most: its active subspace."""

from collections.abc import Mapping

import numpy as np

from sfem_fenicsx.runtime.arrays import Floats

_NEGLIGIBLE = 1e-6  # of the largest singular value


def active_directions(gradients: Mapping[str, Floats], most: int) -> dict[str, Floats]:
    """The leading singular vectors of the gradients, found for each stream separately.

    No direction therefore mixes two inputs.

    Args:
        gradients: The gradients with respect to each stream's ξ, of shape `(points, dimension)`.
        most: The number of directions to keep, in addition to the first direction of each stream
            that affects the output.

    Returns:
        For each stream, the directions as orthonormal columns. There may be no columns.
    """
    found = {name: np.linalg.svd(rows, full_matrices=False) for name, rows in gradients.items()}
    floor = _NEGLIGIBLE * max(svd.S[0] for svd in found.values())
    later = np.sort(np.concatenate([svd.S[1:] for svd in found.values()]))[::-1]
    cut = max(floor, later[most] if most < len(later) else 0.0)
    return {
        name: np.ascontiguousarray(svd.Vh[: max(np.sum(cut < svd.S), svd.S[0] > floor)].T)
        for name, svd in found.items()
    }


def deviations_outside(gradients: Mapping[str, Floats], most: int) -> dict[str, float]:
    """The root mean square of the part of each stream's gradient outside the active subspace.

    By Poincaré's inequality, this bounds the standard deviation that the active directions miss.
    The directions are found from one half of the gradients, which come in mirrored pairs, and are
    tested on the other half.
    """
    half = len(next(iter(gradients.values()))) // 4 * 2
    found = active_directions({name: rows[:half] for name, rows in gradients.items()}, most)
    rest = {
        name: x[half:] - x[half:] @ found[name] @ found[name].T for name, x in gradients.items()
    }
    return {name: float(np.linalg.norm(x)) / len(x) ** 0.5 for name, x in rest.items()}
