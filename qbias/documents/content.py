"""What an appendix says about one part, apart from how a medium renders it."""

from collections.abc import Iterator

from qbias.output import csv, fit_plot, latex, markdown, plot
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
from qbias.output.tables import tables
from qbias.results.fit import FitResult
from qbias.results.records import Record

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


def _reproduction(result: Record) -> str:
    reps = [
        each["reps"] for each in (*result["rows"], *result.get("verdicts", ())) if each.get("reps")
    ]
    text = f"Computed with qbias {result['version']}."
    if reps:
        counts = " to ".join(f"{count:,}" for count in sorted({min(reps), max(reps)}))
        text += f" The simulations use seed {result['seed']} and {counts} replications at each n."
    return text


def _blocks(part: Record, label: str, figure: str | None) -> Iterator[Block]:
    result = part["result"]
    yield Heading(result["title"] or part["name"], 1, label)
    yield Heading("Model and conditions")
    yield Items(result["design"])
    is_expanded = result["command"] != "fit" and not result.get("two_stage")
    conditions = [_MODEL, *part["conditions"]] if is_expanded else part["conditions"]
    if conditions:
        yield Paragraph(" ".join(conditions), symbols=True)
    for heading, steps in (("Derivation", part["steps"]), ("Proposition", part["proposition"])):
        if steps:
            yield Heading(heading, label=f"{label}:{heading.lower()}")
        for step in steps:
            yield Paragraph(step["text"], step["title"], symbols=True)
            if step["latex"]:
                yield Equations(step["latex"])
    found = tables(result)
    if found or figure:
        yield Heading("Results")
    yield from (Tabulated(table, f"{label}:table{i}") for i, table in enumerate(found, 1))
    yield from (Paragraph(f"Note: {note}", small=True) for note in result["notes"])
    if figure:
        caption = _CAPTIONS.get(result["command"], _SIMULATED)
        yield Picture(figure, caption, f"{label}:figure", symbols=True)
    yield Heading("Reproduction")
    yield Paragraph(_reproduction(result))
    if part["command"]:
        yield Command(part["command"])


def files(parts: list[Record], prefix: str) -> dict[str, bytes]:
    """The document, its fragments, figures and spreadsheets."""
    fragments: dict[str, str] = {}
    others: dict[str, bytes] = {}
    whole: list[Block] = []
    for part in parts:
        result, stem = part["result"], f"appendix-{part['name']}"
        pictures = (
            plot.pictures(fit_plot.figure(FitResult.model_validate(result)), f"{stem}-figure")
            if result["command"] == "fit"
            else plot.bias_figure(result, part["curves"], f"{stem}-figure")
        )
        blocks = list(
            _blocks(part, f"{prefix}:{part['name']}", f"{stem}-figure" if pictures else None)
        )
        fragments[stem], whole = latex.fragment(blocks), whole + blocks
        others |= pictures
        for key in (key for key in ("rows", "comparisons", "verdicts") if result.get(key)):
            others[f"{stem}.{key}.csv"] = csv.records(result[key]).encode()
    texts = {
        "appendix.tex": latex.document(list(fragments), is_appendix=True),
        "appendix.md": markdown.page(whole),
    } | {f"{stem}.tex": text for stem, text in fragments.items()}
    return {name: text.encode() for name, text in texts.items()} | others
