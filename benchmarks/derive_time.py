"""Wall time of whole `qbias derive` commands, beside the cost of importing SymPy and SciPy."""

import subprocess
import sys
import time

LAWS = [
    *("normal(1, 2)", "uniform(-1, 3)", "exponential(2)", "t(7)", "cauchy(0, 0.25)"),
    *("logistic(0, 2)", "laplace(0, 1)", "gumbel(1, 2)", "lognormal(0.5, 0.5)", "gamma(2.5, 2)"),
    *("chi2(3)", "beta(2, 3.5)", "weibull(1.5, 2)", "triangular(0, 1, 2.5)", "pareto(8, 2)"),
    *("frechet(8)", "rayleigh(2)", "halfnormal(1)", "invgamma(9, 2)", "loglogistic(8)"),
    *("skewnormal(3)", "gennormal(3)", "fisher(5, 20)", "hypsecant(0, 1)", "gompertz(0.5)"),
    *("skewed_unimodal", "strongly_skewed", "skewed_bimodal"),
]
SYMBOLIC = [
    *("normal(mu, sigma)", "t(df)", "gamma(k, theta)", "beta(a, b)", "weibull(k, lambda)"),
    *("lognormal(mu, sigma)", "skewnormal(a)", "triangular(0, c, 2)", "fisher(a, b)"),
    *("mixture(w, normal(0, 1), 1 - w, normal(mu, s))", "pdf: exp(-abs(u)^k)"),
]
FIVE = ["normal(0, 1)", "exponential(1)", "uniform(0, 1)", "lognormal(0, 0.5)", "gamma(2, 1)"]


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def slowest(laws, *flags):
    return max((seconds("-m", "qbias", "derive", "--error", law, *flags), law) for law in laws)


def main():
    floor = min(seconds("-c", "import sympy, scipy.stats") for _ in range(3))
    numbers = ["--tau", "0.25", "--n", "100"]
    one, five = ["--x", "exponential(1)"], [f"--x={law}" for law in FIVE]
    print(f"imports: {floor:.2f} s; qbias --help: {seconds('-m', 'qbias', '--help'):.2f} s")
    for estimator in ("qr", "expectile"):
        for name, laws, flags in (
            ("numeric, k = 2", LAWS, one + numbers),
            ("numeric, k = 6", ["t(7)"], five + numbers),
            ("numeric, k = 6, scale", ["t(7)"], [*five, *numbers, "--scale", "1 + x2"]),
            ("symbolic, k = 2", SYMBOLIC, one),
        ):
            worst, law = slowest(laws, "--estimator", estimator, *flags)
            print(f"{estimator:10}{name:24}{worst:5.2f} s ({worst / floor:.1f} x imports): {law}")


if __name__ == "__main__":
    main()
