"""Where does the water leave an earth dam, and how much? After Fenton and Griffiths (1996).

The units are metres and seconds. The conductivity varies from place to place, so each sample has
its own phreatic line. Run it with or without MPI:

    mpirun -n 2 python demos/demo_dam.py --samples 20000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=2_000, help="how many soils to draw")
parser.add_argument("--cv", type=float, default=1.0, help="the conductivity's cv")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/dam"), help="folder for the files")
args = parser.parse_args()

ground = soil.Terrain([(0, 0), (15, 10), (20, 10), (35, 0)], base=-1e-4, cell_size=0.6)
rho, marginal = sfem.Exponential(scale_of_fluctuation=4.0), sfem.LogNormal(mean=1e-6, cv=args.cv)
k = sfem.RandomField(ground.space, rho, marginal, name="conductivity")
model = soil.Groundwater(ground, conductivity=k, upstream_level=9.5, downstream_level=0.0)
uniform = sfem.evaluate(model.problem, model.outputs, at={"conductivity": 1e-6})
outputs = {**model.outputs, "phreatic line": model.phreatic_line}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(result, end="\n\n")
    print(f"The mean flow over that of uniform soil is {result['flow'].mean / uniform['flow']:.3f}")
    units = {"length": "m", "conductivity": "m/s", "time": "s"}
    result.write_report(args.out / "report.html", title="An earth dam", units=units)

    figure = Figure(figsize=(11, 6.4), layout="constrained")
    axes = figure.subplot_mosaic([["soil", "soil"], ["flow", "exit height"]])
    line, ax = result["phreatic line"], axes["soil"]
    own = result.replay(0)["phreatic line"]
    sfem.plot_field(k, label="conductivity (m/s)", cmap="copper_r", ax=ax)
    band = line.quantile(0.05), line.quantile(0.95)
    ax.fill_between(line.positions, *band, alpha=0.4, label="phreatic line, 5 % to 95 %")
    ax.plot(line.positions, own, color="navy", label="that of this soil")
    ax.legend()
    for name in ("flow", "exit height"):
        sfem.plot_histogram(result[name], ax=axes[name])
        axes[name].axvline(uniform[name], color="tab:red", label="uniform soil")
        axes[name].legend()
    figure.savefig(args.out / "dam.png", dpi=120)
    print(f"\nThe picture and the report are in {args.out}")
