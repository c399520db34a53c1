"""Run the benchmarks: all of them, or those named. Each figure is a ratio within one run."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import fastest, measure, show

KINDS = ("settlement", "seepage", "consolidation", "soft_soil", "slope", "bearing", "wall", "dike")
CASES = [
    ("elasticity, 60 × 20", [60, 20], 4000, "16, aim 25"),
    ("elasticity, 192 × 64", [192, 64], 160, "9, aim 12"),
    ("elasticity, 480 × 160", [480, 160], 24, "6, aim 8"),
    ("its energy, 60 × 20", ["energy", 60, 20], 4000, "18, aim 25"),
    ("its energy, 192 × 64", ["energy", 192, 64], 160, "12, aim 25"),
    ("seepage, 20,000 triangles, P1", ["seepage", 20_000, 1], 480, "9, aim 25"),
    ("seepage, 20,000 triangles, P2", ["seepage", 20_000, 2], 120, "4, aim 10"),
    ("elasticity, 30 × 30 × 15", [30, 30, 15], 16, "3, aim 8"),
]


def solves():
    """The whole cost of a sample, against the best reused DOLFINx `LinearProblem`."""
    speed = measure("solves.dgemm")["speed"]
    for label, size, samples, target in CASES:
        own = measure("solves.ours", size)
        solvers = ["PETSc Cholesky", "PETSc Cholesky, METIS", "MUMPS Cholesky", "CG with GAMG"]
        # PETSc's own factorisation takes minutes on a large case, and is far from the best there.
        large = own["flops"] > 1e9
        tried = {name: measure("solves.baseline", size, name) for name in solvers[2 * large :]}
        name, best = min(tried.items(), key=lambda pair: pair[1]["seconds"])
        times = measure("solves.paired", size, samples, name)
        share = f"{100 * own['flops'] / times['own'] / speed:.0f} % of dgemm's speed"
        details = (
            f"{own['dofs']:,} dofs: {1e3 * times['own']:.3g} ms and {own['GB']:.2f} GB, "
            f"{'iterative' if 'gradients' in own['reason'] else share}, set-up {own['set-up']:.1f} "
            f"s; {name} {1e3 * times['peer']:.3g} ms and {best['GB']:.2f} GB"
        )
        show(f"{label}: speed", f"{times['peer'] / times['own']:.1f} ×", target, details)


def runs():
    """What a field output and a checkpoint add, and what a second rank gains."""
    one, two = measure("solves.extras", 12_000), measure("solves.two_ranks", 10_000, ranks=2)
    for label, key, target in (
        ("the displacement as an output: cost", "field", "at most 25 %"),
        ("a checkpoint: cost", "checkpoint", "under 3 %"),
    ):
        show(
            label, f"{100 * (one[key] - 1):+.1f} %", target, "whole runs of 12,000 samples, 60 × 20"
        )
    show("its saves alone: share of the run", f"{100 * one['saves']:.1f} %", "under 3 %", "")
    details = (
        f"two unrelated processes gain {two['apart']:.2f} ×; a study of two samples takes "
        f"{1e3 * two['empty']:.0f} ms with its merge"
    )
    show("two ranks: speed", f"{two['shared']:.2f} ×", "at least 1.8", details)


def scripts():
    """Scripts of kinds that were not tuned for, against a reused DOLFINx problem."""
    for name in ("two_fields", "stress_field", "fitted_field", "tetrahedra"):
        for dofs in (2500, 25_000):
            run = measure("scripts.paired", name, dofs)
            details = f"{1e3 * run['own']:.3g} ms after {run['set-up']:.1f} s; DOLFINx "
            details += f"{1e3 * run['peer']:.3g} ms"
            show(
                f"{name}, {run['dofs']:,} dofs",
                f"{run['peer'] / run['own']:.1f} ×",
                "aim 25",
                details,
            )


def commands():
    """Each template through the command on all cores, with empty caches and then with full ones."""
    sfem = str(Path(sys.executable).with_name("sfem"))
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), folder)
            call = functools.partial(
                subprocess.run, cwd=folder, env=os.environ | caches, check=True, capture_output=True
            )
            call([sfem, "new", kind, "case.toml"])
            runs = (functools.partial(call, [sfem, "run", "case.toml", "--out", x]) for x in "ab")
            cold, warm = (fastest(run, 1) for run in runs)
        show(f"sfem run, {kind}: time", f"{warm:.0f} s", "", f"{cold:.0f} s with empty caches")


def start():
    """A script for the footing with warm caches, from Python's start to its first samples."""
    seconds = fastest(lambda: measure("levels.first_samples"))
    show("the footing's first samples: time", f"{seconds:.1f} s", "within 5 s", "with warm caches")


def levels():
    """The footing's mean on an infinitely fine mesh, set-up included."""
    measure("levels.multilevel", 0.05, 0)  # It fills the compilers' caches.
    solvers = ("PETSc Cholesky", "PETSc Cholesky, METIS", "MUMPS Cholesky")
    loop = 10_000 * min(measure("solves.baseline", [60, 20], x)["seconds"] for x in solvers)
    times = {}
    for share in (0.02, 0.01, 0.005, 0.0025):
        found = [measure("levels.multilevel", share, seed) for seed in range(1, 6)]
        middle = sorted(found, key=lambda run: run["seconds"])[2]
        times[share] = middle["seconds"]
        details = (
            f"{times[share]:.1f} s against {loop:.0f} s for 10,000 baseline solves; samples "
            f"{middle['samples']}, {middle['GB']:.1f} GB"
        )
        target = "below 1, aim 0.25" * (share == 0.005)
        show(
            f"the mean to {100 * share:g} %: time", f"{times[share] / loop:.2f} ×", target, details
        )
    one = measure("levels.single_level", 0.005)
    details = f"projected: {one['samples']:,.0f} samples on {one['cells']}, {one['seconds']:,.0f} s"
    show(
        "against one level at 0.5 %: speed", f"{one['seconds'] / times[0.005]:,.0f} ×", "", details
    )


def averages():
    """The covariance matrix of 5,000 unstructured triangles."""
    for length in (1.0, 0.2, 0.05, 0.02):
        own = measure("fields.averages", 5000, length)
        details = f"{own['seconds']:.2f} s against {own['midpoints']:.2f} s for midpoints"
        ratio = own["seconds"] / own["midpoints"]
        show(f"cell averages, length {length}: time", f"{ratio:.1f} ×", "at most 20", details)


def modes():
    """100 Karhunen-Loève modes, against OpenTURNS."""
    own, peer = measure("fields.modes", 100), measure("peers.openturns_modes", 100)
    error = max(abs(a / b - 1) for a, b in zip(peer["eigenvalues"], own["exact"], strict=True))
    details = (
        f"{own['seconds']:.2f} s, eigenvalues within {100 * own['error']:.1g} %; OpenTURNS "
        f"{peer['seconds']:.1f} s, within {100 * error:.1f} %"
    )
    show(
        "100 modes, 10,201 nodes: speed",
        f"{peer['seconds'] / own['seconds']:.1f} ×",
        "at least 15",
        details,
    )


def million():
    """The same on a million nodes, against a tenth of that."""
    small, large = measure("fields.modes", 316), measure("fields.modes", 999)
    details = f"{large['seconds']:.0f} s and {large['GB']:.1f} GB, against {small['seconds']:.1f} s"
    ratio = large["seconds"] / small["seconds"]
    show("100 modes, 1,000,000 nodes: time", f"{ratio:.1f} ×", "at most 15, 6 GB", details)


def samples():
    """One sample of a field of length 0.05, against GSTools and parafields."""
    for kind, size, peer, label, target in (
        ("unstructured", 100_000, "gstools", "100,000 triangles", "at least 100"),
        ("grid", 320, "parafields", "320 × 320 grid", "above 1"),
    ):
        own, other = measure("fields.field", kind, size), measure(f"peers.{peer}_sample", size)
        details = (
            f"{1e3 * own['seconds']:.1f} ms after {own['set-up']:.1f} s of set-up; {peer} "
            f"{1e3 * other['seconds']:,.0f} ms"
        )
        show(
            f"one sample, {label}: speed",
            f"{other['seconds'] / own['seconds']:.1f} ×",
            target,
            details,
        )
    own = measure("fields.field", "sparse", 65_500)
    details = f"{1e3 * own['seconds']:.0f} ms a sample, {own['GB']:.1f} GB"
    show("sparse Cholesky, 33,000 nodes: set-up", f"{own['set-up']:.1f} s", "seconds", details)


def sensitivity():
    """Ishigami's indices and the footing's moments, against OpenTURNS with as many solves."""
    for method, solves in (("sobol", 5000), ("chaos", 100), ("chaos", 500)):
        own = measure("variance.ishigami", method, solves)
        peer = measure("peers.openturns_ishigami", method, solves)
        details = (
            f"ours {own['error']:.2g} in {own['seconds']:.2g} s, {100 * own['covered']:.0f} % "
            f"covered; OpenTURNS {peer['error']:.2g} in {peer['seconds']:.2g} s"
        )
        ratio = f"{own['error'] / peer['error']:.2g} ×"
        show(f"Ishigami, {method}, {solves:,} solves: error", ratio, "about 1 or less", details)
    with tempfile.TemporaryDirectory() as folder:
        own = measure("variance.footing", folder)
        peer = measure("peers.openturns_footing", folder, own["truth"])
    for k, moment in enumerate(("mean", "std")):
        details = (
            f"at worst {100 * own['worst'][k]:.2f} %, in {own['seconds']:.1f} s; sampling "
            f"{100 * own['sampling'][k]:.2f} %; OpenTURNS {100 * peer['errors'][k]:.2f} % in "
            f"{peer['seconds']:.1f} s"
        )
        error = f"{100 * own['errors'][k]:.2f} %"
        show(f"the footing's {moment}, 500 solves: error", error, "within 2 %", details)


def distributed(cells=1_000_000):
    """What a field on a distributed mesh adds to each rank's memory, and its set-up time."""
    with tempfile.TemporaryDirectory() as folder:
        measure("distributed.save_mesh", folder, cells)
        for label, modes in (("the default field", None), ("100 modes", 100)):
            runs = {
                n: measure("distributed.field", folder, modes, ranks=n) for n in (1, 2, 4, 8, 16)
            }
            one, two = runs[1], runs[2]
            details = f"{one['seconds']:.1f} s on one rank, {two['seconds']:.1f} s on two"
            ratio = f"{one['seconds'] / two['seconds']:.2f} ×"
            show(f"{label}, two ranks: set-up speed", ratio, "at least 1.6", details)
            for n in (4, 8, 16):
                details = f"{runs[n]['MB']:.0f} MB on the worst rank, {one['MB']:.0f} MB on one"
                share = f"{100 * runs[n]['MB'] / one['MB']:.0f} %"
                show(f"{label}, {n} ranks: memory", share, "at most 45 %" * (n == 4), details)


def setups():
    """The dearest set-ups of the default field, and what more ranks on one node add to them."""
    for label, name in (("6,000 tetrahedra", "tetrahedra"), ("3,000 readings", "conditioned")):
        one, four = (measure(f"setups.{name}", ranks=ranks) for ranks in (1, 4))
        details = f"{one['seconds']:.1f} s; SciPy's midpoints {one['midpoints']:.1f} s"
        show(f"{label}: set-up time", f"{one['seconds'] / one['midpoints']:.1f} ×", "", details)
        ratio = f"{four['seconds'] / one['seconds']:.2f} ×"
        show(f"{label}, four ranks: CPU time in all", ratio, "far below 4", "")


def collapse():
    """A whole sample of a limit analysis, against Clarabel on the same program and tolerance."""
    for cell_size in (None, 0.62):
        for side in ("lower", "upper"):
            runs = measure("collapse.slope", cell_size, side)
            for kind in ("Tresca", "Mohr-Coulomb"):
                own, peer, off = runs[kind]
                details = f"{own:.1f} ms; Clarabel {peer:.0f} ms, off by {off:.0e}"
                label = f"{side} bound, {runs['triangles']:,} cells, {kind}"
                show(label, f"{peer / own:.1f} ×", "8, aim 20", details)
            cost = f"{runs['safety'] / runs['Mohr-Coulomb'][0]:.2f}"
            details = f"{runs['safety']:.1f} ms; {runs['stalls']} of {runs['solves']} stalled"
            show("  a factor of safety, in load factors", cost, "at most 3", details)


def transient():
    """A sample of a problem in time, against an expert's own loop."""
    for cells, target in ((50, "4, aim 5"), (100, "1.5, aim 3")):
        run = measure("transient.heat", cells)
        details = f"{run['own']:.1f} ms; the loop {run['peer']:.1f} ms"
        show(
            f"100 steps, {run['dofs']:,} dofs", f"{run['peer'] / run['own']:.1f} ×", target, details
        )
    for cells in (10, 20, 30):
        run = measure("transient.consolidation", cells)
        details = f"{run['own']:.0f} ms; the loop {run['peer']:.0f} ms; {run['steps']} steps"
        ratio = f"{run['peer'] / run['own']:.1f} ×"
        show(f"consolidation, {run['dofs']:,} dofs", ratio, "at least 3", details)
    few, many = (measure("transient.memory", steps) for steps in (100, 10_000))
    details = f"{many['MB']:.1f} MB against {few['MB']:.1f} MB"
    details += f"; resident {many['GB']:.3f} GB against {few['GB']:.3f}"
    show("10,000 steps against 100: memory", f"{many['MB'] / few['MB']:.2f} ×", "1", details)


def nonlinear():
    """A whole nonlinear or unsymmetric sample, against a reused DOLFINx problem."""
    symmetric = ("Neo-Hookean", "Neo-Hookean, P2", "p-Laplacian")
    for name in (*symmetric, "nonlinear diffusion", "Navier-Stokes", "linear advection"):
        targets = ("10, aim 20", "8, aim 20") if name in symmetric else ("8, aim 15", "6, aim 15")
        for dofs, samples, target in zip((2500, 25_000), (512, 48), targets, strict=True):
            run = measure("nonlinear.paired", name, dofs, samples)
            details = f"{1e3 * run['own']:.3g} ms; DOLFINx {1e3 * run['peer']:.3g} ms; "
            details += f"our error {run['error']:.0e}"
            ratio = f"{run['peer'] / run['own']:.1f} ×"
            show(f"{name}, {run['dofs']:,} dofs", ratio, target, details)
    for name in ("Neo-Hookean", "nonlinear diffusion"):
        run = measure("nonlinear.memory", name, 100_000)
        details = f"{run['added']:.0f} MB; one batch's factors {run['factors']:.0f} MB"
        show(f"{name}: memory", f"{run['added'] / run['factors']:.2f} ×", "at most 2", details)


def ground():
    """A sample of groundwater and of soft soil, against the same forms in a DOLFINx problem."""
    for name in ("groundwater", "soft_soil"):
        run = measure(f"ground.{name}")
        details = f"{1e3 * run['own']:.3g} ms; DOLFINx {1e3 * run['peer']:.3g} ms"
        show(f"{name}, {run['dofs']:,} dofs", f"{run['peer'] / run['own']:.1f} ×", "6", details)


def rare():
    """A probability near 1e-4 to a cv of 10 %, on two ranks, set-up included."""
    for name in ("slope", "consolidation", "footing_3d"):
        run = measure("rare.search", name, ranks=2)
        details = (
            f"p = {run['p']:.1e}, {run['solves']:,} solves, {run['dofs']:,} dofs; the time of "
        )
        details += f"{run['seconds'] / run['sample']:,.0f} samples"
        show(f"{name}: time", f"{run['seconds']:.0f} s", "within 60 s", details)


def ten_million():
    """A study of flow through ten million cells, on four ranks."""
    with tempfile.TemporaryDirectory() as folder:
        own = measure("distributed.study", folder, 10_000_000, ranks=4)
    details = ", ".join(f"{key} {own[key]:.0f} s" for key in ("mesh", "field", "study"))
    details += f"; {own['MB']:,.0f} MB on the worst rank; flow {own['flow']:.4f} (about 1)"
    show("ten million cells: samples", own["samples"], "completes", details)


BENCHMARKS = {
    f.__name__: f
    for f in (
        solves,
        runs,
        scripts,
        commands,
        start,
        levels,
        averages,
        modes,
        million,
        samples,
        sensitivity,
        distributed,
        ten_million,
        setups,
        collapse,
        transient,
        nonlinear,
        ground,
        rare,
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}.")
    show("benchmark", "measured", "target", "details")
    for name in names:
        BENCHMARKS[name]()
