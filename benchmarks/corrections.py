"""Feasible corrections on fifteen designs: the share of the bias that each removes, and its cost.

Every design is y = Σ xⱼ Qⱼ(U) with U uniform, so all quantiles are linear; it is a location-scale
model only if the Qⱼ are proportional. The first seven tune the default, and the others judge it.
Usage: python benchmarks/corrections.py [--tune]
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qnum import fit_quantile_batch
from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference import local
from qnum.inference.corrections import bias_parts, plugged_in, total
from qnum.inference.plugin import row_factors
from qnum.inference.settings import Settings
from qsym.model.estimators import ESTIMATORS
from qsym.results.derivation import read_tau

QUANTILES = {
    "uniform": lambda u: u,
    "triangular": np.sqrt,
    "Cauchy": lambda u: np.tan(np.pi * (u - 0.5)) / 4,
    "normal": ndtri,
    "exponential": lambda u: -np.log1p(-u),
    "logistic": lambda u: np.log(u / (1 - u)),
    "lognormal": lambda u: np.exp(ndtri(u)),
    "Gumbel": lambda u: -np.log(-np.log(u)),
    "t(2)": lambda u: (2 * u - 1) / np.sqrt(2 * u * (1 - u)),
    "Weibull": lambda u: np.sqrt(-np.log1p(-u)),
    "left-skewed": np.log,
}
REGRESSORS = {
    "u": lambda rng, size: rng.uniform(size=size),
    "e": lambda rng, size: rng.exponential(size=size),
    "n": lambda rng, size: rng.normal(size=size),
    "b": lambda rng, size: rng.uniform(size=size) < 0.4,
}
MIDDLE, WIDE = (0.25, 0.5, 0.75), (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Case:
    """`x` has a letter for each regressor; `terms` are (column, weight, quantile function)."""

    name: str
    n: int
    x: str
    terms: tuple
    taus: tuple

    def draw(self, rng, reps):
        size = (reps, self.n)
        X = np.stack([np.ones(size), *(REGRESSORS[kind](rng, size) for kind in self.x)], axis=2)
        u = rng.uniform(size=size)
        return X, u, self.quantile(X, u)

    def quantile(self, X, u):
        return sum(weight * X[..., j] * QUANTILES[law](u) for j, weight, law in self.terms)

    def truth(self, tau):
        return self.quantile(np.eye(len(self.x) + 1), tau)


def fgw(law):
    return Case(f"FGW, {law}", 100, "u", ((0, 0.5, law), (1, 1, law)), MIDDLE)


TUNING = [
    *map(fgw, ("uniform", "triangular", "Cauchy")),
    Case("normal, k = 3", 100, "ne", ((0, 1, "normal"),), WIDE),
    Case("exponential", 50, "e", ((0, 1, "exponential"),), (0.2, 0.5, 0.8)),
    Case("normal + x exponential", 100, "u", ((0, 0.5, "normal"), (1, 1, "exponential")), MIDDLE),
    Case("logistic, scaled", 200, "e", ((0, 1, "logistic"), (1, 0.5, "logistic")), WIDE),
]
HELD_OUT = [
    Case("lognormal", 100, "n", ((0, 1, "lognormal"),), MIDDLE),
    Case("t(2), scaled", 200, "u", ((0, 1, "t(2)"), (1, 1, "t(2)")), WIDE),
    Case("Gumbel, k = 5", 200, "unee", ((0, 1, "Gumbel"),), WIDE),
    Case("normal, k = 4", 50, "unn", ((0, 1, "normal"),), MIDDLE),
    Case(
        "Weibull, with a dummy", 100, "be", ((0, 1, "Weibull"), (1, 1, "Weibull")), (0.2, 0.5, 0.8)
    ),
    Case(
        "left-skewed + x exponential",
        150,
        "e",
        ((0, 1, "left-skewed"), (1, 1, "exponential")),
        MIDDLE,
    ),
    Case(
        "uniform + x logistic, k = 3",
        100,
        "uu",
        ((0, 2, "uniform"), (2, 1, "logistic")),
        (0.2, 0.5, 0.8),
    ),
    Case("normal + x lognormal", 500, "e", ((0, 1, "normal"), (1, 0.5, "lognormal")), WIDE),
]


def raw_bias(case, rows):
    """n × bias for each tau, with the linear term as a control; and its standard error."""
    rng, found = np.random.default_rng(1), {tau: [] for tau in case.taus}
    pilot = case.draw(rng, 2000)[0].reshape(-1, len(case.x) + 1)
    slopes = {
        t: (case.quantile(pilot, t + 1e-6) - case.quantile(pilot, t - 1e-6)) / 2e-6
        for t in case.taus
    }
    inverses = {t: np.linalg.inv((pilot.T / s) @ pilot / len(pilot)) for t, s in slopes.items()}
    for _ in range(int(rows / 1e5)):
        X, u, y = case.draw(rng, 100_000 // case.n)
        for tau in case.taus:
            linear = ((tau - (u < tau))[:, None, :] @ X)[:, 0] @ inverses[tau] / case.n
            found[tau].append(fit_quantile_batch(y, X, tau).coef - case.truth(tau) - linear)
    errors = case.n * np.array([np.concatenate(found[tau]) for tau in case.taus])
    return errors.mean(axis=1), errors.std(axis=1) / np.sqrt(errors.shape[1])


def assess(case, methods, reps, rows):
    """The raw mean |n × bias|, its noise, and for each method what is left and the RMSE's ratio."""
    raw, noise = raw_bias(case, rows)
    rng, errors, biases = np.random.default_rng(2), [], {name: [] for name in methods}
    solvers = [solver_for(ESTIMATORS["qr"], read_tau(tau)) for tau in case.taus]
    for _ in range(reps // 1000):
        X, _, y = case.draw(rng, 1000)
        data = Data(y, X, X)
        fits = [solver.fit(data) for solver in solvers]
        errors.append([fit.coef - case.truth(fit.solver.level) for fit in fits])
        for name, method in methods.items():
            biases[name].append([total(method(fit), fit) for fit in fits])
    errors, results = np.concatenate(errors, axis=1), {}
    for name, each in biases.items():
        bias = np.nan_to_num(np.concatenate(each, axis=1))  # no correction, where one fails
        ratio = np.sqrt(np.square(errors - bias).mean(axis=1) / np.square(errors).mean(axis=1))
        results[name] = np.abs(raw - case.n * bias.mean(axis=1)).mean(), ratio.mean(), ratio.max()
    return np.abs(raw).mean(), noise.mean(), results


def over(cases, *arguments):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda case: assess(case, *arguments), cases))


def tune():
    def method(tuning):
        return lambda fit: plugged_in(
            fit, row_factors(fit, {0: local.from_neighbours(fit, tuning)})
        )

    tunings = [local.DEFAULT] + [
        replace(local.DEFAULT, **{name: factor * getattr(local.DEFAULT, name)})
        for name, step in (("window", 1.5), ("shape_window", 1.4), ("shrinkage", 3), ("caution", 3))
        for factor in (1 / step, step)
    ]
    found = over(TUNING, {tuning: method(tuning) for tuning in tunings}, 3000, 4e7)
    for tuning in tunings:
        removed = [1 - results[tuning][0] / raw for raw, _, results in found]
        worst = max(results[tuning][2] for *_, results in found)
        print(
            tuning,
            *(f"{share:4.0%}" for share in removed),
            f"mean {np.mean(removed):.0%}, RMSE x {worst:.3f}",
        )


def report():
    names = ("local", "location-scale", "fgw")
    methods = {name: lambda fit, name=name: bias_parts(fit, Settings(name, "hk")) for name in names}
    print(f"| Design | n | tau | Raw (s.e.) | {' | '.join(names)} |")
    for cases in (TUNING, HELD_OUT):
        found = over(cases, methods, 10_000, 6e7)
        for case, (raw, noise, results) in zip(cases, found, strict=True):
            cells = [
                f"{1 - left / raw:.0%}, {mean - 1:+.1%} ({most - 1:+.1%})"
                for left, mean, most in results.values()
            ]
            taus = f"{case.taus[0]} to {case.taus[-1]}"
            print(
                f"| {case.name} | {case.n} | {taus} | {raw:.2f} ({noise:.2f}) | "
                f"{' | '.join(cells)} |"
            )
        for name in names:
            shares = [1 - results[name][0] / raw for raw, _, results in found]
            first = 1 - sum(r[name][0] for *_, r in found[:3]) / sum(raw for raw, *_ in found[:3])
            print(
                f"{name}: {np.mean(shares):.0%} on average"
                + f"; {first:.0%} on FGW's" * (cases is TUNING)
            )


if __name__ == "__main__":
    tune() if "--tune" in sys.argv else report()
