"""A grammar of random problems.

A `Structure` decides what is compiled. Its `Data` change only numbers and conditions, so many cases
share one compilation. The `repr` of the pair is Python that makes the same case again.
"""

import functools
import warnings
from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from hypothesis import Phase, given, seed, settings
from hypothesis import strategies as st
from scipy import stats
from ufl import avg, conditional, grad, inner, jump

import sfem_fenicsx as sfem

from support import box, coordinates, interval, shaken

# k and c are fields, s is a continuous variable, and n is a discrete one that is mostly zero.
POSITIVE = {
    "k": lambda p: p.k,
    "s": lambda p: p.s,
    "k s": lambda p: p.k * p.s,
    "k c": lambda p: p.k * p.c,
    "k + n": lambda p: p.k + p.n,
    "k (1 + x)": lambda p: p.k * (1 + p.x),
    "1 / (1 + k^2)": lambda p: 1 / (1 + p.k**2),
    "sqrt k": lambda p: ufl.sqrt(p.k),
    "exp(-c x)": lambda p: ufl.exp(-p.c * p.x / 4),
    "k or c": lambda p: conditional(p.x < 0.47, p.k, p.c),
    "min(k, t)": lambda p: ufl.min_value(p.k, p.t),
    "1 + |s - t|": lambda p: 1 + abs(p.s - p.t),
}
TAILS = {  # zero at the medians
    "n": lambda p: p.n,
    "n k": lambda p: p.n * p.k,
    "k > t": lambda p: conditional(p.k > p.t, 1.0, 0.0),
    "k if s > t": lambda p: conditional(p.s > p.t, p.k, 0.0),
    "max(c - t, 0)": lambda p: ufl.max_value(p.c - p.t, 0),
    "peak of k": lambda p: ufl.max_value(p.k - p.t, 0) ** 1.5 * ufl.exp(-20 * (p.x - 0.47) ** 2),
    "wave of s": lambda p: ufl.max_value(p.s - p.t, 0) ** 1.5 * ufl.sin(20 * p.x) ** 2,
}
FACTORS = POSITIVE | TAILS
MEASURES = {
    "dx": lambda p: p.dx,
    "dx(1)": lambda p: p.dx(1),
    "dx((1, 2))": lambda p: p.dx((1, 2)),
    "dx(degree=low)": lambda p: p.dx(degree=p.degree or p.low),
    "dx(2, degree=3)": lambda p: p.dx(2, degree=p.degree or 3),
    "ds": lambda p: p.ds,
    "ds((1, 2))": lambda p: p.ds((1, 2)),
    "ds(2, degree=low)": lambda p: p.ds(2, degree=p.low),
    "dS": lambda p: ufl.dS(p.msh),
}
TERMS = {
    "mass": lambda u, v: inner(u, v),
    "softening": lambda u, v: -inner(u, v),
    "fibres": lambda u, v: inner(u.dx(0), v.dx(0)),
    "advection": lambda u, v: inner(u.dx(0), v),
    "coupling": lambda u, v: (first(u).dx(0) + first(u)) * last(v) / 2,
}
LOADS = {"source": lambda v: first(v) + last(v), "flux": lambda v: last(v).dx(0) + first(v)}
OUTPUTS = {  # with their powers of the solution
    "linear": (1, lambda w: last(w)),
    "slope": (1, lambda w: first(w).dx(0) + last(w)),
    "square": (2, lambda w: inner(w, w)),
    "energy": (2, lambda w: inner(grad(w), grad(w)) + first(w) * last(w)),
    "misfit": (2, lambda w: (first(w) - 0.3) ** 2),
    "excess": (1, lambda w: ufl.max_value(last(w), 0.1)),
}
ELEMENTS = {  # family, degree, and whether it is a vector
    "P1": [("P", 1, False)],
    "P2": [("P", 2, False)],
    "vector": [("P", 1, True)],
    "DG0": [("DG", 0, False)],
    "DG1": [("DG", 1, False)],
    "mixed": [("P", 1, True), ("P", 2, False)],
    "saddle": [("RT", 1, False), ("DG", 0, False)],
}
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
MARGINALS = {
    "narrow": sfem.LogNormal(mean=1.0, cv=0.2),
    "wide": sfem.LogNormal(mean=1.0, cv=0.6),
    "uniform": stats.uniform(0.2, 1.6),
    "signed": sfem.Normal(mean=1.0, std=0.45),
}
SWITCHES = {
    "rare": stats.bernoulli(0.08),
    "common": stats.bernoulli(0.3),
    "count": stats.poisson(0.2),
    "smooth": sfem.LogNormal(mean=0.3, cv=0.5),  # The springs take it too, so there is a gradient.
}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Structure(NamedTuple):
    cell: str
    space: str
    field: str  # the space of k
    stiffness: str
    terms: tuple[tuple[str, str, str], ...]  # each an integrand, a factor and a measure
    load: tuple[str, str, str]
    output: tuple[str, str, str]


class Data(NamedTuple):
    seed: int
    fine: bool
    k: str
    s: str
    n: str
    threshold: float
    weights: tuple[float, float]  # of the terms
    load: float  # With zero, what is left of the load is balanced.
    springs: float  # the probability that those on the boundary hold
    boundary: str
    extra: str  # "mumps" gives petsc_options, and "callable" adds an output that is one


def among(*choices):
    return st.sampled_from(choices)


def integrals(integrands, factors=(*TAILS, *FACTORS)):
    return st.tuples(among(*integrands), among(*factors), among("dx", *MEASURES))


@st.composite
def structures(draw):
    space = draw(among(*ELEMENTS))
    cells = ["triangle", "quadrilateral"] * 3 + ["interval"] * 2 * (
        space not in ("vector", "saddle")
    )
    cells += ["tetrahedron", "hexahedron"] * (space in ("P1", "vector", "DG0"))
    return Structure(
        draw(among(*cells)),
        space,
        draw(among("DG0", "DG0", "P1", "quadrature")),
        draw(among(*POSITIVE)),
        (draw(integrals(TERMS, TAILS)), *draw(st.lists(integrals(TERMS), max_size=1))),
        draw(integrals(LOADS)),
        draw(integrals(OUTPUTS)),
    )


data = st.builds(
    Data,
    seed=st.integers(0, 99),  # Wider ranges would draw on the constants in the imported source.
    fine=st.booleans(),
    k=among("narrow", "wide", *MARGINALS),
    s=among(*MARGINALS),
    n=among(*SWITCHES),
    threshold=among(1.2, 1.5, 1.75, 2.5),
    weights=st.tuples(*[among(0.5, 0.0, 0.1, 2.0)] * 2),
    load=among(1.0, 0.0, -2.0),
    springs=among(0.8, 0.8, 0.8, 0.97, 0.97, 0.3),
    boundary=among("free", "free", "fixed", "variable", "field"),
    extra=among("", "", "", "callable", "mumps"),
)


def drawn(strategy, count, number):
    """Up to `count` distinct examples for the seed `number`, shuffled."""
    found = {}

    @seed(number)
    @settings(max_examples=count, phases=[Phase.generate])
    @given(strategy)
    def collect(example):
        found[example] = None

    collect()
    examples = list(found)
    return [examples[i] for i in np.random.default_rng(number).permutation(len(found))]


def features(structure):
    integrals = [structure.terms[0], structure.load, structure.output]
    return list(enumerate([*structure[:4], *(word for part in integrals for word in part)]))


def varied(count, number):
    """Hypothesis draws runs of alike examples, so pick each time the one with most that is new."""
    pool, seen, picked = drawn(structures(), 300 + 10 * count, number), Counter(), []
    for _ in range(count):
        # The space matters most.
        best = min(pool, key=lambda s: (seen[1, s.space], sum(seen[f] for f in features(s))))
        pool.remove(best)
        picked.append(best)
        seen.update(features(best))
    return picked


def first(w):
    return w[0] if w.ufl_shape else w


def last(w):
    return w[w.ufl_shape[0] - 1] if w.ufl_shape else w


@functools.cache
def domain(cell, fine):
    """A unit mesh, and its measures. Some cells and some facets have no tag."""
    dim = CELLS[cell]
    cells = {1: [(5,), (12,)], 2: [(3, 2), (4, 4)], 3: [(2, 1, 2), (3, 2, 2)]}[dim][fine]
    msh = interval(*cells) if dim == 1 else box(cells, shape=cell)
    msh = shaken(msh, 0.2) if fine else msh
    msh.topology.create_connectivity(dim - 1, dim)
    inside = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    outside = mesh.exterior_facet_indices(msh.topology)

    def measure(kind, dim, entities):
        tags = np.arange(1, len(entities) + 1, dtype=np.int32) % 3
        tags = mesh.meshtags(msh, dim, entities[tags > 0], tags[tags > 0])
        return ufl.Measure(kind, msh, subdomain_data=tags)

    return msh, measure("dx", dim, inside), measure("ds", dim - 1, outside)


def space_of(msh, name):
    parts = [
        basix.ufl.element(
            family, msh.basix_cell(), degree, shape=(msh.geometry.dim,) * vector or None
        )
        for family, degree, vector in ELEMENTS[name]
    ]
    return fem.functionspace(msh, basix.ufl.mixed_element(parts) if parts[1:] else parts[0])


def field_on(V, marginal, name):
    correlation = sfem.Exponential(length=0.6)
    with warnings.catch_warnings(action="ignore"):  # The mesh is too coarse for it.
        return sfem.RandomField(V, correlation, MARGINALS[marginal], name=name, average=False)


def symbols(structure, data):
    """What the factors and measures are written in. The names decide the library's own trials."""
    msh, dx, ds = domain(structure.cell, data.fine)
    springs = SWITCHES["smooth"] if data.n == "smooth" else stats.bernoulli(data.springs)
    degree = None
    if structure.field == "quadrature":
        degree = 4 if structure.space in ("P2", "mixed") else 2
        Q = fem.functionspace(msh, basix.ufl.quadrature_element(structure.cell, degree=degree))
    else:
        Q = space_of(msh, structure.field)
    return SimpleNamespace(
        msh=msh,
        dx=dx(degree=degree) if degree else dx,
        ds=ds,
        degree=degree,
        x=ufl.SpatialCoordinate(msh)[0],
        t=fem.Constant(msh, data.threshold),
        k=field_on(Q, data.k, f"k{data.seed}"),
        c=field_on(space_of(msh, "DG0"), "wide", f"c{data.seed}"),
        s=sfem.RandomVariable(msh, MARGINALS[data.s], name=f"s{data.seed}"),
        n=sfem.RandomVariable(msh, SWITCHES[data.n], name=f"n{data.seed}"),
        springs=sfem.RandomVariable(msh, springs, name=f"h{data.seed}"),
    )


def anywhere(p):
    """A quadrature field has no values on facets or at a point, so c takes its place there."""
    return SimpleNamespace(**vars(p) | {"k": p.c}) if p.degree else p


def integral(p, integrand, factor, measure, *, alone=False):
    """FFCx 0.11 miscompiles a one-point rule beside another rule, so one is taken only alone."""
    p = SimpleNamespace(**vars(p), low=1 if alone else 2)
    integrand = FACTORS[factor](p if "dx" in measure else anywhere(p)) * integrand
    return (avg(integrand) if measure == "dS" else integrand) * MEASURES[measure](p)


def stiffness(p, structure, u, v):
    """Without a support, all but the saddle point have rigid motions."""
    space, factor, dx = structure.space, structure.stiffness, p.dx
    explicit = any("dx" in measure and "degree" in measure for *_, measure in structure.terms)
    if explicit and space not in ("P2", "mixed"):  # Its own rule might have one point.
        dx = dx(degree=2)
    k, on_facets, dS = POSITIVE[factor](p), avg(POSITIVE[factor](anywhere(p))), ufl.dS(p.msh)
    if space == "saddle":
        (q, h), (r, w) = ufl.split(u), ufl.split(v)
        return (k * inner(q, r) - h * ufl.div(r) - ufl.div(q) * w) * dx
    if space == "vector":
        return (k * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    if space == "DG0":
        return on_facets * jump(u) * jump(v) * dS
    a = k * inner(grad(u), grad(v)) * dx
    if space == "DG1":
        du, dv = (jump(w, ufl.FacetNormal(p.msh)) for w in (u, v))
        a += (
            on_facets
            * (60 * inner(du, dv) - inner(avg(grad(u)), dv) - inner(du, avg(grad(v))))
            * dS
        )
    return a


def conditions(V, data):
    """Everything is held on the left, and the last component on the right at random values."""
    if data.boundary == "free":
        return [], []
    msh, values = V.mesh, fem.Function(V)
    values.x.array[:] = np.random.default_rng(data.seed).uniform(0, 0.5, len(values.x.array))
    left = mesh.locate_entities_boundary(msh, msh.topology.dim - 1, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(values, fem.locate_dofs_topological(V, msh.topology.dim - 1, left))]
    if data.boundary == "fixed":
        return bcs, []
    part = V.sub(V.num_sub_spaces - 1) if V.num_sub_spaces else V
    own, dofs = part.collapse() if V.num_sub_spaces else (V, np.arange(len(values.x.array)))
    x = coordinates(own)[:, 0]
    right = np.flatnonzero(x > x.max() - 1e-9)
    pair = [np.int32(np.ravel(dofs)[right]), np.int32(right)]
    if data.boundary == "variable":
        g = sfem.RandomVariable(msh, sfem.Normal(mean=0.0, std=0.5), name="g")
        return [*bcs, fem.dirichletbc(g, pair[0], part)], [g]
    g = field_on(own, "signed", "g")
    return [*bcs, fem.dirichletbc(g, pair[0]) if own is V else fem.dirichletbc(g, pair, part)], [g]


def values_of(item):
    return item.x.array if isinstance(item, fem.Function) else item.value


def used(inputs, *forms):
    found = [item for form in forms for item in (*form.coefficients(), *form.constants())]
    return [item for item in inputs if any(item is other for other in found)]


def build(structure, data):
    """A case's forms, conditions, inputs, and the parts of its outputs."""
    p = symbols(structure, data)
    msh, V = p.msh, space_of(p.msh, structure.space)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = stiffness(p, structure, u, v) + p.springs * inner(u, v) * p.ds
    for (term, *rest), weight in zip(structure.terms, data.weights, strict=False):
        a += integral(p, fem.Constant(msh, weight) * TERMS[term](u, v), *rest)
    load, *rest = structure.load
    L = integral(p, fem.Constant(msh, data.load) * LOADS[load](v), *rest, alone="dx" not in rest[1])
    L += (8 * p.x - 4) * first(v) * p.dx
    bcs, boundary_inputs = conditions(V, data)

    output, *rest = structure.output
    power, integrand = OUTPUTS[output]
    datum, parts = fem.Constant(msh, 0.0), V.num_sub_spaces
    forms = {
        "form": integral(p, integrand(w), *rest, alone=True),
        "offset": (first(w) - datum) * p.dx,
    }
    points = {"point": last(w), "product": anywhere(p).k * first(w)}
    fields = {"k": p.k} | ({} if V.ufl_element().is_mixed else {"u": w})
    views = {}
    if parts:
        fields["part"], view = w.sub(parts - 1), w.sub(0)
        views["view"] = last(view)
        points["view"] = w[view.ufl_shape[0] - 1 if view.ufl_shape else 0]
    inputs = [p.k, p.c, p.s, p.n, p.springs]
    return SimpleNamespace(
        msh=msh,
        a=a,
        L=L,
        bcs=bcs,
        u=w,
        options=MUMPS if data.extra == "mumps" else None,
        inputs=inputs + boundary_inputs,
        coefficients=used(inputs, a),
        datum=datum,
        forms=forms,
        points=points,
        views=views,  # other ways to write some of the points
        fields=fields,
        power=power,
    )
