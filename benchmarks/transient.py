"""Heat conduction and consolidation, and the loops that an expert would write for them."""

import time
import tracemalloc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.solvers.forms import pointwise

STEPS, STEP = 100, 0.01


def heat(cells):
    """Milliseconds for each sample, ours and the loop's, in the median of paired rounds."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V, rho = fem.functionspace(msh, ("Lagrange", 1)), sfem.Exponential(length=0.2)
    marginal = sfem.LogNormal(mean=1.0, cv=0.5)
    k = sfem.RandomField(
        fem.functionspace(msh, ("DG", 0)), rho, marginal, name="k", method=sfem.CirculantEmbedding()
    )
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    a = (u * v + STEP * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    old.x.array[:] = 1.0
    times = STEP * np.arange(STEPS + 1)
    problem = sfem.TransientProblem(a, old * v * ufl.dx, previous=old, times=times, bcs=bcs)
    outputs = {"point": sfem.History(sfem.PointValue(problem.u, (1.0, 1.0)))}
    loop = _loop(a, u * v * ufl.dx, bcs)
    found, result, last = _paired(problem, outputs, 500_000 // cells**2 // 8 * 8, loop, 15)
    corner = np.argmax(V.tabulate_dof_coordinates().sum(axis=1))
    assert abs(last[corner] / result["point"].samples[0, -1] - 1) < 1e-9
    return found


def _paired(problem, outputs, samples, loop, count):
    """Each further sample's time and the loop's, in the median round; and what both have given."""
    inputs, rounds = problem.inputs(), []
    for _ in range(count + 1):
        times = [time.perf_counter()]
        for total in (8, 8 + samples):
            result = sfem.monte_carlo(problem, outputs, samples=total, seed=1)
            times.append(time.perf_counter())
        for source, array in inputs:
            array[:] = source.values(streams.normals(1, source.stream, [0], source.dimension))[0]
        start = time.perf_counter()
        last = [loop() for _ in range(samples // 4)][-1]
        peer = (time.perf_counter() - start) / (samples // 4)
        rounds.append([np.diff(times, 2)[0] / samples, peer])
    own, peer = sorted(rounds[1:], key=lambda pair: pair[1] / pair[0])[count // 2]
    return {"own": 1e3 * own, "peer": 1e3 * peer, "dofs": len(problem.u.x.array)}, result, last


def _loop(a, mass, bcs):
    """It assembles and factorises once, and then takes a product and a substitution a step."""
    form, fixed = fem.form(a), bcs[0].dof_indices()[0]
    A, M = petsc.assemble_matrix(form, bcs=bcs), petsc.assemble_matrix(fem.form(mass))
    A.assemble()
    M.assemble()
    M.zeroRows(fixed, 0.0)
    (x, b), solver = M.createVecs(), PETSc.KSP().create(MPI.COMM_SELF)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorOrdering("nd")

    def run():
        A.zeroEntries()
        petsc.assemble_matrix(A, form, bcs=bcs)
        A.assemble()
        solver.setOperators(A)
        x.set(1.0)
        for _ in range(STEPS):
            M.mult(x, b)
            solver.solve(b, x)
        return x.array

    return run


def consolidation(cells):
    """The same for a flexible strip on clay, with all of the model's steps and outputs."""
    ground = soil.Stratum((20.0, 10.0), (2 * cells, cells))
    rho = sfem.Exponential(scale_of_fluctuation=(8.0, 2.0))
    E, k = (
        sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=mean, cv=cv), name=name)
        for name, mean, cv in (("E", 4e3, 0.3), ("k", 0.03, 1.0))
    )
    footing = soil.Footing(centre=10.0, width=4.0, load=200.0, rigid=False)
    model = soil.Consolidation(
        ground, modulus=E, poisson_ratio=0.3, conductivity=k, footings=footing
    )
    assert model.problem.path == "tuned"
    samples = 4000 // cells**2 // 8 * 8 + 8
    found, result, history = _paired(model.problem, model.outputs, samples, _biot_loop(model), 5)
    expected = np.interp(model.times, model.problem.times[1:], history)
    assert np.allclose(result["settlement"].samples[0], expected, rtol=1e-8, atol=0)
    return found | {"steps": len(history)}


def _biot_loop(model):
    """It assembles once, lets MUMPS factorise for each step size, and then substitutes.

    The matrix of a step is A₀ + late × A₁, and that on the last state M₀ + early × M₁.
    """
    problem, clock, tuned = model.problem, model.problem._clock, model.problem._tuned
    (a, L), (old,), bcs = problem._forms, problem._previous, problem.conditions()
    forms = fem.form([a, ufl.derivative(L, old, ufl.TrialFunction(old.function_space))])
    tables = {source: table[:, None] for source, table in tuned._tables.items()}
    late, early = (pointwise.evaluate(tuned._timed[k][0], tables).ravel() for k in (0, 2))
    settlement = ufl.replace(
        model.outputs["final settlement"],
        {model.displacement: ufl.TestFunctions(old.function_space)[0]},
    )
    f, weights = (fem.assemble_vector(fem.form(x)).array for x in (L, settlement))
    free, old.x.array[:] = np.ones(len(f)), 0.0
    free[np.concatenate([bc.dof_indices()[0] for bc in bcs])] = 0.0
    A, solver = petsc.assemble_matrix(forms[0], bcs=bcs), PETSc.KSP().create(MPI.COMM_SELF)
    A.assemble()
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    parts, (x, b), far = [A.duplicate(), A.duplicate()], A.createVecs(), len(late) - 2

    def run():
        carried, history = [], []
        for part, k in zip(parts, (1, far), strict=True):
            clock.set(k)
            part.zeroEntries()
            petsc.assemble_matrix(part, forms[0], bcs=bcs)
            part.assemble()
            carried.append(sparse.diags_array(free) @ fem.assemble_matrix(forms[1]).to_scipy())
        parts[1].axpy(-1.0, parts[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        x.set(0.0)
        for k in range(1, len(late)):
            if k == 1 or late[k] != late[k - 1]:
                parts[0].copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                A.axpy(late[k] / late[far], parts[1], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
                solver.setOperators(A)
            if k == 1 or early[k] != early[k - 1]:
                M = carried[0] + early[k] / early[far] * (carried[1] - carried[0])
            b.array[:] = M @ x.array_r + f * free
            solver.solve(b, x)
            history.append(weights @ x.array_r)
        return history

    return run


def memory(steps):
    """The peak of what NumPy and Python take in a study with one scalar output, in megabytes."""
    msh = mesh.create_unit_square(MPI.COMM_SELF, 50, 50)
    V, k = (
        fem.functionspace(msh, ("Lagrange", 1)),
        sfem.RandomVariable(msh, sfem.LogNormal(mean=1.0, cv=0.5), name="k"),
    )
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (u * v + STEP * k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    for count in (2, steps):  # The first loads the kernels.
        tracemalloc.stop()
        tracemalloc.start()
        times = STEP * np.arange(count + 1)
        problem = sfem.TransientProblem(a, old * v * ufl.dx, previous=old, times=times, initial=1.0)
        sfem.monte_carlo(problem, {"heat": problem.u * ufl.dx}, samples=8, seed=1)
    return {"MB": 1e-6 * tracemalloc.get_traced_memory()[1]}
