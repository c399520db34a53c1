"""Run the benchmarks: all of them, or those named. Each figure is a ratio within one run."""

import sys

from harness import measure, show


def averages():
    """The covariance matrix of 5,000 unstructured triangles."""
    for length in (1.0, 0.2, 0.05, 0.02):
        own = measure("fields.averages", 5000, length)
        details = f"{own['seconds']:.2f} s against {own['midpoints']:.2f} s for midpoints"
        ratio = own["seconds"] / own["midpoints"]
        show(f"cell averages, length {length}: time", f"{ratio:.1f} ×", "at most 20", details)


def modes():
    """100 Karhunen-Loève modes, against OpenTURNS."""
    own, peer = measure("fields.modes", 100), measure("peers.openturns_modes", 100)
    error = max(abs(a / b - 1) for a, b in zip(peer["eigenvalues"], own["exact"], strict=True))
    details = (
        f"{own['seconds']:.2f} s, eigenvalues within {100 * own['error']:.1g} %; OpenTURNS "
        f"{peer['seconds']:.1f} s, within {100 * error:.1f} %"
    )
    show(
        "100 modes, 10,201 nodes: speed",
        f"{peer['seconds'] / own['seconds']:.1f} ×",
        "at least 15",
        details,
    )


def million():
    """The same on a million nodes, against a tenth of that."""
    small, large = measure("fields.modes", 316), measure("fields.modes", 999)
    details = f"{large['seconds']:.0f} s and {large['GB']:.1f} GB, against {small['seconds']:.1f} s"
    ratio = large["seconds"] / small["seconds"]
    show("100 modes, 1,000,000 nodes: time", f"{ratio:.1f} ×", "at most 15, 6 GB", details)


def samples():
    """One sample of a field of length 0.05, against GSTools and parafields."""
    for kind, size, peer, label, target in (
        ("unstructured", 100_000, "gstools", "100,000 triangles", "at least 100"),
        ("grid", 320, "parafields", "320 × 320 grid", "above 1"),
    ):
        own, other = measure("fields.field", kind, size), measure(f"peers.{peer}_sample", size)
        details = (
            f"{1e3 * own['seconds']:.1f} ms after {own['set-up']:.1f} s of set-up; {peer} "
            f"{1e3 * other['seconds']:,.0f} ms"
        )
        show(
            f"one sample, {label}: speed",
            f"{other['seconds'] / own['seconds']:.1f} ×",
            target,
            details,
        )
    own = measure("fields.field", "sparse", 65_500)
    details = f"{1e3 * own['seconds']:.0f} ms a sample, {own['GB']:.1f} GB"
    show("sparse Cholesky, 33,000 nodes: set-up", f"{own['set-up']:.1f} s", "seconds", details)


BENCHMARKS = {f.__name__: f for f in (averages, modes, million, samples)}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if not set(names) <= set(BENCHMARKS):
        sys.exit(f"The benchmarks are: {', '.join(BENCHMARKS)}.")
    show("benchmark", "measured", "target", "details")
    for name in names:
        BENCHMARKS[name]()
