"""Fits per second on one thread, as ratios to quantreg, statsmodels and scikit-learn.

Needs the `benchmarks` extra, and R with quantreg (Debian: r-cran-quantreg). All solvers get the
same samples, and their objectives are compared. Usage: python benchmarks/solver_speed.py [N K]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from sklearn.linear_model import QuantileRegressor
from statsmodels.regression.quantile_regression import QuantReg

from qnum.solvers.quantile import fit_quantile_batch

TAU = 0.25
REPEATS = 5

# The samples are sliced before the clock starts, so R is timed on rq.fit.br alone.
R_PROGRAM = """
suppressMessages(library(quantreg))
a <- commandArgs(TRUE); s <- as.numeric(a[-1]); reps <- s[1]; n <- s[2]; k <- s[3]
d <- array(readBin(a[1], "double", reps * n * (k + 1)), c(k + 1, n, reps))
ys <- lapply(1:reps, function(r) d[1, , r])
xs <- lapply(1:reps, function(r) t(matrix(d[-1, , r], k)))
b <- matrix(0, k, reps)
seconds <- min(replicate(s[5], system.time(
  for (r in 1:reps) b[, r] <<- rq.fit.br(xs[[r]], ys[[r]], s[4])$coefficients)[["elapsed"]]))
writeBin(c(seconds, b), a[1])
"""


def quantreg(y, X):
    with tempfile.TemporaryDirectory() as folder:
        data, program = Path(folder, "data.bin"), Path(folder, "fit.R")
        np.concatenate([y[:, :, None], X], axis=2).tofile(data)
        program.write_text(R_PROGRAM)
        subprocess.run(["Rscript", program, data, *map(str, (*X.shape, TAU, REPEATS))], check=True)
        output = np.fromfile(data)
    return output[0], output[1:].reshape(len(y), -1)


def timed(fit, y, X):
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        coef = fit(y, X)
        seconds.append(time.perf_counter() - start)
    return min(seconds), np.asarray(coef)


def ours(y, X):
    return fit_quantile_batch(y, X, TAU, workers=1).coef


def statsmodels(y, X):
    return [QuantReg(*sample).fit(TAU).params for sample in zip(y, X, strict=True)]


def scikit_learn(y, X):
    model = QuantileRegressor(quantile=TAU, alpha=0, fit_intercept=False)
    return [model.fit(*sample).coef_ for sample in zip(X, y, strict=True)]


def objectives(y, X, coef):
    residuals = y[: len(coef)] - np.einsum("rik,rk->ri", X[: len(coef)], coef)
    return (residuals * (TAU - (residuals < 0))).sum(axis=1)


def main(n=100, k=2):
    warnings.simplefilter("ignore")  # statsmodels warns whenever it stops at its iteration limit
    rng = np.random.default_rng(0)
    reps = 2_000_000 // n
    X = rng.uniform(size=(reps, n, k))
    X[:, :, 0] = 1
    y = X.sum(axis=2) + rng.normal(size=(reps, n))
    runs = {
        "qbias": timed(ours, y, X),
        "quantreg rq.fit.br": quantreg(y, X),
        "statsmodels": timed(statsmodels, y[:100], X[:100]),
        "scikit-learn": timed(scikit_learn, y[:100], X[:100]),
    }
    best = objectives(y, X, runs["qbias"][1])
    print(f"n = {n}, k = {k}, tau = {TAU}, one thread, best of {REPEATS}")
    print(f"{'solver':20}{'fits/s':>10}{'qbias is':>10}  largest relative gap in the objective")
    for name, (seconds, coef) in runs.items():
        rate = len(coef) / seconds
        gap = np.abs(objectives(y, X, coef) / best[: len(coef)] - 1).max()
        print(f"{name:20}{rate:10,.0f}{reps / runs['qbias'][0] / rate:9,.1f}x  {gap:.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
