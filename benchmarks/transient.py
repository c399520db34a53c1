"""100 steps of heat conduction, and the loop that an expert would write for them."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import sfem_fenicsx as sfem

STEPS, STEP = 100, 0.01


def heat(cells):
    """Milliseconds for each sample, ours and the loop's, in the median of five paired rounds."""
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
    loop, samples, rounds = _loop(a, u * v * ufl.dx, bcs), 500_000 // cells**2 // 8 * 8, []
    for _ in range(6):
        start = time.perf_counter()
        result = sfem.monte_carlo(problem, outputs, samples=samples, seed=1)
        middle = time.perf_counter()
        k.draw(1, 0)
        begun = time.perf_counter()
        last = [loop() for _ in range(samples // 8)][-1]
        rounds.append([(middle - start) / samples, (time.perf_counter() - begun) / (samples // 8)])
    corner = np.argmax(V.tabulate_dof_coordinates().sum(axis=1))
    assert abs(last[corner] / result["point"].samples[0, -1] - 1) < 1e-9
    own, peer = sorted(rounds[1:], key=lambda pair: pair[1] / pair[0])[2]
    return {"own": 1e3 * own, "peer": 1e3 * peer, "dofs": len(old.x.array)}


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
