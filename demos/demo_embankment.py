"""How much will a road embankment on soft clay settle after its handover?

The units are metres, kilonewtons and days. The clay has vertical drains, and carries a surcharge
for nine months. Run it with or without MPI:

    mpirun -n 2 python demos/demo_embankment.py --samples 1000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=128, help="how many soils to draw")
parser.add_argument("--spacing", type=float, default=1.5, help="of the drains, in metres")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/embankment"), help="folder for the files")
args = parser.parse_args()

road = soil.Footing(centre=3.0, width=6.0, load=0.0, rigid=False)  # It marks where to read.
ground = soil.Stratum(
    (16.0, 6.0), footings=road, edges=[6.0, 11.0], endless="right", poisson_ratio=0.3, rows=1
)
rho = sfem.Exponential(scale_of_fluctuation=(30.0, 3.0))
CR = sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=0.2, cv=0.2), name="CR")
cv = sfem.RandomVariable(ground.mesh, sfem.LogNormal(mean=2.0 / 365, cv=0.4), name="cv")
x = ufl.SpatialCoordinate(ground.mesh)[0]
model = soil.SoftSoil(
    ground,
    compression_ratio=CR,
    recompression_ratio=CR / 8,
    creep_ratio=0.035 * CR,
    pre_overburden_pressure=20.0,
    unit_weight=15.5,
    consolidation_coefficient=cv,
    day=1.0,
    drains=soil.Drains(spacing=args.spacing, x=(0.0, 11.0)),
    footings=road,
    fill=30.0 * ufl.max_value(0, ufl.min_value(1, (11 - x) / 5)),
    ramp=[(0, 0), (90, 1.3), (360, 1.3), (370, 1)],
    steps=8,
)
outputs = {name: model.outputs[name] for name in ("settlement", "final settlement")}
outputs["remaining settlement"] = model.remaining_settlement(400.0)
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(result, end="\n\n")
    units, limits = {"length": "m", "time": "days"}, {"remaining settlement": 0.1}
    result.write_report(args.out / "report.html", title="An embankment", above=limits, units=units)

    figure = Figure(figsize=(11, 4), layout="constrained")
    history, histogram = figure.subplots(1, 2)
    result["settlement"].plot(history).set(xlabel="time (days)", ylabel="settlement (m)")
    history.invert_yaxis()
    sfem.plot_histogram(result["remaining settlement"], ax=histogram)
    histogram.set_xlabel("settlement after the handover (m)")
    figure.savefig(args.out / "embankment.png", dpi=120)
    print(f"\nThe picture and the report are in {args.out}")
