"""Open any saved result or checkpoint."""

from typing import Any

from dolfinx.mesh import Mesh

from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, MismatchError, open_archive
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, wait_for_all
from sfem_fenicsx.storage import formats, records

_KINDS = [
    *(records.KIND, formats.MULTILEVEL, formats.RELIABILITY, formats.PERTURBATION),
    *(formats.SOBOL, formats.CHAOS, formats.ASSESSMENT, formats.DESIGN),
]


def load_result(path: FilePath, *, mesh: Mesh | None = None) -> Any:
    """Open a saved result or a checkpoint, as the kind of result that was saved.

    Args:
        path: The file.
        mesh: The study's mesh, on any partition, for the fields to live on; the call is then
            collective over it. By default the stored mesh is rebuilt on `COMM_SELF`.
    """
    if isinstance(mesh, Mesh):
        wait_for_all(mesh.comm, "load_result")
        with raise_on_all_ranks(mesh.comm), open_archive(path, *_KINDS):
            pass  # Some ranks may not see the file.
    with open_archive(path, *_KINDS) as archive:
        if (result := _read(archive, mesh)) is None:
            raise MismatchError(
                f"{path} is a checkpoint with no finished sample or result. Run its study again."
            )
    return result


def _read(archive: Archive, mesh: Mesh | None) -> Any:
    """The result, or None if the file has none yet."""
    match archive.header["format"].removeprefix("sfem-fenicsx "):
        case records.KIND:
            record = records.read_record(archive, records.stored_fields(archive, mesh))
            return Result(record) if record.done.sum() > len(record.failures) else None
        case formats.MULTILEVEL:
            levels = formats.read_levels(archive)
            return MultilevelResult(levels) if levels.in_use else None
        case formats.RELIABILITY:
            return formats.read_reliability(archive, mesh) if "method" in archive.header else None
        case formats.PERTURBATION:
            return formats.read_perturbation(archive, mesh)
        case formats.ASSESSMENT:
            return formats.read_assessment(archive, lambda part: load_result(part, mesh=mesh))
        case formats.DESIGN:
            return formats.read_design(archive, lambda part: load_result(part, mesh=mesh))
    return formats.read_sobol(archive)
