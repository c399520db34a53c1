"""A whole nonlinear or unsymmetric sample, against one reused DOLFINx problem.

The peer starts from the solution at the medians, as we do, and stops at the loosest tolerance at
which its error is below 1e-9. It pays nothing for its field or its output.
"""

import itertools
import resource
import time
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import div, dot, grad, inner

import sfem_fenicsx as sfem

PREFIXES = (f"peer{k}_" for k in itertools.count())
JIT = {"cffi_extra_compile_args": ["-O2", "-march=native"]}
SOLVERS = [{"pc_factor_mat_ordering_type": "nd"}, {"pc_factor_mat_solver_type": "mumps"}]
PER_SQUARE = {"Neo-Hookean": 2, "Neo-Hookean, P2": 8, "Navier-Stokes": 9}


def case(name, dofs):
    """A strip of 3 × 1 in triangles, with a lognormal coefficient of cv 0.5."""
    rows = round((dofs / 3 / PER_SQUARE.get(name, 1)) ** 0.5 - 0.4)
    msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (3, 1)], (3 * rows, rows))
    marginal, rho = sfem.LogNormal(mean=1.0, cv=0.5), sfem.Exponential(length=0.2)
    k = sfem.RandomField(fem.functionspace(msh, ("DG", 0)), rho, marginal, name="k")
    degree, is_solid = 1 + name.endswith("P2"), name.startswith("Neo")
    element = basix.ufl.element("P", "triangle", degree, shape=(2,) if is_solid else None)
    if name == "Navier-Stokes":
        element = basix.ufl.mixed_element(
            [basix.ufl.element("P", "triangle", 2, shape=(2,)), element]
        )
    V = fem.functionspace(msh, element)
    u, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=degree)
    base = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] < 1e-9)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, base))]
    if is_solid:
        D = ufl.Identity(2) + grad(u)
        stored = (inner(D, D) - 2) / 2 - ufl.ln(ufl.det(D)) + 0.75 * ufl.ln(ufl.det(D)) ** 2
        F = ufl.derivative((k * stored + 0.3 * u[1]) * dx, u)
    elif name == "p-Laplacian":
        F = ufl.derivative((k * (1 + inner(grad(u), grad(u))) ** 1.5 / 3 - 4 * u) * dx, u)
    elif name == "nonlinear diffusion":
        F = (k * (1 + u**2) * inner(grad(u), grad(v)) - 4 * v) * ufl.dx
    elif name == "linear advection":
        F = (0.05 * k * inner(grad(u), grad(v)) + (u.dx(0) + u.dx(1) - 1) * v) * ufl.dx
    else:
        (w, p), (r, q), (W, _) = ufl.split(u), ufl.split(v), V.sub(0).collapse()
        F = (
            0.02 * k * inner(grad(w), grad(r)) + dot(grad(w) * w, r) - p * div(r) - div(w) * q
        ) * ufl.dx
        inflow = fem.Function(W)
        inflow.interpolate(lambda x: [4 * x[1] * (1 - x[1]), 0 * x[0]])
        walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
        bcs = [
            fem.dirichletbc(inflow, fem.locate_dofs_topological((V.sub(0), W), 1, walls), V.sub(0))
        ]
    is_linear, is_symmetric = name.startswith("linear"), is_solid or name == "p-Laplacian"
    if is_linear:
        forms = ufl.system(ufl.replace(F, {u: ufl.TrialFunction(V)}))
        problem = sfem.LinearProblem(*forms, u=u, bcs=bcs)
    else:
        problem = sfem.NonlinearProblem(F, u, bcs=bcs)
    outputs = {"size": k * inner(u, u) * ufl.dx}
    return SimpleNamespace(**locals())


def peer_of(c, solver, tolerance):
    """DOLFINx's problem for a case, with a direct solver."""
    options = {"ksp_type": "preonly", "pc_type": "cholesky" if c.is_symmetric else "lu"} | solver
    common = {"bcs": c.bcs, "petsc_options_prefix": next(PREFIXES), "jit_options": JIT}
    if c.is_linear:
        return petsc.LinearProblem(*c.forms, u=c.u, petsc_options=options, **common)
    options |= {"snes_rtol": tolerance, "snes_stol": 0, "snes_linesearch_type": "none"}
    return petsc.NonlinearProblem(c.F, c.u, petsc_options=options, **common)


def seconds(work):
    """The time that a call takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def paired(name, dofs, samples):
    """The medians of alternating rounds, in seconds for a sample."""
    c = case(name, dofs)
    start, fields = c.problem.solve().x.array.copy(), []
    for index in range(8 if dofs < 10_000 else 3):
        c.k.draw(1, index)
        fields.append(c.k.x.array.copy())

    def solutions(peer):
        found = []
        for field in fields:
            c.k.x.array[:], c.u.x.array[:] = field, start
            peer.solve()
            found.append(c.u.x.array.copy())
        return np.array(found)

    def error_of(peer):
        return np.abs(solutions(peer) - exact).max() / np.ptp(exact)

    def ours(count):
        c.u.x.array[:] = start
        return seconds(lambda: sfem.monte_carlo(c.problem, c.outputs, samples=count, seed=1))

    exact = solutions(peer_of(c, SOLVERS[1], 1e-12))
    loosest = (
        x for x in 10.0 ** np.arange(-5, -13, -1) if error_of(peer_of(c, SOLVERS[1], x)) < 1e-9
    )
    tolerance = next(loosest)
    peers = [peer_of(c, solver, tolerance) for solver in SOLVERS]
    peer = min(
        (x for x in peers if error_of(x) < 1e-9), key=lambda x: seconds(lambda: solutions(x))
    )
    ours(8)
    rounds = [
        ((ours(8 + samples) - ours(8)) / samples, seconds(lambda: solutions(peer)) / len(fields))
        for _ in range(5)
    ]
    own, other = np.median(rounds, axis=0)
    return {"own": own, "peer": other, "dofs": len(start), "error": error_of(c.problem)}


def memory(name, dofs):
    """What a study adds to the peak memory, and the size of one batch's factors, in MB."""
    small, c = case(name, 500), case(name, dofs)
    sfem.monte_carlo(small.problem, small.outputs, samples=8, seed=1)  # This loads the kernels.
    c.k.draw(1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    sfem.monte_carlo(c.problem, c.outputs, samples=24, seed=1)
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    assembled = c.problem._solver._lanes.assembled
    entries = assembled.reduced.symbolic.factor_size * (1 if assembled.is_definite else 2)
    return {"added": added * 1024e-6, "factors": 8e-6 * assembled.width * entries}
