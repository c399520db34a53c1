"""Davis's allowance for soil that dilates at less than its angle of friction.

Such soil is replaced by associated soil with c* = β c and tan φ* = β tan φ, where
β = cos φ cos ψ / (1 − sin φ sin ψ). The angles are those before any factor of safety divides the
strength, which errs on the safe side where that factor exceeds one.
"""

from typing import Any

import numpy as np
import ufl

from sfem_fenicsx.soil.grounds.ground import Ground

_DEGREE = np.pi / 180


def reduced_by_davis(
    ground: Ground, cohesion: Any, friction_angle: Any, dilation_angle: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """Return c*, φ* in degrees, and the range of ψ. An angle ψ above φ counts as φ."""
    if dilation_angle is None:
        return cohesion, friction_angle, {}
    dilation = ground.coefficient("dilation_angle", dilation_angle)
    phi = _DEGREE * ground.coefficient("friction_angle", friction_angle)
    psi = ufl.min_value(_DEGREE * dilation, phi)
    beta = ufl.cos(phi) * ufl.cos(psi) / (1 - ufl.sin(phi) * ufl.sin(psi))
    ranges = {"The dilation angle": (dilation, -np.finfo(float).tiny, 90.0)}
    c = ground.coefficient("cohesion", cohesion)
    return beta * c, ufl.atan(beta * ufl.tan(phi)) / _DEGREE, ranges
