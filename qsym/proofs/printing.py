"""A proof's formulas as LaTeX: factors and terms in a fixed order, and lines that fit a page."""

import re
from collections.abc import Sequence
from itertools import pairwise

import sympy as sp

from qsym.core.display import Equation, aligned, latex
from qsym.proofs.collecting import times
from qsym.proofs.letters import FIRST, LAG, LAST, LATTICE, M1, OUTER, Letter, Mean, SymmetricMean

LINE = 41.0  # ems, beside an equation's number, in a text 17 cm wide

_OUTER_BREAK, _INNER_BREAK = "\0", "\1"  # where a line may end: between terms, or within one
_WORD = re.compile(r"\\math(?:it|rm|sf)\{[^}]{2}")  # a name of several letters
_DATA = re.compile(r"y|[xz]\d+")  # which lead a residual
_SIGN = r"\\quad|\\qquad|[-+=<>]|\\le|\\ge"
_SILENT = r"\\(?:left|right|[bB]igg?[lr]|math[a-z]+|operatorname|text|(?:wide)?tilde|overline|!)"


def width(text: str) -> float:
    """Roughly, in ems.

    >>> width(r"\\frac{a + b}{2}") < width("a + b + 2")
    True
    """
    text = re.sub(r"\\[A-Za-z]+|\\.", "x", re.sub(_SIGN, "~", re.sub(_SILENT, "", _marked(text))))
    groups: list[list[float]] = [[]]
    marks: list[str] = []
    for sign in text.replace(" ", ""):
        if sign == "{":
            groups.append([])
            marks.append("{")
            continue
        if sign in "^_@":
            marks.append(sign)
            continue
        size = {"~": 1.25, "'": 0.3, "\0": 0.0, "\1": 0.0, "&": 0.0}.get(sign, 0.55)
        if sign == "}":
            size, _ = sum(groups.pop()), marks.pop()
        waiting = marks.pop() if marks and marks[-1] != "{" else ""
        if waiting == "@":  # a numerator, whose denominator comes next
            marks.append("/")
        elif waiting == "/":
            size = max(size, groups[-1].pop()) + 0.3
        elif waiting:
            size *= 0.75
        groups[-1].append(size)
    return sum(groups[0])


def _marked(text: str) -> str:
    return text.replace(r"\tfrac", "@").replace(r"\frac", "@")


def _factor_order(factor: sp.Expr) -> tuple[int, int, str]:
    """Numbers, then tau and its shorthands, other symbols, sums, and vectors last."""
    base = factor.as_base_exp()[0]
    if base in LAST:
        return 5, LAST.index(base), ""
    if base in FIRST:
        return 1, FIRST.index(base), ""
    if base.is_Add:
        return 2 if base.free_symbols <= set(FIRST) else 4, 0, latex(base)
    if isinstance(factor, sp.exp) and not factor.is_number:
        return 3, True, ""
    name = latex(base).replace("'", "~")
    is_late = re.search(r"\\tilde|^\\psi.*\(", name) is not None or isinstance(
        base, Mean | SymmetricMean
    )
    return 0 if base.is_number else 3, is_late, name


def _term_order(term: sp.Expr) -> tuple[int, float]:
    """Matrices by their kind, and a lattice term last. Among the rest, low denominators first."""
    kinds = [*OUTER.values(), *LATTICE.values(), LAG]
    kind = next((i for i, letter in enumerate(kinds, 1) if term.has(letter)), 0)
    factors = sp.Mul.make_args(term)
    powers = [factor.as_base_exp()[1] for factor in factors]
    below = -sum(float(power) for power in powers if power.is_Number and power < 0)
    if term == -M1 or (term.is_Symbol and _DATA.fullmatch(term.name)):
        return kind, -1
    return kind, below or 100 * any(factor.is_Add for factor in factors)


def _terms(expression: sp.Expr) -> list[sp.Expr]:
    terms = sorted(expression.as_ordered_terms(), key=_term_order)
    if len(terms) == 2 and _is_negative(terms[0]) and not _is_negative(terms[1]):
        return terms if terms[1] in (*LATTICE.values(), LAG) else terms[::-1]
    return terms


def _is_negative(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _signed(term: sp.Expr) -> tuple[bool, sp.Expr]:
    """Whether it is subtracted, and its size: −(3v − 1) is 1 − 3v, and (−a − b) is −(a + b)."""
    is_negative, factors = _is_negative(term), list(sp.Mul.make_args(term))
    size = times(-1, *factors) if is_negative else term
    for factor in (factor for factor in factors if factor.is_Add):
        if all(map(_is_negative, factor.args)) or (is_negative and factor.as_coeff_Add()[0] < 0):
            others = (each for each in sp.Mul.make_args(size) if each != factor)
            return not is_negative, times(*others, -factor)
    return is_negative, size


def _sum(expression: sp.Expr, mark: str, small: bool) -> str:
    if isinstance(expression, sp.MatrixBase):
        rows = (" & ".join(map(on_one_line, row)) for row in expression.tolist())
        return r"\begin{pmatrix} " + r" \\ ".join(rows) + r" \end{pmatrix}"
    parts = []
    for i, term in enumerate(_terms(expression)):
        is_negative, size = _signed(term)
        sign = "-" if is_negative else "+" if i else ""
        if size.is_Add and not (is_negative or i):
            parts.append(_sum(size, mark, small))
        else:
            parts.append(f"{mark if i else ''}{sign} {_product(size, small)}".strip())
    return " ".join(parts)


def on_one_line(entry: sp.Expr) -> str:
    """With a slash in each fraction, since an array's rows are too close for one above another."""

    def slashed(found: re.Match[str]) -> str:
        top, bottom, factors = found[1], found[2], found[3].strip()
        return f"{'' if top == '1' and factors else top} {factors}/{bottom} "

    text = formula(entry, True)
    simple = r"\\tfrac\{(\d+)\}\{(\d+)\}([\w\\' ]*)(?=[-+]|$)"
    return re.sub(simple, slashed, text)


def _bracketed(inside: sp.Expr, pair: str, small: bool) -> str:
    text = _sum(inside, _INNER_BREAK, small)
    is_tall = re.search(r"\\frac|\\begin|\\int", text)
    if width(text) < LINE / 2 or r"\begin" in text:
        text = text.replace(_INNER_BREAK, "")
        if is_tall:
            return rf"\left{pair[0]}{text}\right{pair[1]}"
        if not re.search(r"\\tfrac|\(.*[-+]", text):
            return pair[0] + text + pair[1]
    size = "bigg" if is_tall else "big"
    return rf"\{size}l{pair[0]}{text}\{size}r{pair[1]}"


def _power(factor: sp.Expr, small: bool) -> str:
    base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
    if exponent == sp.S.Half:
        return rf"\sqrt{{{formula(base)}}}"
    if base.is_Add:
        text = _bracketed(base, "()", small)
    elif isinstance(base, Mean | SymmetricMean):
        name = r"\operatorname{sym}" if isinstance(base, SymmetricMean) else ""
        text = name + r"\mathrm{E}" + _bracketed(base.args[0], "[]", True)
    elif isinstance(base, Letter):
        text = base.name
    else:
        return latex(factor)
    return text if exponent == 1 else f"{text}^{{{latex(exponent)}}}"


def _product(term: sp.Expr, small: bool) -> str:
    """A term with no sign. If `small`, a number that is a fraction stands apart, in small type."""
    number, rest = term.as_coeff_Mul()
    factors = sorted((f for f in sp.Mul.make_args(rest) if f != 1), key=_factor_order)
    is_below = [f.is_Pow and f.exp.is_Number and f.exp < 0 for f in factors]
    above = [f for f, below in zip(factors, is_below, strict=True) if not below]
    under = [1 / f for f, below in zip(factors, is_below, strict=True) if below]
    top, bottom = (number.p, number.q) if number.is_Rational else (_decimal(number), 1)

    def joined(count: object, parts: list[sp.Expr]) -> str:
        texts = [_power(part, small) for part in parts]
        gap = r"\, " if any(map(_WORD.match, texts)) else " "
        text = gap.join(texts if str(count) == "1" and texts else [str(count), *texts])
        return re.sub(r"(?<=[\w\]}']) (?=\\mathrm\{E\}|\\overline)", r"\\, ", text)

    def whole(count: object, parts: list[sp.Expr]) -> str:
        is_sum = count == 1 and len(parts) == 1 and parts[0].is_Add
        return formula(parts[0]) if is_sum else joined(count, parts).replace(_INNER_BREAK, "")

    if not under and (small or bottom == 1):
        return joined(top if bottom == 1 else rf"\tfrac{{{top}}}{{{bottom}}}", above)
    # A sum of fractions, or a long one, goes after the fraction that multiplies it.
    after = [f for f in above if f.is_Add and (r"\frac" in formula(f) or width(formula(f)) > 26)]
    above = [f for f in above if f not in after]
    fraction = rf"\frac{{{whole(top, above)}}}{{{whole(bottom, under)}}}"
    return " ".join([fraction, *(_power(f, small) for f in after)])


def _decimal(number: sp.Expr) -> str:
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{float(number):.6g}")


def formula(expression: sp.Expr, small: bool = False) -> str:
    """On one line.

    >>> from qsym.proofs.letters import S, V
    >>> print(formula(S / 2 - V * S / Letter("f") ** 2))
    \\frac{s}{2} - \\frac{v s}{f^{2}}
    """
    return _sum(sp.sympify(expression, strict=True), "", small).replace(_INNER_BREAK, "")


def _lines(text: str, room: float) -> list[str]:
    """A term is broken only if it is too long for a line of its own."""
    lines = [""]
    for term in text.split(_OUTER_BREAK):
        if lines[-1] and width(lines[-1] + term) > room:
            lines.append("")
        for piece in term.split(_INNER_BREAK):
            if lines[-1] and width(lines[-1] + piece) > room:
                lines.append(r"\qquad ")
            lines[-1] += piece
    return lines


def _broken(equation: Equation, small: bool) -> tuple[str, list[str]]:
    left = formula(equation.left)
    return left, _lines(_sum(equation.right, _OUTER_BREAK, small), LINE - width(left) - 2)


def cases(parts: Sequence[sp.Expr], breaks: Sequence[sp.Expr]) -> sp.Expr:
    """A function of u, with u on the left of each condition."""
    if not breaks:
        return parts[0]
    edges = [formula(at, True) for at in breaks]
    ranges = [f"u < {edges[0]}", *(rf"{a} \le u < {b}" for a, b in pairwise(edges))]
    ranges.append(rf"u \ge {edges[-1]}")
    rows = (
        rf"{formula(part, True)} & \text{{if }} {where}"
        for part, where in zip(parts, ranges, strict=True)
    )
    return Letter(r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}")


def fits(equation: Equation, most_lines: int) -> bool:
    """Whether it can be broken into so many lines."""
    left, lines = _broken(equation, False)
    return len(lines) <= most_lines and width(left) + max(map(_widest, lines)) <= LINE


def _widest(text: str) -> float:
    """With cases or a matrix, as wide as the widest of their rows."""

    def widest_row(found: re.Match[str]) -> str:
        return "xxx" + max(found[2].replace("&", "xx").split("\\\\"), key=width)

    return width(re.sub(r"\\begin\{(\w+)\}(.*?)\\end\{\1\}", widest_row, text, flags=re.S))


def display(equations: Sequence[Equation], small: bool = False) -> str:
    """The rows of an `aligned` environment. Short equations share a line."""
    rows: list[str] = []
    is_open = False
    for equation in equations:
        left, lines = _broken(equation, small)
        if max(map(_widest, lines)) > LINE:
            rows.append("\n".join(aligned([equation]).splitlines()[1:-1]))
            is_open = False
        elif is_open and len(lines) == 1 and _widest(rows[-1] + left + lines[0]) < LINE - 5:
            rows[-1] += rf", \qquad {left} = {lines[0]}"
        else:
            rows.append(f"{left} &= " + " \\\\\n&\\quad ".join(lines))
            is_open = len(lines) == 1
    return ", \\\\\n".join(rows)


def flowing(equations: Sequence[Equation]) -> str:
    """As `display`, but flush left, for equations whose left sides are unlike."""
    rows = display(equations, small=True)
    return re.sub(r"(?m)^(?!&)(.*?) &= ", r"&\1 = ", rows)


def rejoined(rows: str) -> str:
    """The rows of another printer, where each continuation that fits moves up a line."""
    first, *others = rows.split(" \\\\\n&\\quad ")
    for piece in others:
        line = first.rpartition("\n")[2] + piece.partition("\n")[0]
        first += (" " if _widest(line) < LINE else " \\\\\n&\\quad ") + piece
    return first


def grid(equations: Sequence[Equation]) -> str:
    """As `display`, but in as many aligned columns as fit."""
    cells = [f"{formula(each.left)} &= {formula(each.right, True)}" for each in equations]
    for count in (4, 3, 2):
        columns = [cells[j::count] for j in range(count) if cells[j::count]]
        if sum(2 + _column_width(column) for column in columns) <= LINE:
            rows = (", & ".join(cells[i : i + count]) for i in range(0, len(cells), count))
            return ", \\\\\n".join(rows)
    return display(equations, small=True)


def _column_width(cells: list[str]) -> float:
    sides = zip(*(cell.split("&", 1) for cell in cells), strict=True)
    return sum(max(map(_widest, side)) for side in sides)
