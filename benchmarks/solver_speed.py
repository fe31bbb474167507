"""Fits per second on one thread, as ratios to quantreg and four Python packages.

Needs the `benchmarks` extra, and R with quantreg (Debian: r-cran-quantreg). All solvers get the
same samples, and their objectives are compared. Times are CPU time, but for the gain from a second
worker. Usage: python benchmarks/solver_speed.py [N K]
"""

import sys
import warnings
from functools import partial

from timing import cpu_timed, in_r, median_ratio  # isort: skip

import numpy as np
from pinball.linear.solvers import get_solver
from pyfixest.estimation.quantreg.quantreg_ import Quantreg
from sklearn.linear_model import QuantileRegressor
from statsmodels.regression.quantile_regression import QuantReg

from qnum import fit_quantile_batch
from qnum.parallel.streams import generator

TAU = 0.25
SIZES = ((100, 2), (100, 5), (1000, 2), (1000, 5))
REPEATS = 3

# The samples are sliced before the clock starts, so R is timed on its fitting function alone.
R_PROGRAM = """
fit <- get(a[2]); s <- as.numeric(a[-(1:2)]); reps <- s[1]; n <- s[2]; k <- s[3]
d <- array(readBin(a[1], "double", reps * n * (k + 1)), c(k + 1, n, reps))
ys <- lapply(1:reps, function(r) d[1, , r])
xs <- lapply(1:reps, function(r) t(matrix(d[-1, , r], k)))
b <- matrix(0, k, reps)
seconds <- min(replicate(s[5], cpu_seconds(
  for (r in 1:reps) b[, r] <<- fit(xs[[r]], ys[[r]], s[4])$coefficients)))
writeBin(c(seconds, b), a[1])
"""

# pyfixest is timed on its solver, without its formula and data frame.
PEERS = {
    "pyfixest": lambda y, X: Quantreg.fit_qreg_fn(None, X, y, TAU)[0],
    "statsmodels": lambda y, X: QuantReg(y, X).fit(TAU).params,
    "scikit-learn": lambda y, X: (
        QuantileRegressor(quantile=TAU, alpha=0, fit_intercept=False).fit(X, y).coef_
    ),
}


def quantreg(y, X):
    """The fastest of its simplex and its interior point, with and without preprocessing."""
    data = np.concatenate([y[:, :, None], X], axis=2)
    methods = ["rq.fit.br", "rq.fit.fnb"] + ["rq.fit.pfn"] * (y.shape[1] >= 1000)
    runs = {name: in_r(R_PROGRAM, data, name, *X.shape, TAU, REPEATS) for name in methods}
    best = min(runs, key=lambda name: runs[name][0])
    return {f"quantreg {best}": (runs[best][0], runs[best][1:].reshape(len(y), -1))}


def pinball(y, X):
    """The fastest of the same three methods, timed on the solver without its estimator class."""

    def fit_all(solver):
        return np.array([solver.solve(x, v, TAU).coefficients for v, x in zip(y, X, strict=True)])

    methods = ["br", "fnb"] + ["pfn"] * (y.shape[1] >= 1000)
    runs = {name: cpu_timed(partial(fit_all, get_solver(name)), REPEATS) for name in methods}
    best = min(runs, key=lambda name: runs[name][0])
    return {f"pinball-qr {best}": runs[best]}


def objectives(y, X, coef):
    residuals = y[: len(coef)] - np.einsum("rik,rk->ri", X[: len(coef)], coef)
    return (residuals * (TAU - (residuals < 0))).sum(axis=1)


def draws(reps, n, k):
    rng = generator(0)
    return rng.random((reps, n, k - 1)), rng.standard_normal((reps, n))


def compare(n, k):
    reps = 4_000_000 // n
    floor, (x, errors) = cpu_timed(partial(draws, reps, n, k), REPEATS)
    X = np.concatenate([np.ones((reps, n, 1)), x], axis=2)
    y = X.sum(axis=2) + errors
    runs = {"qbias": cpu_timed(lambda: fit_quantile_batch(y, X, TAU).coef, REPEATS)}
    runs |= quantreg(y[: reps // 8], X[: reps // 8])
    runs |= pinball(y[: reps // 40], X[: reps // 40])
    for name, fit in PEERS.items():
        runs[name] = cpu_timed(lambda fit=fit: np.array([*map(fit, y[:20], X[:20])]), REPEATS)
    best, ours = objectives(y, X, runs["qbias"][1]), reps / runs["qbias"][0]
    print(f"\nn = {n}, k = {k}, tau = {TAU}")
    print(f"{'':22}{'a second':>10}{'qbias is':>11}  largest relative gap in the objective")
    for name, (seconds, coef) in runs.items():
        rate = len(coef) / seconds
        gap = np.abs(objectives(y, X, coef) / best[: len(coef)] - 1).max()
        print(f"{name:22}{rate:10,.0f}{ours / rate:10,.2f}x  {gap:.1e}")
        assert gap < (1e-3 if name in ("pyfixest", "statsmodels") else 1e-7)  # two are not exact
    print(f"{'drawing only':22}{reps / floor:10,.0f}{ours * floor / reps:10,.2f}x")
    # Long enough that starting the threads does not count.
    many = np.tile(y, (6, 1)), np.tile(X, (6, 1, 1))
    one, two = (partial(fit_quantile_batch, *many, TAU, workers) for workers in (1, 2))
    print(f"two workers are {median_ratio(one, two, 7):.2f} times as fast as one")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # statsmodels warns whenever it stops at its iteration limit
    for size in [tuple(map(int, sys.argv[1:]))] if sys.argv[1:] else SIZES:
        compare(*size)
