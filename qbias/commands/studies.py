"""derive, simulate and verify: from a study to a report. The command line calls these too."""

from concurrent.futures import Executor
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qsym
from qbias.results import records
from qbias.results.components import add_components
from qbias.results.records import Record
from qbias.results.report import Report, new_data
from qbias.study.reading import read_bandwidths
from qbias.study.settings import Study, load_study
from qsym import Derivation, InputError
from qsym.claims.claim import ReadClaim
from qsym.core.display import Equation, Step
from qsym.core.symbols import named
from qsym.results.theorem import LEGEND, theorem

if TYPE_CHECKING:
    from qnum.simulation.runner import Progress


def _two_stage(*arguments: Any) -> Report:
    from qbias.commands import two_stage

    return two_stage.run(*arguments)


def derive(
    study: str | Path | None = None,
    *,
    steps: bool = False,
    progress: "Progress | None" = None,
    **options: Any,
) -> Report:
    """bias = b/n and MSE = m1/n + m2/n²: formulas, and numbers for each tau and n given.

    `study` is a TOML file or a built-in name, and `options` are study keys on top of it.

    >>> report = derive(error="uniform(0, 1)", x="uniform(0, 1)", tau=0.25, n=80)
    >>> [(row["term"], row["b"], row["m2"]) for row in report.rows]
    [('intercept', 0.5, -0.7), ('x1', 0.0, -2.55)]
    """
    settings = load_study(study, options)
    if settings.model is not None:
        return _two_stage("derive", settings)
    taus, derivation = settings.taus(), settings.derivation()
    design = derivation.design
    data = new_data("derive", settings, derivation)
    sections = _general_sections(settings, derivation)
    values = []
    cells = list(product(taus, [*settings.sizes(design)] or (None,)))
    for done, (tau, n) in enumerate(cells):
        if progress is not None:
            progress("Deriving", done, len(cells))
        found = derivation.at(tau, n)
        rows = records.derived_rows(design, found)
        if settings.order is not None:
            series = records.series_fields(derivation, tau, n, settings.order)
            rows[0] |= series | {"notes": rows[0]["notes"] + series["notes"]}
            values += _series_section(derivation, tau, n, settings.order)
        if settings.components or (design.iv and tau is not None):
            add_components(rows, derivation, tau, required=settings.components)
        data["rows"] += rows
        data["matrices"].append(records.derived_matrices(found))
        values += _symbolic_sections(derivation, found, rows)
    formulas = derivation.formulas
    data |= records.formula_records(formulas, design.terms)
    data["theorem"] = [records.step_record(section) for section in sections]
    data["notes"] += formulas.notes
    sections += formulas.sections(design.terms)
    worked = []
    if steps:
        worked = [
            *derivation.steps,
            *(step for tau in taus for step in derivation.numeric_steps(tau)),
        ]
        data["steps"] = list(map(records.step_record, worked))
    return Report(data, derivation, (*worked, *sections, *values))


def _general_sections(study: Study, derivation: Derivation) -> list[Step]:
    """With no error law given: the theorem for any k, and for one regressor in its moments."""
    if study.error is not None:
        return []
    sections = [
        Step(
            "Any number of regressors",
            LEGEND,
            tuple(theorem(derivation.design.score, derivation.method)),
        )
    ]
    if derivation.design.terms == ("intercept",) and study.rank is None:
        scalar = study.model_copy(update={"intercept": False}).derivation().formulas
        words = "Independent of the error, continuous, and with no intercept."
        sections.append(Step("One regressor", words, tuple(scalar.equations("x1"))))
    return sections


def _cell_title(tau: Any, n: int | None) -> str:
    return "".join([f", tau = {float(tau):g}" if tau else "", f", n = {n}" if n else ""])


def _symbolic_sections(
    derivation: Derivation, found: qsym.Coefficients, rows: list[Record]
) -> list[Step]:
    """At a given tau, the values that still hold a symbol and are short enough to read."""
    if found.tau is None:
        return []
    sections = []
    for j, row in enumerate(rows):
        equations = [
            Equation(named(q), getattr(found, q)[j, 0 if q == "b" else j])
            for q in row["expressions"]
            if not derivation.formulas.is_long(q)
        ]
        if equations:
            title = f"Values for {row['term']}{_cell_title(found.tau, found.n)}"
            sections.append(Step(title, "", tuple(equations)))
    return sections


def _series_section(derivation: Derivation, tau: Any, n: int | None, order: int) -> list[Step]:
    bias, mse = derivation.series(tau, n, order)
    equations = [
        Equation(named(f"{name}{j}"), term.expand())
        for name, terms in (("b", bias), ("m", mse))
        for j, term in enumerate(terms, 1)
    ]
    words = "bias = b1/n + b2/n^2 + ... and MSE = m1/n + m2/n^2 + ..."
    return [Step(f"Series{_cell_title(tau, n)}", words, tuple(equations))]


def simulate(
    study: str | Path | None = None,
    *,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: "Progress | None" = None,
    **options: Any,
) -> Report:
    """The exact estimator's bias E(β̂ − β) and MSE E(β̂ − β)², by simulation with controls.

    `workers` is a number of threads or a `concurrent.futures` executor, `scheduler` the address of
    a Dask cluster, and `checkpoint` a folder to go on from. None of them changes the result.

    >>> row = simulate(error="normal(0, 1)", tau=0.5, n=11, reps=20_000).rows[0]
    >>> abs(row["mse"] - 0.137162) < 4 * row["mse_se"]
    True
    """
    import qnum
    from qbias.runtime.runners import Running
    from qnum.problem import checked_tau, derivation_of
    from qnum.simulation.run import DEFAULT_REPS

    settings, running = (
        load_study(study, options),
        Running(workers, scheduler, checkpoint, progress),
    )
    if settings.model is not None:
        return _two_stage("simulate", settings, running)
    taus, design = settings.taus(), settings.design()
    sizes = settings.sizes(design)
    checked_tau(design, taus[0], "simulate")
    if not sizes:
        raise InputError("simulate needs n, as in --n 100")
    derivation = derivation_of(design)
    data: Record = new_data("simulate", settings, derivation) | {"seed": settings.seed}
    data["design"] |= {"Correction": settings.correction} if settings.correction else {}
    reps = DEFAULT_REPS if settings.reps is None else settings.reps
    with running.runner(settings, design) as runner:
        found = {
            (tau, n): qnum.simulate(
                design, tau, n, reps=reps, seed=settings.seed, workers=runner,
                components=settings.components, correction=settings.correction, se=settings.se,
                level=settings.level, draws=settings.draws,
                bandwidths=read_bandwidths(settings.bandwidths),
            )
            for tau, n in product(taus, sizes)
        }  # fmt: skip
    for (tau, n), moments in found.items():
        cell = {"tau": records.tau_value(tau), "n": n}
        rows = [
            cell | {"term": term, **records.moment_fields(moments, j), "notes": list(moments.notes)}
            for j, term in enumerate(design.terms)
        ]
        if settings.components and moments.extras:
            add_components(rows, derivation, tau, moments=moments)
        for j, row in enumerate(rows if settings.correction else ()):
            records.add_performance(row, moments, j)
        data["rows"] += rows
        data["matrices"].append(cell | records.moment_matrices(moments))
    return Report(data)


def verify(
    study: str | Path | None = None,
    *,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: "Progress | None" = None,
    **options: Any,
) -> Report:
    """Judge the study's claims, or else the derivation, against lim n × bias and the MSE's m2.

    >>> report = verify(error="exponential(1)", tau=0.5, n=101, claim_bias="-1/(2*n)")
    >>> report.verdicts[0]["verdict"], report.exit_status
    ('refuted', 1)
    """
    import qnum
    from qbias.runtime.runners import Running

    settings, running = (
        load_study(study, options),
        Running(workers, scheduler, checkpoint, progress),
    )
    if settings.model is not None:
        return _two_stage("verify", settings, running)
    taus, derivation, claims = settings.taus(), settings.derivation(), settings.all_claims()
    design = derivation.design
    sizes = settings.sizes(design)
    names = ("method", "tolerance", "budget", "reps", "seed", "off_diagonal")
    given = {name: value for name in names if (value := getattr(settings, name)) is not None}
    design.require_numbers("verify")
    with running.runner(settings, design) as runner:
        result = qnum.verify(
            derivation, taus, sizes, claims, rates=settings.claim_rate, workers=runner, **given
        )
    read = [ReadClaim(claim, derivation) for claim in claims]
    data: Record = new_data("verify", settings, derivation) | {
        "seed": settings.seed,
        "comparisons": [],
    }
    data["verdicts"] = list(map(records.verdict_record, result.verdicts))
    data["notes"] += result.notes
    for tau, n in product(taus, sizes):
        found, truth = derivation.at(tau, n), result.truths[tau, n]
        data["matrices"].append(
            records.derived_matrices(found) | records.moment_matrices(truth, "true_")
        )
        for j, row in enumerate(records.derived_rows(design, found)):
            row |= records.moment_fields(truth, j, "true_") | {"method": truth.method}
            row["notes"] += [note for note in truth.notes if note not in row["notes"]]
            data["rows"].append(row)
            stated = [
                (c.claim.label, c.claim.quantity, c.value_or_none(tau, n))
                for c in read
                if c.index == j
            ]
            judged = {v.quantity for v in result.verdicts if v.claim == "derived"}
            own = [("derived", q, row[q]) for q in ("bias", "mse") if q in judged]
            data["comparisons"] += [_comparison(row, truth, j, *each) for each in stated or own]
    _add_usefulness(data["comparisons"], data["verdicts"])
    return Report(data, derivation, claims=tuple(read))


def _add_usefulness(comparisons: list[Record], verdicts: list[Record]) -> None:
    """Each verdict's figures at one n, beside the formula and the truth there."""
    found = {
        (v["claim"], v["quantity"], v["tau"], n, v["term"]): {
            "relative_error": error,
            "useful": is_useful,
        }
        for v in verdicts
        for n, error, is_useful in zip(v["n"], v["relative_errors"], v["useful"], strict=False)
    }
    for each in comparisons:
        each |= found[each["claim"], each["quantity"], each["tau"], each["n"], each["term"]]


def _comparison(
    row: Record, truth: Any, j: int, claim: str, quantity: str, value: float | None
) -> Record:
    """A claim beside the truth, and the same moment of the estimator less its bias formula."""
    correction = value if quantity == "bias" else row["bias"]
    corrected = {} if correction is None else truth.less(correction, j)
    return {key: row[key] for key in ("tau", "n", "term")} | {
        "claim": claim,
        "quantity": quantity,
        "formula": value,
        "truth": row[f"true_{quantity}"],
        "truth_se": row[f"true_{quantity}_se"],
        "corrected": corrected.get(quantity),
        "corrected_se": corrected.get(f"{quantity}_se"),
    }
