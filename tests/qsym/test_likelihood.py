"""Maximum likelihood for named and typed laws."""

import numpy as np
import pytest

from qsym.core.errors import InputError
from qsym.equations.derivation import SystemDerivation
from qsym.equations.reading import read_system
from qsym.results.derivation import as_floats

# The laws, values and n are those of Mazucheli, Menezes and Nadarajah (2017), The R Journal. Each
# bias is Cox and Snell's (1968) formula by mpmath quadrature, which R's mle.tools confirms to 5e-9.
COX_SNELL = {
    "lindley": (
        "pdf: theta^2/(theta+1)*(1+u)*exp(-theta*u) on (0, inf)",
        "theta=0.1866",
        100,
        [0.000954647818539],
    ),
    "inverse-lindley": (
        "pdf: theta^2/(theta+1)*((1+u)/u^3)*exp(-theta/u) on (0, inf)",
        "theta=60.0016",
        58,
        [1.01732040802],
    ),
    "inverse-exponential": (
        "pdf: theta/u^2*exp(-theta/u) on (0, inf)",
        "theta=11.1786",
        30,
        [0.37262],
    ),
    "shanker": (
        "pdf: theta^2/(theta^2+1)*(theta+u)*exp(-theta*u) on (0, inf)",
        "theta=0.0647",
        31,
        [0.00103485917752],
    ),
    "levy": (
        "pdf: sqrt(sigma/(2*pi))*exp(-sigma/(2*u))/u^(3/2) on (0, inf)",
        "sigma=4.446",
        361,
        [0.0246315789474],
    ),
    "rayleigh": (
        "pdf: u/sigma^2*exp(-(u/sigma)^2/2) on (0, inf)",
        "sigma=1.2522",
        69,
        [-0.00226847826087],
    ),
    "inverse-rayleigh": (
        "pdf: 2*sigma^2/u^3*exp(-sigma^2/u^2) on (0, inf)",
        "sigma=2.8876",
        63,
        [0.0171880952381],
    ),
    "half-cauchy": (
        "pdf: 2/pi*sigma/(u^2+sigma^2) on (0, inf)",
        "sigma=28.3345",
        64,
        [0.4427265625],
    ),
    "half-normal": (
        "pdf: sqrt(2/pi)/sigma*exp(-u^2/(2*sigma^2)) on (0, inf)",
        "sigma=1.5323",
        69,
        [-0.0055518115942],
    ),
    "normal": (
        "pdf: 1/(sqrt(2*pi)*sigma)*exp(-(u-mu)^2/(2*sigma^2)) on (-inf, inf)",
        "mu=4.1506,sigma=0.5215",
        23,
        [0.0, -0.0170054347826],
    ),
    "inverse-gaussian": (
        "pdf: sqrt(lam/(2*pi*u^3))*exp(-lam*(u-mu)^2/(2*mu^2*u)) on (0, inf)",
        "mu=3.6065,lam=1.6589",
        46,
        [0.0, 0.108189130435],
    ),
    "log-normal": (
        "pdf: 1/(sqrt(2*pi)*u*sigma)*exp(-(log(u)-mu)^2/(2*sigma^2)) on (0, inf)",
        "mu=2.1643,sigma=1.1765",
        30,
        [0.0, -0.0294125],
    ),
    "gamma": (
        "pdf: lam^alpha/gamma(alpha)*u^(alpha-1)*exp(-lam*u) on (0, inf)",
        "alpha=4.0082,lam=0.0544",
        254,
        [0.0448278443599, 0.000661845207705],
    ),
    "inverse-gamma": (
        "pdf: beta^alpha/gamma(alpha)*u^(-alpha-1)*exp(-beta/u) on (0, inf)",
        "beta=5.4901,alpha=1.0479",
        31,
        [0.608490176925, 0.0838849668312],
    ),
    "lomax": (
        "pdf: alpha*beta/(1+beta*u)^(alpha+1) on (0, inf)",
        "alpha=4.9103,beta=0.0028",
        179,
        [1.28066179995, -9.43753895401e-05],
    ),
    "generalized-rayleigh": (
        "pdf: 2*theta^(alpha+1)/gamma(alpha+1)*u^(2*alpha+1)*exp(-theta*u^2) on (0, inf)",
        "alpha=0.5195,theta=0.0104",
        384,
        [0.0103474113896, 8.86452199966e-05],
    ),
    "weibull": (
        "pdf: beta/mu^beta*u^(beta-1)*exp(-(u/mu)^beta) on (0, inf)",
        "mu=38.0866,beta=2.5751",
        50,
        [-0.0457163914234, 0.0710485896701],
    ),
    "inverse-weibull": (
        "pdf: beta*mu^beta*u^(-beta-1)*exp(-(mu/u)^beta) on (0, inf)",
        "beta=1.769,mu=1.8916",
        100,
        [0.0244038979314, 0.00730520898853],
    ),
    "generalized-half-normal": (
        "pdf: sqrt(2/pi)*alpha/theta^alpha*u^(alpha-1)*exp(-(u/theta)^(2*alpha)/2) on (0, inf)",
        "alpha=3.8095,theta=4.9053",
        119,
        [0.0475001259261, -0.00312748803526],
    ),
    "inverse-generalized-half-normal": (
        "pdf: sqrt(2/pi)*alpha*u^(-alpha-1)*theta^(-alpha)*exp(-(theta*u)^(-2*alpha)/2)"
        " on (0, inf)",
        "alpha=3.0869,theta=0.6731",
        20,
        [0.229016255517, -0.00295330566523],
    ),
    "beta": (
        "pdf: gamma(alpha+beta)/(gamma(alpha)*gamma(beta))*u^(alpha-1)*(1-u)^(beta-1) on (0, 1)",
        "alpha=5.941,beta=21.2024",
        48,
        [0.358200316217, 1.33151135715],
    ),
    "inverse-beta": (
        "pdf: gamma(alpha+beta)*u^(alpha-1)*(1+u)^(-alpha-beta)"
        "/gamma(alpha)/gamma(beta) on (0, inf)",
        "alpha=28.5719,beta=1.3782",
        116,
        [0.804976562554, 0.0306839773288],
    ),
    "generalized-pareto": (
        "pdf: 1/sigma*(1+xi*u/sigma)^(-(1+1/xi)) on (0, inf)",
        "xi=0.736,sigma=1.709",
        58,
        [-0.0348573394101, 0.0812578137415],
    ),
}


def derived(law, estimate):
    return SystemDerivation(read_system(estimator="mle", error=law, estimate=estimate))


def by_quadrature(law, estimate, quantity):
    return derived(law, estimate).population(None).total(quantity)


@pytest.mark.parametrize("name", COX_SNELL)
def test_bias_is_cox_and_snell_s(name):
    law, estimate, n, bias = COX_SNELL[name]
    assert by_quadrature(law, estimate, "b") / n == pytest.approx(bias, rel=1e-7, abs=1e-12)


def test_weibull_by_its_own_parameters_names():
    """The figures were computed apart from qbias, for shape 2 and scale 1."""
    found = derived("weibull", "shape=2,scale=1").at(None, 100)
    expected = {
        "b": [[2.75906], [-0.0463242]],
        "m1": [[2.43171, 0.257022], [0.257022, 0.277166]],
        "m2": [[22.9714, -0.0443197], [-0.0443197, -0.0405943]],
    }
    for quantity, values in expected.items():
        assert as_floats(getattr(found, quantity)) == pytest.approx(np.array(values), rel=1e-5)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("typed", "named", "estimate"),
    [
        ("pdf: exp(-(u-m)^2/(2*s^2))", "normal(m, s)", "m=-1,s=2"),
        ("pdf: exp(-(u-m)^2/(2*s^2))", "normal(m, s)", "m=0,s=2"),
        ("pdf: u^(a-1)*exp(-u/c) on (0, inf)", "gamma(a, c)", "a=2,c=3"),
        ("cdf: 1 - exp(-(u/2)^a) on (0, inf)", "weibull(a, 2)", "a=3"),
        ("quantile: -log(1-p)/r", "exponential(r)", "r=2"),
        ("pdf: phi(u)*Phi(a*u)", "skewnormal(a)", "a=2"),
    ],
)
def test_a_typed_law_has_the_named_one_s_likelihood(typed, named, estimate):
    first, second = (by_quadrature(law, estimate, "m2") for law in (typed, named))
    assert first == pytest.approx(second, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("law", "estimate", "m1", "b"),
    [
        ("bernoulli(p)", "p=0.3", 0.21, 0),
        ("binomial(10, p)", "p=0.3", 0.021, 0),
        ("poisson", "mean=2", 2, 0),
        ("poisson(exp(a))", "a=0", 1, -1 / 2),  # the logarithm of a mean
        ("mixture(w, 0, 1 - w, 5)", "w=0.3", 0.21, 0),
        ("mixture(w, uniform(0, 1), 1 - w, uniform(2, 3))", "w=0.3", 0.21, 0),
    ],
)
def test_estimates_that_are_functions_of_a_mean(law, estimate, m1, b):
    population = derived(law, estimate).population(None)
    assert population.total("m1") == pytest.approx(m1)
    assert population.total("b") == pytest.approx(b, abs=1e-10)


@pytest.mark.parametrize(
    ("law", "estimate", "reason"),
    [
        ("uniform(0, a)", "a=1", "support ends at a"),
        ("pareto(a, c)", "a,c", "support ends at c"),
        ("pdf: exp(-a*u)*(u > c)", "a=1,c=1", "support ends at c"),
        ("pdf: exp(-u) on (c, inf)", "c=0", "support ends at c"),
        ("quantile: a*p", "a=2", "support ends at a"),
        ("pdf: (1 + xi*u/s)^(-1 - 1/xi)/s on (0, inf)", "xi=-0.2,s=1", "support ends at -s/xi"),
        ("pdf: (1 + xi*u/s)^(-1 - 1/xi)/s on (0, inf)", "xi=-1/3,s=1", "support ends at -s/xi"),
        ("pdf: exp(-u)*(1 + step(u - c)) on (0, inf)", "c=1", "jump or a pole at c"),
        ("c*bernoulli(0.5)", "c=1", "values move"),
        ("pdf: exp(-u^4 - a*u^2)", "a=1", "normalising constant"),
        ("quantile: (p^l - (1 - p)^l)/l", "l=0.2", "could not be inverted"),
        ("mixture(w, 0, 1 - w, poisson(m))", "w=0.5,m=1", "in a mixture"),
        ("bernoulli(p)", "p=0", "must satisfy p > 0"),
        ("normal(m, s)", "q", "no parameter q"),
    ],
)
def test_refusals(law, estimate, reason):
    with pytest.raises(InputError, match=reason):
        derived(law, estimate)
