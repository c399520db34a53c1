"""Problems and samples that have no trustworthy answer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx, grad, inner

import sfem_fenicsx as sfem

from support import box, dg0, flow, lagrange, soil_field

LU = {"ksp_type": "preonly", "pc_type": "lu"}
PATHS = {
    "tuned": lambda a, L, bcs: sfem.LinearProblem(a, L, bcs=bcs),
    "general": lambda a, L, bcs: sfem.LinearProblem(a, L, bcs=bcs, petsc_options=LU),
    "dolfinx": lambda a, L, bcs: petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options=LU, petsc_options_prefix="guards_"
    ),
}


def normal_field(msh, mean=1.0, std=0.5):
    marginal = sfem.Normal(mean=mean, std=std)
    return sfem.RandomField(dg0(msh), sfem.Exponential(length=0.3), marginal, name="E")


def negative_samples(field, samples):
    return [i for i in range(samples) if field.draw(1, i) or field.x.array.min() < 0]


@pytest.mark.parametrize("path", PATHS)
def test_missing_supports(path):
    s = flow()
    problem = PATHS[path](s.a, s.v * dx, [])
    with pytest.raises(sfem.SolveError, match=r"singular.*[Ss]upports"):
        sfem.monte_carlo(problem, {"u": problem.u}, samples=2, seed=1)


def test_supports_that_leave_one_rigid_motion():
    msh = box((6, 4))
    V, E = fem.functionspace(msh, ("P", 1, (2,))), soil_field(dg0(msh))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pin = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    a, bcs = E * inner(ufl.sym(grad(u)), grad(v)) * dx, [fem.dirichletbc(np.zeros(2), pin, V)]
    problem = sfem.LinearProblem(a, v[1] * dx, bcs=bcs)
    for call in (problem.solve, lambda: problem.path):
        with pytest.raises(sfem.SolveError, match="singular"):
            call()


@pytest.mark.parametrize("path", PATHS)
def test_one_negative_cell_is_named_and_touches_no_other_sample(path):
    s = flow(k=normal_field(box((6, 5))))
    problem, bad = PATHS[path](s.a, s.L, s.bcs), negative_samples(s.k, 60)
    outputs = {"total": problem.u * dx}
    with pytest.raises(
        sfem.SampleError, match=f"Sample {bad[0]} .*'E' is negative.*LogNormal"
    ) as e:
        sfem.monte_carlo(problem, outputs, samples=60, seed=1)
    assert e.value.index == bad[0] > 0
    result = sfem.monte_carlo(problem, outputs, samples=60, seed=1, record_failures=True)
    assert (
        list(result.failures) == bad == np.flatnonzero(np.isnan(result["total"].samples)).tolist()
    )
    neighbour = result.replay(bad[0] - 1)["total"]
    assert result["total"].samples[bad[0] - 1] == pytest.approx(neighbour, rel=1e-10)


@pytest.mark.parametrize("coefficient", [ufl.exp, lambda z: 10 + z, lambda z: 1 + z**2])
def test_an_input_that_scales_no_term_may_be_negative(coefficient):
    msh = box((6, 5))
    z = normal_field(msh, mean=0.5, std=1.0)
    s = flow(msh, coefficient(z))
    assert negative_samples(z, 10)
    assert not sfem.monte_carlo(s.problem, s.outputs, samples=10, seed=1).failures


@pytest.mark.parametrize("tuned", [True, False])
def test_a_matrix_that_stops_being_definite(tuned):
    s = flow()
    c = sfem.RandomVariable(s.msh, sfem.LogNormal(mean=5.0, cv=1.0), name="c")
    shift = c if tuned else ufl.sqrt(c**2 + 1e-9 * ufl.SpatialCoordinate(s.msh)[0])
    a = inner(grad(s.u), grad(s.v)) * dx - shift * s.u * s.v * dx
    problem = sfem.LinearProblem(a, s.L, bcs=s.bcs)
    result = sfem.monte_carlo(problem, {"u": problem.u}, samples=40, seed=1, record_failures=True)
    lowest = 6 * 36 * (1 - np.cos(np.pi / 6)) / (2 + np.cos(np.pi / 6))  # of the discrete problem
    assert ("random factors" in problem.reason) == tuned
    assert list(result.failures) == [i for i in range(40) if c.draw(1, i) or c.value > lowest] != []
    assert all("positive definite" in why for why in result.failures.values())


def test_a_solver_that_does_not_converge():
    s = flow(petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2})
    with pytest.raises(sfem.SampleError, match=r"Sample 0 .*did not converge"):
        sfem.monte_carlo(s.problem, s.outputs, samples=3, seed=1)


def test_bad_definitions():
    s = flow()
    other = fem.dirichletbc(0.0, np.zeros(1, dtype=np.int32), lagrange(s.msh, 2))
    for arguments, keywords, message in [
        ((s.L, s.L), {}, "a must be a UFL form with a trial and a test"),
        ((s.a, s.L), {"bcs": s.bcs[0]}, "list of conditions"),
        ((s.a, s.L), {"bcs": [other]}, "another space"),
        ((s.a, s.L), {"ties": [[0, 1], [1, 2]]}, "shares a dof"),
        ((s.a, s.L), {"options": {}}, "options"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sfem.LinearProblem(*arguments, **keywords)
