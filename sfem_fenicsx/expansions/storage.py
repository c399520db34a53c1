"""An expansion as a file: a tree of plain data, with its arrays in the order of all sites."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sfem_fenicsx.covariance.grids import Grid
from sfem_fenicsx.covariance.kernels import Kernel, name_of
from sfem_fenicsx.covariance.sites import Sites
from sfem_fenicsx.expansions import shapes
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.cholesky import Factor
from sfem_fenicsx.expansions.circulant import Embedded
from sfem_fenicsx.expansions.merged import Merged
from sfem_fenicsx.expansions.series import Series
from sfem_fenicsx.expansions.spectrum import Spectrum
from sfem_fenicsx.expansions.tensor_product import SumOfProducts
from sfem_fenicsx.expansions.terms import Summed
from sfem_fenicsx.expansions.vecchia import Sequential
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime.archives import (
    Archive,
    FilePath,
    MismatchError,
    open_archive,
    write_archive,
)
from sfem_fenicsx.runtime.mpi import together

KIND = "expansion"

# These names, and those of their fields, are part of the file format. The second version's
# are named apart, since a file has the lowest version that can hold it.
_SECOND = (SumOfProducts, Sequential, Summed)
_TYPES = {
    kind.__name__: kind
    for kind in (
        *(Factor, Series, Embedded, Merged, Spectrum, Grid, Cells, *_SECOND),
        *(
            shapes.Splines,
            shapes.Products,
            shapes.Supports,
            shapes.Estimator,
            shapes.LocalEstimator,
        ),
    )
}


def save(expansion: Expansion, method: str, path: FilePath) -> None:
    """Write what a method has computed. Collective."""
    sites = expansion.sites
    arrays: dict[str, Any] = _identity(sites)

    def encode(value: Any, local: bool = False) -> Any:
        if isinstance(value, Sites | Kernel):
            return {"type": "sites" if isinstance(value, Sites) else "kernel"}
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            parts = {f.name: encode(getattr(value, f.name), "local" in f.metadata) for f in fields}
            return {"type": type(value).__name__, "fields": parts}
        if sparse.issparse(value):
            whole = sparse.csr_array(_all_rows(sites, value) if local else value)
            parts = {
                name: encode(getattr(whole, name))
                for name in ("data", "indices", "indptr", "shape")
            }
            return {"type": "sparse", "fields": parts, "local": local}
        if isinstance(value, np.ndarray):
            name = f"array{len(arrays)}"
            rows = value[:, None] if value.ndim == 1 else value
            arrays[name] = sites.streamed(rows) if local else value
            return {"type": "array", "name": name, "local": local, "ndim": value.ndim}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    header: dict[str, Any] = {"method": method, "correlation": name_of(sites.kernel.correlation)}
    header |= {"averaged": sites.averaged, "expansion": encode(expansion)}
    write_archive(path, KIND, header, arrays, sites.comm, 1 + isinstance(expansion, _SECOND))


def _all_rows(sites: Sites, rows: Any) -> Any:
    if sites.comm.size == 1:
        return rows
    parts = sites.comm.gather((sites.local[sites.owned], rows[np.flatnonzero(sites.owned)]))
    if parts is None:
        return rows[:0]
    order = np.argsort(np.concatenate([which for which, _ in parts]))
    return sparse.vstack([part for _, part in parts], format="csr")[order]


def _identity(sites: Sites) -> dict[str, Any]:
    """The sites, the cells' volumes, and the correlation between some pairs of points."""
    x = sites.points[:: max(1, len(sites) // 50)]
    partners = x + 0.5 ** np.arange(12)[:, None, None] * (sites.cells.nodes[0, 0] - x)
    return {
        "points": sites.points,
        "volumes": sites.cells.volumes,
        "rho": sites.kernel(x, partners),
    }


@dataclass(frozen=True, repr=False)
class SavedExpansion(Method):
    """The expansion that `RandomField.save` has written, in place of computing it again.

    It opens on any partition of the same mesh, for the same space and correlation. The marginal,
    the measurements and the other arguments of the field are free.

    Args:
        path: The file.
    """

    path: FilePath

    def __repr__(self) -> str:
        return f"SavedExpansion({os.fspath(self.path)!r})"

    def _expand(self, sites: Sites) -> Expansion:
        with together(sites.comm), open_archive(self.path, KIND, newest=2) as archive:
            self._require_same(archive, sites)
            expansion = _decode(archive.header["expansion"], archive, sites)
            expansion.notes = (f"from {archive.header['method']}", *expansion.notes)
        return expansion

    def _require_same(self, archive: Archive, sites: Sites) -> None:
        own, header = _identity(sites), archive.header
        slack = 10 * sites.cells.nearness
        for name, relative, absolute in (
            ("points", 0, slack),
            ("volumes", 1e-6, 0),
            ("rho", 0, 1e-8),
        ):
            stored = archive.array(name)
            same = stored.shape == own[name].shape and header["averaged"] == sites.averaged
            if same and np.allclose(stored, own[name], relative, absolute):
                continue
            if name == "rho":
                raise MismatchError(
                    f"{self.path} was computed for {header['correlation']}, and not for "
                    f"{name_of(sites.kernel.correlation)}. Compute the expansion again."
                )
            raise MismatchError(
                f"{self.path} was computed on another mesh or space, with "
                f"{len(archive.array('points')):,} "
                f"{'cell averages' if header['averaged'] else 'points'}. Compute the expansion "
                "again, or use FourierKL to share a field between meshes."
            )


def _decode(node: Any, archive: Archive, sites: Sites) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, sites) for item in node)
    if not isinstance(node, dict):
        return node
    if node["type"] in ("sites", "kernel"):
        return sites if node["type"] == "sites" else sites.kernel
    if node["type"] == "array":
        if not node["local"]:
            return archive.array(node["name"])
        rows = archive.rows(node["name"], sites.local)
        return rows if node["ndim"] == 2 else rows[:, 0]
    fields = {name: _decode(part, archive, sites) for name, part in node["fields"].items()}
    if node["type"] != "sparse":
        return _TYPES[node["type"]](**fields)
    matrix = sparse.csr_array(
        (fields["data"], fields["indices"], fields["indptr"]), fields["shape"]
    )
    matrix.check_format()
    return matrix[sites.local] if node["local"] else matrix
