"""How likely is a footing to settle more than 0.15 m? Each method's answer, and its cost.

The footing and the soil are those of demo_settlement.py. The answer is 0.00166 ± 0.00009, from
200,000 samples by an independent solver.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

from scipy import stats

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument(
    "--samples", type=int, default=16_384, help="for plain sampling; the others get an eighth"
)
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument(
    "--out", type=Path, default=Path("out/reliability"), help="folder for the picture"
)
args = parser.parse_args()

stratum = soil.Stratum(size=(30.0, 10.0), cells=(60, 20))
correlation, marginal = (
    sfem.Exponential(scale_of_fluctuation=3.0),
    sfem.LogNormal(mean=40e3, cv=1.0),
)
# All modes are kept, so it is exact. They put the important variables first, as Sobol points want.
modulus = sfem.RandomField(
    stratum.space, correlation, marginal, name="modulus", method=sfem.Spectral()
)
footing = soil.Footing(centre=15.0, width=2.0, load=1000.0)
model = soil.Settlement(stratum, modulus=modulus, poisson_ratio=0.25, footings=footing)
problem, settlement, limit = model.problem, model.outputs["settlement"], 0.15

rows = {}
for sampling in ("random", "latin", "sobol"):
    result = sfem.monte_carlo(
        problem, model.outputs, samples=args.samples, seed=args.seed, sampling=sampling
    )
    rows[f"Monte Carlo, {sampling}"] = result["settlement"].probability(above=limit), result.samples
for method in (sfem.subset_simulation, sfem.importance_sampling):
    found = method(
        problem, settlement, above=limit, samples=max(args.samples // 8, 100), seed=args.seed
    )
    rows[method.__name__.replace("_", " ")] = found.probability, found.solves
design = sfem.first_order_reliability(problem, settlement, above=limit)
rows["first-order reliability"] = design.first_order_probability, design.solves
with warnings.catch_warnings(record=True) as caught:  # It objects, and rightly.
    warnings.simplefilter("always")
    linear = sfem.perturbation(problem, settlement)
rows["perturbation, as a normal"] = (
    sfem.Estimate(stats.norm(linear.mean, linear.std).sf(limit)),
    linear.solves,
)

if MPI.COMM_WORLD.rank == 0:
    from matplotlib.figure import Figure

    print(f"{'method':<27}{'P(settlement > 0.15 m)':<48}{'solves':>7}")
    for label, (probability, solves) in rows.items():
        print(f"{label:<27}{probability!s:<48}{solves:>7,}")
    print(f"\n{caught[0].message}")
    figure = Figure(figsize=(11, 2.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    sfem.plot_field(design.design_point["modulus"], label="kPa", cmap="copper_r", ax=left)
    sfem.plot_field(linear.maps["modulus"], label="share / m²", cmap="magma", ax=right)
    left.set_title("The likeliest soil that makes it fail")
    right.set_title("Where the soil's uncertainty matters")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "reliability.png", dpi=120)
    print(f"The picture is in {args.out}")
