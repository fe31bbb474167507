"""The simulated coverage of `fit`'s default 95% intervals, and what else rests on its errors.

python benchmarks/inference.py [intervals | bootstrap | slopes | weights] [--reps R]
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from qnum.estimators.base import Data, Fitted
from qnum.estimators.choice import solver_for
from qnum.inference.corrections import bias_parts, total
from qnum.inference.covariances import standard_errors, variation
from qnum.inference.intervals import half_width, of_predictions
from qnum.inference.joint import equal_slopes
from qnum.inference.settings import Settings
from qsym.core.symbols import Floats
from qsym.model.estimators import read_estimator
from qsym.results.derivation import read_tau

ERRORS = {
    "t(4)": stats.t(4),
    "logistic": stats.logistic(),
    "Gumbel": stats.gumbel_r(),
    "exponential": stats.expon(),
}
REGRESSORS = {
    "normal": stats.norm(),
    "uniform": stats.uniform(),
    "exponential": stats.expon(),
    "dummy": stats.bernoulli(0.25),
}


@dataclass(frozen=True)
class Design:
    """y = (1 + `scale` x1) u, where u is centred so that every true coefficient is zero.

    Weights are "survey" (lognormal, apart from all else), "precision" (one over the error's scale)
    or "by response" (the rows below the fit are drawn with three times the others' odds). In a
    cluster, the normal scores of x, and those of u, have the correlation one half.
    """

    n: int
    tau: float
    error: str
    x: str = "normal"
    k: int = 2
    scale: float = 0.0
    weights: str | None = None
    clusters: int | None = None
    is_uneven: bool = False
    estimator: str = "qr"
    se: str | None = None

    def __str__(self) -> str:
        words = [f"{self.error} errors", f"{self.x} x"]
        words += [f"scale 1 + {self.scale:g}x"] if self.scale else []
        words += [f"weights: {self.weights}"] if self.weights else []
        words += [f"{self.clusters} {'uneven ' * self.is_uneven}clusters"] if self.clusters else []
        words += [f"`{each}`" for each in (self.estimator, self.se) if each not in ("qr", None)]
        return f"{', '.join(words)} | {self.n} | {self.k} | {self.tau}"

    @property
    def settings(self) -> Settings:
        estimator = read_estimator(self.estimator)
        usual = "pss" if self.clusters and self.estimator == "qr" else estimator.standard_errors[0]
        return Settings(estimator.corrections[0], self.se or usual, draws=199)

    @property
    def centre(self) -> float:
        law = ERRORS[self.error]
        if self.estimator == "qr":
            return float(law.ppf(self.tau))

        def mean_score(c: float) -> float:
            above = law.expect(lambda u: u - c, lb=c)
            return float(self.tau * above + (1 - self.tau) * (law.mean() - c - above))

        return float(optimize.brentq(mean_score, *law.ppf([0.001, 0.999])))

    def draw(self, reps: int) -> tuple[Data, Floats | None]:
        rng, labels = np.random.default_rng(2025), None
        scores = rng.normal(size=(reps, self.n, self.k))
        if self.clusters:
            places = (np.arange(self.n) + 0.5) / self.n
            labels = (self.clusters * places ** (2 if self.is_uneven else 1)).astype(int)
            shared = rng.normal(size=(reps, self.clusters, self.k))
            scores = (scores + shared[:, labels]) / np.sqrt(2)
        ranks, weights = stats.norm.cdf(scores), None
        if self.weights == "by response":
            below = 3 * self.tau / (1 + 2 * self.tau)
            weights = np.where(ranks[..., 0] < below, 1.0, 3.0)
            ranks[..., 0] = np.interp(ranks[..., 0], [0, below, 1], [0, self.tau, 1])
        W = np.ones(scores.shape)
        W[..., 1:] = REGRESSORS[self.x].ppf(ranks[..., 1:])
        scale = 1 + self.scale * W[..., 1]
        if self.weights == "survey":
            weights = rng.lognormal(0, 0.7, scale.shape)
        elif self.weights == "precision":
            weights = 1 / scale
        y = scale * (ERRORS[self.error].ppf(ranks[..., 0]) - self.centre)
        return Data(y, W, W, clusters=labels), weights

    def fit(self, data: Data, weights: Floats | None) -> Fitted:
        solver = solver_for(read_estimator(self.estimator), read_tau(self.tau))
        return solver.fit(data if weights is None else solver.weighted(data, weights))


INTERVALS = [
    Design(100, 0.2, "t(4)"),
    Design(100, 0.2, "t(4)", k=4),
    Design(100, 0.2, "t(4)", "uniform", scale=2),
    Design(100, 0.2, "t(4)", "exponential"),
    Design(60, 0.5, "logistic", k=3),
    Design(200, 0.8, "Gumbel", "dummy", k=3),
    Design(400, 0.25, "logistic", k=12),
    Design(1000, 0.9, "Gumbel", "exponential", k=3, scale=0.5),
    Design(200, 0.2, "logistic", k=3, estimator="expectile"),
    Design(200, 0.25, "logistic", k=3, weights="survey"),
    Design(1000, 0.75, "Gumbel", "uniform", k=3, weights="survey"),
    Design(200, 0.25, "logistic", "exponential", scale=1, weights="precision"),
    Design(500, 0.5, "logistic", weights="by response"),
    Design(500, 0.25, "logistic", weights="by response"),
    Design(500, 0.75, "logistic", weights="by response"),
    Design(500, 0.75, "logistic", weights="by response", se="pss"),
    Design(400, 0.25, "logistic", k=3, clusters=80),
    Design(400, 0.75, "Gumbel", "exponential", scale=0.5, clusters=40),
    Design(600, 0.5, "logistic", k=3, clusters=30, is_uneven=True),
    Design(240, 0.25, "logistic", k=3, clusters=12),
    Design(400, 0.25, "logistic", k=3, clusters=40, weights="survey"),
    Design(400, 0.2, "logistic", k=3, clusters=40, estimator="expectile"),
]
BOOTSTRAP = [Design(200, 0.25, "logistic", clusters=40, se=se) for se in ("pairs", "weighted")]
SLOPES = [
    Design(100, 0.5, "logistic"),
    Design(500, 0.5, "logistic", k=3),
    Design(500, 0.5, "logistic", k=8),
    Design(500, 0.5, "logistic", k=3, weights="survey"),
    Design(500, 0.5, "logistic", k=3, clusters=50),
]
WEIGHTS = [
    Design(100, 0.25, "exponential", "uniform", weights="survey"),
    Design(200, 0.8, "Gumbel", "exponential", weights="survey"),
    Design(100, 0.25, "logistic", "exponential", scale=1, weights="precision"),
    Design(100, 0.75, "exponential", "uniform", weights="by response"),
    Design(100, 0.2, "exponential", "uniform", weights="survey", estimator="expectile"),
    # Not used in choosing how the correction treats weights:
    Design(120, 0.3, "Gumbel", "dummy", weights="survey"),
    Design(100, 0.2, "exponential", "exponential", scale=0.5, weights="precision"),
]


def corrected(fit: Fitted, settings: Settings) -> Floats:
    """As `fit` centres its intervals: on the raw estimate where there is no correction."""
    return fit.coef - np.nan_to_num(total(bias_parts(fit, settings), fit))


def intervals(design: Design, reps: int) -> str:
    """A sample without standard errors counts as a miss. The prediction is at a sample's row."""
    data, weights = design.draw(reps)
    fit = design.fit(data, weights)
    errors, found = corrected(fit, design.settings), variation(fit, design.settings)
    se, df = standard_errors(found.covariance), found.degrees_of_freedom
    normal, default = (
        np.mean(np.abs(errors) <= half_width(se, each, 0.95), axis=0) for each in (df + np.inf, df)
    )
    row = data.W[:, -1:]
    reach = half_width(*of_predictions(row, found.covariance, df), 0.95)[:, 0]
    predicted = np.mean(np.abs((row[:, 0] * errors).sum(axis=1)) <= reach)
    wider = np.nanmedian(half_width(se, df, 0.95) / half_width(se, df + np.inf, 0.95)) - 1
    spans = [f"{100 * each.min():.1f} to {100 * each.max():.1f}" for each in (normal, default)]
    return f"{' | '.join(spans)} | {wider:.0%} | {100 * predicted:.1f}"


def slopes(design: Design, reps: int) -> str:
    """How often the 5% test rejects slopes that are equal, at the three quartiles."""
    data, weights = design.draw(reps)
    fits = [replace(design, tau=tau).fit(data, weights) for tau in (0.25, 0.5, 0.75)]
    found = [variation(fit, design.settings) for fit in fits]
    joint = np.block([[one.covariance_with(other) for other in found] for one in found])
    estimates, columns = np.stack([fit.coef for fit in fits], axis=1), range(1, design.k)
    tests = [
        equal_slopes(each, matrix, list(columns), design.n, design.clusters)
        for each, matrix in zip(estimates, joint, strict=True)
    ]
    return f"{100 * np.mean([test.p_value < 0.05 for test in tests if test]):.1f}"


def weighted_bias(design: Design, reps: int) -> str:
    """The mean of |n × bias|, raw and corrected, with the true scores as control variates."""
    data, weights = design.draw(reps)
    assert weights is not None
    fit = design.fit(data, weights)
    psi = (design.tau - (data.y < 0)) * (1 if design.estimator == "qr" else np.abs(data.y))
    controls = np.column_stack([np.ones(reps), np.einsum("rn,rnk->rk", weights * psi, data.W)])
    cells, after = [], corrected(fit, design.settings)
    for errors in (fit.coef, after):
        coef, squares = np.linalg.lstsq(controls, design.n * errors)[:2]
        cells.append(f"{np.abs(coef[0]).mean():.2f} ({np.sqrt(squares).mean() / reps:.2f})")
    change = np.sqrt(np.square(after).mean(axis=0) / np.square(fit.coef).mean(axis=0)) - 1
    return f"{' | '.join(cells)} | {change.max():+.1%}"


TABLES = {
    "intervals": (intervals, INTERVALS, 2000, "Normal | Default | Wider by | Prediction"),
    "bootstrap": (intervals, BOOTSTRAP, 400, "Normal | Default | Wider by | Prediction"),
    "slopes": (slopes, SLOPES, 2000, "Rejects"),
    "weights": (weighted_bias, WEIGHTS, 20_000, "Raw (s.e.) | Corrected (s.e.) | RMSE"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="intervals", choices=TABLES)
    parser.add_argument("--reps", type=int)
    arguments = parser.parse_args()
    measure, designs, usual_reps, header = TABLES[arguments.table]
    print(f"| Design | n | k | tau | {header} |\n{'|---' * (5 + header.count('|'))}|")
    for each_design in designs:
        print(
            f"| {each_design} | {measure(each_design, arguments.reps or usual_reps)} |", flush=True
        )
