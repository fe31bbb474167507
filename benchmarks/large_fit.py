"""One exact fit at n = 1,000,000 and k = 10, beside quantreg's interior-point method `fn`."""

import tracemalloc
from functools import partial

from timing import in_r, timed  # isort: skip

import numpy as np

from qnum import fit_quantile

R_PROGRAM = """
d <- t(matrix(readBin(a[1], "double", 11e6), 11)); y <- d[, 1]; x <- d[, -1]
seconds <- system.time(fit <- rq.fit(x, y, 0.25, method = "fn"))[["elapsed"]]
writeBin(c(seconds, sum(fit$residuals * (0.25 - (fit$residuals < 0)))), a[1])
"""


def sample(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 9))])
    return X.sum(axis=1) + rng.standard_t(3, n), X


def main():
    fit_quantile(*sample(100), 0.25)  # compile
    for n in (100_000, 1_000_000):
        y, X = sample(n)
        tracemalloc.start()
        seconds, fit = timed(partial(fit_quantile, y, X, 0.25), 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"n = {n:,}: {seconds:.2f} s, {peak / n:.0f} bytes a row, duality gap "
            f"{abs(y @ fit.dual / fit.objective - 1):.0e}"
        )
    theirs, objective = in_r(R_PROGRAM, np.column_stack([y, X]))
    print(
        f"quantreg fn: {theirs:.2f} s ({theirs / seconds:.1f} x); its objective is "
        f"{objective / fit.objective - 1:+.0e} off"
    )


if __name__ == "__main__":
    main()
