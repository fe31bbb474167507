"""What an appendix says about one part, apart from how a medium renders it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from qbias.output import claim_page, csv, latex, markdown, plot, study_plot
from qbias.output.answer import answer
from qbias.output.blocks import (
    Block,
    Command,
    Equations,
    Heading,
    Items,
    Paragraph,
    Picture,
    ProofBlock,
    Tabulated,
)
from qbias.output.proof_page import proof_blocks
from qbias.output.report_page import tables_of
from qbias.results.appendix import Part, TypesetStep
from qbias.results.base import Result
from qbias.results.claims import ClaimFinding, Mathematics
from qbias.results.study import StudyResult
from qsym.proofs.printing import rejoined

_MODEL = (
    "The model is linear, its rows are independent, and the error is centred so that the "
    "estimator's target is zero. The expansion needs a nonsingular Jacobian, finite moments, and a "
    "density that is twice differentiable wherever the score breaks."
)
_TRACE = "Every term as the program found it. This part has its own notation, with indices."
_FIT_CAPTION = "Estimates and corrected estimates with their intervals, over the estimated bias."


def _reproduction(result: Result) -> str:
    text = f"Computed with qbias {result.version}."
    if not isinstance(result, StudyResult):
        return text
    reps = [row.reps for row in result.rows] + [verdict.reps for verdict in result.verdicts]
    if run := sorted(count for count in reps if count):
        counts = " to ".join(f"{count:,}" for count in dict.fromkeys([run[0], run[-1]]))
        text += f" The simulations use seed {result.seed} and {counts} replications at each n."
    return text


def _steps(steps: Sequence[TypesetStep]) -> Iterator[Block]:
    for step in steps:
        yield Paragraph(step.text, step.title, symbols=True)
        if step.latex:
            yield Equations(step.latex)


def _without_proof(part: Part, label: str) -> Iterator[Block]:
    """A two-stage model, a fit, or a file that was saved without a proof."""
    result = part.result
    yield Heading("Model and conditions")
    yield Items(result.design)
    is_expanded = isinstance(result, StudyResult) and not result.two_stage
    conditions = [_MODEL, *part.conditions] if is_expanded else part.conditions
    if conditions:
        yield Paragraph(" ".join(conditions), symbols=True)
    for heading, steps in (("Derivation", part.steps), ("Proposition", part.proposition)):
        if steps:
            yield Heading(heading, label=f"{label}:{heading.lower()}")
        yield from _steps(steps)


def _without_corrected(finding: ClaimFinding) -> ClaimFinding:
    """In one design, a claim once corrected is the proposition, which is already on the page."""
    algebra = finding.algebra
    if finding.general or not (algebra and algebra.difference):
        return finding
    parts = [*(("wrong", term) for term in algebra.wrong_terms), ("difference", algebra.difference)]
    return finding.having(algebra=algebra.having(typeset=Mathematics.of(parts, algebra.where)))


def _without_files(finding: ClaimFinding) -> ClaimFinding:
    """Only `verify` writes a counterexample's file, so the page must not point to one."""
    if finding.general is None:
        return finding
    tried = [each.having(file=None) for each in finding.general.tried]
    return finding.having(general=finding.general.having(tried=tried))


def _claims(part: Part, result: StudyResult) -> Iterator[Block]:
    result = result.having(claims=list(map(_without_files, result.claims)))
    if part.proof and not part.trace:
        result = result.having(claims=list(map(_without_corrected, result.claims)))
    if part.proof and any(len(claim.typeset.lines) > 1 for claim in result.claims):
        yield Paragraph("A claim keeps its own symbols, which need not be those of the proof.")
    for block in (*claim_page.as_read(result), *claim_page.findings(result)):
        yield Equations(rejoined(block.latex)) if isinstance(block, Equations) else block


def _evidence(part: Part, label: str, figure: str | None) -> Iterator[Block]:
    result, tables = part.result, tables_of(part.result)
    study = result if isinstance(result, StudyResult) else None
    if tables or figure or (study and study.claims):
        yield Heading("Evidence" if result.command == "verify" else "Results")
    if tables and part.proof and result.command == "derive":
        yield Paragraph(
            "These are the formulas' values. They have not been checked against the truth."
        )
    if study and not any(claim.general for claim in study.claims):  # those lead with their own
        yield from (replace(verdict, symbols=True) for verdict in answer(study))
    yield from (Tabulated(table, f"{label}:table{i}") for i, table in enumerate(tables, 1))
    if figure:
        caption = study_plot.caption(study, part.curves) if study else _FIT_CAPTION
        yield Picture(figure, caption, f"{label}:figure", symbols=True)
    if study:
        yield from _claims(part, study)
    yield from (Paragraph(f"Note: {note}", small=True) for note in result.notes)


def _blocks(part: Part, prefix: str, figure: str | None) -> Iterator[Block | ProofBlock]:
    label = f"{prefix}:{part.name}"
    yield Heading(part.result.title or part.name, 1, label)
    if part.proof:
        yield from proof_blocks(part.proof, prefix, label)
    else:
        yield from _without_proof(part, label)
    yield from _evidence(part, label, figure)
    if part.proof and part.trace:
        yield Heading("Full trace", label=f"{label}:trace")
        yield Paragraph(_TRACE)
        yield from _steps([*part.steps, *part.proposition])
    yield Paragraph(_reproduction(part.result), "Reproduction")
    if part.command:
        yield Command(part.command)


def files(parts: list[Part], prefix: str) -> dict[str, bytes]:
    """The document, its fragments, figures and spreadsheets."""
    fragments: dict[str, str] = {}
    others: dict[str, bytes] = {}
    whole: list[Block | ProofBlock] = []
    for part in parts:
        saved, stem = part.result.to_json(), f"appendix-{part.name}"
        pictures = plot.pictures(plot.result_figure(part.result, part.curves), f"{stem}-figure")
        blocks = list(_blocks(part, prefix, f"{stem}-figure" if pictures else None))
        fragments[stem], whole = latex.fragment(blocks), whole + blocks
        others |= pictures
        for key in ("rows", "comparisons", "verdicts"):
            if saved.get(key):
                others[f"{stem}.{key}.csv"] = csv.records(saved[key]).encode()
    texts = {
        "appendix.tex": latex.document(list(fragments), is_appendix=True),
        "appendix.md": markdown.page(whole),
    } | {f"{stem}.tex": text for stem, text in fragments.items()}
    return {name: text.encode() for name, text in texts.items()} | others
