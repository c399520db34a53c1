"""The studies behind the stored files. Run it once for each new format version, from tests/."""

from pathlib import Path

import sfem_fenicsx as sfem
from sfem_fenicsx.runtime.files.archives import FORMAT_VERSION

from support import box, dg0, flow, shaken

SEED = 7
METHODS = {
    "cholesky": sfem.Cholesky(),
    "sparse": sfem.SparseCholesky(),
    "circulant": sfem.CirculantEmbedding(tolerance=0.05),
    "merged": sfem.MergedCells(groups=[0, 0, 1, 1, 2, 3]),
    "galerkin": sfem.KarhunenLoeve(modes=2),
    "fourier": sfem.FourierKL(modes=1, terms=4),
    "products": sfem.FourierKL(modes=1, terms=4),
    "local": sfem.OLE(grid=2, neighbours=2),
}


def field_of(name, method):
    rho = (
        sfem.SeparableExponential(length=0.8)
        if name == "products"
        else sfem.TruncatedPower(length=1.2, power=2)
    )
    return sfem.RandomField(dg0(shaken(box((3, 2)))), rho, name="z", method=method)


def study():
    s = flow(box((3, 2)))
    return s.problem, s.outputs


if __name__ == "__main__":
    folder = Path(__file__).parent
    sfem.monte_carlo(*study(), samples=8, seed=SEED).save(folder / f"result-{FORMAT_VERSION}.sfem")
    for name, method in METHODS.items():
        field_of(name, method).save(folder / f"{name}-1.sfem")
