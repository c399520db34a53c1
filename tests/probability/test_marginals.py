import math

import numpy as np
import pytest
from dolfinx import fem
from scipy import special, stats

import sfem_fenicsx as sfem

from support import box, coordinates, dg0, interval, lagrange

Z = np.linspace(-8, 8, 333)


def values_of(marginal, z=Z):
    return sfem.RandomVariable(interval(1), marginal, name="x").values(z[:, None])[:, 0]


def test_normal_and_lognormal_take_physical_moments():
    z, w = np.polynomial.hermite_e.hermegauss(60)
    for marginal in (
        sfem.Normal(mean=-4, cv=0.5),
        sfem.LogNormal(mean=4, std=2),
        sfem.LogNormal(mean=4, cv=0.5),
    ):
        x = values_of(marginal, z)
        mean = x @ w / w.sum()
        assert (abs(mean), (x - mean) ** 2 @ w / w.sum()) == pytest.approx((4, 4))


@pytest.mark.parametrize(
    "marginal",
    [
        stats.gamma(0.5),
        stats.weibull_min(2.0),
        stats.t(3),
        stats.gumbel_r(),
        stats.laplace(),
        stats.lognorm(2.0),
        stats.Normal(mu=3, sigma=2),
    ],
)
def test_both_tails_are_accurate_to_eight_deviations(marginal):
    x = values_of(marginal)
    above = getattr(marginal, "sf", None) or marginal.ccdf
    assert np.where(Z < 0, marginal.cdf(x), above(x)) == pytest.approx(
        special.ndtr(-abs(Z)), rel=1e-6
    )


@pytest.mark.parametrize(
    "marginal",
    [stats.truncnorm(-5 / 3, 5 / 3, 5, 15), stats.beta(2, 5), stats.triang(0.3), stats.uniform()],
)
def test_bounded_marginals(marginal):
    x, (low, high) = values_of(marginal), marginal.support()
    assert marginal.cdf(x) == pytest.approx(special.ndtr(Z), abs=1e-8)
    assert low <= x.min() and x.max() <= high and (np.diff(x) >= 0).all()


def test_a_tail_that_scipy_takes_from_one_minus_p():
    class Plain(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _ppf(self, q):
            return -np.log1p(-q)

    assert values_of(Plain(a=0.0)()) == pytest.approx(-special.log_ndtr(-Z), rel=1e-8)


def test_a_discrete_load():
    z = np.random.default_rng(0).standard_normal(500)
    assert np.array_equal(values_of(stats.poisson(3.0), z), stats.poisson(3.0).ppf(special.ndtr(z)))


@pytest.mark.parametrize("kind", [sfem.Normal, sfem.LogNormal])
def test_mean_and_deviation_may_vary_in_space(kind):
    V = lagrange(box((4, 4)), 2)
    std = fem.Function(lagrange(V.mesh))
    std.interpolate(lambda x: 1 + x[0])
    field = sfem.RandomField(
        V, sfem.Exponential(length=0.5), kind(mean=lambda x: 5 + 3 * x[1], std=std), name="E"
    )
    x, y = coordinates(V).T
    assert field.mean.x.array == pytest.approx(5 + 3 * y) and field.std.x.array == pytest.approx(
        1 + x
    )
    result = sfem.monte_carlo(lambda: None, {"E": field}, samples=2000, seed=1)["E"]
    assert np.abs((result.mean.x.array - 5 - 3 * y) / result.standard_error.x.array).max() < 4
    std.x.array[:] = 2.0
    with pytest.raises(ValueError, match="has changed"):
        sfem.monte_carlo(lambda: None, {"E": field}, samples=2, seed=1)


def pair_correlation(values):
    """The correlation of two values that depend on two standard normals, by quadrature."""
    z, w = np.polynomial.hermite_e.hermegauss(60)
    kept = np.abs(z) < 8
    z, w = z[kept], w[kept]
    x = values(np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2))
    C = np.cov(x.T, aweights=np.outer(w, w).ravel())
    return C[0, 1] / math.sqrt(C[0, 0] * C[1, 1])


@pytest.mark.parametrize(
    "marginal",
    [
        sfem.LogNormal(mean=1, cv=1),
        sfem.LogNormal(mean=lambda x: 1 + x[0], std=1.0),
        sfem.Normal(mean=1, std=1),
        stats.gamma(1.0),
        stats.beta(2, 5),
        stats.uniform(),
    ],
)
def test_nataf_gives_the_values_their_correlation(marginal):
    for rho in (sfem.Exponential(length=1.0), sfem.Sinc(length=0.6)):
        field = sfem.RandomField(
            lagrange(interval(1)), rho, marginal, name="k", correlation_of="values"
        )
        assert pair_correlation(field.values) == pytest.approx(rho([0.0], [1.0]), abs=1e-5)


@pytest.mark.parametrize("wanted", [-0.6, 0.8])
def test_nataf_between_two_fields(wanted):
    marginals = {"E": sfem.LogNormal(mean=3, cv=0.5), "nu": stats.beta(3, 2)}
    fields = sfem.correlated_fields(
        dg0(interval(1)),
        sfem.Exponential(length=1),
        marginals,
        wanted,
        average=False,
        cross_correlation_of="values",
    )
    assert pair_correlation(lambda xi: np.hstack([f.values(xi) for f in fields])) == pytest.approx(
        wanted, abs=1e-5
    )


def test_a_mapped_correlation_is_clipped_and_reported_or_refused():
    V, rho = lagrange(box((10, 10))), sfem.SquaredExponential(length=0.3)

    def field(cv, model=rho, **keywords):
        return sfem.RandomField(
            V, model, sfem.LogNormal(mean=1, cv=cv), name="k", correlation_of="values", **keywords
        )

    for method in (None, sfem.KarhunenLoeve(modes=30)):
        assert "clipped" in repr(field(0.3, method=method))
        with pytest.raises(ValueError, match=r"not positive definite.*more than 0\.02"):
            field(3.0, method=method)
    with pytest.raises(ValueError, match=r"cannot reach a correlation of -0\.2"):
        field(3.0, sfem.Sinc(length=0.3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfem.Normal(mean=1, std=-1), "std must be positive"),
        (lambda: sfem.LogNormal(mean=1, cv=math.nan), "cv must be a finite"),
        (lambda: sfem.LogNormal(mean=0, std=1), "must be positive"),
        (lambda: sfem.Normal(mean=1), "neither"),
        (lambda: sfem.Normal(mean=1, std=1, cv=1), "both"),
        (lambda: sfem.Normal(mu=1, std=1), "mu"),
        (lambda: sfem.LogNormal(mean=lambda x: x[0] - 0.5, cv=1), "must be positive"),
        (lambda: sfem.Normal(mean=lambda x: x[:, 0], std=1), r"shape \(3, n\)"),
        (lambda: stats.gamma, "with its parameters"),
        (lambda: stats.norm(0, -1), "within their ranges"),
    ],
)
def test_bad_marginals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sfem.RandomField(dg0(box((2, 2))), sfem.Exponential(length=1), make(), name="k")
