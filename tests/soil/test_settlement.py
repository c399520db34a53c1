import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import WORLD, box, by_position, on_ranks

ONE = [soil.Footing(centre=15.0, width=2.0, load=1000.0)]
TWO = [soil.Footing(centre=x, width=2.0, load=1000.0) for x in (10.0, 20.0)]


def once(model, name="settlement"):
    model.problem.solve()
    comm = model.displacement.function_space.mesh.comm
    return comm.allreduce(fem.assemble_scalar(fem.form(model.outputs[name])))


def fenton_griffiths(footings, theta, samples):
    stratum = soil.Stratum((30.0, 10.0), (60, 20))
    correlation, marginal = (
        sfem.Exponential(scale_of_fluctuation=theta),
        sfem.LogNormal(mean=40e3, cv=1),
    )
    E = sfem.RandomField(stratum.space, correlation, marginal, name="E")
    model = soil.Settlement(stratum, modulus=E, poisson_ratio=0.25, footings=footings)
    assert model.problem.path == "tuned"
    return sfem.monte_carlo(model.problem, model.outputs, samples=samples, seed=1)


def uniform_settlements():
    stratum = soil.Stratum((30.0, 10.0), (60, 20), comm=WORLD)
    one, two = (
        soil.Settlement(stratum, modulus=40e3, poisson_ratio=0.25, footings=f) for f in (ONE, TWO)
    )
    return once(one), once(two, "settlement 2")


def test_uniform_soil_on_one_rank_and_on_two():
    for one, two in [uniform_settlements(), *on_ranks(2, uniform_settlements)]:
        assert one == pytest.approx(0.03496396, rel=1e-6)
        assert two == pytest.approx(0.03543, abs=5e-6)


@pytest.mark.long
def test_one_footing_matches_an_independent_solver_of_200000_samples():
    n = 20_000
    x = fenton_griffiths(ONE, 3.0, n)["settlement"]
    assert x.mean == pytest.approx(0.05497, abs=3.5 * np.hypot(x.standard_error, 0.00004))
    assert x.std == pytest.approx(0.0194, abs=3.5 * 0.0194 * (5.9 / 4 / n) ** 0.5 + 5e-5)
    assert np.log(x.samples).mean() == pytest.approx(-2.9571, abs=3.5 * 0.3318 / n**0.5)
    assert np.log(x.samples).std() == pytest.approx(0.3318, abs=3.5 * 0.3318 / (2 * n) ** 0.5)
    estimates = [x.quantile(0.95), x.quantile(0.99), *(x.probability(above=d) for d in (0.1, 0.15))]
    for estimate, expected in zip(estimates, (0.0910, 0.1182, 0.0291, 0.00166), strict=True):
        assert estimate == pytest.approx(expected, abs=3.5 * np.ptp(estimate.interval) / 3.92)


def test_two_footings():
    result = fenton_griffiths(TWO, 1.0, 5000)
    first, second = result["settlement 1"], result["settlement 2"]
    both = 3.5 * 2**0.5  # The reference has a sampling error like ours.
    for x in (first, second):
        assert x.mean == pytest.approx(0.0525, abs=both * x.standard_error + 5e-5)
        assert x.std == pytest.approx(0.0081, abs=both * x.standard_error + 5e-5)
    differential = result["differential settlement"]
    assert differential.mean == pytest.approx(0.00895, abs=both * differential.standard_error)
    assert differential.samples == pytest.approx(abs(first.samples - second.samples))
    assert result["settlement"].samples == pytest.approx(np.maximum(first.samples, second.samples))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_confined_column_has_its_closed_form_mean_and_variance(dim):
    n, H, load, nu, a, cv = 20, 4.0, 100.0, 0.3, 1.5, 0.6
    stratum = soil.Stratum((1.0,) * (dim - 1) + (H,), (1,) * (dim - 1) + (n,))
    correlation = sfem.Exponential(length=(1e9,) * (dim - 1) + (a,))
    E = sfem.RandomField(stratum.space, correlation, sfem.LogNormal(mean=1e4, cv=cv), name="E")
    footing = soil.Footing(centre=(0.5,) * (dim - 1), width=1.0, load=load, rigid=False)
    model = soil.Settlement(stratum, modulus=E, poisson_ratio=nu, footings=footing)
    outputs = model.outputs | {"stress": model.stress, "strain": model.strain[dim - 1, dim - 1]}
    result = sfem.monte_carlo(model.problem, outputs, samples=4000, seed=1)

    # The settlement is Σ load h / Mᵢ, a sum of lognormals whose logarithms' covariance is known.
    t, s2, lag = H / n / a, np.log(1 + cv**2), abs(np.subtract.outer(range(n), range(n)))
    C = s2 * 2 / t**2 * np.where(lag, (np.cosh(t) - 1) * np.exp(-t * lag), t - 1 + np.exp(-t))
    strain = load * (1 + nu) * (1 - 2 * nu) / (1 - nu) / 1e4 * np.exp((s2 + C[0, 0]) / 2)
    variance = (strain * H / n) ** 2 * np.expm1(C).sum()
    x = result["settlement"]
    assert x.mean == pytest.approx(strain * H, abs=3.5 * x.standard_error)
    assert x.std**2 == pytest.approx(variance, rel=3.5 * ((x.kurtosis - 1) / 4000) ** 0.5)
    assert -result["strain"].mean.x.array.mean() * H == pytest.approx(x.mean)
    stress = np.full(3, -load * nu / (1 - nu))
    stress[dim - 1] = -load
    assert result["stress"].mean.x.array.reshape(-1, 3, 3) - np.diag(stress) == pytest.approx(
        0, abs=1e-8
    )
    assert result["stress"].std.x.array.max() < 1e-8


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_a_strip_in_3d_is_plane_strain():
    flat, solid = soil.Stratum((8, 4), (8, 4)), soil.Stratum((8, 3, 4), (8, 2, 4))
    strips = [
        soil.Footing(centre=3, width=2, load=5),
        soil.Footing(centre=(3, 1.5), width=(2, 3), load=15),
    ]
    a, b = (
        soil.Settlement(g, modulus=10.0, poisson_ratio=0.3, footings=f)
        for g, f in zip((flat, solid), strips, strict=True)
    )
    assert once(b) == pytest.approx(once(a), rel=1e-10)


@pytest.mark.parametrize(("rigid", "factor"), [(True, np.pi / 2), (False, 16 / (3 * np.pi))])
def test_a_disc_on_a_half_space(rigid, factor):
    near = 1 - np.geomspace(1, 0.003, 12)
    radii = np.concatenate([near, [1.0], 1 + np.geomspace(0.003, 1999, 45)])
    stratum = soil.Stratum((2000, 2000), (radii, np.append(0, np.geomspace(0.003, 2000, 45))))
    disc = soil.Footing(centre=0, width=2, load=np.pi, rigid=rigid, rough=False)
    model = soil.Settlement(
        stratum, modulus=1.0, poisson_ratio=0.3, footings=disc, axisymmetric=True, degree=2
    )
    assert once(model) == pytest.approx(factor * (1 - 0.3**2), rel=2e-3)  # Boussinesq


def test_self_weight():
    model = soil.Settlement(
        soil.Stratum((2, 5), (2, 4)), modulus=300.0, poisson_ratio=0.0, unit_weight=18.0
    )
    assert once(model) == pytest.approx(18 * 5**2 / (2 * 300))


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_a_tagged_mesh_of_the_users():
    msh = box((8, 4), size=(8, 4), shape="triangle")
    markers = [lambda x: x[1] < 1e-9, lambda x: (x[1] > 4 - 1e-9) & (abs(x[0] - 3) < 1.01)]
    facets = [mesh.locate_entities_boundary(msh, 1, marker) for marker in markers]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat([5, 7], [len(f) for f in facets]).astype(np.int32)
    tags = mesh.meshtags(msh, 1, np.concatenate(facets)[order], values[order])
    ground = soil.Ground(msh, tags, {"base": 5})
    footings = [soil.Footing(tag=7, load=5.0), soil.Footing(centre=3, width=2, load=5.0)]
    a, b = (soil.Settlement(ground, modulus=10.0, poisson_ratio=0.3, footings=f) for f in footings)
    assert once(a) == pytest.approx(once(b))
    assert by_position(a.displacement)[-7:-4].ravel() == pytest.approx([0, -once(a)] * 3)
    with pytest.raises(ValueError, match=r"tag 9.*\[5, 7\]"):
        soil.Ground(msh, tags, {"base": 9})


@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_properties_must_stay_in_their_ranges():
    stratum = soil.Stratum((30, 10), (30, 3))
    nu = sfem.RandomField(
        stratum.space, sfem.Exponential(length=5), sfem.Normal(mean=0.35, std=0.06), name="nu"
    )
    first = next(i for i in range(200) if nu.draw(1, i) or nu.x.array.max() >= 0.5)
    for ratio in (nu, nu + 1e-15 * ufl.SpatialCoordinate(stratum.mesh)[0]):
        model = soil.Settlement(stratum, modulus=1.0, poisson_ratio=ratio, footings=ONE)
        with pytest.raises(sfem.SampleError, match=f"Sample {first} .*Poisson's ratio reaches 0.5"):
            sfem.monte_carlo(model.problem, model.outputs, samples=200, seed=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"footings": soil.Footing(centre=15.3, width=2, load=1)}, "edges on lines of the mesh"),
        ({"footings": soil.Footing(centre=30, width=2, load=1)}, "must lie on the top"),
        ({"footings": ONE + ONE}, "overlap"),
        ({"footings": []}, "Nothing loads"),
        ({"modulus": "stiff"}, "modulus must be a number"),
        ({"modulus": -1.0}, "modulus.*range"),
        ({"poisson_ratio": 0.5}, "Poisson's ratio.*range"),
    ],
)
@pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")
def test_bad_models(keywords, message):
    arguments = {"modulus": 1.0, "poisson_ratio": 0.3, "footings": ONE} | keywords
    with pytest.raises((TypeError, ValueError, sfem.SolveError), match=message):
        once(soil.Settlement(soil.Stratum((30, 10), (30, 3)), **arguments))


@pytest.mark.parametrize("size", [(20.0, 12.0), (8.0, 8.0, 6.0)])
def test_a_footing_in_a_pit_settles_less_and_converges(size):
    """It settles less than on the soil below its underside alone, which the soil above stiffens."""
    centre = tuple(x / 2 for x in size[:-1]) if size[2:] else size[0] / 2

    def settlement(depth, total, level=0):
        footing = soil.Footing(centre=centre, width=2.0, load=100.0, depth=depth)
        ground = soil.Stratum((*size[:-1], total), footings=footing, poisson_ratio=0.3, rows=1)
        model = soil.Settlement(
            ground.refined(level), modulus=1e4, poisson_ratio=0.3, footings=footing
        )
        return sfem.evaluate(model.problem, model.outputs)["settlement"]

    buried, bare = settlement(2.0, size[-1]), settlement(0.0, size[-1] - 2.0)
    assert 0.7 * bare < buried < 0.97 * bare
    if len(size) == 2:
        assert buried == pytest.approx(settlement(2.0, size[-1], 2), rel=0.01)
        assert settlement(1e-3, size[-1]) == pytest.approx(settlement(0.0, size[-1]), rel=0.01)
