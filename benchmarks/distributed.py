"""Fields on a mesh that is distributed over all ranks."""

import time
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import sfem_fenicsx as sfem
from sfem_fenicsx.runtime.memory import return_freed_memory

from meshes import triangles

WORLD = MPI.COMM_WORLD


def megabytes(key):
    """This process's resident memory: VmRSS now, or VmHWM at its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024e-6


def save_mesh(folder, count):
    """Triangulate once, for all the runs."""
    np.savez(Path(folder, "mesh"), *triangles(count))
    return {}


def spread(x, cells):
    """A mesh on all ranks, of which each gives a part."""
    x, cells = (np.array_split(rows, WORLD.size)[WORLD.rank].copy() for rows in (x, cells))
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(WORLD, cells, domain, x)


def field(folder, modes):
    """The set-up and one sample, once a small field has loaded the compiled code."""
    rho = sfem.Exponential(length=0.05 if modes is None else 0.2)
    method = modes and sfem.KarhunenLoeve(modes=modes)
    for arrays in (triangles(25_000), np.load(Path(folder, "mesh.npz")).values()):
        V = fem.functionspace(spread(*arrays), ("DG", 0))
        return_freed_memory()
        Path("/proc/self/clear_refs").write_text("5")  # The peak starts again.
        before = megabytes("VmRSS")
        WORLD.barrier()
        start = time.perf_counter()
        made = sfem.RandomField(V, rho, name="z", method=method)
        seconds = WORLD.allreduce(time.perf_counter() - start, max)
        made.draw(1)
    added = WORLD.allreduce(megabytes("VmHWM") - before, max)
    return {"seconds": seconds, "MB": added, "repr": repr(made)}


def study(folder, count):
    """Flow through a square of shaken triangles, with the head's moments and a checkpoint."""
    n, times = round((count / 2) ** 0.5), [time.perf_counter()]
    msh = mesh.create_unit_square(WORLD, n, n, ghost_mode=mesh.GhostMode.none)
    x = msh.geometry.x[:, :2]
    x += 0.25 / n * np.sin(n * x @ [[9.17, 5.31], [3.79, 8.13]]) * ((x > 1e-9) & (x < 1 - 1e-9))
    times.append(time.perf_counter())
    rho, marginal = sfem.Exponential(length=0.01), sfem.LogNormal(mean=1.25**0.5, cv=0.5)
    k = sfem.RandomField(fem.functionspace(msh, ("DG", 0)), rho, marginal, name="k")
    times.append(time.perf_counter())
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sides = [
        fem.locate_dofs_geometrical(V, lambda x, at=at: abs(x[0] - at) < 1e-9) for at in (0.0, 1.0)
    ]
    bcs = [fem.dirichletbc(head, dofs, V) for head, dofs in zip((1.0, 0.0), sides, strict=True)]
    a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(msh, 0.0) * v * ufl.dx
    problem = sfem.LinearProblem(a, L, bcs=bcs)
    h = problem.u
    outputs = {"flow": k * ufl.inner(ufl.grad(h), ufl.grad(h)) * ufl.dx, "head": h}
    path = WORLD.bcast(Path(folder, "study.sfem"))
    result = sfem.monte_carlo(problem, outputs, samples=3, seed=1, checkpoint=path)
    times.append(time.perf_counter())
    found = dict(zip(("mesh", "field", "study"), np.diff(times).tolist(), strict=True))
    found |= {"samples": result.samples, "flow": float(result["flow"].mean)}
    return found | {"MB": WORLD.allreduce(megabytes("VmHWM"), max)}
