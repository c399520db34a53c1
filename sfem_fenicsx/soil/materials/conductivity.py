"""Hydraulic conductivity, as a scalar or a tensor."""

from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.soil.grounds.ground import Ground


def conductivity_of(ground: Ground, given: Any) -> tuple[Any, dict[str, Any]]:
    """A checked scalar or matrix, and the ranges that keep it positive."""
    dim = ground.mesh.topology.dim
    if isinstance(given, tuple | list):
        if len(given) != dim:
            raise errors.ValueError(
                f"conductivity needs one entry for each of {dim} axes, but has {len(given)}."
            )
        parts = [ground.coefficient("conductivity", part) for part in given]
        ranges = {f"The conductivity along axis {k}": (x, 0, np.inf) for k, x in enumerate(parts)}
        return ufl.diag(ufl.as_vector(parts)), ranges
    K = ground.coefficient("conductivity", given)
    if not K.ufl_shape:
        return K, {"The conductivity": (K, 0, np.inf)}
    if K.ufl_shape != (dim, dim):
        raise errors.ValueError(
            f"conductivity must be a scalar or {dim} × {dim}, but has shape {K.ufl_shape}."
        )
    minors = [K[0, 0], K[0, 0] * K[1, 1] - K[0, 1] * K[1, 0], ufl.det(K)][:dim]
    return K, {
        f"Leading minor {k} of the conductivity": (x, 0, np.inf) for k, x in enumerate(minors, 1)
    }


def vertical(K: Any) -> Any:
    """The vertical conductivity, of a scalar or a matrix."""
    return K[K.ufl_shape[0] - 1, K.ufl_shape[0] - 1] if K.ufl_shape else K


def horizontal(K: Any) -> Any:
    """The conductivity along x."""
    return K[0, 0] if K.ufl_shape else K
