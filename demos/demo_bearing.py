"""The bearing capacity of a strip footing on clay whose strength varies at random.

The units are metres and kilonewtons. On uniform clay it is (2 + π) c. On random clay the mechanism
seeks out the weak places, so the mean capacity is less. Run it with or without MPI:

    mpirun -n 2 python demos/demo_bearing.py --samples 2000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=256, help="how many soils to draw")
parser.add_argument("--cell-size", type=float, help="in metres; by default the mesh is graded")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/bearing"), help="folder for the files")
args = parser.parse_args()

footing = soil.Footing(centre=12.0, width=2.0)
ground = soil.Terrain([(0, 0), (24, 0)], base=-5.0, footings=footing, cell_size=args.cell_size)
strength = sfem.RandomField(
    ground.space,
    sfem.Exponential(scale_of_fluctuation=(8.0, 1.5)),
    sfem.LogNormal(mean=100.0, cv=0.4),
    name="undrained strength",
)
model = soil.BearingCapacity(ground, footing=footing, cohesion=strength, unit_weight=18.0)
uniform = sfem.evaluate(model.problem, model.outputs, at={strength.name: 100.0})
outputs = {**model.outputs, "sliding": model.sliding}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(result, end="\n\n")
    print("on uniform soil: {2:.1f} kPa, between {0:.1f} and {1:.1f}".format(*uniform.values()))
    allowed, capacity = (2 + np.pi) * 100.0 / 2, result["bearing capacity"]
    print(f"P(capacity < half of that) = {capacity.probability(below=allowed)}")
    result.write_fields(args.out)
    result.write_csv(args.out / "samples.csv")
    limits = {"bearing capacity": allowed}
    result.write_report(args.out / "report.html", title="A footing on random clay", below=limits)

    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["least", "most"], ["map", "capacity"]])
    for name, index in (("least", capacity.samples.argmin()), ("most", capacity.samples.argmax())):
        result.replay(int(index))
        model.plot(axes[name], strength).set_title(f"The {name}: {capacity.samples[index]:.0f} kPa")
    sfem.plot_field(result["sliding"].mean, label="share of samples", cmap="OrRd", ax=axes["map"])
    axes["map"].set_title("What moves at collapse")
    sfem.plot_histogram(capacity, ax=axes["capacity"]).set_xlabel("bearing capacity (kPa)")
    figure.savefig(args.out / "bearing.png", dpi=120)
    print(f"\nThe picture, the report and the files for ParaView are in {args.out}")
