"""What a function's code says and names, whatever its layout and the version of Python."""

import ast
import copy
import dis
import functools
import hashlib
import linecache
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

_IDLE = re.compile(
    r"(pprint\.|PETSc\.Sys\.)?p?[pP]rint|(time\.)?sleep|(sys\.)?exit|os\.(_exit|abort|kill|killpg)"
    r"|(signal\.)?raise_signal|.*\.Abort|sys\.std(out|err)\.\w+|(warnings\.)?warn"
    r"|(.*\.)?_?(log|logger|logging|LOG|LOGGER)\.(debug|info|warning|error|critical)"
)
"""Calls that only print, wait or stop the job."""

_VALUELESS = re.compile(r"print|(time\.)?sleep")  # A user's `exit` may be a gradient.
_HARMLESS = re.compile(r"len|str|int|float|round|abs|m(in|ax)|(time|os|np|math)\..*|.*\.format")
_CHANGING = {"append", "appendleft", "extend", "add", "update", "pop", "clear", "fill", "insert"}
_CHANGING |= {"setdefault", "remove", "discard"}
_LAYOUT = {"ctx", "kind", "type_comment", "annotation", "returns", "type_params", "simple", "str"}
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda

Item = tuple[str, Any]
"""A variable, or an attribute with its dot, and one constant key of it, or `...` for all of it."""


@dataclass
class Code:
    """What is known of a function's code.

    Attributes:
        digest: That of its syntax tree. Without one, that of its constants, names and operators.
        parsed: Whether the text that it was compiled from has been found.
        variables: Those that it takes from outside.
        words: The attributes that it names.
        texts: Its strings and its parameters' names, which may be keys of settings.
        is_whole: Whether it neither imports, nor may do work inside what is left out.
        used: What it reads or writes.
        written: What it plainly writes.
    """

    digest: str
    parsed: bool
    variables: set[str]
    words: set[str] = field(default_factory=set)
    used: set[Item] = field(default_factory=set)
    written: set[Item] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    is_whole: bool = False


def digest_of(text: str) -> str:
    """A short hash of some text."""
    return "#" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


@functools.lru_cache(maxsize=1024)
def read_code(code: CodeType) -> Code:
    """Read a function's code. What only prints, logs, waits or stops the job is left out."""
    steps = list(_instructions(code))
    outer = {x.argval for x in steps if x.opname.endswith(("_GLOBAL", "_NAME"))}
    outer = {*outer, *code.co_freevars} - {x.argval for x in steps if x.opname == "IMPORT_NAME"}
    words = {x.argval for x in steps if x.opname.endswith(("_ATTR", "_METHOD"))}
    stores = ("STORE_GLOBAL", "STORE_DEREF")
    written = {(x.argval, ...) for x in steps if x.opname in stores and x.argval in outer}
    texts = {x for part in _codes(code) for x in part.co_consts if isinstance(x, str)}
    texts |= {*code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]}
    if (node := _definition(code)) is None:
        written |= {(f".{x.argval}", ...) for x in steps if x.opname == "STORE_ATTR"}
        digest = digest_of(" ".join(sorted(_tokens(code))))
        used = {(name, ...) for name in (*outer, *(f".{word}" for word in words))}
        return Code(digest, False, outer, words, used, written, texts)
    pruner, node = _Pruner(), copy.deepcopy(node)
    node.args.defaults, node.args.kw_defaults = [], []  # Their values count, not their names.
    body: Any = [node.body] if isinstance(node, ast.Lambda) else node.body
    kept = pruner.visit(ast.Module(body, [])).body
    # A private name of a class is compiled under another.
    mangled = {word for word in words if re.fullmatch(r"_[^_].*__.*[^_]", word)}
    found = Code(digest_of(_text([node.args, kept])), True, set(), mangled, set(), written, texts)
    found.is_whole = all(x.opname != "IMPORT_NAME" for x in steps) and all(
        _HARMLESS.fullmatch(name) or _IDLE.fullmatch(name)
        for name in map(ast.unparse, pruner.callees)
    )
    for part in (*kept, *pruner.callees):
        _note_uses(part, found)
    found.variables &= outer
    local = {name for part in _codes(code) for name in (*part.co_varnames, *part.co_cellvars)}
    local -= {*outer, *code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]}
    found.written = {item for item in found.written if item[0] not in local}
    return found


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for part in _codes(code):
        yield from dis.get_instructions(part)


def _tokens(code: CodeType) -> Iterator[str]:
    """The constants, names and operators of some code, as its text would have them."""
    for step in _instructions(code):
        value = step.argval
        if step.opname == "BINARY_OP":
            yield step.argrepr
        elif step.opname.startswith("UNARY"):
            yield step.opname
        elif isinstance(value, frozenset):
            yield repr(sorted(map(repr, value)))
        elif not isinstance(value, CodeType) and (
            step.opcode in (*dis.hasconst, *dis.hasname, *dis.hascompare) or "_INT" in step.opname
        ):
            yield repr(value)


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[list[_Definition], list[CodeType]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(text)
            compiled = compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return [], []
    return [x for x in ast.walk(tree) if isinstance(x, _Definition)], list(_codes(compiled))


def _definition(code: CodeType) -> _Definition | None:
    """The node that some code was compiled from. The file may have been edited since."""
    linecache.checkcache(code.co_filename)
    nodes, codes = _parsed("".join(linecache.getlines(code.co_filename)))
    line, tokens = code.co_firstlineno, list(_tokens(code))
    if not any(x.co_firstlineno == line and list(_tokens(x)) == tokens for x in codes):
        return None
    found = [
        node
        for node in nodes
        if getattr(node, "name", "<lambda>") == code.co_name
        and min(x.lineno for x in [node, *getattr(node, "decorator_list", ())]) == line
    ]
    if len(found) < 2:
        return found[0] if found else None
    # Lambdas share the line. It is the innermost whose body holds what the code loads.
    loads = (x.positions for x in dis.get_instructions(code) if re.search("LOAD_|CONST", x.opname))
    spans = [_span(at) for at in loads if at and at.end_col_offset]
    for node in reversed(found if spans else []):
        start, end = _span(node.body)
        if all(start <= first and last <= end for first, last in spans):
            return node
    return None


def _span(at: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    return (at.lineno, at.col_offset), (at.end_lineno, at.end_col_offset)


def _text(node: Any) -> str:
    """As `ast.dump`, whose text changes with Python."""
    if isinstance(node, list):
        return f"[{','.join(map(_text, node))}]"
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return "f" + _text([x for x in node.values if getattr(x, "value", None) != ""])
    if not isinstance(node, ast.AST):
        return ascii(node)
    parts = ((k, x) for k, x in ast.iter_fields(node) if k not in _LAYOUT and x not in (None, []))
    return f"{type(node).__name__}({','.join(sorted(f'{k}={_text(x)}' for k, x in parts))})"


class _Pruner(ast.NodeTransformer):
    """Takes out what cannot change a sample.

    Attributes:
        callees: What the code that was taken out calls, which may do more.
    """

    def __init__(self) -> None:
        self.callees: list[ast.expr] = []

    def _drop(self, *nodes: ast.AST) -> None:
        self.callees += [x.func for n in nodes for x in ast.walk(n) if isinstance(x, ast.Call)]

    def _dropped(self, node: ast.AST, names: re.Pattern[str]) -> bool:
        if not isinstance(node, ast.Call) or not names.fullmatch(ast.unparse(node.func)):
            return False
        files = {ast.unparse(x.value) for x in node.keywords if x.arg == "file"}
        if is_shown := files <= {"sys.stdout", "sys.stderr"}:  # A file may be a solver's input.
            self._drop(*node.args, *node.keywords)
        return is_shown

    def visit_Call(self, node: ast.Call) -> Any:
        return ast.Constant(None) if self._dropped(node, _VALUELESS) else self.generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> Any:
        is_idle = isinstance(node.value, ast.Constant) or self._dropped(node.value, _IDLE)
        return None if is_idle else self.generic_visit(node)

    def visit_Pass(self, node: ast.Pass) -> None:
        return None

    def visit_Raise(self, node: ast.Raise) -> Any:
        stops = node.exc and re.match(r"(KeyboardInterrupt|SystemExit)\b", ast.unparse(node.exc))
        return None if stops else self.generic_visit(node)

    def visit_If(self, node: ast.If) -> Any:
        self.generic_visit(node)
        if node.body or node.orelse or any(isinstance(x, ast.NamedExpr) for x in ast.walk(node)):
            return node
        self._drop(node.test)
        return None


def _key(node: ast.expr) -> Any:
    return node.value if isinstance(node, ast.Constant) else ...


def _item(node: Any, key: Any = ...) -> set[Item]:
    """The variable or attribute that an expression is part of."""
    if isinstance(node, ast.Subscript):
        return _item(node.value, _key(node.slice))
    if isinstance(node, ast.Name):
        return {(node.id, key)}
    return {(f".{node.attr}", key)} if isinstance(node, ast.Attribute) else set()


def _note_uses(tree: ast.AST, found: Code) -> None:
    indexed: set[ast.AST] = set()
    for node in ast.walk(tree):  # A parent comes before its children.
        if isinstance(node, ast.Name):
            found.variables.add(node.id)
        elif isinstance(node, ast.Attribute):
            found.words.add(node.attr)
        elif isinstance(node, ast.Subscript):
            indexed.add(node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _CHANGING:
            found.written |= _item(getattr(node.func, "value", None))
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "get" and node.args:
            indexed.add(table := getattr(node.func, "value", node))
            found.used |= _item(table, _key(node.args[0]))
        elif isinstance(node, ast.keyword) and node.arg == "out":
            found.written |= _item(node.value)
        if node not in indexed:
            found.used |= _item(node)
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            found.written |= _item(node)
