"""Files that Gmsh itself has written, in each format, as text and as binary."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

from support import run

SECTION = """
Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {3, 0, 0}; Point(4) = {6, 0, 0};
Point(5) = {6, -2, 0}; Point(6) = {3, -2, 0}; Point(7) = {0, -2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6};
Line(6) = {6, 7}; Line(7) = {7, 1}; Line(8) = {3, 6};
Curve Loop(1) = {1, 2, 8, 6, 7}; Plane Surface(1) = {1};
Curve Loop(2) = {3, 4, 5, -8}; Plane Surface(2) = {2};
Physical Curve("strip") = {2, -3}; Physical Curve("top") = {1, 2, 3}; Physical Curve(77) = {2, 4};
Physical Curve("Böschung") = {7};
Physical Surface("strip") = {2}; Physical Surface("soil") = {1, -2}; Physical Surface(88) = {2};
Physical Point("corner") = {1};
"""
BLOCKS = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, -2, 0, 3, 2}; Rectangle(2) = {3, -2, 0, 3, 1.3};
Physical Surface("soil") = {1, 2};
"""
SOLID = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, -1, 3, 2, 1};
Physical Volume("soil") = {1}; Physical Surface("top") = {6};
"""
HEXAHEDRA = (
    "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};"
)
SECOND = "Mesh.ElementOrder = 2;"
SCRIPTS = {
    "triangles": SECTION,
    "everything": SECTION + "Mesh.SaveAll = 1; Mesh.SaveParametric = 1;",
    "quadrilaterals": SECTION + SECOND + "Mesh.SubdivisionAlgorithm = 1;",
    "tetrahedra": SOLID + SECOND,
    "hexahedra": SOLID + HEXAHEDRA + SECOND,
    "loose": BLOCKS,
    "joined": BLOCKS.replace("Physical", "Coherence; Physical"),
    "cubic": SECTION + "Mesh.ElementOrder = 3;",
}
FORMATS = ["4.1-0", "4.1-1", "2.2-0", "2.2-1"]
WRITER = f"""
import glob, gmsh
for script in glob.glob("*.geo"):
    gmsh.initialize()
    gmsh.open(script)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.0)
    gmsh.model.mesh.generate(3)
    for form in {FORMATS}:
        gmsh.option.setNumber("Mesh.MshFileVersion", float(form[:3]))
        gmsh.option.setNumber("Mesh.Binary", int(form[-1]))
        gmsh.write(f"{{script[:-4]}}-{{form}}.msh")
    gmsh.finalize()
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gmsh")
    for name, script in SCRIPTS.items():
        (folder / f"{name}.geo").write_text(script + "\n", encoding="utf-8")
    run(None, "-c", WRITER, cwd=folder)
    return lambda name, form: folder / f"{name}-{form}.msh"


def volume(ground, tag):
    inside = fem.Function(ground.space)
    inside.x.array[ground.space.dofmap.list[ground.region(tag), 0]] = 1.0
    return sfem.evaluate(lambda: None, {"v": inside * ufl.dx})["v"]


@pytest.mark.parametrize(
    ("name", "form"),
    [(name, form) for name in ("triangles", "quadrilaterals") for form in FORMATS]
    + [("everything", form) for form in FORMATS[:2]],
)
def test_every_group_keeps_all_of_its_members(files, name, form):
    ground = soil.Ground(files(name, form))
    lengths = [ground.area(ground.facets(tag)) for tag in ("strip", "top", 77, "Böschung")]
    assert lengths == pytest.approx([4, 6, 3, 2])
    assert [volume(ground, tag) for tag in ("strip", "soil", 88)] == pytest.approx([6, 12, 6])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("name", ["tetrahedra", "hexahedra"])
def test_solids_of_the_second_order(files, name, form):
    ground = soil.Ground(files(name, form))
    assert [volume(ground, "soil"), ground.area(ground.facets("top"))] == pytest.approx([6, 6])


@pytest.mark.parametrize("form", FORMATS)
def test_what_cannot_be_used_is_refused_with_its_cause(files, form, tmp_path):
    assert volume(soil.Ground(files("joined", form)), "soil") == pytest.approx(9.9)
    with pytest.raises(ValueError, match=r"touch at \[3.0, .*share no nodes"):
        soil.Ground(files("loose", form))
    with pytest.raises(ValueError, match="order 1 or of complete order 2"):
        soil.Ground(files("cubic", form))
    data = files("triangles", form).read_bytes()
    for end in np.linspace(0, len(data) - 30, 12).astype(int):
        (tmp_path / "cut.msh").write_bytes(data[:end])
        with pytest.raises(ValueError, match="cannot be read as a Gmsh mesh"):
            soil.Ground(tmp_path / "cut.msh")
