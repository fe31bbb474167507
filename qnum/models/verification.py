"""Verifies claims, or the program's own derivation, over a grid of tau and n."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from qnum.exact.moments import NotCovered
from qnum.models.base import Cell, Measures, Request
from qnum.models.simulation import model_of
from qnum.moments import Moments
from qnum.parallel.workers import Workers, one_blas_thread
from qnum.simulation.run import check_settings
from qnum.simulation.runner import Progress, Runner
from qnum.verdicts.sequential import Effort, decide
from qnum.verdicts.usefulness import with_usefulness
from qsym.claims.claim import Claim
from qsym.claims.verdict import Verdict
from qsym.core.errors import ConditionError, InputError, choice, option
from qsym.core.reader import as_list
from qsym.equations.derivation import AnyDerivation
from qsym.model.design import Design
from qsym.two_stage.reading import TwoStageDesign

METHODS = ("auto", "exact", "simulation")

_AMPLE_ROWS = 1e8  # a smaller budget decides little, so it is no quicker way to a verdict


@dataclass(frozen=True)
class Verification:
    """`verdicts`, and `truths`: the moments at each (tau, n) that was asked for."""

    verdicts: list[Verdict]
    truths: dict[tuple[sp.Rational | None, int], Moments]
    notes: list[str]


@one_blas_thread()
def verify(
    design: Design | AnyDerivation | TwoStageDesign,
    tau: Iterable[object] | object,
    n: Iterable[int] | int,
    claims: Sequence[Claim] | Claim = (),
    *,
    rates: Sequence[str] | str = (),
    method: str = "auto",
    tolerance: float | None = None,
    reps: int | None = None,
    budget: float | None = None,
    off_diagonal: bool = False,
    draws: int | None = None,
    seed: int = 0,
    workers: Workers | Runner | None = None,
    progress: Progress | None = None,
) -> Verification:
    """Compare claimed coefficients with lim n × bias and lim n² × (MSE − m1/n).

    With no claims, the derivation itself is judged. Each verdict also says how far the formula is
    from the truth at each n, and from which n it is within 10%. One value needs no list.

    Args:
        design: A design, or a derivation of it under another convention.
        rates: Claimed powers of n, such as "bahadur=-3/4", or bounds, such as "moments<=-1". The
            tolerance is then on the power.
        method: "exact", "simulation", or "auto": exact where that is the quicker way to a verdict,
            unless `reps` is given.
        tolerance: Confirm a claim if the interval for its error lies inside ± this share of its
            size, and refute it if that lies wholly outside. By default no claim is confirmed that
            the truth excludes by more than 1%, and exact moments refute it.
        reps: A fixed number of replications. By default they grow until there is a decision.
        budget: The most rows (replications times n) to draw for each ladder; by default 1e9,
            which typed equations divide by their number; in a two-stage model 1e8, or 3e8 for b.
        off_diagonal: Also judge the derived MSE matrix off its diagonal.
        draws: In a two-stage model, bootstrap draws for each replication.
        workers: A number of threads, or a `concurrent.futures` executor.

    >>> from qsym import Claim, read_design
    >>> claim = Claim("bias", "(1 - tau)/n")
    >>> verify(read_design("uniform(0, 1)", ties="upper"), 0.3, 50, claim).verdicts[0].verdict
    'confirmed'
    """
    model, sizes = model_of(design, Measures(draws=draws)), as_list(n)
    budget = model.default_budget(as_list(claims)) if budget is None else budget
    _check(method, tolerance, budget, reps)
    check_settings(reps, seed)
    claims, rates, runner = as_list(claims), as_list(rates), Runner.of(workers, progress)
    if not (sizes or (rates and not claims)):
        raise InputError(f"verify needs n, as in {option('n', 100)}")
    request = Request(sizes, claims, rates, tolerance, off_diagonal, reps, budget, seed, runner)
    taus = [model.checked_tau(value, sizes, "verify") for value in as_list(tau)]
    cells = [cell for value in taus for cell in model.cells(value, request)]
    effort = Effort(reps, budget, sum(map(_count_limits, cells)) + len(taus) * len(rates))
    result = Verification([], {}, [])
    for cell in cells:
        methods = _quicker_first(cell, effort, result.notes) if method == "auto" else [method]
        _judge(cell, effort, methods, result)
    for value in taus:
        result.verdicts.extend(model.rate_verdicts(value, request, effort))
    return result


def _check(method: str, tolerance: float | None, budget: float, reps: int | None) -> None:
    choice(method, METHODS, "method")
    if method == "exact" and reps is not None:
        raise InputError(f"exact moments take no replications; leave out {option('reps')}")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the tolerance is a share between 0 and 1, not {tolerance:g}")
    if not 0 < budget < 1e18:
        raise InputError(f"the budget is a positive number of rows, not {budget:g}")


def _count_limits(cell: Cell) -> int:
    """Claims about the same limit share its interval."""
    return len({(q.coefficient, q.index) for each in cell.asked if (q := each.question)})


def _quicker_first(cell: Cell, effort: Effort, notes: list[str]) -> list[str]:
    if effort.reps:
        return ["simulation"]
    if cell.exact_work() > max(effort.budget, _AMPLE_ROWS):
        asking = option("method", "exact")
        notes.append(f"Simulated, since exact moments would take longer; {asking} asks for them.")
        return ["simulation"]
    return ["exact", "simulation"]


def _judge(cell: Cell, effort: Effort, methods: list[str], result: Verification) -> None:
    """Adds the cell's verdicts, truths and notes to the result."""
    verdicts = _decided(cell, effort, methods, result.notes)
    used = max((verdict.reps or 0 for verdict in verdicts), default=0)
    at_n = {n: _truth(cell, n, used, methods) for n in cell.sizes}
    result.truths.update({(cell.tau, n): moments for n, moments in at_n.items()})
    for i, verdict in enumerate(verdicts):
        beside = cell.comparison(i, verdict, at_n)
        result.verdicts.append(verdict if beside is None else with_usefulness(verdict, beside))


def _decided(cell: Cell, effort: Effort, methods: list[str], notes: list[str]) -> list[Verdict]:
    if not _count_limits(cell):
        return [each.verdict for each in cell.asked]
    for method in methods:
        try:
            return decide(cell.asked, cell.ladder(method == "exact"), effort)
        except ConditionError as error:
            reason = f"no truth to compare with: {error}"
            if method != methods[-1] and not isinstance(error, NotCovered):
                notes.append(f"Simulated in place of exact moments: {error}.")
    return [replace(a.verdict, reason=reason) if a.question else a.verdict for a in cell.asked]


def _truth(cell: Cell, n: int, ladder_reps: int, methods: list[str]) -> Moments:
    for method in methods:
        try:
            return cell.truth(n, method == "exact", ladder_reps)
        except ConditionError as error:
            failure = str(error)
    return Moments(n, methods[-1], notes=(f"There is no true value: {failure}.",))
