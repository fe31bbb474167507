"""Turns results into the plain records of the JSON output."""

from dataclasses import asdict
from math import isfinite
from typing import TYPE_CHECKING, Any

import sympy as sp

from qsym import Coefficients, Derivation, Design
from qsym.core.bounded import TOO_LARGE
from qsym.core.display import Equation, Step, latex, text
from qsym.core.symbols import N, real_number
from qsym.results.derivation import as_floats
from qsym.results.formulas import Formulas, too_large_note

if TYPE_CHECKING:
    from qnum import Moments, Verdict

Record = dict[str, Any]

_FIELDS = ("b", "m1", "m2", "bias", "mse", "mse_corrected", "m2_smooth")


def tau_value(tau: sp.Rational | None) -> float | None:
    return None if tau is None else float(tau)


def finite(value: Any) -> float | None:
    return float(value) if value is not None and isfinite(value) else None


def _entry(matrix: Any, j: int) -> Any:
    """Entry j of a vector, of a column, or of a diagonal."""
    if matrix is None:
        return None
    return matrix[j] if len(matrix.shape) == 1 else matrix[j, min(j, matrix.shape[1] - 1)]


def _listed(array: Any) -> Any:
    return None if array is None else array.tolist()


def derived_rows(design: Design, found: Coefficients) -> list[Record]:
    """A value that is still symbolic is null, with its text under "expressions"."""
    by_reason: dict[str, list[str]] = {}
    for name in (name for name in _FIELDS if name in found.reasons):
        by_reason.setdefault(found.reasons[name], []).append(name)
    where = "" if found.tau is None else f" at tau = {float(found.tau):g}"
    failed = [
        too_large_note(", ".join(names))
        if reason == TOO_LARGE
        else f"No {', '.join(names)}{where}: {reason}."
        for reason, names in by_reason.items()
    ]
    matrices = {name: getattr(found, name) for name in _FIELDS}
    rows = []
    for j, term in enumerate(design.terms):
        values = {name: _entry(matrix, j) for name, matrix in matrices.items()}
        numbers = {name: None if v is None else real_number(v) for name, v in values.items()}
        symbolic = {
            q: v for q in _FIELDS[:5] if (v := values[q]) is not None and numbers[q] is None
        }
        wanted = _why_symbolic(design, found) if symbolic else []
        rows.append(
            {"tau": tau_value(found.tau), "n": found.n, "term": term, **numbers}
            | {"expressions": {q: text(symbolic[q]) for q in _FIELDS[:3] if q in symbolic}}
            | {"assumes": list(map(text, found.assumes))}
            | {"notes": [*failed, *wanted, *found.notes]}
        )
    return rows


def _why_symbolic(design: Design, found: Coefficients) -> list[str]:
    wanted = {
        "tau (--tau)": found.tau is None and design.score.uses_tau,
        "n (--n)": found.n is None,
        "a stated law (--error, --x)": design.has_unstated_law,
        f"a value for {', '.join(map(str, design.parameters))} (--set)": design.parameters,
    }
    missing = " and ".join(what for what, is_missing in wanted.items() if is_missing)
    return [f"To get every number, give {missing}."]


def derived_matrices(found: Coefficients) -> Record:
    record = {name: _listed(as_floats(getattr(found, name))) for name in ("m1", "m2", "mse")}
    return {"tau": tau_value(found.tau), "n": found.n, **record}


def series_fields(
    derivation: Derivation, tau: sp.Rational | None, n: int | None, order: int
) -> Record:
    """The coefficients of 1/n, 1/n², ... and their sums, for an order statistic."""
    fields: Record = {"notes": []}
    for name, terms, wanted in zip(
        ("bias", "mse"), derivation.series(tau, n, order), (order, order + 1), strict=True
    ):
        numbers = [real_number(term) for term in terms]
        fields[f"{name}_terms"] = numbers
        fields[f"{name}_term_formulas"] = [text(sp.expand(term)) for term in terms]
        whole = n is not None and len(terms) == wanted and None not in numbers
        exists = name not in derivation.at(tau, n).reasons
        total = sum(term / sp.Integer(n or 1) ** j for j, term in enumerate(terms, 1))
        fields[f"{name}_to_order"] = real_number(total) if whole and exists else None
        if len(terms) < wanted:
            fields["notes"].append(
                f"The series of the {name} stops after {len(terms)} terms: the next needs a "
                "derivative of the density that does not exist or cannot be had."
            )
    return fields


def moment_fields(moments: "Moments", j: int, prefix: str = "") -> Record:
    fields = {
        name: _entry(getattr(moments, name), j) for name in ("bias", "bias_se", "mse", "mse_se")
    }
    exact = moments.method == "exact"
    return {
        prefix + name: None if value is None else float(value) for name, value in fields.items()
    } | {
        "reps": None if exact else moments.reps,
        "failed": None if exact else moments.failed,
    }


def add_performance(row: Record, moments: "Moments", j: int) -> None:
    """`raw` and `corrected`: bias, RMSE, mean absolute error and coverage, with their errors."""
    for estimate in ("raw", "corrected"):
        figures: Record = row.setdefault(estimate, {})
        for name, needs in (("bias", "bias"), ("mse", "mse"), ("mae", "bias"), ("coverage", "")):
            found = moments.extras.get(f"{estimate}_{name}")
            exists = found is not None and (not needs or getattr(moments, needs) is not None)
            mean, se = (float(each[j]) for each in found) if found and exists else (None, None)
            if name == "mse" and mean and se:
                mean, se = mean**0.5, se / (2 * mean**0.5)
            has_se = not needs or getattr(moments, f"{needs}_se") is not None
            key = "rmse" if name == "mse" else name
            figures |= {key: mean, f"{key}_se": se if has_se else None}
    unusable = float(moments.extras["unusable"][0][j]) if "unusable" in moments.extras else 0.0
    if unusable > 0:
        row["notes"].append(
            f"At n = {row['n']}, {unusable:.2%} of the replications had no correction or no "
            "standard error; each figure is over those that have it."
        )


def moment_matrices(moments: "Moments", prefix: str = "") -> Record:
    return {prefix + name: _listed(getattr(moments, name)) for name in ("mse", "mse_se")}


def verdict_record(verdict: "Verdict") -> Record:
    return {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in asdict(verdict).items()
    }


def equation_record(equation: Equation) -> Record:
    right = equation.right
    return {
        "left": text(equation.left),
        "right": None if right is None else text(right),
        "latex": latex(equation.left) + ("" if right is None else f" = {latex(right)}"),
        "words": equation.words,
    }


def step_record(step: Step) -> Record:
    return {
        "title": step.title,
        "text": step.text,
        "equations": list(map(equation_record, step.equations)),
    }


def formula_records(formulas: Formulas, terms: tuple[str, ...]) -> Record:
    """`formulas` and `formulas_latex`: for each term, b, m1, m2, and the sums made of them."""
    found: dict[str, dict[str, sp.Expr | None]] = {}
    for term in terms:
        b, m1, m2 = (formulas.results.get((term, quantity)) for quantity in ("b", "m1", "m2"))
        mse = None if m2 is None else m1 / N + m2 / N**2
        bias = None if b is None else b / N
        corrected = None if mse is None or bias is None else mse - bias**2
        found[term] = {
            "b": b,
            "m1": m1,
            "m2": m2,
            "bias": bias,
            "mse": mse,
            "mse_corrected": corrected,
        }
    return {
        key: {
            t: {q: None if e is None else write(e) for q, e in each.items()}
            for t, each in found.items()
        }
        for key, write in (("formulas", text), ("formulas_latex", latex))
    } | {
        "definitions": list(map(equation_record, formulas.definitions)),
        "indexed": list(map(equation_record, formulas.indexed)),
        "assumes": list(map(text, formulas.assumes)),
    }
