"""The rows of a study's result, from what was derived and from the true moments."""

from math import isfinite
from typing import TYPE_CHECKING, Any, TypeAlias

import sympy as sp

from qbias.results.study import DensityCurve, Matrices, Performance, PublishedLimit, Row
from qsym import Coefficients, ConditionError, Derivation, Design
from qsym.core.bounded import TOO_LARGE
from qsym.core.display import text
from qsym.core.symbols import real_number
from qsym.equations.derivation import AnyDerivation
from qsym.equations.system import System
from qsym.results import fgw
from qsym.results.derivation import as_floats
from qsym.results.formulas import too_large_note
from qsym.two_stage.reading import TwoStageDesign
from qsym.two_stage.stacked import second_order

if TYPE_CHECKING:
    from qnum.moments import Moments

Tau: TypeAlias = sp.Rational | None

_FIELDS = ("b", "m1", "m2", "bias", "mse", "mse_corrected", "m2_smooth")
_NO_M2 = "m2 is not derived for a two-stage design."
_NO_MEAN = "The estimator may have no mean either; the figures only describe these samples."


def tau_value(tau: Tau) -> float | None:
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


def derived_rows(derivation: AnyDerivation, found: Coefficients) -> list[Row]:
    """A value that is still symbolic is null, with its text under "expressions"."""
    design = derivation.design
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
        numbers: dict[str, Any] = {q: v if v is None else real_number(v) for q, v in values.items()}
        symbolic = [q for q in _FIELDS[:5] if values[q] is not None and numbers[q] is None]
        wanted = [_why_symbolic(design, found)] if symbolic else []
        row = Row(
            tau=tau_value(found.tau),
            n=found.n,
            term=term,
            **numbers,
            expressions={q: text(values[q]) for q in _FIELDS[:3] if q in symbolic},
            assumes=list(map(text, found.assumes)),
            notes=[*failed, *wanted, *found.notes],
        )
        rows.append(row)
    return with_roots(rows, derivation, found.tau)


def with_roots(rows: list[Row], derivation: AnyDerivation, tau: Tau) -> list[Row]:
    """A system's rows say what the estimator tends to."""
    if isinstance(derivation, Derivation):
        return rows
    root = derivation.root(tau)
    return [
        row.having(truth=None if root is None else real_number(root[j]))
        for j, row in enumerate(rows)
    ]


def _why_symbolic(design: Design | System, found: Coefficients) -> str:
    wanted = {
        "tau (--tau)": found.tau is None and design.uses_tau,
        "n (--n)": found.n is None,
        "a stated law (--error, --x)": design.has_unstated_law,
        f"a value for {', '.join(map(str, design.parameters))} (--set)": design.parameters,
    }
    missing = " and ".join(what for what, is_missing in wanted.items() if is_missing)
    return f"To get every number, give {missing}."


def limit_rows(design: TwoStageDesign, tau: Tau, n: int | None, command: str) -> list[Row]:
    """What a two-stage estimator tends to. A simulation's rows keep only the limit's bias."""
    level, rows = float(tau or 0), []
    notes = [] if command == "simulate" else [_NO_M2]
    try:
        limits = design.limits(level)
        notes += limits.notes
    except ConditionError as error:
        limits, notes = None, [f"No limit at tau = {level:g}: {error}."]
    for j, term in enumerate(design.terms):
        bias = finite(limits.bias[j]) if limits else None
        row = Row(tau=level, n=n, term=term, limit_bias=bias, notes=notes)
        if bias is None and command != "derive":
            row = row.noting(_NO_MEAN)
        if command != "simulate":
            row = row.having(**dict.fromkeys((*_FIELDS[:5], "truth", "limit")))
        if command != "simulate" and limits:
            row = row.having(
                truth=finite(limits.truth[j]),
                limit=finite(limits.truth[j] + limits.bias[j]),
                m1=finite(limits.variance[j]),
                figures=limits.figures,
                published={
                    who: PublishedLimit(limit_bias=finite(theirs[j]), m1=finite(variance[j]))
                    for who, (theirs, variance) in limits.published.items()
                },
            )
        rows.append(row)
    return rows


def with_second_order(rows: list[Row], design: TwoStageDesign) -> list[Row]:
    """A two-stage design's rows at one tau and n, with b and bias = limit_bias + b/n."""
    level, n = rows[0].tau or 0.0, rows[0].n
    if rows[0].limit_bias is None:
        return rows
    try:
        found = second_order(design, level)
    except ConditionError as error:
        return [row.noting(f"No b at tau = {level:g}: {error}.") for row in rows]
    notes = [*found.notes, *(found.cautions(level, n) if n else ())]
    return [
        row.having(b=b, bias=(row.limit_bias or 0.0) + b / n if n else None).noting(*notes)
        for row, b in zip(rows, found.b.tolist(), strict=True)
    ]


def with_series(row: Row, derivation: Derivation, tau: Tau, order: int) -> Row:
    """The coefficients of 1/n, 1/n², ... and their sums, for an order statistic."""
    series = derivation.series(tau, row.n, order)
    for name, terms, wanted in zip(("bias", "mse"), series, (order, order + 1), strict=True):
        numbers = [real_number(term) for term in terms]
        whole = row.n is not None and len(terms) == wanted and None not in numbers
        exists = name not in derivation.at(tau, row.n).reasons
        total = sum(term / sp.Integer(row.n or 1) ** j for j, term in enumerate(terms, 1))
        fields = {
            f"{name}_terms": numbers,
            f"{name}_term_formulas": [text(sp.expand(term)) for term in terms],
            f"{name}_to_order": real_number(total) if whole and exists else None,
        }
        row = row.having(**fields)
        if len(terms) < wanted:
            row = row.noting(
                f"The series of the {name} stops after {len(terms)} terms: the next needs a "
                "derivative of the density that does not exist or cannot be had."
            )
    return row


def with_components(
    rows: list[Row],
    derivation: Derivation,
    tau: Tau,
    required: bool = True,
    moments: "Moments | None" = None,
) -> list[Row]:
    """FGW's split: each figure is n times its part of the bias. `moments` has the simulated."""
    try:
        parts = fgw.components(derivation.population(tau))
    except ConditionError as error:
        notes = [f"No components: {error}."] if required else []
        return [row.having(components=None).noting(*notes) for row in rows]
    delta, filled = as_floats(derivation.expansion(tau).smooth.get("b")), []
    for j, row in enumerate(rows):
        kappa, hessian = float(parts.kappa[j]), float(parts.hessian[j])
        found = {"kappa": kappa, "hessian": hessian, "fgw": kappa + hessian}
        if moments:
            for name in fgw.COMPONENTS:
                mean, se = (moments.n * float(each[j]) for each in moments.extras[name])
                found |= {name: mean, f"{name}_se": se}
            found["remainder"] = found["symmetric"] - found["fgw"]
            found["remainder_se"] = found["symmetric_se"]
        filled.append(row.having(components=found | {"delta": finite(_entry(delta, j))}))
    return filled


def with_moments(row: Row, moments: "Moments", j: int, prefix: str = "") -> Row:
    """With the true bias and MSE of coefficient j, and what else a two-stage run measures."""
    fields: dict[str, Any] = {}
    for name in ("bias", "bias_se", "mse", "mse_se"):
        fields[prefix + name] = finite(_entry(getattr(moments, name), j))
    exact = moments.method == "exact"
    fields |= {"reps": None if exact else moments.reps, "failed": None if exact else moments.failed}
    if moments.marginals:
        own = moments.marginals[j]
        fields |= {"median_bias": own.median_bias, "median_bias_se": own.median_bias_bound}
        fields |= {"coverage": own.coverage, "coverage_se": own.coverage_bound}
    means = {name: mean for name, (mean, _) in moments.extras.items()}
    if "multiple" in means:
        fields["multiple"] = round(float(means["multiple"][0]) * (moments.reps - moments.failed))
    if "variance" in means:
        fields["sd"] = float(means["variance"][j] / moments.n) ** 0.5
    if "q" in means:
        fields |= {"q_mean": float(means["q"][0]), "q_sd": float(means["q_variance"][0]) ** 0.5}
    if "bootstrap_variance" in means:
        fields["bootstrap_sd"] = float(means["bootstrap_variance"][j]) ** 0.5
    return row.having(**fields).noting(*moments.notes)


def density_curves(terms: tuple[str, ...], tau: Tau, moments: "Moments") -> list[DensityCurve]:
    cell: dict[str, Any] = {"tau": tau_value(tau), "n": moments.n}
    return [
        DensityCurve(**cell, term=term, sd=m.sd, error=m.grid.tolist(), density=m.density.tolist())
        for term, m in zip(terms, moments.marginals, strict=False)
    ]


def with_performance(row: Row, moments: "Moments", j: int) -> Row:
    row = row.having(**{kind: _performance(moments, kind, j) for kind in ("raw", "corrected")})
    unusable = float(moments.extras["unusable"][0][j]) if "unusable" in moments.extras else 0.0
    if unusable > 0:
        return row.noting(
            f"At n = {row.n}, {unusable:.2%} of the replications had no correction or no "
            "standard error; each figure is over those that have it."
        )
    return row


def _performance(moments: "Moments", estimate: str, j: int) -> Performance:
    figures: dict[str, float | None] = {}
    for name, needs in (("bias", "bias"), ("mse", "mse"), ("mae", "bias"), ("coverage", "")):
        found = moments.extras.get(f"{estimate}_{name}")
        exists = found is not None and (not needs or getattr(moments, needs) is not None)
        mean, se = (float(each[j]) for each in found) if found and exists else (None, None)
        if name == "mse" and mean and se:
            mean, se = mean**0.5, se / (2 * mean**0.5)
        has_se = not needs or getattr(moments, f"{needs}_se") is not None
        key = "rmse" if name == "mse" else name
        figures |= {key: mean, f"{key}_se": se if has_se else None}
    return Performance(**figures)


def derived_matrices(found: Coefficients, truth: "Moments | None" = None) -> Matrices:
    fields = {name: _listed(as_floats(getattr(found, name))) for name in ("m1", "m2", "mse")}
    if truth:
        fields |= {"true_mse": _listed(truth.mse), "true_mse_se": _listed(truth.mse_se)}
    return Matrices(tau=tau_value(found.tau), n=found.n, **fields)


def simulated_matrices(tau: Tau, found: "Moments") -> Matrices:
    mse, mse_se = _listed(found.mse), _listed(found.mse_se)
    return Matrices(tau=tau_value(tau), n=found.n, mse=mse, mse_se=mse_se)
