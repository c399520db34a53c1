"""Files are the same from any partition, and no rank gathers the mesh to write or to read one."""

import tracemalloc
from importlib import import_module

import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance import layout
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions import storage
from sfem_fenicsx.expansions.direct.cholesky import Factor
from sfem_fenicsx.meshes import locate, ordering
from sfem_fenicsx.runtime.files import blocks
from sfem_fenicsx.runtime.files.archives import open_archive, write_archive

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    dg0,
    error_of,
    lagrange,
    mesh_of,
    on_ranks,
    scattered,
    shaken,
    soil_field,
)

pytestmark = pytest.mark.long


def members(path):
    with np.load(path) as archive:
        return {name: archive[name] for name in archive if name != "header.json"}


def assert_same_members(found, expected):
    assert list(found) == list(expected)
    for name, array in expected.items():
        assert (found[name].dtype, found[name].shape) == (array.dtype, array.shape), name
        assert np.allclose(found[name], array, rtol=1e-9, atol=1e-11), name


def curved(comm):
    """A square whose last node belongs to no cell, in two triangles with a curved edge."""
    x = [(0, 0), (1, 0), (0, 1), (1, 1), (0.5, 0.5), (0, 0.5), (0.5, -0.1), (0.5, 1), (1, 0.5)]
    return mesh_of("triangle", [*x, (9, 9)], [(0, 1, 2, 4, 5, 6), (1, 3, 2, 7, 4, 8)], comm, 2)


def part(comm):
    whole = box((6, 4), shape="triangle", comm=comm)
    return mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 0.6))[0]


MESHES = {
    "scattered": lambda comm: scattered(30, comm=comm),
    "hexahedra": lambda comm: shaken(box((3, 2, 2), comm=comm)),
    "fewer cells than ranks": curved,
    "a submesh": part,
}


def study(msh, samples=6, **keywords):
    k = soil_field(dg0(msh), average=False)
    V = fem.functionspace(msh, ("P", 2, (msh.geometry.dim,)))
    r = sfem.RandomVariable(msh, sfem.Normal(mean=1.0, std=1.0), name="r")
    x = fem.Function(V)
    x.interpolate(lambda x: 1 + x[: msh.geometry.dim])
    moved = fem.Function(V)

    def problem():
        owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        moved.x.array[:owned] = r.value * x.x.array[:owned]  # The ghosts are left stale.

    keywords |= {"samples": samples, "seed": 1, "inputs": [r], "comm": msh.comm}
    return sfem.monte_carlo(problem, {"k": k, "moved": moved}, **keywords), x


def write_and_read(folder):
    blocks.BLOCK, found = 16, {}
    for name, make in MESHES.items():
        msh, path = make(WORLD), folder / name
        study(msh, samples=3, checkpoint=path)
        result, x = study(msh, checkpoint=path)
        result.write_fields(folder / f"{name} fields")
        loaded = sfem.load_result(folder / f"{name} alone", mesh=msh)
        for moments in (result["moved"], loaded["moved"]):
            ratios = WORLD.allgather(moments.std.x.array / x.x.array)
            assert np.ptp(np.concatenate(ratios)) < 1e-12
        if WORLD.rank == WORLD.allreduce(WORLD.rank * bool(len(msh.geometry.x)), max):
            msh.geometry.x[:, 0] += 1e-6
        found[name] = by_position(loaded["k"].std), error_of(sfem.load_result, path, mesh=msh)
    return found


def test_a_checkpoint_is_the_same_from_any_partition(tmp_path):
    alone = {name: study(make(SELF))[0] for name, make in MESHES.items()}
    for name, result in alone.items():
        study(MESHES[name](SELF), samples=3, checkpoint=tmp_path / f"{name} alone")
        study(MESHES[name](SELF), checkpoint=tmp_path / f"{name} alone")
        stored, msh = members(tmp_path / f"{name} alone"), result["k"].std.function_space.mesh
        cells = ordering.all_cells(msh, ordering.cell_order(msh))
        assert np.array_equal(stored["mesh0_points"][stored["mesh0_cells"]], cells.nodes)
        seen = list(dict.fromkeys(stored["mesh0_cells"].ravel()))
        assert seen == list(range(len(stored["mesh0_points"])))
    for rank in on_ranks(3, write_and_read, tmp_path):
        for name, (std, error) in rank.items():
            assert_same_members(members(tmp_path / name), members(tmp_path / f"{name} alone"))
            expected = alone[name]["k"].std.x.array
            assert np.sort(std[:, 0]) == pytest.approx(np.sort(expected))
            assert "another mesh" in error


def with_a_serial_mesh(path):
    shared, own = box((3, 3), comm=WORLD), box((2, 2))
    outputs = {"own": soil_field(dg0(own), "own"), "shared": soil_field(dg0(shared), "shared")}
    result = sfem.monte_carlo(lambda: None, outputs, samples=9, seed=1)
    result.save(path)
    return np.hstack([by_position(result["own"].mean), by_position(result["own"].std)])


def test_a_serial_mesh_beside_a_shared_one_counts_once(tmp_path):
    expected = with_a_serial_mesh(tmp_path / "alone")
    for found in on_ranks(2, with_a_serial_mesh, tmp_path / "shared"):
        assert found == pytest.approx(expected, rel=1e-12)
    assert_same_members(members(tmp_path / "shared"), members(tmp_path / "alone"))


COMPACT = sfem.TruncatedPower(length=3.0, power=2)
METHODS = [sfem.Cholesky(), sfem.SparseCholesky(), sfem.CirculantEmbedding(tolerance=0.05)]


def expansions(folder, prefix):
    """Save each, and draw from what one rank has saved."""
    found, blocks.BLOCK = [], 64 if WORLD.size > 1 else blocks.BLOCK
    for number, make in enumerate([MESHES["scattered"], curved]):
        msh = make(WORLD)
        left = mesh.locate_entities(msh, 2, lambda x: x[0] + x[1] < 1.2)
        for kind, (V, cells) in enumerate([(dg0(msh), None), (lagrange(msh, 2), left)]):
            for k, method in enumerate(METHODS):
                name, keywords = f"{number}{kind}{k}", {"name": "z", "cells": cells}
                keywords["average"] = False
                field = sfem.RandomField(V, COMPACT, method=method, **keywords)
                field.save(folder / (prefix + name))
                saved = sfem.SavedExpansion(folder / f"alone{name}")
                again = sfem.RandomField(V, COMPACT, method=saved, **keywords)
                field.draw(1), again.draw(1)
                assert np.allclose(field.x.array, again.x.array, rtol=0, atol=1e-9)
                found.append(name)
    if WORLD.rank == WORLD.allreduce(WORLD.rank * bool(len(left)), max):
        msh.geometry.x[:, 0] += 1e-3
    return found, error_of(sfem.RandomField, V, COMPACT, method=saved, **keywords)


def test_an_expansion_is_the_same_from_any_partition(tmp_path):
    expansions(tmp_path, "alone")
    for names, error in on_ranks(3, expansions, tmp_path, "shared"):
        assert "another mesh" in error
        for name in names:
            assert_same_members(*(members(tmp_path / (x + name)) for x in ("shared", "alone")))


def spread_spectra(folder, prefix):
    """On a lattice of two kinds, on a background grid, and for a sum."""
    layout.MOST_REPLICATED, blocks.BLOCK = 100, 2**12
    rough, method = sfem.Exponential(length=(0.1, 0.05)), sfem.CirculantEmbedding(tolerance=0.02)
    grid, found = box((66, 66), shape="triangle", comm=WORLD), []
    moved = shaken(box((66, 66), comm=WORLD))
    both = 0.7 * rough + 0.3 * sfem.Exponential(length=0.2)
    for k, (V, rho) in enumerate([(dg0(grid), rough), (lagrange(moved), rough), (dg0(grid), both)]):
        field = sfem.RandomField(V, rho, name="z", method=method)
        field.save(folder / f"{prefix}{k}")
        again = sfem.RandomField(V, rho, name="z", method=sfem.SavedExpansion(folder / f"alone{k}"))
        field.draw(1), again.draw(1)
        assert np.allclose(field.x.array, again.x.array, rtol=0, atol=1e-9)
        for source in (field._source, again._source):
            spectrum = getattr(source.base, "parts", [source.base])[0].spectrum
            found.append((type(spectrum).__name__, bool(source.sites._whole)))
    return set(found)


def test_a_spectrum_that_is_cut_among_the_ranks_is_saved_as_a_whole_one(tmp_path):
    on_ranks(1, spread_spectra, tmp_path, "alone")
    assert on_ranks(2, spread_spectra, tmp_path, "shared") == [{("SpreadSpectrum", False)}] * 2
    for k in range(3):
        assert_same_members(*(members(tmp_path / f"{x}{k}") for x in ("shared", "alone")))


@given(st.integers(1, 40), st.integers(1, 9), st.floats(0, 1), st.integers(1, 50))
def test_any_matrix_passes_through_blocks_of_any_size(tmp_path_factory, n, width, share, block):
    rng, path = np.random.default_rng(n), tmp_path_factory.mktemp("blocks") / "a"
    dense = rng.normal(size=(n, width)) * (rng.random((n, width)) < share)
    places, wanted = rng.permutation(n + 2) - 2, rng.integers(n, size=n // 2)
    places, whole = np.maximum(places, -1), sparse.csr_array(dense)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK", block)
        arrays = blocks.sparse_to_writer(SELF, places, whole[places], n)
        arrays["dense"] = blocks.to_writer(SELF, places, dense[places].__getitem__, n)
        write_archive(path, "test", {}, arrays, SELF)
        with open_archive(path, "test") as archive:
            rows = blocks.stored_sparse_rows(archive, {k: k for k in arrays}, wanted, width)
            assert np.array_equal(rows.toarray(), dense[wanted])
            assert np.array_equal(blocks.stored_rows(archive, "dense", wanted), dense[wanted])
    expected = {name: getattr(whole, name) for name in ("data", "indices", "indptr")}
    assert_same_members(members(path), expected | {"dense": dense})


def surface(comm):
    x = [(0, 0, 0), (1, 0, 0.2), (0, 1, 0), (1, 1, 0), (2, 0, 0), (2, 1, 0.3)]
    return mesh_of("triangle", x, [(0, 1, 2), (1, 3, 2), (1, 4, 3), (4, 5, 3)], comm)


def points_found():
    """On vertices, on facets and outside, a point gets the cell that a search of all gives it."""
    for make in (*MESHES.values(), surface):
        msh = make(WORLD)
        order = ordering.cell_order(msh)
        cells = ordering.all_cells(msh, order)
        some = cells.vertices[:: len(cells) // 4 + 1]
        for point in [*some[:, 0], *some[:, :2].mean(axis=1), *some.mean(axis=1) + 0.004]:
            (place,), expected = locate.locate(cells, point[None])
            local, cell, reference = locate.find_point(msh, point)
            assert local.tolist() == np.flatnonzero(order == place).tolist()
            assert np.array_equal(cell.nodes[0], cells.nodes[place])
            assert np.array_equal(reference, expected)
    return [error_of(locate.find_point, msh, point) for point in [(1, 0.5, 0.4), (50, 0, 0)]]


def test_a_point_is_found_in_the_same_cell_on_any_partition():
    for errors in [points_found(), *on_ranks(3, points_found)]:
        assert all("spans [0.0, 0.0, 0.0] to [2.0, 1.0, 0.3]" in error for error in errors)


def peaks(folder, comm):
    """The most memory that each call takes, on a mesh of 40,000 cells."""
    msh, found, path = box((200, 200), comm=comm), {}, folder / "saved"
    r = sfem.RandomVariable(msh, sfem.Normal(mean=1.0, std=1.0), name="r")
    u, sites = fem.Function(lagrange(msh)), FieldDofs(lagrange(msh), sfem.Exponential(length=0.01))
    local = np.arange(len(sites.local))
    rows = sparse.csr_array((local + 1.0, (local, sites.local)), (len(local), len(sites)))

    def run(samples, **keywords):
        keywords |= {"samples": samples, "seed": 1, "inputs": [r], "comm": comm}
        return sfem.monte_carlo(lambda: u.x.array.fill(r.value), {"u": u}, **keywords)

    result = run(2)
    calls = {
        "save": lambda: result.save(path),
        "load": lambda: sfem.load_result(path, mesh=msh),
        "resume and print": lambda: str(run(3, checkpoint=path)),
        "write_fields": lambda: result.write_fields(folder),
        "find a point": lambda: locate.find_point(msh, (0.5, 0.5)),
        "save an expansion": lambda: storage.save(Factor(sites, rows), "KarhunenLoeve()", path),
        "load an expansion": lambda: sfem.SavedExpansion(path)._expand(sites),
    }
    for name, call in calls.items():
        tracemalloc.start()
        call()
        found[name] = comm.allreduce(tracemalloc.get_traced_memory()[1], max)
        tracemalloc.stop()
    return found


def peaks_on_two_and_four(folder):
    import_module("meshio")
    blocks.BLOCK, pair = 2**13, sfem.split_comm(2)
    return peaks(folder / str(WORLD.rank // 2), pair), peaks(folder, WORLD)


def test_twice_the_ranks_take_about_half_the_memory_each(tmp_path):
    two, four = on_ranks(4, peaks_on_two_and_four, tmp_path)[0]
    shares = {name: four[name] / two[name] for name in two}
    assert max(shares.values()) < 0.65, shares
