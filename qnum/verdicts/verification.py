"""Verifies claims, or the program's own derivation, over a grid of tau and n."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from math import lcm

import sympy as sp

from qnum.exact.moments import NotCovered
from qnum.moments import Moments
from qnum.parallel.workers import Workers, one_blas_thread
from qnum.problem import checked_tau, derivation_of
from qnum.simulation.run import DEFAULT_REPS, check_settings
from qnum.simulation.runner import Progress, Runner
from qnum.verdicts.at_n import Index, comparison
from qnum.verdicts.ladder import Ladder, Sizes, period
from qnum.verdicts.posing import pose
from qnum.verdicts.questions import Question
from qnum.verdicts.rates import judge_rate, read_rate
from qnum.verdicts.sequential import Answer, Effort, decide
from qnum.verdicts.truth import Truth
from qnum.verdicts.usefulness import with_usefulness
from qsym.claims.claim import QUANTITIES, Claim, ReadClaim
from qsym.claims.verdict import DERIVED, Verdict
from qsym.core.errors import ConditionError, InputError, choice
from qsym.model.design import Design
from qsym.results.derivation import Derivation

METHODS = ("auto", "exact", "simulation")
DEFAULT_BUDGET = 1e9

_TABLE_SHARE = 0.1  # of the budget, for the truth at each n that was asked for


@dataclass(frozen=True)
class Verification:
    """`verdicts`, and `truths`: the moments at each (tau, n) that was asked for."""

    verdicts: list[Verdict]
    truths: dict[tuple[sp.Rational | None, int], Moments]
    notes: list[str]


@dataclass(frozen=True)
class _Asked:
    """One claim about one entry: its blank verdict, and its question or else its answer."""

    verdict: Verdict
    claim: ReadClaim | None
    index: Index
    posed: Question | Answer


@dataclass
class _Cell:
    """The sample sizes at one tau that share a ladder, with what is asked of them."""

    tau: sp.Rational | None
    sizes: list[int]
    step: int
    asked: list[_Asked] = field(default_factory=list)

    @property
    def questions(self) -> list[Question]:
        return [each.posed for each in self.asked if isinstance(each.posed, Question)]


@one_blas_thread()
def verify(
    design: Design | Derivation,
    tau: Iterable[object],
    n: Sequence[int],
    claims: Sequence[Claim] = (),
    *,
    rates: Sequence[str] = (),
    method: str = "auto",
    tolerance: float | None = None,
    reps: int | None = None,
    budget: float = DEFAULT_BUDGET,
    off_diagonal: bool = False,
    seed: int = 0,
    workers: Workers | Runner | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Compare claimed coefficients with lim n × bias and lim n² × (MSE − m1/n).

    With no claims, the derivation itself is judged. Each verdict also says how far the formula is
    from the truth at each n, and from which n it is within 10%.

    Args:
        design: A design, or a derivation of it under another convention.
        rates: Claimed powers of n, such as "bahadur=-3/4", or bounds, such as "moments<=-1". The
            tolerance is then on the power.
        method: "exact", "simulation", or "auto": exact where it can be, unless `reps` is given.
        tolerance: Confirm a claim if the interval for its error lies inside ± this share of its
            size, and refute it if that lies wholly outside. By default no claim is confirmed that
            the truth excludes by more than 1%, and exact moments refute it.
        reps: A fixed number of replications. By default they grow until there is a decision.
        budget: The most rows (replications times n) to draw for each ladder.
        off_diagonal: Also judge the derived MSE matrix off its diagonal.
        workers: A number of threads, or a `concurrent.futures` executor.

    >>> from qsym import Claim, read_design
    >>> claim = Claim("bias", "(1 - tau)/n")
    >>> verify(read_design("uniform(0, 1)", ties="upper"), [0.3], [50], [claim]).verdicts[0].verdict
    'confirmed'
    """
    derivation = design if isinstance(design, Derivation) else derivation_of(design)
    _check(derivation.design, n, method, tolerance, budget, reps)
    if not (n or (rates and not claims)):
        raise InputError("verify needs n, as in --n 100")
    claimed_rates = [read_rate(text) for text in rates]
    check_settings(reps, seed)
    taus = [checked_tau(derivation.design, value, "verify") for value in tau]
    read = [ReadClaim(claim, derivation) for claim in claims]
    cells = [cell for t in taus for cell in _cells(derivation, t, n, read, tolerance, off_diagonal)]
    for cell in cells if rates and not claims else ():
        cell.asked.clear()
    limits = {(i, q.coefficient, q.index) for i, cell in enumerate(cells) for q in cell.questions}
    effort = Effort(reps, budget, len(limits) + len(taus) * len(rates))
    truths = {t: Truth(derivation, t, seed, Runner.of(workers, progress)) for t in taus}
    methods = [method] if method != "auto" else ["simulation"] if reps else ["exact", "simulation"]
    result = Verification([], {}, [])
    for cell in cells:
        _judge(cell, truths[cell.tau], effort, methods, result)
    for t, rate in product(taus, claimed_rates):
        result.verdicts.append(judge_rate(rate, truths[t], tolerance, effort))
    return result


def check_effort(tolerance: float | None, budget: float) -> None:
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the tolerance is a share between 0 and 1, not {tolerance:g}")
    if not 0 < budget < 1e18:
        raise InputError(f"the budget is a positive number of rows, not {budget:g}")


def _check(
    design: Design,
    n: Sequence[int],
    method: str,
    tolerance: float | None,
    budget: float,
    reps: int | None,
) -> None:
    choice(method, METHODS, "method")
    if method == "exact" and reps is not None:
        raise InputError("exact moments take no replications; leave out --reps")
    check_effort(tolerance, budget)
    for size in n:
        design.check_n(size)


def _cells(
    derivation: Derivation,
    tau: sp.Rational | None,
    sizes: Sequence[int],
    claims: list[ReadClaim],
    tolerance: float | None,
    off_diagonal: bool,
) -> list[_Cell]:
    design = derivation.design
    step = period(design, tau, lcm(*(claim.period(tau) for claim in claims)))
    classes: dict[int, _Cell] = {}
    for n in sizes:
        classes.setdefault(n if design.rank else n % step, _Cell(tau, [], step)).sizes.append(n)
    subjects: list[tuple[ReadClaim | None, str, tuple[int, int]]]
    subjects = [(claim, claim.claim.quantity, (claim.index,) * 2) for claim in claims]
    if not claims:
        subjects = [(None, q, (j, j)) for j in range(design.k) for q in QUANTITIES]
        if design.iv:  # a norm minimiser has no MSE formula to judge; its rows say so
            subjects = [subject for subject in subjects if subject[1] == "bias"]
        if off_diagonal:
            subjects += [(None, "mse", pair) for pair in combinations(range(design.k), 2)]
    for cell in classes.values():
        for claim, quantity, index in subjects:
            term = "*".join(design.terms[j] for j in sorted(set(index)))
            name = claim.claim.label if claim else DERIVED
            verdict = Verdict(name, quantity, tau and float(tau), term, tuple(cell.sizes))
            posed = pose(derivation, tau, cell.sizes[0], claim, quantity, index, tolerance)
            cell.asked.append(_Asked(verdict, claim, index, posed))
    return list(classes.values())


def _judge(
    cell: _Cell, truth: Truth, effort: Effort, methods: list[str], result: Verification
) -> None:
    """Adds the cell's verdicts, truths and notes to the result."""
    answers = _answers(cell, truth, effort, methods, result.notes)
    used = max((answer.get("reps") or 0 for answer in answers), default=0)
    at_n = {}
    for n in cell.sizes:
        reps = min(max(used, DEFAULT_REPS), max(int(_TABLE_SHARE * effort.budget / n), 100))
        at_n[n] = result.truths[cell.tau, n] = _moments(truth, n, effort.reps or reps, methods)
    pending, sizes = iter(answers), Sizes(truth, cell.sizes[0], cell.step)
    for asked in cell.asked:
        fields = next(pending) if isinstance(asked.posed, Question) else asked.posed
        verdict = replace(asked.verdict, **fields)
        beside = comparison(verdict, asked.claim, asked.index, sizes, at_n)
        result.verdicts.append(with_usefulness(verdict, beside))


def _answers(
    cell: _Cell, truth: Truth, effort: Effort, methods: list[str], notes: list[str]
) -> list[Answer]:
    if not cell.questions:
        return []
    for method in methods:
        try:
            ladder = Ladder(truth, cell.sizes[0], cell.step, method == "exact")
            return decide(cell.questions, ladder, effort)
        except ConditionError as error:
            failure = str(error)
            if method != methods[-1] and not isinstance(error, NotCovered):
                notes.append(f"Simulated in place of exact moments: {failure}.")
    return [{"reason": f"no truth to compare with: {failure}"} for _ in cell.questions]


def _moments(truth: Truth, n: int, reps: int, methods: list[str]) -> Moments:
    rank = truth.derivation.design.rank
    for method in methods:
        try:
            return truth.exact(n, rank) if method == "exact" else truth.simulated(n, rank, reps)
        except ConditionError as error:
            failure = str(error)
    return Moments(n, methods[-1], notes=(f"There is no true value: {failure}.",))
