"""Detect readings that are not in the mesh's coordinates, yet would give a plausible field."""

from sfem_fenicsx.covariance.sites import FieldDofs
from sfem_fenicsx.runtime import notices
from sfem_fenicsx.runtime.arrays import Floats

_FAR = 3.0  # in multiples of the mesh's extent
_ADVICE = (
    "Give them in the mesh's coordinates. If the last axis points up, a depth is a negative height."
)


def warn_if_misplaced(x: Floats, sites: FieldDofs, name: str) -> None:
    """Warn if the readings at `x` seem to be misplaced relative to the mesh.

    Soundings that go deeper than the mesh, stand beside it or span other layers are accepted.
    """
    if (found := _fault(x, *sites.mesh_bounds) or _fault_in_layer(x, sites)) is None:
        return
    low, high = sites.bounds
    notices.warn(
        f"The readings of {name!r} span {x.min(axis=0).tolist()} to {x.max(axis=0).tolist()}, and "
        f"all or most of them miss its cells, which span {low.tolist()} to {high.tolist()}. "
        f"{found} {_ADVICE}"
    )


def _fault(x: Floats, low: Floats, high: Floats) -> str | None:
    size, height, level = (high - low).max(), high[-1] - low[-1], x[:, -1]
    slack = 0.02 * height or 3e-3 * size
    far = (x < low - _FAR * size) | (x > high + _FAR * size)
    # Soundings from elsewhere on the site do no harm, as long as some are near.
    if (~far.any(axis=1)).sum() < min(3, len(x) / 2):
        return "They lie far from the mesh: most likely they have another origin, datum or unit."
    level = level[~far[:, :-1].any(axis=1)]
    above, below = level > high[-1] + slack, level < low[-1] - slack
    mirrored = (-level >= low[-1] - slack) & (-level <= high[-1] + slack)
    if len(low) == 1:  # A line may run in any direction, so only its mirror image is suspect.
        flipped = (above | below).mean() > 0.5 and mirrored.sum() > 2 * (~above & ~below).sum() + 2
        return "Most likely their sign is wrong: depths taken for heights." if flipped else None
    if above.mean() > 0.5:
        if level.min() >= 0 and mirrored.sum() > (~above).sum():
            return "They lie above the mesh: most likely depths were taken for heights."
        return "They lie above the mesh: most likely their levels have another datum."
    if below.mean() > 0.5 and level.max() < low[-1] + 0.1 * height:
        return "They lie below the mesh: most likely their levels have another datum."
    return None


def _fault_in_layer(x: Floats, sites: FieldDofs) -> str | None:
    low, high = sites.bounds
    slack = 3e-3 * (high - low).max()
    within = (x[:, -1] >= low[-1] - slack) & (x[:, -1] <= high[-1] + slack)
    if len(low) == 1 or not sites.is_partial or within.any():
        return None
    return "None is at the level of its layer: they may belong to another, or have another datum."
