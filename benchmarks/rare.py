"""Small probabilities of the soil models, on their default meshes."""

import time

import sfem_fenicsx as sfem
from sfem_fenicsx import soil


def slope():
    """Cho's second slope."""
    ground = soil.Slope(height=10, run=10, behind=10, front=10, below=5)
    marginals = {"c": sfem.LogNormal(mean=10.0, cv=0.3), "phi": sfem.LogNormal(mean=30.0, cv=0.2)}
    rho = sfem.SeparableExponential(length=(20.0, 2.0))
    c, phi = sfem.correlated_fields(ground.space, rho, marginals, cross_correlation=-0.5)
    model = soil.Stability(ground, cohesion=c, friction_angle=phi, unit_weight=20.0, tension=True)
    return model.problem, model.outputs["factor of safety"], {"below": 0.89}


def consolidation():
    """A strip on clay, after 200 days."""
    footing = soil.Footing(centre=10.0, width=4.0, load=200.0)
    ground = soil.Stratum((20.0, 8.0), footings=footing, poisson_ratio=0.3)
    rho = sfem.Exponential(scale_of_fluctuation=(20.0, 2.0))
    E, k = (
        sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=mean, cv=cv), name=name)
        for name, mean, cv in (("E", 4e3, 0.3), ("k", 1e-9, 1.0))
    )
    model = soil.Consolidation(
        ground, modulus=E, poisson_ratio=0.3, conductivity=k, footings=footing, time_unit=86_400
    )
    return model.problem, model.outputs["settlement"].at(200.0), {"above": 0.062}


def footing_3d():
    """A square pad."""
    footing = soil.Footing(centre=(6.0, 6.0), width=2.0, load=800.0)
    ground = soil.Stratum((12.0, 12.0, 6.0), footings=footing, poisson_ratio=0.3, rows=1)
    rho = sfem.Exponential(scale_of_fluctuation=(10.0, 10.0, 2.0))
    E = sfem.RandomField(ground.space, rho, sfem.LogNormal(mean=2e4, cv=0.4), name="E")
    model = soil.Settlement(ground, modulus=E, poisson_ratio=0.3, footings=footing)
    return model.problem, model.outputs["settlement"], {"above": 0.0295}


def search(name):
    """The seconds of the whole search, and of one plain sample."""
    start = time.perf_counter()
    problem, output, limit = globals()[name]()
    found = sfem.failure_probability(problem, output, **limit, cv=0.1, seed=1)
    seconds, start = time.perf_counter() - start, time.perf_counter()
    sfem.monte_carlo(problem, {"output": output}, samples=64, seed=1)
    return {
        "seconds": seconds, "sample": (time.perf_counter() - start) / 64, "solves": found.solves,
        "p": float(found.probability), "dofs": sum(len(u.x.array) for u in problem.unknowns()),
    }  # fmt: skip
