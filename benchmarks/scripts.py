"""Elastic scripts with what users add: more fields, a field output, a fit, or a third dimension."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from solves import SOLVERS

import sfem_fenicsx as sfem

from harness import fastest
from meshes import triangle_mesh

RHO, MODULUS = sfem.Exponential(scale_of_fluctuation=0.3), sfem.LogNormal(mean=1.0, cv=0.5)


def inputs(name, cells):
    """Young's modulus and Poisson's ratio."""
    if name == "two_fields":
        marginals = {"E": MODULUS, "nu": sfem.LogNormal(mean=0.25, cv=0.08)}
        return sfem.correlated_fields(cells, RHO, marginals, cross_correlation=-0.4)
    if name == "fitted_field":
        points = np.array([(x, y) for x in (0.2, 0.8) for y in np.linspace(0.01, 0.99, 60)])
        z = np.linalg.cholesky(RHO(points[:, None], points)) @ np.random.default_rng(1).normal(
            size=120
        )
        fit = sfem.fit_field(
            sfem.Measurements(points, np.exp(0.4 * z)), horizontal_scale=(0.3, 1.0)
        )
        return fit.field(cells, name="E"), 0.25
    return sfem.RandomField(cells, RHO, MODULUS, name="E"), 0.25


def paired(name, dofs):
    """Seconds for each further sample and for the set-up, and the best direct solver's for one."""
    n, start = round((dofs / 3) ** (1 / 3)) - 1, time.perf_counter()
    is_solid = name == "tetrahedra"
    msh = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n) if is_solid else triangle_mesh(dofs)
    cells, dim = fem.functionspace(msh, ("DG", 0)), msh.geometry.dim
    (E, nu), V = inputs(name, cells), fem.functionspace(msh, ("Lagrange", 1, (dim,)))

    def stress(w):
        e = ufl.sym(ufl.grad(w))
        return E / (1 + nu) * (e + nu / (1 - 2 * nu) * ufl.tr(e) * ufl.Identity(dim))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, -v[dim - 1] * ufl.dx
    base = fem.locate_dofs_geometrical(V, lambda x: x[dim - 1] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(dim), base, V)]
    problem = sfem.LinearProblem(a, L, bcs=bcs)
    outputs = {"sag": -problem.u[dim - 1] * ufl.dx}
    if name == "stress_field":
        outputs |= {"u": problem.u, "stress": stress(problem.u)}

    def run(samples):
        return fastest(lambda: sfem.monte_carlo(problem, outputs, samples=samples, seed=1), 1)

    run(16)
    found, samples = {"set-up": time.perf_counter() - start}, 16 * (400_000 // dofs // dim**2)
    found["own"] = min(run(16 + samples) - run(16) for _ in range(3)) / samples
    direct = [
        x for key, x in SOLVERS.items() if "MUMPS" in key or ("METIS" in key and not is_solid)
    ]
    peers = (
        petsc.LinearProblem(a, L, bcs=bcs, petsc_options=x, petsc_options_prefix="b")
        for x in direct
    )
    return found | {"peer": min(fastest(x.solve, 5) for x in peers), "dofs": len(problem.u.x.array)}
