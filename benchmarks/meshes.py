"""The benchmarks' unstructured meshes, as plain arrays that the peers can use too."""

import numpy as np
from scipy.spatial import Delaunay


def triangles(count):
    """About `count` well-shaped triangles on the unit square, in no regular pattern."""
    n = round((count / 2) ** 0.5)
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    x += np.random.default_rng(0).uniform(-0.35, 0.35, x.shape) / n * ((x > 0) & (x < 1))
    return x, Delaunay(x).simplices.astype(np.int64)


def triangle_mesh(count):
    """The same as a DOLFINx mesh."""
    from mpi4py import MPI

    import basix.ufl
    import ufl
    from dolfinx import mesh

    x, cells = triangles(count)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells, domain, x)
