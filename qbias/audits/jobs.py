"""The audit's computations. Each is plain data in and out, so any process can do it or keep it."""

import json
from collections.abc import Callable
from dataclasses import astuple
from functools import lru_cache
from typing import Any

import sympy as sp

import qbias
from qbias.commands.two_stage import read_two_stage
from qbias.results.records import Record
from qbias.study.settings import NamedClaim, Study, load_study
from qnum.figures import DERIVED, EXACT, SIMULATED, Figure, linear_figures, two_stage_figures
from qnum.problem import checked_tau, derivation_of
from qnum.verdicts.figures import combined
from qsym.claims.comparison import compare
from qsym.claims.expressions import DesignExpression, as_written, read_defined
from qsym.core.display import aligned
from qsym.core.errors import ConditionError, InputError, choice, naming, suggestion
from qsym.core.portable import SYMBOLIC_WORK
from qsym.core.symbols import TAU, N
from qsym.model.design import Design

FIGURES = (*DERIVED, *EXACT, *SIMULATED)
FIT_FIGURES = ("estimate", "se", "bias", "moment", "kappa", "hessian")

_METHODS = {"simulation": SIMULATED, "exact": EXACT, "derivation": DERIVED}
_ROW_FIELDS = {"limit": "limit_bias", "variance": "m1"}


def run(job: Record) -> list[Any]:
    """One answer for each of the job's questions about its settings."""
    with naming(job["asker"]), SYMBOLIC_WORK:
        return _KINDS[job["kind"]](job["settings"], job["questions"])


def _verdicts(settings: Record, questions: list[Record]) -> list[Record]:
    """Each claim's verdict, beside the derived coefficient and the truth at the stated n."""
    claims = [each | {"name": str(i)} for i, each in enumerate(questions) if "rate" not in each]
    rates = [each["rate"] for each in questions if "rate" in each]
    data = qbias.verify(**settings, claims=claims, claim_rate=rates, workers=1).data
    found = []
    for i, question in enumerate(questions):
        name = "".join(question["rate"].split()) if "rate" in question else str(i)
        verdict = next((v for v in data["verdicts"] if v["claim"] == name), data["verdicts"][0])
        row: Record = next((row for row in data["rows"] if row["term"] == verdict["term"]), {})
        at_n: Record = next((c for c in data.get("comparisons", ()) if c["claim"] == name), {})
        found.append(
            verdict
            | {"derived": row.get(_ROW_FIELDS.get(verdict["quantity"], verdict["coefficient"]))}
            | {key: at_n.get(key) for key in ("formula", "truth", "truth_se")}
            | {"derived_at_n": row.get(verdict["quantity"]), "truth_method": row.get("method")}
        )
    return found


@lru_cache(maxsize=64)
def _read_design(settings: str) -> Any:
    study = load_study(None, json.loads(settings))
    return read_two_stage(study) if study.model else study.design()


def _design_of(settings: Record) -> Any:
    """Read once for all tau and n, since that keeps its derivation too."""
    own = {key: value for key, value in settings.items() if key not in ("tau", "n", "reps")}
    return _read_design(json.dumps(own, sort_keys=True))


def _cell(study: Study) -> tuple[sp.Rational | None, int | None]:
    return study.taus()[0], next(iter(study.sample_sizes()), None)


def _values(settings: Record, questions: list[Record]) -> list[Record]:
    """Each expression's value, standard error and spread, and the replications behind it."""
    if "data" in settings:
        return _fitted_values(settings, questions)
    study, design = load_study(None, settings), _design_of(settings)
    own = design if isinstance(design, Design) else design.for_claims
    tau, n = _cell(study)
    tau = checked_tau(own, tau, "a figure")
    if n is None:
        raise InputError("a case needs n")
    try:
        expressions = [
            DesignExpression(each["value"], "the expression", own, each["where"], FIGURES)
            .at(derivation_of(own).population(tau), tau)
            .subs(N, n)
            for each in questions
        ]
        names = {symbol.name for each in expressions for symbol in each.free_symbols}
        arguments = n, names, study.reps, study.seed
        if isinstance(design, Design):
            inference = study.model_dump(include={"correction", "se", "level", "draws"})
            figures = linear_figures(design, tau, *arguments, inference)
        else:
            figures = two_stage_figures(design, float(tau or 0), *arguments, study.draws or 0)
    except ConditionError as error:
        return [_figure(Figure(), None, None) | {"reason": str(error)} for _ in questions]
    found = []
    for question, expression in zip(questions, expressions, strict=True):
        term = choice(question["term"] or design.terms[-1], design.terms, "term")
        used = {symbol.name for symbol in expression.free_symbols}
        method = next((m for m, group in _METHODS.items() if used & {*group}), "formula")
        figure = combined(expression, figures[design.terms.index(term)])
        found.append(_figure(figure, term, method))
    return found


def _figure(figure: Figure, term: str | None, method: str | None) -> Record:
    return {"figure": astuple(figure), "term": term, "method": method}


def _fitted_values(settings: Record, questions: list[Record]) -> list[Record]:
    rows = {row["term"]: row | row["parts"] for row in qbias.fit(**settings, workers=1).rows}
    found = []
    for question in questions:
        row = rows[choice(question["term"] or list(rows)[-1], rows, "term")]
        expression = read_defined(question["value"], "the expression", question["where"], {})
        for name in {s.name for s in expression.free_symbols - {TAU}} - {*FIT_FIGURES}:
            raise InputError(f"a fit has no figure '{name}'{suggestion(name, FIT_FIGURES)}")
        figures = {k: Figure(row[k]) for k in (*FIT_FIGURES, "tau") if row.get(k) is not None}
        found.append(_figure(combined(expression, figures), row["term"], "data"))
    return found


def _algebra(settings: Record, questions: list[Record]) -> list[Record]:
    """The claim beside the derived formula, in a design that may be left general."""
    design, (tau, n) = _design_of(settings), _cell(load_study(None, settings))
    found: list[Record] = []
    for question in questions:
        try:
            result = compare(NamedClaim(**question).claims()[0], design, tau, n)
        except ConditionError as error:
            found.append({"outcome": f"not compared: {error}"})
            continue
        found.append(
            {"outcome": result.outcome}
            | {
                key: aligned(equations, "align*")
                for key in ("difference", "corrected")
                if (equations := getattr(result, key))
            }
        )
    return found


def _typeset(settings: Record, questions: list[Record]) -> list[str]:
    return [aligned(as_written(**question), "align*") for question in questions]


_KINDS: dict[str, Callable[[Record, list[Record]], list[Any]]] = {
    "verdicts": _verdicts,
    "values": _values,
    "algebra": _algebra,
    "typeset": _typeset,
}
