import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import integrate, special, stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.runtime import notices

from support import WORLD, box, on_ranks, soil_field


def solved(model):
    model.problem.solve()
    comm = model.head.function_space.mesh.comm
    return {
        name: comm.allreduce(fem.assemble_scalar(fem.form(x))) for name, x in model.outputs.items()
    }


def uniform(width, walls, k=2.0, **keywords):
    ground = soil.DamFoundation(depth=10.0, width=width, walls=walls, comm=WORLD, **keywords)
    return solved(soil.Seepage(ground, conductivity=k, upstream_head=3.0))


@pytest.mark.parametrize(
    ("depth", "flow", "gradient"), [(2.5, 0.73461, 1.25634), (5.0, 0.5, 0.59907)]
)
def test_sheet_piles_match_the_conformal_map(depth, flow, gradient):
    found = uniform(0.0, [(0.0, depth)])
    assert found == pytest.approx({"flow": 2 * 3 * flow, "exit gradient": 0.3 * gradient}, rel=0.01)


def test_a_flat_dam_matches_the_conformal_map():
    found = uniform(10.0, [])
    assert found["flow"] == pytest.approx(2 * 3 * 0.53318, rel=0.01)
    assert found["uplift"] == pytest.approx(9.81 * 10 * 3 / 2, rel=1e-3)  # by antisymmetry


def test_anisotropy_is_a_change_of_scale():
    found = uniform(20.0, [], k=(4.0, 1.0), reach=60.0)
    assert found["flow"] == pytest.approx(2 * 3 * 0.53318, rel=0.01)


@pytest.mark.long
def test_several_walls_on_a_distributed_mesh():
    walls = [(0.0, 4.0), (3.0, 2.0), (8.0, 3.0)]
    alone = uniform(8.0, walls)
    assert on_ranks(2, uniform, 8.0, walls)[1] == pytest.approx(alone, rel=1e-9)
    assert alone["flow"] < uniform(8.0, walls[:1])["flow"] < uniform(8.0, [])["flow"]


def test_what_flows_in_flows_out_in_every_sample():
    ground = soil.DamFoundation(depth=4.0, width=4.0, walls=[(1.0, 2.0)], cell_size=1.0, reach=12.0)
    rho, marginal = sfem.Exponential(length=(4.0, 1.0)), sfem.LogNormal(mean=1e-5, cv=3.0)
    top, bottom = ground.layer(0, 2), ground.layer(2, 4)
    kx, ky = sfem.correlated_fields(
        ground.space, rho, {"kx": marginal, "ky": marginal}, 0.7, cells=top
    )
    k = tuple(sfem.layered(field, (bottom, 1e-7)) for field in (kx, ky))
    level = sfem.RandomVariable(ground.mesh, stats.gumbel_r(3.0, 0.3), name="level")
    with notices.silenced(sfem.MeshWarning):  # The wall just touches far tighter soil.
        model = soil.Seepage(ground, conductivity=k, upstream_head=level)
    outputs = model.outputs | {"in": model.inflow, "head": model.head, "flux": model.flux}
    result = sfem.monte_carlo(model.problem, outputs, samples=300, seed=1)
    assert model.problem.path == "tuned" and result["flow"].samples.min() > 0
    assert result["in"].samples == pytest.approx(result["flow"].samples, rel=1e-9, abs=0)


def test_the_mean_of_ln_k_in_a_square_cell():
    stratum = soil.Stratum((1, 1), (32, 32))
    model = soil.FlowCell(stratum, conductivity=soil_field(stratum.space, cv=1.0, length=0.2))
    logs = np.log(
        sfem.monte_carlo(model.problem, model.outputs, samples=8000, seed=1)[
            "effective conductivity"
        ].samples
    )
    assert logs.mean() == pytest.approx(-np.log(2) / 2, abs=3.5 * stats.sem(logs))


@pytest.mark.parametrize(("axis", "exact"), [(0, 4.0), (1, 4.0), (2, 1 / (0.25 / 1 + 0.75 / 5))])
def test_layers_in_a_box_act_in_parallel_and_in_series(axis, exact):
    stratum = soil.Stratum((2, 3, 4), (2, 2, 4))
    k = sfem.layered(
        soil_field(stratum.space, cv=0.0, length=2.0, cells=stratum.layer(0, 1)),
        (stratum.layer(1, 4), 5.0),
    )
    assert solved(soil.FlowCell(stratum, conductivity=k, axis=axis)) == pytest.approx(
        {"effective conductivity": exact}
    )


def test_a_tagged_mesh_of_the_users_and_a_full_tensor():
    msh = box((4, 4), (4, 2), "triangle")
    sides = [
        mesh.locate_entities_boundary(msh, 1, m)
        for m in (lambda x: x[0] < 1e-9, lambda x: x[0] > 4 - 1e-9, lambda x: x[1] > 2 - 1e-9)
    ]
    order = np.argsort(np.concatenate(sides))
    tags = mesh.meshtags(
        msh, 1, np.concatenate(sides)[order], np.repeat([1, 2, 3], 4).astype(np.int32)[order]
    )
    ground = soil.Ground(msh, tags, {"inlet": 1, "outlet": 2, "exit": 2, "structure": [3]})
    K = ufl.as_matrix([[3.0, 0], [0, 1.0]])
    found = solved(
        soil.Seepage(
            ground, conductivity=K, upstream_head=7.0, downstream_head=5.0, water_weight=10.0
        )
    )
    assert found == pytest.approx({"flow": 3.0, "uplift": 10 * (6 - 2) * 4, "exit gradient": 0.5})
    with pytest.raises(sfem.SolveError, match="minor 2"):
        solved(
            soil.Seepage(ground, conductivity=ufl.as_matrix([[1.0, 2], [2, 1]]), upstream_head=1.0)
        )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"walls": [(9, 1)]}, "Each wall"),
        ({"walls": [(1, 10)]}, "Each wall"),
        ({"walls": (1, 2)}, "list of pairs"),
        ({"width": 0}, "zero with a wall"),
        ({"depth": -1}, "positive"),
        ({"exit_length": 1e-9}, "exit_length must lie"),
        ({"cell_size": 1e-6}, "Raise the cell size"),
    ],
)
def test_bad_dams(keywords, message):
    with pytest.raises(ValueError, match=message):
        soil.DamFoundation(**{"depth": 10, "width": 5} | keywords)


def drawn(boundaries, h=0.5, width=0.0, tip=5.0, shape="quadrilateral", breadth=None):
    """A layer 10 deep on a plain grid, with a line drawn at x = 30.

    The tags: 1 upstream, 2 downstream, 3 the strip at the toe, 4 the dam, 5 the line, 6 the base.
    """
    size = np.array([60 + width, 10.0] if breadth is None else [60 + width, breadth, 10.0])
    msh = box(np.rint(size / h).astype(int).tolist(), size, shape)
    up = len(size) - 1
    msh.geometry.x[:, up] -= 10

    def top(a, b):
        return lambda x: (x[up] > -1e-9) & (x[0] > a - 1e-9) & (x[0] < b + 1e-9)

    toe = 30 + width
    markers = [top(0, 30), top(toe + 2.5, 99), top(toe, toe + 2.5), top(30, toe)]
    markers += [lambda x: np.isclose(x[0], 30) & (x[up] > -tip - 1e-9), lambda x: x[up] < -9.999]
    sets = [mesh.locate_entities(msh, up, marker) for marker in markers]
    facets, values = np.concatenate(sets), np.arange(1, 7).repeat([len(s) for s in sets])
    order = np.argsort(facets)
    tags = mesh.meshtags(msh, up, facets[order], values[order].astype(np.int32))
    return soil.Ground(msh, tags, {"inlet": 1, "outlet": (2, 3)} | boundaries)


def under_unit_head(ground, degree=1):
    return solved(soil.Seepage(ground, conductivity=1.0, upstream_head=1.0, degree=degree))


@pytest.mark.parametrize("name", ["wall", "structure"])
def test_a_line_named_as_a_wall_is_cut(name):
    ground = drawn({name: 5})
    coarse, fine = (under_unit_head(g)["flow"] for g in (ground, ground.refined()))
    assert 2 * fine - coarse == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("shape", ["hexahedron", "tetrahedron"])
def test_a_surface_named_as_a_wall_is_cut(shape):
    ground = drawn({"wall": 5}, h=1.25, shape=shape, breadth=2.5)
    coarse, fine = (under_unit_head(g)["flow"] / 2.5 for g in (ground, ground.refined()))
    assert 2 * fine - coarse == pytest.approx(0.5, rel=0.005)


def test_a_pile_under_a_dam_as_part_of_the_structure():
    found = under_unit_head(drawn({"structure": (4, 5)}, width=10.0), 2)
    exact = under_unit_head(soil.DamFoundation(depth=10, width=10, walls=[(0, 5)]), 2)
    assert found == pytest.approx({name: exact[name] for name in found}, rel=0.005)


def test_an_exit_is_open_without_being_named_as_outlet():
    found = under_unit_head(drawn({"wall": 5, "outlet": 2, "exit": 3}), 2)
    assert found == pytest.approx({"flow": 0.5, "exit gradient": 0.0573}, rel=0.01)


def test_an_outlet_inside_the_soil_is_a_drain():
    msh = box((4, 2), (4, 2))
    lines = [mesh.locate_entities(msh, 1, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 3)]
    order = np.argsort(np.concatenate(lines))
    tags = mesh.meshtags(msh, 1, np.concatenate(lines)[order], np.int32([1, 1, 2, 2])[order])
    ground = soil.Ground(msh, tags, {"inlet": 1, "outlet": 2})
    assert under_unit_head(ground)["flow"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("boundaries", "message"),
    [({"exit": 5}, "inside the soil"), ({"exit": 1}, 'on the "inlet"'), ({"exit": 6}, "not touch")],
)
def test_misplaced_exits(boundaries, message):
    with pytest.raises(ValueError, match=message):
        under_unit_head(drawn(boundaries, h=2.5, width=10.0))


def test_soil_that_walls_cut_off_and_a_structure_that_is_open():
    with pytest.warns(UserWarning, match="No soil joins"):
        found = under_unit_head(drawn({"wall": 5}, h=2.5, tip=10.0))
    assert found["flow"] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match=r"around \[15.0, -5.0\] is cut off"):
        under_unit_head(drawn({"wall": 5, "inlet": 4, "outlet": 2}, h=2.5, width=5.0, tip=10.0))
    with pytest.warns(UserWarning, match="open to the water"):
        under_unit_head(drawn({"structure": (3, 4)}, width=10.0))


@pytest.mark.parametrize(
    ("keywords", "exact"), [({"width": 10.0, "tip": 0.0}, 0.53318), ({"tip": 5.0}, 0.5)]
)
def test_a_coarse_mesh_is_named_with_its_error(keywords, exact):
    named = {"wall": 5} if keywords["tip"] else {}
    ground = drawn(named, h=2.5, shape="triangle", **keywords)
    with pytest.warns(sfem.MeshWarning, match=r"ground.refined\(\).*multilevel") as caught:
        error = under_unit_head(ground)["flow"] / exact - 1
    stated = float(re.search(r"at least (\d+) % too large", str(caught[0].message))[1]) / 100
    assert error > 0.1 and 0.6 * error < stated < error
    for found in (under_unit_head(ground.refined()), under_unit_head(ground, 2)):
        assert found["flow"] == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize(("depth", "length"), [(10.0, 1.0), (10.0, 0.1), (40.0, 3.0), (2.0, 0.5)])
def test_the_exit_gradient_at_a_bare_toe_is_the_conformal_maps(depth, length):
    m, end = np.tanh(np.pi * np.array([6.0, 6.0 + length]) / (2 * depth))

    def density(s):
        return ((1 - (m + s * s) ** 2) * (2 * m + s * s)) ** -0.5

    part, whole = (integrate.quad(density, 0, (x - m) ** 0.5)[0] for x in (end, 1.0))
    flow = special.ellipk(1 - m * m) / special.ellipk(m * m) / 2
    found = under_unit_head(soil.DamFoundation(depth=depth, width=12.0, exit_length=length), None)
    assert found["flow"] == pytest.approx(flow, rel=0.002)
    assert found["exit gradient"] == pytest.approx(flow * part / whole / length, rel=0.015)


def test_an_unbounded_exit_gradient_needs_its_length():
    model = soil.Seepage(soil.DamFoundation(depth=10, width=12), conductivity=1.0, upstream_head=1)
    assert list(model.outputs) == ["flow", "uplift"]
    with pytest.raises(KeyError, match=r"unbounded.*exit_length="):
        model.outputs["exit gradient"]


def test_a_flow_cell_must_be_straight():
    with pytest.raises(ValueError, match="a hole, a wall"):
        soil.FlowCell(drawn({"wall": 5}, h=2.5), conductivity=1.0)
    msh = box((8, 4), (2, 1))
    msh.geometry.x[:, 1] *= 1 - 0.5 * np.sin(np.pi * msh.geometry.x[:, 0] / 2)
    with pytest.raises(ValueError, match="not straight"):
        soil.FlowCell(soil.Ground(msh), conductivity=1.0)


def blanketed(clay=1e-7, head=0.0, **keywords):
    """Two metres of clay on eight of sand, whose leakage length is by default 126 m."""
    ground = soil.DamFoundation(depth=10.0, width=12.0, layers=[2.0], comm=WORLD, **keywords)
    k = sfem.layered((ground.layer(0, 2), clay), (ground.layer(2, 10), 1e-4), mesh=ground.mesh)
    heads = {"upstream_head": head + 4.0, "downstream_head": head}
    return solved(soil.Seepage(ground, conductivity=k, **heads))["flow"]


@pytest.mark.parametrize(("clay", "head"), [(1e-7, 0.0), (1e-7, 400.0), (1e-13, 0.0), (1e-10, 400)])
def test_sand_under_a_blanket_draws_from_afar(clay, head):
    leakage = (1e-4 * 8 * 2 / clay) ** 0.5
    exact = 1e-4 * 8 * 4 / (12 + 2 * leakage)  # Bennett's, for a blanket without end
    assert blanketed(clay, head) == pytest.approx(exact, rel=0.01)


def test_a_ground_with_a_reach_ends_there():
    assert blanketed(reach=15.0) == pytest.approx(1e-7 * 15 / 2 * 4 / 2, rel=0.07)  # two blankets
    with pytest.raises(ValueError, match="each of the 2 layers"):
        blanketed(conductivities=[1e-4])


@pytest.mark.long
def test_an_endless_ground_on_a_distributed_mesh():
    assert on_ranks(2, blanketed)[1] == pytest.approx(blanketed(), rel=1e-8)


def test_anisotropic_soil_is_isotropic_soil_stretched():
    for keywords in ({}, {"conductivities": [(200.0, 2.0)]}):
        found = uniform(0.0, [(0.0, 5.0)], k=(200.0, 2.0), **keywords)
        assert found["flow"] == pytest.approx(20 * 3 / 2, rel=0.01)
        assert found["exit gradient"] == pytest.approx(0.3 * 0.59907, rel=0.01)


def test_swapped_heads_are_warned_of():
    ground = soil.DamFoundation(depth=10.0, width=12.0, comm=WORLD)
    with pytest.warns(UserWarning, match="Swap them"):
        soil.Seepage(ground, conductivity=1.0, upstream_head=0.0, downstream_head=4.0)
