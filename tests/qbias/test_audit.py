import json
import re
import shlex
import tomllib
from math import pi
from multiprocessing import active_children
from pathlib import Path

import pandas as pd
import pytest

import qbias
from qbias.audits import documents
from qbias.audits.paper import built_in_papers, load_paper
from qbias.audits.result import LEFT_OUT, AuditResult
from qbias.files import slug

REPORTS = Path(__file__).parents[2] / "reports"
RELEASED = Path(__file__).parents[1] / "released"
SIGNS = r"_ % & # $ \ { } ~ ^ é α \input{secret}"
# The exponential median has bias 1/(2n) and MSE 1/n + 3/(4n²) at odd n.
PAPER = f"""
paper = "mine"
title = 'Müller {SIGNS}'
version = "first"
[where]
half = "1/2"
[designs]
median = {{ error = "exponential(1)", tau = 0.5, n = 61 }}
[[statements]]
place = "right"
bias = "half/n"
general = {{ error = "exponential(1)", tau = 0.5, n = 61 }}
cases = [{{ design = "median" }}]
[[statements]]
place = 'wrong {SIGNS}'
mse = "1/n + 3/n^2"
cause = 'a guess {SIGNS}'
general = {{ error = "exponential(1)", tau = 0.5, n = 61 }}
cases = [{{ design = "median" }}]
[[statements]]
place = "near"
bias = "0.502/n"
cases = [{{ design = "median" }}]
[[statements]]
place = "sign"
bias = "-half/n"
meant = "half/n"
cases = [{{ design = "median" }}]
[[statements]]
place = "smudged"
bias = "12/n"
meant = "half/n"
garbled = true
cases = [{{ design = "median" }}]
[[statements]]
place = "stretched"
bias = "0"
outside = "the law is not symmetric."
cases = [{{ design = "median" }}]
[[statements]]
place = "doubted"
holds = "exact_bias < 0"
doubt = "the design is a guess."
cases = [{{ design = "median" }}]
[[statements]]
place = "falls"
rises = "exact_mse"
along = "n"
cases = [{{ design = "median", n = [61, 101] }}]
[[statements]]
place = "slow"
holds = "abs(bias - exact_bias) < 0.01"
cases = [{{ design = "median", reps = 2000, slow = true }}]
[[tables]]
place = "table"
case = {{ error = "uniform(0, 1)", tau = 0.5, reps = 4000 }}
reps = 1000
keys = ["n"]
columns = [{{ name = '={SIGNS}', value = "mse" }}, {{ name = "exact", value = "exact_mse" }}]
rows = '''
3 0.052 0.050
5 0.060 0.036
7 ?     0.029
'''
"""


def conclusions(data):
    return {v["id"].split("-")[0]: (v["verdict"], v["finding"]) for v in data["verdicts"]}


@pytest.fixture
def mine(cli):
    Path("mine.toml").write_text(PAPER, encoding="utf-8")
    return cli("audit mine.toml --out out --workers 1 --json")


@pytest.fixture(scope="module")
def committed():
    return json.loads((REPORTS / "audit.json").read_text(encoding="utf-8"))


def test_a_users_paper_gets_each_kind_of_finding(mine, cli):
    assert mine.status == 0
    assert conclusions(mine.data) == {
        "right": ("confirmed", None),
        "wrong": ("refuted", "wrong"),
        "near": ("inconclusive", None),
        "sign": ("refuted", "misprint"),
        "smudged": ("confirmed", "garbled in our copy"),
        "stretched": ("inconclusive", "outside its assumptions"),
        "doubted": ("inconclusive", None),
        "falls": ("refuted", "wrong"),
        "slow": ("confirmed", None),
        "table": ("refuted", "not reproduced"),
    }
    right, wrong, *_, table = mine.data["verdicts"]
    assert (right["algebra"]["outcome"], wrong["algebra"]["outcome"]) == ("same", "different")
    assert r"a_{\tau}" in wrong["algebra"]["difference"]  # it is written for every n
    assert "same fractional part as at n = 61" in Path("out/mine.md").read_text("utf-8")
    # The MSE is 1/(4n + 8). The paper's own error leaves 0.052 open, and rounding excuses 0.036.
    agreement = [[cell["agrees"] for cell in row["cells"]] for row in table["rows"]]
    assert agreement == [[None, True], [False, True], [None, False]]
    assert (table["agree"], table["differ"], table["undecided"]) == (2, 2, 1)
    assert pd.read_csv("out/cells.csv")["undecided"].tolist() == [True] + [False] * 5
    assert re.search(r"\| 0\.052 \| 0\.0\d\d\? \|", Path("out/mine.md").read_text("utf-8"))

    quick = conclusions(cli("audit mine.toml --quick --workers 1 --json").data)
    assert quick == conclusions(mine.data) | dict.fromkeys(
        ("slow", "table"), ("inconclusive", None)
    )


@pytest.mark.slow
def test_each_counterexample_shows_what_it_says(mine, cli):
    lines = re.findall(r"^    qbias (.*)", Path("out/mine.md").read_text("utf-8"), re.MULTILINE)
    runs = [cli(f"{line.replace('counterexamples', 'out/counterexamples')}") for line in lines]
    assert [run.status for run in runs] == [1, 1, 0] and "Refuted" in runs[-1].out


def test_a_users_text_stays_text(mine, typeset):
    text = "".join(typeset(Path("out/audit.tex")).split())
    assert min(text.count(r"_%&#$\{}~^"), text.count(r"α\input{secret}")) >= 4
    # A wrapped cell parts the signs, so each is also counted alone.
    assert {text.count(sign) for sign in "&#$~α"} == {text.count(r"\input{secret}")}
    assert pd.read_csv("out/cells.csv")["column"][0] == f"'={SIGNS}"


@pytest.mark.slow
def test_a_second_run_computes_nothing_and_processes_change_nothing(mine, cli, monkeypatch):
    assert cli("audit mine.toml --workers 2 --json").data == mine.data
    monkeypatch.setattr("qbias.audits.jobs.run", pytest.fail)
    assert cli("audit mine.toml --out out --workers 1 --json").data == mine.data


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("garbled =", "garbeld =", "did you mean 'garbled'"),
        ("slow = true", "seeed = 1", "did you mean 'seed'"),
        ('place = "near"', 'place = "right"', "of its own"),
        ('place = "near"', "", "'place' is missing"),
        ('bias = "0.502/n"', "", "exactly one of"),
        ('"median", n = [', '"medain", n = [', "did you mean 'median'"),
        ('half = "1/2"', 'half = "2*half"', "in terms of itself"),
        ('"exact_bias < 0"', '"exact_bias"', "needs one < or >"),
        ('"exact_bias < 0"', '"exact_bais < 0"', "did you mean 'exact_bias'"),
        ("5 0.060 0.036", "5 0.060", "needs 1 keys"),
        ('along = "n"', 'along = "N"', "did you mean 'n'"),
        ("garbled = true", 'follows = "rihgt"', "did you mean 'right'"),
        ("garbled = true", 'follows = "smudged"', "follows from itself"),
        ("garbled = true", 'assumes = ["symetric error"]', "did you mean 'symmetric error'"),
        ('along = "n"', 'readings = ["one", "two"]', "as meant"),
        ("0.060", "0,060", "is no number"),
        ("slow = true", "term = 1", "bad value '1' for term"),
        ('paper = "mine"', 'paper = "../mine"', "bad value"),
    ],
)
def test_a_faulty_file_gets_one_line(cli, old, new, cause):
    Path("mine.toml").write_text(PAPER.replace(old, new), encoding="utf-8")
    run = cli("audit mine.toml --quick --workers 1 --out out")
    assert run.status == 2 and cause in run.err and not Path("out/audit.json").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_stopping_early_ends_the_processes_quietly():
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qbias.audit("fgw2021", quick=True, workers=2, progress=interrupt)
    assert not [child for child in active_children() if "Loky" in child.name]


def test_the_committed_report_is_what_its_json_gives_and_typesets_cleanly(cli, committed, typeset):
    assert cli(f"audit {shlex.quote(str(REPORTS / 'audit.json'))} --out again").status == 0
    files = documents.files(AuditResult.model_validate(committed))
    # The LaTeX, its figures and cells.csv are left out of the repository: the JSON gives them.
    for name in (name for name in files if name.endswith((".md", ".toml", "verdicts.csv"))):
        assert Path("again", name).read_bytes() == (REPORTS / name).read_bytes(), name
    assert "Wüthrich" in typeset(Path("again/audit.tex")).replace("u\u0308", "ü")


def test_a_saved_audit_is_parsed_without_loss(committed):
    assert AuditResult.model_validate(committed).to_json() == committed


def test_a_users_words_decide_nothing(cli):
    Path("mine.toml").write_text(PAPER.replace('"near"', '"near"\nsays = "So:"'), encoding="utf-8")
    assert "So:" in cli("audit mine.toml --only near --workers 1").out


def test_the_committed_report_covers_todays_files_in_full(committed):
    entries = [*committed["verdicts"], *committed["illustrations"]]
    for paper in map(load_paper, built_in_papers()):
        found = {e["id"]: e for e in entries if e["paper"] == paper.paper}
        assert set(found) == {slug(each.place) for each in (*paper.statements, *paper.tables)}
        for statement in paper.statements:
            assert found[slug(statement.place)]["text"] == " ".join(statement.text.split())
    formulas = [v for v in committed["verdicts"] if v["quantity"] not in ("table", "inequality")]
    assert not committed["quick"] and json.dumps(committed).count(LEFT_OUT) == 0
    assert sum(v["verdict"] == "inconclusive" for v in formulas) <= len(formulas) / 10
    refuted = [v for v in committed["verdicts"] if v["verdict"] == "refuted"]
    assert all(v["quantity"] == "table" or v["cause"]["name"] for v in refuted)


@pytest.mark.slow
@pytest.mark.long
def test_a_quick_audit_does_not_contradict_the_committed_one(committed):
    places = ["theorem-2", "corollary-3-2-mse", "corollary-3-3-sign", "table-2-9", "table-1-a"]
    places += ["corollary-3-4-mse", "equation-2-11", "lemma-2", "example-6-lower-corner"]
    full = {(v["paper"], v["id"]): v["verdict"] for v in committed["verdicts"]}
    quick = qbias.audit(quick=True, only=places, workers=1)["verdicts"]
    decided = [v for v in quick if v["verdict"] != "inconclusive"]
    assert len(decided) >= 7 and all(v["verdict"] == full[v["paper"], v["id"]] for v in decided)


def test_no_papers_file_holds_a_verdict():
    for path in built_in_papers().values():
        text = json.dumps(tomllib.loads(path.read_text(encoding="utf-8")))
        assert not re.search("confirmed|refuted|inconclusive", text)


@pytest.mark.parametrize("name", ["wang", "fgw2021", "fgw2024"])
def test_only_a_rate_has_a_tolerance_and_all_have_the_same(name):
    paper = load_paper(name)
    for statement in paper.statements:
        tolerances = {paper.settings(case).get("tolerance") for case in statement.cases}
        assert tolerances <= ({None, 0.1} if statement.kind == "rate" else {None}), statement.place


def test_a_released_audit_is_shown_as_it_stands_and_says_so(cli, typeset):
    saved = json.loads((RELEASED / "audit-1.json").read_text("utf-8"))
    run = cli(f"audit {shlex.quote(str(RELEASED / 'audit-1.json'))} --out out --json")
    assert run.data == saved == AuditResult.model_validate(saved).to_json()
    assert "earlier release" in " ".join(typeset(Path("out/audit.tex")).split())


def test_a_released_papers_file_is_judged_by_todays_rules():
    saved = json.loads((RELEASED / "audit-1.json").read_text("utf-8"))
    assert conclusions(qbias.audit(RELEASED / "paper-1.toml", workers=1)) == conclusions(saved) | {
        "stretched": ("inconclusive", "outside its assumptions"),
        "doubted": ("inconclusive", None),
    }


def test_the_committed_report_reaches_values_that_were_computed_apart(committed):
    entries = {(e["paper"], e["id"]): e for e in committed["verdicts"] + committed["illustrations"]}

    def first_check(place):
        return entries["wang", place]["checks"][0]

    def column(paper, place, j):
        return [row["cells"][j]["found"] for row in entries[paper, place]["rows"]]

    def near(value):
        return pytest.approx(value, rel=2e-3)

    assert first_check("corollary-1-one-regressor")["at_n"]["truth"] == near(0.00948)
    assert first_check("theorem-2")["at_n"]["truth"] == near(0.01026)
    odd, even = entries["wang", "corollary-3-2-mse"]["checks"]
    assert [odd["estimate"], even["estimate"]] == near([pi**2 / 4 - pi, pi**2 / 4 - 3 * pi / 2])
    derived, theorem = (column("wang", "theorem-2-beside-proposition-3", j) for j in (0, 1))
    assert derived == near(theorem)
    assert first_check("proposition-5-bias")["derived"] == near(-pi / 8)
    assert first_check("chapter-3-theorem-2")["at_n"]["derived_at_n"] == near(0.0058)
    weights = column("kim-muller", "the-optimal-weights-of-tables-1-to-3", 0)
    assert weights[5:8] == near([-0.0724, 0.5377, 0.8106])
    assert column("kim-muller", "the-trimmed-first-stage-s-limit", 1) == near([1.073])
    assert column("lamarche", "the-two-step-estimator-s-limit", 0) == near([-0.2, 1.031, 3.51])
