"""The verdict and the finding that a statement's checks add up to."""

from typing import Any

from qbias.audits import jobs
from qbias.audits.checks import Checker
from qbias.audits.job_queue import JobQueue
from qbias.audits.paper import FORMULAS, Paper, Statement, study_keys
from qbias.audits.result import (
    GARBLED,
    MISPRINT,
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
from qsym.claims.comparison import DIFFERENT
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError


class StatementAudit:
    """Asks its questions when it is made; `entry` needs their answers."""

    def __init__(self, paper: Paper, statement: Statement, queue: JobQueue) -> None:
        self._paper, self._statement = paper, statement
        kind, text = statement.kind, statement.text
        self._printed = Checker(paper, statement, text, queue)
        self._meant = Checker(paper, statement, statement.meant, queue) if statement.meant else None
        self._algebra = self._latex = None
        if statement.general is not None:
            if kind not in ("bias", "mse"):
                raise InputError("general is for a bias or an mse")
            claim = statement.claim(text, self._printed.cases[0])
            self._algebra = queue.ask(jobs.ALGEBRA, paper.settings(statement.general), claim)
        parts = [(kind, text)] if kind in FORMULAS else []
        where = {} if kind == "rate" else used_definitions(text, statement.where)
        if parts or where:
            question = jobs.LatexQuestion(parts=parts, where=where)
            self._latex = queue.ask(jobs.LATEX, {"title": statement.place}, question)

    def entry(self) -> StatementEntry:
        statement, checks, meant = self._statement, self._printed.checks(), None
        if self._meant:
            others, text = self._meant.checks(), " ".join(self._meant.text.split())
            meant = MeantStatement(text=text, verdict=self._verdict(others), checks=others)
        algebra = self._algebra.get() if self._algebra else None
        verdict, finding = self._conclusion(checks, meant.verdict if meant else REFUTED, algebra)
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
            **statement.model_dump(include={"says", "outside", "doubt", "share"}),
            kind=statement.kind,
            text=" ".join(statement.text.split()),
            latex=self._latex.get() if self._latex else None,
            algebra=algebra,
            checks=checks,
            meant=meant,
            counterexample=self._counterexample(checks) if verdict == REFUTED else None,
        )

    def _verdict(self, checks: list[Check]) -> str:
        return overall([check.verdict for check in checks if check.verdict], self._statement.share)

    def _conclusion(
        self, checks: list[Check], meant: str, algebra: Algebra | None
    ) -> tuple[str, str | None]:
        """The verdict and the finding. `meant` is the verdict on what may have been meant."""
        statement, verdict = self._statement, self._verdict(checks)
        if statement.garbled:
            return meant, GARBLED
        if verdict == CONFIRMED and algebra and algebra.outcome == DIFFERENT:
            return INCONCLUSIVE, None
        if verdict != REFUTED:
            return verdict, None
        if statement.doubt:
            return INCONCLUSIVE, None
        finding = {CONFIRMED: MISPRINT, REFUTED: WRONG}.get(meant)
        return REFUTED, OUTSIDE if statement.outside else finding

    def _counterexample(self, checks: list[Check]) -> Counterexample:
        index = next((i for i, check in enumerate(checks) if check.verdict == REFUTED), 0)
        statement, case = self._statement, self._printed.cases[index]
        study = {"format": 1, "title": statement.place, **study_keys(case)}
        if statement.kind == "rate":
            return Counterexample(check=index, study=study | {"claim_rate": statement.text})
        if statement.kind in FORMULAS:
            claim = statement.claim(statement.text, case).model_dump(exclude_unset=True)
            study["claims"] = [{"name": "as printed"} | claim]
            return Counterexample(check=index, study=study)
        return Counterexample(check=index, study=None)
