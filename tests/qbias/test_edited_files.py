"""Saved JSON can be edited into anything, and only what is known to be safe gets through."""

import csv
import io
import json
import re
from pathlib import Path

import pytest
import sympy as sp
from markdown_it import MarkdownIt
from sympy.printing.latex import greek_letters_set

from qbias import InputError
from qbias.output import latex, markdown
from qbias.output.blocks import Command, Equations, Paragraph
from qbias.output.csv import records
from qbias.output.pdf import compiled
from qsym.core.display import Equation, aligned
from qsym.core.symbols import E, Phi_inv

RELEASED = Path(__file__).parents[1] / "released"
AUDIT = Path(__file__).parents[2] / "reports" / "audit.json"
HOSTILE = "=1+1 <img src=x> [a](b) \\stop ^^5cstop \x1b[2J\n\n# $x$ ;@y\r=z"


def in_align(body):
    return f"\\begin{{align*}}\nx &= {body}\n\\end{{align*}}"


@pytest.mark.parametrize(
    "text",
    [
        *map(in_align, [r"\stop", r"\endinput", r"\alphax", r"\mathrm{\dump}", r"\href{a}{b}"]),
        *map(in_align, ["^^5cstop", "1 % 2", "#1", "$$", "`a`", "a\n \nb", "\x1b", "\u202e"]),
        *map(in_align, ["<script>", "</p>", "<!-- a", "![a](b)", "{", "}", "\\"]),
        *map(in_align, [r"\end{document}", r"\begin{comment}\end{comment}", r"\end {align*}"]),
        in_align(r"\begin{cases} { \end{cases} }"),
        in_align(in_align("1")),
        in_align("1") + " words",
        r"\alpha",
        r"\begin{align*} x",
    ],
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(InputError, match="not a formula"):
        Equations(text)


def test_whatever_the_printer_writes_passes_and_compiles(pdflatex):
    x, a, b = sp.symbols("x a b", real=True)
    functions = """exp log sqrt cbrt Abs sign floor ceiling frac sin cos tan cot sec csc asin acos
        atan acot sinh cosh tanh coth asinh atanh erf erfc erfi erfinv erfcinv gamma loggamma
        digamma trigamma zeta factorial Heaviside DiracDelta LambertW Ei Si Ci li harmonic"""
    pairs = "Min Max Mod beta binomial uppergamma lowergamma besselk besseli expint polylog atan2"
    expressions = [
        *(getattr(sp, name)(x) for name in functions.split()),
        *(getattr(sp, name)(a, x) for name in pairs.split()),
        *(sp.Symbol(name) for name in sorted(greek_letters_set)),
        *sp.symbols("Gamma Omega f2 Ef1 x1 z_tau w^a stop input a_b_c"),
        sp.Piecewise((x, (x < a) & (x >= b)), (a, (x > a) | sp.Ne(a, b)), (b, True)),
        sp.Piecewise((1, sp.Eq(x, a) | ~(x <= b)), (0, True)),
        sp.Integral(x**a, (x, -sp.oo, a), (a, 0, 1)) + sp.Sum(1 / x, (x, 1, a)),
        sp.Product(x, (x, 1, a)) + sp.Limit(x, x, 0) + sp.Derivative(a * x, x, a),
        sp.Subs(sp.Derivative(sp.Function("g")(x), x), x, 0),
        sp.hyper([a], [b], x) + sp.meijerg([[a], []], [[b], []], x) + sp.betainc(a, b, 0, x),
        sp.pi * sp.EulerGamma * sp.E * sp.I * sp.Float("1e-30") * sp.re(sp.Symbol("z")),
        E(x**2) ** 2 * Phi_inv(a) * sp.root(x, 5),
        sp.ImmutableMatrix([[a, b], [b, x]]),
        sp.ImmutableMatrix([[1] * 11]),
    ]
    blocks = [Equations(aligned([Equation(x, each)], "align*")) for each in expressions]
    blocks.append(Equations(aligned([Equation(x, None, "if |u| <b, or (u > 0)")], "align*")))
    files = {"main.tex": latex.document(["part"], False), "part.tex": latex.fragment(blocks)}
    assert compiled({name: text.encode() for name, text in files.items()}, "main")[:4] == b"%PDF"


@pytest.mark.parametrize("command", [r"\stop", r"\endinput", r"\end{document}"])
def test_a_pdf_that_ends_early_is_an_error(pdflatex, command):
    files = {"main.tex": latex.document(["part"], False), "part.tex": f"One {command}\ntwo\n"}
    with pytest.raises(InputError, match=r"ends early, in part\.tex"):
        compiled({name: text.encode() for name, text in files.items()}, "main")


def formulas_in(text):
    """The cells that a spreadsheet would run, with either separator."""
    rows = [row for mark in ",;" for row in csv.reader(io.StringIO(text, None), delimiter=mark)]
    return [cell for row in rows for cell in row if re.match(r"\s*([=+@＝]|-[^\d])", cell)]


@pytest.mark.parametrize("text", ["=1+1", " =1", "\t@a", "-a", "+a", "＝1", "a;=1", "a\r=1"])
def test_no_cell_or_header_of_a_csv_is_a_formula(text):
    assert not formulas_in(records([{text: text, "nested": {text: [text, text]}}]))


def test_a_csv_keeps_numbers_and_words():
    assert records([{"a": -1.5, "b": "(x); y", "c": "α", "d": ""}]) == "a,b,c,d\n-1.5,(x); y,α,\n"


@pytest.mark.parametrize("text", [HOSTILE, "- a", "1. a", "+", "---"])
def test_text_makes_no_markup_in_markdown(text):
    html = MarkdownIt().render(markdown.page([Paragraph(text), Command(HOSTILE)]))
    assert re.findall(r"<(\w+)", html) == ["p", "pre", "code"] and "\x1b" not in html


def edited(value, keep):
    """Every text that is the program's to print, and a key of each row, made hostile."""
    if isinstance(value, dict):
        more = {HOSTILE: HOSTILE} if "term" in value else {}
        return {k: v if k in keep else edited(v, keep) for k, v in value.items()} | more
    if isinstance(value, list):
        return [edited(each, keep) for each in value]
    return HOSTILE if isinstance(value, str) else value


def small_audit():
    data = json.loads(AUDIT.read_text(encoding="utf-8"))
    kinds = {(v["quantity"], v["verdict"]): v for v in data["verdicts"] if not v.get("plot")}
    return data | {"verdicts": list(kinds.values()), "illustrations": []}


@pytest.mark.parametrize("name", ["appendix-1.json", "result-1.json", "audit"])
def test_edited_text_stays_text_in_every_file(cli, name):
    keep = {"command", "quantity", "kind", "latex", "difference", "corrected", "printed"}
    keep |= {"paper", "id"}
    if name == "audit":
        command, data = "audit", small_audit()
    else:
        command, data = "appendix", json.loads((RELEASED / name).read_text(encoding="utf-8"))
    Path("edited.json").write_text(json.dumps(edited(data, keep)))
    run = cli(f"{command} edited.json --out out")
    assert run.status == 0 and "\x1b" not in run.out
    for path in Path("out").glob("*.tex"):
        assert not re.search(r"\\stop|\^\^|\x1b", path.read_text(encoding="utf-8")), path
    for path in Path("out").glob("*.md"):
        html = MarkdownIt().render(path.read_text(encoding="utf-8"))
        assert not re.search(r'<img src=x|href="b"|\x1b', html), path
    for path in Path("out").glob("*.csv"):
        assert not formulas_in(path.read_bytes().decode()), path


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"claimed": 0.5', '"claimed": NaN', "not a finite number"),
        ('"claimed": 0.5', '"claimed": 1e999', "not a finite number"),
        ('"parts": [', '"parts": [], "others": [', "no parts"),
        ('"conditions": [', '"conditions": 1, "others": [', "damaged"),
    ],
)
def test_damage_is_bad_input(cli, old, new, cause):
    text = json.dumps(json.loads((RELEASED / "appendix-1.json").read_text(encoding="utf-8")))
    Path("edited.json").write_text(text.replace(old, new))
    run = cli("appendix edited.json --out out")
    assert run.status == 2 and cause in run.err and not Path("out").exists()


def test_a_damaged_audit_is_bad_input_without_a_folder_too(cli):
    data = small_audit()
    data["papers"][0]["title"] = 1
    Path("edited.json").write_text(json.dumps(data))
    run = cli("audit edited.json")
    assert run.status == 2 and "damaged" in run.err
