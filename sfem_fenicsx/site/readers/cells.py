"""Interpret the cells of a table: column names, numbers and missing values."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools, Floats

SHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MISSING = {"", "-", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none", *SHEET_ERRORS}

_USUAL_VOIDS = (
    *(-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0),
    *(9999.0, 99999.0, 999999.0),
)
_LIKE_NUMBER = re.compile(r"[-+−–－]?[.,]?\d(?:[\d.,．'’\s]*[\d.])?(?:[eE][-+]?\d+)?")
_BRACKETS = re.compile(r"[\[(][^\[\]()]*[\])]$")
_ASCII = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans("−–'’", "--  ")
_NUMBERS = {
    (mark, grouped): re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[ {other if grouped else ''}]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
    for grouped in (False, True)
}


def plain(name: str) -> str:
    """A column's name in lower case, without extra spaces or a leading comment mark."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(text.replace("\u200b", "").replace("\ufeff", "").lstrip("# ").split())


def squashed(name: str) -> str:
    """A plain name without spaces, underscores or hyphens."""
    return plain(name).replace(" ", "").replace("_", "").replace("-", "")


def unit_in(name: str) -> str:
    """The unit at the end of a column's name, with its brackets, or ""."""
    found = _BRACKETS.search(squashed(name))
    return found[0] if found else ""


def bare(name: str) -> str:
    """A name without its unit."""
    return _BRACKETS.sub("", squashed(name))


def matches(header: Sequence[str], name: str) -> list[int]:
    """The indices of the columns that best match `name`, which may omit a unit in brackets."""
    for form in (str.strip, plain, squashed, bare):
        wanted = squashed(name) if form is bare else form(name)
        if wanted and (found := [k for k, cell in enumerate(header) if form(cell) == wanted]):
            return found
    return []


def has_all(header: Sequence[str], names: Iterable[str]) -> bool:
    """Whether each of the names has a column."""
    return all(matches(header, name) for name in names)


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _LIKE_NUMBER.fullmatch(cell) is not None


def count_numbers(cells: Iterable[str]) -> int:
    """How many of the cells look like numbers."""
    return sum(map(is_number, cells))


def parse(cell: str, mark: str, grouped: bool = True) -> float | None:
    """Parse a number with the decimal mark `mark`, or return None.

    With `grouped`, the other mark may separate the thousands.
    """
    text = " ".join(cell.translate(_ASCII).split())
    if not _NUMBERS[mark, grouped].fullmatch(text):
        return None
    number = float(text.replace(" ", "").replace("," if mark == "." else ".", "").replace(",", "."))
    return number if math.isfinite(number) else None


def numbers(places: dict[str, str], mark: str | None, delimiter: str) -> dict[str, float | None]:
    """The number in each cell. `places` maps each cell's text to its place, for error messages."""
    read = {m: {cell: parse(cell, m) for cell in places} for m in mark or ".,"}
    for cell, place in places.items():
        if all(values[cell] is None for values in read.values()):
            raise errors.ValueError(
                f"{place} is not a number. Correct it, or declare it with void=."
            )
    if mark:
        return read[mark]
    against = {m: next((c for c in places if read[m][c] is None), None) for m in ".,"}
    if against["."] and against[","]:
        raise errors.ValueError(
            f"{places[against['.']]} has a decimal comma, and {places[against[',']]} a decimal "
            "point. Use one of them throughout."
        )
    # Commas between the cells go with decimal points, and semicolons with decimal commas.
    mark = "," if against["."] or (not against[","] and delimiter == ";") else "."
    other = "." if mark == "," else ","
    grouped = [cell for cell in places if other in cell.translate(_ASCII)]
    if grouped and all(parse(cell, other, False) is not None for cell in grouped):
        raise errors.ValueError(
            f"{places[grouped[0]]} is ambiguous: its {other!r} may mark the decimals or the "
            'thousands. Say which with decimal="." or decimal=",".'
        )
    return read[mark]


def like_voids(column: Floats, is_value: bool) -> Bools:
    """A mask of the usual no-data markers, such as −9999, that lie far from the other numbers."""
    usual = np.isin(column, _USUAL_VOIDS)
    rest = column[~usual & ~np.isnan(column)]
    if not len(rest):
        return usual & (column < 0)
    low, high = rest.min(), rest.max()
    beyond = np.abs(column - np.clip(column, low, high))
    if is_value:  # A modulus of 9999 may well lie among the others, but a negative one does not.
        return usual & (beyond > 0) & (np.abs(column) / 20 > np.abs(rest).min() * (column > 0))
    return usual & (beyond > max(high / 2 - low / 2, 100.0))
