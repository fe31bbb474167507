"""Verdicts on m2 in designs where the lattice term is a large part of it."""

import time

from qnum import verify
from qsym import derive, read_design

ONE_DUMMY = ["bernoulli(0.4)", "uniform(0, 1)"]
TWO_DUMMIES = ["bernoulli(0.4)", "bernoulli(0.5)", "uniform(0, 1)"]

# Regressors, tau and sample sizes. The error is normal.
CASES = {
    "one covariate, {n tau} = 0 and 1/2": (["uniform(0, 1)"], "1/2", [80, 81]),
    "a dummy and a covariate, median": (ONE_DUMMY, "1/2", [120]),
    "a dummy and a covariate, tau = 1/3": (ONE_DUMMY, "1/3", [120]),
    "two dummies and a covariate, median": (TWO_DUMMIES, "1/2", [120]),
    "two dummies and a covariate, tau = 1/3": (TWO_DUMMIES, "1/3", [120]),
    "a Poisson regressor, median": (["poisson(1.5)"], "1/2", [120]),
}


def main():
    for name, (x, tau, sizes) in CASES.items():
        start, design = time.perf_counter(), read_design("normal(0, 1)", x)
        result = verify(design, tau, sizes, budget=2e9)
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)")
        smooth = derive(design).at(tau).m2_smooth
        for v in (v for v in result.verdicts if v.quantity == "mse"):
            j = design.terms.index(v.term)
            print(
                f"  n = {v.n[0]:<4}{v.term:10} m2 {v.claimed:8.3f}"
                f"  (without lattice {float(smooth[j, j]):8.3f})"
                f"  limit {v.estimate:8.3f} ± {v.half_width:.3f}  {v.verdict}, {v.method}",
                flush=True,
            )


if __name__ == "__main__":
    main()
