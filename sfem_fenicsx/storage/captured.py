"""A plain record of a user's callable: a hash of its code, and the data that it names."""

import dis
import functools
import hashlib
import inspect
import itertools
import numbers
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.meshes.ordering import checksum

CODE, LITERAL = " (its code)", " (a number in its code)"
"""The ends of the keys of a function's hash, and of the numbers that are written in it."""

_MOST = 5000  # things that are followed from one callable
_LISTED = 32  # entries of an array that are kept one by one
_ALWAYS = {"__call__", "__init__", "__getitem__", "__wrapped__"}


def is_ours(thing: Any) -> bool:
    """Whether a function or a class belongs to this library."""
    return _package(thing.func if isinstance(thing, functools.partial) else thing) == "sfem_fenicsx"


def facts_of(function: Any) -> dict[str, Any]:
    """Text or numbers for all that a callable can reach, by the way to it, as `" > model.top"`.

    It follows closures, defaults and globals, and those attributes and keys that any of the code
    names. It stops at other libraries' objects, and runs nothing.
    """
    names = set(_ALWAYS)
    while True:
        known = len(names)
        facts: dict[str, Any] = {}
        seen: dict[int, Any] = {}
        queue = deque([("", function)])
        while queue and len(facts) < _MOST:
            way, thing = queue.popleft()
            facts[way] = _fact(thing)
            if id(thing) in seen:
                continue
            seen[id(thing)] = thing
            if isinstance(thing, str):  # It may be a key, or an attribute's name.
                names.add(thing)
            if inspect.isfunction(thing) and (thing is function or _is_users(thing)):
                facts |= {way + key: x for key, x in _code_facts(thing, names).items()}
                queue += [(f"{way} > {name}", x) for name, x in _variables(thing).items()]
            with suppress(Exception):  # A user's object may do anything when it is looked at.
                queue += [(way + step, x) for step, x in _parts(thing, names)]
        if len(names) == known:
            return facts


def _package(thing: Any) -> str:
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", "")
    return str(name).partition(".")[0]


def _is_users(thing: Any) -> bool:
    """Whether a function, a class or a module is neither Python's nor installed."""
    package = _package(thing)
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = "-packages" in file or package == "sfem_fenicsx"
    return not is_installed and package not in sys.stdlib_module_names


def _fact(thing: Any) -> Any:
    if isinstance(thing, fem.Constant):
        thing = source.name if (source := source_of(thing)) else thing.value
    if isinstance(thing, numbers.Real | np.ndarray) and np.asarray(thing).dtype.kind in "biuf":
        values = np.nan_to_num(np.asarray(thing, float).ravel().copy(), False, 3e100, 1e100, -1e100)
        if len(values) == 1:
            return values.tolist()
        return checksum(values, np.arange(len(values)), MPI.COMM_SELF)
    if isinstance(thing, list | tuple | dict | set | deque):
        return f"{len(thing)} items"
    return ascii(thing[:200]) if isinstance(thing, str) else type(thing).__name__


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _code_facts(function: Any, names: set[str]) -> dict[str, Any]:
    """A function's hash and its numbers. Its names and its strings are added to `names`."""
    steps: list[Any] = []
    literals = []
    for code in _codes(function.__code__):
        names.update(code.co_names)
        steps.append(code.co_names)
        for step in dis.get_instructions(code):
            if step.opcode not in dis.hasconst and step.opname != "LOAD_SMALL_INT":
                steps.append((step.opname, step.arg))
            elif isinstance(step.argval, numbers.Real):
                steps.append("a number")
                literals.append(step.argval)
            else:  # Other constants print with an address, or in no fixed order.
                steps.append(step.argval if isinstance(step.argval, str | tuple) else None)
    names.update(x for x in steps if isinstance(x, str))
    text = ascii(steps)
    facts = {f"{LITERAL}{k}": _fact(x) for k, x in enumerate(literals)}
    return facts | {CODE: "#" + hashlib.sha256(text.encode()).hexdigest()[:16]}


def _variables(function: Any) -> dict[str, Any]:
    code = function.__code__
    named = sorted({name for part in _codes(code) for name in part.co_names})
    found = {name: function.__globals__[name] for name in named if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # It has no value yet.
            found[name] = cell.cell_contents
    parameters = reversed(code.co_varnames[: code.co_argcount])
    found |= zip(parameters, reversed(function.__defaults__ or ()), strict=False)
    return found | (function.__kwdefaults__ or {})


def _parts(thing: Any, names: set[str]) -> Iterator[tuple[str, Any]]:
    """The step to each part of a thing, and the part."""
    if isinstance(thing, functools.partial):
        yield from {".func": thing.func, ".args": thing.args}.items()
        yield from ((f".{name}", x) for name, x in thing.keywords.items())
    elif inspect.ismethod(thing):
        yield from {".__func__": thing.__func__, ".self": thing.__self__}.items()
    elif isinstance(thing, np.ndarray) and 1 < thing.size <= _LISTED:
        yield from ((f"[{k}]", x) for k, x in enumerate(thing.ravel().tolist()))
    elif isinstance(thing, list | tuple):
        yield from ((f"[{k}]", x) for k, x in enumerate(thing[:_MOST]))
    elif isinstance(thing, dict):
        # Of settings that the code reads by name, the others do not count.
        is_read_whole = names & {"values", "items"} or names.isdisjoint(thing)
        for k, (key, part) in enumerate(itertools.islice(thing.items(), _MOST)):
            if is_read_whole or key in names or not isinstance(key, str):
                yield f"[{key!r}]" if isinstance(key, str | int) else f"[entry {k}]", part
                if not isinstance(key, str | int):
                    yield f"[key {k}]", key
    owner = thing if inspect.ismodule(thing) or inspect.isclass(thing) else type(thing)
    yield from ((f".{x.__name__}", x) for x in getattr(owner, "__bases__", ()) if _is_users(x))
    is_record = owner.__name__ in ("SimpleNamespace", "Namespace")
    for name in sorted(names) if is_record or _is_users(owner) else ["__wrapped__", "pyfunc"]:
        found = inspect.getattr_static(thing, name, None)
        if inspect.ismemberdescriptor(found) or type(found).__name__ == "_tuplegetter":
            found = getattr(thing, name, None)
        if found is not None:
            yield f".{name}", found.fget if isinstance(found, property) else found
