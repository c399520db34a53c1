"""Gmsh's file formats 2.2 and 4.1, as text or binary. Gmsh itself need not be installed.

meshio is not used, since it keeps only the first physical group of an entity, drops a member that
is given with a minus sign, and keeps one group of each name for all dimensions.
"""

import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints


class ElementType(NamedTuple):
    """A Gmsh element type. `shape` is Basix's name for the cell."""

    shape: str
    dim: int
    degree: int
    nodes: int


ELEMENT_TYPES = {
    15: ElementType("point", 0, 1, 1),
    1: ElementType("interval", 1, 1, 2),
    8: ElementType("interval", 1, 2, 3),
    2: ElementType("triangle", 2, 1, 3),
    9: ElementType("triangle", 2, 2, 6),
    3: ElementType("quadrilateral", 2, 1, 4),
    10: ElementType("quadrilateral", 2, 2, 9),
    4: ElementType("tetrahedron", 3, 1, 4),
    11: ElementType("tetrahedron", 3, 2, 10),
    5: ElementType("hexahedron", 3, 1, 8),
    12: ElementType("hexahedron", 3, 2, 27),
}
"""The supported element types, by Gmsh's type number."""


class Block(NamedTuple):
    """Elements of one kind, as rows of nodes in Gmsh's order, and their physical groups."""

    kind: ElementType
    nodes: Ints
    tags: tuple[int, ...]


class MshFile(NamedTuple):
    """The nodes' coordinates, the elements, and each physical group's dimension, tag and name."""

    x: Floats
    blocks: list[Block]
    names: list[tuple[int, int, str]]


class _SectionReader:
    """Reads the numbers of one section of the file in order."""

    def __init__(self, data: bytes, is_binary: bool) -> None:
        self._data: Any = data if is_binary else np.array(data.split(), dtype=float)
        self._is_binary, self._at = is_binary, 0

    def take(self, kind: str, count: int = 1) -> Any:
        """Read `count` numbers of a binary type: `"i4"` (int), `"u8"` (size_t) or `"f8"`."""
        if self._is_binary:
            found = np.frombuffer(self._data, "<" + kind, count, self._at)
            self._at += found.nbytes
        else:
            found = self._data[self._at : self._at + count].reshape(count)
            self._at += count
        return found if kind == "f8" else found.astype(np.int64)


def parse(data: bytes, path: str) -> MshFile:
    """The contents of a .msh file."""

    def section(name: bytes) -> bytes:
        start = re.search(rb"\$" + name + rb"[ \t]*\r?\n", data)
        return data[start.end() : data.index(b"$End" + name, start.end())] if start else b""

    try:
        version, is_binary, size = section(b"MeshFormat").split()[:3]
        if (
            version not in (b"2.2", b"2.1", b"4.1")
            or size != b"8"
            or section(b"PartitionedEntities")
        ):
            raise errors.ValueError(
                f"{path} is partitioned, or is not in Gmsh's format 4.1 or 2.2. Save it in one of "
                "those formats, as one partition."
            )
        read = _format_4 if version == b"4.1" else _format_2
        numbers, x, blocks = read(section, is_binary == b"1", path)
        order = np.argsort(numbers)
        rows = [order[np.searchsorted(numbers, block.nodes, sorter=order)] for block in blocks]
        if any(
            (numbers[own] != block.nodes).any() for own, block in zip(rows, blocks, strict=True)
        ):
            raise errors.IndexError("An element has a node that is not listed")
        named = re.findall(rb'(\d)\s+(\d+)\s+"(.*)"', section(b"PhysicalNames"))
    except (ValueError, IndexError, KeyError) as error:
        if isinstance(error, errors.ValueError):
            raise
        raise errors.ValueError(
            f"{path} cannot be read as a Gmsh mesh ({error}). Save it again, in format 4.1 or 2.2."
        ) from error
    names = [(int(dim), int(tag), name.decode(errors="replace")) for dim, tag, name in named]
    return MshFile(x, [b._replace(nodes=own) for b, own in zip(blocks, rows, strict=True)], names)


def _kind_of(number: int, path: str) -> ElementType:
    if number not in ELEMENT_TYPES:
        raise errors.ValueError(
            f"{path} has elements of Gmsh's type {number}. The cells must all be triangles, "
            "quadrilaterals, tetrahedra or hexahedra, of order 1 or of complete order 2."
        )
    return ELEMENT_TYPES[number]


def _format_4(
    section: Callable[[bytes], bytes], is_binary: bool, path: str
) -> tuple[Ints, Floats, list[Block]]:
    groups, take = {}, _SectionReader(section(b"Entities"), is_binary).take
    for dim, count in enumerate(take("u8", 4) if section(b"Entities") else ()):
        for _ in range(count):
            (entity,), _ = take("i4"), take("f8", 6 if dim else 3)
            # A minus sign only says that the member is reversed.
            groups[dim, entity] = tuple(np.abs(take("i4", *take("u8"))).tolist())
            if dim:
                take("i4", *take("u8"))  # its boundary
    numbers, x, take = [], [], _SectionReader(section(b"Nodes"), is_binary).take
    for _ in range(take("u8", 4)[0]):
        (dim, _, is_parametric), (count,) = take("i4", 3), take("u8")
        numbers.append(take("u8", count))
        x.append(take("f8", count * (width := 3 + dim * is_parametric)).reshape(-1, width)[:, :3])
    blocks, take = [], _SectionReader(section(b"Elements"), is_binary).take
    for _ in range(take("u8", 4)[0]):
        (dim, entity, number), (count,) = take("i4", 3), take("u8")
        kind = _kind_of(number, path)
        rows = take("u8", count * (1 + kind.nodes)).reshape(count, 1 + kind.nodes)
        blocks.append(Block(kind, rows[:, 1:], groups.get((dim, entity), ())))
    return np.concatenate(numbers), np.concatenate(x), blocks


def _format_2(
    section: Callable[[bytes], bytes], is_binary: bool, path: str
) -> tuple[Ints, Floats, list[Block]]:
    """Read format 2.2, which repeats an element for each of its physical groups."""
    count, _, data = section(b"Nodes").partition(b"\n")
    if is_binary:
        nodes = np.frombuffer(data, [("number", "<i4"), ("x", "<f8", 3)], int(count))
        numbers, x = nodes["number"], nodes["x"]
    else:
        table = _SectionReader(data, False).take("f8", 4 * int(count)).reshape(-1, 4)
        numbers, x = table[:, 0].astype(np.int64), table[:, 1:]
    count, _, data = section(b"Elements").partition(b"\n")
    words = (
        np.frombuffer(data, "<i4", len(data) // 4).tolist()
        if is_binary
        else [*map(int, data.split())]
    )
    found, at, left, kind, tags = [], 0, 0, ELEMENT_TYPES[15], 0
    for _ in range(int(count)):
        if not is_binary:  # A line has the element's number, its type and the count of its tags.
            kind, tags, at = _kind_of(words[at + 1], path), words[at + 2], at + 2
        elif not left:  # Elements of one type follow a header with their count.
            kind, left, tags, at = _kind_of(words[at], path), words[at + 1], words[at + 2], at + 3
        group, at, left = abs(words[at + 1]) if tags else 0, at + 1 + tags + kind.nodes, left - 1
        found.append((kind, (group,) if group else (), words[at - kind.nodes : at]))
    runs = itertools.groupby(found, key=lambda element: element[:2])
    blocks = [Block(own, np.array([row[2] for row in run]), groups) for (own, groups), run in runs]
    return numbers, x, blocks
