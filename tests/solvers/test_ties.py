import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import linalg

import sfem_fenicsx as sfem

from support import SELF, WORLD, box, coordinates, dg0, held, lagrange, on_ranks, shaken, soil_field

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def plates(comm=SELF, offset=0.0, **keywords):
    """One edge is a parabola, and a line inside is level. The first borders on fixed dofs."""
    msh = shaken(box((5, 4), comm=comm))
    V, k = lagrange(msh, 2), soil_field(dg0(msh))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), coordinates(V)
    level = sfem.RandomVariable(msh, sfem.Normal(mean=1.0, std=0.2), name="level")
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = level * ufl.SpatialCoordinate(msh)[0] ** 3 * v * ufl.dx
    edge = np.flatnonzero((x[:, 1] > 1 - 1e-9) & (x[:, 0] > 1e-9))[::-1]
    line = np.flatnonzero((x[:, 1] < 1e-9) & (x[:, 0] > 0.5))
    ties = [(edge, np.vander(x[edge, 0], 3) + np.array([0, offset, 0])), line]
    bcs = [held(V, level, 0.0)]
    problem = sfem.LinearProblem(a, L, bcs=bcs, ties=ties, **keywords)
    return problem, problem.u * ufl.SpatialCoordinate(msh)[1] * ufl.dx, locals()


def samples_and_slopes(comm=WORLD, **keywords):
    problem, mean, _ = plates(comm, **keywords)
    found = sfem.monte_carlo(problem, {"mean": mean}, samples=3, seed=1)["mean"].samples
    slopes = sfem.gradient(problem, mean)[1]
    return problem.path, np.concatenate([found, slopes["level"], slopes["k"]])


def by_a_constraint_matrix(s, mean):
    (edge, shapes), line = s["ties"]
    fixed, size = s["bcs"][0].dof_indices()[0], len(s["x"])
    T = np.zeros((size, size))
    T[np.concatenate([edge, line, np.setdiff1d(range(size), [*edge, *line])])] = np.pad(
        linalg.block_diag(shapes, np.ones((len(line), 1)), np.eye(size - len(edge) - len(line))),
        [(0, 0), (0, len(edge) + len(line) - 4)],
    )
    T[fixed] = 0.0
    T, given = T[:, T.any(axis=0)], np.isin(range(size), fixed) * float(s["level"].value)
    K = fem.assemble_matrix(fem.form(s["a"])).to_dense()
    b = fem.assemble_vector(fem.form(s["L"])).array - K @ given
    s["problem"].u.x.array[:] = given + T @ np.linalg.solve(T.T @ K @ T, T.T @ b)
    return fem.assemble_scalar(fem.form(mean))


def test_shapes_match_a_constraint_matrix_on_every_path():
    _, mean, s = plates()
    expected = []
    for index in range(3):
        s["k"].draw(1, index)
        s["level"].draw(1, index)
        expected.append(by_a_constraint_matrix(s, mean))
    for name in ("level", "k"):
        for step in 1e-4 * np.eye(s[name].dimension):
            ends = []
            for sign in (1, -1):
                for other in ("level", "k"):
                    s[other].realize(sign * step if other == name else np.zeros(s[other].dimension))
                ends.append(by_a_constraint_matrix(s, mean))
            expected.append((ends[0] - ends[1]) / 2e-4)
    runs = [samples_and_slopes(SELF), samples_and_slopes(SELF, petsc_options=LU)]
    runs += [*on_ranks(2, samples_and_slopes), samples_and_slopes(SELF, offset=1e3)]
    assert [path for path, _ in runs] == ["tuned", "general", "general", "general", "tuned"]
    for _, found in runs:
        assert found[:3] == pytest.approx(expected[:3], rel=1e-10)
        assert found[3:] == pytest.approx(expected[3:], abs=1e-9)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (np.ones((3, 2)), "not independent"),
        (np.eye(3, 4), "not independent"),
        (np.ones((2, 1)), "a row of shapes for each dof"),
        (np.ones(3), "a row of shapes for each dof"),
        (np.full((3, 1), np.nan), "not finite"),
    ],
)
def test_bad_shapes(shapes, message):
    s = plates()[2]
    with pytest.raises(ValueError, match=message):
        sfem.LinearProblem(s["a"], s["L"], ties=[(s["edge"][:3], shapes)])
