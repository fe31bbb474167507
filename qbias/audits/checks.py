"""The checks of a statement: one for each case, tau and n."""

import re
from math import isclose
from typing import Any

from qbias.audits import jobs
from qbias.audits.job_queue import JobQueue, PendingAnswer
from qbias.audits.jobs import (
    AssumptionsQuestion,
    LimitAnswer,
    RateQuestion,
    ValueAnswer,
    value_question,
)
from qbias.audits.paper import FORMULAS, Case, Paper, Statement, single_cases
from qbias.audits.result import LEFT_OUT, AtN, Check, Written
from qbias.results.records import finite
from qnum.figures import Figure
from qnum.verdicts.figures import sign_verdict
from qnum.verdicts.rates import read_rate
from qnum.verdicts.sequential import critical_value
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE
from qsym.core.errors import InputError, choice, quoted

_LIMIT_FIELDS = (
    *("term", "verdict", "reason", "coefficient", "claimed", "derived", "estimate", "half_width"),
    *("tolerance", "method", "ladder", "reps"),
)
_SAME = 1e-4  # relative; the engine's quadrature is finer


def sides(inequality: str) -> tuple[str, str]:
    """The side that should be smaller, and the other."""
    outer = [
        sign
        for sign in re.finditer(r"[<>]=?", inequality)
        if inequality.count("(", 0, sign.start()) == inequality.count(")", 0, sign.start())
    ]
    if len(outer) != 1:
        raise InputError(f"holds needs one < or > outside brackets, unlike {quoted(inequality)}")
    left, right = inequality[: outer[0].start()], inequality[outer[0].end() :]
    return (left, right) if "<" in outer[0][0] else (right, left)


class Checker:
    """Checks one text of a statement, the printed or the meant one, in each of its cases."""

    def __init__(self, paper: Paper, statement: Statement, text: str, queue: JobQueue) -> None:
        self._paper, self._statement, self.text = paper, statement, text
        self.cases = [one for case in statement.cases for one in single_cases(paper.settings(case))]
        if not self.cases:
            raise InputError("its cases have an empty list")
        choice(statement.along, ("cases", "tau", "n"), "direction")
        self._pending = [self._ask(case, queue) for case in self.cases]
        self._unmet = [self._ask_unmet(case, queue) for case in self.cases if statement.assumes]

    def _ask_unmet(self, case: Case, queue: JobQueue) -> PendingAnswer[list[str]]:
        if "data" in case:
            raise InputError("assumes is for a stated design, and cannot be checked on data")
        assumes = self._statement.assumes
        where = used_definitions(" ".join(assumes), self._statement.where)
        question = AssumptionsQuestion(assumes=assumes, where=where)
        # Never slow: a quick audit may run this case for the sake of another statement.
        return queue.ask(jobs.UNMET, case | {"slow": False}, question)

    def _ask(self, case: Case, queue: JobQueue) -> list[PendingAnswer[Any]]:
        statement, texts = self._statement, [self.text]
        if statement.kind == "rate":
            return [queue.ask(jobs.LIMITS, case, RateQuestion(rate=read_rate(self.text).text))]
        if statement.kind in FORMULAS:
            # A case that breaks an assumption is measured too, so that the report can show it.
            claim = statement.claim(self.text, case.get("term"), with_assumptions=False)
            return [queue.ask(jobs.LIMITS, case, claim)]
        if statement.kind == "holds":
            low, high = sides(self.text)
            texts = [low, high, f"({high}) - ({low})"]
        questions = [value_question(text, statement.where, case) for text in texts]
        return [queue.ask(jobs.VALUES, case, question) for question in questions]

    def checks(self) -> list[Check]:
        checks = list(map(self._check, self.cases, self._pending))
        for i, pending in enumerate(self._unmet):
            checks[i] = checks[i].having(unmet=pending.get())
        return self._with_rises(checks) if self._statement.kind == "rises" else checks

    def _check(self, case: Case, pending: list[PendingAnswer[Any]]) -> Check:
        check = Check(
            case=self._paper.departures(case),
            tau=case.get("tau"),
            n=case.get("n"),
            term=case.get("term"),
            verdict=INCONCLUSIVE,
            reason=LEFT_OUT,
        )
        answers = [answer for each in pending if (answer := each.get())]
        if not answers:
            return check
        if isinstance(answers[0], LimitAnswer):
            return _with_limit(check, answers[0])
        return _with_values(check, answers, critical_value(len(self.cases)), case.get("reps"))

    def _with_rises(self, checks: list[Check]) -> list[Check]:
        """Each check after the first of its series says whether the value rose."""
        along, judged = self._statement.along, []
        latest: dict[str, Check] = {}
        for case, check in zip(self.cases, checks, strict=True):
            fixed = {k: case.get(k) for k in ("term", "tau")} if along == "cases" else case
            series = str(fixed | {along: None})
            if before := latest.get(series):
                unmet = [*dict.fromkeys([*before.unmet, *check.unmet])]  # it rests on both cases
                judged.append(check.having(verdict=_rise_verdict(before, check), unmet=unmet))
            else:
                judged.append(check.having(verdict=None))
            latest[series] = check
        return judged


def _rise_verdict(before: Check, after: Check) -> str:
    low, high = before.values[0], after.values[0]
    if low is None or high is None or before.half_width is None or after.half_width is None:
        return INCONCLUSIVE
    return sign_verdict(Figure(high - low, before.half_width + after.half_width), 1.0)


def _with_values(check: Check, answers: list[ValueAnswer], z: float, reps: Written) -> Check:
    """The answers are an inequality's two sides and its margin; or one value, that should rise."""
    figures = [Figure(*answer.figure) for answer in answers]
    return check.having(
        term=answers[-1].term,
        verdict=sign_verdict(figures[-1], z),
        reason=answers[0].reason,
        method=answers[-1].method,
        values=[finite(figure.value) for figure in figures[:2]],
        reps=reps,
        half_width=finite(z * figures[-1].se),
    )


def _with_limit(check: Check, answer: LimitAnswer) -> Check:
    at_n = None
    if answer.formula is not None and answer.truth is not None:
        at_n = AtN.model_validate(answer, from_attributes=True)
    check = check.having(**{name: getattr(answer, name) for name in _LIMIT_FIELDS}, at_n=at_n)
    if check.verdict != CONFIRMED or check.claimed is None or check.derived is None:
        return check
    if isclose(check.claimed, check.derived, rel_tol=_SAME, abs_tol=_SAME * (check.tolerance or 0)):
        return check
    reason = "it is not the derived value, but the two are within the tolerance of each other"
    return check.having(verdict=INCONCLUSIVE, reason=reason)
