"""The verdict and the finding that a statement's checks add up to."""

from typing import Any

from qbias.audits import jobs
from qbias.audits.checks import Checker
from qbias.audits.job_queue import JobQueue, PendingAnswer
from qbias.audits.paper import FORMULAS, Paper, Statement, study_keys
from qbias.audits.result import (
    GARBLED,
    MISPRINT,
    ONE_READING,
    OUTSIDE,
    WRONG,
    Algebra,
    Check,
    Counterexample,
    MeantStatement,
    StatementEntry,
)
from qbias.files import slug
from qnum.verdicts.figures import overall
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError
from qsym.theorems.comparison import DIFFERENT

_AS_STATED = {
    *("says", "outside", "doubt", "share", "assumes", "general", "readings", "follows", "main"),
    "correction",
}


def _overall(checks: list[Check], share: float | None) -> str:
    """With no case to go by, nothing is decided."""
    verdicts = [check.verdict for check in checks if check.verdict]
    return overall(verdicts, share) if verdicts else INCONCLUSIVE


class StatementAudit:
    """Asks its questions when it is made; `entry` needs their answers."""

    def __init__(self, paper: Paper, statement: Statement, queue: JobQueue) -> None:
        self._paper, self._statement = paper, statement
        text = statement.text
        self._printed = Checker(paper, statement, text, queue)
        self._meant = Checker(paper, statement, statement.meant, queue) if statement.meant else None
        if statement.readings and not statement.meant:
            raise InputError("readings names two, so the second one's formula is needed, as meant")
        self._algebra = self._ask_algebra(text, queue)
        self._meant_algebra = self._ask_algebra(statement.meant, queue)
        self._latex = self._ask_latex(text, queue)
        self._meant_latex = self._ask_latex(statement.readings and statement.meant, queue)

    def _ask_latex(self, text: str | None, queue: JobQueue) -> PendingAnswer[str] | None:
        statement = self._statement
        if not text or statement.kind == "rate":
            return None
        where = used_definitions(text, statement.where)
        if statement.kind in FORMULAS:
            name = "MSE" if statement.kind == "mse" else statement.kind
            question = jobs.LatexQuestion(parts=[(name, text)], where=where)
        elif where:  # an inequality is shown as typed, so only its definitions are typeset
            question = jobs.LatexQuestion(parts=[*reversed(where.items())], where={})
        else:
            return None
        return queue.ask(jobs.LATEX, {"title": statement.place}, question)

    def _ask_algebra(self, text: str | None, queue: JobQueue) -> PendingAnswer[Algebra] | None:
        statement = self._statement
        if statement.general is None or not text:
            return None
        if statement.kind not in ("bias", "mse"):
            raise InputError("general is for a bias or an mse")
        claim = statement.claim(text, self._printed.cases[0].get("term"))
        return queue.ask(jobs.ALGEBRA, self._paper.settings(statement.general), claim)

    def entry(self) -> StatementEntry:
        statement, checks, meant = self._statement, self._printed.checks(), self._meant_statement()
        algebra = self._algebra.get() if self._algebra else None
        verdict, finding = self._conclusion(checks, algebra, meant)
        taus, terms = {check.tau for check in checks}, {check.term or "all" for check in checks}
        quantity: Any = "inequality" if statement.kind in ("holds", "rises") else statement.kind
        return StatementEntry(
            paper=self._paper.paper,
            claim=statement.place,
            id=slug(statement.place),
            quantity=quantity,
            tau=taus.pop() if len(taus) == 1 else None,
            term=terms.pop() if len(terms) == 1 else "all",
            verdict=verdict,
            finding=finding,
            **statement.model_dump(include=_AS_STATED),
            stated_cause=statement.cause,
            kind=statement.kind,
            text=" ".join(statement.text.split()),
            latex=self._latex.get() if self._latex else None,
            algebra=algebra,
            checks=checks,
            meant=meant,
            counterexample=self._counterexample(checks) if verdict == REFUTED else None,
        )

    def _meant_statement(self) -> MeantStatement | None:
        if self._meant is None:
            return None
        checks = self._meant.checks()
        algebra = self._meant_algebra.get() if self._meant_algebra else None
        return MeantStatement(
            text=" ".join(self._meant.text.split()),
            verdict=self._verdict(checks, algebra),
            checks=checks,
            latex=self._meant_latex.get() if self._meant_latex else None,
            algebra=algebra,
        )

    def _verdict(self, checks: list[Check], algebra: Algebra | None) -> str:
        """On one text, by the cases that meet the assumptions."""
        statement = self._statement
        if statement.doubt or statement.outside:
            return INCONCLUSIVE
        verdict = _overall([check for check in checks if not check.unmet], statement.share)
        differs = algebra is not None and algebra.outcome == DIFFERENT
        return INCONCLUSIVE if verdict == CONFIRMED and differs else verdict

    def _conclusion(
        self, checks: list[Check], algebra: Algebra | None, meant: MeantStatement | None
    ) -> tuple[str, str | None]:
        """The verdict and the finding."""
        statement, verdict = self._statement, self._verdict(checks, algebra)
        if statement.garbled:
            return (meant.verdict if meant else INCONCLUSIVE), GARBLED
        if statement.readings and meant and meant.verdict != verdict:
            return INCONCLUSIVE, ONE_READING if REFUTED in (verdict, meant.verdict) else None
        if verdict == REFUTED:
            other = meant.verdict if meant else REFUTED
            return REFUTED, {CONFIRMED: MISPRINT, REFUTED: WRONG}.get(other)
        outside = [check for check in checks if check.unmet or statement.outside]
        if verdict == INCONCLUSIVE and outside and _overall(outside, statement.share) == REFUTED:
            return INCONCLUSIVE, OUTSIDE
        return verdict, None

    def _counterexample(self, checks: list[Check]) -> Counterexample:
        index = next((i for i, c in enumerate(checks) if c.verdict == REFUTED and not c.unmet), 0)
        statement, case = self._statement, self._printed.cases[index]
        study = {"format": 1, "title": statement.place, **study_keys(case)}
        if statement.kind == "rate":
            return Counterexample(check=index, study=study | {"claim_rate": statement.text})
        if statement.kind in FORMULAS:
            claim = statement.claim(statement.text, checks[index].term).model_dump(
                exclude_unset=True
            )
            study["claims"] = [{"name": "as printed"} | claim]
            return Counterexample(check=index, study=study)
        return Counterexample(check=index, study=None)
