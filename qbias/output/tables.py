"""The content of each table, built from a report's JSON alone."""

from qbias.output.blocks import Column, Table
from qbias.output.fit_tables import fit_tables
from qbias.output.numbers import MISSING, column, decimals, error_text, fixed, short
from qbias.results.fit import FitResult
from qbias.results.records import Record
from qsym.core.rounding import about, percent, rounded_up

_NAMES = {"bias": "Bias", "mse": "MSE"}
_SUBJECTS = _NAMES | {"rate": "Rate", "limit": "Limit", "variance": "Variance"}
_LONGEST_LABEL = 24


def tables(data: Record) -> list[Table]:
    if data.get("two_stage"):
        return _two_stage(data)
    if data["command"] == "fit":
        return fit_tables(FitResult.model_validate(data))
    own = {"derive": _derived, "simulate": _simulated, "verify": _verified}[data["command"]](data)
    return own + _components([row for row in data["rows"] if row.get("components")])


def _two_stage(data: Record) -> list[Table]:
    rows, command = data["rows"], data["command"]
    if not rows:
        return []
    lines = [
        row
        | {f"paper_{k}": v for each in row.get("published", {}).values() for k, v in each.items()}
        for row in rows
    ]
    headers = {
        "truth": "truth",
        "limit": "limit",
        "limit_bias": "limit's bias",
        "paper_limit_bias": "published",
        "m1": "n var",
        "paper_m1": "published",
    }
    columns = [
        Column(header, column([line.get(key) for line in lines]))
        for key, header in headers.items()
        if any(line.get(key) is not None for line in lines)
    ]
    found = [Table("Limits", _keys(rows) + columns)] if command != "simulate" else []
    firsts = [row | row.get("figures", {}) for row in rows if row["term"] == "intercept"]
    names = {
        "q": "q",
        "q_optimal": "optimal q",
        "q_optimal_published": "published optimum",
        "q_mean": "mean of q",
        "q_sd": "s.d. of q",
    }
    weights = [
        Column(name, column([row[key] for row in firsts]))
        for key, name in names.items()
        if all(key in row for row in firsts)
    ]
    found += [Table("The weight q", _keys(firsts)[:-1] + weights)] * bool(weights)
    if command != "derive":
        prefix = "true_" * (command == "verify")
        biases, errors = ([row[prefix + key] for row in rows] for key in ("bias", "bias_se"))
        rmse = [row[prefix + "mse"] and row[prefix + "mse"] ** 0.5 for row in rows]
        places = decimals(biases, errors)
        figures = {
            "limit's bias": [row["limit_bias"] for row in rows],
            "bias": biases,
            "s.e.": errors,
            "s.d.": [row.get("sd") for row in rows],
            "RMSE": rmse,
        }
        columns = [
            Column(name, [fixed(value, places) for value in values])
            for name, values in figures.items()
        ]
        found.append(Table("Simulated bias", _keys(rows) + columns, (_source(data),)))
    return found + ([_verdicts(data, _labels(data))] if command == "verify" else [])


def _components(rows: list[Record]) -> list[Table]:
    if not rows:
        return []
    parts = [row["components"] for row in rows]
    errors = [part.get("remainder_se") for part in parts]
    places = decimals([value for part in parts for value in part.values()], errors)
    headers = {"moments": "moments", "zero_rows": "zeros", "kappa": "kappa", "hessian": "Hessian"}
    headers |= {"fgw": "FGW", "delta": "delta", "remainder": "remainder", "remainder_se": "s.e."}
    columns = [
        Column(header, [fixed(part[key], places) for part in parts])
        for key, header in headers.items()
        if key in parts[0]
    ]
    note = "FGW is kappa plus Hessian, and delta is the delta calculus's b before any lattice term."
    if errors[0] is not None:
        note += (
            " Moments and zeros are simulated: they are FGW 2021's components 1 and 3, and "
            "their sum "
            "is FGW 2024's first. The remainder is n times the bias after the infeasible "
            "correction."
        )
    return [Table("n times the bias, by FGW's components", _keys(rows) + columns, (note,))]


def _keys(rows: list[Record]) -> list[Column]:
    """The columns that say which cell a row is."""
    found = []
    if any(row["tau"] is not None for row in rows):
        found.append(Column("tau", [short(row["tau"]) for row in rows], latex=r"\tau"))
    if any(row["n"] for row in rows):
        sizes = [row["n"] if isinstance(row["n"], list) else [row["n"]] for row in rows]
        found.append(
            Column(
                "n",
                [",".join(map(str, n)) if len(n) < 3 else f"{n[0]},..." for n in sizes],
                latex="n",
            )
        )
    return [*found, Column("term", [row["term"] for row in rows], numeric=False)]


def _derived(data: Record) -> list[Table]:
    rows = data["rows"]
    headers = {"b": "b", "m1": "m_1", "m2": "m_2", "bias": None, "mse": None}
    numbers = [
        Column(_NAMES.get(key, key), column([row[key] for row in rows]), latex=symbol)
        for key, symbol in headers.items()
        if any(row[key] is not None for row in rows)
    ]
    if not numbers or all(row["tau"] is None and row["expressions"] for row in rows):
        return []
    found = [Table("Second-order bias and MSE", _keys(rows) + numbers)]
    if any(row.get("bias_to_order") is not None for row in rows):
        sums = [
            Column(name, column([row[f"{key}_to_order"] for row in rows]))
            for key, name in _NAMES.items()
        ]
        found.append(Table("Bias and MSE from the whole series", _keys(rows) + sums))
    unknown = [
        row
        for row in rows
        if row["m2"] is None and row["m2_smooth"] is not None and "m2" not in row["expressions"]
    ]
    if unknown:
        smooth = Column("m2 less lattice", column([row["m2_smooth"] for row in unknown]))
        found.append(Table("The part of m2 that is known", [*_keys(unknown), smooth]))
    return found


def _with_errors(
    header: str,
    values: list[float | None],
    errors: list[float | None],
    places: int,
    label: str = "s.e.",
) -> list[Column]:
    return [
        Column(header, [fixed(value, places) for value in values]),
        Column(label, [error_text(error, places) for error in errors]),
    ]


def _simulated(data: Record) -> list[Table]:
    rows, columns = data["rows"], _keys(data["rows"])
    for key, name in _NAMES.items():
        values, errors = [row[key] for row in rows], [row[f"{key}_se"] for row in rows]
        columns += _with_errors(name, values, errors, decimals(values, errors))
    columns.append(Column("failed", [str(row["failed"]) for row in rows]))
    return [Table("Simulated bias and MSE", columns, (_source(data),)), *_performance(rows)]


def _performance(rows: list[Record]) -> list[Table]:
    if "corrected" not in rows[0]:
        return []
    lines = [row | row[kind] | {"kind": kind} for row in rows for kind in ("raw", "corrected")]
    columns = [*_keys(lines), Column("estimate", [line["kind"] for line in lines], numeric=False)]
    for key, name in (("bias", "bias"), ("rmse", "RMSE"), ("mae", "MAE"), ("coverage", "coverage")):
        values, errors = [line[key] for line in lines], [line[f"{key}_se"] for line in lines]
        columns += _with_errors(name, values, errors, decimals(values, errors))[
            : 1 + (key == "bias")
        ]
    note = "MAE is the mean absolute error. Each column shows two digits of its standard error."
    return [Table("Before and after the correction", columns, (note,))]


def _source(data: Record) -> str:
    rows = data["rows"]
    simulated = [row for row in rows if row["reps"] is not None]
    parts = []
    if len(simulated) < len(rows):
        parts.append("Exact values are by numerical integration, with a bound on the error.")
    if simulated:
        least, most = (pick(row["reps"] for row in simulated) for pick in (min, max))
        count = f"{least:,}" if least == most else f"{least:,} to {most:,}"
        failed = sum(row["failed"] for row in simulated if row["term"] == rows[0]["term"])
        parts.append(
            f"Simulated values use {count} replications ({failed:,} failed) "
            f"and seed {data['seed']}."
        )
    return " ".join(parts)


def _labels(data: Record) -> dict[str, str]:
    """A short name for each claim: a long formula is called by its number."""
    claims = dict.fromkeys(verdict["claim"] for verdict in data["verdicts"])
    return {c: c if len(c) <= _LONGEST_LABEL else f"claim {i}" for i, c in enumerate(claims, 1)}


def _verified(data: Record) -> list[Table]:
    labels = _labels(data)
    subjects = dict.fromkeys((each["claim"], each["quantity"]) for each in data["comparisons"])
    found = [_comparison(data, claim, quantity, labels[claim]) for claim, quantity in subjects]
    return [*found, _verdicts(data, labels)]


def _comparison(data: Record, claim: str, quantity: str, label: str) -> Table:
    rows = [r for r in data["comparisons"] if (r["claim"], r["quantity"]) == (claim, quantity)]
    verdicts = {
        (v["tau"], n, v["term"]): v["verdict"]
        for v in data["verdicts"]
        for n in v["n"]
        if (v["claim"], v["quantity"]) == (claim, quantity)
    }
    formula, truth, errors, corrected = (
        [r[key] for r in rows] for key in ("formula", "truth", "truth_se", "corrected")
    )
    places = decimals(truth if any(truth) else formula, errors)
    exact = all(row["method"] == "exact" for row in data["rows"])
    columns = [
        *_keys(rows),
        Column("formula", [fixed(value, places) for value in formula]),
        *_with_errors("truth", truth, errors, places, "error bound" if exact else "s.e."),
        Column("corrected", [fixed(value, places) for value in corrected]),
        Column("verdict", [verdicts[r["tau"], r["n"], r["term"]] for r in rows], numeric=False),
    ]
    if "useful" in rows[0]:  # results saved by older releases lack it
        columns.append(Column("at this n", list(map(_off_by, rows)), numeric=False))
    whose = "this formula" if quantity == "bias" else "the derived bias"
    name = "bias" if quantity == "bias" else "MSE"
    note = f"Corrected: the true {name} of the estimator less {whose}. {_source(data)}"
    return Table(
        f"{_NAMES[quantity]}: {'derived formula' if claim == 'derived' else label}",
        columns,
        (note,),
    )


def _off_by(comparison: Record) -> str:
    error = comparison["relative_error"]
    size = "" if error is None else percent(abs(error))
    if comparison["useful"] is False:
        return f"far off: {size}" if size else "far off"
    if error is None:
        return "both 0" if comparison["useful"] else MISSING
    return f"{size} off" if comparison["useful"] else f"about {size} off"


def _holds_to(verdict: Record) -> str:
    if verdict["within"] is None:
        return MISSING
    if verdict["precision"] is None:
        return f"{rounded_up(verdict['within']):g}"
    return percent(rounded_up(verdict["precision"]))


def _verdicts(data: Record, labels: dict[str, str]) -> Table:
    verdicts = data["verdicts"]
    places = [
        min(
            decimals([v["claimed"], v["estimate"], v["tolerance"]], [v["half_width"]]),
            decimals([v["tolerance"] and max(v["tolerance"], abs(v["claimed"] or 0) / 10)]) - 2,
        )
        for v in verdicts
    ]

    def numbers(key: str) -> list[str]:
        write = error_text if key == "half_width" else fixed
        return [write(v[key], p) for v, p in zip(verdicts, places, strict=True)]

    claims = [Column("claim", [labels[v["claim"]] for v in verdicts], numeric=False)]
    keys = _keys(verdicts)
    if len({tuple(v["n"]) for v in verdicts}) == 1:
        keys = [key for key in keys if key.header != "n"]
    columns = [
        *(claims if len(labels) > 1 else []),
        *keys,
        Column(
            "of", [v["coefficient"] or _SUBJECTS[v["quantity"]] for v in verdicts], numeric=False
        ),
        Column("claimed", numbers("claimed")),
        Column("limit", numbers("estimate")),
        Column("+/-", numbers("half_width"), latex=r"\pm"),
    ]
    verdict_column = Column("verdict", [v["verdict"] for v in verdicts], numeric=False)
    is_older = "within" not in verdicts[0]
    if is_older:
        columns += [Column("tolerance", numbers("tolerance")), verdict_column]
    else:
        starts = [
            MISSING if v["useful_from"] is None else about(v["useful_from"]) for v in verdicts
        ]
        columns += [
            verdict_column,
            Column("to within", list(map(_holds_to, verdicts))),
            Column("useful from", starts),
        ]
    notes = [
        "A verdict is about the limit as n grows: "
        + (
            "of the bias, or of n times the variance. "
            if data.get("two_stage")
            else "b = lim n bias, m2 = lim n^2 (MSE - m1/n). "
        )
        + "For a rate it is the power of n. " * any(v["quantity"] == "rate" for v in verdicts)
        + "The intervals hold together with 99% confidence."
    ]
    if not is_older:
        notes.append(
            "A confirmed limit is right to within the distance shown. A formula is useful from "
            "about the n shown: from there on it is within 10% of the truth."
        )
    notes += [
        f"{label.capitalize()} is {claim}" for claim, label in labels.items() if label != claim
    ]
    notes += [
        _explanation(v, labels)
        for v in verdicts
        if v["verdict"] == "inconclusive" or not v["ladder"]
    ]
    notes += [_warning(v, labels) for v in verdicts if False in v.get("useful", ())]
    return Table("Verdicts", columns, tuple(dict.fromkeys(notes)))


def _subject(verdict: Record, labels: dict[str, str]) -> str:
    where = "" if verdict["tau"] is None else f" at tau = {short(verdict['tau'])}"
    claim = f" ({labels[verdict['claim']]})" if len(labels) > 1 else ""
    return f"{_SUBJECTS[verdict['quantity']]} of {verdict['term']}{where}{claim}"


def _warning(verdict: Record, labels: dict[str, str]) -> str:
    """For a formula that is more than 10% off at an n that was asked for."""
    limit = "the limit is right, but " if verdict["verdict"] == "confirmed" else ""
    return f"{_subject(verdict, labels)}: {limit}{verdict['usefulness']}."


def _explanation(verdict: Record, labels: dict[str, str]) -> str:
    text = f"{_subject(verdict, labels)}: {verdict['reason'].rstrip('.')}."
    if verdict["reps_needed"]:
        rows = 1.2 * verdict["reps_needed"] * sum(verdict["ladder"])
        text += f" About {verdict['reps_needed']:,} replications would decide"
        text += f" (--budget {rows:.1e}, without --reps)."
    return text
