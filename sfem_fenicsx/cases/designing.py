"""A case as a study of one of its numbers, for `sfem design`."""

import functools
from typing import Any

from sfem_fenicsx.cases.mistakes import CaseError
from sfem_fenicsx.cases.reading import with_values
from sfem_fenicsx.cases.schema import CaseFile
from sfem_fenicsx.cases.study import Study
from sfem_fenicsx.problems.base import Problem


class VariedCase:
    """Call it with a value and a level for `(problem, outputs)`. The soundings are fitted once.

    Args:
        file: The case.
        key: The key to vary, as `footings.width`.
        between: The ends of its range, at which the case is checked.
    """

    def __init__(self, file: CaseFile, key: str, between: tuple[float, float]) -> None:
        if not between[0] < between[1]:
            raise CaseError("--between takes the smallest value and then the largest.")
        if key.split(".")[0].split("[")[0] in ("limits", "accuracy", "observations", "system"):
            raise CaseError(f"--vary {key}: Only the ground and its loads can be varied.")
        self._file, self._key, self._fits = file, key, dict[Any, Any]()
        self.at = functools.lru_cache(maxsize=2)(self._study)
        for value in between:
            self.at(value)

    def file_at(self, value: float) -> CaseFile:
        """The case with one value of the key."""
        return with_values(self._file, {self._key: value})

    def _study(self, value: float) -> Study:
        try:
            return Study(self.file_at(value), self._fits)
        except CaseError as error:
            raise CaseError(f"With {self._key} = {value:g}: {error}") from None

    def __call__(self, value: float, level: int) -> tuple[Problem, dict[str, Any]]:
        return self.at(value)(level)
