"""The benchmark of verdicts, for typed equations, likelihoods and a persistent predictor.

As in calibration.py, each design's limits are known by another route. Every truth is simulated.
Usage: python benchmarks/calibration_equations.py [DESIGNS [FIRST]]
"""

import sys
from random import Random

import calibration
import known_limits as known
import mpmath as mp
from calibration import BUDGET, Case, claims_for
from known_limits import number

import qbias
from qsym.claims.verdict import Verdict


def curve(rng):
    """The slope c of exp(c x), and the top of x's range."""
    return rng.choice([-1, 0.3, 0.5]), rng.choice([1, 2])


def nonlinear_least_squares(rng):
    (c, top), sd = curve(rng), rng.choice([0.2, 0.5])

    def moment(power, t):
        def given(x):
            fitted = mp.exp((number(c) + t) * x)
            gap, variance = fitted - mp.exp(number(c) * x), number(sd) ** 2
            return (x * fitted) ** power * [gap, gap**2 + variance, gap**3 + 3 * gap * variance][
                power - 1
            ]

        return mp.quad(given, [0, top]) / top

    design = {"equation": "x1*exp(a*x1)*(exp(a*x1) - y)", "response": f"exp({c}*x1) + u"}
    design |= {"estimate": "a", "error": f"normal(0, {sd})", "x": f"uniform(0, {top})"}
    return Case(design, None, 100, known.one_equation(moment))


def nonlinear_quantile(rng):
    (c, top), tau = curve(rng), rng.choice([0.1, 0.25, 0.75])

    def moment(power, t):
        def given(x):
            fitted, level = mp.exp((number(c) + t) * x), number(tau)
            gap = 4 * (fitted - mp.exp(number(c) * x)) + mp.log(level / (1 - level))
            below = 1 / (1 + mp.exp(-gap))
            return (x * fitted) ** power * (
                (1 - level) ** power * below + (-level) ** power * (1 - below)
            )

        return mp.quad(given, [0, top]) / top

    design = {"equation": "x1*exp(a*x1)*(step(exp(a*x1) - y) - tau)", "estimate": "a"}
    design |= {"response": f"exp({c}*x1) + (u - log(tau/(1 - tau)))/4", "error": "logistic(0, 1)"}
    return Case(design | {"x": f"uniform(0, {top})"}, tau, 100, known.one_equation(moment))


# Each with its log density in y and a.
LIKELIHOODS = {
    "exponential(a)": lambda y, a: mp.log(a) - a * y,
    "rayleigh(a)": lambda y, a: mp.log(y / a**2) - (y / a) ** 2 / 2,
    "gamma(a, 1)": lambda y, a: (a - 1) * mp.log(y) - y - mp.loggamma(a),
    "weibull(a, 1)": lambda y, a: mp.log(a) + (a - 1) * mp.log(y) - y**a,
    "pdf: a/(u^2 + a^2)*2/pi on (0, inf)": lambda y, a: mp.log(2 * a / (mp.pi * (y**2 + a**2))),
}


def likelihood(rng):
    (law, log_density), a = rng.choice([*LIKELIHOODS.items()]), rng.choice([1, 2, 3])

    def moment(power, t):
        def weighted(y):
            score = mp.diff(lambda at: log_density(y, at), a + t)
            return score**power * mp.exp(log_density(y, mp.mpf(a)))

        return mp.quad(weighted, [0, 1, 4, mp.inf if "pdf" in law else 200])

    design = {"estimator": "mle", "error": law, "estimate": "a", "set": {"a": a}}
    return Case(design, None, 50, known.one_equation(moment))


def shortfall(rng):
    tau, n = rng.choice([0.75, 0.8, 0.9]), rng.randint(100, 200)
    second = rng.choice(["q + max(y - q, 0)/(1 - tau) - s", "y*step(y - q)/(1 - tau) - s"])
    design = {"equation": ["step(q - y) - tau", second], "estimate": "q,s", "error": "exponential"}
    b, m1, m2 = known.exponential_tail(tau, n)
    return Case(design, tau, n, (b[1][0], m1[1][1], m2[1][1]))


def two_steps(rng):
    """A variance about the sample mean is (n − 1)/n times the unbiased one, of known variance."""
    shape = rng.choice([2, 4, 8])
    fourth = 3 * shape * (shape + 2)
    design = {"equation": ["y - m", "(y - m)^2 - v"], "estimate": "m,v", "error": f"gamma({shape})"}
    return Case(design, None, 100, (-shape, fourth - shape**2, 5 * shape**2 - 2 * fourth))


def predictor(rng):
    """With normal errors a quantile's influence has their covariance (Stambaugh, 1999)."""
    rho, r, tau = rng.choice([0, 0.5, 0.8]), rng.choice([-0.9, 0.5]), rng.choice([0.25, 0.5])
    design = {"error": "normal(0, 1)", "x": f"ar1({rho}, 1)", "correlation": {"x1,u": r}}
    design["estimator"] = rng.choice(["qr", "expectile"])
    return Case(design, tau, 100, (-(1 + 3 * rho) * r, None, None))


KINDS = [nonlinear_least_squares, nonlinear_quantile, likelihood, shortfall, two_steps, predictor]


def judged(seed, budget=BUDGET):
    rng, kind = Random(seed), KINDS[seed % len(KINDS)]
    case = kind(rng)
    case.options = {"budget": budget, "seed": seed, "workers": 1}
    claims = [{"name": each.name, each.quantity: each.formula} for each in claims_for(case, rng)]
    report = qbias.verify(**case.design, tau=case.tau, n=case.n, claims=claims, **case.options)
    return kind.__name__, case, [Verdict(**each) for each in report.verdicts]


if __name__ == "__main__":
    calibration.main(*map(int, sys.argv[1:] or [24]), judge=judged)
