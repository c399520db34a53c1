"""What a checkpoint takes for another study, and what for the same one."""

import argparse
import functools
import itertools
import json
import os
import time
import warnings
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, stats

import sfem_fenicsx as sfem
from sfem_fenicsx.storage.captured import facts_of

from support import SELF, WORLD, box, dg0, flow, held, interval, normal_study, on_ranks, soil_field

X, NOTHING, _ = normal_study()
NUMBERS = itertools.count()


def run(function, path, samples=40, **keywords):
    outputs = {"x": X, "y": sfem.Derived(function, [X])}
    return sfem.monte_carlo(NOTHING, outputs, samples=samples, seed=1, checkpoint=path, **keywords)


def script(folder, text):
    path = folder / f"script{next(NUMBERS)}.py"
    path.write_text("import functools, math, time, types\nimport numpy as np\n" + text)
    names = {"__name__": "script"}
    exec(compile(path.read_text(), str(path), "exec"), names)
    return names["f"]


def typed(text):
    exec(text, names := {"__name__": "__main__"})
    return names["f"]


# No sample reaches 8 or 9, so only the fingerprint can tell them apart.
WAYS = {
    "literal": "f = lambda x: x > @",
    "global": "top = @\nf = lambda x: x > top",
    "closure": "f = (lambda top: lambda x: x > top)(@)",
    "default": "def f(x, top=@): return x > top",
    "keyword": "def f(x, *, top=@.0): return x > top",
    "helper": "def g(): return @\ndef h(): return g()\nf = lambda x: x > h()",
    "partial": "f = functools.partial(lambda x, top: x > top, top=@)",
    "library partial": "f = functools.partial(min, @)",
    "method": "class A:\n def f(self, x): return x > self.top\na = A(); a.top = @; f = a.f",
    "object": "class A:\n top = @\n def __call__(self, x): return x > self.top\nf = A()",
    "slot": "class A:\n __slots__ = ['top']\na = A(); a.top = @; f = lambda x: x > a.top",
    "private": "class A:\n __top = @\n def f(self, x): return x > self.__top\nf = A().f",
    "property": "class A:\n top = property(lambda _: @)\na = A(); f = lambda x: x > a.top",
    "base": "class A:\n def f(s, x): return x > @\n"
    "class B(A):\n def f(s, x): return super().f(x)\nf = B().f",
    "made inside": "class A:\n def __init__(s): s.top = @\nf = lambda x: x > A().top",
    "module": "m = types.ModuleType('m'); m.top = @; f = lambda x: x > m.top",
    "dict": "c = {'top': @, 'n': 0}\ndef f(x):\n c['n'] += 1\n return x > c['top']",
    "dict's values": "c = {'top': @}; f = lambda x: any(x > k for k in c.values())",
    "dict's keys": "c = {float(@): 1}; f = lambda x: any(x > k for k in c)",
    "dict by a variable": "c = {'top': @, 'n': 0}; k = 'top'; f = lambda x: x + c['n'] > c[k]",
    "list of dicts": "c = [{'top': @}]; f = lambda x: x > c[0]['top']",
    "mixed sizes": "a = np.array([1e20, @e-20]); f = lambda x: x > a[1] * 1e20",
    "large array": "a = np.full(10**5, 20.0); a[777] = @; f = lambda x: x > a.min()",
    "shared line": "g, f, h = lambda x: x > 7, lambda x: x > @, lambda x: x > 7",
    "cached": "g = functools.cache(lambda: @); f = lambda x: x > g()",
    "vectorised": "f = np.vectorize(lambda x: x > @)",
    "named exit": "def exit(x): return x > @\nf = lambda x: exit(x)",
    "settings": "c = {'top': @}\ndef g(s): return s['top']\nf = lambda x: x > g(c)",
    "tuple": "class A(tuple):\n def __call__(s, x): return x > s[0] + @\nf = A([0])",
    "also stored": "top = @; o = types.SimpleNamespace()\ndef f(x):\n o.top = 1\n return x > top",
}


@pytest.mark.parametrize("way", WAYS)
def test_a_number_is_seen_however_a_callable_holds_it(way, tmp_path):
    old, same, new = (script(tmp_path, WAYS[way].replace("@", top)) for top in "998")
    run(old, path := tmp_path / "a", 10)
    run(same, path, 20)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another study.*output 'y'"):
        run(new, path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new"), [("x > 9", "x > 8"), ("x > 1", "x < 1"), ("x > a", "x > b")]
)
def test_code_without_source_is_seen(old, new, tmp_path):
    text = "a, b = 0, 1\nf = lambda x: "
    run(typed(text + old), path := tmp_path / "a", 10)
    run(typed("\n\n" + text + old + "  # the same"), path, 20)
    with pytest.raises(ValueError, match=r"output 'y'.*its code|output 'y' > a"):
        run(typed(text + new), path)


def test_layout_and_comments_do_not_count_and_a_print_is_settled_by_the_samples(tmp_path, capsys):
    old = "top = 1\ndef f(x):\n    return math.exp(x) * 1000.0 + top"
    new = "# a comment\ntop = 1.0\ndef f(\n x: float,\n):\n return math.exp( x ) * 1_000.00 + top"
    run(script(tmp_path, old), path := tmp_path / "a", 10)
    run(script(tmp_path, new), path, 20)
    assert not capsys.readouterr().err
    found = run(script(tmp_path, old.replace("    return", "    print(x)\n    return")), path)
    assert "Running the 20 samples" in capsys.readouterr().err
    assert found["y"].samples == pytest.approx(1000 * np.exp(found["x"].samples) + 1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.recursive(
        st.none() | st.floats() | st.integers() | st.text() | st.complex_numbers() | st.dates(),
        lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text() | st.integers(), x),
        max_leaves=8,
    )
)
def test_any_data_gives_facts_that_a_file_can_hold(data):
    facts = facts_of(lambda: data)
    assert json.loads(json.dumps(facts, allow_nan=False)) == facts == facts_of(lambda: data)


def with_state(folder, samples):
    @dataclass
    class Meter:
        calls: int = 0

    def fill(array, x):
        np.copyto(array, x)

    def f(x):
        nonlocal count, last
        count, last = count + 1, time.monotonic() - start
        meter.calls += 1
        calls.append({"x": x, "job": job, "file": os.path.join(place, "log")})
        fill(scratch, x)
        cache.setdefault(x, x)
        return scratch[0] * options.scale * table["scale"]

    count, last, meter, calls, cache = samples, None, Meter(samples), [], {}
    start, job, place = 0.0, os.getpid(), str(folder)
    scratch = np.full(3, float(samples))
    options, table = argparse.Namespace(scale=2.0, n=samples), {"scale": 3.0, "n": samples}
    return run(f, folder / "a", samples), len(calls)


def test_state_and_unused_settings_do_not_count(tmp_path, capsys):
    with_state(tmp_path, 200)
    found, calls = with_state(tmp_path, 210)
    assert found["y"].samples == pytest.approx(6 * found["x"].samples)
    assert calls < 60 and not capsys.readouterr().err


def on_a_partition(path, samples, shared, top=9.0):
    s = flow(box((6, 4), comm=WORLD if shared else SELF))
    rank, size, comm = WORLD.rank, WORLD.size, s.msh.comm
    owned, counts = s.V.dofmap.index_map.size_local, WORLD.allgather(1)
    cells, x = s.msh.topology.index_map(2).size_local, s.V.tabulate_dof_coordinates()
    ones, log = np.ones(cells), {"file": [] if rank == 0 else None}
    parts = argparse.Namespace(copy=fem.Function(s.V), top=fem.Constant(s.msh, top))
    own = [fem.Function(s.V) for _ in range(2)][: 1 + rank]

    def moment():
        assert rank < size == len(counts) and ones.sum() == cells and log and own
        parts.copy.x.array[:] = np.minimum(s.h.x.array, parts.top.value)
        return comm.allreduce(parts.copy.x.array[:owned] @ x[:owned, 0])

    outputs = {"moment": moment}
    try:
        return sfem.monte_carlo(s.problem, outputs, samples=samples, seed=1, checkpoint=path)[
            "moment"
        ].samples
    except ValueError as error:
        return str(error)


def on_two_ranks(path):
    steps = [(10, True), (15, False), (20, True), (25, True, 0.5)]
    return [on_a_partition(path, *step) for step in steps]


@pytest.mark.long
def test_what_differs_between_ranks_does_not_count(tmp_path):
    on_a_partition(path := tmp_path / "a", 5, False)
    for *_, samples, error in on_ranks(2, on_two_ranks, path):
        assert len(samples) == 20 and "output 'moment' > parts.top (9, now 0.5)" in error
    assert on_a_partition(path, 30, False) == pytest.approx(on_a_partition(None, 30, False))


def test_a_changed_text_is_settled_by_all_the_samples(tmp_path, capsys):
    def f(mode):
        return lambda x: x + 0.01 * (mode == "notch" and x == notch)

    notch = run(abs, None, 500)["x"].samples[333]
    run(f("first"), path := tmp_path / "a", 500)
    run(f("second"), path, 501)
    assert "Running the 500 samples" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"output 'y' > mode .*; 'y' in sample 333"):
        run(f("notch"), path, 502)


def test_a_setting_that_no_code_names_shows_in_the_samples(tmp_path):
    def f(**given):
        settings = {"shift": 0.0, **given}
        return lambda x: x * settings["SCALE".lower()] + settings["shift"]

    run(f(scale=2.0, samples=10), path := tmp_path / "a", 10)
    assert run(f(scale=2.0, samples=20), path, 20).samples == 20
    with pytest.raises(ValueError, match=r"'y' in sample 0"):
        run(f(scale=3.0, samples=20), path, 20)


def test_an_interpolator_and_a_file_are_seen(tmp_path):
    def curve(top):
        table = interpolate.interp1d([-9, 1.5, 9], [0, 0, top])
        return lambda x: table(x)

    run(curve(1.0), tmp_path / "a", 200)
    with pytest.raises(ValueError, match="'y' in sample"):
        run(curve(2.0), tmp_path / "a", 200)
    (file := tmp_path / "limit").write_text("1.0")
    run(exceeds := lambda x: x > float(file.read_text()), tmp_path / "b", 200)
    file.write_text("1.1")
    with pytest.raises(ValueError, match=r"'y' in sample \d+ \(1, now 0\)"):
        run(exceeds, tmp_path / "b", 200)


def as_format_1(path):
    """Take out of a file what format 1 did not hold."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"]) | {"format_version": 1}
    added = (
        "captured",
        "written",
        "the range of",
        "the tails of",
        "the random inputs of",
        "the ties",
    )
    for part in header.get("levels", [header]):
        kept = (key for key in part["fingerprint"] if not any(x in key for x in added))
        part["fingerprint"] = {key: part["fingerprint"][key] for key in kept}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, data)


def levels(function, path, tolerance=0.2):
    def study(level):
        s = flow(k=soil_field(dg0(interval(4 * 2**level)), length=2.0))
        return s.problem, {"q": s.rate, "y": sfem.Derived(function, [s.rate])}

    found = sfem.multilevel_monte_carlo(study, tolerance={"q": tolerance}, seed=1, checkpoint=path)
    return float(found["y"].mean)


@pytest.mark.parametrize("study", [functools.partial(run, samples=1000), levels])
def test_format_1_extends_and_shows_a_change_in_its_samples(study, tmp_path):
    def f(top, scale=1.0):
        return lambda x: scale * (x + (x > top))

    for old, new in [(f(1.9), f(1.8)), (f(1.9, 1e-14), f(1.9, 5e-14))]:
        study(old, path := tmp_path / str(next(NUMBERS)))
        with pytest.raises(ValueError, match=r"output 'y' > (top|scale)"):
            study(new, path)
        as_format_1(path)
        with pytest.raises(ValueError, match=r"'y' in sample \d+"):
            study(new, path)
        study(old, path)


def test_levels_keep_state_too(tmp_path):
    def f(x):
        np.copyto(scratch, x)
        return scratch[0]

    scratch = np.zeros(1)
    levels(f, path := tmp_path / "a")
    assert levels(f, path, 0.02) == levels(f, None, 0.02)


def balance(path, comm, samples):
    s = flow(box((6, 5), comm=comm or WORLD))
    zero = s.k * ufl.inner(ufl.grad(s.h), ufl.grad(s.h - 1 + ufl.SpatialCoordinate(s.msh)[0]))
    outputs = {"flow": s.rate, "zero": zero * ufl.dx, "own": sfem.Derived(lambda q: q, [s.rate])}
    found = sfem.monte_carlo(s.problem, outputs, samples=samples, seed=1, checkpoint=path)
    return found["zero"].samples


@pytest.mark.long
def test_an_output_that_is_only_rounding_does_not_refuse(tmp_path):
    on_ranks(2, balance, path := tmp_path / "a", None, 30)
    as_format_1(path)
    assert 0 < np.abs(balance(path, SELF, 40)).max() < 1e-13


def test_ranges_count_in_both_formats(tmp_path):
    def study(high, path, factor=1.0):
        k = soil_field(dg0(box((6, 5))))
        s = flow(k=k, ranges={"k": (fem.Constant(k.function_space.mesh, factor) * k, 0, high)})
        keywords = {"samples": 100, "seed": 1, "checkpoint": path, "record_failures": True}
        return sfem.monte_carlo(s.problem, s.outputs, **keywords)

    path = tmp_path / "a"
    assert study(2.5, path).failures
    with pytest.raises(ValueError, match=r"the range of 'k' \(0 to 2.5, now 0 to 100\)"):
        study(100, path)
    with pytest.raises(ValueError, match=r"in the range of 'k' \(1, now 1.001\)"):
        study(2.5, path, 1.001)
    as_format_1(path)
    for high, message in [(100, "had failed, and now does not"), (2.3, "was taken as sound")]:
        with pytest.raises(ValueError, match=message):
            study(high, path)
    assert study(2.5, path).samples == 100


def test_the_conditions_of_dolfinxs_blocks_and_its_tolerances_count(tmp_path):
    def study(value=0.0, rtol=1e-12):
        s = flow()
        W = s.V.clone()
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        problem = petsc.LinearProblem(
            [[s.a, None], [None, u * v * ufl.dx]],
            [s.L, v * ufl.dx],
            bcs=[*s.bcs, held(W, value, 0.0)],
            petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": rtol},
            petsc_options_prefix="blocks_",
        )
        outputs = {"mean": problem.u[0] * ufl.dx}
        return sfem.monte_carlo(problem, outputs, samples=3, seed=1, checkpoint=tmp_path / "a")

    study()
    with pytest.raises(ValueError, match="the boundary values of block 1"):
        study(1e-6)
    assert study(rtol=1e-11).samples == 3


def test_ties_points_trends_correlations_and_tails_count(tmp_path):
    def study(tied=(9, 10), at=0.5, slope=0.1, power=1.0, tail=1.0):
        msh = box((6, 5))
        marginal = sfem.LogNormal(mean=lambda x: 1 + slope * x[0], cv=0.3)
        k = sfem.RandomField(
            dg0(msh),
            lambda x, y: np.exp(-(np.linalg.norm(x - y, axis=-1) ** power)),
            marginal,
            name="k",
            average=False,
        )
        free = fem.locate_dofs_geometrical(flow(k=k).V, lambda x: abs(x[0] - 0.5) < 0.4)
        s = flow(k=k, ties=[free[list(tied)]])
        rare = stats.rv_discrete(values=([0, 1, 1 + tail], [0.9, 0.099, 0.001]))
        outputs = {
            "h": sfem.PointValue(s.h, (at, 0.5)),
            "rare": sfem.RandomVariable(msh, rare(), name="rare"),
        }
        return sfem.monte_carlo(s.problem, outputs, samples=3, seed=1, checkpoint=tmp_path / "a")

    study()
    for change, message in [
        ({"tied": (9, 11)}, "the ties"),
        ({"at": 0.500001}, "the point of output 'h'"),
        ({"slope": 0.12}, "the realisations of 'k'"),
        ({"power": 1.05}, "the realisations of 'k'"),
        ({"tail": 2.0}, "the tails of 'rare'"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(**change)
    assert study().samples == 3


def test_a_number_that_differs_slightly_is_settled_by_all_the_samples(tmp_path, capsys):
    def f(start):
        return lambda x: x + 0 * start

    run(f(1.8e9), path := tmp_path / "a", 20)
    assert run(f(1.8e9 + 3600), path, 30).samples == 30
    assert "Running the 20 samples" in capsys.readouterr().err


def test_a_fit_that_differs_by_rounding_extends(tmp_path):
    heights = -0.02 * np.arange(1, 300)
    root = np.linalg.cholesky(np.exp(-2 * abs(heights[:, None] - heights) / 0.7))
    logs = np.convolve(root @ np.random.default_rng(1).normal(size=299), np.ones(8) / 8, "same")

    def study(change, samples):
        values = 9e3 * np.exp(0.35 * logs) * (1 + change * np.cos(7 * heights))
        readings = sfem.Measurements(np.c_[np.full(299, 5.0), heights], values)
        ground = sfem.soil.Stratum(size=(8.0, 6.0), cells=(4, 12))
        with warnings.catch_warnings(action="ignore"):
            fit = sfem.fit_field(readings, marginal=sfem.LogNormal, horizontal_scale=8.0)
            outputs = {"E": (E := fit.field(ground.space, name="E")), "mean": E * ufl.dx}
        return sfem.monte_carlo(NOTHING, outputs, samples=samples, seed=1, checkpoint=path)

    path = tmp_path / "a"
    first = study(0.0, 20)["mean"].samples
    assert study(1e-10, 30)["mean"].samples[:20].tolist() == first.tolist()
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"the realisations of 'E'.*To start again"):
        study(0.05, 40)
    assert path.read_bytes() == before
