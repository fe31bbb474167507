"""The tables of a study's result."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

from qbias.output.blocks import Column, Table
from qbias.output.comparison_table import ROOT, comparison_tables, first_order, keys, roots, source
from qbias.output.numbers import Scale, Values, column, decimals, error_text, fixed, listed
from qbias.output.verdict_table import verdict_table
from qbias.results.study import Row, StudyResult
from qsym.core.rounding import percent

_SURE = 3  # standard errors
_ROUNDING = 1e-9
_UNLIKE = 1000  # the ratio of two variances


def study_tables(result: StudyResult) -> list[Table]:
    if not (result.rows or result.verdicts) or any(claim.general for claim in result.claims):
        return []
    if result.two_stage:
        found = _limits(result)
    elif result.command == "verify":
        found = _exact_law([row for row in result.rows if row.coverage is not None])
    else:
        tables = _derived if result.command == "derive" else _simulated
        found = [
            table for part in _by_unit(result) for table in _titled(tables(part), part, result)
        ]
    if result.verdicts:
        found.append(verdict_table(result))
    found += _components([row for row in result.rows if row.components])
    if result.two_stage or result.command != "verify":
        return found
    first, *others = _by_unit(result)
    compared = comparison_tables(first)
    compared += [replace(table, numbers=()) for part in others for table in comparison_tables(part)]
    free = count(1 + sum(len(table.numbers) for table in compared))
    found = [replace(table, numbers=(next(free),)) for table in found]
    return [replace(table, numbers=table.numbers or (next(free),)) for table in compared] + found


def _by_unit(result: StudyResult) -> list[StudyResult]:
    """A table's rows share their decimals, so a system's unknowns of unlike sizes stand apart."""
    if not roots(result.rows):
        return [result]
    variances = {row.term: row.m1 or (row.mse or 0) * (row.n or 0) for row in result.rows}
    groups: list[list[str]] = []
    for term in sorted(variances, key=variances.__getitem__, reverse=True):
        if not groups or 0 < _UNLIKE * variances[term] < variances[groups[-1][0]]:
            groups.append([])
        groups[-1].append(term)
    groups.sort(key=lambda group: min(map(list(variances).index, group)))
    return [result.having(rows=[r for r in result.rows if r.term in group]) for group in groups]


def _titled(tables: list[Table], part: StudyResult, whole: StudyResult) -> list[Table]:
    if part.rows == whole.rows:
        return tables
    terms = listed(list(dict.fromkeys(row.term for row in part.rows)))
    return [replace(table, caption=f"{table.caption}: {terms}") for table in tables]


def _known(*columns: tuple[str, Values], group: str = "") -> list[Column]:
    return [
        Column(header, column(values), group=group)
        for header, values in columns
        if any(value is not None for value in values)
    ]


def _scaled(name: str, columns: Mapping[str, Values], errors: Values = ()) -> list[Column]:
    """The columns that have figures, under one heading. Any errors are those of the first."""
    known = {header: values for header, values in columns.items() if set(values) != {None}}
    scale = Scale.of([value for values in known.values() for value in values], errors)
    texts = [(header, scale.texts(values)) for header, values in known.items()]
    if texts and scale.shows(errors):
        texts.insert(1, ("s.e.", scale.error_texts(errors)))
    return [Column(header, cells, group=scale.heading(name)) for header, cells in texts]


def _beyond_noise(what: str, gaps: Values, errors: Values) -> list[str]:
    """In how many rows the gap is more than noise, if any row has an error."""
    pairs = [(gap, se) for gap, se in zip(gaps, errors, strict=True) if gap is not None and se]
    beyond = sum(abs(gap) > _SURE * se for gap, se in pairs)
    if not pairs:
        return []
    if 0 < beyond < len(pairs):
        return [f"{what} by more than three standard errors in {beyond} of {len(pairs)} rows."]
    rows = " in every row" if len(pairs) > 1 else ""
    return [f"{what} by {'more' if beyond else 'less'} than three standard errors{rows}."]


def _largest_gap(what: str, first: Values, second: Values) -> tuple[str, ...]:
    gaps = [
        abs(a - b) for a, b in zip(first, second, strict=True) if a is not None and b is not None
    ]
    if not gaps:
        return ()
    size = f"up to {max(gaps):.2g}" if max(gaps) > _ROUNDING else f"less than {_ROUNDING:g}"
    return (f"{what} by {size}.",)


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
        columns = [
            *_known(
                ("true", [row.truth for row in rows]),
                ("limit of the estimate", [row.limit for row in rows]),
                group="Coefficient",
            ),
            *_known(
                ("derived", [row.limit_bias for row in rows]),
                ("published", [paper.limit_bias if paper else None for paper in papers]),
                group="Bias in the limit",
            ),
            *_known(
                ("derived", [row.m1 for row in rows]),
                ("published", [paper.m1 if paper else None for paper in papers]),
                group="n times the variance",
            ),
        ]
        found.append(Table("Limits as n grows", keys(rows) + columns, _inconsistency(rows)))
    if any(row.b is not None for row in rows):
        columns = _known(
            ("bias in the limit", [row.limit_bias for row in rows]),
            ("b", [row.b for row in rows]),
            ("bias at n", [row.bias for row in rows]),
        )
        note = "To second order, the bias at n is the bias in the limit plus b/n."
        found.append(Table("Second-order bias", keys(rows) + columns, (note,), symbols=True))
    firsts = [row for row in rows if row.term == "intercept"]
    weights = _known(
        ("q", [row.figures.get("q") for row in firsts]),
        ("optimal q", [row.figures.get("q_optimal") for row in firsts]),
        ("published optimum", [row.figures.get("q_optimal_published") for row in firsts]),
        ("mean of q", [row.q_mean for row in firsts]),
        ("s.d. of q", [row.q_sd for row in firsts]),
    )
    if weights:
        optima = (
            [row.figures.get(k) for row in firsts] for k in ("q_optimal", "q_optimal_published")
        )
        notes = _largest_gap("The published optimum differs from the derived one", *optima)
        found.append(Table("The weight q", keys(firsts)[:-1] + weights, notes))
    if result.command != "derive":
        biases, errors = zip(*(result.found(row, "bias") for row in rows), strict=True)
        figures = {
            "bias in the limit": [row.limit_bias for row in rows],
            "simulated bias": biases,
            "s.e.": errors,
            "s.d.": [row.sd for row in rows],
            "RMSE": [mse and mse**0.5 for mse, _ in (result.found(row, "mse") for row in rows)],
        }
        columns = _aligned(figures, decimals(biases, errors))
        gaps = [
            None if bias is None or row.limit_bias is None else bias - row.limit_bias
            for bias, row in zip(biases, rows, strict=True)
        ]
        finding = _beyond_noise("The simulated bias differs from its limit", gaps, errors)
        found.append(Table("Simulated bias", keys(rows) + columns, (*finding, source(result))))
    return found


def _inconsistency(rows: list[Row]) -> tuple[str, ...]:
    known = [row for row in rows if row.limit_bias is not None]
    if not known:
        return ()
    worst = max(known, key=lambda row: abs(row.limit_bias or 0))
    if abs(worst.limit_bias or 0) < 5e-5:
        return ("Each bias shown tends to zero, to four decimals.",)
    return (f"The largest bias that remains is {worst.limit_bias:.4g}, in {worst.term}.",)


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
    columns = keys(rows) + _aligned(figures, places)
    sums = ([part.get(key) for part in parts] for key in ("fgw", "delta"))
    notes = (*_largest_gap("FGW and delta differ", *sums), note)
    return [Table("n times the bias, by FGW's components", columns, notes)]


def _derived(result: StudyResult) -> list[Table]:
    rows = result.rows
    symbols = {"b": "b", "m1": "m_1", "m2": "m_2"}
    numbers = [
        Column(key, column([getattr(row, key) for row in rows]), latex=symbol)
        for key, symbol in symbols.items()
        if any(getattr(row, key) is not None for row in rows)
    ]
    if not numbers or all(row.tau is None and row.expressions for row in rows):
        return []
    firsts, seconds = first_order(rows), [row.mse for row in rows]
    numbers += _scaled("Bias", {"second order": [row.bias for row in rows]})
    numbers += _scaled("MSE", {"first order": firsts, "second order": seconds})
    notes = (*_second_order(rows), "The bias is b/n, and the MSE is m1/n + m2/n^2.")
    root = roots(rows)
    notes += (ROOT,) if root else ()
    found = [Table("Second-order bias and MSE", keys(rows) + root + numbers, notes, symbols=True)]
    if any(row.bias_to_order is not None for row in rows):
        sums = []
        for name, key in (("Bias", "bias"), ("MSE", "mse")):
            orders = {"second order": key, "whole series": f"{key}_to_order"}
            sums += _scaled(name, {h: [getattr(row, f) for row in rows] for h, f in orders.items()})
        biases = [row.bias for row in rows], [row.bias_to_order for row in rows]
        later = _largest_gap("The later terms change the bias, before scaling,", *biases)
        found.append(Table("Bias and MSE from the whole series", keys(rows) + sums, later))
    unknown = [
        row
        for row in rows
        if row.m2 is None and row.m2_smooth is not None and "m2" not in row.expressions
    ]
    if unknown:
        smooth = Column("m2 without its lattice term", column([row.m2_smooth for row in unknown]))
        found.append(Table("The part of m2 that is known", [*keys(unknown), smooth]))
    return found


def _second_order(rows: list[Row]) -> list[str]:
    """How much the terms of second order matter."""
    cells = [(row, row.m1 / row.n) for row in rows if row.m1 and row.n]
    biases = [abs(row.bias) / first**0.5 for row, first in cells if row.bias is not None]
    changes = [abs(row.mse / first - 1) for row, first in cells if row.mse is not None]
    parts = []
    if biases:
        size = f"up to {percent(max(biases))} of the first-order standard deviation"
        parts.append(f"the bias is {size if max(biases) else 'zero to this order'}")
    if changes:
        effect = f"changes the MSE by up to {percent(max(changes))}"
        parts.append(f"the second order {effect if max(changes) else 'leaves the MSE as it is'}")
    return [f"By these formulas, {', and '.join(parts)}."] if parts else []


def _simulated(result: StudyResult) -> list[Table]:
    rows = result.rows
    biases, errors = [row.bias for row in rows], [row.bias_se for row in rows]
    columns = [
        *keys(rows),
        *roots(rows),
        *_scaled("Bias", {"simulated": biases}, errors),
        *_scaled("MSE", {"simulated": [row.mse for row in rows]}, [row.mse_se for row in rows]),
        Column("failed", [str(row.failed) for row in rows]),
    ]
    if any(row.multiple is not None for row in rows):
        columns.append(Column("several roots", [str(row.multiple or 0) for row in rows]))
    notes = (*_beyond_noise("The bias differs from zero", biases, errors), source(result))
    notes += (ROOT,) if roots(rows) else ()
    return [Table("Simulated bias and MSE", columns, notes), *_performance(rows)]


def _performance(rows: list[Row]) -> list[Table]:
    if rows[0].corrected is None:
        return []
    lines = [(row, kind) for row in rows for kind in ("raw", "corrected")]
    figures = [getattr(row, kind) for row, kind in lines]
    columns = keys([row for row, _ in lines])
    columns.append(Column("estimate", [kind for _, kind in lines], numeric=False))
    for key, name in (("bias", "bias"), ("rmse", "RMSE"), ("mae", "MAE"), ("coverage", "coverage")):
        values, errors = (
            [getattr(each, field) for each in figures] for field in (key, f"{key}_se")
        )
        figure, error = _with_errors(name, values, errors)
        columns += [figure, error] if key == "bias" else [figure]
    note = "MAE is the mean absolute error. Each column shows two digits of its standard error."
    return [Table("Before and after the correction", columns, (*_gain(rows), note))]


def _gain(rows: list[Row]) -> list[str]:
    """The two errors are added, which is safe however the estimates are related."""
    changes = [
        (abs(after.bias) - abs(before.bias)) / (before.bias_se + after.bias_se)
        for before, after in ((row.raw, row.corrected) for row in rows)
        if before and after and before.bias and after.bias and before.bias_se and after.bias_se
    ]
    if not changes:
        return []
    smaller, larger = (sum(sign * change > _SURE for change in changes) for sign in (-1, 1))
    return [
        f"By more than three standard errors, the correction makes the bias smaller in {smaller} "
        f"of {len(changes)} cases, and larger in {larger}."
    ]


def _exact_law(rows: list[Row]) -> list[Table]:
    if not rows:
        return []
    bounds, errors = [row.median_bias_se for row in rows], [row.coverage_se for row in rows]
    medians, means = [row.median_bias for row in rows], [row.true_bias for row in rows]
    seen = [m for m in (*medians, *means) if abs(m or 0) > max(bound or 0 for bound in bounds)]
    scale, coverage = Scale.of(seen, bounds), [row.coverage or 0.0 for row in rows]
    figures = {"mean": scale.texts(means), "median": scale.texts(medians)}
    if scale.shows(bounds):
        figures["error bound"] = scale.error_texts(bounds)
    columns = [
        *keys(rows),
        *(Column(name, cells, group=scale.heading("Bias")) for name, cells in figures.items()),
        Column("exact", [fixed(each, 4) for each in coverage], group="Coverage"),
        Column("error bound", [error_text(error, 4) for error in errors], group="Coverage"),
    ]
    span = " to ".join(dict.fromkeys(f"{each:.1%}" for each in (min(coverage), max(coverage))))
    note = (
        f"The estimate lies within 1.96 first-order standard deviations of the truth in {span} "
        "of samples, where the normal approximation says 95%."
    )
    return [Table("Median bias and coverage, from the exact density", columns, (note,))]
