"""Meshes, small problems and an MPI launcher that the tests share."""

import inspect
import os
import pickle
import runpy
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import sfem_fenicsx as sfem

ROOT = Path(__file__).parent.parent
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def quick_for(quick, values):
    """A test's parameters, of which all but the quick ones are left to `make verify`."""
    return [pytest.param(x, marks=[pytest.mark.long] * (x not in quick)) for x in values]


TWO_OR_THREE = quick_for([2], [2, 3])


def command(ranks, *arguments):
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    return [*launcher, sys.executable, *map(str, arguments)]


def run(ranks, *arguments, env=None, cwd=None, check=True):
    """Run Python, under mpiexec unless `ranks` is None. A hang fails the test."""
    done = subprocess.run(
        command(ranks, *arguments),
        env=os.environ | {"MPIEXEC_TIMEOUT": "400"} | (env or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=420,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def call_of(function, folder, *arguments):
    """The arguments with which Python calls a test module's function, and saves what it returns."""
    Path(folder, "arguments").write_bytes(pickle.dumps(arguments))
    return __file__, inspect.getfile(function), function.__name__, folder


def on_ranks(ranks, function, *arguments, env=None):
    """Call a function of a test module under mpiexec, and return what each rank returns."""
    with tempfile.TemporaryDirectory() as folder:
        run(ranks, *call_of(function, folder, *arguments), env=env)
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def error_of(function, *arguments, **keywords):
    """The type and the message of what a call raises, for a rank to send back."""
    try:
        function(*arguments, **keywords)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def covers(estimate, truth):
    return estimate.interval[0] <= truth <= estimate.interval[1]


def mesh_of(shape, x, cells, comm=SELF, degree=1):
    x, cells = np.array(x, dtype=float), np.array(cells, dtype=np.int64)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, degree, shape=(x.shape[1],)))
    if comm.rank:
        x, cells = x[:0], cells[:0]
    return mesh.create_mesh(comm, cells, domain, x)


def interval(cells, length=1.0, comm=SELF, start=0.0):
    return mesh.create_interval(comm, cells, [start, start + length])


def box(cells, size=None, shape=None, comm=SELF):
    """A rectangle or a cuboid from the origin, of quadrilaterals or hexahedra by default."""
    corners = [np.zeros(len(cells)), np.ones(len(cells)) * (1.0 if size is None else size)]
    create, usual = [(mesh.create_rectangle, "quadrilateral"), (mesh.create_box, "hexahedron")][
        len(cells) - 2
    ]
    return create(comm, corners, list(cells), mesh.CellType[shape or usual])


def shaken(msh, amount=0.25):
    """Move the inner nodes of a box by a function of their position, so on any partition alike."""
    x = msh.geometry.x[:, : msh.geometry.dim]
    size = np.max(msh.comm.allgather(x.max(axis=0, initial=0.0)), axis=0)
    lines = [np.unique(np.concatenate(msh.comm.allgather(column)).round(9)) for column in x.T]
    step = np.array([np.diff(line).min() for line in lines])
    phase = (x / size) @ np.array([[91.7, 53.1, 77.3], [37.9, 81.3, 29.7], [61.1, 23.9, 97.1]])[
        : len(size), : len(size)
    ]
    x += amount * step * np.sin(phase) * ((x > 1e-9 * size) & (x < (1 - 1e-9) * size))
    return msh


def scattered(points, seed=0, comm=SELF):
    """The unit square in Delaunay triangles, some of them slivers."""
    rng, side = np.random.default_rng(seed), np.linspace(0, 1, int(points**0.5) + 1)
    edge = np.unique([p for t in side for p in ((t, 0), (t, 1), (0, t), (1, t))], axis=0)
    x = np.vstack([edge, rng.uniform(side[1] / 3, 1 - side[1] / 3, (points, 2))])
    return mesh_of("triangle", x, Delaunay(x).simplices, comm)


def dg0(msh):
    return fem.functionspace(msh, ("DG", 0))


def lagrange(msh, degree=1):
    return fem.functionspace(msh, ("Lagrange", degree))


def coordinates(V):
    return V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]


def volumes(msh):
    return fem.assemble_vector(fem.form(ufl.TestFunction(dg0(msh)) * ufl.dx)).array


def by_position(function):
    """A Function's values from all ranks, in the order of its dofs' positions."""
    V = function.function_space
    return in_space_order(V, function.x.array.reshape(-1, V.dofmap.index_map_bs))


def in_space_order(V, rows):
    owned = V.dofmap.index_map.size_local
    x, rows = (np.concatenate(V.mesh.comm.allgather(a[:owned])) for a in (coordinates(V), rows))
    return rows[np.lexsort(x.round(9).T)]


def soil_field(V, name="k", cv=0.5, length=0.3, **keywords):
    correlation, marginal = sfem.Exponential(length=length), sfem.LogNormal(mean=1.0, cv=cv)
    return sfem.RandomField(V, correlation, marginal, name=name, **keywords)


def held(V, value, at, axis=0):
    """A Dirichlet condition on the plane x[axis] = at."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], at))
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value if isinstance(value, fem.Constant) else np.float64(value), dofs, V)


def flow(msh=None, k=None, degree=1, **keywords):
    """Flow through the unit square, from a head of one at x = 0 to zero at x = 1."""
    msh = msh or (box((6, 5)) if k is None else k.function_space.mesh)
    k = soil_field(dg0(msh)) if k is None else k
    V = lagrange(msh, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    source = fem.Constant(msh, 0.0)
    a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, source * v * ufl.dx
    bcs = [held(V, 1.0, 0.0), held(V, 0.0, 1.0)]
    problem = sfem.LinearProblem(a, L, bcs=bcs, **keywords)
    h = problem.u
    rate = k * ufl.inner(ufl.grad(h), ufl.grad(h)) * ufl.dx
    return SimpleNamespace(**locals(), outputs={"flow": rate, "head": h})


def plain_solve(a, L, bcs):
    """DOLFINx's own assembly and SuperLU, on one rank."""
    a, L = fem.form(a), fem.form(L)
    A, b = fem.assemble_matrix(a, bcs=bcs), fem.assemble_vector(L).array
    fem.apply_lifting(b, [a], [bcs])
    for bc in bcs:
        bc.set(b)
    return spsolve(sparse.csc_array(A.to_scipy()), b)


def implied(field):
    """The exact covariance of a field whose values are linear in ξ."""
    rows = field.values(np.eye(field.dimension)) - field.values(np.zeros(field.dimension))
    return rows.T @ rows


def normal_study(mean=0.0, std=1.0):
    """The cheapest study there is: its output is its input."""
    x = sfem.RandomVariable(interval(1), sfem.Normal(mean=mean, std=std), name="x")
    return x, (lambda: None), {"x": x}


if __name__ == "__main__":
    file, name, folder = sys.argv[1:]
    function = runpy.run_path(file)[name]
    warnings.simplefilter("error")
    returned = function(*pickle.loads(Path(folder, "arguments").read_bytes()))
    Path(folder, str(WORLD.rank)).write_bytes(pickle.dumps(returned))
