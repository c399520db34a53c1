"""Find the code and the data that a user's callable can reach. None of it is run."""

import enum
import functools
import hashlib
import inspect
import numbers
import os
import re
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from sfem_fenicsx.problems.callables import known_problem
from sfem_fenicsx.problems.code import Item, digest_of, read_code
from sfem_fenicsx.runtime.arrays import chunks

_LIBRARIES = {"sfem_fenicsx", "dolfinx", "ufl", "basix", "ffcx", "mpi4py", "petsc4py", "slepc4py"}
_LIBRARIES |= {"numpy", "scipy", "numba", "pandas", "matplotlib"}
_OUTSIDE = re.compile(
    r"open|read(_\w+|lines?)?|load(txt)?|genfromtxt|fromfile|environ|getenv|argv|subprocess|system"
    r"|eval|exec|globals|getattr|vars|asdict|astuple|__dict__"
)
"""Names by which code reaches what cannot be followed."""

_SPECIAL = {"__call__", "__getitem__", "__getattr__", "__iter__", "__enter__", "__float__"}
_SPECIAL |= {f"__{r}{x}__" for r in ("", "r") for x in ("add", "sub", "mul", "matmul", "truediv")}
_FORMS = (ufl.form.BaseForm, ufl.core.expr.Expr, fem.Form, fem.DirichletBC)
_DATA = (numbers.Number, np.ndarray, str, list, tuple, dict, set, deque)
_LISTED = 32  # numbers that are kept one by one
_MOST = 5000  # things that are followed from one callable

Fact = dict[str, Any]
"""Plain data on one thing, by its kind: `code`, `compiled`, `name`, `numbers`, `text`, `path` or
`unseen`. `written` marks what a callable writes, and `aside` what it may never read."""


class Reach(NamedTuple):
    """What a callable can reach, by the way to it, such as `model.limits['top']`.

    Attributes:
        facts: On code and plain data.
        distributed: The forms, coefficients, conditions and problems, whose checksums are
            collective.
    """

    facts: dict[str, Fact]
    distributed: dict[str, Any]


def reach_of(function: Any) -> Reach:
    """Follow a callable's variables, and those attributes of objects that any of its code names."""
    walk = _Walk(function)
    known = None
    while known != (known := [*map(len, walk.learnt())]):
        walk.run()
    return walk.reach


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "")
    return str(name).partition(".")[0]


def is_ours(function: Any) -> bool:
    """Whether a function is one of this library's."""
    inner = function.func if isinstance(function, functools.partial) else function
    return _package(inner) == "sfem_fenicsx"


class _Walk:
    def __init__(self, root: Any) -> None:
        self._root = root
        self._home = _package(root.func if isinstance(root, functools.partial) else root)
        self.words = set(_SPECIAL)
        self.texts: set[str] = set()
        self.used: set[Item] = set()
        self.written: set[Item] = set()

    def learnt(self) -> list[set[Any]]:
        """What the code that has been met names. More of it means more to follow."""
        return [self.words, self.texts, self.used, self.written]

    def run(self) -> None:
        self.reach = Reach({}, {})
        self._aside: set[str] = set()
        seen: dict[Any, Any] = {}
        queue: deque[tuple[str, str, Any]] = deque([("", "", self._root)])
        while queue and len(self.reach.facts) < _MOST:
            way, name, thing = queue.popleft()
            fact: Fact = {"aside": True} if way in self._aside else {}
            self.reach.facts[way] = fact
            keys = {key for written, key in self.written if written == name}
            is_data = thing is None or isinstance(thing, _DATA)
            if keys and is_data and (... in keys or not isinstance(thing, dict)):
                fact["written"] = "list" if isinstance(thing, list) and keys == {...} else True
                continue
            # Each name of a dictionary may read other keys.
            place = id(thing), name * isinstance(thing, dict), way in self._aside
            try:
                parts: list[tuple[str, str, Any]] = []
                if (data := _data(thing)) is not None:
                    fact |= data
                elif place not in seen:
                    parts += self._parts(way, name, thing, fact)
                if place not in seen and isinstance(thing, _DATA) and self._is_users(type(thing)):
                    parts += self._attributes(thing, fact)
                seen[place] = thing
                queue += [(way + step, part_name, x) for step, part_name, x in parts]
                self._aside |= {way + step for step, _, _ in parts if way in self._aside}
            except Exception:  # A user's object may do anything when it is looked at.
                fact["unseen"] = True
        if queue:
            self.reach.facts[""]["unseen"] = True

    def _is_users(self, thing: Any) -> bool:
        """Whether a function, a class or a module is no library's."""
        package = _package(thing)
        if package in _LIBRARIES:
            return False
        if inspect.isfunction(thing):
            file = thing.__code__.co_filename
        else:
            file = getattr(sys.modules.get(package), "__file__", None) or ""
        if package in sys.stdlib_module_names and (
            not os.path.isabs(file) or file.startswith(os.path.dirname(os.__file__))
        ):
            return False
        return package == self._home or not re.search("(site|dist)-packages", file)

    def _parts(self, way: str, name: str, thing: Any, fact: Fact) -> Iterator[tuple[str, str, Any]]:
        """Note what is known of a thing, and give the step to each part, its name and the part."""
        if isinstance(thing, _FORMS):
            self.reach.distributed[way] = thing
        elif inspect.isfunction(thing) and self._is_users(thing):
            yield from self._variables(thing, fact)
        elif isinstance(thing, functools.partial):
            yield ".func", "", thing.func
            yield from ((f".args[{k}]", "", x) for k, x in enumerate(thing.args))
            yield from ((f".{k}", k, x) for k, x in sorted(thing.keywords.items()))
            fact["name"] = f"partial({', '.join([str(len(thing.args)), *sorted(thing.keywords)])})"
        elif inspect.ismethod(thing):
            yield ".__func__", "", thing.__func__
            yield ".self", "self", thing.__self__
        elif isinstance(thing, property | functools.cached_property):
            yield ".get", "", thing.fget if isinstance(thing, property) else thing.func
        elif isinstance(thing, dict):
            yield from self._entries(way, name, thing, fact)
        elif isinstance(thing, list | tuple | deque):
            fact["name"] = f"{len(thing)} items"
            yield from ((f"[{k}]", "", x) for k, x in enumerate(list(thing)[:_MOST]))
        elif (inner := _wrapped(thing)) is not None:
            yield ".__wrapped__", "", inner
        else:
            if (problem := known_problem(thing)) is not None:
                self.reach.distributed[way] = problem
            yield from self._attributes(thing, fact)

    def _variables(self, function: Any, fact: Fact) -> Iterator[tuple[str, str, Any]]:
        code: CodeType = function.__code__
        source = read_code(code)
        fact["code" if source.parsed else "compiled"] = source.digest
        if not source.is_whole or any(map(_OUTSIDE.fullmatch, source.variables | source.words)):
            fact["unseen"] = True
        self.words |= source.words
        self.texts |= source.texts
        self.used |= source.used
        self.written |= source.written if code.co_name != "__init__" else set()
        found = {k: function.__globals__[k] for k in source.variables if k in function.__globals__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            found.pop(name, None)
            with suppress(ValueError):  # It has no value yet.
                found |= {name: cell.cell_contents} if name in source.variables else {}
        names = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(names, reversed(function.__defaults__ or ()), strict=False))
        defaults |= function.__kwdefaults__ or {}
        used = {name for name, _ in source.used}
        found |= {name: x for name, x in defaults.items() if name in used or not source.parsed}
        yield from ((f" > {name}", name, found[name]) for name in sorted(found))
        yield from (
            (f".{k}", f".{k}", vars(function)[k]) for k in sorted(self.words & {*vars(function)})
        )

    def _entries(
        self, way: str, name: str, thing: dict, fact: Fact
    ) -> Iterator[tuple[str, str, Any]]:
        """Of settings that are read by constant keys alone, the others do not count."""
        asked = {key for used, key in self.used if used == name}
        keys = [key for key in thing if not asked or ... in asked or key in asked]
        read = (key for key in keys if (name, key) not in self.written)
        plain = {repr(key): key for key in read if " at 0x" not in repr(key)}
        fact["name"] = digest_of(" ".join(sorted(plain)))
        named = self.texts | self.words
        if aside := {
            text for text, key in plain.items() if isinstance(key, str) and key not in named
        }:
            self._aside |= {f"{way}[{text}]" for text in aside}
            fact["aside"] = True
        if len(plain) < len(keys):
            fact["unseen"] = True
        yield from ((f"[{text}]", "", thing[plain[text]]) for text in sorted(plain))

    def _attributes(self, thing: Any, fact: Fact) -> Iterator[tuple[str, str, Any]]:
        is_named = isinstance(thing, type | ModuleType) or inspect.isroutine(thing)
        kind = thing if is_named else type(thing)
        if not self._is_users(kind):
            package = _package(kind)
            if is_named or isinstance(thing, np.ufunc):
                fact["name"] = thing.__name__
                if not isinstance(owner := getattr(thing, "__self__", None), ModuleType | None):
                    yield ".self", "", owner
                if package not in _LIBRARIES | sys.stdlib_module_names | {"None"}:
                    fact["unseen"] = True
                return
            if package in ("numpy", "scipy", "pandas"):
                fact["text"] = digest_of(repr(_contents(thing, 3)))
            if package not in ("types", "argparse", "mpi4py") and not known_problem(thing):
                fact["unseen"] = True
        bases = [] if isinstance(thing, ModuleType) else inspect.getmro(kind)
        found: dict[str, Any] = {}
        for depth, base in reversed(list(enumerate(filter(self._is_users, bases)))):
            for word in (self.words | {"__init__"} if is_named else self.words) & set(vars(base)):
                if word in found:  # super() may reach it.
                    found[f"{word} of base {depth}"] = found[word]
                found[word] = vars(base)[word]
        own = {} if isinstance(thing, type) else getattr(thing, "__dict__", {})
        found |= {word: own[word] for word in self.words if word in own}
        for word, part in sorted(found.items()):
            if isinstance(part, MemberDescriptorType):  # a slot
                part = None if is_named else getattr(thing, word, None)
            yield f".{word}", f".{word}", part


def _wrapped(thing: Any) -> Any:
    """The function inside a library's decorator."""
    if isinstance(thing, staticmethod | classmethod):
        return thing.__func__
    own = getattr(thing, "__dict__", {}) if callable(thing) else {}
    found = (own[name] for name in ("py_func", "pyfunc", "__wrapped__") if name in own)
    return None if "__call__" in own or is_ours(thing) else next(found, None)


def _contents(thing: Any, depth: int) -> Any:
    """The data in a table, an interpolator or a distribution."""
    if (data := _data(thing)) is not None or not depth:
        return data
    if _package(type(thing)) == "pandas" and hasattr(thing, "to_csv"):
        return thing.to_csv()
    if isinstance(thing, list | tuple):
        return [_contents(x, depth - 1) for x in thing[:_MOST]]
    own = thing if isinstance(thing, dict) else getattr(thing, "__dict__", {})
    return [(k, _contents(x, depth - 1)) for k, x in own.items() if k != "__doc__"]


def _data(thing: Any) -> Fact | None:
    """The fact on a number, an array or a text, or None for anything else."""
    if isinstance(thing, os.PathLike) or (
        isinstance(thing, str) and re.search(r"/|\.[A-Za-z]\w{0,4}$", thing)
    ):
        return {"path": digest_of(str(thing))}
    if thing is None or isinstance(thing, str | bytes | enum.Enum | slice | range):
        return {"text": digest_of(repr(thing))}
    if isinstance(thing, set | frozenset):
        return {"text": digest_of(repr(sorted(repr(_data(x)) for x in thing)))}
    if isinstance(thing, _FORMS):
        return None
    if isinstance(thing, list | tuple) and _is_table(thing):
        thing = np.array(thing)
    if not isinstance(thing, numbers.Number | np.ndarray | np.generic):
        return None
    array = np.ma.filled(thing, 0) if np.ma.isMaskedArray(thing) else np.asarray(thing)
    if array.dtype.kind not in "biuf":
        items = array.ravel().tolist()
        plain = [x for x in items if isinstance(x, numbers.Number | str | tuple)]
        return {"text": digest_of(repr(plain)), "unseen": True}
    return _numbers(array) | {"shape": list(array.shape), "whole": array.dtype.kind in "biu"}


def _is_table(rows: Any) -> bool:
    if rows and all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows):
        rows = (x for row in rows for x in row)
    return all(isinstance(x, int | float) for x in rows)


def _numbers(array: Any) -> Fact:
    """A small array's entries. Of a large one, weighted sums and a hash of the leading digits."""
    sums, digits = np.zeros(2), hashlib.sha256()
    for part in chunks(array.size, 2**16):
        values = np.nan_to_num(array.flat[part].astype(float), False, 3e100, 1e100, -1e100)
        if array.size <= _LISTED:
            return {"numbers": values.tolist()}
        weights = 1 + np.modf(np.arange(part.start, part.stop) ** 2 * 0.6180339887)[0]
        sums += weights @ np.abs(values), weights @ (2 * np.abs(values) + values)
        digits.update(((values.view(np.int64) + 2**31) >> 32).astype("<i4").tobytes())
    return {"numbers": sums.tolist(), "digits": digits.hexdigest()[:16]}
