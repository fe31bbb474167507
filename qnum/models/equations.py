"""Σ s(row, θ) = 0 for any equations: its claims are about b and m2, around the population root."""

from collections.abc import Collection, Sequence
from math import lcm

from qnum.equations.run import new_run
from qnum.figures import SIMULATED, Figure, Figures, derived_figures, simulated_figures
from qnum.models.base import Cell, Request, Tau
from qnum.models.cells import ExpansionCell, Subject, own_subjects
from qnum.models.linear import DEFAULT_BUDGET
from qnum.moments import Moments
from qnum.problem import checked_tau
from qnum.simulation.linear import DEFAULT_REPS
from qnum.simulation.runner import Runner
from qnum.verdicts.sequential import Effort
from qnum.verdicts.system_truth import SystemTruth
from qsym.claims.claim import QUANTITIES, Claim
from qsym.claims.verdict import Verdict
from qsym.core.errors import ConditionError
from qsym.equations.claims import claims_about
from qsym.equations.derivation import SystemDerivation


class SystemModel:
    default_reps = DEFAULT_REPS

    def __init__(self, derivation: SystemDerivation) -> None:
        self.derivation, self.design = derivation, derivation.design

    def default_budget(self, claims: Sequence[Claim]) -> float:
        return DEFAULT_BUDGET / self.design.k  # a row's cost grows with k

    def checked_tau(self, tau: object, sizes: Sequence[int], job: str) -> Tau:
        return checked_tau(self.design, tau, job, sizes)

    def simulate(self, tau: Tau, n: int, reps: int, seed: int, runner: Runner) -> Moments:
        try:
            run = new_run(self.design, tau, n, seed)
        except ConditionError as error:
            return Moments(n, "simulation", notes=(f"Nothing was simulated: {error}.",))
        return run.moments(reps, runner)

    def cells(self, tau: Tau, request: Request) -> list[Cell]:
        claims = claims_about(request.claims, self.derivation)
        subjects: list[Subject] = [(each, each.claim.quantity, each.index) for each in claims]
        subjects = subjects or own_subjects(self.design.k, QUANTITIES, request.off_diagonal)
        truth = SystemTruth(self.derivation, tau, request.seed, request.runner)
        step = lcm(truth.period, *(claim.period(tau) for claim in claims))
        classes: dict[int, list[int]] = {}
        for n in request.sizes:
            classes.setdefault(n % step, []).append(n)
        return [ExpansionCell(truth, sizes, step, subjects, request) for sizes in classes.values()]

    def rate_verdicts(self, tau: Tau, request: Request, effort: Effort) -> list[Verdict]:
        return []

    def figures(
        self, tau: Tau, n: int, names: Collection[str], reps: int | None, seed: int
    ) -> list[Figures]:
        found = derived_figures(self.derivation.at(tau, n), self.design.k)
        for own, root in zip(found, self.derivation.population(tau).root, strict=True):
            own["truth"] = Figure(float(root))
        if set(names).intersection(SIMULATED):
            moments = self.simulate(tau, n, reps or DEFAULT_REPS, seed, Runner())
            for j, own in enumerate(found):
                own |= simulated_figures(moments, "square", j)
        return found
