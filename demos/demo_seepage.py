"""Seepage under a weir with two cut-off walls, in soil whose conductivity varies at random.

The units are metres, seconds and kilonewtons. Run it with or without MPI:

    mpirun -n 2 python demos/demo_seepage.py --samples 20000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=5_000, help="how many soils to draw")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/seepage"), help="folder for the files")
args = parser.parse_args()

width, walls = 12.0, [(0.0, 5.0), (12.0, 3.0)]
ground = soil.DamFoundation(depth=10.0, width=width, walls=walls, reach=25.0)
k = sfem.RandomField(
    ground.space,
    sfem.Exponential(scale_of_fluctuation=(8.0, 2.0)),
    sfem.LogNormal(mean=1e-5, cv=1.0),
    name="conductivity",
)
model = soil.Seepage(ground, conductivity=k, upstream_head=5.0)
outputs = {**model.outputs, "head": model.head}
result = sfem.monte_carlo(model.problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(result, end="\n\n")
    print(f"P(exit gradient > 0.4) = {result['exit gradient'].probability(above=0.4)}")
    result.write_fields(args.out)
    result.write_csv(args.out / "samples.csv")
    result.write_report(
        args.out / "report.html", title="Seepage under a weir", above={"exit gradient": 0.4}
    )

    # The flow net of one sample. The stream function's gradient is the flux, turned.
    result.replay(0)
    V = model.head.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pin = fem.dirichletbc(0.0, np.zeros(1, dtype=np.int32), V)
    a, L = (ufl.inner(x, ufl.grad(v)) / k * ufl.dx for x in (ufl.grad(u), ufl.perp(model.flux)))
    stream = sfem.LinearProblem(a, L, bcs=[pin]).solve()

    figure = Figure(figsize=(11, 5.4), layout="constrained")
    axes = figure.subplot_mosaic([["net"] * 3, list(model.outputs)])
    net = sfem.plot_field(k, label="conductivity (m/s)", norm="log", cmap="YlOrBr", ax=axes["net"])
    x, z, _ = V.tabulate_dof_coordinates().T
    triangles = V.dofmap.list[:, [0, 1, 2, 1, 3, 2]].reshape(-1, 3)
    net.tricontour(
        x, z, triangles, model.head.x.array, np.arange(0.25, 5, 0.5), colors="0.2", linewidths=0.7
    )
    lines = np.linspace(stream.x.array.min(), stream.x.array.max(), 8)[1:-1]
    net.tricontour(x, z, triangles, stream.x.array, lines, colors="tab:blue", linestyles="solid")
    net.fill_between([0, width], 0, 1.2, color="0.4")
    net.vlines(
        [at for at, _ in walls], [-depth for _, depth in walls], 0, color="black", linewidth=3
    )
    net.set(title="One sample: flow lines and lines of equal head", xlim=(-18, 30), ylim=(-10, 1.2))
    for name, unit in zip(model.outputs, (" (m³/s per m)", " (kN per m)", ""), strict=True):
        sfem.plot_histogram(result[name], ax=axes[name]).set_xlabel(name + unit)
    figure.savefig(args.out / "seepage.png", dpi=120)
    print(f"\nThe picture, the report and the files for ParaView are in {args.out}")
