"""derive: from a study to its formulas and their values."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Unpack

from qbias.commands.quantile_types import for_each_type
from qbias.results import records
from qbias.results.records import Tau
from qbias.results.report import Report
from qbias.results.study import Row, StudyResult
from qbias.results.written import with_formulas, written_step
from qbias.study.keywords import DeriveOptions, taking
from qbias.study.settings import AnyDesign, Study, load_study
from qsym import Coefficients, Derivation, Design
from qsym.core.display import Equation, Step
from qsym.core.symbols import named
from qsym.equations.derivation import AnyDerivation
from qsym.results.theorem import LEGEND, theorem
from qsym.two_stage.reading import TwoStageDesign
from qsym.two_stage.stacked import stacked_steps


@taking(DeriveOptions, Study)
def derive(
    study: str | Path | Design | None = None,
    *,
    steps: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
    **options: Unpack[DeriveOptions],
) -> Report:
    """bias = b/n and MSE = m1/n + m2/n²: formulas, and numbers for each tau and n given.

    `study` is a TOML file, a built-in name or a `Design`, and the keywords go on top of it.

    >>> report = derive(error="uniform(0, 1)", x="uniform(0, 1)", tau=0.25, n=80)
    >>> [(row["term"], row["b"], row["m2"]) for row in report.rows]
    [('intercept', 0.5, -0.7), ('x1', 0.0, -2.55)]
    """
    return for_each_type(load_study(study, options), lambda each, _: _derive(each, steps, progress))


def _derive(
    settings: Study, steps: bool, progress: Callable[[str, int, int], None] | None
) -> Report:
    taus, design = settings.taus(), settings.design()
    if isinstance(design, TwoStageDesign):
        return _limits(settings, design)
    derivation = settings.any_derivation(design)
    general = _general_sections(settings, derivation) if isinstance(derivation, Derivation) else []
    rows, matrices, values = [], [], []
    cells = list(product(taus, [*settings.sizes(design)] or (None,)))
    for done, (tau, n) in enumerate(cells):
        if progress is not None:
            progress("Deriving", done, len(cells))
        found = derivation.at(tau, n)
        own = records.derived_rows(derivation, found)
        if isinstance(derivation, Derivation):
            if settings.order is not None:
                own[0] = records.with_series(own[0], derivation, tau, settings.order)
                values += _series_section(derivation, tau, n, settings.order)
            if settings.components or (derivation.design.iv and tau is not None):
                own = records.with_components(own, derivation, tau, required=settings.components)
        rows += own
        matrices.append(records.derived_matrices(found))
        values += _symbolic_sections(derivation, found, own)
    result = with_formulas(
        new_result("derive", settings, design), derivation.formulas, design.terms
    )
    result = result.having(rows=rows, matrices=matrices, theorem=list(map(written_step, general)))
    sections = [*general, *derivation.formulas.sections(design.terms), *values]
    if steps:
        worked = [*derivation.steps, *(s for tau in taus for s in derivation.numeric_steps(tau))]
        result, sections = result.having(steps=list(map(written_step, worked))), worked + sections
    return Report(result, derivation, tuple(sections))


def new_result(command: str, study: Study, design: AnyDesign) -> StudyResult:
    result = StudyResult.new(command, title=study.title, notes=list(design.notes))
    summary = dict(design.summary)
    if isinstance(design, TwoStageDesign):
        result = result.having(two_stage=True)
    if study.correction and command == "simulate":
        summary["Correction"] = study.correction
    if study.convention == "wang" and command != "simulate":
        summary["Convention"] = "wang"
        result = result.noting(
            "Wang's convention reproduces his formulas; its m2 is not the true one."
        )
    return result.having(design=summary)


def _limits(study: Study, design: TwoStageDesign) -> Report:
    sections = [*design.steps(), *stacked_steps(design)]
    cells = product(study.taus() if study.tau else [], [*study.sizes(design)] or (None,))
    limits = (records.limit_rows(design, tau, n, "derive") for tau, n in cells)
    result = new_result("derive", study, design).having(
        rows=[row for own in limits for row in records.with_second_order(own, design)],
        formulas={section.title: written_step(section) for section in sections},
    )
    if not study.tau:
        result = result.noting("Numbers need tau (--tau).")
    return Report(result, sections=tuple(sections))


def _general_sections(study: Study, derivation: Derivation) -> list[Step]:
    """With no error law given: the theorem for any k, and for one regressor in its moments."""
    if study.error is not None or derivation.design.regressors.persistent:
        return []
    sections = [
        Step(
            "Any number of regressors",
            LEGEND,
            tuple(theorem(derivation.design.score, derivation.method)),
        )
    ]
    if derivation.design.terms == ("intercept",) and not (study.rank or study.quantile_type):
        slope = study.model_copy(update={"intercept": False})
        scalar = slope.derivation(slope.linear_design()).formulas
        words = "Independent of the error, continuous, and with no intercept."
        sections.append(Step("One regressor", words, tuple(scalar.equations("x1"))))
    return sections


def _cell_title(tau: Tau, n: int | None) -> str:
    return "".join([f", tau = {float(tau):g}" if tau else "", f", n = {n}" if n else ""])


def _symbolic_sections(
    derivation: AnyDerivation, found: Coefficients, rows: list[Row]
) -> list[Step]:
    """At a given tau, the values that still hold a symbol and are short enough to read."""
    if found.tau is None:
        return []
    sections = []
    for j, row in enumerate(rows):
        equations = [
            Equation(named(q), getattr(found, q)[j, 0 if q == "b" else j])
            for q in row.expressions
            if not derivation.formulas.is_long(q)
        ]
        if equations:
            title = f"Values for {row.term}{_cell_title(found.tau, found.n)}"
            sections.append(Step(title, "", tuple(equations)))
    return sections


def _series_section(derivation: Derivation, tau: Tau, n: int | None, order: int) -> list[Step]:
    bias, mse = derivation.series(tau, n, order)
    equations = [
        Equation(named(f"{name}{j}"), term.expand())
        for name, terms in (("b", bias), ("m", mse))
        for j, term in enumerate(terms, 1)
    ]
    words = "bias = b1/n + b2/n^2 + ... and MSE = m1/n + m2/n^2 + ..."
    return [Step(f"Series{_cell_title(tau, n)}", words, tuple(equations))]
