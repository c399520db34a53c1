"""The interface between studies and random inputs, and the search for the inputs of a problem.

Compiled forms and boundary conditions keep only the C++ object of a Function or Constant. That
object therefore carries the input's `InputTransform`, which lives exactly as long as anything uses
the input.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_coefficients

from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.probability.sampling.streams import Deferred, Seed, checked_seed
from sfem_fenicsx.runtime import compat, errors, notices
from sfem_fenicsx.runtime.arrays import Floats, count
from sfem_fenicsx.runtime.parallel.mpi import wait_for_all

_DEFINING = {"marginal", "correlation", "method", "measurements", "nugget", "cells", "average"}


def checked_name(name: str) -> str:
    """Return `name`, or raise if it is not a non-empty string."""
    if not isinstance(name, str) or not name:
        raise errors.TypeError(f"name must be a non-empty string, but got {name!r}.")
    return name


class InputTransform(ABC):
    """A map from ξ to the values of one input.

    Attributes:
        name: The input's name.
        stream: The name of the random stream that gives ξ. Cross-correlated inputs share one.
        owner: A token common to the inputs that are meant to share a stream.
        dimension: The length of ξ.
        support: The lower and the upper bound of the values.
        continuous: Whether the marginal distribution is continuous.
        mesh: The input's mesh.
        space: The space of a field, or None.
        statement: The distribution as text, which is the same on any mesh.
        definition: The statement together with the method.
        description: The repr: the definition together with the outcome of the set-up.
        in_words: The plain-language entries that describe the input in a report.
    """

    name: str
    stream: str
    owner: object
    dimension: int
    support: tuple[float, float]
    continuous: bool
    mesh: Mesh
    space: fem.FunctionSpace | None = None
    statement: str
    definition: str
    description: str

    def __init__(self, name: str) -> None:
        self.name = self.stream = checked_name(name)
        self.owner = object()
        self.in_words: dict[str, Any] = {
            "distribution": "that of given samples",
            "variation": "in space",
        }

    @abstractmethod
    def values(self, xi: Floats) -> Floats:
        """Map ξ of shape `(n, dimension)` to values of shape `(n, local dofs)`. Collective."""

    def values_of(self, xi: Deferred) -> Floats:
        """Like `values`, but generate only the entries of ξ that this rank needs. Collective."""
        return self.values(xi.whole)

    def drawn(self, seed: Seed, index: int) -> Deferred:
        """Return the ξ of one sample."""
        return Deferred.drawn(seed, self.stream, [index], self.dimension)

    @abstractmethod
    def gradient(self, xi: Floats, weights: Floats) -> Floats:
        """Return the gradient with respect to ξ of weights · values over all ranks. Collective."""

    def facts(self) -> dict[str, str]:
        """Return what a reviewer should know about the input's discretisation, by label."""
        return {}

    def require_current(self) -> None:
        """Raise if something that the input was made from has changed since."""
        return

    def distortion(self) -> float:
        """Return the largest change of correlation caused by mesh movement. Collective."""
        return 0.0

    def moved(self) -> str:
        """Return the message that says the mesh has moved."""
        return (
            f"The mesh has moved since {self.name!r} was made. Its values stay with the cells, so "
            "its correlation, its trend and its readings refer to the original mesh. Move the mesh "
            "first, and then make the field."
        )

    def warn_if_distorted(self) -> bool:
        """Warn where the mesh has moved by more than a small deformation. Collective."""
        if distorted := self.distortion() > 0.05:
            notices.warn(self.moved())
        return distorted

    def extreme(self, side: float) -> Floats:
        """Return values far in the tails, on opposite sides for `side` = ±4. Collective."""
        sign = np.sign(streams.normals(0, self.stream, [0], 1)[0, 0])
        size = sign * side / min(self.dimension, 2)
        return self.values_of(self.drawn(0, 0).mapped(lambda x: np.sign(x) * size))[0]

    def medians(self) -> Floats:
        """Return the values at ξ = 0. Collective."""
        return self.values_of(Deferred.zero(self.dimension))[0]

    def means(self) -> Floats:
        """Estimate the mean values from 100 antithetic pairs of samples. Collective."""
        sides = (np.positive, np.negative)
        pairs = (self.drawn(0, k).mapped(side) for k in range(100) for side in sides)
        return np.sum([self.values_of(xi)[0] for xi in pairs], axis=0) / 200


class Input(NamedTuple):
    """A source, and the array that its values go into."""

    source: InputTransform
    array: Floats


class RandomInput:
    """The methods that random fields and random variables have in common.

    This class must be their second base class, because FFCx identifies a class by its first base.
    """

    _source: InputTransform

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DEFINING and hasattr(self, "_source"):
            raise errors.AttributeError(
                f"The {name} of {self._source.name!r} is read once, when it is made, so assigning "
                f"it would change nothing. Make a new {type(self).__name__}, and its forms again."
            )
        super().__setattr__(name, value)

    @property
    def dimension(self) -> int:
        """The length of ξ, which is the same on every rank."""
        return self._source.dimension

    def values(self, xi: npt.ArrayLike) -> Floats:
        """Return the values for given standard normals, without changing the input. Collective.

        Args:
            xi: Standard normals of shape `(dimension,)`, or `(n, dimension)` for several samples.

        Returns:
            The local dofs, ghosts included, with shape `(dofs,)` or `(n, dofs)`.
        """
        given = self._checked(xi)
        self._wait_for_all("values or realize")
        self._source.warn_if_distorted()
        values = self._source.values(np.ascontiguousarray(np.atleast_2d(given)))
        return values if given.ndim == 2 else values[0]

    def _wait_for_all(self, call: str) -> None:
        if self._source.space is not None:  # A variable needs no other rank.
            wait_for_all(self._source.mesh.comm, f"{call} of {self._source.name!r}")

    def _checked(self, xi: npt.ArrayLike) -> Floats:
        source, given = self._source, np.asarray(xi, dtype=float)
        if given.ndim not in (1, 2) or given.shape[-1] != source.dimension or not given.size:
            raise errors.ValueError(
                f"xi for {source.name!r} must have shape ({source.dimension},) or "
                f"(n, {source.dimension}), but got {given.shape}."
            )
        if not np.isfinite(given).all():
            raise errors.ValueError(
                f"xi for {source.name!r} must be finite, but holds NaN or infinity."
            )
        return given

    def realize(self, xi: npt.ArrayLike) -> None:
        """Set the values, ghosts included, from one ξ of shape `(dimension,)`. Collective."""
        if np.ndim(xi) != 1:
            raise errors.ValueError(
                f"realize takes one xi of shape ({self.dimension},), but got {np.shape(xi)}. "
                "Use values for several."
            )
        self._take_on(self.values(xi))

    def _take_on(self, values: Floats) -> None:
        array_of(self)[:] = values
        if isinstance(self, fem.Function):  # Rounding can make ghosts differ from their owners.
            self.x.scatter_forward()

    def draw(self, seed: Seed, index: int = 0) -> None:
        """Set the values to sample `index` of a Monte Carlo run with this seed. Collective.

        This reproduces random sampling only. For a Sobol or Latin hypercube sample, use
        `Result.replay`.
        """
        key, index = checked_seed(seed), count("index", index, least=0)
        self._wait_for_all(f"draw({key}, {index})")
        xi = self._source.drawn(key, index)
        self._source.warn_if_distorted()
        self._take_on(self._source.values_of(xi)[0])


def array_of(coefficient: Any) -> Floats:
    """Return a flat view of the values of a Function or a Constant, or of its C++ object."""
    native = compat.native(coefficient)
    return native.x.array if hasattr(native, "x") else native.value.reshape(-1)


def source_of(coefficient: Any) -> InputTransform | None:
    """Return the source of a Function or a Constant, or None if it is not random."""
    tag = compat.tag_of(coefficient)
    return tag if isinstance(tag, InputTransform) else None


def coefficients_in(thing: Any) -> list[Any]:
    """Return the Functions and Constants in forms, expressions, boundary conditions or lists."""
    if isinstance(thing, ufl.ZeroBaseForm):
        return []
    if isinstance(thing, ufl.form.BaseForm | ufl.core.expr.Expr):
        return [*extract_coefficients(thing), *compat.extract_constants(thing)]
    if isinstance(thing, fem.Form):
        return compat.compiled_coefficients(thing)
    if isinstance(thing, fem.DirichletBC):
        return [thing.g]
    if isinstance(thing, Sequence) and not isinstance(thing, str):
        return [found for part in thing for found in coefficients_in(part)]
    return []


def inputs_in(thing: Any) -> list[Input]:
    """Return the random inputs among `coefficients_in(thing)`, sorted by name."""
    found = ((source_of(c), c) for c in coefficients_in(thing))
    return unique_inputs(Input(source, array_of(c)) for source, c in found if source is not None)


def unique_inputs(inputs: Iterable[Input]) -> list[Input]:
    """Return each input once, sorted by name. Raise if two inputs have the same name."""
    unique = sorted({item.source: item for item in inputs}.values(), key=lambda i: i.source.name)
    names: dict[str, InputTransform] = {}
    owners: dict[str, object] = {}
    for source, _ in unique:
        repeated = names.setdefault(source.name, source) is not source
        if repeated or owners.setdefault(source.stream, source.owner) is not source.owner:
            raise errors.ValueError(
                f"Two random inputs have the name {source.name if repeated else source.stream!r}, "
                "so they would get the same random numbers. Give each a name of its own."
            )
    return unique


@contextmanager
def restored(arrays: Iterable[Floats]) -> Iterator[None]:
    """Restore the current values of the arrays when the block ends."""
    saved = [(array, array.copy()) for array in arrays]
    try:
        yield
    finally:
        for array, values in saved:
            array[:] = values


@contextmanager
def holding(inputs: Sequence[Input], values: Mapping[InputTransform, Floats]) -> Iterator[None]:
    """Hold the inputs at some values during the block."""
    with restored(array for _, array in inputs):
        for source, array in inputs:
            array[:] = values[source]
        yield


def for_each_sample(
    compute: Callable[[], Floats],
    inputs: Sequence[Input],
    values: Mapping[InputTransform, Floats],
    samples: int,
) -> Floats:
    """Call `compute` with the inputs at each sample of a batch, or once if there are no inputs."""
    rows = []
    with restored(array for _, array in inputs):
        for sample in range(samples if inputs else 1):
            for source, array in inputs:
                array[:] = values[source][sample]
            rows.append(compute())
    return np.array(rows)


def at_medians(inputs: Sequence[Input]) -> AbstractContextManager[None]:
    """Hold the inputs at their medians during the block. Collective."""
    return holding(inputs, {source: source.medians() for source, _ in inputs})


def wide_trials(inputs: Sequence[Input]) -> Iterator[dict[InputTransform, Floats]]:
    """Yield two samples, with every variable far in one tail and then in the other. Collective."""
    for side in (4.0, -4.0) if inputs else ():
        yield {s: s.extreme(side) for s, _ in inputs}


def has_alias(thing: Any, arrays: Iterable[Floats], originals: Sequence[Any] = ()) -> bool:
    """Whether a coefficient, apart from random inputs and `originals`, shares one of the arrays."""
    used = (c for c in coefficients_in(thing) if not source_of(c))
    others = [array_of(c) for c in used if not any(c is known for known in originals)]
    return any(np.may_share_memory(a, b) for b in arrays for a in others)


def trial_values(inputs: Sequence[Input]) -> dict[InputTransform, Floats]:
    """Return a sample near the medians, `(1, dofs)` per input, for set-up checks. Collective."""
    return {s: s.values_of(s.drawn(0, 0).mapped(lambda x: 0.3 * x)) for s, _ in inputs}


class Snapshot:
    """Detects whether any of some arrays has changed."""

    def __init__(self, arrays: Iterable[Floats], comm: MPI.Comm) -> None:
        self._arrays, self._comm = list(arrays), comm
        self._copies: list[Floats] | None = None

    def changed(self) -> bool:
        """Whether the values differ, on any rank, from those last recorded. Collective."""
        same = self._copies is not None and all(map(np.array_equal, self._arrays, self._copies))
        return not (same if self._comm.size == 1 else self._comm.allreduce(same, MPI.LAND))

    def record(self) -> None:
        """Record the current values."""
        self._copies = [array.copy() for array in self._arrays]

    def forget(self) -> None:
        """Count the values as changed until they are recorded again."""
        self._copies = None
