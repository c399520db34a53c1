"""The same answers on any ranks, and errors that reach all of them."""

import time
import tracemalloc

import numpy as np
import pytest
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import (
    SELF,
    WORLD,
    box,
    by_position,
    call_of,
    dg0,
    error_of,
    flow,
    normal_study,
    on_ranks,
    run,
    soil_field,
)


def summary(result):
    found = {}
    for name, output in result.items():
        if isinstance(output, sfem.ScalarResult):
            found[name] = output.samples
        else:
            found[name] = np.hstack([by_position(output.mean), by_position(output.std)])
            if name == "E":
                found[name] = np.hstack(
                    [found[name], *map(by_position, (output.skewness, output.kurtosis))]
                )
    return found


def studies(comm):
    stratum = soil.Stratum((8, 4), (16, 6), comm=comm)
    E = soil_field(stratum.space, name="E", length=2.0)
    load = sfem.RandomVariable(stratum.mesh, sfem.Normal(mean=1, cv=0.1), name="load")
    model = soil.Settlement(
        stratum, modulus=E, poisson_ratio=0.3, footings=soil.Footing(centre=4, width=2, load=load)
    )
    u, nodes = model.displacement, fem.functionspace(stratum.mesh, ("P", 1))
    outputs = model.outputs | {
        "E": E,
        "u": u,
        "load": load,
        "stress": sfem.Interpolated(model.stress[1, 1], nodes),
    }
    outputs["corner"] = sfem.PointValue(model.stress[1, 1], (4.0, -2.0))
    few = flow(k=soil_field(dg0(box((1, 2), comm=comm)), length=1.0), degree=2)
    return [
        summary(sfem.monte_carlo(model.problem, outputs, samples=20, seed=1)),
        summary(sfem.monte_carlo(few.problem, few.outputs, samples=2, seed=1)),  # fewer than ranks
    ]


def layouts(sizes):
    return [studies(sfem.split_comm(size)) for size in sizes]


@pytest.fixture(scope="module")
def alone():
    return studies(SELF)


# Three ranks in groups of two have a group of one, and three on two cells have a rank with none.
@pytest.mark.parametrize(
    ("ranks", "sizes"),
    [
        (2, [1, 2]),
        pytest.param(3, [1, 2, 3], marks=pytest.mark.long),
        pytest.param(4, [1, 2, 4], marks=pytest.mark.long),
    ],
)
def test_every_layout_gives_the_samples_and_moments_of_one_rank(alone, ranks, sizes):
    for rank in on_ranks(ranks, layouts, sizes):
        for size, found in zip(sizes, rank, strict=True):
            for study, expected in zip(found, alone, strict=True):
                for name, values in expected.items():
                    error = np.abs(study[name] - values).max() / np.abs(values).max()
                    assert error < 1e-10, (size, name)


def errors():
    x, _, outputs = normal_study()
    shared = flow(box((4, 4), comm=WORLD))

    def far_out():
        if x.value > 2:
            raise KeyError("far out")

    def only_on_one():
        if WORLD.rank == 1:
            raise OSError("rank one's disk")

    arguments = {"samples": 200, "seed": 1}
    return [
        error_of(sfem.monte_carlo, far_out, outputs, **arguments),
        error_of(sfem.monte_carlo, only_on_one, shared.outputs, **arguments),
        error_of(sfem.monte_carlo, far_out, outputs, samples=9, seed=WORLD.rank),
        error_of(sfem.monte_carlo, far_out, outputs if WORLD.rank else {}, **arguments),
        error_of(
            sfem.monte_carlo, shared.problem, {"local": lambda: WORLD.rank + 1.0}, **arguments
        ),
        error_of(sfem.monte_carlo, shared.problem, shared.outputs, **arguments, comm=SELF),
        len(sfem.monte_carlo(shared.problem, shared.outputs, samples=2, seed=1)),
    ]


def test_an_error_on_one_rank_is_raised_on_all_and_they_can_go_on():
    x, _, _ = normal_study()
    first = next(index for index in range(200) if x.draw(1, index) or x.value > 2)
    expected = [
        f"Sample {first} failed: KeyError: 'far out'",
        "rank one's disk",
        "seed ((0,), now (1,))",
        "outputs is empty",
        "allreduce",
        "not in the study's comm",
    ]
    for *messages, afterwards in on_ranks(2, errors):
        assert all(part in message for part, message in zip(expected, messages, strict=True)), (
            messages
        )
        assert afterwards == 2


def dies(where):
    s = flow(box((4, 4), comm=WORLD))

    def solve():
        if WORLD.rank == 1:
            raise RuntimeError("only rank one")
        s.problem.solve()

    sfem.runtime.parallel.mpi.PATIENCE = 1.0
    solve() if where == "script" else sfem.monte_carlo(solve, s.outputs, samples=3, seed=1)


@pytest.mark.parametrize("where", ["script", "sample"])
def test_a_rank_that_leaves_the_others_in_a_collective_call_ends_the_job(tmp_path, where):
    done = run(2, *call_of(dies, tmp_path, where), check=False)
    assert done.returncode and "only rank one" in done.stderr


def shares():
    _, _, outputs = normal_study()
    mine = []

    def slow_on_one():
        mine.append(1)
        time.sleep(0.02 if WORLD.rank else 0.002)

    result = sfem.monte_carlo(slow_on_one, outputs, samples=600, seed=1)
    stopped = sfem.monte_carlo(lambda: None, outputs, samples=10**6, seed=1, tolerance={"x": 0.03})
    return len(mine), result["x"].samples, stopped.samples


@pytest.mark.long
def test_a_slow_rank_gets_less_work_and_the_stopping_point_is_the_same():
    (fast, samples, stop), (slow, _, _) = on_ranks(2, shares)
    _, problem, outputs = normal_study()
    alone = sfem.monte_carlo(problem, outputs, samples=10**6, seed=1, tolerance={"x": 0.03})
    assert fast + slow == 600 and fast > 2 * slow
    assert stop == alone.samples and np.array_equal(samples, alone["x"].samples[:600])
    assert 0.03 / 1.1 < alone["x"].standard_error <= 0.03 and "meets its tolerance" in str(alone)
    with pytest.warns(UserWarning, match="does not meet"):
        sfem.monte_carlo(problem, outputs, samples=200, seed=1, tolerance={"x": 0.03})


def test_memory_does_not_grow_with_the_samples():
    s, peaks = flow(box((20, 20))), []
    for samples in (64, 2000, 20_000):
        tracemalloc.start()
        sfem.monte_carlo(s.problem, s.outputs, samples=samples, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 18_000 * 64  # A stored field would take 3,528 bytes a sample.
