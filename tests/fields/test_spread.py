"""On a large distributed mesh a field gathers nothing, and has the samples of one rank."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance import layout
from sfem_fenicsx.probability.sampling import streams
from sfem_fenicsx.runtime.parallel import exchange

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    dg0,
    lagrange,
    on_ranks,
    quick_for,
    scattered,
    shaken,
)

ROUGH, SMOOTH = sfem.Exponential(length=(0.1, 0.05)), sfem.SquaredExponential(length=0.05)

READINGS = sfem.Measurements([[0.2, 0.3], [0.5, 0.5], [0.8, 0.1]], [1.0, -0.5, 0.3])


def triangles(comm, n=66):
    return box((n, n), shape="triangle", comm=comm)


def graded(comm):
    msh = box((100, 90), comm=comm)
    msh.geometry.x[:, 1] **= 1.3
    return msh


def with_an_empty_rank(comm):
    def partitioner(comm, ranks, types, cells):
        count = len(cells[0]) // 4
        owners = np.arange(count, dtype=np.int32)[:, None] * max(ranks - 1, 1) // max(count, 1)
        return graph.adjacencylist(owners)._cpp_object

    corners, shape = [(0, 0), (1, 1)], mesh.CellType.quadrilateral
    return shaken(mesh.create_rectangle(comm, corners, (95, 90), shape, partitioner=partitioner))


def layer(comm):
    msh = shaken(triangles(comm, 85))
    cells = mesh.locate_entities(msh, 2, lambda x: x[1] < 0.6)
    trend = sfem.LogNormal(mean=lambda x: 1 + x[1].max() - x[1], cv=0.3)
    return dg0(msh), ROUGH, {"cells": cells, "marginal": trend}


def fitted_trend(comm):
    msh = with_an_empty_rank(comm)
    mean = fem.Function(lagrange(msh))
    mean.interpolate(lambda x: 2 + x[0] * x[1])
    return dg0(msh), ROUGH, {"marginal": sfem.Normal(mean=mean, std=lambda x: 1 + x[0])}


CASES = {
    "a lattice of two kinds": lambda comm: (dg0(triangles(comm)), ROUGH, {}),
    "a spectrum that sinks to rounding": lambda comm: (lagrange(triangles(comm, 95)), SMOOTH, {}),
    "a clipped lattice": lambda comm: (
        dg0(box((95, 90), comm=comm)),
        sfem.Exponential(length=2),
        {},
    ),
    "hexahedra": lambda comm: (dg0(box((21, 20, 20), comm=comm)), sfem.Exponential(length=0.1), {}),
    "triangles": lambda comm: (dg0(shaken(triangles(comm))), ROUGH, {}),
    "neighbours that tie": lambda comm: (
        dg0(graded(comm)),
        ROUGH,
        {"method": sfem.CirculantEmbedding()},
    ),
    "an empty rank": lambda comm: (dg0(with_an_empty_rank(comm)), ROUGH, {}),
    "a nugget": lambda comm: (lagrange(scattered(2100, comm=comm), 2), ROUGH, {"nugget": 0.2}),
    "a layer with a trend": layer,
    "readings": lambda comm: (dg0(shaken(triangles(comm))), ROUGH, {"measurements": READINGS}),
    "a Function for the mean": fitted_trend,
    "a sum": lambda comm: (dg0(triangles(comm)), 0.7 * ROUGH + 0.3 * SMOOTH, {}),
}


def refuse_to_gather(most=100):
    gather, layout.MOST_REPLICATED = layout.Layout.gather, most

    def checked(sites):
        assert not sites.is_distributed
        gather(sites)

    layout.Layout.gather = checked


def samples(comm, step=1):
    found = {}
    for name, case in list(CASES.items())[::step]:
        V, correlation, keywords = case(comm)
        field = sfem.RandomField(V, correlation, name="k", **keywords)
        field.draw(1, 2)
        found[name] = repr(field), by_position(field), by_position(field.std)
        xi = streams.normals(1, "k", [2], field.dimension)[0]
        assert field.values(xi) == pytest.approx(field.x.array, abs=1e-12)
    V = dg0(shaken(triangles(comm)))
    marginals = {"c": sfem.LogNormal(mean=1, cv=0.3), "phi": sfem.Normal(mean=30, std=3)}
    _, phi = sfem.correlated_fields(V, ROUGH, marginals, cross_correlation=-0.5)
    phi.draw(3)
    found["a pair"] = str(sfem.check_mesh(V.mesh, ROUGH)), by_position(phi), by_position(phi.std)
    mass = sfem.LinearProblem(
        ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, phi * ufl.TestFunction(V) * ufl.dx
    )
    result = sfem.monte_carlo(mass, {"mean": mass.u * ufl.dx}, samples=3, seed=1, comm=comm)
    facts = (
        str(result.provenance["discretisation"]["phi"]["mesh check"][:300])
        if not comm.rank
        else None
    )
    slopes = sfem.gradient(mass, mass.u * ufl.dx, comm=comm)[1]["phi"]
    found["a study"] = comm.bcast(facts), result["mean"].samples, slopes
    return found


def spread_samples(step):
    refuse_to_gather()
    return samples(WORLD, step)


@pytest.mark.parametrize("sharing", quick_for([(2, 3)], [(2, 3), (2, 1), (3, 1)]), ids=str)
def test_the_samples_are_those_of_one_rank(sharing):
    ranks, step = sharing
    alone = samples(SELF)
    for name, (words, *arrays) in on_ranks(ranks, spread_samples, step)[-1].items():
        assert words == alone[name][0]
        for found, expected in zip(arrays, alone[name][1:], strict=True):
            assert found == pytest.approx(expected, abs=1e-9), name


def test_rounding_does_not_change_the_samples_of_a_smooth_field():
    """It decides which weak waves have any power, and differs between processors."""
    V, found = lagrange(triangles(SELF, 95)), []
    for rounding in (0.0, 1e-15, 3e-14):
        rho = sfem.SquaredExponential(length=float(np.ravel(SMOOTH.length)[0]) * (1 + rounding))
        field = sfem.RandomField(V, rho, name="k", method=sfem.CirculantEmbedding())
        field.draw(1)
        found.append(field.x.array.copy())
    assert np.ptp(found, axis=0).max() < 1e-5


def bytes_held():
    refuse_to_gather()
    sfem.RandomField(dg0(shaken(triangles(WORLD))), ROUGH, name="for the compiled code")
    V, rho = dg0(shaken(triangles(WORLD, 200))), sfem.Exponential(length=0.01)
    tracemalloc.start()
    field = sfem.RandomField(V, rho, name="k")
    tracemalloc.reset_peak()
    field.draw(1)
    return tracemalloc.get_traced_memory()[1]


@pytest.mark.long
def test_a_rank_holds_its_share():
    (alone,) = on_ranks(1, bytes_held)
    assert max(on_ranks(4, bytes_held)) < 0.45 * alone


def exchanges():
    rng = np.random.default_rng(WORLD.rank)
    keys = rng.integers(0, 3000, 4000 * (WORLD.rank != 1))
    values = rng.normal(size=len(keys)).round(2)
    everyone, numbers = (np.concatenate(WORLD.allgather(x)) for x in (keys, values))
    places, count = exchange.ranks_of(WORLD, keys)
    assert count == len(set(everyone)) and (np.unique(everyone)[places] == keys).all()
    totals = exchange.totals_by_key(WORLD, keys, values)
    assert totals == pytest.approx(np.bincount(everyone, numbers)[keys])
    least = np.full(3000, np.inf)
    np.minimum.at(least, everyone, numbers)
    assert (exchange.of_least(WORLD, keys, values)[0] == least[keys]).all()
    for place in (0, 17, 4000, len(numbers) - 1):
        assert exchange.order_statistic(WORLD, values, place) == np.sort(numbers)[place]
    return WORLD.allreduce(1, MPI.SUM)


@pytest.mark.long
def test_the_exchanges_agree_with_gathered_arrays():
    assert on_ranks(3, exchanges) == [3] * 3


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.sets(st.integers(0, 130_000), max_size=30), st.integers(0, 99))
def test_a_rank_steps_through_the_stream_to_its_own_normals(columns, seed):
    columns = np.array(sorted(columns), dtype=int)
    whole = streams.normals(seed, "k", [3, 1], 130_001)
    assert (streams.normals_at(seed, "k", [3, 1], columns) == whole[:, columns]).all()
