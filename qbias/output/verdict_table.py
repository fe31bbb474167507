"""The table of a result's verdicts, with the notes that explain them."""

from qbias.output.blocks import Column, Table
from qbias.output.numbers import MISSING, decimals, error_text, fixed, short
from qbias.results.study import Comparison, StudyResult
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, Verdict
from qsym.core.rounding import about, percent, rounded_up

_SUBJECTS = {"bias": "Bias", "mse": "MSE", "rate": "Rate", "limit": "Limit", "variance": "Variance"}
_SOURCES = {
    "exact": "Limits were found from exact moments.",
    "simulation": "Limits found by simulation hold together with 99% confidence.",
}
_LONGEST_LABEL = 24


def claim_labels(result: StudyResult) -> dict[str, str]:
    """A short name for each claim: a long formula is called by its number."""
    claims = dict.fromkeys(verdict.claim for verdict in result.verdicts)
    return {c: c if len(c) <= _LONGEST_LABEL else f"claim {i}" for i, c in enumerate(claims, 1)}


def off_by(comparison: Comparison) -> str:
    error = comparison.relative_error
    size = "" if error is None else percent(abs(error))
    if comparison.useful is False:
        return f"far off: {size}" if size else "far off"
    if error is None:
        return "both 0" if comparison.useful else MISSING
    return f"{size} off" if comparison.useful else f"about {size} off"


def verdict_table(result: StudyResult) -> Table:
    verdicts, labels, columns = result.verdicts, claim_labels(result), []
    if len(labels) > 1:
        columns.append(Column("claim", [labels[v.claim] for v in verdicts], numeric=False))
    if any(v.tau is not None for v in verdicts):
        columns.append(Column("tau", [short(v.tau) for v in verdicts], latex=r"\tau"))
    if len({v.n for v in verdicts}) > 1:
        sizes = [",".join(map(str, v.n)) if len(v.n) < 3 else f"{v.n[0]},..." for v in verdicts]
        columns.append(Column("n", sizes, latex="n"))
    starts = [MISSING if v.useful_from is None else about(v.useful_from) for v in verdicts]
    columns += [*limit_columns(verdicts), Column("useful from", starts)]
    shown = [finding.claim for finding in result.claims]
    notes = [
        _legend(result),
        "A confirmed limit is right to within the distance shown. A formula is useful from "
        "about the n shown: from there on it is within 10% of the truth. Where {n tau} matters, "
        "both hold for the sizes that share it with the n asked for.",
        *(
            f"{label.capitalize()} is {c}"
            for c, label in labels.items()
            if c not in (label, *shown)
        ),
        *(_explanation(v, labels) for v in verdicts if v.verdict == INCONCLUSIVE or not v.ladder),
        *(_warning(v, labels) for v in verdicts if False in v.useful),
    ]
    return Table("Verdicts", columns, tuple(dict.fromkeys(notes)))


def limit_columns(verdicts: list[Verdict]) -> list[Column]:
    return [
        Column("term", [v.term for v in verdicts], numeric=False),
        Column("of", [v.coefficient or _SUBJECTS[v.quantity] for v in verdicts], numeric=False),
        Column("claimed", [fixed(v.claimed, _places(v)) for v in verdicts]),
        Column("limit", [fixed(v.estimate, _places(v)) for v in verdicts]),
        Column("+/-", [error_text(v.half_width, _places(v)) for v in verdicts], latex=r"\pm"),
        Column("verdict", [v.verdict for v in verdicts], numeric=False),
        Column("to within", list(map(_holds_to, verdicts))),
    ]


def _places(v: Verdict) -> int:
    coarsest = v.tolerance and max(v.tolerance, abs(v.claimed or 0) / 10)
    by_error = decimals([v.claimed, v.estimate, v.tolerance], [v.half_width])
    return min(by_error, decimals([coarsest]) - 2)


def _holds_to(verdict: Verdict) -> str:
    if verdict.verdict != CONFIRMED:
        return MISSING
    if verdict.precision is not None:
        return percent(rounded_up(verdict.precision))
    # A result saved by an older release has only the tolerance.
    within = verdict.tolerance if verdict.within is None else verdict.within
    return MISSING if within is None else f"{rounded_up(within):g}"


def _legend(result: StudyResult) -> str:
    limits = "b = lim n bias, m2 = lim n^2 (MSE - m1/n)."
    if result.two_stage:
        limits = "of the bias, or of n times the variance."
    if any(v.quantity == "rate" for v in result.verdicts):
        limits += " For a rate it is the power of n."
    methods = {v.method for v in result.verdicts}
    sources = " ".join(words for method, words in _SOURCES.items() if method in methods)
    return f"A verdict is about the limit as n grows: {limits} {sources}".rstrip()


def _subject(verdict: Verdict, labels: dict[str, str]) -> str:
    where = "" if verdict.tau is None else f" at tau = {short(verdict.tau)}"
    claim = f" ({labels[verdict.claim]})" if len(labels) > 1 else ""
    return f"{_SUBJECTS[verdict.quantity]} of {verdict.term}{where}{claim}"


def _warning(verdict: Verdict, labels: dict[str, str]) -> str:
    """For a formula that is more than 10% off at an n that was asked for."""
    limit = "the limit is right, but " if verdict.verdict == CONFIRMED else ""
    return f"{_subject(verdict, labels)}: {limit}{verdict.usefulness}."


def _explanation(verdict: Verdict, labels: dict[str, str]) -> str:
    text = f"{_subject(verdict, labels)}: {verdict.reason.rstrip('.')}."
    if verdict.reps_needed:
        rows = 1.2 * verdict.reps_needed * sum(verdict.ladder)
        text += f" About {verdict.reps_needed:,} replications would decide"
        text += f" (--budget {rows:.1e}, without --reps)."
    return text
