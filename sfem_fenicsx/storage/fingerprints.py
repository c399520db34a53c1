"""The fingerprint that identifies a study, and its comparison within a tolerance."""

import re
from typing import Any

import numpy as np

Fingerprint = dict[str, Any]
"""For each part of a study, text that must be equal or a checksum that must be close."""

PARAMETER = "the value of parameter"
LOOSE = 1e-3
"""The tolerance on random values. Rounding on another processor moves a fit by up to 1e-4."""

TOLERANCE = 1e-7
_RANDOM = ("the realisations of", "the tails of")
_DECIMALS = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def differences(
    stored: Fingerprint, present: Fingerprint, tolerance: float = TOLERANCE
) -> list[str]:
    """Describe what differs between two fingerprints.

    An input counts as changed only if its realisations differ. Its definition then explains why.
    """
    found, explained = list[str](), list[str]()
    for key in {**stored, **present}:
        old, new = stored.get(key), present.get(key)
        if old is None or new is None:
            found.append(f"{key} ({'new' if old is None else 'gone'})")
        elif not _agree(old, new, LOOSE if key.startswith(_RANDOM) else tolerance):
            is_hidden = any(len(x) > 1 if isinstance(x, list) else x[:1] == "#" for x in (old, new))
            old, new = (f"{x[0]:.10g}" if isinstance(x, list) else x for x in (old, new))
            text = key if is_hidden else f"{key} ({old}, now {new})"
            (explained if key.startswith("input ") else found).append(text)
    return explained + found if found else []


def _agree(old: Any, new: Any, tolerance: float) -> bool:
    """Compare two checksums, whose first entry is a norm, or two texts and the numbers in them."""
    if isinstance(old, str) and isinstance(new, str):
        a, b = _DECIMALS.split(old), _DECIMALS.split(new)
        numbers = (np.array(x[1::2], dtype=float) for x in (a, b))
        return a[::2] == b[::2] and np.allclose(next(numbers), next(numbers), tolerance, 0.0)
    if not (isinstance(old, list) and isinstance(new, list) and len(old) == len(new)):
        return False
    return not np.abs(np.subtract(old, new)).max() > tolerance * max(abs(old[0]), abs(new[0]))
