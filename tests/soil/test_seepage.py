import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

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


def test_several_walls_on_a_distributed_mesh():
    walls = [(0.0, 4.0), (3.0, 2.0), (8.0, 3.0)]
    alone = uniform(8.0, walls)
    assert on_ranks(2, uniform, 8.0, walls)[1] == pytest.approx(alone, rel=1e-9)
    assert alone["flow"] < uniform(8.0, walls[:1])["flow"] < uniform(8.0, [])["flow"]


def test_what_flows_in_flows_out_in_every_sample():
    ground = soil.DamFoundation(depth=4.0, width=4.0, walls=[(1.0, 2.0)], cell_size=1.0)
    rho, marginal = sfem.Exponential(length=(4.0, 1.0)), sfem.LogNormal(mean=1e-5, cv=3.0)
    top, bottom = ground.layer(0, 2), ground.layer(2, 4)
    kx, ky = sfem.correlated_fields(
        ground.space, rho, {"kx": marginal, "ky": marginal}, 0.7, cells=top
    )
    k = tuple(sfem.layered(field, (bottom, 1e-7)) for field in (kx, ky))
    level = sfem.RandomVariable(ground.mesh, stats.gumbel_r(3.0, 0.3), name="level")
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
        ({"cell_size": 1e-6}, "Raise it"),
    ],
)
def test_bad_dams(keywords, message):
    with pytest.raises(ValueError, match=message):
        soil.DamFoundation(**{"depth": 10, "width": 5} | keywords)
