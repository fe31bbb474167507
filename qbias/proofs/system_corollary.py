"""A system's own laws as a corollary: closed forms where there are any, and the numbers."""

import re
from collections.abc import Iterator, Sequence

import sympy as sp

from qbias.proofs.corollary import CORRELATION, array, number
from qbias.proofs.system_statement import data
from qbias.proofs.wording import inline, listed
from qbias.results.appendix import Passage
from qsym.core.display import Equation, latex
from qsym.core.symbols import TAU, U
from qsym.equations.system import Y
from qsym.laws.discrete import AnyShape
from qsym.proofs import system_values
from qsym.proofs.letters import Letter
from qsym.proofs.printing import LINE, display, flowing, formula, width
from qsym.proofs.system import SystemSetting, Tau
from qsym.proofs.system_formulas import MOST_UNKNOWNS, SystemFormulas

_MOST_ROWS = 16  # of values, over all the taus
_WORD = r"(?P<call>max|min)\((?P<inside>[^()]*)\)|\w+"
_GAP = 1.0  # ems, between the columns of an array


def _design(setting: SystemSetting) -> Passage:
    design, names, typed = setting.design, setting.names, []
    summary = dict(design.summary)

    def quoted(text: str) -> str:
        typed.append(text)
        return f"[[{len(typed) - 1}]]"

    is_any = isinstance(design.error.shape, AnyShape)
    law = "any law" if is_any else f"the law {quoted(summary['Error'])}"
    response = Equation(Y, names.shown(design.response))
    if design.log_density is not None or Y not in data(setting):
        sentences = [f"Let {'$y$' if Y in data(setting) else '$u$'} have {law}."]
    elif width(formula(response.right, True)) < LINE / 2:
        sentences = [f"Let {inline(response)}, where $u$ has {law}."]
    else:
        sentences = [f"Let $y$ be {quoted(summary['Response'])}, where $u$ has {law}."]
    variables = [f"{inline(x)} be {quoted(summary[x.name])}" for x in design.columns]
    copulas = [
        f"{quoted(value)} for {quoted(key.removeprefix(CORRELATION))}"
        for key, value in summary.items()
        if key.startswith(CORRELATION)
    ]
    values = [quoted(f"{key} = {value}") for key, value in summary.items() if key in design.values]
    if variables:
        sentences.append(f"Let {listed(variables)}.")
    if copulas:
        sentences.append(f"A normal copula joins them, with the correlation {listed(copulas)}.")
    if values:
        sentences.append(f"For numbers, take {listed(values)}.")
    if names.true_values:
        sentences.append("A subscript zero tells a true value from the unknown of that name.")
    return Passage(kind="Corollary", text=" ".join(sentences), typed=typed)


def _meanings(formulas: SystemFormulas) -> str:
    """The engine's words for its symbols, with the symbols in them as mathematics."""
    symbols = {str(each.left): each.left for each in formulas.definitions} | {"tau": TAU, "u": U}

    def typeset(word: re.Match[str]) -> str:
        if word["call"]:
            inside = re.sub(_WORD, typeset, word["inside"]).replace("$", "")
            return rf"$\{word['call']}({inside})$"
        return inline(formulas.shown(symbols[word[0]])) if word[0] in symbols else word[0]

    clauses = [
        f"{inline(formulas.shown(each.left))} for {re.sub(_WORD, typeset, each.words)}"
        for each in formulas.definitions
        if each.words
    ]
    return f"Write {listed(clauses)}." if clauses else ""


def _closed_forms(formulas: SystemFormulas) -> Iterator[Passage]:
    setting, shown = formulas.setting, formulas.shown

    def rows(equations: list[Equation]) -> list[Equation]:
        return [Equation(shown(each.left), shown(each.right)) for each in equations]

    sentences = [_meanings(formulas)]
    if assumes := setting.derivation.formulas.assumes:
        sentences.insert(0, f"Suppose that {listed(f'${latex(shown(a))}$' for a in assumes)}.")
    defined = rows([each for each in formulas.definitions if each.right is not None])
    law = flowing(defined) + "." if defined else ""
    if text := " ".join([*sentences, "Then" if law else ""]).strip():
        yield Passage(kind="continued", text=text, key="law", latex=law)
    subjects = ["the population root"] if formulas.root else []
    subjects += ["the means" if setting.is_scalar else "the Jacobian"] if formulas.means else []
    if subjects:
        verb = "is" if len(subjects) == 1 and subjects != ["the means"] else "are"
        text = f"{listed(subjects).replace('the', 'The', 1)} {verb}"
        lines = flowing(rows([*formulas.root, *formulas.means])) + "."
        yield Passage(kind="continued", text=text, key="root", latex=lines)
    cited = "[[b]] and [[m2]] give" if "m2" in setting.quantities else "[[b]] gives"
    for place, (term, equations) in enumerate(formulas.results.items()):
        name = inline(setting.names.letter(term))
        text = f"So {cited}" + ("" if setting.is_scalar else f", as the entries for {name},")
        text = f"The entries for {name} are" if place else text
        key = f"result{setting.design.terms.index(term) + 1}"
        yield Passage(kind="continued", text=text, key=key, latex=display(rows(equations)) + ".")
    if not formulas.is_whole:
        yield Passage(kind="continued", text="No formula is printed for the rest.")


def _cell_width(text: str) -> float:
    """A number's sign and point are narrower than `width` takes them to be."""
    return width(text) - 0.45 * text.startswith("-") - 0.3 * text.count(".")


def _arrays(head: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> list[str]:
    """As many arrays as it takes to fit the page. Each repeats the first `keys` columns."""
    widths = [_GAP + max(map(_cell_width, column)) for column in zip(head, *rows, strict=True)]

    def split(room: float) -> list[list[int]]:
        groups = [list(range(keys))]
        for j in range(keys, len(head)):
            if len(groups[-1]) > keys and sum(widths[i] for i in (*groups[-1], j)) > room:
                groups.append(list(range(keys)))
            groups[-1].append(j)
        return groups

    # The narrowest of the fewest, so that no column stands alone.
    groups = min((split(room) for room in range(1, int(LINE) + 3)), key=len)
    return [
        array("r" * len(own), " & ".join(head[j] for j in own), [[r[j] for j in own] for r in rows])
        for own in groups
    ]


def _tabled(text: str, key: str, arrays: list[str]) -> Iterator[Passage]:
    """`text` has {} where it cites them."""
    keys = [key, *(f"{key}{i}" for i in range(2, len(arrays) + 1))]
    text = text.replace("{}", listed(f"[[{each}]]" for each in keys))
    for own, rows in zip(keys, arrays, strict=True):
        yield Passage(kind="continued", text=text if own == key else "", key=own, latex=rows)


def _of_taus(
    cells: dict[Tau, list[dict[sp.Expr, str]]],
) -> tuple[list[str], list[list[str]], int]:
    """The head and the rows, with a first column for tau if there is one; and if there is."""
    lines = [
        line if tau is None else {TAU: f"{float(tau):g}"} | line
        for tau, own in cells.items()
        for line in own
    ]
    columns = list(dict.fromkeys(name for line in lines for name in line))
    rows = [[line.get(name, "") for name in columns] for line in lines]
    return [formula(name) for name in columns], rows, int(None not in cells)


def _means(setting: SystemSetting, taus: list[Tau]) -> Iterator[Passage]:
    means = {tau: system_values.scalar_means(setting, tau) for tau in taus}
    cells = {tau: [{k: number(v) for k, v in own.items()}] for tau, own in means.items()}
    yield from _tabled("Quadrature gives the means in {}.", "numbers", _arrays(*_of_taus(cells)))


def _jacobians(setting: SystemSetting, taus: list[Tau]) -> Iterator[Passage]:
    design = setting.design
    found = {tau: system_values.jacobian(setting.cases[tau][0]) for tau in taus}
    if design.k <= MOST_UNKNOWNS:
        names = ["G" if len(setting.cases) == 1 else f"G({float(tau or 0):g})" for tau in taus]
        matrices = [
            sp.Matrix(each).applyfunc(lambda v: Letter(number(v))) for each in found.values()
        ]
        rows = display([Equation(Letter(n), m) for n, m in zip(names, matrices, strict=True)])
        at = "" if len(setting.cases) == 1 else r" at each $\tau$"
        text = f"By quadrature, the Jacobian{at} is"
        yield Passage(kind="continued", text=text, key="numbers", latex=rows + ".")
        return
    tau = taus[0]
    head = ["", *(setting.names.letter(term).name for term in design.terms)]
    lines = [[f"g_{{{a}}}", *map(number, row)] for a, row in enumerate(found[tau], 1)]
    at = "" if tau is None else rf" at $\tau = {float(tau):g}$"
    text = f"Quadrature gives the Jacobian $G${at} in {{}}."
    yield from _tabled(text, "numbers", _arrays(head, lines, 1))


def _values(setting: SystemSetting, taus: list[Tau]) -> Iterator[Passage]:
    cells: dict[Tau, list[dict[sp.Expr, str]]] = {}
    for tau in taus:
        found = system_values.values(setting, tau)
        cells[tau] = [
            ({} if setting.is_scalar else {Letter(""): setting.names.letter(term).name})
            | {name: number(each[j]) for name, each in found.items()}
            for j, term in enumerate(setting.design.terms)
        ]
    head, rows, keys = _of_taus(cells)
    root = "true value" if setting.design.log_density is not None else "population root"
    text = f"The {root} and the coefficients are in {{}}"
    text += "." if setting.is_scalar else ", with each unknown's own entry of a matrix."
    yield from _tabled(text, "values", _arrays(head, rows, keys + (not setting.is_scalar)))


def corollary(setting: SystemSetting) -> list[Passage]:
    """Empty if there are neither formulas nor numbers."""
    formulas = SystemFormulas(setting)
    found = list(_closed_forms(formulas)) if formulas.results else []
    taus = [tau for tau, (_, expansion) in setting.cases.items() if expansion.smooth]
    taus = taus[: max(1, _MOST_ROWS // setting.design.k)]
    if taus and not formulas.is_whole:
        found += _means(setting, taus) if setting.is_scalar else _jacobians(setting, taus)
        found += _values(setting, taus)
    return [_design(setting), *found] if found else []
