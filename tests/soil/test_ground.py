import functools
import itertools
from pathlib import Path

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.meshes import ordering

from support import SELF, WORLD, box, error_of, mesh_of, on_ranks, shaken, soil_field

WEIR = Path(__file__).with_name("weir.msh")  # Gmsh 4.15 made it from the script in docs/soil.md.
NAMES = {"inlet": "upstream", "outlet": "downstream", "structure": "weir", "wall": "sheet pile"}
SHAPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def footing(centre, width, load=1000.0):
    return soil.Footing(centre=centre, width=width, load=load)


def settlement(ground, footings, nu, **keywords):
    model = soil.Settlement(
        ground, modulus=40e3, poisson_ratio=nu, footings=footings, degree=ground.degree, **keywords
    )
    return sfem.evaluate(model.problem, model.outputs)["settlement"]


def cells_of(ground):
    return ordering.all_cells(ground.mesh, ordering.cell_order(ground.mesh))


def lines_of(ground):
    return [np.unique(x) for x in ground.mesh.geometry.x.T[: ground.mesh.geometry.dim]]


def tags_of(msh, dim, *markers):
    values = np.zeros(mesh.locate_entities(msh, dim, lambda x: x[0] < np.inf).size, dtype=np.int32)
    for tag, marker in enumerate(markers, start=1):
        values[mesh.locate_entities(msh, dim, marker)] = tag
    return mesh.meshtags(msh, dim, np.flatnonzero(values).astype(np.int32), values[values > 0])


def converged_strip(half_width, depth, edge, nu, p=4):
    """The same rigid, rough strip by spectral elements on a geometric grid, without DOLFINx."""
    nodes = np.r_[-1, legendre.Legendre.basis(p).deriv().roots().real, 1]
    basis, (q, w) = np.linalg.inv(legendre.legvander(nodes, p)), legendre.leggauss(p + 1)
    tables = legendre.legval(q, basis), 2 * legendre.legval(q, legendre.legder(basis))

    def axis(length, at):
        steps = 1e-4 * min(edge, depth) * 2.2 ** np.arange(30)
        lines = np.unique(np.clip([at, *(at - steps), *(at + steps)], 0, length))
        h = np.diff(lines)
        x = np.r_[(lines[:-1, None] + np.outer(h, nodes[:-1] + 1) / 2).ravel(), length]
        products = np.zeros((2, 2, len(x), len(x)))
        for k, a, b in np.ndindex(len(h), 2, 2):
            own = slice(k * p, k * p + p + 1)
            products[a, b, own, own] += h[k] ** (1 - a - b) * (tables[a] * w / 2) @ tables[b].T
        return x, products

    (x, X), (z, Z) = axis(half_width, edge), axis(depth, 0.0)
    G = {
        (i, j): sparse.kron(sparse.csr_array(X[1 - i, 1 - j]), sparse.csr_array(Z[i, j]), "csr")
        for i, j in np.ndindex(2, 2)
    }
    mu, laplace = 40e3 / (2 + 2 * nu), G[0, 0] + G[1, 1]
    rows = [
        [2 * nu / (1 - 2 * nu) * G[i, j] + G[j, i] + (i == j) * laplace for j in (0, 1)]
        for i in (0, 1)
    ]
    K, (x, z) = mu * sparse.block_array(rows).tocsr(), np.meshgrid(x, z, indexing="ij")
    under = (z == 0) & (x <= edge + 1e-12)
    held = under | (z == depth)
    free = ~np.r_[(held | (x == 0) | (x == half_width)).ravel(), held.ravel()]
    u = np.r_[np.zeros(x.size), under.ravel()]
    factors = splu(K[free][:, free].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    u[free] = factors.solve(-(K @ u)[free])
    return 500 / (u @ K @ u)


def test_the_reference_footing():
    strip = footing(15.0, 2.0)
    assert converged_strip(15, 10, 1, 0.25) == pytest.approx(0.03656, rel=2e-4)
    for keywords, most in (
        ({"rows": 1}, 650),
        ({"rows": 1, "poisson_ratio": 0.25}, 130),
        ({}, 1100),
    ):
        ground = soil.Stratum((30.0, 10.0), footings=strip, **keywords)
        assert len(cells_of(ground)) <= most
        assert settlement(ground, strip, 0.25) == pytest.approx(0.03656, rel=0.01)


@pytest.mark.parametrize(
    ("size", "width", "nu"),
    [((30, 10), 2, 0.499), ((30, 10), 0.2, 0.45), ((30, 10), 10, 0.499), ((100, 4), 40, 0.49)],
)
def test_a_self_made_mesh_is_within_one_percent(size, width, nu):
    strip = footing(size[0] / 2, width)
    ground = soil.Stratum(size, footings=[strip], poisson_ratio=nu)
    exact = converged_strip(size[0] / 2, size[1], width / 2, nu)
    assert settlement(ground, strip, nu) == pytest.approx(exact, rel=0.01)


def test_a_disc_on_deep_soil_settles_as_boussinesqs_punch():
    disc = soil.Footing(centre=0.0, width=2.0, load=1000.0, rough=False)
    ground = soil.Stratum((2000.0, 2000.0), footings=disc)
    for nu in (0.25, 0.499):
        exact = 1000 * (1 - nu**2) / (2 * 40e3)
        assert settlement(ground, disc, nu, axisymmetric=True) == pytest.approx(exact, rel=0.01)


@pytest.mark.long
def test_a_pad_on_deep_soil():
    """A smooth, rigid square has the stiffness of a disc of 0.5762 times its side in radius.

    That is π / 2 times the capacitance of a unit square plate, 0.3667874.
    """
    quarter = soil.Footing(centre=(0.5, 0.5), width=1.0, load=250.0, rough=False)
    ground = soil.Stratum((300.0, 300.0, 300.0), footings=quarter, poisson_ratio=0.3)
    exact = 1000 * (1 - 0.3**2) / (2 * 40e3 * np.pi * 0.3667874)
    assert settlement(ground, quarter, 0.3) == pytest.approx(exact, rel=0.03)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    edges=st.lists(st.integers(0, 3000), min_size=2, max_size=6, unique=True),
    depths=st.lists(st.integers(0, 1000), max_size=3, unique=True),
)
def test_the_lines_meet_every_edge_and_contact(edges, depths):
    edges, depths = np.sort(edges) / 100, np.sort(depths) / 100
    footings = [footing((a + b) / 2, b - a) for a, b in itertools.pairwise(edges)]
    ground = soil.Stratum((30, 10), footings=footings, layers=depths, poisson_ratio=0.3)
    for line, needed in zip(lines_of(ground), (edges, -depths), strict=True):
        assert (np.abs(line[:, None] - needed).min(axis=0) < 1e-12).all()
        assert np.diff(line).min() > 1e-4
    bounds, volumes = np.unique([0, *depths, 10]), cells_of(ground).volumes
    places = ordering.cell_order(ground.mesh)
    found = [volumes[places[ground.layer(*pair)]].sum() for pair in itertools.pairwise(bounds)]
    assert found == pytest.approx(30 * np.diff(bounds))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"footings": footing(29.5, 2)}, "must lie on the ground"),
        ({"footings": footing((5, 5), 2)}, "1 coordinates"),
        ({"footings": soil.Footing(tag=1, load=1.0)}, "has no tags"),
        ({"footings": footing(15, 3), "cells": (30, 10)}, "edge at 13.5 is on no line"),
        ({"layers": [2.6], "cells": (30, 10)}, "contact at 2.6 is on no line"),
        ({"layers": [-2.0]}, "Depths are positive"),
        ({"layers": [12.0]}, "from 0 to 10"),
        ({"layers": [(0, 2), (2, 10)]}, "depths of the contacts"),
        ({"poisson_ratio": 0.5}, "between −1 and 0.5"),
    ],
)
def test_bad_strata(keywords, message):
    with pytest.raises(sfem.Error, match=message):
        soil.Stratum((30, 10), **keywords)


def test_given_cells_stay_as_they_are():
    ground = soil.Stratum((30, 10), (30, 10), footings=footing(15, 2), layers=[3])
    assert lines_of(ground)[0].tolist() == list(range(31))
    assert ground.degree == 1 and ground.refined(0) is ground
    finer = ground.refined(2)
    assert type(finer) is soil.Stratum
    assert lines_of(finer)[0].tolist() == (np.arange(121) / 4).tolist()


def test_refined_lines_are_straight_to_the_bit():
    ground = soil.Stratum((7.3, 5.1, 3.3), footings=footing((3.1, 2.2), 1.1), poisson_ratio=0.3)
    assert [len(x) for x in lines_of(ground.refined())] == [
        2 * len(x) - 1 for x in lines_of(ground)
    ]


@pytest.mark.parametrize("times", [-1, 1.5, True, 12, 10**9])
def test_absurd_refinement(times):
    with pytest.raises(sfem.Error, match="times"):
        soil.Stratum((3, 1), (30, 10)).refined(times)


def walled(shape, comm=SELF, degree=1):
    """The unit box with a wall at x = 1/2, down to half its depth, and tags on its top."""
    dim = 2 if shape in SHAPES[:2] else 3
    msh = box((4, 2, 4) if dim == 3 else (4, 4), shape=shape, comm=comm if degree == 1 else SELF)
    if degree > 1:
        V = fem.functionspace(msh, basix.ufl.element("Lagrange", shape, degree))
        msh = mesh_of(shape, V.tabulate_dof_coordinates()[:, :dim], V.dofmap.list, comm, degree)
    facets = tags_of(
        msh,
        dim - 1,
        lambda x: (x[dim - 1] > 0.99) & (x[0] < 0.51),
        lambda x: (x[dim - 1] > 0.99) & (x[0] > 0.49),
        lambda x: (x[dim - 1] > 0.49) & np.isclose(x[0], 0.5),
    )
    cells = tags_of(msh, dim, lambda x: x[dim - 1] < 0.26)
    return msh, facets, cells


def bent(shape, comm=SELF, degree=1):
    msh, facets, cells = walled(shape, comm, degree)
    if degree == 1:
        shaken(msh)
    msh.geometry.x[:, 0] += 0.2 * np.sin(3 * msh.geometry.x[:, msh.geometry.dim - 1])
    return soil.Ground(msh, facets, {"inlet": 1, "outlet": 2, "wall": 3}, cell_tags=cells), cells


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_children_fill_their_parents_and_keep_their_tags(shape, degree):
    ground, tags = bent(shape, degree=degree)
    assert np.array_equal(ground.region(1), tags.find(1))  # The cut has kept the cells' indices.
    finer, dim = ground.refined(), ground.mesh.topology.dim
    coarse, fine = cells_of(ground), cells_of(finer)
    points, weights = basix.make_quadrature(basix.CellType[shape], 4 * degree)

    def moments(cells):
        sizes = np.abs(np.linalg.det(cells.jacobians(points))) * weights
        return np.c_[sizes.sum(axis=1), np.einsum("cq,cqg->cg", sizes, cells.points(points))]

    assert moments(fine).reshape(len(coarse), 2**dim, -1).sum(axis=1) == pytest.approx(
        moments(coarse), abs=1e-13
    )
    regions = [ordering.cell_order(g.mesh)[g.region(1)] for g in (ground, finer)]
    assert sorted(regions[1] // 2**dim) == sorted(regions[0].repeat(2**dim))
    outer = [len(mesh.exterior_facet_indices(g.mesh.topology)) for g in (ground, finer)]
    assert outer[1] == outer[0] * 2 ** (dim - 1)  # Neither is a seam opened, nor the slit shut.
    for tag, name in enumerate(("inlet", "outlet", "wall"), start=1):
        assert np.array_equal(finer.facets(tag), finer.boundaries[name])
        assert len(finer.facets(tag)) == len(ground.facets(tag)) * 2 ** (dim - 1)
        assert not len(finer.interior(finer.facets(tag)))
        count = 4 if shape == "hexahedron" else dim
        old, new = (g.corners(g.facets(tag))[:, :count].reshape(-1, dim) for g in (ground, finer))
        assert np.linalg.norm(old[:, None] - new, axis=2).min(axis=1).max() < 1e-13
        assert new.mean(axis=0) == pytest.approx(old.mean(axis=0), abs=0.02)


def test_a_walls_rim_opens_further_as_it_is_refined():
    msh = box((4, 4))
    tags = tags_of(msh, 1, lambda x: np.isclose(x[0], 0.5) & (abs(x[1] - 0.375) < 0.13))
    ground = soil.Ground(msh, tags, {"wall": 1})
    assert [g.area(g.facets(1)) for g in (ground, ground.refined())] == [0.25, 0.5]


def descriptions():
    """What samples depend on, for each kind of ground."""
    grounds = [bent(shape, WORLD)[0] for shape in SHAPES] + [
        bent("triangle", WORLD, 2)[0],
        soil.Stratum((8, 4), footings=footing(4, 2), layers=[1.3], poisson_ratio=0.3, comm=WORLD),
        soil.DamFoundation(depth=4, width=4, walls=[(4, 2)], reach=4, cell_size=4, comm=WORLD),
        soil.Ground(WEIR, boundaries=NAMES, comm=WORLD),
    ]
    found = []
    for ground in [g.refined(times) for g in grounds for times in (0, 1)]:
        areas = [ground.area(facets) for facets in ground.boundaries.values()]
        vertices = ground.mesh.topology.index_map(0).size_global
        found.append(np.r_[cells_of(ground).nodes.ravel(), areas, vertices])
    for ground, tag in ((grounds[0].refined(), 1), (grounds[-1].refined(), "silt")):
        region = ground.region(tag)
        rest = np.setdiff1d(np.arange(len(ground.space.dofmap.list)), region)
        k = sfem.layered(
            (region, 2.0), soil_field(ground.space, cv=0.0, length=3.0, cells=rest, average=False)
        )
        model = soil.Seepage(ground, conductivity=k, upstream_head=1.0, degree=2)
        found.append(list(sfem.evaluate(model.problem, model.outputs).values()))
    refusals = [
        error_of(soil.Ground, WEIR.with_name("none.msh"), comm=WORLD),
        error_of(grounds[5].layer, 1.3, 1.30001),
        error_of(grounds[-1].layer, 0, 3),
    ]
    return found, refusals


@pytest.mark.long
def test_nothing_depends_on_the_partition():
    (found, refusals), (_, others) = on_ranks(2, descriptions)
    expected, alone = descriptions()
    assert refusals == others == alone and "no error" not in refusals
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-13)


def test_a_refined_dam_keeps_its_exit():
    ground = soil.DamFoundation(depth=10, width=6, walls=[(6, 3)], layers=[3, 4.4], cell_size=5)
    finer = ground.refined(2)
    assert type(finer) is soil.DamFoundation
    for name, facets in ground.boundaries.items():
        assert finer.area(finer.boundaries[name]) == pytest.approx(ground.area(facets))
    assert finer.area(finer.boundaries["wall"]) == pytest.approx(6)
    assert len(finer.layer(3, 4.4)) == 16 * len(ground.layer(3, 4.4))


def test_a_tagged_footing_on_a_refined_ground():
    msh = soil.Stratum((30, 10), (30, 10)).mesh
    tags = tags_of(msh, 1, lambda x: (x[1] == 0) & (abs(x[0] - 15) < 1.01))
    data = MeshData(msh, None, tags, None, None, {"pad": PhysicalGroup(1, 1)})
    finer = soil.Ground(data).refined()
    assert finer.area(finer.facets("pad")) == 2
    found = settlement(finer, soil.Footing(tag=1, load=1000.0), 0.25)
    assert found == pytest.approx(0.03496396, rel=1e-6)


@pytest.mark.parametrize(("top", "bottom", "thickness"), [(2.4, 3.6, 2), (2.6, 4.4, 1)])
def test_a_layer_off_the_grid_gives_its_thickness(top, bottom, thickness):
    with pytest.warns(UserWarning, match=f"modelled as {thickness} thick") as caught:
        soil.Stratum((30, 10), (30, 10)).layer(top, bottom)
    assert caught[0].category is UserWarning and caught[0].filename == __file__


def test_layers_that_are_not_there():
    ground = soil.Stratum((30, 10), (30, 10))
    assert len(ground.layer(-np.inf, np.inf)) == 300 and len(ground.layer(8, 12)) == 60
    for depths, message in (((2.6, 3.4), "0 thick"), ((-4, 0), "heights"), ((0, -4), "heights")):
        with pytest.raises(ValueError, match=message):
            ground.layer(*depths)
    with pytest.warns(UserWarning, match="only 10 deep"):
        assert not len(ground.layer(10, 12))
    with pytest.warns(UserWarning, match="thicknesses"):
        soil.Stratum((30, 10), layers=[2, 0.5, 4])


def test_layers_under_a_top_that_is_not_level():
    msh = box((4, 4), 4.0)
    msh.geometry.x[:, 1] += 0.1 * msh.geometry.x[:, 0]
    with pytest.warns(UserWarning, match=r"misses the mesh's lines.*highest point, at 4.4"):
        soil.Ground(msh).layer(0, 2)
    msh = box((4, 4), 4.0)
    kept = mesh.locate_entities(msh, 2, lambda x: (x[0] < 2.1) | (x[1] < 3.1))
    embankment = soil.Ground(mesh.create_submesh(msh, 2, kept)[0]).refined()
    with pytest.warns(UserWarning, match="between the heights 4 and 3"):
        assert len(embankment.layer(0, 1)) == 8


def test_a_gmsh_file_by_its_names():
    ground = soil.Ground(WEIR, boundaries=NAMES)
    areas = {name: ground.area(facets) for name, facets in ground.boundaries.items()}
    assert areas == pytest.approx({"inlet": 30, "outlet": 30, "structure": 10, "wall": 8})
    assert np.array_equal(ground.region("silt"), ground.layer(6, 10))
    with pytest.raises(ValueError, match=r"tag 'sand'.*'sheet pile'"):
        ground.facets(["weir", "sand"])
    grounds = ground.refined(), soil.DamFoundation(depth=10, width=10, walls=[(0, 4)])
    models = [soil.Seepage(g, conductivity=1.0, upstream_head=1.0, degree=2) for g in grounds]
    found, exact = (sfem.evaluate(model.problem, model.outputs) for model in models)
    assert found == pytest.approx({name: exact[name] for name in found}, rel=0.01)


def test_a_gmsh_file_whose_groups_overlap_or_miss_the_cells(tmp_path):
    def written(*elements):
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "2", '1 1 "Base"']
        lines += ['1 2 "all"', "$EndPhysicalNames", "$Nodes", "4", "1 0 0 0", "2 2 0 0", "3 2 1 0"]
        lines += ["4 0 1 0", "$EndNodes", "$Elements", str(len(elements))]
        lines += [f"{k} {text}" for k, text in enumerate(elements, start=1)]
        (tmp_path / "a.msh").write_text("\n".join([*lines, "$EndElements\n"]))
        return tmp_path / "a.msh"

    cells = ["3 2 7 1 1 2 3 4", "3 2 8 1 1 2 3 4"]
    ground = soil.Ground(written("1 2 1 1 1 2", "1 2 2 1 1 2", "1 2 2 2 2 3", *cells)).refined()
    assert ground.area(ground.boundaries["base"]) == 2 and ground.area(ground.facets("all")) == 3
    assert len(ground.region(7)) == len(ground.region(8)) == len(cells_of(ground)) == 4
    for elements, message in (
        (["1 2 1 1 1 3", *cells], "Embed it"),
        (["1 2 1 1 1 2"], "physical group"),
        (["2 2 7 1 1 2 3", *cells], "all of one"),
        (["nonsense"], "cannot be read"),
    ):
        with pytest.raises(ValueError, match=message):
            soil.Ground(written(*elements))


def test_boundaries_that_cannot_be_meant():
    msh, facets, cells = walled("triangle")
    ground = functools.partial(soil.Ground, msh, facets)
    for boundaries, message in (
        ({"inlet": (1, 9)}, "tag 9"),
        ({"inlet": ()}, "no tags"),
        ({"inlet": "top"}, "whole MeshData"),
        ({"outlet": (2, 3), "structure": 3}, "both a wall"),
    ):
        with pytest.raises(ValueError, match=message):
            ground(boundaries)
    with pytest.warns(UserWarning, match='"base" lies inside'):
        ground({"base": 3})
    with pytest.raises(ValueError, match="inside the soil"):
        ground().measures([ground().facets(3)])
    with pytest.raises(ValueError, match="of dimension 1, not 2"):
        soil.Ground(msh, cells, {"base": 1})
    with pytest.raises(ValueError, match="of its own mesh"):
        soil.Ground(box((5, 5)), facets, {"base": 1})
    with pytest.raises(ValueError, match=r"cut open.*ground.space"):
        ground({"wall": 3}).coefficient("k", ufl.SpatialCoordinate(msh)[0])
