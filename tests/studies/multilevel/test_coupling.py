"""One soil on two meshes: each level has its own distribution exactly, or the study is refused."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import sfem_fenicsx as sfem
from sfem_fenicsx.fields.coupling import Coupling

from support import box, dg0, flow, implied, lagrange, soil_field

RHO = sfem.Exponential(length=(0.8, 0.4))
SHORT = sfem.Spherical(length=0.9)
READINGS = sfem.Measurements([[0.3, 0.4], [0.5, 0.5], [0.25, 0.25]], [1.0, -0.5, 0.3])


def lower_half(msh):
    return mesh.locate_entities(msh, 2, lambda x: x[1] < 0.5 + 1e-9)


def points(msh):
    return fem.functionspace(msh, basix.ufl.quadrature_element(msh.topology.cell_name(), degree=2))


def field(V, **keywords):
    return [sfem.RandomField(V, RHO, name="z", **keywords)]


def pair(V, **keywords):
    marginals = dict.fromkeys("ab", sfem.Normal(mean=0.0, std=1.0))
    return sfem.correlated_fields(V, RHO, marginals, 0.6, measurements={"a": READINGS}, **keywords)


KINDS = {
    "averages": lambda m: field(dg0(m)),
    "nodes": lambda m: field(lagrange(m, 2), nugget=0.2),
    "midpoints": lambda m: field(dg0(m), average=False),
    "quadrature points": lambda m: field(points(m), measurements=READINGS, nugget=0.1),
    "a layer": lambda m: field(dg0(m), cells=lower_half(m), measurements=READINGS, nugget=0.3),
    "a trend": lambda m: field(dg0(m), marginal=sfem.Normal(mean=lambda x: x[1], std=2.0)),
    "cross-correlated": lambda m: pair(dg0(m)),
    "cross-correlated midpoints": lambda m: pair(dg0(m), average=False),
    "a sum": lambda m: [sfem.RandomField(dg0(m), 0.6 * RHO + 0.4 * SHORT, name="z")],
    "correlated variables": lambda m: sfem.correlated_variables(
        m, dict.fromkeys("ab", sfem.Normal(mean=1, std=2)), -0.6
    ),
    "a variable": lambda m: [sfem.RandomVariable(m, sfem.Normal(mean=1, std=2), name="z")],
}


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_level_has_its_own_mean_and_covariance_and_the_two_are_one_soil(kind, shape):
    fine, coarse = (KINDS[kind](box((n, n), shape=shape)) for n in (4, 2))
    coupling = Coupling(*([x._source for x in level] for level in (fine, coarse)), (None,) * 3)
    ((stream, n),) = coupling.streams.items()
    both, rows = coupling({stream: np.vstack([np.zeros(n), np.eye(n)])}), []
    for level, values in zip((fine, coarse), both, strict=True):
        found = np.hstack([values[x._source] for x in level])
        xi = np.vstack([np.zeros(level[0].dimension), np.eye(level[0].dimension)])
        own = np.hstack([x.values(xi) for x in level])
        rows.append(found[1:] - found[0])
        assert found[0] == pytest.approx(own[0], abs=5e-4)
        own = own[1:] - own[0]
        assert (
            np.abs(rows[-1].T @ rows[-1] - own.T @ own).max() < 5e-4 * (own**2).sum(0).max() + 2e-4
        )
    if kind in ("midpoints", "nodes"):
        x, y = (
            level[0].function_space.tabulate_dof_coordinates()[:, :2] for level in (fine, coarse)
        )
        rho = RHO(x[:, None], y)
        expected = rho if kind == "midpoints" else np.where(rho > 1 - 1e-9, 1.0, 0.8 * rho)
        assert rows[0].T @ rows[1] == pytest.approx(expected, abs=5e-4)
    if kind == "averages":
        assert rows[0].mean(axis=1) == pytest.approx(rows[1].mean(axis=1), abs=1e-12)
        assert np.abs(implied(coarse[0]) - rows[1].T @ rows[1]).max() < 1e-4


def study_of(make=lambda V, level: soil_field(V), cells=lambda level: 4 * 2**level, outputs=None):
    def study(level):
        msh = box((cells(level),) * 2)
        s = flow(msh, make(dg0(msh), level))
        return s.problem, {"flow": s.rate} | (outputs(s, level) if outputs else {})

    return study


def snapped(V, level):
    below = mesh.locate_entities(V.mesh, 2, lambda x: x[1] < 0.4)
    return 1 + soil_field(V, cells=below)


def with_trend(V, level):
    return sfem.RandomField(
        V, RHO, sfem.LogNormal(mean=lambda x: 1 + 0.1 * level * x[0], cv=0.3), name="k"
    )


def with_readings(V, level):
    return soil_field(V, measurements=sfem.Measurements([[0.3, 0.3]], [1.0 + level]))


def by(**keywords):
    return study_of(lambda V, level: soil_field(V, **keywords))


REFUSED = {
    "a restored series": (by(method=sfem.KarhunenLoeve(modes=8), restore_variance=True), "telesc"),
    "a share of the trace": (by(method=sfem.Spectral(error=0.1)), "does not telescope"),
    "a series at midpoints": (by(method=sfem.Spectral(error=0.1), average=False), "telescope"),
    "a nugget": (study_of(lambda V, level: soil_field(V, nugget=0.1 * level)), "telescope"),
    "a marginal": (study_of(lambda V, level: soil_field(V, cv=0.5 + level)), "same study.*cv=1.5"),
    "a length": (study_of(lambda V, level: soil_field(V, length=1 + level)), "same study"),
    "a name": (study_of(lambda V, level: soil_field(V, f"k{level}")), "same study.*'k1'"),
    "midpoints": (study_of(lambda V, level: soil_field(V, average=not level)), "same study"),
    "a trend": (study_of(with_trend), "same study.*varies in another way"),
    "readings": (study_of(with_readings), "same study.*readings"),
    "an output": (study_of(outputs=lambda s, level: {f"h{level}": s.h * ufl.dx}), "same study"),
    "a point": (
        study_of(outputs=lambda s, level: {"h": sfem.PointValue(s.h, (0.1 * level, 0.5))}),
        "same study.*the point",
    ),
    "a field output": (study_of(outputs=lambda s, level: {"h": s.h}), "scalar outputs"),
    "the same mesh": (study_of(cells=lambda level: 4), "not nested"),
    "a coarser mesh": (study_of(cells=lambda level: 8 // 2**level), "not nested"),
    "other lines": (study_of(cells=lambda level: 4 + 2 * level), "not nested"),
    "the third mesh": (study_of(cells=lambda level: 4 + 4 * level), "Level 2: .*not nested"),
    "a layer off the lines": (study_of(snapped), "not nested.*layers="),
}


@pytest.mark.parametrize("name", REFUSED)
def test_levels_that_are_not_one_study_are_refused(name):
    study, message = REFUSED[name]
    with pytest.raises(ValueError, match=message):
        sfem.multilevel_monte_carlo(study, tolerance={"flow": 0.1}, seed=1)


@pytest.mark.filterwarnings("ignore:No more than 3 refinements")
def test_a_number_that_changes_with_the_level_gives_no_bounded_answer():
    study = study_of(lambda V, level: fem.Constant(V.mesh, 30.0 + level) * soil_field(V))
    with pytest.warns(UserWarning, match="does not converge"):
        found = sfem.multilevel_monte_carlo(study, tolerance={"flow": 0.5}, seed=1, max_level=3)
    assert found["flow"].mean.interval == (-np.inf, np.inf) and not found.converged


def test_a_penalty_may_go_with_the_mesh():
    def study(level):
        s = flow(box((2 * 2**level,) * 2))
        a = s.a + 10.0 * 2**level * s.u * s.v * ufl.ds
        problem = sfem.LinearProblem(a, s.v * ufl.dx)
        return problem, {"mean": problem.u * ufl.dx}

    assert sfem.multilevel_monte_carlo(study, tolerance={"mean": 0.01}, seed=1).converged
