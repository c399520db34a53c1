"""Files that appear whole or not at all, and the versioned archive of arrays that we store."""

import glob
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks

FilePath = str | os.PathLike[str]

FORMAT_VERSION = 2
"""That of the results that hold a fingerprint. Other kinds are at 1, unless they say otherwise."""

_VERSIONS = {"result": FORMAT_VERSION, "multilevel result": FORMAT_VERSION}
_HEADER = "header.json"


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary file, which takes the place of `path` once it is safely on the disk."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        make_folder(target.parent)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        raise errors.file_error(
            error,
            f"Cannot write {path}: {error.strerror or error}. What was saved there before is "
            "unchanged. Free some space, or choose another path",
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def make_folder(folder: Path) -> None:
    """Make a folder and its parents, if they are missing, so that they outlast a power cut."""
    missing = [part for part in (folder, *folder.parents) if not part.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for part in missing:
        _sync_folder(part.parent)


def _sync_folder(folder: Path) -> None:
    """Make a new name in a folder outlast a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_partial(path: FilePath) -> None:
    """Delete the temporary files of writers that were killed."""
    target = Path(os.path.realpath(path))
    for stale in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 12}.partial"):
        with suppress(OSError):
            stale.unlink()


class Streamed(NamedTuple):
    """An array that arrives in consecutive blocks of rows, by collective calls."""

    shape: tuple[int, ...]
    blocks: Iterable[Any]
    dtype: str = "<f8"


def write_archive(
    path: FilePath,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    comm: MPI.Comm,
    version: int | None = None,
) -> None:
    """Write a ZIP file of one JSON header and NumPy arrays. Collective; the first rank writes."""
    version = version or _VERSIONS.get(kind, 1)
    header = {"format": f"sfem-fenicsx {kind}", "format_version": version, **header}
    streams = {name: iter(a.blocks) for name, a in arrays.items() if isinstance(a, Streamed)}
    with raise_on_all_ranks(comm):
        try:
            if comm.rank == 0:
                with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                    archive.writestr(_HEADER, json.dumps(header, indent=1))
                    for name, array in arrays.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            _write_array(member, array, streams.get(name))
        finally:  # The ranks stay in step even when the writer has failed.
            for stream in streams.values():
                for _ in stream:
                    pass


def _write_array(member: Any, array: Any, stream: Iterator[Floats] | None) -> None:
    if stream is None:
        npy.write_array(member, np.asarray(array, order="C"), allow_pickle=False)
        return
    shape = tuple(int(n) for n in array.shape)
    layout = {"descr": array.dtype, "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(member, layout)
    for block in stream:
        member.write(block.astype(array.dtype, copy=False).tobytes())


class Archive:
    """An archive that is open for reading.

    Attributes:
        header: What the writer recorded beside the arrays.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        self.header = json.loads(archive.read(_HEADER))

    def array(self, name: str) -> Any:
        """A whole array."""
        require_memory(self._zip.getinfo(f"{name}.npy").file_size, name, "Use a larger machine.")
        with self._zip.open(f"{name}.npy") as member:
            array = npy.read_array(member, allow_pickle=False)
            member.read()  # The checksum is compared at the end of a member.
        return array


def open_file(path: FilePath) -> BinaryIO:
    """Open a user's file for reading."""
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise errors.file_error(error) from None


class MismatchError(errors.ValueError):
    """A sound file does not belong where it is used."""


@contextmanager
def open_archive(path: FilePath, *kinds: str, newest: int | None = None) -> Iterator[Archive]:
    """Open an archive. Whatever shows it to be damaged, in the block too, gives one clear error."""
    kind = kinds[0]
    with open_file(path) as file:
        try:
            with zipfile.ZipFile(file) as members:
                archive = Archive(members)
                found, version = archive.header["format"], archive.header["format_version"]
                if found not in [f"sfem-fenicsx {known}" for known in kinds]:
                    raise MismatchError(f"{path} holds an {found}, and not the {kind} expected.")
                newest = newest or _VERSIONS.get(found.removeprefix("sfem-fenicsx "), 1)
                if version > newest:
                    raise MismatchError(
                        f"{path} has format version {version}, and this release reads up to "
                        f"{newest}. Upgrade sfem-fenicsx."
                    )
                yield archive
        except MismatchError:
            raise
        except _DAMAGE as error:
            raise errors.ValueError(
                f"{path} is damaged, or is no sfem-fenicsx {kind} ({type(error).__name__}: "
                f"{error}). It has not been changed. Restore a copy, or move it away to start "
                "again."
            ) from error


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, LookupError, NotImplementedError, OSError),
    *(RuntimeError, SyntaxError, TypeError, ValueError),
)
