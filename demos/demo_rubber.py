"""A rubber strip that is stretched by half: a nonlinear DOLFINx script, made stochastic.

The three lines marked "Edit" are all that differs from the deterministic script. Run it with or
without MPI:

    mpirun -n 2 python demos/demo_rubber.py --samples 2000
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import sfem_fenicsx as sfem

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=1000, help="how many strips to draw")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/rubber"), help="folder for the files")
args = parser.parse_args()

msh = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (3, 1)], (48, 16))
V, cells = fem.functionspace(msh, ("P", 1, (2,))), fem.functionspace(msh, ("DG", 0))
u = fem.Function(V)

# Edit 1: the shear modulus was fem.Constant(msh, 1.0).
marginal = sfem.LogNormal(mean=1.0, cv=0.4)
mu = sfem.RandomField(cells, sfem.Exponential(length=0.4), marginal, name="shear modulus")

F = ufl.variable(ufl.Identity(2) + ufl.grad(u))
J = ufl.det(F)
stored = mu * ((ufl.inner(F, F) - 2) / 2 - ufl.ln(J) + 2 * ufl.ln(J) ** 2)  # Neo-Hookean
bcs = [
    fem.dirichletbc(
        np.array([0.5 * end, 0.0]),
        fem.locate_dofs_geometrical(V, lambda x, end=end: np.isclose(x[0], end)),
        V,
    )
    for end in (0.0, 3.0)
]
force, stretch = ufl.diff(stored, F)[0, 0] / 3 * ufl.dx, F[0, 0]

# Edit 2: this was dolfinx.fem.petsc.NonlinearProblem, with its petsc_options.
problem = sfem.NonlinearProblem(ufl.derivative(stored * ufl.dx, u), u, bcs=bcs)

# Edit 3: this was problem.solve().
outputs = {"force": force, "stretch": stretch}
result = sfem.monte_carlo(problem, outputs, samples=args.samples, seed=args.seed)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    uniform = sfem.evaluate(problem, outputs, at={"shear modulus": 1.0})["force"]
    print(result, f"\n\nThe force on uniform rubber is {uniform:.4f}.")
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplot_mosaic([["modulus", "force"], ["stretch", "force"]])
    weakest = result.replay(int(result["force"].samples.argmin()))
    sfem.plot_field(mu, label="shear modulus", ax=axes["modulus"]).set_title("The softest strip")
    sfem.plot_field(weakest["stretch"], label="stretch", ax=axes["stretch"])
    sfem.plot_histogram(result["force"], ax=axes["force"]).axvline(uniform, color="black")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "rubber.png", dpi=120)
    print(f"The picture is in {args.out}")
