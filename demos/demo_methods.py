"""The methods' largest error variances side by side.

These are figures 3, 4, 6 and 7 of Li and Der Kiureghian, "An optimal discretization of random
fields" (1992). The correlation length is a, and the cell size l.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import sfem_fenicsx as sfem

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--points", type=int, default=10, help="how many along each curve")
parser.add_argument("--out", type=Path, default=Path("out/methods"), help="folder for the picture")
args = parser.parse_args()


def square(cells):
    """A square of unit cells about the origin."""
    corners = cells / 2 * np.array([[-1, -1], [1, 1]])
    return mesh.create_rectangle(MPI.COMM_SELF, corners, [cells] * 2, mesh.CellType.quadrilateral)


def error(msh, degree, correlation, **keywords):
    """The largest error variance of a field on a mesh."""
    V = fem.functionspace(msh, ("Lagrange" if degree else "DG", degree))
    return sfem.RandomField(V, correlation, name="z", **keywords).max_error_variance()


figure = Figure(figsize=(12, 7.2), layout="constrained")
top, (grids_ax, *line_axes) = figure.subplots(2, 3)

# Against the cell size: one cell, estimated from itself or from the nodes of the cells around it.
methods = {
    "midpoint": (0, {"average": False}),
    "spatial average": (0, {}),
    "shape functions": (1, {}),
}
for n in (1, 3, 5):
    methods[f"OLE, {n} × {n} cells"] = (1, {"method": sfem.OLE(points=square(n).geometry.x)})
cell, ratios = square(1), np.linspace(0.1, 1.0, args.points)
for ax, model in zip(top, (sfem.Exponential, sfem.SquaredExponential, sfem.Sinc), strict=True):
    for label, (degree, keywords) in methods.items():
        errors = [error(cell, degree, model(length=1 / ratio), **keywords) for ratio in ratios]
        ax.plot(ratios, errors, "--" if "OLE" in label else "-", label=label)
        print(f"{model.__name__}, l/a = 1, {label}: {errors[-1]:.4f}")
    ax.set(title=model.__name__, xlabel="l / a", ylabel="largest error variance", ylim=(0, 1.05))
top[1].legend()

# Against the number of variables.
modes = np.unique(np.linspace(1, 20, args.points).round().astype(int)).tolist()
smooth = sfem.SquaredExponential(length=6.0)
for n in (5, 7):
    errors = [error(square(12), 1, smooth, method=sfem.EOLE(grid=n, modes=r)) for r in modes]
    grids_ax.semilogy(modes, errors, "o-", label=f"EOLE, {n} × {n} points")
grids_ax.set_title("SquaredExponential on a square, L/a = 2")
line = mesh.create_unit_interval(MPI.COMM_SELF, 95)
series = {
    "Karhunen-Loève": lambda r: sfem.KarhunenLoeve(modes=r),
    "the same, extended": lambda r: sfem.KarhunenLoeve(modes=r, extend=0.3 / r),
    "EOLE, 20 points": lambda r: sfem.EOLE(points=20, modes=r),
}
for ax, ratio in zip(line_axes, (0.5, 1.0), strict=True):
    for label, method in series.items():
        errors = [
            error(line, 1, sfem.Exponential(length=1 / ratio), method=method(r)) for r in modes
        ]
        ax.semilogy(modes, errors, "o-", label=label)
    ax.set_title(f"Exponential on a line, L/a = {ratio}")
for ax in (grids_ax, *line_axes):
    ax.set(xlabel="random variables", ylabel="largest error variance", xticks=range(0, 21, 5))
    ax.legend()

if MPI.COMM_WORLD.rank == 0:
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "methods.png", dpi=110)
    print(f"\nThe picture is in {args.out}")
