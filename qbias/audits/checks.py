"""The checks of one reading of a statement: one for each case, tau and n."""

import re
from itertools import pairwise
from math import isclose

from qbias.audits.job_queue import Desk, Ticket, cells
from qbias.audits.paper import FORMULAS, Case, Paper, Statement
from qbias.results.records import Record, finite
from qnum.figures import Figure
from qnum.verdicts.figures import overall, sign_verdict
from qnum.verdicts.rates import read_rate
from qnum.verdicts.sequential import critical_value
from qsym.claims.expressions import used_definitions
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE
from qsym.core.errors import InputError, choice, quoted

LEFT_OUT = "left out of the quick audit"

_CHECK_FIELDS = (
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


class Reading:
    """One reading of a statement, the printed or the meant one, in each of its cases."""

    def __init__(self, paper: Paper, statement: Statement, text: str, desk: Desk) -> None:
        self._paper, self.statement, self.text, self._desk = paper, statement, text, desk
        self.cases = [cell for case in statement.cases for cell in cells(paper.settings(case))]
        if not self.cases:
            raise InputError("its cases have an empty list")
        choice(statement.along, ("cases", "tau", "n"), "direction")
        self._tickets = [self._ask(case) for case in self.cases]

    def claim(self, case: Case) -> Record:
        claim = self.statement.claim(self.text, case.get("term")).model_dump(exclude_none=True)
        return claim | {"where": used_definitions(self.text, self.statement.where)}

    def _ask(self, case: Case) -> list[Ticket]:
        kind, ask = self.statement.kind, self._desk.ask
        if kind == "rate":
            return [ask("verdicts", case, {"rate": read_rate(self.text).text})]
        if kind in FORMULAS:
            return [ask("verdicts", case, self.claim(case))]
        texts = [self.text]
        if kind == "holds":
            low, high = texts = [*sides(self.text)]
            texts.append(f"({high}) - ({low})")
        return [ask("values", case, value_question(t, self.statement.where, case)) for t in texts]

    def checks(self) -> list[Record]:
        answers = [[self._desk.answer(ticket) for ticket in each] for each in self._tickets]
        kind, z = self.statement.kind, critical_value(len(self.cases))
        found = [
            {"case": self._paper.departures(case)}
            | {key: case.get(key) for key in ("tau", "n", "term")}
            | {"verdict": INCONCLUSIVE, "reason": LEFT_OUT}
            for case in self.cases
        ]
        for check, case, own in zip(found, self.cases, answers, strict=True):
            if own[0] is None:
                continue
            if kind not in ("holds", "rises"):
                check |= _limit_check(own[0]) | {"at_n": _at_n(own[0])}
                continue
            figures = [Figure(*each["figure"]) for each in own]
            check |= {key: own[-1][key] for key in ("term", "method")}
            check |= {
                "values": [finite(each.value) for each in figures[:2]],
                "reps": case.get("reps"),
            }
            check |= {"half_width": finite(z * figures[-1].se), "reason": own[0].get("reason", "")}
            check["verdict"] = sign_verdict(figures[-1], z) if kind == "holds" else None
        if kind == "rises":
            self._judge_rises(found)
        return found

    def _judge_rises(self, checks: list[Record]) -> None:
        """Each check after the first of its chain says whether the value rose."""
        along = self.statement.along
        chains: dict[str, list[Record]] = {}
        for case, check in zip(self.cases, checks, strict=True):
            fixed = {k: case.get(k) for k in ("term", "tau")} if along == "cases" else case
            chains.setdefault(str(fixed | {along: None}), []).append(check)
        for chain in chains.values():
            chain[0]["verdict"] = None
            for before, after in pairwise(chain):
                low, high = (each.get("values", [None])[0] for each in (before, after))
                after["verdict"] = INCONCLUSIVE
                if low is not None and high is not None:
                    rise = Figure(high - low, before["half_width"] + after["half_width"])
                    after["verdict"] = sign_verdict(rise, 1.0)

    def verdict(self) -> str:
        verdicts = [check["verdict"] for check in self.checks() if check["verdict"]]
        return overall(verdicts, self.statement.share)


def value_question(text: str, where: dict[str, str], case: Case) -> Record:
    return {"value": text.strip(), "where": used_definitions(text, where), "term": case.get("term")}


def _limit_check(answer: Record) -> Record:
    check = {key: answer[key] for key in _CHECK_FIELDS}
    claimed, derived = check["claimed"], check["derived"]
    is_near_miss = check["verdict"] == CONFIRMED and derived is not None
    if is_near_miss and not isclose(
        claimed, derived, rel_tol=_SAME, abs_tol=_SAME * check["tolerance"]
    ):
        reason = "it is not the derived value, but the two are within the tolerance of each other"
        return check | {"verdict": INCONCLUSIVE, "reason": reason}
    return check


def _at_n(answer: Record) -> Record | None:
    keys = ("formula", "derived_at_n", "truth", "truth_se", "truth_method")
    return None if None in (answer["formula"], answer["truth"]) else {k: answer[k] for k in keys}
