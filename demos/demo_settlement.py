"""The settlement of a rigid footing on soil whose stiffness varies at random.

This is the example of Fenton and Griffiths, "Probabilistic foundation settlement on spatially
random soil" (2002), in metres and kilonewtons. It gives the converged answer, and that of the
paper's mesh. Run it with or without MPI:

    mpirun -n 2 python demos/demo_settlement.py --tolerance 1e-4
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--tolerance", type=float, default=3e-4, help="of the converged mean, in m")
parser.add_argument("--samples", type=int, default=10_000, help="how many on the paper's mesh")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/settlement"), help="folder for the files")
args = parser.parse_args()

# Every rank builds the whole mesh, and solves its own share of the samples.
coarsest = soil.Stratum(size=(30.0, 10.0), cells=(30, 10))


def footing_on(ground):
    """The model on some ground, and its random modulus."""
    # The modulus is a DOLFINx Function. Each cell holds the geometric average of the field over it.
    modulus = sfem.RandomField(
        ground.space,
        sfem.Exponential(scale_of_fluctuation=3.0),
        sfem.LogNormal(mean=40e3, std=40e3),
        name="modulus",
    )
    footing = soil.Footing(centre=15.0, width=2.0, load=1000.0)
    return soil.Settlement(ground, modulus=modulus, poisson_ratio=0.25, footings=footing), modulus


# The answer for an infinitely fine mesh, from ever finer ones.
converged = sfem.multilevel_monte_carlo(
    lambda level: footing_on(coarsest.refined(level))[0],
    tolerance={"settlement": args.tolerance},
    seed=args.seed,
)

# The paper's mesh, which also gives the maps.
model, modulus = footing_on(soil.Stratum(size=(30.0, 10.0), cells=(60, 20)))
outputs = {**model.outputs, "displacement": model.displacement}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

# Every rank has the results. One is enough to print and draw them.
if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    both, limits = (converged["settlement"], result["settlement"]), (0.10, 0.15)
    rows = {
        "": ("converged", "on the paper's 60 × 20 mesh"),
        "mean settlement (m)": [x.mean for x in both],
        "95 % quantile (m)": [x.quantile(0.95) for x in both],
        **{f"P(settlement > {z:.2f} m)": [x.probability(above=z) for x in both] for z in limits},
    }
    for label, (first, second) in rows.items():
        print(f"{label:<25}{first!s:<40}{second}")
    low = 100 * (1 - both[1].mean / both[0].mean)
    print(f"\nThe paper's mesh is {low:.0f} % too stiff, which its own intervals do not show.\n")
    print(converged)

    above = {"settlement": limits}
    converged.write_report(args.out / "report.html", title="Settlement of a footing", above=above)
    converged.save(args.out / "converged.sfem")
    result.write_report(args.out / "one-mesh.html", title="On 60 × 20 cells", above=above)
    result.write_fields(args.out)
    result.write_csv(args.out / "samples.csv")
    result.save(args.out / "result.sfem")

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    (soil_ax, std_ax), (levels_ax, histogram_ax) = figure.subplots(2, 2)
    modulus.draw(args.seed, index=0)
    sfem.plot_field(modulus, label="kPa", norm="log", cmap="copper_r", ax=soil_ax)
    sfem.plot_field(result["displacement"].std, component=1, label="m", cmap="magma", ax=std_ax)
    sfem.plot_levels(both[0], ax=levels_ax)
    sfem.plot_histogram(both[1], ax=histogram_ax)
    soil_ax.set_title("One sample of the modulus")
    std_ax.set_title("Vertical displacement: standard deviation")
    levels_ax.set(title="The mean as the cells are halved", ylabel="settlement (m)")
    histogram_ax.set(title=f"{result.samples:,} samples on level 1", xlabel="settlement (m)")
    figure.savefig(args.out / "settlement.png", dpi=120)
    print(f"\nThe picture, the reports and the files for ParaView are in {args.out}")
