"""How often a verdict is wrong, over drawn designs whose limits are known by another route.

Each design gets the true b and m2 as claims, and claims 3%, 10% and 100% off, in a drawn
direction. No tolerance is stated. Usage: python benchmarks/calibration.py [DESIGNS [FIRST]]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from fractions import Fraction
from random import Random

import known_limits as known
import mpmath as mp
from known_limits import Error, Score, number

from qnum import verify
from qsym import Claim, read_design

OFFSETS = (0.0, 0.03, 0.1, 1.0)
BUDGET = 1e8  # rows for a simulated ladder: a tenth of the default
LINE = (-mp.inf, -2, 0, 2, mp.inf)
HALF_LINE = (0, 1, 4, mp.inf)

SMOOTH = [
    Error("normal(0, 1)", mp.npdf, LINE),
    Error("logistic(0, 1)", lambda u: mp.sech(u / 2) ** 2 / 4, LINE),
    Error("t(7)", lambda u: 16 / (5 * mp.pi * mp.sqrt(7)) * (1 + u**2 / 7) ** -4, LINE),
    Error("gumbel(0, 1)", lambda u: mp.exp(-u - mp.exp(-u)), (-6, 0, 3, mp.inf)),
    Error("gamma(4, 1)", lambda u: u**3 * mp.exp(-u) / 6, HALF_LINE),
    Error("beta(3, 4)", lambda u: 60 * u**2 * (1 - u) ** 3, (0, 1)),
    Error("weibull(3, 1)", lambda u: 3 * u**2 * mp.exp(-(u**3)), (0, 1, 2, 5)),
    Error("pdf: exp(-u**4)", lambda u: mp.exp(-(u**4)) / (2 * mp.gamma(1.25)), (-4, -1, 1, 4)),
]
EDGED = [
    Error("uniform(0, 1)", lambda u: mp.mpf(1), (0, 1)),
    Error("exponential(1)", lambda u: mp.exp(-u), HALF_LINE),
    Error("pdf: 2*u on (0, 1)", lambda u: 2 * u, (0, 1)),
]
LAPLACE = Error("laplace(0, 1)", lambda u: mp.exp(-abs(u)) / 2, LINE)

# Each regressor with its second, third and fourth moments.
CONTINUOUS = {
    "exponential(1)": (2, 6, 24),
    "uniform(0, 2)": (4 / 3, 2, 16 / 5),
    "gamma(2, 1)": (6, 24, 120),
    "normal(1, 1)": (2, 4, 10),
    "beta(2, 2)": (3 / 10, 1 / 5, 1 / 7),
}
WHOLE = {"poisson(2)": (6, 22, 94), "discrete_uniform(1, 4)": (7.5, 25, 88.5)}


@dataclass
class Case:
    """`limits` are b, m1 and m2 of the last coefficient; m1 and m2 are None if not known."""

    design: dict
    tau: float | None
    n: int
    limits: tuple
    options: dict = field(default_factory=dict)


def usual_tau(rng):
    return rng.choice([0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.9])


def near(rng, level):
    return round(level + rng.choice([-1, 1]) * 10 ** rng.uniform(-3.3, -1.2), 4)


def slope_case(rng, error, tau, score=None, x=None):
    x = x or rng.choice([*CONTINUOUS.items()])
    score = score or known.quantile_score(tau)
    design = {"error": error.text, "x": x[0], "intercept": False, **score.options}
    return Case(design, tau, rng.randint(30, 300), known.one_coefficient(error, score, x[1]))


def location_case(rng, error, tau, score):
    limits = known.one_coefficient(error, score, (1, 1, 1))
    return Case({"error": error.text, **score.options}, tau, rng.randint(30, 300), limits)


def order_case(rng, error, tau):
    n, ties = rng.randint(30, 300), rng.choice(["lower", "upper"])
    offset = known.offset_of(n * Fraction(str(tau)), ties)
    limits = known.order_statistic(known.quantile_slopes(error, tau), tau, offset)
    return Case({"error": error.text, "ties": ties}, tau, n, limits)


def quantile_case(rng, error, tau):
    return rng.choice([slope_case, slope_case, order_case])(rng, error, tau)


def expectile(tau):
    return Score({"estimator": "expectile"}, lambda u: abs(number(tau) - (u < 0)) * u, (0,))


def huber(c):
    edge = number(c)
    return Score({"estimator": f"huber({c})"}, lambda u: max(-edge, min(edge, u)), (-edge, edge))


def smooth_score_case(rng, error, x=None):
    tau = usual_tau(rng)
    tau, score = rng.choice([(tau, expectile(tau)), (None, huber(rng.choice([0.3, 0.5, 1])))])
    if x is None and rng.random() < 0.5:
        return location_case(rng, error, tau, score)
    return slope_case(rng, error, tau, score, x)


def ordinary(rng):
    if rng.random() < 0.3:
        return smooth_score_case(rng, rng.choice(SMOOTH))
    return quantile_case(rng, rng.choice(SMOOTH), usual_tau(rng))


def kink(rng):
    return quantile_case(rng, LAPLACE, near(rng, 0.5))


def mode(rng):
    c = rng.choice([0.2, 0.3, 0.6])

    def pdf(u):
        return 2 * u / number(c) if u < number(c) else 2 * (1 - u) / (1 - number(c))

    with mp.workdps(known.DIGITS):
        error = Error(f"triangular(0, {c}, 1)", pdf, (0, number(c), 1))
    return quantile_case(rng, error, near(rng, c))


def two_normals(weight, first, second):
    def pdf(u):
        parts = (mp.npdf(u, number(mean), number(sd)) for mean, sd in (first, second))
        return mp.fdot([number(weight), 1 - number(weight)], parts)

    points = {mean + j * sd for mean, sd in (first, second) for j in (-9, -3, 0, 3, 9)}
    text = f"mixture({weight}, normal{first}, {round(1 - weight, 6)}, normal{second})"
    return Error(text, pdf, (-mp.inf, *sorted(points), mp.inf))


def trough(rng):
    gap, weight = rng.choice([1.5, 2, 2.5, 3]), rng.choice([0.3, 0.5])
    tau = rng.choice([weight, near(rng, weight), near(rng, weight)])
    return quantile_case(rng, two_normals(weight, (-gap, 1), (gap, 1)), tau)


def bump(rng):
    """A narrow spike beside the target, of which the density's derivatives there show nothing."""
    sd = rng.choice([0.002, 0.005, 0.01])
    error = two_normals(0.98, (0, 1), (round(sd * rng.uniform(3, 10), 3), sd))
    return quantile_case(rng, error, rng.choice([0.48, 0.485, 0.49]))


def edge(rng):
    tau = round(10 ** rng.uniform(-2.5, -1), 3)
    error = rng.choice(EDGED)
    if rng.random() < 0.25:
        return slope_case(rng, error, tau, expectile(tau))
    return quantile_case(rng, error, rng.choice([tau, round(1 - tau, 3)]))


def extreme_tau(rng):
    tau = rng.choice([0.0002, 0.001, 0.002, 0.005, 0.01])
    return quantile_case(rng, rng.choice(SMOOTH), rng.choice([tau, round(1 - tau, 4)]))


def steep_score(rng):
    width, tau = rng.choice([0.001, 0.003, 0.01, 0.03]), rng.choice([0.25, 0.4, 0.5])
    with mp.workdps(known.DIGITS):
        w, high = number(width), number(tau)
        score = Score(
            {"score": f"max({tau - 1}, min({tau}, u/{width}))"},
            lambda u: max(high - 1, min(high, u / w)),
            (w * (high - 1), w * high),
        )
    return rng.choice([location_case, location_case, slope_case])(
        rng, rng.choice(SMOOTH[:5]), None, score
    )


def nearly_whole(rng):
    width = rng.choice([0.003, 0.01, 0.05])
    moments = [((1 + width) ** (m + 1) - 1) / ((m + 1) * width) for m in (2, 3, 4)]
    x = f"uniform(1, {1 + width})", moments
    return slope_case(rng, rng.choice(SMOOTH), usual_tau(rng), x=x)


def whole_numbers(rng):
    error, tau = rng.choice(SMOOTH), rng.choice([0.2, 0.25, 0.4, 0.75])
    kind, ties = rng.randrange(3), rng.choice(["lower", "midpoint", "upper"])
    if kind == 0:
        return smooth_score_case(rng, error, rng.choice([*WHOLE.items()]))
    slopes, level = known.quantile_slopes(error, tau), Fraction(str(tau))
    if kind == 1:  # a dummy: each group's size leaves {size × tau} evenly spread
        p = rng.choice([0.2, 0.3, 0.4])
        offsets = [known.offset_of(j * level, ties) for j in range(level.denominator)]
        b = sum(known.order_statistic(slopes, tau, o)[0] for o in offsets) / len(offsets)
        design = {"error": error.text, "x": f"bernoulli({p})", "ties": ties}
        return Case(design, tau, rng.randint(30, 300), (b / p - b / (1 - p), None, None))
    # Fixed rows: the whole number Σ x 1{u < x t} must reach tau Σ x, a continuity correction.
    rows = [1, 2, *(rng.randint(1, 12) for _ in range(rng.randint(20, 50)))]
    second, third = (sum(x**m for x in rows) / len(rows) for m in (2, 3))
    lattice = (float(known.offset_of(level * sum(rows), ties)) - 0.5) * slopes[0] / second
    b = known.smooth_bias(slopes, tau) * third / second**2 + lattice
    design = {"error": error.text, "matrix": rows, "intercept": False, "ties": ties}
    return Case(design, tau, len(rows), (b, None, None))


def regression(rng, error, tau):
    """An intercept and a gamma regressor, whose slope's b has the factor skewness/sd."""
    shape = rng.choice([1, 2, 4])
    b = known.smooth_bias(known.quantile_slopes(error, tau), tau) * 2 / shape
    return Case({"error": error.text, "x": f"gamma({shape}, 1)"}, tau, 100, (b, None, None))


def line(rng):
    return regression(rng, rng.choice(SMOOTH), usual_tau(rng))


def awkward_line(rng):
    tau = rng.choice([0.01, 0.03, 0.97, 0.99])
    cases = [(LAPLACE, near(rng, 0.5)), (rng.choice(EDGED), tau), (rng.choice(SMOOTH), tau)]
    return regression(rng, *rng.choice(cases))


def two_groups(rng):
    """A smooth score and a dummy. The slope is the gap between the locations of N and n − N rows.

    Their errors are independent given N, and E 1/N = 1/(np) + (1 − p)/(np)² + …
    """
    error, tau, p = rng.choice(SMOOTH), usual_tau(rng), rng.choice([0.2, 0.3, 0.4])
    tau, score = rng.choice([(tau, expectile(tau)), (None, huber(rng.choice([0.5, 1])))])
    (b, m1, m2), q = known.one_coefficient(error, score, (1, 1, 1)), 1 - p
    second = (m1 * q + m2) / p**2 + (m1 * p + m2) / q**2 - 2 * b**2 / (p * q)
    design = {"error": error.text, "x": f"bernoulli({p})", **score.options}
    return Case(design, tau, rng.randint(100, 300), (b / p - b / q, m1 / (p * q), second))


def simulated(case):
    case.options = {"method": "simulation"}
    return case


def simulated_ordinary(rng):
    build = rng.choice([slope_case, order_case, regression])
    return simulated(build(rng, rng.choice(SMOOTH), usual_tau(rng)))


def simulated_awkward(rng):
    if rng.random() < 0.25:
        return simulated(regression(rng, LAPLACE, near(rng, 0.5)))
    return simulated(rng.choice(AWKWARD)(rng))


AWKWARD = [kink, mode, trough, bump, edge, extreme_tau, steep_score, nearly_whole, whole_numbers]
KINDS = [*AWKWARD, whole_numbers, *[ordinary] * 7, simulated_ordinary, simulated_awkward]
KINDS += [simulated_ordinary, line, line, awkward_line, two_groups]


def claims_for(case, rng):
    """Each is named by how far off it is. A limit of zero has no claim that is a share off."""
    b, m1, m2 = case.limits
    claims = []
    for quantity, limit in (("bias", b), ("mse", m2)):
        if limit is None:
            continue
        is_zero = abs(limit) < 1e-7
        for offset in OFFSETS[:1] if is_zero else OFFSETS:
            value = 0 if is_zero else limit * (1 + rng.choice([-1, 1]) * offset)
            formula = f"{value!r}/n" if quantity == "bias" else f"{m1!r}/n + {value!r}/n^2"
            claims.append(Claim(quantity, formula, str(offset)))
    return claims


def judged(seed, budget=BUDGET):
    """The kind of design that this seed draws, its case, and its verdicts."""
    rng, kind = Random(seed), KINDS[seed % len(KINDS)]
    with mp.workdps(known.DIGITS):
        case = kind(rng)
    design, claims = read_design(**case.design), claims_for(case, rng)
    options = {"budget": budget, "seed": seed, "workers": 1} | case.options
    return kind.__name__, case, verify(design, [case.tau], [case.n], claims, **options).verdicts


def outcome(verdict):
    if verdict.verdict == "inconclusive":
        return "inconclusive"
    return "right" if (verdict.verdict == "confirmed") == (verdict.claim == "0.0") else "wrong"


def main(designs=240, first=0, judge=judged):
    by_kind, by_claim, seeds = Counter(), Counter(), range(first, first + designs)
    with ProcessPoolExecutor() as pool:
        for seed, (kind, case, verdicts) in zip(seeds, pool.map(judge, seeds), strict=True):
            for v in verdicts:
                by_kind[kind, outcome(v)] += 1
                by_claim[f"{float(v.claim):.0%} off, {v.method or 'no truth'}", outcome(v)] += 1
            for v in verdicts:
                if outcome(v) == "wrong" or (outcome(v) != "right" and not case.options):
                    print(seed, kind, case, v, file=sys.stderr, flush=True)
    print(f"{designs} designs, {by_kind.total()} verdicts")
    for counts in (by_kind, by_claim):
        print(f"\n{'':24}{'right':>8}{'wrong':>8}{'inconclusive':>14}")
        for name in sorted({name for name, _ in counts}):
            right, wrong, left = (counts[name, key] for key in ("right", "wrong", "inconclusive"))
            print(f"{name:24}{right:8}{wrong:8}{left:14}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
