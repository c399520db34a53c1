"""The lane kernels against DOLFINx's own assembly, and the ensemble LU against a dense solve."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from ufl import dS, ds, dx, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.lu import CheckedLU, EnsembleLU
from sfem_fenicsx.linalg.symbolic import Symbolic
from sfem_fenicsx.runtime.caches import CompilerOptions
from sfem_fenicsx.solvers.kernels.assembler import kernels_of
from sfem_fenicsx.solvers.packets import key_of

from support import box, dg0, held, lagrange, on_ranks, plain_solve, scattered, shaken, soil_field

OPTIMISED = CompilerOptions(jit_options={"cffi_extra_compile_args": ["-O2"]})


def assert_as_dolfinx(form, varying, width=lanes.WIDTH, compiler=OPTIMISED):
    rng, spaces = np.random.default_rng(0), [x.ufl_function_space() for x in form.arguments()]
    arrays = [x.x.array if isinstance(x, fem.Function) else x.value.reshape(-1) for x in varying]
    columns = [rng.uniform(0.1, 0.9, (len(array), width)) for array in arrays]
    shape = [len(fem.Function(V).x.array) for V in spaces]
    found = np.zeros((int(np.prod(shape)), width))
    for kernel in kernels_of(form, compiler, width):
        where = np.zeros((len(kernel.cells), 1), dtype=int)
        for V, size in zip(spaces, shape, strict=True):
            where = (size * where[:, :, None] + kernel.dofs_of(V)[:, None]).reshape(len(where), -1)
        kernel.route(where)
        kernel.add_to(found, dict(zip(map(key_of, varying), columns, strict=True)))
    compiled = fem.form(form)
    for lane in range(width):
        for array, values in zip(arrays, columns, strict=True):
            array[:] = values[:, lane]
        assemble = [
            fem.assemble_scalar,
            lambda x: fem.assemble_vector(x).array,
            lambda x: fem.assemble_matrix(x).to_dense(),
        ][len(shape)]
        expected = np.ravel(assemble(compiled))
        assert found[:, lane] == pytest.approx(expected, abs=1e-12 * abs(expected).max())


@pytest.mark.parametrize("width", [4, 8, 16])
def test_all_of_ufls_functions_and_conditions(width):
    V = lagrange(shaken(box((3, 2))), 2)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    c, fixed = fem.Constant(V.mesh, [0.0, 0.0]), fem.Constant(V.mesh, 0.7)
    terms = []
    for a, b in ((0.3 + u / 3, c[1]), (0.1 + x[0] / 2, 0.2 + x[1]), (0.1 + x[0] / 2, c[0] + fixed)):
        names = "sqrt exp ln sin cos tan asin acos atan sinh cosh tanh erf"
        terms += [getattr(ufl, name)(a) for name in names.split()]
        terms += [a**p for p in (2, 3, -2, 0.5, -1.5, 1.3, b)] + [2**a, abs(a - b), ufl.sign(a - b)]
        terms += [f(a, b) for f in (ufl.atan2, ufl.min_value, ufl.max_value)]
        terms += [ufl.bessel_J(1, a), ufl.bessel_Y(0, a), ufl.max_value(a, 0)]
        for test in (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne):
            terms.append(ufl.conditional(test(a, b), x[0], 2) * x[1])
        either = ufl.Or(ufl.And(a < 0.45, x[1] > 0.3), ufl.Not(b < 0.6))
        terms += [ufl.conditional(either, a, b), ufl.conditional(a > 2, ufl.sqrt(a - 2), 1)]
    form = sum(np.cos(k) * term for k, term in enumerate(terms)) * v * dx(degree=3)
    assert_as_dolfinx(form, [u, c], width)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_cells_facets_and_subdomains(shape):
    msh = (
        scattered(9)
        if shape == "triangle"
        else shaken(box((2,) * (3 if "hedron" in shape else 2), shape=shape))
    )
    V, k, dim = fem.functionspace(msh, ("DG", 1)), fem.Function(lagrange(msh, 2)), msh.topology.dim
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(msh)
    measures = []
    for measure, d in ((dx, dim), (ds, dim - 1), (dS, dim - 1)):
        msh.topology.create_entities(d)
        every = np.arange(msh.topology.index_map(d).size_local, dtype=np.int32)
        measures.append(measure(subdomain_data=mesh.meshtags(msh, d, every, every % 3), degree=3))
    cells, outer, between = measures
    form = k * inner(grad(u), grad(v)) * cells + u * v * cells((1, 2)) + u * v * cells(7)
    form += k**2 * inner(grad(u), n) * v * outer + ufl.CellDiameter(msh) * u * v * outer(1)
    form += inner(ufl.avg(k * grad(u)), ufl.jump(v, n)) * between + k("+") * u("-") * v(
        "+"
    ) * between(2)
    assert_as_dolfinx(form, [k], compiler=CompilerOptions())


def test_mixed_oriented_and_quadrature_elements():
    msh, element = scattered(12), basix.ufl.element
    parts = [
        element("RT", "triangle", 2),
        element("P", "triangle", 3),
        element("N1curl", "triangle", 1),
    ]
    w = fem.Function(W := fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    q = fem.Function(
        fem.functionspace(msh, basix.ufl.quadrature_element("triangle", (2,), degree=3))
    )
    flux, p, curled = ufl.split(w)
    energy = (inner(flux, q) ** 2 * p + inner(curled, flux) * ufl.div(flux) + w.sub(1)) * dx(
        degree=3
    )
    residual = ufl.derivative(energy, w, ufl.TestFunction(W))
    for form in (energy, residual, ufl.derivative(residual, w)):
        assert_as_dolfinx(form, [w, q], compiler=CompilerOptions())


def advection(peclet):
    V = lagrange(box((9, 8), shape="triangle"))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), soil_field(dg0(V.mesh), cv=1.0)
    a = 1e-9 * (k * inner(grad(u), grad(v)) / peclet + (u.dx(0) + 0.3 * u.dx(1)) * v) * dx
    L, bcs = 1e-9 * v * dx, [held(V, 1.0, 0.0)]
    problem = sfem.LinearProblem(a, L, bcs=bcs)
    outputs = {"square root": ufl.sqrt(1 + problem.u**4) * dx}
    found, errors = sfem.monte_carlo(problem, outputs, samples=10, seed=1), []
    for index, value in enumerate(found["square root"].samples):
        k.draw(1, index)
        problem.u.x.array[:] = plain_solve(a, L, bcs)
        errors.append(value / fem.assemble_scalar(fem.form(outputs["square root"])) - 1)
    return np.abs(errors).max(), problem.reason


@pytest.mark.parametrize("peclet", [1.0, 300.0, 1e9])
def test_advection_runs_by_batch(peclet):
    error, reason = advection(peclet)
    assert error < 1e-9 and (peclet > 1e3 or "LU solver" in reason)


@pytest.mark.long
def test_without_avx_512():
    env = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    ((error, reason),) = on_ranks(1, advection, 30.0, env=env)
    assert error < 1e-9 and "LU solver factorises 4 samples" in reason


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (7, 0.3), (60, 0.05), (150, 0.6)])
def test_the_lu_solves_each_lane_or_pivots_or_fails(size, density):
    rng = np.random.default_rng(size)
    pattern = rng.random((size, size)) < density / 2
    pattern |= pattern.T | np.eye(size, dtype=bool)
    symbolic = Symbolic(sparse.csr_array(pattern))
    order = np.argsort(symbolic.place)
    rows, columns = np.nonzero(np.tril(pattern := pattern[order][:, order]))
    by_position = np.argsort(positions := symbolic.position(rows, columns))
    rows, columns = rows[by_position], columns[by_position]
    A = (rng.normal(size=(4, size, size)) + size * np.eye(size)) * pattern
    coupled = np.flatnonzero(pattern.sum(axis=0) > 1)[:1]
    A[1, coupled, coupled], A[2, coupled, coupled], A[3, -1] = 1e-20, 0.0, 0.0
    entries = np.hstack([A[:, rows, columns], A[:, columns, rows]]).T.copy()
    factors = EnsembleLU(symbolic, np.sort(positions), rows, columns, 4, np.zeros(size, int))
    solver, loads = CheckedLU(factors, rows, columns), rng.normal(size=(2, size, 4))
    found = loads.copy()
    assert solver.factor_and_solve(entries, found[0]).tolist() == [True, True, True, False]
    solver.solve(found[1])
    for lane in range(3):
        expected = np.linalg.solve(A[lane], loads[..., lane].T).T
        assert found[..., lane] == pytest.approx(expected, abs=1e-11 * abs(expected).max())
