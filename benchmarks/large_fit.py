"""One large fit on one thread, in CPU time, beside the exact methods of quantreg and pinball-qr.

Needs the `benchmarks` extra, and R with quantreg. Each time is the least of three runs. A peer
gets its data ready in its own format, sparse for `sfn`; qbias's time includes its checks of the
input. `--all` adds the methods that are far behind at a size, which takes many minutes.
"""

import sys
import tracemalloc
import warnings
from functools import partial

from timing import cpu_timed, in_r  # isort: skip

import numpy as np
from pinball.linear.solvers import get_solver

from qnum import fit_quantile

TAU = 0.25
REPEATS = 3
QUANTREG = ("br", "fnb", "pfn", "pfnb", "sfn")
PINBALL = ("br", "fnb", "pfn")

# Rows, other columns, dummies, and the methods that are left out without --all.
CASES = (
    (1_000_000, 10, 0, ("br", "fnb", "sfn")),
    (100_000, 50, 0, ("br", "fnb", "sfn")),
    (20_000, 150, 0, ("br", "sfn")),
    (5_000, 5, 100, ("br",)),
    (10_000, 21, 0, ("br", "sfn")),
    (3_010, 16, 0, ()),
)

# R's clock counts milliseconds, so a small fit is timed in a loop.
R_PROGRAM = """
fit <- get(paste0("rq.fit.", a[2])); s <- as.numeric(a[-(1:2)]); n <- s[1]; k <- s[2]
d <- t(matrix(readBin(a[1], "double", n * (k + 1)), k + 1)); y <- d[, 1]; x <- d[, -1]
if (a[2] == "sfn") x <- as.matrix.csr(x)
set.seed(0); loops <- if (n <= 10000) 5 else 1
writeBin(tryCatch({
  seconds <- replicate(s[4], cpu_seconds(for (i in 1:loops) b <<- fit(x, y, s[3])$coefficients))
  c(min(seconds) / loops, b)
}, error = function(e) rep(NaN, k + 1)), a[1])
"""


def sample(n, k, dummies):
    """An intercept, normal regressors, the dummies of one factor, and t(3) errors."""
    rng = np.random.default_rng(0)
    groups = rng.integers(0, dummies + 1, (n, 1)) == np.arange(dummies)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, k - 1)), groups])
    return X.sum(axis=1) + rng.standard_t(3, n), X


def quantreg(method, y, X):
    answer = in_r(R_PROGRAM, np.column_stack([y, X]), method, *X.shape, TAU, REPEATS)
    return answer[0], answer[1:]


def pinball(method, y, X):
    np.random.seed(0)  # its preprocessing draws from NumPy's global stream
    try:
        return cpu_timed(lambda: get_solver(method).solve(X, y, TAU).coefficients, REPEATS)
    except np.linalg.LinAlgError:
        return np.nan, np.full(X.shape[1], np.nan)


def bytes_a_row(y, X):
    tracemalloc.start()
    fit_quantile(y, X, TAU)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / len(y)


def compare(n, k, dummies, left_out):
    y, X = sample(n, k, dummies)
    fit_quantile(y, X, TAU)  # compile
    ours, fit = cpu_timed(partial(fit_quantile, y, X, TAU), REPEATS)
    print(
        f"\nn = {n:,}, k = {k}, {dummies} dummies: {ours:.4f} s, {bytes_a_row(y, X):.0f} bytes a "
        f"row, duality gap {abs(y @ fit.dual / fit.objective - 1):.0e}"
    )
    print(f"{'':16}{'seconds':>9}{'qbias is':>10}  relative excess of its objective")
    exact = {}
    for peer, methods in ((quantreg, QUANTREG), (pinball, PINBALL)):
        for method in (method for method in methods if method not in left_out):
            seconds, coef = peer(method, y, X)
            residuals = y - X @ coef
            excess = residuals @ (TAU - (residuals < 0)) / fit.objective - 1
            name = f"{peer.__name__} {method}"
            print(f"{name:16}{seconds:9.4f}{seconds / ours:9.1f}x  {excess:+.0e}", flush=True)
            assert not excess < -1e-12  # a peer that failed has NaN
            if excess < 1e-6:
                exact[name] = seconds
    best = min(exact, key=exact.get)
    print(f"qbias is {exact[best] / ours:.1f} times as fast as the fastest, {best}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # pinball-qr warns of ties, and when it enlarges its subsample
    for n, k, dummies, far_behind in CASES:
        compare(n, k, dummies, () if "--all" in sys.argv else far_behind)
    for n in (100_000, 1_000_000, 4_000_000):
        print(f"n = {n:,}, k = 10: {bytes_a_row(*sample(n, 10, 0)):.0f} bytes a row")
