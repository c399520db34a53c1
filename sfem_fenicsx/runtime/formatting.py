"""Numbers as text, with sensible digits.

A study's description names a unit by its dimension, as in "2 ⟨length⟩", and a random input as
"⟦name⟧". The report fills both in.
"""

import math
import re


def number(value: float, digits: int = 3) -> str:
    """Format a number as 40,000, 0.0549 or 1.2e−5."""
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if rounded == 0 or 1e-4 <= abs(rounded) < 1e9:
        return f"{rounded:,.12g}".replace("-", "−")
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{rounded:.{digits}g}").replace("-", "−")


def percent(share: float, digits: int = 2) -> str:
    """Format a fraction as 7.1 %."""
    return f"{number(100 * share, digits)} %"


def given(value: float, dimension: str) -> str:
    """Format a number that the user gave, with a placeholder for its unit."""
    return f"{number(value, 6)} ⟨{dimension}⟩" if dimension else number(value, 6)


def counted(count: int, noun: str) -> str:
    """Format a count as "1 sample" or "2,000 samples"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(seconds: float) -> str:
    """A rough time, such as `"40 s"`, `"3 min"` or `"2.5 h"`."""
    if seconds < 95:
        return f"{max(round(seconds, -1 if seconds > 20 else 0), 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"
