"""Several fields as one coefficient, each on its own cells."""

from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.inputs import coefficients_in, source_of
from sfem_fenicsx.fields.modes import function_of
from sfem_fenicsx.fields.spatial import ANY_CORRELATION
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.functions import space_on


def layered(*layers: Any) -> Any:
    """One coefficient from several, each on its own cells. It stays on the tuned path. Collective.

    Args:
        *layers: Each is a `RandomField` made with `cells=`, or a pair `(cells, value)` whose value
            is a number or a scalar UFL expression. Every cell must be in exactly one layer, and
            one of the values must be on the mesh.

    Returns:
        A UFL expression.
    """
    pairs = []
    for layer in layers:
        if not isinstance(layer, RandomField) and not (
            isinstance(layer, tuple) and len(layer) == 2
        ):
            raise errors.TypeError(
                "A layer is a RandomField made with cells=, or a pair (cells, value)."
            )
        pairs.append(layer if isinstance(layer, tuple) else (layer._source.sites.inside, layer))
    used = [c for _, value in pairs for c in coefficients_in(value)]
    meshes = [s.mesh if (s := source_of(c)) else getattr(c, "function_space", None) for c in used]
    meshes = [getattr(found, "mesh", found) for found in meshes if found is not None]
    if not meshes or any(msh is not meshes[0] for msh in meshes):
        raise errors.ValueError(
            "The layers need Functions or random inputs of one mesh, and at least one."
        )
    Q = space_on(meshes[0], ("DG", 0))
    regions = [Sites(Q, ANY_CORRELATION, cells=cells) for cells, _ in pairs]
    counts = np.bincount(
        np.concatenate([sites.region for sites in regions]), minlength=regions[0].total
    )
    for wrong, fault in (
        (counts > 1, "overlap: {} cells are in two or more"),
        (counts == 0, "leave {} cells in none"),
    ):
        if wrong.any():
            where = Sites(Q, ANY_CORRELATION).points[np.argmax(wrong)].tolist()
            raise errors.ValueError(
                f"The layers {fault.format(f'{wrong.sum():,}')}, the first at {where}. Put every "
                "cell in exactly one layer."
            )
    terms = []
    for sites, (_, value) in zip(regions, pairs, strict=True):
        own = value._source.sites if isinstance(value, RandomField) else None
        if own is not None and not np.isin(sites.region, own.region).all():
            raise errors.ValueError(
                f"{value.name!r} is zero in some cells of its layer. Widen its cells=."
            )
        if own is not None and own.cellwise and len(own.region) == len(sites.region):
            terms.append(value)  # It is zero outside already.
        else:
            terms.append(function_of(sites, np.ones(len(sites.local)), "layer") * ufl.as_ufl(value))
    return sum(terms[1:], terms[0])
