"""What an appendix says about one part, apart from how a medium renders it."""

from collections.abc import Iterator

from qbias.output import claim_page, csv, latex, markdown, plot
from qbias.output.blocks import (
    Block,
    Command,
    Equations,
    Heading,
    Items,
    Paragraph,
    Picture,
    Tabulated,
)
from qbias.output.report_page import tables_of
from qbias.results.appendix import Part
from qbias.results.base import Result
from qbias.results.study import StudyResult

_MODEL = (
    "The model is linear, its rows are independent, and the error is centred so that the "
    "estimator's target is zero. The expansion needs a nonsingular Jacobian, finite moments, and a "
    "density that is twice differentiable wherever the score breaks."
)
_CAPTIONS = {
    "fit": "Estimates and corrected estimates with their intervals, over the estimated bias.",
    "derive": "The derived coefficient b of the bias.",
}
_SIMULATED = "n times the bias. Markers are true values, with bars of two standard errors."


def _reproduction(result: Result) -> str:
    text = f"Computed with qbias {result.version}."
    if not isinstance(result, StudyResult):
        return text
    reps = [row.reps for row in result.rows] + [verdict.reps for verdict in result.verdicts]
    if run := sorted(count for count in reps if count):
        counts = " to ".join(f"{count:,}" for count in dict.fromkeys([run[0], run[-1]]))
        text += f" The simulations use seed {result.seed} and {counts} replications at each n."
    return text


def _blocks(part: Part, label: str, figure: str | None) -> Iterator[Block]:
    result = part.result
    yield Heading(result.title or part.name, 1, label)
    yield Heading("Model and conditions")
    yield Items(result.design)
    is_expanded = isinstance(result, StudyResult) and not result.two_stage
    conditions = [_MODEL, *part.conditions] if is_expanded else part.conditions
    if conditions:
        yield Paragraph(" ".join(conditions), symbols=True)
    for heading, steps in (("Derivation", part.steps), ("Proposition", part.proposition)):
        if steps:
            yield Heading(heading, label=f"{label}:{heading.lower()}")
        for step in steps:
            yield Paragraph(step.text, step.title, symbols=True)
            if step.latex:
                yield Equations(step.latex)
    found = tables_of(result)
    claims = result if isinstance(result, StudyResult) and result.claims else None
    if found or figure or claims:
        yield Heading("Results")
    yield from claim_page.as_read(claims) if claims else ()
    yield from (Tabulated(table, f"{label}:table{i}") for i, table in enumerate(found, 1))
    yield from claim_page.findings(claims) if claims else ()
    yield from (Paragraph(f"Note: {note}", small=True) for note in result.notes)
    if figure:
        caption = _CAPTIONS.get(result.command, _SIMULATED)
        yield Picture(figure, caption, f"{label}:figure", symbols=True)
    yield Heading("Reproduction")
    yield Paragraph(_reproduction(result))
    if part.command:
        yield Command(part.command)


def files(parts: list[Part], prefix: str) -> dict[str, bytes]:
    """The document, its fragments, figures and spreadsheets."""
    fragments: dict[str, str] = {}
    others: dict[str, bytes] = {}
    whole: list[Block] = []
    for part in parts:
        saved, stem = part.result.to_json(), f"appendix-{part.name}"
        pictures = plot.pictures(plot.result_figure(part.result, part.curves), f"{stem}-figure")
        blocks = list(
            _blocks(part, f"{prefix}:{part.name}", f"{stem}-figure" if pictures else None)
        )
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
