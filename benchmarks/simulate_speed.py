"""The whole `qbias simulate` command: against a plain R loop, and as its work grows.

Needs R with quantreg, and Linux for the memory. Usage: python benchmarks/simulate_speed.py
"""

import json
import os
import subprocess
import sys
from functools import partial
from itertools import pairwise

from timing import in_r, median_ratio, timed

DESIGN = ["--error", "normal(0, 1)", "--x", "uniform(0, 1)", "--tau", "0.25"]
R_REPS = 50_000
R_PROGRAM = """
reps <- as.numeric(a[2]); slope <- numeric(reps); set.seed(1)
seconds <- system.time(for (r in 1:reps)
  slope[r] <- rq.fit.br(cbind(1, runif(100)), rnorm(100), 0.25)$coefficients[2])[["elapsed"]]
writeBin(c(seconds, sd(slope)), a[1])
"""


def simulate(n, reps):
    """Seconds, start-up included; peak megabytes; and the standard error of the slope's bias."""
    flags = [f"--n={n}", f"--reps={reps}", "--workers=1", "--json"]

    def run():
        line = [sys.executable, "-m", "qbias", "simulate", *DESIGN, *flags]
        with subprocess.Popen(line, stdout=subprocess.PIPE) as process:
            rows = json.load(process.stdout)["rows"]
            return os.wait4(process.pid, 0)[2].ru_maxrss / 1024, rows[1]["bias_se"]

    seconds, (megabytes, se) = timed(run, 1)
    print(f"n = {n:,}, {reps:,} replications: {seconds:.1f} s, {megabytes:.0f} MB")
    return seconds, se


def main():
    start_up = min(simulate(100, 2000)[0] for _ in range(2))  # the first may compile
    r_seconds, r_sd = in_r(R_PROGRAM, [], R_REPS)
    runs = {reps: simulate(100, reps) for reps in (10**6, 10**7)}
    for seconds, se in runs.values():
        needed = (r_sd / se) ** 2 * r_seconds / R_REPS
        print(
            f"R would need {needed:,.0f} s for the s.e. {se:.1e}: {needed / seconds:.0f} times "
            "as long"
        )
    each = [(runs[10**6][0] - start_up) / 10**6]
    each += [(simulate(n, 10**8 // n)[0] - start_up) * n / 10**8 for n in (1000, 10_000, 100_000)]
    ratios = ", ".join(f"{b / a:.1f}" for a, b in pairwise(each))
    print(f"from n = 100, each tenfold n costs {ratios} times as much, without the start-up")


def two_workers():
    import qnum
    import qsym

    run = partial(qnum.simulate, qsym.read_design(*DESIGN[1:4:2]), 0.25, 100, reps=200_000)
    ratio = median_ratio(partial(run, workers=1), partial(run, workers=2), 9)
    print(f"two workers are {ratio:.2f} times as fast as one")


if __name__ == "__main__":
    main()
    two_workers()
