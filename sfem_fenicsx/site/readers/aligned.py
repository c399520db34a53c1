"""Tables with spaces between their cells, whose columns are found by count or by alignment."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Bools
from sfem_fenicsx.site.readers.cells import count_numbers, has_all, is_number, matches, plain
from sfem_fenicsx.site.readers.delimited import Row, is_comment

_WORD = re.compile(r'"(?:[^\s"][^"]{0,200})?"(?![^ \t])|[^ \t]+')
_UNIT = re.compile(r"[\[(].*|m|cm|mm|ft|[kmg]?pa|[km]?n/m.*|bar|psi|[kpt]sf|%|°|deg|-+|=+")


def is_unit(cell: str) -> bool:
    """Whether a cell looks like part of a row of units."""
    return _UNIT.fullmatch(plain(cell)) is not None


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def words(line: str) -> list[str]:
    """Split a line into cells at every space or tab outside quotes."""
    return [_unquoted(word) for word in _WORD.findall(line)]


def phrases(line: str) -> list[str]:
    """Split a line into cells at tabs and at runs of two or more spaces."""
    return [_unquoted(cell.strip()) for cell in re.split(r"  +|\t", line) if cell.strip()]


def _uncommented(line: str) -> str:
    return line.replace("#", " ", len(line.lstrip()) - len(line.lstrip().lstrip("#")))


def spaced_headers(line: str, names: Sequence[str]) -> list[list[str]]:
    """The ways of splitting a line into cells that contain all of the names."""
    cells: list[str] = []
    text = _uncommented(line)
    for word in words(text):
        if cells and (word.startswith(("[", "(")) or re.search(r"[\[(][^\])]{0,20}$", cells[-1])):
            cells[-1] += " " + word
        else:
            cells.append(word)
    for name in names:
        if (size := len(name.split())) > 1:
            for k in range(len(cells)):
                if matches([joined := " ".join(cells[k : k + size])], name):
                    cells[k : k + size] = [joined]
    ways = [cells, phrases(text), words(text)]
    if line.split()[:1] == ["#"]:  # The hash may head a column of row numbers.
        ways.append(["#", *cells])
    return [way for way in ways if has_all(way, names)]


def _data_lines(lines: Sequence[str], split: dict[int, list[str]], wanted: int) -> list[int]:
    """The lines with at least `wanted` numbers, except for comments and sentences."""
    full = [k for k, cells in split.items() if count_numbers(cells) >= wanted]
    # A borehole may be called #2, which then starts a row and not a comment.
    others = [split[k] for k in full if not is_comment(lines[k])]
    name = re.compile(r"#\d\w*" if others else r"#\w+")
    has_names = not others or any(count_numbers(cells) < len(cells) for cells in others)
    full = [
        k for k in full if not is_comment(lines[k]) or (has_names and name.fullmatch(split[k][0]))
    ]
    if 2 * sum(is_number(split[k][0]) for k in full) <= len(full):
        return full
    # Most rows start with a number, so a line that starts with a word may be a sentence.
    worded = (k for k in full if lines[k][0].isalpha() and not is_number(split[k][0]))
    sentences = {k for k in worded if 2 * count_numbers(split[k]) < len(split[k])}
    return [k for k in full if k not in sentences]


def spaced_rows(
    path: str, lines: Sequence[str], head: int, span: range, names: Sequence[str]
) -> tuple[list[str], list[Row]]:
    """The header on line `head`, and the rows of the lines below it."""
    split = {k: words(lines[k]) for k in span}
    full = _data_lines(lines, split, len(names))
    headers = spaced_headers(lines[head], names)
    cutters: list[Callable[[int], list[str]]] = [split.__getitem__, lambda k: phrases(lines[k])]
    counted = next(
        ((h, cut) for cut in cutters for h in headers if all(len(cut(k)) == len(h) for k in full)),
        None,
    )
    texts = [_uncommented(lines[head]).expandtabs(), *(lines[k].expandtabs() for k in full)]
    if fields := _fields(texts, names, strict=counted is not None):
        rows = []
        for k in span:
            text = lines[k].expandtabs()
            astride = any(" " not in text[f.start - 1 : f.start + 1].ljust(2) for f in fields[1:])
            cells = split[k] if astride else [_unquoted(text[f].strip()) for f in fields]
            rows.append(Row(k + 1, cells, astride))
        return [_unquoted(texts[0][f].strip()) for f in fields], rows
    if counted is None:
        k = next(k for k in full if len(split[k]) != len(headers[0]))
        raise errors.ValueError(
            f"{path}, line {k + 1} has {len(split[k])} cells, and the header {len(headers[0])}. "
            "Give each row one cell for each column, or align the cells under their names."
        )
    header, cut = counted
    between = [k for k in range(span.start, full[0] if full else 0) if split[k]]
    if between and not any(is_unit(cell) for k in between for cell in split[k]):
        k = between[-1]
        if len(cut(k)) == len(header) and not count_numbers(cut(k)) and not is_comment(lines[k]):
            raise errors.ValueError(
                f"{path}: the header directly above the data, on line {k + 1}, has the columns "
                f"{cut(k)[:40]}. Use its names, or delete it if line {head + 1} is the header."
            )
    return header, [Row(k + 1, cut(k), len(cut(k)) != len(header)) for k in span]


def _fields(texts: Sequence[str], names: Sequence[str], strict: bool) -> list[slice] | None:
    """The columns between the gaps that run through a header and all its rows, or None.

    With `strict`, every column of numbers must have a name.
    """
    head, *rows = texts
    if not rows or not any("  " in text.strip() for text in texts):
        return None
    named, filled = np.zeros((2, max(map(len, texts)) + 2), dtype=bool)
    for k, text in enumerate(texts):
        codes = np.frombuffer(text.encode("utf-32-le", "replace"), dtype="<u4")
        (filled if k else named)[1 : len(codes) + 1] |= codes != ord(" ")
    runs = np.flatnonzero(np.diff(named | filled)).reshape(-1, 2).tolist()

    def has(marks: Bools, run: Sequence[int]) -> bool:
        return bool(marks[run[0] + 1 : run[1] + 1].any())

    for join_names in (True, False):
        joined = [list(runs[0])]
        for run in runs[1:]:
            last = joined[-1]
            one_name = has(named, last) and " " not in head[last[1] - 1 : run[0] + 1 : 2]
            one_name &= join_names and not (has(filled, last) and has(filled, run))
            if run[0] == last[1] + 1 and (one_name or not has(named, run)):
                last[1] = run[1]
            else:
                joined.append(list(run))
        starts = [0, *(run[0] for run in joined[1:]), len(named) + 10_000]
        fields = [slice(*ends) for ends in pairwise(starts)]
        header = [_unquoted(head[field].strip()) for field in fields]
        if not has_all(header, names) or any("  " in cell for cell in header):
            continue
        empty = any(not has(filled, run) for run in joined)
        for cell, field in zip(header, fields, strict=True):
            allowed = 0 if not cell and (strict or empty) else 1  # numbers in one cell
            for found in (words(row[field]) for row in rows):
                if len(found) > allowed and all(map(is_number, found)):
                    return None
        return fields
    return None
