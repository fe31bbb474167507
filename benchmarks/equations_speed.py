"""Simulating typed equations, against a loop over SciPy's solvers. One thread, in CPU time.

Usage: python benchmarks/equations_speed.py
"""

from functools import partial

from timing import cpu_timed  # isort: skip

import numpy as np
from scipy import optimize, stats

from qnum.equations.run import new_run
from qnum.simulation.runner import Runner
from qsym.equations.reading import read_system

N, REPS, PEER_REPS = 100, 20_000, 300
DESIGN = {"x": "uniform(0, 2)", "error": "normal(0, 1)"}
QUARTILE = stats.norm.ppf(0.25)


def least_squares(rng):
    x = rng.uniform(0, 2, N)
    y = 2 * np.exp(x / 2) + rng.normal(size=N)

    def jacobian(t):
        return np.exp(t[1] * x) * [np.ones(N), t[0] * x]

    def residuals(t):
        return t[0] * np.exp(t[1] * x) - y

    return optimize.leastsq(residuals, [2, 0.5], Dfun=jacobian, col_deriv=True)[0][-1]


def nonlinear_quantile(rng):
    x = rng.uniform(0, 2, N)
    y = np.exp(x / 2) + rng.normal(size=N) - QUARTILE

    def total(a):
        fit = np.exp(a * x)
        return (x * fit) @ ((fit > y) - 0.25)

    return optimize.brentq(total, -1, 2, xtol=1e-8)


def weibull(rng):
    logs = np.log(rng.weibull(2, N))

    def scores(t):
        scaled = logs - np.log(t[0])
        gaps = np.exp(t[1] * scaled) - 1
        return [gaps.sum(), N / t[1] - gaps @ scaled]

    return optimize.fsolve(scores, [1, 2])[-1]


SYSTEMS = {
    least_squares: read_system(
        ["exp(c*x1)*(y - a*exp(c*x1))", "a*x1*exp(c*x1)*(y - a*exp(c*x1))"],
        "a=2,c=0.5",
        response="2*exp(x1/2) + u",
        **DESIGN,
    ),
    nonlinear_quantile: read_system(
        "x1*exp(a*x1)*(step(exp(a*x1) - y) - 1/4)",
        "a=0.5",
        response="exp(x1/2) + u - Phi_inv(1/4)",
        **DESIGN,
    ),
    weibull: read_system(estimator="mle", estimate="c=1,a=2", error="weibull(a, c)"),
}


def simulated(system, reps):
    return new_run(system, None, N, 0).moments(reps, Runner())


def looped(peer):
    rng = np.random.default_rng(0)
    return [peer(rng) for _ in range(PEER_REPS)]


def main():
    for peer, system in SYSTEMS.items():
        simulated(system, 10)  # derives and compiles
        seconds, moments = cpu_timed(partial(simulated, system, REPS), 3)
        peer_seconds, estimates = cpu_timed(partial(looped, peer), 3)
        ratio = peer_seconds / PEER_REPS / (seconds / REPS)
        gain = np.var(estimates) / (REPS * moments.bias_se[-1] ** 2)
        print(
            f"{peer.__name__}: {REPS / seconds:,.0f} samples a second, {ratio:.1f} times as many "
            f"as SciPy; for the same standard error of the bias, {ratio * gain:,.0f} times as fast"
        )


if __name__ == "__main__":
    main()
