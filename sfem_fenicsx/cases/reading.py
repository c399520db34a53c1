"""Read a case file, and say where its mistakes are."""

import copy
import difflib
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pydantic

from sfem_fenicsx.cases.kinds import KINDS
from sfem_fenicsx.cases.mistakes import CaseError, nearest
from sfem_fenicsx.cases.schema import FORMAT, CaseFile
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.files.archives import open_file
from sfem_fenicsx.site.readers.text import decoded

MOST_BYTES = 1_000_000
_MOST_MISTAKES = 10
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){40}""")
_HINTS = {
    r"[“”‘’]": "Use straight quotes.",
    r'"[^"]*\\': "Write a path with / or between single quotes.",
    r"=\s*[-+]?\d+,\d": "Write a decimal point, and no separator of thousands.",
    r"=\s*[-+]?[\d.]+(e[-+]?\d+)?\s*(?!e[-+]?\d)[A-Za-z%°]": "Write a number without its unit.",
    r"=\s*[-+]?(\.\d|\d+\.(\D|$))": "A decimal point needs a digit on each side.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in small letters.",
    r"=\s*(?!true|false)[A-Za-z]": "Put text between quotes.",
}


def read_case(path: Path) -> CaseFile:
    """Read and check a case, in Unicode or in Western letters. Nothing in it is run."""
    with open_file(path) as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise CaseError(f"A case has at most {MOST_BYTES:,} bytes. Is this the right file?")
    with notices.with_remedies({"encoding": "Save it as UTF-8."}):  # A case has no encoding=.
        text = decoded(path, data).replace("\u00a0", " ")
    given = _parsed(text)
    version, kind = given.get("format"), given.get("kind")
    for key in sorted({"format", "kind"} - set(given)):
        for other in difflib.get_close_matches(key, given, n=1, cutoff=0.7):
            raise CaseError(f"{other}: There is no such key here. Did you mean {key!r}?")
    if version is None:
        raise CaseError(f"format: It is missing. Start the file with the line: format = {FORMAT}")
    if type(version) is not int:
        raise CaseError(f"format: It must be the whole number {FORMAT}, but is {version!r:.30}.")
    if version > FORMAT:
        raise CaseError(
            f"format: This release reads format {FORMAT}, and not {version}. Upgrade sfem-fenicsx."
        )
    if not isinstance(kind, str) or kind not in KINDS:
        cause = "It is missing." if kind is None else f"There is no kind {kind!r}."
        raise CaseError(f"kind: {cause} {nearest(kind or '', KINDS)}")
    return CaseFile(_checked(given), text, path, given)


def with_values(file: CaseFile, values: Mapping[str, float], *, is_exact: bool = False) -> CaseFile:
    """The case with other numbers for some keys, such as `footings[2].width`.

    A list with one table needs no number. A random value gets a new mean, or with `is_exact` is
    replaced as a whole.
    """
    given = copy.deepcopy(file.given)
    places = dict(_numbers_by_key(given, ""))
    for key, value in values.items():
        if key not in places:
            raise CaseError(f"The case gives no number {key!r}. {nearest(key, places)}")
        table, last = places[key]
        if isinstance(table[last], dict) and not is_exact:
            table, last = table[last], "mean"
        table[last] = float(value)
    return file._replace(case=_checked(given), given=given)


def _numbers_by_key(table: Any, key: str) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Each number and each random value in some nested tables, with its table and its place."""
    if isinstance(table, dict):
        parts = [(f"{key}.{name}".lstrip("."), name) for name in table]
    else:
        parts = [(f"{key}[{k + 1}]", k) for k in range(len(table))]
        parts += [(key, 0)] if len(table) == 1 else []
    for name, place in parts:
        value = table[place]
        if type(value) in (int, float) or (isinstance(value, dict) and "mean" in value):
            yield name, (table, place)
        if isinstance(value, dict | list):
            yield from _numbers_by_key(value, name)


def _checked(given: dict[str, Any]) -> Any:
    kind = KINDS[given["kind"]]
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as error:
        found = dict.fromkeys(_message(x, kind.model_fields) for x in error.errors())
        raise CaseError("\n".join(list(found)[:_MOST_MISTAKES])) from None


def _parsed(text: str) -> dict[str, Any]:
    if long := _LONG_KEY.search(text):  # Parsing it would take memory by the square of its parts.
        raise CaseError(
            f"line {text.count(chr(10), 0, long.start()) + 1}: Its key has too many parts."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise CaseError("Its lists or tables are nested too deeply.") from None
    except ValueError as error:
        cause, lines = str(error), text.split("\n")
    at = re.search(r"\(at line (\d+)", cause)
    number = int(at[1]) if at else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip()
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    cause = re.sub(r" \(at .*", "", cause)
    raise CaseError(f"line {number}: {line[:100]!r} is not valid TOML: {cause}. {hint}".strip())


def _message(error: Any, top_keys: Any) -> str:
    """The message for one of Pydantic's errors, with its key. Entries of a list count from 1."""
    context, value, kind = error.get("ctx", {}), error.get("input"), error["type"]
    parts = [*error["loc"], *([context["key"]] if kind == "mistake" else [])]
    key = ""
    for part in parts:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif not re.fullmatch(r"<\w+>|(constrained-)?str|int|date(time)?", part):
            key += f".{part}"
    key, message = key.lstrip("."), error["msg"]
    if kind == "mistake":
        misplaced = len(parts) > 1 and "no such key" in message and context["key"] in top_keys
        hint = " This one belongs above the first [table]." if misplaced else ""
        return f"{key}: {message}{hint}"
    if kind == "missing":
        return f"{key}: It is missing."
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        return f"{key}: It cannot be {value!r}. {nearest(value, choices)}"
    if kind == "list_type" and isinstance(value, dict):
        return f"{key}: It is a list of tables. Write its heading as [[{key}]]."
    if kind == "model_type":
        message = "It must be a table"
    return f"{key}: {message.replace('Input should', 'It must')}, but is {value!r:.60}."
