"""A bounded field on a curved shell, from few support points.

This follows the example of Wolff, "Simulation of random fields in structural design". His mesh is
not published, so the shell is a deep-drawn channel of the same size, 540 mm, and the table has the
trend of his and not its digits.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import stats

import sfem_fenicsx as sfem

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nodes", type=int, default=9_000, help="about how many the shell has")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/shell"), help="folder for the picture")
args = parser.parse_args()

n = round(args.nodes**0.5)
s, t = (x.ravel() for x in np.meshgrid(*[np.linspace(-1, 1, n)] * 2, indexing="ij"))
x = np.column_stack(
    [270 * s, 170 * t + 35 * s**2, 45 * np.tanh(6 * (0.55 - abs(t))) * (1 - 0.25 * s)]
)
cells = np.arange(n * n).reshape(n, n)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, n, n + 1])
domain = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,)))
V = fem.functionspace(mesh.create_mesh(MPI.COMM_SELF, cells, domain, x), ("Lagrange", 1))

# His exp(−d²/2l²) with l = 100, and a normal of mean 5 and deviation 15, cut to −20 and 30.
correlation = sfem.SquaredExponential(length=100 * 2**0.5)
marginal = stats.truncnorm(-25 / 15, 25 / 15, loc=5, scale=15)
# He picks nodes at random. A Halton sequence picks them as densely, and with fewer gaps.
picks = (n * stats.qmc.Halton(2, rng=args.seed).random(800)).astype(int) @ [n, 1]
counts = [m for m in (50, 100, 200, 400, 800) if m < n * n]
methods = {str(m): sfem.EOLE(points=x[picks[:m]], modes=20) for m in counts}
methods[f"all {n * n}"] = sfem.Spectral(modes=20)
fields = {
    label: sfem.RandomField(V, correlation, marginal, name="z", method=m)
    for label, m in methods.items()
}
*_, full = fields.values()

print(f"{'supports':>10}  global error  mean local error  MAC ψ1  MAC ψ2  MAC ψ5  MAC ψ10")
for label, field in fields.items():
    errors = field.error_variance(V.tabulate_dof_coordinates())
    mac = sfem.modal_assurance(field.modes[:10], full.modes[:10]).diagonal()[[0, 1, 4, 9]]
    print(
        f"{label:>10}{errors.mean():14.4f}{np.sqrt(errors).mean():18.3f}",
        *(f"{m:7.3f}" for m in mac),
    )

restored = sfem.RandomField(
    V, correlation, marginal, name="z", method=methods["100"], restore_variance=True
)
restored.draw(args.seed)
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(12, 7), layout="constrained")
    shown = {f"Mode {k}": fields["100"].modes[k - 1] for k in (1, 2, 10)}
    shown["One sample, with its variance restored"] = restored
    axes = figure.subplots(2, 2, subplot_kw={"projection": "3d"})
    for ax, (title, function) in zip(axes.flat, shown.items(), strict=True):
        sfem.plot_field(function, label="", cmap="coolwarm", ax=ax).set_title(title)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "shell.png", dpi=110)
    print(f"\nThe picture is in {args.out}")
