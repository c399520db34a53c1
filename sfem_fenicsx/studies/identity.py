"""A run's fingerprint as its file keeps it, with what the user's callables can reach.

What a callable reaches is not all part of a sample. It may keep state, or know of the ranks or of
the clock. So a difference refuses a checkpoint only where it is plain; otherwise it says how many
of the stored samples must be run again.
"""

import os
import platform
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from sfem_fenicsx.fields.inputs import array_of, coefficients_in, source_of
from sfem_fenicsx.problems.base import Problem
from sfem_fenicsx.problems.captured import Fact, is_ours, reach_of
from sfem_fenicsx.studies.fingerprint import (
    PARAMETER,
    WRITTEN,
    Checksums,
    Fingerprint,
    fingerprint_of,
    signature_of,
)
from sfem_fenicsx.studies.model import Model
from sfem_fenicsx.studies.scheduler import Scheduler

_CALLABLES = "callables"  # Format 1 lacks this key.
_FORMAT_2 = re.compile(r"the range of |^the (ties|tails of|random inputs of)| of block \d+$")
_FORMAT_1 = re.compile(rf"(the terms of|{PARAMETER} \d+ in) callable \d+$")
_MARKS = ("unseen", "aside", "written", "varies", "local", "clock")
_CLOCKS = {clock: clock() - 60.0 for clock in (time.time, time.monotonic, time.perf_counter)}

Facts = dict[tuple[str, str], Fact]
"""By a callable's label, and the way from it."""


@dataclass
class Findings:
    """How the callables compare with a file's.

    Attributes:
        changed: What plainly differs.
        unsettled: What differs and may not matter, which only all of the stored samples can show.
        unseen: Whether something may differ that the fingerprint does not hold.
        unknown: Whether the file, of format 1, holds none of it.
    """

    changed: list[str] = field(default_factory=list)
    unsettled: list[str] = field(default_factory=list)
    unseen: bool = False
    unknown: bool = False


class Identity:
    """Takes the fingerprint before the first sample, and learns what samples write. Collective."""

    def __init__(self, scheduler: Scheduler, model: Model, settings: dict[str, str]) -> None:
        self._scheduler, self._model, self._checksum = scheduler, model, Checksums()
        self._plain, comm = settings | scheduler.fingerprint, scheduler.comm
        problem = model.problem
        own = problem.callables() or [problem.solve] * (not is_ours(type(problem)))
        self._functions = {f"callable {k}": x for k, x in enumerate(own, start=1)}
        for name, output in sorted(model.outputs.items()):
            for k, function in enumerate(x for x in output.functions() if not is_ours(x)):
                self._functions[f"part {k} of " * bool(k) + f"output {name!r}"] = function
        self._start = self._facts()
        self._written: set[Any] = set()
        layout = [MPI.COMM_WORLD.size, comm.size, model.group.size]
        self._setting = comm.bcast({"ranks": layout, "python": platform.python_version_tuple()[1]})
        self._shared: Facts = comm.bcast(self._marked(self._start))
        unlike = (k for k, x in self._shared.items() if _gap(x, self._start.get(k, {})) > 1e-9)
        for key in comm.allreduce(set(unlike), set.union):
            self._shared[key]["varies"] = True

    def comparable(self, stored: Fingerprint) -> tuple[Fingerprint, Fingerprint]:
        """A file's fingerprint and this one, on the keys of the file's format, less callables."""
        stored, is_old = _without(stored, "probe", _CALLABLES), _CALLABLES not in stored
        others = {k for k in self._plain if _FORMAT_1.search(k) or (is_old and _FORMAT_2.search(k))}
        return stored, _without(self._plain, *others - set(stored))

    def compare(self, stored: Fingerprint) -> Findings:
        """Compare the callables with a file's, once a sample has run, and keep the file's marks."""
        self._written |= {key for key, x in stored.items() if x == WRITTEN}
        if _CALLABLES not in stored:
            has_ranges = bool(self._model.problem.ranges())
            return Findings(unknown=bool(self._functions) or has_ranges)
        then, found = stored[_CALLABLES], Findings()
        old = {(label, way): fact for label, way, fact in then["facts"]}
        self._written |= {key for key, fact in old.items() if fact.get("written")}
        new = self._observed()
        state = [key for key in old | new if key in self._written or "written" in new.get(key, {})]
        for key in sorted(old | new):
            a, b = old.get(key), new.get(key)
            if within := [x for x in state if _is_within(key, x)]:
                found.unseen |= any(new.get(x, {}).get("written") != "list" for x in within)
            elif a is None or b is None:  # The fact on what holds it tells whether that matters.
                found.unseen = True
                if not key[1]:
                    found.changed.append(f"the code of {key[0]} ({'gone' if a else 'new'})")
            else:
                self._judge(key, a, b, then, found)
        return found

    def _judge(self, key: tuple[str, str], a: Fact, b: Fact, then: Any, found: Findings) -> None:
        gap, now = _gap(a, b), self._setting
        found.unseen |= bool(gap) or any("unseen" in x or "varies" in x for x in (a, b))
        repartitioned = then["ranks"][2] != now["ranks"][2]
        is_local = "local" in a and "local" in b and then["ranks"] != now["ranks"]
        if a.get("shape"):  # An array of integers may list local dofs.
            is_local = (is_local or (a["whole"] and repartitioned)) and a["shape"] != b.get("shape")
        if not gap or is_local or "varies" in a | b or ("clock" in a and "clock" in b):
            return
        if "path" in a | b and not a.keys() & {"numbers", "code"}:
            return
        name = f"{key[1].removeprefix(' > ').removeprefix('.')} in " * bool(key[1]) + key[0]
        if _gap(a, b, repartitioned * 1e-14) <= (1e-6 if repartitioned else 1e-9):
            if a.get("digits") != b.get("digits") and not repartitioned:
                found.unsettled.append(name)
        elif "aside" in a | b:
            found.unsettled.append(name)
        elif ("code" in a and "code" in b) or (
            "compiled" in a and "compiled" in b and then["python"] == now["python"]
        ):
            found.changed.append(f"the code of {name}")
        elif any(kind in a and kind in b for kind in ("numbers", "checksum", "terms", "name")):
            old, new = (x.get("numbers") or x.get("checksum") or [] for x in (a, b))
            shown = len(old) == len(new) == 1
            found.changed.append(name + (f" ({old[0]:.10g}, now {new[0]:.10g})" if shown else ""))
        else:
            found.unsettled.append(name)

    def stored(self) -> Fingerprint:
        """The fingerprint for a file, with what the callables have written marked as such."""
        facts = [[*key, fact] for key, fact in self._observed().items()]
        plain = {k: WRITTEN if k in self._written else x for k, x in self._plain.items()}
        plain = {key: x for key, x in plain.items() if not _FORMAT_1.search(key)}
        return plain | {_CALLABLES: self._setting | {"facts": facts}}

    def _observed(self) -> Facts:
        """The facts at the start, on which all ranks agree. What has changed since is state."""
        now = self._facts()
        written: set[Any] = {k for k, x in now.items() if _gap(self._start.get(k, x), x)}
        if self._model.callables:
            values = fingerprint_of(self._model)
            parameters = (key for key in self._plain if key.startswith(PARAMETER))
            written |= {key for key in parameters if values.get(key) != self._plain[key]}
        self._written |= self._scheduler.comm.allreduce(written, set.union)
        return {
            key: {"written": True} | fact if key in self._written else fact
            for key, fact in self._shared.items()
        }

    def _facts(self) -> Facts:
        facts: Facts = {}
        described = {}
        if text := self._model.problem.solver_settings():
            facts["the solver's settings", ""] = {"text": text}
        for label, function in self._functions.items():
            reach = reach_of(function)
            facts |= {(label, way): fact for way, fact in reach.facts.items()}
            for way, thing in reach.distributed.items():
                if (outline := self._outline(thing)) is not None:
                    described[label, way, outline] = thing
                else:
                    facts[label, way]["unseen"] = True
        # Checksums are collective, so they are taken only of what all of a mesh's ranks have.
        common = self._model.group.allreduce(set(described), set.intersection)
        for label, way, outline in sorted(described):
            facts[label, way]["terms"] = outline[0]
            if (label, way, outline) in common:
                for step, fact in self._checksums(described[label, way, outline]):
                    facts.setdefault((label, way + step), {}).update(fact)
        return facts

    def _outline(self, thing: Any) -> tuple[Any, ...] | None:
        """What decides a thing's collective calls, or None where the group cannot make them."""
        try:
            used = coefficients_in(definition := _definition(thing))
            signature = signature_of(definition)
        except Exception:  # UFL gives no signature to a part of a form, for one.
            return None
        functions = used + (thing.unknowns() if isinstance(thing, Problem) else [])
        comms = [x.function_space.mesh.comm for x in functions if hasattr(x, "function_space")]
        if any(x.size > 1 and x.Compare(self._model.group) == MPI.UNEQUAL for x in comms):
            return None
        return signature, len(used), *(x.size for x in comms)

    def _checksums(self, thing: Any) -> Iterator[tuple[str, Fact]]:
        for number, used in enumerate(coefficients_in(_definition(thing)), start=1):
            step = "" if used is thing else f" > parameter {number}"
            if source := source_of(used):
                yield step, {"name": source.name}
            else:
                V = getattr(used, "function_space", None)
                yield step, {"checksum": self._checksum(V, array_of(used))}
        if isinstance(thing, Problem):
            for key, x in thing.fingerprint(self._checksum).items():
                kind = "checksum" if isinstance(x, list) else "text" if "petsc" in key else "name"
                yield f" > {key}", {kind: x}

    def _marked(self, facts: Facts) -> Facts:
        """With marks on the numbers that may come from the ranks, or from the clock."""
        model, scheduler, world = self._model, self._scheduler, MPI.COMM_WORLD
        sizes, topology = set(), model.mesh.topology
        spaces = [u.function_space for u in model.unknowns] + self._checksum.spaces
        maps = [(topology.index_map(dim), 1) for dim in (0, topology.dim)]
        for index_map, block in maps + [
            (V.dofmap.index_map, V.dofmap.index_map_bs) for V in spaces
        ]:
            both = index_map.size_local, index_map.size_local + index_map.num_ghosts
            sizes |= {*both, *(block * size for size in both)}
        sizes |= {len(x) for _, x in model.inputs}
        ranks = {world.rank, world.size, scheduler.comm.size, scheduler.size, model.group.size}
        marked = {key: dict(fact) for key, fact in facts.items()}
        for fact in (fact for fact in marked.values() if "numbers" in fact):
            if fact["shape"]:
                fact |= {"local": True} if (sizes | ranks) & {*fact["shape"]} else {}
            elif (value := fact["numbers"][0]) != round(value, 4):
                fact |= {"clock": True} if any(t < value <= c() for c, t in _CLOCKS.items()) else {}
            elif fact["whole"]:
                fact |= {"local": True} if value in sizes | ranks else {}
                fact |= {"clock": True} if value == os.getpid() else {}
        return marked


def _definition(thing: Any) -> Any:
    if not isinstance(thing, Problem):
        return thing
    return [*thing.definition().values(), *thing.ranges().values(), *thing.conditions()]


def _without(entries: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: x for key, x in entries.items() if key not in keys}


def _is_within(key: tuple[str, str], whole: tuple[str, str]) -> bool:
    rest = key[1].removeprefix(whole[1])
    return key[0] == whole[0] and key[1].startswith(whole[1]) and rest[:1] in ("", " ", ".", "[")


def _gap(a: Fact, b: Fact, floor: float = 0.0) -> float:
    """The relative difference of two facts' numbers beyond `floor`; infinite if more differs."""
    rest = (*_MARKS, "numbers", "checksum", "digits", "whole")
    if _without(a, *rest) != _without(b, *rest):
        return np.inf
    old, new = (np.array(x.get("numbers", x.get("checksum", []))) for x in (a, b))
    if old.shape != new.shape:
        return np.inf
    old, new = np.nan_to_num(old), np.nan_to_num(new)
    size = np.maximum(np.abs(old), np.abs(new))
    size = size[:1] if "checksum" in a else size  # Its first entry is a norm.
    gaps = np.maximum(np.abs(old - new) - floor, 0.0) / np.where(size > 0, size, 1.0)
    return max(float(gaps.max(initial=0.0)), 1e-16 * (a.get("digits") != b.get("digits")))
