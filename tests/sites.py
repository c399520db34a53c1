"""Synthetic sites whose truth is known."""

import numpy as np
import openpyxl
from scipy import signal, stats

import sfem_fenicsx as sfem

THETA, STD = 0.8, 0.4


def cones(seed, spacing=0.02, places=(0.0, 50.0, 100.0), depth=12.0, noise=0.03):
    """Independent Markov traces, averaged over 0.2 m as a cone does, with noise."""
    rng, fine, points, values = np.random.default_rng(seed), 0.01, [], []
    kept, every = np.exp(-2 * fine / THETA), round(spacing / fine)
    for place in places:
        shocks = rng.standard_normal(round(depth / fine) + 419) * np.sqrt(1 - kept**2)
        soil = signal.lfilter([1], [1, -kept], shocks)[400:]
        felt = np.convolve(soil, np.full(20, 1 / 20), "valid")[::every]
        heights = -spacing * np.arange(len(felt))
        points += [(*np.atleast_1d(place), height) for height in heights]
        values += list(10 - 0.05 * heights + STD * felt + noise * rng.standard_normal(len(felt)))
    return sfem.Measurements(points, np.exp(values))


def boreholes(seeds, places=(0.0, 24.0)):
    """Readings each 0.5 m, and the true law, given them, of mean ln E in a square between."""
    x = np.array([(at, -depth) for at in places for depth in np.arange(0.5, 10.1, 0.5)])
    steps = (np.arange(24) + 0.5) / 6
    square = np.array([(10 + across, -7 + up) for across in steps for up in steps])
    every = np.vstack([x, square])
    taken = np.zeros((len(x) + 1, len(every)))
    taken[:-1, : len(x)], taken[-1, len(x) :] = np.eye(len(x)), 1 / len(square)
    rho = sfem.Exponential(scale_of_fluctuation=(20.0, 2.0))(every[:, None], every)
    root = STD * np.linalg.cholesky(taken @ rho @ taken.T)
    for seed in seeds:
        y = 10 + root[:, :-1] @ np.random.default_rng(seed).standard_normal(len(x))
        yield sfem.Measurements(x, np.exp(y[:-1])), stats.norm(y[-1], root[-1, -1])


def write_site_files(folder):
    """Synthetic files for the pages on site data."""
    x = np.array([(at, -z) for at in (2, 4, 7, 11, 15, 20, 26) for z in np.arange(2.2, 10, 0.2)])
    L = np.linalg.cholesky(sfem.Exponential(scale_of_fluctuation=(10, 1.5))(x[:, None], x))
    values = 20e3 * np.exp(0.4 * L @ np.random.default_rng(0).standard_normal(len(x)))
    np.savetxt(
        folder / "soundings.csv",
        np.column_stack([x, values]),
        delimiter=",",
        header="x,level,modulus",
    )
    (folder / "cpt3.txt").write_text(
        "Depth [m]  qc [MPa]\n     0.50      1.20\n     3.00      0.80\n"
    )
    book = openpyxl.Workbook()
    book.active.title = "CPT 4"
    for row in [("x", "ground", "depth", "qc"), (20, 0.5, 1.0, 1.4), (20, 0.5, 4.0, 0.9)]:
        book.active.append(row)
    book.save(folder / "site.xlsx")
    header = [
        "GEFID= 1,1,0",
        "COLUMN= 2",
        "COLUMNINFO= 1, m, length, 1",
        "COLUMNINFO= 2, MPa, qc, 2",
    ]
    header += [
        "REPORTCODE= GEF-CPT-Report, 1, 1, 2",
        "TESTID= A",
        "XYID= 31000, 0, 0",
        "ZID= 31000, 0",
        "EOH=",
    ]
    (folder / "sounding.gef").write_text(
        "".join(f"#{line}\n" for line in header) + "0.1 1.5\n0.2 1.7\n"
    )
    groups = [
        "GROUP LOCA;HEADING LOCA_ID LOCA_NATE LOCA_NATN LOCA_GL;UNIT - m m m;TYPE ID 2DP 2DP "
        "2DP;DATA A 1.00 2.00 3.00",
        "GROUP SCPT;HEADING LOCA_ID SCPT_DPTH SCPT_RES;UNIT - m MPa;TYPE ID 2DP 2DP;DATA A 0.50 "
        "1.50",
    ]
    lines = (
        ",".join(f'"{word}"' for word in line.split()) for line in ";;".join(groups).split(";")
    )
    (folder / "site.ags").write_text("\n".join(lines) + "\n")
