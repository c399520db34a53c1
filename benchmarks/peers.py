"""Other libraries' random fields and sensitivities. They cannot share a process with DOLFINx."""

import sys
import time
from pathlib import Path

import numpy as np

from harness import ISHIGAMI, fastest, rms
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


def _openturns_chaos(x, y, marginals, degree):
    """A sparse series by least-angle regression, chosen by the corrected leave-one-out error."""
    import openturns as ot

    family = ot.HermiteFactory if marginals[0] == ot.Normal() else ot.LegendreFactory
    basis = ot.OrthogonalProductPolynomialFactory([family() for _ in marginals])
    terms = ot.FixedStrategy(
        basis, basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        x, y, ot.JointDistribution(marginals), terms, ot.LeastSquaresStrategy(selection)
    )
    algorithm.run()
    return algorithm.getResult()


def openturns_ishigami(method, solves, seeds=20):
    """The error of the six indices: by Martinez's estimator, or a series up to degree 14."""
    import openturns as ot

    f = ot.SymbolicFunction(["a", "b", "c"], ["sin(a) * (1 + 0.1 * c^4) + 7 * sin(b)^2"])
    marginals, errors, start = [ot.Uniform(-np.pi, np.pi)] * 3, [], time.perf_counter()
    for seed in range(seeds):
        ot.RandomGenerator.SetSeed(seed)
        if method == "sobol":
            x = ot.SobolIndicesExperiment(ot.JointDistribution(marginals), solves // 5).generate()
            found = ot.MartinezSensitivityAlgorithm(x, f(x), solves // 5)
            indices = [*found.getFirstOrderIndices(), *found.getTotalOrderIndices()]
        else:
            x = ot.JointDistribution(marginals).getSample(solves)
            found = ot.FunctionalChaosSobolIndices(_openturns_chaos(x, f(x), marginals, 14))
            indices = [
                g(k) for g in (found.getSobolIndex, found.getSobolTotalIndex) for k in range(3)
            ]
        errors += list(np.subtract(indices, ISHIGAMI))
    return {"error": rms(errors), "seconds": (time.perf_counter() - start) / seeds}


def openturns_footing(folder, truth):
    """The errors of the mean and the deviation, from a linear series in the leading modes."""
    import openturns as ot

    errors, start = [], time.perf_counter()
    for path in Path(folder).glob("*.npy"):
        data = np.load(path)
        x, y = ot.Sample(data[:, 1:]), ot.Sample(data[:, :1])
        result = _openturns_chaos(x, y, [ot.Normal()] * x.getDimension(), 1)
        found = ot.FunctionalChaosRandomVector(result)
        errors.append(
            np.divide([found.getMean()[0], found.getCovariance()[0, 0] ** 0.5], truth) - 1
        )
    seconds = (time.perf_counter() - start) / len(errors)
    return {"errors": [rms(x) for x in np.transpose(errors)], "seconds": seconds}
