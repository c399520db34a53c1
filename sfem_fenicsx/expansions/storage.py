"""Save and load an expansion as a tree of plain data, with its arrays in global site order."""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sfem_fenicsx.covariance.grids import Grid
from sfem_fenicsx.covariance.kernels import Kernel, name_of
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import Expansion, Method
from sfem_fenicsx.expansions.direct.cholesky import Factor
from sfem_fenicsx.expansions.direct.tensor_product import SumOfProducts
from sfem_fenicsx.expansions.direct.vecchia import VecchiaExpansion
from sfem_fenicsx.expansions.fft import spectrum_storage
from sfem_fenicsx.expansions.fft.background import grid_comm
from sfem_fenicsx.expansions.fft.circulant import FFTExpansion
from sfem_fenicsx.expansions.fft.spectrum import Spectrum, SpreadSpectrum
from sfem_fenicsx.expansions.merged import MergedExpansion
from sfem_fenicsx.expansions.series import shapes
from sfem_fenicsx.expansions.series.truncation import Series
from sfem_fenicsx.expansions.summed import SummedExpansion
from sfem_fenicsx.meshes import ordering
from sfem_fenicsx.meshes.cells import Cells
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.files import blocks
from sfem_fenicsx.runtime.files.archives import (
    Archive,
    FilePath,
    MismatchError,
    open_archive,
    write_archive,
)
from sfem_fenicsx.runtime.parallel.exchange import ranks_of
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

KIND = "expansion"
_SPARSE = ("data", "indices", "indptr")

# The keys and the field names of these classes are part of the file format, and must not change.
_TYPES: dict[str, type] = {
    "Cells": Cells,
    "Embedded": FFTExpansion,
    "Estimator": shapes.Estimator,
    "Factor": Factor,
    "Grid": Grid,
    "LocalEstimator": shapes.LocalEstimator,
    "Merged": MergedExpansion,
    "Products": shapes.Products,
    "Sequential": VecchiaExpansion,
    "Series": Series,
    "Spectrum": Spectrum,
    "Splines": shapes.Splines,
    "Summed": SummedExpansion,
    "SumOfProducts": SumOfProducts,
    "Supports": shapes.Supports,
}
_STORED_NAMES = {kind: name for name, kind in _TYPES.items()}
# A file gets the lowest version that can hold it.
_NEED_VERSION_2 = (SumOfProducts, VecchiaExpansion, SummedExpansion)


def save(expansion: Expansion, method: str, path: FilePath) -> None:
    """Write the expansion that a method has computed to a file. Collective."""
    sites = expansion.sites
    comm, given = sites.comm, np.where(sites.owned, sites.local, -1)
    cells, volumes = np.where(sites.cell_owned, _cell_places(sites), -1), _volumes(sites)
    arrays: dict[str, Any] = {
        "points": blocks.to_writer(comm, given, sites.local_points.__getitem__, len(sites)),
        "volumes": blocks.to_writer(comm, cells, volumes.__getitem__, sites.cell_count),
        "rho": _correlations(sites),
    }

    def member(array: Any, local: bool = False, ndim: int = 1) -> dict[str, Any]:
        arrays[name := f"array{len(arrays)}"] = array
        return {"type": "array", "name": name, "local": local, "ndim": ndim}

    def encode(value: Any, local: bool = False) -> Any:
        if isinstance(value, FieldDofs | Kernel):
            return {"type": "sites" if isinstance(value, FieldDofs) else "kernel"}
        if isinstance(value, SpreadSpectrum):
            waves, roots = spectrum_storage.whole_arrays(value)
            parts = {"shape": encode(value.shape), "periods": encode(value.periods)}
            parts |= {"waves": member(waves), "roots": member(roots, ndim=3)}
            return {"type": "Spectrum", "fields": parts}
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            parts = {f.name: encode(getattr(value, f.name), "local" in f.metadata) for f in fields}
            return {"type": _STORED_NAMES[type(value)], "fields": parts}
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            members = {name: getattr(matrix, name) for name in _SPARSE}
            if local:
                members = blocks.sparse_to_writer(comm, given, matrix, len(sites))
            parts = {name: member(members[name]) for name in _SPARSE}
            parts["shape"] = encode((len(sites), matrix.shape[1]) if local else matrix.shape)
            return {"type": "sparse", "fields": parts, "local": local}
        if isinstance(value, np.ndarray) and local:
            rows = np.asarray(value[:, None] if value.ndim == 1 else value, dtype=float)
            whole = blocks.to_writer(comm, given, rows.__getitem__, len(sites))
            return member(whole, local, value.ndim)
        if isinstance(value, np.ndarray):
            return member(value, local, value.ndim)
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    header: dict[str, Any] = {"method": method, "correlation": name_of(sites.kernel.correlation)}
    header |= {"averaged": sites.averaged, "expansion": encode(expansion)}
    version = 2 if isinstance(expansion, _NEED_VERSION_2) else 1
    write_archive(path, KIND, header, arrays, comm, version)


def _cell_places(sites: FieldDofs) -> Ints:
    """Return the global index of each local cell among the field's cells. Collective."""
    if sites.cellwise:
        return sites.local
    return ranks_of(sites.comm, ordering.cell_order(sites.space.mesh)[sites.inside])[0]


def _volumes(sites: FieldDofs) -> Floats:
    with raise_on_all_ranks(sites.comm):  # A degenerate cell raises on one rank only.
        return sites.local_cells.volumes


def _correlations(sites: FieldDofs) -> Floats:
    """Return the correlation of fixed pairs of points, which identifies the model. Collective."""
    x = sites.rows_at(np.arange(0, len(sites), max(1, len(sites) // 50)), sites.local_points)
    corner = sites.cells_at(np.arange(1)).nodes[0, 0]
    return sites.kernel(x, x + 0.5 ** np.arange(12)[:, None, None] * (corner - x))


@dataclass(frozen=True, repr=False)
class SavedExpansion(Method):
    """Load the expansion that `RandomField.save` has written, instead of computing it again.

    The file opens on any partition of the same mesh, for the same space and correlation. The
    marginal, the measurements and the other arguments of the field may differ.

    Args:
        path: The path of the file.
    """

    path: FilePath
    _is_distributed = True

    def __repr__(self) -> str:
        return f"SavedExpansion({os.fspath(self.path)!r})"

    def _expand(self, sites: FieldDofs) -> Expansion:
        cells, volumes, rho = _cell_places(sites), _volumes(sites), _correlations(sites)
        with raise_on_all_ranks(sites.comm), open_archive(self.path, KIND, newest=2) as archive:
            header = archive.header
            self._require_same_sites(archive, sites, cells, volumes)
            stored = archive.array("rho")
            if is_same := stored.shape == rho.shape and np.allclose(stored, rho, 0, 1e-8):
                expansion = _decode(header["expansion"], archive, sites)
                expansion.notes = (f"from {header['method']}", *expansion.notes)
        if not is_same:  # Raised last, so that a mesh mismatch on any rank takes precedence.
            raise MismatchError(
                f"{self.path} was computed for {header['correlation']}, and not for "
                f"{name_of(sites.kernel.correlation)}. Compute the expansion again."
            )
        if not (_is_embedded(expansion) or header["method"].startswith("KarhunenLoeve")):
            sites.gather()  # The original method gathered them too.
        return expansion

    def _require_same_sites(
        self, archive: Archive, sites: FieldDofs, cells: Ints, volumes: Floats
    ) -> None:
        """Compare this rank's sites, and the volumes of its cells, with the stored ones."""
        sizes = [blocks.stored_shape(archive, name) for name in ("points", "volumes")]
        same = archive.header["averaged"] == sites.averaged
        if same := same and sizes == [(len(sites), sites.gdim), (sites.cell_count,)]:
            points = blocks.stored_rows(archive, "points", sites.local)
            same = np.allclose(points, sites.local_points, 0, 10 * sites.nearness)
            same &= np.allclose(blocks.stored_rows(archive, "volumes", cells), volumes, 1e-6, 0)
        if not same:
            raise MismatchError(
                f"{self.path} was computed on another mesh or space, with {sizes[0][0]:,} "
                f"{'cell averages' if archive.header['averaged'] else 'points'}. Compute the "
                "expansion again, or use FourierKL to share a field between meshes."
            )


def _is_embedded(expansion: Expansion) -> bool:
    parts = expansion.parts if isinstance(expansion, SummedExpansion) else [expansion]
    return all(isinstance(part, FFTExpansion) for part in parts)


def _decode(node: Any, archive: Archive, sites: FieldDofs) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, sites) for item in node)
    if not isinstance(node, dict):
        return node
    if node["type"] in ("sites", "kernel"):
        return sites if node["type"] == "sites" else sites.kernel
    if node["type"] == "array":
        if not node["local"]:
            return archive.array(node["name"])
        rows = blocks.stored_rows(archive, node["name"], sites.local)
        return rows if node["ndim"] == 2 else rows[:, 0]
    if node["type"] == "sparse":
        return _sparse(node, archive, sites)
    if node["type"] == "Spectrum":
        shape, periods = (tuple(node["fields"][name]) for name in ("shape", "periods"))
        if (comm := grid_comm(sites, periods)).size > 1:
            waves, roots = (node["fields"][name]["name"] for name in ("waves", "roots"))
            return spectrum_storage.own_part(archive, comm, shape, periods, waves, roots)
    fields = {name: _decode(part, archive, sites) for name, part in node["fields"].items()}
    return _TYPES[node["type"]](**fields)


def _sparse(node: dict[str, Any], archive: Archive, sites: FieldDofs) -> sparse.csr_array:
    names, shape = {part: node["fields"][part]["name"] for part in _SPARSE}, node["fields"]["shape"]
    if node["local"]:
        matrix = blocks.stored_sparse_rows(archive, names, sites.local, shape[1])
    else:
        matrix = sparse.csr_array(tuple(map(archive.array, names.values())), tuple(shape))
    matrix.check_format()
    return matrix
