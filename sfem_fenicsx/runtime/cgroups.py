"""The memory limits of the control groups that hold this process, in versions 1 and 2."""

import functools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path("/")
"""Where `proc` and `sys` are."""

_FILES = {  # the limit, the use, and the prefix of the statistics that cover the groups below
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


class ControlGroup(NamedTuple):
    """A group with a limit on its memory.

    Attributes:
        folder: The group's folder.
        kind: The type of its file system, `"cgroup"` or `"cgroup2"`.
        limit: In bytes.
    """

    folder: Path
    kind: str
    limit: int

    def used(self) -> float:
        """The bytes in use, but for the cache of files, which the kernel gives back."""
        _, name, prefix = _FILES[self.kind]
        with suppress(OSError, ValueError):
            stats = numbers_in(self.folder / "memory.stat")
            cache = sum(stats.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            return max(int((self.folder / name).read_text()) - cache, 0)
        return 0.0

    def ranks(self, on_node: int) -> int:
        """How many of the node's ranks share it."""
        return on_node if on_node == 1 else min(on_node, _peers(self.folder) or on_node)


def numbers_in(path: Path) -> dict[str, int]:
    """The kernel's lines of a name and a number, with kB as bytes. Empty if there is no file."""
    with suppress(OSError):
        lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", path.read_text(errors="replace"), re.M)
        return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}
    return {}


def limited_groups() -> Iterator[ControlGroup]:
    """The process's own group and those above it, where they have a limit."""
    for folder, kind in _folders(ROOT):
        with suppress(OSError, ValueError):  # No limit reads as "max".
            yield ControlGroup(folder, kind, int((folder / _FILES[kind][0]).read_text()))


@functools.cache
def _folders(root: Path) -> list[tuple[Path, str]]:
    paths, found = {}, []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                paths["cgroup" if controllers else "cgroup2"] = Path(path)
    for kind, shown, point in _mounts(root):
        # A container's mount shows only the part of the tree from its own group down.
        whole = paths.get(kind, shown)
        own = whole.relative_to(shown) if whole.is_relative_to(shown) else Path()
        parts = [Path()] if ".." in own.parts else [own, *own.parents]
        found += [(root / point.lstrip("/") / part, kind) for part in parts]
    return found


def _mounts(root: Path) -> list[tuple[str, Path, str]]:
    """The kind of each tree that may limit memory, the group at its top, and where it is."""
    found = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/mountinfo").read_text().splitlines():
            mount, _, system = line.partition(" - ")
            (shown, point), kind = mount.split()[3:5], system.partition(" ")[0]
            if kind == "cgroup2" or (kind == "cgroup" and "memory" in re.split("[ ,]", system)):
                found.append((kind, Path(shown), point))
    usual = {"cgroup2": "sys/fs/cgroup", "cgroup": "sys/fs/cgroup/memory"}
    return found or [(kind, Path("/"), point) for kind, point in usual.items()]


@functools.cache
def _peers(folder: Path) -> int:
    """The processes of this program in a group and below it, or zero if that cannot be told.

    Slurm's name for a task's group is only a hint, since `mpiexec` may start many ranks in one.
    """
    count = 0
    with suppress(OSError):
        own = (ROOT / "proc/self/comm").read_bytes()
        for process in {x for f in folder.rglob("cgroup.procs") for x in f.read_text().split()}:
            with suppress(OSError):
                count += (ROOT / "proc" / process / "comm").read_bytes() == own
    return count or int(any(re.fullmatch(r"task_\d+", part) for part in folder.parts))
