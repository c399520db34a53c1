import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats
from ufl import ds, dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import (
    SELF,
    WORLD,
    box,
    dg0,
    flow,
    held,
    interval,
    lagrange,
    on_ranks,
    shaken,
    soil_field,
    volumes,
)

RHO, LOGNORMAL = sfem.TruncatedPower(length=0.8, power=3), sfem.LogNormal(mean=2.0, cv=0.6)
READINGS = sfem.Measurements([[0.3, 0.3], [0.7, 0.55]], [1.5, 2.5], error=[0.0, 0.1])


def misfit(problem, output, inputs, measure=None, comm=SELF):
    """The relative error of the gradient along a random line, against central differences."""
    rng = np.random.default_rng(0)
    xi, line = (
        {x.name: 0.5 * rng.standard_normal(x.dimension) for x in inputs[:1]} for _ in range(2)
    )
    for item in inputs[1:]:
        shared = item._source.stream == inputs[0]._source.stream
        for point in (xi, line):
            point[item.name] = (
                point[inputs[0].name] if shared else 0.5 * rng.standard_normal(item.dimension)
            )

    def value(t):
        for item in inputs:
            item.realize(xi[item.name] + t * line[item.name])
        problem.solve()
        return measure() if measure else comm.allreduce(fem.assemble_scalar(fem.form(output)))

    found, gradient = sfem.gradient(problem, output, xi, comm=comm)
    assert found == pytest.approx(value(0.0), rel=1e-10)
    streams = {item._source.stream: item.name for item in inputs}
    slope = sum(gradient[name] @ line[name] for name in streams.values())
    return abs(slope * 2e-4 / (value(1e-4) - value(-1e-4)) - 1)


METHODS = [
    sfem.Cholesky(),
    sfem.SparseCholesky(),
    sfem.CirculantEmbedding(tolerance=0.05),
    sfem.Spectral(modes=9),
    sfem.KarhunenLoeve(modes=9),
    sfem.FourierKL(modes=9),
    sfem.OLE(points=9),
    sfem.EOLE(grid=4, modes=9),
    sfem.MergedCells(around=[[0, 0]], growth=1.0),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_every_method_plain_and_conditioned(method):
    for msh in (box((6, 5)), shaken(box((6, 5)))):
        for keywords in ({}, {"measurements": READINGS, "restore_variance": True, "nugget": 0.1}):
            s = flow(
                k=sfem.RandomField(dg0(msh), RHO, LOGNORMAL, name="k", method=method, **keywords)
            )
            assert misfit(s.problem, s.rate, [s.k]) < 1e-6


@pytest.mark.parametrize(
    "marginal",
    [
        sfem.Normal(mean=5, std=1),
        sfem.LogNormal(mean=lambda x: 1 + x[1], std=1.0),
        stats.gamma(3.0),
        stats.truncnorm(-1, 2, loc=3),
        stats.beta(2, 5),
    ],
)
def test_every_marginal(marginal):
    s = flow(k=sfem.RandomField(dg0(box((6, 5))), RHO, marginal, name="k"))
    assert misfit(s.problem, s.rate, [s.k]) < 1e-6


def hard_problem(comm=WORLD):
    """Not symmetric, not linear in a field of point values, with random loads and boundaries."""
    msh = shaken(box((5, 4), shape="triangle", comm=comm))
    V = lagrange(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    z, g = sfem.RandomField(lagrange(msh, 2), RHO, name="z"), soil_field(V, name="g")
    q = soil_field(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2)), name="q"
    )
    load = sfem.RandomVariable(msh, stats.gumbel_r(2.0), name="load")
    a = (ufl.exp(z) * inner(grad(u), grad(v)) + load * u.dx(0) * v) * dx
    problem = sfem.LinearProblem(
        a, q * load**2 * v * dx(degree=2), bcs=[held(V, g, 0.0), held(V, load, 1.0)]
    )
    output = ufl.sin(problem.u * z) * dx + load * problem.u**2 * ds
    return misfit(problem, output, [z, g, q, load], comm=comm)


@pytest.mark.long
def test_a_hard_problem_on_one_rank_and_on_two():
    assert max(hard_problem(), *on_ranks(2, hard_problem)) < 1e-6


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_ties_a_group_and_a_derived_output():
    stratum = soil.Stratum((6, 2), (12, 4))
    marginals = {"E": LOGNORMAL, "nu": stats.uniform(0.1, 0.3)}
    E, nu = sfem.correlated_fields(
        stratum.space,
        sfem.Exponential(length=1),
        marginals,
        -0.5,
        measurements={"E": sfem.Measurements([[2.0, -0.6]], [1.5])},
    )
    footings = [soil.Footing(centre=x, width=1, load=1.0) for x in (1.5, 4.0)]
    model = soil.Settlement(stratum, modulus=E, poisson_ratio=nu, footings=footings)
    forms = [fem.form(model.outputs[f"settlement {k}"]) for k in (1, 2)]
    output = model.outputs["differential settlement"]
    assert (
        misfit(
            model.problem, output, [E, nu], lambda: np.ptp(list(map(fem.assemble_scalar, forms)))
        )
        < 1e-6
    )


def test_point_values_and_callables():
    s = flow(k=soil_field(dg0(box((6, 5))), method=sfem.KarhunenLoeve(modes=4)))
    for expression in (s.h, s.k * s.h.dx(0)):
        output = sfem.PointValue(expression, [0.4, 0.5])

        xi = {"k": [0.3, -0.2, 0.5, 0.1]}
        exact = sfem.gradient(s.problem, output, xi)[1]["k"]
        differences = sfem.gradient(lambda: s.problem.solve(), output, xi, inputs=[s.k])[1]["k"]
        assert exact == pytest.approx(differences, abs=1e-6 * np.linalg.norm(exact))


def test_the_perturbation_method_on_a_bar():
    msh, cv = interval(20), 0.05
    s = flow(k=soil_field(dg0(msh), cv=cv))
    found = sfem.perturbation(s.problem, s.rate)
    # The flow is the harmonic mean of k, so to first order it is the median times 1 + σ mean(z).
    gamma = sfem.variance_function(s.k.correlation, 1.0)
    assert found.mean == pytest.approx((1 + cv**2) ** -0.5) and found.solves == 2
    assert found.std == pytest.approx(found.mean * (np.log1p(cv**2) * gamma) ** 0.5)
    expected = sfem.covariance_matrix(dg0(msh), s.k.correlation) @ volumes(msh) / gamma
    assert found.maps["k"].x.array == pytest.approx(expected) and found.shares == pytest.approx(
        {"k": 1}
    )
    sampled = sfem.monte_carlo(s.problem, {"flow": s.rate}, samples=4000, seed=1)["flow"]
    assert found.std == pytest.approx(sampled.std, rel=4 / 8000**0.5)


def test_it_warns_where_the_variation_is_too_large():
    msh = box((6, 5))
    z = sfem.RandomField(dg0(msh), RHO, name="z")
    for k in (soil_field(dg0(msh), cv=1.0), ufl.exp(z)):
        s = flow(msh, k)
        with pytest.warns(UserWarning, match="too large for the perturbation method"):
            sfem.perturbation(s.problem, s.rate)
    s = flow(msh, ufl.exp(0.1 * z))
    assert sfem.perturbation(s.problem, s.rate).std > 0


@pytest.mark.parametrize("datum", [0.0, 1e4])
def test_a_derived_output_keeps_the_slope_of_a_part_whatever_its_value(datum):
    s = flow(k=soil_field(dg0(box((6, 6))), cv=0.1))
    tilt = (ufl.SpatialCoordinate(s.msh)[1] - 0.5) * s.h * ufl.dx  # zero at the medians
    part = tilt + fem.Constant(s.msh, datum) * ufl.dx
    derived = sfem.Derived(lambda t: 0.01 - np.expm1(20 * (t - datum)), [part])
    expected = -20 * sfem.gradient(s.problem, tilt)[1]["k"]
    found = sfem.gradient(s.problem, derived)[1]["k"]
    assert np.linalg.norm(found - expected) < 1e-6 * np.linalg.norm(expected)


def test_perturbation_warns_of_a_kink_that_matters_and_of_no_other():
    s = flow(k=soil_field(dg0(box((6, 5))), cv=0.1))
    with pytest.warns(UserWarning, match="jump or a kink"):
        assert sfem.perturbation(s.problem, ufl.max_value(s.k - 1.1, 0) * ufl.dx).std == 0
    far = sfem.perturbation(s.problem, sfem.Derived(lambda q: max(q, 0.1), [s.rate]))
    assert far.std == pytest.approx(sfem.perturbation(s.problem, s.rate).std) and far.solves == 2


def test_a_matrix_and_a_load_with_tags_of_their_own():
    s = flow()
    cells = np.arange(30, dtype=np.int32)
    one, two = (ufl.dx(1, subdomain_data=mesh.meshtags(s.msh, 2, c, 1)) for c in (cells, cells[:9]))
    a = s.k * ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) * one
    problem = sfem.LinearProblem(a, s.v * two, bcs=s.bcs, u=s.h)
    J = fem.form(s.h * ufl.dx)
    slopes = [sfem.gradient(problem, output)[1]["k"] for output in (s.h * ufl.dx, J)]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-8)
