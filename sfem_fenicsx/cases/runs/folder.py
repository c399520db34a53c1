"""A case's results folder. A run replaces only the files that an earlier run wrote there."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sfem_fenicsx.cases.kinds import KINDS
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.files.archives import make_folder, remove_partial, replacing
from sfem_fenicsx.runtime.files.locks import FileLock

_MANIFEST, _STAGE = ".sfem-files.json", ".sfem-new"
_FILES = ("report.html", "samples.csv", "summary.json")
_FIELDS = sorted({f"{kind.FIELD}.vtu" for kind in KINDS.values()})


class ResultsFolder:
    """Locks the folder against other runs until `release`. Only the first rank uses it.

    A manifest has the hash of each file that a run has written. Only those are ever replaced.

    Args:
        path: The folder.
        inputs: The files that the run reads.
        field: The name of the run's field output.
    """

    def __init__(self, path: Path, inputs: Iterable[Path], field: str) -> None:
        self._path, self._inputs = path, [x.resolve() for x in inputs]
        make_folder(path)
        self._lock = FileLock(path / "results", f"The folder {path}")
        try:
            self._set_aside_unlisted()
            self._require_free([*_FILES, f"{field}.vtu"])
            self._note(self._written())
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        """Unlock the folder for other runs."""
        self._lock.release()

    @contextmanager
    def new_results(self) -> Iterator[Path]:
        """Yield a folder for the new files, which then replace the files of the last run.

        All old files are deleted first, so a killed run never leaves old and new files mixed.
        """
        stage = self._path / _STAGE
        shutil.rmtree(stage, ignore_errors=True)  # A killed run may have left it.
        try:
            yield stage
            new = sorted(x.name for x in stage.iterdir())
            self._lock.confirm()
            self._require_free(new)
            old, hashes = self._written(), {_digest(stage / name): name for name in new}
            self._note(old | hashes)
            for name in old.values():
                if (self._path / name).resolve() not in self._inputs:
                    (self._path / name).unlink()
            for name in new:
                (stage / name).replace(self._path / name)
            self._note(hashes)
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def _set_aside_unlisted(self) -> None:
        """Results without a manifest may have been edited, so they move to a subfolder."""
        summary = self._path / "summary.json"
        if (self._path / _MANIFEST).exists() or not summary.is_file():
            return
        if b'"sfem-fenicsx summary"' in summary.read_bytes():
            aside = Path(tempfile.mkdtemp(prefix="earlier-", dir=self._path))
            shutil.copymode(self._path, aside)
            for path in (self._path / name for name in (*_FIELDS, *_FILES)):
                if path.is_file() and path.resolve() not in self._inputs:
                    path.rename(aside / path.name)

    def _note(self, hashes: dict[str, str]) -> None:
        remove_partial(self._path / _MANIFEST)
        with replacing(self._path / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(hashes, indent=1), encoding="utf-8")

    def _written(self) -> dict[str, str]:
        """The files that a run has written and nobody has changed, by their hashes."""
        files = [self._path / name for name in (*_FILES, *_FIELDS)]
        present = {_digest(x): x.name for x in files if x.is_file() and not x.is_symlink()}
        with suppress(OSError, ValueError, AttributeError):
            noted = json.loads((self._path / _MANIFEST).read_bytes())
            return {key: name for key, name in present.items() if noted.get(key) == name}
        return {}

    def _require_free(self, names: Iterable[str]) -> None:
        own = self._written().values()
        for path in (self._path / name for name in names):
            if path.resolve() in self._inputs:
                raise errors.FileExistsError(
                    f"The case reads {path}, which the results would replace. Give --out another "
                    "folder, or rename that file."
                )
            if path.name not in own and (path.exists() or path.is_symlink()):
                raise errors.FileExistsError(
                    f"{path} is in the way of the results. No run wrote it, or it has been changed "
                    "since, so it is left as it is. Move it, or give --out another folder."
                )


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
