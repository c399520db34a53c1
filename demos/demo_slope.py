"""How likely is a slope to fail, and where? Cho's (2010) second slope, on random soil.

The units are metres and kilonewtons. Cohesion and friction vary from place to place, and where one
is high the other tends to be low. Run it with or without MPI:

    mpirun -n 2 python demos/demo_slope.py --samples 5000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=1_000, help="how many soils to draw")
parser.add_argument("--cell-size", type=float, help="in metres; by default the mesh is graded")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/slope"), help="folder for the files")
args = parser.parse_args()

ground = soil.Slope(height=10, run=10, behind=10, front=10, below=5, cell_size=args.cell_size)
cohesion, friction = sfem.correlated_fields(
    ground.space,
    sfem.SeparableExponential(length=(20.0, 2.0)),
    {"cohesion": sfem.LogNormal(mean=10.0, cv=0.3), "friction": sfem.LogNormal(mean=30.0, cv=0.2)},
    [[1.0, -0.5], [-0.5, 1.0]],
)
model = soil.Stability(ground, cohesion=cohesion, friction_angle=friction, unit_weight=20.0)
outputs = {**model.outputs, "sliding volume": model.sliding_volume, "slide": model.slides()}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(result, end="\n\n")
    for name in model.outputs:
        print(f"P({name} < 1) = {result[name].probability(below=1.0)}")
    result.write_fields(args.out)
    result.write_csv(args.out / "samples.csv")
    limits = dict.fromkeys(model.outputs, 1.0)
    result.write_report(args.out / "report.html", title="A slope on random soil", below=limits)

    figure = Figure(figsize=(11, 6.4), layout="constrained")
    axes = figure.subplot_mosaic([["worst", "map"], ["bounds", "volume"]])
    safety = result["factor of safety"].samples
    result.replay(worst := int(np.argmin(safety)))
    model.plot(axes["worst"], friction).set_title(f"The weakest sample: F = {safety[worst]:.2f}")
    slide = result["slide"].mean
    stands = not slide.x.array.any()
    scale = (0, 1 if stands else None)  # Matplotlib would centre a map of zeros on zero.
    sfem.plot_field(slide, label="probability", cmap="OrRd", clim=scale, ax=axes["map"])
    axes["map"].set_title("No sample slides" if stands else "Where a slide is likely")
    for name in model.outputs:
        axes["bounds"].ecdf(result[name].samples, label=name)
    axes["bounds"].set(xlabel="F", ylabel="probability of less", yscale="log")
    axes["bounds"].legend()
    axes["volume"].plot(safety, result["sliding volume"].samples, ".", markersize=3)
    axes["volume"].set(xlabel="F", ylabel="sliding volume (m³ per m)")
    for name in ("bounds", "volume"):
        axes[name].axvline(1.0, color="0.5", linewidth=0.8)
    figure.savefig(args.out / "slope.png", dpi=120)
    print(f"\nThe picture, the report and the files for ParaView are in {args.out}")
