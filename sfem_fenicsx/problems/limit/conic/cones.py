"""The work of an interior-point iteration at each cone, with one sample in each lane.

Each cone has a stress (m, d, t), a point s = (r, d, t) inside the cone, and multipliers z inside
the dual cone. The radius r has two limits, whose slacks g and multipliers λ are positive:

    r + g₁ = ρ (c − m T)    (Mohr-Coulomb)
    r + g₂ = t₀ − m         (the tension cut-off)

At the optimum z₀ = λ₁ + λ₂, and the rate of dilation is ρ T λ₁ + λ₂. A cone without a cut-off has
g₁ = λ₂ = 0, and stores ones for both slacks. The variable α is either a load factor or −1/F, in
which case ρ is a function of α. The Nesterov-Todd scaling W, with W z = W⁻¹ s, turns the
complementarity of s and z into ds + W² dz = target.

Each array stores the entries of one cone together. The constants below give their number and order.
"""

from typing import Any

from sfem_fenicsx.linalg import lanes
from sfem_fenicsx.linalg.vectors import load, maximum, sqrt, store, zero_of
from sfem_fenicsx.runtime.arrays import Floats
from sfem_fenicsx.runtime.caches import helper

SOIL = 4  # c, T, t₀, and one if the cone has a cut-off
STATE = 12  # m, d, t, r, g₁, g₂; z₀, z₁, z₂, the dilation, λ₁, λ₂. A step has the same layout.
LOCAL = 15  # as `linearise` stores them
TARGETS = 5  # for s, g₁ and g₂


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
    return (load(state, at + 3), load(state, at + 1), load(state, at + 2)), _three(state, at + 6)


@helper
def _limits(state: Floats, cone: int) -> Any:
    """The values g₁, g₂, λ₁ and λ₂ of a state, or their changes in a step."""
    at = STATE * cone
    return load(state, at + 4), load(state, at + 5), load(state, at + 10), load(state, at + 11)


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
def _couplings(V0: Any, sine: Any, D: Any, E: Any) -> Any:
    """Eliminating λ₁ and λ₂ gives a determinant, and the weight of each limit in the mean stress.

    D is g₁ / λ₁, and E is λ₂ / g₂. Without a cut-off both are zero.
    """
    apart = V0 * (1.0 - sine)
    return V0 + D + V0 * D * E, sine - E * apart, E * (apart + D)


@helper
def _respond(local: Floats, cone: int, strain: Any, target: Any, rise: Any, share: float) -> Any:
    """Solve the equations of one cone for a change of its strain rate and an increase of α.

    Returns:
        The changes of m, d, t, r, g₁, g₂, λ₁ and λ₂, which remove the fraction `share` of the
        residuals; and the change of the power that normalises the multipliers.
    """
    at = LOCAL * cone
    V = _squared(load(local, at + 3), _three(local, at))
    sine, damping, inverse = _three(local, at + 4)
    loss, turn, is_cut = _three(local, at + 7)
    D, E = load(local, at + 10), load(local, at + 11)
    shear, tension = share * load(local, at + 12) - loss * rise, share * load(local, at + 13)
    P = strain[0] + share * load(local, at + 14) + turn * rise
    Q = target[0] + V[1] * strain[1] + V[2] * strain[2]
    Q1, Q2 = Q + target[3] - shear, Q + target[4] - tension
    determinant, k1, k2 = _couplings(V[0], sine, D, E)
    both = E * (damping * V[0] + sine)
    dm = inverse * (determinant * P - k1 * Q1 - k2 * Q2)
    flow = inverse * (k1 * P + (damping + E * (damping * V[0] + 1.0)) * Q1 - both * Q2)
    opening = inverse * (k2 * P - both * Q1 + E * (damping * (V[0] + D) + sine * sine) * Q2)
    dz, dg = flow + opening, target[3] - D * flow
    dd = target[1] - V[1] * dz + V[3] * strain[1] + V[4] * strain[2]
    dt = target[2] - V[2] * dz + V[4] * strain[1] + V[5] * strain[2]
    dr = shear - sine * dm - dg
    return dm, dd, dt, dr, dg, is_cut * (tension - dm - dr), flow, opening, loss * flow - turn * dm


@helper
def _aim(
    state: Floats, local: Floats, cone: int, target: Any, targets: Floats, stress: Floats
) -> Any:
    """Store a target and its stress at zero strain rate, and return the change of power."""
    zero = zero_of(state)
    free = _respond(local, cone, (zero, zero, zero), target, zero, 1.0)
    now = _three(state, STATE * cone)
    _put(targets, TARGETS * cone, target)
    _put(stress, 3 * cone, (now[0] + free[0], now[1] + free[1], now[2] + free[2]))
    return free[8]


@lanes.kernel
def linearise(
    soil: Floats, state: Floats, weights: Floats, given: Floats, local: Floats, compliance: Floats,
    by_rise: Floats, targets: Floats, stress: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Set up the equations of the predictor step.

    Args:
        soil: The strengths of each cone.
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
        (c, T, tension), is_cut = _three(soil, SOIL * cone), load(soil, SOIL * cone + 3)
        (s, z), m = _pair(state, cone), load(state, STATE * cone)
        g1, g2, flow, opening = _limits(state, cone)
        cosine = 1.0 / sqrt(1.0 + reduction * T * reduction * T)
        rho, slope = reduction * cosine, is_reduced * cosine * cosine * cosine
        sine, strength = rho * T, c + load(given, 3) - m * T
        of_s, of_z = sqrt(_lorentz(s, s)), sqrt(_lorentz(z, z))
        eta = sqrt(of_s / of_z)
        norm = 1.0 / (eta * sqrt(2.0 * (of_s * of_z + _dot(s, z))))
        a, b = norm, norm * eta * eta
        w = a * s[0] + b * z[0], a * s[1] - b * z[1], a * s[2] - b * z[2]
        V, own, g1 = _squared(eta, w), damping * weights[cone], is_cut * g1
        D, E, rest = g1 / flow, opening / g2, (1.0 - sine) * (1.0 - sine)
        determinant = _couplings(V[0], sine, D, E)[0]
        inverse = 1.0 / (sine * sine + E * (V[0] * rest + D) + own * determinant)
        _put(local, LOCAL * cone, (
            *w, eta, sine, own, inverse, slope * strength, slope * T * flow, is_cut, D, E,
            rho * strength - s[0] - g1, tension - m - s[0] - g2,
            load(state, STATE * cone + 9) - sine * flow - opening,
        ))  # fmt: skip

        mixed, lost = zero - (sine + E * D) * inverse, (own * (1.0 + D * E) + E * rest) * inverse
        _put(compliance, 6 * cone, (
            determinant * inverse, V[1] * mixed, V[2] * mixed,
            V[3] - lost * V[1] * V[1], V[4] - lost * V[1] * V[2], V[5] - lost * V[2] * V[2],
        ))  # fmt: skip
        none = zero, zero, zero, zero, zero
        rise = _respond(local, cone, none, none, zero + 1.0, 0.0)
        _put(by_rise, 3 * cone, rise[:3])
        # The last term comes from the second derivative of ρ.
        for_rise = for_rise + rise[8] + 3.0 * sine * T * cosine * slope * strength * flow
        target = zero - s[0], zero - s[1], zero - s[2], zero - g1, zero - g2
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

    `sums` receives the inverses of the longest primal and dual steps; and the change of the duality
    gap, as a linear and a quadratic term in the length of the step.
    """
    zero = primal = dual = linear = quadratic = zero_of(state)
    for cone in range(len(strains) // 3):
        strain, at = _three(strains, 3 * cone), TARGETS * cone
        target = *_three(targets, at), load(targets, at + 3), load(targets, at + 4)
        dm, dd, dt, dr, d1, d2, e1, e2, _ = _respond(
            local, cone, strain, target, load(rise, 0), 1.0
        )
        ds, dz = (dr, dd, dt), (e1 + e2, zero - strain[1], zero - strain[2])
        _put(step, STATE * cone, (dm, dd, dt, dr, d1, d2, *dz, strain[0], e1, e2))
        (s, z), is_cut = _pair(state, cone), load(local, LOCAL * cone + 9)
        g1, g2, flow, opening = _limits(state, cone)
        primal = maximum(primal, _inverse_step_limit(s, ds))
        primal = maximum(primal, maximum(zero - d1 / g1, zero - d2 / g2))
        dual = maximum(dual, _inverse_step_limit(z, dz))
        dual = maximum(dual, maximum(zero - e1 / flow, zero - e2 / (opening + (1.0 - is_cut))))
        linear = linear + _dot(ds, z) + _dot(s, dz)
        linear = linear + is_cut * (d1 * flow + g1 * e1 + d2 * opening + g2 * e2)
        quadratic = quadratic + _dot(ds, dz) + d1 * e1 + d2 * e2
    _put(sums, 0, (primal, dual, linear, quadratic))


@lanes.kernel
def correct(
    state: Floats, local: Floats, step: Floats, weights: Floats, given: Floats, targets: Floats,
    stress: Floats, sums: Floats,
) -> None:  # fmt: skip
    """Write `targets`, `stress` and `sums` as `linearise` does, but for Mehrotra's corrector.

    `given` holds the target of a complementarity product, and the fraction of the second-order term
    of the step that is corrected for.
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
        (g1, g2, flow, opening), (d1, d2, e1, e2) = _limits(state, cone), _limits(step, cone)
        is_cut = load(local, LOCAL * cone + 9)
        shear = is_cut * ((centre - share * d1 * e1) / flow - g1)
        tension = (centre - share * d2 * e2) / (opening + (1.0 - is_cut)) - g2
        target = v[0] - s[0], v[1] - s[1], v[2] - s[2], shear, tension
        total = total + _aim(state, local, cone, target, targets, stress)
    _put(sums, 0, (total, zero))


@lanes.kernel
def advance(soil: Floats, state: Floats, step: Floats, given: Floats, sums: Floats) -> None:
    """Take a step, and measure the duality gap and the residuals at the new iterate.

    Args:
        soil: The strengths of each cone.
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
            store(state, at, load(state, at) + load(given, 1 + k // 6) * load(step, at))
        (c, T, tension), is_cut = _three(soil, SOIL * cone), load(soil, SOIL * cone + 3)
        (s, z), m = _pair(state, cone), load(state, STATE * cone)
        g1, g2, flow, opening = _limits(state, cone)
        cosine = 1.0 / sqrt(1.0 + reduction * T * reduction * T)
        rho, strength, g1 = reduction * cosine, c - m * T, is_cut * g1
        mismatch = (load(state, STATE * cone + 9) - rho * T * flow - opening) * m
        gap = gap + _dot(s, z) + g1 * flow + g2 * opening
        dissipation = dissipation + rho * c * flow + tension * opening
        power = power + cosine * cosine * cosine * strength * flow
        for excess in ((s[0] + g1 - rho * strength) * flow, (s[0] + g2 + m - tension) * opening):
            primal = primal + maximum(excess, zero - excess)
        dual = dual + maximum(mismatch, zero - mismatch)
    _put(sums, 0, (gap, power, dissipation, primal, dual))
