"""Series on a large distributed mesh gather nothing, and have the samples of the release."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh

import sfem_fenicsx as sfem
from sfem_fenicsx.covariance import layout
from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.expansions.base import expansion_by
from sfem_fenicsx.expansions.series import condensed, nodes
from sfem_fenicsx.fields.modes import Modes
from sfem_fenicsx.runtime import memory

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    coordinates,
    dg0,
    error_of,
    lagrange,
    on_ranks,
    quick_for,
    shaken,
    volumes,
)

ROUGH, SMOOTH = sfem.Exponential(length=(0.6, 0.3)), sfem.SquaredExponential(length=0.5)
KL, POINTS = sfem.KarhunenLoeve, np.array([[0.31, 0.22], [0.9, 0.47]])
PARTITIONS = ("ghosts", "no ghosts", "an empty rank")


def square(comm, partition, n=30, shape="triangle"):
    def to_the_later_ranks(comm, ranks, types, cells):
        count = len(cells[0]) // (3 if shape == "triangle" else 4)
        owners = np.arange(count, dtype=np.int32) * max(ranks - 1, 1) // max(count, 1)
        return graph.adjacencylist(ranks - 1 - owners[:, None])._cpp_object

    how = {
        "ghosts": {"ghost_mode": mesh.GhostMode.shared_facet},
        "no ghosts": {"ghost_mode": mesh.GhostMode.none},
        "an empty rank": {"partitioner": to_the_later_ranks},
    }[partition]
    return mesh.create_rectangle(comm, [(0, 0), (1, 1)], (n, n), mesh.CellType[shape], **how)


def lower(msh):
    return mesh.locate_entities(msh, 2, lambda x: x[1] < 0.83)


def quadrature(msh):
    return fem.functionspace(msh, basix.ufl.quadrature_element(msh.basix_cell(), degree=2))


def cases(comm, partition):
    """Each one's method, and the arguments of its sites."""
    even, small = square(comm, partition), shaken(square(comm, partition, 9))
    uneven, coarse = shaken(square(comm, partition, 44)), box((3, 3))
    bent = shaken(square(comm, partition, 40, "quadrilateral"))
    return {
        "averages": (KL(modes=6), dg0(uneven), ROUGH),
        "equal eigenvalues": (KL(modes=7), dg0(even), sfem.Exponential(length=0.5)),
        "distorted cells": (KL(modes=5), dg0(bent), SMOOTH),
        "midpoints of a layer": (KL(error=0.3), dg0(uneven), ROUGH, False, lower(uneven)),
        "Lagrange in a layer": (KL(modes=3), lagrange(even, 2), ROUGH, None, lower(even)),
        "quadrature": (KL(modes=3), quadrature(uneven), SMOOTH),
        "a larger box": (KL(modes=4, extend=0.1), dg0(uneven), ROUGH),
        "OLE": (sfem.OLE(points=20), dg0(uneven), SMOOTH),
        "OLE of few cells": (sfem.OLE(points=9), dg0(small), ROUGH),
        "OLE of a sum": (sfem.OLE(grid=3), dg0(small), 0.6 * ROUGH + 0.4 * SMOOTH),
        "OLE of all vertices": (sfem.OLE(neighbours=5), lagrange(small, 2), ROUGH),
        "OLE of averages": (sfem.OLE(averages=coarse), dg0(small), SMOOTH),
        "EOLE": (sfem.EOLE(points=30, error=0.1), lagrange(uneven), SMOOTH, None, lower(uneven)),
    }


def results(comm, partition, only=slice(None)):
    found = {}
    for name, (method, *arguments) in list(cases(comm, partition).items())[only]:
        series = expansion_by(method, sites := FieldDofs(*arguments))
        z = series.apply(np.cos(np.arange(series.dimension))[None])[0]
        last = z if series.eigenvalues is None else Modes(series)[-1].x.array
        if series.eigenvalues is not None:
            last = sites.from_dofs(last) / sites.from_dofs(np.ones(len(last)))
        own = np.column_stack([z, last, series.variances()])
        found[name] = sites.local, own, np.append(series.error_variance(POINTS), series.captured)
    return found


def refuse_to_gather():
    gather, layout.MOST_REPLICATED = layout.Layout.gather, 100

    def checked(sites):
        assert not sites.is_distributed
        gather(sites)

    layout.Layout.gather = checked


def spread(partition):
    refuse_to_gather()
    found = [results(WORLD, partition)]
    condensed.MOST_PER_ROW = np.inf
    return [*found, results(WORLD, partition, slice(4))]


@pytest.fixture(scope="module")
def serial():
    return results(SELF, "no ghosts")


@pytest.mark.parametrize("partition", quick_for(["an empty rank"], PARTITIONS))
def test_any_partition_has_the_series_of_one_rank(serial, partition):
    ranks = on_ranks(2, spread, partition)
    assert (len(ranks[0][0]["averages"][0]) == 0) == (partition == "an empty rank")
    for found in (found for rank in ranks for found in rank):
        for name, (local, own, errors) in found.items():
            assert own == pytest.approx(serial[name][1][local], abs=1e-8), name
            assert errors == pytest.approx(serial[name][2], abs=1e-8), name


def graded():
    msh = box((45, 40))
    msh.geometry.x[:] **= 3
    return msh


@pytest.mark.parametrize(
    ("make", "rho", "method"),
    [
        (graded, ROUGH, KL(error=0.2)),
        (lambda: box((12, 12, 12), (1, 3, 2)), sfem.Exponential(length=1.0), KL(modes=6)),
        (lambda: box((45, 40)), sfem.SquaredExponential(length=10.0), KL(modes=30)),
    ],
)
def test_the_condensed_problem_has_the_same_orthonormal_modes(make, rho, method, monkeypatch):
    msh, made, both = make(), [], []
    monkeypatch.setattr(
        condensed.Condensed, "__init__", counting(condensed.Condensed.__init__, made)
    )
    for most in (0, np.inf):
        monkeypatch.setattr(condensed, "MOST_PER_ROW", most)
        both.append(method._expand(FieldDofs(dg0(msh), rho)))
        assert bool(made) == bool(most)
    plain, small = both
    assert small.eigenvalues == pytest.approx(plain.eigenvalues, abs=1e-11)
    assert (small.rows @ small.rows[::50].T) == pytest.approx(
        plain.rows @ plain.rows[::50].T, abs=1e-9
    )
    modes = np.array([mode.x.array.copy() for mode in Modes(small)])
    assert (modes * volumes(msh)) @ modes.T == pytest.approx(np.eye(len(modes)), abs=1e-8)


def counting(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


def loose_cells(comm):
    """Triangles that share no node, but whose corners coincide to rounding."""
    whole = box((12, 9), shape="triangle")
    x = whole.geometry.x[whole.geometry.dofmaps[0].ravel(), :2]
    x = x + 1e-13 * np.sin(np.arange(x.size)).reshape(x.shape)
    cells = np.arange(len(x)).reshape(-1, 3)
    own = np.array_split(cells, comm.size)[comm.rank]  # ParMETIS refuses a graph with no edges.
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))

    def staying(comm, parts, types, cells):
        return graph.adjacencylist(np.full((len(own), 1), comm.rank, dtype=np.int32))._cpp_object

    return mesh.create_mesh(comm, own, domain, x[own.ravel()], staying), x


def awkward():
    refuse_to_gather()
    loose, _ = loose_cells(WORLD)
    found = nodes.Nodes(FieldDofs(dg0(loose), ROUGH), vertices=True)
    answers = {"nodes": found.at(np.arange(len(found)))}
    msh = square(WORLD, "an empty rank")
    sites = FieldDofs(dg0(msh), ROUGH)
    if WORLD.rank == 0:  # It has no cells.
        memory.memory_per_rank = lambda: 1e5
    methods = (KL(modes=20), KL(error=0.1), sfem.OLE(points=200), sfem.EOLE())
    return answers | {"errors": [error_of(method._expand, sites) for method in methods]}


def test_coincident_nodes_count_once_and_a_rank_short_of_memory_stops_all():
    expected = layout.distinct(loose_cells(SELF)[1], 1e-10)[0]
    for found in on_ranks(3, awkward):
        assert len(expected) == 13 * 10 and np.array_equal(found["nodes"], expected)
        assert all(text.startswith("MemoryError") for text in found["errors"]), found["errors"]


def fields(comm):
    V = dg0(shaken(square(comm, "ghosts", 66)))
    marginal = sfem.LogNormal(mean=1.0, cv=0.3)
    series = sfem.RandomField(V, ROUGH, marginal, name="k", method=KL(modes=4))
    chosen = sfem.RandomField(V, sfem.Matern(length=2.0, nu=2.5), marginal, name="k")
    rows = np.cos(np.outer(np.arange(5), coordinates(V) @ [1.0, 2.3]))
    shapes = sfem.RandomField.from_samples(V, rows, name="k", modes=2)
    found = [series.values_at(POINTS, np.ones(4)), chosen.values_at(POINTS, np.ones(100))]
    found += [x for f in (series, shapes) for x in (f.eigenvalues, by_position(f.modes[1]))]
    for field in (series, chosen, shapes):
        field.draw(1, 2)
        found += [*map(by_position, (field, field.mean, field.std)), field.error_variance(POINTS)]
    return repr(chosen.method), found


def spread_fields():
    refuse_to_gather()
    return fields(WORLD)


@pytest.mark.long
def test_fields_of_series_gather_nothing_in_use():
    _, expected = fields(SELF)
    for method, found in on_ranks(2, spread_fields):
        assert method == "OLE(points=100)"
        for own, one in zip(found, expected, strict=True):
            assert own == pytest.approx(one, abs=1e-8)
