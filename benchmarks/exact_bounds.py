"""Are the exact moments within their bound, and do they agree with a plain simulation?

Each drawn design is computed at a small n, and every third one also at an n up to 1e13. Each
result is compared with a computation on finer grids that aims at a thousandth of the error. The
small one is also compared with a simulation that has its own draws, scores and solvers.

    python benchmarks/exact_bounds.py [designs] [seed]
"""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
import sympy as sp
from scipy import special, stats

from qnum.exact.moments import compute, compute_with, effort_at
from qnum.exact.tails import Effort
from qnum.moments import Moments
from qsym import ConditionError, derive, read_design
from qsym.core.symbols import Floats
from qsym.results.derivation import Derivation

Draw = Callable[[np.random.Generator, tuple[int, int]], Floats]

CELLS = 1_500_000  # rows simulated for one design
FALSE_ALARM = 0.01  # for all the comparisons with simulation together


def two_normals(share: float, means: tuple[float, float], sds: tuple[float, float]) -> Draw:
    def draw(rng: np.random.Generator, size: tuple[int, int]) -> Floats:
        part = (rng.random(size) > share).astype(int)
        return rng.normal(np.take(means, part), np.take(sds, part))

    return draw


ERRORS: dict[str, Draw] = {
    "normal(0,1)": lambda r, s: r.normal(0, 1, s),
    "logistic(0,2)": lambda r, s: r.logistic(0, 2, s),
    "gumbel(1,1)": lambda r, s: r.gumbel(1, 1, s),
    "gamma(3,1)": lambda r, s: r.gamma(3, 1, s),
    "laplace(0,1)": lambda r, s: r.laplace(0, 1, s),
    "triangular(0,0.3,1)": lambda r, s: r.triangular(0, 0.3, 1, s),
    "uniform(0,1)": lambda r, s: r.random(s),
    "exponential(1)": lambda r, s: r.exponential(1, s),
    "beta(0.5,2)": lambda r, s: r.beta(0.5, 2, s),
    "t(3)": lambda r, s: r.standard_t(3, s),
    "t(9)": lambda r, s: r.standard_t(9, s),
    "cauchy(0,1)": lambda r, s: r.standard_cauchy(s),
    "lognormal(0,0.7)": lambda r, s: r.lognormal(0, 0.7, s),
    "mixture(0.5,normal(-3,1),0.5,normal(3,1))": two_normals(0.5, (-3, 3), (1, 1)),
    "mixture(0.3,normal(0,0.05),0.7,normal(1,1))": two_normals(0.3, (0, 1), (0.05, 1)),
    "mixture(0.3,uniform(0,1),0.7,uniform(2,3))": lambda r, s: (
        r.random(s) + 2 * (r.random(s) > 0.3)
    ),
}
NO_FOURTH_MOMENT = ("t(3)", "cauchy(0,1)")

CONTINUOUS: dict[str, Draw] = {
    "exponential(1)": lambda r, s: r.exponential(1, s),
    "uniform(0,2)": lambda r, s: r.uniform(0, 2, s),
    "uniform(-1,2)": lambda r, s: r.uniform(-1, 2, s),
    "normal(1,1)": lambda r, s: r.normal(1, 1, s),
    "lognormal(0,0.5)": lambda r, s: r.lognormal(0, 0.5, s),
    "triangular(0,1,3)": lambda r, s: r.triangular(0, 1, 3, s),
}
NEARLY_WHOLE: dict[str, Draw] = {
    "uniform(1,1.001)": lambda r, s: r.uniform(1, 1.001, s),
    "uniform(1,1.03)": lambda r, s: r.uniform(1, 1.03, s),
    "mixture(0.5,normal(1,0.01),0.5,normal(2,0.01))": two_normals(0.5, (1, 2), (0.01, 0.01)),
}
WHOLE: dict[str, Draw] = {
    "poisson(3)": lambda r, s: 1.0 * r.poisson(3, s),
    "discrete_uniform(1,4)": lambda r, s: 1.0 * r.integers(1, 5, s),
    "discrete(-1,0.5,2)": lambda r, s: r.choice([-1, 0.5, 2], s),
}
DUMMY: dict[str, Draw] = {"bernoulli(0.4)": lambda r, s: 1.0 * (r.random(s) < 0.4)}
REGRESSORS = CONTINUOUS | NEARLY_WHOLE | WHOLE | DUMMY
FIXED_ROWS = [1.0, 1.0, 2.0, 3.0, 6.0]

Score = Callable[[Floats, float], Floats]
GENTLE: dict[str, Score] = {
    "u*abs(tau-(u<0))": lambda u, tau: u * np.where(u < 0, 1 - tau, tau),
    "max(-1,min(1,u))": lambda u, tau: u.clip(-1, 1),
    "tanh(u)": lambda u, tau: np.tanh(u),
    "sign(u)*abs(u)^0.5": lambda u, tau: np.sign(u) * np.sqrt(np.abs(u)),
    "u+sign(u)": lambda u, tau: u + np.sign(u),
}
STEEP: dict[str, Score] = {
    "max(-0.001,min(0.001,u))": lambda u, tau: u.clip(-0.001, 0.001),
    "max(tau-1,min(tau,u/0.01))": lambda u, tau: (u / 0.01).clip(tau - 1, tau),
    "max(tau-1,min(tau,u/0.1))": lambda u, tau: (u / 0.1).clip(tau - 1, tau),
    "tau-erfc(u/0.03)/2": lambda u, tau: tau - special.erfc(u / 0.03) / 2,
}
SCORES = GENTLE | STEEP
UNBOUNDED = ("u*abs(tau-(u<0))", "sign(u)*abs(u)^0.5", "u+sign(u)")

# Each kind: its share of the designs, its regressors (None is an intercept), and its scores.
KINDS: dict[str, tuple[float, list[Any], list[Any]]] = {
    "order statistic": (0.17, [None], [None]),
    "quantile, dummy": (0.07, [*DUMMY], [None]),
    "quantile, continuous x": (0.26, [*CONTINUOUS], [None]),
    "quantile, nearly whole x": (0.07, [*NEARLY_WHOLE], [None]),
    "quantile, whole x": (0.12, [*WHOLE, "fixed"], [None]),
    "gentle score, intercept": (0.10, [None], [*GENTLE]),
    "gentle score, whole x": (0.05, [*WHOLE, "fixed"], [*GENTLE]),
    "gentle score, continuous x": (0.07, [*CONTINUOUS], [*GENTLE]),
    "steep score, intercept": (0.07, [None], [*STEEP]),
    "steep score, other x": (0.02, ["uniform(0,2)", "uniform(1,1.03)", "fixed"], [*STEEP]),
}
TAUS = ("0.02", "0.1", "0.25", "0.3", "0.301", "0.4999", "0.5", "0.5", "0.75", "0.9", "0.97")


@dataclass(frozen=True)
class Case:
    """A score of None is the quantile's. With `spreads`, the error's scale is 1 + |x|."""

    kind: str
    error: str
    x: str | None
    score: str | None
    tau: str
    ties: str
    spreads: bool
    sizes: tuple[int, ...]

    def derivation(self) -> Derivation:
        options: dict[str, Any] = {"score": self.score} if self.score else {"ties": self.ties}
        if self.x is not None:
            options |= {"matrix": FIXED_ROWS} if self.x == "fixed" else {"x": self.x}
            options |= {
                "intercept": self.x in DUMMY,
                "scale": "1+abs(x1)" if self.spreads else None,
            }
        return derive(read_design(self.error, **options))

    def level(self) -> sp.Rational | None:
        return sp.Rational(self.tau) if self.score is None or "tau" in self.score else None


def cases(seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)

    def pick(options: Any) -> Any:
        return list(options)[rng.integers(len(options))]

    for number in count():
        kind = str(rng.choice(list(KINDS), p=[share for share, _, _ in KINDS.values()]))
        x, score = (pick(options) for options in KINDS[kind][1:])
        # A simulated MSE has a standard error only if the estimate has a fourth moment.
        is_safe = x in (None, "fixed") and score not in UNBOUNDED
        error = pick([name for name in ERRORS if is_safe or name not in NO_FOURTH_MOMENT])
        tau = pick(TAUS)
        in_tail = min(float(tau), 1 - float(tau))
        least = max(15, 9 / in_tail if error in NO_FOURTH_MOMENT else 0, 40 * (x in DUMMY))
        sizes = [least * 8 ** rng.random(), 10 ** rng.uniform(3, 13)][: 1 + (number % 3 == 0)]
        # Half of the sizes are round, so that n tau is often whole.
        step = pick((5, 20) if x == "fixed" else (1, 20))
        spreads = x is not None and score in (None, "u*abs(tau-(u<0))") and rng.random() < 0.25
        ties = pick(("lower", "midpoint", "midpoint", "upper"))
        whole = tuple(step * int(np.ceil(size / step)) for size in sizes)
        yield Case(kind, error, x, score, tau, ties, spreads, whole)


def weighted_quantile(u: Floats, x: Floats, tau: float, ties: str) -> Floats:
    """The minimiser of Σ ρ(u − x t): the ratio u/x at which the loss's slope turns positive."""
    with np.errstate(divide="ignore"):
        ratios = np.where(x == 0, np.inf, u / x)
    order = ratios.argsort(axis=1)
    ratios, x = np.take_along_axis(ratios, order, 1), np.take_along_axis(x, order, 1)
    slope = np.abs(x).cumsum(axis=1) - np.where(x > 0, tau * x, (tau - 1) * x).sum(axis=1)[:, None]
    lower, upper = (ratios[np.arange(len(x)), (slope > s).argmax(axis=1)] for s in (-1e-10, 1e-10))
    return {"lower": lower, "upper": upper, "midpoint": (lower + upper) / 2}[ties]


def bisected_root(u: Floats, x: Floats, score: Score, tau: float, reach: float) -> Floats:
    root = np.zeros(len(u))
    for halvings in range(1, 23):
        sums = np.einsum("ij,ij->i", x, score(u - x * root[:, None], tau))
        root += np.sign(sums) * reach / 2**halvings
    return root


def simulated(case: Case, centre: float, reach: float, rng: np.random.Generator) -> Floats:
    """Estimates of the last coefficient, whose true value is zero, at the case's small n."""
    n, tau = case.sizes[0], float(case.tau)
    size = (max(CELLS // n, 5000), n)
    if case.x is None or case.x == "fixed":
        x = np.resize(FIXED_ROWS if case.x else 1.0, size)
    else:
        x = REGRESSORS[case.x](rng, size)
    u = (ERRORS[case.error](rng, size) - centre) * (1 + case.spreads * np.abs(x))
    if case.score is not None:
        return bisected_root(u, x, SCORES[case.score], tau, reach)
    estimates = weighted_quantile(u, x, tau, case.ties)
    if case.x in DUMMY:
        estimates -= weighted_quantile(u, 1 - x, tau, case.ties)
    return estimates


@dataclass
class Findings:
    """`ratios` are errors over their bounds, and `scores` differences in standard errors."""

    checked: Counter[str] = field(default_factory=Counter)
    declined: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    ratios: list[tuple[float, str]] = field(default_factory=list)
    scores: list[tuple[float, str]] = field(default_factory=list)
    bounds: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @property
    def score_limit(self) -> float:
        """Bonferroni's, in standard errors."""
        return float(stats.norm.isf(FALSE_ALARM / 2 / len(self.scores)))

    def failures(self) -> list[tuple[float, str]]:
        outside = [each for each in self.ratios if not each[0] <= 1]
        return outside + [each for each in self.scores if not abs(each[0]) <= self.score_limit]


def figures(found: Moments) -> tuple[Floats, Floats]:
    """Every entry of the bias and the MSE, and their bounds."""
    assert found.bias is not None and found.mse is not None
    assert found.bias_se is not None and found.mse_se is not None
    return np.append(found.bias, found.mse), np.append(found.bias_se, found.mse_se)


def check_bound(case: Case, derivation: Derivation, n: int, findings: Findings) -> Moments | None:
    label, start = f"n = {n} of {case}", time.process_time()
    try:
        found = compute(derivation, case.level(), n, None)
    except ConditionError as error:
        findings.declined.append(f"{error}: {label}")
        return None
    findings.seconds.append(time.process_time() - start)
    try:
        effort = Effort(effort_at(n).tolerance / 1000, finer=2)
        finer = compute_with(derivation, case.level(), n, None, effort)
    except ConditionError as error:
        findings.unchecked.append(f"{error}: {label}")
        return None
    values, bounds = figures(found)
    findings.ratios.append((float((np.abs(values - figures(finer)[0]) / bounds).max()), label))
    findings.bounds.append(bounds[-1] / values[-1])
    return found


def check(case: Case, findings: Findings, rng: np.random.Generator) -> None:
    derivation = case.derivation()
    small, *_ = [check_bound(case, derivation, n, findings) for n in case.sizes]
    if small is None:
        return
    assert small.bias is not None and small.mse is not None
    bias, mse = small.bias[-1], small.mse[-1, -1]
    law, centre = derivation.design.error, derivation.population(case.level()).target.centre
    estimates = simulated(case, float(law.loc + law.scale * centre), 200 * np.sqrt(mse), rng)
    for name, values, exact in (("bias", estimates, bias), ("MSE", estimates**2, mse)):
        score = (values.mean() - exact) / stats.sem(values)
        findings.scores.append((float(score), f"{name} of {case}"))
    findings.checked[case.kind] += 1


def run(designs: int, seed: int) -> Findings:
    """Draws designs until that many have been through both comparisons."""
    findings = Findings()
    for number, case in enumerate(cases(seed)):
        if findings.checked.total() == designs:
            break
        check(case, findings, np.random.default_rng([seed, number]))
    return findings


def main(designs: int = 300, seed: int = 1) -> int:
    findings = run(designs, seed)
    for kind in KINDS:
        print(f"{findings.checked[kind]:4d}  {kind}")
    for title, lines in (("Declined", findings.declined), ("No finer value", findings.unchecked)):
        print(f"{title}: {len(lines)}", *lines, sep="\n    ")
    ratio, where = max(findings.ratios)
    print(f"Against finer grids: {len(findings.ratios)} results")
    print(f"    largest error/bound {ratio:.3f}, at {where}")
    median, high, largest = np.quantile(findings.bounds, [0.5, 0.9, 1])
    print(f"    MSE's bound/MSE: median {median:.0e}, 90% {high:.0e}, largest {largest:.0e}")
    scores = np.array([score for score, _ in findings.scores])
    print(f"Against simulation: {scores.size} figures, in standard errors")
    print(f"    root mean square {np.sqrt(np.mean(scores**2)):.2f}")
    print(f"    largest {np.abs(scores).max():.2f}, limit {findings.score_limit:.2f}")
    median, high, largest = np.quantile(findings.seconds, [0.5, 0.9, 1])
    print(f"CPU seconds for a result: median {median:.2f}, 90% {high:.2f}, largest {largest:.1f}")
    print(f"CPU minutes in all: {time.process_time() / 60:.1f}")
    print(f"Failures: {len(findings.failures())}", *findings.failures(), sep="\n    ")
    return int(bool(findings.failures()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
