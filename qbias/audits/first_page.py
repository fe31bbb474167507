"""The audit's findings on one page: the papers, and each root cause with its size and remedy."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from qbias.audits.algebra import slip_meaning
from qbias.audits.causes import by_cause
from qbias.audits.checks import sides
from qbias.audits.evidence import link, sentence
from qbias.audits.result import COMPUTED, OWN, AuditResult, Check, StatementEntry
from qbias.audits.wording import FIGURES, readable
from qbias.output.blocks import Block, Column, Paragraph, Table, Tabulated
from qbias.output.numbers import decimals, fixed, listed
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import InputError
from qsym.core.reader import syntax_tree
from qsym.core.rounding import percent

_CAUTION = (
    "A verdict is about the version that the paper's section names, as it was transcribed for "
    "this audit. A misprint may be the transcription's: check the page before you cite one."
)
_CAUSES = (
    "The size is that in one counterexample, whose design is in the statement's section. A cause "
    "is computed where deriving with that slip gives the printed term; the others, and the words "
    "of a correction, are our reading of the paper. A statement is counted under one cause, and "
    "may have further faults."
)
_THREE_AUTHORS = re.compile(r", .* and .* (?=\(\d{4})")
_LIMITS = {
    "b": "n × bias",
    "m1": "n × MSE",
    "m2": "The MSE's coefficient of 1/n²",
    "limit": "The bias",
    "variance": "n × variance",
}


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def title(audit: AuditResult) -> str:
    if len(audit.papers) == 1:
        return f"An audit of {audit.papers[0].name}"
    return f"An audit of the formulas and tables of {len(audit.papers)} papers"


def _statements(audit: AuditResult) -> list[StatementEntry]:
    return [entry for entry in audit.verdicts if isinstance(entry, StatementEntry)]


def tally(audit: AuditResult) -> Paragraph:
    statements = _statements(audit)
    counts = Counter(entry.verdict for entry in statements)
    numbers = {"statement": len(statements), "printed table": len(audit.verdicts) - len(statements)}
    judged = listed([counted(number, noun) for noun, number in numbers.items() if number])
    text = (
        f"This audit sets {judged or 'the figures below'} against exact small-sample moments, or "
        "against a simulation of the estimator."
    )
    if statements:
        parts = [f"{counts[word]} {word}" for word in (CONFIRMED, REFUTED, INCONCLUSIVE)]
        text += f" Of the statements, it finds {listed(parts)}."
    return Paragraph(f"{text} {_CAUTION}")


def papers(audit: AuditResult) -> Tabulated:
    counts = Counter((entry.paper, entry.verdict) for entry in _statements(audit))
    columns = [Column("paper", [paper.title for paper in audit.papers], False, share=0.72)]
    columns += [
        Column(word, [str(counts[p.paper, word]) for p in audit.papers], group="Statements")
        for word in (CONFIRMED, REFUTED, INCONCLUSIVE)
    ]
    links = tuple(f"{paper.paper}.md" for paper in audit.papers)
    return Tabulated(Table("The papers", columns), "audit:papers", links)


def causes(audit: AuditResult) -> Iterator[Block]:
    names = {paper.paper: _THREE_AUTHORS.sub(" et al. ", paper.name) for paper in audit.papers}
    order = {paper: i for i, paper in enumerate(names)}
    groups = sorted(by_cause(audit.verdicts).items(), key=lambda pair: order.get(pair[0][0], 0))
    if not groups:
        return
    rows, links = [], []
    for (paper, name), group in groups:
        chief = max(group, key=_standing)
        place = f"{names.get(paper, paper)}: {chief.claim}"
        if len(group) > 1:
            place += f", and {len(group) - 1} more"
        rows.append((place, _cause(name, group), _size(chief), _correction(chief, group)))
        links.append(link(chief))
    shares = {"where": 0.24, "cause": 0.29, "size": 0.2, "correction": 0.22}
    columns = [
        Column(header, list(cells), numeric=False, share=share)
        for (header, share), cells in zip(shares.items(), zip(*rows, strict=True), strict=True)
    ]
    total = counted(sum(len(group) for _, group in groups), "refuted statement")
    table = Table(f"{counted(len(groups), 'cause')} of {total}", columns, (_CAUSES,))
    yield Tabulated(table, "audit:causes", tuple(links))


def _standing(entry: StatementEntry) -> tuple[bool, bool]:
    """A group is shown by a main result if it has one, or else by a statement that follows none."""
    return entry.main, entry.follows is None


def _cause(name: str, group: list[StatementEntry]) -> str:
    sources = [entry.cause.source if entry.cause else OWN for entry in group]
    if OWN in sources:
        return "None is named."
    words = f"{sentence(readable(name))} {slip_meaning(name)}".strip()
    if computed := sources.count(COMPUTED):
        extent = "" if computed == len(group) else f" for {computed} of the {len(group)}"
        return f"{words} Computed{extent}."
    return words


def _correction(chief: StatementEntry, group: list[StatementEntry]) -> str:
    if stated := [entry.correction for entry in (chief, *group) if entry.correction]:
        return stated[0]
    if chief.algebra and chief.algebra.corrected:
        return "Its section has the formula."
    if chief.meant and chief.meant.verdict == CONFIRMED:
        return "Its section has a version that is confirmed."
    return "None is given."


def _size(entry: StatementEntry) -> str:
    check = entry.checks[entry.counterexample.check if entry.counterexample else 0]
    at_n = check.at_n
    if at_n and at_n.truth_method == "exact" and entry.kind in ("bias", "mse"):
        places = decimals([at_n.truth, at_n.formula]) - 3
        name = "Bias" if entry.kind == "bias" else "MSE"
        printed, truth = fixed(at_n.formula, places), fixed(at_n.truth, places)
        return _signed(f"{name} at n = {check.n}: printed {printed}, exact {truth}.")
    if check.estimate is not None and check.claimed is not None:
        places = decimals([check.estimate, check.claimed], [check.half_width])
        places = min(places, decimals([check.estimate, check.claimed]) - 3)
        printed, truth = fixed(check.claimed, places), fixed(check.estimate, places)
        if check.half_width and round(check.half_width, places):
            truth += f" ± {fixed(check.half_width, places)}"
        if entry.kind == "rate":
            return _signed(f"Power of n: printed {printed}, measured {truth}.")
        name = _LIMITS.get(check.coefficient or entry.kind, "It")
        return _signed(f"{name} tends to {truth}, not {printed}.")
    if entry.kind == "holds":
        with suppress(InputError):
            return _signed(_violation(entry.text, check))
    return "See its section."


def _signed(text: str) -> str:
    return text.replace(" -", " −")


def _violation(inequality: str, check: Check) -> str:
    low, high = check.values
    if low is None or high is None:
        return "See its section."
    for side, value in zip(map(str.strip, sides(inequality)), (low, high), strict=True):
        if side in FIGURES:
            return sentence(f"{FIGURES[side][1]} is {value:.2g}")
    match syntax_tree(sides(inequality)[0].strip()):
        case ast.Call(func=ast.Name(id="abs"), args=[ast.BinOp(op=ast.Sub(), right=target)]):
            is_share = isinstance(target, ast.Name) and target.id == "1"
            return (
                f"The figure checked is off by {percent(low) if is_share else format(low, '.2g')}."
            )
    return f"It needs {low:.3g} to be below {high:.3g}."
