"""What a report shows of each claim: its formula, its algebra, and a general verdict."""

from collections.abc import Iterator

from qbias.output.blocks import Block, Column, Command, Equations, Paragraph, Table, Tabulated
from qbias.output.numbers import short
from qbias.output.verdict_table import claim_labels, limit_columns
from qbias.results.claims import ClaimAlgebra, ClaimFinding, GeneralFinding, Mathematics
from qbias.results.study import StudyResult
from qsym.theorems.comparison import DIFFERENT, NOT_COMPARED, SAME, SAME_BUT_LATTICE

_OUTCOMES = {
    SAME: "It is the derived formula.",
    SAME_BUT_LATTICE: "It is the derived formula less the lattice term, which depends on n.",
    DIFFERENT: "It is not the derived formula.",
    NOT_COMPARED: "It was not compared with the derived formula.",
}
_NOT_DESIGN = ("Estimator", "Score", "Intercept", "n")


def _equations(mathematics: Mathematics) -> Equations:
    return Equations(mathematics.latex, tuple(mathematics.lines))


def _name(finding: ClaimFinding, result: StudyResult) -> str:
    label = claim_labels(result).get(finding.claim, finding.claim)
    if len({each.claim for each in result.claims}) == 1 and label.startswith("claim "):
        return "The claim"
    return label.capitalize() if label.startswith("claim ") else f"The claim {label}"


def as_read(result: StudyResult) -> Iterator[Block]:
    """Each claim about one design, to be set beside the page that it came from."""
    for finding in result.claims:
        if finding.general is None:
            yield from _formula(finding, _name(finding, result))


def _formula(finding: ClaimFinding, name: str) -> Iterator[Block]:
    assumes = f"It assumes: {'; '.join(finding.assumes)}." if finding.assumes else ""
    yield Paragraph(assumes, f"{name}, as it was read", spaced=True)
    yield _equations(finding.typeset)


def findings(result: StudyResult) -> Iterator[Block]:
    for finding in result.claims:
        name, general = _name(finding, result), finding.general
        if general:
            verdict = general.verdict
            at = "" if verdict.tau is None else f" at tau = {short(verdict.tau)}"
            if len(result.claims) > 1:
                text = f"{verdict.reason[0].upper()}{verdict.reason[1:].rstrip('.')}."
                yield Paragraph(text, f"{name} is {verdict.verdict}{at}", spaced=True)
            yield Paragraph(f"{name} is taken to be made for {general.covers}.", spaced=True)
            yield from _formula(finding, name)
        if finding.algebra:
            lead = "Algebra" if general or len(result.claims) == 1 else f"{name}, by algebra"
            yield from _algebra(finding.algebra, lead)
        if general and general.tried:
            yield from _tried(general)


def _algebra(algebra: ClaimAlgebra, lead: str) -> Iterator[Block]:
    sentences = [_OUTCOMES.get(algebra.outcome, algebra.outcome)]
    if algebra.coefficient:
        sentences.append(f"It first differs in {algebra.coefficient}.")
    if count := len(algebra.wrong_terms):
        sentences.append("One term is wrong." if count == 1 else f"{count} terms are wrong.")
    if algebra.difference:
        sentences.append("The difference is the claim less the derived formula.")
    if algebra.note and algebra.corrected:
        sentences.append(algebra.note)
    elif algebra.note:
        sentences.append(f"{'No correction is written' if algebra.coefficient else 'Reason'}:")
        sentences.append(f"{algebra.note}.")
    yield Paragraph(" ".join(sentences), lead, spaced=True)
    if algebra.typeset:
        yield _equations(algebra.typeset)
    if algebra.slip:
        gives = "the claim" if algebra.slip_explains_all else f"the claim's {algebra.coefficient}"
        text = f"{algebra.slip_meaning} Deriving under this slip gives {gives}."
        yield Paragraph(text, f"The slip is {algebra.slip}")
    if algebra.holds:
        yield Paragraph(f"It holds {'; or '.join(algebra.holds)}.", "Special cases")


def _tried(general: GeneralFinding) -> Iterator[Block]:
    example = general.counterexample
    designs = [example] if example else general.tried
    rows = [(str(i), v) for i, each in enumerate(designs, 1) for v in each.verdicts]
    verdicts = [verdict for _, verdict in rows]
    columns = [] if example else [Column("design", [number for number, _ in rows])]
    columns += limit_columns(verdicts)
    columns.append(Column("truth", [verdict.method or "asymptotic" for verdict in verdicts], False))
    notes = []
    for i, each in enumerate(designs, 1):
        parts = [f"{k.lower()} = {v}" for k, v in each.design.items() if k not in _NOT_DESIGN]
        parts.append("an intercept" if each.design.get("Intercept") == "yes" else "no intercept")
        parts += [f"tau = {short(v.tau)}" for v in each.verdicts[:1] if v.tau is not None]
        text = f"{', '.join(parts)}, n = {each.design.get('n')}."
        notes.append(f"Design: {text}" if example else f"Design {i}: {text}")
    notes.append("The bias is b/n and the MSE is m1/n + m2/n^2, as n grows.")
    yield Tabulated(Table("Counterexample" if example else "The truth", columns, tuple(notes)))
    if example and example.file:
        yield Paragraph("With --out, it is written as a study. In that folder, run:")
        yield Command(f"qbias verify {example.file}")
