"""Which meshes the library has graded or refined itself.

A seed keeps its samples, so a user's mesh keeps the default method that it has always had. A mesh
of the library's own making is free to get the one that suits it.
"""

from typing import Any


def note_own_mesh(msh: Any) -> None:
    """Note that the library has graded or refined this mesh."""
    vars(msh)["sfem_own_mesh"] = True


def is_own_mesh(msh: Any) -> bool:
    """Whether it has."""
    return bool(vars(msh).get("sfem_own_mesh"))
