"""From a spreadsheet of soundings to a settlement, and what one more borehole is worth.

The soundings are SYNTHETIC. The script draws them from a made-up site, saves them as a spreadsheet
would, and from then on knows only that file. The units are metres and kilonewtons.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--samples", type=int, default=5_000, help="how many soils to draw")
parser.add_argument("--seed", type=int, default=1, help="fixes the random numbers")
parser.add_argument("--out", type=Path, default=Path("out/site"), help="folder for the files")
args = parser.parse_args()
leads, file = MPI.COMM_WORLD.rank == 0, args.out / "synthetic_soundings.csv"

if leads:
    x = np.array([(at, -z) for at in (1, 3, 7, 15, 24, 28) for z in np.arange(0.2, 10, 0.2)])
    rho = sfem.Exponential(scale_of_fluctuation=(12.0, 1.5))(x[:, None], x)
    z = np.linalg.cholesky(rho) @ np.random.default_rng(4).standard_normal(len(x))
    rows = (
        f"{p:.1f};{h:.1f};{20e3 * np.exp(-0.08 * h + 0.45 * r):.0f}"
        for (p, h), r in zip(x, z, strict=True)
    )
    args.out.mkdir(parents=True, exist_ok=True)
    file.write_text("Synthetic soundings\n\nX;Level;Modulus\n" + "\n".join(rows).replace(".", ","))
MPI.COMM_WORLD.Barrier()

readings = sfem.read_measurements(file, coordinates=("x", "level"), value="modulus")
away = readings[readings.points[:, 0] != 15]
# Six soundings say little of the horizontal scale, so it comes from experience.
fit, fuller = (sfem.fit_field(known, horizontal_scale=12.0) for known in (away, readings))

stratum = soil.Stratum(size=(30.0, 10.0), cells=(60, 20))
footing = soil.Footing(centre=15.0, width=2.0, load=1000.0)
cases = {
    "five soundings around": fit,
    "one more under the footing": fuller,
}
results = {}
for label, known in cases.items():
    modulus = known.field(stratum.space, name="modulus")
    model = soil.Settlement(stratum, modulus=modulus, poisson_ratio=0.3, footings=footing)
    results[label] = sfem.monte_carlo(
        model.problem, model.outputs, samples=args.samples, seed=args.seed
    )

if leads:
    from matplotlib.figure import Figure

    print(f"Synthetic data.\n{fit}\n")
    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle("A synthetic site")
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.5))
    axes = top.subplot_mosaic("ms") | bottom.subplot_mosaic("vvd")
    for label, result in results.items():
        settlement = result["settlement"]
        print(f"With {label + ':':<28} mean {settlement.mean:.4f} m, std {settlement.std:.4f} m")
        axes["d"].hist(1e3 * settlement.samples, 40, density=True, alpha=0.55, label=label)
    axes["d"].set(xlabel="settlement (mm)", ylabel="density")
    axes["d"].legend(fontsize="small")
    sfem.plot_field(modulus.mean, label="kPa", ax=axes["m"]).set_title("Modulus: conditional mean")
    sfem.plot_field(modulus.std, label="kPa", cmap="magma", ax=axes["s"]).set_title("and deviation")
    sfem.plot_site(known, ax=axes["v"])
    figure.savefig(args.out / "site.png", dpi=120)
    result.write_report(args.out / "report.html", title="Settlement on a synthetic site")
    print(f"\nThe picture and the report are in {args.out}")
