"""The tables of a study's result."""

from collections.abc import Mapping, Sequence

from qbias.output.blocks import Column, Table
from qbias.output.numbers import column, decimals, error_text, fixed, short
from qbias.output.verdict_table import claim_labels, off_by, verdict_table
from qbias.results.study import Comparison, Row, StudyResult
from qsym.claims.verdict import DERIVED

Values = Sequence[float | None]

_NAMES = {"bias": "Bias", "mse": "MSE"}


def study_tables(result: StudyResult) -> list[Table]:
    if not (result.rows or result.verdicts) or any(claim.general for claim in result.claims):
        return []
    if result.two_stage:
        found = _limits(result)
    else:
        of_command = {"derive": _derived, "simulate": _simulated, "verify": _comparisons}
        found = of_command[result.command](result)
    if result.verdicts:
        found.append(verdict_table(result))
    return found + _components([row for row in result.rows if row.components])


def _keys(rows: Sequence[Row | Comparison]) -> list[Column]:
    """The columns that say which cell a row is."""
    found = []
    if any(row.tau is not None for row in rows):
        found.append(Column("tau", [short(row.tau) for row in rows], latex=r"\tau"))
    if any(row.n for row in rows):
        found.append(Column("n", [str(row.n) for row in rows], latex="n"))
    return [*found, Column("term", [row.term for row in rows], numeric=False)]


def _known(*columns: tuple[str, Values]) -> list[Column]:
    return [
        Column(header, column(values))
        for header, values in columns
        if any(value is not None for value in values)
    ]


def _aligned(columns: Mapping[str, Values], places: int) -> list[Column]:
    return [Column(name, [fixed(v, places) for v in values]) for name, values in columns.items()]


def _with_errors(header: str, values: Values, errors: Values) -> list[Column]:
    places = decimals(values, errors)
    texts = [error_text(error, places) for error in errors]
    return [*_aligned({header: values}, places), Column("s.e.", texts)]


def _limits(result: StudyResult) -> list[Table]:
    rows, found = result.rows, []
    if result.command != "simulate":
        papers = [next(iter(row.published.values()), None) for row in rows]
        columns = _known(
            ("truth", [row.truth for row in rows]),
            ("limit", [row.limit for row in rows]),
            ("limit's bias", [row.limit_bias for row in rows]),
            ("published", [paper.limit_bias if paper else None for paper in papers]),
            ("n var", [row.m1 for row in rows]),
            ("published", [paper.m1 if paper else None for paper in papers]),
        )
        found.append(Table("Limits", _keys(rows) + columns))
    firsts = [row for row in rows if row.term == "intercept"]
    weights = _known(
        ("q", [row.figures.get("q") for row in firsts]),
        ("optimal q", [row.figures.get("q_optimal") for row in firsts]),
        ("published optimum", [row.figures.get("q_optimal_published") for row in firsts]),
        ("mean of q", [row.q_mean for row in firsts]),
        ("s.d. of q", [row.q_sd for row in firsts]),
    )
    if weights:
        found.append(Table("The weight q", _keys(firsts)[:-1] + weights))
    if result.command != "derive":
        biases, errors = zip(*(result.found(row, "bias") for row in rows), strict=True)
        figures = {
            "limit's bias": [row.limit_bias for row in rows],
            "bias": biases,
            "s.e.": errors,
            "s.d.": [row.sd for row in rows],
            "RMSE": [mse and mse**0.5 for mse, _ in (result.found(row, "mse") for row in rows)],
        }
        columns = _aligned(figures, decimals(biases, errors))
        found.append(Table("Simulated bias", _keys(rows) + columns, (_source(result),)))
    return found


def _components(rows: list[Row]) -> list[Table]:
    if not rows:
        return []
    parts = [row.components or {} for row in rows]
    errors = [part.get("remainder_se") for part in parts]
    places = decimals([value for part in parts for value in part.values()], errors)
    headers = {"moments": "moments", "zero_rows": "zeros", "kappa": "kappa", "hessian": "Hessian"}
    headers |= {"fgw": "FGW", "delta": "delta", "remainder": "remainder", "remainder_se": "s.e."}
    figures = {name: [p[key] for p in parts] for key, name in headers.items() if key in parts[0]}
    note = "FGW is kappa plus Hessian, and delta is the delta calculus's b before any lattice term."
    if errors[0] is not None:
        note += (
            " Moments and zeros are simulated: they are FGW 2021's components 1 and 3, and "
            "their sum is FGW 2024's first. The remainder is n times the bias after the infeasible "
            "correction."
        )
    columns = _keys(rows) + _aligned(figures, places)
    return [Table("n times the bias, by FGW's components", columns, (note,))]


def _derived(result: StudyResult) -> list[Table]:
    rows = result.rows
    headers = {"b": "b", "m1": "m_1", "m2": "m_2", "bias": None, "mse": None}
    numbers = [
        Column(_NAMES.get(key, key), column([getattr(row, key) for row in rows]), latex=symbol)
        for key, symbol in headers.items()
        if any(getattr(row, key) is not None for row in rows)
    ]
    if not numbers or all(row.tau is None and row.expressions for row in rows):
        return []
    found = [Table("Second-order bias and MSE", _keys(rows) + numbers)]
    if any(row.bias_to_order is not None for row in rows):
        sums = [
            Column("Bias", column([row.bias_to_order for row in rows])),
            Column("MSE", column([row.mse_to_order for row in rows])),
        ]
        found.append(Table("Bias and MSE from the whole series", _keys(rows) + sums))
    unknown = [
        row
        for row in rows
        if row.m2 is None and row.m2_smooth is not None and "m2" not in row.expressions
    ]
    if unknown:
        smooth = Column("m2 less lattice", column([row.m2_smooth for row in unknown]))
        found.append(Table("The part of m2 that is known", [*_keys(unknown), smooth]))
    return found


def _simulated(result: StudyResult) -> list[Table]:
    rows = result.rows
    columns = [
        *_keys(rows),
        *_with_errors("Bias", [row.bias for row in rows], [row.bias_se for row in rows]),
        *_with_errors("MSE", [row.mse for row in rows], [row.mse_se for row in rows]),
        Column("failed", [str(row.failed) for row in rows]),
    ]
    return [Table("Simulated bias and MSE", columns, (_source(result),)), *_performance(rows)]


def _performance(rows: list[Row]) -> list[Table]:
    if rows[0].corrected is None:
        return []
    lines = [(row, kind) for row in rows for kind in ("raw", "corrected")]
    figures = [getattr(row, kind) for row, kind in lines]
    columns = _keys([row for row, _ in lines])
    columns.append(Column("estimate", [kind for _, kind in lines], numeric=False))
    for key, name in (("bias", "bias"), ("rmse", "RMSE"), ("mae", "MAE"), ("coverage", "coverage")):
        values, errors = (
            [getattr(each, field) for each in figures] for field in (key, f"{key}_se")
        )
        figure, error = _with_errors(name, values, errors)
        columns += [figure, error] if key == "bias" else [figure]
    note = "MAE is the mean absolute error. Each column shows two digits of its standard error."
    return [Table("Before and after the correction", columns, (note,))]


def _source(result: StudyResult) -> str:
    counts = [row.reps for row in result.rows if row.reps is not None]
    parts = []
    if len(counts) < len(result.rows):
        parts.append("Exact values are by numerical integration, with a bound on the error.")
    if counts:
        count = " to ".join(f"{each:,}" for each in sorted({min(counts), max(counts)}))
        failed = sum(row.failed or 0 for row in result.rows if row.term == result.rows[0].term)
        parts.append(
            f"Simulated values use {count} replications ({failed:,} failed) and seed {result.seed}."
        )
    return " ".join(parts)


def _comparisons(result: StudyResult) -> list[Table]:
    subjects = dict.fromkeys((each.claim, each.quantity) for each in result.comparisons)
    found = [_comparison(result, claim, quantity) for claim, quantity in subjects]
    return found + _exact_law([row for row in result.rows if row.coverage is not None])


def _exact_law(rows: list[Row]) -> list[Table]:
    if not rows:
        return []
    medians, bounds = [row.median_bias for row in rows], [row.median_bias_se for row in rows]
    places = decimals([*medians, *(row.true_bias for row in rows)], bounds)
    coverage, errors = [row.coverage for row in rows], [row.coverage_se for row in rows]
    columns = [
        *_keys(rows),
        *_aligned({"mean bias": [row.true_bias for row in rows], "median bias": medians}, places),
        Column("error bound", [error_text(bound, places) for bound in bounds]),
        *_aligned({"coverage": coverage}, 4),
        Column("error bound", [error_text(error, 4) for error in errors]),
    ]
    note = (
        "Coverage is the chance that the estimate lies within 1.96 sqrt(m1/n) of the truth; the "
        "normal approximation makes it 0.95."
    )
    return [Table("From the exact density", columns, (note,))]


def _comparison(result: StudyResult, claim: str, quantity: str) -> Table:
    rows = [r for r in result.comparisons if (r.claim, r.quantity) == (claim, quantity)]
    own = [v for v in result.verdicts if (v.claim, v.quantity) == (claim, quantity)]
    verdicts = {(v.tau, n, v.term): v.verdict for v in own for n in v.n}
    formula, truth = [row.formula for row in rows], [row.truth for row in rows]
    places = decimals(truth if any(truth) else formula, [row.truth_se for row in rows])
    exact = all(row.method == "exact" for row in result.rows)
    columns = [
        *_keys(rows),
        *_aligned({"formula": formula, "truth": truth}, places),
        Column("error bound" if exact else "s.e.", [error_text(r.truth_se, places) for r in rows]),
        *_aligned({"corrected": [row.corrected for row in rows]}, places),
        Column("verdict", [verdicts[r.tau, r.n or 0, r.term] for r in rows], numeric=False),
    ]
    if any(v.usefulness for v in own):  # results saved by older releases lack it
        columns.append(Column("at this n", list(map(off_by, rows)), numeric=False))
    name, whose = ("bias", "this formula") if quantity == "bias" else ("MSE", "the derived bias")
    note = f"Corrected: the true {name} of the estimator less {whose}. {_source(result)}"
    label = "derived formula" if claim == DERIVED else claim_labels(result)[claim]
    return Table(f"{_NAMES[quantity]}: {label}", columns, (note,))
