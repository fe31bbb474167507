"""A derivation's formulas and steps as text and LaTeX, for its saved result."""

from collections.abc import Callable

import sympy as sp

from qbias.results.study import StudyResult, WrittenEquation, WrittenStep
from qsym.core.display import Equation, Step, latex, text
from qsym.core.symbols import N
from qsym.results.formulas import Formulas


def _written_equation(equation: Equation) -> WrittenEquation:
    right = equation.right
    return WrittenEquation(
        left=text(equation.left),
        right=None if right is None else text(right),
        latex=latex(equation.left) + ("" if right is None else f" = {latex(right)}"),
        words=equation.words,
    )


def written_step(step: Step) -> WrittenStep:
    equations = list(map(_written_equation, step.equations))
    return WrittenStep(title=step.title, text=step.text, equations=equations)


def with_formulas(result: StudyResult, formulas: Formulas, terms: tuple[str, ...]) -> StudyResult:
    def written(term: str, write: Callable[[sp.Expr], str]) -> dict[str, str | None]:
        b, m1, m2 = (formulas.results.get((term, quantity)) for quantity in ("b", "m1", "m2"))
        mse = None if m2 is None else m1 / N + m2 / N**2
        bias = None if b is None else b / N
        corrected = None if mse is None or bias is None else mse - bias**2
        found = {"b": b, "m1": m1, "m2": m2, "bias": bias, "mse": mse, "mse_corrected": corrected}
        return {name: None if value is None else write(value) for name, value in found.items()}

    return result.having(
        formulas={term: written(term, text) for term in terms},
        formulas_latex={term: written(term, latex) for term in terms},
        definitions=list(map(_written_equation, formulas.definitions)),
        indexed=list(map(_written_equation, formulas.indexed)),
        assumes=list(map(text, formulas.assumes)),
    ).noting(*formulas.notes)
