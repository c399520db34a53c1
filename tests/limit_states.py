"""Limit states with known probabilities of g < 0.

Those named RP are from the black-box reliability challenge of Rózsás and Slobbe (2019).
"""

import numpy as np
from scipy import integrate, stats

import sfem_fenicsx as sfem

from support import interval

N, tail, r2 = stats.norm, stats.norm.sf, 2**0.5


def normals(count):
    return [sfem.Normal(mean=0, std=1)] * count


def normal(*pairs):
    return [sfem.Normal(mean=mean, std=std) for mean, std in pairs]


def lognormal(*pairs):
    return [sfem.LogNormal(mean=mean, cv=std / mean) for mean, std in pairs]


def gumbel(mean, std):
    scale = std * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def expected(function, distribution=N):
    ends = distribution.ppf(1e-15), distribution.isf(1e-15)
    x = np.linspace(*ends, 200_001)
    return integrate.trapezoid(function(x) * distribution.pdf(x), x)


def rp38(x):
    a, b, c, d, e, f, g = x
    top = d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)
    return 15.59e4 - a * b**3 / (2 * c**3) * top / (d * e * (d + f + 2 * f * g))


def rp55(x):
    d = x[0] - x[1]
    return min(0.2 + 0.6 * d**4 - abs(d) / r2, 5 / r2 - 2.2 - abs(d))


def rp110(x):
    first = 0.85 - 0.1 * x[0] if x[0] <= 3.5 else 4 - x[0]
    return min(first, 2.3 - x[1] if x[1] <= 2 else 0.5 - 0.1 * x[1])


CHALLENGE = {
    "RP8": (7.89e-4, lognormal(*[(120, 12)] * 4, (50, 10), (40, 8)),
            lambda x: x @ [1, 2, 2, 1, -5, -5]),
    "RP14": (7.73e-4, [stats.uniform(70, 10), N(39, 0.1), gumbel(1500, 350), N(400, 0.1),
                       N(250_000, 35_000)],
             lambda x: x[0] - 32 / (np.pi * x[1] ** 3) * np.hypot(x[2] * x[3] / 4, x[4])),
    "RP22": (4.2073e-3, normals(2), lambda x: 2.5 - (x[0] + x[1]) / r2 + 0.1 * (x[0] - x[1]) ** 2),
    "RP24": (2.86e-3, normal((10, 3), (10, 3)),
             lambda x: 2.5 - 0.2357 * (x[0] - x[1]) + 0.00463 * (x[0] + x[1] - 20) ** 4),
    "RP25": (4.1486e-5, normals(2),
             lambda x: max(x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32)),
    "RP28": (1.4533e-7, normal((78064, 11710), (0.0104, 0.00156)), lambda x: x[0] * x[1] - 146.14),
    "RP31": (expected(lambda t: tail(2 + 256 * t**4)), normals(2),
             lambda x: 2 - x[1] + 256 * x[0] ** 4),
    "RP33": (2.575e-3, normals(3), lambda x: min(3 * 3**0.5 - x.sum(), 3 - x[2])),
    "RP35": (3.4789e-3, normals(2),
             lambda x: min(2 - x[1] + np.exp(-0.1 * x[0] ** 2) + (0.2 * x[0]) ** 4,
                           4.5 - x[0] * x[1])),
    "RP38": (8.06e-3, normal((350, 35), (50.8, 5.08), (3.81, 0.381), (173, 17.3), (9.38, 0.938),
                             (33.1, 3.31), (0.036, 0.0036)), rp38),
    "RP53": (3.13e-2, normal((1.5, 1), (2.5, 1)),
             lambda x: np.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20),
    "RP54": (9.9060e-4, [stats.expon()] * 20, lambda x: x.sum() - 8.951),
    "RP55": (0.560, [stats.uniform(-1, 2)] * 2, rp55),
    "RP57": (2.82e-2, normals(2),
             lambda x: min(max(3 - x[0] ** 2 + x[1] ** 3, 2 - x[0] - 8 * x[1]),
                           (x[0] + 3) ** 2 + (x[1] + 3) ** 2 - 4)),
    "RP63": (expected(lambda t: tail(0.1 * t - 4.5), stats.chi2(99)), normals(100),
             lambda x: 0.1 * x[1:] @ x[1:] - 4.5 - x[0]),
    "RP75": (9.8193e-3, normals(2), lambda x: 3 - x[0] * x[1]),
    "RP77": (2.69e-7, normal((10, 0.5), (0, 1), (4, 1)),
             lambda x: x[0] - x[1] - x[2] if x[2] <= 5 else x[2] - x[1]),
    "RP89": (5.47e-3, normals(2), lambda x: min(8 - x[0] ** 2 - x[1], 6 - x[0] / 5 - x[1])),
    "RP107": (tail(5), normals(10), lambda x: 5 * 10**0.5 - x.sum()),
    "RP110": (tail(4) + tail(5), normals(2), rp110),
    "RP111": (expected(lambda t: 2 * tail(12.5 / np.maximum(abs(t), 0.1))), normals(2),
              lambda x: 12.5 - abs(x[0] * x[1])),
    "four branches": (2.2228e-3, normals(2),
                      lambda x: min(3 + 0.1 * (x[0] - x[1]) ** 2 - abs(x[0] + x[1]) / r2,
                                    7 / r2 - abs(x[0] - x[1]))),
}  # fmt: skip

OTHERS = {
    "a step": (tail(3.5), normals(5), lambda x: 1.0 - 2 * (x.sum() > 3.5 * 5**0.5)),
    "two steps": (2 * tail(4), normals(3), lambda x: 1.0 - 2 * (abs(x[0]) > 4)),
    "a flat origin": (tail(4), normals(8), lambda x: 2 - max(x[3] - 2, 0)),
    "outside a circle": (stats.chi2(2).sf(25), normals(2), lambda x: 25 - x @ x),
    "outside a sphere": (stats.chi2(10).sf(40), normals(10), lambda x: 40 - x @ x),
    "an island": (stats.ncx2(2, 16).cdf(1), normals(2), lambda x: (x[0] - 4) ** 2 + x[1] ** 2 - 1),
    "a slab": (tail(3) - tail(3.3), normals(4), lambda x: abs(x[0] - 3.15) - 0.15),
    "eight in series": (1 - (1 - tail(4)) ** 8, normals(8), lambda x: 4 - x.max()),
    "fifty in series": (1 - (1 - tail(4.5)) ** 50, normals(50), lambda x: 4.5 - x.max()),
    "five in parallel": (tail(1.2) ** 5, normals(5), lambda x: 1.2 - x.min()),
    "a late way": (1 - (1 - tail(4)) * (1 - tail(4.6)), normals(30),
                   lambda x: min(4.6 - x[0], 40 * (4 - x[1:17].sum() / 4))),
    "a ridge": (expected(lambda t: tail(4 - 0.115 * t**2)), normals(30),
                lambda x: 4 - x[0] - 0.115 * x[1] ** 2),
    "a bowl": (expected(lambda t: tail(6 - 0.05 * t), stats.chi2(49)), normals(50),
               lambda x: 6 - x[0] - 0.05 * x[1:] @ x[1:]),
    "noise": (tail(3.5), normals(3), lambda x: 3.5 - x[0] + 0.003 * np.sin(1e4 * x.sum())),
    "one variable": (tail(3) + tail(3.5), normals(1), lambda x: (3 - x[0]) * (x[0] + 3.5)),
}  # fmt: skip

CASES = CHALLENGE | OTHERS
MESH = interval(1)


def study_of(marginals, g):
    """The leading arguments of a reliability method, and its keywords."""
    x = [sfem.RandomVariable(MESH, one, name=f"x{k}") for k, one in enumerate(marginals)]
    return (lambda: None, sfem.Derived(lambda *x: g(np.array(x)), x)), {"below": 0, "inputs": x}


def misses(found, truth):
    """Whether the truth is beyond the interval widened by a third, or FORM is off twofold."""
    p = found.probability
    if p.interval is None:
        return not 0.5 < p / truth < 2
    low, high = (p + 4 / 3 * (end - p) for end in p.interval)
    return not low <= truth <= high
