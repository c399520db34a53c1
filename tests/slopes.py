"""Small grounds, random soils and independent checks that the tests of collapse share."""

import basix
import numpy as np
from dolfinx import fem
from scipy import optimize

import sfem_fenicsx as sfem
from sfem_fenicsx import soil

VERTICES = basix.geometry(basix.CellType.triangle)


def slope(height=10, run=10, behind=10, front=10, below=5, **options):
    return soil.Slope(height=height, run=run, behind=behind, front=front, below=below, **options)


def level(width=12.0, depth=3.0, cell_size=0.75, **options):
    footing = soil.Footing(centre=width / 2, width=1.0, **options)
    surface = [(0, 0), (width, 0)]
    return soil.Terrain(surface, base=-depth, footings=footing, cell_size=cell_size), footing


def field(ground, name, mean, cv, length=(20.0, 2.0), **options):
    rho, marginal = sfem.Exponential(length=length), sfem.LogNormal(mean=mean, cv=cv)
    return sfem.RandomField(ground.space, rho, marginal, name=name, **options)


def cho(ground):
    """The soil of Cho's second slope."""
    marginals = {"c": sfem.LogNormal(mean=10.0, cv=0.3), "phi": sfem.LogNormal(mean=30.0, cv=0.2)}
    rho = sfem.SeparableExponential(length=(20.0, 2.0))
    c, phi = sfem.correlated_fields(ground.space, rho, marginals, [[1, -0.5], [-0.5, 1]])
    return soil.Stability(ground, cohesion=c, friction_angle=phi, unit_weight=20.0, tension=True)


def bounds(model, **at):
    found = sfem.evaluate(model.problem, model.outputs, at=at)
    return np.array([found["lower bound"], found["upper bound"]])


def at_vertices(msh, expression):
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    return fem.Expression(expression, VERTICES).eval(msh, cells)


def integral(form):
    return fem.assemble_scalar(fem.form(form))


def spiral(height, run, c, phi, lowest=-np.inf, weight=20.0):
    """F for the best log spiral through the toe, at (0, 0), that stays above a height."""

    def margin(centre, F):
        angles = np.arctan2(-centre[1], -centre[0]) - np.linspace(0, np.pi, 4000)
        r = np.hypot(*centre) * np.exp(np.tan(np.radians(phi)) / F * (angles - angles[0]))
        x, y = centre[0] + r * np.cos(angles), centre[1] + r * np.sin(angles)
        end = np.argmax(y >= height)
        if not end or x[end] > -run or y[:end].min() < lowest - 1e-9:
            return 1e3
        x, y = np.append(x[: end + 1], -run) - centre[0], np.append(y[: end + 1], height)
        cross = x * np.roll(y, -1) - np.roll(x, -1) * y
        work = weight * abs((x + np.roll(x, -1)) @ cross) / 6
        return c / F * np.trapezoid(r[: end + 1] ** 2, -angles[: end + 1]) / work

    def least(F):
        centres = height * np.mgrid[-1:1:0.25, 1:4:0.5].reshape(2, -1).T
        start = min(centres, key=lambda centre: margin(centre, F))
        return optimize.minimize(margin, start, (F,), "Nelder-Mead", tol=1e-4).fun - 1

    return optimize.brentq(least, 0.8, 1.6, xtol=1e-4)
