"""A ground's tagged facets and cells, by number and by name."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from sfem_fenicsx.meshes.ordering import global_indices
from sfem_fenicsx.runtime import compat, errors
from sfem_fenicsx.runtime.arrays import Bools

Indices = npt.NDArray[np.int32]
Tags = int | str | Sequence[int | str]


@dataclass(frozen=True, eq=False)
class Tagged:
    """Sets of facets, or of cells. Every rank knows every tag.

    Attributes:
        kind: `"facet"` or `"cell"`.
        sets: The local indices that have each tag.
        names: The tag that each name stands for.
        fault: Why the tags that were given cannot be used, if so.
    """

    kind: str
    sets: dict[int, Indices]
    names: dict[str, int]
    fault: str = ""

    @classmethod
    def of(
        cls, kind: str, sets: dict[int, Indices], groups: Mapping[str, Any], dim: int
    ) -> "Tagged":
        """Make the sets, with the names of Gmsh's physical groups of one dimension."""
        return cls(kind, sets, {n: int(tag) for n, (d, tag) in groups.items() if d == dim and n})

    def at(self, marks: Mapping[Any, Any], local: Callable[[Any], Indices]) -> "Tagged":
        """Transfer the tags to another mesh."""
        return replace(self, sets={tag: local(marks[tag]) for tag in self.sets})

    def find(self, tags: Tags) -> Indices:
        """The local indices with any of some tags, all of which must exist."""
        if not self.sets:
            raise errors.ValueError(
                f"No {self.kind} has the tag {tags!r}: the Ground needs {self.kind}_tags"
                f"{self.fault}, or a Gmsh mesh with such physical groups."
            )
        several = isinstance(tags, Iterable) and not isinstance(tags, str)
        found = [np.zeros(0, dtype=np.int32)]
        for given in tags if several else [tags]:  # type: ignore[union-attr]
            tag: Any = self.names.get(given) if isinstance(given, str) else given
            if not isinstance(tag, numbers.Real) or tag not in self.sets:
                names = f", and the names {sorted(self.names)}" if self.names else ""
                if isinstance(given, str) and not self.names:
                    names = ". For names, give Ground the .msh file or the whole MeshData"
                raise errors.ValueError(
                    f"No {self.kind} has the tag {given!r}. The tags are {sorted(self.sets)}"
                    f"{names}."
                )
            found.append(self.sets[int(tag)])  # type: ignore[call-overload]
        return np.unique(np.concatenate(found))


def tagged_by(kind: str, tags: Any, msh: mesh.Mesh, dim: int, groups: Mapping[str, Any]) -> Tagged:
    """The sets in some MeshTags, which may be None. Collective."""
    if tags is None:
        return Tagged(kind, {}, {})
    if not hasattr(tags, "indices"):
        raise errors.TypeError(
            f"{kind}_tags must be MeshTags, but got a {type(tags).__name__}. Name boundaries with "
            "the keyword, as boundaries={...}."
        )
    if tags.dim != dim:
        return Tagged(kind, {}, {}, f" of dimension {dim}, not {tags.dim}")
    if compat.native(tags.topology) is not compat.native(msh.topology):
        msh.topology.create_entities(dim)
        if not all(msh.comm.allgather(_alike(tags.topology, msh.topology, dim))):
            return Tagged(kind, {}, {}, " of its own mesh, not of another")
    present = np.unique(np.concatenate(msh.comm.allgather(np.unique(tags.values))))
    sets = {int(tag): tags.indices[tags.values == tag] for tag in present}
    return Tagged.of(kind, sets, groups, dim)


def _alike(one: Any, other: Any, dim: int) -> bool:
    """Whether two topologies number their entities alike."""
    links = [topology.connectivity(dim, 0) for topology in (one, other)]
    return all(x is not None for x in links) and np.array_equal(links[0].array, links[1].array)


def outer_facets(msh: mesh.Mesh) -> Bools:
    """Whether each local facet, ghosts included, is on the boundary. Collective."""
    numbers = global_indices(msh.topology.index_map(msh.topology.dim - 1))
    own = numbers[mesh.exterior_facet_indices(msh.topology)]
    return np.isin(numbers, np.concatenate(msh.comm.allgather(own)))
