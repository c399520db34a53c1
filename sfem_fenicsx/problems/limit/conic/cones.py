"""The work of an interior-point iteration at each cone, with one sample in each lane.

Each cone has a stress (m, d, t), a point s = (r, d, t) inside the cone, and multipliers z inside
the dual cone. At the optimum the radius r is ρ (c − m T), and the rate of dilation is ρ T z₀. The
variable α is either a load factor or −1/F, in which case ρ is a function of α. The Nesterov-Todd
scaling W, with W z = W⁻¹ s, turns the complementarity of s and z into ds + W² dz = target.

Each array stores the entries of one cone together. The constants below give their number and order.
"""

from typing import Any

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.vectors import load, maximum, sqrt, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import helper

SOIL = 2  # c, T
STATE = 8  # m, d, t, r, z₀, z₁, z₂, the rate of dilation; a step has the same layout
LOCAL = 11  # as `linearise` stores them


@helper
def _three(array: Floats, at: int) -> Any:
    return load(array, at), load(array, at + 1), load(array, at + 2)


@helper
def _put(array: Floats, at: int, values: Any) -> None:
    for k in range(len(values)):
        store(array, at + k, values[k])


@helper
def _pair(state: Floats, cone: int) -> Any:
    """The points s and z of a state, or their changes in a step."""
    at = STATE * cone
    return (load(state, at + 3), load(state, at + 1), load(state, at + 2)), _three(state, at + 4)


@helper
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def _lorentz(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


@helper
def _scaled(eta: Any, w: Any, v: Any) -> Any:
    """W v, where W is η times the hyperbolic rotation that takes (1, 0, 0) to w."""
    along = w[1] * v[1] + w[2] * v[2]
    k = v[0] + along / (w[0] + 1.0)
    return eta * (w[0] * v[0] + along), eta * (v[1] + k * w[1]), eta * (v[2] + k * w[2])


@helper
def _squared(eta: Any, w: Any) -> Any:
    """The entries 00, 01, 02, 11, 12 and 22 of W²."""
    one = eta * eta
    a, b, c = (one + one) * w[0], (one + one) * w[1], (one + one) * w[2]
    return a * w[0] - one, a * w[1], a * w[2], b * w[1] + one, b * w[2], c * w[2] + one


@helper
def _respond(local: Floats, cone: int, strain: Any, target: Any, rise: Any, share: float) -> Any:
    """Solve the equations of one cone for a change of its strain rate and an increase of α.

    Returns:
        The changes of m, d, t, r and z₀, which remove the fraction `share` of the residuals; and
        the change of the power that normalises the multipliers.
    """
    at = LOCAL * cone
    V = _squared(load(local, at + 3), _three(local, at))
    sine, damping, inverse = _three(local, at + 4)
    loss, turn = load(local, at + 7), load(local, at + 8)
    slack = share * load(local, at + 9) - loss * rise
    P = strain[0] + share * load(local, at + 10) + turn * rise
    Q = target[0] - slack + V[1] * strain[1] + V[2] * strain[2]
    dz, dm = inverse * (sine * P + damping * Q), inverse * (V[0] * P - sine * Q)
    dd = target[1] - V[1] * dz + V[3] * strain[1] + V[4] * strain[2]
    dt = target[2] - V[2] * dz + V[4] * strain[1] + V[5] * strain[2]
    return dm, dd, dt, slack - sine * dm, dz, loss * dz - turn * dm


@helper
def _aim(
    state: Floats, local: Floats, cone: int, target: Any, targets: Floats, stress: Floats
) -> Any:
    """Store a target and its stress at zero strain rate, and return the change of power."""
    zero = zero_of(state)
    free = _respond(local, cone, (zero, zero, zero), target, zero, 1.0)
    now = _three(state, STATE * cone)
    _put(targets, 3 * cone, target)
    _put(stress, 3 * cone, (now[0] + free[0], now[1] + free[1], now[2] + free[2]))
    return free[5]


@lanes.kernel
def linearise(
    soil: Floats, state: Floats, weights: Floats, given: Floats, local: Floats, compliance: Floats,
    by_rise: Floats, targets: Floats, stress: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Set up the equations of the predictor step.

    Args:
        soil: The cohesion c and the friction T = tan φ at each cone.
        state: The current iterate.
        weights: The fraction of the duality gap that each cone is given.
        given: Four values: 1/F; one if α is −1/F and zero otherwise; the damping of m; and the
            temporary extra cohesion.
        local: Receives the values at each cone that the other kernels need.
        compliance: Receives the six entries of each cone's map from strain rates to stresses.
        by_rise: Receives the change of stress for a unit increase of α.
        targets: Receives the complementarity targets of the predictor.
        stress: Receives the stresses that the targets give at zero strain rate.
        sums: Receives the changes of power for the targets and for a unit increase of α.
    """
    zero = for_targets = for_rise = zero_of(state)
    reduction, is_reduced, damping = _three(given, 0)
    for cone in range(len(weights)):
        c, T, m = load(soil, SOIL * cone), load(soil, SOIL * cone + 1), load(state, STATE * cone)
        s, z = _pair(state, cone)
        cosine = 1.0 / sqrt(1.0 + reduction * T * reduction * T)
        rho, slope = reduction * cosine, is_reduced * cosine * cosine * cosine
        sine, strength = rho * T, c + load(given, 3) - m * T
        of_s, of_z = sqrt(_lorentz(s, s)), sqrt(_lorentz(z, z))
        eta = sqrt(of_s / of_z)
        norm = 1.0 / (eta * sqrt(2.0 * (of_s * of_z + _dot(s, z))))
        a, b = norm, norm * eta * eta
        w = a * s[0] + b * z[0], a * s[1] - b * z[1], a * s[2] - b * z[2]
        V, own = _squared(eta, w), damping * weights[cone]
        inverse = 1.0 / (sine * sine + own * V[0])
        _put(local, LOCAL * cone, (*w, eta, sine, own, inverse, slope * strength, slope * T * z[0]))
        store(local, LOCAL * cone + 9, rho * strength - s[0])
        store(local, LOCAL * cone + 10, load(state, STATE * cone + 7) - sine * z[0])

        mixed, lost = zero - sine * inverse, own * inverse
        _put(compliance, 6 * cone, (
            V[0] * inverse, V[1] * mixed, V[2] * mixed,
            V[3] - lost * V[1] * V[1], V[4] - lost * V[1] * V[2], V[5] - lost * V[2] * V[2],
        ))  # fmt: skip
        rise = _respond(local, cone, (zero, zero, zero), (zero, zero, zero), zero + 1.0, 0.0)
        _put(by_rise, 3 * cone, rise[:3])
        # The last term comes from the second derivative of ρ.
        for_rise = for_rise + rise[5] + 3.0 * sine * T * cosine * slope * strength * z[0]
        target = zero - s[0], zero - s[1], zero - s[2]
        for_targets = for_targets + _aim(state, local, cone, target, targets, stress)
    _put(sums, 0, (for_targets, for_rise))


@helper
def _inverse_step_limit(v: Any, dv: Any) -> Any:
    """The inverse of the step length from v along dv that reaches the surface of the cone."""
    a, b = _lorentz(v, v), _lorentz(v, dv)
    return (sqrt(maximum(b * b - a * _lorentz(dv, dv), 0.0)) - b) / a


@lanes.kernel
def complete(
    state: Floats, local: Floats, targets: Floats, strains: Floats, rise: Floats, step: Floats,
    sums: Floats,
) -> None:  # fmt: skip
    """Write the step for a change of the strain rates and an increase of α.

    `sums` receives the inverses of the longest primal and dual steps, and ds·z, s·dz and ds·dz.
    """
    zero = primal = dual = first = second = both = zero_of(state)
    for cone in range(len(strains) // 3):
        strain, target = _three(strains, 3 * cone), _three(targets, 3 * cone)
        dm, dd, dt, dr, flow, _ = _respond(local, cone, strain, target, load(rise, 0), 1.0)
        ds, dz = (dr, dd, dt), (flow, zero - strain[1], zero - strain[2])
        _put(step, STATE * cone, (dm, dd, dt, dr, *dz, strain[0]))
        s, z = _pair(state, cone)
        primal, dual = (
            maximum(primal, _inverse_step_limit(s, ds)),
            maximum(dual, _inverse_step_limit(z, dz)),
        )
        first, second, both = first + _dot(ds, z), second + _dot(s, dz), both + _dot(ds, dz)
    _put(sums, 0, (primal, dual, first, second, both))


@lanes.kernel
def correct(
    state: Floats, local: Floats, step: Floats, weights: Floats, given: Floats, targets: Floats,
    stress: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Write `targets`, `stress` and `sums` as `linearise` does, but for Mehrotra's corrector.

    `given` holds the target duality gap, and the fraction of the second-order term of the step that
    is corrected for.
    """
    zero = total = zero_of(state)
    gap, share = load(given, 0), load(given, 1)
    for cone in range(len(weights)):
        w, eta = _three(local, LOCAL * cone), load(local, LOCAL * cone + 3)
        s, z = _pair(state, cone)
        point, y = _scaled(eta, w, z), _scaled(eta, w, _pair(step, cone)[1])
        x = point[0] + y[0], point[1] + y[1], point[2] + y[2]  # −W⁻¹ ds
        x, centre = (share * x[0], share * x[1], share * x[2]), gap * weights[cone]
        r = centre + _dot(x, y), x[0] * y[1] + x[1] * y[0], x[0] * y[2] + x[2] * y[0]
        first, k = _lorentz(point, r) / _lorentz(point, point), 1.0 / point[0]
        v = _scaled(eta, w, (first, k * (r[1] - first * point[1]), k * (r[2] - first * point[2])))
        total = total + _aim(
            state, local, cone, (v[0] - s[0], v[1] - s[1], v[2] - s[2]), targets, stress
        )
    _put(sums, 0, (total, zero))


@lanes.kernel
def advance(soil: Floats, state: Floats, step: Floats, given: Floats, sums: Floats) -> None:
    """Take a step, and measure the duality gap and the residuals at the new iterate.

    Args:
        soil: The cohesion c and the friction T = tan φ at each cone.
        state: The iterate, which is updated in place.
        step: The search direction.
        given: The new 1/F, and the lengths of the primal and the dual step.
        sums: Receives the duality gap, the power of the strength, the dissipation, and the powers
            of the residuals of the radii and of the dilation.
    """
    zero = gap = power = dissipation = primal = dual = zero_of(state)
    reduction = load(given, 0)
    for cone in range(len(soil) // SOIL):
        for k in range(STATE):
            at = STATE * cone + k
            store(state, at, load(state, at) + load(given, 1 + k // 4) * load(step, at))
        c, T, m = load(soil, SOIL * cone), load(soil, SOIL * cone + 1), load(state, STATE * cone)
        s, z = _pair(state, cone)
        cosine = 1.0 / sqrt(1.0 + reduction * T * reduction * T)
        rho, strength = reduction * cosine, c - m * T
        excess = (s[0] - rho * strength) * z[0]
        mismatch = (load(state, STATE * cone + 7) - rho * T * z[0]) * m
        gap, dissipation = gap + _dot(s, z), dissipation + rho * c * z[0]
        power = power + cosine * cosine * cosine * strength * z[0]
        primal = primal + maximum(excess, zero - excess)
        dual = dual + maximum(mismatch, zero - mismatch)
    _put(sums, 0, (gap, power, dissipation, primal, dual))
