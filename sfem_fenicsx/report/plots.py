"""Matplotlib helpers. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sfem_fenicsx.probability.estimators import estimates
from sfem_fenicsx.probability.estimators.intervals import Scatter
from sfem_fenicsx.report.drawing import axes, literal
from sfem_fenicsx.results.multilevel import MultilevelOutput
from sfem_fenicsx.results.sensitivity.sobol import SobolIndices
from sfem_fenicsx.results.series import SeriesResult
from sfem_fenicsx.results.statistics import ScalarResult, checked_share
from sfem_fenicsx.runtime import errors


def plot_spectrum(field: Any, *, ax: Any = None) -> Any:
    """Draw the eigenvalues of a field that a series generates. For a mode, use `plot_field`."""
    eigenvalues, ax = field.eigenvalues, axes(ax)
    ax.semilogy(np.arange(1, len(eigenvalues) + 1), eigenvalues, ".-", label=literal(field.name))
    title = f"{100 * field.captured_variance:.3g} % of the variance captured"
    ax.set(xlabel="mode", ylabel="eigenvalue", title=title)
    return ax


def plot_histogram(output: ScalarResult, *, ax: Any = None) -> Any:
    """Draw the density of a scalar output's samples, with their mean and 5 and 95 % quantiles."""
    x, ax = _scalar(output)._ordered, axes(ax)
    bins = int(np.clip(2 * len(x) ** (1 / 3), 5, 80))
    half = max(np.ptp(x) / 2, 1e-12 * abs(x[0])) or 0.5
    edges = (x[0] + x[-1]) / 2 + half * np.linspace(-1, 1, bins + 1)
    ax.hist(np.clip(x, edges[0], edges[-1]), edges, density=True, alpha=0.7)
    ax.axvline(output.mean, color="black", label="mean")
    for q, label in ((0.05, "5 % and 95 %"), (0.95, None)):
        ax.axvline(output.quantile(q), color="black", linestyle=":", label=label)
    ax.set(xlabel=literal(output.name), ylabel="density")
    ax.legend()
    return ax


def plot_exceedance(output: ScalarResult, *, below: bool = False, ax: Any = None) -> Any:
    """Draw the probability of exceeding each level, with its pointwise 95 % band.

    Args:
        output: A scalar output of a result.
        below: Draw the lower tail instead: the probability of a value below each level.
        ax: The Matplotlib axes. By default new ones.
    """
    sign, n, ax = -1 if below else 1, len(_scalar(output).samples), axes(ax)
    x = sign * output._ordered[::sign]
    ranks = np.append(np.geomspace(1, len(x), 200), np.linspace(1, len(x), 200))
    levels = np.unique(x[-np.rint(ranks).astype(int)])
    hits = len(x) - np.searchsorted(x, levels)
    lower = estimates.binomial_interval(hits, n)[0]
    upper = estimates.binomial_interval(hits + output._missing, n)[1]
    (line,) = ax.semilogy(sign * levels, hits / len(x), drawstyle="steps-pre", label="estimate")
    ax.fill_between(
        sign * levels, lower, upper, step="pre", color=line.get_color(), alpha=0.25, label="95 %"
    )
    label = "probability of a lower value" if below else "probability of exceedance"
    ax.set(xlabel=literal(output.name), ylabel=label, ylim=(0.3 / n, 1.5))
    ax.legend()
    return ax


def plot_convergence(output: ScalarResult, *, ax: Any = None) -> Any:
    """Draw the mean of the first n samples against n, with its 95 % band."""
    x, size, ax = _scalar(output).samples, output._replicate_size or 1, axes(ax)
    most = max(len(x) // size, 1)
    ends = np.unique(np.geomspace(min(most, 4 if size > 1 else 10), most, 80).round()).astype(int)
    ends = size * ends[size * ends > np.argmax(np.isfinite(x))]
    means = np.array([np.nanmean(x[:end]) for end in ends])
    down, up = np.transpose([Scatter(x[:end], output._replicate_size).mean_margins for end in ends])
    (line,) = ax.semilogx(ends, means, label="mean")
    ax.fill_between(
        ends, means - down, means + up, color=line.get_color(), alpha=0.25, label="95 %"
    )
    ax.set(xlabel="samples", ylabel=literal(output.name))
    ax.legend()
    return ax


def plot_levels(output: MultilevelOutput, *, corrections: bool = False, ax: Any = None) -> Any:
    """Draw how the mean of a multilevel output converges.

    Args:
        output: One output of a `MultilevelResult`.
        corrections: Draw what each level adds, and how much that scatters between samples.
        ax: The Matplotlib axes. By default new ones.
    """
    if not isinstance(output, MultilevelOutput):
        raise errors.TypeError(
            f"Expected one output of a multilevel result, but got a {type(output).__name__}. Pick "
            'one, as result["settlement"].'
        )
    means, levels, ax = output.level_means, np.arange(len(output.level_means)), axes(ax)
    if corrections:
        sizes = {
            "change of the mean": np.abs(np.diff(means)),
            "its scatter": output._sum.scatters[1:],
        }
        for (label, size), style in zip(sizes.items(), ("o-", "s--"), strict=True):
            ax.plot(levels[1:], size, style, label=label)
        ax.set_yscale("log" if any(size.any() for size in sizes.values()) else "linear")
    else:
        ax.plot(levels, means, "o-", label="on each mesh")
        if np.isfinite(output.mesh_error):
            ax.axhline(output.mean, color="black", label="infinitely fine")
            ax.axhspan(*output.mean.interval or (), color="black", alpha=0.12, label="95 %")
    ax.set(xlabel="level", xticks=levels[corrections:], ylabel=literal(output.name))
    ax.legend()
    return ax


def plot_series(output: SeriesResult, ax: Any, bands: Sequence[float], samples: int) -> Any:
    """Draw a history or a profile, as `SeriesResult.plot` describes."""
    ax, x = axes(ax), output.positions
    for k, share in enumerate(sorted(map(checked_share, bands), reverse=True)):
        edges = output.quantile((1 - share) / 2), output.quantile((1 + share) / 2)
        style = {"color": "tab:blue", "alpha": min(0.15 * (k + 1), 1), "linewidth": 0}
        ax.fill_between(x, *edges, label=f"middle {100 * share:g} %", **style)
    for k, row in enumerate(np.flatnonzero(output._sound)[:samples]):
        ax.plot(x, output.samples[row], color="0.4", linewidth=0.6, label=None if k else "samples")
    ax.plot(x, output.mean, color="tab:blue", linewidth=2, label="mean")
    ax.set(xlabel=literal(output.axis), ylabel=literal(output.name))
    if output._is_logarithmic:
        ax.set(xscale="log", xlim=(x[x > 0][0], x[-1]))
    ax.legend()
    return ax


def plot_indices(indices: SobolIndices, ax: Any) -> Any:
    """Draw the first-order and the total Sobol index of each input as bars."""
    names, is_new, ax = indices._ranked(), ax is None, axes(ax)
    if is_new:
        ax.figure.set_figheight(min(1.6 + 0.5 * len(names), 20))
    for shift, label, found in (
        (-0.2, "first-order", indices.first),
        (0.2, "total", indices.total),
    ):
        values = np.array([found[name] for name in names])
        reach = np.abs(np.transpose([found[name].interval or () for name in names]) - values)
        ax.barh(np.arange(len(names)) + shift, values, 0.38, xerr=reach, capsize=3, label=label)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set(xlabel="share of the variance, with its 95 % interval", xlim=(0, 1.02))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax


def _scalar(output: Any) -> ScalarResult:
    if not isinstance(output, ScalarResult):
        raise errors.TypeError(
            f"Expected a scalar output of a result, but got a {type(output).__name__}. "
            "For a field, use plot_field on its mean or std."
        )
    return output
