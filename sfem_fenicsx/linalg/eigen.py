"""The leading eigenpairs of A c = λ B c by SLEPc, with signs and bases that are reproducible."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats, Ints
from sfem_fenicsx.runtime.memory import require_memory
from sfem_fenicsx.runtime.parallel.mpi import raise_on_all_ranks, summed

OPTIONS_PREFIX = "sfem_"
"""PETSc options such as `-sfem_eps_max_it` reach the eigensolver."""

NEGLIGIBLE = 1e-13
"""An eigenvalue below this fraction of the largest is rounding error, and its mode is dropped."""

_PYTHON_ERROR = 101  # PETSc's code for an exception in a callback
_CLUSTER = 1e-6  # the relative gap below which eigenvalues count as equal


class Pairs(NamedTuple):
    """Eigenvalues in decreasing order, and the local part of each B-orthonormal vector as a row."""

    values: Floats
    vectors: Floats


class Pencil(NamedTuple):
    """A symmetric eigenproblem, whose rows may be distributed.

    Attributes:
        A: A dense matrix, or a function that multiplies this rank's part of a vector.
        size: The number of rows on all ranks.
        keys: An integer for each local row, which does not depend on the partition.
        waves: A function that evaluates numbered pseudo-random functions at the local rows, and
            returns one column for each number.
        B: This rank's rows of a sparse matrix, or None for the identity.
        comm: The ranks that share the rows.
        condensed_from: The size of the larger problem whose leading modes this one approximates, or
            zero.
    """

    A: Floats | Callable[[Floats], Floats]
    size: int
    keys: Ints
    waves: Callable[[Ints], Floats]
    B: sparse.csr_array | None = None
    comm: MPI.Intracomm = MPI.COMM_SELF
    condensed_from: int = 0

    def is_dense_for(self, count: int) -> bool:
        """Whether a dense solve for all eigenpairs is the best way to find `count` of them."""
        return self.comm.size == 1 and (self.size <= 300 or 5 * count > self.size)


def plane_waves(points: Floats, bounds: Floats) -> Callable[[Ints], Floats]:
    """Pseudo-random functions of position, so that two meshes of one domain get the same modes."""
    x = (points - bounds[0]) / np.where(bounds[1] > bounds[0], bounds[1] - bounds[0], 1.0)

    def waves(numbers: Ints) -> Floats:
        total = np.zeros((len(x), len(numbers)))
        for column, number in enumerate(numbers):
            draws = np.random.default_rng(int(number)).uniform(-1, 1, (3, 4))
            for scale, (phase, *k) in zip((4.0, 16.0, 64.0), draws, strict=True):
                total[:, column] += np.cos(x @ (scale * np.array(k[: x.shape[1]])) + np.pi * phase)
        return total

    return waves


class _StalledError(Exception):
    """The Krylov space is too small for a cluster of eigenvalues."""


def leading(pencil: Pencil, count: int) -> Pairs:
    """Find at least `count` leading eigenpairs, with no cluster split and none missed. Collective.

    A Krylov method stalls inside a cluster of nearly equal eigenvalues, such as a flat spectrum
    has. The solve then restarts with enough modes to hold the whole cluster.
    """
    wanted = count
    while pencil.is_dense_for(wanted) or wanted == count or 2 * wanted < pencil.size:
        with suppress(_StalledError):
            return _leading(pencil, count, wanted)
        wanted = 2 * wanted + 24
    raise errors.RuntimeError(
        "The eigen-solve did not converge, since too many eigenvalues are nearly equal. Such a "
        "field has no leading modes. Leave out method=, so that an exact method is chosen."
    )


def _leading(pencil: Pencil, count: int, wanted: int) -> Pairs:
    if is_dense := pencil.is_dense_for(wanted):
        require_memory(56.0 * pencil.size**2, f"Finding {wanted:,} modes", "Ask for fewer.")
    else:
        size = 8.0 * len(pencil.keys) * (3 * wanted + 40)
        with raise_on_all_ranks(pencil.comm):
            require_memory(size, f"Finding {wanted:,} modes", "Ask for fewer, or use more ranks.")
    with _unwrapped_errors(), ExitStack() as stack:
        solver = _Solver(pencil, is_dense, stack)
        if is_dense:
            return Pairs(*solver.solve(pencil.size))
        values, vectors = solver.solve(min(wanted + 2, pencil.size))
        # Apart from rounding, a Krylov space holds only one vector of each eigenspace. So restart,
        # with the known vectors deflated, until only smaller eigenvalues are found.
        while len(values) < pencil.size and values[count - 1] > NEGLIGIBLE * values[0]:
            if len(values) > 2 * wanted + 24 or len(values) == pencil.size - 1:
                raise _StalledError
            end = next(stop for _, stop in clusters(values) if stop >= count)
            more, others = solver.solve(1, vectors)
            if more[0] < values[end - 1] * (1 - _CLUSTER) - NEGLIGIBLE * values[0]:
                return Pairs(values[:end], vectors[:end])
            order = np.argsort(-np.append(values, more), kind="stable")
            values, vectors = np.append(values, more)[order], np.vstack([vectors, others])[order]
    return Pairs(values, vectors)


@contextmanager
def _unwrapped_errors() -> Iterator[None]:
    """Re-raise an exception from a matrix-vector product, or Ctrl-C, without SLEPc's wrappers."""
    try:
        yield
    except (SystemError, PETSc.Error) as wrapped:
        cause: BaseException | None = wrapped
        while isinstance(cause, SystemError | PETSc.Error):
            if getattr(cause, "ierr", None) == _PYTHON_ERROR and cause.__cause__:
                raise cause.__cause__ from None
            cause = cause.__cause__ or cause.__context__
        raise


def clusters(values: Floats) -> list[tuple[int, int]]:
    """The index ranges `(start, stop)` of the groups of eigenvalues that count as equal."""
    apart = -np.diff(values) > _CLUSTER * values[1:] + NEGLIGIBLE * values[0] / 10
    ends = [0, *(np.flatnonzero(apart) + 1).tolist(), len(values)]
    return list(itertools.pairwise(ends))


def canonical(pencil: Pencil, pairs: Pairs, count: int) -> Pairs:
    """The first `count` pairs, with each sign and each cluster's basis fixed. Collective.

    The first vector of a cluster is the projection of the first wave onto it, and so on.
    """
    values, vectors = pairs
    ranges = [
        (a, b) for a, b in clusters(values) if a < count and values[a] > NEGLIGIBLE * values[0]
    ]
    waves = pencil.waves(np.arange(max(stop - start for start, stop in ranges)))
    if pencil.B is not None:  # Lumped masses are enough, and need no other rank's rows.
        waves *= abs(pencil.B).sum(axis=1)[:, None]
    projections = summed(pencil.comm, vectors[: ranges[-1][1]] @ waves)
    for start, stop in ranges:
        Q, R = np.linalg.qr(projections[start:stop, : stop - start])
        vectors[start:stop] = (Q * np.copysign(1.0, R.diagonal())).T @ vectors[start:stop]
    return Pairs(np.maximum(values[:count], 0.0), vectors[:count])


def _choose_solver(ksp: PETSc.KSP, pencil: Pencil, entries: int) -> None:
    """Choose the linear solver for B, of which this rank has `entries` non-zeros. Collective."""
    serial = pencil.comm.size == 1
    if pencil.comm.allreduce(entries) == pencil.size:
        method, preconditioner = "preonly", "jacobi"
    elif serial and pencil.size < 30_000:
        method, preconditioner = "preonly", "cholesky"
    else:
        method, preconditioner = "cg", "icc" if serial else "jacobi"
    ksp.setType(method)
    ksp.setTolerances(rtol=1e-14, max_it=2000)
    ksp.getPC().setType(preconditioner)
    if preconditioner == "cholesky":
        ksp.getPC().setFactorOrdering("nd")


@dataclass
class _ShellMatrix:
    multiply: Callable[[Floats], Floats]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.multiply(x.array_r)


class _Solver:
    def __init__(self, pencil: Pencil, dense: bool, stack: ExitStack) -> None:
        from slepc4py import SLEPc  # Only the methods that need it should fail without it.

        def kept(item: Any) -> Any:
            stack.callback(item.destroy)
            return item

        self._pencil, self._dense, self._kept, self._starts = pencil, dense, kept, 0
        comm, ones = pencil.comm, np.ones(len(pencil.keys))
        sizes = ((len(ones), pencil.size),) * 2
        multiply = pencil.A if callable(pencil.A) else pencil.A.__matmul__
        # Scaled by their means, the matrices have no units, and one tolerance suits any problem.
        totals = [multiply(ones).sum(), len(ones) if pencil.B is None else pencil.B.sum()]
        a, b = summed(comm, np.array(totals, dtype=float)) / pencil.size
        a = abs(a) or 1.0
        self._scales = (a / b, b**-0.5)
        if dense:
            A = (
                np.array([multiply(x) for x in np.eye(len(ones))])
                if callable(pencil.A)
                else pencil.A
            )
            self._A = kept(PETSc.Mat().createDense(sizes, array=(A + A.T) / (2 * a), comm=comm))
        else:
            shell = _ShellMatrix(lambda x: multiply(x) / a)
            self._A = kept(PETSc.Mat().createPython(sizes, shell, comm=comm))
        self._A.setUp()
        B = None
        if pencil.B is not None:
            indices = (array.astype(PETSc.IntType) for array in (pencil.B.indptr, pencil.B.indices))
            B = kept(PETSc.Mat().createAIJ(sizes, csr=(*indices, pencil.B.data / b), comm=comm))
        self._x = kept(self._A.createVecRight())
        self._eps = eps = kept(SLEPc.EPS().create(comm))
        eps.setOperators(self._A, B)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP if B is None else SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setType(SLEPc.EPS.Type.LAPACK if dense else SLEPc.EPS.Type.KRYLOVSCHUR)
        eps.setPurify(False)  # B is well conditioned.
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(1e-13, 300)
        if pencil.B is not None and not dense:
            _choose_solver(kept(eps.getST().getKSP()), pencil, pencil.B.nnz)
        eps.setOptionsPrefix(OPTIONS_PREFIX)
        eps.setFromOptions()

    def solve(self, count: int, found: Floats | None = None) -> tuple[Floats, Floats]:
        """The largest eigenpairs that are B-orthogonal to the vectors already found."""
        eps, x, pencil = self._eps, self._x, self._pencil
        if not self._dense:
            room = pencil.size - (0 if found is None else len(found))
            eps.setDimensions(count, min(max(2 * count, count + 24), room))
            self._starts += 1
            x.array[:] = np.sin((pencil.keys + 1.0) ** 2 % 999_983 * (self._starts + 0.7548776662))
            eps.setInitialSpace([x])
        if found is not None:
            views = [
                PETSc.Vec().createWithArray(row, x.getSizes(), comm=pencil.comm) for row in found
            ]
            eps.setDeflationSpace(list(map(self._kept, views)))
        eps.solve()
        if eps.getConverged() < count:
            raise _StalledError
        values, vectors = np.empty(count), np.empty((count, x.local_size))
        for k in range(count):
            values[k] = eps.getEigenpair(k, x).real
            vectors[k] = x.array_r * self._scales[1]
        return values * self._scales[0], vectors
