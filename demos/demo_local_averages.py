"""Midpoint values against local averages, as the mesh under a footing is refined.

Each settlement is divided by that of uniform soil on the same mesh. That takes out the finite
elements' own error, and leaves the one from the field.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=4_000, help="how many soils for each mesh")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument(
    "--out", type=Path, default=Path("out/local_averages"), help="folder for the picture"
)
args = parser.parse_args()

correlation, sizes = sfem.Exponential(scale_of_fluctuation=1.0), (2.0, 1.0, 0.5, 0.25, 0.125)
warnings.simplefilter("ignore", sfem.MeshWarning)  # Coarse meshes are the subject here.
footing = soil.Footing(centre=6.0, width=4.0, load=1000.0)


def settlement(stratum, cv, samples, average=True):
    """The footing's settlement, on soil whose median modulus is 30 MPa."""
    marginal = sfem.LogNormal(mean=30e3 * (1 + cv**2) ** 0.5, cv=cv)
    modulus = sfem.RandomField(stratum.space, correlation, marginal, name="E", average=average)
    model = soil.Settlement(stratum, modulus=modulus, poisson_ratio=0.25, footings=footing)
    return sfem.monte_carlo(model.problem, model.outputs, samples=samples, seed=args.seed)[
        "settlement"
    ]


curves = {"local averages": [], "midpoint values": []}
for size in sizes:
    stratum = soil.Stratum(size=(12.0, 4.0), cells=(round(12 / size), round(4 / size)))
    uniform = settlement(stratum, 0.0, 1).mean
    for points, average in zip(curves.values(), (True, False), strict=True):
        found = settlement(stratum, 1.0, args.samples, average)
        points.append((found.mean / uniform, found.std / uniform, found.standard_error / uniform))

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    mean_ax, std_ax = figure.subplots(1, 2)
    for label, points in curves.items():
        means, stds, errors = zip(*points, strict=True)
        print(f"{label}: std {', '.join(f'{std:.3f}' for std in stds)} for cells of {sizes} m")
        mean_ax.errorbar(sizes, means, [2 * error for error in errors], marker="o", label=label)
        std_ax.plot(sizes, stds, marker="o", label=label)
    for ax, name in ((mean_ax, "mean"), (std_ax, "standard deviation")):
        ax.set(
            xscale="log", xlabel="cell size / scale of fluctuation", ylabel=f"{name} / uniform soil"
        )
        ax.set_xticks(sizes, map(str, sizes))
        ax.minorticks_off()
        ax.legend()
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "local_averages.png", dpi=120)
    print(f"\n{sfem.check_mesh(stratum.mesh, correlation)}\n\nThe picture is in {args.out}")
