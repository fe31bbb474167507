"""y = x′β + u, with any score: its claims are about b and m2."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from math import lcm, nan

from qnum import figures
from qnum.exact.moments import compute, with_marginals
from qnum.figures import Figure, Figures, entry, plain_mean, simulated_figures
from qnum.models.base import Cell, Measures, Request, Tau
from qnum.moments import Moments
from qnum.problem import checked_tau
from qnum.simulation.corrected import Corrected
from qnum.simulation.expansion_terms import Statistics, component_statistics
from qnum.simulation.linear import DEFAULT_REPS, Extra, new_run
from qnum.simulation.runner import Runner
from qnum.verdicts.at_n import comparison
from qnum.verdicts.ladder import Ladder, Sizes, period
from qnum.verdicts.posing import outside_assumptions, pose
from qnum.verdicts.rates import judge_rate, read_rate
from qnum.verdicts.sequential import Effort
from qnum.verdicts.truth import Truth
from qnum.verdicts.usefulness import Comparison
from qsym.claims.assumptions import unmet
from qsym.claims.claim import QUANTITIES, Claim, Index, ReadClaim, read_claims, term_name
from qsym.claims.verdict import DERIVED, Verdict
from qsym.core.errors import ConditionError, InputError, option
from qsym.moments.population import Population
from qsym.results.derivation import Derivation, as_floats

DEFAULT_BUDGET = 1e9

_TABLE_SHARE = 0.1  # of the budget, for the truth at each n that was asked for
_RUNGS = 4  # of an exact ladder, which mostly climbs once
_ROW_WORK = 40  # to draw and fit one simulated row, in the units of `least_work`
_COMPONENTS = Extra("component_statistics", component_statistics, controlled=("symmetric",))

# A claim, or None for the derivation's own; its quantity; and the entry that it is about.
_Subject = tuple[ReadClaim | None, str, Index]


class LinearModel:
    default_reps, default_budget = DEFAULT_REPS, DEFAULT_BUDGET

    def __init__(self, derivation: Derivation, measures: Measures) -> None:
        self.derivation, self.design, self.measures = derivation, derivation.design, measures
        names = ("se", "level", "draws", "bandwidths")
        self._inference = {k: v for k in names if (v := getattr(measures, k)) is not None}

    def checked_tau(self, tau: object, sizes: Sequence[int], job: str) -> Tau:
        for n in sizes:
            self.design.check_n(n)
        return checked_tau(self.design, tau, job)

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
        subjects: list[_Subject] = [
            (claim, claim.claim.quantity, claim.index)
            for claim in claims
            if not all(claim.repeats_its_mirror(tau, n) for n in request.sizes)
        ]
        if not (claims or request.rates):
            subjects = self._own_subjects(request.off_diagonal)
        step = period(self.design, tau, lcm(*(claim.period(tau) for claim in claims)))
        classes: dict[object, list[int]] = {}
        for n in request.sizes:
            broken = tuple(tuple(_unmet(c, self.derivation, tau, n)) for c in request.claims)
            classes.setdefault((n if self.design.rank else n % step, broken), []).append(n)
        truth = Truth(self.derivation, tau, request.seed, request.runner)
        return [_Cell(truth, sizes, step, subjects, request) for sizes in classes.values()]

    def _own_subjects(self, off_diagonal: bool) -> list[_Subject]:
        # A norm minimiser has no MSE formula to judge, nor have dependent rows; the rows say so.
        has_mse = not (self.design.iv or self.design.regressors.persistent)
        k, quantities = self.design.k, QUANTITIES if has_mse else ("bias",)
        subjects: list[_Subject] = [(None, q, (j, j)) for j in range(k) for q in quantities]
        if off_diagonal:
            subjects += [(None, "mse", pair) for pair in combinations(range(k), 2)]
        return subjects

    def rate_verdicts(self, tau: Tau, request: Request, effort: Effort) -> list[Verdict]:
        truth = Truth(self.derivation, tau, request.seed, request.runner)
        return [judge_rate(read_rate(r), truth, request.tolerance, effort) for r in request.rates]

    def figures(
        self, tau: Tau, n: int, names: Collection[str], reps: int | None, seed: int
    ) -> list[Figures]:
        wanted = set(names)
        found: list[Figures] = [{} for _ in self.design.terms]
        if wanted.intersection(figures.DERIVED):
            derived = self.derivation.at(tau, n)
            for name in ("b", "m1", "m2"):
                values = as_floats(getattr(derived, name))
                for j, own in enumerate(found):
                    own[name] = Figure(
                        nan if values is None else values[j, 0 if name == "b" else j]
                    )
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


class _Cell:
    """Its sizes differ by multiples of `step`."""

    def __init__(
        self, truth: Truth, sizes: list[int], step: int, subjects: list[_Subject], request: Request
    ) -> None:
        self.tau, self.sizes = truth.tau, sizes
        self._truth, self._step, self._subjects, self._request = truth, step, subjects, request
        self.asked = []
        derivation, tau = truth.derivation, truth.tau
        for claim, quantity, index in subjects:
            term = term_name(derivation.design.terms, index)
            name = claim.claim.label if claim else DERIVED
            blank = Verdict(name, quantity, tau and float(tau), term, tuple(sizes))
            if claim and (broken := _unmet(claim.claim, derivation, tau, sizes[0])):
                self.asked.append(outside_assumptions(blank, broken))
            else:
                self.asked.append(pose(blank, derivation, tau, claim, index, request.tolerance))

    def exact_work(self) -> float:
        return (_RUNGS + len(self.sizes)) * self._truth.least_work(max(self.sizes)) / _ROW_WORK

    def ladder(self, exact: bool) -> Ladder:
        return Ladder(self._truth, self.sizes[0], self._step, exact)

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments:
        rank = self._truth.derivation.design.rank
        if exact:
            return with_marginals(self._truth.derivation, self.tau, self._truth.exact(n, rank))
        affordable = max(int(_TABLE_SHARE * self._request.budget / n), 100)
        reps = self._request.reps or min(max(ladder_reps, DEFAULT_REPS), affordable)
        return self._truth.simulated(n, rank, reps)

    def comparison(self, i: int, found: Verdict, at_n: Mapping[int, Moments]) -> Comparison:
        claim, _, index = self._subjects[i]
        return comparison(found, claim, index, Sizes(self._truth, self.sizes[0], self._step), at_n)
