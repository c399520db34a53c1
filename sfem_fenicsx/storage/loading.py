"""Open any saved result or checkpoint."""

from typing import Any

from dolfinx.mesh import Mesh

from sfem_fenicsx.results import (
    assessment,
    chaos,
    multilevel_record,
    perturbation,
    reliability,
    sobol,
)
from sfem_fenicsx.results.multilevel import MultilevelResult
from sfem_fenicsx.results.result import Result
from sfem_fenicsx.runtime.files.archives import Archive, FilePath, MismatchError, open_archive
from sfem_fenicsx.runtime.parallel.mpi import together, wait_for_all
from sfem_fenicsx.storage import records

_KINDS = [
    x.KIND
    for x in (records, multilevel_record, reliability, perturbation, sobol, chaos, assessment)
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
        with together(mesh.comm), open_archive(path, *_KINDS):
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
        case multilevel_record.KIND:
            each = multilevel_record.LevelsRecord.read(archive)
            return MultilevelResult(each) if each.in_use else None
        case reliability.KIND:
            return reliability.read(archive, mesh) if "method" in archive.header else None
        case perturbation.KIND:
            return perturbation.read(archive, mesh)
        case sobol.KIND:
            return sobol.read(archive)
        case chaos.KIND:
            return chaos.read(archive)
    return assessment.read(archive, lambda part: load_result(part, mesh=mesh))
