"""y = x′β + u, with any score: its claims are about b and m2."""

from collections.abc import Collection, Sequence
from math import lcm

from qnum import figures
from qnum.exact.moments import compute, with_marginals
from qnum.figures import Figure, Figures, derived_figures, entry, plain_mean, simulated_figures
from qnum.models.base import Cell, Measures, Request, Tau
from qnum.models.cells import ExpansionCell, Subject, own_subjects
from qnum.moments import Moments
from qnum.problem import checked_tau
from qnum.simulation.corrected import Corrected
from qnum.simulation.expansion_terms import Statistics, component_statistics
from qnum.simulation.linear import DEFAULT_REPS, Extra, new_run
from qnum.simulation.runner import Runner
from qnum.verdicts.linear_truth import LinearTruth, period
from qnum.verdicts.rates import judge_rate, read_rate
from qnum.verdicts.sequential import Effort
from qsym.claims.assumptions import unmet
from qsym.claims.claim import QUANTITIES, Claim, read_claims
from qsym.claims.verdict import Verdict
from qsym.core.errors import ConditionError, InputError, option
from qsym.moments.population import Population
from qsym.results.derivation import Derivation

DEFAULT_BUDGET = 1e9

_COMPONENTS = Extra("component_statistics", component_statistics, controlled=("symmetric",))


class LinearModel:
    default_reps = DEFAULT_REPS

    def __init__(self, derivation: Derivation, measures: Measures) -> None:
        self.derivation, self.design, self.measures = derivation, derivation.design, measures
        names = ("se", "level", "draws", "bandwidths")
        self._inference = {k: v for k in names if (v := getattr(measures, k)) is not None}

    def default_budget(self, claims: Sequence[Claim]) -> float:
        return DEFAULT_BUDGET

    def checked_tau(self, tau: object, sizes: Sequence[int], job: str) -> Tau:
        return checked_tau(self.design, tau, job, sizes)

    def _corrected(self, tau: Tau) -> Extra:
        options = {"tau": float(tau or 0.5), "correction": self.measures.correction}
        # The options are in a checkpoint's key, so they name the defaults that have ever changed.
        estimator, has_spare = self.design.estimator, len(self.design.instruments) > self.design.k
        if options["correction"] == "default" and not has_spare:
            options["correction"] = estimator.corrections[0]
        if estimator.name == "iqr" and has_spare:
            options["se"] = estimator.standard_errors[0]
        controlled = "raw_bias", "corrected_bias"
        return Extra("Corrected", Corrected, options | self._inference, controlled)

    def simulate(self, tau: Tau, n: int, reps: int, seed: int, runner: Runner) -> Moments:
        extras = [_COMPONENTS] if self.measures.components else []
        if self.measures.correction is not None:
            extras.append(self._corrected(tau))
        elif self._inference:
            raise InputError(f"{', '.join(map(option, self._inference))} needs a correction")
        try:
            run = new_run(self.design, tau, n, seed, self.design.rank, extras)
        except ConditionError as error:
            return Moments(n, "simulation", notes=(f"Nothing was simulated: {error}.",))
        return run.moments(reps, runner)

    def cells(self, tau: Tau, request: Request) -> list[Cell]:
        for text in request.rates:
            read_rate(text)  # a mistake shows before the long work
        claims = read_claims(request.claims, self.derivation)
        subjects: list[Subject] = [
            (claim, claim.claim.quantity, claim.index)
            for claim in claims
            if not all(claim.repeats_its_mirror(tau, n) for n in request.sizes)
        ]
        if not (claims or request.rates):
            # A norm minimiser has no MSE formula to judge, nor has an ar1; the rows say so.
            lacks_mse = self.design.iv or self.design.regressors.persistent
            quantities = ("bias",) if lacks_mse else QUANTITIES
            subjects = own_subjects(self.design.k, quantities, request.off_diagonal)
        step = period(self.design, tau, lcm(*(claim.period(tau) for claim in claims)))
        classes: dict[object, list[int]] = {}
        for n in request.sizes:
            broken = tuple(tuple(_unmet(c, self.derivation, tau, n)) for c in request.claims)
            classes.setdefault((n if self.design.rank else n % step, broken), []).append(n)
        truth = LinearTruth(self.derivation, tau, request.seed, request.runner)
        return [_Cell(truth, sizes, step, subjects, request) for sizes in classes.values()]

    def rate_verdicts(self, tau: Tau, request: Request, effort: Effort) -> list[Verdict]:
        truth = LinearTruth(self.derivation, tau, request.seed, request.runner)
        return [judge_rate(read_rate(r), truth, request.tolerance, effort) for r in request.rates]

    def figures(
        self, tau: Tau, n: int, names: Collection[str], reps: int | None, seed: int
    ) -> list[Figures]:
        wanted = set(names)
        found: list[Figures] = [{} for _ in self.design.terms]
        if wanted.intersection(figures.DERIVED):
            found = derived_figures(self.derivation.at(tau, n), self.design.k)
        if wanted.intersection(figures.EXACT):
            self.design.check_n(n)
            exact = compute(self.derivation, tau, n, self.design.rank)
            for j, own in enumerate(found):
                own["exact_bias"] = Figure(entry(exact.bias, j), entry(exact.bias_se, j))
                own["exact_mse"] = Figure(entry(exact.mse, j), entry(exact.mse_se, j))
        if wanted.intersection(figures.SIMULATED):
            extras = [Extra("squares", _squares)]
            if "stepped_bias" in wanted:
                extras.append(_COMPONENTS)
            if wanted.intersection(figures.WITH_CORRECTION):
                extras.append(self._corrected(tau))
            run = new_run(self.design, tau, n, seed, self.design.rank, extras)
            moments = run.moments(reps or DEFAULT_REPS, Runner())
            for j, own in enumerate(found):
                own |= _simulated(moments, j)
        return found


def _unmet(claim: Claim, derivation: Derivation, tau: Tau, n: int) -> list[str]:
    return unmet(claim.assumes, dict(claim.where), derivation, tau, n)


def _squares(population: Population) -> Statistics:
    return lambda sample, estimates: {"square": estimates.coef**2}


def _simulated(moments: Moments, j: int) -> Figures:
    found = simulated_figures(moments, "square", j)
    for name, source in (("stepped_bias", "symmetric"), ("corrected_bias", "corrected_bias")):
        mean = plain_mean(moments, source, j)
        found[name] = Figure(mean.value, mean.se, found["bias"].spread)
    return found | {
        "corrected_rmse": plain_mean(moments, "corrected_mse", j).root(),
        "coverage": plain_mean(moments, "raw_coverage", j),
        "corrected_coverage": plain_mean(moments, "corrected_coverage", j),
    }


class _Cell(ExpansionCell):
    _truth: LinearTruth

    def _unmet(self, claim: Claim) -> list[str]:
        return _unmet(claim, self._truth.derivation, self.tau, self.sizes[0])

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments:
        found = super().truth(n, exact, ladder_reps)
        return with_marginals(self._truth.derivation, self.tau, found) if exact else found
