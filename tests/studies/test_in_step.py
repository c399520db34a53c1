"""Ranks stay in step, whatever differs between them."""

import contextlib
import io
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import sfem_fenicsx as sfem
from sfem_fenicsx import soil
from sfem_fenicsx.covariance import layout
from sfem_fenicsx.fields.inputs import source_of
from sfem_fenicsx.runtime import memory
from sfem_fenicsx.runtime.parallel import mpi

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    call_of,
    dg0,
    error_of,
    flow,
    on_ranks,
    run,
    soil_field,
)


def turned(mapping, turn=True):
    """The same mapping, backwards on the second rank."""
    return dict(list(mapping.items())[:: -1 if turn and WORLD.rank else 1])


def numbers(comm, turn):
    s = flow(box((4, 4), comm=comm))
    outputs = {"z": s.rate, "a": s.k * ufl.dx, "head": s.h, "w": sfem.Interpolated(9 * s.h, s.V)}
    tolerance = turned({"z": 10.0, "a": 20.0}, turn)
    with warnings.catch_warnings(action="ignore"):
        result = sfem.monte_carlo(
            s.problem, turned(outputs, turn), samples=4 if comm.size > 1 else 600, seed=1,
            tolerance=tolerance,
        )  # fmt: skip
    p, q = (sfem.RandomVariable(s.msh, sfem.Normal(mean=1, std=1), name=n) for n in "pq")
    some = turned({"z": s.rate, "p": p * ufl.dx, "q": q * ufl.dx}, turn)
    once = sfem.evaluate(
        s.problem,
        some,
        at=turned({"k": 2.0, "p": 3.0, "q": 4.0}, turn),
        inputs=turned({0: p, 1: q}),
    )
    ranges = turned({"k": (s.k, 0.0, 50.0), "100 k": (100 * s.k, 60.0, 1e4)}, turn)
    bounded = sfem.LinearProblem(s.a, s.L, bcs=s.bcs, ranges=ranges)

    def level(number):
        fine = flow(k=soil_field(dg0(box((2 * 2**number,) * 2)), length=1.0))
        return fine.problem, turned({"z": fine.rate, "a": fine.k * ufl.dx}, turn)

    with warnings.catch_warnings(action="ignore"):
        levels = sfem.multilevel_monte_carlo(level, tolerance=tolerance, seed=1, max_dofs=40)
    return {
        "order": [list(result), list(levels), result.provenance["notes"]],
        "scalars": [result[name].samples.tolist() for name in "za"],
        "fields": [
            by_position(result[name].mean).ravel().round(9).tolist() for name in ("head", "w")
        ],
        "replay": [result.replay(3)[name] for name in "za"],
        "once": [once[name] for name in "zpq"],
        "ranges": [
            error_of(sfem.evaluate, bounded, {"u": bounded.u}, at={"k": k}) for k in (1, 0.5)
        ],
        "levels": [levels[name].level_means.tolist() for name in "za"],
    }


def differing():
    s = flow(box((4, 4), comm=WORLD))
    p = sfem.RandomVariable(s.msh, sfem.Normal(mean=1, std=1), name="p")
    own = {f"flow {WORLD.rank}": s.rate}
    xi = {"k": np.full(s.k.dimension, WORLD.rank)}
    return [
        error_of(sfem.monte_carlo, s.problem, own, samples=2, seed=1),
        error_of(sfem.evaluate, s.problem, own),
        error_of(sfem.evaluate, s.problem, s.outputs, at={"k": 1.0} if WORLD.rank else None),
        error_of(sfem.evaluate, s.problem, {"p": p}, at={"p": WORLD.rank}),
        error_of(sfem.gradient, s.problem, s.rate, xi),
        error_of(sfem.monte_carlo(s.problem, s.outputs, samples=2, seed=1).replay, WORLD.rank),
    ]


def boundaries():
    msh = box((4, 4), comm=WORLD)
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: (x[1] < 1e-9) | (x[1] > 1 - 1e-9))
    tags = mesh.meshtags(msh, 1, facets, mesh.compute_midpoints(msh, 1, facets)[:, 1].astype("i"))
    return list(soil.Ground(msh, tags, turned({"base": 0, "inlet": 1})).boundaries)


def first_rank_alone(folder):
    """What each call says when the second rank is elsewhere, and what needs no second rank."""
    layout.MOST_REPLICATED = 0  # as on a large mesh
    s = flow(k=soil_field(dg0(box((4, 4), comm=WORLD)), cv=0.2))
    scalars, fields = (
        sfem.monte_carlo(s.problem, x, samples=4, seed=1) for x in ({"flow": s.rate}, s.outputs)
    )
    form = sfem.first_order_reliability(s.problem, s.rate, above=1.3)
    layout.MOST_REPLICATED = 20_000
    ground, path = soil.Stratum(size=(4, 2), cells=(4, 2), comm=WORLD), Path(folder, "file")
    if WORLD.rank == 0:
        scalars.save(path)
        assert "flow" in repr(fields) and "k" in fields.provenance["discretisation"]
        sfem.plot_histogram(scalars["flow"])
    calls = [
        ("write_report", s.msh.comm, lambda: scalars.write_report(path)),
        ("write_report", s.msh.comm, lambda: form.write_report(path)),
        ("save", s.msh.comm, lambda: fields.save(path)),
        ("write_fields", s.msh.comm, lambda: fields.write_fields(folder)),
        ("replay(1)", s.msh.comm, lambda: scalars.replay(1)),
        ("load_result", s.msh.comm, lambda: sfem.load_result(path, mesh=s.msh)),
        ("plot_field", s.msh.comm, lambda: sfem.plot_field(s.h)),
        ("evaluate", s.msh.comm, lambda: sfem.evaluate(s.problem, s.outputs)),
        ("LinearProblem", s.msh.comm, lambda: sfem.LinearProblem(s.a, s.L)),
        ("dirac_delta", s.msh.comm, lambda: sfem.dirac_delta(s.V, (0.5, 0.5))),
        ("RandomField", s.msh.comm, lambda: soil_field(s.V)),
        ("draw((1,), 0)", s.msh.comm, lambda: s.k.draw(1)),
        ("values or realize", s.msh.comm, lambda: s.k.realize(np.zeros(s.k.dimension))),
        ("mean or std", s.msh.comm, lambda: s.k.std),
        ("the making", s.msh.comm, lambda: sfem.check_mesh(s.msh, s.k.correlation)),
        ("LinearProblem.solve", s.msh.comm, s.problem.solve),
        ("LinearProblem.path", s.msh.comm, lambda: s.problem.path),
        ("save", s.msh.comm, lambda: form.save(path)),
        ("Ground", s.msh.comm, lambda: soil.Ground(s.msh)),
        ("Stratum", WORLD, lambda: soil.Stratum(size=(4, 2), cells=(4, 2), comm=WORLD)),
        ("DamFoundation", WORLD, lambda: soil.DamFoundation(depth=1, width=1, comm=WORLD)),
        ("split_comm", WORLD, lambda: sfem.split_comm(1)),
        ("refined", ground.mesh.comm, ground.refined),
        ("layer", ground.mesh.comm, lambda: ground.layer(0, 1)),
        ("the making", ground.mesh.comm, lambda: soil.FlowCell(ground, conductivity=1.0)),
    ]
    return [
        (name, error_of(mpi.wait_for_all, comm, "elsewhere") if WORLD.rank else error_of(call))
        for name, comm, call in calls
    ]


def hint():
    usual, mpi.PATIENCE = mpi.PATIENCE, 0.1
    time.sleep(WORLD.rank * 0.6 + 0 * WORLD.allreduce(1))
    with contextlib.redirect_stderr(io.StringIO()) as text:
        sfem.split_comm(1)
    mpi.PATIENCE = usual
    return text.getvalue()


def failures():
    s = flow(box((4, 4), comm=WORLD))

    def checked(rate):
        if WORLD.rank == 1 and rate > 1:
            raise ValueError("my own message")
        return rate

    def called():
        return checked(s.msh.comm.allreduce(float(s.k.x.array[0]) * (WORLD.rank == 0)))

    def study(output):
        outputs = {"x": output, "flow": s.rate}
        return sfem.monte_carlo(s.problem, outputs, samples=6, seed=1, record_failures=True)

    above = np.flatnonzero(study(s.rate)["x"].samples > 1).tolist()
    return above, study(sfem.Derived(checked, [s.rate])).failures, study(called).failures


def short_of_memory(folder):
    s, usual = flow(box((4, 4), comm=WORLD)), memory.memory_left
    sfem.monte_carlo(s.problem, s.outputs, samples=2, seed=1).save(Path(folder, "0"))
    memory.memory_left = lambda *_: 1e6 if WORLD.rank else 1e10
    found = [
        error_of(sfem.monte_carlo, s.problem, s.outputs, samples=10**5, seed=1),
        error_of(sfem.importance_sampling, s.problem, s.rate, above=2, samples=10**5, seed=1),
        error_of(sfem.subset_simulation, s.problem, s.rate, above=2, samples=10**4, seed=1),
        error_of(soil_field, dg0(box((30, 30), comm=WORLD)), method=sfem.Cholesky()),
        error_of(soil.Stratum, size=(1, 1), cells=(100, 100), comm=WORLD),
    ]
    memory.memory_left = usual
    return found, error_of(sfem.load_result, Path(folder, str(WORLD.rank)), mesh=s.msh)


def correlated(turn):
    marginals = turned({n: sfem.Normal(mean=k, std=1) for k, n in enumerate("abc")}, turn)
    R = np.array([[1, 0.1, 0.5], [0.1, 1, -0.3], [0.5, -0.3, 1]])
    order, V = ["abc".index(name) for name in marginals], dg0(box((3, 3), comm=WORLD))
    fields = sfem.correlated_fields(V, sfem.Exponential(length=1), marginals, R[order][:, order])
    variables = sfem.correlated_variables(V.mesh, marginals, R[order][:, order])
    assert [x.name for x in fields] == [x.name for x in variables] == list(marginals)
    for item in sorted([*fields, *variables], key=lambda x: x.name):
        item.draw(1)
    return {x.name: x.x.array.tolist() for x in fields}, {x.name: float(x.value) for x in variables}


def everything(folder):
    return {
        "orders": [[numbers(comm, turn) for turn in (False, True)] for comm in (SELF, WORLD)],
        "correlated": [correlated(False), correlated(True)],
        "differing": differing(),
        "boundaries": boundaries(),
        "alone": first_rank_alone(folder),
        "hint": hint(),
        "failures": failures(),
        "memory": short_of_memory(folder),
    }


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_ranks(2, everything, tmp_path_factory.mktemp("files"))


def test_any_order_on_each_rank_gives_the_same_numbers_in_the_first_ranks_order(ranks):
    for rank in ranks:
        assert rank["correlated"][0] == rank["correlated"][1]
        assert rank["boundaries"] == ["base", "inlet"]
        for same, other in rank["orders"]:
            assert same == other
            assert other["order"][:2] == [["z", "a", "head", "w"], ["z", "a"]]
            assert other["once"] == pytest.approx([2, 3, 4])
            assert other["ranges"][0] == "no error" and "100 k reaches 50" in other["ranges"][1]
            assert np.allclose(9 * np.array(other["fields"][0]), other["fields"][1])


def test_what_differs_in_more_than_order_is_refused_on_every_rank(ranks):
    expected = ["names in outputs", "names in outputs", "names in at=", "'p' other", "xi differs"]
    for rank in ranks:
        for part, message in zip([*expected, "in replay(1)"], rank["differing"], strict=True):
            assert part in message


def test_a_call_on_the_first_rank_alone_works_or_is_named(ranks):
    for rank in ranks:
        for name, message in rank["alone"]:
            assert f"Rank 0 is in {name}" in message and "if rank == 0" in message
    assert "Rank 0 is waiting in split_comm" in ranks[0]["hint"] and not ranks[1]["hint"]


def test_an_output_that_raises_on_one_rank_fails_the_sample_with_its_message(ranks):
    for above, derived, called in (rank["failures"] for rank in ranks):
        assert above and derived == dict.fromkeys(above, "ValueError: my own message.")
        assert set(called.values()) == {"ValueError: my own message."}


def test_what_one_rank_lacks_is_refused_on_all(ranks):
    for refusals, missing in (rank["memory"] for rank in ranks):
        assert all(message.startswith("MemoryError") for message in refusals), refusals
        assert missing.startswith("FileNotFoundError")


def fails_outside_a_solve():
    s, mpi.PATIENCE = flow(box((4, 4), comm=WORLD)), 0.5
    source = source_of(s.k)

    def solve():
        if WORLD.rank:  # In the next sample, as when NumPy's warnings are errors.
            source.values_of = lambda _: warnings.warn("overflow here", stacklevel=1)

    sfem.monte_carlo(solve, {"k": s.k}, samples=50, seed=1)


def test_an_error_between_the_solves_of_one_rank_ends_the_job(tmp_path):
    done = run(2, *call_of(fails_outside_a_solve, tmp_path), check=False)
    assert done.returncode and "overflow here" in done.stderr
