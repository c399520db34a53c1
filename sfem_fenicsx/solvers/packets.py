"""A packet of samples: the values of the coefficients that differ from one sample to the next."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sfem_fenicsx.fields.inputs import Input, array_of, coefficients_in, restored, source_of
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.runtime import compat
from sfem_fenicsx.runtime.arrays import Bools, Floats

Failures = dict[int, str]
"""The reason for each lane, or each sample, that has failed."""


def key_of(coefficient: Any) -> Hashable:
    """Identifies the values of a Function or a Constant. A view, as `u.sub(0)`, shares its key."""
    native = compat.native(coefficient)
    return source_of(coefficient) or getattr(native, "x", native)


def distinct(coefficients: Iterable[Any]) -> list[Any]:
    """The first of the coefficients with each key."""
    found: dict[Hashable, Any] = {}
    for coefficient in coefficients:
        found.setdefault(key_of(coefficient), coefficient)
    return list(found.values())


def uses(thing: Any, coefficients: Iterable[Any]) -> bool:
    """Whether forms, expressions or conditions use any of some coefficients, or a view of one."""
    return not {*map(key_of, coefficients_in(thing))}.isdisjoint(map(key_of, coefficients))


def varying_in(thing: Any, written: Iterable[Any]) -> list[Any]:
    """The coefficients of forms or expressions that are random inputs, or are among `written`."""
    keys = set(map(key_of, written))
    return [c for c in dict.fromkeys(coefficients_in(thing)) if source_of(c) or key_of(c) in keys]


def lanes_of(failures: Failures, width: int) -> Bools:
    """A mask of the lanes that have failed."""
    found = np.zeros(width, dtype=bool)
    found[list(failures)] = True
    return found


class Operation(NamedTuple):
    """An entry of a tape.

    Attributes:
        step: What was done: an object with `pull_back`, the index of a time that has been reached,
            or None if the new values depend on nothing random.
        overwritten: Each coefficient that the step wrote, with its values before.
    """

    step: Any
    overwritten: list[tuple[Any, Floats]]


class Cotangents(dict[Hashable, Floats]):
    """An output's derivatives with respect to coefficients, by key, as this rank's shares."""

    def add(self, coefficient: Any, values: Floats) -> None:
        """Add to the derivatives with respect to a coefficient."""
        key = key_of(coefficient)
        self[key] = self.get(key, 0.0) + values

    def take(self, coefficient: Any) -> Floats:
        """Remove and return the derivatives with respect to a coefficient."""
        return self.pop(key_of(coefficient), np.zeros(len(array_of(coefficient))))


class Packet:
    """The random inputs, and whatever a solve writes, with one sample in each lane.

    Any other coefficient is read from its own array, and is the same in all lanes. So `Packet()`
    stands for the one sample that the Functions and Constants hold, on any number of ranks.

    Args:
        inputs: The random inputs.
        written: The Functions and Constants that a solve writes.
        width: The number of lanes.

    Attributes:
        columns: The values for each key, with shape `(dofs, width)`.
        loaded: A token that is replaced whenever new samples are loaded.
        tape: Records the operations on a single sample, if an adjoint will need them.
    """

    def __init__(
        self, inputs: Sequence[Input] = (), written: Sequence[Any] = (), width: int = 1
    ) -> None:
        self.width, self.loaded, self._written = width, object(), list(map(key_of, written))
        self._own: dict[Hashable, Floats] = dict(inputs)
        self._own |= {key_of(c): array_of(c) for c in written}
        self._ends = np.cumsum([len(self._own[key]) for key in self._written], dtype=int).tolist()
        self.columns: dict[Hashable, Floats] = {}
        self._inputs = [source for source, _ in inputs]
        self.tape: list[Operation] | None = None

    @property
    def is_single(self) -> bool:
        """Whether the values are those of the Functions and Constants themselves."""
        return self.width == 1

    def load(self, values: Mapping[Any, Floats], rows: slice, written: Floats) -> None:
        """Take some rows of the inputs' values, and the array that holds the written values."""
        self.loaded = object()
        for source in self._inputs:
            self.columns[source] = lanes.pack(values[source][rows], self.width)[0]
        self.use(written)

    def use(self, written: Floats) -> None:
        """Keep the inputs, and take another array for the written values."""
        for key, start, end in zip(self._written, [0, *self._ends], self._ends, strict=False):
            self.columns[key] = written[start:end]

    def __getitem__(self, coefficient: Any) -> Floats:
        """The values, with shape `(dofs, width)`, or `(dofs, 1)` if all lanes share them."""
        found = self.columns.get(key_of(coefficient))
        return array_of(coefficient)[:, None] if found is None else found

    def writes(self, coefficient: Any) -> bool:
        """Whether a coefficient is among those that a solve writes."""
        return key_of(coefficient) in self._written

    @contextmanager
    def placed(self, lane: int, changed: Sequence[Any] = ()) -> Iterator[None]:
        """Hold one lane's values in the Functions and Constants, and take back those `changed`."""
        with restored(self._own.values()):
            for key, array in self._own.items():
                array[:] = self.columns[key][:, lane]
            yield
            for coefficient in changed if self._own else ():
                self[coefficient][:, lane] = array_of(coefficient)

    def record(self, step: Any, targets: Sequence[Any] = ()) -> None:
        """Put a step on the tape, if there is one, just before the step writes `targets`."""
        if self.tape is not None:
            self.tape.append(Operation(step, [(c, array_of(c).copy()) for c in targets]))
