"""The warning of a coarse mesh comes where it is due, and gives about the true error."""

import re
import warnings

import pytest
import ufl
from dolfinx import fem, mesh
from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import SELF, WORLD, box, on_ranks, shaken

STRIP = soil.Footing(centre=15.0, width=2.0, load=1.0)


def judged(ground, footings=STRIP, nu=0.25, modulus=1.0, **keywords):
    """The model, and what it warns of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sfem.MeshWarning)
        model = soil.Settlement(
            ground, modulus=modulus, poisson_ratio=nu, footings=footings, **keywords
        )
    assert len(caught) <= 1 and all(w.filename == __file__ for w in caught)
    return model, str(caught[0].message) if caught else ""


def value(model, name="settlement"):
    model.problem.solve()
    return fem.assemble_scalar(fem.form(model.outputs[name]))


def stated(text):
    return int(re.findall(r"(\d+) %", text)[-1]) / 100


def converged(size, footing, nu, name="settlement", **keywords):
    ground = soil.Stratum(size, footings=footing).refined()
    return value(judged(ground, footing, nu, degree=2, **keywords)[0], name)


def simplices(cells, size, comm=SELF):
    return box(cells, size=size, shape="triangle" if len(cells) == 2 else "tetrahedron", comm=comm)


@pytest.mark.parametrize(
    ("size", "footing", "keywords"),
    [
        ((30, 10), {"centre": 15, "width": 2}, {}),
        ((30, 10), {"centre": 15, "width": 2, "rigid": False}, {}),
        ((30, 10), {"centre": 15, "width": 2, "moment": 0.1}, {}),
        ((30, 1), {"centre": 15, "width": 20, "rigid": False}, {}),
        ((12, 6), {"centre": 0, "width": 4}, {"axisymmetric": True}),
    ],
)
def test_it_warns_above_10_percent_and_not_below_7(size, footing, keywords):
    footing = soil.Footing(load=1e-9 if "moment" in footing else 1.0, **footing)
    name = "tilt x" if footing.moment else "settlement"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*middle third")
        for nu in (0.25, 0.499):
            truth = converged(size, footing, nu, name, **keywords)
            for per_unit, degree in [(1, 1), (2, 1), (1, 2)]:
                ground = soil.Stratum(size, [per_unit * n for n in size])
                model, text = judged(ground, footing, nu, degree=degree, **keywords)
                error = 1 - value(model, name) / truth
                assert error > 0.07 if text else error < 0.1
                assert not text or stated(text) == pytest.approx(error, abs=0.015)


def test_the_usual_meshes_are_silent():
    for cells in [(60, 20), (30, 10)]:
        assert not judged(soil.Stratum((30, 10), cells))[1]
    pad = soil.Footing(centre=(6, 6), width=2, load=1)
    for size, footing in [((30, 10), STRIP), ((12, 12, 6), pad)]:
        assert not judged(soil.Stratum(size, footings=footing), footing, 0.499, degree=2)[1]
    column = soil.Footing(centre=15, width=30, load=1)
    assert not judged(soil.Stratum((30, 10), (1, 1)), column, 0.499)[1]


@pytest.mark.long
def test_pads_and_simplices():
    pad = soil.Footing(centre=(6, 6), width=2, load=1000 / 40e3)
    truth = 0.00785  # A quarter of it, on quadratic hexahedra that are graded down to 15 mm.
    size = (12, 12, 6)
    grounds = soil.Stratum(size, size), soil.Ground(simplices(size, size))
    for ground in grounds:
        model, text = judged(ground, pad, 0.3)
        assert stated(text) == pytest.approx(1 - value(model) / truth, rel=0.25)
    assert re.search("too few cells.*linear tetrahedra.*footings=.*refined.*multilevel", text)
    model, text = judged(soil.Ground(simplices((30, 10), (30, 10))), modulus=40.0)
    assert stated(text) == pytest.approx(1 - value(model) / 0.03656, rel=0.25)
    crossed = mesh.create_rectangle(
        SELF, [[0, 0], [30, 10]], [90, 30], diagonal=mesh.DiagonalType.crossed
    )
    assert not judged(soil.Ground(crossed), nu=0.499)[1]


def verdicts(comm=WORLD):
    ground = soil.Stratum((30, 10), (60, 20), comm=comm)
    field = sfem.RandomField(
        ground.space, sfem.Exponential(length=3), stats.uniform(0.48, 0.019), name="f"
    )
    variable = sfem.RandomVariable(ground.mesh, stats.uniform(0.48, 0.019), name="v")
    sand, height = fem.Constant(ground.mesh, 0.3), ufl.SpatialCoordinate(ground.mesh)[1]
    level = fem.Function(ground.space)
    level.x.array[:] = 0.499
    ratios = [
        field,
        variable,
        sfem.layered((ground.layer(0, 6), level), (ground.layer(6, 10), sand)),
        ufl.conditional(height > -6, 0.499, sand),
        sfem.layered((ground.layer(0, 9.5), sand), (ground.layer(9.5, 10), level)),
    ]
    texts = [judged(ground, nu=nu)[1] for nu in ratios]
    msh = simplices((30, 10), (30, 10), comm)
    top = msh.geometry.x[:, 1] > 9.9
    kept = msh.geometry.x[top]
    shaken(msh).geometry.x[top] = kept
    return [*texts, judged(soil.Ground(msh))[1]]


@pytest.mark.long
def test_a_random_or_layered_ratio_on_any_partition():
    texts = verdicts(SELF)
    assert all("lock" in text for text in texts[:4]) and texts[2] == texts[3]
    assert not texts[4] and "linear triangles" in texts[5]
    assert on_ranks(2, verdicts) == [texts, texts]
