"""The settlement of a rigid footing on soil whose stiffness varies at random.

This is the example of Fenton and Griffiths, "Probabilistic foundation settlement on spatially
random soil" (2002), in metres and kilonewtons. Run it with or without MPI:

    mpirun -n 2 python demos/demo_settlement.py --samples 20000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=10_000, help="how many soils to draw")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/settlement"), help="folder for the files")
args = parser.parse_args()

# Every rank builds the whole mesh, and solves its own share of the samples.
stratum = soil.Stratum(size=(30.0, 10.0), cells=(60, 20))

# The modulus is a DOLFINx Function. Each cell holds the geometric average of the field over it.
modulus = sfem.RandomField(
    stratum.space,
    sfem.Exponential(scale_of_fluctuation=3.0),
    sfem.LogNormal(mean=40e3, std=40e3),
    name="modulus",
)
footing = soil.Footing(centre=15.0, width=2.0, load=1000.0)
model = soil.Settlement(stratum, modulus=modulus, poisson_ratio=0.25, footings=footing)

outputs = {**model.outputs, "displacement": model.displacement}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

# Every rank has the result. One is enough to print and draw it.
if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    settlement, displacement = result["settlement"], result["displacement"]
    limits = (0.10, 0.15)
    print(result, end="\n\n")
    for limit in limits:
        print(f"P(settlement > {limit:.2f} m) = {settlement.probability(above=limit)}")

    result.write_fields(args.out)
    result.write_csv(args.out / "samples.csv")
    result.save(args.out / "result.sfem")
    result.write_report(
        args.out / "report.html", title="Settlement of a footing", above={"settlement": limits}
    )

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    (soil_ax, mean_ax), (histogram_ax, std_ax) = figure.subplots(2, 2)
    modulus.draw(args.seed, index=0)
    sfem.plot_field(modulus, label="kPa", norm="log", cmap="copper_r", ax=soil_ax)
    sfem.plot_field(displacement.mean, component=1, label="m", cmap="viridis_r", ax=mean_ax)
    sfem.plot_field(displacement.std, component=1, label="m", cmap="magma", ax=std_ax)
    sfem.plot_histogram(settlement, ax=histogram_ax)
    soil_ax.set_title("One sample of the modulus")
    mean_ax.set_title("Vertical displacement: mean")
    std_ax.set_title("Vertical displacement: standard deviation")
    histogram_ax.set(title=f"{result.samples:,} samples", xlabel="settlement (m)")
    figure.savefig(args.out / "settlement.png", dpi=120)
    print(f"\nThe picture, the report and the files for ParaView are in {args.out}")
