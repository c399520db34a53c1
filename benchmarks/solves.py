"""The whole cost of a sample, and that of a reused DOLFINx `LinearProblem`."""

import tempfile
import time
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from harness import fastest
from meshes import triangle_mesh

REPEATS = 5  # runs of a second or two
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
SOLVERS = {
    "PETSc Cholesky": DIRECT | {"pc_factor_mat_ordering_type": "nd"},
    "PETSc Cholesky, METIS": DIRECT | {"pc_factor_mat_ordering_type": "metisnd"},
    "MUMPS Cholesky": DIRECT | {"pc_factor_mat_solver_type": "mumps"},
    "CG with GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
}


def case(size, make_field):
    """The forms, the conditions and the scalar output of a case.

    `size` is the cells along each axis for elasticity, or the triangles and the degree for seepage.
    After `"energy"`, the footing is pushed down, and the output reads every dof.
    """
    if size[0] == "seepage":
        msh = triangle_mesh(size[1])
        V, k = fem.functionspace(msh, ("Lagrange", size[2])), make_field(msh, 0.1, 1.0)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        ends = [
            fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
        ]
        bcs = [fem.dirichletbc(head, dofs, V) for head, dofs in zip((1.0, 0.0), ends, strict=True)]
        a, L = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Constant(msh, 0.0) * v * ufl.dx
        return a, L, bcs, lambda h: k * ufl.inner(ufl.grad(h), ufl.grad(h)) * ufl.dx
    is_pushed = size[0] == "energy"
    dim = len(size := size[is_pushed:])
    corners = [np.zeros(dim), np.array([30.0] * (dim - 1) + [10.0 if dim == 2 else 15.0])]
    create, shape = (
        (mesh.create_rectangle, "quadrilateral") if dim == 2 else (mesh.create_box, "hexahedron")
    )
    msh = create(MPI.COMM_SELF, corners, size, mesh.CellType[shape])
    V, E = (
        fem.functionspace(msh, ("Lagrange", 1, (dim,))),
        make_field(msh, 3.0, 1.0 if dim == 2 else 0.5),
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    e, nu = ufl.sym(ufl.grad(u)), 0.25
    stress = E / (1 + nu) * (e + nu / (1 - 2 * nu) * ufl.tr(e) * ufl.Identity(dim))

    def held(axis, marker):
        facets = mesh.locate_entities_boundary(msh, dim - 1, marker)
        return fem.dirichletbc(
            0.0, fem.locate_dofs_topological(V.sub(axis), dim - 1, facets), V.sub(axis)
        )

    bcs = [held(axis, lambda x: x[dim - 1] < 1e-9) for axis in range(dim)]
    bcs += [held(k, lambda x, k=k: abs(x[k] - 15) > 15 - 1e-9) for k in range(dim - 1)]
    top = corners[1][-1] - 1e-9
    loaded = mesh.locate_entities_boundary(
        msh, dim - 1, lambda x: (x[dim - 1] > top) & (abs(x[: dim - 1] - 15) < 1.01).all(axis=0)
    )
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, dim - 1, loaded, 1))(1)
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    if is_pushed:
        dofs = fem.locate_dofs_topological(V.sub(dim - 1), dim - 1, loaded)
        bcs.append(fem.dirichletbc(-0.01, dofs, V.sub(dim - 1)))
        L = fem.Constant(msh, 0.0) * v[0] * ufl.dx
        return a, L, bcs, lambda w: ufl.replace(a, {u: w, v: w})
    return a, -v[dim - 1] * ds, bcs, lambda w: -w[dim - 1] * ds


def peer(size, solver):
    """What gives the seconds of one solve with a new coefficient, which itself costs nothing."""
    fields = []

    def plain(msh, *_):
        fields.append(fem.Function(fem.functionspace(msh, ("DG", 0))))
        return fields[0]

    a, L, bcs, _ = case(size, plain)
    options = SOLVERS[solver] | {"ksp_error_if_not_converged": True}
    problem = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="b_")
    V = problem.u.function_space
    if V.value_shape and "GAMG" in solver:
        x = V.tabulate_dof_coordinates()[:, : V.value_shape[0]].copy()
        coordinates = PETSc.Vec().createWithArray(x, bsize=x.shape[1], comm=MPI.COMM_SELF)
        problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    rng = np.random.default_rng(0)

    def second():
        times = []
        while sum(times) < 1.0:
            fields[0].x.array[:] = rng.lognormal(0.0, 0.4, len(fields[0].x.array))
            times.append(fastest(problem.solve, 1))
        return np.mean(times)

    return second


def baseline(size, solver):
    """The least of those."""
    second = peer(size, solver)
    return {"seconds": min(second() for _ in range(REPEATS))}


def study(size):
    """The same case with a random field, and a function that times a run of it."""
    import sfem_fenicsx as sfem  # The baseline's memory is measured without it.

    def field(msh, theta, cv):
        rho, marginal = (
            sfem.Exponential(scale_of_fluctuation=theta),
            sfem.LogNormal(mean=1.0, cv=cv),
        )
        return sfem.RandomField(fem.functionspace(msh, ("DG", 0)), rho, marginal, name="E")

    a, L, bcs, output = case(size, field)
    problem = sfem.LinearProblem(a, L, bcs=bcs)

    def run(samples, with_field=False, sleeps=False, **keywords):
        outputs = {"scalar": output(problem.u)} | ({"u": problem.u} if with_field else {})
        start = time.perf_counter()
        if not sleeps:
            sfem.monte_carlo(problem, outputs, samples=samples, seed=1, **keywords)
        seconds, others = time.perf_counter() - start, MPI.COMM_WORLD.Ibarrier()
        while not others.Test():  # A rank that waits in MPI keeps its core busy.
            time.sleep(1e-3)
        return MPI.COMM_WORLD.allreduce(seconds, MPI.MAX)

    return problem, run


def ours(size):
    """Seconds for all that comes before a study's first samples, and what kind of study it is."""
    start = time.perf_counter()
    problem, run = study(size)
    run(8)
    found = {"set-up": time.perf_counter() - start, "dofs": len(problem.u.x.array)}
    return found | {"flops": problem._tuned_path.reduced.symbolic.flops, "reason": problem.reason}


def paired(size, samples, solver):
    """Seconds for each further sample of a study, and the peer's, in the median paired round."""
    run, second = study(size)[1], peer(size, solver)
    run(8), second()
    rounds = [((run(8 + samples) - run(8)) / samples, second()) for _ in range(2 * REPEATS + 1)]
    own, other = sorted(rounds, key=lambda pair: pair[1] / pair[0])[REPEATS]
    return {"own": own, "peer": other}


def extras(samples):
    """Whole runs of the smallest case, in turns: the medians of their times over a plain run's.

    The saves are also timed by themselves, since whole runs can vary by more than they cost.
    """
    from sfem_fenicsx.studies.monte_carlo.run import Run

    _, run = study([60, 20])
    run(64, True)
    rounds, saves = [], []

    def timed(self, save=Run._save):
        saves.append(fastest(lambda: save(self), 1))

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Run, "_save", timed):
        for number in range(2 * REPEATS):
            path = Path(folder, str(number))
            rounds.append([run(samples), run(samples, True), run(samples, True, checkpoint=path)])
    plain, field, saved = np.transpose(rounds)
    found = {"field": np.median(field / plain), "checkpoint": np.median(saved / field)}
    return found | {"saves": sum(saves) / saved.sum()}


def two_ranks(samples):
    """The gain of a second rank, and that of two processes which never speak to each other."""
    _, run = study([60, 20])
    run(64, True)
    comm, rounds = MPI.COMM_WORLD, []
    for _ in range(2 * REPEATS):
        alone = run(samples, True, comm=MPI.COMM_SELF, sleeps=comm.rank > 0)
        rounds.append([alone, run(samples, True), run(samples // 2, True, comm=MPI.COMM_SELF)])
    alone, shared, apart = np.transpose(rounds)
    empty = min(run(2, True) for _ in range(5))
    return {"shared": np.median(alone / shared), "apart": np.median(alone / apart), "empty": empty}


def dgemm():
    """The speed of a large dense product, in operations a second."""
    a = np.random.default_rng(0).random((2000, 2000))
    return {"speed": 2 * 2000**3 / fastest(lambda: a @ a)}
