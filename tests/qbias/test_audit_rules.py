"""What may count for or against a paper, and how the summary counts it."""

import json
import re
from math import log
from pathlib import Path

import pytest

import qbias
from qbias.audits import first_page, wording
from qbias.audits.algebra import of_algebra
from qbias.audits.causes import with_causes
from qbias.audits.result import Algebra, AuditResult
from qbias.output import markdown
from qnum.simulation.expansion_terms import RATES

# The exponential median has a positive bias at every n, and the normal median none.
PAPER = """
paper = "mine"
title = "Mine"
version = "first"
assumes = ["k = 1"]
[designs]
skewed = { error = "exponential(1)", tau = 0.5, n = 11 }
normal = { error = "normal(0, 1)", tau = 0.5, n = 11 }
[where]
none = "abs(exact_bias)"
[[statements]]
place = "only outside"
main = true
assumes = ["symmetric error"]
holds = "none < 0.001"
cases = [{ design = "skewed" }]
[[statements]]
place = "right inside"
assumes = ["symmetric error"]
holds = "none < 0.001"
cases = [{ design = "skewed" }, { design = "normal" }]
[[statements]]
place = "right outside"
assumes = ["even n"]
holds = "none < 0.001"
share = 0
cases = [{ design = "normal" }]
[[statements]]
place = "rises from outside"
assumes = ["E(u^3) > 0.1"]
rises = "none"
cases = [{ design = "normal" }, { design = "skewed" }]
[[statements]]
place = "root"
assumes = ["odd n"]
cause = "a lost term"
correction = "Put it back."
bias = "0"
cases = [{ design = "skewed", n = [10, 11] }]
[[statements]]
place = "child"
follows = "root"
cause = "not this"
holds = "none < 0.001"
cases = [{ design = "skewed" }]
[[statements]]
place = "grandchild"
follows = "child"
holds = "none < 0.002"
cases = [{ design = "skewed" }]
[[statements]]
place = "orphan"
follows = "right inside"
holds = "none < 0.003"
cases = [{ design = "skewed" }]
[[statements]]
place = "doubted"
doubt = "the design is a guess."
holds = "exact_bias > 0"
cases = [{ design = "skewed" }]
[[statements]]
place = "garbled and doubted"
doubt = "the design is a guess."
garbled = true
holds = "exact_bias < 0"
meant = "exact_bias > 0"
cases = [{ design = "skewed" }]
[[statements]]
place = "one reading"
readings = ["it is a loss", "it is a gain"]
holds = "exact_bias < 0"
meant = "exact_bias > 0"
cases = [{ design = "skewed" }]
[[statements]]
place = "no reading"
readings = ["it is a loss", "it is nothing"]
cause = "a lost term"
holds = "exact_bias < 0"
meant = "none < 0.001"
cases = [{ design = "skewed" }]
[[tables]]
place = "exact"
case = { error = "uniform(0, 1)", x = ["uniform(0, 1)"], tau = 0.5, n = 10 }
keys = ["term"]
where = { means = "E(x)" }
columns = [{ name = "mean", value = "means" }, { name = "with a figure", value = "b - 2*means" }]
rows = "intercept 1.00 -2.00\\n x1 0.50 -1.00"
[[tables]]
place = "doubted column"
case = { error = "uniform(0, 1)", tau = 0.5 }
keys = ["n"]
columns = [{ name = "MSE", value = "exact_mse", doubt = "the law is a guess." }]
rows = "3 0.050"
[[tables]]
place = "coarse"
case = { error = "uniform(0, 1)", tau = 0.5, reps = 200 }
reps = 20
keys = ["n"]
columns = [{ name = "MSE", value = "mse" }]
rows = "3 0.050"
[[unchecked]]
place = "Coupling"
main = true
reason = "No sample shows it."
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    (folder / "mine.toml").write_text(PAPER, encoding="utf-8")
    qbias.audit(folder / "mine.toml", out=folder / "out", workers=1)
    return folder / "out"


@pytest.fixture(scope="module")
def entries(out):
    data = json.loads((out / "audit.json").read_text("utf-8"))
    return {entry.claim: entry for entry in AuditResult.model_validate(data).verdicts}


@pytest.mark.parametrize(
    ("place", "verdict", "finding"),
    [
        ("only outside", "inconclusive", "outside its assumptions"),
        ("right inside", "confirmed", None),
        ("right outside", "inconclusive", None),
        ("rises from outside", "inconclusive", None),
        ("root", "refuted", "wrong"),
        ("doubted", "inconclusive", None),
        ("garbled and doubted", "inconclusive", "garbled in our copy"),
        ("one reading", "inconclusive", "fails in one of two readings"),
        ("no reading", "refuted", "wrong"),
        ("exact", "confirmed", None),
        ("doubted column", "inconclusive", None),
        ("coarse", "inconclusive", None),
    ],
)
def test_what_counts(entries, place, verdict, finding):
    assert (entries[place].verdict, entries[place].finding) == (verdict, finding)


def test_the_counterexample_meets_the_assumptions(entries):
    root = entries["root"]
    assert [check.unmet for check in root.checks] == [["odd n"], []]
    assert root.counterexample.study["n"] == 11
    assert root.counterexample.study["claims"][0]["assumes"] == ["k = 1", "odd n"]


def test_a_cause_is_computed_or_inherited_or_stated_or_the_place(entries):
    def causes(judged):
        named = (entry for entry in judged if getattr(entry, "cause", None))
        return {entry.claim: (entry.cause.name, entry.cause.source) for entry in named}

    assert causes(entries.values()) == {
        "root": ("a lost term", "stated"),
        "child": ("a lost term", "inherited"),
        "grandchild": ("a lost term", "inherited"),
        "orphan": ("orphan", "own"),
        "no reading": ("a lost term", "stated"),
    }
    child = entries["child"].having(algebra=Algebra(outcome="different", slip="a slip"))
    found = causes(with_causes([entries["root"], child, entries["grandchild"]]))
    assert (found["child"], found["grandchild"]) == (
        ("a slip", "computed"),
        ("a slip", "inherited"),
    )


def test_the_summary_counts_causes_first_and_names_what_is_unverified(out, cli):
    page = (out / "audit.md").read_text("utf-8")
    Path("audit.json").write_bytes((out / "audit.json").read_bytes())
    for text in (page, cli("audit audit.json").out):
        heads = ["2 causes of 5 refuted", "Main results", "Statements by paper", "Tables by paper"]
        assert sorted(heads, key=text.index) == heads
    assert page.startswith("# An audit of ")
    row = next(line for line in page.splitlines() if "root, and 3 more](mine.md#root)" in line)
    # The median of 11 exponentials has mean 1/6 + ... + 1/11.
    exact = sum(1 / i for i in range(6, 12)) - log(2)
    assert row.endswith(
        f"| A lost term. | Bias at n = 11: printed 0.0000, exact {exact:.4f}. | Put it back. |"
    )
    assert "| [only outside](mine.md#only-outside) | Mine | unverified |" in page
    assert "| [Coupling](mine.md#what-is-not-checked) | Mine | unverified |" in page


def test_the_evidence_shows_every_reservation(out):
    page = (out / "mine.md").read_text("utf-8")
    assert page.count("the design is a guess.") == 2 and "the law is a guess." in page
    assert "Broken: symmetric error." in page and "It is a gain" in page
    assert page.count("is not computed") == 4
    assert "| confirmed | fails outside its assumptions |" in page


def test_a_statement_is_in_words_and_mathematics(out):
    page = (out / "mine.md").read_text("utf-8")
    assert not re.search(r"exact\\?_bias|abs\(|ladder|smaller side|k = 1", page)
    assert r"0 < \mathrm{bias}_{\mathrm{exact}}" in " ".join(page.split())
    assert all(wording.rate(f"{term}<=-1").count(" ") > 12 for term in RATES)
    assert wording.spelt("gamma(2, lambda)*gamma") == "gamma(2, λ)·γ"


def test_the_first_page_holds_the_causes_and_the_contents_follow(out, typeset):
    pages = typeset(out / "audit.tex").split("\f")
    assert "An audit of Mine" in pages[0] and "Put it back." in pages[0]
    assert any("Contents" in page and "grandchild" in page for page in pages[1:4])


@pytest.mark.parametrize(
    ("inequality", "values", "words"),
    [
        ("abs(n*mse/v - 1) < 0.01", [0.75, 0.01], "The figure checked is off by 75%."),
        ("abs(E(u < 0) - tau) < 0.01", [0.15, 0.01], "The figure checked is off by 0.15."),
        ("exact_bias > 0", [0, -0.004], "The exact bias is -0.004."),
        ("abs(b) - abs(m1) < 1", [2, 1], "It needs 2 to be below 1."),
    ],
)
def test_the_size_of_a_failed_inequality(entries, inequality, values, words):
    check = entries["child"].checks[0].having(values=values)
    assert first_page._violation(inequality, check) == words


def test_the_algebra_says_how_it_was_done_and_what_limits_it():
    def text(**fields):
        return markdown.page(list(of_algebra(Algebra(outcome="different", **fields), {}, True)))

    formula = "\\begin{align*}c &= L_{1}\\end{align*}"
    found = {"difference": formula, "corrected": formula}
    today = text(**found, slip="H²δ = δ/2", slip_explains_all=True, note="For even n.")
    assert all(words in today for words in ("nine digits", "For even n.", "gives H²δ = δ/3"))
    assert "Lj and Rj" not in today
    assert "Lj and Rj" in text(**found) and "nine digits" not in text(**found)
    assert "No corrected formula is given. Note: too long." in text(note="too long")
