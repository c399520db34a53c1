"""Other libraries' random fields. They cannot share a process with DOLFINx."""

import sys
import time

from harness import fastest
from meshes import triangles


def openturns_modes(cells):
    """100 modes of exp(−d/0.2) on P1 triangles, by Spectra."""
    import openturns as ot

    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    msh = ot.IntervalMesher([cells, cells]).build(ot.Interval([0, 0], [1, 1]))
    start = time.perf_counter()
    algorithm = ot.KarhunenLoeveP1Algorithm(msh, ot.ExponentialModel([0.2, 0.2], [1.0]), 0.0)
    algorithm.setNbModes(100)
    algorithm.run()
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "eigenvalues": list(algorithm.getResult().getEigenvalues())}


def gstools_sample(count):
    """One sample at the centroids of the triangles, by the default generator."""
    import gstools

    x, cells = triangles(count)
    field = gstools.SRF(gstools.Exponential(dim=2, len_scale=0.05), seed=1)
    return {"seconds": fastest(lambda: field(x[cells].mean(axis=1).T), 2)}


def parafields_sample(cells):
    """One sample on a square grid."""
    sys.modules["mpi4py"] = None  # Its wheel is built without MPI, and fails if it finds any.
    import parafields

    field = parafields.generate_field(
        cells=(cells, cells), extensions=(1.0, 1.0), covariance="exponential", corrLength=0.05
    )
    return {"seconds": fastest(lambda: (field.generate(), field.evaluate()), 10)}
