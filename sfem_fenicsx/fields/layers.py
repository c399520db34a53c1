"""Several fields as one coefficient, each on its own cells."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from sfem_fenicsx.covariance.layout import Layout
from sfem_fenicsx.fields.field import RandomField
from sfem_fenicsx.fields.inputs import coefficients_in, source_of
from sfem_fenicsx.meshes.spaces import owned_size
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.functions import function_with, space_on
from sfem_fenicsx.runtime.parallel.exchange import smallest


def layered(*layers: Any, mesh: Mesh | None = None) -> ufl.core.expr.Expr:
    """Combine several coefficients, each on its own cells, into one. Collective.

    Problems that use the result can still take the tuned path.

    Args:
        *layers: The layers. Each is a `RandomField` made with `cells=`, or a pair `(cells, value)`
            whose value is a number or a scalar UFL expression. Every cell must be in exactly one
            layer.
        mesh: The mesh, which is needed only if no value is a Function or a random input.

    Returns:
        A UFL expression.
    """
    pairs = []
    for layer in layers:
        if isinstance(layer, RandomField):
            pairs.append((layer._source.sites.inside, layer))
        elif isinstance(layer, tuple) and len(layer) == 2:
            pairs.append(layer)
        else:
            raise errors.TypeError(
                "A layer is a RandomField made with cells=, or a pair (cells, value)."
            )
    used = [c for _, value in pairs for c in coefficients_in(value)]
    meshes = [s.mesh if (s := source_of(c)) else getattr(c, "function_space", None) for c in used]
    meshes = [getattr(found, "mesh", found) for found in [*meshes, mesh] if found is not None]
    if not meshes or any(msh is not meshes[0] for msh in meshes):
        raise errors.ValueError(
            "The layers need Functions or random inputs of one mesh. If they are all numbers, "
            "give mesh=ground.mesh."
        )
    Q = space_on(meshes[0], ("DG", 0))
    regions = [Layout(Q, cells) for cells, _ in pairs]
    counts = np.sum([region.of_dof >= 0 for region in regions], axis=0)[: owned_size(Q)]
    for wrong, fault in (
        (counts > 1, "overlap: {} cells are in two or more"),
        (counts == 0, "leave {} cells in none"),
    ):
        if total := Q.mesh.comm.allreduce(int(wrong.sum())):
            whole = Layout(Q)
            numbers = whole.local[whole.of_dof[np.flatnonzero(wrong)]]
            first = smallest(whole.comm, numbers.astype(float), numbers, 1)
            raise errors.ValueError(
                f"The layers {fault.format(f'{total:,}')}, the first at "
                f"{whole.rows_at(first, whole.local_points)[0].tolist()}. Put every cell in "
                "exactly one layer."
            )
    terms = []
    for sites, (_, value) in zip(regions, pairs, strict=True):
        own = value._source.sites if isinstance(value, RandomField) else None
        if own is not None and own.comm.allreduce(not np.isin(sites.inside, own.inside).all()):
            raise errors.ValueError(
                f"{value.name!r} is zero in some cells of its layer. Widen its cells=."
            )
        if own is not None and own.cellwise and own.cell_count == sites.cell_count:
            terms.append(value)  # It is zero outside already.
        else:
            inside = function_with(Q, "layer", (sites.of_dof >= 0).astype(float))
            compat.attach_tag(inside, "layer")  # The report finds the layers by this tag.
            terms.append(inside * ufl.as_ufl(value))
    return sum(terms[1:], terms[0])
