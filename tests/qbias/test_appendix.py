import json
import re
import shutil
from itertools import count
from pathlib import Path

import pandas as pd
import pytest
import sympy as sp

import qbias
from qbias.output.escaping import prose
from qbias.study.settings import built_in_studies
from qsym.core.display import Equation, _with_named_sums

SIGNS = r"_ % & # $ \ { } ~ ^ \input{secret}"


@pytest.fixture(scope="module")
def small_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    lines = [f"title = 'Wüthrich α {SIGNS}'", "error = 'exponential(1)'", "tau = 0.5", "n = 101"]
    lines += ["[[claims]]", f"name = '={SIGNS}'", "bias = '-1/(2*n)'"]
    (folder / "My study.toml").write_text("\n".join(lines), encoding="utf-8")
    qbias.appendix(folder / "My study.toml", out=folder / "out", workers=1)
    return folder


@pytest.fixture
def small(cli, small_folder):
    """The appendix of one verified study, in the folder out."""
    shutil.copytree(small_folder / "out", "out")
    return json.loads(Path("out/appendix.json").read_text(encoding="utf-8"))


def pages(text):
    return text.count("\f")


def paper(*names, body=""):
    inputs = "".join(rf"\input{{{name}}}" for name in names)
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage[margin=2cm]{geometry}"
        r"\usepackage{amsmath,booktabs,graphicx,longtable}\newcommand*\qbiasfolder{out/}"
        rf"\begin{{document}}{inputs}{body}\end{{document}}"
    )
    return Path("paper.tex")


@pytest.mark.slow
def test_every_built_in_study_typesets_cleanly(cli, typeset, monkeypatch):
    # The pages do not depend on how fine the figures' curves are, and each point is a derivation.
    monkeypatch.setattr("qbias.results.curves._COSTLY_CURVE_POINTS", 2)
    assert cli(f"appendix {' '.join(built_in_studies())} engel --no-verify --out out").status == 0
    text = typeset(Path("out/appendix.tex"))
    # Two general expansions serve them all, one in scalars and one in matrices.
    assert text.count("match the orders") == 2 and "Full trace" not in text
    assert max(map(pages, text.split("Reproduction"))) <= 4

    # Alone in a paper, a study that shared its expansion prints it.
    alone = typeset(paper("out/appendix-wang-quantile"))
    assert alone.count("match the orders") == 1 and "??" not in alone


@pytest.mark.slow
def test_wangs_appendix_has_three_pages_and_the_released_labels(cli, typeset):
    assert cli("appendix wang-quantile --out out --workers 1").status == 0
    assert pages(typeset(Path("out/appendix.tex"))) <= 3
    labels = ["", ":derivation", ":proposition", ":table1", ":table2", ":table3", ":figure"]
    written = Path("out/appendix.aux").read_text()
    assert all(f"newlabel{{qbias:wang-quantile{label}}}" in written for label in labels)


def test_the_trace_comes_on_request_even_from_a_saved_file(small, cli):
    assert "Pairing" not in Path("out/appendix.md").read_text(encoding="utf-8")
    assert cli("appendix out/appendix.json --trace --out traced").status == 0
    assert "Pairing" in Path("traced/appendix.md").read_text(encoding="utf-8")


def test_markdown_cites_only_equations_that_it_has(small):
    text = Path("out/appendix.md").read_text(encoding="utf-8")
    numbers = re.findall(r"\\qquad (\(\d+\))\n", text)
    cited = re.findall(r"(?<!qquad) (\(\d+\))", text)
    assert numbers == [f"({j})" for j in range(1, len(numbers) + 1)] and " ?" not in text
    assert len(cited) > 5 and set(cited) <= set(numbers)


@pytest.mark.parametrize("design", ["x = 'any'\nintercept = false", "scale = 'any'"])
def test_a_general_claim_stands_beside_the_general_proposition(cli, design):
    Path("general.toml").write_text(f"error = 'any'\n{design}\nclaim_bias = '1/(f*n)'")
    (part,) = cli("appendix general.toml --no-verify --out out --json").data["parts"]
    assert part["result"]["claims"] and part["proof"]["steps"]
    assert "as it was read" in Path("out/appendix.md").read_text(encoding="utf-8")


def test_a_users_text_stays_text_in_every_medium(small, typeset):
    assert small["verdicts"][0]["verdict"] == "refuted"
    assert "α" + SIGNS.replace(" ", "") in "".join(typeset(Path("out/appendix.tex")).split())
    assert r"\\input\{secret\}" in Path("out/appendix.md").read_text(encoding="utf-8")
    assert pd.read_csv("out/appendix-my-study.verdicts.csv")["claim"][0] == f"'={SIGNS}"


def test_fragments_of_two_runs_go_into_one_paper(small, cli, typeset):
    cli("appendix out/appendix.json --out other --prefix second")
    cited = r"\ref{qbias:my-study:table1} \ref{second:my-study:figure} \eqref{second:my-study:eq:b}"
    assert "??" not in typeset(
        paper("out/appendix-my-study", "other/appendix-my-study", body=cited)
    )


def test_saved_results_rebuild_the_same_files_without_computing(small, cli, monkeypatch):
    for name in ("derive", "verify_study"):
        monkeypatch.setattr(f"qbias.commands.appendix.{name}", pytest.fail)
    assert cli("appendix out/appendix.json --out again").status == 0
    first, second = ({p.name: p.read_bytes() for p in Path(d).iterdir()} for d in ("out", "again"))
    assert first == second


@pytest.mark.slow
def test_other_commands_results_and_symbolic_studies_are_typeset(cli, typeset):
    cli("simulate --error normal --tau 0.3 --n 20 --reps 2000 --seed 7 --out saved")
    Path("saved.toml").write_text("error = 'normal(0, sigma)'\nx = 'any'\nintercept = false")
    assert cli("appendix saved/result.json saved.toml --out out --pdf").status == 0
    assert Path("out/appendix.pdf").read_bytes().startswith(b"%PDF")
    text = " ".join(typeset(Path("out/appendix.tex")).split())
    assert "seed 7 and 2,000 replications" in text and "qbias derive saved.toml" in text


def test_without_latex_the_source_is_still_written(small, cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    run = cli("appendix out/appendix.json --out again --pdf")
    assert run.status == 2 and "install TeX Live" in run.err and Path("again/appendix.tex").exists()


def first_step(data):
    return data["parts"][0]["proof"]["steps"][0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda data: data.update(format=2), "format 2"),
        (lambda data: data.pop("command"), "not a result"),
        (lambda data: data["parts"][0]["result"].pop("rows"), "damaged"),
        (lambda data: data["parts"][0]["steps"][0].update(latex=r"\input{x}"), "not a formula"),
        (lambda data: first_step(data).update(latex=r"\input{x}"), "not a formula"),
        (lambda data: first_step(data).update(text=r"$\input{x}$"), "not a formula"),
        (lambda data: first_step(data).update(key="a}"), "damaged"),
    ],
)
def test_an_edited_file_is_refused_and_nothing_is_written(small, cli, edit, cause):
    edit(small)
    Path("edited.json").write_text(json.dumps(small))
    run = cli("appendix edited.json --trace --out again")
    assert run.status == 2 and cause in run.err and not Path("again").exists()


def test_prose_sets_symbols_and_leaves_words():
    found = prose("The law's m2 is a sum, at tau - beta0, of H^2 under beta(2, 3), i.e. E x'")
    assert found == (
        r"The law'{}s $m_2$ is a sum, at $\tau$ $-$ $\beta_0$, of $H^2$ under beta(2, 3), "
        r"i.e. $E$ $x'$"
    )


def test_a_wide_term_is_split_into_named_parts_that_add_up_to_it():
    x = sp.Symbol("x")
    whole = sp.sqrt(sp.expand((x + 2) ** 14)) / sp.expand((x + 3) ** 12) + 1
    first, *named = _with_named_sums(Equation(sp.Symbol("y"), whole), count(1))
    assert len(named) == 2 and first.right.subs([(e.left, e.right) for e in named]) == whole


@pytest.mark.parametrize("name", ["study-1.toml", "result-1.json", "appendix-1.json"])
def test_files_of_format_1_still_open(cli, name):
    shutil.copy(Path(__file__).parents[1] / "released" / name, name)
    (verdict,) = cli(f"appendix {name} --out out --json").data["verdicts"]
    assert (verdict["claim"], verdict["verdict"], verdict["claimed"]) == ("half", "confirmed", 0.5)
