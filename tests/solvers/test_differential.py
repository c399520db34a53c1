"""Random forms give the samples and the gradients of a plain DOLFINx solve, or fail for a reason.

SFEM_CASES=3000 runs that many cases and prints a tally, and SFEM_SEED chooses other ones.
To look at one that is reported, call `mismatches(Structure(...), Data(...), Tally())`.
"""

import contextlib
import functools
import os
import traceback
from collections import Counter, defaultdict
from types import SimpleNamespace

import basix
import numpy as np
import pytest
from dolfinx import fem, jit

import sfem_fenicsx as sfem
from sfem_fenicsx.solvers.batched import choice

import grammar
from support import quick_for

CASES, SEED = int(os.environ.get("SFEM_CASES", 0)), int(os.environ.get("SFEM_SEED", 0))
SAMPLES = 21
VARIANTS = 50 if CASES else 5  # the cases that share a compilation
FORMS = -(-CASES // VARIANTS) or len(grammar.ELEMENTS)
TOLERANCES = {"tuned": 1e-9, "general": 1e-9, "iterative": 1e-6, "gradient": 1e-6}
ILL_CONDITIONED, NEARLY_SINGULAR, SINGULAR = 1e6, 1e10, 1e14
STEP = 1e-4
DIFFERENCES = np.array([[6, -24, 18, 0, 0], [0, 0, -18, 24, -6], [1, -8, 0, 8, -1]]) / 12


class Tally:
    def __init__(self):
        self.counts, self.worst = Counter(mismatches=0), defaultdict(float)

    def compare(self, kind, what, found, expected, scale, condition=1.0):
        """Only the few ill-conditioned samples, which are counted, get more room."""
        error = np.abs(found - expected).max() / scale
        assert error <= max(TOLERANCES[kind], 1e-15 * condition), f"{what} is off by {error:.1e}"
        if condition < ILL_CONDITIONED:
            self.worst[kind] = max(self.worst[kind], error)

    def __str__(self):
        lines = [f"{count:9,} {name}" for name, count in sorted(self.counts.items())]
        return "\n".join(lines + [f"{e:9.1e} worst error, {k}" for k, e in self.worst.items()])


def combined(form, offset):
    return form + np.hypot(1, 1 + offset)


class Plain:
    """A case's outputs as a study is asked for them, and by DOLFINx's assembly and LAPACK."""

    def __init__(self, case, data):
        self.case, self.a, self.L = case, fem.form(case.a), fem.form(case.L)
        msh, self.cell = case.msh, np.array([1], dtype=np.int32)
        at = 0.9 * basix.geometry(msh.basix_cell()).mean(axis=0, keepdims=True)
        nodes = msh.geometry.x[msh.geometry.dofmaps[0][self.cell[0]]]
        point = msh.geometry.cmaps[0].push_forward(at, nodes)[0, : msh.geometry.dim]
        self.forms = {name: fem.form(form) for name, form in case.forms.items()}
        self.points = {name: fem.Expression(e, at) for name, e in case.points.items()}
        self.dofs = {
            name: np.ravel(f.function_space.collapse()[1]) if name == "part" else slice(None)
            for name, f in case.fields.items()
        }
        self.outputs = case.forms | case.fields
        self.outputs |= {
            name: sfem.PointValue(e, point) for name, e in (case.points | case.views).items()
        }
        self.outputs["derived"] = sfem.Derived(combined, list(case.forms.values()))
        if data.extra == "callable":
            self.outputs["callable"] = self.checksum
        self.medians, self.has_zero_term = self.solve(), 0.0 in data.weights
        if not self.medians.hopeless:  # This leaves nothing of the offset but rounding.
            case.datum.value = self.medians.values["offset"]

    def checksum(self):
        u = self.case.u.x.array
        return np.cos(np.arange(len(u))) @ u

    def solve(self, *, judge=True):
        """The outputs for the inputs' present values, and what may be wrong with them."""
        case, found = self.case, SimpleNamespace(hopeless="", excuse="", definite=False)
        A = fem.assemble_matrix(self.a, bcs=case.bcs).to_dense()
        b = fem.assemble_vector(self.L).array
        fem.apply_lifting(b, [self.a], [case.bcs])
        for bc in case.bcs:
            bc.set(b)
        if not np.isfinite(A).all() or not np.isfinite(b).all():
            found.hopeless = "not finite"
            return found
        if judge:
            found.condition = np.linalg.cond(A)
            found.definite = np.linalg.eigvalsh(A + A.T)[0] > 0
            if found.condition > SINGULAR:
                found.hopeless = "singular"
                return found
        case.u.x.array[:] = np.linalg.solve(A, b)
        values = {name: fem.assemble_scalar(form) for name, form in self.forms.items()}
        values |= {name: e.eval(case.msh, self.cell).item() for name, e in self.points.items()}
        values |= {name: f.x.array[self.dofs[name]].copy() for name, f in case.fields.items()}
        values |= {
            "derived": combined(values["form"], values["offset"]),
            "callable": self.checksum(),
        }
        if not np.isfinite(values["derived"]):
            found.hopeless = "not finite"
        # An output may cancel, so its error is measured against the solution's size too.
        size, powers = np.abs(case.u.x.array).max(), dict.fromkeys(("form", "derived"), case.power)
        found.scales = {n: np.abs(x).max() + size ** powers.get(n, 1) for n, x in values.items()}
        found.values = values
        return found

    def sample(self):
        """A hopeless sample must fail, one with an excuse may, and any other must not."""
        found = self.solve()
        if found.hopeless:
            found.excuse = found.hopeless
        elif found.condition > NEARLY_SINGULAR:
            found.excuse = "nearly singular"
        elif any(grammar.values_of(item).min() < 0 for item in self.case.coefficients):
            found.excuse = "sign change"
        elif self.medians.definite and not found.definite:
            found.excuse = "indefinite"
        return found

    def realize(self, xi):
        for item in self.case.inputs:
            item.realize(xi[item.name])

    def problem(self):
        case = self.case
        return sfem.LinearProblem(
            case.a, case.L, bcs=case.bcs, u=case.u, petsc_options=case.options
        )


def check_study(plain, problem, truths, seed, tally):
    try:
        kind = "iterative" if "conjugate gradients" in problem.reason else problem.path
        result = sfem.monte_carlo(
            problem, plain.outputs, samples=SAMPLES, seed=seed, record_failures=True
        )
    except sfem.SolveError:
        if not plain.medians.hopeless and plain.medians.condition < NEARLY_SINGULAR:
            raise
        tally.counts["studies refused, singular at the medians"] += 1
        return
    except sfem.SampleError:
        if not all(truth.excuse for truth in truths):
            raise
        tally.counts["studies refused, every sample failed"] += 1
        return
    tally.counts.update({f"studies, {kind}": 1, "samples": SAMPLES})
    kept = []
    for index, truth in enumerate(truths):
        label = f"{kind}: sample {index}"
        if index in result.failures:
            assert truth.excuse, f"{label} is sound, but failed: {result.failures[index]}"
            tally.counts[f"samples failed, {truth.excuse}"] += 1
            continue
        if truth.hopeless == "not finite" and plain.has_zero_term and kind != "general":
            # DOLFINx takes 0 × NaN, where the tuned path has no such term.
            tally.counts["samples solved without a term of weight zero"] += 1
            return
        assert not truth.hopeless, f"{label} is {truth.hopeless}, but did not fail"
        tally.counts["samples ill-conditioned"] += int(truth.condition > ILL_CONDITIONED)
        kept.append(truth)
        for name in plain.outputs:
            if name not in plain.case.fields:
                pair = result[name].samples[index], truth.values[name]
                tally.compare(kind, f"{label}: {name}", *pair, truth.scales[name], truth.condition)
    for name in plain.case.fields if kept[1:] else ():
        rows = np.array([truth.values[name] for truth in kept])
        room = max(truth.scales[name] for truth in kept), max(truth.condition for truth in kept)
        for moment, expected in (("mean", rows.mean(axis=0)), ("std", rows.std(axis=0, ddof=1))):
            found = getattr(result[name], moment).x.array
            tally.compare(kind, f"{kind}: the {moment} of {name}", found, expected, *room)


def check_gradient(plain, problem, name, spread, rng, tally):
    """Along one direction for each input, wherever the slopes from the two sides agree."""
    inputs = plain.case.inputs
    xi = {item.name: spread * rng.standard_normal(item.dimension) for item in inputs}
    plain.realize(xi)
    centre = plain.sample()
    if centre.excuse or centre.condition > ILL_CONDITIONED:
        return
    label, scale = f"gradient of {name} at spread {spread}", centre.scales[name]
    value, slopes = sfem.gradient(problem, plain.outputs[name], xi, inputs=inputs)
    tally.compare("general", f"{label}: the value", value, centre.values[name], scale)
    for key, point in xi.items():
        direction, values = rng.standard_normal(len(point)), []
        for distance in STEP * np.arange(-2, 3):
            plain.realize(xi | {key: point + distance * direction})
            found = plain.solve(judge=False)
            values.append(np.nan if found.hopeless else found.values[name])
        behind, ahead, central = DIFFERENCES @ values / STEP
        size = scale + abs(central)
        smooth = abs(ahead - behind) < 0.1 * TOLERANCES["gradient"] * size
        tally.counts["slopes checked" if smooth else "slopes not smooth"] += 1
        if smooth:
            tally.compare("gradient", f"{label}: by {key}", slopes[key] @ direction, central, size)
    tally.counts["gradients checked"] += 1


def mismatches(structure, data, tally):
    """Everything that is wrong with one case, as text."""
    found = []

    @contextlib.contextmanager
    def noting():
        try:
            yield
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            found.append(
                f"{type(error).__name__} in {place.name}: {str(error).partition(chr(10))[0]}\n"
                f"    {structure}, {data}"
            )

    tally.counts["cases"] += 1
    with noting():
        plain, truths = Plain(grammar.build(structure, data), data), []
        for index in range(SAMPLES):
            for item in plain.case.inputs:
                item.draw(data.seed, index)
            truths.append(plain.sample())
        problem = plain.problem()
        with noting():
            check_study(plain, problem, truths, data.seed, tally)
        if plain.medians.hopeless:
            return found
        if "random factors" in problem.reason and "LDL" not in problem.reason:  # It has a twin.
            with noting(), pytest.MonkeyPatch.context() as patch:
                patch.setattr(choice, "MOST_FACTORS", 0)
                forced = plain.problem()
                assert "conjugate gradients" in forced.reason, forced.reason
                check_study(plain, forced, truths, data.seed, tally)
        rng = np.random.default_rng(data.seed)
        gradients = [("derived", 0), (("form", "form", "point", "product")[data.seed % 4], 1)]
        for name, spread in gradients if data.n == "smooth" else ():
            with noting():
                check_gradient(plain, problem, name, spread, rng, tally)
    return found


@pytest.fixture(autouse=True)
def quick_compiler(monkeypatch):
    monkeypatch.setitem(
        jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cffi_extra_compile_args", (["-O0", "-g0", "-w"], "")
    )


@functools.cache
def cases():
    """Each structure, with its variants."""
    count = CASES or FORMS * VARIANTS
    variants = grammar.drawn(grammar.data, 3 * count + 100, SEED)[:count]
    return [(s, variants[i::FORMS]) for i, s in enumerate(grammar.varied(FORMS, SEED))]


@pytest.mark.parametrize("number", quick_for([1, 2, 3, 6], range(len(grammar.ELEMENTS))))
@pytest.mark.skipif(CASES, reason="SFEM_CASES is set")
def test_a_random_form(number):
    structure, variants = cases()[number]
    if found := [text for data in variants for text in mismatches(structure, data, Tally())]:
        pytest.fail("\n".join(found), pytrace=False)


@pytest.mark.skipif(not CASES, reason="SFEM_CASES is not set")
def test_many_random_forms(capsys):
    tally = Tally()
    with capsys.disabled():  # Report as it goes, since a crash would leave no tally.
        for number, (structure, variants) in enumerate(cases(), start=1):
            print(f"\nform {number} of {FORMS}: {structure}", flush=True)
            tally.counts["distinct forms"] += 1
            for data in variants:
                for text in mismatches(structure, data, tally):
                    tally.counts["mismatches"] += 1
                    print(text, flush=True)
        print(f"\n{tally}")
    assert not tally.counts["mismatches"]
