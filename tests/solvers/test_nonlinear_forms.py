"""Random nonlinear forms solve DOLFINx's own equations, or fail where plain Newton steps fail too.

SFEM_CASES=600 runs that many cases, and SFEM_SEED chooses other ones.
"""

import os

import nonlinear_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import grad, inner

import sfem_fenicsx as sfem

import grammar
from grammar import first, last
from support import quick_for

CASES, SEED = int(os.environ.get("SFEM_CASES", 0)), int(os.environ.get("SFEM_SEED", 0))
VARIANTS = 20 if CASES else 3
FORMS = -(-CASES // VARIANTS) or len(grammar.ELEMENTS)
NONLINEARITIES = [
    lambda w, v: inner(w, w) * inner(w, v),
    lambda w, v: first(w) ** 2 * inner(grad(w), grad(v)),
    lambda w, v: ufl.sinh(first(w) / 2) * first(v),
    lambda w, v: 0.3 * first(w) * last(w).dx(0) * last(v),
    lambda w, v: ufl.sqrt(1 + inner(grad(w), grad(w))) * inner(grad(w), grad(v)),
    lambda w, v: 5 * ufl.max_value(first(w) - 0.1, 0) ** 2 * first(v),
    lambda w, v: ufl.conditional(last(w) > 0, ufl.atan(last(w)), last(w)) * last(v),
]


class Plain:
    """Newton's method by DOLFINx's assembly and LAPACK."""

    def __init__(self, F, case):
        self.F, self.J, self.case = fem.form(F), fem.form(ufl.derivative(F, case.u)), case

    def correction(self):
        u, bcs = self.case.u.x.array, self.case.bcs
        A, b = fem.assemble_matrix(self.J, bcs=bcs).to_dense(), fem.assemble_vector(self.F).array
        fem.apply_lifting(b, [self.J], [bcs], [u], -1.0)
        for bc in bcs:
            bc.set(b, u, -1.0)
        is_regular = np.isfinite(A).all() and np.linalg.cond(A) < 1e7
        return np.linalg.solve(A, b) if is_regular else np.full(len(b), np.nan)

    def converges(self, start):
        u = self.case.u.x.array
        u[:] = start
        for _ in range(40):
            u -= (step := self.correction())
            if not abs(step).max() > 1e-12 * abs(u).max():
                break
        return abs(step).max() <= 1e-12 * abs(u).max()


def check(number, structure, data):
    """Return the numbers of samples and of slopes that could be checked."""
    case = grammar.build(structure, data._replace(n="smooth"))
    u, v, k = case.u, case.L.arguments()[0], case.inputs[1]
    own = NONLINEARITIES[(number + number // len(NONLINEARITIES)) % len(NONLINEARITIES)]
    measure = ufl.dx(case.msh, degree=5)
    linear = ufl.replace(case.a, {case.a.arguments()[1]: u}) - case.L
    # FFCx miscompiles a one-point rule beside another, so all terms get one rule.
    terms = [x.reconstruct(metadata=measure.metadata()) for x in linear.integrals()]
    F = ufl.Form(terms) + k * own(u, v) * measure
    plain, problem = Plain(F, case), sfem.NonlinearProblem(F, u, bcs=case.bcs)
    if not plain.converges(0.0):
        return 0, 0
    medians, seen, u.x.array[:] = u.x.array.copy(), [], 0.0
    output = ufl.sqrt(1 + inner(u, u)) * measure
    outputs = {"dofs": lambda: seen.append(u.x.array.copy()) or 0.0}
    result = sfem.monte_carlo(problem, outputs, samples=11, seed=data.seed, record_failures=True)
    samples = slopes = 0
    for index in range(11):
        nonlinear_cases.draw(case.inputs, data.seed, index)
        if index in result.failures:
            why = result.failures[index]
            assert "keeps its sign" in why or not plain.converges(medians), (index, why)
            continue
        u.x.array[:] = seen.pop(0)
        error = abs(plain.correction()).max()
        assert not error > 2e-8 * abs(u.x.array).max(), (index, error)
        samples += bool(np.isfinite(error))
    rng, compiled = np.random.default_rng(data.seed), fem.form(output)
    xi = {item.name: np.zeros(item.dimension) for item in case.inputs}
    for item in case.inputs:
        item.realize(xi[item.name])
    u.x.array[:] = medians
    value, found = sfem.gradient(problem, output, xi, inputs=case.inputs)
    for item in case.inputs:
        direction, values = rng.standard_normal(item.dimension), []
        for distance in (1e-5, -1e-5, 0.0):
            item.realize(distance * direction)
            values.append(fem.assemble_scalar(compiled) if plain.converges(medians) else np.nan)
        assert value == pytest.approx(values[2], rel=1e-8)
        if abs(values[0] + values[1] - 2 * values[2]) < 1e-9 * value:  # It is smooth.
            expected, slopes = (values[0] - values[1]) / 2e-5, slopes + 1
            assert found[item.name] @ direction == pytest.approx(expected, abs=1e-4 * value)
    return samples, slopes


@pytest.mark.parametrize("number", quick_for(range(FORMS) if CASES else [0, 3], range(FORMS)))
def test_a_random_nonlinear_form(number):
    structure = grammar.varied(FORMS, SEED)[number]
    variants = grammar.drawn(grammar.data, 3 * FORMS * VARIANTS + 100, SEED)[number::FORMS]
    counts = np.sum([check(number, structure, data) for data in variants[:VARIANTS]], axis=0)
    print(f"checked {counts[0]} samples and {counts[1]} slopes")
    assert CASES or counts.min() > 0
