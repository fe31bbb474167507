"""What the algebra found of a printed formula, as the blocks of a document."""

import re
from collections.abc import Iterator

from qbias.audits.paper import Case
from qbias.audits.result import Algebra
from qbias.audits.wording import readable, settings_text
from qbias.output.blocks import Block, Equations, Paragraph
from qsym.theorems.comparison import DIFFERENT, SAME, SAME_BUT_LATTICE
from qsym.theorems.slips import SLIPS

_OUTCOMES = {
    SAME: "It is the derived formula.",
    SAME_BUT_LATTICE: "It is the derived formula less the lattice term, which depends on n.",
    DIFFERENT: "It is not the derived formula.",
}
_DRAWN = "The two were compared to nine digits, at arbitrary values of whatever is left open."
_DIFFERENCE = "The difference is the printed formula less the derived one."
_WRONG = "A term marked wrong is a printed one that must change."
# An earlier release compared coefficients, and left its partial moments undefined.
_COEFFICIENT = "The first coefficient that differs does so by:"
_PARTIAL_MOMENT = re.compile(r"L_\{\d+\}")
_MOMENTS = "Lj and Rj are the means of u^j over u < 0 and over u > 0, each times its probability."


def slip_meaning(name: str) -> str:
    """Empty for a name that is no known slip's."""
    return next((slip.meaning for slip in SLIPS if slip.name == name), "")


def _scope(general: Case | None) -> list[str]:
    """What the algebra took as given, since its formulas hold for that alone."""
    given = dict(general or {})
    n = given.pop("n", None)
    sentences = [f"The comparison is for {settings_text(given)}."] if given else []
    if n:
        sentences.append(f"What follows needs n τ to have the same fractional part as at n = {n}.")
    return sentences


def of_algebra(algebra: Algebra, general: Case | None, is_refuted: bool) -> Iterator[Block]:
    if algebra.outcome not in _OUTCOMES:
        yield Paragraph(f"{algebra.outcome[:1].upper()}{algebra.outcome[1:]}.", "Algebra")
        return
    differs = algebra.outcome == DIFFERENT
    difference = algebra.difference if differs or is_refuted else ""
    corrected = algebra.corrected if differs or is_refuted else ""
    sentences = [*_scope(general), _OUTCOMES[algebra.outcome]]
    if algebra.is_identity_test:
        sentences.append(_DRAWN)
    if differs and not corrected:
        sentences.append("No corrected formula is given.")
    if algebra.note and not corrected:
        sentences.append(f"Note: {algebra.note.rstrip('.')}.")
    yield Paragraph(" ".join(sentences), "Algebra")
    if difference:
        text = f"{_WRONG} {_DIFFERENCE}" if "{wrong}" in difference else _DIFFERENCE
        yield Paragraph(text if algebra.is_identity_test else _COEFFICIENT, introduces=True)
        yield Equations(difference)
    if corrected:
        text = "With bias = b/n and MSE = m1/n + m2/n^2:"
        if algebra.is_identity_test:
            text = "It is the derived one. Any new symbol is defined below it."
        yield Paragraph(text, "The corrected formula", symbols=True, introduces=True)
        yield Equations(corrected)
        if algebra.note:
            yield Paragraph(algebra.note, introduces=True)
    if not algebra.is_identity_test and _PARTIAL_MOMENT.search(difference + corrected):
        yield Paragraph(_MOMENTS, small=True)
    if algebra.slip:
        extent = "the printed formula"
        if not algebra.slip_explains_all:
            extent = "the first coefficient that differs, but not the whole printed formula"
        slip = f"{readable(algebra.slip)}. {slip_meaning(algebra.slip)}".strip()
        yield Paragraph(
            f"{slip} Deriving with this slip gives {extent}.", "A slip that explains it"
        )
    if algebra.holds:
        yield Paragraph(f"{readable('; or '.join(algebra.holds))}.", "It does hold")
