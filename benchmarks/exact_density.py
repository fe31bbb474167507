"""Do the exact moments of two coefficients agree with simulation, and tend to the derived limits?

At a small n, each drawn design's moments are compared with those from finer grids, and with a
simulation that has its own draws and no control variates. Then n × bias and n² (MSE − m1/n) are
followed to a large n, and their limits compared with the derived b and m2.

    python benchmarks/exact_density.py [designs] [seed]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp
from exact_bounds import ERRORS, SCORES, figures
from scipy import stats

from qnum import fit_quantile_batch
from qnum.exact.moments import compute, compute_with, effort_at
from qnum.exact.tails import Effort
from qsym import ConditionError, derive, read_design
from qsym.results.derivation import as_floats

CELLS = 6_000_000  # rows simulated for a quantile; a tenth as many for other scores
LARGE_N = 100_000
DIGITS = 1e-3  # of a limit, or of its natural size √m1/2 or m1 if that is more

LAWS = {
    "smooth": ["normal(0,1)", "logistic(0,2)", "gumbel(1,1)", "lognormal(0,0.7)"],
    "kinked": ["laplace(0,1)", "triangular(0,0.3,1)"],
    "bounded": ["uniform(0,1)", "exponential(1)", "gamma(3,1)"],
    "heavy-tailed": ["t(3)", "t(9)", "cauchy(0,1)"],
}
CONTINUOUS = {
    "uniform(0,2)": lambda r, s: r.uniform(0, 2, s),
    "normal(1,1)": lambda r, s: r.normal(1, 1, s),
    "exponential(1)": lambda r, s: r.exponential(1, s),
    "beta(2,3)": lambda r, s: r.beta(2, 3, s),
}
DISCRETE = {
    "poisson(3)": lambda r, s: 1.0 * r.poisson(3, s),
    "discrete(0,1,3)": lambda r, s: r.choice([0.0, 1, 3], s),
    "bernoulli(0.4)": lambda r, s: 1.0 * (r.random(s) < 0.4),
}
FIXED_ROWS = np.random.default_rng(0).gamma(3, 0.5, 80)
EXPECTILE, HUBER, TANH = list(SCORES)[:3]

# A kind's regressors, its scores (None is the quantile's), and whether it has an intercept.
KINDS: dict[str, tuple[list[str], list[Any], bool]] = {
    "quantile, continuous x": ([*CONTINUOUS], [None], True),
    "quantile, no intercept": ([*CONTINUOUS], [None], False),
    "quantile, fixed rows": (["fixed"], [None], True),
    "quantile, discrete x": ([*DISCRETE], [None], True),
    "expectile, continuous x": ([*CONTINUOUS], [EXPECTILE], True),
    "Huber or tanh, continuous x": ([*CONTINUOUS], [HUBER, TANH], True),
    "any of those three, discrete x": ([*DISCRETE], [EXPECTILE, HUBER, TANH], True),
    "any of those three, fixed rows": (["fixed"], [EXPECTILE, HUBER, TANH], True),
}
TURNS = [0, 1, 0, 4, 0, 6, 2, 0, 5, 3, 0, 6, 4, 7]


@dataclass(frozen=True)
class Case:
    """With `spreads` the scale is 1 + x²/4. With no intercept, uniform(1, 3) is a column."""

    kind: str
    error: str
    x: str
    score: str | None
    tau: float
    spreads: bool
    n: int

    def design(self):
        options: dict[str, Any] = {"score": self.score, "intercept": KINDS[self.kind][2]}
        options |= {"matrix": FIXED_ROWS} if self.x == "fixed" else {"x": [self.x]}
        if not options["intercept"]:
            options["x"].append("uniform(1,3)")
        return read_design(self.error, scale="1+x1^2/4" if self.spreads else None, **options)


def drawn(rng, number):
    kind = list(KINDS)[TURNS[number % len(TURNS)]]
    x, score = (options[rng.integers(len(options))] for options in KINDS[kind][:2])
    laws = LAWS[str(rng.choice(list(LAWS)))]
    # The simulated MSE has a standard error only if the estimate has a fourth moment.
    error = "t(9)" if score == EXPECTILE and "t(9)" in laws else str(rng.choice(laws))
    spreads = score in (None, EXPECTILE) and rng.random() < 0.4
    n = 80 * int(rng.integers(1, 3)) if x == "fixed" else int(rng.integers(60, 200))
    return Case(kind, error, x, score, float(rng.choice([0.2, 0.25, 0.4, 0.75])), spreads, n)


def reweighted_root(u, X, score, tau):
    """Iteratively reweighted least squares, with the weights ψ(r)/r."""
    root = np.linalg.solve(X.mT @ X, X.mT @ np.clip(u, -3, 3)[..., None])
    for _ in range(200):
        residuals = u - (X @ root)[..., 0]
        residuals[residuals == 0] = 1e-12
        weighted = X * (score(residuals, tau) / residuals)[..., None]
        step = np.linalg.solve(weighted.mT @ X, weighted.mT @ residuals[..., None])
        root += step
        if np.abs(step).max() < 1e-6:
            break
    return root[..., 0]


def simulated(case, centre, rng):
    size = (CELLS // case.n // (10 if case.score else 1), case.n)
    is_fixed = case.x == "fixed"
    x = np.resize(FIXED_ROWS, size) if is_fixed else (CONTINUOUS | DISCRETE)[case.x](rng, size)
    columns = [np.ones(size), x] if KINDS[case.kind][2] else [x, rng.uniform(1, 3, size)]
    X = np.stack(columns, axis=-1)
    u = (ERRORS[case.error](rng, size) - centre) * (1 + case.spreads * x**2 / 4)
    if case.score is None:
        return fit_quantile_batch(u, X, case.tau).coef
    return reweighted_root(u, X, SCORES[case.score], case.tau)


@dataclass
class Outcome:
    """`ratio` is an error over its bound, `scores` are in standard errors, `miss` is relative."""

    case: Case
    declined: str | None = None
    seconds: float = 0.0
    bound: float = 0.0
    ratio: float | None = None
    scores: list[float] = field(default_factory=list)
    miss: float | None = None


def limit_miss(derivation, tau, n):
    """The limits are those of a line in 1/n through two large sizes with this {n tau}."""
    derived = derivation.at(tau, n)
    b, m1, m2 = map(as_floats, (derived.b, derived.m1, derived.m2))
    sizes = n + 80 * (np.array([LARGE_N // 2, LARGE_N]) // 80)
    rungs = [compute(derivation, tau, int(size), None) for size in sizes]
    to_limit, sd = sizes * [-1, 1] / np.ptp(sizes), np.sqrt(np.diag(m1))
    b_limit = to_limit @ [rung.n * rung.bias for rung in rungs]
    m2_limit = np.tensordot(to_limit, [rung.n * (rung.n * rung.mse - m1) for rung in rungs], 1)
    of_b = np.abs(b_limit - b[:, 0]) / np.maximum(np.abs(b[:, 0]), sd / 2)
    of_m2 = np.abs(m2_limit - m2) / np.maximum(np.abs(m2), np.outer(sd, sd))
    return float(max(of_b.max(), of_m2.max()))


def checked(number, seed=1):
    rng = np.random.default_rng([seed, number])
    case = drawn(rng, number)
    derivation, outcome = derive(case.design()), Outcome(case)
    tau = sp.Rational(str(case.tau)) if derivation.design.score.uses_tau else None
    try:
        start = time.process_time()
        found = compute(derivation, tau, case.n, None)
        outcome.seconds = time.process_time() - start
        outcome.bound = float((np.diag(found.mse_se) / np.diag(found.mse)).max())
        law, centre = derivation.design.error, derivation.population(tau).target.centre
        estimates = simulated(case, float(law.loc + law.scale * centre), rng)
        draws = np.hstack([estimates, estimates**2])
        exact = np.append(found.bias, np.diag(found.mse))
        outcome.scores = ((draws.mean(axis=0) - exact) / stats.sem(draws)).tolist()
        outcome.miss = limit_miss(derivation, tau, case.n)
        if number % 3 == 0:
            effort = Effort(effort_at(case.n).tolerance / 100, finer=1)
            finer = compute_with(derivation, tau, case.n, None, effort)
            values, bounds = figures(found)
            outcome.ratio = float((np.abs(values - figures(finer)[0]) / bounds).max())
    except ConditionError as error:
        outcome.declined = str(error)
    return outcome


def main(designs=140, seed=1):
    outcomes = []
    with ProcessPoolExecutor() as pool:
        for outcome in pool.map(checked, range(designs), [seed] * designs):
            print(outcome, file=sys.stderr, flush=True)
            outcomes.append(outcome)
    found = [each for each in outcomes if each.scores]
    counts, drawn_counts = (Counter(o.case.kind for o in some) for some in (found, outcomes))
    for kind in KINDS:
        print(f"{counts[kind]:4d} of {drawn_counts[kind]:3d}  {kind}")
    print("Declined:", *(f"{o.declined}: {o.case}" for o in outcomes if o.declined), sep="\n    ")
    scores = np.concatenate([each.scores for each in found])
    limit = stats.norm.isf(0.005 / scores.size)
    print(f"Against simulation: {scores.size} figures, in standard errors")
    print(f"    root mean square {np.sqrt(np.mean(scores**2)):.2f}")
    print(f"    largest {np.abs(scores).max():.2f}, limit {limit:.2f}")
    ratios = [each.ratio for each in found if each.ratio is not None]
    print(f"Against finer grids: {len(ratios)} results, largest error/bound {max(ratios):.2f}")
    misses = [each.miss for each in found if each.miss is not None]
    print(f"Limits: {len(misses)} designs, median miss {np.median(misses):.0e}")
    beyond = [f"{o.miss:.0e} {o.case}" for o in found if (o.miss or 0) > DIGITS]
    print(f"    largest {max(misses):.0e}; beyond {DIGITS}: {len(beyond)}", *beyond, sep="\n    ")
    for name in ("bound", "seconds"):
        median, high, largest = np.quantile([getattr(o, name) for o in found], [0.5, 0.9, 1])
        print(f"{name}: median {median:.2g}, 90% {high:.2g}, largest {largest:.2g}")
    return int(bool(beyond) or max(ratios) > 1 or np.abs(scores).max() > limit)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
