"""VTK itself, on which ParaView stands, reads the fields as they are."""

import numpy as np
import pytest
from dolfinx import fem
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import sfem_fenicsx as sfem

from support import SELF, WORLD, box, interval, on_ranks, quick_for

SHAPES = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
KINDS = [(shape, degree) for shape in SHAPES for degree in (1, 2, 3, 4)]


def polynomial(x, degree):
    return (1 + x[0] + 2 * x[1] + 3 * x[2]) ** degree


def write(shape, degree, folder, is_shared=False):
    comm, dim = WORLD if is_shared else SELF, 3 if "hedron" in shape else 2
    msh = interval(4, comm=comm) if shape == "interval" else box((2,) * dim, shape=shape, comm=comm)
    f = fem.Function(fem.functionspace(msh, ("P", degree)))
    f.interpolate(lambda x: polynomial(x, degree))
    x = sfem.RandomVariable(msh, sfem.Normal(mean=0, std=1), name="x")
    return sfem.monte_carlo(lambda: None, {"f": f, "x": x}, samples=2, seed=1).write_fields(folder)[
        "f"
    ]


def assert_right(path, degree, cells):
    """A twisted cell gives other values between its nodes."""
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    values = vtk_to_numpy(grid.GetPointData().GetArray("mean"))
    assert grid.GetNumberOfCells() >= cells
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        x, weights = np.zeros(3), np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), (0.13, 0.27, 0.41), x, weights)
        own = values[[cell.GetPointId(k) for k in range(len(weights))]]
        assert weights @ own == pytest.approx(polynomial(x, degree), rel=1e-9)


@pytest.mark.parametrize(
    "kind", quick_for([x for x in KINDS if x[1] == 2] + KINDS[-2:-1], KINDS), ids=str
)
def test_each_cell_and_degree(kind, tmp_path):
    assert_right(write(*kind, tmp_path), kind[1], 4)


def test_the_pieces_of_a_distributed_mesh(tmp_path):
    assert_right(on_ranks(2, write, "hexahedron", 2, tmp_path, True)[0], 2, 8)
