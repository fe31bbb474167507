"""The verdict and the finding that a statement's checks add up to."""

from qbias.audits.checks import Reading
from qbias.audits.job_queue import Desk, study_keys
from qbias.audits.paper import FORMULAS, Paper, Statement
from qbias.files import slug
from qbias.results.records import Record
from qsym.claims.comparison import DIFFERENT
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError

WRONG, OUTSIDE, MISPRINT, GARBLED = (
    "wrong",
    "outside its assumptions",
    "misprint",
    "garbled in our copy",
)


class StatementAudit:
    """Asks its questions when it is made; `record` needs their answers."""

    def __init__(self, paper: Paper, statement: Statement, desk: Desk) -> None:
        self._paper, self._statement, self._desk = paper, statement, desk
        self._printed = Reading(paper, statement, statement.text, desk)
        self._meant = statement.meant and Reading(paper, statement, statement.meant, desk)
        self._algebra = self._formula = None
        if statement.general is not None:
            if statement.kind not in ("bias", "mse"):
                raise InputError("general is for a bias or an mse")
            claim = self._printed.claim(self._printed.cases[0])
            self._algebra = desk.ask("algebra", paper.settings(statement.general), claim)
        if statement.kind != "rate":
            where = used_definitions(statement.text, statement.where)
            name, text = statement.kind, statement.text
            parts = [[name, text]] if name in FORMULAS else []
            if parts or where:
                question = {"parts": parts, "where": where}
                self._formula = desk.ask("typeset", {"title": statement.place}, question)

    def _conclusion(self, algebra: Record | None) -> tuple[str, str | None]:
        statement, verdict = self._statement, self._printed.verdict()
        meant = self._meant.verdict() if self._meant else REFUTED
        if statement.garbled:
            return meant, GARBLED
        if verdict == CONFIRMED and algebra and algebra["outcome"] == DIFFERENT:
            return INCONCLUSIVE, None
        if verdict != REFUTED:
            return verdict, None
        if statement.doubt:
            return INCONCLUSIVE, None
        finding = {CONFIRMED: MISPRINT, REFUTED: WRONG}.get(meant)
        return REFUTED, OUTSIDE if statement.outside else finding

    def record(self) -> Record:
        statement, checks = self._statement, self._printed.checks()
        algebra = self._desk.answer(self._algebra)
        verdict, finding = self._conclusion(algebra)
        taus, terms = ({check[key] for check in checks} for key in ("tau", "term"))
        kind = statement.kind
        return {
            "paper": self._paper.paper,
            "claim": statement.place,
            "id": slug(statement.place),
            "quantity": "inequality" if kind in ("holds", "rises") else kind,
            "tau": taus.pop() if len(taus) == 1 else None,
            "term": (terms.pop() if len(terms) == 1 else None) or "all",
            "verdict": verdict,
            "finding": finding,
            **statement.model_dump(include={"says", "outside", "doubt", "share"}),
            "kind": kind,
            "text": " ".join(statement.text.split()),
            "latex": self._desk.answer(self._formula),
            "algebra": algebra,
            "checks": checks,
            "meant": self._meant
            and {"text": " ".join(self._meant.text.split()), "verdict": self._meant.verdict()}
            | {"checks": self._meant.checks()},
            "counterexample": self._counterexample(checks) if verdict == REFUTED else None,
        }

    def _counterexample(self, checks: list[Record]) -> Record:
        """The first check that fails; and a study that `verify` refutes, if it is of that kind."""
        index = next((i for i, check in enumerate(checks) if check["verdict"] == REFUTED), 0)
        case, kind = self._printed.cases[index], self._statement.kind
        study = {"format": 1, "title": self._statement.place, **study_keys(case)}
        if kind == "rate":
            return {"check": index, "study": study | {"claim_rate": self._printed.text}}
        if kind in FORMULAS:
            claim = {"name": "as printed"} | self._printed.claim(case)
            return {"check": index, "study": study | {"claims": [claim]}}
        return {"check": index, "study": None}
