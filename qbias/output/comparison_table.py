"""The truth beside the first order, the second order and each claim."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from qbias.output.blocks import Column, Table
from qbias.output.numbers import Scale, Values, listed, short
from qbias.output.verdict_table import claim_labels
from qbias.results.study import Row, StudyResult
from qsym.claims.verdict import DERIVED
from qsym.core.rounding import percent, rounded_up

_NAMES = {"bias": "Bias", "mse": "MSE"}

_SURE = 3  # standard errors, or error bounds
_FAR = 0.1  # of the truth
_WIDEST = 11  # columns, with the bias and the MSE in one table
ROOT = "The root solves the population's equations, and the bias and MSE are measured from it."
_ORDERS = "With bias = b/n and MSE = m1/n + m2/n^2, first order is m1/n, second order the whole."


@dataclass(frozen=True)
class _Point:
    """A formula's value beside the truth, whose `error` is a standard error or a bound."""

    formula: float
    truth: float
    error: float

    @property
    def gap(self) -> float:
        return abs(self.formula - self.truth)

    @property
    def differs(self) -> bool:
        return self.gap > _SURE * self.error

    @property
    def truth_is_zero(self) -> bool:
        return abs(self.truth) <= _SURE * self.error

    @property
    def is_far(self) -> bool:
        return self.gap - _SURE * self.error > _FAR * abs(self.truth)


def keys(rows: Sequence[Row]) -> list[Column]:
    """The columns that say which cell a row is."""
    found = []
    if any(row.tau is not None for row in rows):
        found.append(Column("tau", [short(row.tau) for row in rows], latex=r"\tau"))
    if any(row.n for row in rows):
        found.append(Column("n", [str(row.n) for row in rows], latex="n"))
    return [*found, Column("term", [row.term for row in rows], numeric=False)]


def roots(rows: Sequence[Row]) -> list[Column]:
    """For a system of equations, what each estimate tends to."""
    if all(row.truth is None for row in rows):
        return []
    return [Column("root", [short(row.truth) for row in rows])]


def source(result: StudyResult) -> str:
    """Where the true values come from."""
    counts = [row.reps for row in result.rows if row.reps is not None]
    parts = []
    if len(counts) < len(result.rows):
        parts.append("Exact values are by numerical integration.")
    if counts:
        count = " to ".join(f"{each:,}" for each in sorted({min(counts), max(counts)}))
        cells = [row for row in result.rows if row.term == result.rows[0].term]
        trouble = f"{sum(row.failed or 0 for row in cells):,} failed"
        if any(row.multiple is not None for row in cells):
            # Only some samples are searched for a second root.
            several = sum(row.multiple or 0 for row in cells)
            found = f"about {several:,} had" if several else "none was seen to have"
            trouble += f", and {found} several roots"
        parts.append(
            f"Simulated values use {count} replications ({trouble}) and seed {result.seed}."
        )
    return " ".join(parts)


def first_order(rows: Sequence[Row]) -> list[float | None]:
    return [row.m1 / row.n if row.m1 is not None and row.n else None for row in rows]


def comparison_tables(result: StudyResult) -> list[Table]:
    """One table, or one for the bias and one for the MSE if that would be too wide."""
    claimed = {each.quantity for each in result.comparisons}
    known = {q for q in _NAMES for row in result.rows if result.found(row, q)[0] is not None}
    quantities = [q for q in _NAMES if q in claimed | known]
    if not quantities:
        return []
    whole = _table(result, quantities)
    if len(whole.columns) <= _WIDEST:
        return [whole]
    return [_table(result, [q], with_root=q == quantities[0]) for q in quantities]


def _table(result: StudyResult, quantities: list[str], with_root: bool = True) -> Table:
    columns, terms = keys(result.rows), {row.term for row in result.rows}
    clauses: list[str] = []
    caption = " and ".join(_NAMES[q] for q in quantities)
    if len(terms) == 1:
        caption += f" of {columns.pop().cells[0]}"
    root = roots(result.rows) if with_root else []
    columns += root
    for quantity in quantities:
        own, clause = _one_quantity(result, quantity)
        columns, clauses = columns + own, [*clauses, clause]
    legend = [_ORDERS, ROOT] if root else [_ORDERS]
    if any(column.header == "debiased" for column in columns):
        legend.append("Debiased is the true MSE of the estimate less b/n.")
    if any(cell.endswith("*") for column in columns if column.numeric for cell in column.cells):
        legend.append("A star marks a formula that is more than 10% off.")
    sentence = "; ".join(filter(None, clauses))
    finding = [f"{sentence[0].upper()}{sentence[1:]}."] if sentence else []
    # Each claim once had a table of its own, and a user's paper may refer to it by its number.
    subjects = dict.fromkeys((each.claim, each.quantity) for each in result.comparisons)
    return Table(
        f"{caption}: the truth beside each formula",
        columns,
        (*finding, " ".join([*legend, source(result)])),
        symbols=True,
        names=tuple(label for claim, label in claim_labels(result).items() if claim != DERIVED),
        numbers=tuple(i for i, (_, q) in enumerate(subjects, 1) if q in quantities),
    )


def _one_quantity(result: StudyResult, quantity: str) -> tuple[list[Column], str]:
    """Its columns, and what they show."""
    rows = result.rows
    truths, errors = zip(*(result.found(row, quantity) for row in rows), strict=True)
    formulas = _formulas(result, quantity)
    seen = [t for t, e in zip(truths, errors, strict=True) if t and abs(t) > _SURE * (e or 0)]
    claimed = [value for _, values in formulas for value in values]
    methods = {row.method for row in rows}
    is_exact = methods == {"exact"}
    scale = Scale.of(seen or (claimed if is_exact else truths), errors)
    name = "exact" if is_exact else "simulated" if methods == {"simulation"} else "true"
    columns = [Column(name, scale.texts(truths))]
    if scale.shows(errors):
        columns.append(Column("error bound" if is_exact else "s.e.", scale.error_texts(errors)))
    by_gap: dict[str, list[str]] = {}
    for label, values in formulas:
        points = [
            None if f is None or t is None or e is None else _Point(f, t, e)
            for f, t, e in zip(values, truths, errors, strict=True)
        ]
        cells = [
            f"{text}*" if point and point.is_far else text
            for text, point in zip(scale.texts(values), points, strict=True)
        ]
        columns.append(Column(label, cells, as_typed=not label.endswith(" order")))
        if any(points):
            by_gap.setdefault(_gap(list(filter(None, points)), is_exact), []).append(label)
    debiased = _in_rows(result, quantity, None, "corrected") if quantity == "mse" else []
    if any(value is not None for value in debiased):
        columns.append(Column("debiased", scale.texts(debiased)))
    parts = [
        f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} {gap}"
        for gap, labels in by_gap.items()
    ]
    subject = "bias" if quantity == "bias" else "MSE"
    clause = f"for the {subject}, {', '.join(parts)}" if parts else ""
    return [replace(c, group=scale.heading(_NAMES[quantity])) for c in columns], clause


def _formulas(result: StudyResult, quantity: str) -> list[tuple[str, Values]]:
    """Each formula's name and its value in each row."""
    found: list[tuple[str, Values]] = []
    if quantity == "mse":
        found.append(("first order", first_order(result.rows)))
    found.append(("second order", [getattr(row, quantity) for row in result.rows]))
    found += [
        (label, _in_rows(result, quantity, claim, "formula"))
        for claim, label in claim_labels(result).items()
        if claim != DERIVED
    ]
    return [(label, values) for label, values in found if any(v is not None for v in values)]


def _in_rows(result: StudyResult, quantity: str, claim: str | None, field: str) -> Values:
    """A field of the comparisons with one claim, or with any."""
    found = {
        (each.tau, each.n, each.term): getattr(each, field)
        for each in result.comparisons
        if each.quantity == quantity and claim in (None, each.claim)
    }
    return [found.get((row.tau, row.n, row.term)) for row in result.rows]


def _gap(points: list[_Point], is_exact: bool) -> str:
    """How far a formula is from the truth in its worst row, as far as the errors can tell."""
    differing = [point for point in points if point.differs]
    if not differing:
        errors = "the error of integration" if is_exact else "three standard errors"
        return f"within {errors} of the truth"
    if any(point.truth_is_zero for point in differing):
        return "far from a truth of about zero"
    worst = max(differing, key=lambda point: point.gap / abs(point.truth))
    share = worst.gap / abs(worst.truth)
    if is_exact:
        return f"off by at most {percent(rounded_up(share))}"
    # Noisier rows may hide a larger gap, so a simulation gives no bound.
    error = worst.error * abs(worst.formula) / worst.truth**2
    return f"off by as much as {percent(share)} (s.e. {percent(error)})"
