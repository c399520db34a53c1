"""Nonlinear problems that the tests share, and their solution by DOLFINx's own solver."""

import itertools
from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import div, dot, grad, inner

import sfem_fenicsx as sfem
from sfem_fenicsx.fields.inputs import coefficients_in

from support import SELF, box, dg0, held, lagrange, soil_field

_PREFIXES = (f"plain{k}_" for k in itertools.count())


def square(comm=SELF, cells=(7, 6)):
    return box(cells, shape="triangle", comm=comm)


def diffusion(comm=SELF, cv=1.0, scale=1.0, unit=1.0):
    msh = square(comm)
    V, k = lagrange(msh), soil_field(dg0(msh), cv=cv)
    u, v = fem.Function(V), ufl.TestFunction(V)
    size, one = fem.Constant(msh, scale), fem.Constant(msh, unit)
    F = size * (k * (1 + 4 * (u / one) ** 2) * inner(grad(u), grad(v)) - 3 * one * v) * ufl.dx
    bcs = [held(V, unit, 0.0), held(V, 0.0, 1.0)]
    return SimpleNamespace(**locals())


def p_laplacian(comm=SELF, cv=1.0):
    msh = square(comm)
    V, k = lagrange(msh, 2), soil_field(dg0(msh), cv=cv)
    u = fem.Function(V)
    energy = (k * (1e-4 + inner(grad(u), grad(u))) ** 1.75 / 3.5 - 5 * u) * ufl.dx(degree=3)
    F, bcs = ufl.derivative(energy, u), [held(V, 0.0, 0.0), held(V, 0.0, 1.0)]
    return SimpleNamespace(**locals())


def neo_hookean(comm=SELF, cv=0.5):
    msh = square(comm)
    V, k = fem.functionspace(msh, ("P", 1, (2,))), soil_field(dg0(msh), cv=cv)
    u = fem.Function(V)
    D = ufl.Identity(2) + grad(u)
    stored = k * ((inner(D, D) - 2) / 2 - ufl.ln(ufl.det(D)) + ufl.ln(ufl.det(D)) ** 2)
    F = ufl.derivative((stored + 0.2 * u[1]) * ufl.dx, u)
    bcs = [held(V, fem.Constant(msh, [0.0, 0.0]), 0.0), held(V, fem.Constant(msh, [0.4, 0.2]), 1.0)]
    return SimpleNamespace(**locals())


def navier_stokes(comm=SELF, cv=1.0, blocks=False):
    """A channel with a parabolic inflow, and a body force that turns the flow."""
    msh = square(comm, (5, 4))
    k = soil_field(dg0(msh), cv=cv)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    V = fem.functionspace(msh, parts[0])
    if blocks:
        u = [fem.Function(V), fem.Function(fem.functionspace(msh, parts[1]))]
        (w, p), (v, q) = u, (ufl.TestFunction(x.function_space) for x in u)
    else:
        u = fem.Function(W := fem.functionspace(msh, basix.ufl.mixed_element(parts)))
        (w, p), (v, q) = ufl.split(u), ufl.TestFunctions(W)
    force = ufl.as_vector([0, ufl.SpatialCoordinate(msh)[0]])
    momentum = (
        0.05 * k * inner(grad(w), grad(v)) + dot(grad(w) * w - force, v) - p * div(v)
    ) * ufl.dx
    F = [momentum, div(w) * q * ufl.dx] if blocks else momentum + div(w) * q * ufl.dx
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: [4 * x[1] * (1 - x[1]), 0 * x[0]])
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    dofs = fem.locate_dofs_topological(V if blocks else (W.sub(0), V), 1, walls)
    bcs = [fem.dirichletbc(inflow, dofs, *([] if blocks else [W.sub(0)]))]
    return SimpleNamespace(**locals())


def bratu(comm=SELF):
    """−u″ = λ exp(u) on a unit bar with both ends held has a solution only up to λ = 3.5138."""
    msh = mesh.create_unit_interval(comm, 20)
    V = lagrange(msh, 2)
    k = sfem.RandomVariable(msh, sfem.LogNormal(mean=3.0, cv=0.2), name="k")
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (u.dx(0) * v.dx(0) - k * ufl.exp(u) * v) * ufl.dx
    bcs = [held(V, 0.0, 0.0), held(V, 0.0, 1.0)]
    return SimpleNamespace(**locals())


def von_mises(comm=SELF, cv=0.3):
    """A plate in plane strain, with isotropic hardening, that is pulled and then pushed back."""
    msh = square(comm, (4, 3))
    V, k = fem.functionspace(msh, ("P", 2, (2,))), soil_field(dg0(msh), cv=cv)
    u, old, v, dx = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=2)
    plastic, p = (
        fem.Function(
            fem.functionspace(msh, basix.ufl.quadrature_element("triangle", shape, degree=2))
        )
        for shape in ((3, 3), ())
    )

    def strain(w):
        e = ufl.sym(grad(w))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])

    shear, bulk, hardening = 100.0, 200.0, 10.0
    trial = 2 * shear * (ufl.dev(strain(u)) - plastic)
    size = ufl.sqrt(1.5 * inner(trial, trial) + 1e-20)
    growth = ufl.max_value(size - k - hardening * p, 0) / (3 * shear + hardening)
    flow = 1.5 * growth * trial / size
    stress = trial - 2 * shear * flow + bulk * ufl.tr(strain(u)) * ufl.Identity(3)
    F, state = inner(stress, strain(v)) * dx, {plastic: plastic + flow, p: p + growth}
    t, pull = fem.Constant(msh, 0.0), fem.Constant(msh, [0.0, 0.0])
    updates = {pull: ufl.as_vector([0.02 * ufl.sin(t), 0.004 * t])}
    bcs = [held(V, fem.Constant(msh, [0.0, 0.0]), 0.0), held(V, pull, 1.0)]
    return SimpleNamespace(**locals(), times=np.linspace(0, 3, 9))


def dolfinx_problem(case, **options):
    options = {"snes_rtol": 1e-13, "snes_atol": 0, "snes_stol": 1e-11, "snes_max_it": 200} | options
    options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "ksp_type": "preonly"}
    return petsc.NonlinearProblem(
        case.F, case.u, bcs=case.bcs, petsc_options_prefix=next(_PREFIXES), petsc_options=options
    )


def draw(thing, seed, index):
    for used in coefficients_in(thing):
        if isinstance(used, sfem.RandomField | sfem.RandomVariable):
            used.draw(seed, index)


def values_of(u):
    return np.concatenate([part.x.array for part in (u if isinstance(u, list) else [u])])


def solutions(problem, u, samples, seed=1):
    """All the dofs of each sample of a study."""
    found = []
    outputs = {"dofs": lambda: found.append(values_of(u)) or 0.0}
    sfem.monte_carlo(problem, outputs, samples=samples, seed=seed)
    return np.array(found[-samples:])
