"""The table of a result's verdicts, with the notes that explain them."""

from collections.abc import Sequence

from qbias.output.blocks import Column, Table
from qbias.output.numbers import MISSING, decimals, error_text, fixed, listed, short
from qbias.results.study import StudyResult
from qsym.claims.verdict import CONFIRMED, DERIVED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.rounding import about, percent, rounded_up

_SUBJECTS = {"bias": "bias", "mse": "MSE", "rate": "rate", "limit": "limit", "variance": "variance"}
_LIMITS = {
    "b": "b, the limit of n times the bias",
    "m1": "m1, the limit of n times the MSE",
    "m2": "m2, the limit of n^2 (MSE - m1/n)",
    "limit": "the limit of the bias",
    "variance": "the limit of n times the variance",
    "rate": "the power of n at which a term falls",
}
_LONGEST_LABEL = 24


def claim_labels(result: StudyResult) -> dict[str, str]:
    """A short name for each claim: a long formula is called by its number."""
    claims = dict.fromkeys(verdict.claim for verdict in result.verdicts)
    return {c: c if len(c) <= _LONGEST_LABEL else f"claim {i}" for i, c in enumerate(claims, 1)}


def claim_subjects(result: StudyResult) -> dict[str, list[Verdict]]:
    """The verdicts on each claim, under the words with which a sentence about it starts."""
    labels = claim_labels(result)
    found: dict[str, list[Verdict]] = {}
    for verdict in result.verdicts:
        what, label = _SUBJECTS[verdict.quantity], labels[verdict.claim]
        if verdict.claim == DERIVED:
            subject = f"The derived {what}"
        elif label == verdict.claim:
            subject = f"The claim {label} ({what})"
        else:
            subject = f"The claimed {what}" if len(labels) == 1 else f"The {label} ({what})"
        found.setdefault(subject, []).append(verdict)
    return found


def where(verdict: Verdict, among: Sequence[Verdict]) -> str:
    """The words that tell this verdict from the others, with a space before them."""
    words = f" for {verdict.term}" if len({v.term for v in among}) > 1 else ""
    words += f" at tau = {short(verdict.tau)}" if len({v.tau for v in among}) > 1 else ""
    if len({v.n for v in among if v.tau == verdict.tau}) > 1 and verdict.n:
        words += f" (the row of n = {verdict.n[0]})"
    return words


def verdict_table(result: StudyResult) -> Table:
    verdicts, labels, columns = result.verdicts, claim_labels(result), []
    if len(labels) > 1:
        columns.append(Column("claim", [labels[v.claim] for v in verdicts], numeric=False))
    if any(v.tau is not None for v in verdicts):
        columns.append(Column("tau", [short(v.tau) for v in verdicts], latex=r"\tau"))
    legend = [_legend(verdicts, result.two_stage)]
    if len({v.n for v in verdicts}) > 1:
        sizes = [",".join(map(str, v.n)) if len(v.n) < 3 else f"{v.n[0]},..." for v in verdicts]
        columns.append(Column("n", sizes, latex="n"))
        legend.append(
            "The limit depends on the fractional part of n tau, so a row is about the sample "
            "sizes that share it with the n shown."
        )
    columns += limit_columns(verdicts)
    if any(v.useful_from is not None for v in verdicts):
        starts = [MISSING if v.useful_from is None else about(v.useful_from) for v in verdicts]
        columns.append(Column("within 10% from n", starts))
        legend.append(
            "From the n in the last column on, the formula is within 10% of the truth; a smaller "
            "n may not have been examined."
        )
    shown = [finding.claim for finding in result.claims]
    notes = [
        _tally(result),
        " ".join(legend),
        *(
            f"{label.capitalize()} is {c}"
            for c, label in labels.items()
            if c not in (label, *shown)
        ),
        *_explanations(result),
    ]
    names = tuple(name for pair in labels.items() for name in pair if name != DERIVED)
    return Table("Verdicts", columns, tuple(notes), symbols=True, names=names)


def limit_columns(verdicts: list[Verdict]) -> list[Column]:
    figures = zip(*map(limit_texts, verdicts), strict=True)
    columns = [
        Column("term", [v.term for v in verdicts], numeric=False),
        Column("quantity", list(map(_quantity, verdicts)), numeric=False),
        *(
            Column(header, list(cells), group="Limit as n grows")
            for header, cells in zip(("claimed", "true", "margin"), figures, strict=False)
        ),
        Column("verdict", [v.verdict for v in verdicts], numeric=False),
        Column("right to within", list(map(_holds_to, verdicts))),
    ]
    return [column for column in columns if set(column.cells) != {MISSING}]


def limit_texts(verdict: Verdict) -> tuple[str, str, str]:
    """The claimed limit, the true one, and the margin of that."""
    places = _places(verdict)
    claimed, truth = (fixed(value, places) for value in (verdict.claimed, verdict.estimate))
    if verdict.claimed == 0:
        claimed, truth = "0", truth if truth.strip("0.") else "0"
    return claimed, truth, error_text(verdict.half_width, places)


def _quantity(verdict: Verdict) -> str:
    subject = _SUBJECTS[verdict.quantity]
    is_plain = verdict.coefficient in (None, verdict.quantity)
    return subject if is_plain else f"{subject} ({verdict.coefficient})"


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


def _tally(result: StudyResult) -> str:
    clauses = []
    for subject, verdicts in claim_subjects(result).items():
        words = [v.verdict for v in verdicts]
        counts = [
            f"{w} in {words.count(w)}" for w in (CONFIRMED, REFUTED, INCONCLUSIVE) if w in words
        ]
        outcome = f"{listed(counts)} of {len(words)} rows"
        if len(counts) == 1:
            outcome = f"{words[0]} in every row" if len(words) > 1 else words[0]
        clauses.append(f"{subject.removeprefix('The ')} is {outcome}")
    return f"The {'; the '.join(clauses)}."


def _legend(verdicts: list[Verdict], two_stage: bool) -> str:
    kinds = {"rate" if v.quantity == "rate" else v.coefficient for v in verdicts}
    meanings = _LIMITS | ({"b": "b, the limit of n (bias - its limit)"} if two_stage else {})
    limits = [words for kind, words in meanings.items() if kind in kinds]
    text = f"A verdict is about {', or '.join(limits) or 'the limit as n grows'}."
    methods = {v.method for v in verdicts if v.half_width is not None}
    if "simulation" in methods:
        return f"{text} With 99% confidence, every true limit lies within its margin."
    if methods:
        return f"{text} The true limit is extrapolated from exact moments, to within the margin."
    return text


def _explanations(result: StudyResult) -> list[str]:
    """Why a verdict is open, or needed no truth. Verdicts with the same reason share a note."""
    notes = []
    for subject, verdicts in claim_subjects(result).items():
        by_reason: dict[str, list[Verdict]] = {}
        for verdict in verdicts:
            if verdict.verdict == INCONCLUSIVE or not verdict.ladder:
                by_reason.setdefault(verdict.reason.rstrip("."), []).append(verdict)
        for reason, own in by_reason.items():
            places = "" if own == verdicts else ",".join(where(v, verdicts) for v in own)
            notes.append(f"{subject}{places}: {reason}.")
            if reps := max(v.reps_needed or 0 for v in own):
                rows = 1.2 * max((v.reps_needed or 0) * sum(v.ladder) for v in own)
                budget = f"--budget {rows:.1e}, without --reps"
                notes.append(f"About {reps:,} replications would decide ({budget}).")
    return notes
