"""What DOLFINx's LinearProblem takes, written as a user would, on one rank and on two."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import div, dS, ds, dx, grad, inner

import sfem_fenicsx as sfem

from support import SELF, WORLD, box, dg0, flow, lagrange, on_ranks, quick_for, soil_field

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SAMPLES = 3


def facets(msh, marker=lambda x: x[0] > -1):
    return mesh.locate_entities_boundary(msh, 1, marker)


def mixed_darcy(comm):
    msh = box((5, 4), shape="triangle", comm=comm)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W, k = fem.functionspace(msh, basix.ufl.mixed_element(parts)), soil_field(dg0(msh))
    (q, h), (r, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    n, x, Q = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh), W.sub(0).collapse()[0]
    sealed = facets(msh, lambda x: abs(x[1] - 0.5) > 0.499)
    dofs = fem.locate_dofs_topological((W.sub(0), Q), 1, sealed)
    a, L = (inner(q, r) / k - h * div(r) - div(q) * w) * dx, -(1 - x[0]) * inner(r, n) * ds
    keywords = {"bcs": [fem.dirichletbc(fem.Function(Q), dofs, W.sub(0))]}
    return a, L, keywords, {}, [k], lambda u: u.sub(0)[0] * dx + u.sub(1) ** 2 * dx


def cavity(comm):
    msh = box((4, 4), shape="triangle", comm=comm)
    V, Q = fem.functionspace(msh, ("P", 2, (2,))), lagrange(msh)
    viscosity, lid = soil_field(dg0(msh)), fem.Function(V)
    lid.interpolate(lambda x: [(x[1] > 0.999) * x[0] * (1 - x[0]), 0 * x[0]])
    return msh, V, Q, viscosity, lid


def stokes_blocks(comm):
    msh, V, Q, viscosity, lid = cavity(comm)
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    a = [[viscosity * inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-div(u) * q * dx, None]]
    L = [viscosity * v[1] * dx, ufl.ZeroBaseForm((q,))]
    bcs, level = (
        [fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, facets(msh)))],
        fem.Function(Q),
    )
    level.x.array[:] = 1.0
    own, x = {"nullspace": [[None, level]]}, ufl.SpatialCoordinate(msh)
    return (
        a,
        L,
        {"bcs": bcs, "kind": "mpi"},
        own,
        [viscosity],
        lambda u: (x[0] - 0.5) * u[1] * dx + x[1] * u[0][0] * dx,
    )


def stokes_mixed(comm):
    msh, V, Q, viscosity, lid = cavity(comm)
    W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (viscosity * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    walls = facets(msh, lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.499))
    bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))]
    return a, v[0] * dx, {"bcs": bcs}, {}, [viscosity], lambda w: (w.sub(0).sub(1) + w[2]) * dx


def plate(comm):
    """Kirchhoff's plate, simply supported, by interior penalties."""
    msh = box((5, 5), shape="triangle", comm=comm)
    V, D = lagrange(msh, 2), soil_field(dg0(msh), cv=0.2)
    w, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    moment, kink = (lambda w: D * div(grad(w))), (lambda w: ufl.jump(grad(w), n))
    penalty = 20 * ufl.avg(D) / ufl.avg(ufl.CellDiameter(msh))
    a = moment(w) * div(grad(v)) * dx + penalty * kink(w) * kink(v) * dS
    a -= (ufl.avg(moment(w)) * kink(v) + ufl.avg(moment(v)) * kink(w)) * dS
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets(msh)), V)]
    return a, v * dx, {"bcs": bcs}, {}, [D], lambda w: w * dx


def neumann(comm, drift=0.0):
    s = flow(box((6, 5), comm=comm))
    x, own = ufl.SpatialCoordinate(s.msh), PETSc.NullSpace().create(constant=True, comm=comm)
    a = s.a + drift * s.u.dx(1) * s.v * dx if drift else s.a
    return (
        a,
        (x[0] - 0.5) * s.v * dx,
        {},
        {"nullspace": own},
        [s.k],
        lambda u: (x[0] - 0.5) * u * dx,
    )


def facet_load(comm):
    s = flow(box((6, 5), comm=comm))
    top = facets(s.msh, lambda x: x[1] > 0.999)
    edge, to_parent, *_ = mesh.create_submesh(s.msh, 1, top)
    on_top = ufl.Measure("ds", s.msh, 1, subdomain_data=mesh.meshtags(s.msh, 1, np.sort(top), 1))
    q, keywords = soil_field(dg0(edge), "q"), {"bcs": s.bcs, "entity_maps": [to_parent]}
    return s.a, q * s.v * on_top, keywords, {}, [s.k, q], lambda u: q * u * on_top


def multiplier(comm):
    """A boundary value imposed by a multiplier on a facet submesh."""
    s = flow(box((6, 5), comm=comm))
    left = facets(s.msh, lambda x: x[0] < 1e-9)
    edge, to_parent, *_ = mesh.create_submesh(s.msh, 1, left)
    on_left = ufl.Measure("ds", s.msh, 1, subdomain_data=mesh.meshtags(s.msh, 1, np.sort(left), 1))
    W = ufl.MixedFunctionSpace(s.V, lagrange(edge))
    (u, m), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = s.k * inner(grad(u), grad(v)) * dx(s.msh) + (m * v + u * w) * on_left
    level = sfem.RandomVariable(s.msh, sfem.Normal(mean=0.0, std=1.0), name="level")
    L = v * dx(s.msh) + w * on_left
    bcs = [fem.dirichletbc(level, s.bcs[1].dof_indices()[0], s.V)]
    keywords = {"bcs": bcs, "entity_maps": [to_parent], "kind": "mpi"}
    return *map(ufl.extract_blocks, (a, L)), keywords, {}, [s.k, level], lambda u: u[1] * on_left


CASES = [mixed_darcy, stokes_blocks, stokes_mixed, plate, neumann, facet_load, multiplier]


def compared(case, comm):
    """The study's samples and one slope, and those of DOLFINx's own LinearProblem."""
    a, L, keywords, own, inputs, output = case(comm)
    problem = sfem.LinearProblem(a, L, **keywords, **own)
    fields = dict(
        zip("up", problem.u if isinstance(problem.u, list) else [problem.u], strict=False)
    )
    result = sfem.monte_carlo(problem, {"J": output(problem.u), **fields}, samples=SAMPLES, seed=1)
    gradient = sfem.gradient(problem, output(problem.u))[1]
    options = MUMPS | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-12} if own else MUMPS
    plain = petsc.LinearProblem(a, L, **keywords, petsc_options=options, petsc_options_prefix="p_")
    for key, value in options.items():
        PETSc.Options("p_")[key] = value
    J = fem.form(output(plain.u), entity_maps=keywords.get("entity_maps"))

    def solve(prepare):
        for item in inputs:
            prepare(item)
        plain.solve()
        return comm.allreduce(fem.assemble_scalar(J))

    expected = [solve(lambda item, k=k: item.draw(1, k)) for k in range(SAMPLES)]
    ends = [solve(lambda x, h=h: x.realize(h * np.ones(x.dimension))) for h in (1e-5, -1e-5)]
    for key in options:
        del PETSc.Options("p_")[key]
    slope = sum(gradient[item.name].sum() for item in inputs)
    return result["J"].samples, expected, slope, (ends[0] - ends[1]) / 2e-5, problem.path


def all_compared(half, comm=WORLD):
    return [compared(case, comm) for case in CASES[half::2]]


@pytest.mark.parametrize("half", quick_for([0], [0, 1]))
def test_each_case_gives_dolfinxs_samples_and_slopes_on_one_rank_and_on_two(half):
    serial = all_compared(half, SELF)  # first, so that no rank waits for the compiler
    for case, alone, shared in zip(
        CASES[half::2], serial, on_ranks(2, all_compared, half)[0], strict=True
    ):
        for samples, expected, slope, difference, _ in (alone, shared):
            assert samples == pytest.approx(expected, rel=1e-9, abs=0), case
            assert samples == pytest.approx(alone[0], rel=1e-9, abs=0), case
            assert slope == pytest.approx(difference, rel=1e-6), case
        assert (alone[-1] == "tuned") == (case in (plate, mixed_darcy, stokes_mixed))


def test_stokes_flow_by_minres_and_a_block_preconditioner():
    a, L, keywords, own, _, output = stokes_blocks(SELF)
    q = L[1].arguments()[0]
    P = [[a[0][0], None], [None, ufl.TrialFunction(q.ufl_function_space()) * q * dx]]
    options = {"ksp_type": "minres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "additive", "fieldsplit_0_pc_type": "lu"}
    options |= {"fieldsplit_1_pc_type": "jacobi"}
    found = []
    for more in ({}, {"P": P, "petsc_options": options, "kind": "nest"}):
        problem = sfem.LinearProblem(a, L, **keywords | more, **own)
        found.append(sfem.monte_carlo(problem, {"J": output(problem.u)}, samples=3, seed=1)["J"])
        assert abs(problem.solve()[1].x.array.sum()) < 1e-12
    assert "minres and fieldsplit" in problem.reason
    assert found[1].samples == pytest.approx(found[0].samples, rel=1e-8)


def test_a_condition_on_a_zero_block_replaces_the_null_space():
    a, L, keywords, own, _, output = stokes_blocks(SELF)
    Q = L[1].arguments()[0].ufl_function_space()
    with pytest.raises(sfem.SolveError, match=r"singular.*nullspace="):
        sfem.LinearProblem(a, L, **keywords).solve()
    bcs = [*keywords["bcs"], fem.dirichletbc(0.0, np.zeros(1, dtype=np.int32), Q)]
    problems = sfem.LinearProblem(a, L, **keywords, **own), sfem.LinearProblem(a, L, bcs=bcs)
    free, pinned = (sfem.evaluate(p, {"J": output(p.u)})["J"] for p in problems)
    assert pinned == pytest.approx(free, rel=1e-9)


@pytest.mark.parametrize("drift", [0.0, 2.0])
def test_a_load_out_of_balance_is_balanced_with_a_warning(drift):
    a, L, _, own, (k,), _ = neumann(SELF, drift)
    L += k * L.arguments()[0] * dx
    problem, N = sfem.LinearProblem(a, L, **own), np.ones((42, 1))
    k.draw(1)
    with pytest.warns(UserWarning, match="out of balance"):
        found = problem.solve().x.array
    A, b = fem.assemble_matrix(fem.form(a)).to_dense(), fem.assemble_vector(fem.form(L)).array
    bordered = np.linalg.solve(np.block([[A, N], [N.T, np.zeros((1, 1))]]), np.append(b, 0))
    assert found == pytest.approx(bordered[:-1], abs=1e-12)


def test_the_rigid_motions_of_a_free_body():
    msh = box((5, 4))
    V, E, n = fem.functionspace(msh, ("P", 1, (2,))), soil_field(dg0(msh)), ufl.FacetNormal(msh)
    u, v, motions = ufl.TrialFunction(V), ufl.TestFunction(V), [fem.Function(V) for _ in range(3)]
    for k, motion in enumerate(motions):
        motion.interpolate(
            lambda x, k=k: [[x[0] ** 0, 0 * x[0]], [0 * x[0], x[0] ** 0], [-x[1], x[0]]][k]
        )
    a, L = E * inner(ufl.sym(grad(u)), grad(v)) * dx, inner(n, v) * ds
    problem = sfem.LinearProblem(a, L, nullspace=motions)
    assert sfem.evaluate(problem, {"J": div(problem.u) * dx}, at={"k": 4})["J"] == pytest.approx(
        0.5
    )
    with pytest.raises(sfem.SolveError, match="singular"):
        sfem.LinearProblem(a, L, nullspace=motions[:2]).solve()
    with pytest.raises(sfem.SolveError, match="not one of the matrix"):
        sfem.LinearProblem(a + inner(u, v) * dx, L, nullspace=motions).solve()


def test_compiler_options_reach_the_compilers(tmp_path):
    s = flow(jit_options={"cache_dir": tmp_path}, form_compiler_options={"table_atol": 0.3})
    plain = petsc.LinearProblem(
        s.a, s.v * dx, bcs=s.bcs, petsc_options=MUMPS, petsc_options_prefix="c_",
        form_compiler_options={"table_atol": 0.3},
    )  # fmt: skip
    coarse = sfem.LinearProblem(s.a, s.v * dx, bcs=s.bcs, form_compiler_options={"table_atol": 0.3})
    usual = sfem.LinearProblem(s.a, s.v * dx, bcs=s.bcs).solve().x.array
    assert coarse.solve().x.array == pytest.approx(plain.solve().x.array) != usual
    assert list(tmp_path.rglob("*.so"))


def test_dolfinxs_block_problem_with_a_zero_form():
    s = flow()
    Q = s.V.clone()
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    a, L = [[s.a, None], [-s.u * q * dx, p * q * dx]], [s.L, ufl.ZeroBaseForm((q,))]
    problem = petsc.LinearProblem(
        a, L, bcs=s.bcs, kind="mpi", petsc_options=MUMPS, petsc_options_prefix="z_"
    )
    found = sfem.monte_carlo(problem, {"J": problem.u[1] * dx}, samples=3, seed=1)["J"]
    expected = sfem.monte_carlo(s.problem, {"J": s.h * dx}, samples=3, seed=1)["J"]
    assert found.samples == pytest.approx(expected.samples, rel=1e-9)


def test_point_values_of_a_mixed_elements_parts():
    a, L, keywords, _, _, _ = stokes_mixed(SELF)
    problem = sfem.LinearProblem(a, L, **keywords)
    w, point = problem.u, (0.3, 0.41)
    ways = [w[1], w.sub(0)[1], w.sub(0).sub(1), ufl.split(w)[0][1]]
    outputs = {str(k): sfem.PointValue(way, point) for k, way in enumerate(ways)}
    found = list(sfem.evaluate(problem, outputs).values())
    assert found == pytest.approx([found[0]] * 4, rel=1e-12) and found[0]


def test_a_conditions_space_may_be_a_python_object(monkeypatch):
    s = flow()
    expected = s.problem.solve().x.array
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: s.V))
    assert sfem.LinearProblem(s.a, s.L, bcs=s.bcs).solve().x.array == pytest.approx(expected)


def test_bad_blocks_and_null_spaces():
    s = flow()
    a, L, keywords, *_ = facet_load(SELF)
    for arguments, more, message in [
        ((a, L), {"bcs": keywords["bcs"]}, "entity_maps"),
        (([[s.a, None]], [s.L]), {}, "n lists of n forms"),
        (([[s.a, None], [None, None]], [s.L, None]), {}, "Row or column 1"),
        (([[s.a, None], [None, s.a]], [s.L, s.L]), {"bcs": s.bcs}, r"V.clone\(\)"),
        (([[s.a]], [s.a]), {}, "L must be a UFL form with a test"),
        ((s.a, s.L), {"nullspace": [s.k]}, "list of Functions"),
        ((s.a, s.L), {"nullspace": [fem.Function(s.V)]}, "are zero"),
    ]:
        with pytest.raises(sfem.Error, match=message):
            sfem.LinearProblem(*arguments, **more)
    with pytest.raises(AttributeError, match="reads bcs once"):
        s.problem.bcs = []


def test_a_symmetric_tensor_in_a_continuous_space():
    s = flow(box((2, 2, 2)))
    x = ufl.SpatialCoordinate(s.msh) + ufl.as_vector([1, 2, 3])
    element = basix.ufl.element("P", "hexahedron", 1, shape=(3, 3), symmetry=True)
    T, tensor = fem.functionspace(s.msh, element), ufl.outer(x, x)
    expected = fem.Function(T)
    expected.interpolate(fem.Expression(tensor, T.element.interpolation_points))
    found = sfem.evaluate(s.problem, {"T": sfem.Interpolated(tensor, T)})["T"]
    assert found.x.array == pytest.approx(expected.x.array)
