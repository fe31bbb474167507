import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats
from sympy import stats as symbolic

from qsym import derive, read_design
from qsym.core.errors import InputError
from qsym.core.symbols import U, vectorised
from qsym.laws.families import FAMILIES
from qsym.laws.reading import read_law

LEVELS = np.array([1e-6, 0.03, 0.3, 0.5, 0.85, 0.999])


def moment(law, order):
    nodes, weights = law.shape.quadrature.rule()
    return weights @ law.place(nodes) ** order


def test_every_family_has_an_example(family_examples):
    assert {text.partition("(")[0] for text in family_examples} >= set(FAMILIES)
    assert len(FAMILIES) >= 20


def test_closed_forms_agree_with_scipy_and_quadrature(family_example):
    law = read_law(family_example)
    shape = law.shape
    points = shape.ppf(LEVELS)
    assert vectorised(shape.density.expression(), U)(points) == pytest.approx(shape.pdf(points))
    for level, point in zip(LEVELS, points, strict=True):
        assert float(shape.quantile(sp.Rational(str(level)))) == pytest.approx(point, abs=1e-12)
    assert moment(law, 0) == pytest.approx(1, rel=1e-12)
    for order in (m for m in range(1, 5) if m < law.tail_index):
        formula = law.moment_formula(order)
        expected = shape.frozen.moment(order) if formula is None else float(formula)
        assert moment(law, order) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "peer", "index"),
    [
        ("pdf: exp(-u**4)", stats.gennorm(4), sp.oo),
        ("pdf: 2*u on (0, 1)", stats.beta(2, 1), sp.oo),
        ("pdf: exp(-(x - 1000)^2/2)", stats.norm(1000), sp.oo),
        ("pdf: exp(-u^2/2e-12)", stats.norm(0, 1e-6), sp.oo),
        ("pdf: exp(-u)/(1 + exp(-u))^2", stats.logistic(), sp.oo),
        ("pdf: (1 + u^2/2)^(-3/2)", stats.t(2), 2),
        ("pdf: exp(-log(u)^2/2)/u on (0, inf)", stats.lognorm(1), sp.oo),
        ("pdf: exp(-u)/sqrt(u) on (0, inf)", stats.gamma(0.5), sp.oo),
        ("pdf: max(0, 1 - abs(u))", stats.triang(0.5, -1, 2), sp.oo),
        ("pdf: piecewise(exp(u), u < 0, exp(-u))", stats.laplace(), sp.oo),
        ("pdf: exp(-u) if u > 0 else 0", stats.expon(), sp.oo),
        ("pdf: (0 < u < 2)", stats.uniform(0, 2), sp.oo),
        ("cdf: 1 - u^-3 on (1, inf)", stats.pareto(3), 3),
        ("cdf: Phi(u/2)", stats.norm(0, 2), sp.oo),
        ("quantile: log(p/(1-p))", stats.logistic(), sp.oo),
        ("quantile: tan(pi*(p - 1/2))", stats.cauchy(), 1),
        ("quantile: log(2*p) if p < 1/2 else -log(2 - 2*p)", stats.laplace(), sp.oo),
        ("quantile: exp(Phi_inv(p))", stats.lognorm(1), sp.oo),
        ("mixture(0.5, uniform(0, 1), 0.5, uniform(1, 2))", stats.uniform(0, 2), sp.oo),
        ("mixture(0.5, -exponential(1), 0.5, exponential(1))", stats.laplace(), sp.oo),
        ("3 - 2*gumbel(0, 1)", stats.gumbel_l(3, 2), sp.oo),
        ("normal(sd=2)", stats.norm(0, 2), sp.oo),
        (stats.t(5), stats.t(5), 5),
        (symbolic.Gamma("G", 3, 2), stats.gamma(3, scale=2), sp.oo),
    ],
)
def test_other_ways_to_give_a_law_agree_with_a_peer(text, peer, index):
    law = read_law(text)
    spread = peer.ppf(0.75) - peer.ppf(0.25)
    points = law.place(law.shape.ppf(LEVELS))
    assert points == pytest.approx(peer.ppf(LEVELS), rel=1e-8, abs=1e-9 * spread)
    assert law.tail_index == index
    if index > 2:
        assert moment(law, 2) == pytest.approx(peer.moment(2), rel=1e-8)
    x, step = peer.ppf(0.3), 1e-4 * spread
    sides = law.shape.sides(law.shape.quantile(sp.Rational(3, 10)), 1)
    slope = (peer.pdf(x + step) - peer.pdf(x - step)) / (2 * step)
    assert float(sides.left[0] / law.scale) == pytest.approx(peer.pdf(x), rel=1e-8)
    assert float(sides.right[1] / law.scale**2) == pytest.approx(slope, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    "text", ["strongly_skewed", "skewed_unimodal", "mixture(0.3, normal(-6, 1), 0.7, t(9, 6, 1))"]
)
def test_a_rule_with_cuts_integrates_a_function_with_kinks(text):
    shape = read_law(text).shape
    cuts = np.array([[-0.5, -0.45, 2.0], [0.1, 0.1, 100.0]])
    nodes, weights = shape.quadrature.rule(cuts)
    for row, x, w in zip(cuts, nodes, weights, strict=True):
        exact, _ = integrate.quad(
            lambda u, row=row: np.abs(u - row).sum() * shape.pdf(np.array(u)),
            -300, 300, points=[*row, -12, -6, -3, -2.5, 6, 12], limit=500,
        )  # fmt: skip
        assert w @ np.abs(x[:, None] - row).sum(axis=1) == pytest.approx(exact, rel=1e-8)


def test_a_typed_density_says_what_it_was_divided_by():
    assert "1.812804954" in read_law("pdf: exp(-u**4)").notes[0]
    assert read_law("pdf: 2*u on (0, 1)").notes == ()
    assert "divided by 1/lambda" in read_law("pdf: exp(-lambda*u) on (0, inf)").notes[0]


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("bernoulli(0.3)", stats.bernoulli(0.3)),
        ("binomial(5, 0.2)", stats.binom(5, 0.2)),
        ("poisson(3.5)", stats.poisson(3.5)),
        ("discrete_uniform(2, 6)", stats.randint(2, 7)),
        ("mixture(0.7, 0, 0.3, 1)", stats.bernoulli(0.3)),
        ("discrete(2, 3, 4, 5, 6)", stats.randint(2, 7)),
        (stats.geom(0.4), stats.geom(0.4)),
        (symbolic.Die("D", 6), stats.randint(1, 7)),
    ],
)
def test_discrete_moments(text, peer):
    assert float(read_law(text).moment_formula(4)) == pytest.approx(peer.moment(4))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nromal(0, 1)", "did you mean 'normal'"),
        ("Normal(0, 1)", "did you mean 'normal'"),
        ("gaussian", "did you mean 'normal'"),
        ("pfd: exp(-u)", "did you mean 'pdf'"),
        ("normal(0, -1)", "sd must be positive"),
        ("normal(0, 1, 2)", r"normal\(mean, sd\)"),
        ("t", r"t\(df"),
        ("t(0)", "df must be positive"),
        ("exponential(0)", "rate must be positive"),
        ("uniform(1, 1)", "high - low must be positive"),
        ("triangular(0, 2, 1)", "high - mode must be positive"),
        ("triangular(1, 1, 1)", "high - low must be positive"),
        ("bernoulli(1.5)", "between 0 and 1"),
        ("pdf: u on (-1, 2)", "negative"),
        ("pdf: sin(u)*exp(-u^2)", "negative"),
        ("pdf: exp(-u^2) - 0.001", "negative"),
        ("pdf: 1/u on (0, 1)", "not integrable"),
        ("pdf: 1/u^4 on (0, 1)", "not integrable"),
        ("pdf: 1/(1 + abs(u))", "not integrable"),
        ("pdf: 1/sqrt(1 + u^2)", "not integrable"),
        ("pdf: exp(-u^2)/(u - 1)^2", "not integrable"),
        ("pdf: exp(-u)", "not integrable"),
        ("pdf: exp(u^2)", "not integrable"),
        ("pdf: 1", "not integrable"),
        ("pdf: 1 + sin(u)", "not integrable"),
        ("pdf: 0", "zero"),
        ("pdf: sqrt(u)*exp(-u^2)", "not a real number"),
        ("pdf: 1 on (2, 1)", "low below high"),
        ("cdf: u/2 on (0, 1)", "from 0 to 1"),
        ("cdf: u + 1 on (0, 1)", "from 0 to 1"),
        ("quantile: p*(1 - p)", "must increase"),
        ("quantile: p + (p > 0.5)", "jumps"),
        ("mixture(0.5, normal(0, 1), 0.6, t(3))", "sum to 11/10"),
        ("0.9*normal(0, 1) + 0.1*normal(0, 3)", "mixture"),
        (3.5, "must be text"),
    ],
)
def test_a_bad_law_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_law(text)


UNEVEN = stats.rv_discrete(values=([1, 2.5, 4], [0.3, 0.4, 0.3]))


@pytest.mark.parametrize(
    ("law", "second"),
    [
        (UNEVEN, 7.6),
        (UNEVEN(), 7.6),
        (UNEVEN(loc=0.5), 10.35),
        (stats.poisson(2, loc=0.1), 2 + 2.1**2),
        (stats.binom(4, 0.5, -0.25), 1 + 1.75**2),
        (stats.poisson(mu=9000), 9000 + 9000**2),
        (stats.skellam(3, 1), 4 + 2**2),
    ],
)
def test_a_discrete_scipy_law_keeps_all_its_mass(law, second):
    found = read_law(law)
    assert float(sum(found.shape.atoms.values())) == pytest.approx(1)
    assert float(found.moment_formula(2)) == pytest.approx(second)


def test_uneven_values_give_the_bias_of_their_moments():
    """b = (1/2 - tau + tau (1 - tau) (-f1)/(2 f^2)) E x^3/(f (E x^2)^2), and f1/f = -z."""
    z, law = stats.norm.ppf(0.25), read_design("normal", UNEVEN(), intercept=False)
    f = stats.norm.pdf(z)
    expected = (0.25 + 3 / 32 * z / f) * 25.75 / (f * 7.6**2)
    assert float(derive(law).population(sp.Rational(1, 4)).total("b")[0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (stats.logistic(1e6, 1), "logistic"),
        (stats.logistic(loc=1e15, scale=1e-9), "logistic(0, 1e-9)"),
        (stats.gamma(3, -5e8, 1e12), "gamma(3, 1e12)"),
        (stats.lognorm(5), "lognormal(0, 5)"),
        (stats.gamma(1e4), "gamma(1e4, 1)"),
        (stats.norm, "normal"),
        (stats.Normal(mu=1e5, sigma=2), "normal(0, 2)"),
        (symbolic.Kumaraswamy("u", 2, 3), "pdf: u*(1 - u^2)^2 on (0, 1)"),
        (symbolic.Frechet("u", 5, 2, 1), "frechet(5, 2)"),
        (symbolic.Frechet("u", 5, 2, -2), "frechet(5, 2)"),
        (symbolic.Davis("u", 2, 5, 4), "pdf: u^-6/(exp(2/u) - 1) on (0, inf)"),
    ],
)
def test_a_law_from_python_gives_the_results_of_the_same_law_as_text(law, same):
    found, expected = (derive(read_design(each)).at(0.1, 101) for each in (law, same))
    for name in ("b", "m1", "m2"):
        assert float(getattr(found, name)[0]) == pytest.approx(
            float(getattr(expected, name)[0]), rel=1e-5, abs=0
        )


@pytest.mark.parametrize(
    "law", [stats.mielke(10.4, 4.6), stats.fisk(4.5), stats.invgauss(0.15), stats.jf_skew_t(8, 4)]
)
def test_a_tail_that_scipys_quantiles_lose_is_kept(law):
    assert moment(read_law(law), 4) == pytest.approx(law.moment(4), rel=1e-7)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.gamma, r"needs its parameters \(a\)"),
        (stats.norm([0, 1]), "single numbers"),
        (stats.norm(0, -1), "invalid parameters"),
        (stats.poisson(-1), "invalid parameters"),
        (stats.zipf(6.6), "more than 2000 likely values"),
        (stats.Normal(mu=1e12, sigma=1), "too far from zero"),
        (symbolic.UniformSum("u", 3), "series"),
    ],
)
def test_a_bad_law_from_python_names_its_cause(law, cause):
    with pytest.raises(InputError, match=cause):
        read_law(law)
