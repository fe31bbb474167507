"""What `verify` says of each claim as a whole. docs/reference.md says what each field means."""

from qbias.results.base import Json, Typed
from qsym.claims.typeset import typeset
from qsym.claims.verdict import Verdict
from qsym.theorems.comparison import Comparison


class Mathematics(Typed):
    lines: list[str]
    latex: str

    @classmethod
    def of(cls, parts: list[tuple[str, str]], where: dict[str, str]) -> "Mathematics":
        found = typeset(parts, where)
        return cls(lines=list(found.lines), latex=found.latex)


class ClaimAlgebra(Typed):
    """`difference` and `corrected` can be typed as claims, with the definitions in `where`."""

    outcome: str
    coefficient: str | None
    wrong_terms: list[str]
    difference: str | None
    corrected: str | None
    where: dict[str, str]
    typeset: Mathematics | None
    slip: str | None
    slip_meaning: str | None
    slip_explains_all: bool
    holds: list[str]
    note: str

    @classmethod
    def of(cls, found: Comparison, known: dict[str, str]) -> "ClaimAlgebra":
        """`known` are the definitions that have been shown with the claim."""
        correction, slip, shown = found.correction, found.slip, None
        if correction:
            parts = [("wrong", term) for term in correction.wrong]
            parts += [("difference", correction.difference), ("corrected", correction.corrected)]
            new = {name: text for name, text in correction.where.items() if name not in known}
            shown = Mathematics.of([part for part in parts if part[1]], new)
        return cls(
            outcome=found.outcome,
            coefficient=found.coefficient,
            wrong_terms=list(correction.wrong) if correction else [],
            difference=(correction.difference or None) if correction else None,
            corrected=correction.corrected if correction else None,
            where=correction.where if correction else {},
            typeset=shown,
            slip=slip.name if slip else None,
            slip_meaning=slip.meaning if slip else None,
            slip_explains_all=found.slip_explains_all,
            holds=list(found.holds),
            note=correction.note if correction else found.reason,
        )


class TriedDesign(Typed):
    """`study` is None where a law is a Python object. `file` is a counterexample's, in --out."""

    design: dict[str, str]
    study: Json | None
    verdicts: list[Verdict]
    file: str | None = None


class GeneralFinding(Typed):
    """`covers` says in words for which designs the claim was taken to be made."""

    verdict: Verdict
    covers: str
    tried: list[TriedDesign]

    @property
    def counterexample(self) -> TriedDesign | None:
        return self.tried[-1] if self.verdict.verdict == "refuted" else None


class ClaimFinding(Typed):
    claim: str
    quantity: str
    typeset: Mathematics
    assumes: list[str]
    algebra: ClaimAlgebra | None = None
    general: GeneralFinding | None = None
