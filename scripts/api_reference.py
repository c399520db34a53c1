"""Write docs/api.md from the docstrings, and tests/public_names.txt from the signatures."""

import inspect
import re
import textwrap
from pathlib import Path

from mpi4py import MPI

import sfem_fenicsx

ROOT = Path(__file__).parent.parent
MODULES = {
    "sfem": sfem_fenicsx,
    "soil": sfem_fenicsx.soil,
    "approximations": sfem_fenicsx.approximations,
}
RETURNED = (
    "Result",
    "MultilevelResult",
    "MultilevelOutput",
    "ScalarResult",
    "SeriesResult",
    "FieldResult",
    "FieldFit",
    "MeshCheck",
    "FirstOrder",
    "RareEvent",
    "Perturbation",
)
"""Users get these from calls, so their constructors are not public."""
INTERFACES = ("Marginal", "Problem")
"""What these define is for the library's own packages, apart from `solve`."""


def signature(thing):
    """The parameters, without their annotations."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    parameters = inspect.signature(thing).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = str(inspect.Signature(plain)).replace(repr(sfem_fenicsx.Exponential), "Exponential")
    return text.replace(repr(MPI.COMM_WORLD), "COMM_WORLD").replace(
        repr(MPI.COMM_SELF), "COMM_SELF"
    )


def entries():
    """The label and the object of each public name, and of each class's own members."""
    for prefix, module in MODULES.items():
        for name in module.__all__:
            if inspect.ismodule(thing := getattr(module, name)):
                continue
            yield f"{prefix}.{name}{signature(thing) * (name not in RETURNED)}", thing, False
            bases = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("sfem_")]
            members = {key for base in bases for key in vars(base) if key[0] != "_"}
            hidden = {key for base in bases if base.__name__ in INTERFACES for key in vars(base)}
            for member in sorted(members - (hidden - {"solve"})):
                found = getattr(thing, member)
                if callable(found) or hasattr(found, "__get__"):
                    yield f"{prefix}.{name}.{member}{signature(found)}", found, True


def markdown(docstring):
    """Google's sections as lists."""
    text, *sections = re.split(r"^(Args|Attributes|Returns|Raises):\n", docstring, flags=re.M)
    parts = [text.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title != "Returns":
            body = re.sub(r"^(\*?\w+):", r"- `\1`:", body, flags=re.M).replace("\n    ", "\n  ")
        parts.append(f"*{title}*\n\n{body}")
    return "\n\n".join(parts)


def files():
    """The text that each generated file should have."""
    page = ["# API reference", "Generated from the docstrings by `scripts/api_reference.py`."]
    for label, thing, is_member in entries():
        name, bracket, rest = label.partition("(")
        page.append(f"{'###' if is_member else '##'} `{name}`")
        page += [f"`{name.rpartition('.')[2]}({rest}`"] * bool(bracket)
        page += [markdown(inspect.getdoc(thing) or "")]
    return {
        ROOT / "docs" / "api.md": "\n\n".join(filter(None, page)) + "\n",
        ROOT / "tests" / "public_names.txt": "".join(f"{label}\n" for label, _, _ in entries()),
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
