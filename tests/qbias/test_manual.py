import ast
import json
import re
import runpy
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from qbias.output import markdown

pytestmark = pytest.mark.slow  # these run whole commands, many in processes of their own

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = "\n".join(page.read_text(encoding="utf-8") for page in PAGES if page.stem != "tutorial")
TUTORIAL = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def blocks(language, text=TEXT):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def examples(text):
    """Each command, with the output that is shown under it."""
    console = "".join(blocks("console", text))
    return re.findall(r"^\$ qbias (.*)\n((?:(?!\$ ).*\n)*)", console, re.MULTILINE)


def check(cli, line, shown):
    """What is shown is printed, but for spaces. A line of three dots stands for anything."""
    run = cli(line)
    assert run.status == int(line.startswith("verify") and "refuted" in shown) and run.out
    rest = "".join((run.out + run.err).split())
    for part in re.split(r"^\.\.\.$", shown, flags=re.MULTILINE):
        wanted = "".join(part.split())
        assert wanted in rest, f"{part}\nis not in\n{run.out}"
        rest = rest[rest.index(wanted) + len(wanted) :]


@pytest.mark.parametrize(("line", "shown"), sorted(set(examples(TEXT))), ids=lambda text: text[:60])
def test_each_command_prints_what_is_shown(cli, request, line, shown):
    if "--pdf" in line:
        request.getfixturevalue("pdflatex")
    check(cli, line, shown)


def test_the_tutorial_runs_from_top_to_bottom(cli, pdflatex):
    for text in blocks("toml", TUTORIAL):
        Path(text.split()[1]).write_text(text, encoding="utf-8")  # its first line names it
    for line, shown in examples(TUTORIAL):
        check(cli, line, shown)
    assert Path("appendix/appendix.pdf").read_bytes().startswith(b"%PDF")


def test_the_notebook_gives_the_output_that_it_shows(tmp_path, monkeypatch, pdflatex):
    monkeypatch.chdir(tmp_path)
    names, compared = {}, 0
    for cell in json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            *steps, last = ast.parse("".join(cell["source"])).body
            exec(ast.unparse(steps), names)
            value = eval(ast.unparse(last), names)
            (data,) = (output["data"] for output in cell["outputs"])
            for kind, method in ("markdown", "_repr_markdown_"), ("latex", "_repr_latex_"):
                if f"text/{kind}" in data:
                    assert getattr(value, method)() == "".join(data[f"text/{kind}"])
                    compared += 1
            assert ("image/png" in data) == isinstance(value, Figure)
    assert compared >= 3


def test_the_python_page_is_made_from_todays_docstrings():
    writer = runpy.run_path(ROOT / "docs/write_python_page.py")
    assert writer["page"]() == writer["PAGE"].read_text(encoding="utf-8")


@pytest.mark.parametrize("code", blocks("python"), ids=lambda code: code.split("\n")[-2][:30])
def test_each_program_runs(code, capsys):
    exec(code, {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("text", blocks("toml"), ids=lambda text: text.split("\n")[1])
def test_each_file_is_confirmed(cli, text):
    Path("study.toml").write_text(text, encoding="utf-8")
    run = cli(f"{'audit' if 'paper =' in text else 'verify'} study.toml --workers 1 --json")
    assert {verdict["verdict"] for verdict in run.data["verdicts"]} == {"confirmed"}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("reports/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"[^\\]\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in map(markdown.anchor, headings)
