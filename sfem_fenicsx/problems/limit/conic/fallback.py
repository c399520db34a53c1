"""Solve a cone program with Clarabel, when the interior-point method stalls on a sample."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from sfem_fenicsx.problems.limit.conic.program import Collapse, Program, cone_factor
from sfem_fenicsx.runtime import errors
from sfem_fenicsx.runtime.arrays import Floats

_LEAST, _MOST = 1e-2, 1e4  # a scaled factor of safety beyond these counts as zero, or as infinite
_NO_COHESION = 2e-5  # in scaled stresses. At a cone's tip Clarabel is off by up to a fifth of this.


def by_clarabel(matrix: sparse.csr_array, program: Program, tolerance: float) -> Collapse:
    """The optimum of a program from `Program.scaled`.

    Raises:
        SolveError: Clarabel stalls too.
    """
    if program.variable is None:
        return _reduce_strength(matrix, program, tolerance)
    found = optimum(matrix, program, 1.0, min(0.01 * tolerance, 1e-6))
    return found._replace(low=max(found.low, program.least), high=max(found.high, program.least))


def _reduce_strength(matrix: sparse.csr_array, program: Program, tolerance: float) -> Collapse:
    """Find F by a bracketed Newton's method on the extra cohesion that the soil needs at F.

    Soil without cohesion needs none at any F at which it stands, so the derivative vanishes there.
    The steps therefore stay just on the side of collapse, and the last step starts from that side.
    """
    stands, falls, F, last = 0.0, np.inf, 1.0, None
    for _ in range(60):
        found = optimum(matrix, program, F, 1e-7)
        lack, rho, newton = -found.low, cone_factor(program, F), np.nan
        if abs(lack) > _NO_COHESION:
            strength = program.cohesion - found.stress[:, 0] * program.friction
            power = float(F**2 * (found.flow * strength) @ rho**3)
            newton = F * power / (power + lack) if min(power, power + lack) > 0 else np.nan
            if abs(newton - F) < tolerance * F / 4:
                return found._replace(low=newton, high=newton)
        if lack > _NO_COHESION:
            root = 0.0 if F <= _LEAST else newton if newton > 0.9 * F else F
            falls, last = F, found._replace(low=root, high=root or F)
        else:
            stands = F
        if stands >= _MOST:
            return found._replace(low=np.inf, high=np.inf)
        if last is not None and (falls <= _LEAST or falls - stands < tolerance * falls / 4):
            return last
        middle = 4 * F if last is None else np.sqrt(stands * falls) or F / 4
        newton *= 1 + tolerance / 8
        F = float(np.clip(newton if stands < newton < falls else middle, _LEAST, _MOST))
    raise errors.SolveError(_stalled("no factor of safety was bracketed"))


def optimum(matrix: sparse.csr_array, program: Program, F: float, tolerance: float) -> Collapse:
    """Maximise the load factor or, if there is no variable load, the spare cohesion at F."""
    (rows, columns), rho = matrix.shape, cone_factor(program, F)
    ones, tips = np.ones_like(rho), np.arange(columns) % 3 == 0
    diagonal = np.column_stack([rho * program.friction, -ones, -ones]).ravel()
    if program.variable is None:
        border = np.append(np.zeros(rows), tips)
    else:
        border = np.append(-program.variable, np.zeros(columns))
    is_cut = np.isfinite(program.tension)
    cut = np.flatnonzero(is_cut.repeat(3))
    cut_offs = sparse.diags_array(2.0 * tips - 1, format="csr")[cut]
    G = sparse.vstack([matrix, sparse.diags_array(diagonal), cut_offs])
    G = sparse.hstack([G, np.append(border, 0 * cut)[:, None]])
    limits = np.append(rho * program.cohesion, program.tension[is_cut])
    h = np.append(program.fixed, np.outer(limits, [1.0, 0.0, 0.0]))
    for shift in (1e-8, 1e-7, 1e-6):  # Dependent rows sometimes defeat the default regularisation.
        found = _solve(sparse.csc_matrix(G), h, rows, tolerance, shift)
        if str(found.status).endswith(("Solved", "Infeasible")):
            break
    x, z, status = np.array(found.x), np.array(found.z), str(found.status)
    if status in ("Solved", "AlmostSolved"):
        low, high = sorted([-found.obj_val, -found.obj_val_dual])
    elif status.endswith("Infeasible"):
        low = high = -np.inf if "Primal" in status else np.inf
        x = np.nan_to_num(x)
    else:
        raise errors.SolveError(_stalled(f"it ends with {status}"))
    (flow, cracks), opening = np.split(z[rows::3], [len(rho)]), np.zeros_like(rho)
    opening[is_cut] = cracks
    return Collapse(low, high, x[:-1].reshape(-1, 3), -z[:rows], flow, opening)


def _solve(G: sparse.csc_matrix, h: Floats, rows: int, tolerance: float, shift: float) -> Any:
    size, settings = G.shape[1], clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.static_regularization_constant = shift
    settings.tol_feas = max(tolerance / 10, 1e-7)
    kinds = [clarabel.ZeroConeT(rows), *[clarabel.SecondOrderConeT(3)] * ((len(h) - rows) // 3)]
    objective = np.append(np.zeros(size - 1), -1.0)
    nothing = sparse.csc_matrix((size, size))
    return clarabel.DefaultSolver(nothing, objective, G, h, kinds, settings).solve()


def _stalled(how: str) -> str:
    return (
        f"the limit analysis has stalled, and so has Clarabel: {how}. Look for slivers in the "
        "mesh, and for strengths that differ by many orders of magnitude"
    )
