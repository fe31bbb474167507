"""Feasible corrections without instruments: the share of the bias that each removes, and its cost.

A bias is a small part of an estimate's noise, so it is measured on many cheap fits, and each
correction's mean on fewer; both have controls of mean zero. The designs are in
`correction_designs.py`. `--tune` compares the default's constants with their neighbours.
Usage: python benchmarks/corrections.py [judging | named | --tune]
"""

import sys
from dataclasses import asdict, replace
from functools import partial

import numpy as np
from correction_designs import JUDGING, NAMED, TUNING
from scipy.special import ndtr, ndtri

from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference import local
from qnum.inference.corrections import bias_parts, guarded, total
from qnum.inference.settings import Settings
from qnum.sample_moments import times, transposed
from qsym.model.estimators import ESTIMATORS
from qsym.results.derivation import read_tau

ROWS_FOR_BIAS, ROWS_FOR_CORRECTION, ROWS_AT_ONCE = 10_000_000, 400_000, 100_000


def samples(case, rows, seed):
    """For each batch and tau: its place, the fit, and the rows' U."""
    rng = np.random.default_rng(seed)
    solvers = [solver_for(ESTIMATORS["qr"], read_tau(tau)) for tau in case.taus]
    for _ in range(rows // ROWS_AT_ONCE):
        X, u, y = case.draw(rng, ROWS_AT_ONCE // case.n)
        data = Data(y, X, X)
        for place, solver in enumerate(solvers):
            yield place, solver.fit(data), u


def influence(case, X, tau):
    """Each row's true density f, and (Σ f x x′)⁻¹ x."""
    f = 2e-6 / (X @ (case.truth(tau + 1e-6) - case.truth(tau - 1e-6)))
    return f, X @ np.linalg.inv(transposed(X * f[..., None]) @ X)


def summed(weights, pull):
    return (weights[:, None] @ pull)[:, 0]


def moment_part(fit, pull):
    """With the true densities. It is in every correction, so the long run measures its mean."""
    return summed((1 - np.sign(fit.residuals)) / 2 - fit.solver.level, pull)


def controlled_mean(values, controls):
    """The intercept of a regression on controls of mean zero, and its standard error."""
    design = np.column_stack([np.ones(len(values)), controls])
    coef = np.linalg.lstsq(design, values)[0]
    return coef[0], (values - design @ coef).std(axis=0) / np.sqrt(len(values))


def raw_bias(case):
    """The mean error, and its mean less the moment part: each with a standard error, tau by k."""
    found = [[] for _ in case.taus]
    for place, fit, u in samples(case, ROWS_FOR_BIAS, seed=11):
        X, tau = fit.data.W, fit.solver.level
        (f, pull), score = influence(case, X, tau), tau - (u < tau)
        linear = summed(score, pull)
        # The level at which the other rows' linear term cuts each row: it is free of that row's U.
        own = np.einsum("rik,rik->ri", pull, X) * score
        level = (tau + f * (times(X, linear) - own)).clip(0, 1)
        second = summed(level - (u < level) - score, pull)
        error = fit.coef - case.truth(tau)
        found[place].append([error, error - moment_part(fit, pull), np.hstack([linear, second])])
    means = []
    for batches in found:
        error, rest, controls = map(np.concatenate, zip(*batches, strict=True))
        means.append([controlled_mean(error, controls), controlled_mean(rest, controls)])
    return np.moveaxis(means, 0, 2)


def assess(case, methods):
    """The mean |n × bias|, and for each method: the share removed, its s.e., the RMSE's ratios."""
    (raw, _), (rest, rest_se) = raw_bias(case)
    found = [[] for _ in case.taus]
    for place, fit, u in samples(case, ROWS_FOR_CORRECTION, seed=12):
        X, tau = fit.data.W, fit.solver.level
        levels = ndtr(ndtri(tau) + np.linspace(-1.1, 1.1, 7) * (case.n / 100) ** (-1 / 7))
        controls = [summed(each - (u < each), influence(case, X, each)[1]) for each in levels]
        biases = [np.nan_to_num(total(method(fit), fit)) for method in methods.values()]
        moment = moment_part(fit, influence(case, X, tau)[1])
        found[place].append([fit.coef - case.truth(tau), moment, np.hstack(controls), *biases])
    cells = []
    for batches in found:
        error, moment, controls, *biases = map(np.concatenate, zip(*batches, strict=True))
        ratios = [np.sqrt(((error - b) ** 2).sum(axis=0) / (error**2).sum(axis=0)) for b in biases]
        means = [controlled_mean(bias - moment, controls) for bias in biases]
        cells.append([[*mean, ratio] for mean, ratio in zip(means, ratios, strict=True)])
    size, results = np.abs(raw).sum(), {}
    for name, (mean, se, ratio) in zip(methods, np.moveaxis(cells, 0, 2), strict=True):
        noise = np.sqrt((se**2 + rest_se**2).sum()) / size
        results[name] = 1 - np.abs(rest - mean).sum() / size, noise, ratio.mean(), ratio.max()
    return case.n * np.abs(raw).mean(), results


def tune():
    def method(tuning):
        return lambda fit: guarded(fit, Settings("guarded", "hk"), tuning)[0]

    tunings = [local.GUARDED] + [
        replace(local.GUARDED, **{name: factor * value})
        for name, value in asdict(local.GUARDED).items()
        for factor in (1 / 1.5, 1.5)
    ]
    found = [assess(case, {tuning: method(tuning) for tuning in tunings})[1] for case in TUNING]
    for tuning in tunings:
        shares, _, _, worst = np.transpose([results[tuning] for results in found])
        print(f"{tuning}: {shares.mean():.0%}, least {shares.min():.0%}, RMSE x {worst.max():.3f}")


def report(cases):
    names = ("guarded", "local", "fgw")
    methods = {name: partial(bias_parts, settings=Settings(name, "hk")) for name in names}
    print(f"| Design | n | tau | Raw | {' | '.join(names)} |")
    found = []
    for case in cases:
        raw, results = assess(case, methods)
        found.append(list(results.values()))
        cells = [
            f"{share:.0%} ({100 * se:.0f}), {mean - 1:+.1%} ({most - 1:+.1%})"
            for share, se, mean, most in results.values()
        ]
        taus = f"{case.taus[0]} to {case.taus[-1]}"
        print(f"| {case.name} | {case.n} | {taus} | {raw:.2f} | {' | '.join(cells)} |", flush=True)
    for name, (shares, noise, means, _) in zip(names, np.moveaxis(found, 0, 2), strict=True):
        se = np.linalg.norm(noise) / len(cases)
        print(f"{name}: {shares.mean():.1%} (s.e. {se:.1%}); RMSE {means.mean() - 1:+.1%}")


if __name__ == "__main__":
    if "--tune" in sys.argv:
        tune()
    else:
        for group in sys.argv[1:] or ("judging", "named"):
            report({"judging": JUDGING, "named": NAMED}[group])
