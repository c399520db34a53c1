"""Footings that rotate."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import SELF, WORLD, box, error_of, mesh_of, on_ranks, quick_for, soil_field

pytestmark = pytest.mark.filterwarnings("ignore::sfem_fenicsx.MeshWarning")


def solved(ground, footings, **keywords):
    arguments = {"modulus": 1.0, "poisson_ratio": 0.3} | keywords
    model = soil.Settlement(ground, footings=footings, **arguments)
    return sfem.evaluate(model.problem, model.outputs)


def by_a_constraint_matrix(E, nu, low, high, rough, forces):
    """The settlement and slopes of a rigid plate, from DOLFINx's matrix and a dense solve."""
    msh, dim = E.function_space.mesh, len(low) + 1
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    e, f = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    a = E / (1 + nu) * (ufl.inner(e, f) + nu / (1 - 2 * nu) * ufl.tr(e) * ufl.tr(f)) * ufl.dx
    K, x = fem.assemble_matrix(fem.form(a)).to_dense(), V.tabulate_dof_coordinates()[:, :dim]
    plan = x[:, :-1]
    under = np.isclose(x[:, -1], 0) & (
        (plan > np.subtract(low, 1e-9)) & (plan < np.add(high, 1e-9))
    ).all(1)
    free = ~(np.isclose(x, x.min(0)) | np.isclose(x, x.max(0)))
    free[:, -1] = True
    free[np.isclose(x[:, -1], x[:, -1].min())] = False
    free[under] &= np.array([not rough] * (dim - 1) + [False])
    plate = np.zeros((len(x), dim, dim))
    plate[under, -1] = -np.column_stack([np.ones(len(x)), plan - np.add(low, high) / 2])[under]
    T = np.hstack([plate.reshape(-1, dim), np.eye(x.size)[:, free.ravel()]])
    return linalg.solve(T.T @ K @ T, np.pad(forces, (0, free.sum())))[:dim]


def plate(dim, rough, comm=SELF, **keywords):
    ground = soil.Stratum((6, 5, 2)[3 - dim :], (6, 5, 2)[3 - dim :], comm=comm)
    E = soil_field(ground.space, "E", length=2.0)
    load, e = (
        sfem.RandomVariable(ground.mesh, sfem.Normal(mean=mean, std=0.1 * mean), name=name)
        for name, mean in (("load", 2.0), ("e", 0.1))
    )
    moment = fem.Constant(ground.mesh, np.array([0.05, -0.2][: dim - 1]))
    footing = soil.Footing(
        centre=(2, 2.5)[: dim - 1], width=(2, 3)[: dim - 1], load=load, rough=rough,
        eccentricity=e if dim == 2 else (e, 0.02), moment=moment,
    )  # fmt: skip
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.3, footings=footing, **keywords)
    return model, (E, load, e)


def samples_and_slope(dim, rough, comm=WORLD):

    warnings.simplefilter("ignore", sfem.MeshWarning)
    model, _ = plate(dim, rough, comm)
    result = sfem.monte_carlo(model.problem, model.outputs, samples=2, seed=1)
    slopes = sfem.gradient(model.problem, model.outputs["tilt x"])[1]
    return model.problem.path, {name: x.samples for name, x in result.items()}, slopes


def on_a_shared_mesh(dim):
    ground = soil.Stratum((8, 2), (8, 2), comm=WORLD)
    pair = [soil.Footing(centre=x, width=1, load=1) for x in (0.5, 1.5)]
    return samples_and_slope(dim, rough=dim == 3), error_of(solved, ground, pair)


@pytest.mark.parametrize("dim", quick_for([2], [2, 3]))
def test_a_rigid_plate_matches_a_constraint_matrix_on_one_rank_and_on_two(dim):
    shared, refusals = zip(*on_ranks(2, on_a_shared_mesh, dim), strict=True)
    assert all("Footing 1 is rigid and touches footing 2" in text for text in refusals)
    for rough in (True, False):
        E, load, e = inputs = plate(dim, rough)[1]

        def truth(rough=rough, E=E, load=load, e=e):
            forces = load.value * np.array([1, e.value, 0.02]) + [0, 0.05, -0.2]
            return by_a_constraint_matrix(
                E, 0.3, (1, 1)[: dim - 1], (3, 4)[: dim - 1], rough, forces[:dim]
            )

        expected, ends = [], []
        for index in range(2):
            for item in inputs:
                item.draw(1, index)
            expected.append(truth())
        for step in (1e-4, -1e-4):
            for item in inputs:
                item.realize(np.full(item.dimension, step))
            ends.append(truth()[1])
        runs = [samples_and_slope(dim, rough, SELF)]
        runs += shared * (rough == (dim == 3))
        for number, (path, found, slopes) in enumerate(runs):
            assert path == ("general" if number else "tuned")
            rows = np.transpose([found[name] for name in ("settlement", "tilt x", "tilt y")[:dim]])
            assert rows == pytest.approx(np.array(expected), rel=1e-9)
            assert found["tilt"] == pytest.approx(np.linalg.norm(rows[:, 1:], axis=1))
            total = sum(slope.sum() for slope in slopes.values())
            assert total == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-6)


@pytest.mark.parametrize(("rigid", "factor"), [(True, 4 / np.pi), (False, 9 / (2 * np.pi))])
def test_a_strip_rocks_on_a_half_plane(rigid, factor):
    half = np.concatenate([1 - np.geomspace(1, 1e-4, 14), [1.0], 1 + np.geomspace(1e-4, 199, 24)])
    lines = np.concatenate([200 - half[:0:-1], 200 + half])
    ground = soil.Stratum((400, 200), (lines, np.append(0, np.geomspace(1e-4, 200, 24))))
    strip = soil.Footing(centre=200, width=2, load=10, moment=1.0, rigid=rigid, rough=False)
    # The tilt is that factor times M (1 − ν²) / (E b²), with the half-width b.
    assert solved(ground, strip, degree=3)["tilt x"] == pytest.approx(factor * 0.91, rel=1e-3)


@pytest.mark.parametrize("rigid", [True, False])
def test_reciprocity_and_the_outputs_of_several_footings(rigid):
    ground = soil.Stratum((12, 3), (12, 3))
    loads = [fem.Constant(ground.mesh, x) for x in (0.0, 0.0, 0.0)]
    footings = [
        soil.Footing(centre=2, width=2, load=loads[0]),
        soil.Footing(centre=5, width=2, load=loads[1], moment=loads[2], rigid=rigid),
        soil.Footing(centre=10, width=2, load=0, rotates=True),
    ]
    model = soil.Settlement(ground, modulus=1.0, poisson_ratio=0.3, footings=footings)
    compliance = []
    for unit in np.eye(3):
        for load, value in zip(loads, unit, strict=True):
            load.value = value
        x = sfem.evaluate(model.problem, model.outputs)
        compliance.append([x["settlement 1"], x["settlement 2"], x["tilt x 2"]])
        slopes = np.diff([x[f"settlement {k}"] for k in (1, 2, 3)]) / [3, 5]
        assert x["angular distortion"] == pytest.approx(abs(slopes).max())
        assert x["tilt"] == pytest.approx(max(abs(x["tilt x 2"]), x["tilt 3"]))
    assert "tilt 1" not in x and abs(compliance[0][2]) > 1e-3
    assert compliance == pytest.approx(np.transpose(compliance), abs=1e-12)


def test_footings_that_do_not_rotate_keep_their_outputs():
    pads = [soil.Footing(centre=at, width=1, load=at[0]) for at in [(1.5, 1.5), (4.5, 5.5)]]
    ground = soil.Stratum((6, 7, 2), (6, 7, 2))
    model = soil.Settlement(ground, modulus=1.0, poisson_ratio=0.3, footings=pads)
    assert [*model.outputs] == [
        "settlement",
        "differential settlement",
        "settlement 1",
        "settlement 2",
    ]
    x = sfem.evaluate(model.problem, model.outputs | {"β": model.angular_distortion})
    assert x["β"] == pytest.approx(x["differential settlement"] / 5)


def tagged_top(msh, inside):
    top = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[2], x[2].max()) & inside(x))
    return soil.Ground(msh, mesh.meshtags(msh, 2, top, np.ones(len(top), dtype=np.int32)))


def test_a_skew_pad_in_map_coordinates_gets_its_force_and_both_moments():
    msh = box((5, 5, 2), size=(5, 5, 2))
    ground = tagged_top(
        msh, lambda x: (x[:2] > 0.9).all(0) & (x[:2] < 4.1).all(0) & (x[:2].min(0) < 2.1)
    )
    origin = np.array([4e5, 6e6])
    msh.geometry.x[:, :2] += origin
    footing = soil.Footing(tag=1, load=3.0, eccentricity=(0.1, -0.05), rigid=False)
    model = soil.Settlement(ground, modulus=1.0, poisson_ratio=0.3, footings=footing)
    L = model.problem.definition()["form L"]
    forces = -fem.assemble_vector(fem.form(L)).array[2::3]
    x = model.displacement.function_space.tabulate_dof_coordinates()[:, :2] - origin
    assert forces.sum() == pytest.approx(3.0)
    assert forces @ x / 3 == pytest.approx([2.1 + 0.1, 2.1 - 0.05])  # The L's centroid is at 2.1.


def test_a_curved_footing_carries_its_whole_load():
    x = [(0, -1), (2, -1), (0, 0), (2, 0), (1, -1), (0, -0.5), (2, -0.5), (1, 0.5), (1, -0.25)]
    msh = mesh_of("quadrilateral", x, [range(9)], degree=2)
    top = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > -0.1)
    ground = soil.Ground(msh, mesh.meshtags(msh, 1, top, np.ones(1, dtype=np.int32)))
    footing = soil.Footing(tag=1, load=3.0)
    model = soil.Settlement(ground, modulus=1.0, poisson_ratio=0.3, footings=footing, degree=2)
    x = sfem.evaluate(
        model.problem, model.outputs | {"top": sfem.PointValue(model.displacement[1], (0, 0))}
    )
    assert x["settlement"] == pytest.approx(-x["top"], rel=1e-9)


def test_the_middle_third_and_a_plane_of_symmetry():
    ground = soil.Stratum((8, 2), (8, 2))
    solved(ground, soil.Footing(centre=3.5, width=3, load=2, eccentricity=-0.5))
    with pytest.warns(UserWarning, match="outside the middle third"):
        solved(ground, soil.Footing(centre=3.5, width=3, load=2, eccentricity=-0.5, moment=-0.01))
    with pytest.warns(UserWarning, match="plane of symmetry"):
        solved(ground, soil.Footing(centre=1, width=2, load=2, rotates=True))


@pytest.mark.parametrize(
    ("footing", "keywords", "message"),
    [
        ({"moment": 1, "rotates": False}, {}, "takes its moment"),
        ({"rigid": False, "rotates": False}, {}, "follows the soil"),
        ({"rotates": "x"}, {}, "True or False"),
        ({"moment": (1, 2)}, {}, "one value"),
        ({"eccentricity": np.nan}, {}, "must be finite"),
        ({"eccentricity": "left"}, {}, "eccentricity must be a number"),
        ({"rotates": True}, {"axisymmetric": True}, "not axisymmetric"),
        ({"centre": 1, "width": 4}, {"axisymmetric": True}, "crosses the axis"),
    ],
)
def test_bad_footings(footing, keywords, message):
    with pytest.raises(sfem.Error, match=message):
        given = soil.Footing(**{"centre": 4, "width": 2, "load": 1} | footing)
        solved(soil.Stratum((8, 2), (8, 2)), given, **keywords)
