"""The audit's computations. Each is plain data in and out, so any process can do it or keep it."""

import json
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Generic, TypeVar

import sympy as sp
from pydantic import BaseModel

from qbias.audits.paper import Case
from qbias.audits.result import Algebra
from qbias.audits.term_values import at_term
from qbias.commands.fit import fit
from qbias.commands.quantile_types import for_each_type
from qbias.commands.verify import verify_design
from qbias.results.base import Typed
from qbias.results.study import StudyResult
from qbias.study.reading import validated
from qbias.study.settings import NamedClaim, Study, load_study
from qnum.figures import DERIVED, EXACT, SIMULATED, Figure
from qnum.models.base import Measures
from qnum.models.simulation import model_of
from qnum.problem import checked_tau, derivation_of
from qnum.verdicts.figures import combined
from qsym.claims.assumptions import unmet
from qsym.claims.claim import Claim
from qsym.claims.expressions import read_defined, undefined_words, used_definitions
from qsym.claims.typeset import typeset
from qsym.claims.verdict import Verdict
from qsym.core.errors import ConditionError, InputError, choice, naming, suggestion
from qsym.core.portable import SYMBOLIC_WORK
from qsym.core.symbols import TAU, N
from qsym.equations.system import System
from qsym.model.design import Design
from qsym.theorems.comparison import NOT_COMPARED, compare

FIT_FIGURES = ("estimate", "se", "bias", "moment", "kappa", "hessian")

_METHODS = {"simulation": SIMULATED, "exact": EXACT, "derivation": DERIVED}

Question = TypeVar("Question", bound=BaseModel)
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class JobKind(Generic[Question, Answer]):
    """`name` goes into a checkpoint's keys, and `answers` is the type that its entries have."""

    name: str
    compute: Callable[[Case, list[Question]], list[Answer]]
    answers: type[list[Answer]]
    is_seeded: bool = False


@dataclass
class Job:
    """Questions that share their settings, and so one simulation. `place` asked the first."""

    key: str
    kind: JobKind[Any, Any]
    settings: Case
    place: str
    questions: list[BaseModel] = field(default_factory=list)
    answers: list[Any] = field(default_factory=list)
    is_wanted: bool = False
    is_slow: bool = False


def run(job: Job) -> list[Any]:
    """One answer for each of the job's questions."""
    with naming(job.place), SYMBOLIC_WORK:
        return job.kind.compute(job.settings, job.questions)


class RateQuestion(Typed):
    rate: str


@dataclass(frozen=True)
class LimitAnswer(Verdict):
    """A claim's verdict, beside the derived coefficient, and the figures at the stated n."""

    derived: float | None = None
    formula: float | None = None
    truth: float | None = None
    truth_se: float | None = None
    derived_at_n: float | None = None
    truth_method: str | None = None


def _limits(settings: Case, questions: list[NamedClaim | RateQuestion]) -> list[LimitAnswer]:
    claims, rates, names = [], [], []
    for i, question in enumerate(questions):
        if isinstance(question, RateQuestion):
            rates.append(question.rate)
            names.append("".join(question.rate.split()))
        else:
            # With no term, a claim in matrices would get a verdict for each coefficient.
            term = question.term or _design_of(settings).terms[-1]
            claims.append(question.model_dump(exclude_unset=True) | {"name": str(i), "term": term})
            names.append(str(i))
    study = load_study(None, settings | {"claims": claims, "claim_rate": rates})
    result = StudyResult.model_validate(
        for_each_type(study, partial(verify_design, workers=1)).data
    )
    return [_limit(result, name) for name in names]


def _limit(result: StudyResult, claim: str) -> LimitAnswer:
    verdict = next((v for v in result.verdicts if v.claim == claim), result.verdicts[0])
    answer = LimitAnswer(**vars(verdict))
    if at_n := next((each for each in result.comparisons if each.claim == claim), None):
        answer = replace(answer, formula=at_n.formula, truth=at_n.truth, truth_se=at_n.truth_se)
    if row := next((each for each in result.rows if each.term == verdict.term), None):
        name = {"limit": "limit_bias", "variance": "m1"}.get(verdict.quantity, verdict.coefficient)
        derived, at_own_n = getattr(row, name or "", None), getattr(row, verdict.quantity, None)
        answer = replace(answer, derived=derived, derived_at_n=at_own_n, truth_method=row.method)
    return answer


@lru_cache(maxsize=64)
def _read_design(settings: str) -> Any:
    return load_study(None, json.loads(settings)).design()


def _design_of(settings: Case) -> Any:
    """Read once for all tau and n, since that keeps its derivation too."""
    own = {key: value for key, value in settings.items() if key not in ("tau", "n", "reps")}
    return _read_design(json.dumps(own, sort_keys=True))


def _tau_and_n(study: Study) -> tuple[sp.Rational | None, int | None]:
    return study.taus()[0], next(iter(study.sample_sizes()), None)


def _claims_design(settings: Case) -> Design:
    """The design whose names a claim may use."""
    design = _design_of(settings)
    if isinstance(design, System):
        raise InputError("a statement about equations is judged in its cases, with no `assumes`")
    return design if isinstance(design, Design) else design.for_claims


class AssumptionsQuestion(Typed):
    assumes: list[str]
    where: dict[str, str]


def _unmet(settings: Case, questions: list[AssumptionsQuestion]) -> list[list[str]]:
    derivation = derivation_of(_claims_design(settings))
    tau, n = _tau_and_n(load_study(None, settings))
    tau = checked_tau(derivation.design, tau, "an assumption")
    if n is None and any("n" in undefined_words(a, q.where) for q in questions for a in q.assumes):
        raise InputError("an assumption about n needs a case with n")
    return [unmet(each.assumes, each.where, derivation, tau, n or 1) for each in questions]


class ValueQuestion(Typed):
    value: str
    where: dict[str, str]
    term: str | None


def value_question(text: str, where: dict[str, str], case: Case) -> ValueQuestion:
    asked = {"value": text.strip(), "where": used_definitions(text, where)}
    return validated(ValueQuestion, asked | {"term": case.get("term")}, "")


class ValueAnswer(Typed):
    """`figure` is a Figure's value, standard error and spread; `reason`, why there is none."""

    figure: tuple[float, float, float]
    term: str | None
    method: str | None
    reason: str = ""


def _values(settings: Case, questions: list[ValueQuestion]) -> list[ValueAnswer]:
    if "data" in settings:
        return _fitted_values(settings, questions)
    study, design = load_study(None, settings), _design_of(settings)
    own = design if isinstance(design, System) else _claims_design(settings)
    tau, n = _tau_and_n(study)
    tau = checked_tau(own, tau, "a figure")
    if n is None:
        raise InputError("a case needs n")
    terms = [choice(each.term or design.terms[-1], design.terms, "term") for each in questions]
    try:
        population = derivation_of(own).population(tau)
        expressions = [
            at_term(each.value, each.where, population, tau, design.terms.index(term)).subs(N, n)
            for each, term in zip(questions, terms, strict=True)
        ]
        names = {symbol.name for each in expressions for symbol in each.free_symbols}
        measures = Measures(**study.model_dump(include={"correction", "se", "level", "draws"}))
        figures = model_of(design, measures).figures(tau, n, names, study.reps, study.seed)
    except ConditionError as error:
        missing = ValueAnswer(figure=astuple(Figure()), term=None, method=None, reason=str(error))
        return [missing] * len(questions)
    found = []
    for term, expression in zip(terms, expressions, strict=True):
        used = {symbol.name for symbol in expression.free_symbols}
        method = next((m for m, group in _METHODS.items() if used & {*group}), "formula")
        figure = combined(expression, figures[design.terms.index(term)])
        found.append(ValueAnswer(figure=astuple(figure), term=term, method=method))
    return found


def _fitted_values(settings: Case, questions: list[ValueQuestion]) -> list[ValueAnswer]:
    rows = {row["term"]: row | row["parts"] for row in fit(**settings, workers=1).rows}
    found = []
    for question in questions:
        term = choice(question.term or list(rows)[-1], rows, "term")
        expression = read_defined(question.value, "the expression", question.where, {})
        if unknown := {s.name for s in expression.free_symbols - {TAU}} - {*FIT_FIGURES}:
            name = min(unknown)
            raise InputError(f"a fit has no figure '{name}'{suggestion(name, FIT_FIGURES)}")
        known = {
            k: Figure(v) for k in (*FIT_FIGURES, "tau") if (v := rows[term].get(k)) is not None
        }
        found.append(
            ValueAnswer(figure=astuple(combined(expression, known)), term=term, method="data")
        )
    return found


def _algebra(settings: Case, questions: list[NamedClaim]) -> list[Algebra]:
    """The claim beside the derived formula, in a design that may be left general."""
    study = load_study(None, settings)
    if study.is_system:
        raise InputError("a statement about equations is judged in its cases, with no `general`")
    return [_compared(study, question.claims()[0]) for question in questions]


def _compared(study: Study, claim: Claim) -> Algebra:
    found = compare(study.scope(claim))
    if found.outcome == NOT_COMPARED:
        return Algebra(outcome=f"{NOT_COMPARED}: {found.reason}")
    algebra = Algebra(
        outcome=found.outcome,
        slip=found.slip.name if found.slip else None,
        slip_explains_all=found.slip_explains_all,
        holds=list(found.holds),
    )
    if (correction := found.correction) is None:
        return algebra.having(note=found.reason)
    known = used_definitions(claim.formula, dict(claim.where))
    new = {name: text for name, text in correction.where.items() if name not in known}
    parts = [("wrong", term) for term in correction.wrong]
    parts += [("difference", correction.difference)] if correction.difference else []
    return algebra.having(
        difference=typeset(parts, {}).latex if parts else "",
        corrected=typeset([("corrected", correction.corrected)], new).latex,
        note=correction.note,
    )


class LatexQuestion(Typed):
    """Formulas by their names, and the definitions that they use."""

    parts: list[tuple[str, str]]
    where: dict[str, str]


def _latex(settings: Case, questions: list[LatexQuestion]) -> list[str]:
    return [typeset(each.parts, each.where).latex for each in questions]


LIMITS = JobKind("verdicts", _limits, list[LimitAnswer], is_seeded=True)
VALUES = JobKind("values", _values, list[ValueAnswer], is_seeded=True)
UNMET = JobKind("assumptions", _unmet, list[list[str]])
ALGEBRA = JobKind("comparison", _algebra, list[Algebra])
LATEX = JobKind("printed", _latex, list[str])
